"""A saved model of every kind."""

from functools import cache

import numpy as np
from saved_answers import SAVED

import foliations as fl

KINDS = [
    "format3_forced",
    "format2_together",
    "format2_turned",
    "format1_equations",
    "format1_sensor",
    "format1_parameter",
    "format2_tapped",
    "format3_hammer",
    "format2_driven",
    "format3_feedback",
]


@cache
def saved(name):
    model = fl.load(SAVED / f"{name}.npz")
    return model.at(0.25) if "parameter" in name else model


def window_from(model, z, phase):
    """The samples that a state takes, along the free motion from z."""
    times = np.arange(model.summary.history)
    phases = None if phase is None else phase + times * model.dt * model.forcing_frequency
    path = [z]
    for k in times[:-1]:
        path.append(model.advance(path[-1], None if phase is None else phases[k]))
    samples = model.decode(np.array(path), phases)
    return samples if len(times) > 1 else samples[0]
