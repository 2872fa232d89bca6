"""The simulation error of modes under feedback, on windows with free starts, and its normal equations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._cached import cached_property
from ..._solver.arrow import Arrow
from ..._solver.step import dense_inverse
from ..._solver.windows import GROWTH
from ..._threads import contiguous, launch
from ..._types import Array
from ...kernels._feedback import simulation_error
from .loss import DIRECTION, FORCE, STEP, Loss
from .products import residual_products, sensitivity_products, start_products

EXACT = 1e-7  # a residual that is only rounding, on signals of unit size: about the epsilon of single precision
# The largest correlation of successive residuals that lowers their effective count. Empirical (shaker).
_MOST_CORRELATION = 0.9
_DIFFERENCE_STEP = 1e-6  # the share of a step that is taken for its finite difference. Empirical (shaker).
# The starts have converged when a step would gain a smaller share of the loss. Empirical (shaker).
_START_TOLERANCE = 1e-3
_START_SHORTENING = 4  # a start's step is shortened by this factor after it fails. Empirical (shaker).
_START_RIDGE = 3.0  # the ridge on a window's start, over its mean square residual. Empirical (shaker).
_LEAST_VARIANCE = 1e-4  # the least share of a state's variance that any mix of them counts with. Empirical (shaker).
_CORRELATION_SAMPLES = 4096  # the most samples from which the states' correlations are found. Budget.
_SHAPE_RIDGE = 1e-6  # the ridge on a refit of the shapes, as a share of the diagonal. Empirical (shaker).
_MOST_CUTS = 3  # times that a window is cut, which takes the longest down to 32 samples. Empirical (shaker).
_POINT_COLUMNS = 50  # linearising at one sample costs as much as carrying this many columns. Budget.
_VARIABLE_COST = 100  # operations in one nonlinear variable. Budget.
_CARRIED_COST = 20  # the cost of an operation on a sensitivity, against one in BLAS. Budget.
_SIMULATED_COST = 150  # the same for one in a simulation, which a step and its corrections repeat. Budget.


class Slope(NamedTuple):
    """Which way some residuals pull."""

    gradient: Array  # by the unknowns, with the windows' starts eliminated
    right_sides: Array  # of the starts, times the inverse roots of their own matrices


class _Sums(NamedTuple):
    """The normal equations with the windows' starts eliminated, and what gives those back."""

    normal: Arrow
    slope: Slope
    inverse_roots: Array  # of each start's own matrix
    coupling: Array  # (windows, states, unknowns), times those


def _orbits(model: Feedback, loss: Loss, starts: Array) -> tuple[Array, Array]:
    """Simulates each window, and returns the points and the residuals."""
    points = np.empty((len(loss.used), model.step.shape[1]))
    residual = np.empty(loss.sample.signals.shape)
    given = map(contiguous, (starts, loss.sample.taps, model.output, loss.sample.signals))
    launch(simulation_error, len(starts), *model.tables, loss.edges, *given, points, residual)
    return points, residual


