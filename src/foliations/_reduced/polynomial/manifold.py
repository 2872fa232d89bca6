"""Points of the invariant manifold: U = z and V = 0, by Newton's method with continuation from the torus."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.encoder import Encoder
from ..._threads import contiguous
from ..._types import Array
from ...kernels._manifold import GOING, LOST, SEARCH, search_steps

_CHUNK_VALUES = 2**20  # entries of the Jacobians that are held at once. Budget.


def solve_manifold(parts: Sequence[Encoder], z: Array, theta: Array, reach: float, start: Array | None) -> Array:
    """Find the frame coordinates at which the stacked `parts` equal (z, 0), or NaN where the search fails.

    This solves equation (33) of arXiv:2403.14514.
    """
    count = parts[0].variables
    xi = np.full((len(z), count), np.nan) if start is None else start.copy()
    search = np.zeros((len(z), SEARCH))
    for rows in np.array_split(np.arange(len(z)), len(z) * count**2 // _CHUNK_VALUES + 1):
        values = [part.basis(theta[rows]) for part in parts]
        while len(rows):
            moved = xi[rows]
            state = search[rows]
            status = np.empty(len(rows), np.int64)
            value = contiguous(np.hstack([part(moved, v) for part, v in zip(parts, values, strict=True)]))
            slope = np.concatenate([part.jacobian(moved, v) for part, v in zip(parts, values, strict=True)], 1)
            search_steps(contiguous(z[rows]), float(reach), value, contiguous(slope), moved, state, status)
            xi[rows] = np.where(status[:, None] == LOST, np.nan, moved)
            search[rows] = state
            rows = rows[status == GOING]
            values = [v[status == GOING] for v in values]
    return xi
