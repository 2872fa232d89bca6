"""Fitting (U, R): grow from a small model, choose the loss, and stop when growth no longer pays."""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np

from ..._algebra.monomials import Monomials
from ..._data.batch import Batch
from ..._exceptions import DataError
from ..._solver.choice import climb, surely_positive
from ..._types import Array
from .fit import Fit
from .foliation import Layout
from .losses import WILD, Iterate, noise_signs
from .problem import Problem
from .sizes import affordable_order, encoder_monomials, ladder, monomial_budget, richer_basis

_TOP_ORDER = 9  # beyond it, polynomials gain little within the data and swing outside
# typical relative errors at which a costly model stops growing, and any
_GOOD_ENOUGH = 5e-6
_EXCELLENT = 2.5e-7
_COSTLY_ORDER = 7  # lower ones take too little time to be worth sparing
_GROWTH = 1.25  # in the unknowns; an order that brings less is not worth a fit
_WORTHWHILE = 0.92  # held-out score after growth over that before
FINAL_STEPS = 25  # a sound fit needs under ten
_OVERFIT = 1.2  # held-out error over training error, from which the penalties are too weak
_MOST_RUNGS = 5  # each makes the penalties ten times stronger
_UNJUDGED = 30.0  # the penalties' factor without held-out data: clean misses are alike along a run, and count too much
_PLENTY = 2.0  # times the monomials, where the passes over large data will settle them
_LARGER = 1.6  # times the monomials, in a fit that looks for those which the budget left out
_DOUBTING = 0.3  # times the penalties, in a fit that looks for what they hide
_TIE = 1.03  # held-out errors this close go to the stronger penalty, which extrapolates more safely


@dataclass(frozen=True, eq=False)
class Choice:
    """The fit on the whole sample, and the one that was judged on data it had not seen."""

    fit: Fit
    judged: Fit | None
    held_out: Batch | None


def fit_main(problem: Problem) -> Choice:
    options = problem.options
    automatic = None in problem.options.orders
    training, held = problem.plan.split(problem.batch) if automatic else (problem.batch, None)
    if options.loss == "trajectory" and not problem.plan.long_runs:
        raise DataError("loss='trajectory' needs runs of five samples or more. Use loss='step' for pairs.")
    fit = _grow(problem, training, held, _follows_orbits(problem))
    if held is None:
        if not fit.loss.window:
            fit = replace(fit, strength=_UNJUDGED, converged=False)
        return Choice(fit if fit.converged else problem.improve(fit, training, FINAL_STEPS), None, None)
    judged = _regularise(problem, fit, training, held)
    if not judged.loss.window:  # a held-out run may go so far beyond the others that it would outweigh them all
        judged = replace(judged, loss=replace(judged.loss, cap=WILD))
    return Choice(problem.improve(judged, problem.batch, FINAL_STEPS), judged, held)


