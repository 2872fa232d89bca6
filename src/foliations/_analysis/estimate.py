"""The reduced state at the end of a measured history: the orbit that fits as much of it as one orbit can."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solver.starts import fit_starts
from .._solver.stopping import Stopping
from .._solver.windows import growing_windows
from .._types import Array

_LONGEST_WINDOW = 2**15  # samples; more would average no noise that matters. Budget.
_MOST_STEPS = 12  # of Gauss-Newton on one window. Budget.
# A fit ends at a step that gains less than this share of one value's squared residual. Such a step moves the start by
# sqrt(0.01), a tenth of its standard error.
_LEAST_GAIN = 0.01
# A longer orbit may raise the squared residuals on a shorter window by this many variances for each unknown.
# Empirical (states, decays).
_CHANCE_PER_UNKNOWN = 3.0
_CHANCE_OFFSET = 8.0  # variances that it may add besides. Empirical (states, decays).
_MOST_REFUSALS = 2  # windows stop growing after so many in a row; one may be chance. Empirical (states, decays).
# Caps the residuals' lag-one correlation in their effective variance. Empirical (states, decays).
_MOST_CORRELATION = 0.8
# An RMS residual above this share of the motion starts a search for a recent hit. Empirical (decays).
_HIT_RESIDUAL = 0.1
_HIT_GAIN = 0.05  # there was one if a shorter window cuts the mean square residual to this share. Empirical (decays).
_HIT_SHRINK = 0.8  # the ratio of successive windows in that search. Empirical (decays).
_PHASE_GUESSES = 12  # first guesses of each phase, if it is unknown. Budget.
_REFINED_GUESSES = 3  # the best of them, which are refined. Budget.
# Over its usual size, a value's RMS motion counts as at least this share of the largest. Empirical (states, decays).
_SIZE_FLOOR = 1e-3
# In the weights, its noise counts as at least this share of its motion. Empirical (states, decays).
_NOISE_FLOOR = 1e-2
_SAMPLES_AN_EXPONENT = 8  # a window needs so many for each of `History.others` to project them out. Empirical (decays).
_RCOND = 1e-6  # that projection drops singular values below this share of the largest. Empirical (decays).


@dataclass(frozen=True, eq=False)
class History:
    """The problem of fitting an orbit's start to a measured history."""

    # Of unknowns (candidates, count) at sample `first`, on the samples up to `stop`: (candidates, samples, values).
    residuals: Callable[[Array, int, int], Array]
    guess: Callable[[int, int, Array], Array]  # the state, from those samples and the phases' offset
    sizes: Array  # the state's usual size, by coordinate
    phases: int  # unknown offsets of the phases, which follow the state
    length: int
    shortest: int  # samples that determine the state
    least: int  # samples that will do after a hit
    others: Array  # exponents per sample of what else may be in the signals


@dataclass(frozen=True, eq=False)
class Estimate:
    unknowns: Array
    first: int
    residual: Array  # (samples, values), less what else is in the signals
    offset: Array  # of each value


def estimate(history: History) -> Estimate:
    """Fit windows that grow back from the last sample, for as long as their orbits fit the later samples as well."""
    window = min(history.shortest, history.length)
    best, weight = _first_fit(history, history.length - window)
    if (recent := _since_a_hit(history, best, weight)) is not None:
        return recent
    refused = 0
    while window < min(history.length, _LONGEST_WINDOW) and refused < _MOST_REFUSALS:
        window = history.length if 3 * window > history.length else 2 * window
        trial = _follow(history, history.length - window, best.unknowns[len(history.sizes) :], weight)
        count = len(best.unknowns)
        own = best.residual * weight
        later = _projected(history, trial.residual[None, -len(own) :])[0][0] * weight
        increase = (later**2).sum() - (own**2).sum()
        allowed = (_CHANCE_PER_UNKNOWN * count + _CHANCE_OFFSET) * _variance(own, count)
        if increase <= allowed:
            best = trial
            refused = 0
        else:
            refused += 1
    return best


def _since_a_hit(history: History, usual: Estimate, weight: Array) -> Estimate | None:
    """Look for a recent hit: return the longest shorter window that is fitted far better than `usual`, if any."""
    window = len(usual.residual)
    count = len(usual.unknowns)
    fits = []
    if _mean_square(usual, weight, count) < _HIT_RESIDUAL**2 * np.mean((_motion(history, usual.first) * weight) ** 2):
        return None
    while (window := int(_HIT_SHRINK * window)) >= history.least:
        fits.append(_follow(history, history.length - window, usual.unknowns[len(history.sizes) :], weight))
    squares = np.nan_to_num([_mean_square(fit, weight, count) for fit in fits], nan=np.inf)
    if not squares.min(initial=np.inf) < _HIT_GAIN * _mean_square(usual, weight, count):
        return None
    return fits[int(np.argmax(squares <= squares.min() / np.sqrt(_HIT_GAIN)))]


