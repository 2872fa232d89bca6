"""Damped Gauss-Newton on one foliation, with matrix-free conjugate gradients inside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import daxpy

from .._types import Array
from .blocks import Blocks, normal_blocks, term_blocks
from .foliation import Foliation
from .losses import EXACT, Loss, Residual, Samples, residual_of
from .preconditioner import Preconditioner
from .prior import Groups, Prior

_FAST = 0.3  # the share of the loss that a step removes, above which the misses are still changing their kind
_SURE = 0.5  # margin on the next step's expected gain
_LOOSEST = 10.0  # slack, beyond which conjugate gradients would stop before they had found a direction
_STALE = 1e3  # a fall of the loss after which the weights are no longer those of the blocks
_MOST_ITERATIONS = 60  # of conjugate gradients; a longer solve outruns the linearisation
_FIRST_DAMPING = 0.1  # of the loss: the price of a unit step in added terms, which need not be linear in their unknowns
_SLIGHT_DAMPING = 1e-3  # below this it holds no step back, so a small gain means the end
_GOOD_ENOUGH = 1e-6  # relative error at which added terms stop, or they would crawl on towards zero


@dataclass(frozen=True, eq=False)
class Fit:
    """The state of one foliation's fit."""

    foliation: Foliation
    loss: Loss
    prior: Prior = ()
    strength: float = 1.0  # multiplies the penalties
    converged: bool = False
    steps: int = 0
    harmonic_shares: tuple[float, ...] = ()  # the loss that each harmonic's terms remove, over what is left
    variance: float = 0.0  # of the misses, by which the last step's penalties were scaled
    settled: bool = False  # keep that and the robust scale, or stronger penalties would feed on their own misses


class Linearised(Protocol):
    """A loss at some unknowns. The gradient and the product are those of half of `value`, to a few digits."""

    value: float

    @property
    def unknowns(self) -> Array: ...

    def rough_gradient(self) -> Array: ...

    def rough_product(self, direction: Array) -> Array: ...

    def moved(self, step: Array) -> Self: ...


At = TypeVar("At", bound=Linearised)


@dataclass(eq=False)
class Descent(Generic[At]):
    """Damped steps on a loss with a diagonal penalty."""

    residual: At
    penalty: Array
    solver: Callable[[Array], Array]  # nearly inverts the penalised normal matrix, into a new array that `solve` reuses
    tolerance: float  # the share of the loss that a step must promise
    rounding: float = 0.0  # a loss that is as good as none
    inexact: float = 0.0  # the share of the loss that errors in the gradient may promise in vain
    damping: Array | float = 0.0  # shortens steps, but is no part of the loss
    length: float = 1.0  # the share of the last step that was taken

    def penalised(self, value: float, unknowns: Array) -> float:
        return value + float((self.penalty * unknowns**2).sum())

    def solve(self, gradient: Array, value: float, slack: float = 1.0) -> tuple[Array, float]:
        """The step against a gradient, and the fall of the loss from `value` that it predicts."""
        step, rest, diagonal = np.zeros_like(gradient), -gradient, self.penalty + self.damping
        direction = self.solver(rest)
        size = float(np.vdot(rest, direction))
        gains: list[float] = []
        while len(gains) < _MOST_ITERATIONS and size > 0:
            image = self.residual.rough_product(direction) + diagonal * direction
            length = size / (float(np.vdot(direction, image)) + 1e-300)
            if not length > 0:
                break
            step, rest = daxpy(direction, step, a=length), daxpy(image, rest, a=-length)
            gains.append(length * size)
            # Stop when the last few iterations gained little, beside the whole step and beside what is left.
            left = max(value - sum(gains), 0.0)
            little = min(slack, _LOOSEST) * max(0.1 * self.tolerance * left, min(0.004 * sum(gains), 0.015 * left))
            if len(gains) > 1 and sum(gains[-3:]) < little * len(gains[-3:]):
                break
            improved = self.solver(rest)
            size, before = float(np.vdot(rest, improved)), size
            direction = daxpy(direction, improved, a=size / before)
        return step, sum(gains)

    def advance(self, slack: float) -> tuple[float, bool]:
        """Take one damped step. Returns the share of the loss that it removed, and whether that was the last."""
        residual, unknowns = self.residual, self.residual.unknowns
        before = self.penalised(residual.value, unknowns)
        step, predicted = self.solve(residual.rough_gradient() + self.penalty * unknowns, before, slack)

        def attempt(length: float) -> tuple[float, At]:
            trial = residual.moved(length * step)
            return before - self.penalised(trial.value, trial.unknowns), trial

        for length in (1.0, 0.5, 0.2, 0.05, 0.01):
            gain, trial = attempt(length)
            if gain > 0:
                break
        if length == 1 and 1.2 * predicted < gain < 0.5 * before:  # reweighting takes steps that are too short
            gain, trial = max((gain, trial), attempt(min(1 / max(2 - gain / predicted, 0.4), 2)), key=lambda t: t[0])
        if gain > 0:
            self.residual = trial
        self.length = length
        small = slack * self.tolerance * before + self.rounding
        stalled = gain < small and predicted < self.inexact * before
        return max(gain, 0.0) / (before + 1e-300), predicted < small or stalled


