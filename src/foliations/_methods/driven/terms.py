"""The parts of a feedback: its directions, the terms in them, and its forces."""

from dataclasses import replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .moves import REACH

# These four bound the feedback's size, because a step costs the square of the unknowns.
MOST_DIRECTIONS = 4  # directions with polynomials. Budget.
MOST_FORCES = 4  # nonlinear forces. Budget.
MOST_KINKS = 2  # directions that enter by their absolute value. Budget.
MOST_TERMS = 140  # terms in each force. Budget.


def bounded_directions(model: Feedback) -> Array:
    """Returns the directions that have polynomials."""
    return model.directions[model.variables[model.variables[:, 1] == BOUNDED, 0]]


def kinked_directions(model: Feedback) -> Array:
    return model.directions[model.variables[model.variables[:, 1] == KINK, 0]]


def degree_of(model: Feedback, kind: int) -> int:
    return int(model.monomials.powers[:, model.variables[:, 1] == kind].sum(1).max())


def with_directions(model: Feedback, rows: Array, points: Array, kinds: tuple[int, ...], order: int = 0) -> Feedback:
    """Returns the model with these directions added, scaled to their data, and a variable of each kind on each."""
    rows = rows / (np.abs(points[:, : model.known] @ rows.T).max(0)[:, None] + 1e-300)
    new = [(len(model.directions) + d, kind) for kind in kinds for d in range(len(rows))]
    reach = np.r_[model.reach, np.full(len(rows), REACH)]
    wider = replace(model, directions=np.vstack([model.directions, rows]), reach=reach)
    return with_terms(wider, np.vstack([model.variables, np.array(new, np.int64).reshape(-1, 2)]), order=order)


def with_terms(model: Feedback, variables: Array, degree: int = 0, order: int = 0) -> Feedback:
    """Returns the model with terms up to `order` in the bounded variables and `degree` in the soft ones.

    Both default to the model's own. Each kink multiplies the bounded variables.
    """
    bounded, soft, kinks = (np.flatnonzero(variables[:, 1] == kind).tolist() for kind in (BOUNDED, SOFT, KINK))
    terms = [
        tuple(bounded[i] for i in f) for f in Monomials.dense(len(bounded), order or degree_of(model, BOUNDED)).factors
    ]
    costs = np.maximum(np.arange(len(soft)), 1)  # later directions only correct the first two
    terms += [tuple(soft[i] for i in f) for f in Monomials.weighted(costs, degree or degree_of(model, SOFT)).factors]
    terms += [tuple(sorted((kink, other))) for kink in kinks for other in bounded]
    return model.with_monomials(variables, Monomials.of(len(variables), [*model.monomials.factors, *terms]))


def with_soft_terms(model: Feedback, degree: int) -> Feedback:
    """Returns the model with terms up to `degree` in a saturating variable on each direction that has polynomials."""
    direction, kind = model.variables.T
    without = np.setdiff1d(direction[kind == BOUNDED], direction[kind == SOFT])
    return with_terms(model, np.vstack([model.variables, np.c_[without, np.full(len(without), SOFT)]]), degree)


def with_force(model: Feedback, coefficients: Array) -> Feedback:
    """Returns the model with one more force, which acts on no state or signal yet."""
    step, output = (np.pad(table, ((0, 0), (0, 1))) for table in (model.step, model.output))
    return replace(model, step=step, output=output, forces=np.vstack([model.forces, coefficients]))
