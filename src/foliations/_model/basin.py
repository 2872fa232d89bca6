"""Which starts belong to a model's steady state, where some of the runs settled in another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import by_need, ranges
from .._types import Array

# on each side, and in which they are compared
_POINTS = 1024
_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class Basin:
    """Samples of both kinds of run, as states @ projection.T. A start belongs with its nearest."""

    projection: Array
    own: Array
    foreign: Array

    def __post_init__(self) -> None:
        if not len(self.projection) == self.own.shape[1] == self.foreign.shape[1]:
            raise ValueError("a basin's samples do not match its projection")

    @classmethod
    def of(cls, own: Sequence[Array], foreign: Sequence[Array]) -> "Basin":
        """From runs (time, channels)."""
        inside = _samples(own)
        outside = _samples(foreign)
        both = np.vstack([inside, outside])
        size = both.std(0) + 1e-300
        projection = np.linalg.svd((both - both.mean(0)) / size, full_matrices=False)[2][:_DIRECTIONS] / size
        return cls(projection, inside @ projection.T, outside @ projection.T)

    def excludes(self, x: Array) -> Array:
        from scipy.spatial import KDTree

        points = np.nan_to_num(x) @ self.projection.T
        return np.asarray(KDTree(self.foreign).query(points)[0] < KDTree(self.own).query(points)[0])

    def widened(self, mean: Array, shapes: Array) -> "Basin":
        """For the channels mean + components @ shapes, of whose components it was made."""
        projection = self.projection @ shapes
        shift = projection @ mean
        return replace(self, projection=projection, own=self.own + shift, foreign=self.foreign + shift)


def _samples(runs: Sequence[Array]) -> Array:
    """Mostly early ones, because the runs differ there and end alike."""
    lengths = np.array([len(run) for run in runs])
    x = np.vstack(runs)
    age = ranges(0 * lengths, lengths)
    known = np.isfinite(x).all(1)
    return x[known][by_need(1 / (age[known] + 0.1 * lengths.mean()), _POINTS)[0]]
