"""From a map fitted under measured inputs to a model's record, whose free motion is that map at zero input."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..._algebra.basis import Basis
from ..._algebra.encoder import Encoder
from ..._algebra.hull import Hull, bounded, enclosing_gauge
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial, substituted
from ..._analysis.doubts import Doubt
from ..._data.batch import spread
from ..._data.dataset import Dataset
from ..._exceptions import DataError
from ..._linear.chart import Chart
from ..._linear.realisation import modal_frame
from ..._linear.regression import norms
from ..._linear.selection import Selection
from ..._linear.spectrum import Mode, Spectrum, exponent_of, named, ranking
from ..._linear.subspace import fit_graph
from ..._model.record import Record
from ..._model.summary import Summary
from ..._records.excitation import Excitation
from ..._reduced.driven import DrivenModel, simulated
from ..._reduced.polynomial.model import Part, PolynomialModel
from ..._types import Array
from .search import DrivenFit, driven_replicas
from .simulation import Driven, Simulation

_BULK = 0.999  # the quantile of a mode's radius that is trusted, and scaled to 1
_GROWTH = 8.0  # of the highest term, up to which a polynomial is followed beyond its data
_WIDTHS = 15  # of the hull that are tried, in steps of 5% at most
_STATE = 30.0  # the condition up to which one sample gives the state
_NEARLY = 3.0  # times the best condition of any window
_MOST_DELAYS, _LONGEST = 64, 2**14  # in a window, and steps in which free motion must return
_HARMLESS = 0.02  # a simulation this close is good, however its last steps ended
_OFFSET = 4.0  # times an input's RMS variation: a mean so large leaves zero outside its data


@dataclass(frozen=True, eq=False)
class _Modal:
    """The fitted map about its state of rest, with the modes' coordinates in a given order."""

    conjugate_map: Polynomial
    decoder: Polynomial
    map_hull: Hull | None
    decoder_hull: Hull | None
    values: Array
    z: Array  # at the samples


def assemble_driven(
    data: Dataset, excitation: Excitation, fit: DrivenFit, selection: Selection, bands: bool
) -> tuple[Record, DrivenModel | None]:
    """The record, and the model as it stood before it saw the held-out pieces, if that has the same modes."""
    at = fit.solved.at
    values = modal_frame(_at_rest(at.model, excitation)[1])[0]
    found = [Mode(exponent_of(value, data.dt), 1 + (value.imag > 0)) for value in values]
    order = ranking(found)
    spectrum = Spectrum(tuple(found[j] for j in order), data.dt)
    default = next((j for j, mode in enumerate(spectrum.modes) if mode.dimension == 2), 0)
    chosen = selection.among(spectrum, len(order), default)
    modes = (*chosen, *(j for j in range(len(order)) if j not in chosen))
    ordered = _modal(at.model, excitation, at, values[[order[j] for j in modes]])
    assert ordered is not None
    modal = _settling(ordered)
    delays = _delays(modal)
    reduction = _free_motion(modal, data.dt, delays)

    def driven(own: _Modal, free: PolynomialModel) -> DrivenModel:
        assert data.inputs is not None
        names, units, first = data.inputs.names, data.inputs.units, at.model.taps[0]
        return DrivenModel(free, names, units, first, own.conjugate_map, own.decoder, own.map_hull, own.decoder_hull)

    def like_it(other: Driven) -> DrivenModel | None:
        with suppress(DataError):  # it may have no state of rest
            own = _modal(other, excitation, at, modal.values)
            if own is not None:
                return driven(own, _free_motion(own, data.dt, delays, reduction.only.encoder))
        return None

    model = driven(modal, reduction)
    others = driven_replicas(fit.solved, np.random.default_rng(0)) if bands else []
    replicas = tuple(other.free for other in map(like_it, others) if other)
    doubts = _doubts(data, excitation, fit, spectrum)
    summary = _summary(data, excitation, fit, model, int(delays[-1]) + 1)
    summary = replace(summary, warnings=tuple(dict.fromkeys(doubt.reason for doubt in doubts)))
    record = Record(
        model, modes, spectrum, data.channels, summary, tuple(delays.tolist()),
        replicas=replicas, windowed=len(delays) > 1, doubts=tuple(doubts),
    )  # fmt: skip
    return record, like_it(fit.rehearsal)


