"""The size of the joint map: how many components, and which order. Held-out runs choose."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import NamedTuple

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._data.batch import Batch
from ..._exceptions import DataError
from ..._records.prepared import ECHO, Prepared
from ..._solver.choice import climb, surely_positive
from ..._solver.monitor import Monitor
from ..._solver.resampling import flipped
from ..._solver.windows import growing_windows
from ..._types import Array
from .coordinates import Coordinates
from .orbits import Orbits, Solved, closest_orbits, fitted
from .regression import UNFORCED, Normal, evaluate, orders_for
from .trials import Runs, Trial, leading, step_equations

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12)  # more would leave no room for cubic terms
_ALIKE = 3.0  # the ratio of two units that give about the same components
_CLEARLY = 2.0  # times, by which other coordinates must do better, since they measure errors differently
_CLEAN = 1e-3  # of a channel's RMS: less noise does not set its unit
_EXACT = 1e-6  # of the motion: a forecast this close needs no larger model
_GOOD = 3e-3  # of the same: the trajectory loss is worth its time beyond this miss, or under noise
_GAIN = 0.9  # an error over the least so far, that shows a larger size to be worth following
_TIE, _TIE_UNDER_NOISE = 1.25, 1.01  # errors this close go to the smaller model; noise is most of both
_UNKNOWNS, _MOST_UNKNOWNS = 1500, 3000  # under the trajectory loss, in a search and at all; it costs their cube
_FIRST_ORDER, _TOP_ORDER = 5, 13  # under that loss
_FOLLOWS = 0.1  # of the motion: orbits that miss by less are close enough for Gauss-Newton steps
_SHORTEST = 16  # steps in a window
_PARTS = 24  # of the held-out samples, over which two trials are compared


class Sizes(NamedTuple):
    """What the user has fixed."""

    rank: int | None = None
    order: int | None = None
    loss: str = "auto"


@dataclass(frozen=True, eq=False)
class JointFit:
    """The chosen trial, and its map and graph as fitted to all the runs."""

    runs: Runs
    trial: Trial
    step: Polynomial
    graph: Polynomial | None
    z: Array  # the best estimate of each sample's leading components
    replicas: list[Polynomial]  # other maps that the same data could have given
    solved: Solved | None
    cubic: float  # the held-out error of the best regression up to that order


def search(prepared: Prepared, noise: Array, sizes: Sizes, monitor: Monitor) -> JointFit:
    """`noise` is each channel's variance."""
    runs, trials = _in_best_coordinates(prepared, noise, sizes, monitor)
    cubic = min(trial.error for trial in trials if trial.step.order <= max(3, sizes.order or 0))
    best = _simplest(trials, lambda trial: max(trial.error, _EXACT / _TIE), _TIE)
    noisy = best.error > 10 * _EXACT and _shows_noise(runs.training, best.step)
    wanted = noisy or best.error > _GOOD and best.unknowns <= _UNKNOWNS
    if sizes.loss == "trajectory" or sizes.loss == "auto" and wanted and prepared.plan.long_runs:
        # Noise in their starts rules whole forecasts, but single steps still show what the data can carry.
        affordable = [trial for trial in trials if trial.unknowns <= _MOST_UNKNOWNS] or [best]
        refined = _refined(runs, _simplest(affordable, lambda trial: trial.one_step, _TIE_UNDER_NOISE), sizes, monitor)
        rival = runs.trial(best.step, closest_orbits(best.step, leading(runs.held, best.rank)))
        best = refined if sizes.loss == "trajectory" or refined.error < _TIE_UNDER_NOISE * rival.error else best
    return _finished(runs, best, cubic, monitor)


