"""Fitting a map under measured inputs: it grows in states, terms and taps for as long as unseen stretches gain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._algebra.monomials import Monomials
from ..._data.batch import Batch, edges_of, ranges, spread
from ..._linear.realisation import Observability, modal_frame
from ..._solver.choice import climb, surely_positive
from ..._solver.monitor import Monitor
from ..._solver.resampling import scattered_steps
from ..._solver.step import dense_inverse
from ..._solver.windows import growing_windows
from ..._types import Array
from .simulation import Driven, Simulation, Solved, Windows, fitted
from .timing import REACH, SPARE, retimed

_MOST_STATES, _MOST_UNKNOWNS = 16, 900  # the normal equations cost the square of the unknowns
_SEARCHED = 40_000  # values of the signals that settle the size; the last steps see them all
_PIECES, _LONGEST, _SHORTEST = 20, 2048, 16  # the fewest pieces, of which a fifth is held out, and windows' limits
_EQUATIONS = 2  # for each unknown, at least; the penalties hold what so few leave open
# Held-out mean squares after growth over those before:
_WORTHWHILE = 0.97  # for more terms of the same order
_NEEDED = 0.85  # for more states, which would else stand in for every missing term
_CLEARLY = 0.7  # for an order beyond the cubic, which extrapolates worse
_NEARLY = 0.5  # for states of the linear model, which the nonlinear one can still add, and for twins
_TWINS = 2.0  # times their decay rates: two modes closer than this make one peak
_SURE = 3.0  # standard errors of a lesser gain, which under noise is all that there can be
_GOOD_ENOUGH = 1e-5  # of the signals' RMS
_AT_REST = 0.02  # of an input's RMS, as its change over two steps
_TOP_ORDER = 7
_LOUD = 1e3  # signals for a unit state, before its size is known, so that no bound on the state is met


@dataclass(frozen=True, eq=False)
class DrivenFit:
    solved: Solved
    held_out: float  # RMS, of signals with unit size
    steps: int
    rehearsal: Driven  # the map before it saw the pieces that were held out
    held_pieces: Batch


@dataclass(frozen=True, eq=False)
class _Trial:
    solved: Solved
    held: Array  # the misses of a simulation of the held-out pieces
    seen: Array  # the same on the others, raised by what a fit gains by chance. A hammer's few hits are mostly there.

    @property
    def spread(self) -> Array:
        return np.nan_to_num(np.mean(np.r_[self.held, self.seen] ** 2, 0), nan=1e30, posinf=1e30) + 1e-18

    @property
    def model(self) -> Driven:
        return self.solved.at.model

    def over(self, other: "_Trial") -> float:
        return float(np.exp(np.log(self.spread / other.spread).mean()))

    def beats(self, other: "_Trial", limit: float) -> bool:
        with np.errstate(all="ignore"):
            gains = (other.held**2 - self.held**2) @ (1 / other.spread)
            parts = np.array([part.sum() for part in np.array_split(gains, _PIECES)])
            sure = limit == _WORTHWHILE and surely_positive(parts, _SURE)
            return bool(self.over(other) < limit or sure)


def search_driven(sample: Batch, order: int | None, monitor: Monitor) -> DrivenFit:
    """Without an `order`, that is chosen too."""
    search = _Search(sample, monitor)
    best = search.refined(search.start(order), order)
    return DrivenFit(
        search.finished(best), float(np.sqrt(np.nanmean(best.held**2))), search.steps, best.model, search.held_pieces
    )


def _has_twins(model: Driven) -> bool:
    logs = np.log(modal_frame(model.step)[0] + 1e-300)
    logs = logs[logs.imag > np.abs(logs.real)]
    return bool(np.triu(np.abs(logs.imag[:, None] - logs.imag) < -_TWINS * (logs.real[:, None] + logs.real), 1).any())


def _with_order(model: Driven, order: int, signals: bool = False, mixed: bool = False) -> Driven:
    """Terms in as many states as there is room for, loudest first. `mixed` adds the input that acts within a step."""
    costs, first = np.full(model.polynomial.variables, np.inf), model.size + (len(model.taps) - 1) // 2 * model.inputs
    costs[first : first + model.inputs * mixed] = 1.0
    best = model
    for count in sorted({*range(2, model.size, 2), model.size}):
        costs[:count] = 1.0
        larger = model.with_terms(Monomials.weighted(costs, order, 2 * _MOST_UNKNOWNS), signals)
        if larger.free.sum() > _MOST_UNKNOWNS:
            break
        best = larger
    return best


def _padded(sample: Batch) -> tuple[Batch, Array]:
    """With room for every tap at the ends of each stretch, and the rows (start, length) that can be fitted."""
    before, after = -REACH[0], REACH[-1]
    lengths = sample.lengths + before + after
    rows = np.clip(
        ranges(sample.edges[:-1] - before, lengths),
        *(np.repeat(e, lengths) for e in (sample.edges[:-1], sample.edges[1:] - 1)),
    )
    edges = edges_of(lengths)
    # Samples near the ends would feel inputs that are not known, unless the input starts at rest, as a hammer's does.
    moving = np.abs(sample.inputs[sample.edges[:-1] + 2] - sample.inputs[sample.edges[:-1]]).max(1) > _AT_REST
    usable = np.c_[edges[:-1] + before * (1 + moving), sample.lengths - after - before * moving]
    return sample.taken(rows, edges, sample.runs), usable


class _Search:
    """The sample's pieces, split into those that are fitted and those that judge."""

    def __init__(self, sample: Batch, monitor: Monitor) -> None:
        (self._sample, self._whole), self._monitor, self.steps = _padded(sample), monitor, 0
        self._length = int(np.clip(sample.pairs // _PIECES, 4 * _SHORTEST, _LONGEST))
        cut = self._windows(self._whole, self._length)
        pieces = np.c_[cut.rows[cut.edges[:-1]], np.diff(cut.edges)]
        # A hammer's record is mostly quiet, so both sets take their share of every loudness.
        ranked = np.argsort(-np.add.reduceat((self._sample.states[cut.rows] ** 2).sum(1), cut.edges[:-1]))
        ranked = ranked[spread(len(ranked), max(_SEARCHED * len(ranked) // sample.states.size, _PIECES))]
        held = np.arange(len(ranked)) % 5 == min(2, len(ranked) - 1)
        self._training, self._held = pieces[np.sort(ranked[~held])], pieces[np.sort(ranked[held])]

    @property
    def held_pieces(self) -> Batch:
        return self._sample.stretches(*self._held.T)

    def _windows(self, pieces: Array, length: int) -> Windows:
        return Windows.of(self._sample, pieces[:, 0], pieces[:, 1], length)

    def _started(self, model: Driven, pieces: Array, weight: Array) -> Simulation:
        """On whole pieces. Short windows come first, since their states are easy to find from nothing."""
        states = np.zeros((pieces[:, 1].sum(), model.size))
        for length in (2 * _SHORTEST + 2 * model.size, self._length):
            at = Simulation(model, self._windows(pieces, length), weight, states)
            states = np.nan_to_num(at.states)
        return at

    def _simulated(self, model: Driven, pieces: Array, weight: Array) -> Array:
        """The misses after each piece's first quarter, which gives its state. Free starts would flatter spare modes."""
        (starts, lengths), whole = pieces.T, self._windows(pieces, self._length)
        given, states = ranges(whole.edges[:-1], lengths // 4), np.zeros((len(whole.rows), model.size))
        states[given] = np.nan_to_num(self._started(model, np.c_[starts, lengths // 4], weight).states)
        return np.delete(Simulation(model, whole, weight, states, rounds=1).miss, given, 0)

    def _improved(self, at: Simulation, most: int) -> Solved:
        def notify(error: float) -> bool:
            self.steps += 1
            return self._monitor.notify(f"{at.model.size} states, order {at.model.polynomial.order}", error)

        return fitted(at, 0 if self._monitor.stopped else most, notify)

    def _fitted(self, model: Driven, states: Array, weight: Array, shortest: int, most: int = 12) -> _Trial:
        """A short window forgives a poor start, and a long one is the simulation that counts."""
        for length in growing_windows(shortest, self._length):
            at = Simulation(model, self._windows(self._training, length), weight, states)
            solved = self._improved(at, most if length == self._length else 4)
            model, states = solved.at.model, np.nan_to_num(solved.at.states)
        held, seen = (self._simulated(model, pieces, weight) for pieces in (self._held, self._training))
        share = min(model.free.sum() / solved.at.miss.size, 0.9)
        return _Trial(solved, held, seen * np.sqrt((1 + share) / (1 - share)))  # after Akaike

    def _seen(self, signals: Array) -> Observability:
        """Of these signals on the training pieces."""
        rows, edges = (getattr(self._windows(self._training, self._length), name) for name in ("rows", "edges"))
        return Observability.of(Batch(signals, edges, edges[1:], inputs=self._sample.inputs[rows]))

    def _linear_start(self, seen: Observability, size: int, signals: Array, taps: range) -> Simulation:
        """The subspace's poles, with the inputs' effect fitted to them and the modes of unit size, loudest first."""
        step, output = seen.system(size)
        model = Driven.linear(step, _LOUD * output, taps, self._sample.inputs.shape[1])
        model.free[:, 1 : 1 + size] = model.free[:size, 0] = False
        model.free[:size, 1 + size + model.inputs :] = False  # one tap does it, and more would only shift the state
        windows, weight = self._windows(self._training, self._length), np.ones(signals.shape[1])
        at = Simulation(model, windows, weight, np.zeros((len(signals), size)), signals)
        at = at.moved(-dense_inverse(at.normal, np.full(len(at.normal), 1e-9))(at.rough_gradient()))
        values = modal_frame(model.step)[0]
        member = np.repeat(np.arange(len(values)), 1 + (values.imag > 0))
        scale = 3 * np.sqrt(np.bincount(member, (at.states**2).mean(0)) / np.bincount(member))[member] + 1e-12
        table = at.model.table.copy()
        table[:size] /= scale[:, None]
        table[:, 1 : 1 + size] *= scale
        order = np.argsort(-np.bincount(member, (table[size:, 1 : 1 + size] ** 2).sum(0))[member], kind="stable")
        table[:size], states = table[order], (at.states / scale)[:, order]
        table[:, 1 : 1 + size] = table[:, 1 + order]
        model.free[:, 1:] = True
        return Simulation(model.holding(table), windows, weight, states, signals)

    def _linear(self) -> list[_Trial]:
        """Ever more states, while they bring much. Twin modes only mimic one that shifts with amplitude."""
        signals = self._sample.states[self._windows(self._training, self._length).rows]
        seen, trials, gained, taps = self._seen(signals), list[_Trial](), 0, range(2)
        for size in range(1, min(_MOST_STATES, len(seen.directions) - seen.signals) + 1):
            if size > gained + 4 or trials and self._is_done(trials[-1]):
                break
            start = self._linear_start(seen, size, signals, taps)
            trial = self._fitted(start.model, start.states, start.weight, self._length, 4)
            if not trials or trial.over(trials[-1]) < _NEEDED and not _has_twins(trial.model):
                trial = self._retimed(trial, _NEARLY) if size > 1 else trial
                trials, gained, taps = [*trials, trial], size, trial.model.taps
        return trials[: 1 + next(k for k, trial in enumerate(trials) if trials[-1].over(trial) > _NEARLY)]

    def start(self, order: int | None) -> _Trial:
        """Of the linear models with cubic terms added, the smallest that no larger one clearly beats."""
        linear, best = self._linear(), None
        for trial in linear[1:] if len(linear) > 1 and linear[0].model.size == 1 else linear:
            trial = self._grown(trial, partial(_with_order, order=min(order or 3, 3)), np.inf if order else _WORTHWHILE)
            if best is None or trial.over(best) < _NEEDED:
                best = self._with_more_taps(self._retimed(trial, _NEEDED))  # else states would stand in for them
        assert best is not None
        return best

    def refined(self, best: _Trial, order: int | None) -> _Trial:
        """What the cubic terms had hidden: nonlinear sensors, higher orders and weak modes."""
        while True:
            best = self._with_more_terms(best, order)
            if self._is_done(best) or (trial := self._with_more_states(best)) is None:
                return best
            best = trial

    def finished(self, best: _Trial) -> Solved:
        """On all of the sample, in windows as long as it allows."""
        weight = 1 / best.solved.at.spread
        solved = self._improved(self._started(best.model, self._whole, weight), 12)
        if 2 * self._length > min(_LONGEST, self._whole[:, 1].max()):
            return solved
        return self._improved(
            Simulation(solved.at.model, self._windows(self._whole, _LONGEST), weight, solved.at.states), 12
        )

    def _is_done(self, best: _Trial) -> bool:
        return self._monitor.stopped or best.spread.max() < _GOOD_ENOUGH**2

    def _retimed(self, best: _Trial, worthwhile: float) -> _Trial:
        at = best.solved.at
        if self._is_done(best) or (model := retimed(at, worthwhile)) is None:
            return best
        trial = self._fitted(model, at.states, at.weight, self._length)
        return trial if trial.over(best) < worthwhile else best

    def _grown(self, best: _Trial, change: Callable[[Driven], Driven], limit: float = _WORTHWHILE) -> _Trial:
        """The fit with more room, if its held-out mean square falls below this share."""
        model, at = change(best.model), best.solved.at
        count = int(model.free.sum())
        crowded = count > min(_MOST_UNKNOWNS, at.miss.size // _EQUATIONS)
        if count == best.model.free.sum() or limit < np.inf and (crowded or self._is_done(best)):
            return best
        fresh = model.polynomial.order > 1 == best.model.polynomial.order
        trial = self._fitted(model, at.states, 1 / at.spread, 2 * _SHORTEST if fresh else self._length)
        return trial if trial.beats(best, limit) else best

    def _with_more_taps(self, best: _Trial) -> _Trial:
        def wider(best: _Trial, _: int) -> _Trial | None:
            trial = self._grown(best, lambda m: m.resized(m.size, range(m.taps[0] - 1, m.taps[-1] + 2)))
            return None if trial is best else trial

        return climb(best, range(SPARE), wider)

    def _with_more_terms(self, best: _Trial, order: int | None) -> _Trial:
        cubic = partial(_with_order, order=min(order or 3, 3))
        best = self._grown(best, cubic, np.inf if order else _WORTHWHILE)
        if best.model.polynomial.order == 1:
            return best
        best = self._grown(best, partial(cubic, mixed=True))
        best = self._grown(best, partial(cubic, signals=True))

        def higher(best: _Trial, top: int) -> _Trial | None:
            trial = self._grown(best, partial(_with_order, order=top), np.inf if order else _CLEARLY)
            return None if trial.model.polynomial.order < top else trial

        return climb(best, [min(degree, order or degree) for degree in range(5, (order or _TOP_ORDER) + 2, 2)], higher)

    def _with_more_states(self, best: _Trial) -> _Trial | None:
        """A linear model of the misses gives the start."""
        at, old = best.solved.at, best.model.size
        size = np.sqrt(at.spread.mean())
        seen = self._seen(at.miss / size)
        for more in (2, 1):
            model = best.model.resized(old + more, best.model.taps)
            if old + more > _MOST_STATES or model.free.sum() > _MOST_UNKNOWNS:
                continue
            extra = self._linear_start(seen, more, at.miss / size, model.taps)
            table, linear = (
                model.table.copy(),
                extra.model.table * np.where(np.arange(len(extra.model.free)) < more, 1, size)[:, None],
            )
            table[old:, np.r_[0, 1 + old : 1 + model.polynomial.variables]] += linear
            trial = self._fitted(model.holding(table), np.c_[at.states, extra.states], 1 / at.spread, self._length)
            if trial.over(best) < (_NEARLY if _has_twins(trial.model) else _NEEDED):
                return trial
        return None


def driven_replicas(solved: Solved, rng: np.random.Generator) -> list[Driven]:
    """From the posterior of a fit with the next order's terms, whose difference shows this one's bias."""
    at = solved.at
    larger = _with_order(_with_order(at.model, 3, mixed=True), at.model.polynomial.order + 2)
    if larger.free.sum() <= min(_MOST_UNKNOWNS, at.miss.size // _EQUATIONS):
        solved = fitted(Simulation(larger, at.windows, at.weight, at.states), 4, lambda _: False)
    at = solved.at
    return [at.model.moved(step) for step in scattered_steps(at.normal, solved.penalty, at.variance, rng)]
