"""The invariance error of a model, sample by sample."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Errors:
    """The relative errors of a model on some data, from `Model.errors`.

    Attributes
    ----------
    amplitude : ndarray, shape (pairs,)
        The distance of each pair's first state from the steady state, in the channels' units.
    error : ndarray, shape (pairs,)
        Its relative error, as in equation (31) of arXiv:2403.14514.

    Examples
    --------
    >>> data = fl.systems.simulate(fl.systems.shaw_pierre())
    >>> errors = fl.identify(data).errors(data)
    >>> errors.error.shape, errors.median < errors.max
    ((30000,), True)
    """

    amplitude: Array
    error: Array

    @property
    def mean(self) -> float:
        """The mean error."""
        return float(self.error.mean())

    @property
    def median(self) -> float:
        """The median error."""
        return float(np.median(self.error))

    @property
    def max(self) -> float:
        """The largest error."""
        return float(self.error.max())

    def __repr__(self) -> str:
        return f"Errors({len(self.error)} points: mean {self.mean:.2e}, median {self.median:.2e}, max {self.max:.2e})"
