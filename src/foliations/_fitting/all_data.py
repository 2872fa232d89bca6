"""The last steps on data larger than the sample: losses, gradients and products with the normal matrix see them all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.batch import Batch
from .._data.passes import Pass
from .._linear.chart import Chart
from .._types import Array
from .foliation import Foliation
from .gauss_newton import Fit, Newton
from .losses import WILD, Loss, Phases, Samples, residual_of
from .problem import Problem

_MOST_PASSES = 10


def _sums(batch: Batch, argument: tuple[Chart, list[tuple[Foliation, Loss, Array]]]) -> Array:
    """For each foliation, end to end: the samples' weight, the loss, its gradient, and the product with a step."""
    chart, trials = argument
    batch, parts, shared = replace(batch, states=chart(batch.states, batch.where)), [], dict[tuple[int, int], Phases]()
    for foliation, loss, step in trials:
        if not batch.pairs:
            parts.append(np.zeros(2 + 2 * len(step)))
            continue
        basis = foliation.layout.basis
        samples = Samples(batch, loss, basis, shared.get((basis.size, loss.window)))
        residual, shared[basis.size, loss.window] = residual_of(foliation, samples, loss), samples.phases
        product = residual.rough_product(step) if step.any() else step
        parts.append(np.r_[samples.importance.sum(), residual.value, residual.rough_gradient(), product])
    return np.concatenate(parts)


def relax(newton: Newton, strength: float) -> None:
    """Undo the part of the penalties' `strength` that only a drawn sample needs, where one miss stands for several.

    That part still damps the steps, since the sample proposes them. Misses count by their roots, as in held-out scores.
    """
    samples = newton.residual.samples
    roots = np.sqrt(np.fmin(newton.residual.error[samples.rows], WILD) + 1e-300)
    several = min(float(np.average(samples.batch.weights[samples.rows], weights=roots)), strength)
    newton.damping = newton.damping + (1 - 1 / several) * newton.penalty
    newton.penalty = newton.penalty / several


class _Descent:
    """One foliation's progress between passes.

    A pass costs far more than its arithmetic, so each does a Gauss-Newton step and a product at once. The sample's
    normal matrix proposes the steps, corrected by all the data's products so far (limited-memory BFGS).
    """

    def __init__(self, problem: Problem, fit: Fit, slack: float) -> None:
        self.problem, self.slack = problem, slack
        self.fit = replace(fit, converged=False, loss=replace(fit.loss, cap=WILD))
        self.step = self.gradient = np.zeros_like(fit.foliation.vector)
        self.value, self.share, self.length = np.inf, 1.0, 1.0
        self.newton: Newton | None = None
        self.history: list[tuple[Array, Array]] = []

    @property
    def trial(self) -> Foliation:
        return self.fit.foliation.moved(self.step)

    def take(self, sums: Array) -> None:
        """Accept or shorten the trial step, given the sums at its end, and propose the next."""
        if self.newton is None:
            samples = self.problem.samples(self.fit, self.problem.batch)
            self.share = float(samples.importance.sum() / sums[0])
            self.newton = Newton.about(self.fit, samples, self.problem.rotation)
            relax(self.newton, self.fit.strength)
        newton, trial, moved = self.newton, self.trial, self.step
        value = self.share * newton.penalised(sums[1], trial.vector)
        gradient, product = self.share * (sums[2:].reshape(2, -1) + newton.penalty * [trial.vector, moved])
        if np.vdot(moved, product) > 0:
            self.history.append((moved, product))
        # A gain far below the scatter that the unknowns have anyway is not worth a pass.
        little = self.slack * max(newton.tolerance, 0.02 * moved.size * self.share / newton.equations)
        if not value < self.value:
            self.fit = replace(self.fit, converged=bool(-float(moved @ self.gradient) < little * self.value))
            self.step, self.length = 0.4 * moved, self.length / 2
            return
        gain, self.value, self.gradient = 1 - value / self.value, value, gradient
        self.step = self.length * self._proposal(newton)
        promise = -float(self.step @ gradient) / value
        converged = bool(promise < little or moved.any() and gain < little and promise < 3 * little)
        self.fit = replace(self.fit, foliation=trial, converged=converged, steps=self.fit.steps + 1)
        if promise < little and not moved.any():  # so small a step needs no pass to check it
            self.fit = replace(self.fit, foliation=self.trial)

    def _proposal(self, newton: Newton) -> Array:
        rest, weights = self.gradient, []
        for moved, change in reversed(self.history):
            weights.append(np.vdot(moved, rest) / np.vdot(moved, change))
            rest = rest - weights[-1] * change
        step = newton.solve(rest, self.value)[0]
        for (moved, change), weight in zip(self.history, reversed(weights), strict=True):
            step = step - (weight + np.vdot(change, step) / np.vdot(moved, change)) * moved
        return step


def polish(problem: Problem, fits: list[Fit], focuses: list[Problem], over_all: Pass) -> list[Fit]:
    """Bring each fit to the minimum of its loss over all the data. The first were fitted to the `focuses`."""
    descents = [_Descent(focus, fit, 1.0) for focus, fit in zip(focuses, fits, strict=False)]
    descents += [_Descent(problem, fit, 10.0) for fit in fits[len(focuses) :]]
    monitor = problem.monitor
    for _ in range(_MOST_PASSES):
        active = [descent for descent in descents if not descent.fit.converged]
        if not active or monitor.stopped:
            break

        def one_pass(notify: Callable[[float], bool], active: list[_Descent] = active) -> Array:
            sums = over_all(_sums, (problem.linear.chart, [(d.trial, d.fit.loss, d.step) for d in active]))
            notify(float(np.sqrt(sums[1] / sums[0])))
            return sums

        sums = monitor.stage("all data", one_pass)
        edges = np.cumsum([2 + 2 * descent.step.size for descent in active])
        for descent, part in zip(active, np.split(sums, edges[:-1]), strict=True):
            descent.take(part)
            monitor.current[descent.fit.foliation.layout.modes] = descent.fit
    # Passes only improve a fit, so one that had converged on its sample is sound even if they run out.
    sound = [fit.converged and not monitor.stopped for fit in fits]
    return [replace(d.fit, converged=d.fit.converged or was) for d, was in zip(descents, sound, strict=True)]
