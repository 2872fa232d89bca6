"""The steps that lower a simulation error, under a prior that is learned on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._solver.minimise import Descent, minimise
from ..._solver.prior import evidence_variances
from ..._solver.resampling import gradient_draws
from ..._solver.step import Newton, dense_inverse
from ..._solver.stopping import Stopping
from ..._types import Array
from .corrections import Corrected
from .loss import DIRECTION, FORCE, STEP
from .simulation import Simulation
from .start import peaked

_LINEAR_VARIANCE = 1e3  # least prior variance of the linear part; the data have unit size. Empirical (shaker).
_NEW_VARIANCE = 1.0  # least prior variance that other unknowns start a stage with. Empirical (shaker).
# The same for a coupling: an outer tap, or a mode's part in the feedback, which is 0.1 where it is largest.
# Empirical (shaker).
_COUPLING_VARIANCE = 1e-3
# Unknowns start a stage with a prior variance of this many times their mean square, so that they can still grow.
# Empirical (shaker).
_VARIANCE_MARGIN = 4.0
# A coupling must exceed what chance gives by this factor to stay, since another excitation can magnify it.
# Empirical (shaker).
_COUPLING_SIGNIFICANCE = 10.0
_CONVERGED_GAIN = 0.02  # a fit whose last step gained a smaller share of the loss has converged. Empirical (shaker).
_HOLDING_DAMPING = 1e3  # times the normal matrix's diagonal: the damping that holds an unknown. Empirical (shaker).
_OWN_DAMPING = 1e-3  # the share of the damping that a coefficient in a sum also gets alone. Empirical (shaker).
_PRIOR_ROUNDS = 2  # updates of the prior's variances before the first step. Empirical (shaker).
# The ridges that are tried in turn on bootstrap draws, as shares of the normal matrix's diagonal. Empirical (shaker).
_DRAW_RIDGES = 10.0 ** np.arange(-6, 0)
_MOST_RISE = 2.0  # the draws may raise the loss by this many times the prediction. Empirical (shaker).
_OUTPUT = -1  # the kind of a force's entries in the output, distinct from the kernels' tables. Convention.
_TAP = -2  # the kind of an outer tap, likewise. Convention.


@dataclass(frozen=True, eq=False)
class Solved:
    at: Simulation
    penalty: Array
    damping: float  # of the normal matrix's diagonal, for a next step
    converged: bool
    share: float = 1.0  # the share of the fitted samples that `at` holds

    def scattered(self) -> Array:
        """Returns steps (fits, unknowns) by which other noise would move the fit.

        Along a direction that hardly changes the signals, a draw would leave the linearisation. A ridge holds those
        back, and rises until the loss of the draws is about what the normal equations predict.
        """
        at = self.at
        normal = at.normal.dense()
        gradients = gradient_draws(normal, at.variance * self.share, np.random.default_rng(0))
        for ridge in _DRAW_RIDGES:
            steps = dense_inverse(normal, self.penalty + ridge * at.normal.diagonal)(gradients).T
            linear = at.least_losses.sum() + 2 * steps @ at.rough_gradient()
            rise = np.mean([at.moved(step).value for step in steps] - linear)
            if rise < _MOST_RISE * np.vdot(steps @ normal, steps) / len(steps):
                break
        return steps


def _kinds(at: Simulation) -> list[tuple[int, ...]]:
    """Returns each unknown's kind. Those of one kind share a prior variance, and the kind () is left to the data.

    Each mode with a resonance peak has its own kinds in the feedback, because a sweep leaves their coupling open.
    """
    model = at.model
    distance = at.loss.sample.distance.tolist()
    mode = np.minimum(np.arange(model.size), model.partner).tolist()
    own = peaked(model).tolist()
    terms = [(int(model.variables[list(f), 1].max(initial=0)), len(f)) for f in model.monomials.factors]
    along = [(DIRECTION, j) if has_peak else () for j, has_peak in zip(mode, own, strict=True)]
    along += [*[(DIRECTION, -1)] * len(distance), ()]

    def kind(table: int, row: int, column: int) -> tuple[int, ...]:
        if table == STEP:
            return (STEP, mode[row]) if column >= model.known and own[row] else ()
        return along[column] if table == DIRECTION else (FORCE, *terms[column])

    # A smooth input hardly tells its outer taps apart, and large ones would amplify a rougher input.
    taps = [(_TAP, far) if far else () for far in distance]
    output = [*[()] * model.size, *taps, (), *[(_OUTPUT,)] * len(model.forces)]
    return [kind(*entry) for entry in at.loss.free.tolist()] + output * len(model.output)


def _sums(at: Simulation) -> Array:
    """Returns the number of the force or the signal that each unknown is a coefficient of, or else -1."""
    table, row, _ = at.loss.free.T
    signals, columns = at.model.output.shape
    return np.r_[np.where(table == FORCE, signals + row, -1), np.repeat(np.arange(signals), columns)]


def _free_scales(at: Simulation) -> list[Array]:
    """Returns the groups of unknowns whose common scale the data leave open: each force and each polynomial direction.

    The prior would push those scales about, and a step can follow such a product only a little way.
    """
    table, row, _ = at.loss.free.T
    forces = [(table == FORCE) & (row == k) for k in range(len(at.model.forces))]
    directions = [(table == DIRECTION) & (row == k) for k in np.flatnonzero(at.model.polynomial)]
    return [np.flatnonzero(group) for group in forces + directions]


class _Prior:
    """Sets up the linear problem of each step. The prior's variances follow MacKay's fixed point."""

    def __init__(self, start: Simulation, gentle: bool) -> None:
        kinds = _kinds(start)
        numbers = {kind: k for k, kind in enumerate(sorted(set(kinds)))}
        self._member = np.array([numbers[kind] for kind in kinds])
        self._learned = np.array(list(map(bool, numbers)))
        self._coupling = np.array([kind[:1] in ((STEP,), (DIRECTION,), (_TAP,)) for kind in numbers])
        self._gentle = gentle
        self._sums = _sums(start)
        self._held = np.array([gentle and kind[:1] == (FORCE,) for kind in kinds])
        self._scales = _free_scales(start)
        squares = np.bincount(self._member, start.unknowns**2) / np.bincount(self._member)
        first = np.where(self._coupling, _COUPLING_VARIANCE, _NEW_VARIANCE)
        self._prior = np.where(
            self._learned,
            np.maximum(_VARIANCE_MARGIN * squares, first),
            max(_LINEAR_VARIANCE, _VARIANCE_MARGIN * (start.unknowns**2).max()),
        )
        self.penalty = start.variance / self._prior[self._member]

    def __call__(self, at: Simulation, descent: Descent) -> Newton[Simulation] | None:
        if not np.isfinite(at.value) or not np.isfinite(at.normal.diagonal).all():
            return None
        if self._gentle and at.loss.splits:
            return self._newton(at, descent.damping.factor)
        if descent.steps:
            self._learn(at, at.unknowns, self._learned)
        else:
            for _ in range(_PRIOR_ROUNDS):  # the couplings' values after one step stand in for their final ones
                solve = self._inverse(at, descent.damping.factor, self._held)
                step = solve(at.rough_gradient() + self.penalty * at.unknowns)
                self._learn(at, at.unknowns - step, self._coupling)
        return self._newton(at, descent.damping.factor)

    def _learn(self, at: Simulation, values: Array, kinds: Array) -> None:
        determined = (
            at.normal.determined(self.penalty) * np.where(self._coupling, _COUPLING_SIGNIFICANCE, 1.0)[self._member]
        )
        self._prior = np.where(kinds, evidence_variances(self._member, values**2, determined, self._prior), self._prior)
        self.penalty = at.variance / self._prior[self._member]

    def _inverse(self, at: Simulation, factor: float, held: Array | bool = False) -> Callable[[Array], Array]:
        """Returns the solver of a damped step.

        The coefficients of a force or a signal are damped by how much they change it together. Its terms are much
        alike, and damping each on its own would make them creep for many steps.

        A new direction or force does not reach the signals until the first step has given it a factor. It is held,
        because the prior alone would set it to zero.
        """
        diagonal = at.normal.diagonal
        factors = np.where(held, _HOLDING_DAMPING, factor * np.where(self._sums < 0, 1.0, _OWN_DAMPING))
        damping = np.where(diagonal > 0, factors * diagonal, _HOLDING_DAMPING * self.penalty)
        normal = at.normal.with_scales_held(self._scales, at.unknowns)
        return normal.damped(self._sums, factor).inverse(self.penalty + damping)

    def _newton(self, at: Simulation, factor: float) -> Newton[Simulation]:
        return Newton(at, self.penalty, self._inverse(at, factor), damped=partial(self._newton, at))


def fitted(
    start: Simulation, damping: float, stopping: Stopping, notify: Callable[[Simulation], bool], gentle: bool
) -> Solved:
    """Minimises the simulation error from `start` by damped Gauss-Newton steps.

    A `gentle` prior learns nothing on short windows, which hardly show a force. It also holds the forces while it
    predicts their couplings. The two act as a product, so the prior alone would trade a weak force's couplings away.
    """
    prior = _Prior(start, gentle)
    end, descent = minimise(start, prior, stopping, Corrected(damping), notify)
    return Solved(end, prior.penalty, descent.damping.factor, descent.converged or descent.gain < _CONVERGED_GAIN)
