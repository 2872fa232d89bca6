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

_NARROW_STRIP = 64  # columns in a strip of a Gram matrix at which a product has nearly its full speed. Budget.
_WIDE_STRIP = 192  # columns at which it has its full speed. Budget.
_MOST_NARROW_STRIPS = 4  # strips at most, unless they can all be wide. Budget.
_MOST_STRIPS = 8  # strips at most, of any width. Budget.
_CORES = 32  # cores that the lanes of a Gram matrix should keep busy. Budget.
_TILES_AT_ONCE = 16  # wide tiles of features that are held at once. Budget.
_ADJOINT_LANE = 512  # samples for each partial sum of `adjoint`. Budget.
_MIRRORED_ROWS = 128  # rows that `symmetric_sum` mirrors at once, so that they stay in the cache. Budget.


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial in the state, whose coefficients are expanded in a basis of functions on the torus.

    Methods take points (samples, variables) and the basis's values there (samples, basis.size).
    """

    monomials: Monomials
    basis: Basis
    coefficients: Array  # (outputs, basis.size, monomials)

    def __post_init__(self) -> None:
        # The kernels check no bounds.
        if self.coefficients.shape[1:] != (self.basis.size, len(self.monomials)):
            raise ValueError("a polynomial's coefficients do not match its basis and monomials")

    @classmethod
    def affine(cls, basis: Basis, offset: Array, matrix: Array) -> "Polynomial":
        """Build offset + matrix @ x, from shapes (basis.size, outputs) and (basis.size, outputs, variables)."""
        coefficients = np.concatenate([offset[..., None], matrix], -1).transpose(1, 0, 2)
        return cls(Monomials.dense(matrix.shape[2], 1), basis, contiguous(coefficients))

    @classmethod
    def stack(cls, parts: Sequence["Polynomial"], basis: Basis) -> "Polynomial":
        """Join the parts into one polynomial that has the outputs of all."""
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
        """Run a kernel whose result has this shape at each point, and return that result."""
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
        """Return the same function over a larger set of monomials and a larger basis."""
        coefficients = np.zeros((self.outputs, basis.size, len(monomials)))
        rows = self.basis.positions(basis)
        columns = self.monomials.positions(monomials)
        coefficients[:, rows[:, None], columns] = self.coefficients
        return Polynomial(monomials, basis, coefficients)

    def at(self, parameters: Array) -> "Polynomial":
        """Return this polynomial with the scaled parameters fixed."""
        basis, restriction = self.basis.restriction(parameters)
        return Polynomial(self.monomials, basis, restriction @ self.coefficients)


def adjoint(monomials: Monomials, x: Array, values: Array, cotangent: Array) -> Array:
    """Return the derivative of sum(cotangent * polynomial(x)) by the coefficients."""
    shape = (cotangent.shape[1], values.shape[1], len(monomials))
    out = np.zeros((lanes(len(x), _ADJOINT_LANE, 8 * int(np.prod(shape))), *shape))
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
    """Return table.T @ table, computed on all threads."""

    def fill(rows: slice, tiles: Array) -> None:
        tiles[:] = 0.0
        for tile, first in zip(tiles, range(rows.start, rows.stop, WIDE_TILE), strict=False):
            part = table[first : first + WIDE_TILE]
            tile[: part.shape[1], : len(part)] = part.T

    return _tiled_gram(len(table), table.shape[1], fill)


def _tiled_gram(samples: int, size: int, fill: Callable[[slice, Array], None]) -> Array:
    """Return the Gram matrix of `size` features, which `fill` supplies for a slice of the samples at a time.

    `fill` writes them into tiles (tiles, features, WIDE_TILE), and zeros beyond them.
    """
    # Lanes are blocks of the matrix times groups of the samples. A block on the diagonal is half the work.
    strips = max(min(size // _NARROW_STRIP, _MOST_NARROW_STRIPS), min(size // _WIDE_STRIP, _MOST_STRIPS), 1)
    count = -(-samples // WIDE_TILE)
    side = -(-size // (4 * strips)) * 4
    pairs = np.array([(i, i - below) for below in range(strips)[::-1] for i in range(below, strips)], np.int64)
    groups = min(1 << (-(-2 * _CORES // strips**2) - 1).bit_length(), max(count // 2, 1), _TILES_AT_ONCE)
    tiles = np.empty((min(count, _TILES_AT_ONCE), strips * side, WIDE_TILE))
    parts = np.zeros((groups, len(pairs), side, side))
    for first in range(0, count, _TILES_AT_ONCE):
        held = tiles[: count - first]
        fill(slice(first * WIDE_TILE, (first + _TILES_AT_ONCE) * WIDE_TILE), held)
        launch(_polynomial.gram_blocks, groups * len(pairs), held, pairs, parts)
    out = np.empty((size, size))
    launch(_polynomial.gram_total, len(pairs) * -(-side // BAND), parts, pairs, out)
    return out


def symmetric_sum(parts: Array) -> Array:
    """The symmetric matrix whose lower triangle is the sum of the parts'."""
    total = parts.sum(0)
    for first in range(0, len(total), _MIRRORED_ROWS):
        strip = slice(first, first + _MIRRORED_ROWS)
        square = total[strip, strip]
        square[:] = np.where(np.tri(len(square), dtype=bool), square, square.T)
        total[:first, strip] = total[strip, :first].T
    return total


def substituted(polynomial: Polynomial, offset: Array, matrix: Array, monomials: Monomials) -> Polynomial:
    """Return x -> polynomial(offset + matrix @ x), over `monomials`, which must hold all its terms."""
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
