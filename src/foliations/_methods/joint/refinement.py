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

# in a search for the order, and at all; a step costs their cube
UNKNOWNS = 1500
MOST_UNKNOWNS = 3000
# under noise, which a regression of higher order would follow
FIRST_ORDER = 5
TOP_ORDER = 13
_GAIN = 0.9  # a held-out error over that of the order before, which needs no test of chance
_PARTS = 24  # of the held-out samples, over which two orders are compared
_FOLLOWS = 0.1  # of the motion: orbits that miss by less are close enough for Gauss-Newton steps
_DERAILED = 300.0  # times the loss on windows a quarter as long: a missing force gives 4^4 at most, and chaos more
_SHORTEST = 16  # steps in a window
# of a fit, and of one that only starts the next
_STEPS = 12
_WARM_STEPS = 4
# the slack of a fit that is only compared, and of one that only starts the next
_SEARCHING = 10.0
_WARMING = 100.0


def refined(runs: Runs, rank: int, orders: range, noisy: bool, monitor: Monitor) -> Trial:
    """At the first of the `orders`, and at the others for as long as the held-out stretches gain."""

    def unknowns(order: int) -> int:
        return rank * comb(rank + order, order)

    def judged(solved: Solved) -> Trial:
        return replace(runs.trial(solved.at.step, noisy), solved=solved)

    def higher(best: Trial, order: int) -> Trial | None:
        assert best.solved is not None
        step = best.step.widen(Monomials.dense(rank, order), UNFORCED)
        start = replace(best.solved, at=Orbits(step, best.solved.at.starts, best.solved.at.windows), sketch=None)
        trial = judged(_improved(start, _SEARCHING, monitor))
        gains = np.array([part.sum() for part in np.array_split(best.residuals - trial.residuals, _PARTS)])
        return trial if trial.error < _GAIN * best.error or surely_positive(gains, 1.0) else None

    # A map too costly for a search is fitted once, to all the runs.
    batch = leading(runs.whole if unknowns(orders[0]) > UNKNOWNS else runs.training, rank)
    step, prior, variance = step_equations(batch, rank, orders[0]).likeliest(orders[0])
    first = Orbits.closest(step, batch.cut(_followed_window(step, batch)))
    start = Solved(first, prior, variance / 2)  # a step's miss holds the noise of two samples
    later = [order for order in orders[1:] if unknowns(order) <= UNKNOWNS]
    later = [order for order in later if order % 2 or order == later[-1] < FIRST_ORDER]
    return climb(judged(_on_growing_windows(start, batch, _SEARCHING, True, monitor)), later, higher)


def on_all_runs(solved: Solved, runs: Runs, monitor: Monitor) -> Solved:
    """With the held-out stretches too, under the same prior."""
    whole = leading(runs.whole, solved.at.step.outputs)
    seen = solved.at.windows
    if seen.pairs == whole.pairs:
        return solved
    sketch = None if solved.sketch is None else solved.sketch * (whole.pairs / seen.pairs)
    at = Orbits.closest(solved.at.step, whole.cut(_steps_in(seen)))
    return _on_growing_windows(replace(solved, at=at, sketch=sketch), whole, 1.0, False, monitor)


def stops_short(solved: Solved, batch: Batch) -> bool:
    """Whether its windows are much shorter than the batch's stretches."""
    return len(list(growing_windows(_steps_in(solved.at.windows), _steps_in(batch)))) > 1


def _steps_in(batch: Batch) -> int:
    return int(batch.lengths.max()) - 1


def _followed_window(step: Polynomial, batch: Batch) -> int:
    """The longest that the map already follows from their first samples."""
    window = _steps_in(batch)
    while window > _SHORTEST:
        cut = batch.cut(window)
        if Orbits(step, cut.states[cut.edges[:-1]], cut).value < _FOLLOWS**2 * np.vdot(cut.states, cut.states):
            break
        window //= 2
    return window


def _on_growing_windows(start: Solved, batch: Batch, slack: float, learn: bool, monitor: Monitor) -> Solved:
    """From the start's windows to the batch's whole stretches, for as long as orbits can follow them."""

    def improved(solved: Solved) -> Solved:
        if stops_short(solved, batch):
            return _improved(solved, _WARMING, monitor, _WARM_STEPS, learn)
        return _improved(solved, slack, monitor, _STEPS, learn)

    def longer(best: Solved, window: int) -> Solved | None:
        trial = improved(replace(best, at=Orbits.closest(best.at.step, batch.cut(window)), sketch=None))
        return trial if trial.at.value < _DERAILED * best.at.value else None

    return climb(improved(start), list(growing_windows(_steps_in(start.at.windows), _steps_in(batch)))[1:], longer)


def _improved(start: Solved, slack: float, monitor: Monitor, most: int = _STEPS, learn: bool = True) -> Solved:
    name = f"joint map, rank {start.at.step.outputs}, order {start.at.step.order}"
    return fitted(start, 0 if monitor.stopped else most, slack, learn, partial(monitor.notify, name))
