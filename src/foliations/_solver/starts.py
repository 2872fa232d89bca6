"""The starts of orbits that follow measured samples: many small least-squares problems, solved side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._cached import cached_property
from .._types import Array
from .._work import stopped
from .minimise import Descent, minimise
from .step import Newton, dense_inverse
from .stopping import Stopping

_DIFFERENCE_STEP = 1e-6  # of the forward differences, as a share of each unknown's size. Empirical (decays, states).
_DIVERGED = 1e3  # the residual of a diverged orbit, in units of the motion's size. Empirical (decays, states).

Residuals = Callable[[Array], list[Array]]  # from starts (runs, trials, unknowns), for each run (trials, ...)


def fit_starts(residuals: Residuals, starts: Array, sizes: Array, states: int, stopping: Stopping) -> Array:
    """Fit each run's unknowns by least squares, from the guesses in `starts`.

    The first `states` unknowns are the run's state. A prior of their usual `sizes` fixes what the samples leave open.
    """

    def flat(scaled: Array) -> list[Array]:
        found = (np.nan_to_num(residual, nan=_DIVERGED) for residual in residuals(scaled * sizes))
        return [np.clip(residual, -_DIVERGED, _DIVERGED).reshape(len(residual), -1) for residual in found]

    def linearise(at: _Starts, _: Descent) -> Newton[_Starts]:
        penalty = np.outer(at.losses / at.counts, np.arange(len(sizes)) < states)
        at = replace(at, penalty=penalty)
        return Newton(at, penalty.ravel(), dense_inverse(at.normal, penalty.ravel() + 1e-12))

    first = _Starts.at(flat, starts / sizes, 0 * starts)
    return minimise(first, linearise, stopping, notify=lambda _: stopped())[0].starts * sizes


@dataclass(frozen=True, eq=False)
class _Starts:
    """The squared residuals of all the runs, as a function of their scaled starts."""

    residuals: Residuals
    starts: Array
    penalty: Array
    losses: Array
    counts: Array  # of each run's residuals

    @classmethod
    def at(cls, residuals: Residuals, starts: Array, penalty: Array) -> "_Starts":
        found = [residual[0] for residual in residuals(starts[:, None])]
        counts = np.array([max(len(residual), 1) for residual in found])
        return cls(residuals, starts, penalty, np.array([residual @ residual for residual in found]), counts)

    @property
    def value(self) -> float:
        return float(self.losses.sum())

    @property
    def unknowns(self) -> Array:
        return self.starts.ravel()

    @cached_property
    def _equations(self) -> tuple[Array, Array]:
        size = self.starts.shape[1]
        found = self.residuals(self.starts[:, None] + _DIFFERENCE_STEP * np.eye(size + 1, size, -1))
        slopes = [(residual[1:] - residual[0]) / _DIFFERENCE_STEP for residual in found]
        gradients = [slope @ residual[0] for slope, residual in zip(slopes, found, strict=True)]
        return block_diag(*(slope @ slope.T for slope in slopes)), np.concatenate(gradients)

    @property
    def normal(self) -> Array:
        return self._equations[0]

    def rough_gradient(self) -> Array:
        return self._equations[1]

    def rough_product(self, direction: Array) -> Array:
        return self.normal @ direction

    def moved(self, step: Array) -> "_Starts":
        """The runs are independent, so one that would lose by the step stays where it is."""
        trial = _Starts.at(self.residuals, self.starts + step.reshape(self.starts.shape), self.penalty)
        new, old = (at.losses + (self.penalty * at.starts**2).sum(1) for at in (trial, self))
        starts = np.where((new < old)[:, None], trial.starts, self.starts)
        return replace(self, starts=starts, losses=np.where(new < old, trial.losses, self.losses))
