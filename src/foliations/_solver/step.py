"""One Gauss-Newton step: its linear problem, conjugate gradients on that, and the search along the result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import daxpy

from .._types import Array
from .._work import worked

_MOST_ITERATIONS = 60  # of conjugate gradients; a longer solve outruns the linearisation. Budget.
# With more slack, conjugate gradients would stop before they had found a direction. Empirical (states).
_MOST_SLACK = 10.0
# Conjugate gradients stop when their recent iterations gain, on average, less than the first share below or less than
# both of the others.
_SHARE_OF_TOLERANCE = 0.1  # of the gain at which the minimisation has converged. Empirical (states).
_SHARE_OF_GAIN = 0.004  # of the step's gain so far. Empirical (states).
_SHARE_OF_LOSS = 0.015  # of the loss that is left. Empirical (states).
_RECENT = 3  # iterations in that average. Empirical (states).
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # shares of a step that the line search tries in turn. Empirical (states).
_STRETCH_RATIO = 1.2  # a step is stretched if it gains more than this many times its prediction. Empirical (states).
_STRETCH_GAIN = 0.5  # a step that removes this share of the loss or more is not stretched. Empirical (states).
_MOST_STRETCH = 2.0  # the largest factor by which a step is stretched. Empirical (states).
# Shares of the diagonal that are added in turn, until a Cholesky factor exists. Empirical (states, shaker).
_RIDGES = 10.0 ** np.arange(-11, 2, 2)


class Linearised(Protocol):
    """A loss at some unknowns. The gradient and the product are those of half of `value`, to a few digits."""

    @property
    def value(self) -> float: ...

    @property
    def unknowns(self) -> Array: ...

    def rough_gradient(self) -> Array: ...

    def rough_product(self, direction: Array) -> Array:
        """The product of the Gauss-Newton matrix with a direction."""

    def moved(self, step: Array) -> Self: ...


At = TypeVar("At", bound=Linearised)


@dataclass(frozen=True, eq=False)
class Newton(Generic[At]):
    """The linear problem of one step, on a loss with a diagonal penalty."""

    at: At
    penalty: Array
    precondition: Callable[[Array], Array]  # nearly inverts the whole matrix, into a new array that `solve` reuses
    damping: Array | float = 0.0  # a diagonal that shortens the step, but is no part of the loss
    provisional: bool = False  # whether the penalty is only a guess, so that its minimum is not the end
    damped: "Callable[[float], Newton[At]] | None" = None  # the same problem under another factor of damping

    def loss(self, at: At) -> float:
        return at.value + float((self.penalty * at.unknowns**2).sum())

    def gradient(self) -> Array:
        return self.at.rough_gradient() + self.penalty * self.at.unknowns

    def solve(self, gradient: Array, loss: float, tolerance: float, slack: float = 1.0) -> tuple[Array, float]:
        """The step against a gradient, and the fall from `loss` that it predicts. See `Stopping` for the rest."""
        step = np.zeros_like(gradient)
        rest = -gradient
        diagonal = self.penalty + self.damping
        direction = self.precondition(rest)
        size = float(np.vdot(rest, direction))
        gains: list[float] = []
        while len(gains) < _MOST_ITERATIONS and 0 < size < np.inf:
            image = self.at.rough_product(direction) + diagonal * direction
            curvature = float(np.vdot(direction, image))
            if not 0 < curvature < np.inf:
                break
            length = size / curvature
            step = daxpy(direction, step, a=length)
            rest = daxpy(image, rest, a=-length)
            gains.append(length * size)
            # Stop when the last few iterations gained little, beside the whole step and beside what is left.
            left = max(loss - sum(gains), 0.0)
            relative = min(_SHARE_OF_GAIN * sum(gains), _SHARE_OF_LOSS * left)
            little = min(slack, _MOST_SLACK) * max(_SHARE_OF_TOLERANCE * tolerance * left, relative)
            if len(gains) > 1 and sum(gains[-_RECENT:]) < little * len(gains[-_RECENT:]):
                break
            improved = self.precondition(rest)
            before = size
            size = float(np.vdot(rest, improved))
            direction = daxpy(direction, improved, a=size / before)
        return step, sum(gains)

    def search(self, step: Array, loss: float, predicted: float) -> tuple[At, float, float]:
        """The point along the step that is taken, the fall of the loss there, and the share of the step."""
        for length in _LENGTHS:
            trial = self.at.moved(length * step)
            gain = loss - self.loss(trial)
            if gain > 0:
                break
        else:
            return self.at, 0.0, length
        # Reweighting takes steps that are too short.
        if length == 1 and 0 < _STRETCH_RATIO * predicted < gain < _STRETCH_GAIN * loss:
            further = self.at.moved(step / max(2 - gain / predicted, 1 / _MOST_STRETCH))
            if loss - self.loss(further) > gain:
                return further, loss - self.loss(further), length
        return trial, gain, length


def dense_inverse(normal: Array, diagonal: Array) -> Callable[[Array], Array]:
    """A function that solves with normal + diag(diagonal), under the least ridge that rounding allows."""
    worked(normal.size)
    for ridge in _RIDGES:
        with suppress(np.linalg.LinAlgError):
            factor = cho_factor(normal + np.diag(diagonal + ridge * np.abs(np.diag(normal))), check_finite=False)
            return partial(cho_solve, factor, check_finite=False)
    return np.zeros_like
