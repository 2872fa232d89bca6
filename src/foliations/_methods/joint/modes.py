"""The joint map's steady state, and which of its eigenvalues are modes of the system.

A component that only follows the others, such as a harmonic, also gets an eigenvalue, and so does one that is lost
in the noise. The map keeps those as auxiliary coordinates, because they help its forecasts.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.ranks import quantile
from ..._data.batch import Batch, ranges
from ..._exceptions import DataError
from ..._linear.regression import least_squares, norms
from ..._linear.spectrum import AUXILIARY, Mode, exponent_of, ranking
from ..._types import Array
from .regression import Normal, evaluate, orders_for
from .search import JointFit

_NEWTON_STEPS = 40
_NEAREST = 0.01  # the quantile of the samples' distances that says how close they come to a steady state
_NEAR = 0.25  # the share of the samples that count as near it
# an exponent's standard error over itself: enough for a weak mode, and for a strong one
_SHARP = 0.02
_VAGUE = 0.5
_CERTAIN = 2e-4  # the same: a component that follows the others has not shown less than five times this
# the degree and the count of the products that may be taken for a mode
_HIGHEST = 12
_PRODUCTS = 200
_ALIKE = 0.1  # of its decay rate, by which such a product's exponent may be off
_STABLE = 0.03  # of an exponent: how far it may differ between two sizes of model
_STRONG = 0.05  # of the largest motion
_FREE = 0.3  # of a coordinate's RMS: what a graph over the other modes leaves of one that moves on its own
_SLAVED = 2e-4  # of the same: what a graph leaves, on other runs, of one that never moves on its own
_STANDS_OUT = 3.0  # times the noise, and times what the graph misses later in the runs
_ABSORBED = 1.5  # times what a graph misses, which free motion may be, since the graph takes up a part
_ROWS = 440  # sets the graph's size at 110 terms. With more, it absorbs the motion of runs that start alike.
_RIDGE = 1e-12  # the least, which keeps it from swinging between the runs


@dataclass(frozen=True, eq=False)
class Modes:
    """The system's modes in the order of the spectrum, and then the auxiliary ones."""

    steady: Array
    frame: Array  # components = steady + frame @ modal coordinates
    modes: tuple[Mode, ...]
    errors: Array  # the standard error of each exponent's real part
    free: Array  # the largest size of each mode's own motion, as opposed to what the others drive

    @property
    def count(self) -> int:
        """Of the system's modes."""
        return sum(not mode.artefact for mode in self.modes)

    @property
    def dimension(self) -> int:
        return sum(mode.dimension for mode in self.modes[: self.count])

    @property
    def slots(self) -> tuple[tuple[int, ...], ...]:
        edges = np.cumsum([0, *(mode.dimension for mode in self.modes)])
        return tuple(tuple(range(a, b)) for a, b in zip(edges[:-1], edges[1:], strict=True))

    def coordinates(self, z: Array) -> Array:
        return np.linalg.solve(self.frame, (z - self.steady).T).T


def modes_of(fit: JointFit, dt: float) -> Modes:
    steady = _steady_state(fit.step, fit.z, fit.runs.whole.edges)
    values, vectors = np.linalg.eig(slope(fit.step, steady))
    left = np.linalg.inv(vectors)
    kept = np.flatnonzero(values.imag >= 0)
    slopes = np.array([slope(other, steady) for other in fit.bootstrap])
    changes = (np.einsum("ji,rik,kj->rj", left, slopes, vectors) / (values + 1e-300) - 1)[:, kept]
    logs = np.log(values[kept] + 1e-300 + 0j)
    # A multiplier near zero has a huge exponent, which is no better known for that.
    vagueness = np.sqrt(np.mean(np.abs(changes) ** 2, 0)) / np.minimum(np.abs(logs), 1.0)
    vagueness[_unstable_with_size(fit, steady, values[kept])] = np.inf
    blocks = [_real_block(vectors[:, j], bool(values[j].imag)) for j in kept]
    true, free = _free_motion(fit, steady, blocks, logs, vagueness)
    modes = [
        Mode(exponent_of(complex(values[j]), dt), block.shape[1], "" if own else AUXILIARY)
        for j, block, own in zip(kept, blocks, true, strict=True)
    ]
    errors = np.sqrt(np.mean(changes.real**2, 0)) / dt
    order = ranking(modes, errors)
    return Modes(
        steady, np.hstack([blocks[j] for j in order]), tuple(modes[j] for j in order), errors[order], free[order]
    )


