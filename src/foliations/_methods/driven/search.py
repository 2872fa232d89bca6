"""Fitting modes under measured inputs: a linear model first, then feedback for as long as unseen stretches gain."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._cached import cached_property
from ..._linear.residues import Residues
from ..._solver.choice import Lead, explore
from ..._solver.monitor import Monitor
from . import forces, modes, shedding, truncation
from .chance import required_gain
from .descent import Solved
from .elements import CUBIC
from .filters import more_filters
from .integrators import slow_signals
from .moves import LEAST_GAIN, Move, unchanged
from .sample import Sample
from .simulation import Simulation
from .stages import Stages, Trial, weights_of
from .start import count_twins, linear_model, linear_stage, only_peaks, without_twins
from .trials import Change, first_element, further_element, guarded, is_clearly_better, moved, shows_feedback

_SEARCH_SAMPLES = 45_000  # samples on which the model's size is chosen; the last steps see them all. Budget.
_TARGET_ERROR = 3e-5  # the search ends when the residuals are below this share of the signals' RMS. Empirical (shaker).
_MOST_WORK = 1.2e12  # operations, after which the feedback grows no more. Budget.
_MOST_WORK_ON_MODES = 1.5 * _MOST_WORK  # the same for modes, which come last and must not be crowded out
_START_WORK_SHARE = 0.02  # the share of those within which smaller sets of poles are fitted too. Budget.
_START_STEPS = 2  # the most Gauss-Newton steps on a set of proposed poles, before the baseline is renewed. Budget.
_LINEAR_STEPS = 6  # the most further steps before that linear model is scored. Budget.
_FINAL_STEPS = 12  # the most steps on every sample. Budget.
# A step on every sample that gains a smaller share of the loss is the last. Under noise, gains this small can still
# move a backbone. Empirical (shaker).
_FINAL_TOLERANCE = 5e-4
# Those steps are repeated if they leave less than this share of the loss, since the search has then stopped far from
# the minimum. Empirical (shaker).
_UNFINISHED_FALL = 0.8
# An orbit has lost a window if its mean loss is this many times that of the search's worst. Empirical (shaker).
_LOST_FACTOR = 4.0
# An orbit has run away where a direction is this many times its largest value in the fit. Empirical (shaker).
_RUNAWAY = 5.0
_MIMICKED_SHARE = 0.9  # the share of twin modes' gain from which a feedback replaces them. Empirical (shaker).
_SHEDDING = (
    truncation.fewer_filters,
    modes.fewer_modes,
    truncation.merged_neighbours,
    shedding.fewer_forces,
    shedding.fewer_directions,
    shedding.fewer_kinks,
)


class Search:
    """The search for a model's size. With an `order` the forces have that degree, and with order 1 there are none."""

    def __init__(self, sample: Sample, order: int | None, monitor: Monitor) -> None:
        self._order = order
        self._monitor = monitor
        monitor.activity = "linear stage"
        self._whole, proposals = linear_stage(sample)
        self._sample, self.rows = self._whole.part(_SEARCH_SAMPLES)
        self.unseen = np.ones(len(sample.signals), bool)  # the samples that no trial is fitted to
        self.unseen[self.rows] = self._sample.held
        self._first = min(order or CUBIC, CUBIC)  # a new element's degree
        self.stages = Stages(monitor)
        # Broad poles are only roughly proposed, so a smaller set may do as well once it is fitted.
        # In doubt the larger stays, because shedding a mode later is surer than finding it.
        self._poles = proposals[0]
        self.plain = self._started(proposals[0])
        for poles in proposals[1:]:
            if self.stages.work > _START_WORK_SHARE * _MOST_WORK:
                break
            trial = self._started(poles)
            if trial.score < self.plain.score + required_gain(self.plain.at, trial.at, LEAST_GAIN) / 2:
                self._poles = poles
                self.plain = trial
        slow = slow_signals(self.plain.at)
        if set(slow) - set(sample.integrating):
            self._whole = replace(self._whole, integrating=(*sample.integrating, *slow))
            self._sample = self._whole.part(_SEARCH_SAMPLES)[0]
            self.plain = self._started(self._poles)

    @cached_property
    def linear(self) -> Trial:
        """The best linear model. Where a feedback has been found, twin modes would only mimic it."""
        twins = self.nonlinear is None
        return self._grown(self.plain, [], twins)

    @cached_property
    def nonlinear(self) -> Trial | None:
        """The best model with feedback, or None unless it is clearly better than the linear model."""
        if self._order == 1 or self._is_done(self.plain):
            return None
        # With a new start after each hit, twin modes can follow any decay.
        if not shows_feedback(self.plain.at if count_twins(self.plain.at.model) else self.plain.unaided, self._first):
            return None
        best = guarded(self._with_feedback)
        if best is None:
            return None
        allowed_rise = required_gain(best.at, self.plain.at, LEAST_GAIN)
        if linear := self._changed(best, partial(shedding.no_feedback, least_gain=-allowed_rise)):
            self.plain = min(self.plain, linear, key=lambda trial: trial.score)
            return None
        moves: list[Move] = [forces.more_forces, forces.more_directions, more_filters, modes.missing_peak]
        if self._order is None:
            moves += [forces.more_terms, forces.a_kink]
        else:
            best = self._changed(best, partial(forces.of_order, order=self._order)) or best
        rivals: list[Change] = [partial(further_element, self.stages, self._first), *map(self._change, moves)]
        best = self._grown(best, [[self._change(unchanged)], [self._change(modes.retimed)], rivals])
        if not is_clearly_better(best, self.plain) and self._explains_the_twins(best):
            self.plain = self._lean
        return best if is_clearly_better(best, self.plain) else None

    @cached_property
    def _lean(self) -> Trial:
        """The plain linear model without its twin modes, and without the broad poles that would take their place."""
        poles = without_twins(self._poles)
        return self.plain if poles is self._poles else self._started(only_peaks(poles))

    def _explains_the_twins(self, best: Trial) -> bool:
        """Whether a feedback gains about as much as twin modes do. They then mimic it, and only at these levels."""
        replaced = count_twins(best.at.model) < count_twins(self.plain.at.model)
        return replaced and self._lean.score - best.score > _MIMICKED_SHARE * (self._lean.score - self.plain.score)

    def _is_done(self, best: Trial, most_work: float = _MOST_WORK) -> bool:
        return self._monitor.stopped or best.score < 2 * np.log(_TARGET_ERROR) or self.stages.work > most_work

    def _started(self, poles: Residues) -> Trial:
        at = self.stages.from_rest(linear_model(poles, self._sample), self._sample, 1 / poles.residual_squares)
        return self.stages.tried(self.stages.improved(at, _START_STEPS), _LINEAR_STEPS)

    def _with_feedback(self) -> Trial | None:
        if best := first_element(self.stages, self._first, self._lean):
            return best
        self.stages.gentle = True  # the force may be one of the inputs, or so weak that the prior has removed it
        return first_element(self.stages, self._first, self._lean)

    def _change(self, move: Move) -> Change:
        return partial(moved, self.stages, move)

    def _changed(self, best: Trial, move: Move) -> Trial | None:
        """Returns the fit after a move, or None if it gains less than the move requires or breaks down."""
        lead = None if self._monitor.stopped else guarded(self._change(move), best)
        return lead and lead.pursue()

    def _unless_wild(self, lead: Lead[Trial], best: Trial) -> Trial | None:
        """Pursues a change, unless it makes the model run away in whole runs, which the search sees only in part."""
        trial = lead.pursue()
        return None if trial and self._runs_away(trial.at) and not self._runs_away(best.at) else trial

    def _runs_away(self, at: Simulation) -> bool:
        model = at.model
        if not len(model.directions):
            return False
        points = self._whole.reaching(at.loss.sample.reach).from_rest(model)
        along = [np.abs(own[:, : model.known] @ model.directions.T).max(0) for own in (points, at.points)]
        return not (along[0] < _RUNAWAY * along[1]).all()

    def _grown(self, best: Trial, tiers: list[list[Change]], twins: bool = True) -> Trial:
        """Applies the changes while they gain, then adds modes, then sheds what is not needed.

        Modes come late, because under a sweep or a few hits enough of them can stand in for any missing term. Twin
        modes are the last resort. Spare poles without a peak go at once, because they slow every other change.
        """
        smaller = [self._change(move) for move in _SHEDDING]
        fewer_filters = self._change(truncation.fewer_filters)
        more_modes = self._change(modes.more_modes)

        def screened(best: Trial, change: Change) -> Lead[Trial] | None:
            most_work = _MOST_WORK_ON_MODES if change is more_modes else _MOST_WORK
            ended = self._monitor.stopped if change in (fewer_filters, *smaller) else self._is_done(best, most_work)
            lead = None if ended else guarded(change, best)
            return lead and lead._replace(pursue=partial(self._unless_wild, lead, best))

        later = [more_modes, *smaller]
        if twins:
            later.append(self._change(modes.twin_modes))
        tiers = [[fewer_filters], *tiers, *([change] for change in later)]
        best = explore(best, tiers, screened, lambda trial: trial.score)
        return self._changed(best, shedding.plainer_directions) or best

    def finished(self, best: Trial) -> Solved:
        """Takes the last steps, on every sample.

        The baseline stays only if it is larger than the residuals, which could otherwise have made it.
        """
        at = best.at
        if self._sample is not self._whole:
            at = self.stages.from_rest(at.model, self._whole.reaching(at.loss.sample.reach), weights_of(at))
        at = self.stages.again(at)
        sample = at.loss.sample
        if ((sample.baseline**2).mean(0) < at.spread(sample.known)).all():
            sample = sample.with_baseline(0 * sample.baseline)
        loss = replace(at.loss, sample=sample, used=sample.known, floats=False)
        whole = Simulation(at.model, loss, at.starts).settled()
        whole = whole.followed(_LOST_FACTOR * best.at.mean_losses.max())
        solved = self.stages.improved(whole, _FINAL_STEPS, _FINAL_TOLERANCE)
        if solved.at.value < _UNFINISHED_FALL * whole.value:
            solved = self.stages.improved(solved.at, _FINAL_STEPS, _FINAL_TOLERANCE)
        return solved
