"""Damped Gauss-Newton on one foliation, with matrix-free conjugate gradients inside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from .._types import Array
from .blocks import Preconditioner, normal_blocks
from .foliation import Foliation
from .losses import Loss, Residual, Samples, residual
from .prior import Groups, Prior

_EXACT = 1e-12  # a relative error that is all rounding
_MOST_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Fit:
    """The state of one foliation's fit."""

    foliation: Foliation
    loss: Loss
    prior: Prior
    strength: float = 1.0  # multiplies the penalties
    converged: bool = False
    steps: int = 0
    harmonic_shares: tuple[float, ...] = ()  # the loss that each harmonic's terms remove, over what is left


class Linearised(Protocol):
    """A loss at some unknowns. `gradient` and `product` are those of half of `value`."""

    value: float

    @property
    def unknowns(self) -> Array: ...

    def gradient(self) -> Array: ...

    def product(self, direction: Array) -> Array: ...

    def moved(self, step: Array) -> Self: ...


At = TypeVar("At", bound=Linearised)


@dataclass(eq=False)
class Descent(Generic[At]):
    """Damped steps on a loss with a diagonal penalty."""

    at: At
    penalty: Array
    solver: Callable[[Array], Array]  # nearly inverts the penalised normal matrix
    tolerance: float  # the share of the loss that a step must promise
    rounding: float = 0.0  # a loss that is as good as none
    inexact: float = 0.0  # the share of the loss that errors in the gradient may promise in vain

    def penalised(self, value: float, unknowns: Array) -> float:
        return value + float((self.penalty * unknowns**2).sum())

    def solve(self, gradient: Array, value: float, slack: float = 1.0) -> tuple[Array, float]:
        """The step against a gradient, and the fall of the loss from `value` that it predicts."""
        step, rest = np.zeros_like(gradient), -gradient
        direction = self.solver(rest)
        size = float(np.vdot(rest, direction))
        gains: list[float] = []
        while len(gains) < _MOST_ITERATIONS and size > 0:
            image = self.at.product(direction) + self.penalty * direction
            length = size / (float(np.vdot(direction, image)) + 1e-300)
            if not length > 0:
                break
            step, rest = step + length * direction, rest - length * image
            gains.append(length * size)
            # Stop when the last few iterations gained little, beside the whole step and beside what is left.
            left = max(value - sum(gains), 0.0)
            little = slack**0.5 * max(0.1 * self.tolerance * left, min(0.004 * sum(gains), 0.015 * left))
            if len(gains) > 1 and np.mean(gains[-3:]) < little:
                break
            improved = self.solver(rest)
            size, before = float(np.vdot(rest, improved)), size
            direction = improved + size / before * direction
        return step, sum(gains)

    def advance(self, slack: float) -> tuple[float, bool]:
        """Take one damped step. Returns the share of the loss that it removed, and whether that was the last."""
        at, unknowns = self.at, self.at.unknowns
        before = self.penalised(at.value, unknowns)
        step, predicted = self.solve(at.gradient() + self.penalty * unknowns, before, slack)

        def attempt(length: float) -> tuple[float, At]:
            trial = at.moved(length * step)
            return before - self.penalised(trial.value, trial.unknowns), trial

        for length in (1.0, 0.5, 0.2, 0.05, 0.01):
            gain, trial = attempt(length)
            if gain > 0:
                break
        if length == 1 and 1.2 * predicted < gain < 0.5 * before:  # reweighting takes steps that are too short
            gain, trial = max((gain, trial), attempt(min(1 / max(2 - gain / predicted, 0.4), 2)), key=lambda t: t[0])
        if gain > 0:
            self.at = trial
        small = slack * self.tolerance * before + self.rounding
        stalled = gain < small and predicted < self.inexact * before
        return max(gain, 0.0) / (before + 1e-300), predicted < small or stalled


class Newton(Descent[Residual]):
    """The descent of a polynomial foliation, about one residual."""

    solver: Preconditioner

    def __init__(self, fit: Fit, at: Residual, groups: Groups, blocks: list[list[Array]], share: float = 1.0) -> None:
        """`share` is the part of all the data that `at` has seen."""
        layout = fit.foliation.layout
        self.equations = float(at.samples.importance.sum()) * len(layout.own)
        self.variance = float(at.robustness @ at.error**2) / self.equations + _EXACT**2
        penalty = groups.penalty(share * fit.strength * self.variance)
        # Noise leaves a loss that no step removes, so there a gain is compared with one sample's part of it.
        tolerance = max(share / self.equations, 3e-6) if fit.loss.window else 1e-2
        # The trajectory loss's gradient is exact only to second order in the noise, which bounds what is reachable.
        inexact = 1e-3 if fit.loss.window else 0.0
        solver = Preconditioner(layout, blocks, penalty)
        super().__init__(at, penalty, solver, tolerance, self.equations * _EXACT**2, inexact)

    @classmethod
    def about(cls, fit: Fit, samples: Samples, rotation: Array, share: float = 1.0) -> "Newton":
        at = residual(fit.foliation, samples, fit.loss)
        return cls(fit, at, Groups(fit.foliation.layout, fit.prior), normal_blocks(at, rotation), share)


def minimise(
    fit: Fit, samples: Samples, rotation: Array, most: int, slack: float, notify: Callable[[float], bool]
) -> Fit:
    """Up to `most` steps, until one gains less than `slack` times the tolerance or `notify` says stop.

    The robust scale and the penalties are learned while the loss still falls fast, and then held.
    """
    layout, loss = fit.foliation.layout, fit.loss
    groups, at = Groups(layout, fit.prior), residual(fit.foliation, samples, loss)
    blocks: list[list[Array]] = []
    built_at, converged, learning, count = np.inf, False, True, 0
    while count < most and not converged:
        count += 1
        if learning:
            typical = float(np.median(at.error[samples.rows]))
            loss = replace(loss, scale=(3 if loss.window else 1) * typical + _EXACT)
            at = at.under(loss)
            if not blocks or at.value < built_at / 1e3:
                blocks, built_at = normal_blocks(at, rotation), at.value
            newton = Newton(fit, at, groups, blocks)
        gain, converged = newton.advance(slack)
        at = newton.at
        if learning:
            if fit.strength == 1:  # learning from stronger penalties would feed on its own shrinkage
                groups.learn(at.foliation.unknowns, groups.determined(newton.solver, newton.penalty))
            learning = gain > 0.3 or count < 3
        if notify(float(at.error[samples.rows].mean())) or gain == 0:
            break
    removed = (at.foliation.unknowns * newton.solver.curvature(at.foliation.unknowns)).sum((0, 2))
    shares = np.bincount(layout.basis.level, removed) / (newton.variance * newton.equations)
    return Fit(at.foliation, loss, groups.prior, fit.strength, converged, fit.steps + count, tuple(shares.tolist()))
