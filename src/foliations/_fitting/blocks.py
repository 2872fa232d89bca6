"""Per-block normal equations: the preconditioner of the Gauss-Newton steps.

In the bundles' frame a mode is one complex number that the map nearly just multiplies. With evenly spread
phases, the normal matrix then falls apart into one small complex block for each mode and harmonic.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .._algebra.monomials import side_by_side
from .._algebra.polynomial import gram, symmetric_sum
from .._data.batch import spread
from .._linear.regression import norms
from .._threads import contiguous, lanes, launch
from .._types import Array
from ..kernels._polynomial import filtered_gram
from .foliation import Layout
from .losses import Residual, StepResidual


def normal_blocks(residual: Residual, rotation: Array) -> list[list[Array]]:
    """For each kept mode and complex basis function, the normal matrix over the columns."""
    layout = residual.foliation.layout
    turns = np.exp(1j * layout.basis.signed_waves @ rotation)
    distinct = 2 * len(layout.basis.waves) + 1  # the rest differ only in their parameter polynomial
    build = _orbit_blocks if residual.loss.window else _step_blocks
    return [blocks * len(layout.basis.degrees) for blocks in build(residual, turns[:distinct])]


def _step_blocks(residual: Residual, turns: Array) -> list[list[Array]]:
    layout, rows = residual.foliation.layout, residual.samples.rows
    weight = residual.weight[rows]
    if len(rows) > 20 * layout.shape[2]:
        # High degrees are decided by the few far samples. A part of the near ones stands for the rest.
        distance = norms(residual.points[rows])
        far = distance > np.quantile(distance, 0.8)
        use = far.copy()
        use[spread(len(rows), len(rows) // 4)] = True
        rows, weight = rows[use], (weight * np.where(far, 1.0, 4.0))[use]
    joint, (start, latent, end) = side_by_side(layout.encoder, layout.conjugate, layout.encoder)
    monomials = np.r_[layout.join(start, latent), end[layout.free]]
    points = np.hstack([residual.points[rows], residual.z[rows], residual.points[rows + 1]])
    columns = np.stack([0 * monomials, monomials], 1)
    full = gram(joint, points, np.ones((len(rows), 1)), columns, weight)
    size, free = layout.shape[2], len(layout.free)
    blocks = []
    for multiplier in layout.multipliers:
        factor = np.r_[np.full(free, multiplier), np.ones(size - free)]
        shared = factor.conj()[:, None] * full[:size, :size] * factor
        shared[:free, :free] += full[size:, size:]
        cross = factor.conj()[:, None] * full[:size, size:]
        blocks.append([shared.copy() for _ in turns])
        for block, turn in zip(blocks[-1], turns, strict=True):
            term = turn * cross
            block[:, :free] -= term
            block[:free] -= term.conj().T
    return blocks


def _orbit_blocks(residual: Residual, turns: Array) -> list[list[Array]]:
    layout, edges = residual.foliation.layout, residual.samples.batch.edges
    joint, (start, latent) = side_by_side(layout.encoder, layout.conjugate)
    size, free = layout.shape[2], len(layout.free)
    columns = contiguous(np.stack([np.arange(size) >= free, layout.join(start, latent)], 1), np.int64)
    points = np.hstack([residual.points, residual.z])

    def block(multiplier: complex, turn: complex) -> Array:
        # An unstable mode saturates, so its sensitivity does not grow for ever.
        ratio = complex(multiplier / max(abs(multiplier), 1.0) / turn)
        out = np.zeros((lanes(len(points), 8192, 64 * size**2), 2, 2 * size, 2 * size))
        launch(filtered_gram, points, joint.tree, columns, residual.weight, edges, ratio, out)
        real = symmetric_sum(out[:, 0]) - (1 - 1e-9) * symmetric_sum(out[:, 1])
        matrix = real[:size, :size] + real[size:, size:] + 1j * (real[:size, size:] - real[size:, :size])
        factor = np.r_[np.ones(free), np.full(size - free, 1 / turn)]
        return factor.conj()[:, None] * matrix * factor

    return [[block(multiplier, turn) for turn in turns] for multiplier in layout.multipliers]


def term_blocks(residual: Residual) -> list[Array]:
    """Those of the encoder's added terms. For the trajectory loss they leave out the windows' free starts."""
    if (terms := residual.foliation.terms) is None:
        return []
    mix = np.zeros((len(residual.miss), terms.outputs, terms.outputs + 1))
    mix[..., :-1], mix[..., -1] = (
        (residual.slope, -1.0) if isinstance(residual, StepResidual) else (np.eye(terms.outputs), 0.0)
    )
    return terms.blocks(residual.points, residual.samples.values, mix * np.sqrt(residual.weight)[:, None, None])


class Preconditioner:
    """The blocks plus a diagonal penalty (basis functions, columns), factorised."""

    def __init__(self, layout: Layout, blocks: list[list[Array]], penalty: Array) -> None:
        self._layout, self._blocks, self.penalty = layout, blocks, penalty
        self._roots = [[_inverse_root(b, p) for b, p in zip(row, penalty, strict=True)] for row in blocks]

    def __call__(self, gradient: Array) -> Array:
        def solve(mode: int, h: int, vector: Array) -> Array:
            root = self._roots[mode][h]
            return blas.ztrmv(root, blas.ztrmv(root, vector, lower=1), lower=1, trans=2)

        return self._blockwise(solve, gradient)

    def curvature(self, direction: Array) -> Array:
        """The blocks' own product with a direction, without the penalty."""
        return self._blockwise(lambda mode, h, vector: self._blocks[mode][h] @ vector, direction)

    def variance(self) -> Array:
        """The diagonal of the inverse, summed over the outputs."""
        total = np.zeros(self._layout.shape[1:])
        for slot, roots in zip(self._layout.own_slots, self._roots, strict=True):
            for h, root in enumerate(roots):
                parts = root.T.view(float)
                total[h] += len(slot) * np.einsum("ij,ij->i", parts, parts)
        return total

    def _blockwise(self, apply: Callable[[int, int, Array], Array], real: Array) -> Array:
        to_complex, out = self._layout.basis.to_complex, np.empty_like(real)
        for mode, slot in enumerate(self._layout.own_slots):
            vectors = to_complex @ (real[slot[0]] + 1j * real[slot[1]] if len(slot) == 2 else real[slot[0]])
            result = to_complex.conj().T @ np.array([apply(mode, h, v) for h, v in enumerate(vectors)])
            out[list(slot)] = (result.real, result.imag)[: len(slot)]
        return out


def _inverse_root(block: Array, penalty: Array) -> Array:
    """The inverse of the lower Cholesky factor. Unlike an explicit inverse, it cannot lose definiteness."""
    diagonal = np.abs(block.diagonal().real) + penalty
    for jitter in 1e-13 * 100.0 ** np.arange(9):
        matrix = np.array(block, order="F")
        np.fill_diagonal(matrix, diagonal * (1 + jitter) + 1e-300)
        factor, failed = lapack.zpotrf(matrix, lower=1, overwrite_a=1)
        if not failed:
            break
    return lapack.ztrtri(factor, lower=1, overwrite_c=1)[0]
