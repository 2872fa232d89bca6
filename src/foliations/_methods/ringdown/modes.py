"""The modes of a raw record, each with the range that its data support and the doubts about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.radial import RADII, pairs, spline_at, spline_through
from ..._analysis.doubts import Doubt, tolerance
from ..._cached import cached_property
from ..._data.units import hertz
from ..._linear.shapes import likeness
from ..._linear.spectrum import Mode, Spectrum, ranking
from ..._records.raw import Raw
from ..._types import Array
from .counts import bent_at_top, contradicted, count_cycles, doubts_at, oscillating
from .families import ALIKE
from .guest import linear_alternative
from .harmonics import HEADROOM
from .oscillation import Oscillation, frame_times
from .search import MOST_MODES
from .separation import Separation
from .sweeps import FittedMode

# Share of the strongest mode's energy; a weaker mode is not the default, nor a cause for doubt.
# Empirical (decays, plates).
_FAINT = 0.01
# Share of a mode's energy; an overlapping mode with less cannot bend its law by the tolerance. Empirical (plates).
_NEGLIGIBLE = 1e-3
_CHECKED_RADII = 96  # radii at which a backbone is checked. Budget.
_SIGMAS = 2  # standard errors of a law that must fit within the tolerance. Empirical (decays).
# Share of the largest radius; data that end above it say nothing of the linear limit. Empirical (decays).
_NEAR_ZERO = 0.3
# Ratio of largest to least radius from which a range is of use, even if larger radii are doubtful. Empirical (decays).
_USEFUL_RATIO = 4.0
_USEFUL_SHARE = 1 / 2  # share of the whole range of radii from which it is of use too. Empirical (decays).
# Share of the radii; a law that fails at more agrees at the others only by chance. Empirical (decays).
_MOST_FAILING = 0.6
# Share of the radii that must be free of doubt for the slowest decay to be read there. Empirical (decays).
_LEAST_SOUND = 0.2
_FALLBACK_RADIUS = 0.5  # share of the largest radius at which it is read otherwise. Empirical (decays).
_NONLINEAR = 2  # the change of a law, in tolerances, above which a mode is nonlinear. Empirical (decays).
_LEAST_SLIGHT_BEND = 0.05  # relative change of the decay rate from which a bend matters. Empirical (decays, plates).
# Relative change up to which other motion in the same band could cause it. Empirical (decays, plates).
_MOST_SLIGHT_BEND = 0.5
_SLOWEST_DRAW = 0.05  # the least decay rate of a bootstrap draw, as a share of the fitted one. Empirical (decays).
_SLOWEST_OUTSIDE = 1 / 2  # the least decay rate beyond the data, as a share of that at their edge. Empirical (decays).
# Condition number of the mode shapes, up to which one sample of the channels gives the modes.
# Empirical (decays, plates).
_MOST_CONDITION = 30.0
_MOST_NOTED = 5  # silent channels, and unclear peaks, that the notes name. Convention.


@dataclass(frozen=True, eq=False)
class CheckedMode:
    """A mode with the range of radii that its data support, and the doubts about it there."""

    index: int  # in the separation
    fitted: FittedMode

    @cached_property
    def radii(self) -> Array:
        return np.geomspace(*self.fitted.reach, _CHECKED_RADII)

    def error(self, radius: Array) -> Array:
        """The standard errors (radii, 2) of the law's real and imaginary part."""
        return np.linalg.norm(pairs(spline_at(self.fitted.scatter, radius)), axis=1)

    @cached_property
    def _faults(self) -> dict[str, Array]:
        law = spline_at(self.fitted.law, self.radii)
        differ = np.zeros(len(self.radii), bool)
        if isinstance(self.fitted, Oscillation):
            counts = count_cycles(self.fitted)
            differ = contradicted(counts, spline_at(self.fitted.law, counts.radius), self.radii)
        swings = oscillating(law)
        if np.mean(differ | swings) > _MOST_FAILING:
            if swings.any():
                swings = np.ones(len(self.radii), bool)
            else:
                differ = np.ones(len(self.radii), bool)
        errors = self.error(self.radii)
        return {
            "counted cycles differ from it there, as when modes exchange energy or the runs are not alike": differ,
            "it swings up and down there, as when two close modes beat or the motion is not free": swings,
            "it bends sharply at the top, as when the excitation has not quite ended": bent_at_top(
                self.radii, law.real, errors[:, 0]
            ),
            "too few cycles stand above the noise there": np.any(_SIGMAS * errors > tolerance(law), axis=1),
            "the motion does not decay there, so it may not be free": law.real >= 0,
        }  # fmt: skip

    @cached_property
    def sound(self) -> Array:
        """A mask of the `radii` at which there is no reason for doubt."""
        return ~np.any(list(self._faults.values()), 0)

    @cached_property
    def _kept(self) -> slice:
        """The radii without the doubtful ones at either end, unless that leaves few."""
        good = np.flatnonzero(self.sound)
        low, high = self.radii[good[[0, -1]]] if len(good) else (1.0, 1.0)
        wide = high - low > _USEFUL_SHARE * np.ptp(self.radii) or (
            high > _USEFUL_RATIO * low and high > _NEAR_ZERO * self.radii[-1]
        )
        return slice(good[0], good[-1] + 1) if wide else slice(None)

    @cached_property
    def support(self) -> tuple[float, float]:
        """The range of radii that the data support. It starts at 0 if the law has levelled off where they end."""
        low, high = self.radii[self._kept][[0, -1]]
        law = spline_at(self.fitted.law, np.array([0.0, low, 2 * low]))
        unsure = np.abs(pairs(np.diff(law))).max(0) + self.error(np.zeros(1))[0]
        return 0.0 if low < _NEAR_ZERO * high and (unsure < tolerance(law)[1]).all() else float(low), float(high)

    @cached_property
    def slowest(self) -> tuple[complex, float]:
        """The slowest decay seen, with the frequency at the least amplitude, and that rate's standard error."""
        if self.sound.mean() > _LEAST_SOUND:
            radii = self.radii[self.sound]
        else:
            radii = self.fitted.reach[1] * np.array([_FALLBACK_RADIUS])
        law = spline_at(self.fitted.law, radii)
        place = int(np.where(law.real < 0, law.real, -np.inf).argmax())
        return complex(law.real[place], law.imag[0]), float(self.error(radii[place, None])[0, 0])

    @property
    def exponent(self) -> complex:
        """The linear exponent per sample. Without a linear limit, the slowest decay stands for it."""
        return self.slowest[0] if self.support[0] else complex(spline_at(self.fitted.law, 0.0))

    @property
    def nonlinear(self) -> bool:
        law = spline_at(self.fitted.law, self.radii[self._kept])
        return bool((np.ptp(pairs(law), axis=0) > _NONLINEAR * tolerance(law).mean(0)).any())

    @property
    def bend(self) -> float:
        """The share of the motion by which the orbits depart from a linear mode's. Infinite unless it is slight."""
        decay = spline_at(self.fitted.law, self.radii[self._kept]).real
        if (
            not isinstance(self.fitted, Oscillation)
            or not _LEAST_SLIGHT_BEND < np.ptp(decay) / np.abs(decay).min() < _MOST_SLIGHT_BEND
        ):
            return np.inf
        frames = self.fitted.frames
        orbit = self.fitted.orbit
        size = np.exp(orbit.real)
        stretches = np.repeat(np.eye(len(frames.runs)), frames.lengths, 0)
        lines = size[:, None] * np.c_[stretches, frame_times(self.fitted)]
        return float(np.abs(size * orbit - lines @ np.linalg.lstsq(lines, size * orbit)[0]).max() / size.max())

    @property
    def wide_scatter(self) -> Array:
        """The law's uncertainty for confidence bands, as in `LawFit.wide_scatter`.

        Where a faint second mode may cause all of the bend, the constant law is one standard error away.
        """
        mode = self.fitted
        rival = linear_alternative(mode) if isinstance(mode, Oscillation) and mode.bent else None
        return mode.wide_scatter if rival is None else np.c_[mode.wide_scatter, mode.law - rival]

    def doubts(self, number: int) -> list[Doubt]:
        inside = np.zeros(len(self.radii), bool)
        inside[self._kept] = True
        return [d for why, at in self._faults.items() for d in doubts_at(number, self.radii, at & inside, why)]

    def law(self, change: Array | float = 0.0) -> Array:
        """The law per sample plus `change`, held constant where the data end, so that motion cannot grow there."""
        radii = np.minimum(RADII, HEADROOM * self.fitted.reach[1])
        low, high = self.fitted.reach
        law = spline_at(self.fitted.law + change, radii)
        own = spline_at(self.fitted.law, radii).real
        if np.any(change) and own.max() < 0:  # no draw turns a decay into a growth
            law.real = np.minimum(law.real, _SLOWEST_DRAW * own)
        for outside, edge in ((radii < low, low), (radii > high, high)):
            at_edge = spline_at(self.fitted.law + change, edge).real
            law.real[outside] = np.minimum(law.real[outside], _SLOWEST_OUTSIDE * at_edge)
        return spline_through(law)