class Newton(Descent[Residual]):
    """The descent of a polynomial foliation, about one residual."""

    def __init__(
        self, fit: Fit, residual: Residual, groups: Groups, blocks: Blocks, share: float = 1.0,
        damping: float = _FIRST_DAMPING, earlier: Preconditioner | None = None,
    ) -> None:  # fmt: skip
        """`share` is the part of all the data that `residual` has seen."""
        layout, extra = fit.foliation.layout, residual.unknowns.size - fit.foliation.unknowns.size
        self.equations = float(residual.samples.importance.sum()) * len(layout.own)
        self.variance = float(residual.robustness @ residual.error**2) / self.equations + EXACT**2
        self.scaling = fit.variance if fit.settled else self.variance
        noise = share * fit.strength * self.scaling
        wanted = groups.penalty(noise)
        usable = earlier if earlier and earlier.suits(blocks, wanted) else None
        self.dense: Preconditioner = usable or Preconditioner(layout, blocks, wanted)
        # The data have unit size, so the terms' prior has unit variance.
        penalty = np.r_[np.broadcast_to(wanted, layout.shape).ravel(), np.full(extra, noise)]
        brake = damping * residual.value
        factors = [cho_factor(b + (noise + brake + 1e-12 * b.trace()) * np.eye(len(b))) for b in term_blocks(residual)]
        # Noise leaves a loss that no step removes, so there a gain is compared with one sample's part of it.
        tolerance = max(share * max(0.02 * extra, 1) / self.equations, 3e-6) if fit.loss.window else 1e-2
        # The trajectory loss's gradient is exact only to second order in the noise, which bounds what is reachable.
        inexact = 1e-3 if fit.loss.window else 0.0
        rounding = self.equations * (1e-2 * _GOOD_ENOUGH**2 if extra else EXACT**2)
        brakes = np.r_[np.zeros(len(penalty) - extra), np.full(extra, brake)]
        solver = partial(_precondition, fit.foliation, self.dense, factors)  # a bound method would keep all this alive
        super().__init__(residual, penalty, solver, tolerance, rounding, inexact, brakes)

    @classmethod
    def about(cls, fit: Fit, samples: Samples, rotation: Array, share: float = 1.0) -> "Newton":
        residual = residual_of(fit.foliation, samples, fit.loss)
        return cls(fit, residual, Groups(fit.foliation.layout, fit.prior), normal_blocks(residual, rotation), share)


def _precondition(foliation: Foliation, blocks: Preconditioner, factors: list[Any], gradient: Array) -> Array:
    if not factors:
        return blocks(gradient.reshape(foliation.layout.shape)).ravel()
    dense, rest = foliation.split(gradient)
    parts = np.split(rest, np.cumsum([len(factor) for factor, _ in factors]))
    return np.concatenate([blocks(dense).ravel(), *map(cho_solve, factors, parts)])


def minimise(
    fit: Fit,
    samples: Samples,
    rotation: Array,
    most: int,
    slack: float,
    notify: Callable[[float], bool],
    first: Callable[[Residual], Blocks],
) -> Fit:
    """Up to `most` steps, until one gains less than `slack` times the tolerance or `notify` says stop.

    The robust scale and the penalties are learned while the loss still falls fast, and then held.
    `first` gives the blocks to start with.
    """
    layout = fit.foliation.layout
    groups, residual = Groups(layout, fit.prior), residual_of(fit.foliation, samples, fit.loss)
    blocks: Blocks | None = None
    dense: Preconditioner | None = None
    built_at, converged, learning, count = np.inf, False, True, 0
    gain = 0.0
    damping = 0.0 if fit.foliation.terms is None else _FIRST_DAMPING
    while count < most and not converged:
        count += 1
        if learning:
            residual = residual if fit.settled else residual.rescaled()
            if blocks is None or residual.value < built_at / _STALE:
                blocks, built_at = normal_blocks(residual, rotation) if blocks else first(residual), residual.value
        if learning or damping:
            assert blocks is not None
            newton = Newton(fit, residual, groups, blocks, damping=damping, earlier=dense)
            dense = newton.dense
        (gain, converged), before = newton.advance(slack), gain
        # Gains fall about geometrically, which spares the step that would only confirm the end.
        converged |= not fit.loss.window and gain**2 < _SURE * slack * newton.tolerance * before
        residual, converged = newton.residual, converged and (damping < _SLIGHT_DAMPING or newton.length < 1)
        damping *= 0.2 if newton.length == 1 else 4.0
        if learning:
            if fit.strength == 1:  # learning from stronger penalties would feed on its own shrinkage
                groups.learn(residual.foliation.unknowns, groups.determined(newton.dense))
            learning = gain > _FAST or count < 3
        if notify(float(residual.error[samples.rows].mean())) or gain == 0:
            break
    removed = (residual.foliation.unknowns * newton.dense.curvature(residual.foliation.unknowns)).sum((0, 2))
    shares = np.bincount(layout.basis.level, removed) / (newton.variance * newton.equations)
    return replace(
        fit, foliation=residual.foliation, loss=residual.loss, prior=groups.prior, converged=converged,
        steps=fit.steps + count, harmonic_shares=tuple(shares.tolist()), variance=newton.scaling,
    )  # fmt: skip
