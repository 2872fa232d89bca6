"""A model flattened into two tables, for the kernels that take one point at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import one_of
from .._data.batch import edges_of
from .._types import Array
from ..kernels._c_api import c_function
from ..kernels._tables import DIRECTORY

if TYPE_CHECKING:
    from .protocol import ReducedModel

ROUGH = 1e-3  # of the state: a flow that misses the map by as much in each step is off by a mode's whole damping
FUNCTIONS = ("encode", "advance", "rate", "decode")
JACOBIANS = tuple(f"{name}_jacobian" for name in FUNCTIONS)
INPUT_JACOBIANS = tuple(f"{name}_input_jacobian" for name in FUNCTIONS[1:])


@dataclass(frozen=True, eq=False)
class Compiled:
    """The tables of one model. Their layout is private, and valid only for this release."""

    ints: Array
    reals: Array
    work_size: int
    taps: range = range(0)  # for a driven model, the inputs' samples that stand in for `phase`, from the present
    rate_error: float = 0.0  # by which the flow of `rate` misses a step of `advance`, as a share of the state

    def work(self) -> Array:
        """New scratch space. Each thread needs its own."""
        return np.empty(self.work_size)

    @staticmethod
    def address(name: str) -> int:
        """The kernel of this name, such as "advance" or "decode_jacobian", as a C function for the life of the process:

        int f(const int64_t *ints, const double *reals, const double *in, const double *phase, double *work,
              double *out)
        """
        return int(c_function(one_of("name", name, *FUNCTIONS, *JACOBIANS, *INPUT_JACOBIANS)).address)


class Wanted(NamedTuple):
    """The parts of the tables that can take a second to make. Without one of the first two, its kernels are void."""

    encoder: bool = True
    field: bool = True
    expansion: bool = True  # which only makes the decoder faster


class Sizes(NamedTuple):
    """As `kernels/_tables.py` lists them."""

    kind: int
    state: int
    reduced: int
    channels: int
    taps: int  # their values, of all the inputs


def packed(
    sizes: Sizes,
    model: "ReducedModel",
    ints: Sequence[Any],
    reals: Sequence[Any],
    work_size: int,
    rate_error: float = 0.0,
) -> Compiled:
    """From each kind's own parts."""
    int_edges, real_edges = (edges_of(np.array([np.size(part) for part in parts])) for parts in (ints, reals))
    first = DIRECTORY + len(int_edges) + len(real_edges)
    header = [*sizes, len(ints), *(first + int_edges), *(1 + sizes.reduced + real_edges)]
    reach = np.zeros(sizes.reduced)
    reach[np.cumsum(model.dimensions) - 1] = model.reach
    return Compiled(
        np.concatenate([np.ravel(part) for part in (header, *ints)]).astype(np.int64),
        np.concatenate([[np.linalg.norm(reach)], reach, *map(np.ravel, reals)], dtype=float),
        int(work_size + max(sizes.reduced, sizes.channels)),  # a derivative needs room for the value
        rate_error=rate_error,
    )
