"""Bounding a fitted model by the hulls of its data."""

from dataclasses import replace

import numpy as np

from ..._algebra.encoder import Encoder
from ..._algebra.region import ValidRegion, enclosing_gauge
from ..._data.batch import Batch
from ..._linear.regression import norms
from ..._reduced.polynomial.model import PolynomialModel
from ..._types import Array
from .losses import WILD

_OUTER = 0.9  # the quantile of the size from which a sample is at the edge of the data
_BEARABLE = 0.01  # a training error that leaves unseen runs about 10% off, where a linear model starts to compete
_WIDEST = 1.5  # times the data, as far as the most accurate polynomial is followed


def with_regions(reduction: PolynomialModel, batch: Batch, rows: Array, errors: Array) -> PolynomialModel:
    """An error grows with the first power that was left out, so the hull ends where it would become unbearable.

    `errors` are those of the steps from `rows`. A step that the fit gave up on vouches for nothing.
    """
    if (kept := errors < WILD).any():
        rows = rows[kept]
        errors = errors[kept]
    order = max(max(part.encoder.order, part.conjugate_map.order) for part in reduction.parts)
    size = norms(batch.states[rows])
    edge = errors[size >= np.quantile(size, _OUTER)].max()
    margin = float(np.clip(np.nan_to_num((_BEARABLE / (edge + 1e-300)) ** (1 / (order + 1))), 1.0, _WIDEST))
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
