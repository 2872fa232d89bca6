"""Points of the invariant manifold: U = z and V = 0, by Newton's method with continuation from the torus."""

from collections.abc import Sequence

import numpy as np

from .._algebra.polynomial import Encoder
from .._linear.regression import norms
from .._types import Array

_ITERATIONS = 10


def solve_manifold(parts: Sequence[Encoder], z: Array, where: Array, reach: float, start: Array | None) -> Array:
    """Frame coordinates at which the stacked `parts` equal (z, 0). NaN where no such point is found."""
    count = parts[0].variables
    out = np.empty((len(z), count))
    size = max(2**20 // count**2, 1)
    for rows in (slice(first, first + size) for first in range(0, len(z), size)):
        target = np.pad(z[rows], ((0, 0), (0, count - z.shape[1])))
        values = [part.basis(where[rows]) for part in parts]
        xi = np.full_like(target, np.nan) if start is None else _newton(parts, values, target, start[rows], 1e-9)
        for fineness in (3, 16):  # stages for each `reach` of distance
            left = np.flatnonzero(np.isnan(xi[:, 0]) & (norms(target) < 100 * reach))
            xi[left] = _continue(parts, [v[left] for v in values], target[left], reach, fineness)
        out[rows] = xi
    return out


def _continue(parts: Sequence[Encoder], values: list[Array], target: Array, reach: float, fineness: int) -> Array:
    stages = np.clip(np.ceil(fineness * norms(target) / reach), 1, 4 * fineness)
    xi = np.zeros_like(target)
    for stage in range(int(stages.max(initial=0)), 0, -1):  # counted down, so that all arrive together
        rows = np.flatnonzero(stages >= stage)
        partial = target[rows] * ((stages[rows] - stage + 1) / stages[rows])[:, None]
        xi[rows] = _newton(parts, [v[rows] for v in values], partial, xi[rows], 1e-9 if stage == 1 else 1e-2)
    return xi


def _newton(parts: Sequence[Encoder], values: list[Array], target: Array, start: Array, tolerance: float) -> Array:
    xi, done = start.copy(), np.zeros(len(start), bool)
    rows, last = np.flatnonzero(np.isfinite(xi[:, 0])), np.full(len(xi), np.inf)
    for _ in range(_ITERATIONS):
        if not len(rows):
            break
        pairs = [(part, v[rows]) for part, v in zip(parts, values, strict=True)]
        miss = np.hstack([part(xi[rows], v) for part, v in pairs]) - target[rows]
        slope = np.concatenate([part.jacobian(xi[rows], v) for part, v in pairs], 1)
        with np.errstate(all="ignore"):
            step = np.linalg.solve(slope + 1e-14 * np.eye(xi.shape[1]), miss[..., None])[..., 0]
            size = norms(step)
            xi[rows] -= step
            done[rows] = size <= tolerance * (norms(xi[rows]) + 1e-3)
        # A step that grows is heading for another sheet of the polynomials, or for none.
        going = ~done[rows] & (size < last[rows])
        last[rows] = size
        rows = rows[going]
    xi[~done] = np.nan
    return xi