def fixed_point(step: Polynomial, guess: Array) -> Array:
    """By Newton's method, which may not have converged."""
    point = guess
    for _ in range(_NEWTON_STEPS):
        residual = np.nan_to_num(evaluate(step, point[None])[0] - point)
        change = np.linalg.lstsq(np.eye(len(point)) - np.nan_to_num(slope(step, point)), residual)[0]
        point = point + change / max(4 * np.linalg.norm(change), 1.0)
        if np.linalg.norm(change) < 1e-13:
            break
    return point


def slope(step: Polynomial, point: Array) -> Array:
    return step.jacobian(point[None], np.ones((1, 1)))[0]


def _steady_state(step: Polynomial, z: Array, edges: Array) -> Array:
    """Of the map's fixed points, the one that the samples come closest to."""
    slowest = z[np.argmin(norms(evaluate(step, z) - z))]
    guesses = slowest, np.median(z[edges[1:] - 1], 0), np.median(z[edges[:-1]], 0), z.mean(0)
    points = np.array([fixed_point(step, guess) for guess in guesses])
    points = points[norms(evaluate(step, points) - points) < 1e-9]
    if not len(points):
        raise DataError("data do not surround a steady state. Record runs that approach or leave one.")
    return min(points, key=lambda point: quantile(norms(z - point), _NEAREST))


def _unstable_with_size(fit: JointFit, steady: Array, values: Array) -> Array:
    """Which multipliers a model of another size lacks, as in a stabilisation diagram. Without noise, resampling
    cannot show those that only the ridge has fixed."""
    if fit.rival is None:
        return np.zeros(len(values), bool)
    guess = fit.runs.whole.states[norms(fit.z - steady).argmin(), : fit.rival.outputs].copy()
    guess[: len(steady)] = steady[: len(guess)]
    others = np.linalg.eigvals(slope(fit.rival, fixed_point(fit.rival, guess)))
    gaps = np.abs(others[:, None] / (values + 1e-300) - 1).min(0)
    return gaps > _STABLE * np.minimum(np.abs(np.log(values + 1e-300 + 0j)), 1.0)


def _real_block(vector: Array, pair: bool) -> Array:
    """Columns of unit size, with the largest entry real and positive."""
    vector = vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()]))
    return np.sqrt(2) * np.c_[vector.real, -vector.imag] if pair else vector.real[:, None]


def _free_motion(
    fit: JointFit, steady: Array, blocks: list[Array], logs: Array, vagueness: Array
) -> tuple[Array, Array]:
    """Which eigenvalues are modes, and the largest motion of each that is no function of those known better."""
    batch = fit.runs.whole
    left = np.linalg.inv(np.hstack(blocks))
    rows = np.split(left, np.cumsum([block.shape[1] for block in blocks])[:-1])
    coordinates = [(fit.z - steady) @ own.T for own in rows]
    sizes = np.array([norms(own).max() for own in coordinates])
    known = vagueness < np.where(sizes > _STRONG * norms(fit.z - steady).max(), _VAGUE, _SHARP)
    noise = batch.states[:, : len(left)] - fit.z
    # A growing mode is the source of all the motion, however well the others are known.
    first, *others = np.lexsort((vagueness, ~(known & (logs.real > 0) & (vagueness < _SHARP))))
    true = np.arange(len(blocks)) == first
    for j in (j for j in others if known[j]):
        base = np.hstack([coordinates[k] for k in np.flatnonzero(true)])
        free, stands_out = _off_the_graph(fit, base, coordinates[j], logs[j].real)
        if stands_out > _STANDS_OUT * _rms(noise @ rows[j].T):
            true[j] = True
            sizes[j] = min(sizes[j], _ABSORBED * norms(free).max())
        else:  # along a few runs anything is a function of the others, but no harmonic has a sharp exponent of its own
            sharp = vagueness[j] < _CERTAIN and not _is_combination(logs[j], logs[true])
            true[j] = sharp and not _is_slaved(base, coordinates[j], logs[j].real, batch)
    return true, sizes


