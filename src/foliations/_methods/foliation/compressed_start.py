"""The start of a compressed fit: a hierarchical singular value decomposition of a fitted polynomial."""

from dataclasses import replace
from itertools import permutations
from math import comb

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.tucker import Node, Tucker, forest
from ..._types import Array
from .foliation import Foliation

_RANK = 6  # the largest rank in the tensors; a core's normal equations cost its sixth power. Empirical (states).
_FEW_QUADRATICS = 100  # up to this many monomials, the quadratic terms stay in the polynomial. Empirical (states).
# Up to this degree a term is spread over every permutation of its factors; beyond it, those are too many. Budget.
_SYMMETRIC_DEGREE = 3
_HARMONIC_DECAY = 0.5  # a harmonic's weight in the truncation, over that of the one below. Empirical (states).


def compressed(foliation: Foliation, states: Array, order: int) -> Foliation:
    """The foliation with its encoder's higher degrees compressed."""
    wide = foliation.layout
    count = states.shape[1]
    low = 2 if order > 2 and comb(count + 2, 2) <= _FEW_QUADRATICS else 1
    layout = replace(wide, encoder=Monomials.of(count, (f for f in wide.encoder.factors if len(f) <= low)))
    encoder, conjugate = wide.split(foliation.unknowns)
    unknowns = layout.join(encoder.coefficients[..., layout.encoder.positions(wide.encoder)], conjugate.coefficients)
    foreign = np.setdiff1d(np.arange(count), wide.own)
    degrees = tuple(range(low + 1, order + 1))
    sizes = (states**4).mean(0) ** 0.25  # high degrees act where a coordinate is large
    emphasis = _HARMONIC_DECAY**wide.basis.level
    tensors = decompose(encoder, foreign, degrees, emphasis, sizes + 1e-6 * sizes.max(), _RANK)
    return Foliation(layout, unknowns, tensors)


def decompose(
    polynomial: Polynomial, foreign: Array, degrees: tuple[int, ...], emphasis: Array, sizes: Array, rank: int
) -> Tucker:
    """The polynomial's terms of these degrees that have a foreign factor, cut to ranks of at most `rank`.

    A term counts by its value where each variable has its size in `sizes`. No dense tensor is formed.
    """
    cores: list[Array] = []
    for degree in degrees:
        index, entries = _entries(polynomial, foreign, degree, sizes)
        legs = [emphasis, sizes[foreign], *[sizes] * (degree - 1)]
        cores += _truncate(forest((degree,)), index, entries, legs, rank)
    return Tucker(polynomial.variables, foreign, polynomial.basis, emphasis, degrees, tuple(cores)).orthonormal()


def _entries(polynomial: Polynomial, foreign: Array, degree: int, sizes: Array) -> tuple[Array, Array]:
    """The tensor's nonzero entries: their indices (entries, legs) and values (entries, outputs)."""
    place = {int(variable): k for k, variable in enumerate(foreign)}
    monomials = polynomial.monomials
    functions = polynomial.basis.size
    columns = []
    rows = []
    shares = []
    for j in np.flatnonzero(monomials.degree == degree):
        factors = monomials.factors[j]
        if degree <= _SYMMETRIC_DEGREE:
            arrangements = sorted(set(permutations(factors)))
        else:
            arrangements = [tuple(sorted(factors[::-1], key=lambda variable: variable not in place))]
        orders = [(place[f[0]], *f[1:]) for f in arrangements if f[0] in place]
        columns += [j] * len(orders)
        rows += orders
        shares += [sizes[list(factors)].prod() / max(len(orders), 1)] * len(orders)
    index = np.array(rows, np.int64).reshape(len(rows), degree)
    index = np.column_stack([np.repeat(np.arange(functions), len(rows)), np.tile(index, (functions, 1))])
    return index, (polynomial.coefficients[:, :, columns] * shares).reshape(polynomial.outputs, -1).T


def _truncate(nodes: tuple[Node, ...], index: Array, entries: Array, legs: list[Array], rank: int) -> list[Array]:
    """From the leaves up, keep the leading singular vectors of each unfolding within the children's spans.

    `legs` holds the factors by which the leaves are divided afterwards.
    """
    from scipy.sparse import csr_array

    rng = np.random.default_rng(0)
    cores: list[Array] = []
    frames: list[Array] = []  # each node's basis vectors, at every entry's index
    for node in nodes:
        if node.children:
            left, right = (frames[k] for k in node.children)
        else:
            left = np.eye(len(legs[node.legs[0]]))[index[:, node.legs[0]]]
            right = np.ones((len(index), 1))
        shape = left.shape[1], right.shape[1]
        products = (left[:, :, None] * right[:, None]).reshape(len(index), shape[0] * shape[1])
        if node.root:
            return [*cores, (entries.T @ products).reshape(-1, *shape)]
        column = np.zeros(len(index), np.int64)
        for leg in set(range(len(legs))) - set(node.legs):
            column = np.unique(column * len(legs[leg]) + index[:, leg], return_inverse=True)[1]
        positions = (column, np.arange(len(index)))
        sparse_shape = (column.max(initial=0) + 1, len(index))
        unfolding = np.vstack([csr_array((values, positions), sparse_shape) @ products for values in entries.T])
        square = unfolding.T @ unfolding
        # Directions that the polynomial leaves open are drawn at random, so that the descent can use them.
        spare = rng.standard_normal(square.shape)
        square += (1e-12 * square.trace() + 1e-100) * spare @ spare.T / len(spare) ** 2
        core = np.linalg.eigh(square)[1][:, ::-1][:, :rank].T
        frames.append(products @ core.T)
        cores.append((core if node.children else core / legs[node.legs[0]]).reshape(-1, *shape))
    return cores
