"""A model flattened into two tables, for `kernels.encode`, `advance` and `decode`."""

from dataclasses import dataclass

import numpy as np

from .._checks import one_of
from .._types import Array
from ..kernels._c_api import c_function


@dataclass(frozen=True, eq=False)
class Compiled:
    """The tables of one model. Their layout is private, and valid only for this release."""

    ints: Array
    reals: Array
    work_size: int
    taps: range = range(0)  # for a driven model, the inputs' samples that stand in for `phase`, from the present

    def work(self) -> Array:
        """New scratch space. Each thread needs its own."""
        return np.empty(self.work_size)

    @staticmethod
    def address(name: str) -> int:
        """The C function "encode", "advance" or "decode", valid for the life of the process:

        int f(const int64_t *ints, const double *reals, const double *in, const double *phase, double *work,
              double *out)
        """
        return int(c_function(one_of("name", name, "encode", "advance", "decode")).address)
