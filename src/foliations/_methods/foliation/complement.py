"""Fitting (V, S), whose zero set is the manifold: one small foliation for each of the other modes."""

from dataclasses import replace

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.ranks import median
from ..._data.batch import spread
from ..._types import Array
from .fit import Fit
from .losses import Fade, Samples
from .problem import Problem
from .sizes import monomial_budget

_TOP_ORDER = 7  # the highest automatic order of V; the manifold needs no more, whatever U has. Empirical (states).
_MOST_CURVED_DIMENSIONS = 4  # V gets curved leaves if the other modes have at most this many. Empirical (states).
_OTHER_COST = 2.0  # with curved leaves, what another mode's coordinate counts in V's degree. Empirical (states).
_CURVED_MAP_ORDER = 3  # the order of S with curved leaves. Empirical (states).
_FIRST_ORDER = 3  # the order of the fit that starts one of higher order. Empirical (states).
_LEAST_SLOPE = 0.4  # V counts as flat where its slope across the manifold falls from 1 to this. Empirical (states).
_FLAT_SHARE = 0.005  # curved leaves are given up if V is flat at this share of the samples. Empirical (states).
_SLOPE_ROWS = 4000  # samples at which that slope is checked. Budget.
# The least width of the weights about the manifold, as a share of the amplitude; a narrower one would leave too few
# samples. Empirical (states).
_NARROWEST_FADE = 0.05
# The factors on the tolerance are large, since the manifold enters the backbone only through the amplitude:
_STEP_SLACK = 40.0  # under the one-step loss. Empirical (states).
_TRAJECTORY_SLACK = 100.0  # under the trajectory loss. Empirical (states).
_FINAL_STEPS = 15  # most Gauss-Newton steps at the last order. Budget.


def stacked_encoder(fits: list[Fit]) -> Polynomial:
    basis = max((fit.foliation.layout.basis for fit in fits), key=lambda b: b.size)
    return Polynomial.stack([fit.foliation.polynomials[0] for fit in fits], basis)


def fit_complement(problem: Problem, main: Fit) -> list[Fit]:
    """Fit (V, S) to equation (9) of arXiv:2403.14514, with one fit for each of the other modes.

    The leaves are curved where that is cheap and stays sound. Otherwise V is x_other - graph(x_kept), and S is linear.
    The weights fade away from the manifold, because only V's zero set is used.
    """
    if not problem.others:
        return []
    options = problem.options
    layout = main.foliation.layout
    given = options.complement_order or options.order
    top = given or min(max(layout.encoder.order, layout.conjugate.order), _TOP_ORDER)
    orders = sorted({min(top, _FIRST_ORDER), top})
    costs = np.full(problem.dimension, np.inf)
    own = [i for j in problem.modes for i in problem.linear.slots[j]]
    costs[own] = 1.0
    determined = options.complement_order or not problem.linear_encoder
    budget = monomial_budget(layout.basis, problem.batch)
    if determined and problem.dimension - len(own) <= _MOST_CURVED_DIMENSIONS:
        curved_costs = np.minimum(costs, _OTHER_COST)
        fits = _fit(problem, main, orders, curved_costs, budget / len(problem.others), _CURVED_MAP_ORDER)
        if _transverse(problem, fits):
            return fits
    return _fit(problem, main, orders, costs, budget, 1)


def _fit(problem: Problem, main: Fit, orders: list[int], costs: Array, budget: float, map_order: int) -> list[Fit]:
    basis = main.foliation.layout.basis
    given = problem.options.complement_map_order
    fits = [
        replace(problem.linear_fit((j,)), loss=replace(main.loss, scale=np.inf, cap=np.inf)) for j in problem.others
    ]
    slack = _TRAJECTORY_SLACK if main.loss.window else _STEP_SLACK
    for order in orders:
        last = order == orders[-1]
        fade = _fade(problem, fits)
        encoder = Monomials.weighted(costs, order, budget)
        for k, mode in enumerate(problem.others):
            of_map = given if given and last else min(given or map_order, order)
            start = replace(fits[k], loss=replace(fits[k].loss, fade=fade))
            layout = problem.layout((mode,), basis, encoder | start.foliation.layout.encoder, of_map)
            most = _FINAL_STEPS if last else problem.warm_steps(main)
            fits[k] = problem.improve(start, problem.batch, most, slack, layout)
    return fits


def _transverse(problem: Problem, fits: list[Fit]) -> bool:
    """Whether V still measures distance from the manifold. It can lower its loss by flattening instead."""
    encoder = stacked_encoder(fits)
    rows = spread(len(problem.batch.states), _SLOPE_ROWS)
    others = np.concatenate([fit.foliation.layout.own for fit in fits])
    slope = encoder.jacobian(problem.batch.states[rows], encoder.basis(problem.batch.theta[rows]))[:, :, others]
    doubtful = slope[~(np.square(slope - np.eye(len(others))).sum((1, 2)) < (1 - _LEAST_SLOPE) ** 2)]
    flat = np.linalg.svd(doubtful, compute_uv=False)[:, -1] <= _LEAST_SLOPE
    return bool(np.count_nonzero(flat) < _FLAT_SHARE * len(rows))


def _fade(problem: Problem, fits: list[Fit]) -> Fade:
    fade = Fade(stacked_encoder(fits), 1.0)
    samples = Samples(problem.batch, replace(fits[0].loss, fade=None), fits[0].loss.centre.basis)
    return replace(fade, width=max(median(fade.relative_distance(samples.batch, samples.amplitude)), _NARROWEST_FADE))
