"""The table of modes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import combinations_with_replacement
from math import hypot
from numbers import Integral
from typing import Any

import numpy as np

from .._data.units import ASSUMED_SECONDS, one_hertz
from .._exceptions import DataError
from .._types import Array

AUXILIARY = "an auxiliary coordinate"  # the artefact that a model keeps, after its modes, for its forecasts' sake
_TIE = 0.02  # decay rates this close tie however precise they look, as scatter does not show bias. Empirical (decays).
_TIE_ERRORS = 3.0  # standard errors; chance parts equal rates by more in under one case in a hundred
_NAMED = 0.1  # the share of its frequency by which a mode may differ from a name such as "42Hz". Convention.
_HERTZ = re.compile(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(k?)hz\s*", re.IGNORECASE)
_LISTED = 3  # resonances in a message. Convention.
# The share of the faster rate that its error may count for, so that a short-lived mode does not come first just by
# being badly measured. Empirical (decays).
_MOST_ERROR = 0.2
_DRIVEN_GAP = 0.02  # the share of a mode's exponent within which kept modes drive it. Empirical (states).
_RESONANT_GAP = 0.1  # the share of a mode's decay rate within which any combination resonates. Empirical (states).
_ROUNDING = 1e-12  # growth in one step that rounding can give a neutral mode. Convention.
_RESONANT_MODES = 8  # modes among which resonances are sought. Budget.


@dataclass(frozen=True)
class Mode:
    """One linear mode, which is a real exponent or a complex pair.

    Attributes
    ----------
    exponent : complex
        Per unit time. Its real part is minus the decay rate, and its imaginary part the frequency.
    dimension : int
        2 for a pair, and 1 for a real exponent.
    artefact : str
        Why this is no mode of the system, or "" if it is one.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> round(100 * model.spectrum.modes[1].damping_ratio, 1)
    0.5
    """

    exponent: complex
    dimension: int
    artefact: str = ""  # why it is not a mode of the system, if it is not

    @property
    def frequency(self) -> float:
        """The frequency in radians per unit time."""
        return self.exponent.imag

    @property
    def damping_ratio(self) -> float:
        """The decay rate over the frequency, or NaN for a real exponent."""
        return -self.exponent.real / self.exponent.imag if self.exponent.imag else np.nan


def exponent_of(value: complex, dt: float | None) -> complex:
    """Return the exponent per unit time of a bundle's multiplier. Without `dt` the value is an exponent already."""
    return value if dt is None else complex(np.log(complex(value.real, abs(value.imag)) or 1e-300) / dt)


def ranking(modes: Sequence[Mode], uncertainty: Sequence[float] | Array | None = None) -> list[int]:
    """Slowest decay first, artefacts last. Where decay rates tie, the lower frequency leads.

    Rates tie within 2%, or within three combined standard errors if `uncertainty` gives each mode's.
    """
    errors = np.zeros(len(modes)) if uncertainty is None else np.nan_to_num(np.asarray(uncertainty, float))

    def outlasts(j: int, k: int) -> bool:
        slow = modes[j].exponent
        fast = modes[k].exponent
        floor = _TIE * abs(slow.real) + 1e-9 * abs(slow)
        error = hypot(errors[j], min(errors[k], _MOST_ERROR * abs(fast.real)))
        return bool(slow.real - fast.real > max(floor, _TIE_ERRORS * error))

    left = sorted(range(len(modes)), key=lambda j: (bool(modes[j].artefact), -modes[j].exponent.real))
    order: list[int] = []
    while left:
        lead = left[0]
        tied = [j for j in left if bool(modes[j].artefact) == bool(modes[lead].artefact) and not outlasts(lead, j)]
        left = [j for j in left if j not in tied]
        while tied:  # an uncertain lead can tie with two modes that clearly differ from each other
            slowest = [k for k in tied if not any(outlasts(j, k) for j in tied)]
            order.append(min(slowest, key=lambda j: modes[j].frequency))
            tied.remove(order[-1])
    return order


