"""Fitting modes under measured inputs: a linear model first, then feedback for as long as unseen stretches gain."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np

from ..._cached import cached_property
from ..._data.batch import Batch
from ..._linear.residues import Residues
from ..._solver.choice import climb, explore
from ..._solver.monitor import Monitor
from ..._types import Array
from . import forces, modes
from .descent import Solved
from .moves import SLIGHT, Grown, Move, unchanged
from .simulation import Simulation
from .stages import Stages, Trial, weights_of
from .start import count_twins, linear_model, linear_stage, without_twins

_SEARCHED = 45_000  # samples that settle the size; the last steps see them all
_EQUATIONS = 2  # independent ones for each unknown; with fewer, held-out stretches are too like their neighbours
_CHANCE = 2.0  # times what as many idle unknowns remove of noise, which they must remove too
_AMPLE = 0.5  # of the mean square miss, that is enough however few the data are, since the prior then holds
_RECOVERS = 1.0  # of the same, that a smaller model may add at first, before the other modes have followed
_GOOD_ENOUGH = 3e-5  # of the signals' RMS
_WORK = 1.2e12  # operations, after which the model grows no more
_CHEAP = 0.02  # of that, within which smaller sets of poles are fitted too
_PROMISING = 0.02  # of the mean square miss, that a first force must promise; the promise is generous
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
_STARTS = 2  # planes in which the first feedback is tried


class Search:
    """With an `order` the forces are polynomials of that degree, and with order 1 there are none."""

    def __init__(self, batch: Batch, at_rest: Array, order: int | None, monitor: Monitor) -> None:
        self._order = order
        self._monitor = monitor
        self._whole, proposals = linear_stage(batch, at_rest, partial(monitor.heartbeat, "linear stage"))
        self._sample, self.rows = self._whole.part(_SEARCHED)
        self.unseen = np.ones(len(batch.states), bool)  # the samples that no trial is fitted to
        self.unseen[self.rows] = self._sample.held
        self._first = min(order or forces.CUBIC, forces.CUBIC)  # the first force's degree
        self.stages = Stages(monitor)
        # Broad poles are only roughly proposed, so a smaller set may do as well once it is fitted.
        # In doubt the larger stays, because shedding a mode later is surer than finding it.
        self._poles = proposals[0]
        self.plain = self._started(proposals[0])
        for poles in proposals[1:]:
            if self.stages.work > _CHEAP * _WORK:
                break
            if (trial := self._started(poles)).score < self.plain.score + _needed(self.plain.at, trial.at, SLIGHT) / 2:
                self._poles = poles
                self.plain = trial

    @cached_property
    def linear(self) -> Trial:
        """The best linear model."""
        return self._grown(self.plain, [modes.more_modes])

    @cached_property
    def nonlinear(self) -> Trial | None:
        """None unless it is clearly better than the linear model."""
        if self._order == 1 or self._is_done(self.plain):
            return None
        if (
            max((promise for promise, _ in forces.first_feedback(self.plain.at, self._first, True)), default=0.0)
            < _PROMISING
        ):
            return None
        lean = without_twins(self._poles)
        best = None
        with suppress(np.linalg.LinAlgError):  # the linear model is still there
            start = self.plain if lean is self._poles else self._started(lean)
            best = self._with_feedback(start)
            if best is None:  # the force may be one of the inputs, or so weak that the prior has ended it
                self.stages.gentle = True
                best = self._with_feedback(start)
        if best is None:
            return None
        if linear := self._changed(best, partial(forces.no_feedback, price=-_needed(best.at, self.plain.at, SLIGHT))):
            self.plain = min(self.plain, linear, key=lambda trial: trial.score)
            return None
        if self._order is None:
            best = self._grown(best, _MOVES)
        else:
            best = self._changed(best, partial(forces.of_order, order=self._order)) or best
            best = self._grown(best, [move for move in _MOVES if move not in (forces.a_kink, forces.more_terms)])
        return best if best.score < self.plain.score - _needed(best.at, self.plain.at, SLIGHT) else None

    def _is_done(self, best: Trial) -> bool:
        return self._monitor.stopped or best.score < 2 * np.log(_GOOD_ENOUGH) or self.stages.work > _WORK

    def _started(self, poles: Residues) -> Trial:
        at = self.stages.from_rest(linear_model(poles, self._sample), self._sample, 1 / poles.missed)
        return self.stages.tried(self.stages.improved(at, 2), 6)

    def _with_feedback(self, start: Trial) -> Trial | None:
        """A short window forgives a poor start, and a long one is the simulation that counts."""
        at = start.at
        splits, brief = self.stages.brief(at)
        tried = []
        for _, model in forces.first_feedback(brief, self._first, self.stages.gentle)[:_STARTS]:
            placed = self.stages.posed(model, brief.states, brief.loss.sample, brief.loss.weight, splits, forces=False)
            solved = self.stages.improved(placed, 1)
            tried.append(self.stages.improved(self.stages.again(solved.at, splits), 3))
        if not tried:
            return None
        solved = min(tried, key=lambda own: np.log(own.at.spread(brief.loss.used)).mean())
        for level in range(splits, 0, -1):
            solved = self.stages.improved(self.stages.again(solved.at, level), 4, 0.03)
        trial = self.stages.tried(solved, 12)
        return trial if trial.score < start.score - _needed(trial.at, at, SLIGHT) else None

    def _changed(self, best: Trial, move: Move) -> Trial | None:
        """The fit after a move, if that pays its price. One that breaks down has gained nothing."""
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
        gain = grown.price
        placed = self.stages.posed(grown.model, grown.states, grown.sample or sample, weights_of(at))
        if gain > 0:
            if _EQUATIONS * len(placed.unknowns) * at.redundancy > sample.signals.size:
                return None
            gain = max(_needed(placed, at, gain), gain)
        solved = self.stages.improved(placed, 3, min(abs(gain), 0.01))
        before, after = (np.log(own.spread(sample.known)).mean() for own in (at, solved.at))
        if not after < before + (-gain / 2 if gain > 0 else _RECOVERS):
            return None
        trial = self.stages.tried(solved, 0 if solved.converged and after < before - gain else 12)
        if count_twins(trial.at.model) > count_twins(at.model) and trial.at.model.size > at.model.size:
            gain = modes.TWIN_PRICE
        return trial if trial.score < best.score - gain else None

    def _grown(self, best: Trial, moves: list[Move]) -> Trial:
        """Twin modes are the last resort, and then the model sheds what it can do without."""

        def larger(best: Trial, move: Move) -> Trial | None:
            return None if self._is_done(best) else self._changed(best, move)

        best = explore(best, [moves, [modes.twin_modes]], larger, lambda trial: trial.score)
        best = climb(best, repeat(modes.fewer_modes), self._changed)
        return self._changed(best, forces.plainer_directions) or best

    def finished(self, best: Trial, may_float: bool) -> Solved:
        """On every sample. The baseline stays only if it is larger than the misses, which could else have made it."""
        at = best.at
        if self._sample is not self._whole:
            at = self.stages.from_rest(at.model, replace(self._whole, reach=at.loss.sample.reach), weights_of(at))
        at = self.stages.again(at)
        sample = at.loss.sample
        if not may_float or ((sample.baseline**2).mean(0) < at.spread(sample.known)).all():
            sample = sample.with_baseline(0 * sample.baseline)
        whole = Simulation(at.model, replace(at.loss, sample=sample, used=sample.known), at.starts).settled()
        return self.stages.improved(whole, 8, 0.005)


def _needed(larger: Simulation, smaller: Simulation, least: float) -> float:
    """The share of the mean square miss that the larger model must remove."""
    added = max(len(larger.unknowns) - len(smaller.unknowns), 1)
    values = larger.loss.used.sum() * len(larger.loss.weight) / smaller.redundancy
    return min(least + _CHANCE * added / values, _AMPLE)
