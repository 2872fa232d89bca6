"""The size of the joint map: how many components, and which order. Held-out runs choose."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._algebra.ranks import median
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._exceptions import DataError
from ..._records.prepared import ECHO, Prepared
from ..._solver.monitor import Monitor
from ..._solver.resampling import flipped
from ..._types import Array
from .coordinates import Coordinates
from .orbits import Solved
from .refinement import FIRST_ORDER, MOST_UNKNOWNS, TOP_ORDER, UNKNOWNS, on_all_runs, refined, stops_short
from .regression import Normal, evaluate, orders_for
from .trials import Runs, Trial, leading, step_equations

# The counts of components that are tried; more would leave no room for cubic terms. Budget.
_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_FUNDAMENTAL_RANKS = (2, 3, 4)  # those tried with the fundamental oscillation in front. Empirical (simulations).
_RANK_PATIENCE = 3  # the search ends after this many ranks in a row without a gain. Empirical (simulations).
_ORDER_PATIENCE = 2  # a rank's search ends after this many orders in a row without one. Empirical (simulations).
_SIMILAR_UNITS = 3.0  # channels' units within this ratio give about the same components. Empirical (simulations).
# The factor by which other coordinates must do better, since they measure errors differently. Empirical (simulations).
_CLEAR_GAIN = 2.0
_NOISE_FLOOR = 1e-3  # noise under this share of a channel's RMS does not set its unit. Empirical (simulations).
# These four are forecast errors, as shares of the motion.
_EXACT = 1e-6  # a forecast this close needs no larger model. Empirical (simulations).
_GOOD = 3e-3  # beyond this error, or under noise, the trajectory loss is worth its time. Empirical (simulations).
_VERY_GOOD = _GOOD / 10  # below this error no other coordinates are tried. Empirical (simulations).
_USELESS = 0.3  # larger errors, as under chaos, say nothing about a map. Empirical (simulations).
_GAIN = 0.9  # a size gains if its error is under this share of the least so far. Empirical (simulations).
_TIE = 1.25  # errors within this factor go to the smaller model. Empirical (simulations).
_TIE_UNDER_NOISE = 1.01  # the same factor where noise is most of both errors. Empirical (simulations).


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
    changes: Array  # (fits, coefficients), by which the same data could have moved the map
    z: Array  # the best estimate of each sample's leading components
    solved: Solved | None
    cubic: float = np.inf  # the held-out error of the best regression up to order 3, or the user's order
    chaotic: bool = False  # whether orbits follow short windows closely, and then part from the runs abruptly
    rival: Polynomial | None = None  # a regression of another size that forecasts well too

    @cached_property
    def graph(self) -> Polynomial | None:
        whole = self.runs.whole
        graph, ridge = self.trial.graph
        if graph is None:
            return None
        normal = Normal.of(self.z, whole.states[:, self.trial.rank :], graph.order, whole.edges[:-1])
        return normal.fit(graph.order, ridge) or graph

    @cached_property
    def bootstrap(self) -> list[Polynomial]:
        own = self.step.coefficients
        return [replace(self.step, coefficients=own + change.reshape(own.shape)) for change in self.changes]


def search(prepared: Prepared, noise: Array, sizes: Sizes, monitor: Monitor) -> JointFit:
    """Choose the map's coordinates, rank, order and loss, and fit it. `noise` is each channel's variance."""
    runs, trials = _in_best_coordinates(prepared, noise, sizes, monitor)
    cubic = min(trial.error for trial in trials if trial.step.order <= max(3, sizes.order or 0))
    plain = _simplest(trials, lambda trial: max(trial.error, _EXACT / _TIE), _TIE)
    noisy = _shows_noise(runs.training, plain.step)
    worthwhile = prepared.plan.long_runs and (noisy or plain.error > _GOOD and plain.unknowns <= UNKNOWNS)
    rival = _rival(trials, plain)
    if sizes.loss == "step" or sizes.loss == "auto" and not worthwhile:
        return replace(_regressed_on_all(runs, plain), cubic=cubic, rival=rival)
    # Noise in their starts dominates whole forecasts, but single steps still show what the data can carry.
    affordable = [trial for trial in trials if trial.unknowns <= MOST_UNKNOWNS] or [plain]
    start = _simplest(affordable, lambda trial: trial.one_step, _TIE_UNDER_NOISE)
    first = sizes.order or start.step.order
    if noisy and not sizes.order:  # loud noise hides the nonlinear terms from single steps
        cubic_fits = any(trial.rank == start.rank and trial.step.order == 3 for trial in affordable)
        if cubic_fits:
            first = max(first, 3)
        first = min(first, FIRST_ORDER)
    best = refined(runs, start.rank, range(first, max(sizes.order or TOP_ORDER, first) + 1), noisy, monitor)
    assert best.solved is not None
    if sizes.loss == "auto" and _TIE_UNDER_NOISE * runs.trial(plain.step, noisy).error < min(best.error, _USELESS):
        return replace(_regressed_on_all(runs, plain), cubic=cubic, rival=rival)
    solved = on_all_runs(best.solved, runs, monitor)
    states = leading(runs.whole, best.rank).states
    z = solved.at.z if solved.at.z.shape == states.shape else states  # short windows share their ends
    changes = solved.scattered(np.random.default_rng(0))
    return JointFit(runs, best, solved.at.step, changes, z, solved, cubic, stops_short(solved, runs.whole))


def _regressed_on_all(runs: Runs, trial: Trial) -> JointFit:
    whole = leading(runs.whole, trial.rank)
    order = trial.step.order
    normal = step_equations(whole, trial.rank, order)
    z = whole.states
    rows = whole.followed()
    step = normal.fit(order, trial.ridge) or trial.step
    residual = np.zeros_like(z)
    residual[rows] = z[rows + 1] - evaluate(step, z[rows])
    residuals = flipped(residual, whole, np.random.default_rng(0))[:, rows]
    return JointFit(runs, trial, step, normal.scattered(step, trial.ridge, z[rows], residuals), z, None)


def _in_best_coordinates(prepared: Prepared, noise: Array, sizes: Sizes, monitor: Monitor) -> tuple[Runs, list[Trial]]:
    """The regressions in the first coordinates, unless they forecast poorly and others do clearly better."""
    best = None
    least = np.inf
    for coordinates, ranks in _coordinates(prepared, noise):
        runs = Runs(prepared, coordinates)
        ranks = sorted({min(rank, runs.components) for rank in ([sizes.rank] if sizes.rank else ranks)})
        trials = _while_gaining(ranks, partial(_regressions, runs, sizes.order, monitor), _RANK_PATIENCE)
        if not trials:
            continue
        closest = min(trials, key=lambda trial: trial.error)
        if closest.error < least / _CLEAR_GAIN:
            best = (runs, trials)
            least = closest.error
        if least < _VERY_GOOD or closest.rank == runs.components:
            break
    if best is None:
        raise DataError("data have too few samples for a map of this order. Record more, or lower order.")
    return best


def _coordinates(prepared: Prepared, noise: Array) -> Iterator[tuple[Coordinates, Sequence[int]]]:
    """The systems of coordinates to try, each with its ranks.

    At first a channel counts in units of its noise or its size, so that the user's own units do not matter. But they do
    where the channels are principal components already.
    """
    states = prepared.sample.states
    scale = 1.0 if prepared.plan.one_unit else np.sqrt(noise + _NOISE_FLOOR**2 * states.var(0))
    principal = Coordinates.principal(states, scale)
    yield principal, _RANKS
    if np.max(scale) > _SIMILAR_UNITS * np.min(scale):
        principal = Coordinates.principal(states, 1.0)
        yield principal, _RANKS
    turned = principal.fundamental_first(prepared.sample)
    if turned is not None:
        yield turned, _FUNDAMENTAL_RANKS


def _while_gaining(sizes: Iterable[int], trials_of: Callable[[int], list[Trial]], patience: int) -> list[Trial]:
    """The trials of growing sizes, until `patience` sizes in a row have gained nothing.

    A size can gain nothing where the next one does: half of an oscillation, or an even order under symmetry.
    """
    trials: list[Trial] = []
    least = np.full(2, np.inf)
    idle = 0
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
    if given is not None and given > allowed[-1]:
        return []
    orders = allowed if given is None else [given]
    if monitor.stopped and rank > 2:
        return []
    normal = step_equations(runs.training, rank, orders[-1])

    def trials_of(order: int) -> list[Trial]:
        return [replace(runs.trial(fit), ridge=ridge) for ridge, fit in normal.fits(order)]

    trials = _while_gaining(orders, trials_of, _ORDER_PATIENCE)
    monitor.notify(f"regression, rank {rank}", min((trial.error for trial in trials), default=1.0))
    return trials


def _simplest(trials: list[Trial], error: Callable[[Trial], float], tie: float) -> Trial:
    least = min(map(error, trials))
    return min((trial for trial in trials if error(trial) <= tie * least), key=lambda t: (t.unknowns, error(t)))


def _rival(trials: list[Trial], chosen: Trial) -> Polynomial | None:
    others = [trial for trial in trials if trial.unknowns != chosen.unknowns and trial.error < _GOOD]
    return min(others, key=lambda trial: trial.error).step if others else None


def _shows_noise(batch: Batch, step: Polynomial) -> bool:
    """Whether the residuals show sensor noise, which is undone by the next step and so anticorrelates them."""
    rows = batch.followed(2)
    z = batch.states[:, : step.outputs]
    residual = z[1:] - evaluate(step, z[:-1])
    if median(norms(residual[rows])) < _EXACT:  # as from single precision, which harms no regression
        return False
    carried = np.einsum("sij,sj->si", step.jacobian(z[rows + 1], np.ones((len(rows), 1))), residual[rows])
    return bool(np.sign(np.einsum("si,si->s", carried, residual[rows + 1])).sum() < -ECHO * len(rows))