@dataclass(frozen=True)
class Spectrum:
    """The linear modes about the steady state. It prints as a table, by rising frequency.

    Modes are numbered from the slowest decay. Decay rates tie if they differ by less than 2% or three standard errors,
    and the lower frequency then comes first. Artefacts come last. The kept modes of a model come from its fit, and the
    others from the linear stage. Directions that were set aside as dependent are not listed, nor is noise among more
    than 12 channels that are not delays.

    Attributes
    ----------
    modes : tuple of Mode
        The modes, in the order of their numbers.
    dt : float or None
        The time between samples.
    time_unit : str
        The unit of time, or "" if it is unknown and counts as seconds.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> model.spectrum.hertz.round().tolist()
    [32.0, 87.0, 143.0]
    """

    modes: tuple[Mode, ...]
    dt: float | None
    time_unit: str = ""  # without one, time counts as seconds

    @property
    def exponents(self) -> Array:
        """Every exponent per unit time, in the order of the modes. A pair gives both members."""
        return np.array([e for m in self.modes for e in (m.exponent, m.exponent.conjugate())[: m.dimension]])

    @property
    def multipliers(self) -> Array:
        """The exponents as factors per step."""
        if self.dt is None:
            raise DataError("A model of a flow has no step, so no multipliers. Pass dt when you build it.")
        return np.exp(self.exponents * self.dt)

    @property
    def quotients(self) -> Array:
        """Each mode's spectral quotient: its decay rate over the slowest."""
        rates = np.array([mode.exponent.real for mode in self.modes])
        slowest = max((m.exponent.real for m in self.modes if not m.artefact), default=0.0)
        return rates / slowest if slowest else np.full(len(rates), np.nan)

    def quotient(self, modes: int | str | Sequence[int | str]) -> float:
        """Return the spectral quotient of a set of modes, which is its fastest decay rate over the slowest of all.

        Parameters
        ----------
        modes : int, str or sequence of them
            The modes, by their numbers or as in "42Hz".

        Returns
        -------
        float
            An invariant foliation of these modes is unique among those that are smoother than this.

        Raises
        ------
        DataError
            If there is no such mode.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> round(model.spectrum.quotient(1), 1)
        3.0
        """
        return float(self.quotients[list(select_modes(self, modes))].max())

    @property
    def hertz(self) -> Array:
        """Each mode's frequency in hertz, in the order of their numbers."""
        return np.array([mode.frequency for mode in self.modes]) / one_hertz(self.time_unit)

    @property
    def by_frequency(self) -> list[int]:
        """The modes' numbers, in the order of a table for people."""
        return sorted(range(len(self.modes)), key=lambda j: self.modes[j].frequency)

    def _rows(self) -> list[tuple[str, ...]]:
        time = self.time_unit or "s"
        rows: list[tuple[str, ...]] = [
            ("mode", "Hz", "damping (%)", f"decay (1/{time})", f"rad/{time}", "quotient", "")
        ]
        hertz = self.hertz
        quotients = self.quotients
        for j in self.by_frequency:
            mode = self.modes[j]
            rates = f"{-mode.exponent.real:.6g}", f"{mode.frequency:.7g}", f"{quotients[j]:.4g}"
            remark = "unstable" if mode.exponent.real > 0 else ""
            if not mode.artefact:
                rows.append((str(j), *cells_of(hertz[j], mode.damping_ratio), *rates, remark))
        return rows

    @property
    def remarks(self) -> list[str]:
        count = sum(bool(mode.artefact) for mode in self.modes)
        artefacts = f"{count} artefact{'s' * (count > 1)}, such as noise, drift or harmonics, not listed."
        return [artefacts] * bool(count) + [ASSUMED_SECONDS] * (not self.time_unit)

    def __repr__(self) -> str:
        rows = (f"{r[0]:>4}{''.join(f'{c:>15}' for c in r[1:-1])}  {r[-1]}".rstrip() for r in self._rows())
        return "\n".join([*rows, *self.remarks])

    def _repr_html_(self) -> str:
        rows = ["".join(f"<t{'hd'[k > 0]}>{escape(c)}</t{'hd'[k > 0]}>" for c in r) for k, r in enumerate(self._rows())]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + f"</table><p>{' '.join(self.remarks)}</p>"


def cells_of(hertz: float, damping_ratio: float) -> tuple[str, str]:
    """Format a frequency and a damping ratio as every table shows them."""
    return f"{hertz:.7g}", "-" if np.isnan(damping_ratio) else f"{100 * damping_ratio:.5g}"


def hertz_in(name: str) -> float | None:
    """Return the frequency in a name such as "42Hz" or "1.2 kHz", or None for any other text."""
    found = _HERTZ.fullmatch(name)
    return float(found[1]) * (1e3 if found[2] else 1.0) if found else None


