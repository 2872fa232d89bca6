"""Moves that make the feedback smaller. What is left starts as near to the old model as it can."""

from dataclasses import replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .gains import whitening_of
from .moves import TOLERATED_RISE, Grown, normalised, regression
from .sample import LONGEST_WINDOW
from .simulation import Simulation
from .start import peaked
from .terms import (
    bounded_directions,
    degree_of,
    kinked_directions,
    with_directions,
    with_soft_terms,
)

# Minor parts stay in the directions if they hold a smaller share of their sum of squares, since they then do little
# harm under another excitation. Empirical (shaker).
_LEAST_MINOR_SHARE = 0.1
_PLAINER_RISE = TOLERATED_RISE / 4  # share of the mean square residual that dropping them may add. Empirical (shaker).


def no_feedback(at: Simulation, least_gain: float) -> Grown:
    """Returns the nearest linear model. A force may have gained only by making up for an inaccurate linear part."""
    model = at.model
    known = at.points[:, : at.model.known]
    change = np.vstack([np.eye(model.known), regression(known, at.points[:, model.known :])])
    return Grown(
        *normalised(Feedback.linear(model.step @ change, model.output @ change, model.partner), known), least_gain
    )


def fewer_forces(at: Simulation) -> Grown | None:
    """Removes the mix of the forces that does least to the modes and the signals."""
    model = at.model
    if len(model.forces) < 2:
        return None
    known, forces = np.hsplit(at.points, [model.known])
    whitening = whitening_of(forces, known[:, -1:])[1:]
    step, output = (table[:, model.known :] @ np.linalg.pinv(whitening).T for table in (model.step, model.output))
    responses = 1 / np.sqrt(np.maximum(1 - np.abs(model.multipliers) ** 2, 1 / LONGEST_WINDOW))  # to a white force
    seen = responses * np.linalg.norm(model.output[:, : model.size], axis=0)
    kept = np.linalg.svd(np.vstack([seen[:, None] * step, output]), full_matrices=False)[2][: len(model.forces) - 1].T
    smaller = replace(
        model,
        step=np.c_[model.step[:, : model.known], step @ kept],
        output=np.c_[model.output[:, : model.known], output @ kept],
        forces=(whitening @ kept).T @ model.forces,
    )
    return Grown(*normalised(smaller, np.c_[known, forces @ whitening @ kept]), -TOLERATED_RISE)


def fewer_directions(at: Simulation) -> Grown | None:
    """Removes the mix of the directions along which the forces change least, and fits the forces to the others."""
    model = at.model
    rows = bounded_directions(model)
    if len(rows) < 2:
        return None
    known = at.points[:, : model.known]
    whitening = whitening_of(known @ rows.T, known[:, -1:])[1:]
    smooth = model.variables[model.variables[:, 1] == BOUNDED, 0]
    slopes = model.evaluate(at.points)[1][..., smooth].reshape(-1, len(rows)) @ np.linalg.pinv(whitening).T
    kept = np.linalg.svd(slopes, full_matrices=False)[2][: len(rows) - 1]
    return _along(at, kept @ whitening.T @ rows, kinked_directions(model))


def fewer_kinks(at: Simulation) -> Grown | None:
    """Removes the kinks, which may only have stood in for a mode or a direction that came later."""
    kinks = kinked_directions(at.model)
    return _along(at, bounded_directions(at.model), kinks[:0]) if len(kinks) else None


def _along(at: Simulation, smooth: Array, kinked: Array) -> Grown:
    """Returns the model with terms of the same degrees in these directions, and the nearest forces that they make."""
    model = at.model
    bare = Feedback.linear(model.step[:, : model.known], model.output[:, : model.known], model.partner)
    smaller = with_directions(bare, smooth, at.points, (BOUNDED,), degree_of(model, BOUNDED))
    if degree := degree_of(model, SOFT):
        smaller = with_soft_terms(smaller, degree)
    smaller = with_directions(smaller, kinked, at.points, (KINK,))
    forces = regression(smaller.evaluate(at.points.copy())[0], at.points[:, model.known :])
    return Grown(replace(smaller, step=model.step, output=model.output, forces=forces), at.states, -TOLERATED_RISE)


def plainer_directions(at: Simulation) -> Grown | None:
    """Removes from the directions the inputs, and all modes with a resonance peak but the leading one.

    They return only as far as the data need them. While a mode was still missing they may have stood in for it, and no
    small step leads back from there.
    """
    model = at.model
    minor_states = peaked(at.model)
    if not len(model.directions):
        return None
    parts = (model.directions[:, : model.size] ** 2).sum(0)
    lead = int(((parts + parts[model.partner]) * minor_states).argmax())
    minor_states[[lead, model.partner[lead]]] = False
    minor = model.directions * np.r_[minor_states, np.ones(model.known - model.size - 1), 0.0]
    if (minor**2).sum() < _LEAST_MINOR_SHARE * (model.directions**2).sum():
        return None
    return Grown(replace(model, directions=model.directions - minor), at.states, -_PLAINER_RISE)
