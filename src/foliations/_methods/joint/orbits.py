"""The trajectory loss of a map of the whole state: the residuals of its orbits, each from a free start.

Sensor noise biases a regression, and not this loss. Conjugate gradients take exact products, and are preconditioned
by the normal matrix of a few rows from some of the windows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.polynomial import Polynomial, adjoint, gram_of
from ..._cached import cached_property
from ..._data.batch import Batch, by_need, ranges, spread
from ..._solver.damping import Damping
from ..._solver.minimise import Descent, minimise
from ..._solver.prior import determined_shares
from ..._solver.resampling import BOOTSTRAP_FITS, posterior_draws
from ..._solver.shooting import shoot
from ..._solver.step import Newton, dense_inverse
from ..._solver.stopping import Stopping
from ..._threads import contiguous, launch
from ..._types import Array
from ...kernels._joint import carry_back, carry_forward, follow_orbits, remove_starts, sensitivities, start_derivatives
from .prior import Prior
from .regression import evaluate

_ESCAPE = 4.0  # an orbit is lost beyond this many times the data's size. Empirical (simulations).
_ROWS_AN_UNKNOWN = 2  # rows of the Jacobian in the preconditioner, for each unknown. Budget.
_LEAST_ROWS = 4000  # rows in the preconditioner, however few the unknowns. Budget.
_ROWS_A_WINDOW = 6  # samples that it takes from a window, on average. Budget.
DAMPING = Damping(1e-11, relax=0.1, tighten=1e3)  # as a share of the normal matrix's diagonal. Empirical (simulations).
# The preconditioner is rebuilt when the loss has fallen by this factor, since the orbits have changed.
# Empirical (simulations).
_STALE_FALL = 10.0
_REUSE_RATIO = 30.0  # it is factorised again when the damping has changed by this ratio. Empirical (simulations).
# The prior is learned again when the residuals' variance has fallen by this factor. Empirical (simulations).
_RELEARN_FALL = 2.0
# While a step removes more than this share of the loss, the residuals are still changing their kind, so the prior
# waits. Empirical (simulations).
_FAST_FALL = 0.3
_MOST_CORRELATION = 0.9  # the cap on the correlation of successive residuals. Empirical (simulations).
# The negligible gain for each unknown, in units of one residual's share of the loss. Empirical (simulations).
_SCATTER_SHARE = 0.02
_EXACT = 1e-9  # a residual that is taken to be rounding, in units of the data's size. Empirical (simulations).


def orbits(step: Polynomial, starts: Array, edges: Array) -> Array:
    """The windows' states, one after another. NaN where an orbit is lost."""
    z = np.empty((edges[-1], starts.shape[1]))
    z[edges[:-1]] = starts
    launch(follow_orbits, len(starts), step.monomials.tree, contiguous(step.coefficients), _ESCAPE, edges, z)
    return z


def closest_orbits(step: Polynomial, windows: Batch) -> Array:
    """The states of the orbit that follows each window best."""
    u = contiguous(windows.states)
    metric = np.broadcast_to(np.eye(step.outputs), (len(u), step.outputs, step.outputs))
    z = shoot(step, np.ones((len(u), 1)), u, windows.edges, metric, 1e30, _ESCAPE).z
    # That search takes whole steps, which can throw an orbit off data that are as thin as a curve.
    plain = orbits(step, u[windows.edges[:-1]], windows.edges)
    fitted, unfitted = (np.add.reduceat(((u - path) ** 2).sum(1), windows.edges[:-1]) for path in (z, plain))
    return np.where(np.repeat(unfitted < fitted, windows.lengths)[:, None], plain, z)


