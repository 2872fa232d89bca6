"""From a fit in scaled signals to a model in the user's units, in modal form about its state of rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._algebra.norms import norms
from ..._data.dataset import Dataset
from ..._linear.realisation import members, modal_frame, partners
from ..._records.excitation import Excitation
from ..._reduced.feedback.model import FeedbackModel
from ..._types import Array
from ...kernels._feedback import RAW
from .integrators import Integrators
from .rest import state_of_rest
from .simulation import Simulation

_RADIUS_QUANTILE = 0.999  # the quantile of a mode's radius that is trusted, and scaled to 1. Empirical (shaker).
_ONE_SAMPLE_CONDITION = 30.0  # the condition number up to which one sample gives the state. Empirical (shaker).
# A window will do if its condition number is within this factor of the best. Empirical (shaker).
_CONDITION_SLACK = 3.0
_MOST_DELAYS = 64  # delays in the encoder's window, unless the states need more. Budget.
_LONGEST_SPAN = 4096  # samples that the encoder's window may span. Budget.
_SPANS_TRIED = 19  # lengths of that window that are compared. Budget.
# Decay rate over frequency, above which a pair counts as two real poles. It then overshoots by exp(-2 pi) = 0.2%, which
# no test tells from real poles.
_OVERDAMPED = 2.0


class Modal(NamedTuple):
    """The fit about its rest, in real modal form."""

    model: Feedback
    values: Array  # one multiplier of each pair
    states: Array  # at the samples


def about_rest(model: Feedback, at: Simulation, excitation: Excitation, sums: Integrators) -> Modal:
    """Returns the fit centred on its state of rest, in real modal form.

    The forces and their slopes then vanish at rest, so the multipliers of the step's linear part are the modes'.
    """
    size = model.size
    known = model.known
    point = state_of_rest(model, at, excitation)
    slopes = model.evaluate(point[None])[1][0]
    raw = np.c_[np.arange(len(model.reach)), np.full(len(model.reach), RAW)]
    variables = np.vstack([model.variables, raw])
    wider = model.with_monomials(variables, Monomials.of(len(variables), model.monomials.factors))
    # The forces' tangent moves into the linear part.
    tangent = slopes @ model.directions
    constant = point[known:] - tangent @ point[:known]
    tangent[:, -1] += constant
    wider.forces[:, 0] -= constant
    wider.forces[:, 1 + len(model.variables) : 1 + len(variables)] = -slopes
    step, output = (
        table + np.pad(table[:, known:] @ tangent, ((0, 0), (0, len(slopes)))) for table in (model.step, model.output)
    )
    centred = replace(wider, step=step, output=output).about(point[:size])
    centred, states = sums.added(centred, at.states - point[:size])
    values, frame = modal_frame(centred.step[:, : centred.size])
    states = np.linalg.solve(frame, states.T).T
    member = members(values)
    quantile = 1.0 if at.loss.sample.has_hits else _RADIUS_QUANTILE  # the motion just after a hit is brief, yet true
    radii = np.array([np.quantile(norms(states[:, member == j]), quantile) for j in range(len(values))]) + 1e-12
    return Modal(centred.in_frame(frame * radii[member], partners(values)), values, states / radii[member])


def dimensions_of(values: Array) -> list[tuple[int, ...]]:
    """Returns, for each multiplier, the dimensions of the modes that it stands for."""
    logs = np.log(values + 1e-300)
    dimensions: list[tuple[int, ...]] = []
    for value, log in zip(values, logs, strict=True):
        if value.imag <= 0:
            dimensions.append((1,))
        elif -log.real > _OVERDAMPED * log.imag:
            dimensions.append((1, 1))
        else:
            dimensions.append((2,))
    return dimensions


def finished(
    modal: Modal, order: Array, dimensions: tuple[int, ...], at: Simulation, excitation: Excitation, data: Dataset
) -> FeedbackModel:
    """Returns the model in the user's units, with its coordinates in this `order`."""
    assert data.inputs is not None
    model = modal.model
    reach = at.loss.sample.reach
    ordered = model.in_frame(np.eye(model.size)[:, order], np.argsort(order)[model.partner[order]])
    units = np.eye(model.known)
    scale = np.tile(excitation.scaling.scale, len(reach))
    units[model.size : -1] /= scale[:, None]
    units[model.size : -1, -1] = -np.tile(excitation.scaling.rest, len(reach)) / scale
    scaled = ordered.substituted(units)
    output = excitation.scaling.shapes.T @ scaled.output
    output[:, model.known - 1] += excitation.scaling.mean
    feedback = replace(scaled, output=output)
    names = (data.inputs.names, data.inputs.units)
    return FeedbackModel(data.dt, feedback, *names, reach[0], excitation.idle, dimensions, *_encoder(feedback))


def _encoder(model: Feedback) -> tuple[tuple[int, ...], Array]:
    """Returns the delays of the encoder's window, and the matrix that estimates the state from it.

    The window is the shortest that tells the modes apart nearly as well as any.
    """
    values, vectors = np.linalg.eig(model.step[:, : model.size])
    lengths = norms(model.output[:, : model.size])
    weight = np.where(lengths > 0, 1 / (lengths + 1e-300), 0.0)
    shapes = weight[:, None] * model.output[:, : model.size] @ vectors
    inverse = np.linalg.inv(vectors)

    def observability(delays: Array) -> Array:
        return ((values ** delays[:, None])[:, None] * shapes @ inverse).real.reshape(-1, model.size)

    def condition(rows: Array) -> float:
        squares = np.linalg.eigvalsh(np.nan_to_num(rows.T @ rows / (np.outer(norms(rows.T), norms(rows.T)) + 1e-300)))
        return float(np.sqrt(squares[-1] / max(squares[0], 1e-14)))

    most = max(_MOST_DELAYS, 2 * model.size // len(weight))
    spans = np.unique(np.geomspace(1, _LONGEST_SPAN, _SPANS_TRIED).astype(int))
    windows = [np.arange(0, span, -(-span // most)) for span in spans]
    conditions = np.array([condition(observability(window)) for window in windows])
    delays = windows[
        0
        if conditions[0] < _ONE_SAMPLE_CONDITION
        else int(np.argmax(conditions <= _CONDITION_SLACK * conditions.min()))
    ]
    return tuple(delays.tolist()), np.linalg.pinv(observability(delays), 1e-7) * np.tile(weight, len(delays))
