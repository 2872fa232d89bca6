"""From the minimum on a sample to that on all the data, in few passes.

A pass gives the gradient over all the data. The sample's loss, tilted to have that gradient, is then minimised in
memory (Shamir, Srebro and Zhang 2014). Unlike a single Newton step, that follows a curved valley.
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

_MOST_PASSES, _STEPS = 5, 5  # and steps on the sample after each
_CLOSE = 3.0  # times the gain that chance gives: the other data are then like the sample, and need no second pass
_UNEVEN = 10.0  # the sample's normal matrix leaves unknowns / samples of a gain, and more since a few samples rule it
_IDLE = 1e-9  # an eigenvalue of a scaled normal matrix that is rounding
_SETTLED = 0.1  # of the gain that chance gives on all the data


@dataclass(frozen=True, eq=False)
class _Tilted(Generic[At]):
    """It is also drawn towards the `origin`, where it has the wanted gradient."""

    at: At
    origin: Array
    tilt: Array
    pull: Array  # a matrix

    @property
    def unknowns(self) -> Array:
        return self.at.unknowns

    @property
    def value(self) -> float:
        change = self.unknowns - self.origin
        return self.at.value + float(change @ (2 * self.tilt + self.pull @ change))

    def rough_gradient(self) -> Array:
        return self.at.rough_gradient() + self.tilt + self.pull @ (self.unknowns - self.origin)

    def rough_product(self, direction: Array) -> Array:
        return self.at.rough_product(direction) + self.pull @ direction

    def moved(self, step: Array) -> "_Tilted[At]":
        return replace(self, at=self.at.moved(step))


@dataclass(frozen=True, eq=False)
class OnSample(Generic[At]):
    """What a method knows of its loss on the sample."""

    count: float  # of samples
    variance: float  # of independent misses
    penalty: Array
    normal: Callable[[At], Array]  # the normal matrix, or nearly
    damping: Damping

    def stepped(self, at: At, gradient: Array, share: float) -> tuple[At, float]:
        """Where the minimum over all the data seems to lie, and the gain on the sample's scale."""
        # The sample alone needs stronger penalties than all the data do. They still hold back its step.
        penalty = share * self.penalty
        pull = np.diag(self.penalty - penalty) + _gauge(self.normal(at))
        start = _Tilted(at, at.unknowns, share * gradient - at.rough_gradient(), pull)

        def damped(now: _Tilted[At], factor: float) -> Newton[_Tilted[At]]:
            normal = self.normal(now.at)
            brake = factor * np.abs(np.diag(normal))
            inverse = dense_inverse(normal + pull, penalty + brake)
            return Newton(now, penalty, inverse, brake, damped=partial(damped, now))

        tolerance = _SETTLED * share * len(penalty) * self.variance / (at.value + 1e-300)
        stopping = Stopping(_STEPS, tolerance)
        end = minimise(start, lambda now, descent: damped(now, descent.damping.factor), stopping, self.damping)[0]
        return end.at, start.value - end.value


def _gauge(normal: Array) -> Array:
    """A matrix that holds the changes which do nothing, such as scaling a state up and its output down.

    They follow curves, along which a tilt would gain without end.
    """
    root = np.sqrt(np.abs(np.diag(normal))) + 1e-150
    sizes, turn = np.linalg.eigh(normal / root / root[:, None])
    idle = root[:, None] * turn[:, sizes < _IDLE]
    return np.asarray(idle @ idle.T)


class Polished(NamedTuple, Generic[At]):
    at: At
    share: float  # of all the samples, that the sample holds; 1 if no pass was completed
    stopped: bool = False


def on_all_data(at: At, sample: OnSample[At], totals: Callable[[At], Array]) -> Polished[At]:
    """`totals` takes a pass, and gives the count of the samples, their loss and its gradient, end to end."""
    best, least = Polished(at, 1.0), np.inf
    for _ in range(_MOST_PASSES):
        try:
            sums = totals(at)
        except Stopped:
            return best._replace(stopped=True)
        if not (sums[1] < least and np.isfinite(sums).all()):
            break
        best, least = Polished(at, min(sample.count / sums[0], 1.0)), sums[1]
        at, gain = sample.stepped(at, sums[2:], best.share)
        chance = len(sample.penalty) * sample.variance
        left = _UNEVEN * len(sample.penalty) / sample.count * gain
        if gain < _CLOSE * chance and left < best.share * chance:
            return best._replace(at=at)
    return best
