"""What differs between data with measured inputs and without, and the loop that fits and judges candidates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._exceptions import DataError
from .._methods.request import Candidate, Request
from .._model.schema import is_finite
from .judge import Judged, judge
from .recording import Recording

BROKEN = (
    "data do not determine a model: the fit broke down. Check that the channels move, and that the motion stands above "
    "the noise."
)

Fits = Iterator[Callable[[], Candidate]]


@dataclass(frozen=True)
class Diagnosis:
    """What is wrong with the data, given the best model of them."""

    misfit: str = ""  # why no model suits such data
    causes: list[str] = field(default_factory=list)  # warnings that may account for poor forecasts
    asides: list[str] = field(default_factory=list)  # warnings that hardly can


class Route(Protocol):
    @property
    def recording(self) -> Recording: ...

    @property
    def aim(self) -> float:
        """The forecast error, beyond the noise, at which no further candidate is worth its time."""

    def candidates(self, judged: list[Judged], first_look: bool) -> Fits:
        """Yield the fits to try. The next may depend on the results so far, which the caller adds to `judged`.

        A `first_look` wants only the linear modes, from the first fit that can give them.
        """

    def refusal(self, failure: DataError | None) -> DataError:
        """Return the error that says why nothing could be fitted, given the last fit's own reason."""

    def diagnose(self, judged: Judged) -> Diagnosis:
        """Return what is wrong with the data, or raise `DataError` if there is nothing to find in them."""

    def likely_cause(self, judged: Judged) -> str:
        """Return the likely cause of poor forecasts for which `diagnose` has found none."""


def judged_candidates(route: Route, request: Request, first_look: bool = False) -> list[Judged]:
    """Fit and judge the route's candidates in turn, until one forecasts to within the route's aim of the noise."""
    judged: list[Judged] = []
    failure = None
    try:
        for fit in route.candidates(judged, first_look):
            try:
                candidate = _finite(fit())
                request.monitor.activity = "forecasts"
                judged.append(judge(candidate, route.recording))
            except DataError as error:
                failure = error
            except np.linalg.LinAlgError:
                failure = DataError(BROKEN)
            if any(entry.reaches(route.aim) for entry in judged) or judged and request.monitor.stopped:
                break
    except np.linalg.LinAlgError:  # in the search for what to try next
        failure = DataError(BROKEN)
    if not judged:
        raise route.refusal(failure)
    return judged


def _finite(candidate: Candidate) -> Candidate:
    """Return the candidate without the bootstrap replicates that have diverged. Raise if the model itself has."""
    record = replace(candidate.record, bootstrap=())
    if not is_finite(record):
        raise DataError(BROKEN)
    return replace(candidate, record=replace(record, bootstrap=tuple(filter(is_finite, candidate.record.bootstrap))))
