"""Other fits that the same data could have given: redrawn misses, and draws from a linearised fit's scatter."""

import numpy as np
from scipy.linalg import solve_triangular

from .._data.batch import Batch, ranges
from .._types import Array
from .step import dense_inverse

BOOTSTRAP_FITS = 24
_BLOCKS = 50  # of one-step misses, which are the model's own, and alike along a run
_LONGEST_ECHO = 128  # steps of the autoregression that stands for the noise's colour


def posterior_root(penalised: Array) -> Array:
    """Rows whose sum with independent standard normal factors has the inverse of this matrix for its covariance."""
    root = np.linalg.cholesky(penalised + np.diag(1e-11 * np.abs(np.diag(penalised))))
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)


def posterior_draws(penalised: Array, variance: float, rng: np.random.Generator) -> Array:
    """Steps (replicas, unknowns) whose covariance is `variance` times the inverse of this matrix."""
    return np.sqrt(variance) * rng.standard_normal((len(penalised), BOOTSTRAP_FITS)).T @ posterior_root(penalised)


def scattered_steps(normal: Array, penalty: Array, variance: float, rng: np.random.Generator) -> Array:
    """Steps (replicas, unknowns) by which other white noise of this variance would move the fit."""
    sizes, turn = np.linalg.eigh(normal)
    gradients = (turn * np.sqrt(np.maximum(sizes, 0.0))) @ rng.standard_normal((len(sizes), BOOTSTRAP_FITS))
    return dense_inverse(normal, penalty + 1e-9 * np.abs(np.diag(normal)))(np.sqrt(variance) * gradients).T


def flipped(residual: Array, batch: Batch, rng: np.random.Generator) -> Array:
    """Misses (replicas, samples, values) with a random sign for each block of samples: the wild bootstrap."""
    length = max(batch.pairs // _BLOCKS, 1)
    counts = -(-batch.lengths // length)
    block = np.repeat(np.cumsum(counts) - counts, batch.lengths) + ranges(0 * counts, batch.lengths) // length
    return rng.choice([-1.0, 1.0], (BOOTSTRAP_FITS, counts.sum(), 1))[:, block] * residual


def recoloured(residual: Array, batch: Batch, rng: np.random.Generator) -> Array:
    """Misses (replicas, samples, values) of the same colour and local size: whitened, flipped, and coloured again."""
    memory = _autoregression(residual, batch)
    order = len(memory)
    place = ranges(0 * batch.lengths, batch.lengths)
    white = residual.copy()
    for lag in range(1, order + 1):
        white[lag:] -= (place[lag:, None] >= lag) * (residual[:-lag] @ memory[lag - 1])
    drawn = rng.choice([-1.0, 1.0], (BOOTSTRAP_FITS, len(residual), 1)) * white
    for k in range(1, int(batch.lengths.max()) if order else 0):
        rows = batch.edges[:-1][batch.lengths > k] + k
        lags = np.arange(1, min(k, order) + 1)
        drawn[:, rows] += np.tensordot(drawn[:, rows[:, None] - lags], memory[: len(lags)], 2)
    return drawn


def _autoregression(residual: Array, batch: Batch) -> Array:
    """Matrices (lags, values, values), from Yule and Walker's equations, which always give a stable process."""
    count = residual.shape[1]
    most = min(_LONGEST_ECHO, int(np.median(batch.lengths)) // 4)
    echoes = [residual[(rows := batch.followed(lag))].T @ residual[rows + lag] for lag in range(most + 1)]
    floor = (1e-10 * echoes[0].trace() + 1e-300) * np.eye(count)

    def fitted(order: int) -> tuple[float, Array]:
        """With Akaike's criterion first."""
        left = echoes[0]
        memory = np.zeros((0, count))
        if order:
            normal = np.block(
                [[echoes[i - j] if i >= j else echoes[j - i].T for j in range(order)] for i in range(order)]
            )
            right_side = np.vstack(echoes[1 : order + 1])
            memory = np.linalg.solve(normal + np.kron(np.eye(order), floor), right_side)
            left = left - right_side.T @ memory
        return len(residual) * np.linalg.slogdet(left + floor)[1] + 2 * memory.size, memory.reshape(order, count, count)

    return min((fitted(order) for order in (0, *2 ** np.arange(most.bit_length()))), key=lambda fit: fit[0])[1]
