"""Fitting modes under measured inputs: a linear model first, then feedback for as long as unseen stretches gain."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._linear.residues import Residues
from ..._solver.choice import climb, explore
from ..._solver.monitor import Monitor
from ..._types import Array
from . import forces, modes
from .descent import Solved
from .moves import LEAST_GAIN, TOLERATED_RISE, Grown, Move, unchanged
from .simulation import Simulation
from .stages import STAGE_TOLERANCE, Stages, Trial, weights_of
from .start import count_twins, linear_model, linear_stage, without_twins

_SEARCH_SAMPLES = 45_000  # samples on which the model's size is chosen; the last steps see them all. Budget.
# Independent values that each unknown needs; with fewer, held-out stretches are too like their neighbours.
# Empirical (shaker).
_VALUES_PER_UNKNOWN = 2
# New unknowns must also remove this many times what as many useless ones remove of noise. Empirical (shaker).
_CHANCE_MARGIN = 2.0
# Removing this share of the mean square residual is enough however few the data are, since the prior then holds.
# Empirical (shaker).
_AMPLE_GAIN = 0.5
# A smaller model may raise the logarithm of the mean square residual by this at first, before the other modes have
# followed. Empirical (shaker).
_EARLY_RISE = 1.0
_TARGET_ERROR = 3e-5  # the search ends when the residuals are below this share of the signals' RMS. Empirical (shaker).
_MOST_WORK = 1.2e12  # operations, after which the model grows no more. Budget.
_START_WORK_SHARE = 0.02  # the share of those within which smaller sets of poles are fitted too. Budget.
# The share of the mean square residual that a first force must be predicted to remove; the prediction is generous.
# Empirical (shaker).
_LEAST_PREDICTED_GAIN = 0.02
_PLANES_TRIED = 2  # planes in which the first feedback is tried. Budget.
_START_STEPS = 2  # the most Gauss-Newton steps on a set of proposed poles, before the baseline is renewed. Budget.
_LINEAR_STEPS = 6  # the most further steps before that linear model is scored. Budget.
_SCREENING_STEPS = 3  # the most steps on a first force or a move, before it is pursued or dropped. Budget.
_WINDOW_STEPS = 16  # the most steps on each length of window, as the windows grow. Budget.
_TRIAL_STEPS = 12  # the most further steps before a first force or a move is scored. Budget.
_FINAL_STEPS = 12  # the most steps on every sample. Budget.
_WINDOW_TOLERANCE = 0.03  # a step that gains a smaller share of the loss ends a length of window. Empirical (shaker).
# The same for the steps on every sample. Under noise, gains this small can still move a backbone. Empirical (shaker).
_FINAL_TOLERANCE = 5e-4
# An orbit has lost a window if its mean loss is this many times that of the search's worst. Empirical (shaker).
_LOST_FACTOR = 4.0
# Modes come last, because under a few hits enough of them can stand in for any missing term.
_MOVES: list[Move] = [
    unchanged,
    modes.retimed,
    forces.more_terms,
    forces.a_kink,
    forces.more_forces,
    forces.more_directions,
    modes.more_modes,
]


class _Screened(NamedTuple):
    loss: float  # the mean logarithm of the signals' mean square residuals
    solved: Solved
    turned: Feedback | None  # another start in the same plane


class Search:
    """The search for a model's size. With an `order` the forces have that degree, and with order 1 there are none."""

    def __init__(self, batch: Batch, at_rest: Array, order: int | None, monitor: Monitor) -> None:
        self._order = order
        self._monitor = monitor
        self._whole, proposals = linear_stage(batch, at_rest, partial(monitor.heartbeat, "linear stage"))
        self._sample, self.rows = self._whole.part(_SEARCH_SAMPLES)
        self.unseen = np.ones(len(batch.states), bool)  # the samples that no trial is fitted to
        self.unseen[self.rows] = self._sample.held
        self._first = min(order or forces.CUBIC, forces.CUBIC)  # the first force's degree
        self.stages = Stages(monitor)
        # Broad poles are only roughly proposed, so a smaller set may do as well once it is fitted.
        # In doubt the larger stays, because shedding a mode later is surer than finding it.
        self._poles = proposals[0]
        self.plain = self._started(proposals[0])
        for poles in proposals[1:]:
            if self.stages.work > _START_WORK_SHARE * _MOST_WORK:
                break
            trial = self._started(poles)
            if trial.score < self.plain.score + _required_gain(self.plain.at, trial.at, LEAST_GAIN) / 2:
                self._poles = poles
                self.plain = trial

    @cached_property
    def linear(self) -> Trial:
        """The best linear model."""
        return self._grown(self.plain, [modes.more_modes])

    @cached_property
    def nonlinear(self) -> Trial | None:
        """The best model with feedback, or None unless it is clearly better than the linear model."""
        if self._order == 1 or self._is_done(self.plain):
            return None
        predicted = [gain for gain, _ in forces.first_feedback(self.plain.at, self._first, True)]
        if max(predicted, default=0.0) < _LEAST_PREDICTED_GAIN:
            return None
        lean = without_twins(self._poles)
        best = None
        with suppress(np.linalg.LinAlgError):  # the linear model is still there
            start = self.plain if lean is self._poles else self._started(lean)
            best = self._with_feedback(start)
            if best is None:  # the force may be one of the inputs, or so weak that the prior has removed it
                self.stages.gentle = True
                best = self._with_feedback(start)
        if best is None:
            return None
        allowed_rise = _required_gain(best.at, self.plain.at, LEAST_GAIN)
        if linear := self._changed(best, partial(forces.no_feedback, least_gain=-allowed_rise)):
            self.plain = min(self.plain, linear, key=lambda trial: trial.score)
            return None
        if self._order is None:
            best = self._grown(best, _MOVES)
        else:
            best = self._changed(best, partial(forces.of_order, order=self._order)) or best
            best = self._grown(best, [move for move in _MOVES if move not in (forces.a_kink, forces.more_terms)])
        return best if best.score < self.plain.score - _required_gain(best.at, self.plain.at, LEAST_GAIN) else None

    def _is_done(self, best: Trial) -> bool:
        return self._monitor.stopped or best.score < 2 * np.log(_TARGET_ERROR) or self.stages.work > _MOST_WORK

    def _started(self, poles: Residues) -> Trial:
        at = self.stages.from_rest(linear_model(poles, self._sample), self._sample, 1 / poles.residual_squares)
        return self.stages.tried(self.stages.improved(at, _START_STEPS), _LINEAR_STEPS)

    def _with_feedback(self, start: Trial) -> Trial | None:
        """Fits a first force on windows that grow, and returns None unless it clearly gains.

        A short window forgives a poor start, and a long one is the simulation that counts.
        """
        at = start.at
        splits, brief = self.stages.brief(at)
        starts = forces.first_feedback(brief, self._first, self.stages.gentle)[:_PLANES_TRIED]
        if not starts:
            return None
        loss, solved, turned = min((self._screened(model, brief) for _, model in starts), key=lambda own: own.loss)
        if turned is not None:
            rival = self._screened(turned, brief)
            if rival.loss < loss + TOLERATED_RISE:
                solved = rival.solved
        for level in range(splits, 0, -1):
            solved = self.stages.improved(self.stages.again(solved.at, level), _WINDOW_STEPS, _WINDOW_TOLERANCE)
        trial = self.stages.tried(solved, _TRIAL_STEPS)
        return trial if trial.score < start.score - _required_gain(trial.at, at, LEAST_GAIN) else None

    def _screened(self, model: Feedback, brief: Simulation) -> _Screened:
        """Fits a first force on the short windows of `brief`. The first step finds where the force acts."""
        loss = brief.loss
        solved = self.stages.improved(self.stages.posed(model, brief.states, loss.sample, loss.weight, loss.splits), 1)
        turned = forces.in_phase(model, solved.at.model)
        solved = self.stages.improved(self.stages.again(solved.at, loss.splits), _SCREENING_STEPS)
        return _Screened(float(np.log(solved.at.spread(loss.used)).mean()), solved, turned)

    def _changed(self, best: Trial, move: Move) -> Trial | None:
        """Returns the fit after a move, or None if it gains less than the move requires or breaks down."""
        if self._monitor.stopped:
            return None
        try:
            grown = move(best.at)
            return grown and self._refitted(best, grown)
        except np.linalg.LinAlgError:
            return None

    def _refitted(self, best: Trial, grown: Grown) -> Trial | None:
        at = best.at
        sample = best.at.loss.sample
        gain = grown.least_gain
        placed = self.stages.posed(grown.model, grown.states, grown.sample or sample, weights_of(at))
        if gain > 0:
            if _VALUES_PER_UNKNOWN * len(placed.unknowns) * at.redundancy > sample.signals.size:
                return None
            gain = max(_required_gain(placed, at, gain), gain)
        solved = self.stages.improved(placed, _SCREENING_STEPS, min(abs(gain), STAGE_TOLERANCE))
        before, after = (np.log(own.spread(sample.known)).mean() for own in (at, solved.at))
        if not after < before + (-gain / 2 if gain > 0 else _EARLY_RISE):
            return None
        trial = self.stages.tried(solved, 0 if solved.converged and after < before - gain else _TRIAL_STEPS)
        if not trial.score < best.score - gain:
            return None
        new_twins = trial.at.model.size > at.model.size and count_twins(trial.at.model) > count_twins(at.model)
        if not new_twins or trial.score < best.score - modes.TWIN_GAIN:
            return trial
        smaller = modes.fewer_modes(trial.at)  # a true mode may have come in with the twin
        return smaller and self._refitted(best, smaller._replace(least_gain=grown.least_gain))

    def _grown(self, best: Trial, moves: list[Move]) -> Trial:
        """Applies the moves while they gain, with twin modes as the last resort, then sheds what is not needed."""

        def larger(best: Trial, move: Move) -> Trial | None:
            return None if self._is_done(best) else self._changed(best, move)

        best = explore(best, [moves, [modes.twin_modes]], larger, lambda trial: trial.score)
        best = climb(best, repeat(modes.fewer_modes), self._changed)
        return self._changed(best, forces.plainer_directions) or best

    def finished(self, best: Trial, may_float: bool) -> Solved:
        """Takes the last steps, on every sample.

        The baseline stays only if it is larger than the residuals, which could otherwise have made it.
        """
        at = best.at
        if self._sample is not self._whole:
            at = self.stages.from_rest(at.model, replace(self._whole, reach=at.loss.sample.reach), weights_of(at))
        at = self.stages.again(at)
        sample = at.loss.sample
        if not may_float or ((sample.baseline**2).mean(0) < at.spread(sample.known)).all():
            sample = sample.with_baseline(0 * sample.baseline)
        whole = Simulation(at.model, replace(at.loss, sample=sample, used=sample.known), at.starts).settled()
        whole = whole.followed(_LOST_FACTOR * best.at.mean_losses.max())
        return self.stages.improved(whole, _FINAL_STEPS, _FINAL_TOLERANCE)


def _required_gain(larger: Simulation, smaller: Simulation, least: float) -> float:
    """Returns the share of the mean square residual that the larger model must remove."""
    added = max(len(larger.unknowns) - len(smaller.unknowns), 1)
    values = larger.loss.used.sum() * len(larger.loss.weight) / smaller.redundancy
    return min(least + _CHANCE_MARGIN * added / values, _AMPLE_GAIN)
