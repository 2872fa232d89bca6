"""Fewer poles where they overlap, by balanced truncation (Moore 1981).

The parts of such poles largely cancel. None can go unless the others move, and while there are too many,
the steps of a fit only creep.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from ..._types import Array
from .modes import TWIN_GAIN
from .moves import TOLERATED_RISE, Grown, normalised, regression
from .sample import LONGEST_WINDOW
from .simulation import Simulation
from .start import GLIDE, count_twins, overlapping, peaked

_NUDGE = 1e-4  # the share by which a direction is changed, to see how the signals follow. Empirical (shaker).
_HARMLESS_RISE = 1.2  # states go together while they raise the loss by a smaller factor. Empirical (shaker).
_HOPELESS_RISE = 30.0  # no state goes if one raises it by a larger factor. Empirical (shaker).
_TWIN_RISE = TWIN_GAIN / 2  # the loss that a twin's removal may add; half of what it takes to come in, so it stays out


def fewer_filters(at: Simulation) -> Grown | None:
    """Removes the mixes of the states without a peak that the signals and the directions show least."""
    own = np.flatnonzero(~peaked(at.model))
    if len(own) < 2:
        return None
    frame = _balanced_frame(at, own)
    best = None
    for kept in range(len(own) - 1, 0, -1):
        smaller = _truncated(at, own, frame, kept)
        if not _rise(at, smaller) < (_HARMLESS_RISE if best else _HOPELESS_RISE):
            break
        best = smaller
    return best


def merged_neighbours(at: Simulation) -> Grown | None:
    """Makes one mode of two whose peaks overlap. Each may hold a part of its forces, so neither can just go."""
    model = at.model
    if not len(model.forces):
        return None
    firsts = np.flatnonzero(peaked(model) & (np.arange(model.size) < model.partner))
    trials = []
    for pair in firsts[np.argwhere(np.triu(overlapping(model.multipliers[firsts], GLIDE)))]:
        own = np.sort(np.r_[pair, model.partner[pair]])
        smaller = _truncated(at, own, _balanced_frame(at, own), 2)
        trials.append((_rise(at, smaller), smaller))
    rise, merged = min(trials, key=lambda trial: trial[0], default=(np.inf, None))
    if merged is None or not rise < _HOPELESS_RISE:
        return None
    return merged._replace(least_gain=-_TWIN_RISE) if count_twins(merged.model) < count_twins(model) else merged


def _rise(at: Simulation, smaller: Grown) -> float:
    """Returns the factor by which a smaller model raises the loss, before any step."""
    trial = Simulation(smaller.model, at.loss, smaller.states[at.loss.edges[:-1]])
    return trial.settled(1).with_best_shapes().value / at.value


def _balanced_frame(at: Simulation, own: Array) -> Array:
    """Returns mixes of these states as columns. They are uncorrelated, and those that show most come first."""
    model = at.model
    seen = np.vstack([np.sqrt(at.loss.weight)[:, None] * model.output[:, own], _gains(at) * model.directions[:, own]])
    step = model.step[np.ix_(own, own)] * (1 - 1 / LONGEST_WINDOW)  # a neutral state shows for one window
    observability = solve_discrete_lyapunov(step.T, seen.T @ seen)
    sizes, axes = np.linalg.eigh(np.cov(at.states[:, own].T))
    root = axes * np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
    return root @ np.linalg.eigh(root.T @ observability @ root)[1][:, ::-1]


def _gains(at: Simulation) -> Array:
    """Returns a column of the weighted signals' RMS change for a unit change along each direction."""
    model = at.model
    gains = np.zeros((len(model.directions), 1))
    for k, row in enumerate(model.directions):
        directions = model.directions.copy()
        directions[k] *= 1 + _NUDGE
        change = Simulation(replace(model, directions=directions), at.loss, at.starts).residual - at.residual
        along = _NUDGE * at.points[:, : model.known] @ row
        gains[k] = np.sqrt(np.nansum(change**2 @ at.loss.weight) / (along @ along + 1e-300))
    return gains


def _truncated(at: Simulation, own: Array, frame: Array, kept: int) -> Grown:
    """Returns the model with the first `kept` of these mixes in place of the states `own`, and its states."""
    model = at.model
    others = np.delete(np.arange(model.size), own)
    order = np.r_[others, own]
    size = len(others) + kept
    project = np.zeros((size, model.size))
    project[:, order] = block_diag(np.eye(len(others)), np.linalg.inv(frame)[:kept])
    points = np.c_[at.states @ project.T, at.points[:, model.size :]]
    known = size + model.known - model.size
    change = np.zeros((model.known, known))
    change[order, :size] = block_diag(np.eye(len(others)), frame[:, :kept])
    change[model.size :, size:] = np.eye(known - size)
    lost = at.states - points[:, :known] @ change[: model.size].T
    change[: model.size, -1] = lost.mean(0)
    step = project @ model.substituted(change).step
    # The signals and the directions take what they can of the lost mixes from the nearest taps.
    near = np.r_[np.ones(size, bool), at.loss.sample.distance < 2, True]
    change[: model.size, near] += regression(points[:, :known][:, near], lost - lost.mean(0))
    smaller = replace(model.substituted(change), step=step, partner=np.arange(size))
    return Grown(*normalised(smaller, points), -TOLERATED_RISE)
