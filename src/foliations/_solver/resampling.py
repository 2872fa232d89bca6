"""Other fits that the same data could have given: resampled residuals, and draws from a linearised fit's scatter."""

import numpy as np
from scipy.linalg import solve_triangular

from .._data.batch import Batch, ranges
from .._types import Array

BOOTSTRAP_FITS = 24  # resampled fits behind each estimate of uncertainty. Budget.
# Blocks of one-step residuals that share a sign, because those residuals are model error and correlated along a run.
# Empirical (states, simulations).
_BLOCKS = 50
_MOST_LAGS = 128  # the highest order of the autoregression that models the noise's colour. Budget.
_SAMPLES_A_LAG = 4  # the median run must have this many samples for each of those lags. Empirical (states).


def posterior_root(penalised: Array) -> Array:
    """Rows whose sum with independent standard normal factors has the inverse of this matrix for its covariance."""
    root = np.linalg.cholesky(penalised + np.diag(1e-11 * np.abs(np.diag(penalised))))
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)


def posterior_draws(penalised: Array, variance: float, rng: np.random.Generator) -> Array:
    """Random steps (fits, unknowns) whose covariance is `variance` times the inverse of this matrix."""
    return np.sqrt(variance) * rng.standard_normal((len(penalised), BOOTSTRAP_FITS)).T @ posterior_root(penalised)


def gradient_draws(normal: Array, variance: float, rng: np.random.Generator) -> Array:
    """Random gradients (unknowns, fits) that other white noise of this variance would add to the fit's."""
    sizes, turn = np.linalg.eigh(normal)
    return (turn * np.sqrt(variance * np.maximum(sizes, 0.0))) @ rng.standard_normal((len(sizes), BOOTSTRAP_FITS))


def flipped(residual: Array, batch: Batch, rng: np.random.Generator) -> Array:
    """Residuals (fits, samples, values) with a random sign for each block of samples: the wild bootstrap."""
    length = max(batch.pairs // _BLOCKS, 1)
    counts = -(-batch.lengths // length)
    block = np.repeat(np.cumsum(counts) - counts, batch.lengths) + ranges(0 * counts, batch.lengths) // length
    return rng.choice([-1.0, 1.0], (BOOTSTRAP_FITS, counts.sum(), 1))[:, block] * residual


def recoloured(residual: Array, batch: Batch, rng: np.random.Generator) -> Array:
    """Residuals (fits, samples, values) of the same colour and local size: whitened, flipped, and coloured again."""
    coefficients = _autoregression(residual, batch)
    order = len(coefficients)
    place = ranges(0 * batch.lengths, batch.lengths)
    white = residual.copy()
    for lag in range(1, order + 1):
        white[lag:] -= (place[lag:, None] >= lag) * (residual[:-lag] @ coefficients[lag - 1])
    drawn = rng.choice([-1.0, 1.0], (BOOTSTRAP_FITS, len(residual), 1)) * white
    for k in range(1, int(batch.lengths.max()) if order else 0):
        rows = batch.edges[:-1][batch.lengths > k] + k
        lags = np.arange(1, min(k, order) + 1)
        drawn[:, rows] += np.tensordot(drawn[:, rows[:, None] - lags], coefficients[: len(lags)], 2)
    return drawn


def _autoregression(residual: Array, batch: Batch) -> Array:
    """The residuals' autoregression (lags, values, values) by Yule and Walker's equations, so it is always stable."""
    count = residual.shape[1]
    most = min(_MOST_LAGS, int(np.median(batch.lengths)) // _SAMPLES_A_LAG)
    covariances = []
    for lag in range(most + 1):
        rows = batch.followed(lag)
        covariances.append(residual[rows].T @ residual[rows + lag])
    floor = (1e-10 * covariances[0].trace() + 1e-300) * np.eye(count)

    def fitted(order: int) -> tuple[float, Array]:
        """Akaike's criterion and the coefficients, for an autoregression of this order."""
        left = covariances[0]
        coefficients = np.zeros((0, count))
        if order:
            normal = np.block(
                [[covariances[i - j] if i >= j else covariances[j - i].T for j in range(order)] for i in range(order)]
            )
            right_side = np.vstack(covariances[1 : order + 1])
            coefficients = np.linalg.solve(normal + np.kron(np.eye(order), floor), right_side)
            left = left - right_side.T @ coefficients
        criterion = len(residual) * np.linalg.slogdet(left + floor)[1] + 2 * coefficients.size
        return criterion, coefficients.reshape(order, count, count)

    return min((fitted(order) for order in (0, *2 ** np.arange(most.bit_length()))), key=lambda fit: fit[0])[1]