class Simulation:
    """The residuals of a model's orbits from the windows' `starts`.

    The unknowns are the loss's `free` entries, then the output.
    """

    def __init__(self, model: Feedback, loss: Loss, starts: Array, orbits: tuple[Array, Array] | None = None) -> None:
        self.model = model
        self.loss = loss
        self.starts = starts
        self.points, self.residual = orbits or _orbits(model, loss, starts)
        squares = np.zeros(len(loss.used))
        squares[loss.used] = self.residual[loss.used] ** 2 @ loss.weight
        self.losses = np.nan_to_num(np.add.reduceat(squares, loss.edges[:-1]), nan=np.inf, posinf=np.inf)
        self.value = float(self.losses.sum())

    @property
    def states(self) -> Array:
        return self.points[:, : self.model.size]

    @cached_property
    def unknowns(self) -> Array:
        model = self.model
        table, row, column = self.loss.free.T
        parts = [own[row[table == k], column[table == k]] for k, own in enumerate(_tables(model))]
        return np.concatenate([*parts, model.output.ravel()])

    @property
    def mean_losses(self) -> Array:
        """Each window's loss for one of its used samples."""
        return self.losses / np.maximum(np.add.reduceat(self.loss.used, self.loss.edges[:-1]), 1)

    def spread(self, samples: Array) -> Array:
        """Returns each signal's mean square residual over these samples."""
        squares = np.einsum("sc,sc->c", self.residual[samples], self.residual[samples]) / max(samples.sum(), 1)
        return np.nan_to_num(squares, nan=1e30, posinf=1e30) + EXACT**2

    @property
    def mean_square(self) -> float:
        """The weighted mean square of the used residuals."""
        return float(self.value / (self.loss.used.sum() * len(self.loss.weight)))

    @cached_property
    def variance(self) -> float:
        """The variance of independent residuals that would move the fit as much. Correlated ones count as fewer."""
        return (self.mean_square + EXACT**2) * self.redundancy

    @cached_property
    def redundancy(self) -> float:
        """How many of the used residuals say as much as one that is independent."""
        residual = self.residual[self.loss.used]
        correlation = np.einsum("sc,sc->c", residual[1:], residual[:-1]) @ self.loss.weight / (self.value + 1e-300)
        correlation = min(abs(np.nan_to_num(correlation)), _MOST_CORRELATION)
        return float((1 + correlation) / (1 - correlation))

    def changed(self, step: Array) -> Feedback:
        model = self.model
        table, row, column = self.loss.free.T
        tables = [own.copy() for own in _tables(model)]
        for k, own in enumerate(tables):
            own[row[table == k], column[table == k]] += step[: len(table)][table == k]
        output = model.output + step[len(table) :].reshape(model.output.shape)
        return replace(model, step=tables[STEP], directions=tables[DIRECTION], forces=tables[FORCE], output=output)

    def start_step(self, step: Array, slope: Slope | None = None) -> Array:
        """Returns how the starts follow a step in the unknowns to first order, and how they go down this slope."""
        sums = self._sums
        right_sides = slope.right_sides if slope else 0.0
        return np.einsum("wji,wj->wi", sums.inverse_roots, right_sides - sums.coupling @ step)

    def moved(self, step: Array) -> "Simulation":
        return self.stepped(step, self.value).refitted(self.value)

    def stepped(self, step: Array, good: float) -> "Simulation":
        """Returns the simulation after a step in the unknowns, which the starts follow.

        No damping shortens the starts' own step. So unless the loss is below `good`, a window may go without it.
        """
        model = self.changed(step).stable()
        trial = Simulation(model, self.loss, self.starts + self.start_step(step, self.slope))
        if trial.value < good:
            return trial
        return trial.or_better(Simulation(model, self.loss, self.starts + self.start_step(step)))

    def or_better(self, other: "Simulation") -> "Simulation":
        """Returns the simulation with the other's start in each window where that does better."""
        better = other.losses < self.losses
        if better.all() or not better.any():
            return other if better.all() else self
        rows = np.repeat(better, np.diff(self.loss.edges))[:, None]
        orbits = np.where(rows, other.points, self.points), np.where(rows, other.residual, self.residual)
        return Simulation(self.model, self.loss, np.where(better[:, None], other.starts, self.starts), orbits)

    def refitted(self, before: float) -> "Simulation":
        """Refits the shapes and the baseline after a step, and the starts too if the loss is not below `before`."""
        at = self if self.value < before else self.settled(1)
        if not np.isfinite(at.value):
            return at
        at = at.with_best_shapes()
        return at.levelled() if at.loss.floats else at

    def levelled(self) -> "Simulation":
        """Refits the baseline. One that is left from larger residuals would draw in slow poles to cancel it."""
        old = self.loss.sample
        new = old.levelled(self.residual)
        orbits = self.points, self.residual + old.baseline - new.baseline
        return Simulation(self.model, replace(self.loss, sample=new), self.starts, orbits)

    def with_best_shapes(self) -> "Simulation":
        """Refits the output's columns for the state, which is a linear problem.

        They multiply most other unknowns, so this straightens the valley that the steps follow, as in variable
        projection (Golub and Pereyra 1973).
        """
        states = self.states[self.loss.used]
        normal = states.T @ states
        change = dense_inverse(normal, _SHAPE_RIDGE * np.diag(normal))(states.T @ self.residual[self.loss.used])
        output = self.model.output.copy()
        output[:, : self.model.size] += change.T
        orbits = self.points, self.residual - self.states @ change
        return Simulation(replace(self.model, output=output), self.loss, self.starts, orbits)

    def aimed(self, step: Array) -> "Simulation":
        """Returns the simulation against the signals that this step would fit exactly, to first order."""
        sample = self.loss.sample
        follow = self.start_step(step)
        near = Simulation(self.changed(_DIFFERENCE_STEP * step), self.loss, self.starts + _DIFFERENCE_STEP * follow)
        change = (self.residual - near.residual) / _DIFFERENCE_STEP
        baseline = sample.baseline + np.nan_to_num(self.residual - change, posinf=0.0, neginf=0.0)
        return Simulation(self.model, replace(self.loss, sample=sample.with_baseline(baseline)), self.starts)

    def settled(self, rounds: int = 4) -> "Simulation":
        """Returns the simulation with each window's start refitted by Gauss-Newton steps."""
        at = self
        length = np.ones((len(self.starts), 1))
        for _ in range(rounds):
            own = np.nan_to_num(start_products(at.model, at.loss, at.points, at.residual), posinf=0.0, neginf=0.0)
            inverse_root = at._inverse_roots(own)
            right_side = np.einsum("wij,wj->wi", inverse_root, own[..., -1])
            if not (right_side**2).sum() > _START_TOLERANCE * at.value:
                break
            trial = Simulation(
                at.model, at.loss, at.starts + length * np.einsum("wji,wj->wi", inverse_root, right_side)
            )
            length = np.where((trial.losses <= at.losses)[:, None], 1.0, length / _START_SHORTENING)
            at = at.or_better(trial)
        return at

    def followed(self, limit: float) -> "Simulation":
        """Returns the simulation with windows cut while their mean loss is above `limit`.

        After a burst of sensitive motion no orbit follows a long window, and its residuals would outweigh all others.
        """
        at = self
        for _ in range(_MOST_CUTS):
            lost = at.mean_losses > limit
            if not lost.any():
                break
            edges = at.loss.edges
            cuts = np.linspace(edges[:-1][lost], edges[1:][lost], GROWTH, endpoint=False).astype(np.int64)
            edges = np.union1d(edges, cuts)
            starts = np.nan_to_num(at.states[edges[:-1]], posinf=0.0, neginf=0.0)
            at = Simulation(at.model, replace(at.loss, edges=edges), starts).settled()
        return at

    def _inverse_roots(self, starts: Array) -> Array:
        """Returns the inverse Cholesky factor of each window's normal matrix for its start.

        A ridge that grows with the noise holds back what the window's samples leave undetermined. It is largest along
        mixes of the states that the motion never reaches, where a start would set off a transient far outside the data.
        """
        size = self.model.size
        own = np.nan_to_num(starts[..., :size], posinf=0.0, neginf=0.0)
        noise = np.minimum(self.losses, 1e100) / np.diff(self.loss.edges) / len(self.loss.weight)
        floor = 1e-10 * np.einsum("wii->w", own) + 1e-30
        ridge = _START_RIDGE * noise[:, None, None] * _precision(self.states) + floor[:, None, None] * np.eye(size)
        return np.linalg.inv(np.linalg.cholesky(own + ridge))

    @cached_property
    def _sums(self) -> "_Sums":
        loss = self.loss
        size = self.model.size
        last = size + len(loss.free)
        products = sensitivity_products(self.model, loss, self.points, self.residual)
        regressors = self.points[loss.used]
        inverse_roots = self._inverse_roots(products.starts)
        coupling = inverse_roots @ np.delete(products.starts[..., size:], last - size, 2)
        blocks = loss.weight[:, None, None] * (regressors.T @ regressors)
        normal = Arrow.of(products.head, products.side, blocks, coupling.reshape(self.starts.size, -1))
        descent = np.r_[products.descent, ((self.residual[loss.used] * loss.weight).T @ regressors).ravel()]
        slope = _slope(inverse_roots, coupling, products.starts[..., last], descent)
        return _Sums(normal, slope, inverse_roots, coupling)

    @property
    def slope(self) -> Slope:
        return self._sums.slope

    def slope_of(self, residual: Array) -> Slope:
        """Returns the slope that other residuals have under the derivatives of this simulation."""
        weighted = np.where(self.loss.used[:, None], residual * self.loss.weight, 0.0)
        starts, free = np.hsplit(residual_products(self.model, self.loss, self.points, weighted), [self.model.size])
        descent = np.r_[free.sum(0), (weighted.T @ self.points).ravel()]
        return _slope(self._sums.inverse_roots, self._sums.coupling, starts, descent)

    @property
    def normal(self) -> Arrow:
        return self._sums.normal

    @property
    def least_losses(self) -> Array:
        """Each window's loss from its best start, to first order. `rough_gradient` is the gradient of these."""
        return np.asarray(self.losses - (self.slope.right_sides**2).sum(1))

    def rough_gradient(self) -> Array:
        return self.slope.gradient

    def rough_product(self, direction: Array) -> Array:
        return self.normal @ direction

    @property
    def work(self) -> float:
        """An estimate of the operations in one step, with its trials. Those outside BLAS count for more."""
        model = self.model
        width = self.model.size + len(self.loss.free)
        count = len(self.unknowns)
        # Without feedback the signals share one row of sensitivities, and each of those stays within its mode.
        rows = 1
        links = 4
        if len(model.directions):
            rows = len(model.output)
            links = (model.size + 4) * (len(model.directions) + len(model.forces) + 2)
        products = self.loss.used.sum() * rows * width * (width + 4 * model.step.shape[1])
        carried = len(self.points) * (width + _POINT_COLUMNS) * links
        head = width + self.starts.size
        solving = min(2 * count**2 * (count + self.starts.size), 4 * count * head**2)
        simulated = len(self.points) * (model.forces.size + _VARIABLE_COST * len(model.variables) + model.step.size)
        return float(products + _CARRIED_COST * carried + _SIMULATED_COST * simulated + solving)


def _slope(inverse_roots: Array, coupling: Array, start_descent: Array, descent: Array) -> Slope:
    right_sides = np.einsum("wij,wj->wi", inverse_roots, start_descent)
    return Slope(np.tensordot(right_sides, coupling, 2) - descent, right_sides)


def _precision(states: Array) -> Array:
    """Returns the inverse of the states' correlation matrix."""
    some = np.clip(np.nan_to_num(states[:: len(states) // _CORRELATION_SAMPLES + 1]), -1e50, 1e50)
    some /= np.linalg.norm(some, axis=0) + 1e-300
    correlation = some.T @ some
    np.fill_diagonal(correlation, 1 + _LEAST_VARIANCE)
    return np.linalg.inv(correlation)


def _tables(model: Feedback) -> tuple[Array, Array, Array]:
    return model.step, model.directions, model.forces
