"""From channels to a state: remove units, and find the directions in which the data really move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.ranks import median, quantile
from .._cached import cached_property
from .._data.batch import Batch, spread
from .._exceptions import DataError, EmbeddingNeeded
from .._records.prepared import Prepared
from .._types import Array
from .harmonics import without_harmonics
from .regression import Regression, least_squares, lightest_columns, norms, robust_weight, unexplained

# that a test looks at, since more would not change its verdict, and that it needs
_ROWS = 8000
_ROWS_A_TERM = 20
_MOVED = 0.5  # of the energy: a change over one stride that shows real motion, however fine the sampling
_CONSTANT = 1e-13  # of its own value: a channel that varies less does so by rounding
_DEPENDENT = 2e-7  # of the largest singular value, which is single precision
_LISTED = 12  # channels, up to which those outside the state are listed among the modes
_CURVED = 8  # dimensions, up to which a graph over the state is cheap
_ONE_BY_ONE = 16  # directions; of more, only even counts are tried as the state
_LOOKED_AT = 24  # directions beyond the state; the later ones are weaker still
_CHANCE = 3  # margin over what noise alone gives
_LASTING = 0.1  # the damping ratio up to which an oscillation can carry harmonics
_PREDICTED = 0.04  # of the future's energy: a present that leaves less is a state
_UNPREDICTED = 0.3  # of the same: without the past to compare, a present that leaves more is none
_REMEMBERED = 0.25  # of what the present leaves: if the past brings it below this, it matters
_NONLINEAR = 0.4  # the same for nonlinear terms, which then account for the past's gain


@dataclass(frozen=True, eq=False)
class Subspace:
    """Active coordinates are projection @ (x - mean). The other directions are noise, or follow from them."""

    mean: Array
    projection: Array  # (active, channels)
    lift: Array  # (channels, active)
    passive: Array  # multipliers that a linear fit would give the other directions
    notes: tuple[str, ...]

    def __call__(self, x: Array) -> Array:
        return (x - self.mean) @ self.projection.T


def find_subspace(prepared: Prepared, basis: Basis) -> Subspace:
    batch = prepared.sample
    plan = prepared.plan
    names = prepared.data.channels
    mean = batch.states.mean(0)
    values = basis(batch.theta)
    free = batch.states - mean
    free -= values @ least_squares(values, free)
    size = free.std(0)
    moving = size > _CONSTANT * np.abs(batch.states).max(0)
    if not moving.any():
        raise DataError("states never leave the steady state: every channel is constant. Record a transient.")
    if plan.one_unit:
        size = np.full(len(size), size.max())
    free = free[:, moving] / size[moving]
    directions, dependent = _independent(free)
    unused: dict[str, Any] = {
        "constant": np.flatnonzero(~moving),
        "duplicates or linear combinations of the others": []
        if plan.embedded or plan.one_unit
        else np.flatnonzero(moving)[dependent],
    }
    notes = tuple(f"Set aside as {why}: {_listed(names, which)}." for why, which in unused.items() if len(which))
    free = free @ directions
    turn = _by_predictability(replace(batch, states=free), plan.horizon)
    independent = batch.pairs / len(prepared.data.offsets)  # delayed copies share their noise
    test = _GraphTest(replace(batch, states=free), basis, values, plan.horizon, plan.neglected_motion, independent)
    active, turn = _drop_harmonics(test, *_reduce(test, turn), plan.neglected_beside_harmonics)
    state, rest = np.split(free @ turn, [active], 1)
    _require_state(replace(batch, states=state), values, plan.embedded, len(names))
    axes = np.zeros((len(names), active))
    axes[moving] = directions @ turn[:, :active]
    size[~moving] = 1.0
    rows = batch.followed()
    passive = np.zeros(0, complex)
    if rest.size and (plan.embedded or len(names) <= _LISTED):
        passive = np.linalg.eigvals(least_squares(rest[rows], rest[rows + 1])).astype(complex)
    return Subspace(mean, axes.T / size, axes * size[:, None], passive, notes)


def _listed(names: tuple[str, ...], indices: Any) -> str:
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return "channel " + ", ".join(repr(names[i]) for i in indices[:5]) + more


def _independent(free: Array) -> tuple[Array, Array]:
    """Orthonormal directions that span the data, and the columns that add none."""
    triangle = np.linalg.qr(free[spread(len(free), max(_ROWS, _ROWS_A_TERM * free.shape[1]))], "r")
    _, sizes, directions = np.linalg.svd(triangle)
    rank = int((sizes > _DEPENDENT * sizes[0]).sum())
    favoured = triangle * np.linspace(1.001, 1, free.shape[1])  # of two twins, the first is kept
    return directions[:rank].T, np.sort(qr(favoured, mode="r", pivoting=True)[1][rank:])


def _by_predictability(batch: Batch, horizon: int) -> Array:
    """Orthonormal directions, those with the most predictable motion first. Noise comes last."""
    rows = batch.followed(horizon)
    now = batch.states.take(rows, 0)
    forecast = now @ least_squares(now, batch.states.take(rows + horizon, 0))
    turn = np.linalg.svd(forecast.T @ forecast + 1e-6 * batch.states.T @ batch.states)[0]
    return turn * np.where(np.einsum("si,si,si->i", *[batch.states @ turn] * 3) < 0, -1, 1)


@dataclass(frozen=True, eq=False)
class _GraphTest:
    """Whether some leading directions are a state, with the rest either noise or functions of them."""

    batch: Batch
    basis: Basis
    values: Array
    horizon: int
    tolerance: float
    independent: float  # how many samples are free of each other's noise

    @cached_property
    def rows(self) -> Array:
        rows = self.batch.followed(self.horizon)
        rows = rows[spread(len(rows), _ROWS // 2)]
        return np.r_[rows, rows + self.horizon]

    def passes(self, turn: Array, active: int) -> bool:
        states = self.batch.states.take(self.rows, 0)
        values = self.values.take(self.rows, 0)
        x = states @ turn[:, :active]
        rest = states @ turn[:, active : active + _LOOKED_AT]
        if active <= _CURVED:
            x = x / x.std(0)
            rest = rest - fit_graph(x, rest, self.basis, values, 7 if active <= 2 else 3, 1)(x, values)
        now, later = np.split(rest, 2)
        chance = min(_CHANCE * now.shape[1] / min(len(now), self.independent), 0.5)
        # Noise is steady, so what stands above the usual level is a short-lived mode, however hard to predict.
        energy = (now**2).sum(1)
        steady = min(_CHANCE * median(energy), energy.mean()) * len(energy)
        coherent = (1 - unexplained(now, later)) * (later**2).sum() - chance * steady
        if max(coherent, energy.sum() - steady) > self.tolerance**2 * (states**2).sum() / 2:
            return False
        return not _needs_memory(replace(self.batch, states=self.batch.states @ turn[:, :active]), self.values)


def _reduce(test: _GraphTest, turn: Array) -> tuple[int, Array]:
    """The fewest directions that are a state, and orthonormal directions that start with them."""
    count = len(turn)
    for active in range(1, count):
        if (active <= _CURVED or count <= _ONE_BY_ONE or active % 2 == 0) and test.passes(turn, active):
            return active, turn
        if active == 2:
            # With each channel scaled to unit size, harmonics can outweigh the oscillation that they follow.
            for plane in _oscillation_planes(test.batch, turn[:, :_LOOKED_AT]):
                other = turn @ np.linalg.qr(plane, "complete")[0]
                if test.passes(other, 2):
                    return 2, other
    return count, turn


def _drop_harmonics(test: _GraphTest, active: int, turn: Array, tolerance: float) -> tuple[int, Array]:
    """As `_reduce`, which takes harmonics into the state until its low-degree graph gives the rest."""
    if active <= 2:
        return active, turn
    state = without_harmonics(test.batch, test.basis, test.horizon, tolerance)
    fewer = state.shape[1]
    other = np.linalg.qr(state, "complete")[0]
    smaller = replace(test.batch, states=test.batch.states @ other[:, :fewer])
    useless = fewer > active or fewer == len(turn) or _needs_memory(smaller, test.values)
    return (active, turn) if useless else (fewer, other)


def _oscillation_planes(batch: Batch, turn: Array) -> list[Array]:
    """Coordinates, in terms of `turn`, of the two slowest-turning persistent oscillations of a linear fit."""
    rows = batch.followed()
    rows = rows[spread(len(rows), _ROWS)]
    values, vectors = np.linalg.eig(least_squares(batch.states[rows] @ turn, batch.states[rows + 1] @ turn))
    angles = np.angle(values)
    lasting = np.flatnonzero((angles > 0) & (np.abs(values) > np.exp(-_LASTING * angles)))
    planes = [np.stack([v.real, v.imag], 1) for v in vectors.T[lasting[np.argsort(angles[lasting])][:2]]]
    return [np.pad(plane, ((0, batch.states.shape[1] - len(plane)), (0, 0))) for plane in planes]


def fit_graph(x: Array, y: Array, basis: Basis, values: Array, order: int, rounds: int) -> Polynomial:
    """y as a polynomial of x, by regression that is reweighted against outliers in later rounds."""
    monomials = Monomials.weighted(np.ones(x.shape[1]), order, 400)
    columns = lightest_columns(monomials, basis, np.ones(x.shape[1]), min(200 * rounds, len(x) // 16))
    weight = np.ones(len(x))
    for _ in range(rounds):
        graph = Regression.build(monomials, basis, columns, x, values, y, weight).solve()
        residual = norms(y - graph(x, values))
        weight = robust_weight(residual, 3 * quantile(residual, 0.9) + 1e-300)
    return graph


def _needs_memory(batch: Batch, values: Array) -> bool:
    """Whether the past says much about the future that the present does not, so this is not a state."""
    x = batch.states
    stride = 1
    longest = max((int(np.median(batch.lengths)) - 1) // 4, 1)
    while 2 * stride <= longest:
        rows = batch.followed(stride)
        rows = rows[spread(len(rows), _ROWS)]
        if ((x[rows + stride] - x[rows]) ** 2).sum() > _MOVED * (x[rows] ** 2).sum():
            break
        stride *= 2
    rows = batch.followed(2 * stride) + stride
    remembered = len(rows) >= _ROWS_A_TERM * x.shape[1]
    rows = rows if remembered else batch.followed(stride)
    rows = rows[spread(len(rows), _ROWS)]
    now = x[rows]
    future = x[rows + stride]
    alone = unexplained(now, future)
    if remembered and (x.shape[1] > 1 or alone < _UNPREDICTED):
        if alone < _PREDICTED or unexplained(np.hstack([x[rows - stride], now]), future) > _REMEMBERED * alone:
            return False
    elif alone < _UNPREDICTED:
        return False
    # The past also stands in for nonlinear terms and for varying coefficients, so those get their chance.
    room = min(len(rows) // _ROWS_A_TERM, 300)
    now = now / now.std(0)
    powers = Monomials.weighted(np.ones(x.shape[1]), 3, room).powers
    terms = [np.prod(now[:, row > 0] ** row[row > 0], 1, keepdims=True) for row in powers]
    terms += [now * column[:, None] for column in values[rows, 1 : 1 + room // x.shape[1]].T]
    return unexplained(np.hstack(terms), future) > _NONLINEAR * alone


def _require_state(batch: Batch, values: Array, embedded: bool, channels: int) -> None:
    if not _needs_memory(batch, values):
        return
    remedy = "Call data.embed() with more delays" if embedded else "Embedding is needed: pass data.embed()"
    hint = " If time is the last axis, transpose the runs." if channels > batch.lengths.max() else ""
    raise EmbeddingNeeded(
        f"data: the {channels} channel{'s are' if channels > 1 else ' is'} not a full state, as with one sensor or "
        f"positions without velocities, or a forcing_frequency is missing. {remedy}, which adds delayed copies.{hint}"
    )
