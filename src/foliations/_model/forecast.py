"""Forecasts that follow on from measured samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis.estimate import Estimate, History, estimate
from .._checks import real
from .._exceptions import DataError
from .._reduced.protocol import ReducedModel
from .._types import Array
from .record import Record
from .tracks import Track, forecasts

# Periods of the slowest mode in a history, which tell it from an offset and from the others. Empirical (decays).
_PERIODS = 2.0
# A history is doubted if its RMS residual exceeds this share of the motion. Empirical (states, decays).
_DOUBTFUL_ERROR = 0.35
# The residuals' lag-one correlation must exceed this too, to rule out noise. Empirical (states, decays).
_DOUBTFUL_CORRELATION = 0.5
_HIT_RATIO = 25.0  # the last squared residuals exceed the median by this factor only after a hit. Empirical (decays).
_SPARE_VALUES = 12  # beyond the unknowns, which show the noise. Empirical (states, decays).
_FEWEST_SAMPLES = 3  # that a fit takes after a hit, or of signals that are no state. Empirical (states, decays).
# The first guess drops singular values below this share of the largest. Empirical (states, decays).
_GUESS_RCOND = 1e-2


@dataclass(frozen=True, eq=False)
class Path:
    """The orbit through a history and beyond it, from the first sample that it explains."""

    first: int
    z: Array
    phases: Array
    taps: Array | None  # of the inputs
    offset: Array | float  # of the channels, beside the model's steady state
    doubt: str


def samples_of(record: Record, history: Any) -> Array:
    samples = real("history", history)
    count = len(record.channels)
    if samples.ndim == 1 and (count == 1 or len(samples) in (0, count)):
        samples = samples.reshape(-1, count)
    if samples.ndim != 2 or samples.shape[1] != count:
        raise DataError(
            f"history has shape {np.shape(history)}, but must hold one run's samples of the model's channels, with "
            f"shape (samples, {count}). Time is the first axis."
        )
    return samples


def shortest_history(record: Record) -> int:
    """Return the number of samples that determine the state well."""
    reduced = sum(record.reduction.dimensions)
    if record.is_state:
        return 1 + -(-_SPARE_VALUES // reduced)
    return max(_periods(record), record.summary.history, 3 * reduced + _SPARE_VALUES)


def usual_history(record: Record) -> int:
    """Return the number of samples that a recorded run is predicted from. A clean simulation needs no averaging."""
    if record.is_state and record.summary.loss != "trajectory":
        return 1
    return max(_periods(record), shortest_history(record))


def _periods(record: Record) -> int:
    speeds = [abs(mode.exponent) for j in record.modes if (mode := record.spectrum.modes[j]).dimension == 2]
    return int(_PERIODS * 2 * np.pi / min(speeds, default=np.inf) / (record.reduction.dt or 1.0))


def follow(record: Record, samples: Array, steps: int, start: Array | None, inputs: Any) -> Path:
    """Fit an orbit to the samples, and continue it by `steps`. `start` holds the first sample's phases, if known."""
    reduction = record.reduction
    length = len(samples) + steps
    values = reduction.inputs.checked(inputs, length)
    if values is not None and not len(samples):
        return _from_rest(reduction, values, steps)
    unknown = len(reduction.rates) if start is None else 0
    _require_enough(record, len(samples), unknown)
    phase = np.zeros(unknown) if start is None else start[0]
    whole = Track(record, samples, phase, None if values is None else reduction.inputs.tapped(values))
    # The first samples of a driven run feel inputs from before it.
    skipped = int(np.clip(len(samples) - 2 * sum(reduction.dimensions), 0, max(-reduction.inputs.taps.start, 0)))
    history = _history(whole.since(skipped), unknown)
    with np.errstate(all="ignore"):
        found = estimate(history)
        first = skipped + found.first
        track = whole.since(first)
        times = np.arange(length - first)
        unknowns = found.unknowns[None]
        z = track.orbits(unknowns, times)[0]
        doubt = _doubt(track, found, history.shortest)
    offset = 0.0 if record.is_state else found.offset
    return Path(first, z, track.phases(times, unknowns), track.tapped(times), offset, doubt)


