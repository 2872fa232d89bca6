"""Sums of rows, which join the results of one kernel's lanes and change them into what the next one takes."""

from typing import Any

import numpy as np

from ._compile import lane_of, unpacked

SPAN = 384  # columns in a lane


@lane_of
def combine(lane: int, arguments: Any) -> bool:
    """One span of a row of out = matrix @ rows, for a matrix that is mostly zeros or has few rows."""
    matrix, rows, out = unpacked(arguments)
    r, first = np.uint64(lane % len(out)), lane // len(out) * SPAN
    begin, end = np.uint64(first), np.uint64(min(first + SPAN, out.shape[1]))
    for c in range(begin, end):
        out[r, c] = 0.0
    for k in range(np.uint64(len(rows))):
        factor = matrix[r, k]
        for c in range(begin, end if factor else begin):
            out[r, c] += factor * rows[k, c]
    return True
