"""The simulation error of a map under measured inputs, and the Gauss-Newton steps that lower it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial, symmetric_sum
from ..._cached import cached_property
from ..._data.batch import Batch, ranges
from ..._solver.minimise import Damping, Descent, Stopping, minimise
from ..._solver.prior import WIDEST, evidence_variances
from ..._solver.step import Newton, dense_inverse
from ..._threads import contiguous, lanes, launch
from ..._types import Array
from ...kernels._driven import follow_windows, simulation_normal

_FIRST = 1e-2  # the prior variance of a nonlinear term, at first; the data have unit size
_DAMPING = Damping(1e-6, relax=0.1, tighten=30.0)  # of the normal matrix's diagonal
_EXACT = 1e-9  # a miss that is rounding
_SETTLED = 2e-3  # the share of the loss below which a step is the last
_CRAWLING, _CLEAN = 0.02, 1e-4  # a last gain, and a miss, so small that more steps would change nothing that matters


@dataclass(frozen=True, eq=False)
class Driven:
    """One polynomial from (state, taps of the inputs) to (the next state, the signals)."""

    polynomial: Polynomial
    free: Array  # (outputs, monomials): which coefficients are unknown. The map has no constant.
    size: int  # of the state
    taps: range  # the inputs' samples that act on a step, counted from its start

    @classmethod
    def linear(cls, step: Array, output: Array, taps: range, inputs: int) -> "Driven":
        monomials = Monomials.dense(len(step) + len(taps) * inputs, 1)
        coefficients = np.zeros((len(step) + len(output), 1, len(monomials)))
        coefficients[:, 0, 1 : 1 + len(step)] = np.vstack([step, output])
        return cls(
            Polynomial(monomials, Basis.build(), coefficients), np.ones_like(coefficients[:, 0], bool), len(step), taps
        )

    @property
    def table(self) -> Array:
        return self.polynomial.coefficients[:, 0]

    @property
    def inputs(self) -> int:
        return (self.polynomial.variables - self.size) // len(self.taps)

    @property
    def step(self) -> Array:
        return self.table[: self.size, 1 : 1 + self.size]

    def gauge(self) -> Array:
        """Orthonormal changes of the unknowns that, in the linear part, only change the state's coordinates."""
        size, linear = self.size, slice(1, 1 + self.size)
        turns, changes = np.eye(size**2).reshape(-1, size, size), np.zeros((size**2, *self.free.shape))
        changes[:, :size, linear] = self.step @ turns - turns @ self.step
        changes[:, size:, linear] = self.table[size:, linear] @ turns
        if not changes[:, self.free].any():
            return np.zeros((self.free.sum(), 0))
        directions, lengths, _ = np.linalg.svd(changes[:, self.free].T, full_matrices=False)
        return directions[:, lengths > 1e-10 * lengths[0]]

    def holding(self, table: Array) -> "Driven":
        return replace(self, polynomial=replace(self.polynomial, coefficients=contiguous(table[:, None])))

    def moved(self, step: Array) -> "Driven":
        table = self.table.copy()
        table[self.free] += step
        return self.holding(table)

    def with_terms(self, terms: Monomials, signals: bool = False) -> "Driven":
        """With these terms free in the map, or in the signals."""
        monomials = self.polynomial.monomials | terms
        free = np.zeros((len(self.free), len(monomials)), bool)
        free[:, self.polynomial.monomials.positions(monomials)] = self.free
        free[slice(self.size, None) if signals else slice(self.size), terms.positions(monomials)] = True
        free[: self.size, 0] = False
        return replace(self, polynomial=self.polynomial.widen(monomials, self.polynomial.basis), free=free)

    def resized(self, size: int, taps: range) -> "Driven":
        """With room for more states after its own, and with other taps. Terms of the taps that go are dropped."""
        old, count = self.polynomial.monomials, size + len(taps) * self.inputs
        places = np.arange(old.variables - self.size) + (self.taps[0] - taps[0]) * self.inputs
        moved = np.r_[: self.size, np.where((places >= 0) & (size + places < count), size + places, -1)]
        kept = {j: new for j, f in enumerate(old.factors) if -1 not in (new := tuple(moved[list(f)].tolist()))}
        monomials, rows = (
            Monomials.of(count, kept.values()),
            np.r_[: self.size, size : size + len(self.free) - self.size],
        )
        table = np.zeros((len(self.free) + size - self.size, len(monomials)))
        free, cells = (table == 0) & (monomials.degree < 2), np.ix_(rows, [monomials.index[f] for f in kept.values()])
        table[cells], free[cells], free[:size, 0] = self.table[:, list(kept)], self.free[:, list(kept)], False
        return Driven(Polynomial(monomials, self.polynomial.basis, table[:, None].copy()), free, size, taps)


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of a sample, as its `rows`. Each has a free first state."""

    sample: Batch
    rows: Array
    edges: Array

    @classmethod
    def of(cls, sample: Batch, starts: Array, lengths: Array, length: int) -> "Windows":
        counts = -(-lengths // length)
        part, total, count = ranges(0 * counts, counts), np.repeat(lengths, counts), np.repeat(counts, counts)
        sizes = (part + 1) * total // count - part * total // count
        return cls(sample, ranges(starts, lengths), np.r_[0, np.cumsum(sizes)].astype(np.int64))


class Simulation:
    """The weighted misses of each window's best orbit. `states` guesses the state at every row of the windows."""

    def __init__(
        self,
        model: Driven,
        windows: Windows,
        weight: Array,
        states: Array,
        signals: Array | None = None,
        rounds: int = 10,
    ) -> None:
        self.model, self.windows, self.weight = model, windows, weight
        rows, sample = windows.rows, windows.sample
        self.signals = sample.states[rows] if signals is None else signals
        self.points = np.hstack([states, sample.inputs[rows[:, None] + np.array(model.taps)].reshape(len(rows), -1)])
        self.miss, self._slope = np.empty_like(self.signals), np.empty((len(rows), len(model.free), model.size))
        launch(
            follow_windows, len(windows.edges) - 1, self.signals, weight, model.polynomial.monomials.tree,
            model.polynomial.coefficients, windows.edges, rounds, self.points, self.miss, self._slope,
        )  # fmt: skip
        self.value = float(np.nan_to_num((self.miss**2).sum(0) @ weight, nan=np.inf, posinf=np.inf))

    @property
    def states(self) -> Array:
        return self.points[:, : self.model.size]

    @property
    def unknowns(self) -> Array:
        return self.model.table[self.model.free]

    @property
    def spread(self) -> Array:
        """Each signal's mean square miss."""
        return np.nan_to_num((self.miss**2).mean(0), nan=1e30, posinf=1e30) + _EXACT**2

    def moved(self, step: Array) -> "Simulation":
        return Simulation(self.model.moved(step), self.windows, self.weight, self.states, self.signals)

    @cached_property
    def _sums(self) -> Array:
        """J^T J, with the misses as J's last column, less what the windows' first states explain."""
        free, edges, size = contiguous(np.argwhere(self.model.free), np.int64), self.windows.edges, self.model.size
        width = len(free) + 1
        out = np.zeros((lanes(len(edges) - 1, 2, 32 * width**2), width, width))
        starts, tree = np.zeros((len(edges) - 1, size, width + size)), self.model.polynomial.monomials.tree
        launch(
            simulation_normal,
            len(out),
            self.points,
            self.miss,
            self._slope,
            self.weight,
            tree,
            free,
            edges,
            out,
            starts,
        )
        own = starts[..., width:]
        floor = 1e-9 * np.einsum("wii->w", own) + self.value / len(self.miss) + 1e-300
        root = np.linalg.cholesky(np.nan_to_num(own) + floor[:, None, None] * np.eye(size))
        explained = (np.linalg.inv(root) @ starts[..., :width]).reshape(-1, width)
        return symmetric_sum(out) - explained.T @ explained

    @cached_property
    def normal(self) -> Array:
        """Stiff against changes of the state's coordinates, which the penalties would else reward for ever."""
        normal, gauge = self._sums[:-1, :-1], self.model.gauge()
        return normal + (gauge * (np.abs(np.diag(normal)) @ gauge**2)) @ gauge.T

    def rough_gradient(self) -> Array:
        return -self._sums[-1, :-1]

    def rough_product(self, direction: Array) -> Array:
        return self.normal @ direction

    @property
    def variance(self) -> float:
        """Of independent misses that would move the fit as much. Misses that are alike count as fewer."""
        echo = np.clip((self.miss[1:] * self.miss[:-1]).sum(0) @ self.weight / (self.value + 1e-300), 0.0, 0.9)
        return float((self.value / self.miss.size + _EXACT**2) * (1 + echo) / (1 - echo))


