"""Who watches a fit: the terminal, the user's callback, and the journal from which it can resume."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from .._progress import Progress
from .._work import counted

Result = TypeVar("Result")
_QUIET_NUMBERS = 2**23  # the work after which a callback is due. It takes a few tenths of a second. Convention.
STOPPED = "The fit was stopped before it converged, so modes may be missing, and the model may be poor. Let it finish."


@dataclass(frozen=True)
class Step:
    """What a callback sees after each Gauss-Newton step."""

    number: int
    stage: str
    error: float  # the mean size of the residuals, in the measure of the stage's loss


class Monitor:
    """A fit is a fixed sequence of stages, so the list of their results is all that resuming needs."""

    def __init__(self, progress: Progress, callback: Callable[[Step], Any] | None) -> None:
        self.journal: list[Any] = []
        self.writer: Callable[[Any], None] | None = None
        self.so_far: Callable[[], Any] | None = None  # the model of the stages until now, if a method can give one
        self.stopped = False
        self.current: dict[tuple[int, ...], Any] = {}  # the latest fit of each foliation, by its modes
        self.activity = "survey"  # the stage under which work between steps is reported
        self._progress = progress
        self._callback = callback
        self._steps = 0
        self._stages = 0
        self._error = 1.0
        self._numbers = 0  # the work since the last report

    def stage(self, name: str, work: Callable[[Callable[[float], bool]], Result]) -> Result:
        """The result of `work(notify)`, from the journal if it is there. `notify(error)` returns True to stop."""
        self._stages += 1
        if self._stages <= len(self.journal):
            return self.journal[self._stages - 1]  # type: ignore[no-any-return]
        self.save()
        result = work(lambda error: self.notify(name, error))
        if not self.stopped:
            self.journal.append(result)
        return result

    def save(self, result: Any = None) -> None:
        """Write a checkpoint of the result, or of the fits so far."""
        if self.writer is not None and result is not None:
            self.writer(result)
        elif self.writer is not None and self.so_far is not None:
            self.writer(self.so_far())

    def heartbeat(self, stage: str) -> bool:
        """Call `notify` with the last error, during long work that has no error of its own."""
        return self.notify(stage, self._error)

    def count(self, numbers: int) -> bool:
        """Add work, and report it once there has been much. Returns whether the fit is to stop."""
        self._numbers += numbers
        if self._numbers > _QUIET_NUMBERS and not self.stopped:
            self.heartbeat(self.activity)
        return self.stopped

    def notify(self, stage: str, error: float) -> bool:
        """Report one step. Returns whether the fit is to stop."""
        self._steps += 1
        self._error = error
        self._numbers = 0
        self.activity = stage
        self._progress.show(f"foliations: {stage}, step {self._steps}, error {error:.2e}")
        with counted(None):  # the callback may use the library too
            if self._callback is not None and self._callback(Step(self._steps, stage, error)):
                self.stopped = True
        return self.stopped