def _at_rest(model: Driven, excitation: Excitation) -> tuple[Array, Array]:
    """The point (state, taps) at which zero input leaves the state alone, and the step's derivative there."""
    size, one = model.size, np.ones((1, 1))
    point = np.r_[np.zeros(size), np.tile(-excitation.rest / excitation.scale, len(model.taps))]
    with np.errstate(all="ignore"):
        for _ in range(30):
            slope = np.nan_to_num(model.polynomial.jacobian(point[None], one)[0, :size, :size])
            miss = model.polynomial(point[None], one)[0, :size] - point[:size]
            if np.abs(miss).max() < 1e-13 * (1 + np.abs(point).max()):
                return point, slope
            point[:size] += np.linalg.lstsq(np.eye(size) - slope, np.nan_to_num(miss))[0]
    raise DataError(
        "The fitted model has no state of rest at zero input. If an input has an offset, subtract it. If the "
        "response drifts, filter that out."
    )


def _modal(model: Driven, excitation: Excitation, at: Simulation, like: Array) -> _Modal | None:
    """With the multipliers in the order of those that they are `like`. None if they are of another kind."""
    from scipy.optimize import linear_sum_assignment

    (point, slope), size = _at_rest(model, excitation), model.size
    values, frame = modal_frame(slope)
    order = linear_sum_assignment(np.abs(like[:, None] - values))[1]
    if len(values) != len(like) or ((values[order].imag > 0) != (like.imag > 0)).any():
        return None
    blocks, states = np.split(frame, np.cumsum(1 + (values.imag > 0))[:-1], 1), at.states - point[:size]
    parts = np.split(states @ np.linalg.inv(frame).T, np.cumsum([block.shape[1] for block in blocks])[:-1], 1)
    frame = np.hstack([blocks[j] * (np.quantile(norms(parts[j]), _BULK) + 1e-12) for j in order])
    scale, inverse = np.tile(excitation.scale, len(model.taps)), np.linalg.inv(frame)
    moved = substituted(model.polynomial, point, block_diag(frame, np.diag(1 / scale)), _closed(model))
    step = np.tensordot(inverse, moved.coefficients[:size], 1)
    signals = np.tensordot(excitation.shapes.T, moved.coefficients[size:], 1)
    step[:, 0, 0], signals[:, 0, 0] = 0.0, signals[:, 0, 0] + excitation.mean
    conjugate, decoder, z = replace(moved, coefficients=step), replace(moved, coefficients=signals), states @ inverse.T
    points, margin = np.c_[z, (at.points[:, size:] - point[size:]) * scale], _GROWTH ** (1 / moved.order)
    gauge = block_diag(enclosing_gauge(z), np.zeros((len(scale),) * 2))
    hull = Hull.of(conjugate, gauge, points, np.ones((len(z), 1)), margin)
    return _Modal(conjugate, decoder, hull, hull and replace(hull, largest=np.inf), values[order], z)


