"""Finding the small divisor that spoils a series, and naming its modes."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.series import SeriesSpace
from ..._analysis.parametrisation import EXACT
from ..._types import Array
from .steady import Steady

# A resonance is exact if its gap is below this share of the exponent that is met. Empirical (equations).
_EXACT_GAP = 10 * EXACT
_EXACT_SIZE = 1e-3  # it counts if its term exceeds this share of the linear one. Empirical (equations).
_NEAR_GAP = 0.02  # the largest gap of a near resonance, as a share of the exponent that is met. Empirical (equations).
_NEAR_SIZE = 0.1  # it counts if its term exceeds this share of the linear one. Empirical (equations).


@dataclass(frozen=True)
class Resonance:
    """The exponent of `mode` is a sum of `order` exponents of `sources`, and a harmonic of the forcing."""

    mode: int
    sources: tuple[int, ...]
    order: int
    harmonic: tuple[int, ...]

    def __str__(self) -> str:
        forcing = f" and harmonic {', '.join(map(str, self.harmonic))} of the forcing" if any(self.harmonic) else ""
        return f"resonance with mode {' and '.join(map(str, self.sources))}{forcing} at order {self.order}"

    def remedy(self, chosen: tuple[int, ...]) -> str:
        wider = tuple(sorted({self.mode, *self.sources, *chosen}))
        lower = f"an order below {self.order}"
        return f"Use modes={wider}, or {lower}." if wider != chosen else f"Use {lower}, or detune the system."


@dataclass(frozen=True, eq=False)
class Divisions:
    """The terms (coordinates, monomials, waves) of a series, and the gaps that they were divided by."""

    space: SeriesSpace
    terms: Array
    gaps: Array
    targets: Array  # the modal coordinate of each row
    variables: Array  # and of each variable

    def exact(self, steady: Steady) -> Resonance | None:
        """Returns the lowest resonance whose term does not vanish. Such a term is huge, as its gap is only rounding."""
        return self._lowest(steady, _EXACT_GAP, natural_radius(self.space, self.terms), _EXACT_SIZE)

    def near(self, steady: Steady, radius: float) -> Resonance | None:
        """Returns the lowest near resonance whose term is sizeable within `radius`, or leads the series."""
        return self._lowest(steady, _NEAR_GAP, max(radius, natural_radius(self.space, self.terms) / 2), _NEAR_SIZE)

    def _lowest(self, steady: Steady, gap: float, radius: float, size: float) -> Resonance | None:
        monomials = self.space.monomials
        coordinates = steady.coordinates
        speeds = np.abs(coordinates.exponents)
        scale = np.maximum(speeds[self.targets], speeds[self.variables].min())[:, None, None]
        with np.errstate(all="ignore"):
            sizes = np.abs(self.terms) * (radius ** (monomials.degree - 1.0))[:, None]
        sizes = np.where((np.abs(self.gaps) <= gap * scale) & (sizes > size), sizes, 0.0)
        if not sizes.any():
            return None
        order = int(monomials.degree[sizes.any((0, 2))].min())
        sizes[:, monomials.degree != order] = 0
        row, term, wave = np.unravel_index(sizes.argmax(), sizes.shape)
        sources = np.unique(coordinates.owner[self.variables[monomials.powers[term] > 0]])
        harmonic = steady.grid.waves[wave].tolist()
        return Resonance(int(coordinates.owner[self.targets[row]]), tuple(sources.tolist()), order, tuple(harmonic))


def natural_radius(space: SeriesSpace, terms: Array) -> float:
    """Returns the radius at which the first nonlinear term grows as large as a unit linear one; 1 if there is none."""
    sizes = np.abs(terms).max((0, 2))
    degree = space.monomials.degree
    use = (sizes > 0) & (degree > 1)
    return float((sizes[use] ** (-1 / (degree[use] - 1))).min()) if use.any() else 1.0
