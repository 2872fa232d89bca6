"""Samples in memory, as stretches of consecutive states."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._cached import cached_property
from .._types import Array

_REDISTRIBUTIONS = 8  # rounds in which `by_need` passes probability above 1 on to the other indices. Budget.


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of arange(start, start + length)."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def edges_of(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def _absent() -> Array:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Batch:
    """Stretch w is rows edges[w] to edges[w + 1] - 1, taken from run runs[w]. What does not apply is empty."""

    states: Array
    edges: Array
    runs: Array
    phases: Array = field(default_factory=_absent)  # (rows, frequencies), of the forcing
    parameters: Array = field(default_factory=_absent)  # (rows, parameters), scaled to [-1, 1]
    inputs: Array = field(default_factory=_absent)  # (rows, inputs), as measured
    precision: Array = field(default_factory=_absent)  # (rows,), the inverse variance of each state's noise

    @cached_property
    def theta(self) -> Array:
        """The points at which a `Basis` is evaluated: the phases, then the parameters."""
        parts = [part for part in (self.phases, self.parameters) if part.size]
        if not len(self.states):
            return np.hstack([self.phases, self.parameters])
        return parts[0] if len(parts) == 1 else np.hstack([np.zeros((len(self.states), 0)), *parts])

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def pairs(self) -> int:
        return len(self.states) - len(self.runs)

    def followed(self, steps: int = 1) -> Array:
        """The rows that have `steps` more after them in their stretch."""
        kept = np.ones(len(self.states), bool)
        kept[ranges(self.edges[1:] - (last := np.minimum(self.lengths, steps)), last)] = False
        return np.flatnonzero(kept)

    def stretches(self, starts: Array, lengths: Array) -> Self:
        """Return a batch of the given stretches, each of which lies inside one of this batch's."""
        rows = ranges(starts, lengths)
        owners = np.searchsorted(self.edges, starts, "right") - 1
        return self.taken(rows, edges_of(lengths), self.runs[owners])

    def taken(self, rows: Array, edges: Array, runs: Array) -> Self:
        """Return a batch of these rows of every field, as new stretches."""
        named = {name: getattr(self, name) for name in ("states", "phases", "parameters", "inputs", "precision")}
        taken = {name: values.take(rows, 0) for name, values in named.items() if len(values)}
        return replace(self, edges=edges, runs=runs, **taken)

    def select(self, chosen: Array) -> Self:
        """Return a batch of only the chosen stretches."""
        return self.stretches(self.edges[:-1][chosen], self.lengths[chosen])

    def keep(self, rows: Array) -> Self:
        """Return a batch of only the rows marked True, split wherever one is left out."""
        joined = np.zeros(len(rows) + 1, bool)
        joined[1:-1] = rows[1:] & rows[:-1]
        joined[self.edges] = False
        starts = np.flatnonzero(~joined[:-1] & joined[1:])
        lasts = np.flatnonzero(joined[:-1] & ~joined[1:])
        return self.stretches(starts, lasts - starts + 1)

    def cut(self, steps: int) -> Self:
        """Cut into near-equal stretches of at most `steps` pairs. Neighbours share a state, so no pair is lost."""
        pairs = self.lengths - 1
        counts = -(-pairs // steps)
        if (counts <= 1).all():
            return self
        part = ranges(0 * counts, counts)
        total = np.repeat(pairs, counts)
        count = np.repeat(counts, counts)
        first = part * total // count
        last = (part + 1) * total // count
        return self.stretches(np.repeat(self.edges[:-1], counts) + first, last - first + 1)


def evenly_random(count: int) -> Array:
    """Return multiples of the golden ratio modulo 1, which are evenly spread but in step with no period of the data."""
    multiples = np.arange(count) * 0.6180339887498949
    return multiples - np.floor(multiples)


def spread(count: int, most: int) -> Array:
    """Return at most `most` of range(count), sorted and evenly spread, but in step with no period of the data."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return edges[:-1] + (evenly_random(most) * np.diff(edges)).astype(np.int64)


def by_need(need: Array, most: int) -> tuple[Array, Array]:
    """Return about `most` indices, each drawn with a probability in proportion to its need, and those probabilities."""
    if len(need) <= most:
        return np.arange(len(need)), np.ones(len(need))
    chance = need * most / need.sum()
    for _ in range(_REDISTRIBUTIONS):
        certain = np.count_nonzero(np.minimum(chance, 1.0, out=chance) == 1)
        chance *= max((most - certain) / max(chance.sum() - certain, 1e-9), 1.0)
    chosen = np.flatnonzero(evenly_random(len(need)) < chance)
    return chosen, np.minimum(chance[chosen], 1.0)
