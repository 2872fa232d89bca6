"""The change between the user's coordinates and the frame of the bundles."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis
from .._algebra.polynomial import Polynomial
from .._algebra.region import ValidRegion, bounded
from .._types import Array

_CHUNK_ENTRIES = 2**20  # entries of the frames that are held at once. Budget.


@dataclass(frozen=True, eq=False)
class Chart:
    """Frame coordinates are frame(phase) @ (projection @ (x - mean) - torus(phase)).

    This is equation (26) of arXiv:2403.14514, after a projection. `graph` gives back, as a function of the frame
    coordinates, whatever the projection dropped.
    """

    mean: Array
    projection: Array  # (active, channels)
    lift: Array  # (channels, active)
    torus: Array  # coefficients (basis.size, active)
    frame: Polynomial  # linear
    graph: Polynomial | None
    graph_region: ValidRegion | None = None

    @property
    def basis(self) -> Basis:
        return self.frame.basis

    def __call__(self, x: Array, theta: Array) -> Array:
        values = self.basis(theta)
        return self.frame((x - self.mean) @ self.projection.T - values @ self.torus, values)

    def inverse(self, xi: Array, theta: Array) -> Array:
        x = np.empty((len(xi), len(self.mean)))
        step = max(_CHUNK_ENTRIES // xi.shape[1] ** 2, 1)
        for rows in (slice(first, first + step) for first in range(0, len(xi), step)):
            values = self.basis(theta[rows])
            frames = np.tensordot(values if self.basis.size > 1 else values[:1], self.frame.matrix, 1)
            active = np.linalg.solve(frames, xi[rows].reshape(len(frames), -1, xi.shape[1]).transpose(0, 2, 1))
            active = active.transpose(0, 2, 1).reshape(len(values), -1)
            x[rows] = self.mean + (active + values @ self.torus) @ self.lift.T
            if self.graph is not None:
                x[rows] += bounded(self.graph, self.graph_region)(xi[rows], values)
        return x

    def at(self, parameters: Array) -> "Chart":
        """Returns the chart with the scaled parameters fixed at these values."""
        torus = self.basis.restriction(parameters)[1] @ self.torus
        graph = None if self.graph is None else self.graph.at(parameters)
        return replace(self, torus=torus, frame=self.frame.at(parameters), graph=graph)
