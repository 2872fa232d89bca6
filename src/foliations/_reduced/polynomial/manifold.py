"""Points of the invariant manifold: U = z and V = 0, by Newton's method with continuation from the torus."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.encoder import Encoder
from ..._algebra.region import linearised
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
            value, slope = _stacked(parts, moved, values)
            search_steps(contiguous(z[rows]), float(reach), value, slope, moved, state, status)
            xi[rows] = np.where(status[:, None] == LOST, np.nan, moved)
            search[rows] = state
            rows = rows[status == GOING]
            values = [v[status == GOING] for v in values]
    return xi


def _stacked(parts: Sequence[Encoder], xi: Array, values: list[Array]) -> tuple[Array, Array]:
    """Return the values of all the parts side by side, and their derivative."""
    if np.isnan(xi).all():  # there is no guess, so the first step only starts the continuation
        return xi.copy(), np.full((*xi.shape, xi.shape[1]), np.nan)
    each = [linearised(part, xi, own) for part, own in zip(parts, values, strict=True)]
    value, slope = (contiguous(np.concatenate(arrays, 1)) for arrays in zip(*each, strict=True))
    return value, slope
