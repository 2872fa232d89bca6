"""The verdict on the model that the judge has chosen: its error, one warning for each cause, and the notes."""

from dataclasses import dataclass, replace

import numpy as np

from .._analysis.doubts import Doubt
from .._data.units import hertz
from .._exceptions import listed
from .._linear.spectrum import named, unstable_modes
from .._methods.request import Candidate, Request
from .._model.basin import Basin
from .._model.record import Record
from .._solver.monitor import STOPPED
from .judge import Judged, Score
from .residuals import Residuals, look_at_residuals
from .route import Diagnosis, Route

# An error beyond the noise of this share of every channel's motion leaves room for any error in the backbones.
# Empirical (decays).
_GROSS_ERROR = 0.5
# Residuals below this share of a channel's RMS hold no strong peak: the root of the 1% of its energy that such a peak
# needs.
_PEAK_ERROR = 0.1
_DRIFT_SHARE = 0.5  # share of the residuals' energy from which a drift is reported. Empirical (decays).
_DRIFTING = "Much of that is a slow drift. Filter it out."
_ONLY_DRIFT = "The signals drift slowly, which is most of the forecast error. No mode is affected."


@dataclass(frozen=True)
class Findings:
    unsound: list[str]  # warnings that put every backbone in doubt
    warnings: list[str]
    notes: list[str]
    misfit: bool = False  # whether no model suits such data, so that the fit's own doubts are only symptoms
    peaks: tuple[float, ...] = ()  # that a warning calls unexplained


def findings(route: Route, judged: Judged, forecasts: bool = True) -> Findings:
    """Return what the residuals show. Without `forecasts` the model is a first look, and its error is no finding."""
    record = judged.candidate.record
    score = judged.score
    diagnosis = route.diagnose(judged)
    if judged.candidate.ambient:  # a first look has no notes
        doubts = diagnosis.causes or record.summary.warnings
        return Findings([], [*diagnosis.asides, *doubts, *record.summary.notes[: 1 - forecasts]], [])
    if diagnosis.misfit:
        how_poor = f" {_how_poor(score)}" if forecasts and score.poor else ""
        return Findings([diagnosis.misfit + how_poor], [], [], misfit=True)
    residuals = Residuals()
    hidden = not record.is_state and (judged.fitted.by_channel(judged.fitted.outside) > _PEAK_ERROR).any()
    if score.poor and (forecasts or not record.is_state) or hidden:
        residuals = look_at_residuals(judged)
    return replace(_worded(route, judged, diagnosis, residuals, forecasts), peaks=residuals.peaks)


def _worded(route: Route, judged: Judged, diagnosis: Diagnosis, residuals: Residuals, forecasts: bool) -> Findings:
    record = judged.candidate.record
    score = judged.score
    data = route.recording.data
    warnings = list(diagnosis.causes)
    if residuals.peaks:
        places = listed([hertz(peak, data.time_unit) for peak in residuals.peaks])
        subject = f"The peaks at {places} Hz remain" if len(residuals.peaks) > 1 else f"The peak at {places} Hz remains"
        warnings.append(
            f"{subject} unexplained by any mode, so modes may be missing. Add a sensor, or excite the structure "
            "elsewhere."
        )
    warnings += [*record.summary.warnings, *diagnosis.asides]
    if not forecasts:
        return Findings([], warnings, [])
    growth = unstable_modes(record.spectrum)
    drifting = record.windowed and residuals.drift > _DRIFT_SHARE
    if drifting and not replace(score, residual=(1 - residuals.drift) * score.residual).poor:
        return Findings([], warnings, [_ONLY_DRIFT, *growth])
    if not score.poor:  # the runs bear out any growth that the model forecasts
        return Findings([], warnings, growth) if judged.known else Findings([], warnings + growth, [])
    # Poor forecasts are the effect of the first cause that was found, and no second one.
    if warnings and not drifting:
        text = " ".join([warnings.pop(0), _how_poor(score), *growth])
    else:
        text = " ".join([_how_poor(score), _DRIFTING if drifting else route.likely_cause(judged), *growth])
    gross = (score.by_channel(score.residual)[score.followed] > _GROSS_ERROR).all()
    if gross or not judged.candidate.checked:
        return Findings([text], warnings, [])
    return Findings([], [text, *warnings], [])


def _how_poor(score: Score) -> str:
    return (
        f"The model's forecasts miss whole runs by {score.error:.0%} of the motion, where noise accounts for "
        f"{score.floor:.0%}."
    )


def with_verdict(route: Route, judged: Judged, request: Request) -> Record:
    record = judged.candidate.record
    recording = route.recording
    if request.monitor.stopped:  # any other fault may only be an effect of that
        found = Findings([STOPPED], [], [])
        record = replace(record, summary=replace(record.summary, converged=False))
    else:
        found = findings(route, judged)
    frail = [doubt for doubt, least in judged.candidate.frail if judged.score.excess > least]
    record = replace(record, doubts=() if found.misfit else (*record.doubts, *frail))
    summary = record.summary
    decays = judged.candidate.decays
    whole = judged.candidate.ambient
    notes = (
        *recording.notes(decays, whole),
        *summary.notes,
        *found.notes,
        *_ignored_options(judged.candidate, request),
    )
    reasons = dict.fromkeys(doubt.reason for doubt in record.doubts)
    # Where every backbone is in doubt, a further reason for it is no news.
    warnings = [*found.unsound, *(text for text in found.warnings if not (found.unsound and text in reasons))]
    for reason in (text for text in reasons if not found.unsound and text not in (*summary.warnings, *summary.notes)):
        modes = named(doubt.mode for doubt in record.doubts if doubt.reason == reason)
        warnings.append(f"The backbone of {modes} is doubtful at some amplitudes: {reason}.")
    doubts = record.doubts
    if found.unsound:
        doubts = tuple(Doubt(j, 0.0, np.inf, text) for text in found.unsound for j in record.modes)
    dropped = recording.components.left if recording.components else 0.0
    error = float(np.hypot(judged.score.error, dropped)) if judged.known else None
    summary = replace(summary, forecast_error=error, notes=notes, warnings=tuple(warnings))
    record = replace(record, summary=summary, doubts=doubts, stretches=None if whole else recording.stretches(decays))
    record = replace(record, unexplained=(*record.unexplained, *found.peaks))
    if not recording.elsewhere:
        return record
    return replace(
        record, basin=Basin.of(*([run.signals for run in runs] for runs in (recording.runs, recording.elsewhere)))
    )


def _ignored_options(candidate: Candidate, request: Request) -> list[str]:
    given = {name: value for name, value in vars(request.options).items() if value not in (None, "auto")}
    names = [name for name in candidate.ignored if name in given or name == "client" and request.client is not None]
    if not names:
        return []
    return [f"These options do not apply to this kind of model, and were ignored: {', '.join(names)}."]
