"""When the encoder is compressed, and the stages that take a fitted polynomial there."""

from dataclasses import replace
from math import comb

import numpy as np

from .._algebra.monomials import Monomials
from .._data.batch import Batch
from .._exceptions import DataError
from .compressed_descent import GOOD_ENOUGH, CompressedFoliation, descend
from .compressed_start import decompose
from .gauss_newton import Fit
from .losses import Samples
from .main_foliation import Choice, leaves_undetermined
from .options import Options
from .problem import Problem

_RANK = 6  # a core's normal equations cost its sixth power
_FEW_QUADRATICS = 100  # up to this many monomials, the quadratic terms stay in the polynomial
_MOST_STEPS = 60
_TRIAL_STEPS = 2
_PROMISING = 1.5  # held-out error just after compression over the polynomial's, up to which a trial is made
_WORTHWHILE = 0.9  # the same after the trial, below which the compressed encoder is kept


def compression_allowed(options: Options, uncertainty: bool, client: bool, pairs: int, most_pairs: int) -> bool:
    """Whether the rest of the call can work with a compressed encoder. If not, asking for one is refused."""
    if uncertainty:
        obstacle = "cannot be resampled for uncertainty=True. Leave uncertainty out"
    elif client:
        obstacle = "is fitted in this process, so it cannot use a client. Leave client out"
    elif pairs > most_pairs:
        obstacle = f"is fitted in memory on at most {most_pairs:,} pairs, but the data have {pairs:,}. Pass fewer runs"
    else:
        return options.encoder in ("auto", "compressed")
    if options.encoder == "compressed":
        raise DataError(f"encoder='compressed' {obstacle}, or use encoder='auto'.")
    return False


def compress(problem: Problem, choice: Choice) -> Choice:
    """The choice with a compressed encoder, if that was asked for or does better on the held-out data."""
    options, layout = problem.options, choice.fit.foliation.layout
    order = options.orders[0] or max(layout.encoder.order, 3)
    if order == 1 or not problem.others or leaves_undetermined(problem.runs, options) or problem.monitor.stopped:
        return choice  # the encoder is linear, or there is no time to change it
    if choice.judged is None or choice.held_out is None:
        if options.encoder != "compressed":
            return choice
        return Choice(_improve(problem, _start(problem, choice.fit, order), problem.batch, _MOST_STEPS), None, None)
    training, held = problem.split()[0], choice.held_out
    if options.encoder == "compressed":
        start = _start(problem, choice.judged, order)
    elif (winner := _trial(problem, choice.judged, training, held)) is not None:
        start = winner
    else:
        return choice
    judged = _improve(problem, start, training, _MOST_STEPS)
    if options.encoder != "compressed" and not _error(problem, judged, held) < _error(problem, choice.judged, held):
        problem.monitor.current[problem.modes] = choice.fit
        return choice
    return Choice(_improve(problem, judged, problem.batch, _MOST_STEPS), judged, held)


def _trial(problem: Problem, polynomial: Fit, training: Batch, held: Batch) -> Fit | None:
    """A cubic compressed fit, if a few steps make it clearly better than the polynomial.

    That happens where the polynomial had no room for all cubic terms, and those it has are of low rank.
    """
    encoder = polynomial.foliation.layout.encoder
    crowded = encoder.order > 1 and len(encoder) < comb(problem.dimension + 3, 3)
    if problem.options.orders[0] is not None or not crowded:
        return None
    rival, start = _error(problem, polynomial, held), _start(problem, polynomial, 3)
    assert isinstance(start.foliation, CompressedFoliation)
    # Being no larger than the polynomial keeps the trial cheap beside that fit.
    if start.foliation.size > polynomial.foliation.unknowns.size or rival < 10 * GOOD_ENOUGH * held.pairs:
        return None
    if not _error(problem, start, held) < _PROMISING * rival:
        return None
    standing = dict(problem.monitor.current)
    trial = _improve(problem, start, training, _TRIAL_STEPS)
    if _error(problem, trial, held) < _WORTHWHILE * rival and not problem.monitor.stopped:
        return trial
    problem.monitor.current.update(standing)
    return None


def _start(problem: Problem, fit: Fit, order: int) -> Fit:
    """The fit with its encoder's higher degrees compressed."""
    wide, count = fit.foliation.layout, problem.dimension
    low = 2 if order > 2 and comb(count + 2, 2) <= _FEW_QUADRATICS else 1
    layout = replace(wide, encoder=Monomials.of(count, (f for f in wide.encoder.factors if len(f) <= low)))
    encoder, conjugate = wide.split(fit.foliation.unknowns)
    unknowns = layout.join(encoder.coefficients[..., layout.encoder.positions(wide.encoder)], conjugate.coefficients)
    foreign, degrees = np.setdiff1d(np.arange(count), wide.own), tuple(range(low + 1, order + 1))
    sizes = (problem.batch.states**4).mean(0) ** 0.25  # high degrees act where a coordinate is large
    tensors = decompose(encoder, foreign, degrees, 0.5**wide.basis.level, sizes + 1e-6 * sizes.max(), _RANK)
    return replace(fit, foliation=CompressedFoliation(layout, unknowns, tensors), converged=False)


def _improve(problem: Problem, start: Fit, batch: Batch, most: int) -> Fit:
    monitor = problem.monitor
    if monitor.stopped:
        return replace(start, converged=False)
    fit = monitor.stage(
        "foliation, compressed",
        lambda notify: descend(
            start, Samples(batch, start.loss, start.foliation.layout.basis), problem.rotation, most, notify
        ),
    )
    monitor.current[problem.modes] = fit
    return fit


def _error(problem: Problem, fit: Fit, batch: Batch) -> float:
    return float(problem.at(fit, batch).error.sum())
