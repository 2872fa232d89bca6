"""The stages that add compressed terms to a fitted polynomial encoder."""

from dataclasses import replace

from .compressed_start import compressed
from .main_foliation import Choice
from .problem import Problem

_MOST_STEPS = 60  # Gauss-Newton steps in a stage; tensors converge slowly. Budget.
_LEAST_ORDER = 3  # of the compressed encoder, unless the user gives an order. Empirical (states).


def with_compressed_terms(problem: Problem, choice: Choice) -> Choice:
    """The choice with the terms of `encoder="compressed"`, unless its encoder is linear."""
    order = problem.options.orders[0] or max(choice.fit.foliation.layout.encoder.order, _LEAST_ORDER)
    if order == 1 or not problem.others or problem.linear_encoder or problem.monitor.stopped:
        return choice
    polynomial = choice.judged or choice.fit
    foliation = compressed(polynomial.foliation, problem.batch.states, order)
    start = replace(polynomial, foliation=foliation, converged=False, settled=False)
    if choice.held_out is None:
        return Choice(problem.improve(start, problem.batch, _MOST_STEPS), None, None)
    judged = problem.improve(start, problem.plan.split(problem.batch)[0], _MOST_STEPS)
    return Choice(problem.improve(judged, problem.batch, _MOST_STEPS), judged, choice.held_out)
