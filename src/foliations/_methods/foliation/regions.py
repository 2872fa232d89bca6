"""Bounding a fitted model by regions of validity around its data."""

from dataclasses import replace

import numpy as np

from ..._algebra.encoder import Encoder
from ..._algebra.norms import norms
from ..._algebra.region import ValidRegion, enclosing_gauge
from ..._data.batch import Batch
from ..._reduced.polynomial.model import PolynomialModel
from ..._types import Array
from .losses import WILD

_EDGE_QUANTILE = 0.9  # the quantile of the size from which a sample is at the edge of the data. Empirical (states).
# A relative training error that leaves unseen runs about 10% off, where a linear model starts to compete.
# Empirical (states).
_TOLERABLE_ERROR = 0.01
_WIDEST_MARGIN = 1.5  # the most accurate polynomial's region, over the extent of the data. Empirical (states).


def with_regions(reduction: PolynomialModel, batch: Batch, rows: Array, errors: Array) -> PolynomialModel:
    """The model with a region of validity for each polynomial.

    An error grows with the first power that was left out, so a region ends where it would pass `_TOLERABLE_ERROR`.
    `errors` are those of the steps from `rows`. A step that the fit gave up on does not count as data.
    """
    kept = errors < WILD
    if kept.any():
        rows = rows[kept]
        errors = errors[kept]
    order = max(max(part.encoder.order, part.conjugate_map.order) for part in reduction.parts)
    size = norms(batch.states[rows])
    edge = errors[size >= np.quantile(size, _EDGE_QUANTILE)].max()
    reach = np.nan_to_num((_TOLERABLE_ERROR / (edge + 1e-300)) ** (1 / (order + 1)))
    margin = float(np.clip(reach, 1.0, _WIDEST_MARGIN))
    both = np.zeros(len(batch.states), bool)
    both[rows] = both[rows + 1] = True
    x = batch.states[both]
    theta = batch.theta[both]
    gauge = enclosing_gauge(x)

    def region(function: Encoder, own: Array, points: Array) -> ValidRegion | None:
        return ValidRegion.of(function, own, points, function.basis(theta), margin)

    parts = []
    for part in reduction.parts:
        z = part.encoder(x, part.encoder.basis(theta))
        parts.append(
            part._replace(
                encoder_region=region(part.encoder, gauge, x),
                map_region=region(part.conjugate_map, enclosing_gauge(z), z),
            )
        )
    # A graph's outputs are in the channels' own units, so no one bound suits them all.
    chart = replace(
        reduction.chart, graph_region=ValidRegion(gauge / margin, np.inf) if reduction.chart.graph else None
    )
    complement = region(reduction.complement, gauge, x) if reduction.complement else None
    return replace(reduction, chart=chart, parts=tuple(parts), complement_region=complement)