def graph_over(base: Array, others: Array, starts: Array) -> Polynomial:
    """Some coordinates of the samples, as a polynomial of those in the base. Runs begin at the rows `starts`."""
    order = orders_for(base.shape[1], min(len(base), _ROWS))[-1]
    fits = Normal.of(base, others, order, starts).fits(order)
    return next(fit for ridge, fit in fits if ridge >= _RIDGE)


def _is_slaved(base: Array, own: Array, growth: float, batch: Batch) -> bool:
    """Whether a graph from every other run gives a coordinate in the rest. If so, the data never leave the graph, and
    an exponent across it is the ridge's choice, however sharp."""
    shown = _near(base, own) if growth > 0 else np.ones(len(base), bool)
    even = np.repeat(np.arange(len(batch.lengths)) % 2 == 0, batch.lengths)
    fitted = shown & even
    held = shown & ~even
    if not (fitted.any() and held.any()):
        return False
    starts = np.searchsorted(np.flatnonzero(fitted), batch.edges[:-1:2])
    free = own[held] - evaluate(graph_over(base[fitted], own[fitted], starts), base[held])
    return _rms(free) < _SLAVED * _rms(own[held])


def _near(base: Array, own: Array) -> Array:
    """The samples in which a growing mode must show. Far from the steady state the manifold may fold over the base."""
    distance = norms(np.c_[base, own])
    return distance <= quantile(distance, _NEAR)


def _off_the_graph(fit: JointFit, base: Array, own: Array, growth: float) -> tuple[Array, float]:
    """What a graph over the base misses of a coordinate, and its RMS where that is more than the graph's own fault.

    Decaying free motion either stands out at the start of the runs, or is much of the coordinate from there on.
    """
    batch = fit.runs.whole
    free = own - evaluate(graph_over(base, own, batch.edges[:-1]), base)
    age = ranges(0 * batch.lengths, batch.lengths)
    quarter = np.median(batch.lengths) / 4
    early = (age * abs(growth) < 1) & (age < quarter) & fit.runs.from_the_start
    if growth > 0:
        near = _near(base, own)
        graph = graph_over(base[near], own[near], np.zeros(1, int))
        stands_out = _is_much(own[near] - evaluate(graph, base[near]), base[near], own[near])
    else:
        first = _rms(free[early])
        later = _rms(free[~early])
        stands_out = first > _STANDS_OUT * later or 2 * first > later and _is_much(free, base, own)
    return free, max(_rms(free), _rms(free[early])) * stands_out


def _is_much(free: Array, base: Array, own: Array) -> bool:
    """Of the part of a coordinate that is not linear in the base."""
    affine = np.c_[np.ones(len(base)), base]
    return _rms(free) > _FREE * _rms(own - affine @ least_squares(affine, own))


def _is_combination(log: complex, known: Array) -> bool:
    """Whether a product of the known modes' coordinates has this exponent."""
    members = np.r_[known, known[known.imag != 0].conj()]
    sums = Monomials.weighted(np.ones(len(members)), _HIGHEST, _PRODUCTS).powers @ members
    return bool(np.abs(np.exp(sums - log) - 1).min() < _ALIKE * abs(log.real) + _CERTAIN * abs(log))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.vdot(values, values) / max(len(values), 1)))
