"""From a model of leading components to one of the user's channels."""

from dataclasses import replace

import numpy as np

from .._analysis.polar import PolarReduction
from .._analysis.reduction import Reduction
from .._model.record import Record
from .._records.components import Components
from .._types import Array


def widened(record: Record, components: Components | None) -> Record:
    if components is None:
        return record
    (count, signals), copies = components.shapes.shape, len(record.delays)
    note = (
        f"The {signals:,} channels were reduced to their {count} leading components, which leave out "
        f"{components.left:.2%} of the signals' RMS. Time was taken as the first axis."
    )
    return replace(
        record,
        reduction=_widened(record.reduction, components),
        replicas=tuple(_widened(replica, components) for replica in record.replicas),
        channels=components.names,
        extent=None if record.extent is None else np.tile(components.extent, copies),
        stretches=None,
        summary=replace(record.summary, notes=(note, *components.faults, *record.summary.notes)),
    )


def _widened(reduction: Reduction | PolarReduction, components: Components) -> Reduction | PolarReduction:
    def spread(array: Array, axis: int = -1) -> Array:
        """Along an axis that holds the components of each delayed copy in turn."""
        moved = np.moveaxis(array, axis, -1)
        wide = moved.reshape(*moved.shape[:-1], -1, len(components.shapes)) @ components.shapes
        return np.ascontiguousarray(np.moveaxis(wide.reshape(*moved.shape[:-1], -1), -1, axis))

    if isinstance(reduction, PolarReduction):
        filters, steady, offsets = spread(reduction.filters), spread(reduction.steady), reduction.offsets.copy()
        steady[0] += components.mean
        offsets[0] += filters @ np.resize(components.mean, filters.shape[1])
        return replace(reduction, filters=filters, steady=steady, offsets=offsets, shapes=spread(reduction.shapes))
    chart, mean = reduction.chart, spread(reduction.chart.mean)
    graph = chart.graph and replace(chart.graph, coefficients=spread(chart.graph.coefficients, 0))
    mean += np.resize(components.mean, len(mean))
    wide = replace(chart, mean=mean, projection=spread(chart.projection), lift=spread(chart.lift, 0), graph=graph)
    return replace(reduction, chart=wide)
