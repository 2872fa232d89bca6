"""The last steps on data larger than the sample. Losses and gradients see all the data, and the sample gives the
normal matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._cached import cached_property
from ..._data.batch import Batch
from ..._data.passes import Pass, Stopped
from ..._linear.chart import Chart
from ..._solver.damping import Damping
from ..._solver.minimise import Descent, minimise
from ..._solver.step import Newton
from ..._solver.stopping import Stopping
from ..._types import Array
from .fit import Fit, Linearisation, equations_in, stopping_for
from .foliation import Foliation
from .losses import WILD, Iterate, Loss, Phases, Samples, iterate_of
from .problem import Problem

_MOST_STEPS = 10  # Gauss-Newton steps, each of which costs a pass over the data. Budget.
# The steps' damping, in units of the sample's penalties. The sample lacks the rarest motions, so its steps can
# overshoot. Empirical (states).
_DAMPING = Damping(1.0, tighten=10.0)
# The weight of the complement's loss against a main one, since the manifold enters the backbone only through the
# amplitude. Empirical (states).
_COMPLEMENT_WEIGHT = 0.1
# A gain under this share of what the unknowns' own scatter gives is not worth a pass. Empirical (states).
_SCATTER_SHARE = 0.02
_INEXACT = 3  # the gain that errors in the gradient may promise in vain, in tolerances. Empirical (states).


def _sums(batch: Batch, argument: tuple[Chart, list[tuple[Foliation, Loss]]]) -> Array:
    """The samples' total weight, the loss and its gradient on one batch, concatenated over the foliations."""
    chart, trials = argument
    if not batch.pairs:
        return np.zeros(sum(2 + foliation.vector.size for foliation, _ in trials))
    batch = replace(batch, states=chart(batch.states, batch.theta))
    parts = []
    shared: dict[tuple[int, int], Phases] = {}
    for foliation, loss in trials:
        basis = foliation.layout.basis
        samples = Samples(batch, loss, basis, shared.get((basis.size, loss.window)))
        shared[basis.size, loss.window] = samples.phases
        iterate = iterate_of(foliation, samples, loss)
        parts.append(np.r_[samples.importance.sum(), iterate.value, iterate.rough_gradient()])
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class _AllData:
    """The weighted sum of the foliations' losses, so that one pass serves them all."""

    fits: list[Fit]
    one_pass: Callable[[list[Fit]], Array]
    on_sample: list[Newton[Iterate]]
    weights: list[float]  # of each loss over all the data
    shares: list[float]  # of the data, that the sample holds

    @cached_property
    def unknowns(self) -> Array:
        return np.concatenate([fit.foliation.vector for fit in self.fits])

    @cached_property
    def sums(self) -> list[Array]:
        return self._split(self.one_pass(self.fits), 2)

    @property
    def value(self) -> float:
        return float(np.dot(self.weights, [sums[1] for sums in self.sums]))

    def rough_gradient(self) -> Array:
        return np.concatenate([weight * sums[2:] for weight, sums in zip(self.weights, self.sums, strict=True)])

    def rough_product(self, direction: Array) -> Array:
        parts = zip(self.on_sample, self.weights, self.shares, self._split(direction), strict=True)
        return np.concatenate([weight / share * own.at.rough_product(part) for own, weight, share, part in parts])

    def precondition(self, gradient: Array) -> Array:
        parts = zip(self.on_sample, self.weights, self.shares, self._split(gradient), strict=True)
        return np.concatenate([share / weight * own.precondition(part) for own, weight, share, part in parts])

    def moved(self, step: Array) -> "_AllData":
        parts = zip(self.fits, self._split(step), strict=True)
        return replace(self, fits=[replace(fit, foliation=fit.foliation.moved(part)) for fit, part in parts])

    def _split(self, vector: Array, more: int = 0) -> list[Array]:
        return np.split(vector, np.cumsum([more + fit.foliation.vector.size for fit in self.fits])[:-1])


def polish(problem: Problem, mains: list[Fit], others: list[Fit], over_all: Pass) -> list[Fit]:
    """Bring each fit to the minimum of its loss over all the data."""
    monitor = problem.monitor
    try:
        return [*mains, *others] if monitor.stopped else _polished(problem, mains, others, over_all)
    except Stopped:
        return [
            replace(monitor.current.get(fit.foliation.layout.modes, fit), converged=False) for fit in mains + others
        ]


def _polished(problem: Problem, mains: list[Fit], others: list[Fit], over_all: Pass) -> list[Fit]:
    monitor = problem.monitor

    def one_pass(trials: list[Fit]) -> Array:
        def work(notify: Callable[[float], bool]) -> Array:
            sums = over_all(_sums, (problem.linear.chart, [(fit.foliation, fit.loss) for fit in trials]))
            notify(float(np.sqrt(sums[1] / sums[0])))
            return sums

        return monitor.stage("all data", work)

    fits = [replace(fit, loss=replace(fit.loss, cap=WILD)) for fit in (*mains, *others)]
    on_sample = [Linearisation.about(fit, problem.samples(fit, problem.batch), problem.rotation).newton for fit in fits]
    start = _AllData(fits, one_pass, on_sample, [], [])
    for k, (own, sums) in enumerate(zip(on_sample, start.sums, strict=True)):
        start.shares.append(float(own.at.samples.importance.sum() / sums[0]))
        start.weights.append((1.0 if k < len(mains) else _COMPLEMENT_WEIGHT) / (sums[1] + 1e-300))
    # The sample alone needs stronger penalties than all the data do. They still damp the steps that it proposes.
    penalty = np.concatenate([weight * own.penalty for weight, own in zip(start.weights, on_sample, strict=True)])
    damping = np.concatenate(
        [
            weight / share * (own.penalty + own.damping)
            for own, weight, share in zip(on_sample, start.weights, start.shares, strict=True)
        ]
    )

    def linearise(at: _AllData, descent: Descent) -> Newton[_AllData]:
        monitor.current |= {fit.foliation.layout.modes: fit for fit in at.fits}
        return Newton(at, penalty, at.precondition, descent.damping.factor * damping - penalty)

    first = on_sample[0].at
    share = start.shares[0]
    negligible = _SCATTER_SHARE * first.unknowns.size * share / equations_in(first)
    tolerance = max(stopping_for(first, 1, 1.0).tolerance, negligible)
    stopping = Stopping(_MOST_STEPS, tolerance, inexact=_INEXACT * tolerance, trusting=True)
    end, descent = minimise(start, linearise, stopping, _DAMPING, notify=lambda _: monitor.stopped)
    # Passes only improve a fit, so one that had converged on its sample is sound even if they run out.
    return [
        replace(
            fit, steps=fit.steps + descent.steps, converged=(fit.converged or descent.converged) and not monitor.stopped
        )
        for fit in end.fits
    ]