def mode_number(spectrum: Spectrum, mode: Any, name: str = "mode") -> Any:
    """The number of a mode that is named by its frequency. Anything but text is returned as it is."""
    if not isinstance(mode, str):
        return mode
    if (wanted := hertz_in(mode)) is None:
        raise DataError(f"{name}={mode!r} is unknown. Name a mode by its number, or by its frequency, as in '42Hz'.")
    gaps = np.where([bool(own.artefact) for own in spectrum.modes], np.inf, np.abs(spectrum.hertz - wanted))
    if not gaps.min() <= _NAMED * wanted:
        known = ", ".join(f"{value:.4g}Hz" for value in np.sort(spectrum.hertz[np.isfinite(gaps)]))
        raise DataError(f"{name}={mode!r} is near no mode. Choose among {known}.")
    return int(gaps.argmin())


def select_modes(spectrum: Spectrum, modes: Any, name: str = "modes") -> tuple[int, ...]:
    """The argument as sorted mode numbers."""
    chosen = list(modes) if isinstance(modes, Sequence | np.ndarray) and np.ndim(modes) == 1 else [modes]
    chosen = [mode_number(spectrum, mode, name) for mode in chosen]
    count = len(spectrum.modes)
    known = all(isinstance(j, Integral) and not isinstance(j, bool) and 0 <= int(j) < count for j in chosen)
    if not chosen or not known or len(set(chosen)) < len(chosen):
        raise DataError(
            f"{name}={modes!r} is not a choice among the {count} modes. Use distinct numbers from 0 to "
            f"{count - 1}:\n{spectrum}"
        )
    return tuple(sorted(map(int, chosen)))


def unstable_modes(spectrum: Spectrum) -> list[str]:
    """One sentence on all those that grow, if any do."""
    least = _ROUNDING / spectrum.dt if spectrum.dt else 0.0
    rates = {j: m.exponent.real for j, m in enumerate(spectrum.modes) if m.exponent.real > least and not m.artefact}
    growth = ", ".join(f"{rate:.4g}" for rate in rates.values())
    return [f"The steady state is unstable: runs leave it in {named(rates)}, at rate {growth}."] * bool(rates)


def resonances(spectrum: Spectrum, chosen: tuple[int, ...], rates: Array) -> list[str]:
    """One sentence on the low-order resonances between the chosen modes and the others, if there are any."""
    real = [(j, mode) for j, mode in enumerate(spectrum.modes) if not mode.artefact]
    members = [(j, e) for j, m in real[:_RESONANT_MODES] for e in (m.exponent, m.exponent.conjugate())[: m.dimension]]
    forcing = np.r_[0.0, rates, -rates, 2 * rates, -2 * rates]
    found: dict[tuple[int, ...], str] = {}
    for order in (2, 3):
        for factors in combinations_with_replacement(members, order):
            sources = sorted({j for j, _ in factors})
            inside = set(sources) <= set(chosen)
            for j, mode in real:
                if (j in chosen) == inside:  # inside the model, or of no concern to it
                    continue
                gap = sum(e for _, e in factors) + 1j * forcing - mode.exponent
                if spectrum.dt is not None:  # sampled angles count modulo 2 pi
                    gap = np.log(np.exp(gap * spectrum.dt) + 1e-300) / spectrum.dt
                driven = inside and abs(gap[0]) < _DRIVEN_GAP * abs(mode.exponent)
                if driven or np.abs(gap).min() < _RESONANT_GAP * abs(mode.exponent.real):
                    both = tuple(sorted({j, *sources, *chosen}))
                    found.setdefault(both, f"mode {j} is in resonance with {named(sources)} at order {order}")
    if not found:
        return []
    listed = "; ".join(list(found.values())[:_LISTED]) + ("; and so on" if len(found) > _LISTED else "")
    together = tuple(sorted({j for both in found for j in both}))
    return [f"M{listed[1:]}. So the model's manifold or its foliation is poorly defined. Use modes={together}."]


def named(modes: Iterable[int]) -> str:
    """Name modes in a message, as in "mode 0" and "modes 0, 2 and 5"."""
    *first, last = [str(j) for j in sorted(set(modes))] or [""]
    return f"modes {', '.join(first)} and {last}" if first else f"mode {last}"
