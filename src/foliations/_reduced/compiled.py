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

# The share of the state by which a flow may differ from the map in a step. A mode with 0.2% damping and twelve samples
# a period decays by that much in a step.
ROUGH = 1e-3
FUNCTIONS = ("encode", "advance", "rate", "decode")
JACOBIANS = tuple(f"{name}_jacobian" for name in FUNCTIONS)
INPUT_JACOBIANS = tuple(f"{name}_input_jacobian" for name in FUNCTIONS[1:])


@dataclass(frozen=True, eq=False)
class Compiled:
    """The tables of one model, from `Model.compiled`. Their layout is private, and valid only for this release.

    Attributes
    ----------
    ints, reals : ndarray of int64 and of float64, one-dimensional
        The first two arguments of the model's kernels.
    work_size : int
        The entries of scratch space that a call needs.
    taps : range
        For a model of measured inputs, the samples of them that a step takes, counted from its start.
    rate_error : float
        The share of the state by which the flow of `rate` differs from a step of `advance`.

    Examples
    --------
    >>> fl.identify(fl.systems.hammer_test()).compiled().ints.dtype
    dtype('int64')
    """

    ints: Array
    reals: Array
    work_size: int
    taps: range = range(0)  # for a driven model, the inputs' samples that stand in for `phase`, from the present
    rate_error: float = 0.0  # by which the flow of `rate` misses a step of `advance`, as a share of the state

    def work(self) -> Array:
        """Return new scratch space for the kernels. Each thread needs its own.

        Returns
        -------
        ndarray, shape (work_size,)
            Uninitialised numbers.

        Examples
        --------
        >>> tables = fl.identify(fl.systems.hammer_test()).compiled()
        >>> len(tables.work()) == tables.work_size
        True
        """
        return np.empty(self.work_size)

    @staticmethod
    def address(name: str) -> int:
        """Return the address of a kernel as a C function, which is valid for the life of the process.

        Its signature is::

            int f(const int64_t *ints, const double *reals, const double *in, const double *drive, double *work,
                  double *out);

        Parameters
        ----------
        name : str
            The kernel, such as "advance" or "decode_jacobian".

        Returns
        -------
        int
            The function pointer.

        Raises
        ------
        DataError
            If there is no such kernel.

        Examples
        --------
        >>> tables = fl.identify(fl.systems.hammer_test()).compiled()
        >>> tables.address("advance") > 0
        True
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
    """Join the tables of any kind of model into two arrays, behind a directory of their places."""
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
