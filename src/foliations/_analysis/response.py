"""The steady response to a harmonic force, traced through its folds and onto its detached branches.

A motion of one mode is fixed by its radius r and by the force's lead over it. A `Balance` says how fast r would then
grow, and at which frequency the motion turns. The curve is where r stays put, so each r has two leads or none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.units import ASSUMED_SECONDS, one_hertz
from .._exceptions import DataError
from .._types import Array
from .backbone import Backbone, frame_of

_SCAN = 96  # radii that are searched for branches. Budget.
_SIDE = 90  # points on each side of a branch. Convention.
_ROUNDS = 4  # of the search for a lead. Each gains two digits, so four leave 1e-8.
_NUDGE = 1e-4  # the relative step of the differences that give stability: the root of the leads' error
_SCAN_PARTS = 4  # a steady motion must exist on one in so many of the scanned radii. Empirical (states).
_EDGE_POINTS = 6  # radii through which a spline finds where two leads meet. Budget.


class Motion(NamedTuple):
    growth: Array  # dr/dt
    frequency: Array
    amplitude: Array  # RMS in the chosen channels
    phase: Array  # of their first harmonic, against the force


Balance = Callable[[Array, Array], Motion]  # of radii and leads


@dataclass(frozen=True, eq=False)
class Response:
    """The steady motions under a harmonic force, in order along the resonance curve, from `Model.response`.

    Attributes
    ----------
    frequency : ndarray, shape (points,)
        The force's frequency, in radians per unit time.
    amplitude : ndarray, shape (points,)
        The RMS motion, in the unit of the backbone.
    phase : ndarray, shape (points,)
        In radians. The channel's first harmonic goes as `cos(frequency * t + phase)`, so a lag is negative.
    stable : ndarray of bool, shape (points,)
        Whether a sweep can stay there.
    branch : ndarray of int, shape (points,)
        0 on the main curve. Detached branches, which nonlinear damping creates, follow as 1, 2 and so on.
    extrapolated : ndarray of bool, shape (points,)
        Whether the point lies outside the supported amplitudes.
    backbone : Backbone
        The curve of the free decay.

    Examples
    --------
    >>> model = fl.from_vector_field(lambda x, _: [x[1], -x[0] - 0.02 * x[1] - 0.4 * x[0] ** 3], guess=[0, 0])
    >>> curve = model.response([0, 0.01], channel=0)
    >>> len(curve.jumps), bool(curve.stable.all())
    (2, False)
    """

    frequency: Array
    amplitude: Array
    phase: Array
    stable: Array
    branch: Array
    extrapolated: Array
    backbone: Backbone

    @property
    def hertz(self) -> Array:
        """The force's frequency in hertz."""
        return self.frequency / one_hertz(self.backbone.time_unit)

    @property
    def peak(self) -> tuple[float, float]:
        """The frequency in radians per unit time, and the RMS amplitude, of the largest motion."""
        top = self.amplitude.argmax()
        return float(self.frequency[top]), float(self.amplitude[top])

    @property
    def jumps(self) -> Array:
        """The frequencies at which a stable motion ends, in radians per unit time and in order along the curve."""
        found = []
        for k in np.flatnonzero((np.diff(self.stable) != 0) & (np.diff(self.branch) == 0)):
            near = self.frequency[max(k - 1, 0) : k + 3][self.branch[max(k - 1, 0) : k + 3] == self.branch[k]]
            bend, slope, level = np.polyfit(np.arange(len(near)), near, 2)
            folds = np.ptp(np.sign(np.diff(near))) > 0
            found.append(level - slope**2 / (4 * bend) if folds else self.frequency[k : k + 2].mean())
        return np.array(found)

    def to_frame(self) -> Any:
        """Return the curve as a table with a row for each point.

        Returns
        -------
        pandas.DataFrame
            A column for each array.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> list(model.response([0, 0, 0.02, 0]).to_frame())[:3]
        ['frequency', 'hertz', 'amplitude']
        """
        return frame_of(response_columns(self))

    def __repr__(self) -> str:
        scale = 1 / one_hertz(self.backbone.time_unit)
        unit = f" {self.backbone.unit}".rstrip()
        jumps = ", ".join(f"{scale * value:.6g}" for value in self.jumps)
        lines = [
            f"Response from {self.hertz.min():.6g} to {self.hertz.max():.6g} Hz",
            f"peak      RMS {self.peak[1]:.5g}{unit} at {scale * self.peak[0]:.6g} Hz",
            f"jumps     {f'at {jumps} Hz' if jumps else 'none'}",
            f"detached  {self.branch.max() or 'no'} branch{'es' * int(self.branch.max() != 1)}",
        ]
        return "\n".join(lines + [ASSUMED_SECONDS] * (not self.backbone.time_unit))


def response_columns(curve: Response) -> dict[str, Array]:
    names = ("frequency", "hertz", "amplitude", "phase", "stable", "branch", "extrapolated")
    return {name: getattr(curve, name) for name in names}


