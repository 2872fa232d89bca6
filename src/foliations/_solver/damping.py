"""Two ways to take a step that lowers the loss: shorten one that fails, or solve for it again with more damping."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from .step import At, Newton
from .stopping import Stopping

# a trust region's changes, which differ so that it does not swing between two values
_TIGHTEN = 10.0
_RELAX = 5.0
# its least damping, and its most changes in a step
_LEAST = 1e-12
_TRIES = 8
# of its predicted gain, that a step must bring, and that allows less damping (More 1978)
_POOR = 0.1
_GOOD = 0.7
_NOTHING = 1e-4  # of the loss: a step that predicts less is not worth another try


@dataclass(frozen=True)
class Taken(Generic[At]):
    """The outcome of one step."""

    at: At
    predicted: float  # the fall of the loss, as the linear problem has it
    gain: float | None  # its true fall, unless the step was too small to be worth a check
    damping: "Damping"  # for the next
    held_back: bool = False  # whether the damping made it small, so that a small gain does not mean the end
    stuck: bool = False  # whether another try would only repeat it


@dataclass(frozen=True)
class Damping:
    """Levenberg and Marquardt's factor, with a search along each step. The method says what the factor multiplies."""

    factor: float = 0.0
    relax: float = 1.0  # after a whole step
    tighten: float = 1.0  # after a shortened one
    slight: float = np.inf  # above this it holds whole steps back

    def take(self, newton: Newton[At], loss: float, stopping: Stopping) -> Taken[At]:
        step, predicted = newton.solve(newton.gradient(), loss, stopping.tolerance, stopping.slack)
        if stopping.trusting and predicted < stopping.small(loss):
            return Taken(newton.at.moved(step), predicted, None, self)
        at, gain, length = newton.search(step, loss, np.inf if stopping.trusting else predicted)
        later = replace(self, factor=self.factor * (self.relax if length == 1 else self.tighten))
        held_back = length == 1 and self.factor >= self.slight
        return Taken(at, predicted, gain, later, held_back, stuck=not (gain or later.factor))


@dataclass(frozen=True)
class TrustRegion(Damping):
    """Raises the factor until a step does much of what it predicts. It needs `Newton.damped`, and an exact inverse.

    Where the unknowns multiply each other, a step that is too long also points the wrong way, so cutting it is no use.
    """

    def take(self, newton: Newton[At], loss: float, stopping: Stopping) -> Taken[At]:
        assert newton.damped is not None
        at = newton.at
        damped = newton.damped
        factor = self.factor
        gradient = newton.gradient()
        for attempt in range(_TRIES):
            newton = damped(factor) if attempt else newton
            step = -newton.precondition(gradient)
            braked = float(step @ (newton.damping * step))
            predicted = braked - float(step @ gradient)
            trial = at.moved(step)
            gain = loss - newton.loss(trial)
            share = gain / (predicted + 1e-300)
            if share > _POOR or predicted < _NOTHING * at.value:
                break
            factor *= _TIGHTEN
        later = TrustRegion(max(factor / (_RELAX if share > _GOOD else 1.0), _LEAST))
        if not gain > 0:
            return Taken(at, predicted, 0.0, later, stuck=True)
        return Taken(trial, predicted, gain, later, share > _GOOD and braked > _POOR * predicted > _NOTHING * at.value)
