"""The models that may suit a recording, in the order in which they are tried. One that cannot win is not fitted."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

from ..._data.dataset import Dataset
from ..._exceptions import DataError
from ..._linear.analysis import LinearModel, analyse
from ..._methods.foliation.decoder import decoder_can_be_fitted, with_fitted_decoder
from ..._methods.foliation.pose import require_room_for_encoder
from ..._methods.foliation.steps import fit_foliations, linear_model
from ..._methods.joint.steps import Joint
from ..._methods.request import Candidate, Request
from ..._methods.ringdown.steps import fit_ambient, fit_laws
from ..._records.prepared import Prepared
from ..judge import EXACT, Judged
from ..route import Diagnosis, Fits
from .diagnosis import NO_MODE, diagnose, likely_cause, looks_ambient, unfree_motion
from .recording import FreeRecording

# Amplitude laws whose error is below this share of the motion know more than polynomials of delays can.
# Empirical (decays).
_LAWS_FAILED = 0.5
_CHANCE_RATIO = 3.0  # the ratio of errors on held-out and on fitted runs that chance can give. Empirical (states).
# For more modes, polynomials of delays take minutes, and a few runs do not determine them. Empirical (decays).
_MOST_DELAY_MODES = 2


class FreeRoute:
    """The route of data without inputs. The candidates' order only saves time: the judge compares all fitted ones."""

    def __init__(self, data: Dataset, request: Request) -> None:
        self.recording = FreeRecording(data, request.options.harmonics, request.monitor).about_one_steady_state()
        self.aim = EXACT
        self._request = request
        self._judged: list[Judged] = []
        self._first_look = False
        self._smoothed = False  # whether foliations have been fitted to the joint map's orbits

    def refusal(self, failure: DataError | None) -> DataError:
        failure = failure or DataError(NO_MODE)
        causes = unfree_motion(self.recording, 0.0)
        return DataError(f"data show no mode. {causes[0]}") if causes and type(failure) is DataError else failure

    def diagnose(self, judged: Judged) -> Diagnosis:
        return diagnose(self.recording, judged)

    def likely_cause(self, judged: Judged) -> str:
        return likely_cause(self.recording, judged)

    def candidates(self, judged: list[Judged], first_look: bool) -> Fits:
        """Yield the fits of free motion, then that of ambient motion. Decays are sought only when they matter."""
        recording = self.recording
        request = self._request
        self._judged = judged
        self._first_look = first_look
        if not recording.plainly_ambient or request.options.polynomial:
            for fit in self._of_free_motion():
                yield fit
                if first_look and judged and not self._is_ambient():
                    return
        if not request.options.polynomial and self._is_ambient():
            yield lambda: fit_ambient(recording.data, request)

    def _is_ambient(self) -> bool:
        """Whether the candidates so far took ambient motion for free."""
        explained = max((1 - entry.score.excess**2 for entry in self._judged), default=0.0)
        return not len(self.recording.data.rates) and looks_ambient(self.recording, explained)

    def _of_free_motion(self) -> Fits:
        recording = self.recording
        request = self._request
        if recording.is_state:
            yield from self._of_a_state()
            if any(entry.reaches(EXACT) for entry in self._judged):  # where the aim was stricter than laws can meet
                return
        elif request.options.polynomial:
            yield self._foliations
        if request.options.polynomial:
            return
        if (ringdown := recording.ringdown) is not None:
            yield lambda: fit_laws(ringdown, request, recording.is_state and recording.tells_modes_apart)
        failed = bool(self._judged) and self._judged[-1].score.excess > _LAWS_FAILED
        hopeful = ringdown is None or len(ringdown.modes) <= _MOST_DELAY_MODES and failed
        # Delays make a state of free motion only.
        if hopeful and not recording.is_state and not recording.sweep and not recording.random:
            yield self._foliations

    def _of_a_state(self) -> Fits:
        """Yield the fits for channels that are a state.

        Foliations keep the modes apart, and are the simpler model. The joint map is the more robust.
        """
        recording = self.recording
        request = self._request
        joint = self.recording.joint
        foliations = self._with_decoder(self._foliations)
        if joint is None:
            yield from foliations
            return
        allowed = not (request.options.shapes_leaves or self._first_look)
        leads = allowed and not request.options.polynomial
        if leads and (request.selection.everything or recording.cycles and joint.covers(request.selection)):
            together = [partial(joint.candidate, request)]
            aim = joint.aim_of_foliations(request)
            self.aim = aim or EXACT
            yield from chain(foliations, together) if aim else chain(together, foliations)
            return
        yield from foliations
        poor = all(entry.fitted.poor for entry in self._judged)
        improvable = poor or not (self._judged[-1].candidate.record.left_out or request.options.polynomial)
        if allowed and improvable and joint.covers(request.selection):
            yield partial(joint.candidate, request)
        elif poor and not self._smoothed and joint.follows_the_runs():
            yield from self._with_decoder(partial(self._on_the_joint_map, joint, smooth=True))

    def _with_decoder(self, fit: Callable[[], Candidate]) -> Fits:
        """Yield the fit, and then the same with a decoder fitted to the data, if that may help."""
        before = len(self._judged)
        yield fit
        for judged in self._judged[before:]:
            alike = judged.score.error < _CHANCE_RATIO * judged.fitted.error  # a wrong decoder fails on fitted runs too
            if alike and decoder_can_be_fitted(judged.candidate, self.recording.prepared):
                yield partial(with_fitted_decoder, judged.candidate, self.recording.prepared)

    def _foliations(self) -> Candidate:
        recording = self.recording
        if recording.cycles and recording.joint is not None and not self._request.options.polynomial:
            return self._on_the_joint_map(recording.joint)
        require_room_for_encoder(recording.prepared, recording.state, self._request.options)
        linear = analyse(recording.prepared, recording.state)
        joint = recording.joint if linear.biased or recording.cycles else None
        if joint is None or not joint.follows_the_runs():
            return self._on(recording.prepared, linear)
        return self._on_the_joint_map(joint, notes=linear.notes)

    def _on_the_joint_map(self, joint: Joint, smooth: bool = False, notes: tuple[str, ...] = ()) -> Candidate:
        """Fit foliations that start from the joint map's linear stage.

        Its orbits can stand for noisy samples, unless confidence bands or a named loss need the samples.
        """
        # Orbits of a growing linear map soon leave the data, so the trajectory loss has no good start there.
        self._smoothed = smooth = smooth or joint.linear_stage().spectrum.modes[0].exponent.real > 0
        measured = not smooth or self._request.uncertainty or self._request.options.loss != "auto"
        prepared = self.recording.prepared if measured else joint.smoothed()
        return self._on(prepared, replace(joint.linear_stage(), notes=notes))

    def _on(self, prepared: Prepared, linear: LinearModel) -> Candidate:
        return (linear_model if self._first_look else fit_foliations)(prepared, linear, self._request)