@dataclass(frozen=True, eq=False)
class Branch:
    radius: Array
    motion: Motion
    stable: Array
    cut: bool  # whether it goes on beyond the largest radius


def trace(balance: Balance, trusted: float, top: float, detuning: float) -> list[Branch]:
    """Trace the branches out to the radius `top`, and down the tails to `detuning` from the mode's frequency.

    A detached branch that begins beyond the `trusted` radius would be a guess, and is left out.
    """
    push = float(_pushes(balance, np.array([trusted / 3]))[1][0])
    if push == 0:
        raise DataError("force does not act on this mode, so it has no resonance. Apply it to another coordinate.")
    if not push / detuning < top / 2:
        raise DataError(
            "force is so large that even the curve's tails lie beyond the model's range. Use a smaller one."
        )
    scan = np.unique(
        np.r_[np.geomspace(push / detuning, top, _SCAN // 2), np.linspace(push / detuning, top, _SCAN // 2)]
    )
    leads = _pushes(balance, scan)[0]
    scan = scan[np.isfinite(leads)]
    leads = np.unwrap(leads[np.isfinite(leads)])

    if len(scan) < _SCAN // _SCAN_PARTS:
        raise DataError("The mode has no simple steady motion under this force. Use a smaller one.")

    def best(r: Array) -> Array:
        """The lead that feeds the motion most."""
        return np.interp(r, scan, leads)

    def cosine(r: Array) -> tuple[Array, Array]:
        """Of a steady motion's lead from the best, and the push that it multiplies."""
        most, least = np.split(balance(np.r_[r, r], np.r_[best(r), best(r) + np.pi]).growth, 2)
        return (most + least) / (least - most), (most - least) / 2

    level = cosine(scan)[0]
    scan, leads, level = (values[np.isfinite(level)] for values in (scan, leads, level))  # NaN is another resonance
    branches: list[Branch] = []
    for first, stop in np.flatnonzero(np.diff(np.r_[False, np.abs(level) < 1, False])).reshape(-1, 2):
        if branches and scan[first] > trusted:
            break
        low = _edge(cosine, scan[first], scan[first - 1]) if first else scan[0]
        high = _edge(cosine, scan[stop - 1], scan[stop]) if stop < len(scan) else scan[-1]
        r = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, _SIDE)) ** 2
        r, lead = _steady(balance, r, best(r), *cosine(r))
        keep = np.arange(2 * _SIDE) != (_SIDE if stop < len(scan) else -1)  # the two sides meet at the top
        keep &= np.isfinite(lead)
        motion = balance(r[keep], lead[keep])
        branches.append(Branch(r[keep], motion, _stable(balance, r[keep], lead[keep], motion), stop == len(scan)))
    if not branches:
        raise DataError("force is too small to keep the mode moving, as under dry friction. Use a larger one.")
    return branches


def _pushes(balance: Balance, r: Array) -> tuple[Array, Array]:
    """The lead at which the force feeds each radius most, and how much."""
    leads = np.arange(4) * np.pi / 2
    growth = balance(np.repeat(r, 4), np.tile(leads, len(r))).growth.reshape(-1, 4) @ np.exp(1j * leads) / 2
    return np.angle(growth), np.abs(growth)


def _edge(cosine: Callable[[Array], tuple[Array, Array]], inside: float, outside: float) -> float:
    """The radius between these at which the two leads meet."""
    from scipy.interpolate import CubicSpline

    r = np.linspace(inside, outside, _EDGE_POINTS)
    roots = CubicSpline(np.arange(_EDGE_POINTS), np.nan_to_num(np.abs(cosine(r)[0]) - 1)).roots(extrapolate=False)
    return float(np.interp(roots.min(initial=_EDGE_POINTS - 1), np.arange(_EDGE_POINTS), r))


def _steady(balance: Balance, r: Array, best: Array, cosine: Array, push: Array) -> tuple[Array, Array]:
    """Radii and leads up the side of lower frequency, and down the other."""
    r, best, cosine, push = (np.r_[values, values[::-1]] for values in (r, best, cosine, push))
    side = np.repeat([-1.0, 1.0], len(r) // 2)
    for _ in range(_ROUNDS):
        cosine = np.clip(cosine, -1, 1)
        cosine = cosine - balance(r, best + side * np.arccos(cosine)).growth / push
    return r, best + side * np.arccos(np.clip(cosine, -1, 1))


def _stable(balance: Balance, r: Array, lead: Array, motion: Motion) -> Array:
    """Say where the slow flow dr/dt = growth, d(lead)/dt = the force's frequency less the motion's, is stable."""
    wider = balance(r * (1 + _NUDGE), lead)
    later = balance(r, lead + _NUDGE)
    a = (wider.growth - motion.growth) / r
    b = later.growth - motion.growth
    c = (motion.frequency - wider.frequency) / r
    d = motion.frequency - later.frequency
    return (a * d - b * c > 0) & (a + d < 0)
