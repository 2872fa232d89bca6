"""Why a model forecasts poorly, or why there is nothing to find, in the user's terms. Each cause is one sentence."""

import numpy as np

from ..._data.units import hertz
from ..._exceptions import DataError, listed
from ..._records.breaks import repeated_hits
from ..._records.symptoms import copies, is_unrelated
from ..judge import Judged
from ..route import Diagnosis
from .recording import FreeRecording

# With noise and forecast error of this share of the RMS, there is no motion to speak of. Empirical (decays, states).
_NOTHING_EXPLAINED = 0.9
# A forecast with an error above this share of a channel's own motion does not follow it. Empirical (states).
_NOT_FOLLOWED = 0.2
_LEAST_NOISE = 1e-9  # noise below this share of a channel's variance is a simulation's rounding. Empirical (decays).
# A map of delays whose error on a short record exceeds this share of the motion has modes that are not there.
# Empirical (decays).
_SPURIOUS_ERROR = 0.3
# Numbers in the free motion of a record that is not short; ten modes in one sensor need about that many.
# Empirical (plates).
_FEWEST_VALUES = 2000
_AMBIENT_SHARE = 0.5  # random motion is ambient if less of it than this is forecast as free. Empirical (plates).
_PERIODS_BETWEEN_HITS = 5.0  # the fewest periods: three for a decay, and one on either side to find its ends
_MOST_SUSPECTS = 12  # channels that are tested, which is as many as a message lists. Convention.
NO_MODE = (
    "data show no mode, only noise: successive samples do not predict each other. Check that time is the axis before "
    "the channels, that dt resolves the motion, and that the signal stands above the noise."
)


def diagnose(recording: FreeRecording, judged: Judged) -> Diagnosis:
    copied = copied_channels(recording) if judged.candidate.record.windowed else []
    if judged.candidate.ambient:
        return Diagnosis(causes=hurried_hits(recording, judged), asides=copied)
    refuse_if_empty(recording, judged)
    causes = several_steady_states(recording)
    if misfits := unfree_motion(recording, 1 - judged.score.excess**2):
        return Diagnosis(misfits[0])
    if causes and judged.score.poor:
        return Diagnosis(causes[0])
    causes += doubtful_tones(recording)
    if judged.score.poor:
        causes += hurried_hits(recording, judged)
    if stray := stray_channels(recording, judged):
        causes.append(
            f"Channel {listed([repr(recording.data.names[k]) for k in stray])} has nothing to do with the others, and "
            "no forecast follows it. A mode that shows only there is none of the system's. Leave it out."
        )
    return Diagnosis(causes=causes, asides=copied)


def likely_cause(recording: FreeRecording, judged: Judged) -> str:
    if is_short(recording):
        return "The record may have too few samples for the modes in it. Record for longer, or add sensors."
    if not judged.fitted.poor:
        return "It does better on the runs that it was fitted to, so more runs would help."
    return (
        "The runs may differ, something may drive them, or the nonlinearity may be more than it can follow. "
        "Fit them apart, or try smaller motions."
    )


def looks_ambient(recording: FreeRecording, explained: float) -> bool:
    """Whether the motion is ambient, given the share `explained` of the free motion's energy that a model forecasts."""
    if recording.plainly_ambient:
        return True
    if not recording.random or recording.sweep:
        return False
    used = min(recording.free_motion.pairs / max(recording.data.pairs, 1), 1.0)
    return used * explained < _AMBIENT_SHARE and not _is_noise(recording) and not _is_forecast(recording)


def unfree_motion(recording: FreeRecording, explained: float) -> list[str]:
    """Return a warning if a sweep or ambient forces drive the motion."""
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


def several_steady_states(recording: FreeRecording) -> list[str]:
    if recording.elsewhere:
        others = np.flatnonzero((recording.data.lengths == 0) & (recording.given.lengths > 0))
        return [
            "The runs settle in different steady states. The model holds about the one that most settle in, and was "
            f"fitted without run {listed([str(k) for k in others], 6)}. Fit those apart for a model of theirs."
        ]
    groups = recording.resting_places
    if len(groups) < 2:
        return []
    first, second = (listed([str(recording.runs[k].number) for k in group], 4) for group in groups[:2])
    return [
        f"The runs settle in different steady states, or a sensor's offset changes between them: run {first} in one "
        f"place, and run {second} in another. A model holds about one steady state, so fit them apart."
    ]