def _history(track: Track, unknown: int) -> History:
    """Set up the fit of a start. States are compared in reduced coordinates, and other samples in the channels."""
    record = track.record
    reduction = track.record.reduction
    sizes = record.sizes

    def residuals(starts: Array, first: int, stop: int) -> Array:
        part = track.since(first)
        times = np.arange(stop - first)
        if record.is_state:
            return part.encoded(times, starts) - part.orbits(starts, times)
        return part.signals[times] - forecasts([part], starts[None], [times])[0]

    def guess(first: int, stop: int, turn: Array) -> Array:
        if record.is_state:
            return track.encoded(np.array([first]), np.r_[0 * sizes, turn][None])[0, 0]
        trials = np.vstack([0 * sizes, np.diag(sizes / 2)])
        found = np.nan_to_num(residuals(np.c_[trials, np.tile(turn, (len(trials), 1))], first, stop))
        found = (found / (np.abs(found).max((0, 1)) + 1e-300)).reshape(len(trials), -1)
        return np.linalg.lstsq((found[0] - found[1:]).T, found[0], _GUESS_RCOND)[0] * sizes / 2

    rest = [complex(min(mode.exponent.real, 0.0), mode.exponent.imag) for mode in record.left_out]
    others = np.array([0j, *rest] if record.has_offsets else []) * reduction.dt
    shortest = shortest_history(record)
    if unknown:  # a phase shows only over a good part of its turn
        shortest = max(shortest, int(2 * np.pi / np.abs(reduction.rotation).min()))
        least = shortest
    elif record.is_state:
        least = _FEWEST_SAMPLES
    else:
        least = max(_periods(record) // 4, 2 * len(sizes) + 2)
    return History(residuals, guess, sizes, unknown, len(track.signals), shortest, least, others)


def _doubt(track: Track, found: Estimate, recent: int) -> str:
    """Return a warning if the residuals of the last samples are more than noise can explain."""
    times = np.arange(len(track.signals))
    start = found.unknowns[None]
    residual = found.residual
    if track.record.is_state:
        motion = track.encoded(times, start)[0]
    else:
        motion = track.signals - track.record.reduction.torus(track.phases(times, start))[:, : track.signals.shape[1]]
        motion -= motion.mean(0)
        # A channel counts by the share of it that the orbit moves, so neither its unit nor a dead sensor has a say.
        weight = (motion - residual).std(0) / (motion.var(0) + 1e-300)
        motion *= weight
        residual = residual * weight
    residual = residual[-recent:]
    motion = motion[-recent:]
    last = np.mean(residual[-2:] ** 2)
    late = last * (last > _HIT_RATIO * np.median(np.mean(residual**2, 1)))
    error = float(np.sqrt(max(np.mean(residual**2), late) / (np.mean(motion**2) + 1e-300)))
    correlated = (residual[1:] * residual[:-1]).sum() > _DOUBTFUL_CORRELATION * (residual**2).sum()
    doubt = f"No orbit of the model explains history: it misses by {error:.0%}, so the forecast is doubtful."
    return doubt if error > _DOUBTFUL_ERROR and correlated else ""


def _from_rest(reduction: ReducedModel, inputs: Array, steps: int) -> Path:
    """Simulate from rest. Idle inputs go first, because the state feels an input as soon as that reaches a tap."""
    reach = reduction.inputs.taps
    lead = len(reach) + max(abs(reach[0]), abs(reach[-1]))
    idle = np.zeros((2 * lead, inputs.shape[1])) + (reduction.inputs.idle or 0.0)
    taps = reduction.inputs.tapped(np.vstack([idle, inputs]))[lead : 2 * lead + steps]
    phases = np.zeros((len(taps), 0))
    z = reduction.orbit(np.zeros((1, sum(reduction.dimensions))), phases[None], taps[None])[0]
    return Path(0, z[lead:], phases[lead:], taps[lead:], 0.0, "")


def _require_enough(record: Record, length: int, unknown: int) -> None:
    reduced = sum(record.reduction.dimensions)
    least = 1 if record.is_state else max(-(-(reduced + 1) // len(record.channels)), _FEWEST_SAMPLES)
    if length < least:
        raise DataError(
            f"history has {length} sample(s), which do not determine the state. Pass at least {least}, and better "
            f"{shortest_history(record)} or more."
        )
    if unknown and length < shortest_history(record):
        raise DataError(
            f"phase is needed, because {length} sample(s) of history do not show the forcing's. Pass its value in "
            f"radians at the first sample, or at least {shortest_history(record)} samples."
        )
