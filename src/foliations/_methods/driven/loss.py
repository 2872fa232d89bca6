"""What a driven fit minimises: which residuals count, and which entries of the model are unknown."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.feedback import Feedback
from ..._types import Array
from ...kernels._feedback import RAW
from .sample import Sample

STEP, DIRECTION, FORCE = range(3)  # the table that holds an unknown


def free_entries(model: Feedback, sample: Sample) -> Array:
    """Returns rows (table, row, column) of the unknowns beside the output's."""
    size = model.size
    states = np.arange(model.size)
    step = np.zeros(model.step.shape, bool)
    first = states <= model.partner  # one row gives a pair any two multipliers
    step[states[first], states[first]] = step[states[first], model.partner[first]] = True
    step[:, size : model.known - 1] = sample.distance == 0  # further taps would only shift the state
    step[:, model.known - 1] = states == model.partner  # so would a constant, unless the state integrates it
    step[:, model.known :] = True
    directions = np.ones(model.directions.shape, bool)
    directions[:, size:-1] &= (sample.distance < 2) & sample.sustained
    directions[:, -1] = ~model.polynomial
    raw = model.monomials.powers[:, model.variables[:, 1] == RAW].any(1)
    terms = np.tile(~raw & (model.monomials.degree > 0), (len(model.forces), 1))
    tables = {STEP: step, DIRECTION: directions, FORCE: terms}
    return np.vstack([np.insert(np.argwhere(free), 0, table, 1) for table, free in tables.items()]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Loss:
    """Which residuals count, and how much."""

    sample: Sample
    edges: Array  # of the windows
    used: Array  # samples
    weight: Array  # of each signal
    free: Array  # from `free_entries`
    splits: int = 0  # how often the longest windows have been cut
    floats: bool = False  # whether the baseline is fitted too
