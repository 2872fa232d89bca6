"""From the joint map to a model's record, and to a linear stage for other foliations."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial, substituted
from ..._algebra.ranks import quantile
from ..._algebra.region import ValidRegion, enclosing_gauge
from ..._analysis.doubts import TOLERANCE, Doubt
from ..._data.batch import Batch, spread
from ..._exceptions import DataError
from ..._linear.analysis import LinearModel, with_graph
from ..._linear.chart import Chart
from ..._linear.spectrum import Spectrum, named
from ..._model.record import Record
from ..._model.summary import Summary
from ..._records.prepared import Prepared
from ..._reduced.polynomial.model import Part, PolynomialModel, support_of
from .modes import Modes, fixed_point, graph_over, slope
from .regression import UNFORCED, evaluate
from .search import JointFit

_MARGIN = 1.5  # the polynomials' region of validity, over the extent of the data. Empirical (simulations).
# The region's least width, as a share of the largest motion: the prior holds the polynomials this far from data that
# are thinner. Empirical (simulations).
_THINNEST = 0.1
# A rate that changes the motion by less than this share in a whole run is as good as none. Empirical (simulations).
_NEGLIGIBLE_DECAY = 0.01
_ERROR_ROWS = 2**13  # most pairs over which the mean error is taken. Budget.
# The floor under a relative error's denominator, as a share of the largest motion. Empirical (simulations).
_SMALLEST_MOTION = 1e-4
_RADIUS_QUANTILE = 0.99  # the quantile of the motion's size that is the frame's unit. Empirical (simulations).


def reduction_of(fit: JointFit, modes: Modes, step: Polynomial, graph: Polynomial | None, dt: float) -> PolynomialModel:
    """The model in modal coordinates about the steady state. `step` and `graph` are the fit's own, or like them."""
    coordinates = fit.runs.coordinates
    rank = step.outputs
    steady = fixed_point(step, modes.steady)
    inverse = np.linalg.inv(modes.frame)
    moved = substituted(step, steady, modes.frame, step.monomials).coefficients
    moved[:, 0, 0] = 0.0
    conjugate = replace(step, coefficients=np.tensordot(inverse, moved, 1))
    if graph is not None:
        graph = substituted(graph, steady, modes.frame, graph.monomials)
        graph = replace(graph, coefficients=np.tensordot(coordinates.lift[:, rank:], graph.coefficients, 1))
    z = modes.coordinates(fit.z)
    centred = fit.z - steady
    spread_of_data = np.linalg.inv(enclosing_gauge(centred))
    thickened = spread_of_data @ spread_of_data.T + (_THINNEST * norms(centred).max()) ** 2 * np.eye(rank)
    gauge = np.linalg.solve(np.linalg.cholesky(thickened), modes.frame)
    frame = Polynomial.affine(UNFORCED, np.zeros((1, rank)), inverse[None])
    graph_region = None if graph is None else ValidRegion(gauge / _MARGIN, np.inf)
    chart = Chart(
        coordinates.mean, coordinates.projection[:rank], coordinates.lift[:, :rank], steady[None], frame, graph,
        graph_region,
    )  # fmt: skip
    identity = Polynomial.affine(UNFORCED, np.zeros((1, rank)), np.eye(rank)[None])
    region = ValidRegion.of(conjugate, gauge, z, np.ones((len(z), 1)), _MARGIN, bulk=1.0)
    dimensions = tuple(mode.dimension for mode in modes.modes)
    # Fast modes live in a few samples, and unseen runs may move a weak one further than these did.
    reach = np.array([norms(z[:, slot]).max() for slot in modes.slots])
    support = support_of(z, modes.slots)
    support[:, 1] = np.minimum(support[:, 1], modes.free)
    support[support[:, 0] >= support[:, 1], 0] = 0.0
    part = Part(
        identity, conjugate, None, dimensions, support, (), None, region, np.maximum(reach, _THINNEST * reach.max())
    )
    return PolynomialModel(dt, np.zeros(0), chart, (part,), None, identity)


def _bootstrap(fit: JointFit, modes: Modes, dt: float) -> tuple[PolynomialModel, ...]:
    """The resampled models that have the same kinds of mode as the fit.

    The auxiliary coordinates' own slopes are arbitrary, so they are held at the fit's.
    """
    found = []
    inverse = np.linalg.inv(modes.frame)
    own = slice(modes.dimension, None)
    for other in fit.bootstrap:
        change = inverse @ (slope(other, modes.steady) - slope(fit.step, modes.steady)) @ modes.frame
        held = modes.frame[:, own] @ change[own, own] @ inverse[own]
        other = other + Polynomial.affine(UNFORCED, (held @ modes.steady)[None], -held[None])
        replicate = reduction_of(fit, modes, other, fit.graph, dt)
        with suppress(DataError):
            replicate.linear_modes()
            found.append(replicate)
    return tuple(found)


