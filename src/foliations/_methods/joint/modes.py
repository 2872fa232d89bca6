"""The joint map's steady state, and which of its eigenvalues are modes of the system.

A component that only follows the others, such as a harmonic, also gets an eigenvalue, and so does one that is lost
in the noise. The map keeps those as auxiliary coordinates, because they help its forecasts.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._algebra.ranks import quantile
from ..._data.batch import Batch, ranges
from ..._exceptions import DataError
from ..._linear.regression import least_squares
from ..._linear.spectrum import AUXILIARY, Mode, exponent_of, ranking
from ..._types import Array
from .regression import Normal, evaluate, orders_for
from .search import JointFit

_NEWTON_STEPS = 40  # most steps in the search for a fixed point. Budget.
_LONGEST_STEP = 0.25  # of that search, in units of the data's size. Empirical (simulations).
_CONVERGED_STEP = 1e-13  # a step this short ends it, in the same units. Empirical (simulations).
_FIXED_RESIDUAL = 1e-9  # a point that the map moves by less is fixed, in the same units. Empirical (simulations).
# The quantile of the samples' distances that says how close they come to a steady state. Empirical (simulations).
_NEAREST_QUANTILE = 0.01
_NEAR_SHARE = 0.25  # the share of the samples that count as near the steady state. Empirical (simulations).

_STRONG = 0.05  # a mode is strong if its size exceeds this share of the largest motion. Empirical (simulations).
_STRONG_MODE_ERROR = 0.5  # the largest relative standard error of a strong mode's exponent. Empirical (simulations).
_WEAK_MODE_ERROR = 0.02  # the largest relative standard error of a weak mode's exponent. Empirical (simulations).
# A relative standard error that marks a mode even without free motion; a component that follows the others has not
# shown less than five times this. Empirical (simulations).
_CERTAIN_MODE_ERROR = 2e-4
_STABILISATION = 0.03  # the share by which an exponent may differ between two sizes of model. Empirical (simulations).

_PRODUCT_DEGREE = 12  # the highest degree of a product of modes that may be mistaken for one. Empirical (simulations).
_MOST_PRODUCTS = 200  # such products that are compared with an exponent. Budget.
# The share of its decay rate by which a product's exponent may be off. Empirical (simulations).
_PRODUCT_TOLERANCE = 0.1

# A coordinate moves on its own if a graph over the other modes leaves this share of its nonlinear part's RMS.
# Empirical (simulations).
_FREE_SHARE = 0.3
# It never does if a graph leaves less than this share of its RMS on other runs. Empirical (simulations).
_SLAVED_SHARE = 2e-4
# Free motion must be this many times the noise, and times the graph's residual later in the runs.
# Empirical (simulations).
_STANDS_OUT = 3.0
# Free motion that lasts may be up to this factor larger later in the runs than at their start. Empirical (simulations).
_LASTING_RATIO = 2
_EARLY_SHARE = 0.25  # the share of the median run's length that counts as its start. Empirical (simulations).
# Free motion may be this many times a graph's residual, since the graph takes up a part. Empirical (simulations).
_ABSORBED = 1.5
# Samples that `orders_for` turns into a graph of at most 110 terms. With more, the graph absorbs the motion of runs
# that start alike. Empirical (simulations).
_GRAPH_ROWS = 440
# A graph's ridge for each sample, which keeps it from swinging between the runs. Empirical (simulations).
_LEAST_RIDGE = 1e-12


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
        """The number of the system's modes, without the auxiliary ones."""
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
    uncertainty = np.sqrt(np.mean(np.abs(changes) ** 2, 0)) / np.minimum(np.abs(logs), 1.0)
    uncertainty[_unstable_with_size(fit, steady, values[kept])] = np.inf
    blocks = [_real_block(vectors[:, j], bool(values[j].imag)) for j in kept]
    true, free = _free_motion(fit, steady, blocks, logs, uncertainty)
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
    """The end of Newton's search for a fixed point of the map. It may not have converged."""
    point = guess
    for _ in range(_NEWTON_STEPS):
        residual = np.nan_to_num(evaluate(step, point[None])[0] - point)
        change = np.linalg.lstsq(np.eye(len(point)) - np.nan_to_num(slope(step, point)), residual)[0]
        point = point + change / max(np.linalg.norm(change) / _LONGEST_STEP, 1.0)
        if np.linalg.norm(change) < _CONVERGED_STEP:
            break
    return point


