"""The lengths of many rows."""

import numpy as np

from .._types import Array

_SHORT_ROW = 10  # the longest rows whose squares a matrix product sums faster than einsum does. Budget.


def norms(rows: Array) -> Array:
    if rows.shape[1] <= _SHORT_ROW:
        return np.sqrt(np.square(rows) @ np.ones(rows.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
