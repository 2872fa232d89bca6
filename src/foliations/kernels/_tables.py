"""The two tables that hold a model for compiled code. `_reduced/compiled.py` packs them.

`ints` starts with the sizes that every kind of model has. A directory follows, with the edges of the parts of `ints`
and then those of `reals`. Each kind names its own parts. `reals` starts with the reach of the reduced state, which is
the size up to which the data support it. Then comes a number for each reduced coordinate: its mode's reach if it is
that mode's last, and else zero.
"""

import numpy as np

from .._types import Array
from ._compile import kernel


def numbered(count: int) -> list[int]:
    """Return 0 to count - 1 as NumPy integers: Numba would compile a function anew for each Python constant."""
    return list(np.arange(count))


KIND, STATE, REDUCED, CHANNELS, TAPS, INT_PARTS, DIRECTORY = numbered(7)
POLYNOMIALS, LAWS, FEEDBACK = numbered(3)
MAP, FIELD = numbered(2)
OK, EXTRAPOLATED, FAILED = numbered(3)


@kernel
def int_part(ints: Array, part: int) -> Array:
    return ints[ints[DIRECTORY + part] : ints[DIRECTORY + part + 1]]


@kernel
def real_part(ints: Array, reals: Array, part: int) -> Array:
    place = DIRECTORY + ints[INT_PARTS] + 1 + part
    return reals[ints[place] : ints[place + 1]]


@kernel
def fill(vector: Array, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@kernel
def add_product(left: Array, right: Array, out: Array) -> None:
    """out += left @ right, on as many columns of `left` as `right` has rows."""
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
