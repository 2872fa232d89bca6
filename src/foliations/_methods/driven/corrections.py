"""Bringing a step back into a curved valley, with the derivatives that it was solved from.

The poles, directions and forces of a feedback multiply each other, and only their product is well determined. A
straight step soon leaves the valley in which that product is right, so uncorrected steps only creep. The first
correction is much like the geodesic acceleration of Transtrum and Sethna (arXiv:1201.5885), and the others repeat it.
"""

from dataclasses import dataclass

import numpy as np

from ..._solver.damping import TrustRegion
from ..._solver.step import Newton
from ..._types import Array
from .simulation import Simulation

_MOST_CORRECTIONS = 3  # for one step. Budget.
# A step is corrected if it promises a share of the loss above this many times the RMS residual. Gauss-Newton steps
# neglect curvature of the residuals' size, so lesser gains along a valley only chase misfit. Empirical (shaker).
_LEAST_GAIN = 0.3
# A correction gets this many times the damping of its step, so that it moves across the valley and not along it.
# Empirical (shaker).
_STIFFNESS = 1e3


@dataclass(frozen=True)
class Corrected(TrustRegion):
    """A trust region for a `Simulation`, whose steps are corrected until they gain most of what they predict."""

    def reached(self, newton: Newton[Simulation], step: Array, good: float) -> Simulation:  # type: ignore[override]
        assert newton.damped is not None
        at = newton.at
        best = at.stepped(step, good - float(newton.penalty @ at.unknowns**2))
        worthwhile = good < (1 - _LEAST_GAIN * np.sqrt(at.mean_square)) * newton.loss(at)
        if worthwhile and good < newton.loss(best) < np.inf:
            solve = newton.damped(_STIFFNESS * self.factor).precondition
            promised = at.rough_gradient() + at.rough_product(step) + newton.penalty * step
            for _ in range(_MOST_CORRECTIONS):
                slope = at.slope_of(best.residual)
                correction = solve(promised - slope.gradient - newton.penalty * step)
                step = step + correction
                trial = Simulation(at.changed(step).stable(), at.loss, best.starts + at.start_step(correction, slope))
                if not newton.loss(trial) < newton.loss(best):
                    break
                best = trial
                if newton.loss(best) < good:
                    break
        return best.refitted(at.value)
