"""Polynomials in the state whose coefficients are functions on the torus."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from .._threads import blocks, contiguous, lanes, launch
from .._types import Array
from ..kernels import _polynomial
from ..kernels._polynomial import BAND, TILE, WIDE_TILE
from .basis import Basis
from .monomials import Monomials

# columns in a strip of a Gram matrix, at which a product is nearly and fully fast
_NARROW = 64
_WIDE = 192
_CORES = 32  # that its lanes should fill
_TILES = 16  # of features that are held at once


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Methods take points (samples, variables) and the basis's values there (samples, basis.size)."""

    monomials: Monomials
    basis: Basis
    coefficients: Array  # (outputs, basis.size, monomials)

    def __post_init__(self) -> None:
        # The kernels check no bounds.
        if self.coefficients.shape[1:] != (self.basis.size, len(self.monomials)):
            raise ValueError("a polynomial's coefficients do not match its basis and monomials")

    @classmethod
    def affine(cls, basis: Basis, offset: Array, matrix: Array) -> "Polynomial":
        """From coefficients of shape (basis.size, outputs) and (basis.size, outputs, variables)."""
        coefficients = np.concatenate([offset[..., None], matrix], -1).transpose(1, 0, 2)
        return cls(Monomials.dense(matrix.shape[2], 1), basis, contiguous(coefficients))

    @classmethod
    def stack(cls, parts: Sequence["Polynomial"], basis: Basis) -> "Polynomial":
        """One polynomial with the outputs of all."""
        monomials = reduce(or_, (part.monomials for part in parts))
        return cls(monomials, basis, np.concatenate([p.widen(monomials, basis).coefficients for p in parts]))

    @property
    def outputs(self) -> int:
        return len(self.coefficients)

    @property
    def variables(self) -> int:
        return self.monomials.variables

    @property
    def order(self) -> int:
        return self.monomials.order

    @property
    def offset(self) -> Array:
        """Coefficients of the value at zero, shape (basis.size, outputs)."""
        return self.coefficients[:, :, 0].T

    @property
    def matrix(self) -> Array:
        """Coefficients of the derivative at zero, shape (basis.size, outputs, variables)."""
        return self.coefficients[:, :, 1 : 1 + self.monomials.variables].transpose(1, 0, 2)

    @property
    def matrix_at_nodes(self) -> Array:
        return np.tensordot(self.basis(self.basis.nodes), self.matrix, 1)

    def __call__(self, x: Array, values: Array) -> Array:
        return self._at_each(_polynomial.evaluate_lanes, x, values, self.outputs)

    def jacobian(self, x: Array, values: Array) -> Array:
        return self._at_each(_polynomial.jacobian_lanes, x, values, self.outputs, self.variables)

    def _at_each(self, kernel: Any, x: Array, values: Array, *shape: int) -> Array:
        """A kernel's result, of this shape at each point."""
        out = np.empty((len(x), *shape))
        tables = (self.monomials.tree, contiguous(self.coefficients))
        launch(kernel, blocks(len(x)), contiguous(x), contiguous(values), *tables, out)
        return out

    def __add__(self, other: "Polynomial") -> "Polynomial":
        both = Polynomial.stack([self, other], self.basis)
        return Polynomial(both.monomials, self.basis, np.add(*np.split(both.coefficients, 2)))

    def expanded(self) -> "Polynomial":
        return self

    def widen(self, monomials: Monomials, basis: Basis) -> "Polynomial":
        """The same function over larger sets."""
        coefficients = np.zeros((self.outputs, basis.size, len(monomials)))
        rows = self.basis.positions(basis)
        columns = self.monomials.positions(monomials)
        coefficients[:, rows[:, None], columns] = self.coefficients
        return Polynomial(monomials, basis, coefficients)

    def at(self, parameters: Array) -> "Polynomial":
        """With the scaled parameters fixed."""
        basis, restriction = self.basis.restriction(parameters)
        return Polynomial(self.monomials, basis, restriction @ self.coefficients)


