"""Why a model misses, or why there is nothing to find, in the user's terms. Each cause is one sentence."""

from collections.abc import Sequence

import numpy as np

from .._data.units import hertz
from .._exceptions import DataError
from .._records.symptoms import copies, ignores_its_inputs, is_unrelated, unexplained_share
from .judge import Judged
from .recording import Recording

_NOTHING = 0.9  # of the motion's RMS: with this much noise, and as large a miss, there is no motion to speak of
_UNEXPLAINED = 0.5  # of the motion's RMS: with a larger miss, the inputs may have nothing to do with it
_ALONE = 0.2  # of a channel's own motion: a forecast that misses more does not follow it
_DYNAMIC = 0.95  # times the squared miss of a static gain, which a model with any mode stays below
_MEMORY = 0.1  # of a state, that is left after a step: with less it is a delay, and no mode
_NOISY = 1e-9  # of a channel's variance: less is a simulation's rounding
_MADE_UP = 0.3  # of the motion: a map of delays that misses a short record by more has modes that are not there
_FEW = 2000  # numbers in the free motion; ten modes in one sensor need about that many
_LISTED = 12  # frequencies or names in a message
NO_MODE = (
    "data show no mode, only noise: successive samples do not predict each other. Check that time is the axis before "
    "the channels, that dt resolves the motion, and that the signal stands above the noise."
)


def looks_ambient(recording: Recording, explained: float) -> bool:
    """`explained` is the share of the free motion's energy that a model forecasts."""
    if recording.plainly_ambient:
        return True
    if recording.driven or not recording.random or recording.sweep:
        return False
    used = min(recording.free_motion.pairs / max(recording.data.pairs, 1), 1.0)
    return used * explained < 0.5 and not _is_noise(recording) and not _is_forecast(recording)


def unfree_motion(recording: Recording, explained: float) -> list[str]:
    """If something drives the motion."""
    if recording.driven:
        return []
    if (sweep := recording.sweep) is not None:
        first, last = (hertz(rate / recording.data.dt, recording.data.time_unit) for rate in sweep)
        return [
            f"The frequency sweeps from {first} to {last} Hz whatever the amplitude does, so an input drives this "
            "motion, which gives no sound modes. Pass the force as `inputs`, or record a free decay."
        ]
    if looks_ambient(recording, explained):
        return [
            "The motion neither dies away nor repeats, so it looks ambient, or chaotic, and gives no sound "
            "modes. Pass what drives it as `inputs`, or record a free decay."
        ]
    return []


def several_steady_states(recording: Recording) -> list[str]:
    if recording.elsewhere:
        others = np.flatnonzero((recording.data.lengths == 0) & (recording.given.lengths > 0))
        return [
            "The runs settle in different steady states. The model holds about the one that most settle in, and was "
            f"fitted without run {listed([str(k) for k in others], 6)}. Fit those apart for a model of theirs."
        ]
    if len(groups := recording.resting_places) < 2:
        return []
    first, second = (listed([str(recording.runs[k].number) for k in group], 4) for group in groups[:2])
    return [
        f"The runs settle in different steady states, or a sensor's offset changes between them: run {first} in one "
        f"place, and run {second} in another. A model holds about one steady state, so fit them apart."
    ]


def copied_channels(recording: Recording) -> list[str]:
    """Without noise, sensors on one mode are alike in their own right."""
    longest = max(recording.runs, key=len).signals
    noisy = recording.noise > _NOISY * np.nanvar(longest, 0)
    names = recording.data.names
    pairs = [f"{names[b]!r} repeats {names[a]!r}" for a, b in copies(longest) if noisy[b]]
    text = (
        f"Channel {listed(pairs, 4)}, noise and all. Identical channels are one sensor, which cannot tell close modes "
        "apart, and they make the bands too narrow. Check the wiring or the export, and leave the copies out."
    )
    return [text] * bool(pairs)


def stray_channels(recording: Recording, judged: Judged) -> list[int]:
    """Those that the model tries to follow and cannot, and that have nothing to do with the others."""
    if recording.driven or recording.components is not None:
        return []
    score, runs = judged.fitted, [run.signals for run in recording.free_runs]
    # A slow drift can pass for a mode that was left out, and then shows only as a channel that is missed wholly.
    missed = (score.by_channel(score.miss) > _ALONE) | judged.score.poor & (score.by_channel(score.outside) > _NOTHING)
    suspects = np.flatnonzero(score.followed & missed)
    return [channel for channel in suspects[:_LISTED].tolist() if is_unrelated(runs, channel)]


def refuse_if_empty(recording: Recording, judged: Judged) -> None:
    """A model that forecasts no better than none, where nothing else is there to be found."""
    score = judged.score
    if not judged.known:
        return
    longest, unexplained = max(recording.runs, key=len), score.error > _UNEXPLAINED
    unrelated = longest.inputs is not None and unexplained and ignores_its_inputs(longest.signals, longest.inputs)
    if unrelated or recording.driven and not _is_dynamic(judged):
        cause = "do not explain the signals" if unexplained else "give the signals at once, as a gain would"
        raise DataError(
            f"inputs {cause}, so there is no mode to find. Check that inputs and states are not swapped, that they "
            "come from one test, and that the input reaches a resonance."
        )
    if score.poor and score.error > _MADE_UP and is_short(recording) and not judged.candidate.checked:
        raise DataError(
            f"data have too few samples for the modes in them: no model forecasts their {recording.free_motion.pairs} "
            "samples of free motion. Record for longer, or add sensors."
        )
    # A tap holds next to nothing of a long record, and is no less a mode for that.
    if not (recording.driven or judged.candidate.checked) and score.error > _NOTHING and _is_noise(recording):
        raise DataError(NO_MODE)


def is_short(recording: Recording) -> bool:
    """Whether a record of sensors may hold more modes than it has samples for."""
    if recording.driven or recording.is_state:
        return False
    return recording.free_motion.pairs * recording.data.signals < _FEW


def _is_forecast(recording: Recording) -> bool:
    """Whether the state alone determines the motion, as no linear model shows for a limit cycle."""
    return recording.joint is not None and recording.joint.follows_the_runs()


def _is_noise(recording: Recording) -> bool:
    signals = np.vstack([run.signals for run in recording.free_runs])
    signals = signals[np.isfinite(signals).all(1)]
    return len(signals) > 1 and bool((recording.noise >= _NOTHING**2 * signals.var(0)).all())


def _is_dynamic(judged: Judged) -> bool:
    """Whether a driven model's states add anything to a cubic in each of its inputs' taps."""
    record = judged.candidate.record
    if np.abs(record.spectrum.multipliers).max() < _MEMORY:
        return False
    pairs = judged.in_full()
    if not pairs:
        return True
    taps = [record.reduction.inputs.tapped(np.asarray(run.inputs))[found.times] for run, found in pairs]
    u, y, forecast = (
        np.vstack(taps),
        *(np.vstack([getattr(found, name) for _, found in pairs]) for name in ("measured", "forecast")),
    )
    size = y.std(0) + 1e-300
    u, centred = u - u.mean(0), (y - y.mean(0)) / size
    static = unexplained_share(np.c_[np.ones(len(u)), u, u**2, u**3], centred) * (centred**2).sum()
    missed = (((y - forecast) / size) ** 2).sum()
    # One that does far worse than no model has run away, and that is another verdict.
    return not _DYNAMIC * static - 1e-12 * centred.size < missed < centred.size / _DYNAMIC


def listed(words: Sequence[str], most: int = _LISTED) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
