"""The invariance error of a model, sample by sample."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Errors:
    """For each pair, its distance from the torus and the paper's relative error."""

    amplitude: Array
    error: Array

    @property
    def mean(self) -> float:
        return float(self.error.mean())

    @property
    def median(self) -> float:
        return float(np.median(self.error))

    @property
    def max(self) -> float:
        return float(self.error.max())

    def __repr__(self) -> str:
        return f"Errors({len(self.error)} points: mean {self.mean:.2e}, median {self.median:.2e}, max {self.max:.2e})"
