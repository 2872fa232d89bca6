"""The models that may suit a recording, in the order in which they are tried. One that cannot win is not fitted."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._exceptions import DataError
from .._linear.analysis import State
from .._methods.driven.steps import fit_driven
from .._methods.request import Candidate, Request
from .._methods.ringdown.steps import fit_laws
from .._model.schema import is_finite
from .._records.prepared import Prepared
from .diagnosis import NO_MODE, unfree_motion
from .judge import Judged, judge
from .recording import Recording

_HOPELESS = 0.5  # of the motion: laws that miss by less know more than polynomials of delays can
_FEW = 2  # modes; for more, polynomials of delays take minutes, and a few runs do not determine them
_BROKEN = (
    "data do not determine a model: the fit broke down. Check that the channels move, and that the motion stands above "
    "the noise."
)

Fitter = Callable[[Prepared, State, Request], Candidate]


def judged_candidates(recording: Recording, request: Request, polynomials: Fitter, first: bool = False) -> list[Judged]:
    """Until one reaches the noise, or only the `first` that can be fitted. If none can, the last one says why."""
    judged: list[Judged] = []
    failure = DataError(NO_MODE)
    with suppress(np.linalg.LinAlgError):  # in the search for what to try next
        for fit in _candidates(recording, request, polynomials, judged):
            try:
                judged.append(judge(_finite(fit()), recording))
            except DataError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = DataError(_BROKEN)
            if judged and (first or judged[-1].known and judged[-1].score.at_noise or request.monitor.stopped):
                break
    if not judged:
        causes = unfree_motion(recording, 0.0)
        raise DataError(f"data show no mode. {causes[0]}") if causes and type(failure) is DataError else failure
    return judged


def _finite(candidate: Candidate) -> Candidate:
    """Without the replicas that have run away. A model that has is none."""
    record = replace(candidate.record, replicas=())
    if not is_finite(record):
        raise DataError(_BROKEN)
    return replace(candidate, record=replace(record, replicas=tuple(filter(is_finite, candidate.record.replicas))))


def _candidates(
    recording: Recording, request: Request, polynomials: Fitter, judged: list[Judged]
) -> Iterator[Callable[[], Candidate]]:
    """`judged` holds the results so far. Whether anything rings down is found only when that matters."""
    if recording.driven:
        yield lambda: fit_driven(recording.data, request)
        return
    if recording.is_state or request.options.polynomial:
        yield lambda: polynomials(*recording.prepared(), request)
    if request.options.polynomial:
        return
    if (ringdown := recording.ringdown) is not None:
        yield lambda: fit_laws(ringdown, request, recording.is_state and recording.tells_modes_apart)
    hopeful = ringdown is None or len(ringdown.modes) <= _FEW and bool(judged) and judged[-1].score.excess > _HOPELESS
    # Delays make a state of free motion only.
    if hopeful and not recording.is_state and not recording.sweep and not recording.random:
        yield lambda: polynomials(*recording.prepared(), request)
