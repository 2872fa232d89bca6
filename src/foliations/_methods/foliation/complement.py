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
from .sizes import ladder, monomial_budget

_TOP_ORDER = 7  # the manifold needs no more, whatever the encoder has
_CURVED = 4  # other dimensions, up to which V gets curved leaves
# V's least slope across the manifold, where it starts with 1, and the share excused
_STEEP = 0.4
_RARE = 0.005
_NARROWEST = 0.05  # of the amplitude: weights that fade faster would leave too few samples
_SLACK = 10.0  # the manifold enters the backbone only through the amplitude


def stacked_encoder(fits: list[Fit]) -> Polynomial:
    basis = max((fit.foliation.layout.basis for fit in fits), key=lambda b: b.size)
    return Polynomial.stack([fit.foliation.polynomials[0] for fit in fits], basis)


def fit_complement(problem: Problem, main: Fit) -> list[Fit]:
    """Curved leaves where they are cheap and stay sound. Otherwise V is x_other - graph(x_kept), and S linear.

    The weights fade away from the manifold, because only its zero set is used.
    """
    if not problem.others:
        return []
    options = problem.options
    layout = main.foliation.layout
    given = options.complement_order or options.order
    top = given or min(max(layout.encoder.order, layout.conjugate.order), _TOP_ORDER)
    costs = np.full(problem.dimension, np.inf)
    own = [i for j in problem.modes for i in problem.linear.slots[j]]
    costs[own] = 1.0
    determined = options.complement_order or not problem.linear_encoder
    budget = monomial_budget(layout.basis, problem.batch)
    if determined and problem.dimension - len(own) <= _CURVED:
        fits = _fit(problem, main, ladder(top), np.minimum(costs, 2.0), budget / len(problem.others), 3)
        if _transverse(problem, fits):
            return fits
    return _fit(problem, main, sorted({min(top, 3), top}), costs, budget, 1)


def _fit(problem: Problem, main: Fit, orders: list[int], costs: Array, budget: float, map_order: int) -> list[Fit]:
    basis = main.foliation.layout.basis
    given = problem.options.complement_map_order
    fits = [
        replace(problem.linear_fit((j,)), loss=replace(main.loss, scale=np.inf, cap=np.inf)) for j in problem.others
    ]
    slack = _SLACK**2 if main.loss.window else _SLACK
    for order in orders:
        last = order == orders[-1]
        fade = _fade(problem, fits)
        encoder = Monomials.weighted(costs, order, budget)
        for k, mode in enumerate(problem.others):
            of_map = given if given and last else min(given or map_order, order)
            start = replace(fits[k], loss=replace(fits[k].loss, fade=fade))
            layout = problem.layout((mode,), basis, encoder | start.foliation.layout.encoder, of_map)
            fits[k] = problem.improve(start, problem.batch, 15 if last else problem.warm_steps(main), slack, layout)
    return fits


def _transverse(problem: Problem, fits: list[Fit]) -> bool:
    """Whether V still measures distance from the manifold. It can lower its loss by flattening instead."""
    encoder = stacked_encoder(fits)
    rows = spread(len(problem.batch.states), 4000)
    others = np.concatenate([fit.foliation.layout.own for fit in fits])
    slope = encoder.jacobian(problem.batch.states[rows], encoder.basis(problem.batch.theta[rows]))[:, :, others]
    doubtful = slope[~(np.square(slope - np.eye(len(others))).sum((1, 2)) < (1 - _STEEP) ** 2)]
    return bool(np.count_nonzero(np.linalg.svd(doubtful, compute_uv=False)[:, -1] <= _STEEP) < _RARE * len(rows))


def _fade(problem: Problem, fits: list[Fit]) -> Fade:
    fade = Fade(stacked_encoder(fits), 1.0)
    samples = Samples(problem.batch, replace(fits[0].loss, fade=None), fits[0].loss.centre.basis)
    return replace(fade, width=max(median(fade.relative_distance(samples.batch, samples.amplitude)), _NARROWEST))
