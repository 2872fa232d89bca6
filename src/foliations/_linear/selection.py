"""Which modes the user wants kept."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import real
from .._data.units import hertz, one_hertz
from .._exceptions import DataError
from .spectrum import Spectrum, hertz_in, select_modes

_MOST_DETUNING = 0.25  # a mode must lie within this share of the frequency that is asked for. Convention.


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


@dataclass(frozen=True)
class Selection:
    """The arguments `modes` and `near`."""

    modes: Any = None
    near: tuple[float, ...] = ()
    time_unit: str = ""  # of the data, which gives a frequency in hertz its meaning

    @classmethod
    def of(cls, modes: Any, near: Any, time_unit: str) -> "Selection":
        for name in _listed(modes):
            if isinstance(name, str) and hertz_in(name) is None and not (name == "all" and name is modes):
                raise DataError(f"modes={modes!r} is unknown. Pass 'all', the modes' numbers, or names such as '42Hz'.")
        if near is None:
            return cls(modes, (), time_unit)
        if modes is not None:
            raise DataError("near and modes both choose the modes to keep. Pass only one of them.")
        turn = one_hertz(time_unit)
        named = [turn * cycles if isinstance(f, str) and (cycles := hertz_in(f)) else f for f in _listed(near)]
        frequencies = real("near", named)
        if frequencies.ndim > 1 or not frequencies.size or (frequencies <= 0).any():
            raise DataError(f"near must be positive frequencies in radians per unit time, but is {near!r:.60}.")
        return cls(None, tuple(frequencies.tolist()), time_unit)

    @property
    def everything(self) -> bool:
        return isinstance(self.modes, str) and self.modes == "all"

    @property
    def default(self) -> bool:
        return self.modes is None and not self.near

    def among(self, spectrum: Spectrum, fittable: int, default: int) -> tuple[int, ...]:
        """Returns the sorted numbers of the modes to keep. Only the first `fittable` modes move on their own."""
        spectrum = replace(spectrum, time_unit=self.time_unit)
        true = [j for j, mode in enumerate(spectrum.modes[:fittable]) if not mode.artefact]
        if self.near:
            return tuple(sorted({self._nearest(spectrum, true, frequency) for frequency in self.near}))
        if self.everything:
            return tuple(true)
        chosen = select_modes(spectrum, default if self.modes is None else self.modes)
        for j in chosen:
            if j >= fittable:
                raise DataError(
                    f"modes: mode {j} does not move on its own in these data, so it cannot be fitted. Record runs that "
                    f"excite it, or choose another:\n{spectrum}"
                )
        return chosen

    @staticmethod
    def _nearest(spectrum: Spectrum, true: list[int], frequency: float) -> int:
        nearest = min(true, key=lambda j: abs(spectrum.modes[j].frequency - frequency))
        if abs(spectrum.modes[nearest].frequency / frequency - 1) > _MOST_DETUNING:
            found = spectrum.modes[nearest].frequency
            unit = spectrum.time_unit
            raise DataError(
                f"near: no mode lies near {frequency:.6g} radians per unit time ({hertz(frequency, unit)} Hz). "
                f"The nearest is at {found:.6g} ({hertz(found, unit)} Hz). Choose among these:\n{spectrum}"
            )
        return nearest