def _settling(modal: _Modal) -> _Modal:
    """With the widest hull from which free motion still returns. A polynomial's damping can change sign out there."""
    step, slowest, wide = modal.conjugate_map, float(np.abs(modal.values).max()), modal.map_hull
    if wide is None or slowest >= 1:
        return modal
    outer = modal.z[np.argsort(-norms(modal.z))[spread(len(modal.z) // 20, 12)]]
    starts, margin = (
        np.vstack([factor * outer for factor in (1.5, 2.5, 4.0)]),
        _GROWTH ** (1 / step.order),
    )
    quiet = np.zeros((len(starts), int(min(6 / (1 - slowest), _LONGEST)) + 2, step.variables - step.outputs))
    for share in np.geomspace(1, 1 / margin, _WIDTHS):
        hull = Hull(wide.gauge / share, wide.largest * share**3)
        if (norms(simulated(step, hull, starts, quiet)[:, -1]) < norms(outer).min()).all():
            break
    return replace(modal, map_hull=hull)


def _closed(model: Driven) -> Monomials:
    """The monomials that a change of the state's coordinates and of the inputs' offsets can bring."""
    degrees: dict[tuple[int, ...], int] = {}
    for factors in model.polynomial.monomials.factors:
        taps = tuple(i for i in factors if i >= model.size)
        degrees[taps] = max(degrees.get(taps, 0), len(factors) - len(taps))
    terms = (
        own + taps
        for taps, top in degrees.items()
        for own in Monomials.dense(model.size, max(top, 1)).factors
        if len(own) <= top
    )
    return Monomials.of(model.polynomial.variables, terms)


def _without_inputs(polynomial: Polynomial, size: int) -> Polynomial:
    kept = Monomials.of(size, (f for f in polynomial.monomials.factors if not f or f[-1] < size))
    return Polynomial(kept, polynomial.basis, polynomial.coefficients[..., kept.positions(polynomial.monomials)].copy())


def _seen(modal: _Modal, delays: Array) -> tuple[Array, Array]:
    """The linear map from the state to the free signals at these delays, and a weight that makes its rows alike."""
    size = modal.z.shape[1]
    step, output = modal.conjugate_map.matrix[0, :, :size], modal.decoder.matrix[0, :, :size]
    lengths = norms(output)
    weight = np.tile(np.where(lengths > 0, 1 / (lengths + 1e-300), 0.0), len(delays))
    return np.vstack([output @ np.linalg.matrix_power(step, int(k)) for k in delays]), weight


def _delays(modal: _Modal) -> Array:
    """The shortest window that tells the modes apart nearly as well as any."""

    def condition(delays: Array) -> float:
        seen, weight = _seen(modal, delays)
        seen = weight[:, None] * seen
        return np.inf if len(seen) < seen.shape[1] else float(np.linalg.cond(seen / (norms(seen.T) + 1e-300)))

    spans = np.unique(np.geomspace(1, 4096, 25).astype(int))
    windows = [np.arange(0, span, -(-span // _MOST_DELAYS)) for span in spans]
    conditions = np.array([condition(window) for window in windows])
    return windows[0 if conditions[0] < _STATE else int(np.argmax(conditions <= _NEARLY * conditions.min()))]


def _free_motion(modal: _Modal, dt: float, delays: Array, encoder: Encoder | None = None) -> PolynomialModel:
    """The chart's coordinates are the linear estimate of z, which the encoder corrects."""
    size, basis = modal.z.shape[1], Basis.build()
    step, signals = (_without_inputs(f, size) for f in (modal.conjugate_map, modal.decoder))
    (seen, weight), identity = _seen(modal, delays), Polynomial.affine(basis, np.zeros((1, size)), np.eye(size)[None])
    curved = np.zeros((len(seen), *signals.coefficients.shape[1:]))
    curved[: signals.outputs] = signals.coefficients * (signals.monomials.degree > 1)
    map_hull, graph_hull = (
        h and replace(h, gauge=h.gauge[:size, :size].copy()) for h in (modal.map_hull, modal.decoder_hull)
    )
    graph = replace(signals, coefficients=curved) if curved.any() else None
    mean, projection = np.tile(signals.offset[0], len(delays)), np.linalg.pinv(weight[:, None] * seen) * weight
    chart = Chart(mean, projection, seen, np.zeros((1, size)), identity, graph, graph_hull if graph else None)
    encoder_hull = None
    if encoder is None and step.order > 1:
        z = modal.z[spread(len(modal.z), 4000)]
        rest = np.zeros((len(z), delays[-1] + 1, modal.conjugate_map.variables - size))
        path = simulated(modal.conjugate_map, modal.map_hull, z, rest)[:, delays].reshape(-1, size)
        points = np.hstack([path, np.zeros((len(path), rest.shape[2]))])
        x = bounded(modal.decoder, modal.decoder_hull)(points, np.ones((len(path), 1))).reshape(len(z), -1)
        xi, one = (x - mean) @ projection.T, np.ones((len(z), 1))
        encoder = fit_graph(xi, z, basis, one, 7 if size <= 2 else 5, 2)
        encoder.coefficients[:, 0, 0] = 0.0
        encoder_hull = Hull.of(encoder, enclosing_gauge(xi), xi, one, 1.2)
    dimensions = tuple(1 + int(value.imag > 0) for value in modal.values)
    support = np.tile([0.0, 1.0], (len(dimensions), 1))
    part = Part(encoder or identity, step, None, dimensions, support, (), encoder_hull, map_hull)
    return PolynomialModel(dt, np.zeros(0), chart, (part,), None, identity)


def _doubts(data: Dataset, excitation: Excitation, fit: DrivenFit, spectrum: Spectrum) -> list[Doubt]:
    assert data.inputs is not None
    miss, reasons = fit.solved.at.miss, []
    share = np.sqrt((miss**2).mean(0) / (fit.solved.at.signals**2).mean(0))
    if not fit.solved.converged and share.max() > _HARMLESS:
        reasons.append("The fit did not converge, so the model may be poor. Check model.errors(data).")
    reasons += [
        f"Input {data.inputs.names[k]!r} stays far from zero, where the modes and backbones are taken. If that is "
        "the sensor's offset, subtract it."
        for k in np.flatnonzero(np.abs(excitation.rest) > _OFFSET * excitation.scale)
    ]
    doubts = [Doubt(j, 0.0, np.inf, reason) for reason in reasons for j in range(len(spectrum.modes))]
    unreached = [
        j
        for j, mode in enumerate(spectrum.modes)
        if mode.dimension == 2 and mode.damping_ratio < 0.3 and not excitation.excites(mode.frequency * data.dt)
    ]
    reason = f"The inputs are too narrow in frequency to reach {named(unreached)}, so that is a guess. Excite it."
    return doubts + [Doubt(j, 0.0, np.inf, reason) for j in unreached]


def _summary(data: Dataset, excitation: Excitation, fit: DrivenFit, model: DrivenModel, history: int) -> Summary:
    at, size = fit.solved.at, np.sqrt((fit.solved.at.signals**2).mean())
    taps, free = model.inputs.taps, model.free
    notes = [
        f"A step from sample k takes the inputs from k{taps[0]:+d} to k{taps[-1]:+d}, and moves {at.model.size} states."
    ]
    if excitation.sample.pairs < 0.9 * data.pairs:
        notes.append(f"{excitation.sample.pairs:,} pairs, in stretches spread over the data, were fitted.")
    return Summary(
        source="data",
        encoder="linear" if free.only.encoder.order == 1 else "dense",
        encoder_order=free.only.encoder.order,
        map_order=model.conjugate_map.order,
        harmonics=0,
        converged=fit.solved.converged,
        unknowns=len(at.unknowns),
        pairs=data.pairs,
        loss="trajectory",
        window=int(np.diff(at.windows.edges).max()),
        noise=float(
            np.sqrt(np.sum(at.miss.T @ at.miss @ excitation.shapes * excitation.shapes) / len(at.miss) / data.signals)
        ),
        penalty=1.0,
        steps=fit.steps,
        training_error=float(np.sqrt((at.miss**2).mean()) / size),
        held_out_error=fit.held_out / float(size),
        notes=tuple(notes),
        history=history,
    )
