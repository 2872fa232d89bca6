"""One stage of one foliation's fit: its weights, prior and preconditioner, as the solver takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._solver.damping import Damping
from ..._solver.minimise import Descent, minimise
from ..._solver.step import Newton, dense_inverse
from ..._solver.stopping import Stopping
from ..._types import Array
from .blocks import Blocks, normal_blocks, term_blocks
from .foliation import Foliation
from .losses import EXACT, Iterate, Loss, Samples, iterate_of
from .preconditioner import Preconditioner
from .prior import Groups, Prior

# While a step removes more than this share of the loss, the residuals are still changing their kind, so learning goes
# on. Empirical (states).
_FAST_FALL = 0.3
_LEAST_LEARNING_STEPS = 3  # it also goes on for this many steps in any case. Empirical (states).
# The blocks are rebuilt when the loss has fallen by this factor, since the weights have changed. Empirical (states).
_STALE_FALL = 1e3
_GOOD_ENOUGH = 1e-6  # the relative error at which added terms stop, or they would crawl on to zero. Empirical (states).
_STEP_TOLERANCE = 1e-2  # a one-step fit ends when a step promises less than this share of the loss. Empirical (states).
# Under the trajectory loss, the negligible gain for each unknown of the added terms, in units of one equation's share
# of the loss. Empirical (states).
_SCATTER_SHARE = 0.02
_LEAST_TOLERANCE = 3e-6  # the floor of a trajectory fit's tolerance, as a share of the loss. Empirical (states).
_INEXACT = 1e-3  # the share of that loss that errors in its gradient may promise in vain. Empirical (states).
# The price of a unit step in added terms, as a share of the loss; they need not be linear in their unknowns.
# Empirical (states).
_DAMPING = Damping(0.1, relax=0.2, tighten=4.0, slight=1e-3)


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
    variance: float = 0.0  # of the residuals, by which the last step's penalties were scaled
    settled: bool = False  # hold that and the robust scale, or stronger penalties would feed on their own residuals


def equations_in(iterate: Iterate) -> float:
    return float(iterate.samples.importance.sum()) * iterate.residual.shape[1]


def stopping_for(iterate: Iterate, most: int, slack: float, share: float = 1.0) -> Stopping:
    """The stopping rule for this iterate's loss. `share` is the part of all the data that `iterate` has seen."""
    extra = iterate.unknowns.size - iterate.foliation.unknowns.size
    equations = equations_in(iterate)
    floor = equations * (_STEP_TOLERANCE * _GOOD_ENOUGH**2 if extra else EXACT**2)
    if not iterate.loss.window:
        return Stopping(most, _STEP_TOLERANCE, slack, floor, geometric=True)
    # Noise leaves a loss that no step removes, so a gain is compared with one sample's part of it. The gradient is
    # exact only to second order in the noise, which bounds what is reachable.
    tolerance = max(share * max(_SCATTER_SHARE * extra, 1) / equations, _LEAST_TOLERANCE)
    return Stopping(most, tolerance, slack, floor, inexact=_INEXACT)


class Linearisation:
    """The linear problem of a foliation about one iterate. `share` is that of `stopping_for`."""

    def __init__(
        self,
        fit: Fit,
        iterate: Iterate,
        groups: Groups,
        blocks: Blocks,
        share: float = 1.0,
        damping: float = _DAMPING.factor,
        earlier: Preconditioner | None = None,
    ) -> None:
        layout = fit.foliation.layout
        extra = iterate.unknowns.size - fit.foliation.unknowns.size
        self.variance = float(iterate.robustness @ iterate.error**2) / equations_in(iterate) + EXACT**2
        self.scaling = fit.variance if fit.settled else self.variance
        noise = share * fit.strength * self.scaling
        wanted = groups.penalty(noise)
        usable = earlier if earlier and earlier.suits(blocks, wanted) else None
        self.dense: Preconditioner = usable or Preconditioner(layout, blocks, wanted)
        # The data have unit size, so the terms' prior has unit variance.
        penalty = np.r_[np.broadcast_to(wanted, layout.shape).ravel(), np.full(extra, noise)]
        term_damping = damping * iterate.value
        inverses = [
            (len(b), dense_inverse(b, np.full(len(b), noise + term_damping + 1e-12 * b.trace())))
            for b in term_blocks(iterate)
        ]
        dampings = np.r_[np.zeros(len(penalty) - extra), np.full(extra, term_damping)]
        self.newton = Newton(iterate, penalty, partial(_precondition, fit.foliation, self.dense, inverses), dampings)

    @classmethod
    def about(cls, fit: Fit, samples: Samples, rotation: Array, share: float = 1.0) -> "Linearisation":
        iterate = iterate_of(fit.foliation, samples, fit.loss)
        return cls(fit, iterate, Groups(fit.foliation.layout, fit.prior), normal_blocks(iterate, rotation), share)


