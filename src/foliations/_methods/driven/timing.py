"""When a measured input acts: loggers delay some channels, and a sensor or a shaker may lag."""

from dataclasses import replace

import numpy as np

from ..._solver.step import dense_inverse
from .simulation import Driven, Simulation

REACH = range(-26, 11)  # the taps that are tried, in samples from a step's start
SPARE = 2  # taps on each side of a step, from which a smooth input is interpolated
_ALIKE = 1.1  # times the least loss: a smooth input predicts itself, so many delays fit, and the least is taken


def retimed(at: Simulation, worthwhile: float) -> Driven | None:
    """The map with its two taps where they fit best, if that brings the loss below this share."""
    model, size, count = at.model, at.model.size, at.model.inputs
    wide = model.resized(size, REACH)
    columns = np.arange(wide.free.shape[1])
    wide = replace(wide, free=wide.free & (size < columns) & (columns <= wide.polynomial.variables))
    with np.errstate(all="ignore"):
        every = Simulation(wide, at.windows, at.weight, at.states)
        if not np.isfinite(every.value + every.normal.sum()):
            return None
    tap, normal = REACH[0] + (np.nonzero(wide.free)[1] - size - 1) // count, every.normal
    pull = normal @ every.unknowns - every.rough_gradient()
    without = every.value + every.unknowns @ (pull - every.rough_gradient())
    found = {}
    for first in REACH[SPARE : -SPARE - 1]:
        used = (tap == first) | (tap == first + 1) & (np.nonzero(wide.free)[0] >= size)
        values = dense_inverse(normal[used][:, used], np.zeros(used.sum()))(pull[used])
        found[first] = max(without - values @ pull[used], 0.0), used, values
    least = min(loss for loss, _, _ in found.values())
    first = min((k for k in found if found[k][0] <= _ALIKE * least), key=abs)
    loss, used, values = found[first]
    if not loss < worthwhile * found[model.taps[0]][0]:
        return None
    step = -every.unknowns
    step[used] += values
    return replace(wide.moved(step), free=model.resized(size, REACH).free).resized(size, range(first, first + 2))
