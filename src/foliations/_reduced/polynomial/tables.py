"""A polynomial model as the tables that `kernels/_polynomial_model.py` reads."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.encoder import Turned
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.region import ValidRegion, table_of
from ..._linear.chart import Chart
from ..._types import Array
from ...kernels._manifold import SEARCH
from ...kernels._polynomial_model import EXPANSIONS
from ...kernels._tables import POLYNOMIALS
from ..compiled import Compiled, Sizes, Wanted, packed

if TYPE_CHECKING:
    from .model import Part, PolynomialModel


class _Entry(NamedTuple):
    function: Polynomial | None = None
    region: ValidRegion | None = None
    axes: Array = np.zeros(0)


def flattened(reduction: "PolynomialModel", chart: Chart, wanted: Wanted) -> Compiled:
    """Pack the model for the kernels. `chart` replaces its own, and has the shapes that the kernels take and give."""
    parts = reduction.parts
    order = np.concatenate(reduction.columns)
    expansions = reduction.expansions if wanted.expansion else []
    fields = reduction.fields if wanted.field else []
    entries = [
        _Entry(Polynomial(Monomials.dense(0, 0), chart.basis, chart.torus.T[..., None])),
        _Entry(chart.frame),
        _Entry(chart.graph, chart.graph_region),
        _Entry(reduction.decoder, reduction.decoder_region),
        *(_Entry(expansion.function) for expansion in expansions),
        *[_Entry()] * (EXPANSIONS - len(expansions)),
        *(_encoder(part) if wanted.encoder else _Entry() for part in parts),
        _Entry(reduction.complement, reduction.complement_region),
        *(_Entry() if reduction.dt is None else _Entry(part.conjugate_map, part.map_region) for part in parts),
        *([_Entry(field.function, field.region) for field in fields] or [_Entry()] * len(parts)),
    ]
    # One basis serves all, so that it is evaluated once a call. Each takes only as much of it as it needs.
    present = [entry.function for entry in entries if entry.function is not None]
    waves = sorted({tuple(k) for f in present for k in f.basis.waves.tolist()}, key=lambda k: (sum(map(abs, k)), k))
    basis = Basis(np.array(waves, np.int64).reshape(len(waves), len(reduction.rates)), chart.basis.degrees)
    active, state = chart.projection.shape
    channels = len(chart.lift)
    widest = max(f.variables for f in present)
    room = 2 * max(len(f.monomials) for f in present) + 3 * widest
    ints: list[Any] = [(active, basis.phases, len(waves), len(parts), room, widest), basis.waves, order]
    reals: list[Any] = [chart.mean, chart.projection, chart.lift, [expansion.gauge for expansion in expansions]]
    for function, region, axes in entries:
        function = function or Polynomial(Monomials.dense(0, 0), basis, np.zeros((0, basis.size, 1)))
        used = int(function.basis.positions(basis).max()) + 1
        ints.append(np.r_[function.outputs, function.variables, used, function.monomials.tree.ravel()])
        reals += [function.widen(function.monomials, basis).coefficients[:, :used], table_of(region), axes]
    graph = 0 if chart.graph is None else chart.graph.outputs * chart.graph.variables
    taps = parts[0].conjugate_map.variables - parts[0].conjugate_map.outputs
    work_size = basis.size + room + widest * (2 * widest + 3) + SEARCH + graph
    error = max((field.error for field in fields), default=0.0)
    return packed(Sizes(POLYNOMIALS, state, len(order), channels, taps), reduction, ints, reals, work_size, error)


def _encoder(part: "Part") -> _Entry:
    encoder = part.encoder.expanded()
    region = part.encoder_region
    if not isinstance(encoder, Turned):
        return _Entry(encoder, region)
    turned = region and replace(region, gauge=region.gauge @ np.linalg.inv(encoder.axes))
    return _Entry(encoder.polynomial, turned, encoder.axes)
