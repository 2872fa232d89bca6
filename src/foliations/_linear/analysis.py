"""The linear stage, from samples to a chart and a spectrum."""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from .._algebra.basis import Basis
from .._algebra.polynomial import Polynomial
from .._data.batch import Batch, spread
from .._data.dataset import Dataset
from .._data.forcing import check_coverage, resolvable_harmonics
from .._exceptions import DataError, TooLargeError
from .._records.prepared import Prepared
from .._types import Array
from .bundles import Bundle, follow, invariant_bundles, real_frame
from .chart import Chart
from .examination import examine
from .spectrum import Mode, Spectrum, exponent_of, ranking
from .subspace import Subspace, find_subspace, fit_graph, graph_order
from .torus import LocalMap, fit_local_map

_START_HARMONICS = (0, 7, 5, 3)  # the harmonics that a fit starts from, by the number of phases. Empirical (states).
_MOST_FUNCTIONS = 1000  # functions of the phase; the bundles are an eigenproblem of this size times the states. Budget.
_BOX_MARGIN = 10  # a box of waves with this many times more is refused without listing its diamond. Budget.
# Harmonics in the search for the state, which leave too little of the torus to pass for a mode. Empirical (states).
_COARSE_HARMONICS = 3
_MOST_PARAMETER_DEGREE = 4  # degree in a parameter; higher ones swing between the sampled values. Empirical (states).
# The condition number up to which the sampled values tell their polynomials apart. Empirical (states).
_MOST_CONDITION = 100
_PARAMETER_ROWS = 10**5  # rows from which the parameters' sampled values are read. Budget.
_FALSE_DAMPING = 0.01  # the share of the decay rate that interpolation in a parameter may add. Empirical (states).
_FEWEST_PAIRS = 20  # pairs of states, below which no test of the state means anything. Empirical (states).
_PAIRS_PER_TERM = 3  # pairs that the linear model needs for each of its terms. Empirical (states).
_MOST_COUNTED_STATES = 12  # channels that count as states in that need. Empirical (states).
_AMPLE_FACTOR = 8  # a basis is chosen unasked only with this many times the pairs that it needs. Empirical (states).
_ROUNDING = 1e-6  # no graph is fitted if the state leaves less than this share of each channel. Empirical (states).
_GRAPH_ROWS = 2**15  # rows that the graph is fitted to. Budget.
_GRAPH_ROUNDS = 3  # rounds of its reweighted regression. Budget.


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The linear stage's result. Frame coordinates follow the modes' order, and the data have about unit size there."""

    chart: Chart
    spectrum: Spectrum  # with parameters, in the middle of their range
    trends: Array  # the modes' exponents as Chebyshev series in the parameters, (polynomials, modes)
    slots: tuple[tuple[int, ...], ...]  # the frame coordinates of each mode that has any
    metric: Array  # |metric @ frame coordinates| is the distance from the torus over the data's radius
    noise: Array  # the shape of the noise's covariance in frame coordinates
    floor: float
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    biased: bool = False  # whether noise, harmonics or nonlinear terms may have moved its exponents

    @property
    def on_manifold(self) -> bool:
        """Whether some channels only follow the state."""
        return len(self.chart.mean) > len(self.metric)

    def multiplier(self, mode: int) -> complex:
        value = complex(np.exp(self.spectrum.modes[mode].exponent * (self.spectrum.dt or 0.0)))
        return value if len(self.slots[mode]) == 2 else complex(value.real)


@dataclass(frozen=True, eq=False)
class State:
    """The coordinates and the functions of the phase that the linear stage starts from."""

    subspace: Subspace
    basis: Basis
    choose_harmonics: bool


def find_state(prepared: Prepared, harmonics: int | tuple[int, ...] | None) -> State:
    basis = _starting_basis(prepared.data, prepared.sample, harmonics)
    coarse = Basis(basis.waves[np.abs(basis.waves).sum(1) <= _COARSE_HARMONICS], basis.degrees)
    return State(find_subspace(prepared, coarse), basis, harmonics is None)


def analyse(prepared: Prepared, state: State) -> LinearModel:
    """Finds the torus and its bundles on a sample of the data: steps 1a and 1b of the paper's summary."""
    data = prepared.data
    batch = prepared.sample
    space = state.subspace
    rotation = data.rates * data.dt
    active = replace(batch, states=space(batch.states))
    local = fit_local_map(active, state.basis, rotation, state.choose_harmonics, prepared.plan)
    basis = local.basis
    centre, at_nodes = _bundles(local, rotation)
    phase_basis = basis.restriction(basis.parameter_nodes[0])[0]
    grid_values = phase_basis(phase_basis.nodes)

    def chart_of(order: list[int]) -> tuple[Chart, Array]:
        right = np.concatenate([real_frame([node[j] for j in order], grid_values) for node in at_nodes])
        left = basis.project(np.linalg.inv(right)) / local.radius
        frame = Polynomial.affine(basis, np.zeros(left.shape[:2]), left)
        return Chart(space.mean, space.projection, space.lift, local.torus, frame, None), right.mean(0)

    modes, errors, noise, noisy = examine(local, chart_of(list(range(len(centre))))[0], centre, active, prepared)
    order = ranking(modes, errors)
    chart, metric = chart_of(order)
    if len(metric) < len(space.mean):
        chart = with_graph(chart, batch)
    passive = [
        Mode(exponent_of(value, data.dt), 2 if value.imag else 1, "noise, or a harmonic of the modes above")
        for value in space.passive
        if value.imag >= 0
    ]
    listed = [modes[j] for j in order] + [passive[j] for j in ranking(passive)]
    if listed[0].artefact:
        raise DataError(
            "data show no mode: successive states do not predict each other. Check that time is the axis before "
            "the channels, that dt resolves the motion, and that the signal stands above the noise."
        )
    trends = np.zeros((len(basis.degrees), len(listed)), complex)
    trends[0] = [mode.exponent for mode in listed]
    change = [
        [exponent_of(node[j].value, data.dt) - exponent_of(centre[j].value, data.dt) for j in order]
        for node in at_nodes
    ]
    trends[:, : len(order)] += Basis(np.zeros((0, 0), np.int64), basis.degrees).project(np.array(change))
    doubts = []
    if not local.settled:
        doubts.append(
            "The search for the steady state did not settle, so the modes may be wrong. Record runs closer to it."
        )
    doubts += _interpolation_warnings(listed[0], np.array(change)[:, 0], basis, data.dt)
    edges = np.cumsum([0] + [modes[j].dimension for j in order])
    slots = tuple(tuple(range(a, b)) for a, b in zip(edges[:-1], edges[1:], strict=True))
    to_frame = np.linalg.inv(metric)
    spectrum = Spectrum(tuple(listed), data.dt)
    noise = to_frame @ noise @ to_frame.T
    # The harmonics of a growing mode grow too.
    biased = noisy or local.straight or sum(mode.exponent.real > 0 and not mode.artefact for mode in listed) > 1
    return LinearModel(chart, spectrum, trends, slots, metric, noise, local.floor, space.notes, tuple(doubts), biased)


