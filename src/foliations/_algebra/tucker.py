"""The terms of the compressed encoder: one hierarchical Tucker tensor for each degree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import comb
from typing import ClassVar, NamedTuple

import numpy as np

from .._cached import cached_property
from .._exceptions import TooLargeError
from .._threads import blocks, contiguous, lanes, launch
from .._types import Array
from ..kernels import _tucker
from .basis import Basis
from .monomials import Factors, Monomials
from .polynomial import Polynomial, symmetric_sum

_MOST_EXPANDED = 20_000  # monomials to which a compressed encoder may be expanded. Budget.
_ADJOINT_LANE = 1024  # samples for each partial sum of `across`. Budget.
_GRAM_LANE = 4096  # samples for each partial sum of `blocks`. Budget.


class Node(NamedTuple):
    """A node of a tensor's tree, which covers some of its legs.

    Leg 0 takes the basis's values, leg 1 the other modes' coordinates, and each later leg all coordinates.
    """

    degree: int
    legs: range
    children: tuple[int, ...]  # none for a leaf

    @property
    def root(self) -> bool:
        return len(self.legs) == self.degree + 1


@cache
def forest(degrees: tuple[int, ...]) -> tuple[Node, ...]:
    """Return the nodes of a balanced tree for each degree, children before parents."""
    nodes: list[Node] = []

    def grow(degree: int, legs: range) -> int:
        half = len(legs) // 2
        nodes.append(Node(degree, legs, (grow(degree, legs[:half]), grow(degree, legs[half:])) if half else ()))
        return len(nodes) - 1

    for degree in degrees:
        grow(degree, range(degree + 1))
    return tuple(nodes)


@dataclass(frozen=True, eq=False)
class Tucker:
    """A sum of hierarchical Tucker tensors, which implements `encoder.Terms`."""

    name: ClassVar[str] = "compressed"
    variables: int
    foreign: Array  # the coordinates of the other modes
    basis: Basis
    emphasis: Array  # a factor on each basis function, which sets its weight in a tensor's norm
    degrees: tuple[int, ...]
    cores: tuple[Array, ...]  # for each node (rank, left rank, right rank); for a leaf (rank, leg's size, 1)

    def __post_init__(self) -> None:
        # The kernels check no bounds.
        sound = bool(self.degrees) and min(self.degrees) > 0 and self.foreign.ndim == 1
        sound = sound and self.emphasis.shape == (self.basis.size,)
        sound = sound and len(self.cores) == sum(2 * degree + 1 for degree in self.degrees)
        sound = sound and self.foreign.dtype.kind == "i" and set(self.foreign.tolist()) <= set(range(self.variables))
        for node, core in zip(self.nodes if sound else (), self.cores, strict=False):
            below = tuple(len(self.cores[k]) for k in node.children) or (self._leg(node)[1], 1)
            sound = sound and core.size > 0 and core.shape == (self.outputs if node.root else len(core), *below)
        if not sound:
            raise ValueError("a compressed tensor's cores do not match its tree")

    @property
    def nodes(self) -> tuple[Node, ...]:
        return forest(self.degrees)

    @property
    def outputs(self) -> int:
        return len(self.cores[-1])

    @property
    def order(self) -> int:
        return max(self.degrees)

    @cached_property
    def unknowns(self) -> Array:
        return contiguous(np.concatenate([core.ravel() for core in self.cores]))

    def moved(self, step: Array) -> "Tucker":
        parts = np.split(self.unknowns + step, self._table[1:, 6])
        return replace(self, cores=tuple(p.reshape(core.shape) for p, core in zip(parts, self.cores, strict=True)))

    def __call__(self, x: Array, values: Array) -> Array:
        return self.along(x, values, np.zeros(0))  # without a step, the kernel gives the values

    def along(self, x: Array, values: Array, step: Array) -> Array:
        out = np.empty((len(x), self.outputs))
        launch(_tucker.contract, blocks(len(x)), *self._arguments(x, values), contiguous(step), out)
        return out

    def jacobian(self, x: Array, values: Array) -> Array:
        out = np.empty((len(x), self.outputs, self.variables))
        launch(_tucker.jacobian, blocks(len(x)), *self._arguments(x, values), out)
        return out

    def across(self, x: Array, values: Array, cotangent: Array) -> Array:
        out = np.zeros((lanes(len(x), _ADJOINT_LANE, self.unknowns.nbytes), self.unknowns.size))
        launch(_tucker.adjoint, len(out), *self._arguments(x, values), contiguous(cotangent), out)
        return out.sum(0)

    def blocks(self, x: Array, values: Array, mix: Array) -> list[Array]:
        """Return the diagonal block of the normal matrix for each core."""
        sizes = np.array([core.size for core in self.cores])
        out = np.zeros((lanes(len(x), _GRAM_LANE, 8 * int(sizes @ sizes)), sizes @ sizes))
        launch(_tucker.gram, len(out), *self._arguments(x, values), contiguous(mix), out)
        parts = np.split(out, np.cumsum(sizes**2)[:-1], 1)
        return [symmetric_sum(part.reshape(-1, size, size)) for part, size in zip(parts, sizes, strict=True)]

    def orthonormal(self) -> "Tucker":
        """The same function with orthonormal rows in every core but the roots, whose norms are then the tensors'."""
        cores = list(self.cores)
        for k, node in enumerate(self.nodes):
            for axis, child in enumerate(node.children, 1):
                # The polar factor is the nearest such core, so what is known about the old one stays useful.
                left, sizes, right = np.linalg.svd(cores[child].reshape(len(cores[child]), -1), full_matrices=False)
                cores[child] = (left @ right).reshape(cores[child].shape)
                cores[k] = np.moveaxis(np.tensordot(cores[k], (left * sizes) @ left.T, (axis, 0)), -1, axis)
        return replace(self, cores=tuple(map(contiguous, cores)))

    def at(self, parameters: Array) -> "Tucker":
        basis, restriction = self.basis.restriction(parameters)
        pairs = zip(self.nodes, self.cores, strict=True)
        cores = tuple((restriction * self.emphasis) @ c if node.legs == range(1) else c for node, c in pairs)
        return replace(self, basis=basis, emphasis=np.ones(basis.size), cores=cores)

    def expanded(self) -> Polynomial:
        if (count := comb(self.variables + self.order, self.order)) > _MOST_EXPANDED:
            raise TooLargeError(
                f"This compressed encoder expands to {count:,} monomials, and at most {_MOST_EXPANDED:,} are built. "
                "Fit with encoder='weighted' if you need a polynomial."
            )
        monomials = Monomials.dense(self.variables, self.order)
        coefficients = np.zeros((self.outputs, self.basis.size, count))
        for factors, term in self._terms():
            coefficients[:, :, monomials.index[factors]] += term
        return Polynomial(monomials, self.basis, coefficients)

    def _terms(self) -> Iterator[tuple[Factors, Array]]:
        """Yield each monomial with its coefficients (outputs, basis functions)."""
        found: list[dict[Factors, Array]] = []  # a node that does not hold leg 0 has one column
        for node, core in zip(self.nodes, self.cores, strict=True):
            terms: dict[Factors, Array] = {}
            if node.children:
                left, right = (found[k] for k in node.children)
                for second, b in right.items():
                    half = core @ b[:, 0]
                    for first, a in left.items():
                        factors = tuple(sorted(first + second))
                        terms[factors] = terms.get(factors, 0.0) + half @ a
            elif node.legs[0] == 0:
                terms[()] = core[..., 0] * self.emphasis
            else:
                variables = self.foreign.tolist() if node.legs[0] == 1 else range(self.variables)
                terms = {(variable,): core[:, k] for k, variable in enumerate(variables)}
            found.append(terms)
            if node.root:
                yield from terms.items()

    def _leg(self, leaf: Node) -> tuple[int, int]:
        """The first row and the size of a leaf's input in the kernels' table."""
        sizes = (len(self.emphasis), len(self.foreign), self.variables)
        kind = min(leaf.legs[0], 2)
        return 1 + sum(sizes[:kind]), sizes[kind]

    @cached_property
    def _table(self) -> Array:
        ranks = [0 if node.root else len(core) for node, core in zip(self.nodes, self.cores, strict=True)]
        rows = 1 + len(self.emphasis) + len(self.foreign) + self.variables + np.cumsum([0, *ranks])
        table = []
        start = 0
        for k, (node, core) in enumerate(zip(self.nodes, self.cores, strict=True)):
            below = [v for j in node.children for v in (rows[j], ranks[j])] or [*self._leg(node), 0, 1]
            table.append([*below, rows[-1 if node.root else k], len(core), start])
            start += core.size
        return np.array(table, np.int64)

    def _arguments(self, x: Array, values: Array) -> tuple[Array, ...]:
        return (
            contiguous(x),
            contiguous(values * self.emphasis),
            contiguous(self.foreign, np.int64),
            self._table,
            self.unknowns,
        )