def one_size_larger(problem: Problem, fit: Fit) -> Fit:
    """What the next size would make of the data, with weaker penalties. The difference shows the fit's bias."""
    old = fit.foliation.layout
    budget = monomial_budget(old.basis, problem.batch)
    order = old.encoder.order + 2
    grows = old.encoder.order > 1 and fit.foliation.terms is None
    encoder = Monomials.dense(
        problem.dimension, affordable_order(problem.dimension, order, budget // 2) if grows else 1
    )
    most = min(int(_LARGER * len(old.encoder)), monomial_budget(old.basis, problem.batch, _LARGER))
    if grows and len(old.encoder) < min(most, comb(problem.dimension + old.encoder.order, problem.dimension)):
        encoder = encoder_monomials(problem, fit, problem.batch, order, most)
    of_map = max(affordable_order(len(old.own), old.conjugate.order + 2, budget // 2), old.conjugate.order)
    layout = old.resized(old.basis, encoder | old.encoder, of_map)
    return problem.improve(replace(fit, strength=_DOUBTING * fit.strength, settled=False), problem.batch, 3, 1, layout)


def _shows_noise(problem: Problem, fit: Fit, batch: Batch) -> bool:
    undecided = problem.options.loss == "auto" and problem.plan.long_runs
    return undecided and problem.plan.sensor_noise(*noise_signs(problem.iterate(fit, batch)))


def _follows_orbits(problem: Problem) -> bool:
    planned = problem.plan.follows_orbits(problem.linear.on_manifold, problem.linear_encoder)
    return problem.options.loss == "trajectory" or problem.options.loss == "auto" and planned


class _Rung(NamedTuple):
    fit: Fit
    score: Array  # on the held-out data
    last: bool = False  # whether no larger size is worth trying
    noisy: bool = False  # whether its misses show that it has the wrong loss


def _grow(problem: Problem, training: Batch, held: Batch | None, along_runs: bool) -> Fit:
    given = problem.options.orders
    orders = ladder(max(order or _TOP_ORDER for order in given))
    required = max(orders[0], *(order or 0 for order in given))

    def grown(best: _Rung, order: int) -> _Rung | None:
        if best.last:
            return None
        layout = _layout(problem, best.fit, training, order)
        if order > required and np.prod(layout.shape) < _GROWTH * np.prod(best.fit.foliation.layout.shape):
            return None
        if along_runs and order == orders[0]:
            trial = _along_growing_windows(problem, best.fit, training, layout)
        elif held is None:
            trial = problem.improve(best.fit, training, problem.warm_steps(best.fit), 3, layout)
        else:
            trial = problem.improve(best.fit, training, 3, 100 if along_runs else 5, layout)
        if not along_runs and _shows_noise(problem, trial, training):
            return _Rung(trial, best.score, last=True, noisy=True)
        if held is None:
            return _Rung(trial, best.score)
        trial, score = _judge(problem, best.fit, trial, training, held)
        if order > required and not _pays(best.score, score, along_runs):
            # Under noise the penalties keep spare terms harmless, and a model with one too few is biased.
            worse = _pays(score, best.score, True) if along_runs else score.sum() > best.score.sum()
            return None if worse else _Rung(trial, score, last=True)
        enough = _GOOD_ENOUGH if order >= _COSTLY_ORDER else _EXCELLENT
        return _Rung(trial, score, order >= required and not along_runs and (score.sum() / held.pairs) ** 2 < enough)

    top = climb(_Rung(problem.linear_fit(problem.modes), np.zeros(0)), orders, grown)
    return _grow(problem, training, held, True) if top.noisy else top.fit


def _along_growing_windows(problem: Problem, fit: Fit, training: Batch, layout: Layout) -> Fit:
    """A short window forgives a poor start."""
    while not problem.monitor.stopped and (window := problem.next_window(fit)) is not None:
        fit = problem.improve(replace(fit, loss=replace(fit.loss, window=window)), training, 4, 30, layout)
    return fit


def _judge(problem: Problem, before: Fit, trial: Fit, training: Batch, held: Batch) -> tuple[Fit, Array]:
    """A larger fit, and its score on the held-out data."""
    if not trial.loss.window and trial.steps == before.steps + 1:  # that step had only a guess for the new prior
        trial = problem.improve(trial, training, 3, 5)
    return trial, _score(problem.iterate(trial, held))


def _map_order(problem: Problem, old: Layout, order: int, budget: int) -> int:
    given = problem.options.orders[1]
    return max(min(order, given) if given else affordable_order(len(old.own), order, budget // 2), old.conjugate.order)


def _layout(problem: Problem, fit: Fit, training: Batch, order: int) -> Layout:
    of_encoder = problem.options.orders[0]
    basis = richer_basis(problem, fit, order)
    old = fit.foliation.layout
    budget = monomial_budget(basis, training, _PLENTY if problem.plan.large else 1.0)
    if problem.linear_encoder or not problem.others:
        encoder = Monomials.dense(problem.dimension, 1)
    elif of_encoder is None and problem.options.dense:
        encoder = (
            Monomials.dense(problem.dimension, affordable_order(problem.dimension, order, 2 * budget)) | old.encoder
        )
    else:
        encoder = encoder_monomials(problem, fit, training, min(order, of_encoder or order), budget)
    return old.resized(basis, encoder, _map_order(problem, old, order, budget))


def _score(iterate: Iterate) -> Array:
    """Each stretch's sum of errors. One-step errors span decades, so their roots keep a few from ruling it."""
    errors = _counted(iterate)
    batch = iterate.samples.batch
    return np.add.reduceat(errors if iterate.loss.window else np.sqrt(errors), batch.edges[:-1])


def _counted(iterate: Iterate) -> Array:
    """The errors that judge a fit. Where a step is wild the hull will take over, so how wild does not matter."""
    return np.fmin(iterate.error, 1e30 if iterate.loss.window else WILD)


def _pays(before: Array, after: Array, noisy: bool) -> bool:
    """Under noise no model removes much of the error, so there any gain beyond chance counts."""
    return bool(after.sum() < _WORTHWHILE * before.sum() or noisy and surely_positive(before - after, 2.0))


def _regularise(problem: Problem, fit: Fit, training: Batch, held: Batch) -> Fit:
    """Strengthen the penalties while held-out errors fall. They presume independent misses, so can be too weak."""

    def badness(candidate: Fit, batch: Batch) -> float:
        iterate = problem.iterate(candidate, batch)
        error = _counted(iterate)[iterate.samples.rows]
        return float(np.sqrt(error.mean()) * np.sqrt(error).mean())

    def stronger(best: tuple[Fit, float], _: int) -> tuple[Fit, float] | None:
        fit, least = best
        if least < _OVERFIT * badness(fit, training):
            return None
        trial = problem.improve(replace(fit, strength=10 * fit.strength, settled=True), training, 1, 3)
        error = badness(trial, held)
        return None if error > _TIE * least else (trial, min(least, error))

    return climb((fit, badness(fit, held)), range(_MOST_RUNGS), stronger)[0]
