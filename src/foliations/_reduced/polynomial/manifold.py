"""Points of the invariant manifold: U = z and V = 0, by Newton's method with continuation from the torus."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.encoder import Encoder
from ..._threads import contiguous
from ..._types import Array
from ...kernels._manifold import GOING, LOST, SEARCH, search_steps


def solve_manifold(parts: Sequence[Encoder], z: Array, theta: Array, reach: float, start: Array | None) -> Array:
    """Frame coordinates at which the stacked `parts` equal (z, 0). NaN where no such point is found."""
    count = parts[0].variables
    xi = np.full((len(z), count), np.nan) if start is None else start.copy()
    search = np.zeros((len(z), SEARCH))
    for rows in np.array_split(np.arange(len(z)), len(z) * count**2 // 2**20 + 1):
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
