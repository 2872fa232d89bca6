"""Other fits that the same data could have given: a wild bootstrap on the linearised loss."""

import numpy as np

from .._data.batch import Batch, ranges
from .._types import Array
from .foliation import Foliation
from .gauss_newton import Fit, Newton
from .losses import Samples
from .problem import Problem

REPLICAS = 24
_BLOCKS = 50  # of one-step misses, which are the model's own, and alike along a run
_LONGEST_ECHO = 128  # steps of the autoregression that stands for the noise's colour


def replicas(problem: Problem, fit: Fit, share: float, slack: float, rng: np.random.Generator) -> list[Foliation]:
    """Each redraws the misses, and draws from the prior what the data leave open.

    `share` is the sample's part of the data.
    """
    samples = Samples(problem.batch, fit.loss, fit.foliation.layout.basis)
    newton = Newton.about(fit, samples, problem.rotation, share)
    residual, size, drawn = newton.residual, fit.foliation.unknowns.size, []
    for miss in (recoloured if fit.loss.window else _flipped)(residual.miss, samples.batch, rng):
        push = residual.rough_pull(miss)
        # Added terms' prior is too wide for their linearisation.
        push[:size] += np.sqrt(newton.variance * newton.penalty[:size]) * rng.standard_normal(size)
        drawn.append(fit.foliation.moved(np.sqrt(share) * newton.solve(push, residual.value, slack)[0]))
    return drawn


def _flipped(miss: Array, batch: Batch, rng: np.random.Generator) -> Array:
    length = max(batch.pairs // _BLOCKS, 1)
    counts = -(-batch.lengths // length)
    block = np.repeat(np.cumsum(counts) - counts, batch.lengths) + ranges(0 * counts, batch.lengths) // length
    return rng.choice([-1.0, 1.0], (REPLICAS, counts.sum(), 1))[:, block] * miss


def recoloured(miss: Array, batch: Batch, rng: np.random.Generator) -> Array:
    """Misses (replicas, samples, values) of the same colour and local size: whitened, flipped, and coloured again."""
    memory = _autoregression(miss, batch)
    order, place = len(memory), ranges(0 * batch.lengths, batch.lengths)
    white = miss.copy()
    for lag in range(1, order + 1):
        white[lag:] -= (place[lag:, None] >= lag) * (miss[:-lag] @ memory[lag - 1])
    drawn = rng.choice([-1.0, 1.0], (REPLICAS, len(miss), 1)) * white
    for k in range(1, int(batch.lengths.max()) if order else 0):
        rows, lags = batch.edges[:-1][batch.lengths > k] + k, np.arange(1, min(k, order) + 1)
        drawn[:, rows] += np.tensordot(drawn[:, rows[:, None] - lags], memory[: len(lags)], 2)
    return drawn


def _autoregression(miss: Array, batch: Batch) -> Array:
    """Matrices (lags, values, values), from Yule and Walker's equations, which always give a stable process."""
    count, most = miss.shape[1], min(_LONGEST_ECHO, int(np.median(batch.lengths)) // 4)
    echoes = [miss[(rows := batch.followed(lag))].T @ miss[rows + lag] for lag in range(most + 1)]
    floor = (1e-10 * echoes[0].trace() + 1e-300) * np.eye(count)

    def fitted(order: int) -> tuple[float, Array]:
        """With Akaike's criterion first."""
        left, memory = echoes[0], np.zeros((0, count))
        if order:
            normal = np.block(
                [[echoes[i - j] if i >= j else echoes[j - i].T for j in range(order)] for i in range(order)]
            )
            pull = np.vstack(echoes[1 : order + 1])
            memory = np.linalg.solve(normal + np.kron(np.eye(order), floor), pull)
            left = left - pull.T @ memory
        return len(miss) * np.linalg.slogdet(left + floor)[1] + 2 * memory.size, memory.reshape(order, count, count)

    return min((fitted(order) for order in (0, *2 ** np.arange(most.bit_length()))), key=lambda fit: fit[0])[1]
