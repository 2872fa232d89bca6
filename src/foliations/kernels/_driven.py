"""The simulation of a polynomial map under measured inputs. A point holds the state and then the inputs."""

import numpy as np

from .._types import Array
from ._compile import Share, kernel
from ._region import bounded_point


@kernel
def simulate(share: Share, tree: Array, coefficients: Array, region: Array, points: Array) -> None:
    """Fill in the states of points[run] from its first row."""
    for run in range(*share):
        size = points.shape[2]
        one = np.ones(1)
        work = np.empty(2 * (len(tree) + size))
        none = np.empty((0, size))
        for k in range(points.shape[1] - 1):
            bounded_point(points[run, k], one, tree, coefficients, region, work, points[run, k + 1], none)
