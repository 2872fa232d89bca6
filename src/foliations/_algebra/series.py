"""Truncated power series with complex coefficients at each node of a grid."""

import numpy as np

from .._cached import cached_property
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._series import series_product
from .monomials import Monomials


class SeriesSpace:
    """Series in `variables` up to `order`. A series is a C-contiguous complex array (monomials, nodes)."""

    def __init__(self, variables: int, order: int) -> None:
        self.monomials = Monomials.dense(variables, order)
        self.order = order
        self._edges = np.searchsorted(self.monomials.degree, np.arange(order + 2))

    def part(self, degree: int) -> slice:
        """The rows of one degree."""
        return slice(self._edges[degree], self._edges[degree + 1])

    @cached_property
    def raised(self) -> Array:
        """Entry (m, i) is monomial m times variable i, for the monomials below the top degree."""
        monomials = self.monomials
        return np.array(
            [
                [monomials.index[tuple(sorted((*factors, i)))] for i in range(monomials.variables)]
                for factors in monomials.factors[: self._edges[self.order]]
            ]
        )

    @cached_property
    def triples(self) -> list[Array]:
        """For each degree, rows (i, j, k) with monomial i times monomial j equal to monomial k."""
        monomials = self.monomials
        raised = self.raised
        products = [np.arange(len(monomials))]
        for degree, (parent, variable) in zip(monomials.degree[1:], monomials.tree[1:], strict=True):
            products.append(raised[products[parent][: self._edges[self.order - degree + 1]], variable])
        left = np.repeat(np.arange(len(monomials)), [len(p) for p in products])
        right = np.concatenate([np.arange(len(p)) for p in products])
        rows = np.stack([left, right, np.concatenate(products)], 1).astype(np.int64)
        degree = monomials.degree[rows[:, 2]]
        return [rows[degree == d] for d in range(self.order + 1)]

    def add_product(self, a: Array, b: Array, degree: int, out: Array) -> None:
        """Add the terms of one degree of a * b to `out`."""
        self.add_products(a[None], b[None], np.zeros((1, 3), np.int64), degree, out[None])

    def add_products(self, a: Array, b: Array, which: Array, degree: int, out: Array) -> None:
        """Add the terms of one degree of a[i] * b[j] to out[k], for each row (i, j, k) of `which`.

        No k may come twice.
        """
        launch(series_product, len(which), a.view(float), b.view(float), which, self.triples[degree], out.view(float))

    def derivative(self, series: Array, variable: int) -> Array:
        """The derivative of series (..., monomials, nodes) by one variable."""
        out = np.zeros(series.shape, complex)
        source = self.raised[:, variable]
        out[..., : len(source), :] = series[..., source, :] * self.monomials.powers[source, variable, None]
        return out

    def values(self, points: Array) -> Array:
        """Evaluate every monomial at complex points (..., variables), on a new last axis."""
        out = np.ones((*points.shape[:-1], len(self.monomials)), complex)
        for degree in range(1, self.order + 1):
            parent, variable = self.monomials.tree[self.part(degree)].T
            out[..., self.part(degree)] = out[..., parent] * points[..., variable]
        return out


class Powers:
    """Monomials of series without constant terms, built degree by degree as those series are found."""

    def __init__(self, space: SeriesSpace, monomials: Monomials, nodes: int) -> None:
        self._space = space
        self._monomials = monomials
        self.table = np.zeros((len(monomials), len(space.monomials), nodes), complex)

    def extend(self, series: Array, degree: int) -> Array:
        """Return the terms of `degree` of each nonlinear monomial, from the lower degrees of `series`.

        Call it for each degree in increasing order.
        """
        count = self._monomials.variables
        space = self._space
        self.table[1 : 1 + count, space.part(degree - 1)] = series[:, space.part(degree - 1)]
        rows = np.arange(1 + count, np.searchsorted(self._monomials.degree, degree, "right"))
        # The factors' own terms of this degree meet only constants, which are zero, so the products are independent.
        which = contiguous(np.column_stack([self._monomials.tree[rows] + (0, 1), rows]), np.int64)
        space.add_products(self.table, self.table, which, degree, self.table)
        return self.table[:, space.part(degree)]