def _in_best_coordinates(prepared: Prepared, noise: Array, sizes: Sizes, monitor: Monitor) -> tuple[Runs, list[Trial]]:
    """The regressions in the first coordinates, unless they miss and others do clearly better."""
    best, least = None, np.inf
    for coordinates, ranks in _coordinates(prepared, noise):
        runs = Runs(prepared, coordinates)
        ranks = sorted({min(rank, runs.components) for rank in ([sizes.rank] if sizes.rank else ranks)})
        trials = _while_gaining(ranks, partial(_regressions, runs, sizes.order, monitor), 3)
        if not trials:
            continue
        closest = min(trials, key=lambda trial: trial.error)
        if closest.error < least / _CLEARLY:
            best, least = (runs, trials), closest.error
        if least < _GOOD / 10 or closest.rank == runs.components:
            break
    if best is None:
        raise DataError("data have too few samples for a map of this order. Record more, or lower order.")
    return best


def _coordinates(prepared: Prepared, noise: Array) -> Iterator[tuple[Coordinates, Sequence[int]]]:
    """Each with the ranks to try. At first a channel counts in units of its noise or its size, so that the user's own
    do not matter. But they do where the channels are principal components already."""
    states = prepared.sample.states
    scale = 1.0 if prepared.plan.one_unit else np.sqrt(noise + _CLEAN**2 * states.var(0))
    yield (principal := Coordinates.principal(states, scale)), _RANKS
    if np.max(scale) > _ALIKE * np.min(scale):
        yield (principal := Coordinates.principal(states, 1.0)), _RANKS
    if (turned := principal.fundamental_first(prepared.sample)) is not None:
        yield turned, (2, 3, 4)


def _while_gaining(sizes: Iterable[int], trials_of: Callable[[int], list[Trial]], patience: int) -> list[Trial]:
    """A size can gain nothing where the next one does: half of an oscillation, or an even order under symmetry."""
    trials: list[Trial] = []
    least, idle = np.full(2, np.inf), 0
    for size in sizes:
        trials += trials_of(size)
        errors = np.vstack([least, *([trial.error, trial.one_step] for trial in trials)]).min(0)
        idle = 0 if (errors < _GAIN * least).any() else idle + 1
        least = errors
        if idle == patience or least[0] < _EXACT:
            break
    return trials


def _regressions(runs: Runs, given: int | None, monitor: Monitor, rank: int) -> list[Trial]:
    allowed = orders_for(rank, runs.training.pairs)
    orders = allowed if given is None else [given] * (given <= allowed[-1])
    if not orders or monitor.stopped and rank > 2:
        return []
    normal = step_equations(runs.training, rank, orders[-1])

    def trials_of(order: int) -> list[Trial]:
        return [replace(runs.trial(fit), ridge=ridge) for ridge, fit in normal.fits(order)]

    trials = _while_gaining(orders, trials_of, 2)
    monitor.notify(f"regression, rank {rank}", min((trial.error for trial in trials), default=1.0))
    return trials


def _simplest(trials: list[Trial], error: Callable[[Trial], float], tie: float) -> Trial:
    least = min(map(error, trials))
    return min((trial for trial in trials if error(trial) <= tie * least), key=lambda t: (t.unknowns, error(t)))


def _shows_noise(batch: Batch, step: Polynomial) -> bool:
    """Sensor noise in one sample is undone by the next step."""
    rows, z = batch.followed(2), batch.states[:, : step.outputs]
    miss = z[1:] - evaluate(step, z[:-1])
    carried = np.einsum("sij,sj->si", step.jacobian(z[rows + 1], np.ones((len(rows), 1))), miss[rows])
    return bool(np.sign(np.einsum("si,si->s", carried, miss[rows + 1])).sum() < -ECHO * len(rows))


