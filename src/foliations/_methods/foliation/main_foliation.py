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

# The highest automatic order; beyond it, polynomials gain little within the data and swing outside. Empirical (states).
_TOP_ORDER = 9
_EXCELLENT = 2.5e-7  # the typical relative error at which any model stops growing. Empirical (states).
_GOOD_ENOUGH = 5e-6  # the typical relative error at which a costly model stops growing. Empirical (states).
_COSTLY_ORDER = 7  # the order from which a model is costly; lower ones take little time. Empirical (states).
_LEAST_GROWTH = 1.25  # an order that multiplies the unknowns by less is not worth a fit. Empirical (states).
_WORTHWHILE = 0.92  # growth pays if it takes the held-out score below this share of the last. Empirical (states).
# Under noise a costly model stops growing if its last order left this share of the score. What the next could gain is
# then less than the fit's own scatter, unless the data are large. Empirical (states).
_HARDLY_BETTER = 0.997
_STANDARD_ERRORS = 2.0  # under noise it also pays if its gain exceeds this many standard errors. Empirical (states).

_OVERFIT = 1.2  # held-out error over training error, from which the penalties are too weak. Empirical (states).
_PENALTY_RISE = 10  # the factor by which they are then strengthened. Empirical (states).
_MOST_PENALTY_RISES = 5  # in one fit. Budget.
# Held-out errors within this factor go to the stronger penalty, which extrapolates more safely. Empirical (states).
_TIE = 1.03
# The penalties' factor without held-out data: noise-free residuals are correlated along a run, and would count too
# much. Empirical (states).
_UNJUDGED_STRENGTH = 30.0

# The factor on the count of monomials, where passes over large data will settle them. Empirical (states).
_LARGE_DATA_BUDGET = 2.0
# The factor on that count in a fit that looks for monomials which were left out. Empirical (states).
_BIAS_CHECK_BUDGET = 1.6
_BIAS_CHECK_STRENGTH = 0.3  # the factor on the penalties in that fit, to show what they hide. Empirical (states).

FINAL_STEPS = 25  # most Gauss-Newton steps in the last stage; a sound fit needs under ten. Budget.
_TRIAL_STEPS = 3  # most steps in a fit that is only compared. Budget.
_WINDOW_STEPS = 4  # most steps at each length of window. Budget.
# Earlier stages converge more loosely than the last. Their factor on the tolerance is:
_WARM_SLACK = 3  # for an order without held-out data, and for a stronger penalty. Empirical (states).
_TRIAL_SLACK = 5  # for an order that held-out data judge, under the one-step loss. Empirical (states).
_TRAJECTORY_SLACK = 100  # for such an order under the trajectory loss. Empirical (states).
_WINDOW_SLACK = 30  # for each length of window. Empirical (states).


@dataclass(frozen=True, eq=False)
class Choice:
    """The fit on the whole sample, and the one that was judged on data it had not seen."""

    fit: Fit
    judged: Fit | None
    held_out: Batch | None


def fit_main(problem: Problem) -> Choice:
    """Fit (U, R) to the invariance equation, equation (6) of arXiv:2403.14514."""
    options = problem.options
    automatic = None in problem.options.orders
    training, held = problem.plan.split(problem.batch) if automatic else (problem.batch, None)
    if options.loss == "trajectory" and not problem.plan.long_runs:
        raise DataError("loss='trajectory' needs runs of five samples or more. Use loss='step' for pairs.")
    fit = _grow(problem, training, held, _follows_orbits(problem))
    if held is None:
        if not fit.loss.window:
            fit = replace(fit, strength=_UNJUDGED_STRENGTH, converged=False)
        return Choice(fit if fit.converged else problem.improve(fit, training, FINAL_STEPS), None, None)
    judged = _regularise(problem, fit, training, held)
    if not judged.loss.window:  # a held-out run may go so far beyond the others that it would outweigh them all
        judged = replace(judged, loss=replace(judged.loss, cap=WILD))
    return Choice(problem.improve(judged, problem.batch, FINAL_STEPS), judged, held)


