"""Two ways to take a step that lowers the loss: shorten one that fails, or solve for it again with more damping."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from .._types import Array
from .step import At, Newton
from .stopping import Stopping

# A trust region's damping rises and falls by different factors, so that it does not swing between two values.
_TIGHTEN = 10.0  # its rise after a failed try. Empirical (shaker).
_RELAX = 5.0  # its fall after a good step. Empirical (shaker).
_LEAST_DAMPING = 1e-12  # the floor of the damping factor. Empirical (shaker).
_MOST_TRIES = 8  # damping factors that are tried in one step. Budget.
# A step is judged by the ratio of its true gain to its predicted gain (More 1978).
_ACCEPTED_RATIO = 0.1  # above this ratio the step is accepted. Empirical (shaker).
_GOOD_RATIO = 0.7  # above this ratio the next step gets less damping. Empirical (shaker).
_NEGLIGIBLE_GAIN = 1e-4  # a step that predicts less than this share of the loss is not retried. Empirical (shaker).


@dataclass(frozen=True)
class Taken(Generic[At]):
    """The outcome of one step."""

    at: At
    predicted: float  # the fall of the loss, as the linear problem has it
    gain: float | None  # its true fall, unless the step was too small to be worth a check
    damping: "Damping"  # for the next step
    held_back: bool = False  # whether the damping made it small, so that a small gain does not mean the end
    stuck: bool = False  # whether another try would only repeat it


@dataclass(frozen=True)
class Damping:
    """Levenberg and Marquardt's factor, with a search along each step. The method says what the factor multiplies."""

    factor: float = 0.0
    relax: float = 1.0  # multiplies the factor after a whole step
    tighten: float = 1.0  # multiplies it after a shortened step
    slight: float = np.inf  # a factor from this size on counts as holding whole steps back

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
        for attempt in range(_MOST_TRIES):
            newton = damped(factor) if attempt else newton
            step = -newton.precondition(gradient)
            slope = -float(step @ gradient)
            damping_term = slope - float(step @ (at.rough_product(step) + newton.penalty * step))
            predicted = slope + damping_term
            trial = replace(self, factor=factor).reached(newton, step, loss - _GOOD_RATIO * predicted)
            gain = loss - newton.loss(trial)
            share = gain / (predicted + 1e-300)
            if share > _ACCEPTED_RATIO or predicted < _NEGLIGIBLE_GAIN * at.value:
                break
            factor *= _TIGHTEN
        later = replace(self, factor=max(factor / (_RELAX if share > _GOOD_RATIO else 1.0), _LEAST_DAMPING))
        if not gain > 0:
            return Taken(at, predicted, 0.0, later, stuck=True)
        held_back = share > _GOOD_RATIO and damping_term > _ACCEPTED_RATIO * predicted > _NEGLIGIBLE_GAIN * at.value
        return Taken(trial, predicted, gain, later, held_back)

    def reached(self, newton: Newton[At], step: Array, good: float) -> At:
        """The point that a step leads to. A method may work on it further while its loss is above `good`."""
        return newton.at.moved(step)
