"""Forecasts that follow on from measured samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis.drive import Drive
from .._analysis.estimate import Track, estimate
from .._analysis.reduction import Reduction
from .._checks import real
from .._exceptions import DataError
from .._types import Array
from .record import Record

_PERIODS = 2.0  # of the slowest mode, which tell it from an offset and from the others
_LEFT, _ALIKE = 0.35, 0.5  # the share of the motion and the correlation of misses that noise does not account for
_SUDDEN = 25.0  # times the usual square: the last samples miss by so much only after a hit
_SPARE = 12  # values beyond the unknowns, which show the noise


@dataclass(frozen=True, eq=False)
class Path:
    """The orbit through a history and beyond it, from the first sample that it explains."""

    first: int
    z: Array
    where: Array  # the phases, or the inputs' taps
    offset: Array | float  # of the channels, beside the model's steady state
    doubt: str


def samples_of(record: Record, history: Any) -> Array:
    samples, count = real("history", history), len(record.channels)
    if samples.ndim == 1 and (count == 1 or len(samples) in (0, count)):
        samples = samples.reshape(-1, count)
    if samples.ndim != 2 or samples.shape[1] != count or not (len(samples) or record.drive):
        raise DataError(
            f"history has shape {np.shape(history)}, but must hold one run's samples of the model's channels, with "
            f"shape (samples, {count}). Time is the first axis."
        )
    return samples


def _inputs_of(record: Record, inputs: Any, length: int) -> Array | None:
    """Checked to cover that many samples, for a model that has inputs."""
    if (drive := record.drive) is None:
        if inputs is not None:
            raise DataError(
                "inputs was given, but this model has none. Identify it from data with inputs, or leave it out."
            )
        return None
    if inputs is None:
        raise DataError(
            f"inputs is needed: {', '.join(drive.names)}, over the history and the steps. Zeros give the free motion."
        )
    values = real("inputs", inputs)
    values = values[:, None] if values.ndim == 1 else values
    if (
        values.ndim != 2
        or values.shape[1] != len(drive.names)
        or not length <= len(values) <= length + max(drive.taps[-1], 0)
    ):
        raise DataError(
            f"inputs has shape {np.shape(inputs)}, but must cover the history and the steps, with shape ({length}, "
            f"{len(drive.names)})."
        )
    return values


def is_state(record: Record) -> bool:
    """Whether each sample can be encoded. A nonlinear encoder then takes out what the other modes do to these."""
    return isinstance(record.reduction, Reduction) and record.summary.history == 1 and record.drive is None


def shortest_history(record: Record) -> int:
    """Samples that determine the state well."""
    reduced = sum(record.reduction.dimensions)
    if is_state(record):
        return 1 + -(-_SPARE // reduced)
    return max(_periods(record), record.summary.history, 3 * reduced + _SPARE)


def usual_history(record: Record) -> int:
    """Samples that a recorded run is predicted from. Those of a clean simulation need no averaging."""
    if is_state(record) and record.summary.loss != "trajectory":
        return 1
    return max(_periods(record), shortest_history(record))


def _periods(record: Record) -> int:
    speeds = [abs(mode.exponent) for j in record.modes if (mode := record.spectrum.modes[j]).dimension == 2]
    return int(_PERIODS * 2 * np.pi / min(speeds, default=np.inf) / (record.reduction.dt or 1.0))


def follow(record: Record, samples: Array, steps: int, start: Array | None, inputs: Any) -> Path:
    """`start` holds the phases of the first sample, if they are known."""
    reduction, encoded = record.reduction, is_state(record)
    system, reduced, channels = record.drive or reduction, sum(reduction.dimensions), samples.shape[1]
    unknown, time = len(reduction.rates) if start is None else 0, np.arange(len(samples) + steps)[:, None]
    clock, values = (0.0 if start is None else start) + time * reduction.rotation, _inputs_of(record, inputs, len(time))
    if record.drive is not None and values is not None:
        if not len(samples):
            return _from_rest(record.drive, values, steps)
        clock = record.drive.tapped(values)[: len(time)]
    _require_enough(record, len(samples), unknown)
    # The first samples of a driven run feel inputs from before it.
    skipped = 0 if record.drive is None else int(np.clip(len(samples) - 2 * reduced, 0, max(-record.drive.first, 0)))
    samples, clock, phases = samples[skipped:], clock[skipped:], clock.shape[1]
    sizes = np.repeat(reduction.support[:, 1], reduction.dimensions)

    def orbits(unknowns: Array, first: int, stop: int) -> tuple[Array, Array]:
        where = clock[first:stop] + (unknowns[:, None, reduced:] if unknown else np.zeros((len(unknowns), 1, phases)))
        return system.orbit(unknowns[:, :reduced], where), where

    def misses(unknowns: Array, first: int, stop: int) -> Array:
        z, where = orbits(unknowns, first, stop)
        flat, part = where.reshape(len(z) * (stop - first), phases), samples[first:stop]
        if not encoded:
            return part - system.decode(z.reshape(-1, reduced), flat)[:, :channels].reshape(len(z), -1, channels)
        copies = len(z) if unknown else 1
        return reduction.encode(np.tile(part, (copies, 1)), flat[: copies * len(part)]).reshape(copies, -1, reduced) - z

    def guess(first: int, stop: int, turn: Array) -> Array:
        if encoded:
            return reduction.encode(samples[first, None], clock[first, None] + (turn if unknown else 0.0))[0]
        trials = np.vstack([0 * sizes, np.diag(sizes / 2)])
        found = np.nan_to_num(misses(np.c_[trials, np.tile(turn, (len(trials), 1))], first, stop))
        found = (found / (np.abs(found).max((0, 1)) + 1e-300)).reshape(len(trials), -1)
        return np.linalg.lstsq((found[0] - found[1:]).T, found[0], 1e-2)[0] * sizes / 2

    rest = [m.exponent for j, m in enumerate(record.spectrum.modes) if j not in record.modes and not m.artefact]
    others = (
        np.array([] if encoded or record.drive else [0j, *(complex(min(e.real, 0.0), e.imag) for e in rest)])
        * reduction.dt
    )
    shortest = shortest_history(record)
    if unknown:  # a phase shows only over a good part of its turn
        shortest = max(shortest, int(2 * np.pi / np.abs(reduction.rotation).min()))
    least = shortest if unknown else 3 if encoded else max(_periods(record) // 4, 2 * reduced + 2)
    with np.errstate(all="ignore"):
        found = estimate(Track(misses, guess, sizes, unknown, len(samples), shortest, least, others))
        z, where = orbits(found.unknowns[None], found.first, len(clock))
        motion = misses(np.r_[0 * sizes, found.unknowns[reduced:]][None], found.first, len(samples))[0] - found.offset
        motion = samples[found.first :] - samples.mean(0) if record.drive else motion
    miss, motion = found.miss[-shortest:], motion[-shortest:]
    late = np.mean(miss[-2:] ** 2) * (np.mean(miss[-2:] ** 2) > _SUDDEN * np.median(np.mean(miss**2, 1)))
    missed = float(np.sqrt(max(np.mean(miss**2), late) / (np.mean(motion**2) + 1e-300)))
    alike = (miss[1:] * miss[:-1]).sum() > _ALIKE * (miss**2).sum()
    doubt = f"No orbit of the model explains history: it misses by {missed:.0%}, so the forecast is doubtful."
    return Path(
        skipped + found.first, z[0], where[0], 0.0 if encoded else found.offset, doubt * bool(missed > _LEFT and alike)
    )


def _from_rest(drive: Drive, inputs: Array, steps: int) -> Path:
    """The state feels an input from the moment that it reaches a tap, so zeros go before it."""
    lead = len(drive.taps) + max(abs(drive.taps[0]), abs(drive.taps[-1]))
    where = drive.tapped(np.pad(inputs, ((2 * lead, 0), (0, 0))))[lead : 2 * lead + steps]
    return Path(
        0, drive.orbit(np.zeros((1, drive.conjugate_map.outputs)), where[None])[0, lead:], where[lead:], 0.0, ""
    )


def _require_enough(record: Record, length: int, unknown: int) -> None:
    reduced = sum(record.reduction.dimensions)
    least = 1 if is_state(record) else max(-(-(reduced + 1) // len(record.channels)), 3)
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
