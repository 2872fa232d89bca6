"""Normal equations of arrow form: a dense head, and small blocks that touch only the head."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._cached import cached_property
from .._types import Array
from .prior import determined_shares
from .step import dense_inverse

_ROUNDING = 1e-11  # ridge against rounding, as a share of each block's diagonal. Empirical (shaker).


@dataclass(frozen=True, eq=False)
class Arrow:
    """The matrix of the head's first `count` unknowns and then of the blocks', with the head's others eliminated.

    Those others have the identity for their own block. The elimination fills the whole matrix, so it is only carried
    out where that is the cheaper way.
    """

    head: Array
    side: Array  # (blocks, size, head)
    blocks: Array  # (blocks, size, size)
    count: int

    @classmethod
    def of(cls, head: Array, side: Array, blocks: Array, explained: Array) -> "Arrow":
        """The arrow matrix of these parts minus explained.T @ explained. `explained` has a column for each unknown."""
        count = len(head)
        many, size, _ = side.shape
        if 2 * (count + len(explained)) < count + many * size:
            first = explained[:, :count]
            rest = explained[:, count:].T.reshape(many, size, -1)
            wider = np.block([[head, first.T], [first, np.eye(len(first))]])
            return cls(wider, np.concatenate([side, rest], 2), blocks, count)
        whole = cls(head, side, blocks, count).dense() - explained.T @ explained
        return cls(whole, np.zeros((0, 0, len(whole))), np.zeros((0, 0, 0)), len(whole))

    @property
    def _rows(self) -> Array:
        return self.side.reshape(-1, len(self.head))

    @cached_property
    def _eliminated(self) -> Array:
        return np.hstack([self.head[self.count :, : self.count], self._rows[:, self.count :].T])

    @cached_property
    def diagonal(self) -> Array:
        own = np.r_[np.diag(self.head)[: self.count], np.einsum("bii->bi", self.blocks).ravel()]
        return np.abs(own - (self._eliminated**2).sum(0))

    def dense(self) -> Array:
        side = self._rows[:, : self.count]
        blocks = block_diag(np.zeros((0, 0)), *self.blocks)
        whole = np.block([[self.head[: self.count, : self.count], side.T], [side, blocks]])
        return whole - self._eliminated.T @ self._eliminated if len(self._eliminated) else whole

    def __matmul__(self, vector: Array) -> Array:
        rest = vector[self.count :]
        first = np.r_[vector[: self.count], -self._eliminated @ vector]
        own = (self.blocks @ rest.reshape(*self.blocks.shape[:2], 1)).ravel()
        return np.r_[(self.head @ first + rest @ self._rows)[: self.count], self._rows @ first + own]

    def damped(self, groups: Array, factor: float) -> "Arrow":
        """This matrix, with the entries between two unknowns of one group larger by this share of themselves.

        Unknowns in group -1 stay as they are. Each of the blocks must be a group.
        """
        own = groups[: self.count]
        rest = self._eliminated[:, self.count :]
        rest = rest.reshape(len(rest), *self.blocks.shape[:2]).transpose(1, 0, 2)
        head = self.head.copy()
        for rows in (np.flatnonzero(own == group) for group in np.unique(own[own >= 0])):
            head[np.ix_(rows, rows)] += factor * self._within(rows)
        return replace(self, head=head, blocks=self.blocks + factor * (self.blocks - rest.transpose(0, 2, 1) @ rest))

    def with_scales_held(self, groups: list[Array], values: Array) -> "Arrow":
        """This matrix, with the cost of rescaling each of these groups of the head's unknowns counted once more.

        Where other unknowns can undo such a change at no cost, a step then leaves the group's scale as it is.
        """
        head = self.head.copy()
        for rows in groups:
            pull = self._within(rows) @ values[rows]
            head[np.ix_(rows, rows)] += np.outer(pull, pull) / (abs(pull @ values[rows]) + 1e-300)
        return replace(self, head=head)

    def _within(self, rows: Array) -> Array:
        """The entries between these unknowns of the head."""
        eliminated = self.head[self.count :, rows]
        return self.head[np.ix_(rows, rows)] - eliminated.T @ eliminated

    def _without_blocks(self, added: Array) -> tuple[Array, Array, Array, Array]:
        """The head's Schur complement, its added diagonal, the blocks' inverse roots, and those times the side."""
        own = added[self.count :].reshape(self.blocks.shape[:2]) + _ROUNDING * np.einsum("bii->bi", self.blocks)
        roots = np.linalg.inv(np.linalg.cholesky(self.blocks + own[..., None] * np.eye(own.shape[1])))
        whitened = (roots @ self.side).reshape(-1, len(self.head))
        head = self.head - whitened.T @ whitened if len(whitened) else self.head
        return head, np.r_[added[: self.count], np.zeros(len(head) - self.count)], roots, whitened

    def inverse(self, added: Array) -> Callable[[Array], Array]:
        """A function that solves with this matrix plus diag(added)."""
        head, diagonal, roots, whitened = self._without_blocks(added)
        of_head = dense_inverse(head, diagonal)

        def solve(vector: Array) -> Array:
            rest = (roots @ vector[self.count :].reshape(*roots.shape[:2], 1)).ravel()
            first = of_head(np.r_[vector[: self.count], np.zeros(len(head) - self.count)] - rest @ whitened)
            back = (rest - whitened @ first).reshape(len(roots), 1, roots.shape[1]) @ roots
            return np.r_[first[: self.count], back.ravel()]

        return solve

    def determined(self, penalty: Array) -> Array:
        """The `determined_shares` of all the unknowns. Those of the blocks take the head's unknowns as known."""
        head, diagonal, roots, _ = self._without_blocks(penalty)
        rest = 1 - penalty[self.count :] * (roots**2).sum(1).ravel()
        return np.r_[determined_shares(head, diagonal)[: self.count], np.maximum(rest, 0.0)]