def _interpolation_warnings(mode: Mode, change: Array, basis: Basis, dt: float) -> list[str]:
    """Warns if interpolation in a parameter may add damping.

    A polynomial through a few multipliers cuts inside their circle, which looks like damping.
    """
    degree = int(basis.degrees.max(0).min(initial=_MOST_PARAMETER_DEGREE))
    false_decay = 2 * (np.abs(change).max() * dt / 2) ** (degree + 1) / factorial(degree + 1) / dt
    if false_decay <= _FALSE_DAMPING * abs(mode.exponent.real):
        return []
    return [
        "The frequency changes too much between the sampled parameter values: between them, the decay rate may be "
        "too high. Sample more values, or a narrower range."
    ]


def _degrees(data: Dataset) -> tuple[int, ...]:
    """Returns the degree in each parameter that its sampled values determine."""
    values = data.parameter_span.scale(np.unique(data.parameter[spread(len(data), _PARAMETER_ROWS)], axis=0))
    degrees = [min(len(np.unique(column)) - 1, _MOST_PARAMETER_DEGREE) for column in values.T]
    while degrees:
        table = Basis.build(0, 0, tuple(degrees))(values)
        if len(table) >= table.shape[1] and np.linalg.cond(table) < _MOST_CONDITION:
            break
        if max(degrees) == 1:
            raise DataError("parameter: the two parameters vary together, so their effects cannot be told apart.")
        degrees = [min(d, max(degrees) - 1) for d in degrees]
    return tuple(degrees)


