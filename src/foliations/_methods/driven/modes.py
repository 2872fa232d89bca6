"""Ways to change the linear part of a fitted model: its modes, and when its inputs act."""

from dataclasses import replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._linear.realisation import modal_frame, partners
from ..._solver.step import dense_inverse
from ..._types import Array
from .moves import FORCE_SIZE, HARMLESS, SLIGHT, Grown, normalised
from .simulation import Simulation
from .start import LASTING, MOST_STATES, WORTH, Runs, delay_of, peaked, without_twins

_EARNS = 0.05  # of the mean square miss, that each new mode must remove
TWIN_PRICE = 0.7  # the same for any number of them, if one looks like a mode that is there
_HIDDEN = 4.0  # times what it does for the signals directly, that a mode may bring through the feedback
_IDLE = 0.3  # of the mean square miss: a mode that the others cannot make up for to within this is needed
_BROAD = 20.0  # times that, for a pole without a peak, which the others can also make up for by moving


def retimed(at: Simulation) -> Grown | None:
    """With the delay that the signals show once the feedback's part is taken out of them."""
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
    later = (vectors * np.where(np.abs(values) > LASTING, values + 0j, 1.0) ** (delay - present)) @ np.linalg.inv(
        vectors
    )
    step[:, taps] = later.real @ step[:, taps]
    output[:, taps] = 0.0
    directions[:, taps] = 0.0
    return Grown(
        replace(model, step=step, output=output, directions=directions), at.states, SLIGHT, sample.delayed(delay)
    )


def more_modes(at: Simulation) -> Grown | None:
    """Those of a linear model of the misses, which louder misses had hidden."""
    return _with_modes(at, at.model)


def twin_modes(at: Simulation) -> Grown | None:
    """The same, even if they look like modes that are there. Such a pair can also mimic one nonlinear mode."""
    return _with_modes(at, None)


def _with_modes(at: Simulation, beside: Feedback | None) -> Grown | None:
    """The feedback's forces count as inputs here, since they may be all that moves a mode."""
    model = at.model
    sample = at.loss.sample
    old = at.model.size
    residual = np.nan_to_num(at.residual) * sample.known[:, None]
    size = float(np.sqrt((residual**2).mean())) + 1e-300
    acting = np.r_[old + np.flatnonzero(sample.distance == 0), model.known : model.step.shape[1]]
    gains = np.where(acting < model.known, 1.0, 1 / FORCE_SIZE)
    runs = Runs.of(sample, residual / size, at.points[:, acting] * gains)
    worth = WORTH / _HIDDEN if len(model.forces) else WORTH
    proposals = runs.proposals(MOST_STATES - old, worth) if old + 2 <= MOST_STATES else []
    if not proposals or not len((found := without_twins(proposals[0], beside)).poles) or found.worth().max() < worth:
        return None
    step, drive, _ = found.system()
    wider, own = model.with_room(len(step))
    rows = np.zeros((len(own), wider.step.shape[1]))
    output = wider.output.copy()
    rows[:, own] = step
    rows[:, acting + len(own)] = drive * gains
    rows[:, wider.known - 1] = -drive @ (at.points[:, acting] * gains).mean(0)
    partner = np.r_[model.partner, old + partners(found.poles)]
    grown = replace(wider, step=np.vstack([wider.step, rows]), partner=partner)
    points = grown.simulate(np.insert(at.points, np.full(len(own), old), 0.0, 1), at.loss.edges)
    # A mode beyond the inputs' band acts much as the taps do, so those must change with it.
    columns = np.r_[own, own[-1] + 1 + np.flatnonzero(sample.distance < 2), wider.known - 1 : points.shape[1]]
    seen = points[np.ix_(sample.known, columns)]
    normal = seen.T @ seen
    output[:, columns] += dense_inverse(normal, 1e-6 * np.diag(normal) + 1e-300)(seen.T @ residual[sample.known]).T
    price = TWIN_PRICE if beside is None else _EARNS * max(len(own) / 2, 1)
    return Grown(*normalised(replace(grown, output=output), points), price)


def fewer_modes(at: Simulation) -> Grown | None:
    """Without the mode that the other states best make up for, in the signals and along the directions."""
    model = at.model
    known = at.loss.sample.known
    firsts = np.flatnonzero(np.arange(model.size) <= model.partner)
    if len(firsts) < 2:
        return None
    gram = at.points[known].T @ at.points[known] / known.sum()
    best: tuple[float, Array, Array] = (_IDLE, np.zeros(0), np.zeros(0))
    spread = at.spread(known)
    light = peaked(model)
    for own in (np.unique([i, model.partner[i]]) for i in firsts):
        others = np.delete(np.arange(model.known), own)
        normal = gram[np.ix_(others, others)]
        stand_in = np.linalg.solve(normal + 1e-7 * np.eye(len(others)), gram[np.ix_(others, own)]).T
        lost = gram[np.ix_(own, own)] - stand_in @ gram[np.ix_(others, own)]
        rise = np.log1p(np.abs(np.einsum("ci,ij,cj->c", model.output[:, own], lost, model.output[:, own])) / spread)
        best = min(
            best, (float(rise.mean()) / (1.0 if light[own[0]] else _BROAD), own, stand_in), key=lambda entry: entry[0]
        )
    _, own, stand_in = best
    if not len(own):
        return None
    change = np.delete(np.eye(model.known), own, 1)
    kept = np.delete(np.arange(model.size), own)
    change[own] = stand_in
    smaller = model.substituted(change)
    step = np.delete(np.delete(model.step, own, 0), own, 1)
    partner = np.searchsorted(kept, model.partner[kept])
    return Grown(replace(smaller, step=step, partner=partner), at.states[:, kept], -HARMLESS)
