"""The one judge: how far a finished model's forecasts miss whole runs, in the user's channels, beside the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .._data.batch import by_need, spread
from .._data.runs import Run
from .._linear.regression import norms
from .._methods.request import Candidate
from .._model.record import Record
from .._records.raw import SHORTEST
from .._records.spectra import Noise
from .._solver.choice import surely_positive
from .._types import Array
from .forecasts import Comparison, compare, in_full
from .recording import SAMPLED, Recording

# that are forecast and compared: the error is then known to about a seventh of itself
_RUNS = 16
_POINTS = 512
_PIECES = 16  # over which two candidates are compared
EXACT = 0.003  # of the motion: the decay rate is then within about 1%, and no other candidate is worth its time
_POOR = 0.07  # of the motion, beyond the noise: a sample of runs may then hide a typical miss of a tenth
_OFF_CENTRE = 3.0  # the motion about the steady state over that about its mean, at most; a decay to a tenth has 2
_FAILS = 4.0  # times its miss on fitted runs, and a rival's on any: a held-out miss that is no chance
_CLOSE = 2.0  # the ratio of errors that one stray run can make, within which the typical piece decides
_UNSURE = 1.5  # times the noise's estimated variance, which it may really be


@dataclass(frozen=True, eq=False)
class Score:
    """Sums of squares (pieces, channels), each of which stands for all the samples in its piece."""

    residual: Array
    motion: Array
    outside: Array  # what the forecast misses of the measured signals, with the modes that were left out
    samples: float  # that they stand for in all
    noise: Array  # each channel's variance
    followed: Array  # which channels count
    most: float  # the error that three runs in four stay below

    @property
    def error(self) -> float:
        return self._share(self.residual.sum(0))

    @property
    def floor(self) -> float:
        """The error that noise alone would give."""
        return self._share(self.samples * self.noise)

    @property
    def excess(self) -> float:
        """The part of the error that noise cannot account for."""
        return self._share(self.residual.sum(0) - _UNSURE * self.samples * self.noise)

    @property
    def poor(self) -> bool:
        return self.excess > _POOR

    def by_channel(self, residual: Array) -> Array:
        """`excess` of one of the misses in each channel, over that channel's own motion."""
        return np.sqrt(
            np.maximum(residual.sum(0) - _UNSURE * self.samples * self.noise, 0.0) / (self.motion.sum(0) + 1e-300)
        )

    def beats(self, other: "Score") -> bool:
        """By more than a standard error. Logarithms give small motion the same say as large."""
        own, rival = (
            score.residual @ score.followed / ((score.motion @ score.followed).sum() + 1e-300)
            for score in (self, other)
        )
        both = (own > 0) & (rival > 0)
        if both.sum() < 2:
            return self.error < other.error
        return surely_positive(np.log(rival[both] / own[both]), 1.0)

    def _share(self, squares: Array) -> float:
        return float(np.sqrt(max(squares[self.followed].sum(), 0.0) / (self.motion[:, self.followed].sum() + 1e-300)))


@dataclass(frozen=True, eq=False)
class Judged:
    candidate: Candidate
    fitted: Score  # on runs that every candidate is shown
    held: Score | None  # on samples that it was not fitted to, if there are any
    in_full: Callable[[], list[tuple[Run, Comparison]]]  # a few runs at every sample, forecast when first asked for

    @property
    def score(self) -> Score:
        """The worse of the two."""
        return max(self.fitted, self.held or self.fitted, key=lambda score: score.excess + 1e-3 * score.error)

    @property
    def known(self) -> bool:
        """False if no run is long and whole enough for this model."""
        return bool(self.score.motion[:, self.score.followed].any())

    def reaches(self, aim: float) -> bool:
        return self.known and self.score.excess < aim


def judge(candidate: Candidate, recording: Recording) -> Judged:
    """The finished model has seen all the data. So runs that were held out are forecast by the model before that."""
    runs = [recording.judged_runs[k] for k in spread(len(recording.judged_runs), _RUNS)]
    # Short runs show no noise of their own.
    noise = recording.noise if recording.noise.any() or candidate.noise is None else candidate.noise
    fitted = score_of(candidate.record, runs, noise)
    held = None
    full = cache(partial(in_full, candidate.record, recording.judged_runs, noise))
    # White noise is cheap to find, but noise may be coloured.
    if fitted.error > _POOR and not candidate.ambient:
        noise = _noise_in_residuals([found for _, found in full()], recording)
        fitted = replace(fitted, noise=noise)
    if candidate.rehearsal is not None and candidate.held_out:
        runs = [candidate.held_out[k] for k in spread(len(candidate.held_out), SAMPLED)]
        held = score_of(replace(candidate.record, reduction=candidate.rehearsal), runs, noise)
    return Judged(candidate, fitted, held, full)


