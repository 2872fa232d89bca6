"""From channels to a state: remove units, and find the directions in which the data really move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.norms import norms
from .._algebra.polynomial import Polynomial
from .._algebra.ranks import median, quantile
from .._cached import cached_property
from .._data.batch import Batch, spread
from .._exceptions import DataError, EmbeddingNeeded
from .._records.prepared import Prepared
from .._types import Array
from .harmonics import without_harmonics
from .regression import Regression, least_squares, lightest_columns, robust_weight, unexplained

_TEST_ROWS = 8000  # rows that a test looks at, since more would not change its verdict. Budget.
_ROWS_PER_TERM = 20  # rows that a test needs for each term. Empirical (states, decays).
# A change of this share of the energy over one stride shows real motion, however fine the sampling.
# Empirical (states, decays).
_STRIDE_CHANGE = 0.5
_STRIDES_PER_RUN = 4  # the fewest strides in a run of median length. Empirical (states, decays).
_CONSTANT = 1e-13  # a channel that varies by a smaller share of its value does so by rounding. Empirical (states).
# Singular values below this share of the largest count as zero: about twice the epsilon of single precision.
_DEPENDENT = 2e-7
_MOST_LISTED = 12  # channels, up to which those outside the state are listed among the modes. Convention.
_MOST_NAMED = 5  # channels that a note names. Convention.
_MOST_GRAPH_DIMENSIONS = 8  # dimensions of the state, up to which a graph over it is cheap. Budget.
_PLANAR_GRAPH_ORDER = 7  # the degree of a graph over one or two dimensions. Empirical (states, simulations).
_GRAPH_ORDER = 3  # its degree over more. Empirical (states, simulations).
_GRAPH_MONOMIALS = 400  # the most monomials in a graph. Budget.
_GRAPH_TERMS_PER_ROUND = 200  # the most terms in a graph, for each round of its regression. Budget.
_GRAPH_ROWS_PER_TERM = 16  # rows that a graph needs for each term. Empirical (states, simulations).
_OUTLIER_QUANTILE = 0.9  # the quantile of a graph's residuals that outliers are measured by. Empirical (states).
_OUTLIER_FACTOR = 3  # residuals beyond this many times that quantile lose weight. Empirical (states).
_ONE_BY_ONE = 16  # with more directions than this, only even counts beyond a graph's dimensions are tried. Budget.
_DIRECTIONS_TESTED = 24  # directions beyond the state that are tested; the later ones are weaker still. Budget.
_CHANCE_MARGIN = 3  # the factor over what noise alone gives. Empirical (states, decays).
# The largest share of the noise's energy that chance is taken to predict. Empirical (states, decays).
_MOST_CHANCE = 0.5
# The damping ratio up to which an oscillation can carry harmonics. Empirical (states, simulations).
_MOST_DAMPING = 0.1
# A present that leaves a smaller share of the future's energy is a state. Empirical (states, decays).
_PREDICTED = 0.04
# Without the past to compare, a present that leaves a larger share is none. Empirical (states, decays).
_UNPREDICTED = 0.3
_MEMORY_RATIO = 0.25  # the past matters if it cuts what the present leaves to this share. Empirical (states, decays).
# The same for nonlinear terms, which then account for the past's gain. Empirical (states, decays).
_NONLINEAR_RATIO = 0.4
_MEMORY_TERMS = 300  # the most nonlinear terms in that test. Budget.
_MEMORY_ORDER = 3  # their highest degree. Empirical (states, decays).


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
    frame = _by_predictability(replace(batch, states=free), plan.horizon)
    independent = batch.pairs / len(prepared.data.offsets)  # delayed copies share their noise
    test = _GraphTest(replace(batch, states=free), basis, values, plan.horizon, plan.neglected_motion, independent)
    active, frame = _drop_harmonics(test, *_reduce(test, frame), plan.neglected_beside_harmonics)
    state, rest = np.split(free @ frame, [active], 1)
    _require_state(replace(batch, states=state), values, plan.embedded, len(names))
    axes = np.zeros((len(names), active))
    axes[moving] = directions @ frame[:, :active]
    size[~moving] = 1.0
    rows = batch.followed()
    passive = np.zeros(0, complex)
    if rest.size and (plan.embedded or len(names) <= _MOST_LISTED):
        passive = np.linalg.eigvals(least_squares(rest[rows], rest[rows + 1])).astype(complex)
    return Subspace(mean, axes.T / size, axes * size[:, None], passive, notes)


def _listed(names: tuple[str, ...], indices: Any) -> str:
    more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
    return "channel " + ", ".join(repr(names[i]) for i in indices[:_MOST_NAMED]) + more


def _independent(free: Array) -> tuple[Array, Array]:
    """Returns orthonormal directions that span the data, and the columns that add none."""
    triangle = np.linalg.qr(free[spread(len(free), max(_TEST_ROWS, _ROWS_PER_TERM * free.shape[1]))], "r")
    _, sizes, directions = np.linalg.svd(triangle)
    rank = int((sizes > _DEPENDENT * sizes[0]).sum())
    favoured = triangle * np.linspace(1.001, 1, free.shape[1])  # of two twins, the first is kept
    return directions[:rank].T, np.sort(qr(favoured, mode="r", pivoting=True)[1][rank:])


def _by_predictability(batch: Batch, horizon: int) -> Array:
    """Returns orthonormal directions, those with the most predictable motion first. Noise comes last."""
    rows = batch.followed(horizon)
    now = batch.states.take(rows, 0)
    forecast = now @ least_squares(now, batch.states.take(rows + horizon, 0))
    frame = np.linalg.svd(forecast.T @ forecast + 1e-6 * batch.states.T @ batch.states)[0]
    return frame * np.where(np.einsum("si,si,si->i", *[batch.states @ frame] * 3) < 0, -1, 1)


@dataclass(frozen=True, eq=False)
class _GraphTest:
    """Tests whether some leading directions are a state, with the rest either noise or functions of them."""

    batch: Batch
    basis: Basis
    values: Array
    horizon: int
    tolerance: float
    independent: float  # how many samples are free of each other's noise

    @cached_property
    def rows(self) -> Array:
        rows = self.batch.followed(self.horizon)
        rows = rows[spread(len(rows), _TEST_ROWS // 2)]
        return np.r_[rows, rows + self.horizon]

    def passes(self, frame: Array, active: int) -> bool:
        states = self.batch.states.take(self.rows, 0)
        values = self.values.take(self.rows, 0)
        x = states @ frame[:, :active]
        rest = states @ frame[:, active : active + _DIRECTIONS_TESTED]
        if active <= _MOST_GRAPH_DIMENSIONS:
            x = x / x.std(0)
            rest = rest - fit_graph(x, rest, self.basis, values, graph_order(active), 1)(x, values)
        now, later = np.split(rest, 2)
        chance = min(_CHANCE_MARGIN * now.shape[1] / min(len(now), self.independent), _MOST_CHANCE)
        # Noise is steady, so what stands above the usual level is a short-lived mode, however hard to predict.
        energy = (now**2).sum(1)
        steady = min(_CHANCE_MARGIN * median(energy), energy.mean()) * len(energy)
        coherent = (1 - unexplained(now, later)) * (later**2).sum() - chance * steady
        if max(coherent, energy.sum() - steady) > self.tolerance**2 * (states**2).sum() / 2:
            return False
        return not _needs_memory(replace(self.batch, states=self.batch.states @ frame[:, :active]), self.values)


def _reduce(test: _GraphTest, frame: Array) -> tuple[int, Array]:
    """Returns the fewest directions that are a state, as their count and an orthonormal frame that starts with them."""
    count = len(frame)
    for active in range(1, count):
        if (active <= _MOST_GRAPH_DIMENSIONS or count <= _ONE_BY_ONE or active % 2 == 0) and test.passes(frame, active):
            return active, frame
        if active == 2:
            # With each channel scaled to unit size, harmonics can outweigh the oscillation that they follow.
            for plane in _oscillation_planes(test.batch, frame[:, :_DIRECTIONS_TESTED]):
                other = frame @ np.linalg.qr(plane, "complete")[0]
                if test.passes(other, 2):
                    return 2, other
    return count, frame


def _drop_harmonics(test: _GraphTest, active: int, frame: Array, tolerance: float) -> tuple[int, Array]:
    """Returns the result of `_reduce` without the harmonics in its state.

    `_reduce` takes harmonics into the state until its low-degree graph gives the rest.
    """
    if active <= 2:
        return active, frame
    state = without_harmonics(test.batch, test.basis, test.horizon, tolerance)
    fewer = state.shape[1]
    other = np.linalg.qr(state, "complete")[0]
    smaller = replace(test.batch, states=test.batch.states @ other[:, :fewer])
    useless = fewer > active or fewer == len(frame) or _needs_memory(smaller, test.values)
    return (active, frame) if useless else (fewer, other)


def _oscillation_planes(batch: Batch, frame: Array) -> list[Array]:
    """Returns the planes, in terms of `frame`, of the two slowest-turning persistent oscillations of a linear fit."""
    rows = batch.followed()
    rows = rows[spread(len(rows), _TEST_ROWS)]
    values, vectors = np.linalg.eig(least_squares(batch.states[rows] @ frame, batch.states[rows + 1] @ frame))
    angles = np.angle(values)
    lasting = np.flatnonzero((angles > 0) & (np.abs(values) > np.exp(-_MOST_DAMPING * angles)))
    planes = [np.stack([v.real, v.imag], 1) for v in vectors.T[lasting[np.argsort(angles[lasting])][:2]]]
    return [np.pad(plane, ((0, batch.states.shape[1] - len(plane)), (0, 0))) for plane in planes]


def graph_order(dimensions: int) -> int:
    return _PLANAR_GRAPH_ORDER if dimensions <= 2 else _GRAPH_ORDER


def fit_graph(x: Array, y: Array, basis: Basis, values: Array, order: int, rounds: int) -> Polynomial:
    """Fits y as a polynomial of x, by regression that is reweighted against outliers in later rounds."""
    monomials = Monomials.weighted(np.ones(x.shape[1]), order, _GRAPH_MONOMIALS)
    most = min(_GRAPH_TERMS_PER_ROUND * rounds, len(x) // _GRAPH_ROWS_PER_TERM)
    columns = lightest_columns(monomials, basis, np.ones(x.shape[1]), most)
    weight = np.ones(len(x))
    for _ in range(rounds):
        graph = Regression.build(monomials, basis, columns, x, values, y, weight).solve()
        residual = norms(y - graph(x, values))
        weight = robust_weight(residual, _OUTLIER_FACTOR * quantile(residual, _OUTLIER_QUANTILE) + 1e-300)
    return graph


def _needs_memory(batch: Batch, values: Array) -> bool:
    """Whether the past says much about the future that the present does not, so this is not a state."""
    x = batch.states
    stride = 1
    longest = max((int(np.median(batch.lengths)) - 1) // _STRIDES_PER_RUN, 1)
    while 2 * stride <= longest:
        rows = batch.followed(stride)
        rows = rows[spread(len(rows), _TEST_ROWS)]
        if ((x[rows + stride] - x[rows]) ** 2).sum() > _STRIDE_CHANGE * (x[rows] ** 2).sum():
            break
        stride *= 2
    rows = batch.followed(2 * stride) + stride
    has_past = len(rows) >= _ROWS_PER_TERM * x.shape[1]
    rows = rows if has_past else batch.followed(stride)
    rows = rows[spread(len(rows), _TEST_ROWS)]
    now = x[rows]
    future = x[rows + stride]
    alone = unexplained(now, future)
    if has_past and (x.shape[1] > 1 or alone < _UNPREDICTED):
        if alone < _PREDICTED or unexplained(np.hstack([x[rows - stride], now]), future) > _MEMORY_RATIO * alone:
            return False
    elif alone < _UNPREDICTED:
        return False
    # The past also stands in for nonlinear terms and for varying coefficients, so those get their chance.
    room = min(len(rows) // _ROWS_PER_TERM, _MEMORY_TERMS)
    now = now / now.std(0)
    powers = Monomials.weighted(np.ones(x.shape[1]), _MEMORY_ORDER, room).powers
    terms = [np.prod(now[:, row > 0] ** row[row > 0], 1, keepdims=True) for row in powers]
    terms += [now * column[:, None] for column in values[rows, 1 : 1 + room // x.shape[1]].T]
    return unexplained(np.hstack(terms), future) > _NONLINEAR_RATIO * alone


def _require_state(batch: Batch, values: Array, embedded: bool, channels: int) -> None:
    if not _needs_memory(batch, values):
        return
    remedy = "Call data.embed() with more delays" if embedded else "Embedding is needed: pass data.embed()"
    hint = " If time is the last axis, transpose the runs." if channels > batch.lengths.max() else ""
    raise EmbeddingNeeded(
        f"data: the {channels} channel{'s are' if channels > 1 else ' is'} not a full state, as with one sensor or "
        f"positions without velocities, or a forcing_frequency is missing. {remedy}, which adds delayed copies.{hint}"
    )
