"""The compressed encoder: a low-order polynomial plus one hierarchical Tucker tensor for each higher degree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from .._exceptions import TooLargeError
from .._threads import lanes, launch, plain
from .._types import Array
from ..kernels import _tucker
from .basis import Basis
from .monomials import Factors, Monomials
from .polynomial import Polynomial, symmetric_sum

_MOST_EXPANDED = 20_000  # monomials


class Node(NamedTuple):
    """Leg 0 takes the basis's values, leg 1 the other modes' coordinates, and each later leg all coordinates."""

    degree: int
    legs: range
    children: tuple[int, ...]  # none for a leaf

    @property
    def root(self) -> bool:
        return len(self.legs) == self.degree + 1


@cache
def forest(degrees: tuple[int, ...]) -> tuple[Node, ...]:
    """A balanced tree for each degree, children before parents."""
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
    """A sum of tensors. Methods take points (samples, variables) and the basis's values there."""

    variables: int
    foreign: Array  # the coordinates of the other modes
    emphasis: Array  # a factor on each basis function, which sets what a tensor's norm makes of it
    degrees: tuple[int, ...]
    cores: tuple[Array, ...]  # for each node (rank, left rank, right rank); for a leaf (rank, leg's size, 1)

    def __post_init__(self) -> None:
        # The kernels check no bounds.
        sound = bool(self.degrees) and min(self.degrees) > 0 and self.foreign.ndim == self.emphasis.ndim == 1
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

    @cached_property
    def freedom(self) -> list[int]:
        """Each core's unknowns. Below a root only the span of a core's rows counts."""
        return [c.size - (0 if node.root else len(c) ** 2) for node, c in zip(self.nodes, self.cores, strict=True)]

    def __call__(self, x: Array, values: Array, change: Sequence[Array] = ()) -> Array:
        """With `change`, the derivative along that change of the cores."""
        out = np.empty((len(x), self.outputs))
        launch(_tucker.contract, *self._arguments(x, values), _flat(change), out)
        return out

    def jacobian(self, x: Array, values: Array) -> Array:
        out = np.empty((len(x), self.outputs, self.variables))
        launch(_tucker.jacobian, *self._arguments(x, values), out)
        return out

    def adjoint(self, x: Array, values: Array, pull: Array) -> list[Array]:
        """The derivative of sum(pull * self(x, values)) by each core."""
        size = sum(core.size for core in self.cores)
        out = np.zeros((lanes(len(x), 1024, 8 * size), size))
        launch(_tucker.adjoint, *self._arguments(x, values), plain(pull), out)
        parts = np.split(out.sum(0), self._table[1:, 6])
        return [part.reshape(core.shape) for part, core in zip(parts, self.cores, strict=True)]

    def grams(self, x: Array, values: Array, mix: Array, chosen: Sequence[int]) -> list[Array]:
        """The chosen cores' normal matrices for the equations mix[s, o, :-1] @ u[s] + mix[s, o, -1] * u[s + 1, o]."""
        sizes = np.array([self.cores[k].size for k in chosen])
        out = np.zeros((lanes(len(x), 4096, 8 * int(sizes @ sizes)), sizes @ sizes))
        launch(_tucker.gram, *self._arguments(x, values), plain(mix), plain(chosen, np.int64), out)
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
        return replace(self, cores=tuple(map(plain, cores)))

    def gramians(self) -> list[Array]:
        """For orthonormal cores: changing core k by D changes the tensor by the squared norm tr(D^T G_k D)."""
        found = [np.eye(len(core)) for core in self.cores]
        for k, node in reversed(list(enumerate(self.nodes))):
            weighted = np.tensordot(found[k], self.cores[k], 1)
            for child, axes in zip(node.children, ((0, 2), (0, 1)), strict=False):
                found[child] = np.tensordot(weighted, self.cores[k], (axes, axes))
        return found

    def restricted(self, restriction: Array) -> "Tucker":
        """Over another basis, to which `restriction` takes coefficients."""
        pairs = zip(self.nodes, self.cores, strict=True)
        cores = tuple((restriction * self.emphasis) @ c if node.legs == range(1) else c for node, c in pairs)
        return replace(self, emphasis=np.ones(len(restriction)), cores=cores)

    def terms(self) -> Iterator[tuple[Factors, Array]]:
        """Each monomial with its coefficients (outputs, basis functions)."""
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
        sizes, kind = (len(self.emphasis), len(self.foreign), self.variables), min(leaf.legs[0], 2)
        return 1 + sum(sizes[:kind]), sizes[kind]

    @cached_property
    def _table(self) -> Array:
        ranks = [0 if node.root else len(core) for node, core in zip(self.nodes, self.cores, strict=True)]
        rows = 1 + len(self.emphasis) + len(self.foreign) + self.variables + np.cumsum([0, *ranks])
        table, start = [], 0
        for k, (node, core) in enumerate(zip(self.nodes, self.cores, strict=True)):
            below = [v for j in node.children for v in (rows[j], ranks[j])] or [*self._leg(node), 0, 1]
            table.append([*below, rows[-1 if node.root else k], len(core), start])
            start += core.size
        return np.array(table, np.int64)

    def _arguments(self, x: Array, values: Array) -> tuple[Array, ...]:
        return plain(x), plain(values * self.emphasis), plain(self.foreign, np.int64), self._table, _flat(self.cores)


@dataclass(frozen=True, eq=False)
class Compressed:
    """An encoder whose higher degrees are compressed."""

    polynomial: Polynomial
    tensors: Tucker

    def __post_init__(self) -> None:
        shape = self.tensors.variables, self.tensors.outputs, len(self.tensors.emphasis)
        if shape != (self.variables, self.outputs, self.basis.size):
            raise ValueError("a compressed encoder's tensors do not match its polynomial")

    @property
    def basis(self) -> Basis:
        return self.polynomial.basis

    @property
    def outputs(self) -> int:
        return self.polynomial.outputs

    @property
    def variables(self) -> int:
        return self.polynomial.variables

    @property
    def order(self) -> int:
        return max(self.polynomial.monomials.order, *self.tensors.degrees)

    def __call__(self, x: Array, values: Array) -> Array:
        return self.polynomial(x, values) + self.tensors(x, values)

    def jacobian(self, x: Array, values: Array) -> Array:
        return self.polynomial.jacobian(x, values) + self.tensors.jacobian(x, values)

    def at(self, parameters: Array) -> "Compressed":
        """With the scaled parameters fixed."""
        return Compressed(
            self.polynomial.at(parameters), self.tensors.restricted(self.basis.restriction(parameters)[1])
        )

    def expanded(self) -> Polynomial:
        """The same function as a dense polynomial, if that is small."""
        if (count := comb(self.variables + self.order, self.order)) > _MOST_EXPANDED:
            raise TooLargeError(
                f"This compressed encoder expands to {count:,} monomials, and at most {_MOST_EXPANDED:,} are built. "
                "Fit with encoder='weighted' if you need a polynomial."
            )
        dense = self.polynomial.widen(Monomials.dense(self.variables, self.order), self.basis)
        for factors, coefficients in self.tensors.terms():
            dense.coefficients[:, :, dense.monomials.index[factors]] += coefficients
        return dense


def _flat(cores: Sequence[Array]) -> Array:
    return plain(np.concatenate([np.zeros(0), *(core.ravel() for core in cores)]))
