"""A Gaussian prior on the joint map's coefficients. Their variance is a product of learned factors: one for the
degree, one for the output, and one for each power of each variable."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.monomials import Monomials
from ..._solver.prior import evidence_factors
from ..._types import Array

# The log of a new degree's variance over the larger of those of the two degrees below it. Empirical (simulations).
_NEW_DEGREE = np.log(0.3)


@dataclass(frozen=True, eq=False)
class Prior:
    """The logarithms of the factors. The data have unit size, so terms that are not nonlinear have unit variance."""

    by_output: Array
    by_variable: Array
    by_degree: Array  # from 2 on

    @classmethod
    def natural(cls, sizes: Array) -> "Prior":
        """A first guess, from the components' sizes."""
        return cls(np.log(sizes), -np.log(sizes), np.zeros(1))

    def variances(self, monomials: Monomials) -> Array:
        """The prior variance of each coefficient, with shape (outputs, monomials)."""
        return np.exp(self._design(monomials) @ self._logs(monomials.order))

    def learned(self, monomials: Monomials, coefficients: Array, determined: Array) -> "Prior":
        """The prior after one round of evidence maximisation.

        `determined` says how far the data fix each coefficient, as opposed to the prior.
        """
        design = self._design(monomials)
        nonlinear = monomials.degree > 1
        if not nonlinear.any():
            return self
        squares, counts = (values[:, nonlinear].ravel() for values in (coefficients**2, determined))
        logs = evidence_factors(
            design[:, nonlinear].reshape(len(counts), -1), squares, counts, self._logs(monomials.order)
        )
        return Prior(*np.split(logs, [len(self.by_output), 2 * len(self.by_output)]))

    def _logs(self, order: int) -> Array:
        unseen = np.full(max(order - 1 - len(self.by_degree), 0), self.by_degree[-2:].max() + _NEW_DEGREE)
        return np.r_[self.by_output, self.by_variable, np.r_[self.by_degree, unseen][: order - 1]]

    def _design(self, monomials: Monomials) -> Array:
        """The power of each factor in each coefficient's variance, with shape (outputs, monomials, factors)."""
        rank = monomials.variables
        degree = monomials.degree
        own = np.c_[monomials.powers, degree[:, None] == np.arange(2, monomials.order + 1)]
        design = np.empty((rank, len(own), rank + own.shape[1]))
        design[..., :rank] = np.eye(rank)[:, None]
        design[..., rank:] = own
        return design * (degree > 1)[:, None]
