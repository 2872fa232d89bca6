"""Fitting (V, S), whose zero set is the manifold: one small foliation for each of the other modes."""

from dataclasses import replace
from math import comb

import numpy as np

from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .gauss_newton import Fit
from .losses import Fade, Samples
from .main_foliation import leaves_undetermined
from .problem import Problem
from .sizes import ladder, monomial_budget

_MOST_DENSE = 500
_SLACK = 10.0  # the manifold enters the backbone only through the amplitude


def stacked_encoder(fits: list[Fit]) -> Polynomial:
    basis = max((fit.foliation.layout.basis for fit in fits), key=lambda b: b.size)
    return Polynomial.stack([fit.foliation.polynomials[0] for fit in fits], basis)


def fit_complement(problem: Problem, main: Fit) -> list[Fit]:
    """Dense and global if an order was given and that is cheap. Otherwise local: right near the manifold only."""
    if not problem.others:
        return []
    options, layout = problem.options, main.foliation.layout
    given = options.complement_order or options.order
    top = given or min(max(layout.encoder.order, layout.conjugate.order), 7)
    plain = leaves_undetermined(problem.runs, problem.options) and options.complement_order is None
    dense = (
        given
        and not plain
        and options.encoder in ("auto", "dense")
        and comb(problem.dimension + top, top) <= _MOST_DENSE
    )
    budget = monomial_budget(layout.basis, problem.batch.pairs) / max(len(problem.others) ** 0.5, 2)
    fits = [replace(problem.linear_fit((j,)), loss=replace(main.loss, scale=np.inf)) for j in problem.others]
    for order in ladder(top):
        fade = None if dense or plain else _fade(problem, fits)
        for k, mode in enumerate(problem.others):
            if dense:
                encoder = Monomials.dense(problem.dimension, order)
            else:
                encoder = _local_monomials(problem, mode, order, 0 if plain else budget)
            map_order = min(options.complement_map_order or (order if dense else 3), order)
            if order == top and options.complement_map_order:
                map_order = options.complement_map_order
            grown = problem.layout((mode,), layout.basis, encoder | fits[k].foliation.layout.encoder, map_order)
            start = replace(fits[k], loss=replace(fits[k].loss, fade=fade))
            slack = _SLACK**2 if main.loss.window else _SLACK
            fits[k] = problem.improve(start, problem.batch, 15 if order == top else 2, slack, grown)
    return fits


def _local_monomials(problem: Problem, mode: int, order: int, budget: float) -> Monomials:
    """The manifold's own shape to full order, then the lightest terms that lead away from it."""
    slots = problem.linear.slots
    costs = np.full(problem.dimension, np.inf)
    costs[[i for j in problem.modes for i in slots[j]]] = 1.0
    shape = Monomials.weighted(costs, order, 250)
    costs = np.where(costs == 1, 1.0, 2.5)
    costs[list(slots[mode])] = 2.0
    return shape | Monomials.weighted(costs, order + 0.5 if order > 1 else 1, budget)


def _fade(problem: Problem, fits: list[Fit]) -> Fade:
    fade = Fade(stacked_encoder(fits), 1.0)
    samples = Samples(problem.batch, replace(fits[0].loss, fade=None), fits[0].loss.centre.basis)
    return replace(fade, width=max(float(np.median(fade.relative_distance(samples.batch, samples.amplitude))), 0.1))
