"""A move changes a fitted model's size, and gives None if it does not apply."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._linear.realisation import members, modal_frame, partners
from ..._solver.step import dense_inverse
from ..._types import Array
from ...kernels._feedback import SOFT
from .sample import Sample
from .simulation import Simulation

REACH = 1.6  # a cubic levels off beyond this many times the largest value along its direction. Empirical (shaker).
FORCE_SIZE = 0.2  # the RMS that a force is scaled to, so that its coefficients are near 1. Empirical (shaker).
# The share of the mean square residual that a larger model must remove beyond chance. Empirical (shaker).
LEAST_GAIN = 0.01
TOLERATED_RISE = 0.02  # the share of it that a smaller model may add. Empirical (shaker).
_RIDGE = 1e-6  # for each sample, on regressors of about unit size. Empirical (shaker).


class Grown(NamedTuple):
    model: Feedback
    states: Array  # at every sample
    least_gain: float = LEAST_GAIN  # share of the mean square residual that it must remove, or may add if negative
    sample: Sample | None = None  # if its taps have changed


Move = Callable[[Simulation], Grown | None]


def normalised(model: Feedback, points: Array) -> tuple[Feedback, Array]:
    """Returns the model in real modal form, with modes of unit RMS and forces of RMS `FORCE_SIZE`, and its states."""
    model = _with_unit_directions(model, points)
    values, frame = modal_frame(model.step[:, : model.size])
    member = members(values)
    frame = _facing(frame, member, model.step[:, model.size :])
    states = np.linalg.solve(frame, points[:, : model.size].T).T
    # A slow real state can settle far from zero, where it would only repeat the constant and could not be shed.
    centre = states.mean(0) * (values[member].imag == 0)
    states -= centre
    sizes = np.sqrt(np.bincount(member, (states**2).mean(0)) / np.bincount(member))[member] + 1e-12
    moved = model.about(frame @ centre).in_frame(frame * sizes, partners(values))
    gains = np.r_[np.ones(model.known), points[:, model.known :].std(0) / FORCE_SIZE + 1e-12]
    forces = moved.forces / gains[model.known :, None]
    return replace(moved, step=moved.step * gains, output=moved.output * gains, forces=forces), states / sizes


def _facing(frame: Array, member: Array, drives: Array) -> Array:
    """Turns each mode's coordinates so that its inputs and forces push mostly along the first.

    An eigensolver leaves that angle to rounding, and the damped steps of a fit depend on it.
    """
    drives = np.linalg.solve(frame, drives)
    turned = frame.copy()
    for first in np.flatnonzero(np.diff(member) == 0):
        pushes = drives[first] + 1j * drives[first + 1]
        axes = (frame[:, first] + 1j * frame[:, first + 1]) * np.exp(-0.5j * np.angle(pushes @ pushes))
        turned[:, first] = axes.real
        turned[:, first + 1] = axes.imag
    return turned


def _with_unit_directions(model: Feedback, points: Array) -> Feedback:
    """Scales each direction's largest value to 1, and the forces' coefficients to match.

    The data leave that scale open, so it drifts during a fit, away from what the prior and the reach assume.
    """
    largest = np.abs(points[:, : model.known] @ model.directions.T).max(0) + 1e-12
    units = np.where(model.variables[:, 1] == SOFT, 1.0, largest[model.variables[:, 0]])
    return replace(
        model,
        directions=model.directions / largest[:, None],
        reach=np.where(model.polynomial & (model.reach > largest), REACH, model.reach / largest),
        forces=model.forces * (units**model.monomials.powers).prod(1),
    )


def unchanged(at: Simulation) -> Grown:
    """Leaves the model as it is, so that the gain of further steps alone is not credited to the next move."""
    return Grown(at.model, at.states)


def regression(regressors: Array, targets: Array) -> Array:
    """Returns a row of coefficients for each column of the targets."""
    normal = regressors.T @ regressors
    return dense_inverse(normal, np.full(len(normal), _RIDGE * len(targets)))(regressors.T @ targets).T
