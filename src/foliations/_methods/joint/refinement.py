"""From a regression to the minimum of the trajectory loss: on growing windows, and then at growing orders."""

from dataclasses import replace
from functools import partial
from math import comb

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._data.batch import Batch
from ..._solver.choice import climb, surely_positive
from ..._solver.monitor import Monitor
from ..._solver.windows import growing_windows
from .orbits import Orbits, Solved, fitted
from .regression import UNFORCED
from .trials import Runs, Trial, leading, step_equations

UNKNOWNS = 1500  # most unknowns in a search for the order; a step costs their cube. Budget.
MOST_UNKNOWNS = 3000  # most unknowns of a map that is fitted just once. Budget.
# The highest order to start from under noise, which a regression of higher order would follow. Empirical (simulations).
FIRST_ORDER = 5
TOP_ORDER = 13  # the highest order that the search reaches. Empirical (simulations).
_GAIN = 0.9  # an order is kept if it takes the held-out error below this share of the last. Empirical (simulations).
_STANDARD_ERRORS = 1.0  # it is also kept if its gain exceeds this many standard errors. Empirical (simulations).
_PARTS = 24  # parts of the held-out samples, which give that standard error. Empirical (simulations).
# Orbits whose error is under this share of the motion are close enough for Gauss-Newton steps. Empirical (simulations).
_FOLLOWING_ERROR = 0.1
# Windows stop growing when the loss is this many times that on windows a quarter as long. A missing force gives at most
# 4^4 = 256, and chaos more.
_DERAILED = 300.0
_SHORTEST_WINDOW = 16  # steps at which the first window is halved no further. Empirical (simulations).
_STEPS = 12  # most Gauss-Newton steps in a fit. Budget.
_WARM_STEPS = 4  # most steps in a fit that only starts the next. Budget.
_TRIAL_SLACK = 10.0  # the factor on the tolerance of a fit that is only compared. Empirical (simulations).
_WARM_SLACK = 100.0  # the factor on the tolerance of a fit that only starts the next. Empirical (simulations).


def refined(runs: Runs, rank: int, orders: range, noisy: bool, monitor: Monitor) -> Trial:
    """Fit the trajectory loss at the first of the `orders`, and at the others while the held-out error falls."""

    def unknowns(order: int) -> int:
        return rank * comb(rank + order, order)

    def judged(solved: Solved) -> Trial:
        return replace(runs.trial(solved.at.step, noisy), solved=solved)

    def higher(best: Trial, order: int) -> Trial | None:
        assert best.solved is not None
        step = best.step.widen(Monomials.dense(rank, order), UNFORCED)
        start = replace(best.solved, at=Orbits(step, best.solved.at.starts, best.solved.at.windows), sketch=None)
        trial = judged(_improved(start, _TRIAL_SLACK, monitor))
        gains = np.array([part.sum() for part in np.array_split(best.residuals - trial.residuals, _PARTS)])
        return trial if trial.error < _GAIN * best.error or surely_positive(gains, _STANDARD_ERRORS) else None

    # A map too costly for a search is fitted once, to all the runs.
    batch = leading(runs.whole if unknowns(orders[0]) > UNKNOWNS else runs.training, rank)
    step, prior, variance = step_equations(batch, rank, orders[0]).likeliest(orders[0])
    first = Orbits.closest(step, batch.cut(_followed_window(step, batch)))
    start = Solved(first, prior, variance / 2)  # a step's residual holds the noise of two samples
    later = [order for order in orders[1:] if unknowns(order) <= UNKNOWNS]
    later = [order for order in later if order % 2 or order == later[-1] < FIRST_ORDER]
    return climb(judged(_on_growing_windows(start, batch, _TRIAL_SLACK, True, monitor)), later, higher)


def on_all_runs(solved: Solved, runs: Runs, monitor: Monitor) -> Solved:
    """Refit with the held-out stretches included, under the same prior."""
    whole = leading(runs.whole, solved.at.step.outputs)
    seen = solved.at.windows
    if seen.pairs == whole.pairs:
        return solved
    sketch = None if solved.sketch is None else solved.sketch * (whole.pairs / seen.pairs)
    at = Orbits.closest(solved.at.step, whole.cut(_steps_in(seen)))
    return _on_growing_windows(replace(solved, at=at, sketch=sketch), whole, 1.0, False, monitor)


def stops_short(solved: Solved, batch: Batch) -> bool:
    """Whether the fit's windows are much shorter than the batch's stretches."""
    return len(list(growing_windows(_steps_in(solved.at.windows), _steps_in(batch)))) > 1


def _steps_in(batch: Batch) -> int:
    return int(batch.lengths.max()) - 1


def _followed_window(step: Polynomial, batch: Batch) -> int:
    """The longest window, in steps, along which the map's orbits from the first samples already follow the data."""
    window = _steps_in(batch)
    while window > _SHORTEST_WINDOW:
        cut = batch.cut(window)
        if Orbits(step, cut.states[cut.edges[:-1]], cut).value < _FOLLOWING_ERROR**2 * np.vdot(cut.states, cut.states):
            break
        window //= 2
    return window


def _on_growing_windows(start: Solved, batch: Batch, slack: float, learn: bool, monitor: Monitor) -> Solved:
    """Fit on windows that grow from the start's to the batch's whole stretches, while orbits can follow them."""

    def improved(solved: Solved) -> Solved:
        if stops_short(solved, batch):
            return _improved(solved, _WARM_SLACK, monitor, _WARM_STEPS, learn)
        return _improved(solved, slack, monitor, _STEPS, learn)

    def longer(best: Solved, window: int) -> Solved | None:
        trial = improved(replace(best, at=Orbits.closest(best.at.step, batch.cut(window)), sketch=None))
        return trial if trial.at.value < _DERAILED * best.at.value else None

    return climb(improved(start), list(growing_windows(_steps_in(start.at.windows), _steps_in(batch)))[1:], longer)


def _improved(start: Solved, slack: float, monitor: Monitor, most: int = _STEPS, learn: bool = True) -> Solved:
    name = f"joint map, rank {start.at.step.outputs}, order {start.at.step.order}"
    return fitted(start, 0 if monitor.stopped else most, slack, learn, partial(monitor.notify, name))
