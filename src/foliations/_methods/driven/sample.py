"""The samples of a driven fit: their taps, their windows, and which of them are fitted and which held out."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._cached import cached_property
from ..._data.batch import Batch, by_need, evenly_random, ranges
from ..._linear.residues import tapped, trend_basis
from ..._solver.windows import split_edges
from ..._threads import contiguous
from ..._types import Array

LONGEST_WINDOW = 2048  # samples in a window; longer ones would leave the threads too few. Budget.
_LONGEST_DECAY = 2**14  # samples in a window where the inputs only strike. Budget.
_PIECE_WINDOWS = 2  # windows in a piece of a larger sample. Budget.
_LONGEST_HELD = 256  # samples in a stretch that is held out. Empirical (shaker).
_HELD_OF_DECAY = 64  # the same after hits, where one stretch must not take all the largest motion. Empirical (shaker).
_FEWEST_STRETCHES = 20  # stretches that the samples are cut into, held out or not. Empirical (shaker).
_HELD_EVERY = 5  # one stretch in this many is held out. Empirical (shaker).
_DRIFT_PERIODS = 25  # periods in a run, from which a cubic in time is drift and not motion. Empirical (shaker).
# An input above this many times its RMS is a hit, and shows what no other sample does. Empirical (shaker).
_PULSE_RATIO = 5.0
_AFTER_HIT = 16  # samples in which an anti-alias filter still rings. Empirical (shaker).
_OF_THE_BASELINE = ("baseline", "signals", "between_hits")  # what a sample cannot hand on to one with another


def trend(values: Array, drifts: bool) -> Array:
    """Returns the mean of a run (time, channels), or if it `drifts` the nearest cubic in time."""
    basis = trend_basis(len(values), drifts)
    return basis @ np.linalg.solve(basis.T @ basis, basis.T @ values)


def drifting(run: Array) -> bool:
    """Whether the run is long enough to tell a drift from the motion."""
    motion = run - trend(run, True)
    # Small values are skipped, so that noise adds no zero crossings.
    crossings = [np.count_nonzero(np.diff(np.sign(own[np.abs(own) > own.std() / 2]))) for own in motion.T]
    return bool(np.median(crossings) > 2 * _DRIFT_PERIODS)


@dataclass(frozen=True, eq=False)
class Sample:
    """The signals and inputs of a fit. `baseline` is what the sensors add to each run, as an offset or a drift."""

    batch: Batch
    reach: range  # the inputs' samples that act on a step, counted from its start. The middle one drives the modes.
    at_rest: Array  # whether each run starts from rest
    baseline: Array
    integrating: tuple[int, ...] = ()  # signals without a baseline: their offset is a start, and their ramp persists

    @cached_property
    def signals(self) -> Array:
        return contiguous(self.batch.states - self.baseline)

    @cached_property
    def taps(self) -> Array:
        return contiguous(np.vstack([tapped(run, self.reach) for run in self.runs(self.batch.inputs)]))

    @property
    def inputs(self) -> int:
        return self.batch.inputs.shape[1]

    @cached_property
    def distance(self) -> Array:
        """The distance of each column of `taps` from the middle tap, in samples."""
        return np.repeat(np.abs(np.arange(len(self.reach)) - len(self.reach) // 2), self.inputs)

    @cached_property
    def sustained(self) -> Array:
        """A mask of the columns of `taps` whose input has most of its power outside hits.

        Only those can enter a nonlinearity. A hit is too brief to show how, and would dwarf the states' parts.
        """
        squares = self.batch.inputs**2
        return np.tile(2 * (squares * (squares > _PULSE_RATIO**2)).sum(0) <= squares.sum(0), len(self.reach))

    @property
    def driving(self) -> Array:
        """A mask of the middle taps of the `sustained` inputs."""
        return np.asarray((self.distance == 0) & self.sustained)

    @property
    def has_hits(self) -> bool:
        return not self.sustained.all()

    @property
    def struck(self) -> bool:
        """Whether all the inputs are hits."""
        return not self.sustained.any()

    @property
    def window(self) -> int:
        """The samples in the longest window.

        A hit is followed for longer. Nothing else moves the modes, so a new start would hide what went wrong since.
        """
        return _LONGEST_DECAY if self.struck else LONGEST_WINDOW

    def from_rest(self, model: Feedback) -> Array:
        """Returns the model's points when each run starts from the state zero."""
        return model.simulate(model.points(np.zeros(model.size), self.taps), self.batch.edges)

    def runs(self, values: Array) -> list[Array]:
        return np.split(values, self.batch.edges[1:-1])

    @cached_property
    def known(self) -> Array:
        """A mask of the samples whose taps were all measured."""
        lengths = self.batch.lengths
        time = ranges(0 * lengths, lengths)
        return np.asarray((time >= -self.reach[0]) & (time < np.repeat(lengths, lengths) - self.reach[-1]))

    @cached_property
    def held(self) -> Array:
        """A mask of the held-out stretches. Simulations run through them, so that a sweep keeps all its resonances."""
        longest = _HELD_OF_DECAY if self.struck else _LONGEST_HELD
        length = max(min(longest, len(self.signals) // _FEWEST_STRETCHES), 1)
        return (np.arange(len(self.signals)) // length % _HELD_EVERY == 2) & self.known & ~self._pulses

    @cached_property
    def _pulses(self) -> Array:
        return np.asarray((np.abs(self.taps) > _PULSE_RATIO).any(1))

    @cached_property
    def between_hits(self) -> "Sample":
        """The sample without the hits and the few samples after them, which a force's noise and filter rule."""
        hits = self._pulses & self.has_hits
        near = np.concatenate([np.convolve(own, np.ones(_AFTER_HIT))[: len(own)] > 0 for own in self.runs(hits)])
        decays = self.with_baseline(self.baseline)
        vars(decays).update(known=self.known & ~near, held=self.held & ~near)
        return decays

    @cached_property
    def after_hits(self) -> Array:
        """The first sample of `between_hits` after each hit."""
        known = self.between_hits.known
        return 1 + np.flatnonzero((self.known & ~known)[:-1] & known[1:])

    def thinned(self, edges: Array, most: float, head: int) -> Array:
        """Returns a mask of about `most` samples that are not held out, and of the `head` of each window.

        The head fixes the window's start.
        """
        lengths = np.diff(edges)
        chosen = evenly_random(len(self.signals)) < most / len(self.signals)
        return (chosen & ~self.held | (ranges(0 * lengths, lengths) < head) | self._pulses) & self.known

    def trends(self, residual: Array) -> Array:
        """Returns each run's offset or drift in these residuals."""
        residuals = self.runs(np.where(self.known[:, None] & np.isfinite(residual), residual, 0.0))
        trends = np.vstack([trend(*run) for run in zip(residuals, self.drifts, strict=True)])
        trends[:, list(self.integrating)] = 0.0
        return trends

    def levelled(self, residual: Array) -> "Sample":
        """Returns the sample with the trends of these residuals added to its baseline.

        The baseline's mean over all the runs is left to the model.
        """
        baseline = self.baseline + self.trends(residual)
        return self.with_baseline(baseline - baseline.mean(0))

    def delayed(self, delay: int) -> "Sample":
        """Returns the sample with the inputs acting `delay` samples late."""
        spare = len(self.reach) // 2
        return self.reaching(range(-delay - spare, -delay + spare + 1))

    def reaching(self, reach: range) -> "Sample":
        return self if reach == self.reach else replace(self, reach=reach)

    def part(self, most: int) -> tuple["Sample", Array]:
        """Returns pieces of about `most` samples in all, more of them where the motion is large, and their rows."""
        if len(self.signals) <= most:
            return self, np.arange(len(self.signals))
        edges = split_edges(self.batch, _PIECE_WINDOWS * self.window, 0)
        centred = [piece - piece.mean(0) for piece in np.split(self.batch.states, edges[1:-1])]
        power = np.array([(piece**2).mean() for piece in centred])
        chosen = by_need(power + power.mean(), max(most * len(power) // len(self.signals), 1))[0]
        starts = edges[chosen]
        lengths = np.diff(edges)[chosen]
        batch = self.batch.stretches(starts, lengths)
        at_rest = np.isin(starts, self.batch.edges[:-1][self.at_rest])
        part = Sample(batch, self.reach, at_rest, np.zeros_like(batch.states), self.integrating)
        return part, ranges(starts, lengths)

    def with_baseline(self, baseline: Array) -> "Sample":
        moved = replace(self, baseline=baseline)
        vars(moved).update({name: value for name, value in vars(self).items() if name not in _OF_THE_BASELINE})
        return moved

    @cached_property
    def drifts(self) -> list[bool]:
        return [drifting(run) for run in self.runs(self.batch.states)]
