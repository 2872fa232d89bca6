"""The samples of a driven fit: their taps, their windows, and which of them are fitted and which held out."""

from dataclasses import dataclass, replace

import numpy as np

from ..._cached import cached_property
from ..._data.batch import Batch, by_need, evenly_random, ranges
from ..._linear.residues import tapped, trend_basis
from ..._solver.windows import split_edges
from ..._types import Array

LONGEST = 2048  # samples in a window; longer ones would leave the threads too few
_PIECE = 2 * LONGEST  # samples in a piece of a larger sample, which then makes two windows
_HELD = 256, 20  # the most samples in a stretch that is held out, and the fewest such stretches in all
_SLOW = 25  # periods of the signals in a run, from which a cubic in time is drift and no motion
_PULSE = 5.0  # times its RMS: where an input is so large it is a hit, and shows what no other sample does


def trend(values: Array, drifts: bool) -> Array:
    """The mean of a run (time, channels), or the nearest cubic in time."""
    basis = trend_basis(len(values), drifts)
    return basis @ np.linalg.solve(basis.T @ basis, basis.T @ values)


def drifting(run: Array) -> bool:
    """Whether the run is long enough to tell a drift from the motion."""
    motion = run - trend(run, True)
    swings = [np.count_nonzero(np.diff(np.sign(own[np.abs(own) > own.std() / 2]))) for own in motion.T]  # not noise
    return bool(np.median(swings) > 2 * _SLOW)


@dataclass(frozen=True, eq=False)
class Sample:
    """`baseline` is what the sensors add to each run, as an offset or a drift."""

    batch: Batch
    reach: range  # the inputs' samples that act on a step, counted from its start. The middle one drives the modes.
    at_rest: Array  # whether each run starts so
    baseline: Array

    @cached_property
    def signals(self) -> Array:
        return self.batch.states - self.baseline

    @cached_property
    def taps(self) -> Array:
        return np.vstack([tapped(run, self.reach) for run in self.runs(self.batch.inputs)])

    @property
    def inputs(self) -> int:
        return self.batch.inputs.shape[1]

    @cached_property
    def distance(self) -> Array:
        """Of each column of `taps` from the middle one, in samples."""
        return np.repeat(np.abs(np.arange(len(self.reach)) - len(self.reach) // 2), self.inputs)

    def runs(self, values: Array) -> list[Array]:
        return np.split(values, self.batch.edges[1:-1])

    @cached_property
    def known(self) -> Array:
        """The samples all of whose taps were measured."""
        lengths = self.batch.lengths
        time = ranges(0 * lengths, lengths)
        return np.asarray((time >= -self.reach[0]) & (time < np.repeat(lengths, lengths) - self.reach[-1]))

    @cached_property
    def held(self) -> Array:
        """Every fifth stretch. Simulations run through them, so that a sweep keeps each of its resonances."""
        length = max(min(_HELD[0], len(self.signals) // _HELD[1]), 1)
        return (np.arange(len(self.signals)) // length % 5 == 2) & self.known & ~self._pulses

    @cached_property
    def _pulses(self) -> Array:
        return np.asarray((np.abs(self.taps) > _PULSE).any(1))

    def thinned(self, edges: Array, most: float, head: int) -> Array:
        """About `most` samples that are not held out, and the `head` of each window, which fixes its start."""
        lengths = np.diff(edges)
        chosen = evenly_random(len(self.signals)) < most / len(self.signals)
        return (chosen & ~self.held | (ranges(0 * lengths, lengths) < head) | self._pulses) & self.known

    def trends(self, residual: Array) -> Array:
        """The slow part of these misses."""
        residuals = self.runs(np.where(self.known[:, None] & np.isfinite(residual), residual, 0.0))
        return np.vstack([trend(*run) for run in zip(residuals, self.drifts, strict=True)])

    def levelled(self, residual: Array) -> "Sample":
        """With the slow part of these misses added to the baseline. Its mean over all the runs is the model's."""
        baseline = self.baseline + self.trends(residual)
        return self.with_baseline(baseline - baseline.mean(0))

    def delayed(self, delay: int) -> "Sample":
        """With the inputs acting that many samples late."""
        spare = len(self.reach) // 2
        return replace(self, reach=range(-delay - spare, -delay + spare + 1))

    def part(self, most: int) -> tuple["Sample", Array]:
        """Pieces of about that many samples in all, more of them where the motion is large, and their rows."""
        if len(self.signals) <= most:
            return self, np.arange(len(self.signals))
        edges = split_edges(self.batch, _PIECE, 0)
        centred = [piece - piece.mean(0) for piece in np.split(self.batch.states, edges[1:-1])]
        power = np.array([(piece**2).mean() for piece in centred])
        chosen = by_need(power + power.mean(), max(most * len(power) // len(self.signals), 1))[0]
        starts = edges[chosen]
        lengths = np.diff(edges)[chosen]
        batch = self.batch.stretches(starts, lengths)
        part = Sample(batch, self.reach, np.zeros(len(chosen), bool), np.zeros_like(batch.states))
        return part, ranges(starts, lengths)

    def with_baseline(self, baseline: Array) -> "Sample":
        moved = replace(self, baseline=baseline)
        vars(moved).update({name: value for name, value in vars(self).items() if name not in ("signals", "baseline")})
        return moved

    @cached_property
    def drifts(self) -> list[bool]:
        return [drifting(run) for run in self.runs(self.batch.states)]
