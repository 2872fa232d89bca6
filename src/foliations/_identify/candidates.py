"""The models that may suit a recording, in the order in which they are tried. One that cannot win is not fitted."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._exceptions import DataError
from .._linear.analysis import LinearModel, analyse
from .._methods.driven.steps import fit_driven
from .._methods.foliation.decoder import decoder_can_be_fitted, with_fitted_decoder
from .._methods.foliation.pose import require_room_for_encoder
from .._methods.foliation.steps import fit_foliations, linear_model
from .._methods.joint.steps import Joint
from .._methods.request import Candidate, Request
from .._methods.ringdown.steps import fit_ambient, fit_laws
from .._model.schema import is_finite
from .._records.prepared import Prepared
from .diagnosis import NO_MODE, looks_ambient, unfree_motion
from .judge import Judged, judge
from .recording import Recording

_HOPELESS = 0.5  # of the motion: laws that miss by less know more than polynomials of delays can
_ALIKE = 3.0  # the ratio of errors on held-out and on fitted runs that chance can give
_FEW = 2  # modes; for more, polynomials of delays take minutes, and a few runs do not determine them
_BROKEN = (
    "data do not determine a model: the fit broke down. Check that the channels move, and that the motion stands above "
    "the noise."
)

Fits = Iterator[Callable[[], Candidate]]


def judged_candidates(recording: Recording, request: Request, first_look: bool = False) -> list[Judged]:
    """Until one reaches the noise. If none can be fitted, the last one says why.

    A `first_look` takes the first that can be fitted, with the linear stage in the place of foliations.
    """
    search = _Search(recording, request, first_look)
    judged, failure = search.judged, DataError(NO_MODE)
    with suppress(np.linalg.LinAlgError):  # in the search for what to try next
        for fit in search.candidates():
            try:
                judged.append(judge(_finite(fit()), recording))
            except DataError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = DataError(_BROKEN)
            if judged and (
                first_look
                and not _is_ambient(recording, judged)
                or _cannot_be_beaten(judged)
                or request.monitor.stopped
            ):
                break
    if not judged:
        causes = unfree_motion(recording, 0.0)
        raise DataError(f"data show no mode. {causes[0]}") if causes and type(failure) is DataError else failure
    return judged


def _is_ambient(recording: Recording, judged: list[Judged]) -> bool:
    """Whether the candidates so far took ambient motion for free."""
    explained = max((1 - entry.score.excess**2 for entry in judged), default=0.0)
    if len(recording.data.rates) or any(entry.candidate.ambient for entry in judged):
        return False
    return looks_ambient(recording, explained)


def _cannot_be_beaten(judged: list[Judged]) -> bool:
    last = judged[-1]
    at_noise = any(entry.known and entry.score.at_noise for entry in judged)
    return at_noise and last.score.error >= last.candidate.concedes


def _finite(candidate: Candidate) -> Candidate:
    """Without the replicas that have run away. A model that has is none."""
    record = replace(candidate.record, replicas=())
    if not is_finite(record):
        raise DataError(_BROKEN)
    return replace(candidate, record=replace(record, replicas=tuple(filter(is_finite, candidate.record.replicas))))


class _Search:
    """What to try next may depend on the results so far, which the caller adds to `judged`."""

    def __init__(self, recording: Recording, request: Request, first_look: bool) -> None:
        self._recording, self._request, self._first_look = recording, request, first_look
        self._smoothed = False  # whether foliations have been fitted to the joint map's orbits
        self.judged: list[Judged] = []

    def candidates(self) -> Fits:
        """Whether anything rings down is found only when that matters."""
        recording, request = self._recording, self._request
        if recording.driven:
            yield lambda: fit_driven(recording.data, request)
            return
        if not recording.plainly_ambient or request.options.polynomial:
            yield from self._of_free_motion()
        if not request.options.polynomial and _is_ambient(recording, self.judged):
            yield lambda: fit_ambient(recording.data, request)

    def _of_free_motion(self) -> Fits:
        recording, request = self._recording, self._request
        if recording.is_state:
            yield from self._of_a_state()
        elif request.options.polynomial:
            yield self._foliations
        if request.options.polynomial:
            return
        if (ringdown := recording.ringdown) is not None:
            yield lambda: fit_laws(ringdown, request, recording.is_state and recording.tells_modes_apart)
        failed = bool(self.judged) and self.judged[-1].score.excess > _HOPELESS
        hopeful = ringdown is None or len(ringdown.modes) <= _FEW and failed
        # Delays make a state of free motion only.
        if hopeful and not recording.is_state and not recording.sweep and not recording.random:
            yield self._foliations

    def _of_a_state(self) -> Fits:
        """The joint map is hard to break, so it comes first where it keeps the modes that were asked for."""
        recording, request, joint = self._recording, self._request, self._recording.joint
        if joint is None:
            yield from self._with_decoder(self._foliations)
            return
        allowed = not (request.options.shapes_leaves or self._first_look)
        leads = allowed and not (request.options.polynomial or recording.prepared.plan.large)
        if leads and (request.selection.everything or recording.cycles and joint.covers(request.selection)):
            yield partial(joint.candidate, request)
            yield from self._with_decoder(self._foliations)
            return
        yield from self._with_decoder(self._foliations)
        poor = all(entry.fitted.poor for entry in self.judged)
        improvable = poor or not (self.judged[-1].candidate.record.left_out or request.options.polynomial)
        if allowed and improvable and joint.covers(request.selection):
            yield partial(joint.candidate, request)
        elif poor and not self._smoothed and joint.follows_the_runs():
            yield from self._with_decoder(partial(self._on_the_joint_map, joint, smooth=True))

    def _with_decoder(self, fit: Callable[[], Candidate]) -> Fits:
        before = len(self.judged)
        yield fit
        for judged in self.judged[before:]:
            alike = judged.score.error < _ALIKE * judged.fitted.error  # a wrong decoder misses fitted runs too
            if alike and decoder_can_be_fitted(judged.candidate, self._recording.prepared):
                yield partial(with_fitted_decoder, judged.candidate, self._recording.prepared)

    def _foliations(self) -> Candidate:
        recording = self._recording
        if recording.cycles and recording.joint is not None and not self._request.options.polynomial:
            return self._on_the_joint_map(recording.joint)
        require_room_for_encoder(recording.prepared, recording.state, self._request.options)
        linear = analyse(recording.prepared, recording.state)
        joint = recording.joint if linear.biased or recording.cycles else None
        if joint is None or not joint.follows_the_runs():
            return self._on(recording.prepared, linear)
        return self._on_the_joint_map(joint, notes=linear.notes)

    def _on_the_joint_map(self, joint: Joint, smooth: bool = False, notes: tuple[str, ...] = ()) -> Candidate:
        """On its linear stage. Its orbits can stand for noisy samples, unless bands or a named loss need those."""
        # Orbits of a growing linear map soon leave the data, so the trajectory loss has no good start there.
        self._smoothed = smooth = smooth or joint.linear_stage().spectrum.modes[0].exponent.real > 0
        measured = not smooth or self._request.uncertainty or self._request.options.loss != "auto"
        prepared = self._recording.prepared if measured else joint.smoothed()
        return self._on(prepared, replace(joint.linear_stage(), notes=notes))

    def _on(self, prepared: Prepared, linear: LinearModel) -> Candidate:
        return (linear_model if self._first_look else fit_foliations)(prepared, linear, self._request)
