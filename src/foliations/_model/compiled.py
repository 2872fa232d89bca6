"""A model flattened into two tables, for `kernels.encode`, `advance` and `decode`."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis
from .._algebra.encoder import Turned
from .._algebra.hull import table_of
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.radial import pairs
from .._analysis.polar import PolarReduction
from .._analysis.reduction import Reduction
from .._checks import one_of
from .._types import Array
from ..kernels._c_api import c_function
from ..kernels._manifold import SEARCH
from ..kernels._model import ENTRY, HEADER
from .record import Record


@dataclass(frozen=True, eq=False)
class Compiled:
    """The tables of one model. Their layout is private, and valid only for this release."""

    ints: Array
    reals: Array
    work_size: int
    taps: range = range(0)  # for a driven model, the inputs' samples that stand in for `phase`, from the present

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
    if (drive := record.drive) is None:
        return _flatten_polynomials(replace(record.reduction, chart=wide))
    part, rest = record.reduction.only, drive.decoder.coefficients.copy()
    rest[..., : 1 + part.conjugate_map.outputs] = 0.0  # the chart has that part
    wide = replace(wide, graph=replace(drive.decoder, coefficients=rest), graph_hull=drive.decoder_hull)
    part = part._replace(conjugate_map=drive.conjugate_map, map_hull=drive.map_hull)
    return replace(_flatten_polynomials(replace(record.reduction, chart=wide, parts=(part,))), taps=drive.taps)


def _flatten_laws(reduction: PolarReduction, filters: Array) -> Compiled:
    basis, (modes, inputs) = reduction.basis, filters.shape
    header = [inputs, 0, 2 * modes, basis.phases, len(basis.waves), len(reduction.waves), reduction.steady.shape[1]]
    ints = np.concatenate([header, basis.waves.ravel(), reduction.waves.ravel()], dtype=np.int64)
    parts = (filters, reduction.offsets, reduction.corrections, reduction.laws.T, reduction.shapes)
    reals = [[np.linalg.norm(reduction.support[:, 1]), reduction.dt], reduction.steady.ravel()]
    return Compiled(ints, np.concatenate([*reals, *(pairs(part).ravel() for part in parts)]), basis.size)


def _flatten_polynomials(reduction: Reduction) -> Compiled:
    chart, order = reduction.chart, np.concatenate(reduction.columns)
    torus = Polynomial(Monomials.dense(0, 0), chart.basis, chart.torus.T[..., None])
    functions = [(torus, None), (chart.frame, None), (chart.graph, chart.graph_hull), (reduction.decoder, None)]
    turns = {}
    for part in reduction.parts:
        encoder, hull = part.encoder.expanded(), part.encoder_hull
        if isinstance(encoder, Turned):
            hull = hull and replace(hull, gauge=hull.gauge @ np.linalg.inv(encoder.axes))
            turns[len(functions)] = encoder.axes.ravel()
            encoder = encoder.polynomial
        functions.append((encoder, hull))
    functions += [(reduction.complement, reduction.complement_hull)]
    functions += [(part.conjugate_map, part.map_hull) for part in reduction.parts]
    # One basis for all, so that it is evaluated once a call.
    waves = sorted({tuple(k) for f, _ in functions if f is not None for k in f.basis.waves.tolist()})
    basis = Basis(np.array(waves, np.int64).reshape(len(waves), len(reduction.rates)), chart.basis.degrees)
    nothing = Polynomial(Monomials.dense(0, 0), basis, np.zeros((0, basis.size, 1)))
    wide = [nothing if f is None else f.widen(f.monomials, basis) for f, _ in functions]
    active, channels = chart.projection.shape
    widest = max(f.variables for f in wide)
    room = 2 * (max(len(f.monomials) for f in wide) + widest) + widest
    header = [channels, active, len(order), basis.phases, len(waves), room, len(chart.lift), len(reduction.parts)]
    ints, first = [basis.waves.ravel(), order], HEADER + ENTRY * len(wide)
    reals = [np.ravel(a) for a in (np.linalg.norm(reduction.support[:, 1]), chart.mean, chart.projection, chart.lift)]
    for k, (f, (_, hull)) in enumerate(zip(wide, functions, strict=True)):
        bounds, axes = table_of(hull), turns.get(k, np.zeros(0))
        starts = first + sum(map(len, ints)), sum(map(len, reals))
        header += [f.outputs, f.variables, len(f.monomials), *starts, len(bounds), len(axes)]
        ints.append(f.monomials.tree.ravel())
        reals += [f.coefficients.ravel(), bounds, axes]
    work_size = basis.size + room + active * (active + 3) + SEARCH + widest
    return Compiled(np.concatenate([header, *ints], dtype=np.int64), np.concatenate(reals), work_size)
