"""Sets of monomials, ordered so that each is an earlier one times a variable."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np

from .._cached import cached_property
from .._types import Array

Factors = tuple[int, ...]  # a monomial as its sorted variable numbers: (0, 0, 2) is x0^2 x2


@dataclass(frozen=True, eq=False)
class Monomials:
    """A set of monomials, sorted by degree. The constant comes first, then every variable in order."""

    variables: int
    factors: tuple[Factors, ...]

    @classmethod
    def of(cls, variables: int, factors: Iterable[Factors]) -> "Monomials":
        """The smallest valid set that holds the given monomials."""
        closed = {*factors, (), *((i,) for i in range(variables))}
        parents = closed
        while parents := {f[:-1] for f in parents} - closed:
            closed |= parents
        return cls(variables, tuple(sorted(sorted(closed), key=len)))

    @classmethod
    @lru_cache(32)
    def dense(cls, variables: int, order: int) -> "Monomials":
        return cls.weighted(np.ones(variables), order)

    @classmethod
    def weighted(
        cls, weights: Sequence[float] | Array, order: float, most: float = np.inf, top: float = np.inf
    ) -> "Monomials":
        """Return the monomials of weighted degree up to `order`, or the lowest of them if there are over `most`.

        `top` limits the plain degree.
        """
        costs = [float(w) for w in weights]
        found: list[tuple[float, Factors]] = []
        queue: list[tuple[float, Factors]] = [(0.0, ())]
        while queue and len(found) < most:
            found.append(heapq.heappop(queue))
            degree, factors = found[-1]
            stop = len(costs) if len(factors) < top else 0
            for i in range(factors[-1] if factors else 0, stop):
                if degree + costs[i] <= order + 1e-9:
                    heapq.heappush(queue, (degree + costs[i], (*factors, i)))
        # A tie is kept whole or not at all, so the set does not depend on how a mode's plane is turned.
        cut = queue[0][0] - 1e-9 if queue else np.inf
        return cls.of(len(costs), (factors for degree, factors in found if degree < cut))

    @classmethod
    def from_powers(cls, powers: Array) -> "Monomials":
        variables = np.arange(powers.shape[1])
        return cls.of(len(variables), (tuple(np.repeat(variables, row).tolist()) for row in powers))

    def __len__(self) -> int:
        return len(self.factors)

    def __call__(self, x: Array) -> Array:
        """Evaluate the monomials at points, with shape (points, monomials)."""
        values = np.ones((len(self), len(x)))
        for j, (parent, variable) in enumerate(self.tree[1:].tolist(), 1):
            values[j] = values[parent] * x[:, variable]
        return values.T

    def __or__(self, other: "Monomials") -> "Monomials":
        known = all(factors in self.index for factors in other.factors)
        return self if known else Monomials.of(self.variables, self.factors + other.factors)

    @cached_property
    def index(self) -> dict[Factors, int]:
        return {factors: j for j, factors in enumerate(self.factors)}

    @cached_property
    def tree(self) -> Array:
        """(parent, variable) of each monomial, as the kernels take it."""
        return np.array([(0, 0)] + [(self.index[f[:-1]], f[-1]) for f in self.factors[1:]], np.int64)

    @cached_property
    def walk(self) -> tuple[Array, Array]:
        """The monomials in depth-first order: the index of each, and its (degree, last variable)."""
        places = np.array([j for _, j in sorted(self.index.items())])
        return places, np.c_[self.degree[places], self.tree[places, 1]].astype(np.uint32)

    @cached_property
    def powers(self) -> Array:
        powers = np.zeros((len(self), self.variables), np.int64)
        for degree in range(1, self.order + 1):
            rows = np.flatnonzero(self.degree == degree)
            powers[rows] = powers[self.tree[rows, 0]]
            powers[rows, self.tree[rows, 1]] += 1
        return powers

    @cached_property
    def degree(self) -> Array:
        return np.array([len(factors) for factors in self.factors])

    @property
    def order(self) -> int:
        return len(self.factors[-1])

    def positions(self, other: "Monomials") -> Array:
        """Return the index of each monomial in a set that holds them all."""
        return np.arange(len(self)) if other is self else np.array([other.index[f] for f in self.factors])


@lru_cache(8)
def side_by_side(*sets: Monomials) -> tuple[Monomials, list[Array]]:
    """Return one set over the variables of all the sets, and the indices of each set's monomials in it."""
    offsets = np.cumsum([0] + [s.variables for s in sets]).tolist()
    moved = [
        [tuple([i + o for i in f]) for f in s.factors] if o else s.factors for s, o in zip(sets, offsets, strict=False)
    ]
    joint = Monomials.of(offsets[-1], chain(*moved))
    return joint, [np.array([joint.index[f] for f in factors]) for factors in moved]
