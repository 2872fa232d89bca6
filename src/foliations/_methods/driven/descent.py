"""The steps that lower a simulation error, under a prior that is learned on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._solver.damping import TrustRegion
from ..._solver.minimise import Descent, minimise
from ..._solver.prior import evidence_variances
from ..._solver.step import Newton
from ..._solver.stopping import Stopping
from ..._types import Array
from ...kernels._feedback import DIRECTION, FORCE, STEP
from .simulation import Simulation
from .start import peaked

# prior variances: of the linear part, and of unknowns that are new; the data have unit size
_WIDE = 1e3
_FIRST = 1.0
_ROOM = 4.0  # times their mean square: the variance that unknowns start a stage with, so that they can still grow
_FIRST_COUPLING = 1e-3  # of an outer tap, and of a mode's part in the feedback, which is 0.1 where it is largest
_SCEPTICAL = 10.0  # times what chance gives, which those must exceed to stay; another excitation can magnify them
_CRAWLING = 0.02  # a last gain so small that more steps would change nothing that matters
_HELD = 1e3  # the damping that holds an unknown where it is
_ROUNDS = 2  # of the fixed point before the first step
# kinds of unknown, beside the tables of the kernels
_OUTPUT = -1
_TAP = -2


@dataclass(frozen=True, eq=False)
class Solved:
    at: Simulation
    penalty: Array
    damping: float  # of the normal matrix's diagonal, for a next step
    converged: bool
    share: float = 1.0  # of the fitted samples, that `at` holds


def _kinds(at: Simulation) -> list[tuple[int, ...]]:
    """Unknowns of one kind share a prior variance. The kind () is left to the data.

    Each mode with a peak has its own in the feedback, because a sweep leaves their coupling open.
    """
    model = at.model
    distance = at.loss.sample.distance.tolist()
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
    taps = [(_TAP, far) if far else () for far in distance]
    output = [*[()] * model.size, *taps, (), *[(_OUTPUT,)] * len(model.forces)]
    return [kind(*entry) for entry in at.loss.free.tolist()] + output * len(model.output)


class _Prior:
    """Poses each step. The prior's variances follow MacKay's fixed point."""

    def __init__(self, start: Simulation, gentle: bool) -> None:
        kinds = _kinds(start)
        numbers = {kind: k for k, kind in enumerate(sorted(set(kinds)))}
        self._member = np.array([numbers[kind] for kind in kinds])
        self._learned = np.array(list(map(bool, numbers)))
        self._coupling = np.array([kind[:1] in ((STEP,), (DIRECTION,), (_TAP,)) for kind in numbers])
        self._gentle = gentle
        self._held = np.array([gentle and kind[:1] == (FORCE,) for kind in kinds])
        squares = np.bincount(self._member, start.unknowns**2) / np.bincount(self._member)
        first = np.where(self._coupling, _FIRST_COUPLING, _FIRST)
        self._prior = np.where(
            self._learned, np.maximum(_ROOM * squares, first), max(_WIDE, _ROOM * (start.unknowns**2).max())
        )
        self.penalty = start.variance / self._prior[self._member]

    def __call__(self, at: Simulation, descent: Descent) -> Newton[Simulation] | None:
        if not np.isfinite(at.value) or not np.isfinite(at.normal.diagonal).all():
            return None
        if self._gentle and at.loss.splits:
            return self._newton(at, descent.damping.factor)
        if descent.steps:
            self._learn(at, at.unknowns, self._learned)
        for _ in range(0 if descent.steps else _ROUNDS):  # the couplings' next values stand for those to come
            brake = np.where(self._held, _HELD, descent.damping.factor) * at.normal.diagonal
            step = at.normal.inverse(self.penalty + brake)(at.rough_gradient() + self.penalty * at.unknowns)
            self._learn(at, at.unknowns - step, self._coupling)
        return self._newton(at, descent.damping.factor)

    def _learn(self, at: Simulation, values: Array, kinds: Array) -> None:
        determined = at.normal.determined(self.penalty) * np.where(self._coupling, _SCEPTICAL, 1.0)[self._member]
        self._prior = np.where(kinds, evidence_variances(self._member, values**2, determined, self._prior), self._prior)
        self.penalty = at.variance / self._prior[self._member]

    def _newton(self, at: Simulation, factor: float) -> Newton[Simulation]:
        brake = factor * at.normal.diagonal
        return Newton(
            at, self.penalty, at.normal.inverse(self.penalty + brake), brake, damped=partial(self._newton, at)
        )


def fitted(
    start: Simulation, damping: float, stopping: Stopping, notify: Callable[[Simulation], bool], gentle: bool
) -> Solved:
    """A `gentle` prior learns nothing on short windows, which hardly show a force.

    It also holds the forces while it foresees their couplings. The two act as a product, so the prior alone would trade
    a weak force's couplings away.
    """
    prior = _Prior(start, gentle)
    end, descent = minimise(start, prior, stopping, TrustRegion(damping), notify)
    return Solved(end, prior.penalty, descent.damping.factor, descent.converged or descent.gain < _CRAWLING)
