"""A model flattened into two tables, for `kernels.encode`, `advance` and `decode`."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.radial import pairs
from .._analysis.polar import PolarReduction
from .._analysis.reduction import Reduction
from .._checks import one_of
from .._types import Array
from ..kernels._c_api import c_function
from ..kernels._manifold import SEARCH
from ..kernels._model import HEADER
from .record import Record


@dataclass(frozen=True, eq=False)
class Compiled:
    """The tables of one model. Their layout is private, and valid only for this release."""

    ints: Array
    reals: Array
    work_size: int

    def work(self) -> Array:
        """New scratch space. Each thread needs its own."""
        return np.empty(self.work_size)

    @staticmethod
    def address(name: str) -> int:
        """The C function "encode", "advance" or "decode", valid for the life of the process:

        int f(const int64_t *ints, const double *reals, const double *in, const double *phase, double *work,
              double *out)
        """
        return int(c_function(one_of("name", name, "encode", "advance", "decode")).address)


def flatten_model(record: Record) -> Compiled:
    """The kernels take every sample of a window, so the parts that act on delays are spread over it."""
    count, delays = len(record.channels), record.delays if record.windowed else (0,)
    places = (np.array(delays)[:, None] * count + np.arange(count)).ravel()

    def spread(array: Array) -> Array:
        wide = np.zeros((*array.shape[:-1], record.summary.history * count), array.dtype)
        wide[..., places] = array
        return wide

    if isinstance(record.reduction, PolarReduction):
        return _flatten_laws(record.reduction, spread(record.reduction.filters))
    chart = record.reduction.chart
    graph = chart.graph and replace(chart.graph, coefficients=chart.graph.coefficients[:count])
    wide = replace(
        chart, mean=spread(chart.mean), projection=spread(chart.projection), lift=chart.lift[:count], graph=graph
    )
    return _flatten_polynomials(replace(record.reduction, chart=wide))


def _flatten_laws(reduction: PolarReduction, filters: Array) -> Compiled:
    basis, (modes, inputs) = reduction.basis, filters.shape
    header = [inputs, 0, 2 * modes, basis.phases, len(basis.waves), len(reduction.waves), reduction.steady.shape[1]]
    ints = np.concatenate([header, basis.waves.ravel(), reduction.waves.ravel()], dtype=np.int64)
    parts = (filters, reduction.offsets, reduction.corrections, reduction.laws.T, reduction.shapes)
    reals = [[np.linalg.norm(reduction.support[:, 1]), reduction.dt], reduction.steady.ravel()]
    return Compiled(ints, np.concatenate([*reals, *(pairs(part).ravel() for part in parts)]), basis.size)


def _flatten_polynomials(reduction: Reduction) -> Compiled:
    chart, encoder = reduction.chart, reduction.encoder.expanded()
    torus = Polynomial(Monomials.dense(0, 0), chart.basis, chart.torus.T[..., None])
    parts = [torus, chart.frame, chart.graph, encoder, reduction.conjugate_map, reduction.complement, reduction.decoder]
    # One basis for all, so that it is evaluated once a call.
    waves = sorted({tuple(k) for part in parts if part is not None for k in part.basis.waves.tolist()})
    basis = Basis(np.array(waves, np.int64).reshape(len(waves), len(reduction.rates)), chart.basis.degrees)
    nothing = Polynomial(Monomials.dense(0, 0), basis, np.zeros((0, basis.size, 1)))
    wide = [nothing if part is None else part.widen(part.monomials, basis) for part in parts]
    active, channels = chart.projection.shape
    largest = max(len(part.monomials) for part in wide)
    header = [channels, active, encoder.outputs, basis.phases, len(waves), largest, len(chart.lift)]
    ints = [basis.waves.ravel()]
    reals = [np.ravel(a) for a in (np.linalg.norm(reduction.support[:, 1]), chart.mean, chart.projection, chart.lift)]
    for part in wide:
        header += [part.outputs, len(part.monomials), HEADER + sum(map(len, ints)), sum(map(len, reals))]
        ints.append(part.monomials.tree.ravel())
        reals.append(part.coefficients.ravel())
    work_size = basis.size + 2 * largest + active * (active + 2) + SEARCH
    return Compiled(np.concatenate([header, *ints], dtype=np.int64), np.concatenate(reals), work_size)
