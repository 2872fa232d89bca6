"""Which starts belong to a model's steady state, where some of the runs settled in another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import by_need, ranges
from .._types import Array

_POINTS = 1024  # samples that are kept of each kind of run. Budget.
_DIRECTIONS = 8  # principal components in which states are compared. Empirical (states).
_EARLY = 0.1  # a sample's weight has halved after this share of the mean run's length. Empirical (states).


@dataclass(frozen=True, eq=False)
class Basin:
    """A nearest-neighbour classifier of starts. It holds samples of both kinds of run, as states @ projection.T."""

    projection: Array
    own: Array
    foreign: Array

    def __post_init__(self) -> None:
        if not len(self.projection) == self.own.shape[1] == self.foreign.shape[1]:
            raise ValueError("a basin's samples do not match its projection")

    @classmethod
    def of(cls, own: Sequence[Array], foreign: Sequence[Array]) -> "Basin":
        """Build it from the runs (time, channels) that settled in the model's steady state, and from the others."""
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
        """Turn a basin of principal components into one of the channels, mean + components @ shapes."""
        projection = self.projection @ shapes
        shift = projection @ mean
        return replace(self, projection=projection, own=self.own + shift, foreign=self.foreign + shift)


def _samples(runs: Sequence[Array]) -> Array:
    """Draw samples from the runs, mostly early ones, because the runs differ there and end alike."""
    lengths = np.array([len(run) for run in runs])
    x = np.vstack(runs)
    age = ranges(0 * lengths, lengths)
    known = np.isfinite(x).all(1)
    return x[known][by_need(1 / (age[known] + _EARLY * lengths.mean()), _POINTS)[0]]
