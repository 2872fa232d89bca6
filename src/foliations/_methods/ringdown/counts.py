"""Checking a backbone against cycles counted in the same record."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.radial import pairs, spline_at
from ..._analysis.doubts import TOLERANCE, Doubt, tolerance
from ..._records.frames import REDUNDANCY
from ..._types import Array
from .oscillation import Oscillation, frame_times

_FEWEST_FRAMES = 5  # in one count: 5 / REDUNDANCY is about two independent frames, the fewest that give a slope
_COUNT_ERROR = 0.3  # a count takes frames until its standard error is this share of the tolerance. Empirical (decays).
_SIGMAS = 2  # standard errors of a difference that are put down to noise. Empirical (decays).
_SWING = 2  # least prominence of a swing in a backbone, in tolerances. Empirical (decays).
# Share of the largest radius, below which the end of an excitation no longer shows. Empirical (decays).
_UNDRIVEN = 0.35
# Factor by which the radii must extend below that, to judge the top against them. Empirical (decays).
_UNDRIVEN_RANGE = 3
# Standard errors added to the tolerance in the weights of a fit to the decay rate. Empirical (decays).
_WEIGHT_SIGMAS = 3
# Share of the tolerance within which a polynomial counts as fitting the decay rate. Empirical (decays).
_SMOOTH_MISFIT = 1 / 2
# The decay rate at the top over that at the bottom, below which a drive may be fading. Empirical (decays).
_FADING = 1 / 2


@dataclass(frozen=True, eq=False)
class Counts:
    """Local slopes of the amplitude and the phase of one mode's frames. Rates are d(log z)/dt per sample."""

    radii: Array  # (counts, 2): the least and the greatest radius in each count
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
    """Estimate the decay rate and the frequency by regression on short groups of frames.

    The slopes are those of the residuals from the fitted orbit, so that its curvature within a count causes no bias.
    """
    radius = np.exp(mode.orbit.real)
    time = frame_times(mode)
    residual = np.log(mode.frames.states / np.exp(mode.orbit) + 1e-30)
    weight = mode.frames.precision * radius**2 * 2 / REDUNDANCY
    rows = []
    allowed = tolerance(spline_at(mode.law, radius)).min(1)
    joints = mode.fit.window if mode.fit.window < mode.frames.lengths.max() else None
    for stretch, first, stop in zip(mode.frames.runs, mode.frames.edges[:-1], mode.frames.edges[1:], strict=True):
        while stop - first >= _FEWEST_FRAMES:
            needed = (12 / (weight[first] + 1e-300) / (_COUNT_ERROR * allowed[first] * mode.hop) ** 2) ** (1 / 3)
            last = min(first + int(np.clip(needed, _FEWEST_FRAMES, joints or stop)), stop)
            part = slice(first, stop if stop - last < _FEWEST_FRAMES - 1 else last)
            if np.count_nonzero(weight[part]) > 2:
                centred = time[part] - np.average(time[part], weights=weight[part])
                curvature = weight[part] @ centred**2
                ends = (radius[part].min(), radius[part].max())
                slope = (weight[part] * centred) @ residual[part] / curvature
                rate = complex(spline_at(mode.law, np.sqrt(ends[0] * ends[1]))) + slope
                rows.append((ends, rate, curvature**-0.5, stretch, time[part].mean()))
            first = part.stop - 1 if part.stop < stop else stop
    columns = [np.array([row[k] for row in rows]) for k in range(5)]
    return Counts(columns[0].reshape(-1, 2), *columns[1:])


def contradicted(counts: Counts, rate: Array, radii: Array, use: Array | bool = True) -> Array:
    """Mark the `radii` at which most counts differ from `rate`, a backbone's at each count, beyond their noise."""
    excess = np.abs(pairs(counts.rate - rate)) - _SIGMAS * counts.error[:, None]
    wrong = ~(excess < tolerance(counts.rate)).all(1)
    covers = counts.cover(radii) & np.reshape(use, (-1, 1))
    return 2 * (covers & wrong[:, None]).sum(0) > covers.sum(0)


def oscillating(rate: Array) -> Array:
    """Mark where a backbone swings up and down by more than the tolerance, which no free mode does on its own."""
    from scipy.signal import find_peaks

    found = np.zeros(len(rate), bool)
    for part, allowed in zip(pairs(rate).T, tolerance(rate).T, strict=True):
        turns = [find_peaks(sign * part, prominence=(_SWING * allowed, None), width=0) for sign in (1, -1)]
        if sum(len(peaks) for peaks, _ in turns) > 1:
            first, last = (np.concatenate([facts[side] for _, facts in turns]) for side in ("left_ips", "right_ips"))
            found[int(first.min()) : int(last.max()) + 2] = True
    return found


def bent_at_top(radii: Array, decay: Array, error: Array) -> Array:
    """Mark the top of a decay rate that is constant below and then bends as no usual law does, as if still driven."""
    allowed = TOLERANCE[0] * np.abs(decay)
    low = radii < _UNDRIVEN * radii[-1]
    if radii[0] > _UNDRIVEN * radii[-1] / _UNDRIVEN_RANGE:
        return np.zeros(len(radii), bool)

    def excess(powers: list[int], rows: Array) -> Array:
        shapes = radii[:, None] ** np.array(powers, float)
        weight = rows / (allowed + _WEIGHT_SIGMAS * error)
        return np.abs(decay - shapes @ np.linalg.lstsq(shapes * weight[:, None], decay * weight)[0]) - _SIGMAS * error

    beyond = excess([0], low)
    # A term linear in the radius can mimic a drive that fades.
    usual = [0, 2] if abs(decay[-1]) < _FADING * abs(decay[0]) else [0, 1, 2]
    if (beyond > _SMOOTH_MISFIT * allowed)[low].any() or (excess(usual, radii > 0) < _SMOOTH_MISFIT * allowed).all():
        return np.zeros(len(radii), bool)
    return np.maximum.accumulate((beyond > _SMOOTH_MISFIT * allowed) & ~low)


def doubts_at(mode: int, radii: Array, marked: Array, reason: str) -> list[Doubt]:
    """Make one doubt for each run of marked radii, reaching half way to their neighbours."""
    edges = np.r_[radii[0], np.sqrt(radii[1:] * radii[:-1]), radii[-1]]
    runs = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    return [Doubt(mode, float(edges[a]), float(edges[b]), reason) for a, b in runs]