def hurried_hits(recording: FreeRecording, judged: Judged) -> list[str]:
    signals = np.nan_to_num(max(recording.runs, key=len).signals)
    hits = repeated_hits(signals[:, signals.var(0).argmax()])
    slowest = min((mode.frequency for mode in judged.candidate.record.spectrum.modes if mode.frequency), default=np.inf)
    if not len(hits) or np.median(np.diff(hits)) * recording.data.dt * slowest > 2 * np.pi * _PERIODS_BETWEEN_HITS:
        return []
    return [
        "The hits follow each other too fast for free decays, which can shift a mode or leave it unexplained. Leave "
        "five periods of the slowest mode between them, or pass the force as `inputs`."
    ]


def doubtful_tones(recording: FreeRecording) -> list[str]:
    """Return a warning if a short record has tones: there a lightly damped mode hardly fades, and passes for one."""
    raw = recording.raw if is_short(recording) else None
    tones = [] if raw is None else raw.survey.tones[raw.given :]
    if not tones:
        return []
    places = listed([hertz(tone.rate / recording.data.dt, recording.data.time_unit) for tone in tones])
    return [
        f"The record has too few samples to tell a steady tone at {places} Hz from a lightly damped mode, so that peak "
        "remains unexplained. Record for longer, or pass a known tone as forcing_frequency."
    ]


def copied_channels(recording: FreeRecording) -> list[str]:
    """Return a warning if noisy channels repeat others. Without noise, sensors on one mode are alike in any case."""
    longest = max(recording.runs, key=len).signals
    noisy = recording.noise > _LEAST_NOISE * np.nanvar(longest, 0)
    names = recording.data.names
    pairs = [f"{names[b]!r} repeats {names[a]!r}" for a, b in copies(longest) if noisy[b]]
    text = (
        f"Channel {listed(pairs, 4)}, noise and all. Identical channels are one sensor, which cannot tell close modes "
        "apart, and they make the bands too narrow. Check the wiring or the export, and leave the copies out."
    )
    return [text] if pairs else []


def stray_channels(recording: FreeRecording, judged: Judged) -> list[int]:
    """Return the channels that the model tries to follow and cannot, and that have nothing to do with the others."""
    if recording.components is not None:
        return []
    score = judged.fitted
    runs = [run.signals for run in recording.judged_runs]
    # A slow drift can pass for a mode that was left out, and then shows only as a channel that is not forecast at all.
    poorly_forecast = score.by_channel(score.residual) > _NOT_FOLLOWED
    unexplained = judged.score.poor & (score.by_channel(score.outside) > _NOTHING_EXPLAINED)
    suspects = np.flatnonzero(score.followed & (poorly_forecast | unexplained))
    return [channel for channel in suspects[:_MOST_SUSPECTS].tolist() if is_unrelated(runs, channel)]


def refuse_if_empty(recording: FreeRecording, judged: Judged) -> None:
    """Raise `DataError` if the model forecasts little better than none, and the data are too short or only noise."""
    score = judged.score
    if not judged.known:
        return
    if score.poor and score.error > _SPURIOUS_ERROR and is_short(recording) and not judged.candidate.checked:
        raise DataError(
            f"data have too few samples for the modes in them: no model forecasts their {recording.free_motion.pairs} "
            "samples of free motion. Record for longer, or add sensors."
        )
    # A tap holds next to nothing of a long record, and is no less a mode for that.
    if not judged.candidate.checked and score.error > _NOTHING_EXPLAINED and _is_noise(recording):
        raise DataError(NO_MODE)


def is_short(recording: FreeRecording) -> bool:
    """Whether a record of sensors may hold more modes than it has samples for."""
    if recording.is_state:
        return False
    return recording.free_motion.pairs * recording.data.signals < _FEWEST_VALUES


def _is_forecast(recording: FreeRecording) -> bool:
    """Whether the state alone determines the motion, as no linear model shows for a limit cycle."""
    return recording.joint is not None and recording.joint.follows_the_runs()


def _is_noise(recording: FreeRecording) -> bool:
    signals = np.vstack([run.signals for run in recording.judged_runs])
    signals = signals[np.isfinite(signals).all(1)]
    return len(signals) > 1 and bool((recording.noise >= _NOTHING_EXPLAINED**2 * signals.var(0)).all())