def slope(step: Polynomial, point: Array) -> Array:
    return step.jacobian(point[None], np.ones((1, 1)))[0]


def _steady_state(step: Polynomial, z: Array, edges: Array) -> Array:
    """The fixed point of the map that the samples come closest to."""
    slowest = z[np.argmin(norms(evaluate(step, z) - z))]
    guesses = slowest, np.median(z[edges[1:] - 1], 0), np.median(z[edges[:-1]], 0), z.mean(0)
    points = np.array([fixed_point(step, guess) for guess in guesses])
    points = points[norms(evaluate(step, points) - points) < _FIXED_RESIDUAL]
    if not len(points):
        raise DataError("data do not surround a steady state. Record runs that approach or leave one.")
    return min(points, key=lambda point: quantile(norms(z - point), _NEAREST_QUANTILE))


def _unstable_with_size(fit: JointFit, steady: Array, values: Array) -> Array:
    """Which multipliers a model of another size lacks, as in a stabilisation diagram. Without noise, resampling
    cannot show those that only the ridge has fixed."""
    if fit.rival is None:
        return np.zeros(len(values), bool)
    guess = fit.runs.whole.states[norms(fit.z - steady).argmin(), : fit.rival.outputs].copy()
    guess[: len(steady)] = steady[: len(guess)]
    others = np.linalg.eigvals(slope(fit.rival, fixed_point(fit.rival, guess)))
    gaps = np.abs(others[:, None] / (values + 1e-300) - 1).min(0)
    return gaps > _STABILISATION * np.minimum(np.abs(np.log(values + 1e-300 + 0j)), 1.0)


def _real_block(vector: Array, pair: bool) -> Array:
    """An eigenvector as real columns of unit size, turned so that its largest entry is real and positive."""
    vector = vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()]))
    return np.sqrt(2) * np.c_[vector.real, -vector.imag] if pair else vector.real[:, None]


def _free_motion(
    fit: JointFit, steady: Array, blocks: list[Array], logs: Array, uncertainty: Array
) -> tuple[Array, Array]:
    """Which eigenvalues are modes, and the largest motion of each that is no function of those known better."""
    batch = fit.runs.whole
    left = np.linalg.inv(np.hstack(blocks))
    rows = np.split(left, np.cumsum([block.shape[1] for block in blocks])[:-1])
    coordinates = [(fit.z - steady) @ own.T for own in rows]
    sizes = np.array([norms(own).max() for own in coordinates])
    known = uncertainty < np.where(sizes > _STRONG * norms(fit.z - steady).max(), _STRONG_MODE_ERROR, _WEAK_MODE_ERROR)
    noise = batch.states[:, : len(left)] - fit.z
    # A growing mode is the source of all the motion, however well the others are known.
    first, *others = np.lexsort((uncertainty, ~(known & (logs.real > 0) & (uncertainty < _WEAK_MODE_ERROR))))
    true = np.arange(len(blocks)) == first
    for j in (j for j in others if known[j]):
        base = np.hstack([coordinates[k] for k in np.flatnonzero(true)])
        free, stands_out = _off_the_graph(fit, base, coordinates[j], logs[j].real)
        if stands_out > _STANDS_OUT * _rms(noise @ rows[j].T):
            true[j] = True
            sizes[j] = min(sizes[j], _ABSORBED * norms(free).max())
        else:  # along a few runs anything is a function of the others, but no harmonic has a sharp exponent of its own
            sharp = uncertainty[j] < _CERTAIN_MODE_ERROR and not _is_combination(logs[j], logs[true])
            true[j] = sharp and not _is_slaved(base, coordinates[j], logs[j].real, batch)
    return true, sizes


