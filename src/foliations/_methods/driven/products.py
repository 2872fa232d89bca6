"""The sums of products of the signals' sensitivities, which make up the normal equations of a simulation error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._algebra.polynomial import symmetric_sum
from ..._threads import contiguous, lanes, launch
from ..._types import Array
from ..._work import worked
from ...kernels._sensitivities import feedback_gradient, feedback_normal, modal_gram
from ...kernels._simd import in_packs
from .loss import DIRECTION, FORCE, Loss

_MOST_LANES = 4  # partial sums of the normal equations that are built in parallel. Budget.
_WAVE_NUMBERS = 2**26  # sensitivities that one call of the kernel sums, so that progress can be reported. Convention.
_KERNEL_SPEED = 4  # sensitivities that it sums while NumPy makes a few passes over one number. Convention.


class Products(NamedTuple):
    """Weighted products of the derivatives by the free entries, and by each window's start."""

    head: Array  # of the free entries' with each other
    descent: Array  # of theirs with the residuals
    side: Array  # (signals, point, free entries): of theirs with the output's
    starts: Array  # (windows, states, columns): with the start's, the free entries', the residuals and the output's


def sensitivity_products(model: Feedback, loss: Loss, points: Array, residual: Array) -> Products:
    if not len(model.directions):
        return _of_modes(model, loss, points, residual)
    size = model.size
    last = size + len(loss.free)
    root = np.sqrt(loss.weight)
    gram, cross, starts = _under_feedback(model, loss, points, residual, loss.free, points.shape[1])
    own = symmetric_sum(gram)[size:, size:]
    side = root[:, None, None] * cross[..., size:last].sum(0).transpose(1, 0, 2)
    starts[..., last + 1 :] *= np.repeat(root, points.shape[1])
    return Products(own[:-1, :-1], own[-1, :-1], side, starts)


def start_products(model: Feedback, loss: Loss, points: Array, residual: Array) -> Array:
    """Returns the `starts` of the products for a model that has no other unknowns."""
    return _under_feedback(model, loss, points, residual, loss.free[:0], 0)[2]


def residual_products(model: Feedback, loss: Loss, points: Array, weighted: Array) -> Array:
    """Returns (windows, states and free entries): the products of their derivatives with these weighted residuals."""
    products = np.empty((len(loss.edges) - 1, model.size + len(loss.free)))
    arrays = points, contiguous(model.output[:, model.inside]), weighted, _targets_and_sources(model, loss.free)
    launch(feedback_gradient, len(products), _band(model), *model.tables[2:], loss.edges, *arrays, products)
    return products


