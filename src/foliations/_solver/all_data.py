"""From the minimum on a sample to that on all the data, in few passes.

A pass gives the gradient over all the data, and the sample gives the normal matrix. Where unknowns multiply each other,
the Newton step leaves a curved valley. So it only says how the sample's residuals should change, and a fit in memory
finds the unknowns that change them so.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from .._data.passes import Stopped
from .._types import Array
from .damping import Damping
from .minimise import minimise
from .step import At, Newton, dense_inverse
from .stopping import Stopping

_MOST_PASSES = 5  # over all the data. Budget.
_STEPS_A_PASS = 8  # most Gauss-Newton steps on the sample after each pass. Budget.
# A gain under this many times that of chance shows that the other data are like the sample, and need no second pass.
# Empirical (shaker, simulations).
_CHANCE_MARGIN = 3.0
# The sample's normal matrix leaves the share unknowns / samples of a gain untaken, times this factor because a few
# samples dominate it. Empirical (shaker, simulations).
_LEVERAGE_MARGIN = 10.0
# Steps end at this share of the gain that chance gives on all the data. Empirical (shaker, simulations).
_NEGLIGIBLE_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class _Centred(Generic[At]):
    """A point whose unknowns are measured from `centre`, so that a penalty draws them there and not to zero."""

    at: At
    centre: Array

    @property
    def unknowns(self) -> Array:
        return self.at.unknowns - self.centre

    @property
    def value(self) -> float:
        return self.at.value

    def rough_gradient(self) -> Array:
        return self.at.rough_gradient()

    def rough_product(self, direction: Array) -> Array:
        return self.at.rough_product(direction)

    def moved(self, step: Array) -> "_Centred[At]":
        return replace(self, at=self.at.moved(step))


@dataclass(frozen=True, eq=False)
class OnSample(Generic[At]):
    """What a method knows of its loss on the sample."""

    count: float  # of samples
    variance: float  # of independent residuals
    penalty: Array
    normal: Callable[[At], Array]  # the normal matrix, or nearly
    aimed: Callable[[At, Array], At]  # the same point, on the data that a step would fit exactly if all were linear
    damping: Damping

    def stepped(self, at: At, gradient: Array, share: float) -> tuple[At, float]:
        """The estimated minimiser over all the data, and the predicted gain on the scale of the sample's loss."""
        # The sample alone needs stronger penalties than all the data do. They still hold back its step.
        gradient = share * (gradient + self.penalty * at.unknowns)
        settled = _NEGLIGIBLE_GAIN * share * len(self.penalty) * self.variance
        newton = Newton(at, self.penalty, dense_inverse(self.normal(at), self.penalty))
        step, gain = newton.solve(gradient, self.count * self.variance, settled / (self.count * self.variance))

        def damped(now: _Centred[At], factor: float) -> Newton[_Centred[At]]:
            normal = self.normal(now.at)
            damping = factor * np.abs(np.diag(normal))
            inverse = dense_inverse(normal, self.penalty + damping)
            return Newton(now, self.penalty, inverse, damping, damped=partial(damped, now))

        start = _Centred(self.aimed(at, step), at.unknowns + step)
        stopping = Stopping(_STEPS_A_PASS, 0.0, floor=settled)
        end = minimise(start, lambda now, descent: damped(now, descent.damping.factor), stopping, self.damping)[0]
        return end.at, gain


class Polished(NamedTuple, Generic[At]):
    at: At
    share: float  # of all the samples, that the sample holds; 1 if no pass was completed
    stopped: bool = False


def on_all_data(at: At, sample: OnSample[At], totals: Callable[[At], Array]) -> Polished[At]:
    """Minimise the loss over all the data, starting from the minimum on the sample.

    `totals` makes one pass, and returns the count of the samples, their loss and its gradient, concatenated. The point
    that is returned may hold the synthetic data of `OnSample.aimed` in place of the sample's.
    """
    best = Polished(at, 1.0)
    least = np.inf
    for _ in range(_MOST_PASSES):
        try:
            sums = totals(at)
        except Stopped:
            return best._replace(stopped=True)
        if not (sums[1] < least and np.isfinite(sums).all()):
            break
        best = Polished(at, min(sample.count / sums[0], 1.0))
        least = sums[1]
        at, gain = sample.stepped(at, sums[2:], best.share)
        chance = len(sample.penalty) * sample.variance
        left = _LEVERAGE_MARGIN * len(sample.penalty) / sample.count * gain
        if gain < _CHANCE_MARGIN * chance and left < best.share * chance:
            return best._replace(at=at)
    return best