def graph_over(base: Array, others: Array, starts: Array) -> Polynomial:
    """Fit `others` as a polynomial of the coordinates in `base`. Runs begin at the rows `starts`."""
    order = orders_for(base.shape[1], min(len(base), _GRAPH_ROWS))[-1]
    fits = Normal.of(base, others, order, starts).fits(order)
    return next(fit for ridge, fit in fits if ridge >= _LEAST_RIDGE)


def _is_slaved(base: Array, own: Array, growth: float, batch: Batch) -> bool:
    """Whether a graph that is fitted to alternate runs predicts the coordinate in the rest.

    If so, the data never leave the graph, and an exponent across it is the ridge's choice, however small its error.
    """
    shown = _near(base, own) if growth > 0 else np.ones(len(base), bool)
    even = np.repeat(np.arange(len(batch.lengths)) % 2 == 0, batch.lengths)
    fitted = shown & even
    held = shown & ~even
    if not (fitted.any() and held.any()):
        return False
    starts = np.searchsorted(np.flatnonzero(fitted), batch.edges[:-1:2])
    free = own[held] - evaluate(graph_over(base[fitted], own[fitted], starts), base[held])
    return _rms(free) < _SLAVED_SHARE * _rms(own[held])


def _near(base: Array, own: Array) -> Array:
    """The samples in which a growing mode must show. Far from the steady state the manifold may fold over the base."""
    distance = norms(np.c_[base, own])
    return distance <= quantile(distance, _NEAR_SHARE)


def _off_the_graph(fit: JointFit, base: Array, own: Array, growth: float) -> tuple[Array, float]:
    """A coordinate's residual from a graph over the base, and its RMS, or zero if the graph itself is at fault.

    Decaying free motion either stands out at the start of the runs, or is much of the coordinate from there on.
    """
    batch = fit.runs.whole
    free = own - evaluate(graph_over(base, own, batch.edges[:-1]), base)
    age = ranges(0 * batch.lengths, batch.lengths)
    start_length = _EARLY_SHARE * np.median(batch.lengths)
    early = (age * abs(growth) < 1) & (age < start_length) & fit.runs.from_the_start
    if growth > 0:
        near = _near(base, own)
        graph = graph_over(base[near], own[near], np.zeros(1, int))
        stands_out = _is_substantial(own[near] - evaluate(graph, base[near]), base[near], own[near])
    else:
        first = _rms(free[early])
        later = _rms(free[~early])
        stands_out = first > _STANDS_OUT * later or _LASTING_RATIO * first > later and _is_substantial(free, base, own)
    return free, max(_rms(free), _rms(free[early])) * stands_out


def _is_substantial(free: Array, base: Array, own: Array) -> bool:
    """Whether the residual `free` is a large share of the part of `own` that is not affine in the base."""
    affine = np.c_[np.ones(len(base)), base]
    return _rms(free) > _FREE_SHARE * _rms(own - affine @ least_squares(affine, own))


def _is_combination(log: complex, known: Array) -> bool:
    """Whether a product of the known modes' coordinates has this exponent."""
    members = np.r_[known, known[known.imag != 0].conj()]
    sums = Monomials.weighted(np.ones(len(members)), _PRODUCT_DEGREE, _MOST_PRODUCTS).powers @ members
    tolerance = _PRODUCT_TOLERANCE * abs(log.real) + _CERTAIN_MODE_ERROR * abs(log)
    return bool(np.abs(np.exp(sums - log) - 1).min() < tolerance)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.vdot(values, values) / max(len(values), 1)))
