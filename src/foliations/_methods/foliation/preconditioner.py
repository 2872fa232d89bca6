"""The factorised blocks, which nearly invert the normal matrix."""

import numpy as np
from scipy.linalg import block_diag

from ..._threads import MOST_LANES, contiguous, launch
from ..._types import Array
from ...kernels._blocks import factorise, solve
from .blocks import Blocks
from .foliation import Layout

_REUSE_RATIO = 4.0  # the factors are reused while no penalty has changed by this ratio. Empirical (states).
_ENTRIES_A_LANE = 8000  # entries of a triangular factor that are worth a parallel task of their own. Budget.


class Preconditioner:
    """The blocks plus a diagonal penalty (basis functions, columns), as inverse Cholesky factors.

    Unlike explicit inverses, those stay definite when they are rounded.
    """

    def __init__(self, layout: Layout, blocks: Blocks, penalty: Array) -> None:
        self._to_planes = _to_planes(layout)
        self._blocks = blocks
        self.penalty = penalty
        modes, functions, count = blocks.mix.shape
        size = penalty.shape[1]
        roots, variance = inverse_roots(blocks.parts, blocks.mix.reshape(-1, count), np.tile(penalty, (modes, 1)))
        groups = int(np.clip(size**2 // (2 * _ENTRIES_A_LANE), 1, max(MOST_LANES // len(variance), 1)))
        edges = np.rint(size * np.sqrt(np.linspace(0, 1, groups + 1))).astype(np.int64)  # of equal areas
        self._vectors = np.empty((len(roots), 2, size))
        self._parts = np.empty((groups, len(roots), 2, size))
        self._roots = roots
        self._edges = edges
        # The diagonal of the inverse, summed over the outputs.
        self.variance = np.tensordot(list(map(len, layout.own_slots)), variance.reshape(modes, functions, size), 1)

    def suits(self, blocks: Blocks, penalty: Array) -> bool:
        """Whether a few more iterations would cost less than factorising anew."""
        return blocks is self._blocks and np.abs(np.log(penalty / self.penalty)).max() < np.log(_REUSE_RATIO)

    def __call__(self, gradient: Array) -> Array:
        size = gradient.shape[2]
        np.matmul(self._to_planes, gradient.reshape(-1, size), out=self._vectors.reshape(-1, size))
        launch(solve, len(self._parts) * len(self._roots), self._roots, self._vectors, self._edges, self._parts)
        return (self._to_planes.T @ self._parts.sum(0).reshape(-1, size)).reshape(gradient.shape)

    def curvature(self, direction: Array) -> Array:
        """The blocks' own product with a direction, without the penalty."""
        turn = self._to_planes
        size = direction.shape[2]
        planes = turn @ direction.reshape(-1, size)
        vectors = planes[::2] + 1j * planes[1::2]
        out = np.zeros_like(vectors)
        for part, factors in zip(self._blocks.parts, self._blocks.mix.reshape(len(out), -1).T, strict=True):
            out[factors != 0] += (factors[:, None] * vectors)[factors != 0] @ part.T
        return (turn[::2].T @ out.real + turn[1::2].T @ out.imag).reshape(direction.shape)


def _to_planes(layout: Layout) -> Array:
    """The matrix from rows (output, basis function) to rows (mode, complex basis function, real or imaginary)."""
    turn = np.hstack([layout.basis.to_complex, 1j * layout.basis.to_complex])
    both = np.stack([turn.real, turn.imag], 1).reshape(2 * len(turn), -1)
    return block_diag(*(both[:, : len(slot) * len(turn)] for slot in layout.own_slots))


def inverse_roots(parts: Array, mix: Array, penalty: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor and the inverse's diagonal of each mix[block] @ parts + diag(penalty[block])."""
    count, size = penalty.shape
    roots = np.empty((count, 2, size, size), np.float32)
    variance = np.zeros((count, size))
    launch(factorise, count, contiguous(parts, complex), contiguous(mix), contiguous(penalty), roots, variance)
    return roots, variance
