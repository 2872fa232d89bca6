"""Moves that enlarge the feedback. Each addition starts where the residuals say that it would gain most."""

from functools import partial

import numpy as np

from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .gains import adjoints_of, best_force, mixes, whitening_of
from .moves import Grown
from .simulation import Simulation
from .terms import (
    MOST_DIRECTIONS,
    MOST_FORCES,
    MOST_KINKS,
    MOST_TERMS,
    bounded_directions,
    degree_of,
    with_directions,
    with_force,
    with_soft_terms,
    with_terms,
)

_OFFSETS = np.linspace(-0.8, 0.8, 17)  # places at which a kink is tried, as shares of the largest value. Budget.
_FIRST_SOFT_DEGREE = 5  # the degree at which terms in the saturating variables enter. Empirical (shaker).


def of_order(at: Simulation, order: int) -> Grown:
    return Grown(with_terms(at.model, at.model.variables, order=order), at.states, -np.inf)


def more_terms(at: Simulation) -> Grown | None:
    """Adds terms beyond the cubic. They are in variables that saturate, so that they cannot swing outside the data."""
    grown = with_soft_terms(at.model, max(degree_of(at.model, SOFT) + 2, _FIRST_SOFT_DEGREE))
    return Grown(grown, at.states) if len(grown.monomials) <= MOST_TERMS else None


def a_kink(at: Simulation) -> Grown | None:
    """Adds the absolute value of one direction, which drag, friction, hysteresis and contact all contain.

    That of a contact has its corner away from rest.
    """
    model = at.model
    rows = bounded_directions(model)
    values = at.points[:, : model.known] @ rows.T
    if (model.variables[:, 1] == KINK).sum() >= MOST_KINKS:
        return None
    terms = model.evaluate(at.points)[0]
    adjoints = adjoints_of(at)
    basis = np.c_[terms[:, :1], terms] @ whitening_of(terms, terms[:, :1])
    basis = np.c_[basis, np.full(len(basis), len(basis) ** -0.5)]
    adjoints -= basis @ (basis.T @ adjoints)
    factors = np.c_[np.ones(len(values)), values]
    white = whitening_of(values, factors[:, :1])[1:].T
    trials = [mix @ white for mix in mixes(len(white))]

    def predicted_gain(mix: Array, offset: float = 0.0) -> float:
        along = values @ mix
        features = np.abs(along - offset * np.abs(along).max())[:, None] * factors
        explained = basis.T @ features
        left = features.T @ features - explained.T @ explained
        gradients = adjoints.T @ features
        return float(np.trace(gradients @ np.linalg.pinv(left, 1e-9) @ gradients.T))

    if not trials:
        return None
    mix = max(trials, key=predicted_gain)
    offset = max(_OFFSETS, key=partial(predicted_gain, mix))
    row = mix @ rows
    row[-1] -= offset * np.abs(values @ mix).max()
    return Grown(with_directions(model, row[None], at.points, (KINK,)), at.states)


def more_forces(at: Simulation) -> Grown | None:
    model = at.model
    if len(model.forces) >= min(MOST_FORCES, model.size + len(model.output)):
        return None
    terms = model.evaluate(at.points)[0]
    plain = model.monomials.degree < 2
    spanned = np.c_[np.eye(len(plain))[:, plain], model.forces.T]
    gradient_size, force = best_force(adjoints_of(at), terms[:, ~plain], terms @ spanned)
    coefficients = np.c_[spanned, np.eye(len(plain))[:, ~plain]] @ force
    return Grown(with_force(model, coefficients), at.states) if gradient_size else None


def more_directions(at: Simulation) -> Grown | None:
    """Adds a direction. To first order, it enters as a factor on terms in the old ones."""
    model = at.model
    rows = bounded_directions(model)
    if len(rows) >= min(MOST_DIRECTIONS, model.size + at.loss.sample.inputs):
        return None
    near = np.r_[np.ones(model.size, bool), at.loss.sample.driving, False]
    spanned = np.vstack([np.eye(model.known)[-1], rows, np.eye(model.known)[near]])
    points = at.points[:, : model.known]
    fresh = whitening_of(points[:, near], points @ spanned[: 1 + len(rows)].T).T @ spanned
    if not len(fresh):
        return None
    degree = model.monomials.degree
    factors = model.evaluate(at.points)[0][:, (degree > 0) & (degree < degree.max())]
    adjoints = adjoints_of(at)
    along = points @ fresh.T
    factors = np.c_[np.ones(len(points)), factors] @ whitening_of(factors, np.ones((len(points), 1)))
    gradients = np.vstack([adjoints.T @ (along * factor[:, None]) for factor in factors.T])
    row = np.linalg.svd(gradients, full_matrices=False)[2][:1] @ fresh
    kinds = (BOUNDED, SOFT) if degree_of(model, SOFT) else (BOUNDED,)
    grown = with_directions(model, row, at.points, kinds)
    return Grown(grown, at.states) if len(grown.monomials) <= MOST_TERMS else None
