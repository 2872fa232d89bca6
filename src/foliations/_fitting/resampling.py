"""Other fits that the same data could have given: a wild bootstrap on the linearised loss."""

import numpy as np

from .._data.batch import ranges
from .foliation import Foliation
from .gauss_newton import Fit, Newton
from .losses import Samples
from .problem import Problem

REPLICAS = 24


def replicas(problem: Problem, fit: Fit, share: float, span: int, rng: np.random.Generator) -> list[Foliation]:
    """Each flips the signs of the misses in blocks, and draws from the prior what the data leave open.

    `share` is the sample's part of the data, and `span` the length of the delay window.
    """
    samples = Samples(problem.batch, fit.loss, fit.foliation.layout.basis)
    newton = Newton.about(fit, samples, problem.rotation, share)
    batch = samples.batch
    # A block outlasts the correlation of the misses, but is short beside a window, whose start absorbs their sum.
    length = max(4 * span, 1, int(np.median(batch.lengths)) // 16) if fit.loss.window else max(batch.pairs // 50, 1)
    counts = -(-batch.lengths // length)
    block = np.repeat(np.cumsum(counts) - counts, batch.lengths) + ranges(0 * counts, batch.lengths) // length
    size, drawn = fit.foliation.unknowns.size, []  # added terms' prior is too wide for their linearisation
    for _ in range(REPLICAS):
        push = newton.residual.gradient(rng.choice([-1.0, 1.0], counts.sum())[block])
        push[:size] += np.sqrt(newton.variance * newton.penalty[:size]) * rng.standard_normal(size)
        drawn.append(fit.foliation.moved(np.sqrt(share) * newton.solve(push, newton.residual.value, slack=0.05)[0]))
    return drawn
