"""From channels to a state: remove units, and find the directions in which the data really move."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._data.batch import Batch, spread
from .._exceptions import DataError, EmbeddingNeeded
from .._types import Array
from .regression import Regression, least_squares, lightest_columns, norms, robust_weight, unexplained

FEW_RUNS = 4
_ROWS = 8000


@dataclass(frozen=True, eq=False)
class Subspace:
    """Active coordinates are projection @ (x - mean). The other directions are noise, or follow from them."""

    mean: Array
    projection: Array  # (active, channels)
    lift: Array  # (channels, active)
    passive: Array  # multipliers that a linear fit would give the other directions

    def __call__(self, x: Array) -> Array:
        return (x - self.mean) @ self.projection.T


def find_subspace(batch: Batch, basis: Basis, names: tuple[str, ...], span: int, notes: list[str]) -> Subspace:
    """`span` is the length of the delay window, 0 without one. Warnings are added to `notes`."""
    mean, values = batch.states.mean(0), basis(batch.where)
    free = batch.states - mean
    free -= values @ least_squares(values, free)
    size = free.std(0)
    moving = size > 1e-13 * np.abs(batch.states).max(0)
    if not moving.any():
        raise DataError("states never leave the steady state: every channel is constant. Record a transient.")
    if not moving.all():
        notes.append(f"Set aside as constant: {_listed(names, np.flatnonzero(~moving))}.")
    free = free[:, moving] / size[moving]
    directions = _independent(free, tuple(np.array(names, object)[moving]), [] if span else notes)
    free = free @ directions
    horizon = min(span + 1, max(int(np.median(batch.lengths)) // 2, 1))
    turn = _by_predictability(replace(batch, states=free), horizon)
    ranked = replace(batch, states=free @ turn)
    # Measured decays always carry a little of something else; many clean runs are taken at their word.
    tolerance = 0.02 if span or len(np.unique(batch.runs)) <= FEW_RUNS else 0.002
    active = _active_dimension(ranked, basis, values, horizon, tolerance)
    _require_state(replace(batch, states=ranked.states[:, :active]), span, len(names))
    axes = np.zeros((len(names), active))
    axes[moving] = directions @ turn[:, :active]
    size[~moving] = 1.0
    rows, rest = batch.followed(), ranked.states[:, active:]
    passive = np.zeros(0, complex)
    if rest.size and (span or len(names) <= 12):
        passive = np.linalg.eigvals(least_squares(rest[rows], rest[rows + 1])).astype(complex)
    return Subspace(mean, axes.T / size, axes * size[:, None], passive)


def _listed(names: tuple[str, ...], indices: Array) -> str:
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return "channel " + ", ".join(repr(names[i]) for i in indices[:5]) + more


def _independent(free: Array, names: tuple[str, ...], notes: list[str]) -> Array:
    """Orthonormal directions that span the data to within single precision."""
    triangle = np.linalg.qr(free[spread(len(free), max(_ROWS, 20 * len(names)))], "r")
    _, sizes, directions = np.linalg.svd(triangle)
    rank = int((sizes > 2e-7 * sizes[0]).sum())
    if rank < len(names):
        favoured = triangle * np.linspace(1.001, 1, len(names))  # of two twins, the first is kept
        extra = np.sort(qr(favoured, mode="r", pivoting=True)[1][rank:])
        notes.append(f"Set aside as duplicates or linear combinations of the others: {_listed(names, extra)}.")
    return directions[:rank].T


def _by_predictability(batch: Batch, horizon: int) -> Array:
    """Orthonormal directions, those with the most predictable motion first. Noise comes last."""
    rows = batch.followed(horizon)
    now = batch.states[rows]
    forecast = now @ least_squares(now, batch.states[rows + horizon])
    turn = np.linalg.svd(forecast.T @ forecast + 1e-6 * batch.states.T @ batch.states)[0]
    return turn * np.where(((batch.states @ turn) ** 3).sum(0) < 0, -1, 1)


def _active_dimension(batch: Batch, basis: Basis, values: Array, horizon: int, tolerance: float) -> int:
    """The fewest leading coordinates that are a state, with the rest either noise or functions of them."""
    rows = batch.followed(horizon)
    rows = rows[spread(len(rows), _ROWS // 2)]
    both = np.r_[rows, rows + horizon]
    states, values = batch.states[both], values[both]
    total, count = (states**2).sum() / 2, states.shape[1]
    for active in range(1, count):
        if active > 8 and active % 2 and count > 16:
            continue
        x, rest = states[:, :active] / states[:, :active].std(0), states[:, active : active + 24]
        if active <= 8:
            rest = rest - fit_graph(x, rest, basis, values, 7 if active <= 2 else 3, 1)(x, values)
        now, later = np.split(rest, 2)
        chance = 3 * now.shape[1] / len(now)
        coherent = (1 - unexplained(now, later) - chance) * (later**2).sum()
        if coherent < tolerance**2 * total and not _needs_memory(replace(batch, states=batch.states[:, :active])):
            return active
    return count


def fit_graph(x: Array, y: Array, basis: Basis, values: Array, order: int, rounds: int) -> Polynomial:
    """y as a polynomial of x, by regression that is reweighted against outliers in later rounds."""
    monomials = Monomials.weighted(np.ones(x.shape[1]), order, 400)
    columns = lightest_columns(monomials, basis, np.ones(x.shape[1]), min(200 * rounds, len(x) // 16))
    weight = np.ones(len(x))
    for _ in range(rounds):
        graph = Regression.build(monomials, basis, columns, x, values, y, weight).solve()[0]
        miss = norms(y - graph(x, values))
        weight = robust_weight(miss, 3 * float(np.quantile(miss, 0.9)) + 1e-300)
    return graph


def _needs_memory(batch: Batch) -> bool:
    """Whether the past says much about the future that the present does not, so this is not a state."""
    x, stride = batch.states, 1
    longest = max((int(np.median(batch.lengths)) - 1) // 4, 1)
    while 2 * stride <= longest:  # far enough for real motion, however fine the sampling
        rows = batch.followed(stride)
        rows = rows[spread(len(rows), _ROWS)]
        if ((x[rows + stride] - x[rows]) ** 2).sum() > 0.5 * (x[rows] ** 2).sum():
            break
        stride *= 2
    rows = batch.followed(2 * stride)
    if len(rows) < 20 * x.shape[1]:
        rows = batch.followed(stride)
        return unexplained(x[rows], x[rows + stride]) > 0.3
    rows = rows[spread(len(rows), _ROWS)]
    past, now, future = x[rows], x[rows + stride], x[rows + 2 * stride]
    alone = unexplained(now, future)
    if x.shape[1] == 1 and alone > 0.3:
        return True
    return alone > 0.04 and unexplained(np.hstack([past, now]), future) < 0.25 * alone


def _require_state(batch: Batch, span: int, channels: int) -> None:
    if not _needs_memory(batch):
        return
    remedy = "Call data.embed() with more delays" if span else "Embedding is needed: pass data.embed()"
    hint = " If time is the last axis, transpose the runs." if channels > batch.lengths.max() else ""
    raise EmbeddingNeeded(
        f"data: the {channels} channel{'s are' if channels > 1 else ' is'} not a full state, as with one sensor or "
        f"positions without velocities, or a forcing_frequency is missing. {remedy}, which adds delayed copies.{hint}"
    )