def learned_penalty(at: Simulation, before: Array | None = None) -> Array:
    """One prior variance for each kind of term, by a few rounds of MacKay's fixed point."""
    model, noise = at.model, at.variance
    output, column = np.nonzero(model.free)
    degree, powers = model.polynomial.monomials.degree[column], model.polynomial.monomials.powers[column]
    # A smooth input hardly tells its outer taps apart, and large ones would amplify a rougher input.
    # Large taps of the map would hide a multiple of the input in the state, which no signal shows.
    outward = np.repeat(np.abs(np.arange(len(model.taps)) - (len(model.taps) - 1) / 2).astype(int), model.inputs)
    kinds = np.c_[output >= model.size, degree, powers[:, model.size :].any(1), powers[:, model.size :] @ outward]
    plain = (degree < 2) & (kinds[:, 3] == 0) & ((output >= model.size) | (kinds[:, 2] == 0))
    if before is None or plain.all():
        return noise / np.where(plain, WIDEST, _FIRST)
    member, penalty = np.unique(kinds, axis=0, return_inverse=True)[1].ravel(), before
    variance = np.bincount(member, noise / penalty) / np.bincount(member)
    for _ in range(3):
        inverse = dense_inverse(at.normal, penalty)(np.eye(len(penalty)))
        best = at.unknowns - inverse @ (at.rough_gradient() + penalty * at.unknowns)
        variance = evidence_variances(member, best**2, np.maximum(1 - penalty * np.diag(inverse), 0.0), variance)
        penalty = noise / np.where(plain, WIDEST, variance[member])
    return penalty


