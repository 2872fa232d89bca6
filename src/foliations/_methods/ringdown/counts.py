"""Checking a backbone against cycles counted in the same record."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.radial import pairs, spline_at
from ..._analysis.doubts import TOLERANCE, Doubt, tolerance
from ..._records.frames import REDUNDANCY
from ..._types import Array
from .oscillation import Oscillation, frame_times

_GROUP = 5  # the fewest frames in one count, which is two independent ones
_PLAIN = 0.35  # of the largest radius, below which the end of an excitation no longer shows
_SHARP = 0.3  # of the tolerance: a count takes frames until its standard error is this small


@dataclass(frozen=True, eq=False)
class Counts:
    """Local slopes of the amplitude and the phase of one mode's frames. Rates are d(log z)/dt, a sample."""

    radii: Array  # (counts, 2): the least and the greatest of each
    rate: Array
    error: Array  # the standard error of its real part, and equally of its imaginary part
    stretch: Array
    time: Array  # the sample within the stretch

    @property
    def radius(self) -> Array:
        return np.sqrt(self.radii.prod(1))

    def cover(self, radii: Array) -> Array:
        """Whether each count (row) spans each of these radii."""
        return (self.radii[:, :1] <= radii) & (radii <= self.radii[:, 1:])


def count_cycles(mode: Oscillation) -> Counts:
    """The slopes are taken beside the fitted orbit, so that its curvature within a count is no error."""
    radius = np.exp(mode.orbit.real)
    time = frame_times(mode)
    residual = np.log(mode.frames.states / np.exp(mode.orbit) + 1e-30)
    weight = mode.frames.precision * radius**2 * 2 / REDUNDANCY
    rows = []
    allowed = tolerance(spline_at(mode.law, radius)).min(1)
    joints = mode.fit.window if mode.fit.window < mode.frames.lengths.max() else None
    for stretch, first, stop in zip(mode.frames.runs, mode.frames.edges[:-1], mode.frames.edges[1:], strict=True):
        while stop - first >= _GROUP:
            needed = (12 / (weight[first] + 1e-300) / (_SHARP * allowed[first] * mode.hop) ** 2) ** (1 / 3)
            last = min(first + int(np.clip(needed, _GROUP, joints or stop)), stop)
            part = slice(first, stop if stop - last < _GROUP - 1 else last)
            if np.count_nonzero(weight[part]) > 2:
                centred = time[part] - np.average(time[part], weights=weight[part])
                stiffness = weight[part] @ centred**2
                ends = (radius[part].min(), radius[part].max())
                slope = (weight[part] * centred) @ residual[part] / stiffness
                rate = complex(spline_at(mode.law, np.sqrt(ends[0] * ends[1]))) + slope
                rows.append((ends, rate, stiffness**-0.5, stretch, time[part].mean()))
            first = part.stop - 1 if part.stop < stop else stop
    columns = [np.array([row[k] for row in rows]) for k in range(5)]
    return Counts(columns[0].reshape(-1, 2), *columns[1:])


def contradicted(counts: Counts, rate: Array, radii: Array, use: Array | bool = True) -> Array:
    """At which `radii` most of the counts there differ from `rate`, a backbone's at each count, beyond their noise."""
    excess = np.abs(pairs(counts.rate - rate)) - 2 * counts.error[:, None]
    wrong = ~(excess < tolerance(counts.rate)).all(1)
    covers = counts.cover(radii) & np.reshape(use, (-1, 1))
    return 2 * (covers & wrong[:, None]).sum(0) > covers.sum(0)


def wavering(rate: Array) -> Array:
    """Where a curve swings up and down by more than the tolerance, which no free mode does on its own."""
    from scipy.signal import find_peaks

    found = np.zeros(len(rate), bool)
    for part, allowed in zip(pairs(rate).T, tolerance(rate).T, strict=True):
        turns = [find_peaks(sign * part, prominence=(2 * allowed, None), width=0) for sign in (1, -1)]
        if sum(len(peaks) for peaks, _ in turns) > 1:
            first, last = (np.concatenate([facts[side] for _, facts in turns]) for side in ("left_ips", "right_ips"))
            found[int(first.min()) : int(last.max()) + 2] = True
    return found


def hooked(radii: Array, decay: Array, error: Array) -> Array:
    """The top of a decay rate that is plain below and then bends as no usual law does, as if still driven."""
    allowed = TOLERANCE[0] * np.abs(decay)
    low = radii < _PLAIN * radii[-1]
    if radii[0] > _PLAIN * radii[-1] / 3:
        return np.zeros(len(radii), bool)

    def residual(powers: list[int], rows: Array) -> Array:
        shapes = radii[:, None] ** np.array(powers, float)
        weight = rows / (allowed + 3 * error)
        return np.abs(decay - shapes @ np.linalg.lstsq(shapes * weight[:, None], decay * weight)[0]) - 2 * error

    beyond = residual([0], low)
    usual = [0, 2] if abs(decay[-1]) < abs(decay[0]) / 2 else [0, 1, 2]  # the latter can mimic a drive that fades
    if (beyond > allowed / 2)[low].any() or (residual(usual, radii > 0) < allowed / 2).all():
        return np.zeros(len(radii), bool)
    return np.maximum.accumulate((beyond > allowed / 2) & ~low)


def doubts_at(mode: int, radii: Array, marked: Array, reason: str) -> list[Doubt]:
    """One for each run of marked radii, reaching half way to their neighbours."""
    edges = np.r_[radii[0], np.sqrt(radii[1:] * radii[:-1]), radii[-1]]
    runs = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    return [Doubt(mode, float(edges[a]), float(edges[b]), reason) for a, b in runs]
