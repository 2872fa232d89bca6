"""The one loop of damped Gauss-Newton steps, with its rules for damping and for stopping."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .step import At, Newton

_SURE = 0.5  # margin on the next step's expected gain


@dataclass(frozen=True)
class Damping:
    """Levenberg and Marquardt's factor. The method says what it multiplies."""

    factor: float = 0.0
    relax: float = 1.0  # after a whole step
    tighten: float = 1.0  # after a shortened one
    slight: float = np.inf  # above this it holds whole steps back, so that a small gain does not mean the end

    def after(self, length: float) -> "Damping":
        return replace(self, factor=self.factor * (self.relax if length == 1 else self.tighten))


@dataclass(frozen=True)
class Descent:
    """How far a minimisation has come."""

    steps: int = 0
    gain: float = 1.0  # the share of the loss that the last step removed
    damping: Damping = Damping()
    converged: bool = False


@dataclass(frozen=True)
class Stopping:
    """A minimisation has converged when a step promises less than `slack` times `tolerance` of the loss."""

    most: int  # steps
    tolerance: float
    slack: float = 1.0
    floor: float = 0.0  # a change of the loss that is as good as none
    inexact: float = 0.0  # the share of the loss that errors in the gradient may promise in vain
    least_gain: float = 0.0  # a share of the loss that ends it too, after the first step
    geometric: bool = False  # whether gains fall geometrically, which spares the step that would only confirm the end
    trusting: bool = False  # whether the loss costs so much that no step is stretched, and the last is not checked

    def small(self, loss: float) -> float:
        return self.slack * self.tolerance * loss + self.floor

    def reached(self, loss: float, predicted: float, gain: float, before: Descent) -> bool:
        """After a step that took `gain` from `loss`."""
        if predicted < self.small(loss) or gain < self.small(loss) and predicted < self.inexact * loss:
            return True
        share = gain / (loss + 1e-300)
        expected = _SURE * self.slack * self.tolerance * before.gain if self.geometric else 0.0
        return before.steps > 0 and (share < self.least_gain or share**2 < expected)


def minimise(
    at: At,
    linearise: Callable[[At, Descent], Newton[At] | None],
    stopping: Stopping,
    damping: Damping | None = None,
    notify: Callable[[At], bool] = lambda _: False,
) -> tuple[At, Descent]:
    """`linearise` may reweight the residuals and learn the prior, and gives None if the loss has run away.

    `notify` sees the result of each step, and returns True to stop.
    """
    descent = Descent(damping=damping or Damping())
    while descent.steps < stopping.most and not descent.converged:
        newton = linearise(at, descent)
        if newton is None:
            break
        loss = newton.loss(newton.at)
        step, predicted = newton.solve(newton.gradient(), loss, stopping.tolerance, stopping.slack)
        if stopping.trusting and predicted < stopping.small(loss):
            return newton.at.moved(step), replace(descent, steps=descent.steps + 1, converged=True)
        at, gain, length = newton.search(step, loss, np.inf if stopping.trusting else predicted)
        held_back = length == 1 and descent.damping.factor >= descent.damping.slight
        converged = stopping.reached(loss, predicted, gain, descent) and not (held_back or newton.provisional)
        descent = Descent(descent.steps + 1, gain / (loss + 1e-300), descent.damping.after(length), converged)
        if notify(at) or not (gain or descent.damping.factor):
            break
    return at, descent
