"""The vector field of modes under feedback, as a feedback of higher rank.

The map's forces act once a step. A flow spreads them over the step, so its forces depend on the same directions at
several times along the linear motion.
"""

from dataclasses import replace

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.feedback import Feedback
from ..._algebra.flow import LinearFlow
from ..._algebra.generator import CHECKS, POINTS_A_FEATURE, Sample, fit_field
from ..._algebra.monomials import Monomials, side_by_side
from ..._types import Array
from ...kernels._feedback import BOUNDED

_TIMES = (-1.5, -1.0, -0.5, 0.0, 0.5)  # in steps, about the time that the map's forces lead its mean by
# a force acts on itself within a step; the terms at one time that allow for this
_ORDER = 5
_MOST_TERMS = 130
_FEWEST = 200  # features that points are made for, since any large state must be covered too
_BEYOND = 2.0  # times the test's motion, by which its variables have mostly levelled off
_GROWTH = 1.0  # the logarithm of the most by which a fast state is followed backwards
# of the test's input: times the fastest mode, within these shares of half the sampling rate
_BAND = 1.5
_BANDS = (0.05, 0.6)
# of that test, and of the search for its level
_SAMPLES = 20_000
_FIRST_LEVEL = 0.03
_ROUNDS = 5


def field_of(model: Feedback, reach: Array, taps: range, idle: Array, dt: float) -> tuple[Feedback, float]:
    """Its `step` gives dz/dt under taps that are held. Also the share of the state by which its flow misses a step."""
    flow = LinearFlow.of(model.step[:, : model.known])
    linear = Feedback.linear(flow.matrix, np.zeros((0, model.known)), model.partner)
    field = _at_several_times(model, flow) if len(model.forces) else linear
    rng = np.random.default_rng(0)
    test = _test(model, reach, taps, idle)
    points = _scattered(test, model, POINTS_A_FEATURE * max(len(field.monomials), _FEWEST), rng)
    values, seen = (np.abs((own - test[0]) @ model.directions.T) for own in (points, test))
    usual = (values <= seen.max(0)).all(1)
    sample = Sample(points, usual, rng.choice(test, CHECKS))

    def step(points: Array, _: Array) -> Array:
        full = np.pad(points, ((0, 0), (0, len(model.forces))))
        return model.simulate(full, np.arange(len(full) + 1)) @ model.step.T

    def features(points: Array) -> Array:
        return field.evaluate(np.ascontiguousarray(points))[0]

    found = fit_field(step, flow, features, sample, Basis.build(), np.zeros(0))
    if len(model.forces):
        field = replace(field, step=np.c_[flow.matrix, np.eye(model.size)], forces=found.coefficients[:, 0])
    else:
        field = replace(linear, step=flow.matrix + np.outer(found.coefficients[:, 0, 0], np.eye(model.known)[-1]))
    return replace(field, step=field.step / dt), found.error


def _at_several_times(model: Feedback, flow: LinearFlow) -> Feedback:
    """With no forces yet."""
    bounded = np.flatnonzero(model.variables[:, 1] == BOUNDED).tolist()
    higher = [tuple(bounded[i] for i in factors) for factors in Monomials.dense(len(bounded), _ORDER).factors]
    terms = Monomials.of(len(model.variables), [*model.monomials.factors, *higher])
    terms = terms if len(terms) <= _MOST_TERMS else model.monomials
    directions = np.vstack([model.directions @ flow.over(time, _GROWTH) for time in _TIMES])
    variables = np.vstack([model.variables + [k * len(model.reach), 0] for k in range(len(_TIMES))])
    monomials = side_by_side(*[terms] * len(_TIMES))[0]
    none = np.zeros((0, model.known))
    reach = np.tile(model.reach, len(_TIMES))
    return Feedback(
        flow.matrix, none, directions, reach, variables, monomials, np.zeros((0, len(monomials))), model.partner
    )


def _test(model: Feedback, reach: Array, taps: range, idle: Array) -> Array:
    """Points without their forces, from rest on, under smooth noise that swells until a state is at its `reach`."""
    from scipy.signal import butter, sosfilt

    rng = np.random.default_rng(0)
    inputs = len(idle) // len(taps)
    band = np.clip(_BAND * np.abs(np.log(model.multipliers + 1e-300)).max() / np.pi, *_BANDS)
    noise = sosfilt(butter(6, band, output="sos"), rng.standard_normal((_SAMPLES + len(taps), inputs)), axis=0)
    effects = np.abs(model.step[:, model.size : model.known - 1]).max(0).reshape(-1, inputs).max(0)
    noise *= np.linspace(0, 1, len(noise))[:, None] / np.where(effects > 0, effects, np.inf)
    signal = noise[np.arange(_SAMPLES)[:, None] + np.arange(len(taps))].reshape(_SAMPLES, -1)
    rest = model.points(np.zeros(model.size), idle)
    level = _FIRST_LEVEL
    for _ in range(_ROUNDS):
        points = model.simulate(model.points(np.zeros(model.size), idle + level * signal), np.array([0, _SAMPLES]))
        level /= np.clip(np.abs(points[:, : model.size] / reach).max(), 0.1, 10.0)
    points[0] = rest
    return points[:, : model.known]


def _scattered(test: Array, model: Feedback, count: int, rng: np.random.Generator) -> Array:
    """Rest, and points in and round the test's, so that the field stays tame under any other excitation."""
    away = test - test[0]
    need = (away[:, : model.size] ** 2).sum(1) + 1e-300
    own, other = (rng.choice(away, count, p=need / need.sum()) for _ in range(2))
    own[::2, model.size :] = 0.0  # as after a hit
    # Each entry of the other has a sign of its own, which breaks what the test's entries have in common.
    own += other * rng.standard_normal(other.shape) * rng.uniform(size=(count, 1)) ** 4
    own *= rng.uniform(0, _BEYOND**0.5, (count, 1)) ** 2
    own[0] = 0.0
    return np.asarray(test[0] + own)
