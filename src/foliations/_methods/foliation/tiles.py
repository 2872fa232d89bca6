"""Gauss-Newton products for conjugate gradients, which need only three digits: by phase, and in single precision."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import idamax

from ..._algebra.basis import Basis
from ..._threads import blocks, contiguous, lanes, launch
from ..._types import Array
from ...kernels._samples import gather
from ...kernels._simd import PACK, aligned
from ...kernels._sorted import TILE, add_up, change, pullback
from .foliation import Layout

_MOST_SHAPES = 4  # polynomials in the phase across a tile; with more, the exact kernels are as fast. Budget.
# The RMS error allowed in a basis function, a fraction of the decay in a step of a lightly damped mode.
# Empirical (states).
_BASIS_ERROR = 2e-3
_SAMPLES_A_LANE = 512  # samples that are worth a parallel task of their own. Budget.


@dataclass(frozen=True, eq=False)
class Tiles:
    """Samples in tiles of near phases, across each of which the basis is a few polynomials in the phase."""

    order: Array
    shapes: Array
    factors: Array

    @classmethod
    def of(cls, theta: Array, basis: Basis, values: Array) -> "Tiles | None":
        """The tiles of these samples, or None if the phases are too sparse or there are several of them."""
        if basis.size > 1 and theta.shape[1] > 1 or not len(theta):
            return None
        count = len(theta)
        real = np.arange(len(theta) + -len(theta) % TILE).reshape(-1, TILE) < len(theta)
        shapes = (real / np.sqrt(real.sum(1, keepdims=True)))[:, None]
        if basis.size == 1:
            order = np.where(real, np.arange(real.size).reshape(real.shape), -1)
            return cls(order, contiguous(real, np.float32), np.ones((len(real), 1, 1), np.float32))
        angle = theta[:, 0] % (2 * np.pi) if basis.phases else theta[:, 0]
        ranks = ((angle - angle.min()) * (65535 / (np.ptp(angle) + 1e-300))).astype(np.uint16)  # sorted in linear time
        order = np.r_[np.argsort(ranks, kind="stable"), np.full(-count % TILE, -1)].reshape(-1, TILE)
        place = angle[order] - angle[order[:, :1]]
        wanted = _in_order(order, values).reshape(-1, *order.shape)
        wanted[:, -1] *= real[-1]
        energy = np.einsum("hts,hts->ht", wanted, wanted).sum(1, dtype=float)
        for _ in range(_MOST_SHAPES - 1):
            shape = (shapes[:, -1] * place)[:, None]
            shape -= shape @ shapes.transpose(0, 2, 1) @ shapes
            size = np.sqrt(np.einsum("tks,tks->tk", shape, shape))[..., None]
            shapes = np.concatenate([shapes, shape / np.where(size > 1e-9, size, np.inf)], 1)
            rounded = contiguous(shapes, np.float32)
            factors = rounded @ wanted.transpose(1, 2, 0)
            if (energy - np.square(factors, dtype=float).sum((0, 1)) < _BASIS_ERROR**2 * count).all():
                return cls(order, rounded.reshape(-1, TILE), contiguous(factors, np.float32))
        return None


class RoughJacobian:
    """The Jacobian from a step to the `changes` (2, samples, outputs) of the encoder at x and of the map at z."""

    def __init__(self, tiles: Tiles, layout: Layout, x: Array, z: Array) -> None:
        outputs, functions, columns = layout.shape
        count, rank, _ = tiles.factors.shape
        ones = x.shape[1] + outputs
        width = (columns // PACK + 1) * PACK
        rows = -(-outputs * rank // 4) * 4
        sums = ones + max(layout.encoder.order, layout.conjugate.order) + 1
        many = min(lanes(len(x), _SAMPLES_A_LANE, 0), count)
        scratch = _zeros(many, sums + rows + 1, TILE), _zeros(many, rows, width)
        scratch[0][:, ones] = 1.0
        points = _in_order(tiles.order, x, z)
        self._fixed = points, tiles.order, tiles.shapes, tiles.factors, layout.program, len(layout.encoder), sums
        self._scratch = scratch
        self._columns = columns
        self._step = aligned(outputs * functions, width, np.float32)
        self._parts = _zeros(many, outputs * functions, width)
        self.changes = np.empty((2, len(x), outputs))

    def apply(self, step: Array) -> float:
        """Fill in `changes`, divided by the size that is returned, because single precision has a narrow range."""
        size = abs(step[idamax(step)]) + 1e-300
        np.multiply(step.reshape(-1, self._columns), 1 / size, out=self._step[:, : self._columns])
        launch(change, len(self._parts), *self._fixed, self._step, *self._scratch, self.changes)
        return float(size)

    def transposed(self, factor: float) -> Array:
        """`factor` times the product of the transposed Jacobian with `changes`."""
        launch(pullback, len(self._parts), *self._fixed, self.changes, *self._scratch, self._parts)
        total = np.zeros((len(self._step), self._columns))
        add_up(self._parts, float(factor), total)
        return total.ravel()


def _in_order(order: Array, *tables: Array) -> Array:
    """The columns of the tables, one after another, with a row for each tile."""
    edges = np.cumsum([table.shape[1] for table in tables])
    out = np.empty((edges[-1], order.size), np.float32)
    for table, part in zip(tables, np.split(out, edges[:-1]), strict=True):
        launch(gather, blocks(order.size), contiguous(table), order.ravel(), part, light=True)
    return out.reshape(-1, TILE)


def _zeros(tables: int, rows: int, columns: int) -> Array:
    return aligned(tables * rows, columns, np.float32).reshape(tables, rows, columns)
