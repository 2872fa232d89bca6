"""Judging a fitted model against the record, and writing down what was found."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._algebra.radial import pairs, spline_at
from .._analysis.checks import Doubt, contradicted, doubts_where, tolerance
from .._exceptions import DataError
from .._fitting.gauss_newton import Fit
from .._fitting.harmonics import visible
from .._fitting.losses import systematic_miss
from .._fitting.problem import Problem
from .._model.record import Record
from .._model.rings import rings_of
from .._types import Array
from .ringdown import CheckedMode, Ringdown
from .route import Route

_EXACT = 0.003  # of the motion over a decay time: the decay rate is then within about 1%
_ALONE = 0.03  # the other modes' power over one's own, below which its cycles are those of the mode alone
_BETTER = 3.0  # an amplitude law replaces polynomials that are off by this fraction of the tolerance
_WIDESPREAD = 0.06  # of the range of amplitudes, in logarithms; less is a blemish at one end
_REACH = 0.5  # of the amplitudes counted: polynomials that support less have failed
_SAME = 0.03  # two frequencies this close, as a share, are one mode


def is_exact(problem: Problem, fit: Fit) -> bool:
    """Whether the polynomials follow the runs so closely that no count of cycles could contradict them."""
    kept = [problem.linear.spectrum.modes[j] for j in problem.modes]
    if any(mode.dimension == 1 or mode.artefact for mode in kept):  # noise or drift is easy to follow
        return False
    # One-step misses bound those of whole orbits, which cost more to follow.
    window = int(np.clip(1 / problem.decay, 4, problem.batch.lengths.max()))
    losses = [fit.loss] if fit.loss.window else [fit.loss, replace(fit.loss, window=window, scale=np.inf)]
    residuals = (problem.residual(replace(fit, loss=loss), problem.batch) for loss in losses)
    return any(systematic_miss(residual, problem.decay) < _EXACT for residual in residuals)


def disagreements(record: Record, ringdown: Ringdown) -> tuple[tuple[Doubt, ...], bool]:
    """Where counted cycles contradict a polynomial model's backbones, and whether amplitude laws do better."""
    dt, listed = ringdown.raw.data.dt, [mode.frequency for mode in record.spectrum.modes if not mode.artefact]

    def gap(number: int, frequency: float) -> float:
        return float(np.abs(ringdown.modes[number].fitted.rates.imag / dt - frequency).min() / (frequency + 1e-300))

    doubts: list[Doubt] = []
    outdone = any(min(gap(j, frequency) for frequency in listed) > _SAME for j in ringdown.strong)
    for slot, number in enumerate(record.modes):
        distance, twin = min((gap(j, record.spectrum.modes[number].frequency), j) for j in range(len(ringdown.modes)))
        if distance < _SAME:
            with suppress(DataError):  # a resonant mode has no backbone to check
                more, worse = _compare(record, slot, ringdown, twin)
                doubts, outdone = doubts + more, outdone or worse and twin in ringdown.strong
    return tuple(doubts), outdone


def _compare(record: Record, slot: int, ringdown: Ringdown, twin: int) -> tuple[list[Doubt], bool]:
    """One backbone against the counts of the same mode, and against its law, in the channel that shows it best."""
    mode, rings = ringdown.modes[twin], rings_of(record, slot)
    channel = int((np.abs(mode.fitted.shape) ** 2 / ringdown.noise * visible(mode.fitted)).argmax())
    radii = np.r_[mode.radii, mode.counts.radius]
    ratio, change = ringdown.unit(twin, channel)(radii)
    curve, own_radii, _ = rings.curve(radii * ratio, slice(channel, channel + 1))
    rate = curve.frequency * (1j - curve.damping_ratio) * ringdown.raw.data.dt
    rate -= change * rate.real / (1 + change.real)  # counts follow the first harmonic, not the channel's RMS
    along, counted = np.split(rate, [len(mode.radii)])
    regular = not mode.doubts(twin)
    use = regular & _alone(ringdown, mode) | (record.summary.encoder == "linear" and len(record.modes) == 1)
    supported = (curve.amplitude <= curve.supported[1])[: len(along)] & np.isfinite(along)
    law, judged = spline_at(mode.fitted.law, mode.radii), mode.sound & mode.counts.cover(mode.radii)[use].any(0)
    off = (_BETTER * (np.abs(pairs(along - law)) - 2 * mode.error(mode.radii)) > tolerance(law)).any(1)
    # A few counts can stray, so the law through all of them must differ too.
    wrong = (contradicted(mode.counts, counted, mode.radii, use) & off & judged)[supported]
    reason = "counted cycles differ from it there"
    doubts = doubts_where(record.modes[slot], own_radii[: len(along)][supported], wrong, reason) if wrong.any() else []
    short = curve.supported[1] < _REACH * curve.amplitude[: len(along)][judged].max(initial=0.0)
    better = regular and (off & judged & supported).sum() > _WIDESPREAD * len(mode.radii)
    return doubts, bool(short or better)


def _alone(ringdown: Ringdown, mode: CheckedMode) -> Array:
    """For each count, whether the other modes had died down. Counts keep their effect, and encoders take it out."""

    def power(other: CheckedMode) -> Array:
        places = zip(mode.counts.stretch.tolist(), mode.counts.time, strict=True)
        level = np.array([other.fitted.logs(k, np.array(t)).real for k, t in places])
        return np.exp(2 * level) * (np.abs(other.fitted.shape) ** 2 / ringdown.noise).sum()

    return sum(power(other) for other in ringdown.modes) < (1 + _ALONE) * power(mode)  # type: ignore[no-any-return]


def with_doubts(record: Record, doubts: Sequence[Doubt]) -> Record:
    """The record with these doubts, and a warning for each reason among them."""
    warnings = record.summary.warnings
    for reason in dict.fromkeys(doubt.reason for doubt in doubts):
        modes = ", ".join(dict.fromkeys(str(doubt.mode) for doubt in doubts if doubt.reason == reason))
        warnings += (f"The backbone of mode {modes} is doubtful at some amplitudes: {reason}.",)
    return replace(record, doubts=(*record.doubts, *doubts), summary=replace(record.summary, warnings=warnings))


def with_notes(record: Record, route: Route) -> Record:
    """The record with what was done to the data, and the stretches that were used."""
    laws = record.summary.conjugate_map != "polynomial"
    notes = (*route.notes(laws), *(route.ringdown.notes if laws and route.ringdown else ()), *record.summary.notes)
    if route.is_raw(laws) and route.raw is not None:
        used = route.used(laws)
        record = replace(record, stretches=np.c_[route.raw.runs[used[:, 0]], used[:, 1:]])
    return replace(record, summary=replace(record.summary, notes=notes))
