"""Fitting a map under measured inputs: it grows in states, terms and taps for as long as unseen stretches gain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import comb

import numpy as np

from .._algebra.monomials import Monomials
from .._data.batch import Batch, spread
from .._linear.realisation import Observability, delay_of, modal_frame
from .._types import Array
from .monitor import Monitor
from .resampling import REPLICAS
from .simulation import Driven, Simulation, Solved, Windows, minimise, solver_of

_MOST_STATES, _MOST_UNKNOWNS = 16, 900  # the normal equations cost the square of the unknowns
_SEARCHED = 40_000  # values of the signals that settle the size; the last steps see them all
_PIECES, _LONGEST, _SHORTEST = 20, 2048, 16  # the fewest pieces, of which a fifth is held out, and windows' limits
_SPARE_TAPS = 2  # on each side of a step; a smooth input is interpolated from these
# Held-out mean squares after growth over those before:
_WORTHWHILE = 0.97  # for more terms of the same order
_NEEDED = 0.85  # for more states, which would else stand in for every missing term
_CLEARLY = 0.7  # for an order beyond the cubic, which extrapolates worse
_NEARLY = 0.5  # for states of the linear model, since the nonlinear one can still add them
_TWINS = 2.0  # times their decay rates: two modes closer than this make one peak
_SURE = 3.0  # standard errors of a lesser gain, which under noise is all that there can be
_GOOD_ENOUGH = 1e-5  # of the signals' RMS
_TOP_ORDER = 7
_LOUD = 1e3  # signals for a unit state, before its size is known, so that no bound on the state is met


@dataclass(frozen=True, eq=False)
class DrivenFit:
    solved: Solved
    held_out: float  # RMS, of signals with unit size
    steps: int


@dataclass(frozen=True, eq=False)
class _Trial:
    solved: Solved
    held: Simulation

    @property
    def model(self) -> Driven:
        return self.solved.at.model

    def over(self, other: "_Trial") -> float:
        return float(np.exp(np.log(self.held.spread / other.held.spread).mean()))

    def beats(self, other: "_Trial", limit: float) -> bool:
        with np.errstate(all="ignore"):
            gains = (other.held.miss**2 - self.held.miss**2) @ (1 / other.held.spread)
            parts = np.array([part.sum() for part in np.array_split(gains, _PIECES)])
            sure = limit == _WORTHWHILE and parts.mean() > _SURE * parts.std() / np.sqrt(_PIECES)
            return bool(self.over(other) < limit or sure)


def fit_driven(sample: Batch, order: int | None, monitor: Monitor) -> DrivenFit:
    """`sample` has the inputs as `where`. Without an `order`, that is chosen too."""
    search, start = _Search(sample, monitor), min(order or 3, 3)
    linear = search.linear()
    best = search.grown(linear, partial(_with_order, order=start), np.inf if order else _WORTHWHILE)
    best = search.refined(best, start if order or best is not linear else 1)
    for degree in range(5, (order or _TOP_ORDER) + 2, 2) if best is not linear else ():
        before, top = best, min(degree, order or degree)
        if (best := search.grown(best, partial(_with_order, order=top), np.inf if order else _CLEARLY)) is before:
            break
    weight, model = 1 / best.solved.at.spread, best.model
    final = search.improved(search.started(model, search.everything, weight), 12)
    return DrivenFit(final, float(np.sqrt(best.held.spread.mean())), search.steps)


def _has_twins(model: Driven) -> bool:
    logs = np.log(modal_frame(model.step)[0] + 1e-300)
    logs = logs[logs.imag > np.abs(logs.real)]
    return bool(np.triu(np.abs(logs.imag[:, None] - logs.imag) < -_TWINS * (logs.real[:, None] + logs.real), 1).any())


def _with_order(model: Driven, order: int, signals: bool = False) -> Driven:
    return model.with_terms(_of_state(model, order), signals)


def _of_state(model: Driven, order: int) -> Monomials:
    affordable = max(k for k in range(1, order + 1) if k == 1 or comb(model.size + k, k) <= _MOST_UNKNOWNS)
    return Monomials.of(model.polynomial.variables, Monomials.dense(model.size, affordable).factors)


def _with_mixed_terms(model: Driven, central: int) -> Driven:
    """Within a step the input already moves the state, so it enters the nonlinear terms."""
    costs = np.full(model.polynomial.variables, np.inf)
    first = model.size + (central - model.taps[0]) * model.inputs
    costs[: model.size] = costs[first : first + model.inputs] = 1.0
    return model.with_terms(Monomials.weighted(costs, 3, 2 * _MOST_UNKNOWNS))


class _Search:
    """The sample's pieces, split into those that are fitted and those that judge."""

    def __init__(self, sample: Batch, monitor: Monitor) -> None:
        self._sample, self._monitor, self.steps, self._delay = sample, monitor, 0, delay_of(sample)
        self._taps = range(-self._delay, 2 - self._delay)
        before, after = max(_SPARE_TAPS - self._taps[0], 0), max(self._taps[-1] + _SPARE_TAPS, 0)
        usable = sample.lengths - before - after >= _SHORTEST
        whole = sample.stretches(sample.edges[:-1][usable] + before, sample.lengths[usable] - before - after)
        self._length = int(np.clip(whole.pairs // _PIECES, 2 * _SHORTEST, _LONGEST))
        pieces = Windows.of(sample, sample.edges[:-1][usable] + before, whole.lengths, self._length)
        self.everything = np.c_[pieces.rows[pieces.edges[:-1]], np.diff(pieces.edges)]
        share = min(_SEARCHED / sample.states.size, 1.0)
        searched = self.everything[spread(len(self.everything), max(int(share * len(self.everything)), 5))]
        held = np.arange(len(searched)) % 5 == min(3, len(searched) - 1)
        self._training, self._held = searched[~held], searched[held]

    def _windows(self, pieces: Array, length: int) -> Windows:
        return Windows.of(self._sample, pieces[:, 0], pieces[:, 1], length)

    def started(self, model: Driven, pieces: Array, weight: Array) -> Simulation:
        """On whole pieces. Short windows come first, since their states are easy to find from nothing."""
        states = np.zeros((pieces[:, 1].sum(), model.size))
        for length in (2 * _SHORTEST + 2 * model.size, self._length):
            at = Simulation(model, self._windows(pieces, length), weight, states)
            states = np.nan_to_num(at.states)
        return at

    def improved(self, at: Simulation, most: int) -> Solved:
        def notify(error: float) -> bool:
            self.steps += 1
            return self._monitor.notify(f"{at.model.size} states, order {at.model.polynomial.order}", error)

        return minimise(at, 0 if self._monitor.stopped else most, notify)

    def _fitted(self, model: Driven, states: Array, weight: Array, shortest: int, most: int = 12) -> _Trial:
        """A short window forgives a poor start, and a long one is the simulation that counts."""
        length = shortest
        while True:
            last = 2 * length > self._length
            at = Simulation(model, self._windows(self._training, self._length if last else length), weight, states)
            solved = self.improved(at, most if last else 4)
            model, states, length = solved.at.model, np.nan_to_num(solved.at.states), 6 * length
            if last:
                return _Trial(solved, self.started(model, self._held, weight))

    def _seen(self, signals: Array) -> Observability:
        """Of these signals on the training pieces."""
        rows, edges = (getattr(self._windows(self._training, self._length), name) for name in ("rows", "edges"))
        return Observability.of(Batch(signals, self._sample.where[rows - self._delay], edges, edges[1:]))

    def _linear_start(self, seen: Observability, size: int, signals: Array, taps: range) -> Simulation:
        """The subspace's poles, with the inputs' effect fitted to them and each mode scaled to unit size."""
        step, output = seen.system(size)
        model = Driven.linear(step, _LOUD * output, taps, self._sample.where.shape[1])
        model.free[:, 1 : 1 + size] = model.free[:size, 0] = False
        windows, weight = self._windows(self._training, self._length), np.ones(signals.shape[1])
        at = Simulation(model, windows, weight, np.zeros((len(signals), size)), signals)
        at = at.moved(-solver_of(at.normal, np.full(len(at.normal), 1e-9))(at.rough_gradient()))
        values = modal_frame(model.step)[0]
        member = np.repeat(np.arange(len(values)), 1 + (values.imag > 0))
        scale = 3 * np.sqrt(np.bincount(member, (at.states**2).mean(0)) / np.bincount(member))[member] + 1e-12
        table = at.model.table.copy()
        table[:size] /= scale[:, None]
        table[:, 1 : 1 + size] *= scale
        model.free[:, 1 : 1 + size] = True
        return Simulation(model.holding(table), windows, weight, at.states / scale, signals)

    def linear(self) -> _Trial:
        """The fewest states that do nearly as well as any. Twin modes only mimic one that shifts with amplitude."""
        signals = self._sample.states[self._windows(self._training, self._length).rows]
        seen, trials, gained = self._seen(signals), list[_Trial](), 0
        for size in range(1, min(_MOST_STATES, len(seen.directions) - seen.signals) + 1):
            if size > gained + 4 or trials and self._is_done(trials[-1]):
                break
            start = self._linear_start(seen, size, signals, self._taps)
            trial = self._fitted(start.model, start.states, start.weight, self._length, 4)
            if not trials or trial.over(trials[-1]) < _NEEDED and not _has_twins(trial.model):
                trials, gained = [*trials, trial], size
        return next(trial for trial in trials if trials[-1].over(trial) > _NEARLY)

    def _is_done(self, best: _Trial) -> bool:
        return self._monitor.stopped or best.held.spread.max() < _GOOD_ENOUGH**2

    def grown(self, best: _Trial, change: Callable[[Driven], Driven], limit: float = _WORTHWHILE) -> _Trial:
        """The fit with more room, if its held-out mean square falls below this share."""
        model, at = change(best.model), best.solved.at
        count = int(model.free.sum())
        crowded = count > min(_MOST_UNKNOWNS, at.miss.size // 10)
        if count == best.model.free.sum() or limit < np.inf and (crowded or self._is_done(best)):
            return best
        fresh = model.polynomial.order > 1 == best.model.polynomial.order
        trial = self._fitted(model, at.states, 1 / at.spread, 2 * _SHORTEST if fresh else self._length)
        return trial if trial.beats(best, limit) else best

    def refined(self, best: _Trial, order: int) -> _Trial:
        """What the nonlinear terms had hidden: the inputs' timing, nonlinear sensors, and weak modes."""
        for _ in range(_SPARE_TAPS):
            before = best
            if (best := self.grown(best, lambda m: m.enlarged(m.size, range(m.taps[0] - 1, m.taps[-1] + 2)))) is before:
                break
        while True:
            if order > 1:
                best = self.grown(best, partial(_with_order, order=order))
                best = self.grown(best, partial(_with_mixed_terms, central=self._taps[0]))
                best = self.grown(best, partial(_with_order, order=order, signals=True))
            if self._is_done(best) or (trial := self._with_more_states(best)) is None:
                return best
            best = trial

    def _with_more_states(self, best: _Trial) -> _Trial | None:
        """A linear model of the misses gives the start."""
        at, old = best.solved.at, best.model.size
        size = np.sqrt(at.spread.mean())
        seen = self._seen(at.miss / size)
        for more in (2, 1):
            model = best.model.enlarged(old + more, best.model.taps)
            if old + more > _MOST_STATES or model.free.sum() > _MOST_UNKNOWNS:
                continue
            extra = self._linear_start(seen, more, at.miss / size, model.taps)
            table, linear = (
                model.table.copy(),
                extra.model.table * np.where(np.arange(len(extra.model.free)) < more, 1, size)[:, None],
            )
            table[old:, np.r_[0, 1 + old : 1 + model.polynomial.variables]] += linear
            trial = self._fitted(model.holding(table), np.c_[at.states, extra.states], 1 / at.spread, self._length)
            if trial.over(best) < _NEEDED:
                return trial
        return None


def driven_replicas(solved: Solved, rng: np.random.Generator) -> list[Driven]:
    """From the posterior of a fit with the next order's terms, whose difference shows this one's bias."""
    at = solved.at
    larger = _with_order(at.model, at.model.polynomial.order + 2)
    if larger.free.sum() <= min(_MOST_UNKNOWNS, at.miss.size // 10):
        solved = minimise(Simulation(larger, at.windows, at.weight, at.states), 4, lambda _: False)
    at = solved.at
    sizes, turn = np.linalg.eigh(at.normal)
    pushes = (turn * np.sqrt(np.maximum(sizes, 0.0))) @ rng.standard_normal((len(sizes), REPLICAS))
    steps = solver_of(at.normal, solved.penalty + 1e-9 * np.abs(np.diag(at.normal)))(np.sqrt(at.variance) * pushes)
    return [at.model.moved(step) for step in steps.T]
