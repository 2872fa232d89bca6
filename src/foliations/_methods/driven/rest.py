"""A driven fit's state of rest, and how well the data place its poles there."""

import numpy as np

from ..._algebra.feedback import Feedback
from ..._exceptions import DataError
from ..._records.excitation import Excitation
from ..._types import Array
from ..._work import worked
from .descent import Solved
from .simulation import Simulation

_REST_ITERATIONS = 200  # steps in the search for the state of rest. Budget.
_REST_TOLERANCE = 1e-11  # the relative change that ends that search. Empirical (shaker).
_REST_DAMPING = 1e-14  # the damping (one over the implicit time step) below which it may end. Empirical (shaker).
_DIFFERENCE_STEP = 1e-7  # of an unknown, which has about unit size: the root of the precision, as is usual. Convention.


def state_of_rest(model: Feedback, at: Simulation, excitation: Excitation) -> Array:
    """Returns the point that a step leaves as it is while the inputs are idle."""
    size = model.size
    idle = np.tile((excitation.idle - excitation.scaling.rest) / excitation.scaling.scale, len(at.loss.sample.reach))
    point = model.points(at.states.mean(0), idle)
    damping = 1.0
    for _ in range(_REST_ITERATIONS):
        residual, slope = _linearised(model, point)
        if not np.isfinite(residual).all():
            break
        # Implicit steps in time, ever longer, find the rest that the motion itself would come to.
        change = np.linalg.lstsq((1 + damping) * np.eye(size) - slope, residual, _neutral(at))[0]
        if np.abs(change).max() < _REST_TOLERANCE * (1 + np.abs(point).max()) and damping < _REST_DAMPING:
            return point
        point[:size] += change
        damping /= 2
    raise DataError(
        "The fitted model has no state of rest. If an input has an offset, subtract it. If the response drifts, "
        "filter that out."
    )


def _neutral(at: Simulation) -> float:
    """Returns the rate below which a state outlasts the data. They cannot show its rest, so it stays near them."""
    return 1 / len(at.points)


def _linearised(model: Feedback, point: Array) -> tuple[Array, Array]:
    """Fills in the point's forces. Returns how far a step moves its state, and the step's derivative by the state."""
    size = model.size
    slopes = model.evaluate(point[None])[1][0]
    slope = model.step[:, :size] + model.step[:, model.known :] @ slopes @ model.directions[:, :size]
    return model.step @ point - point[:size], slope


def pole_errors(solved: Solved, excitation: Excitation) -> tuple[Array, Array]:
    """Returns the multipliers at rest, and their standard errors to first order."""
    at = solved.at
    size = at.model.size
    rest = state_of_rest(at.model, at, excitation)
    slope = _linearised(at.model, rest)[1]
    values, right = np.linalg.eig(slope)
    left = np.linalg.pinv(right)
    settling = np.linalg.pinv(np.eye(size) - slope, _neutral(at))
    gradients = np.zeros((size, len(at.unknowns)), complex)
    for k in range(len(at.loss.free)):  # the other unknowns are the output's, which move no pole
        model = at.changed(_DIFFERENCE_STEP * (np.arange(len(at.unknowns)) == k))
        point = rest.copy()
        point[:size] += settling @ _linearised(model, point)[0]
        change = (_linearised(model, point)[1] - slope) / _DIFFERENCE_STEP
        gradients[:, k] = np.einsum("ij,ji->i", left, change @ right)
        worked(len(at.unknowns))
    solve = at.normal.inverse(solved.penalty)
    variances = [sum(part @ solve(part) for part in (own.real, own.imag)) for own in gradients]
    return values, np.sqrt(at.variance * solved.share * np.abs(variances))
