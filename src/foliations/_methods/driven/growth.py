"""Ways to give a driven model more room, or less. Each starts where the misses say that it would gain most.

Each returns None if it does not apply.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._linear.realisation import members, modal_frame, partners
from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .sample import LONGEST, Sample
from .simulation import Simulation
from .start import LASTING, MOST_STATES, WORTH, Runs, delay_of, peaked, without_twins

REACH = 1.6  # times the largest value along a direction, up to which a cubic is followed
CUBIC = 3
_MOST_DIRECTIONS, _MOST_FORCES, _MOST_KINKS, _MOST_TERMS = 4, 4, 2, 140  # a step costs the square of the unknowns
_FORCE = 0.2  # the RMS of a force, whose coefficients are then near 1
_ANGLES = 24  # at which a kink is tried
_HIDDEN = 4.0  # times what it does for the signals directly, that a mode may bring through the feedback
_IDLE = 0.3  # of the mean square miss: a mode that the others cannot make up for to within this is needed
_BROAD = 20.0  # times that, for a pole without a peak, which the others can also make up for by moving


class Grown(NamedTuple):
    model: Feedback
    states: Array  # at every sample
    sample: Sample | None = None  # if its taps have changed


Move = Callable[[Simulation], Grown | None]


def normalised(model: Feedback, points: Array) -> tuple[Feedback, Array]:
    """In real modal form, with modes of unit RMS and forces of a usual size, and its states."""
    values, frame = modal_frame(model.step[:, : model.size])
    member, states = members(values), np.linalg.solve(frame, points[:, : model.size].T).T
    sizes = np.sqrt(np.bincount(member, (states**2).mean(0)) / np.bincount(member))[member] + 1e-12
    moved = model.in_frame(frame * sizes, partners(values))
    gains = np.r_[np.ones(model.known), points[:, model.known :].std(0) / _FORCE + 1e-12]
    forces = moved.forces / gains[model.known :, None]
    return replace(moved, step=moved.step * gains, output=moved.output * gains, forces=forces), states / sizes


def _adjoints(at: Simulation) -> Array:
    """(samples, modes and signals): how the loss falls for a force on each, scaled by the response to a white one."""
    from scipy.signal import lfilter

    root = np.sqrt(at.loss.weight)
    miss = np.nan_to_num(at.miss) * root * at.loss.sample.known[:, None]
    values, frame = modal_frame(at.model.step[:, : at.model.size])
    shapes, member, rows = root[:, None] * at.model.output[:, : at.model.size] @ frame, members(values), [miss]
    for j, value in enumerate(values):
        shape = shapes[:, member == j] @ np.array([1, 1j])[: 1 + (value.imag > 0)]
        value = value / max(abs(value), 1.0)
        adjoint = lfilter([0, 1], [1, -value.conjugate()], (miss @ shape)[::-1])[::-1]
        adjoint *= np.sqrt(max(1 - abs(value) ** 2, 1 / LONGEST)) / (np.linalg.norm(shape) + 1e-300)
        rows.append(np.c_[adjoint.real, adjoint.imag])
    return np.hstack(rows)


def _whitening(features: Array, beside: Array) -> Array:
    """Coefficients on (beside, features) of orthonormal columns that span what the features add."""
    gram = beside.T @ beside
    explained = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram) + 1e-300), beside.T @ features)
    left = features - beside @ explained
    sizes, turn = np.linalg.eigh(left.T @ left)
    kept = sizes > max(1e-8 * sizes[-1], 1e-12 * (features**2).sum(0).max(), 1e-300)
    return np.vstack([-explained, np.eye(len(sizes))]) @ (turn[:, kept] / np.sqrt(sizes[kept]))


def _best_force(adjoints: Array, features: Array, beside: Array) -> tuple[float, Array]:
    """What one force made of the features promises, and its coefficients on (beside, features)."""
    whitening = _whitening(features, beside)
    if not whitening.size:
        return 0.0, np.zeros(len(whitening))
    _, sizes, turn = np.linalg.svd(np.c_[adjoints.T @ beside, adjoints.T @ features] @ whitening, full_matrices=False)
    return float(sizes[0]), whitening @ turn[0] * _FORCE * np.sqrt(len(features))


def _products(values: Array, low: int, high: int) -> Array:
    """The monomials of these degrees, in the order of `Monomials`."""
    columns: dict[tuple[int, ...], Array] = {(): np.ones(len(values))}
    for degree in range(1, high + 1):
        for factors in combinations_with_replacement(range(values.shape[1]), degree):
            columns[factors] = columns[factors[:-1]] * values[:, factors[-1]]
    return np.transpose([column for factors, column in columns.items() if len(factors) >= low])


def _with_directions(model: Feedback, rows: Array, points: Array, kinds: tuple[int, ...], order: int = 0) -> Feedback:
    """With these directions, scaled to their data, and a variable of each kind on each."""
    rows = rows / (np.abs(points[:, : model.known] @ rows.T).max(0)[:, None] + 1e-300)
    new = [(len(model.directions) + d, kind) for kind in kinds for d in range(len(rows))]
    reach = np.r_[model.reach, np.full(len(rows), REACH)]
    wider = replace(model, directions=np.vstack([model.directions, rows]), reach=reach)
    return _with_terms(wider, np.vstack([model.variables, np.array(new, np.int64).reshape(-1, 2)]), order=order)


def _with_terms(model: Feedback, variables: Array, degree: int = 0, order: int = 0) -> Feedback:
    """Up to `order` in the bounded variables and `degree` in the soft ones, by default as in the model.

    Each kink multiplies the bounded variables.
    """
    bounded, soft, kinks = (np.flatnonzero(variables[:, 1] == kind).tolist() for kind in (BOUNDED, SOFT, KINK))
    terms = [
        tuple(bounded[i] for i in f) for f in Monomials.dense(len(bounded), order or _degree(model, BOUNDED)).factors
    ]
    costs = np.maximum(np.arange(len(soft)), 1)  # later directions only correct the first two
    terms += [tuple(soft[i] for i in f) for f in Monomials.weighted(costs, degree or _degree(model, SOFT)).factors]
    terms += [tuple(sorted((kink, other))) for kink in kinks for other in bounded]
    return model.with_monomials(variables, Monomials.of(len(variables), [*model.monomials.factors, *terms]))


def _degree(model: Feedback, kind: int) -> int:
    return int(model.monomials.powers[:, model.variables[:, 1] == kind].sum(1).max())


def _with_force(model: Feedback, coefficients: Array) -> Feedback:
    """It acts nowhere yet."""
    step, output = (np.pad(table, ((0, 0), (0, 1))) for table in (model.step, model.output))
    return replace(model, step=step, output=output, forces=np.vstack([model.forces, coefficients]))


def first_feedback(at: Simulation, order: int) -> list[tuple[float, Feedback]]:
    """One force in the plane of a mode, or of the signals' slow states, with the share of the loss that it
    promises to remove, the most promising first."""
    model, adjoints, unit = at.model, _adjoints(at), np.eye(at.model.size, at.model.known)
    states = np.arange(model.size)
    planes = [unit[[i, model.partner[i]]] for i in states[states < model.partner]]
    if (real := states[states == model.partner]).size:
        loudest = np.argsort(-(model.output[:, : model.size] ** 2).sum(0), kind="stable")
        planes.append(unit[[*real[np.argsort(np.argsort(loudest)[real])], *np.setdiff1d(loudest, real)][:2]])
    known = at.loss.sample.known
    found, total = [], known.sum() * float(at.spread(known) @ at.loss.weight)
    for plane in planes:
        values = at.points[:, : model.known] @ plane.T
        rows = _whitening(values, np.ones((len(values), 1))).T @ np.vstack([np.eye(model.known)[-1], plane])
        grown = _with_directions(model, rows, at.points, (BOUNDED,), order)
        terms = _products(at.points[:, : model.known] @ grown.directions.T, 0, order)
        promise, force = _best_force(adjoints, terms[:, 1 + len(rows) :], terms[:, : 1 + len(rows)])
        found.append((promise**2 / total, _with_force(grown, force)))
    return sorted((pair for pair in found if pair[0] > 0), key=lambda pair: -pair[0])


def more_forces(at: Simulation) -> Grown | None:
    model = at.model
    if len(model.forces) >= min(_MOST_FORCES, model.size + len(model.output)):
        return None
    terms = model.evaluate(at.points)[0]
    plain = model.monomials.degree < 2
    spanned = np.c_[np.eye(len(plain))[:, plain], model.forces.T]
    promise, force = _best_force(_adjoints(at), terms[:, ~plain], terms @ spanned)
    coefficients = np.c_[spanned, np.eye(len(plain))[:, ~plain]] @ force
    return Grown(_with_force(model, coefficients), at.states) if promise else None


def unchanged(at: Simulation) -> Grown:
    """Further steps alone, whose gain the next move would else be credited with."""
    return Grown(at.model, at.states)


def of_order(at: Simulation, order: int) -> Grown:
    return Grown(_with_terms(at.model, at.model.variables, order=order), at.states)


def retimed(at: Simulation) -> Grown | None:
    """With the delay that the signals show once the feedback's part is taken out of them."""
    model, sample = at.model, at.loss.sample
    linear = replace(model, forces=0 * model.forces)
    signals = np.nan_to_num(at.miss) + linear.simulate(at.points.copy(), sample.batch.edges) @ model.output.T
    present = -sample.reach[len(sample.reach) // 2]
    delay = delay_of(
        Runs.of(sample, signals, sample.batch.inputs), modal_frame(model.step[:, : model.size])[0], present
    )
    if delay == present:
        return None
    step, output, directions = model.step.copy(), model.output.copy(), model.directions.copy()
    taps = slice(model.size, model.known - 1)
    values, vectors = np.linalg.eig(step[:, : model.size])
    later = (vectors * np.where(np.abs(values) > LASTING, values + 0j, 1.0) ** (delay - present)) @ np.linalg.inv(
        vectors
    )
    step[:, taps], output[:, taps], directions[:, taps] = later.real @ step[:, taps], 0.0, 0.0
    return Grown(replace(model, step=step, output=output, directions=directions), at.states, sample.delayed(delay))


def more_terms(at: Simulation) -> Grown | None:
    """Beyond the cubic, terms are in variables that saturate, so that they cannot swing outside the data."""
    model, variables = at.model, at.model.variables
    if not (degree := _degree(model, SOFT)):
        variables = np.vstack([variables, variables[variables[:, 1] == BOUNDED] * [1, 0] + [0, SOFT]])
    grown = _with_terms(model, variables, max(degree + 2, 5))
    return Grown(grown, at.states) if len(grown.monomials) <= _MOST_TERMS else None


def _bounded_values(at: Simulation) -> tuple[Array, Array]:
    """The directions that have polynomials, and their values."""
    rows = at.model.directions[at.model.variables[at.model.variables[:, 1] == BOUNDED, 0]]
    return rows, at.points[:, : at.model.known] @ rows.T


def more_directions(at: Simulation) -> Grown | None:
    """To first order, a new direction enters as a factor on terms in the old ones."""
    model, (rows, values) = at.model, _bounded_values(at)
    if len(rows) >= min(_MOST_DIRECTIONS, model.size + at.loss.sample.inputs):
        return None
    near = np.r_[np.ones(model.size, bool), at.loss.sample.distance == 0, False]
    spanned = np.vstack([np.eye(model.known)[-1], rows, np.eye(model.known)[near]])
    points = at.points[:, : model.known]
    fresh = _whitening(points[:, near], points @ spanned[: 1 + len(rows)].T).T @ spanned
    if not len(fresh):
        return None
    factors, adjoints, along = _products(values, 1, CUBIC - 1), _adjoints(at), points @ fresh.T
    factors = np.c_[np.ones(len(points)), factors] @ _whitening(factors, np.ones((len(points), 1)))
    promise = np.vstack([adjoints.T @ (along * factor[:, None]) for factor in factors.T])
    row = np.linalg.svd(promise, full_matrices=False)[2][:1] @ fresh
    grown = _with_directions(model, row, at.points, (BOUNDED, SOFT)[: 1 + bool(_degree(model, SOFT))])
    return Grown(grown, at.states) if len(grown.monomials) <= _MOST_TERMS else None


def a_kink(at: Simulation) -> Grown | None:
    """Drag, friction, hysteresis and contact all hold the absolute value of one direction."""
    model, (rows, values) = at.model, _bounded_values(at)
    if (model.variables[:, 1] == KINK).sum() >= _MOST_KINKS:
        return None
    terms, adjoints = model.evaluate(at.points)[0], _adjoints(at)
    basis = np.c_[terms[:, :1], terms] @ _whitening(terms, terms[:, :1])
    basis = np.c_[basis, np.full(len(basis), len(basis) ** -0.5)]
    adjoints -= basis @ (basis.T @ adjoints)
    factors = np.c_[np.ones(len(values)), values]
    white = _whitening(values, factors[:, :1])[1:].T
    turns = np.pi * np.arange(_ANGLES) / _ANGLES
    pairs = [(i, j) for i in range(len(white)) for j in range(i)]
    trials = [np.cos(turn) * white[i] + np.sin(turn) * white[j] for i, j in pairs for turn in turns] or list(white)

    def promise(mix: Array) -> float:
        features = np.abs(values @ mix)[:, None] * factors
        explained = basis.T @ features
        left = features.T @ features - explained.T @ explained
        pulls = adjoints.T @ features
        return float(np.trace(pulls @ np.linalg.pinv(left, 1e-9) @ pulls.T))

    row = max(trials, key=promise)[None] @ rows
    return Grown(_with_directions(model, row, at.points, (KINK,)), at.states)


def more_modes(at: Simulation) -> Grown | None:
    """Those of a linear model of the misses, which louder misses had hidden."""
    return _with_modes(at, at.model)


def twin_modes(at: Simulation) -> Grown | None:
    """The same, even if they look like modes that are there. Such a pair can also mimic one nonlinear mode."""
    return _with_modes(at, None)


def _with_modes(at: Simulation, beside: Feedback | None) -> Grown | None:
    """The feedback's forces count as inputs here, since they may be all that moves a mode."""
    model, sample, old = at.model, at.loss.sample, at.model.size
    miss = np.nan_to_num(at.miss) * sample.known[:, None]
    size = float(np.sqrt((miss**2).mean())) + 1e-300
    acting = np.r_[old + np.flatnonzero(sample.distance == 0), model.known : model.step.shape[1]]
    gains = np.where(acting < model.known, 1.0, 1 / _FORCE)
    runs = Runs.of(sample, miss / size, at.points[:, acting] * gains)
    worth = WORTH / _HIDDEN if len(model.forces) else WORTH
    proposals = runs.proposals(MOST_STATES - old, worth) if old + 2 <= MOST_STATES else []
    if not proposals or not len((found := without_twins(proposals[0], beside)).poles) or found.worth().max() < worth:
        return None
    step, drive, _ = found.system()
    own = np.arange(old, old + len(step))
    wider = model.substituted(np.delete(np.eye(model.known + len(own)), own, 0))
    rows, output = np.zeros((len(own), wider.step.shape[1])), wider.output.copy()
    rows[:, own], rows[:, acting + len(own)] = step, drive * gains
    rows[:, wider.known - 1] = -drive @ (at.points[:, acting] * gains).mean(0)
    partner = np.r_[model.partner, old + partners(found.poles)]
    grown = replace(wider, step=np.vstack([wider.step, rows]), partner=partner)
    points = grown.simulate(np.insert(at.points, np.full(len(own), old), 0.0, 1), at.loss.edges)
    # A mode beyond the inputs' band acts much as the taps do, so those must change with it.
    columns = np.r_[own, own[-1] + 1 + np.flatnonzero(sample.distance < 2), wider.known - 1 : points.shape[1]]
    seen = points[np.ix_(sample.known, columns)]
    normal = seen.T @ seen
    output[:, columns] += np.linalg.solve(
        normal + np.diag(1e-6 * np.diag(normal) + 1e-300), seen.T @ miss[sample.known]
    ).T
    return Grown(*normalised(replace(grown, output=output), points))


def fewer_modes(at: Simulation) -> Grown | None:
    """Without the mode that the other states best make up for, in the signals and along the directions."""
    model, known = at.model, at.loss.sample.known
    firsts = np.flatnonzero(np.arange(model.size) <= model.partner)
    if len(firsts) < 2:
        return None
    gram = at.points[known].T @ at.points[known] / known.sum()
    best: tuple[float, Array, Array] = (_IDLE, np.zeros(0), np.zeros(0))
    spread, light = at.spread(known), peaked(model)
    for own in (np.unique([i, model.partner[i]]) for i in firsts):
        others = np.delete(np.arange(model.known), own)
        normal = gram[np.ix_(others, others)]
        stand_in = np.linalg.solve(normal + 1e-7 * np.eye(len(others)), gram[np.ix_(others, own)]).T
        lost = gram[np.ix_(own, own)] - stand_in @ gram[np.ix_(others, own)]
        rise = np.log1p(np.abs(np.einsum("ci,ij,cj->c", model.output[:, own], lost, model.output[:, own])) / spread)
        best = min(
            best, (float(rise.mean()) / (1.0 if light[own[0]] else _BROAD), own, stand_in), key=lambda entry: entry[0]
        )
    _, own, stand_in = best
    if not len(own):
        return None
    change, kept = np.delete(np.eye(model.known), own, 1), np.delete(np.arange(model.size), own)
    change[own] = stand_in
    smaller = model.substituted(change)
    step = np.delete(np.delete(model.step, own, 0), own, 1)
    return Grown(replace(smaller, step=step, partner=np.searchsorted(kept, model.partner[kept])), at.states[:, kept])