@dataclass(frozen=True, eq=False)
class Solved:
    at: Simulation
    penalty: Array
    converged: bool


def fitted(start: Simulation, most: int, notify: Callable[[float], bool]) -> Solved:
    """After up to `most` steps, under penalties that are learned once the misses are near their least."""
    penalty, learned = learned_penalty(start), 0

    def linearise(at: Simulation, descent: Descent) -> Newton[Simulation] | None:
        nonlocal penalty, learned
        if not np.isfinite(at.value) or not np.isfinite(at.normal).all() or (at.miss**2).mean() < _EXACT**2:
            return None
        if descent.gain < 0.3 and learned < 2:
            penalty, learned = learned_penalty(at, penalty), learned + 1
        brake = max(descent.damping.factor, 1e-12) * np.abs(np.diag(at.normal))
        return Newton(at, penalty, dense_inverse(at.normal, penalty + brake), brake, provisional=not learned)

    stopping = Stopping(most, _SETTLED, inexact=10 * _SETTLED)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        end, descent = minimise(
            start, linearise, stopping, _DAMPING, lambda at: notify(float(np.sqrt((at.miss**2).mean())))
        )
    return Solved(end, penalty, bool(descent.converged or descent.gain < _CRAWLING or (end.miss**2).mean() < _CLEAN**2))