def _mean_square(fit: Estimate, weight: Array, count: int) -> float:
    return float(((fit.residual * weight) ** 2).sum()) / max(fit.residual.size - count, 1)


def _motion(history: History, first: int) -> Array:
    """Return the motion about the steady state from sample `first` on, as the residuals of a start at rest."""
    return history.residuals(np.zeros((1, len(history.sizes) + history.phases)), first, history.length)[0]


def _variance(residual: Array, count: int) -> float:
    """Return the variance of independent noise that would move a fit as much as these correlated residuals."""
    total = float((residual**2).sum()) + 1e-300
    correlation = float(np.clip((residual[1:] * residual[:-1]).sum() / total, 0.0, _MOST_CORRELATION))
    return total / max(residual.size - count, 1) * (1 + correlation) / (1 - correlation)


def _sizes(history: History, first: int) -> Array:
    """Return each value's RMS motion. Values may have units of their own, so each is floored by its usual size."""
    size = np.sqrt((_motion(history, first) ** 2).mean(0))
    states = np.vstack([0 * history.sizes, np.diag(history.sizes / 2)])
    found = np.nan_to_num(history.residuals(np.pad(states, ((0, 0), (0, history.phases))), first, first + 1)[:, 0])
    usual = np.hypot(np.abs(found[1:] - found[0]).max(0), size) + 1e-300
    return np.maximum(size, _SIZE_FLOOR * usual * (size / usual).max()) + 1e-300


def _first_fit(history: History, first: int) -> tuple[Estimate, Array]:
    """Fit the shortest window, and return the fit with a weight for each value, the inverse of its RMS residual."""
    size = _sizes(history, first)
    offsets = (
        np.indices((_PHASE_GUESSES,) * history.phases).reshape(history.phases, _PHASE_GUESSES**history.phases).T
        * 2
        * np.pi
        / _PHASE_GUESSES
    )
    starts = np.array([np.r_[history.guess(first, history.length, offset), offset] for offset in offsets])
    costs = np.nan_to_num(((history.residuals(starts, first, history.length) / size) ** 2).sum((1, 2)), nan=np.inf)
    fits = [_refine(history, starts[k], first, history.length, 1 / size) for k in np.argsort(costs)[:_REFINED_GUESSES]]
    fit = min(fits, key=lambda f: float(np.nan_to_num(((f.residual / size) ** 2).sum(), nan=np.inf)))
    weight = 1 / np.hypot(np.nan_to_num(np.sqrt((fit.residual**2).mean(0))), _NOISE_FLOOR * size)
    return _refine(history, fit.unknowns, first, history.length, weight), weight


def _follow(history: History, first: int, phase_offset: Array, weight: Array) -> Estimate:
    """Fit the orbit from sample `first` on growing windows, because a short orbit forgives a poor guess."""
    windows = list(growing_windows(history.shortest, history.length - first))
    unknowns = np.r_[history.guess(first, first + windows[0], phase_offset), phase_offset]
    for window in windows:
        fit = _refine(history, unknowns, first, first + window, weight)
        unknowns = fit.unknowns
    return fit


def _projected(history: History, residuals: Array) -> tuple[Array, Array]:
    """Return the residuals with an offset and the other modes projected out, and that offset.

    A short window is left as it is, because it cannot tell them from the model's own motion.
    """
    time = np.arange(residuals.shape[1])
    if not len(history.others) or len(time) < max(history.shortest, _SAMPLES_AN_EXPONENT * len(history.others)):
        return residuals, 0 * residuals[:, 0]
    waves = np.exp(np.outer(time, history.others))
    shapes = np.c_[waves.real, waves.imag[:, history.others.imag != 0]]
    fitted = np.linalg.pinv(shapes, _RCOND) @ residuals
    return residuals - shapes @ fitted, fitted[:, 0]


def _refine(history: History, unknowns: Array, first: int, stop: int, weight: Array) -> Estimate:
    def residuals(starts: Array) -> list[Array]:
        return [_projected(history, history.residuals(starts[0], first, stop))[0] * weight]

    sizes = np.r_[history.sizes, np.ones(history.phases)]
    values = (stop - first) * len(weight)
    stopping = Stopping(_MOST_STEPS, _LEAST_GAIN / values, floor=1e-24 * values)
    best = fit_starts(residuals, unknowns[None], sizes, len(history.sizes), stopping)
    residual, offset = _projected(history, history.residuals(best, first, stop))
    return Estimate(best[0], first, residual[0], offset[0])
