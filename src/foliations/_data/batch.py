"""Samples in memory, as stretches of consecutive states."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._types import Array


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of arange(start, start + length)."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def edges_of(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Batch:
    """Stretch w is rows edges[w] to edges[w + 1] - 1, taken from run runs[w]."""

    states: Array
    where: Array  # phases, then scaled parameters
    edges: Array
    runs: Array
    counts: Array | None = None  # how many like it each stretch stands for, if the draw was uneven

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def pairs(self) -> int:
        return len(self.states) - len(self.runs)

    @property
    def weights(self) -> Array:
        """Each row's count."""
        return np.ones(len(self.states)) if self.counts is None else np.repeat(self.counts, self.lengths)

    @property
    def represented(self) -> int:
        """The pairs that these stand for."""
        return self.pairs if self.counts is None else round(self.counts @ (self.lengths - 1))

    def followed(self, steps: int = 1) -> Array:
        """The rows that have `steps` more after them in their stretch."""
        kept = np.ones(len(self.states), bool)
        kept[ranges(self.edges[1:] - (last := np.minimum(self.lengths, steps)), last)] = False
        return np.flatnonzero(kept)

    def stretches(self, starts: Array, lengths: Array) -> Self:
        """A batch of the given stretches, each of which lies inside one of this batch's."""
        rows, owners = ranges(starts, lengths), np.searchsorted(self.edges, starts, "right") - 1
        counts = None if self.counts is None else self.counts[owners]
        return type(self)(
            self.states.take(rows, 0), self.where.take(rows, 0), edges_of(lengths), self.runs[owners], counts
        )

    def select(self, chosen: Array) -> Self:
        """Only the chosen stretches."""
        return self.stretches(self.edges[:-1][chosen], self.lengths[chosen])

    def keep(self, rows: Array) -> Self:
        """Only the rows marked True, split wherever one is left out."""
        joined = np.zeros(len(rows) + 1, bool)
        joined[1:-1] = rows[1:] & rows[:-1]
        joined[self.edges] = False
        starts, lasts = np.flatnonzero(~joined[:-1] & joined[1:]), np.flatnonzero(joined[:-1] & ~joined[1:])
        return self.stretches(starts, lasts - starts + 1)

    def cut(self, steps: int) -> Self:
        """In near-equal stretches of at most `steps` pairs. Neighbours share a state, so no pair is lost."""
        pairs = self.lengths - 1
        counts = -(-pairs // steps)
        if (counts <= 1).all():
            return self
        part, total, count = ranges(0 * counts, counts), np.repeat(pairs, counts), np.repeat(counts, counts)
        first, last = part * total // count, (part + 1) * total // count
        return self.stretches(np.repeat(self.edges[:-1], counts) + first, last - first + 1)


def joined(parts: list[Batch]) -> Batch:
    """Either all of them have counts, or none."""
    states, where, lengths, runs = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("states", "where", "lengths", "runs")
    )
    counts = None if parts[0].counts is None else np.concatenate([np.asarray(part.counts) for part in parts])
    return Batch(states, where, edges_of(lengths), runs, counts)


def evenly_random(count: int) -> Array:
    """Numbers in [0, 1) that are even, but in step with no period of the data: multiples of the golden ratio."""
    multiples = np.arange(count) * 0.6180339887498949
    return multiples - np.floor(multiples)


def spread(count: int, most: int) -> Array:
    """At most `most` of range(count), sorted and even, but in step with no period of the data."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return edges[:-1] + (evenly_random(most) * np.diff(edges)).astype(np.int64)


def by_need(need: Array, most: int) -> tuple[Array, Array]:
    """About `most` indices, each taken with a chance in proportion to its need, and those chances."""
    if len(need) <= most:
        return np.arange(len(need)), np.ones(len(need))
    chance = need * most / need.sum()
    for _ in range(8):  # what the certain ones cannot use goes to the others
        certain = np.count_nonzero(np.minimum(chance, 1.0, out=chance) == 1)
        chance *= max((most - certain) / max(chance.sum() - certain, 1e-9), 1.0)
    chosen = np.flatnonzero(evenly_random(len(need)) < chance)
    return chosen, np.minimum(chance[chosen], 1.0)
