"""One step of the system by kernel regression, in a metric that is learned from its own slopes.

A step is far simpler than an encoder, which sums the nonlinearity of all the steps to come. So the same data fix it
much better, above all where the nonlinear forces act along a few directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._algebra.ranks import quantile
from .._data.batch import Batch, by_need
from .._linear.regression import least_squares, norms
from .._types import Array

_CENTRES = 2000  # samples that it interpolates; the cost grows with their cube
_ROUNDS = 3  # of fitting, each in the metric that the last one shows
_SMALL = 0.3  # the quantile of the size, below which the steps give the linear part
_REACH = 2.0  # of the kernel, in the centres' RMS distance from their mean
_POWER, _FLATTEST = 0.35, 1e-4  # of the slopes' scatter, in the next metric; 0.5 would trust it fully
_RIDGE = 1e-8
_ROWS = 1024  # that are evaluated at once


@dataclass(frozen=True, eq=False)
class Surrogate:
    phases: int
    linear: Array
    metric: Array
    centres: Array
    coefficients: Array

    @classmethod
    def fitted(cls, batch: Batch, phases: int) -> "Surrogate":
        rows = batch.followed()
        x, y = batch.states[rows], batch.states[rows + 1]
        small = (size := norms(x)) <= quantile(size, _SMALL)
        linear = least_squares(x[small], y[small])
        rest = y - x @ linear
        chosen = by_need(norms(rest) + 1e-100, _CENTRES)[0]
        points, rest = _features(x[chosen], batch.where[rows[chosen]], phases), rest[chosen]
        metric = np.eye(points.shape[1])
        for last in np.arange(_ROUNDS) == _ROUNDS - 1:
            metric = metric / (_REACH * np.sqrt((points @ metric).var(0).sum()) + 1e-100)
            values, slopes = _matern(centres := points @ metric, centres)
            values[np.diag_indices_from(values)] += _RIDGE
            coefficients = cho_solve(cho_factor(values.T, overwrite_a=True, check_finite=False), rest)
            if not last:
                metric = _by_slopes(slopes, centres, coefficients, metric)
        return cls(phases, linear, metric, centres, coefficients)

    def __call__(self, x: Array, where: Array) -> Array:
        points = np.array_split(_features(x, where, self.phases) @ self.metric, len(x) // _ROWS + 1)
        return x @ self.linear + np.vstack([_matern(part, self.centres)[0] @ self.coefficients for part in points])


def _features(x: Array, where: Array, phases: int) -> Array:
    return np.hstack([x, np.cos(where[:, :phases]), np.sin(where[:, :phases]), where[:, phases:]])


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The kernel of smoothness 5/2 between rows, and the factor by which its slope follows their difference."""
    ones = np.ones((max(len(a), len(b)), 1))
    squares = np.c_[-2 * a, norms(a) ** 2, ones[: len(a)]] @ np.c_[b, ones[: len(b)], norms(b) ** 2].T
    distance = np.sqrt(np.abs(squares, out=squares))
    decay = np.exp(-distance)
    slopes = np.multiply(np.add(distance, 1, out=distance), decay, out=distance)
    squares *= decay
    squares /= 3
    return np.add(squares, slopes, out=squares), slopes


def _by_slopes(slopes: Array, centres: Array, coefficients: Array, metric: Array) -> Array:
    """A metric that stretches the directions along which the slope varies."""
    products = coefficients[:, :, None] * centres[:, None]
    gradients = (slopes @ products.reshape(len(centres), -1)).reshape(products.shape)
    gradients -= (slopes @ coefficients)[:, :, None] * centres[:, None]
    flat = (gradients - gradients.mean(0)).reshape(-1, len(metric)) @ metric.T
    sizes, directions = np.linalg.eigh(flat.T @ flat)
    return directions * (sizes / (sizes[-1] + 1e-300) + _FLATTEST) ** _POWER