def adjoint(monomials: Monomials, x: Array, values: Array, cotangent: Array) -> Array:
    """The derivative of sum(pull * polynomial(x)) by the coefficients."""
    shape = (cotangent.shape[1], values.shape[1], len(monomials))
    out = np.zeros((lanes(len(x), 512, 8 * int(np.prod(shape))), *shape))
    launch(
        _polynomial.adjoint_lanes,
        len(out),
        contiguous(x),
        contiguous(values),
        monomials.tree,
        contiguous(cotangent),
        out,
    )
    return out.sum(0)


def gram(monomials: Monomials, x: Array, values: Array, columns: Array, weight: Array) -> Array:
    """The weighted Gram matrix of the features named by rows (basis function, monomial) of `columns`."""
    tables = monomials.tree, contiguous(columns, np.int64)
    x = contiguous(x)
    values = contiguous(values)
    weight = contiguous(weight)

    def fill(rows: slice, tiles: Array) -> None:
        count = len(tiles) * WIDE_TILE // TILE
        launch(_polynomial.feature_tiles, count, x[rows], values[rows], *tables, weight[rows], tiles)

    return _tiled_gram(len(x), len(columns), fill)


def gram_of(table: Array) -> Array:
    """table.T @ table, on all threads."""

    def fill(rows: slice, tiles: Array) -> None:
        tiles[:] = 0.0
        for tile, first in zip(tiles, range(rows.start, rows.stop, WIDE_TILE), strict=False):
            part = table[first : first + WIDE_TILE]
            tile[: part.shape[1], : len(part)] = part.T

    return _tiled_gram(len(table), table.shape[1], fill)


def _tiled_gram(samples: int, size: int, fill: Callable[[slice, Array], None]) -> Array:
    """`fill` writes some samples' features into tiles (tiles, features, WIDE_TILE), and zeros beyond them."""
    # Lanes are blocks of the matrix times groups of the samples. A block on the diagonal is half the work.
    strips = max(min(size // _NARROW, 4), min(size // _WIDE, 8), 1)
    count = -(-samples // WIDE_TILE)
    side = -(-size // (4 * strips)) * 4
    pairs = np.array([(i, i - below) for below in range(strips)[::-1] for i in range(below, strips)], np.int64)
    groups = min(1 << (-(-2 * _CORES // strips**2) - 1).bit_length(), max(count // 2, 1), _TILES)
    tiles = np.empty((min(count, _TILES), strips * side, WIDE_TILE))
    parts = np.zeros((groups, len(pairs), side, side))
    for first in range(0, count, _TILES):
        held = tiles[: count - first]
        fill(slice(first * WIDE_TILE, (first + _TILES) * WIDE_TILE), held)
        launch(_polynomial.gram_blocks, groups * len(pairs), held, pairs, parts)
    launch(_polynomial.gram_total, len(pairs) * -(-side // BAND), parts, pairs, out := np.empty((size, size)))
    return out


def symmetric_sum(parts: Array) -> Array:
    """The symmetric matrix whose lower triangle is the sum of the parts'."""
    total = parts.sum(0)
    for first in range(0, len(total), 128):  # in strips, which stay in the cache
        strip = slice(first, first + 128)
        square = total[first : first + 128, first : first + 128]
        square[:] = np.where(np.tri(len(square), dtype=bool), square, square.T)
        total[:first, strip] = total[strip, :first].T
    return total


def substituted(polynomial: Polynomial, offset: Array, matrix: Array, monomials: Monomials) -> Polynomial:
    """x -> polynomial(offset + matrix @ x), over monomials that hold all its terms."""
    raised = [
        np.array([monomials.index.get(tuple(sorted((*f, i))), -1) for f in monomials.factors])
        for i in range(monomials.variables)
    ]
    table = np.zeros((len(polynomial.monomials), len(monomials) + 1))  # the last column takes the zeros beyond them
    table[0, 0] = 1.0
    for j, (parent, variable) in enumerate(polynomial.monomials.tree[1:].tolist(), 1):
        table[j] = offset[variable] * table[parent]
        for i in np.flatnonzero(matrix[variable]):
            table[j, raised[i]] += matrix[variable, i] * table[parent, :-1]
    return Polynomial(monomials, polynomial.basis, polynomial.coefficients @ table[:, :-1])
