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
from .._data.batch import Batch, spread
from .._types import Array
from .regression import least_squares, lightest_columns, norms

# By the base's dimension. Channels count alike however weak, so a faint tenth harmonic must be fitted too.
_DEGREES = {2: (3, 7, 11, 19, 31), 4: (3, 5, 7), 6: (3, 5)}
_MOST_TERMS = 540  # degree 31 in a plane; a fit costs their square
_ROWS_PER_TERM = 8  # with fewer, a fit absorbs much of any signal
_PAIRS = 3000  # with their successors, enough rows for the most terms
_SEARCH_ROWS = 1500  # the search for a base makes many small fits
_SEARCH_TERMS = 140  # degree 11 in a plane, 5 over two modes
_SEARCH_OUTPUTS = 24  # the best-fitted directions steer the search as well as all do
_SEARCH_STEPS = 10  # it settles in about five
_SEARCH_FLOOR = 1e-2  # misses under a tenth of a channel count alike; larger ones may be modes, and count less
_SEARCH_GAIN = 1e-4  # a step that lowers the logarithm of the misses by less is the last
_SLOW = 0.1  # of the typical speed; slower samples count no more, as noise may be all they hold
_CANDIDATES = 6  # slowest oscillations tried as a base; aliased harmonics can come before their source
_MOST_DAMPING = 0.2  # ratio, of a base: a mode that dies within a turn leaves too few samples to show a graph
_MOSTLY = 0.5  # a graph that gives this share of a signal's energy explains it
_FREE_SHARE = 0.04  # of a direction's energy: a graph that misses by a fifth does not give it
_STALLED = 0.5  # truncation shrinks several times over with each step in degree, and a free motion does not
_EARLY = 0.25  # of the runs: a stable mode's free motion is largest there
_BURST = 4.0  # energy at the runs' starts, over the most that chance gives, that shows a short-lived mode
_CHANCE = 3.0  # margin over the share that a regression finds in noise
_APART = 0.1  # of their distance from the mean: runs that start closer are repeats of one experiment
_LEAST_STARTS = 3  # two runs can agree by luck on the phase of a resonant mode
_GROWTH = 3.0  # in amplitude over a run; more than beating or a skewed plane gives