class Orbits:
    """The trajectory loss at one map, whose coefficients are the unknowns. The starts follow by variable projection."""

    def __init__(self, step: Polynomial, starts: Array, windows: Batch) -> None:
        self.step = step
        self.starts = starts
        self.windows = windows
        z = orbits(step, starts, windows.edges)
        self._lost = ~np.all(np.isfinite(z), axis=1)
        self.z = np.where(self._lost[:, None], 0.0, z)
        self.residual = np.where(self._lost[:, None], 0.0, windows.states - self.z)
        self.value = float(np.vdot(self.residual, self.residual)) + _ESCAPE**2 * int(self._lost.sum())
        self._ones = np.ones((len(z), 1))

    @classmethod
    def closest(cls, step: Polynomial, windows: Batch) -> "Orbits":
        return cls(step, closest_orbits(step, windows)[windows.edges[:-1]], windows)

    @property
    def unknowns(self) -> Array:
        return self.step.coefficients.ravel()

    def moved(self, step: Array) -> "Orbits":
        starts = self.starts + self._without_starts(self.residual - self._change(step))[1]
        return Orbits(self._polynomial(self.unknowns + step), starts, self.windows)

    def aimed(self, step: Array) -> "Orbits":
        """The same orbits, with the data replaced by what this step would fit exactly if the problem were linear."""
        change = self._without_starts(self._change(step))[0]
        return Orbits(self.step, self.starts, replace(self.windows, states=self.z + change))

    def rough_gradient(self) -> Array:
        return self.transposed(-self.residual)

    def rough_product(self, direction: Array) -> Array:
        return self.transposed(self._change(direction))

    def transposed(self, residual: Array) -> Array:
        """The transposed Jacobian by the coefficients, times the part of these residuals that no start explains."""
        gradient = self._without_starts(residual)[0]
        edges = self.windows.edges
        launch(carry_back, len(self.starts), self.slope, edges, gradient)
        gradient[edges[:-1]] = 0.0
        return adjoint(self.step.monomials, self.z[:-1], self._ones[1:], gradient[1:]).ravel()

    @cached_property
    def slope(self) -> Array:
        """The map's derivative, or zero where the next state is lost."""
        slope = self.step.jacobian(self.z, self._ones)
        slope[:-1][self._lost[1:]] = 0.0
        return slope

    @cached_property
    def variance(self) -> float:
        """The variance of independent residuals that would move the fit as much as these correlated ones."""
        lagged = np.vdot(self.residual[1:], self.residual[:-1])
        correlation = np.clip(lagged / (self.value + 1e-300), 0.0, _MOST_CORRELATION)
        return float((self.value / self.residual.size + _EXACT**2) * (1 + correlation) / (1 - correlation))

    def sketch(self) -> Array:
        """An estimate of the normal matrix, from a sample of the Jacobian's rows."""
        rank = self.step.outputs
        count = self.step.coefficients.size
        wanted = max(_ROWS_AN_UNKNOWN * count, _LEAST_ROWS) // rank
        chosen = spread(len(self.starts), wanted // _ROWS_A_WINDOW)
        first = self.windows.edges[chosen]
        lengths = self.windows.lengths[chosen]
        age = ranges(0 * first, lengths)
        need = 1 / (age + 1.0)  # fast modes live only at the start
        taken, chance = by_need(np.where(age, need + need.mean(), 1e9), wanted)
        groups = np.r_[np.flatnonzero(age[taken] == 0), len(taken)]
        rows = ranges(first, lengths)[taken]
        table = np.empty((len(taken), rank, count + rank))
        launch(sensitivities, len(chosen), self.z, self.slope, self.step.monomials.tree, rows, groups, table)
        table *= np.sqrt(len(self.z) / lengths.sum() / chance)[:, None, None]
        for part in np.split(table, groups[1:-1]):
            by_map, by_start = np.split(part.reshape(-1, count + rank), [count], 1)
            axes = np.linalg.qr(by_start)[0]
            by_map -= axes @ (axes.T @ by_map)
        return gram_of(table.reshape(-1, count + rank)[:, :count])

    def _polynomial(self, coefficients: Array) -> Polynomial:
        return replace(self.step, coefficients=coefficients.reshape(self.step.coefficients.shape))

    def _change(self, direction: Array) -> Array:
        """The derivative of the orbits along a change of the coefficients, with their starts held fixed."""
        edges = self.windows.edges
        change = np.empty_like(self.z)
        change[1:] = evaluate(self._polynomial(direction), self.z[:-1])
        change[edges[:-1]] = change[self._lost] = 0.0
        launch(carry_forward, len(self.starts), self.slope, edges, change)
        return change

    @cached_property
    def _by_starts(self) -> tuple[Array, Array]:
        """The orbits' derivatives (samples, start, state) by their starts, and each start's inverse normal matrix."""
        rank = self.step.outputs
        edges = self.windows.edges
        rows = np.empty((len(self.z), rank, rank))
        normal = np.empty((len(self.starts), rank, rank))
        launch(start_derivatives, len(normal), self.slope, edges, rows, normal)
        return rows, np.linalg.inv(normal + 1e-12 * np.einsum("wii->w", normal)[:, None, None] * np.eye(rank))

    def _without_starts(self, residual: Array) -> tuple[Array, Array]:
        """What no change of the starts explains, and the change that explains the rest."""
        rest = np.array(residual, order="C")
        shifts = np.empty_like(self.starts)
        launch(remove_starts, len(shifts), *self._by_starts, self.windows.edges, rest, shifts)
        return rest, shifts


@dataclass(frozen=True, eq=False)
class Solved:
    at: Orbits
    prior: Prior
    variance: float  # of the residuals, by which the prior is weighed
    steps: int = 0
    converged: bool = False
    sketch: Array | None = None  # of the normal matrix, which an earlier fit of the same map may have left

    @property
    def penalty(self) -> Array:
        return self.variance / self.prior.variances(self.at.step.monomials).ravel()

    def scattered(self, rng: np.random.Generator) -> Array:
        """Random changes (fits, coefficients) from the posterior, which show what the data leave open."""
        if self.sketch is None:
            return np.zeros((BOOTSTRAP_FITS, self.at.step.coefficients.size))
        return posterior_draws(self.sketch + np.diag(self.penalty), self.at.variance, rng)


class _Learning:
    """Linearises each step. The prior is learned once the residuals have settled, and again if they fall far."""

    def __init__(self, start: Solved, learn: bool) -> None:
        self.state = start
        self._learn = self._due = learn
        self._built_at = start.at.value
        self._damping = np.inf
        self._inverse: Callable[[Array], Array]

    def __call__(self, at: Orbits, descent: Descent) -> Newton[Orbits] | None:
        if not np.isfinite(at.slope).all():
            return None
        state = replace(self.state, at=at)
        damping = max(descent.damping.factor, DAMPING.factor)
        if state.sketch is None or at.value < self._built_at / _STALE_FALL:
            state = replace(state, sketch=at.sketch())
            self._built_at = at.value
            self._damping = np.inf
        assert state.sketch is not None
        diagonal = descent.damping.factor * np.abs(np.diag(state.sketch))
        self._due |= self._learn and at.variance < state.variance / _RELEARN_FALL
        if self._due and descent.gain < _FAST_FALL:
            determined = determined_shares(state.sketch, state.penalty).reshape(at.step.outputs, -1)
            prior = state.prior.learned(at.step.monomials, at.step.coefficients[:, 0], determined)
            state = replace(state, prior=prior, variance=at.variance)
            self._due = False
            self._damping = np.inf
        assert state.sketch is not None
        if not 1 / _REUSE_RATIO < damping / self._damping < _REUSE_RATIO:
            self._inverse = dense_inverse(state.sketch, state.penalty + diagonal)
            self._damping = damping
        self.state = state
        return Newton(at, state.penalty, self._inverse, diagonal, provisional=self._due)


def fitted(start: Solved, most: int, slack: float, learn: bool, notify: Callable[[float], bool]) -> Solved:
    """The fit after up to `most` Gauss-Newton steps."""
    at = start.at
    learning = _Learning(start, learn)
    # Noise leaves a loss that no step removes, so a gain is compared with one value's part of it.
    tolerance = max(_SCATTER_SHARE * at.step.coefficients.size, 1) / at.residual.size
    stopping = Stopping(most, tolerance, slack, at.residual.size * _EXACT**2)
    end, descent = minimise(at, learning, stopping, DAMPING, lambda at: notify(float(np.sqrt(at.value / len(at.z)))))
    return replace(learning.state, at=end, steps=start.steps + descent.steps, converged=descent.converged)
