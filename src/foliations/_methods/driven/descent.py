"""The steps that lower a simulation error, under a prior that is learned on the way."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._solver.minimise import Damping, Descent, Stopping, minimise
from ..._solver.prior import evidence_variances
from ..._solver.step import Newton
from ..._types import Array
from ...kernels._feedback import DIRECTION, FORCE, STEP
from .simulation import Simulation
from .start import peaked

_DAMPING = Damping(1e-6, relax=0.1, tighten=30.0)  # of the normal matrix's diagonal
_WIDE, _FIRST = 1e3, 1.0  # prior variances: of the linear part, and of unknowns that are new; the data have unit size
_ROOM = 4.0  # times their mean square: the variance that unknowns start a stage with, so that they can still grow
_FIRST_COUPLING = 1e-3  # of an outer tap, and of a mode's part in the feedback, which is 0.1 where it is largest
_SCEPTICAL = 3.0  # times what chance gives, which those must exceed to stay
_CRAWLING = 0.02  # a last gain so small that more steps would change nothing that matters
_ROUNDS = 2  # of the fixed point before the first step
_OUTPUT = -1


@dataclass(frozen=True, eq=False)
class Solved:
    at: Simulation
    penalty: Array
    converged: bool


def _kinds(at: Simulation) -> list[tuple[int, ...]]:
    """Unknowns of one kind share a prior variance. The kind () is left to the data.

    Each mode with a peak has its own in the feedback, because a sweep never moves two at once, and leaves their coupling open.
    """
    model, distance = at.model, at.loss.sample.distance.tolist()
    mode = np.minimum(np.arange(model.size), model.partner).tolist()
    own = peaked(model).tolist()
    terms = [(int(model.variables[list(f), 1].max(initial=0)), len(f)) for f in model.monomials.factors]
    along = [(DIRECTION, j) if light else () for j, light in zip(mode, own, strict=True)]
    along += [*[(DIRECTION, -1)] * len(distance), ()]

    def kind(table: int, row: int, column: int) -> tuple[int, ...]:
        if table == STEP:
            return (STEP, mode[row]) if column >= model.known and own[row] else ()
        return along[column] if table == DIRECTION else (FORCE, *terms[column])

    # A smooth input hardly tells its outer taps apart, and large ones would amplify a rougher input.
    taps = [(_OUTPUT, far) if far else () for far in distance]
    output = [*[()] * model.size, *taps, (), *[(_OUTPUT, 0)] * len(model.forces)]
    return [kind(*entry) for entry in at.loss.free.tolist()] + output * len(model.output)


def fitted(start: Simulation, stopping: Stopping, notify: Callable[[Simulation], bool]) -> Solved:
    """The prior's variances follow MacKay's fixed point."""
    kinds = _kinds(start)
    numbers = {kind: k for k, kind in enumerate(sorted(set(kinds)))}
    member, learned = np.array([numbers[kind] for kind in kinds]), np.array(list(map(bool, numbers)))
    squares = np.bincount(member, start.unknowns**2) / np.bincount(member)
    coupling = np.array(
        [kind[:1] in ((STEP,), (DIRECTION,)) or kind[:1] == (_OUTPUT,) and kind[1] > 0 for kind in numbers]
    )
    first = np.where(coupling, _FIRST_COUPLING, _FIRST)
    prior = np.where(learned, np.maximum(_ROOM * squares, first), _WIDE)
    penalty = start.variance / prior[member]

    def linearise(at: Simulation, descent: Descent) -> Newton[Simulation] | None:
        nonlocal prior, penalty
        if not np.isfinite(at.value) or not np.isfinite(at.normal.diagonal).all():
            return None
        brake = max(descent.damping.factor, 1e-12) * at.normal.diagonal
        best = at.unknowns
        for _ in range(1 if descent.steps else _ROUNDS):
            if not descent.steps:  # the unknowns have not yet followed this prior, so their next values stand for them
                best = at.unknowns - at.normal.inverse(penalty + brake)(at.rough_gradient() + penalty * at.unknowns)
            determined = at.normal.determined(penalty) * np.where(coupling, _SCEPTICAL, 1.0)[member]
            prior = np.where(learned, evidence_variances(member, best**2, determined, prior), _WIDE)
            penalty = at.variance / prior[member]
        return Newton(at, penalty, at.normal.inverse(penalty + brake), brake)

    end, descent = minimise(start, linearise, stopping, _DAMPING, notify)
    return Solved(end, penalty, descent.converged or descent.gain < _CRAWLING)