def without_harmonics(batch: Batch, basis: Basis, horizon: int, tolerance: float) -> Array:
    """Columns that give the coordinates of a state without harmonics: the identity if none are found.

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
        rows = np.union1d(rows[spread(len(rows), _PAIRS)], starts[spread(len(starts), _PAIRS // 10)])
        rows = np.r_[rows, rows + horizon]
        stretch = np.searchsorted(batch.edges, rows, "right") - 1
        age = rows - batch.edges[stretch]
        weight = np.ones((len(rows), 1))
        return cls(batch.states[rows], basis, basis(batch.theta[rows]), age, batch.runs[stretch], weight)

    def thinned(self) -> "_Sample":
        """Fewer rows, no longer in pairs. Slow ones count more: the modes are found near the steady state."""
        now, later = np.split(self.states, 2)
        speed = norms(later - now)
        rows = spread(len(now), _SEARCH_ROWS)
        weight = 1 / np.hypot(speed[rows, None] / (np.sqrt(np.mean(speed**2)) + 1e-300), _SLOW)
        return _Sample(now[rows], self.basis, self.values[rows], self.age[rows], self.run[rows], weight)

    @property
    def targets(self) -> Array:
        return self.weight * self.states

    def terms(self, variables: int, degree: int, most: int) -> tuple[Array, Array] | None:
        """Each term's function of the phase and its powers, or None if the rows cannot carry the degree."""
        most = min(most, len(self.states) // _ROWS_PER_TERM)
        if comb(variables + degree, degree) > most:
            return None
        monomials = Monomials.dense(variables, degree)
        columns = lightest_columns(monomials, self.basis, np.ones(variables), most)
        return columns[:, 0], monomials.powers[columns[:, 1]]

    def features(self, x: Array, terms: tuple[Array, Array]) -> Array:
        """Chebyshev polynomials of x in [-1, 1], which stay distinct at degrees where monomials do not."""
        table = (self.weight * self.values).T[terms[0]]
        for column, powers in zip(x.T, terms[1].T, strict=True):
            table *= chebvander(column, powers.max()).T[powers]
        return table.T

    def coordinates(self, base: Array) -> tuple[Array, Array]:
        """The base's coordinates, uncorrelated and within [-1, 1], and the columns that give them."""
        x = self.states @ base
        base = base @ np.linalg.inv(np.linalg.qr(x, "r"))
        base = base / np.abs(self.states @ base).max(0)
        return self.states @ base, base

    def graphs(self, base: Array, terms: tuple[Array, Array]) -> Array:
        """Orthonormal columns that span every graph over the base."""
        return qr(self.features(self.coordinates(base)[0], terms), mode="economic", check_finite=False)[0]

    def beyond_linear(self, base: Array) -> Array:
        """What is left of the states after the best linear function of the base."""
        x = self.weight * np.hstack([self.states @ base, self.values])
        return self.targets - x @ least_squares(x, self.targets)


def _residual(graphs: Array, y: Array) -> Array:
    return y - graphs @ (graphs.T @ y)


def _energy(y: Array) -> Array:
    return y.T @ y / max(len(y), 1)


def _badness(residual: Array) -> float:
    """As a determinant, it rewards directions that are fitted well, whatever the others do."""
    return float(np.linalg.slogdet(np.eye(residual.shape[1]) + _energy(residual) / _SEARCH_FLOOR)[1])


def _next_base(batch: Batch, search: _Sample, base: Array, free: Array) -> tuple[Array, float] | None:
    """The base with the free oscillation that explains most, and its angle per step; None if none has harmonics."""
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
            if (badness := _badness(residual)) < best and _explains_a_direction(search, trial, residual):
                best = badness
                found = (trial, float(angles[j]))
    return found


def _explains_a_direction(sample: _Sample, base: Array, residual: Array) -> bool:
    others = null_space(base.T)
    whole = _energy(sample.beyond_linear(base) @ others)
    return bool(np.linalg.eigvalsh(_energy(residual @ others) - (1 - _MOSTLY) * whole)[0] < 0)


def _runs_can_tell(batch: Batch, base: Array) -> bool:
    """Along one decay, a resonant mode is a function of the base too. Different starts tell it from a harmonic.

    So does growth: a harmonic grows with its source, while a stable mode's free motion dies.
    """
    chosen = np.unique(batch.runs, return_index=True)[1]
    chosen = chosen[spread(len(chosen), _SEARCH_TERMS)]
    first = batch.states[batch.edges[chosen]] @ base
    last = batch.states[batch.edges[chosen + 1] - 1] @ base
    if base.shape[1] == 2 and np.median(norms(last)) > _GROWTH * np.median(norms(first)):
        return True
    from scipy.spatial.distance import pdist

    apart = pdist(first) > _APART * np.median(norms(first))
    repeats = np.unique(np.triu_indices(len(first), 1)[1][~apart])
    return len(first) - len(repeats) >= _LEAST_STARTS


def _split(sample: _Sample, search: _Sample, base: Array, angle: float, tolerance: float) -> tuple[Array, Array] | None:
    """The refined base and the free directions. The degree rises while it pays and the data can carry it."""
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
        if ((graphs.T @ probe) ** 2).sum() > _MOSTLY * (probe**2).sum():
            break
        coarse = _residual(sample.graphs(base, lower), sample.states)
        residual = _residual(graphs, sample.states)
        if_free = _as_if_free(sample, graphs, coarse)
        if np.linalg.eigvalsh(_STALLED * _energy(if_free) - _energy(residual))[-1] < tolerance**2:
            return base, _free_directions(sample, base, coarse, coarse, tolerance)
        lower = terms
        verdict = (base, _free_directions(sample, base, residual, if_free, tolerance))
    return verdict


def _as_if_free(sample: _Sample, graphs: Array, residual: Array) -> Array:
    """What the graphs would leave of a lower degree's miss if it were free motion, whose sign is each run's own."""
    runs, which = np.unique(sample.run, return_inverse=True)
    return residual if len(runs) < _LEAST_STARTS else _residual(graphs, residual * (-1.0) ** which[:, None])


def _probe(sample: _Sample, angle: float) -> Array:
    """A made-up mode, excited at random in each run. A graph that explains it could swallow a true one."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, sample.run.max() + 1)[sample.run]
    turned = angle * sample.age
    # Between the second and third harmonics, and lasting about two periods.
    signal = np.exp(-turned / (4 * np.pi) + 1j * (2.5 * turned + phases))
    return np.column_stack([signal.real, signal.imag])


def _refined(search: _Sample, base: Array, terms: tuple[Array, Array]) -> Array:
    """The nearby base over which the states are most nearly a graph. A linear fit leaves harmonics mixed into it."""
    graphs = search.graphs(base, terms)
    badness = _badness(_residual(graphs, search.targets))
    for _ in range(_SEARCH_STEPS):
        base = search.coordinates(base)[1]
        step = _gauss_newton_step(search, base, terms, graphs)
        for length in (1.0, 0.3, 0.1):
            trial = base + length * step
            graphs = search.graphs(trial, terms)
            if (gain := badness - _badness(_residual(graphs, search.targets))) > 0:
                base = trial
                badness = badness - gain
                break
        if gain < _SEARCH_GAIN:
            break
    return base


def _gauss_newton_step(search: _Sample, base: Array, terms: tuple[Array, Array], graphs: Array) -> Array:
    """The change in the base, with the graph refitted as it moves (variable projection)."""
    x = search.states @ base
    others = null_space(base.T)
    others = others - base @ least_squares(x, search.states @ others)
    y = search.targets @ others
    residual = _residual(graphs, y)
    weights = eigh(_energy(y - residual), _energy(residual) + _SEARCH_FLOOR * np.eye(y.shape[1]))[1][
        :, -_SEARCH_OUTPUTS:
    ]
    features = search.features(x, terms)
    nudge = 1e-6
    coefficients = least_squares(features, y @ weights)
    slopes = [(search.features(x + nudge * e, terms) - features) @ coefficients / nudge for e in np.eye(x.shape[1])]
    normal = np.zeros((x.shape[1] * y.shape[1],) * 2)
    gradient = np.zeros(x.shape[1] * y.shape[1])
    for slope, target in zip(np.transpose(slopes, (2, 0, 1)), (residual @ weights).T, strict=True):
        # Without the mean slope taken off, the base would gain by mixing in the very misses that it is to explain.
        jacobian = np.hstack([s[:, None] * y - s.mean() * residual for s in slope / search.weight.T])
        absorbed = graphs.T @ jacobian
        normal += jacobian.T @ jacobian - absorbed.T @ absorbed
        gradient += jacobian.T @ target
    normal += (1e-6 * np.trace(normal) / len(normal) + 1e-300) * np.eye(len(normal))
    return others @ np.linalg.solve(normal, gradient).reshape(x.shape[1], -1).T


def _free_directions(sample: _Sample, base: Array, residual: Array, if_free: Array, tolerance: float) -> Array:
    """Columns for the motion that the graph misses, other than noise and truncation."""
    (now, later) = np.split(residual, 2)
    age = np.split(sample.age, 2)[0]
    rest = null_space(base.T)
    whole = sample.beyond_linear(base)
    missed = _energy(residual)
    coherent = now @ rest @ least_squares(now @ rest, later)
    chance = _CHANCE * rest.shape[1] / len(now) * missed
    early = age <= np.quantile(age, _EARLY)
    starts = np.flatnonzero(age == 0)
    truncation = _STALLED * _energy(if_free[len(now) :][early]) + _EARLY * _energy(if_free)
    # A steep graph magnifies noise, most of all at the start of a decay. Unlike a mode, that cannot be foreseen.
    loud = norms(now)[:, None]
    surprise = _energy((later - now @ least_squares(loud * now, loud * later))[starts])
    surprise += np.trace(surprise) / len(surprise) * np.eye(len(surprise))  # a few starts do not span every direction
    burst = _BURST * (1 + np.sqrt(rest.shape[1] / len(starts))) ** 2 * missed + _CHANCE * surprise
    signs_of_a_mode = (
        (coherent, _FREE_SHARE * _energy(whole) + chance),  # much of the direction is missed
        (coherent[early], truncation + chance),  # a higher degree did not help
        (now[starts], _FREE_SHARE * _energy(whole[starts]) + burst),  # the runs start off the graph
    )
    floor = tolerance**2 * np.eye(len(missed))
    others = rest
    shapes = []
    for found, allowed in signs_of_a_mode:
        if rest.size:
            ratios, vectors = eigh(_energy(found @ rest), rest.T @ (allowed + floor) @ rest)
            shapes.append(_energy(found) @ rest @ vectors[:, ratios > 1])
            rest = rest @ vectors[:, ratios <= 1]
    # Of all the coordinates that see these shapes, those that hold the least of harmonics and noise.
    return others @ np.linalg.solve(others.T @ (_energy(whole) + floor) @ others, others.T @ np.hstack(shapes))
