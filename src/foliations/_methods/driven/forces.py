"""Moves that resize the feedback. Each addition starts where the residuals say that it would gain most."""

from dataclasses import replace

import numpy as np
from scipy.special import factorial

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._linear.realisation import members, modal_frame
from ..._solver.step import dense_inverse
from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .moves import FORCE_SIZE, REACH, TOLERATED_RISE, Grown, normalised
from .sample import LONGEST_WINDOW
from .simulation import Simulation
from .start import peaked

CUBIC = 3  # the highest degree of the first force. Empirical (shaker).
_FIRST_SOFT_DEGREE = 5  # the degree at which terms in the saturating variables enter. Empirical (shaker).
# The next four bound the feedback's size, because a step costs the square of the unknowns.
_MOST_DIRECTIONS = 4  # directions with polynomials. Budget.
_MOST_FORCES = 4  # nonlinear forces. Budget.
_MOST_KINKS = 2  # directions that enter by their absolute value. Budget.
_MOST_TERMS = 140  # terms in each force. Budget.
# Minor parts stay in the directions if they hold a smaller share of their sum of squares, since they then do little
# harm under another excitation. Empirical (shaker).
_LEAST_MINOR_SHARE = 0.1
_PLAINER_RISE = TOLERATED_RISE / 4  # share of the mean square residual that dropping them may add. Empirical (shaker).
_ANGLES = 24  # angles in a plane at which a new direction is tried. Budget.


def _adjoints(at: Simulation) -> Array:
    """Returns how the loss falls for a force on each signal and each mode, as (samples, signals and modes).

    Each mode's columns are scaled by its response to a white force.
    """
    from scipy.signal import lfilter

    root = np.sqrt(at.loss.weight)
    residual = np.nan_to_num(at.residual) * root * at.loss.sample.known[:, None]
    values, frame = modal_frame(at.model.step[:, : at.model.size])
    shapes = root[:, None] * at.model.output[:, : at.model.size] @ frame
    member = members(values)
    rows = [residual]
    for j, value in enumerate(values):
        shape = shapes[:, member == j] @ np.array([1, 1j])[: 1 + (value.imag > 0)]
        value = value / max(abs(value), 1.0)
        adjoint = lfilter([0, 1], [1, -value.conjugate()], (residual @ shape)[::-1])[::-1]
        adjoint *= np.sqrt(max(1 - abs(value) ** 2, 1 / LONGEST_WINDOW)) / (np.linalg.norm(shape) + 1e-300)
        rows.append(np.c_[adjoint.real, adjoint.imag])
    return np.hstack(rows)


def _whitening(features: Array, beside: Array) -> Array:
    """Returns the coefficients on (beside, features) of orthonormal columns that span what the features add."""
    gram = beside.T @ beside
    explained = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram) + 1e-300), beside.T @ features)
    left = features - beside @ explained
    sizes, vectors = np.linalg.eigh(left.T @ left)
    kept = sizes > max(1e-8 * sizes[-1], 1e-12 * (features**2).sum(0).max(), 1e-300)
    return np.vstack([-explained, np.eye(len(sizes))]) @ (vectors[:, kept] / np.sqrt(sizes[kept]))


def _best_force(adjoints: Array, features: Array, beside: Array) -> tuple[float, Array]:
    """Finds the best force made of the features: its gradient's size, and coefficients on (beside, features)."""
    whitening = _whitening(features, beside)
    if not whitening.size:
        return 0.0, np.zeros(len(whitening))
    _, sizes, right = np.linalg.svd(np.c_[adjoints.T @ beside, adjoints.T @ features] @ whitening, full_matrices=False)
    return float(sizes[0]), whitening @ right[0] * FORCE_SIZE * np.sqrt(len(features))


def _with_directions(model: Feedback, rows: Array, points: Array, kinds: tuple[int, ...], order: int = 0) -> Feedback:
    """Returns the model with these directions added, scaled to their data, and a variable of each kind on each."""
    rows = rows / (np.abs(points[:, : model.known] @ rows.T).max(0)[:, None] + 1e-300)
    new = [(len(model.directions) + d, kind) for kind in kinds for d in range(len(rows))]
    reach = np.r_[model.reach, np.full(len(rows), REACH)]
    wider = replace(model, directions=np.vstack([model.directions, rows]), reach=reach)
    return _with_terms(wider, np.vstack([model.variables, np.array(new, np.int64).reshape(-1, 2)]), order=order)


