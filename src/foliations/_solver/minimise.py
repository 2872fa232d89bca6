"""The one loop of damped Gauss-Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .damping import Damping
from .step import At, Newton
from .stopping import Stopping


@dataclass(frozen=True)
class Descent:
    """How far a minimisation has come."""

    steps: int = 0
    gain: float = 1.0  # the share of the loss that the last step removed
    damping: Damping = Damping()
    converged: bool = False


def minimise(
    at: At,
    linearise: Callable[[At, Descent], Newton[At] | None],
    stopping: Stopping,
    damping: Damping | None = None,
    notify: Callable[[At], bool] = lambda _: False,
) -> tuple[At, Descent]:
    """Take steps from `at` until `stopping` ends them, and return the last point and the progress made.

    `linearise` may reweight the residuals and learn the prior, and gives None if the loss has diverged. `notify` sees
    the result of each step, and returns True to stop.
    """
    descent = Descent(damping=damping or Damping())
    while descent.steps < stopping.most and not descent.converged:
        newton = linearise(at, descent)
        if newton is None:
            break
        loss = newton.loss(newton.at)
        taken = descent.damping.take(newton, loss, stopping)
        at = taken.at
        if taken.gain is None:
            return at, replace(descent, steps=descent.steps + 1, converged=True)
        small = stopping.reached(loss, taken.predicted, taken.gain, descent.gain if descent.steps else None)
        converged = small and not (taken.held_back or newton.provisional)
        descent = Descent(descent.steps + 1, taken.gain / (loss + 1e-300), taken.damping, converged)
        if notify(at) or taken.stuck:
            break
    return at, descent