@dataclass(frozen=True, eq=False)
class Ringdown:
    """The modes of a raw record, in the order of their numbers. `forcing` numbers the tones that act on them."""

    raw: Raw
    separation: Separation
    forcing: tuple[int, ...]

    @cached_property
    def modes(self) -> list[CheckedMode]:
        found = [CheckedMode(j, self.separation.modes[j]) for j in self.separation.genuine]
        # Friction damps small motion fast, so the order must not depend on how far down the data reach.
        order = ranking([Mode(mode.slowest[0], 2) for mode in found], [mode.slowest[1] for mode in found])
        return [found[j] for j in order]

    @cached_property
    def spectrum(self) -> Spectrum:
        dt = self.raw.data.dt
        return Spectrum(tuple(Mode(mode.exponent / dt, 2) for mode in self.modes), dt)

    @cached_property
    def noise(self) -> Array:
        """Each channel's variance."""
        return self.separation.rest.noise.variance

    @cached_property
    def strong(self) -> list[int]:
        """The numbers of the modes that are not faint beside the strongest."""
        loudness = np.array([(mode.fitted.energy / self.noise).sum() for mode in self.modes])
        return np.flatnonzero(loudness >= _FAINT * loudness.max()).tolist()

    def tells_apart(self, numbers: Sequence[int]) -> bool:
        """Whether one sample of the channels gives the coordinates of all these modes."""
        shapes = np.array([self.modes[j].fitted.shape * self.modes[j].fitted.visible for j in numbers]).T
        real = np.hstack([shapes.real, shapes.imag]) / (np.linalg.norm(shapes, axis=1)[:, None] + 1e-300)
        real /= np.tile(np.sqrt((real**2).sum(0).reshape(2, -1).sum(0)), 2) + 1e-300
        return len(real) >= real.shape[1] and np.linalg.cond(real) < _MOST_CONDITION

    @property
    def notes(self) -> list[str]:
        names = self.raw.data.channels
        found = self.separation
        seen = np.any([mode.fitted.visible for mode in self.modes], 0)
        notes = [
            f"Channel {names[c]!r} shows no mode, and was set aside. It may be a force, a trigger or noise."
            for c in np.flatnonzero(~seen)[:_MOST_NOTED]
        ]
        if count := len(found.overtones):
            notes.append(
                f"{count} further peak{'s are' if count > 1 else ' is'} a harmonic or a combination of the modes."
            )
        data = self.raw.data
        if places := ", ".join(hertz(rate / data.dt, data.time_unit) for rate in sorted(found.unclear[:_MOST_NOTED])):
            notes.append(f"Peaks near {places} Hz are no clean decays, and were left out.")
        if found.exhausted:
            notes.append(
                f"The search ended at the {MOST_MODES} strongest modes. Filter the signals to see weaker ones."
            )
        return notes

    def doubts(self, number: int) -> list[Doubt]:
        mode = self.modes[number]
        found = mode.doubts(number)
        for other, rival in enumerate(self.modes):
            gap = abs(rival.exponent.imag - mode.exponent.imag)
            widths = -(rival.exponent + mode.exponent).real
            near = other != number and gap < widths and (rival.fitted.energy > _NEGLIGIBLE * mode.fitted.energy).any()
            if near and likeness(rival.fitted.shape, mode.fitted.shape, self.noise) > ALIKE:
                return [
                    *found,
                    Doubt(
                        number,
                        0.0,
                        np.inf,
                        "it makes one peak with another mode of much the same shape, and may have a part of it",
                    ),
                ]
        if not mode.nonlinear:
            return found
        for other in self.strong:
            rival = self.modes[other]
            own, its = (m.fitted.energy @ (1 / self.noise) / m.fitted.middle**2 for m in (mode, rival))
            if rival.nonlinear and (rival.fitted.middle < mode.fitted.middle or its > own):
                # One element bends all modes, and the other mode strains it more. One hit cannot tell them apart.
                reason = "it was recorded only while a slower or stronger mode rang too, which may be what bends it"
                return [*found, Doubt(number, 0.0, np.inf, reason)]
        return found
