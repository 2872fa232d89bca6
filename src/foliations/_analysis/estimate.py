"""The reduced state at the end of a measured history: the orbit that fits as much of it as one orbit can."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solver.starts import fit_starts
from .._solver.stopping import Stopping
from .._solver.windows import growing_windows
from .._types import Array

_LONGEST = 2**15  # samples; more would average no noise that matters
_STEPS = 12
_SETTLED = 0.01  # of one value's squared miss: a step that gains less moves the start by a tenth of its scatter
_CHANCE = 3.0, 8.0  # variances for each unknown, and in all, that a longer orbit may lose on a shorter window
# a miss over the motion, and a fall in its square, that show a recent hit
_DISTURBED = 0.1
_FAR_BETTER = 0.05
_PHASES = 12  # first guesses of each phase, if it is unknown


@dataclass(frozen=True, eq=False)
class History:
    """How unknowns (candidates, count) at sample `first` miss the samples up to `stop`."""

    residuals: Callable[[Array, int, int], Array]  # (candidates, samples, values)
    guess: Callable[[int, int, Array], Array]  # the state, from those samples and the phases' offset
    sizes: Array  # the state's usual size, by coordinate
    phases: int  # unknown offsets of the phases, which follow the state
    length: int
    shortest: int  # samples that determine the state
    least: int  # samples that will do after a hit
    others: Array  # exponents, a sample, of what else may be in the signals


@dataclass(frozen=True, eq=False)
class Estimate:
    unknowns: Array
    first: int
    residual: Array  # (samples, values), less what else is in the signals
    offset: Array  # of each value


def estimate(history: History) -> Estimate:
    """Windows grow back from the last sample, for as long as their orbits fit the later samples as well."""
    window = min(history.shortest, history.length)
    best, weight = _first_fit(history, history.length - window)
    if (recent := _since_a_hit(history, best, weight)) is not None:
        return recent
    refused = 0
    while window < min(history.length, _LONGEST) and refused < 2:  # one refusal may be chance
        window = history.length if 3 * window > history.length else 2 * window
        trial = _follow(history, history.length - window, best.unknowns[len(history.sizes) :], weight)
        count = len(best.unknowns)
        own = best.residual * weight
        later = _without(history, trial.residual[None, -len(own) :])[0][0] * weight
        lost = (later**2).sum() - (own**2).sum()
        allowed = (_CHANCE[0] * count + _CHANCE[1]) * _variance(own, count)
        best, refused = (trial, 0) if lost <= allowed else (best, refused + 1)
    return best


def _since_a_hit(history: History, usual: Estimate, weight: Array) -> Estimate | None:
    """The longest of the shorter windows, if one of them is explained far better than the usual one."""
    window = len(usual.residual)
    count = len(usual.unknowns)
    fits = []
    if _rest(usual, weight, count) < _DISTURBED**2 * np.mean((_still(history, usual.first) * weight) ** 2):
        return None
    while (window := int(0.8 * window)) >= history.least:
        fits.append(_follow(history, history.length - window, usual.unknowns[len(history.sizes) :], weight))
    rests = np.nan_to_num([_rest(fit, weight, count) for fit in fits], nan=np.inf)
    if not rests.min(initial=np.inf) < _FAR_BETTER * _rest(usual, weight, count):
        return None
    return fits[int(np.argmax(rests <= rests.min() / np.sqrt(_FAR_BETTER)))]


def _rest(fit: Estimate, weight: Array, count: int) -> float:
    return float(((fit.residual * weight) ** 2).sum()) / max(fit.residual.size - count, 1)


def _still(history: History, first: int) -> Array:
    """The motion from that sample on."""
    return history.residuals(np.zeros((1, len(history.sizes) + history.phases)), first, history.length)[0]


def _variance(residual: Array, count: int) -> float:
    """That of independent noise which would move a fit as much. Misses that are alike count as fewer."""
    total = float((residual**2).sum()) + 1e-300
    echo = float(np.clip((residual[1:] * residual[:-1]).sum() / total, 0.0, 0.8))
    return total / max(residual.size - count, 1) * (1 + echo) / (1 - echo)


def _first_fit(history: History, first: int) -> tuple[Estimate, Array]:
    """On the shortest window, with the weight that each value's misses earn it."""
    size = np.sqrt((_still(history, first) ** 2).mean(0))
    size = np.maximum(size, 1e-3 * size.max()) + 1e-300
    turns = (
        np.indices((_PHASES,) * history.phases).reshape(history.phases, _PHASES**history.phases).T * 2 * np.pi / _PHASES
    )
    starts = np.array([np.r_[history.guess(first, history.length, turn), turn] for turn in turns])
    costs = np.nan_to_num(((history.residuals(starts, first, history.length) / size) ** 2).sum((1, 2)), nan=np.inf)
    fits = [_refine(history, starts[k], first, history.length, 1 / size) for k in np.argsort(costs)[:3]]
    fit = min(fits, key=lambda f: float(np.nan_to_num(((f.residual / size) ** 2).sum(), nan=np.inf)))
    weight = 1 / np.hypot(np.nan_to_num(np.sqrt((fit.residual**2).mean(0))), 1e-2 * size)
    return _refine(history, fit.unknowns, first, history.length, weight), weight


def _follow(history: History, first: int, turn: Array, weight: Array) -> Estimate:
    """A short orbit forgives a poor guess, and starts a longer one."""
    windows = list(growing_windows(history.shortest, history.length - first))
    unknowns = np.r_[history.guess(first, first + windows[0], turn), turn]
    for window in windows:
        fit = _refine(history, unknowns, first, first + window, weight)
        unknowns = fit.unknowns
    return fit


def _without(history: History, residuals: Array) -> tuple[Array, Array]:
    """The misses less an offset and the other modes, and that offset. A short window cannot tell them from its own."""
    time = np.arange(residuals.shape[1])
    if not len(history.others) or len(time) < max(history.shortest, 8 * len(history.others)):
        return residuals, 0 * residuals[:, 0]
    waves = np.exp(np.outer(time, history.others))
    shapes = np.c_[waves.real, waves.imag[:, history.others.imag != 0]]
    fitted = np.linalg.pinv(shapes, 1e-6) @ residuals
    return residuals - shapes @ fitted, fitted[:, 0]


def _refine(history: History, unknowns: Array, first: int, stop: int, weight: Array) -> Estimate:
    def residuals(starts: Array) -> list[Array]:
        return [_without(history, history.residuals(starts[0], first, stop))[0] * weight]

    sizes = np.r_[history.sizes, np.ones(history.phases)]
    values = (stop - first) * len(weight)
    stopping = Stopping(_STEPS, _SETTLED / values, floor=1e-24 * values)
    best = fit_starts(residuals, unknowns[None], sizes, len(history.sizes), stopping)
    residual, offset = _without(history, history.residuals(best, first, stop))
    return Estimate(best[0], first, residual[0], offset[0])
