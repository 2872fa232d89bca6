"""The last steps on data larger than the sample: losses and gradients see everything, curvature the sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.batch import Batch
from .._data.passes import Pass
from .._linear.chart import Chart
from .._types import Array
from .foliation import Foliation
from .gauss_newton import Fit, Newton
from .losses import Loss, Samples, residual_of
from .problem import Problem

_MOST_PASSES = 10
_WILD = 1.0  # a miss as large as the motion: the sample lies where the polynomials mean nothing


def _sums(batch: Batch, argument: tuple[Chart, list[tuple[Foliation, Loss]]]) -> Array:
    """For each foliation: the weight of the samples, the loss and its gradient, end to end."""
    chart, pairs = argument
    batch = replace(batch, states=chart(batch.states, batch.where))
    parts = []
    for foliation, loss in pairs:
        if not batch.pairs:
            parts.append(np.zeros(2 + foliation.vector.size))
            continue
        residual = residual_of(foliation, Samples(batch, loss, foliation.layout.basis), loss)
        parts.append(np.r_[residual.samples.importance.sum(), residual.value, residual.gradient().ravel()])
    return np.concatenate(parts)


class _Descent:
    """One foliation's progress between passes.

    The sample misjudges the curvature where it is thin. So steps keep the sample's stronger penalties as
    damping, and are corrected by what the earlier passes showed (limited-memory BFGS).
    """

    def __init__(self, problem: Problem, fit: Fit, slack: float) -> None:
        self.problem, self.slack = problem, slack
        self.fit = replace(fit, converged=False, loss=replace(fit.loss, cap=_WILD))
        self.trial, self.gradient = fit.foliation, np.zeros_like(fit.foliation.vector)
        self.value, self.share, self.length = np.inf, 1.0, 1.0
        self.newton: Newton | None = None
        self.history: list[tuple[Array, Array]] = []

    def take(self, sums: Array) -> None:
        """Accept or shorten the trial step, given the sums at its end, and propose the next."""
        if self.newton is None:
            samples = Samples(self.problem.batch, self.fit.loss, self.trial.layout.basis)
            self.share = float(samples.importance.sum() / sums[0])
            self.newton = Newton.about(self.fit, samples, self.problem.rotation)
        newton, unknowns = self.newton, self.trial.vector
        value = self.share * newton.penalised(sums[1], unknowns)
        gradient = self.share * (sums[2:].reshape(unknowns.shape) + newton.penalty * unknowns)
        moved = unknowns - self.fit.foliation.vector
        # A gain far below the scatter that the unknowns have anyway is not worth a pass.
        little = self.slack * max(newton.tolerance, 0.02 * unknowns.size * self.share / newton.equations)
        if not value < self.value:
            self.length /= 2
            self.trial = self.fit.foliation.moved(0.4 * moved)
            self.fit = replace(self.fit, converged=bool(-np.vdot(moved, self.gradient) < little * self.value))
            return
        if moved.any() and np.vdot(moved, gradient - self.gradient) > 0:
            self.history.append((moved, gradient - self.gradient))
        gain, self.value, self.gradient = 1 - value / self.value, value, gradient
        step = self.length * self._step(newton)
        promise = -np.vdot(step, gradient) / value
        converged = bool(moved.any() and (promise < little or gain < little and promise < 3 * little))
        self.fit = replace(self.fit, foliation=self.trial, converged=converged, steps=self.fit.steps + 1)
        self.trial = self.trial.moved(step)

    def _step(self, newton: Newton) -> Array:
        rest, weights = self.gradient, []
        for moved, change in reversed(self.history):
            weights.append(np.vdot(moved, rest) / np.vdot(moved, change))
            rest = rest - weights[-1] * change
        step = newton.solve(rest, self.value)[0]
        for (moved, change), weight in zip(self.history, reversed(weights), strict=True):
            step = step - (weight + np.vdot(change, step) / np.vdot(moved, change)) * moved
        return step


def polish(problem: Problem, fits: list[Fit], over_all: Pass) -> list[Fit]:
    """Bring each fit, the main one first, to the minimum of its loss over all the data."""
    descents = [_Descent(problem, fit, 10.0 if k else 1.0) for k, fit in enumerate(fits)]
    monitor = problem.monitor
    for _ in range(_MOST_PASSES):
        active = [descent for descent in descents if not descent.fit.converged]
        if not active or monitor.stopped:
            break

        def one_pass(notify: Callable[[float], bool], active: list[_Descent] = active) -> Array:
            sums = over_all(_sums, (problem.linear.chart, [(d.trial, d.fit.loss) for d in active]))
            notify(float(np.sqrt(sums[1] / sums[0])))
            return sums

        sums = monitor.stage("all data", one_pass)
        edges = np.cumsum([2 + descent.trial.vector.size for descent in active])
        for descent, part in zip(active, np.split(sums, edges[:-1]), strict=True):
            descent.take(part)
            monitor.current[descent.trial.layout.modes] = descent.fit
    return [descent.fit for descent in descents]