def _with_terms(model: Feedback, variables: Array, degree: int = 0, order: int = 0) -> Feedback:
    """Returns the model with terms up to `order` in the bounded variables and `degree` in the soft ones.

    Both default to the model's own. Each kink multiplies the bounded variables.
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
    """Returns the model with one more force, which acts on no state or signal yet."""
    step, output = (np.pad(table, ((0, 0), (0, 1))) for table in (model.step, model.output))
    return replace(model, step=step, output=output, forces=np.vstack([model.forces, coefficients]))


def _mixes(count: int) -> list[Array]:
    """Returns unit vectors of `count` entries, at evenly spread angles in the plane of each two."""
    unit = np.eye(count)
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    pairs = [(i, j) for i in range(count) for j in range(i)]
    return [np.cos(angle) * unit[i] + np.sin(angle) * unit[j] for i, j in pairs for angle in angles] or list(unit)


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
    if of_inputs:
        planes.append(np.eye(model.known)[model.size + np.flatnonzero(at.loss.sample.distance == 0)[:2]])
    return planes


def first_feedback(at: Simulation, order: int, of_inputs: bool) -> list[tuple[float, Feedback]]:
    """Returns a model for each of the `_planes`, with one force along the best direction in that plane.

    Each comes with the share of the loss that it is predicted to remove, the largest first.
    """
    model = at.model
    adjoints = _adjoints(at)
    known = at.loss.sample.known
    total = known.sum() * float(at.spread(known) @ at.loss.weight)
    found = []
    for plane in _planes(at, of_inputs):
        rows = _whitening(at.points @ plane.T, np.ones((len(known), 1))).T @ np.vstack([np.eye(model.known)[-1], plane])
        if not len(rows):
            continue
        row = _best_mix(adjoints, at.points @ rows.T, order)[None] @ rows
        grown = _with_directions(model, row, at.points, (BOUNDED,), order)
        terms = grown.monomials(at.points @ grown.directions.T)
        gradient_size, force = _best_force(adjoints, terms[:, 2:], terms[:, :2])
        found.append((gradient_size**2 / total, _with_force(grown, force)))
    return sorted((pair for pair in found if pair[0] > 0), key=lambda pair: -pair[0])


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
        return _best_force(adjoints, powers[:, 2:], powers[:, :2])[0]

    return max(_mixes(values.shape[1]), key=gradient_size)


def in_phase(start: Feedback, fitted: Feedback) -> Feedback | None:
    """Turns a first force's direction until the force, as it was `fitted`, pushes its mode as the inputs do.

    At one frequency, a turn of the direction and the opposite turn of the push cancel. Only the harmonics tell such
    models apart, so each is a local minimum. In a structure, all forces on a mode push it in the same phase.
    """
    lead = int(np.abs(start.directions[0, :-1]).argmax())
    if lead >= start.size or not peaked(fitted)[lead]:
        return None
    pair = [lead, start.partner[lead]]
    drive = np.linalg.svd(fitted.step[pair, fitted.size : fitted.known - 1])[0][:, 0]
    turn = np.angle((complex(*drive) / complex(*fitted.step[pair, -1] + 1e-300)) ** 2) / 2  # a sign is no turn
    if abs(turn) < np.pi / _ANGLES:
        return None
    turned = complex(*start.directions[0, pair]) * np.exp(1j * turn)
    directions = start.directions.copy()
    directions[0, pair] = [turned.real, turned.imag]
    return replace(start, directions=directions)


def more_forces(at: Simulation) -> Grown | None:
    model = at.model
    if len(model.forces) >= min(_MOST_FORCES, model.size + len(model.output)):
        return None
    terms = model.evaluate(at.points)[0]
    plain = model.monomials.degree < 2
    spanned = np.c_[np.eye(len(plain))[:, plain], model.forces.T]
    gradient_size, force = _best_force(_adjoints(at), terms[:, ~plain], terms @ spanned)
    coefficients = np.c_[spanned, np.eye(len(plain))[:, ~plain]] @ force
    return Grown(_with_force(model, coefficients), at.states) if gradient_size else None


def of_order(at: Simulation, order: int) -> Grown:
    return Grown(_with_terms(at.model, at.model.variables, order=order), at.states, -np.inf)


def no_feedback(at: Simulation, least_gain: float) -> Grown:
    """Returns the nearest linear model. A force may have gained only by making up for an inaccurate linear part."""
    model = at.model
    known = at.points[:, : at.model.known]
    nearest = dense_inverse(known.T @ known, np.full(model.known, 1e-6 * len(known)))(
        known.T @ at.points[:, model.known :]
    )
    change = np.vstack([np.eye(model.known), nearest.T])
    return Grown(
        *normalised(Feedback.linear(model.step @ change, model.output @ change, model.partner), known), least_gain
    )


def plainer_directions(at: Simulation) -> Grown | None:
    """Removes from the directions the inputs, and all modes with a resonance peak but the leading one.

    They return only as far as the data need them. While a mode was still missing they may have stood in for it, and no
    small step leads back from there.
    """
    model = at.model
    minor_states = peaked(at.model)
    if not len(model.directions):
        return None
    parts = (model.directions[:, : model.size] ** 2).sum(0)
    lead = int(((parts + parts[model.partner]) * minor_states).argmax())
    minor_states[[lead, model.partner[lead]]] = False
    minor = model.directions * np.r_[minor_states, np.ones(model.known - model.size - 1), 0.0]
    if (minor**2).sum() < _LEAST_MINOR_SHARE * (model.directions**2).sum():
        return None
    return Grown(replace(model, directions=model.directions - minor), at.states, -_PLAINER_RISE)


def more_terms(at: Simulation) -> Grown | None:
    """Adds terms beyond the cubic. They are in variables that saturate, so that they cannot swing outside the data."""
    model = at.model
    variables = at.model.variables
    degree = _degree(model, SOFT)
    if not degree:
        variables = np.vstack([variables, variables[variables[:, 1] == BOUNDED] * [1, 0] + [0, SOFT]])
    grown = _with_terms(model, variables, max(degree + 2, _FIRST_SOFT_DEGREE))
    return Grown(grown, at.states) if len(grown.monomials) <= _MOST_TERMS else None


def _bounded_directions(model: Feedback) -> Array:
    """Returns the directions that have polynomials."""
    return model.directions[model.variables[model.variables[:, 1] == BOUNDED, 0]]


def more_directions(at: Simulation) -> Grown | None:
    """Adds a direction. To first order, it enters as a factor on terms in the old ones."""
    model = at.model
    rows = _bounded_directions(model)
    if len(rows) >= min(_MOST_DIRECTIONS, model.size + at.loss.sample.inputs):
        return None
    near = np.r_[np.ones(model.size, bool), at.loss.sample.distance == 0, False]
    spanned = np.vstack([np.eye(model.known)[-1], rows, np.eye(model.known)[near]])
    points = at.points[:, : model.known]
    fresh = _whitening(points[:, near], points @ spanned[: 1 + len(rows)].T).T @ spanned
    if not len(fresh):
        return None
    degree = model.monomials.degree
    factors = model.evaluate(at.points)[0][:, (degree > 0) & (degree < degree.max())]
    adjoints = _adjoints(at)
    along = points @ fresh.T
    factors = np.c_[np.ones(len(points)), factors] @ _whitening(factors, np.ones((len(points), 1)))
    gradients = np.vstack([adjoints.T @ (along * factor[:, None]) for factor in factors.T])
    row = np.linalg.svd(gradients, full_matrices=False)[2][:1] @ fresh
    kinds = (BOUNDED, SOFT) if _degree(model, SOFT) else (BOUNDED,)
    grown = _with_directions(model, row, at.points, kinds)
    return Grown(grown, at.states) if len(grown.monomials) <= _MOST_TERMS else None


def a_kink(at: Simulation) -> Grown | None:
    """Adds the absolute value of one direction, which drag, friction, hysteresis and contact all contain."""
    model = at.model
    rows = _bounded_directions(model)
    values = at.points[:, : model.known] @ rows.T
    if (model.variables[:, 1] == KINK).sum() >= _MOST_KINKS:
        return None
    terms = model.evaluate(at.points)[0]
    adjoints = _adjoints(at)
    basis = np.c_[terms[:, :1], terms] @ _whitening(terms, terms[:, :1])
    basis = np.c_[basis, np.full(len(basis), len(basis) ** -0.5)]
    adjoints -= basis @ (basis.T @ adjoints)
    factors = np.c_[np.ones(len(values)), values]
    white = _whitening(values, factors[:, :1])[1:].T
    trials = [mix @ white for mix in _mixes(len(white))]

    def predicted_gain(mix: Array) -> float:
        features = np.abs(values @ mix)[:, None] * factors
        explained = basis.T @ features
        left = features.T @ features - explained.T @ explained
        gradients = adjoints.T @ features
        return float(np.trace(gradients @ np.linalg.pinv(left, 1e-9) @ gradients.T))

    if not trials:
        return None
    row = max(trials, key=predicted_gain)[None] @ rows
    return Grown(_with_directions(model, row, at.points, (KINK,)), at.states)
