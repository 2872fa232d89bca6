"""Moves that change the linear part of a fitted model: its modes, and the delay of its inputs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._algebra.feedback import Feedback
from ..._linear.realisation import modal_frame, modal_step, partners
from ..._linear.residues import Residues
from ..._solver.step import dense_inverse
from ..._types import Array
from .moves import FORCE_SIZE, LEAST_GAIN, TOLERATED_RISE, Grown, normalised
from .simulation import Simulation
from .start import (
    LEAST_WORTH,
    MOST_STATES,
    SHORT_DELAY_MULTIPLIER,
    Runs,
    delay_of,
    has_peak,
    only_peaks,
    without_twins,
)

_MODE_GAIN = 0.05  # the share of the mean square residual that each new mode must remove. Empirical (shaker).
TWIN_GAIN = 0.7  # the least for all of them, if one resembles an existing mode. Empirical (shaker).
_PEAK_GAIN = 0.5  # the least for one that comes while the feedback still grows. Empirical (shaker).
# Through the feedback, a mode may gain this many times what it gains for the signals directly. Empirical (shaker).
_FEEDBACK_FACTOR = 4.0
# A mode is needed if the mean square residual rises by more than this share when the others stand in for it.
# Empirical (shaker).
_DISPENSABLE_RISE = 0.3


def retimed(at: Simulation) -> Grown | None:
    """Gives the inputs the delay that the signals show once the feedback's part is taken out of them."""
    model = at.model
    sample = at.loss.sample
    linear = replace(model, forces=0 * model.forces)
    signals = np.nan_to_num(at.residual) + linear.simulate(at.points.copy(), sample.batch.edges) @ model.output.T
    present = -sample.reach[len(sample.reach) // 2]
    delay = delay_of(
        Runs.of(sample, signals, sample.batch.inputs), modal_frame(model.step[:, : model.size])[0], present
    )
    if delay == present:
        return None
    step = model.step.copy()
    output = model.output.copy()
    directions = model.directions.copy()
    taps = slice(model.size, model.known - 1)
    values, vectors = np.linalg.eig(step[:, : model.size])
    lasting = np.where(np.abs(values) > SHORT_DELAY_MULTIPLIER, values + 0j, 1.0)
    later = (vectors * lasting ** (delay - present)) @ np.linalg.inv(vectors)
    step[:, taps] = later.real @ step[:, taps]
    output[:, taps] = 0.0
    directions[:, taps] = 0.0
    return Grown(
        replace(model, step=step, output=output, directions=directions), at.states, LEAST_GAIN, sample.delayed(delay)
    )


def more_modes(at: Simulation) -> Grown | None:
    """Adds the modes of a linear model of the residuals, which larger residuals had hidden."""
    return _with_modes(at, partial(without_twins, beside=at.model))


def missing_peak(at: Simulation) -> Grown | None:
    """Adds the strongest peak of `more_modes` alone, if it gains much. A larger feedback would stand in for it."""

    def strongest(found: Residues) -> Residues | None:
        found = only_peaks(without_twins(found, at.model)).pruned(np.inf)
        return found if has_peak(found.poles).any() else None

    return _with_modes(at, strongest, _PEAK_GAIN)


def twin_modes(at: Simulation) -> Grown | None:
    """Adds modes as `more_modes` does, even if they resemble existing ones.

    Such a pair of twins can also mimic one nonlinear mode.
    """

    def with_a_twin(found: Residues) -> Residues | None:
        found = without_twins(found)
        return None if without_twins(found, at.model) is found else found  # `more_modes` has tried those

    return _with_modes(at, with_a_twin, TWIN_GAIN)


def _with_modes(at: Simulation, chosen: Callable[[Residues], Residues | None], least_gain: float = 0.0) -> Grown | None:
    """Adds the `chosen` part of the modes that a subspace fit finds in the residuals.

    The feedback's forces count as inputs here, since they may be all that moves a mode.
    """
    model = at.model
    sample = at.loss.sample
    old = at.model.size
    residual = np.nan_to_num(at.residual) * sample.known[:, None]
    size = float(np.sqrt((residual**2).mean())) + 1e-300
    acting = np.r_[old + np.flatnonzero(sample.distance == 0), model.known : model.step.shape[1]]
    gains = np.where(acting < model.known, 1.0, 1 / FORCE_SIZE)
    runs = Runs.of(sample, residual / size, at.points[:, acting] * gains)
    worth = LEAST_WORTH / _FEEDBACK_FACTOR if len(model.forces) else LEAST_WORTH
    proposals = runs.proposals(MOST_STATES - old, worth) if old + 2 <= MOST_STATES else []
    if not proposals:
        return None
    found = chosen(proposals[0])
    if found is None or not len(found.poles) or found.worth().max() < worth:
        return None
    drive = np.zeros((found.states, at.points.shape[1]))
    drive[:, acting] = found.system()[0] * gains
    grown, points = with_poles(at, found.poles, drive)
    own = np.arange(old, grown.size)
    output = grown.output.copy()
    # A mode beyond the inputs' band acts much as the taps do, so those must change with it.
    columns = np.r_[own, own[-1] + 1 + np.flatnonzero(sample.distance < 2), grown.known - 1 : points.shape[1]]
    regressors = points[np.ix_(sample.known, columns)]
    normal = regressors.T @ regressors
    solve = dense_inverse(normal, 1e-6 * np.diag(normal) + 1e-300)
    output[:, columns] += solve(regressors.T @ residual[sample.known]).T
    least_gain = max(least_gain, _MODE_GAIN * max(len(own) / 2, 1))
    return Grown(*normalised(replace(grown, output=output), points), least_gain)


def with_poles(at: Simulation, poles: Array, drive: Array) -> tuple[Feedback, Array]:
    """Returns the model with states for these poles, and its points. `drive` @ point pushes the new states."""
    model = at.model
    wider, own = model.with_room(len(drive))
    places = np.full(len(own), model.size)
    rows = np.insert(drive, places, modal_step(poles), 1)
    rows[:, wider.known - 1] = -drive @ at.points.mean(0)
    partner = np.r_[model.partner, model.size + partners(poles)]
    grown = replace(wider, step=np.vstack([wider.step, rows]), partner=partner)
    return grown, grown.simulate(np.insert(at.points, places, 0.0, 1), at.loss.edges)


def fewer_modes(at: Simulation) -> Grown | None:
    """Removes the mode that the other states best make up for, in the signals and along the directions."""
    model = at.model
    known = at.loss.sample.between_hits.known
    firsts = np.flatnonzero(np.arange(model.size) <= model.partner)
    if len(firsts) < 2:
        return None
    gram = at.points[known].T @ at.points[known] / known.sum()
    best: tuple[float, Array, Array] = (_DISPENSABLE_RISE, np.zeros(0), np.zeros(0))
    spread = at.spread(known)
    for own in (np.unique([i, model.partner[i]]) for i in firsts):
        others = np.delete(np.arange(model.known), own)
        normal = gram[np.ix_(others, others)]
        stand_in = np.linalg.solve(normal + 1e-7 * np.eye(len(others)), gram[np.ix_(others, own)]).T
        lost = gram[np.ix_(own, own)] - stand_in @ gram[np.ix_(others, own)]
        rise = np.log1p(np.abs(np.einsum("ci,ij,cj->c", model.output[:, own], lost, model.output[:, own])) / spread)
        best = min(best, (float(rise.mean()), own, stand_in), key=lambda entry: entry[0])
    _, own, stand_in = best
    if not len(own):
        return None
    change = np.delete(np.eye(model.known), own, 1)
    kept = np.delete(np.arange(model.size), own)
    change[own] = stand_in
    smaller = model.substituted(change)
    step = np.delete(np.delete(model.step, own, 0), own, 1)
    partner = np.searchsorted(kept, model.partner[kept])
    return Grown(replace(smaller, step=step, partner=partner), at.states[:, kept], -TOLERATED_RISE)
