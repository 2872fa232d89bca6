"""A model's functions through its compiled tables: the vector field, the Jacobians, and single points."""

import numpy as np

from .. import kernels
from .._exceptions import DataError, warn
from .._reduced.compiled import ROUGH, Compiled, Wanted
from .._threads import announce_if_new, contiguous, limited
from .._types import Array
from ..kernels._model import finite_or_failed
from ..kernels._tables import FAILED, OK
from .record import Record

_SUFFIXES = {None: "", "state": "_jacobian", "inputs": "_input_jacobian"}


class Pointwise:
    """Evaluates a model through its kernels. Each function gets the smallest tables that serve it, on first use."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._tables: dict[Wanted, Compiled] = {}

    def tables(self, wanted: Wanted) -> Compiled:
        if wanted not in self._tables:
            announce_if_new(finite_or_failed)
            with limited():
                self._tables[wanted] = self._record.tables(wanted)
        return self._tables[wanted]

    def __call__(self, name: str, by: str | None, points: Array, drives: Array) -> Array:
        """Evaluate the function `name` at each row, or with `by` its derivatives (points, outputs, inputs)."""
        searched = name == "decode" and not self._record.reduction.explicit
        tables = self.tables(Wanted(name == "encode" or searched, name == "rate", False))
        if tables.rate_error == np.inf:
            raise DataError("No vector field could be found whose flow is this model's step. Use advance.")
        outputs = len(self._record.channels) if name == "decode" else sum(self._record.reduction.dimensions)
        shape = (outputs,) if by is None else (outputs, (drives if by == "inputs" else points).shape[1])
        out, status = _at_each(name + _SUFFIXES[by], tables, points, drives, shape)
        if not tables.rate_error <= ROUGH:
            warn(
                f"The flow of rate misses a step of advance by {tables.rate_error:.1%} of the state, because the step "
                "is too long for this motion, or a state changes sign at each. Use advance, or sample faster."
            )
        if failed := int(np.count_nonzero(status == FAILED)):
            warn(f"{name} has no finite result at {failed} of {len(points)} points, which are NaN. Use smaller ones.")
        return out

    def decoded(self, z: Array, drive: Array) -> Array | None:
        """Decode one row without the cost of a search in NumPy. Return None if that fails or needs a warning."""
        try:
            tables = self.tables(Wanted(True, False, False))
        except DataError:  # the encoder has no tables
            return None
        out, status = _at_each("decode", tables, z, drive, (len(self._record.channels),))
        return out if status[0] == OK else None


def _at_each(name: str, tables: Compiled, points: Array, drives: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Call a kernel at each row. Its thin outer part runs in Python, since compiling each would take seconds."""
    kernel = getattr(kernels, name)
    function = getattr(kernel, "py_func", kernel)
    work = tables.work()
    out = np.empty((len(points), *shape))
    rows = zip(contiguous(points), contiguous(drives), out, strict=True)
    return out, np.array([function(tables.ints, tables.reals, x, drive, work, row) for x, drive, row in rows], int)