def _precondition(foliation: Foliation, blocks: Preconditioner, inverses: list[Any], gradient: Array) -> Array:
    if not inverses:
        return blocks(gradient.reshape(foliation.layout.shape)).ravel()
    dense, rest = foliation.split(gradient)
    parts = np.split(rest, np.cumsum([size for size, _ in inverses])[:-1])
    solved = [inverse(part) for (_, inverse), part in zip(inverses, parts, strict=True)]
    return np.concatenate([blocks(dense).ravel(), *solved])


class _Learning:
    """The robust scale and the penalties are learned while the loss still falls fast, and then held."""

    def __init__(self, fit: Fit, rotation: Array, first: Callable[[Iterate], Blocks]) -> None:
        self._fit = fit
        self._rotation = rotation
        self._first = first
        self.groups = Groups(fit.foliation.layout, fit.prior)
        self._blocks: Blocks | None = None
        self._built_at = np.inf
        self._learning = True
        self.last: Linearisation

    def __call__(self, iterate: Iterate, descent: Descent) -> Newton[Iterate]:
        if descent.steps:
            self.learn(iterate)
            self._learning &= descent.gain > _FAST_FALL or descent.steps < _LEAST_LEARNING_STEPS
        if self._learning and not self._fit.settled:
            iterate = iterate.rescaled()
        if self._blocks is None or self._learning and iterate.value < self._built_at / _STALE_FALL:
            self._blocks = normal_blocks(iterate, self._rotation) if self._blocks else self._first(iterate)
            self._built_at = iterate.value
        if self._learning or descent.damping.factor:
            earlier = self.last.dense if descent.steps else None
            self.last = Linearisation(
                self._fit, iterate, self.groups, self._blocks, 1.0, descent.damping.factor, earlier
            )
        return replace(self.last.newton, at=iterate)

    def learn(self, iterate: Iterate) -> None:
        if self._learning and self._fit.strength == 1:  # under stronger penalties it would feed on their shrinkage
            self.groups.learn(iterate.foliation.unknowns, self.last.dense)


def improved(
    fit: Fit,
    samples: Samples,
    rotation: Array,
    most: int,
    slack: float,
    notify: Callable[[float], bool],
    first: Callable[[Iterate], Blocks],
) -> Fit:
    """The fit after up to `most` Gauss-Newton steps. `first` gives the preconditioner's blocks to start with."""
    iterate = iterate_of(fit.foliation, samples, fit.loss)
    learning = _Learning(fit, rotation, first)
    iterate, descent = minimise(
        iterate,
        learning,
        stopping_for(iterate, most, slack),
        None if fit.foliation.terms is None else _DAMPING,
        lambda at: notify(float(at.error[samples.rows].mean())),
    )
    learning.learn(iterate)
    unknowns = iterate.foliation.unknowns
    last = learning.last
    removed = (unknowns * last.dense.curvature(unknowns)).sum((0, 2))
    shares = np.bincount(fit.foliation.layout.basis.level, removed) / (last.variance * equations_in(iterate))
    return replace(
        fit, foliation=iterate.foliation, loss=iterate.loss, prior=learning.groups.prior, converged=descent.converged,
        steps=fit.steps + descent.steps, harmonic_shares=tuple(shares.tolist()), variance=last.scaling,
    )  # fmt: skip
