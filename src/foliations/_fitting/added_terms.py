"""When other terms are added to a fitted polynomial encoder, and the stages that fit them."""

from dataclasses import replace
from math import comb

from .._data.batch import Batch
from .gauss_newton import Fit
from .main_foliation import Choice
from .options import STARTS
from .problem import Problem

_GOOD_ENOUGH = 1e-5  # mean relative error of a polynomial that needs no rival
_TRIAL_STEPS, _MOST_STEPS = 2, 60  # a gain shows at once, but tensors then converge slowly
_LARGER = 1.25  # unknowns over the polynomial's, up to which the trial is cheap beside that fit
_PROMISING = 1.5  # held-out error just after compression over the polynomial's, up to which a trial is made
_WORTHWHILE = 0.9  # the same after the trial, below which the compressed encoder is kept


def with_terms(problem: Problem, choice: Choice) -> Choice:
    """The choice with the terms that were asked for, or with compressed ones if they do better on held-out data."""
    options, layout = problem.options, choice.fit.foliation.layout
    asked = options.encoder in STARTS
    order = options.orders[0] or max(layout.encoder.order, 3)
    if order == 1 or not problem.others or problem.linear_encoder or problem.monitor.stopped:
        return choice  # the encoder is linear, or there is no time to change it
    if choice.judged is None or choice.held_out is None:
        if not asked:
            return choice
        start = _start(problem, choice.fit, options.encoder, order)
        return Choice(problem.improve(start, problem.batch, _MOST_STEPS), None, None)
    training, held, judged = problem.split()[0], choice.held_out, choice.judged
    rival = _start(problem, judged, options.encoder, order) if asked else _trial(problem, judged, training, held)
    rival = rival and problem.improve(rival, training, _MOST_STEPS)
    if rival is None or not (asked or _error(problem, rival, held) < _error(problem, judged, held)):
        problem.monitor.current[problem.modes] = choice.fit
        return choice
    return Choice(problem.improve(rival, problem.batch, _MOST_STEPS), rival, held)


def _trial(problem: Problem, polynomial: Fit, training: Batch, held: Batch) -> Fit | None:
    """A cubic compressed fit, if a few steps make it clearly better than the polynomial.

    That happens where the polynomial had no room for all cubic terms, and those it has are of low rank.
    """
    encoder, axes = polynomial.foliation.layout.encoder, polynomial.foliation.layout.axes
    crowded = axes is None and encoder.order > 1 and len(encoder) < comb(problem.dimension + 3, 3)
    if problem.options.encoder != "auto" or problem.options.orders[0] is not None or not crowded:
        return None
    rival, start = _error(problem, polynomial, held), _start(problem, polynomial, "compressed", 3)
    if start.foliation.vector.size > _LARGER * polynomial.foliation.vector.size or rival < _GOOD_ENOUGH * held.pairs:
        return None
    if not _error(problem, start, held) < _PROMISING * rival:
        return None
    trial = problem.improve(start, training, _TRIAL_STEPS)
    return trial if _error(problem, trial, held) < _WORTHWHILE * rival and not problem.monitor.stopped else None


def _start(problem: Problem, fit: Fit, name: str, order: int) -> Fit:
    foliation = STARTS[name](fit.foliation, problem.batch.states, order)
    return replace(fit, foliation=foliation, converged=False, settled=False)


def _error(problem: Problem, fit: Fit, batch: Batch) -> float:
    return float(problem.residual(fit, batch).error.sum())
