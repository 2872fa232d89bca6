"""The judge of all candidates: a finished model's forecast error on whole runs, in the user's channels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .._algebra.norms import norms
from .._data.batch import by_need, spread
from .._data.runs import Run
from .._methods.request import Candidate
from .._model.record import Record
from .._records.raw import SHORTEST
from .._records.spectra import Noise
from .._solver.choice import surely_positive
from .._types import Array
from .forecasts import Comparison, compare, in_full
from .recording import SAMPLED, Recording

_RUNS = 16  # runs that are forecast. Budget.
_POINTS = 512  # samples compared in all; the error is then known to about a seventh of itself. Budget.
_PIECES = 16  # the fewest pieces of the runs over which two candidates are compared. Empirical (decays, states).
# A forecast error, as a share of the motion, at which the decay rate is within about 1%, and no other candidate is
# worth its time. Empirical (decays, states).
EXACT = 0.003
# An error beyond the noise, as a share of the motion, from which a sample of runs may hide a typical error of a tenth.
# Empirical (decays, states).
_POOR = 0.07
# The largest ratio of the RMS about the steady state to that about the mean; a decay to a tenth has 2.
# Empirical (decays, states).
_OFF_CENTRE = 3.0
# A held-out error is no chance if it is this many times the error on fitted runs, and a rival's on any.
# Empirical (states).
_GROSS_FAILURE = 4.0
_RUN_QUANTILE = 0.75  # the quantile of the runs' errors that must show such a failure too. Empirical (states).
# The ratio of errors that one stray run can make, within which the typical piece decides. Empirical (decays, states).
_CLOSE_RATIO = 2.0
_NOISE_MARGIN = 1.5  # the factor by which the noise's variance may exceed its estimate. Empirical (decays, states).
# The weight of the whole error, which orders scores that are both within the noise. Empirical (states).
_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Score:
    """Sums of squares (pieces, channels), each of which stands for all the samples in its piece."""

    residual: Array
    motion: Array
    outside: Array  # the residual against the measured signals, which still hold the modes that were left out
    samples: float  # how many samples the sums stand for in all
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
        return self._share(self.residual.sum(0) - _NOISE_MARGIN * self.samples * self.noise)

    @property
    def poor(self) -> bool:
        return self.excess > _POOR

    def by_channel(self, residual: Array) -> Array:
        """Return each channel's `excess` over its own motion, given the sums `residual` or `outside`."""
        return np.sqrt(
            np.maximum(residual.sum(0) - _NOISE_MARGIN * self.samples * self.noise, 0.0) / (self.motion.sum(0) + 1e-300)
        )

    def beats(self, other: "Score") -> bool:
        """Whether this forecast is better than the other by more than a standard error.

        The pieces are compared by logarithms, which give small motion the same say as large.
        """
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
        """The worse of the scores on fitted and on held-out runs."""
        return max(self.fitted, self.held or self.fitted, key=lambda score: score.excess + _TIE_BREAK * score.error)

    @property
    def known(self) -> bool:
        """Whether there is a score, which needs a run that is long and whole enough for this model."""
        return bool(self.score.motion[:, self.score.followed].any())

    def reaches(self, aim: float) -> bool:
        return self.known and self.score.excess < aim


def judge(candidate: Candidate, recording: Recording) -> Judged:
    """Score a candidate's forecasts of fitted and of held-out runs.

    The finished model has seen all the data, so runs that were held out are forecast by the model as it was before.
    """
    runs = [recording.judged_runs[k] for k in spread(len(recording.judged_runs), _RUNS)]
    # Short runs show no noise of their own.
    noise = recording.noise if recording.noise.any() or candidate.noise is None else candidate.noise
    fitted = score_of(candidate.record, runs, noise)
    held = None
    if candidate.rehearsal is not None and candidate.held_out:
        runs = [candidate.held_out[k] for k in spread(len(candidate.held_out), SAMPLED)]
        held = score_of(replace(candidate.record, reduction=candidate.rehearsal), runs, noise)
    full = cache(partial(in_full, candidate.record, recording.judged_runs, noise))
    # White noise is cheap to find, but noise may be coloured.
    if max(fitted.error, (held or fitted).error) > _POOR and not candidate.ambient:
        noise = _noise_in_residuals([found for _, found in full()], recording)
        fitted = replace(fitted, noise=noise)
        held = held and replace(held, noise=noise)
    return Judged(candidate, fitted, held, full)