def assemble(prepared: Prepared, fit: JointFit, modes: Modes, bands: bool) -> Record:
    data = prepared.data
    reduction = reduction_of(fit, modes, fit.step, fit.graph, data.dt)
    bootstrap = _bootstrap(fit, modes, data.dt) if bands else ()
    doubts = _doubts(fit, modes, data.dt)
    summary = _summary(prepared, fit, modes, doubts)
    own, rest = np.split(modes.coordinates(fit.z), [modes.dimension], 1)
    return Record(
        reduction, tuple(range(len(modes.modes))), Spectrum(modes.modes, data.dt), data.channels, summary,
        bootstrap=bootstrap, extent=np.ptp(prepared.sample.states, axis=0) / np.sqrt(8), doubts=tuple(doubts),
        auxiliary=graph_over(own, rest, fit.runs.whole.edges[:-1]) if rest.size else None,
    )  # fmt: skip


def _doubts(fit: JointFit, modes: Modes, dt: float) -> list[Doubt]:
    negligible = _NEGLIGIBLE_DECAY / (dt * fit.runs.whole.lengths.max())
    rates = np.abs([mode.exponent.real for mode in modes.modes]) + negligible
    vague = [j for j in range(modes.count) if modes.errors[j] > TOLERANCE[0] * rates[j]]
    shares = ", ".join(f"{modes.errors[j] / rates[j]:.0%}" for j in vague)
    reason = f"The decay rate of {named(vague)} is uncertain by {shares}. More runs that excite it would help."
    return [Doubt(j, 0.0, np.inf, reason) for j in vague]


def _summary(prepared: Prepared, fit: JointFit, modes: Modes, doubts: list[Doubt]) -> Summary:
    runs = fit.runs
    solved = fit.solved
    rank = fit.step.outputs

    def mean_error(step: Polynomial, batch: Batch) -> float:
        rows = batch.followed()
        lift = runs.coordinates.lift[:, :rank]
        rows = rows[spread(len(rows), _ERROR_ROWS)]
        z = batch.states[:, :rank]
        residual = norms((evaluate(step, z[rows]) - z[rows + 1]) @ lift.T)
        size = norms((z[rows] - modes.steady) @ lift.T)
        return float(np.fmin(residual / np.maximum(size, _SMALLEST_MOTION * size.max() + 1e-300), 1.0).mean())

    notes = []
    if modes.count > 1:
        notes.append("All the modes share one foliation, whose encoder is linear.")
    extra = rank - modes.dimension
    if extra:
        notes.append(
            f"The reduced state ends with {extra} auxiliary coordinate{'s' * (extra > 1)}, for harmonics and motion "
            "too weak to count as a mode."
        )
    if prepared.plan.large:
        notes.append(f"{runs.whole.pairs:,} pairs, in stretches spread over the data, were fitted.")
    residual = None if solved is None else solved.at.residual @ runs.coordinates.lift[:, :rank].T
    return Summary(
        source="data",
        encoder="linear",
        encoder_order=1,
        map_order=fit.step.order,
        harmonics=0,
        converged=solved is None or solved.converged,
        unknowns=fit.step.coefficients.size,
        pairs=prepared.data.pairs,
        loss="trajectory" if solved else "step",
        window=int(solved.at.windows.lengths.max()) - 1 if solved else None,
        noise=None if residual is None else float(np.sqrt(np.vdot(residual, residual) / len(residual) / rank)),
        penalty=1.0,
        steps=solved.steps if solved else 1,
        training_error=mean_error(fit.step, runs.whole),
        held_out_error=None if fit.step is fit.trial.step else mean_error(fit.trial.step, runs.held),
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(doubt.reason for doubt in doubts)),
    )


def linear_stage(prepared: Prepared, fit: JointFit, modes: Modes) -> LinearModel:
    """The joint map's steady state and modes, as the linear stage for other foliations.

    The system's modes span the state, and the auxiliary coordinates join the graph over it.
    """
    coordinates = fit.runs.coordinates
    rank = fit.step.outputs
    count = modes.dimension
    left = np.linalg.inv(modes.frame)[:count]
    right = modes.frame[:, :count]
    radius = quantile(norms(modes.coordinates(fit.z)[:, :count] @ right.T), _RADIUS_QUANTILE)
    mean = coordinates.mean + coordinates.lift[:, :rank] @ modes.steady
    frame = Polynomial.affine(UNFORCED, np.zeros((1, count)), np.eye(count)[None] / radius)
    projection = left @ coordinates.projection[:rank]
    lift = coordinates.lift[:, :rank] @ right
    chart = Chart(mean, projection, lift, np.zeros((1, count)), frame, None)
    if count < len(mean):
        chart = with_graph(chart, prepared.sample)
    spectrum = Spectrum(modes.modes, prepared.data.dt)
    trends = np.array([[mode.exponent for mode in modes.modes]])
    floor = float(np.median(norms(fit.runs.whole.states[:, :rank] - fit.z))) * np.sqrt(2) / radius
    metric = np.linalg.cholesky(right.T @ right).T
    return LinearModel(chart, spectrum, trends, modes.slots[: modes.count], metric, left @ left.T, floor, (), ())
