"""Tell harmonics from modes: a direction that is a function of other modes' coordinates is no part of the state.

To a linear fit, z^2 is a mode with twice the exponent of z, and |z|^2 a real one. So the directions are fitted as a
graph over a base of one, two or three modes, and only those that also move freely of it stay in the state.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import eigh, null_space, qr

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.norms import norms
from .._data.batch import Batch, spread
from .._types import Array
from .regression import least_squares, lightest_columns

# The degrees that are tried, by the base's dimension. Channels count alike however weak, so a faint tenth harmonic must
# be fitted too. Empirical (states, simulations).
_DEGREES = {2: (3, 7, 11, 19, 31), 4: (3, 5, 7), 6: (3, 5)}
_MOST_TERMS = 540  # terms of a graph, enough for the 528 of degree 31 in a plane; a fit costs their square. Budget.
_ROWS_PER_TERM = 8  # with fewer rows for each term, a fit absorbs much of any signal. Empirical (states, simulations).
_PAIRS = 3000  # states that are sampled; with their successors, enough rows for the most terms. Budget.
_MOST_STARTS = _PAIRS // 10  # starts of stretches that are added to those. Budget.
_SEARCH_ROWS = 1500  # rows in the search for a base, which makes many small fits. Budget.
_SEARCH_TERMS = 140  # terms in those fits, enough for degree 11 in a plane and 5 over two modes. Budget.
_SEARCH_OUTPUTS = 24  # best-fitted directions that steer the search, which they do as well as all. Budget.
_SEARCH_STEPS = 10  # the most Gauss-Newton steps of the search, which settles in about five. Budget.
_SEARCH_LENGTHS = (1.0, 0.3, 0.1)  # shares of such a step that are tried in turn. Empirical (states, simulations).
# Residuals below this share of a channel's energy count alike; larger ones may be modes, and count less.
# Empirical (states, simulations).
_SEARCH_FLOOR = 1e-2
_SEARCH_GAIN = 1e-4  # a step that lowers `_misfit` by less is the last. Empirical (states, simulations).
_DIFFERENCE_STEP = 1e-6  # the finite difference in a base coordinate of unit range. Empirical (states, simulations).
# Samples below this share of the RMS speed gain no more weight, as noise may be all they hold.
# Empirical (states, simulations).
_SLOW_SPEED = 0.1
_CANDIDATES = 6  # slowest oscillations tried as a base; aliased harmonics can come before their source. Budget.
# The largest damping ratio of a base: a mode that dies within a turn leaves too few samples to show a graph.
# Empirical (states, simulations).
_MOST_DAMPING = 0.2
# A graph that gives this share of a signal's energy explains it. Empirical (states, simulations).
_EXPLAINED_SHARE = 0.5
# A direction moves freely if the graph leaves this share of its energy, a fifth of its size.
# Empirical (states, simulations).
_FREE_SHARE = 0.04
# A residual that keeps this share of its energy at the next degree is free motion, since truncation error shrinks
# several times over. Empirical (states, simulations).
_STALLED_RATIO = 0.5
# The early share of the runs, where a stable mode's free motion is largest. Empirical (states, simulations).
_EARLY_SHARE = 0.25
# Energy at the runs' starts shows a short-lived mode if it is this many times the most that chance gives.
# Empirical (states, simulations).
_BURST_MARGIN = 4.0
_CHANCE_MARGIN = 3.0  # the factor over the share that a regression finds in noise. Empirical (states, simulations).
# Runs that start closer than this share of their distance from the mean are repeats of one experiment.
# Empirical (states, simulations).
_DISTINCT_STARTS = 0.1
# Distinct starts that tell a resonant mode from a harmonic; two can agree on its phase by luck.
# Empirical (states, simulations).
_LEAST_STARTS = 3
# A run grows if its amplitude rises by this factor, which is more than beating or a skewed plane gives.
# Empirical (states, simulations).
_GROWTH = 3.0
_PROBE_ORDER = 2.5  # a made-up mode turns this many times as fast as the true one: halfway between two harmonics


def without_harmonics(batch: Batch, basis: Basis, horizon: int, tolerance: float) -> Array:
    """Returns columns that give the coordinates of a state without harmonics: the identity if none are found.

    The states are centred and of about unit size. Free motion below `tolerance` is neglected.
    """
    count = batch.states.shape[1]
    state = np.eye(count)
    base = np.zeros((count, 0))
    free = np.eye(count)
    if count <= 2 or len(batch.followed(horizon)) < _ROWS_PER_TERM * count:
        return state
    sample = _Sample.of(batch, basis, horizon)
    search = sample.thinned()
    while free.shape[1] > 2 and base.shape[1] + 2 in _DEGREES:
        found = _next_base(batch, search, base, free)
        if found is None or not _runs_can_tell(batch, found[0]):
            break
        split = _split(sample, search, *found, tolerance)
        if split is None:
            break
        base, free = split
        if base.shape[1] + free.shape[1] < state.shape[1]:
            state = np.hstack([base, free])
    return state


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some states, followed by the same ones a horizon later."""

    states: Array
    basis: Basis
    values: Array
    age: Array  # steps since the start of the stretch
    run: Array
    weight: Array

    @classmethod
    def of(cls, batch: Batch, basis: Basis, horizon: int) -> "_Sample":
        rows = batch.followed(horizon)
        starts = batch.edges[:-1][batch.lengths > horizon]
        rows = np.union1d(rows[spread(len(rows), _PAIRS)], starts[spread(len(starts), _MOST_STARTS)])
        rows = np.r_[rows, rows + horizon]
        stretch = np.searchsorted(batch.edges, rows, "right") - 1
        age = rows - batch.edges[stretch]
        weight = np.ones((len(rows), 1))
        return cls(batch.states[rows], basis, basis(batch.theta[rows]), age, batch.runs[stretch], weight)

    def thinned(self) -> "_Sample":
        """Returns fewer rows, no longer in pairs. Slow ones count more: the modes are found near the steady state."""
        now, later = np.split(self.states, 2)
        speed = norms(later - now)
        rows = spread(len(now), _SEARCH_ROWS)
        weight = 1 / np.hypot(speed[rows, None] / (np.sqrt(np.mean(speed**2)) + 1e-300), _SLOW_SPEED)
        return _Sample(now[rows], self.basis, self.values[rows], self.age[rows], self.run[rows], weight)

    @property
    def targets(self) -> Array:
        return self.weight * self.states

    def terms(self, variables: int, degree: int, most: int) -> tuple[Array, Array] | None:
        """Returns each term's function of the phase and its powers, or None if the rows are too few for the degree."""
        most = min(most, len(self.states) // _ROWS_PER_TERM)
        if comb(variables + degree, degree) > most:
            return None
        monomials = Monomials.dense(variables, degree)
        columns = lightest_columns(monomials, self.basis, np.ones(variables), most)
        return columns[:, 0], monomials.powers[columns[:, 1]]

    def features(self, x: Array, terms: tuple[Array, Array]) -> Array:
        """Returns Chebyshev polynomials of x in [-1, 1], which stay distinct at degrees where monomials do not."""
        table = (self.weight * self.values).T[terms[0]]
        for column, powers in zip(x.T, terms[1].T, strict=True):
            table *= chebvander(column, powers.max()).T[powers]
        return table.T

    def coordinates(self, base: Array) -> tuple[Array, Array]:
        """Returns the base's coordinates, uncorrelated and within [-1, 1], and the columns that give them."""
        x = self.states @ base
        base = base @ np.linalg.inv(np.linalg.qr(x, "r"))
        base = base / np.abs(self.states @ base).max(0)
        return self.states @ base, base

    def graphs(self, base: Array, terms: tuple[Array, Array]) -> Array:
        """Returns orthonormal columns that span every graph over the base."""
        return qr(self.features(self.coordinates(base)[0], terms), mode="economic", check_finite=False)[0]

    def beyond_linear(self, base: Array) -> Array:
        """Returns what is left of the states after the best linear function of the base."""
        x = self.weight * np.hstack([self.states @ base, self.values])
        return self.targets - x @ least_squares(x, self.targets)


def _residual(graphs: Array, y: Array) -> Array:
    return y - graphs @ (graphs.T @ y)


def _energy(y: Array) -> Array:
    return y.T @ y / max(len(y), 1)


def _misfit(residual: Array) -> float:
    """Returns a log-determinant of the residuals' covariance, which rewards each direction that is fitted well."""
    return float(np.linalg.slogdet(np.eye(residual.shape[1]) + _energy(residual) / _SEARCH_FLOOR)[1])


def _next_base(batch: Batch, search: _Sample, base: Array, free: Array) -> tuple[Array, float] | None:
    """Returns the base extended by the free oscillation that explains most, and that one's angle per step.

    Returns None if no oscillation has harmonics.
    """
    variables = base.shape[1] + 2
    options = (search.terms(variables, degree, _SEARCH_TERMS) for degree in _DEGREES[variables][1::-1])
    terms = next((option for option in options if option is not None), None)
    if terms is None:
        return None
    rows = batch.followed()
    rows = rows[spread(len(rows), _PAIRS)]
    free = np.linalg.qr(free)[0]
    values, vectors = np.linalg.eig(least_squares(batch.states[rows] @ free, batch.states[rows + 1] @ free))
    angles = np.angle(values)
    shapes = np.linalg.pinv(vectors)
    turning = np.flatnonzero((values.imag > 0) & (np.abs(values) > np.exp(-_MOST_DAMPING * angles)))
    best = np.inf
    found = None
    for j in turning[np.argsort(angles[turning])][:_CANDIDATES]:
        # The mode's own coordinate is blind to other modes, but can fold; its shape does neither.
        for vector in (free @ vectors[:, j], free @ shapes[j]):
            trial = np.column_stack([base, vector.real, vector.imag])
            features = search.features(search.coordinates(trial)[0], terms)
            residual = search.targets - features @ least_squares(features, search.targets)
            misfit = _misfit(residual)
            if misfit < best and _explains_a_direction(search, trial, residual):
                best = misfit
                found = (trial, float(angles[j]))
    return found


def _explains_a_direction(sample: _Sample, base: Array, residual: Array) -> bool:
    others = null_space(base.T)
    whole = _energy(sample.beyond_linear(base) @ others)
    return bool(np.linalg.eigvalsh(_energy(residual @ others) - (1 - _EXPLAINED_SHARE) * whole)[0] < 0)


def _runs_can_tell(batch: Batch, base: Array) -> bool:
    """Whether the runs can tell a resonant mode from a harmonic of the base.

    Along one decay, a resonant mode is a function of the base too. Different starts tell the two apart. So does growth:
    a harmonic grows with its source, while a stable mode's free motion dies.
    """
    chosen = np.unique(batch.runs, return_index=True)[1]
    chosen = chosen[spread(len(chosen), _SEARCH_TERMS)]
    first = batch.states[batch.edges[chosen]] @ base
    last = batch.states[batch.edges[chosen + 1] - 1] @ base
    if base.shape[1] == 2 and np.median(norms(last)) > _GROWTH * np.median(norms(first)):
        return True
    from scipy.spatial.distance import pdist

    apart = pdist(first) > _DISTINCT_STARTS * np.median(norms(first))
    repeats = np.unique(np.triu_indices(len(first), 1)[1][~apart])
    return len(first) - len(repeats) >= _LEAST_STARTS


def _split(sample: _Sample, search: _Sample, base: Array, angle: float, tolerance: float) -> tuple[Array, Array] | None:
    """Returns the refined base and the free directions. The degree rises while it gains and the data determine it."""
    variables = base.shape[1]
    probe = _probe(sample, angle)
    lower = None
    verdict = None
    for degree in _DEGREES[variables]:
        terms = sample.terms(variables, degree, _MOST_TERMS)
        small = search.terms(variables, degree, _SEARCH_TERMS)
        if terms is None:
            break
        if lower is None:
            lower = terms
            continue
        if small is not None:
            base = _refined(search, base, small)
        graphs = sample.graphs(base, terms)
        if ((graphs.T @ probe) ** 2).sum() > _EXPLAINED_SHARE * (probe**2).sum():
            break
        coarse = _residual(sample.graphs(base, lower), sample.states)
        residual = _residual(graphs, sample.states)
        if_free = _as_if_free(sample, graphs, coarse)
        if np.linalg.eigvalsh(_STALLED_RATIO * _energy(if_free) - _energy(residual))[-1] < tolerance**2:
            return base, _free_directions(sample, base, coarse, coarse, tolerance)
        lower = terms
        verdict = (base, _free_directions(sample, base, residual, if_free, tolerance))
    return verdict


def _as_if_free(sample: _Sample, graphs: Array, residual: Array) -> Array:
    """Returns what the graphs would leave of a lower degree's residual if it were free motion.

    The sign of a free motion is each run's own.
    """
    runs, which = np.unique(sample.run, return_inverse=True)
    return residual if len(runs) < _LEAST_STARTS else _residual(graphs, residual * (-1.0) ** which[:, None])


def _probe(sample: _Sample, angle: float) -> Array:
    """Returns a made-up mode, excited at random in each run. A graph that explains it could absorb a true one."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, sample.run.max() + 1)[sample.run]
    turned = angle * sample.age
    # It lasts about two periods.
    signal = np.exp(-turned / (4 * np.pi) + 1j * (_PROBE_ORDER * turned + phases))
    return np.column_stack([signal.real, signal.imag])


def _refined(search: _Sample, base: Array, terms: tuple[Array, Array]) -> Array:
    """Returns the nearby base over which the states are most nearly a graph.

    A linear fit leaves harmonics mixed into the base.
    """
    graphs = search.graphs(base, terms)
    misfit = _misfit(_residual(graphs, search.targets))
    for _ in range(_SEARCH_STEPS):
        base = search.coordinates(base)[1]
        step = _gauss_newton_step(search, base, terms, graphs)
        for length in _SEARCH_LENGTHS:
            trial = base + length * step
            graphs = search.graphs(trial, terms)
            gain = misfit - _misfit(_residual(graphs, search.targets))
            if gain > 0:
                base = trial
                misfit = misfit - gain
                break
        if gain < _SEARCH_GAIN:
            break
    return base


def _gauss_newton_step(search: _Sample, base: Array, terms: tuple[Array, Array], graphs: Array) -> Array:
    """Returns the change in the base, with the graph refitted as it moves (variable projection)."""
    x = search.states @ base
    others = null_space(base.T)
    others = others - base @ least_squares(x, search.states @ others)
    y = search.targets @ others
    residual = _residual(graphs, y)
    vectors = eigh(_energy(y - residual), _energy(residual) + _SEARCH_FLOOR * np.eye(y.shape[1]))[1]
    weights = vectors[:, -_SEARCH_OUTPUTS:]
    features = search.features(x, terms)
    coefficients = least_squares(features, y @ weights)
    slopes = [
        (search.features(x + _DIFFERENCE_STEP * e, terms) - features) @ coefficients / _DIFFERENCE_STEP
        for e in np.eye(x.shape[1])
    ]
    normal = np.zeros((x.shape[1] * y.shape[1],) * 2)
    gradient = np.zeros(x.shape[1] * y.shape[1])
    for slope, target in zip(np.transpose(slopes, (2, 0, 1)), (residual @ weights).T, strict=True):
        # Without the mean slope taken off, the base would gain by mixing in the residuals that it is to explain.
        jacobian = np.hstack([s[:, None] * y - s.mean() * residual for s in slope / search.weight.T])
        absorbed = graphs.T @ jacobian
        normal += jacobian.T @ jacobian - absorbed.T @ absorbed
        gradient += jacobian.T @ target
    normal += (1e-6 * np.trace(normal) / len(normal) + 1e-300) * np.eye(len(normal))
    return others @ np.linalg.solve(normal, gradient).reshape(x.shape[1], -1).T


def _free_directions(sample: _Sample, base: Array, residual: Array, if_free: Array, tolerance: float) -> Array:
    """Returns columns for the motion that the graph leaves unexplained, other than noise and truncation error."""
    now, later = np.split(residual, 2)
    age = np.split(sample.age, 2)[0]
    rest = null_space(base.T)
    whole = sample.beyond_linear(base)
    residual_energy = _energy(residual)
    coherent = now @ rest @ least_squares(now @ rest, later)
    chance = _CHANCE_MARGIN * rest.shape[1] / len(now) * residual_energy
    early = age <= np.quantile(age, _EARLY_SHARE)
    starts = np.flatnonzero(age == 0)
    truncation = _STALLED_RATIO * _energy(if_free[len(now) :][early]) + _EARLY_SHARE * _energy(if_free)
    # A steep graph magnifies noise, most of all at the start of a decay. Unlike a mode, that cannot be predicted.
    amplitude = norms(now)[:, None]
    innovation = _energy((later - now @ least_squares(amplitude * now, amplitude * later))[starts])
    innovation += (
        np.trace(innovation) / len(innovation) * np.eye(len(innovation))
    )  # a few starts do not span every direction
    burst = (
        _BURST_MARGIN * (1 + np.sqrt(rest.shape[1] / len(starts))) ** 2 * residual_energy + _CHANCE_MARGIN * innovation
    )
    signs_of_a_mode = (
        (coherent, _FREE_SHARE * _energy(whole) + chance),  # the graph leaves much of the direction
        (coherent[early], truncation + chance),  # a higher degree did not help
        (now[starts], _FREE_SHARE * _energy(whole[starts]) + burst),  # the runs start off the graph
    )
    floor = tolerance**2 * np.eye(len(residual_energy))
    others = rest
    shapes = []
    for found, allowed in signs_of_a_mode:
        if rest.size:
            ratios, vectors = eigh(_energy(found @ rest), rest.T @ (allowed + floor) @ rest)
            shapes.append(_energy(found) @ rest @ vectors[:, ratios > 1])
            rest = rest @ vectors[:, ratios <= 1]
    # Of all the coordinates that see these shapes, those that hold the least of harmonics and noise.
    return others @ np.linalg.solve(others.T @ (_energy(whole) + floor) @ others, others.T @ np.hstack(shapes))