def _noise_in_residuals(compared: list[Comparison], recording: Recording) -> Array:
    """Return each channel's variance of coloured noise, from the residuals' spectral floor where they are least.

    A forecast that diverges has a high floor of its own, so that of the signals is the limit.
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
    # A poor candidate may take its own misfit for coloured noise, but no noise exceeds the error of another.
    noise = _NOISE_MARGIN * min(entry.fitted.error for entry in known) ** 2
    least = min(max(entry.score.excess, np.sqrt(max(entry.score.error**2 - noise, 0.0))) for entry in known)
    sound = [
        entry
        for entry in known
        if min(entry.score.excess, entry.score.most) <= _GROSS_FAILURE * max(least, entry.fitted.excess) + EXACT
    ]
    # Where they hold out the same samples, those decide first. They may miss the brief large motion after a hit.
    if all(entry.held and entry.candidate.held_out is sound[0].candidate.held_out for entry in sound):
        sound = _unbeaten({entry: entry.held for entry in sound if entry.held})
    unbeaten = _unbeaten({entry: entry.fitted for entry in sound})
    return min(unbeaten, key=lambda entry: entry.candidate.record.summary.unknowns or 0)


def _unbeaten(scores: dict[Judged, Score]) -> list[Judged]:
    best = min(score.error for score in scores.values())
    close = [entry for entry, score in scores.items() if score.error <= _CLOSE_RATIO * best]
    return [entry for entry in close if not any(scores[other].beats(scores[entry]) for other in close)] or close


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
        residual = _squared_residuals(found.target, found.forecast, weight)
        for row, squares in enumerate((residual, motion, _squared_residuals(found.measured, found.forecast, weight))):
            np.add.at(sums[row, k], piece, weight * squares)
    # A steady state that is far off must not make the motion look large.
    targets = np.vstack([np.zeros((0, len(noise))), *(found.target for found in compared)])
    if len(targets):
        sums[1] *= min(_OFF_CENTRE**2 * targets.var(0).sum() / ((targets**2).mean(0).sum() + 1e-300), 1.0)
    followed = record.followed(len(noise))
    run_residual, run_motion = sums[:2].sum(2) @ followed
    errors = np.sqrt(run_residual[run_motion > 0] / run_motion[run_motion > 0])
    most = float(np.quantile(errors, _RUN_QUANTILE, method="higher")) if len(errors) else 0.0
    residual, motion, outside = sums.reshape(3, -1, len(noise))
    return Score(residual, motion, outside, samples, noise, followed, most)


def _squared_residuals(signals: Array, forecast: Array, weight: Array) -> Array:
    """Return the squared residuals, scaled down so that their weighted sum is at most that of the signals.

    A forecast that diverges then has an error of 100% on its run, and does not hide the other runs.
    """
    squares = np.fmin(np.where(np.isfinite(forecast), signals - forecast, signals) ** 2, 1e200)
    return squares * min((weight * signals**2).sum() / ((weight * squares).sum() + 1e-300), 1.0)


def _draw(run: Run, count: int) -> tuple[Array, Array]:
    """Return about `count` sample times, more of them where the motion is large, and how many each stands for."""
    known = np.isfinite(run.signals).all(1)
    if not known.any():
        return np.zeros(0, int), np.zeros(0)
    scaled = (run.signals - run.signals[known].mean(0)) / (run.signals[known].std(0) + 1e-300)
    power = np.where(known, norms(scaled) ** 2, 0.0)
    times, chance = by_need(power + power.mean() + 1e-300, count)
    return times, 1 / chance