def _waves(edges: Array, count: int, numbers: int) -> Iterator[tuple[Array, slice]]:
    """Yields the edges and the range of the windows for each call of a kernel, which sums so many numbers in all."""
    windows = len(edges) - 1
    each = numbers // windows
    wave = count * (_WAVE_NUMBERS // (count * each) + 1)
    for first in range(0, windows, wave):
        own = edges[first : first + wave + 1]
        yield own, slice(first, first + wave)
        worked((len(own) - 1) * each // _KERNEL_SPEED)


def _under_feedback(
    model: Feedback, loss: Loss, points: Array, residual: Array, free: Array, regressors: int
) -> tuple[Array, Array, Array]:
    root = np.sqrt(loss.weight)
    width = model.size + len(free) + 1
    signals = len(root)
    windows = len(loss.edges) - 1
    count = min(lanes(windows, 1, 8 * width * (width + signals * regressors)), _MOST_LANES)
    gram = np.zeros((count, in_packs(width), in_packs(width)))
    cross = np.zeros((count, regressors, signals * in_packs(width)))
    starts = np.zeros((windows, model.size, width + signals * regressors))
    output = contiguous(root[:, None] * model.output[:, model.inside])
    arrays = points, output, root, residual, loss.used, _targets_and_sources(model, free)
    tables = _band(model), *model.tables[2:]
    for edges, own in _waves(loss.edges, count, int(len(points) + loss.used.sum() * signals) * width):
        launch(feedback_normal, count, *tables, edges, *arrays, gram, cross, starts[own])
    starts[..., : model.size] += np.triu(starts[..., : model.size], 1).transpose(0, 2, 1)
    return gram[:, :width, :width], cross.reshape(count, regressors, signals, in_packs(width)), starts


def _band(model: Feedback) -> Array:
    """Returns the step in the layout of `feedback_normal`. In a fit, the two states of a mode are neighbours."""
    own = model.step[:, : model.size]
    diagonals = np.r_[0.0, np.diag(own, -1)], np.diag(own), np.r_[np.diag(own, 1), 0.0]
    return contiguous(np.column_stack([*diagonals, model.step[:, model.known :], np.zeros(model.size)]))


def _targets_and_sources(model: Feedback, free: Array) -> Array:
    """Returns the `free` entries in the layout of `feedback_normal`."""
    table, row, column = free.T
    first_target = np.select([table == FORCE, table == DIRECTION], [model.size, len(model.inside)])
    return contiguous(np.c_[first_target + row, np.where(table == FORCE, model.step.shape[1], 0) + column], np.int64)


def _of_modes(model: Feedback, loss: Loss, points: Array, residual: Array) -> Products:
    """Without feedback an unknown moves one mode, so the kernel sums products of states, however many the signals."""
    size = model.size
    targets = np.r_[np.arange(size), loss.free[:, 1]]
    pushes = np.c_[np.r_[np.full(size, -1), loss.free[:, 2]], np.minimum(targets, model.partner[targets])]
    distinct, column = np.unique(pushes, axis=0, return_inverse=True)
    sources, firsts = distinct.T
    blocks, shapes = _blocks_and_shapes(model)
    first_point = 2 * len(distinct)
    first_residual = first_point + points.shape[1]
    width = first_residual + len(loss.weight)
    windows = len(loss.edges) - 1
    count = min(lanes(windows, 1, 8 * width**2), _MOST_LANES)
    gram = np.zeros((count, width, width))
    starts = np.zeros((windows, 2 * np.count_nonzero(sources < 0), width))
    tables = blocks[firsts], contiguous(sources, np.int64)
    for edges, own in _waves(loss.edges, count, int(len(points) + loss.used.sum()) * width):
        launch(modal_gram, count, *tables, edges, points, residual, loss.used, gram, starts[own])
    states = 2 * column.reshape(-1, 1) + np.arange(2)  # the two entries of a row that each derivative is made of
    shapes = shapes[:, targets]
    weighted = loss.weight[:, None, None] * shapes

    def of_signals(sums: Array, own: slice) -> tuple[Array, Array, Array]:
        """Returns the products of these derivatives with all the others, with the residuals and with the output's."""
        rows = sums[..., states[own], :]
        mixes = np.tensordot(weighted[:, own], shapes, (0, 0))
        return (
            np.einsum("...ikpl,ikpl->...ip", rows[..., states], mixes),
            np.einsum("...ikc,cik->...i", rows[..., first_residual:], weighted[:, own]),
            weighted[:, own].transpose(1, 0, 2) @ rows[..., first_point:first_residual],
        )

    head, descent, side = of_signals(symmetric_sum(gram), slice(size, None))
    others, left, outputs = of_signals(starts, slice(size))
    starts = np.concatenate([others, left[..., None], outputs.reshape(windows, size, -1)], 2)
    return Products(head[:, size:], descent, side.transpose(1, 2, 0), starts)


def _blocks_and_shapes(model: Feedback) -> tuple[Array, Array]:
    """Returns the step of each state's mode, and (signals, states, 2): how the signals follow a push on that state.

    They follow the two states of a mode that is pushed on its first. With its step A, a push on the second equals
    (A - A[0, 0]) / A[1, 0] times one on the first, and that matrix commutes with A.
    """
    states = np.arange(model.size)
    pairs = np.sort(np.c_[states, model.partner], 1)
    blocks = model.step[pairs[:, :, None], pairs[:, None]]
    blocks[states == model.partner] *= [[1, 0], [0, 0]]
    second = blocks[states > model.partner]
    turns = np.tile(np.eye(2), (model.size, 1, 1))
    turns[states > model.partner] = (second - second[:, :1, :1] * np.eye(2)) / second[:, 1:, :1]
    return blocks, np.einsum("cij,ijk->cik", model.output[:, pairs], turns)
