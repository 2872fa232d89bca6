"""The factorised blocks, which nearly invert the normal matrix."""

import numpy as np
from scipy.linalg import lapack

from .._threads import contiguous, launch
from .._types import Array
from ..kernels._blocks import JITTERS, factorise, factorise_strip, solve
from .blocks import Blocks
from .foliation import Layout

_NEAR = 4.0  # the ratio of two penalties that precondition alike
_STRIP, _STRIPS = 64, 24  # the fewest rows on which BLAS is fast, and the most strips
_SHARED = 500  # columns for each block, from which the threads do better to share every block


class Preconditioner:
    """The blocks plus a diagonal penalty (basis functions, columns), as inverse Cholesky factors.

    Unlike explicit inverses, those stay definite when they are rounded.
    """

    def __init__(self, layout: Layout, blocks: Blocks, penalty: Array) -> None:
        self._layout, self._blocks, self.penalty = layout, blocks, penalty
        (modes, functions, parts), size = blocks.mix.shape, penalty.shape[1]
        self._roots = np.empty((modes * functions, 2, size, size), np.float32)
        mix, variance = blocks.mix.reshape(-1, parts), np.empty((modes * functions, size))
        penalties = np.tile(penalty, (modes, 1))
        if size < _SHARED * len(mix):
            launch(factorise, len(mix), blocks.parts.view(float), mix, penalties, self._roots, variance)
        else:
            for block in zip(mix, penalties, self._roots, variance, strict=True):
                factorise_in_strips(blocks.parts, *block)
        # The diagonal of the inverse, summed over the outputs.
        self.variance = np.tensordot(list(map(len, layout.own_slots)), variance.reshape(modes, functions, size), 1)

    def suits(self, blocks: Blocks, penalty: Array) -> bool:
        """Whether a few more iterations would cost less than factorising anew."""
        return blocks is self._blocks and np.abs(np.log(penalty / self.penalty)).max() < np.log(_NEAR)

    def __call__(self, gradient: Array) -> Array:
        vectors = self._layout.to_planes(gradient)
        launch(solve, len(vectors), self._roots, vectors, out := np.zeros(vectors.shape))
        return self._layout.from_planes(out)

    def curvature(self, direction: Array) -> Array:
        """The blocks' own product with a direction, without the penalty."""
        planes = self._layout.to_planes(direction)
        vectors = planes[:, 0] + 1j * planes[:, 1]
        out = np.zeros_like(vectors)
        for part, factors in zip(self._blocks.parts, self._blocks.mix.reshape(len(out), -1).T, strict=True):
            out[factors != 0] += (factors[:, None] * vectors)[factors != 0] @ part.T
        return self._layout.from_planes(np.stack([out.real, out.imag], 1))


def factorise_in_strips(parts: Array, mix: Array, penalty: Array, root: Array, variance: Array) -> None:
    """What one lane of `factorise` does, shared between the threads."""
    size = len(penalty)
    edges = np.r_[0 : size : max(_STRIP, -(-size // _STRIPS)), size]
    spans = np.c_[edges[:-1], edges[1:]]
    for jitter in JITTERS:
        matrix, variance[:] = np.zeros((size, size), complex), 0.0
        for k, (top, bottom) in enumerate(spans):
            rows = slice(top, bottom)
            tile = np.einsum("k,kij->ij", mix, parts[:, rows, rows])
            np.fill_diagonal(tile, (np.abs(tile.diagonal().real) + penalty[rows]) * (1 + jitter) + 1e-60)
            pivot, failed = lapack.zpotrf(tile + matrix[rows, rows])
            if failed and jitter < JITTERS[-1]:
                break
            matrix[rows, rows] = np.eye(len(tile))
            order = np.roll(spans, -k - 1, 0)  # the costliest first, so that the threads end together
            launch(
                factorise_strip, len(spans), parts, mix, matrix, contiguous(pivot, complex), top, order, root, variance
            )
        else:
            return
