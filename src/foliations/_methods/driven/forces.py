"""Ways to give the feedback more room. Each starts where the misses say that it would gain most."""

from dataclasses import replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._algebra.monomials import Monomials
from ..._linear.realisation import members, modal_frame
from ..._solver.step import dense_inverse
from ..._types import Array
from ...kernels._feedback import BOUNDED, KINK, SOFT
from .moves import FORCE_SIZE, HARMLESS, Grown, normalised
from .sample import LONGEST
from .simulation import Simulation
from .start import peaked

REACH = 1.6  # times the largest value along a direction, up to which a cubic is followed
CUBIC = 3
# a step costs the square of the unknowns
_MOST_DIRECTIONS = 4
_MOST_FORCES = 4
_MOST_KINKS = 2
_MOST_TERMS = 140
_LESSER = 0.1  # of the directions' squares: a smaller part can do little harm under another excitation
_ANGLES = 24  # at which a kink is tried


def _adjoints(at: Simulation) -> Array:
    """(samples, modes and signals): how the loss falls for a force on each, scaled by the response to a white one."""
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
    return float(sizes[0]), whitening @ turn[0] * FORCE_SIZE * np.sqrt(len(features))


def _products(values: Array, low: int, high: int) -> Array:
    """The monomials of these degrees."""
    monomials = Monomials.dense(values.shape[1], high)
    return monomials(values)[:, monomials.degree >= low]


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


def first_feedback(at: Simulation, order: int, of_inputs: bool) -> list[tuple[float, Feedback]]:
    """One force in the plane of a mode, of the signals' slow states or perhaps of the inputs.

    Each comes with the share of the loss that it promises to remove, the most promising first.
    """
    model = at.model
    adjoints = _adjoints(at)
    unit = np.eye(at.model.size, at.model.known)
    states = np.arange(model.size)
    planes = [unit[[i, model.partner[i]]] for i in states[states < model.partner]]
    if (real := states[states == model.partner]).size:
        loudest = np.argsort(-(model.output[:, : model.size] ** 2).sum(0), kind="stable")
        planes.append(unit[[*real[np.argsort(np.argsort(loudest)[real])], *np.setdiff1d(loudest, real)][:2]])
    if of_inputs:
        planes.append(np.eye(model.known)[model.size + np.flatnonzero(at.loss.sample.distance == 0)[:2]])
    known = at.loss.sample.known
    found = []
    total = known.sum() * float(at.spread(known) @ at.loss.weight)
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


def of_order(at: Simulation, order: int) -> Grown:
    return Grown(_with_terms(at.model, at.model.variables, order=order), at.states, -np.inf)


def no_feedback(at: Simulation, price: float) -> Grown:
    """The nearest linear model. A force may have gained only by making up for a rough linear part."""
    model = at.model
    known = at.points[:, : at.model.known]
    nearest = dense_inverse(known.T @ known, np.full(model.known, 1e-6 * len(known)))(
        known.T @ at.points[:, model.known :]
    )
    change = np.vstack([np.eye(model.known), nearest.T])
    return Grown(*normalised(Feedback.linear(model.step @ change, model.output @ change, model.partner), known), price)


def plainer_directions(at: Simulation) -> Grown | None:
    """Without the inputs and all but the leading mode with a peak, which return only as far as the data need them.

    While a mode was still missing they may have stood in for it, and no small step leads back from there.
    """
    model = at.model
    light = peaked(at.model)
    if not len(model.directions):
        return None
    parts = (model.directions[:, : model.size] ** 2).sum(0)
    lead = int(((parts + parts[model.partner]) * light).argmax())
    light[[lead, model.partner[lead]]] = False
    lesser = model.directions * np.r_[light, np.ones(model.known - model.size - 1), 0.0]
    if (lesser**2).sum() < _LESSER * (model.directions**2).sum():
        return None
    return Grown(replace(model, directions=model.directions - lesser), at.states, -HARMLESS / 4)


def more_terms(at: Simulation) -> Grown | None:
    """Beyond the cubic, terms are in variables that saturate, so that they cannot swing outside the data."""
    model = at.model
    variables = at.model.variables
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
    model = at.model
    (rows, values) = _bounded_values(at)
    if len(rows) >= min(_MOST_DIRECTIONS, model.size + at.loss.sample.inputs):
        return None
    near = np.r_[np.ones(model.size, bool), at.loss.sample.distance == 0, False]
    spanned = np.vstack([np.eye(model.known)[-1], rows, np.eye(model.known)[near]])
    points = at.points[:, : model.known]
    fresh = _whitening(points[:, near], points @ spanned[: 1 + len(rows)].T).T @ spanned
    if not len(fresh):
        return None
    factors = _products(values, 1, CUBIC - 1)
    adjoints = _adjoints(at)
    along = points @ fresh.T
    factors = np.c_[np.ones(len(points)), factors] @ _whitening(factors, np.ones((len(points), 1)))
    promise = np.vstack([adjoints.T @ (along * factor[:, None]) for factor in factors.T])
    row = np.linalg.svd(promise, full_matrices=False)[2][:1] @ fresh
    grown = _with_directions(model, row, at.points, (BOUNDED, SOFT)[: 1 + bool(_degree(model, SOFT))])
    return Grown(grown, at.states) if len(grown.monomials) <= _MOST_TERMS else None


def a_kink(at: Simulation) -> Grown | None:
    """Drag, friction, hysteresis and contact all hold the absolute value of one direction."""
    model = at.model
    (rows, values) = _bounded_values(at)
    if (model.variables[:, 1] == KINK).sum() >= _MOST_KINKS:
        return None
    terms = model.evaluate(at.points)[0]
    adjoints = _adjoints(at)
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
        gradients = adjoints.T @ features
        return float(np.trace(gradients @ np.linalg.pinv(left, 1e-9) @ gradients.T))

    if not trials:
        return None
    row = max(trials, key=promise)[None] @ rows
    return Grown(_with_directions(model, row, at.points, (KINK,)), at.states)