def one_size_larger(problem: Problem, fit: Fit) -> Fit:
    """The fit redone at the next size and with weaker penalties. The difference shows the fit's bias."""
    old = fit.foliation.layout
    budget = monomial_budget(old.basis, problem.batch)
    order = old.encoder.order + 2
    grows = old.encoder.order > 1 and fit.foliation.terms is None
    encoder = Monomials.dense(
        problem.dimension, affordable_order(problem.dimension, order, budget // 2) if grows else 1
    )
    wanted = int(_BIAS_CHECK_BUDGET * len(old.encoder))
    most = min(wanted, monomial_budget(old.basis, problem.batch, _BIAS_CHECK_BUDGET))
    if grows and len(old.encoder) < min(most, comb(problem.dimension + old.encoder.order, problem.dimension)):
        encoder = encoder_monomials(problem, fit, problem.batch, order, most)
    of_map = max(affordable_order(len(old.own), old.conjugate.order + 2, budget // 2), old.conjugate.order)
    layout = old.resized(old.basis, encoder | old.encoder, of_map)
    start = replace(fit, strength=_BIAS_CHECK_STRENGTH * fit.strength, settled=False)
    return problem.improve(start, problem.batch, _TRIAL_STEPS, 1, layout)


def _shows_noise(problem: Problem, fit: Fit, batch: Batch) -> bool:
    undecided = problem.options.loss == "auto" and problem.plan.long_runs
    return undecided and problem.plan.sensor_noise(*noise_signs(problem.iterate(fit, batch)))


def _follows_orbits(problem: Problem) -> bool:
    planned = problem.plan.follows_orbits(problem.linear.on_manifold, problem.linear_encoder)
    return problem.options.loss == "trajectory" or problem.options.loss == "auto" and planned


class _Rung(NamedTuple):
    """One size in the search over orders."""

    fit: Fit
    score: Array  # on the held-out data
    last: bool = False  # whether no larger size is worth trying
    noisy: bool = False  # whether its residuals show that it has the wrong loss


def _grow(problem: Problem, training: Batch, held: Batch | None, along_runs: bool) -> Fit:
    given = problem.options.orders
    orders = ladder(max(order or _TOP_ORDER for order in given))
    required = max(orders[0], *(order or 0 for order in given))

    def grown(best: _Rung, order: int) -> _Rung | None:
        if best.last:
            return None
        layout = _layout(problem, best.fit, training, order)
        if order > required and np.prod(layout.shape) < _LEAST_GROWTH * np.prod(best.fit.foliation.layout.shape):
            return None
        if along_runs and order == orders[0]:
            trial = _along_growing_windows(problem, best.fit, training, layout)
        elif held is None:
            trial = problem.improve(best.fit, training, problem.warm_steps(best.fit), _WARM_SLACK, layout)
        else:
            slack = _TRAJECTORY_SLACK if along_runs else _TRIAL_SLACK
            trial = problem.improve(best.fit, training, _TRIAL_STEPS, slack, layout)
        if not along_runs and _shows_noise(problem, trial, training):
            return _Rung(trial, best.score, last=True, noisy=True)
        if held is None:
            return _Rung(trial, best.score)
        trial, score = _judge(problem, best.fit, trial, training, held)
        if order > required and not _pays(best.score, score, along_runs):
            # Under noise the penalties keep spare terms harmless, and a model with one too few is biased.
            worse = _pays(score, best.score, True) if along_runs else score.sum() > best.score.sum()
            return None if worse else _Rung(trial, score, last=True)
        costly = order >= _COSTLY_ORDER
        if along_runs:
            enough = costly and not problem.plan.large and score.sum() > _HARDLY_BETTER * best.score.sum()
        else:
            enough = (score.sum() / held.pairs) ** 2 < (_GOOD_ENOUGH if costly else _EXCELLENT)
        return _Rung(trial, score, order >= required and enough)

    top = climb(_Rung(problem.linear_fit(problem.modes), np.zeros(0)), orders, grown)
    return _grow(problem, training, held, True) if top.noisy else top.fit


def _along_growing_windows(problem: Problem, fit: Fit, training: Batch, layout: Layout) -> Fit:
    """Fit the trajectory loss on ever longer windows, because a short window forgives a poor start."""
    while not problem.monitor.stopped and (window := problem.next_window(fit)) is not None:
        start = replace(fit, loss=replace(fit.loss, window=window))
        fit = problem.improve(start, training, _WINDOW_STEPS, _WINDOW_SLACK, layout)
    return fit


def _judge(problem: Problem, before: Fit, trial: Fit, training: Batch, held: Batch) -> tuple[Fit, Array]:
    """A larger fit, and its score on the held-out data."""
    if not trial.loss.window and trial.steps == before.steps + 1:  # that step had only a guess for the new prior
        trial = problem.improve(trial, training, _TRIAL_STEPS, _TRIAL_SLACK)
    return trial, _score(problem.iterate(trial, held))


def _map_order(problem: Problem, old: Layout, order: int, budget: int) -> int:
    given = problem.options.orders[1]
    return max(min(order, given) if given else affordable_order(len(old.own), order, budget // 2), old.conjugate.order)


def _layout(problem: Problem, fit: Fit, training: Batch, order: int) -> Layout:
    of_encoder = problem.options.orders[0]
    basis = richer_basis(problem, fit, order)
    old = fit.foliation.layout
    budget = monomial_budget(basis, training, _LARGE_DATA_BUDGET if problem.plan.large else 1.0)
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
    """Each stretch's sum of errors. One-step errors span decades, so their roots keep a few from dominating."""
    errors = _counted(iterate)
    batch = iterate.samples.batch
    return np.add.reduceat(errors if iterate.loss.window else np.sqrt(errors), batch.edges[:-1])


def _counted(iterate: Iterate) -> Array:
    """The errors that judge a fit, capped: where a step is wild, the region of validity will bound the model."""
    return np.fmin(iterate.error, 1e30 if iterate.loss.window else WILD)


def _pays(before: Array, after: Array, noisy: bool) -> bool:
    """Whether the score has fallen enough. Under noise no model removes much error, so any significant gain counts."""
    return bool(after.sum() < _WORTHWHILE * before.sum() or noisy and surely_positive(before - after, _STANDARD_ERRORS))


def _regularise(problem: Problem, fit: Fit, training: Batch, held: Batch) -> Fit:
    """Strengthen the penalties while held-out errors fall. They presume independent residuals, so can be too weak."""

    def typical_error(candidate: Fit, batch: Batch) -> float:
        iterate = problem.iterate(candidate, batch)
        error = _counted(iterate)[iterate.samples.rows]
        return float(np.sqrt(error.mean()) * np.sqrt(error).mean())

    def stronger(best: tuple[Fit, float], _: int) -> tuple[Fit, float] | None:
        fit, least = best
        if least < _OVERFIT * typical_error(fit, training):
            return None
        start = replace(fit, strength=_PENALTY_RISE * fit.strength, settled=True)
        trial = problem.improve(start, training, 1, _WARM_SLACK)
        error = typical_error(trial, held)
        return None if error > _TIE * least else (trial, min(least, error))

    return climb((fit, typical_error(fit, held)), range(_MOST_PENALTY_RISES), stronger)[0]
