"""The forcing frequencies and constant parameters of a data set, and whether the samples cover them."""

from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import combinations
from math import gcd, lcm
from typing import Any

import numpy as np

from .._algebra.basis import Basis
from .._checks import real
from .._exceptions import DataError
from .._types import Array
from .batch import spread

_MOST_FREQUENCIES = 3  # forcing frequencies that are accepted. Convention.
_LARGEST_DENOMINATOR = 12  # of a ratio of two frequencies that counts as rational. Empirical (states).
_LARGEST_NUMERATOR = 24  # of the same ratio. Empirical (states).
_RATIONAL_TOLERANCE = 1e-6  # the relative distance from such a ratio that counts as none. Empirical (states).
_SUGGESTED_DENOMINATOR = 48  # the largest denominator behind the common frequency that a message suggests. Convention.
_COVERAGE_SAMPLES = 8000  # samples whose phases are tested. Budget.
# Of the harmonics' mean Gram matrix, above which the phases determine them. Empirical (states).
_LEAST_EIGENVALUE = 0.02


def frequencies(value: Any) -> Array:
    """Return `forcing_frequency` as an array with one entry for each phase."""
    rates = np.zeros(0) if value is None else np.atleast_1d(real("forcing_frequency", value)).copy()
    if rates.ndim > 1 or len(rates) > _MOST_FREQUENCIES or (rates <= 0).any():
        raise DataError(
            "forcing_frequency must be a positive number or a tuple of up to three, in radians per unit time, "
            f"but is {value!r:.60}. Leave it out for an unforced system."
        )
    for a, b in combinations(rates, 2):
        ratio = Fraction(a / b).limit_denominator(_LARGEST_DENOMINATOR)
        if ratio and ratio.numerator <= _LARGEST_NUMERATOR and abs(ratio * b / a - 1) < _RATIONAL_TOLERANCE:
            raise DataError(_related(rates, a, b, ratio))
    return rates


def _related(rates: Array, a: float, b: float, ratio: Fraction) -> str:
    ratios = [Fraction(rate / b).limit_denominator(_SUGGESTED_DENOMINATOR) for rate in rates]
    related = [r for r, rate in zip(ratios, rates, strict=True) if abs(r * b / rate - 1) < _RATIONAL_TOLERANCE]
    base = b * reduce(gcd, (r.numerator for r in related)) / reduce(lcm, (r.denominator for r in related))
    return (
        f"forcing_frequency holds {a:.10g} and {b:.10g}, which are rationally related ({ratio.numerator}:"
        f"{ratio.denominator}) and so share one phase. Use the single frequency {base:.10g} in their place."
    )


def check_coverage(theta: Array, phases: int) -> None:
    """Refuse phases on which even the first harmonics cannot be told apart."""
    if phases and resolvable_harmonics(theta, phases, 2) < 2:
        raise DataError(
            "The samples' phases cover too little of the circle: the sampling is locked to the forcing, or the "
            "runs are too short. Vary `phase` between runs or change `dt`. If there is exactly one sample a "
            "forcing period, leave out `forcing_frequency`."
        )


def resolvable_harmonics(theta: Array, phases: int, most: int) -> int:
    """The most harmonics, up to `most`, that these phases determine."""
    basis = Basis.build(phases, most)
    values = basis(theta[spread(len(theta), _COVERAGE_SAMPLES), :phases])
    gram = values.T @ values / len(values)

    def undetermined(harmonics: int) -> bool:
        size = int((basis.level <= harmonics).sum())
        return bool(np.linalg.eigvalsh(gram[:size, :size])[0] <= _LEAST_EIGENVALUE)

    return bisect_left(range(1, most + 1), True, key=undetermined)


@dataclass(frozen=True, eq=False)
class Span:
    """The sampled range of each constant parameter."""

    low: Array
    high: Array

    def __str__(self) -> str:
        return " and ".join(f"{low:g} to {high:g}" for low, high in zip(self.low, self.high, strict=True))

    def scale(self, values: Array) -> Array:
        return (2 * values - self.low - self.high) / (self.high - self.low)