def _noise_in_residuals(compared: list[Comparison], recording: Recording) -> Array:
    """Each channel's variance, with its colour: the floor between the peaks of the misses, where they are least.

    A forecast that runs away has a high floor of its own, so that of the signals is the limit.
    """
    pairs = [((found.measured - found.forecast).T, found.measured.T) for found in compared]
    pairs = [
        (residual, signals)
        for residual, signals in pairs
        if residual.shape[1] >= SHORTEST and np.isfinite((residual**2).sum())
    ]
    if not pairs:
        return recording.noise
    none = np.zeros(len(recording.noise))
    kinds = [list(runs) for runs in zip(*pairs, strict=True)]
    return np.min([np.minimum(Noise.of(runs, none).variance, np.hstack(runs).var(1)) for runs in kinds], 0)


def simplest_of_the_best(judged: Sequence[Judged]) -> Judged:
    """Of the candidates whose error is close to the least, the one with the fewest unknowns that none beats."""
    if judged[-1].candidate.ambient:  # which is fitted only if the others forecast too little
        return judged[-1]
    known = [entry for entry in judged if entry.known] or judged
    # Candidates hold out different runs, or none, so only a gross failure on many of those rules one out.
    least = min(entry.score.excess for entry in known)
    sound = [
        entry
        for entry in known
        if min(entry.score.excess, entry.score.most) <= _FAILS * max(least, entry.fitted.excess) + EXACT
    ]
    # Where they hold out the same samples, those decide.
    alike = all(entry.held and entry.candidate.held_out is sound[0].candidate.held_out for entry in sound)
    scores = {entry: entry.held if alike and entry.held else entry.fitted for entry in sound}
    best = min(score.error for score in scores.values())
    close = [entry for entry in sound if scores[entry].error <= _CLOSE * best]
    unbeaten = [entry for entry in close if not any(scores[other].beats(scores[entry]) for other in close)]
    return min(unbeaten or close, key=lambda entry: entry.candidate.record.summary.unknowns or 0)


def score_of(record: Record, runs: Sequence[Run], noise: Array) -> Score:
    parts = -(-_PIECES // max(len(runs), 1))
    drawn = [_draw(run, _POINTS // len(runs)) for run in runs]
    compared = compare(record, runs, [times for times, _ in drawn], noise)
    sums = np.zeros((3, len(runs), parts, len(noise)))
    samples = 0.0
    for k, (found, (times, weights)) in enumerate(zip(compared, drawn, strict=True)):
        own = np.searchsorted(times, found.times)
        weight = weights[own, None]
        piece = own * parts // max(len(times), 1)
        samples += weight.sum()
        motion = found.target**2
        residual = _missed(found.target, found.forecast, weight)
        for row, squares in enumerate((residual, motion, _missed(found.measured, found.forecast, weight))):
            np.add.at(sums[row, k], piece, weight * squares)
    # A steady state that is far off must not make the motion look large.
    targets = np.vstack([np.zeros((0, len(noise))), *(found.target for found in compared)])
    if len(targets):
        sums[1] *= min(_OFF_CENTRE**2 * targets.var(0).sum() / ((targets**2).mean(0).sum() + 1e-300), 1.0)
    followed = record.followed(len(noise))
    missed, moved = sums[:2].sum(2) @ followed
    errors = np.sqrt(missed[moved > 0] / moved[moved > 0])
    most = float(np.quantile(errors, 0.75, method="higher")) if len(errors) else 0.0
    residual, motion, outside = sums.reshape(3, -1, len(noise))
    return Score(residual, motion, outside, samples, noise, followed, most)


def _missed(signals: Array, forecast: Array, weight: Array) -> Array:
    """The squared misses. A forecast that runs away has missed its run wholly, and must not hide the other runs."""
    squares = np.fmin(np.where(np.isfinite(forecast), signals - forecast, signals) ** 2, 1e200)
    return squares * min((weight * signals**2).sum() / ((weight * squares).sum() + 1e-300), 1.0)


def _draw(run: Run, count: int) -> tuple[Array, Array]:
    """Samples, more of them where the motion is large, and how many each stands for."""
    known = np.isfinite(run.signals).all(1)
    if not known.any():
        return np.zeros(0, int), np.zeros(0)
    scaled = (run.signals - run.signals[known].mean(0)) / (run.signals[known].std(0) + 1e-300)
    power = np.where(known, norms(scaled) ** 2, 0.0)
    times, chance = by_need(power + power.mean() + 1e-300, count)
    return times, 1 / chance
