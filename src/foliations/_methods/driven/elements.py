"""A new nonlinear element: where it sits, and the force with which its fit starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import factorial

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._types import Array
from ...kernels._feedback import BOUNDED
from .gains import ANGLES, adjoints_of, best_force, mixes, whitening_of
from .simulation import Simulation
from .start import peaked
from .terms import (
    MOST_DIRECTIONS,
    MOST_FORCES,
    bounded_directions,
    degree_of,
    with_directions,
    with_force,
)

CUBIC = 3  # the highest degree of a new element's force. Empirical (shaker).


class Element(NamedTuple):
    """A force that depends on one direction alone, as that of a spring or a damper at one place does."""

    gain: float  # the share of the loss that it is predicted to remove
    row: Array  # its direction, along which the largest value is 1
    powers: Array  # its coefficients, from the constant up


def elements(at: Simulation, order: int, of_inputs: bool) -> list[Element]:
    """Returns the best element in each of the `_planes`, with the largest gain first, if there is room for one."""
    model = at.model
    if len(model.forces) >= MOST_FORCES or len(bounded_directions(model)) >= MOST_DIRECTIONS:
        return []
    adjoints = adjoints_of(at)
    known = at.loss.sample.known
    points = at.points[:, : model.known]
    total = known.sum() * float(at.spread(known) @ at.loss.weight)
    found = []
    for plane in _planes(at, of_inputs):
        rows = whitening_of(points @ plane.T, np.ones((len(known), 1))).T @ np.vstack([np.eye(model.known)[-1], plane])
        if not len(rows):
            continue
        row = _best_mix(adjoints, points @ rows.T, order) @ rows
        row /= np.abs(points @ row).max() + 1e-300
        terms = np.vander(points @ row, order + 1, increasing=True)
        gradient_size, powers = best_force(adjoints, terms[:, 2:], terms[:, :2])
        found.append(Element(gradient_size**2 / total, row, powers))
    return sorted((element for element in found if element.gain > 0), key=lambda element: -element.gain)


def with_element(at: Simulation, element: Element) -> Feedback:
    """Returns the model with the element's direction and force, which acts on nothing yet."""
    order = max(len(element.powers) - 1, degree_of(at.model, BOUNDED))
    grown = with_directions(at.model, element.row[None], at.points, (BOUNDED,), order)
    degree = grown.monomials.degree
    pure = np.flatnonzero((grown.monomials.powers[:, -1] == degree) & (degree < len(element.powers)))
    force = np.zeros(len(degree))
    force[pure] = element.powers[degree[pure]]
    return with_force(grown, force)


def in_phase(start: Feedback, fitted: Feedback) -> Feedback | None:
    """Turns a new element's direction until the force, as it was `fitted`, pushes its mode as the inputs do.

    At one frequency, a turn of the direction and the opposite turn of the push cancel. Only the harmonics tell such
    models apart, so each is a local minimum. In a structure, all forces on a mode push it in the same phase.
    """
    lead = int(np.abs(start.directions[-1, :-1]).argmax())
    if lead >= start.size or not peaked(fitted)[lead]:
        return None
    pair = [lead, start.partner[lead]]
    drive = np.linalg.svd(fitted.step[pair, fitted.size : fitted.known - 1])[0][:, 0]
    turn = np.angle((complex(*drive) / complex(*fitted.step[pair, -1] + 1e-300)) ** 2) / 2  # a sign is no turn
    if abs(turn) < np.pi / ANGLES:
        return None
    turned = complex(*start.directions[-1, pair]) * np.exp(1j * turn)
    directions = start.directions.copy()
    directions[-1, pair] = [turned.real, turned.imag]
    return replace(start, directions=directions)


def _planes(at: Simulation, of_inputs: bool) -> list[Array]:
    """Returns pairs of rows that span each mode, the signals' slow states, and perhaps the inputs."""
    model = at.model
    unit = np.eye(model.size, model.known)
    states = np.arange(model.size)
    planes = [unit[[i, model.partner[i]]] for i in states[states < model.partner]]
    real = states[states == model.partner]
    if real.size:
        strongest = np.argsort(-(model.output[:, : model.size] ** 2).sum(0), kind="stable")
        planes.append(unit[[*real[np.argsort(np.argsort(strongest)[real])], *np.setdiff1d(strongest, real)][:2]])
    inputs = np.flatnonzero(at.loss.sample.driving)
    if of_inputs and inputs.size:
        planes.append(np.eye(model.known)[model.size + inputs[:2]])
    return planes


def _best_mix(adjoints: Array, values: Array, order: int) -> Array:
    """Returns the mix of the values whose powers from 2 to `order` make the best force."""
    monomials = Monomials.dense(values.shape[1], order)
    # Every mix's powers are combinations of the same monomials, so the samples are summed only once.
    basis, triangle = np.linalg.qr(monomials(values))
    adjoints = basis.T @ adjoints
    orderings = factorial(monomials.degree) / factorial(monomials.powers).prod(1)
    of_degree = monomials.degree[:, None] == np.arange(order + 1)

    def gradient_size(mix: Array) -> float:
        powers = triangle @ ((orderings * (mix**monomials.powers).prod(1))[:, None] * of_degree)
        return best_force(adjoints, powers[:, 2:], powers[:, :2])[0]

    return max(mixes(values.shape[1]), key=gradient_size)
