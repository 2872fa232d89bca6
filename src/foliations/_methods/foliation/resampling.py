"""Other fits that the same data could have given: a wild bootstrap on the linearised loss."""

import numpy as np

from ..._solver.resampling import flipped, recoloured
from .fit import Fit, Linearisation, stopping_for
from .foliation import Foliation
from .losses import Samples
from .problem import Problem


def bootstrap(problem: Problem, fit: Fit, share: float, slack: float, rng: np.random.Generator) -> list[Foliation]:
    """Refit on resampled residuals, with a draw from the prior for what the data leave open.

    `share` is the sample's part of the data.
    """
    samples = Samples(problem.batch, fit.loss, fit.foliation.layout.basis)
    linear = Linearisation.about(fit, samples, problem.rotation, share)
    newton = linear.newton
    iterate = linear.newton.at
    tolerance = stopping_for(iterate, 1, slack, share).tolerance
    size = fit.foliation.unknowns.size
    drawn = []
    for residual in (recoloured if fit.loss.window else flipped)(iterate.residual, samples.batch, rng):
        gradient = iterate.rough_gradient_of(residual)
        # Added terms' prior is too wide for their linearisation.
        gradient[:size] += np.sqrt(linear.variance * newton.penalty[:size]) * rng.standard_normal(size)
        drawn.append(fit.foliation.moved(np.sqrt(share) * newton.solve(gradient, iterate.value, tolerance, slack)[0]))
    return drawn