def _too_many(phases: int, harmonics: int | tuple[int, ...]) -> bool:
    """Whether the basis would be too large. The box of waves is counted first, as listing a huge diamond is slow."""
    box = np.prod(2.0 * np.broadcast_to(harmonics, phases) + 1)
    return bool(box > _BOX_MARGIN * _MOST_FUNCTIONS or Basis.build(phases, harmonics).size > _MOST_FUNCTIONS)


def _starting_basis(data: Dataset, batch: Batch, harmonics: int | tuple[int, ...] | None) -> Basis:
    phases = len(data.rates)
    degrees = _degrees(data)
    if isinstance(harmonics, tuple) and len(harmonics) != phases:
        raise DataError(f"harmonics has {len(harmonics)} limits for {phases} forcing frequencies. Give one for each.")
    if phases and harmonics is not None and _too_many(phases, harmonics):
        raise TooLargeError(
            f"harmonics={harmonics} gives more than the {_MOST_FUNCTIONS} functions of the phase that can be fitted. "
            "Lower it, or leave it out."
        )
    states = min(batch.states.shape[1], _MOST_COUNTED_STATES)

    def needed(count: int | tuple[int, ...]) -> int:
        return _PAIRS_PER_TERM * (states + 1) * Basis.build(phases, count, degrees).size

    least = max(needed(1 if harmonics is None else harmonics), _FEWEST_PAIRS)
    if batch.pairs < least:
        raise DataError(
            f"data have too few samples: {batch.pairs} pairs, where the linear model alone needs {least}. "
            f"Record more{', or lower harmonics' if phases and harmonics else ''}."
        )
    check_coverage(batch.theta, phases)
    if harmonics is None:
        harmonics = resolvable_harmonics(batch.theta, phases, _START_HARMONICS[phases])
        while harmonics > 1 and _AMPLE_FACTOR * needed(harmonics) > batch.pairs:
            harmonics -= 1
    elif phases and isinstance(harmonics, int):
        most = resolvable_harmonics(batch.theta, phases, harmonics)
        if most < harmonics:
            raise DataError(
                f"harmonics={harmonics} is more than the phases determine: they cover too little of the circle, as "
                f"when sampling is locked to the forcing. Use harmonics={most}, or vary the phase between runs."
            )
    return Basis.build(phases, harmonics, degrees)


def _bundles(local: LocalMap, rotation: Array) -> tuple[list[Bundle], list[list[Bundle]]]:
    """Returns the bundles in the middle of the parameter range, and the same ones at each parameter node."""

    def at(parameters: Array) -> list[Bundle]:
        fixed = local.polynomial.at(parameters)
        return invariant_bundles(fixed.matrix_at_nodes, fixed.basis, rotation)

    nodes = local.basis.parameter_nodes
    centre = at(0 * nodes[0])
    if not nodes.size:
        return centre, [centre]
    known = {tuple(0 * nodes[0]): centre}
    for node in sorted(nodes, key=lambda p: float(p @ p)):
        nearest = min(known, key=lambda p: float(np.linalg.norm(node - p)))
        known[tuple(node)] = follow(known[nearest], at(node))
    return centre, [known[tuple(node)] for node in nodes]


def resampled_chart(chart: Chart, batch: Batch, rng: np.random.Generator) -> Chart:
    """Returns the chart with its graph refitted after the signs of the graph's residuals are drawn afresh."""
    if chart.graph is None:
        return chart
    fitted = chart.inverse(chart(batch.states, batch.theta), batch.theta)
    signs = rng.choice([-1.0, 1.0], (len(fitted), 1))
    return with_graph(chart, replace(batch, states=fitted + signs * (batch.states - fitted)))


def with_graph(chart: Chart, batch: Batch) -> Chart:
    """Returns the chart with a graph, which gives what its projection drops as a polynomial of the state."""
    rows = spread(len(batch.states), _GRAPH_ROWS)
    x = batch.states[rows]
    theta = batch.theta[rows]
    centred = x - chart.mean
    rest = centred - centred @ chart.projection.T @ chart.lift.T
    size = centred.std(0) + 1e-300
    if (np.abs(rest) <= _ROUNDING * size).all():
        return chart
    order = graph_order(len(chart.projection))
    graph = fit_graph(chart(x, theta), rest / size, chart.basis, chart.basis(theta), order, _GRAPH_ROUNDS)
    return replace(chart, graph=replace(graph, coefficients=graph.coefficients * size[:, None, None]))
