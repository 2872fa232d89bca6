"""Fitting modes under measured inputs: a linear model first, then feedback for as long as unseen stretches gain."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._algebra.feedback import Feedback
from ..._cached import cached_property
from ..._data.batch import Batch, ranges
from ..._linear.residues import Residues
from ..._solver.minimise import Stopping
from ..._solver.monitor import Monitor
from ..._types import Array
from . import growth
from .descent import Solved, fitted
from .sample import Sample
from .simulation import Loss, Simulation, free_entries
from .start import count_twins, linear_model, linear_stage, without_twins

_VALUES = 60  # of the signals for each unknown, that settle the size; the last steps see them all
_SEARCHED = 45_000  # samples that settle it
_FEWEST = 30_000  # values
_EQUATIONS = 2  # independent ones for each unknown; with fewer, held-out stretches are too like their neighbours
_SHORTEST = 12  # samples in a window
_BRIEF = 0.05  # of the signals' RMS: a miss that one linearisation reaches across
_MOST_STARTS = 8000  # numbers in the starts of all the windows; eliminating more would take most of the time
_SLIGHT = 0.01  # of the mean square miss, that growth must remove beyond chance
_GAINS: dict[growth.Move, float] = {growth.more_modes: 0.05, growth.twin_modes: 0.7}  # for what the user will read
_CHANCE = 2.0  # times what as many idle unknowns remove of noise, which they must remove too
_AMPLE = 0.5  # of the same, that is enough however few the data are, since the prior then holds most unknowns
_HARMLESS = 0.02  # of the same, that a smaller model may add
_RECOVERS = 1.0  # of the same, that it may add at first, before the baseline and the other modes have followed
_AGAIN = 0.4  # of the same: after such a gain, growth that had failed is worth another try
_GOOD_ENOUGH = 3e-5  # of the signals' RMS
_WORK = 1.2e12  # operations, after which the model grows no more
_DAMPING = 1e-4  # the most that a stage starts with; it takes over that of the last, down to the square of this
_CHEAP = 0.02  # of that, within which smaller sets of poles are fitted too
_PROMISING = 0.02  # of the mean square miss, that a first force must promise; the promise is generous
_MOVES: list[growth.Move] = [
    growth.unchanged,
    growth.retimed,
    growth.more_forces,
    growth.more_modes,
    growth.a_kink,
    growth.more_terms,
    growth.more_directions,
]
_STARTS = 2  # planes in which the first feedback is tried


@dataclass(frozen=True, eq=False)
class Trial:
    solved: Solved
    held: Array  # each signal's mean square miss on the stretches that were held out
    score: float  # the mean logarithm of those and of the others', which are raised by what a fit gains by chance

    @property
    def at(self) -> Simulation:
        return self.solved.at


class Search:
    """With an `order` the forces are polynomials of that degree, and with order 1 there are none."""

    def __init__(self, batch: Batch, at_rest: Array, order: int | None, monitor: Monitor) -> None:
        self._order, self._monitor = order, monitor
        self._whole, proposals = linear_stage(batch, at_rest)
        self._sample = self._whole.part(_SEARCHED)
        self._first = min(order or growth.CUBIC, growth.CUBIC)  # the first force's degree
        self.steps, self._work, self._damping = 0, 0.0, _DAMPING**1.5
        # Broad poles are only roughly proposed, so a smaller set may do as well once it is fitted.
        # In doubt the larger stays, because shedding a mode later is surer than finding it.
        self._poles, self.plain = proposals[0], self._started(proposals[0])
        for poles in proposals[1:]:
            if self._work > _CHEAP * _WORK:
                break
            if (trial := self._started(poles)).score < self.plain.score + _needed(self.plain.at, trial.at, _SLIGHT) / 2:
                self._poles, self.plain = poles, trial

    @cached_property
    def linear(self) -> Trial:
        """The best linear model."""
        return self._grown(self.plain, [growth.more_modes])

    @cached_property
    def nonlinear(self) -> Trial | None:
        """None unless it is clearly better than the linear model."""
        if self._order == 1 or self._is_done(self.plain):
            return None
        if max((promise for promise, _ in growth.first_feedback(self.plain.at, self._first)), default=0.0) < _PROMISING:
            return None
        lean = without_twins(self._poles)
        best = self._with_feedback(self.plain if lean is self._poles else self._started(lean))
        if best is None:
            return None
        if self._order is None:
            best = self._grown(best, _MOVES)
        else:
            best = self._changed(best, partial(growth.of_order, order=self._order), -np.inf) or best
            best = self._grown(best, [move for move in _MOVES if move not in (growth.a_kink, growth.more_terms)])
        return best if best.score < self.plain.score - _needed(best.at, self.plain.at, _SLIGHT) else None

    def _is_done(self, best: Trial) -> bool:
        return self._monitor.stopped or best.score < 2 * np.log(_GOOD_ENOUGH) or self._work > _WORK

    def _started(self, poles: Residues) -> Trial:
        at = self._from_rest(linear_model(poles, self._sample), self._sample, 1 / poles.missed)
        return self._tried(self._improved(at, 2), 6)

    def _from_rest(self, model: Feedback, sample: Sample, weight: Array) -> Simulation:
        """Where nothing is known of the starts or the baseline."""
        points = model.simulate(model.points(np.zeros(model.size), sample.taps), sample.batch.edges)
        miss, output = sample.signals - points @ model.output.T, model.output.copy()
        output[:, model.known - 1] += miss.mean(0)
        return self._posed(*growth.normalised(replace(model, output=output), points), sample.levelled(miss), weight)

    def _posed(
        self, model: Feedback, states: Array, sample: Sample, weight: Array, splits: int = 0, forces: bool = True
    ) -> Simulation:
        edges, free, signals = sample.windows(splits), free_entries(model, sample, forces), len(weight)
        values = max(_VALUES * (len(free) + model.output.size), _FEWEST)
        used = sample.thinned(edges, values / signals, 8 + 2 * model.size // signals)
        loss = Loss(sample, edges, used, weight / weight.mean(), free)
        return Simulation(model, loss, np.nan_to_num(states[edges[:-1]], posinf=0.0, neginf=0.0)).settled()

    def _again(self, at: Simulation, splits: int = 0) -> Simulation:
        """In a sound frame, with the weights and the baseline that its misses show."""
        sample = at.loss.sample
        model, states = growth.normalised(at.model, at.points)
        return self._posed(model, states, sample.levelled(at.miss), _weights(at), splits)

    def _improved(self, at: Simulation, most: int, tolerance: float = 0.01) -> Solved:
        def notify(at: Simulation) -> bool:
            self.steps, self._work = self.steps + 1, self._work + at.work
            stage = f"{at.model.size} states, {len(at.model.forces)} nonlinear forces"
            return self._monitor.notify(stage, float(np.sqrt(at.spread(at.loss.used).mean())))

        stopping = Stopping(0 if self._monitor.stopped else most, tolerance / 2, least_gain=tolerance)
        solved = fitted(at, min(self._damping, _DAMPING), stopping, notify)
        self._damping = max(solved.damping, _DAMPING**2)
        return solved

    def _tried(self, solved: Solved, most: int) -> Trial:
        """After more steps on the longest windows, each of which is then simulated from its first quarter."""
        if most and np.isfinite(solved.at.value):
            solved = self._improved(self._again(solved.at), most)
        at, sample = solved.at, solved.at.loss.sample
        lengths = np.diff(at.loss.edges)
        early = 4 * ranges(0 * lengths, lengths) < np.repeat(lengths, lengths)
        unaided = Simulation(at.model, replace(at.loss, used=early & sample.known), at.starts).settled(2)
        share = min(len(at.unknowns) / (at.loss.used.sum() * len(at.loss.weight)), 0.9)
        chance = 1 + 2 * share / (1 - share) * at.loss.used.mean()  # after Akaike
        held = unaided.spread(sample.held)
        return Trial(solved, held, float(np.log(held * chance * unaided.spread(sample.known)).mean() / 2))

    def _brief(self, at: Simulation) -> tuple[int, Simulation]:
        """How often the windows must be split for the nonlinearity to be a slight miss, and the misses then."""
        shortest = max(_SHORTEST, 6 * at.model.size / len(at.loss.weight), at.states.size / _MOST_STARTS)
        levels, errors = [at], [np.sqrt(at.spread(at.loss.used).mean())]
        while errors[-1] > _BRIEF and np.diff(levels[-1].loss.edges).max() >= 4 * shortest:
            levels.append(self._again(at, len(levels)))
            errors.append(np.sqrt(levels[-1].spread(levels[-1].loss.used).mean()))
        # Where the misses vanish at once, the starts have taken up the nonlinearity, and left nothing to fit.
        splits = len(levels) - 1 - (len(levels) > 1 and errors[-1] < errors[-2] / 4)
        return splits, levels[splits]

    def _with_feedback(self, start: Trial) -> Trial | None:
        """A short window forgives a poor start, and a long one is the simulation that counts."""
        at = start.at
        splits, brief = self._brief(at)
        tried = []
        for _, model in growth.first_feedback(brief, self._first)[:_STARTS]:
            placed = self._posed(model, brief.states, brief.loss.sample, brief.loss.weight, splits, forces=False)
            solved = self._improved(placed, 1)
            tried.append(self._improved(self._again(solved.at, splits), 3))
        if not tried:
            return None
        solved = min(tried, key=lambda own: np.log(own.at.spread(brief.loss.used)).mean())
        for level in range(splits, 0, -1):
            solved = self._improved(self._again(solved.at, level), 4, 0.03)
        trial = self._tried(solved, 12)
        return trial if trial.score < start.score - _needed(trial.at, at, _SLIGHT) else None

    def _changed(self, best: Trial, move: growth.Move, gain: float) -> Trial | None:
        """The fit after a move, if that lowers the score by `gain`."""
        at, sample = best.at, best.at.loss.sample
        if (grown := move(at)) is None:
            return None
        placed = self._posed(grown.model, grown.states, grown.sample or sample, _weights(at))
        if gain > 0 and _EQUATIONS * len(placed.unknowns) * at.redundancy > sample.signals.size:
            return None
        if gain > 0:
            gain = max(_needed(placed, at, gain), gain)
        solved = self._improved(placed, 3, min(abs(gain), 0.01))
        before, after = (np.log(own.spread(sample.known)).mean() for own in (at, solved.at))
        if not after < before + (-gain / 2 if gain > 0 else _RECOVERS):
            return None
        trial = self._tried(solved, 0 if solved.converged and after < before - gain else 12)
        if count_twins(trial.at.model) > count_twins(at.model) and trial.at.model.size > at.model.size:
            gain = _GAINS[growth.twin_modes]
        return trial if trial.score < best.score - gain else None

    def _grown(self, best: Trial, moves: list[growth.Move]) -> Trial:
        """Twin modes are the last resort, and then the model sheds what it can do without."""
        failed = dict.fromkeys([*moves, growth.twin_modes], np.inf)  # the score at which each last brought nothing
        while not self._is_done(best) and (hopeful := [m for m in failed if best.score < failed[m] - _AGAIN]):
            for move in [m for m in hopeful if m in moves] or hopeful:
                trial = None if self._is_done(best) else self._changed(best, move, _GAINS.get(move, _SLIGHT))
                if trial is None:
                    failed[move] = best.score
                best = trial or best
        while not self._monitor.stopped and (trial := self._changed(best, growth.fewer_modes, -_HARMLESS)):
            best = trial
        return best

    def finished(self, best: Trial, may_float: bool) -> Solved:
        """On every sample. The baseline stays only if it is larger than the misses, which could else have made it."""
        at = best.at
        if self._sample is not self._whole:
            at = self._from_rest(at.model, replace(self._whole, reach=at.loss.sample.reach), _weights(at))
        at = self._again(at)
        sample = at.loss.sample
        if not may_float or ((sample.baseline**2).mean(0) < at.spread(sample.known)).all():
            sample = sample.with_baseline(0 * sample.baseline)
        whole = Simulation(at.model, replace(at.loss, sample=sample, used=sample.known), at.starts).settled()
        return self._improved(whole, 8, 0.005)


def _needed(larger: Simulation, smaller: Simulation, least: float) -> float:
    """The share of the mean square miss that the larger model must remove."""
    added = max(len(larger.unknowns) - len(smaller.unknowns), 1)
    values = larger.loss.used.sum() * len(larger.loss.weight) / smaller.redundancy
    return min(least + _CHANCE * added / values, _AMPLE)


def _weights(at: Simulation) -> Array:
    """Each signal counts by its precision, but one that happens to be exact must not silence the others."""
    spread = at.spread(at.loss.sample.known)
    return 1 / (spread + 1e-3 * np.median(spread))
