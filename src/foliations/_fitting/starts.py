"""Made-up runs that fill the gaps between the measured starts.

A forecast inherits the encoders' errors at its start. Starts are also where the data are sparsest, one to a run,
so with several foliations, whose errors add up, the runs' first steps are made up from a surrogate.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from .._data.batch import Batch, edges_of, joined
from .._linear.regression import norms
from .._types import Array
from .losses import Residual
from .main_foliation import FINAL_STEPS, Choice, mean_error
from .problem import Problem
from .surrogate import Surrogate

_RUNS, _STEPS = 2000, 3  # twice the runs gave no better model, and later steps lie among the data
_POOR = 1e-3  # a mean error in the first steps of unseen runs, from which forecasts are about a per cent off
_UNSEEN = 1.5  # times the error at the starts that were fitted: below this, monomials are lacking, and not starts
_BETTER = 0.5  # of the error, which the surrogate's must be below
_RELAXED = 10.0  # the penalties' fall, now that they have fewer gaps to bridge


def with_more_starts(problem: Problem, choices: list[Choice]) -> list[Choice]:
    """Each foliation refitted with made-up runs, if they make it better on the real ones that were held out."""
    if len(choices) == 1 or problem.plan.large or not problem.plan.spares_runs or problem.monitor.stopped:
        return choices
    training, held = problem.split()
    seen, early = (b.stretches(b.edges[:-1], np.minimum(b.lengths, _STEPS + 1)) for b in (training, held))
    surrogate = cache(lambda: Surrogate.fitted(training, len(problem.rotation)))

    @cache
    def batches() -> tuple[Batch, Batch]:
        made_up = made_up_runs(training, surrogate(), problem.rotation)
        return joined([training, made_up]), joined([problem.batch, made_up])

    def refitted(part: Problem, choice: Choice) -> Choice:
        if (judged := choice.judged) is None or judged.loss.window or choice.fit.foliation.terms is not None:
            return choice
        unseen = part.residual(judged, early)
        if (error := mean_error(unseen)) < max(_POOR, _UNSEEN * mean_error(part.residual(judged, seen))):
            return choice
        if not _miss(surrogate(), unseen) < _BETTER * error:
            return choice
        wider = replace(part, batch=batches()[1])  # which remembers no blocks
        strength, loss = max(judged.strength / _RELAXED, 1.0), replace(judged.loss, doubt=None)
        trial = wider.improve(replace(judged, strength=strength, loss=loss, settled=False), batches()[0], 3, 5)
        if not mean_error(part.residual(trial, held)) < mean_error(part.residual(judged, held)):
            return choice
        return Choice(wider.improve(trial, wider.batch, FINAL_STEPS, 3), trial, held, _RUNS)

    return [refitted(part, choice) for part, choice in zip(problem.parts, choices, strict=True)]


def _miss(step: Surrogate, residual: Residual) -> float:
    """The surrogate's mean error in a foliation's coordinates, as that foliation's is measured."""
    samples, rows = residual.samples, residual.samples.rows
    miss = step(samples.batch.states[rows], samples.batch.where[rows]) - samples.batch.states[rows + 1]
    return float(np.mean(norms(miss[:, residual.foliation.layout.own]) * samples.emphasis[1][rows]))


def made_up_runs(batch: Batch, step: Surrogate, rotation: Array) -> Batch:
    """Each start is a blend of two real ones, and as far from their mean as the first."""
    rng, first = np.random.default_rng(0), batch.edges[np.unique(batch.runs, return_index=True)[1]]
    mean = batch.states[first].mean(0)
    real = batch.states[first] - mean
    a, b = rng.integers(len(first), size=(2, _RUNS))
    angle = rng.uniform(0, 2 * np.pi, (_RUNS, 1))
    blend, whiten = np.cos(angle) * real[a] + np.sin(angle) * real[b], np.linalg.pinv(np.linalg.qr(real, "r"), 1e-6)
    x = [mean + blend * (norms(real[a] @ whiten) / (norms(blend @ whiten) + 1e-300))[:, None]]
    advance = np.r_[rotation, np.zeros(batch.where.shape[1] - len(rotation))]
    where = batch.where[first[a], None] + np.arange(_STEPS + 1)[:, None] * advance
    for k in range(_STEPS):
        x.append(step(x[-1], where[:, k]))
    count = _RUNS * (_STEPS + 1)
    states, runs = np.stack(x, 1).reshape(count, -1), -1 - np.arange(_RUNS)
    return Batch(states, where.reshape(count, len(advance)), edges_of(np.full(_RUNS, _STEPS + 1)), runs)