def _refined(runs: Runs, start: Trial, sizes: Sizes, monitor: Monitor) -> Trial:
    """Under the trajectory loss, whose order grows for as long as the held-out stretches gain."""
    rank, order = start.rank, sizes.order or min(start.step.order, _FIRST_ORDER)
    once = rank * comb(rank + order, order) > _UNKNOWNS  # so costly that it is fitted to all the runs at once
    training, held = leading(runs.whole if once else runs.training, rank), leading(runs.held, rank)

    def judged(solved: Solved) -> Trial:
        return replace(runs.trial(solved.at.step, closest_orbits(solved.at.step, held)), solved=solved)

    def higher(best: Trial, order: int) -> Trial | None:
        assert best.solved is not None
        at = Orbits(best.step.widen(Monomials.dense(rank, order), UNFORCED), best.solved.at.starts, training)
        trial = judged(_improved(replace(best.solved, at=at, sketch=None), 10, monitor))
        gains = np.array([part.sum() for part in np.array_split(best.misses - trial.misses, _PARTS)])
        return trial if trial.error < _GAIN * best.error or surely_positive(gains, 1.0) else None

    step, prior, variance = step_equations(training, rank, order).likeliest(order)
    first = Solved(Orbits(step, training.states[training.edges[:-1]], training), prior, variance / 2)
    best = judged(_improved(_on_short_windows(first, monitor), 3 if once else 10, monitor))
    affordable = [k for k in range(order + 1, _TOP_ORDER + 1) if rank * comb(rank + k, k) <= _UNKNOWNS]
    return climb(
        best, [k for k in affordable if not sizes.order and (k % 2 or k == affordable[-1] < _FIRST_ORDER)], higher
    )


def _on_short_windows(start: Solved, monitor: Monitor) -> Solved:
    """From the longest windows that the map already follows, to whole stretches, which are left unfitted."""
    batch, solved = start.at.windows, start

    def follows(window: int) -> bool:
        cut = batch.cut(window)
        miss = Orbits(start.at.step, cut.states[cut.edges[:-1]], cut).value
        return bool(miss < _FOLLOWS**2 * np.vdot(cut.states, cut.states))

    first = longest = int(batch.lengths.max()) - 1
    while first > _SHORTEST and not follows(first):
        first //= 2
    for window in growing_windows(first, longest):
        solved = replace(solved, at=Orbits.closest(solved.at.step, batch.cut(window)), sketch=None)
        if window < longest:
            solved = _improved(solved, 100, monitor, most=3, learn=False)
    return solved


def _improved(start: Solved, slack: float, monitor: Monitor, most: int = 12, learn: bool = True) -> Solved:
    name = f"joint map, rank {start.at.step.outputs}, order {start.at.step.order}"
    return fitted(start, 0 if monitor.stopped else most, slack, learn, partial(monitor.notify, name))


def _finished(runs: Runs, best: Trial, cubic: float, monitor: Monitor) -> JointFit:
    whole, order, solved = leading(runs.whole, best.rank), best.step.order, best.solved
    rng = np.random.default_rng(0)
    if solved is None:
        normal = step_equations(whole, best.rank, order)
        step, z, rows = normal.fit(order, best.ridge) or best.step, whole.states, whole.followed()
        miss = np.zeros_like(z)
        miss[rows] = z[rows + 1] - evaluate(step, z[rows])
        changes = normal.scattered(step, best.ridge, z[rows], flipped(miss, whole, rng)[:, rows])
    else:
        if (seen := solved.at.windows.pairs) < whole.pairs:
            sketch = None if solved.sketch is None else solved.sketch * (whole.pairs / seen)
            at = Orbits.closest(best.step, whole)
            solved = _improved(replace(solved, at=at, sketch=sketch), 1, monitor, learn=False)
        step, z = solved.at.step, solved.at.z
        changes = list(solved.scattered(rng))
    graph = best.graph.polynomial
    if graph is not None:
        normal = Normal.of(z, runs.whole.states[:, best.rank :], graph.order, whole.edges[:-1])
        graph = normal.fit(graph.order, best.graph.ridge) or graph
    replicas = [
        replace(step, coefficients=step.coefficients + change.reshape(step.outputs, 1, -1)) for change in changes
    ]
    return JointFit(runs, best, step, graph, z, replicas, solved, cubic)
