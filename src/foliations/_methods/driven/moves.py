"""A move changes a fitted model's size, and gives None if it does not apply."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._linear.realisation import members, modal_frame, partners
from ..._types import Array
from .sample import Sample
from .simulation import Simulation

FORCE_SIZE = 0.2  # the RMS of a force, whose coefficients are then near 1
SLIGHT = 0.01  # of the mean square miss, that growth must remove beyond chance
HARMLESS = 0.02  # of the same, that a smaller model may add


class Grown(NamedTuple):
    model: Feedback
    states: Array  # at every sample
    price: float = SLIGHT  # the share of the mean square miss that it must remove, or may add if this is negative
    sample: Sample | None = None  # if its taps have changed


Move = Callable[[Simulation], Grown | None]


def normalised(model: Feedback, points: Array) -> tuple[Feedback, Array]:
    """In real modal form, with modes of unit RMS and forces of a usual size, and its states."""
    values, frame = modal_frame(model.step[:, : model.size])
    member = members(values)
    states = np.linalg.solve(frame, points[:, : model.size].T).T
    sizes = np.sqrt(np.bincount(member, (states**2).mean(0)) / np.bincount(member))[member] + 1e-12
    moved = model.in_frame(frame * sizes, partners(values))
    gains = np.r_[np.ones(model.known), points[:, model.known :].std(0) / FORCE_SIZE + 1e-12]
    forces = moved.forces / gains[model.known :, None]
    return replace(moved, step=moved.step * gains, output=moved.output * gains, forces=forces), states / sizes


def unchanged(at: Simulation) -> Grown:
    """Further steps alone, whose gain the next move would else be credited with."""
    return Grown(at.model, at.states)
