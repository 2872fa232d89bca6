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

# Times, in steps, at which the field's forces read the directions. They are centred on the half step by which the map's
# forces lead its mean. Empirical (shaker).
_TIMES = (-1.5, -1.0, -0.5, 0.0, 0.5)
_ORDER = 5  # of the field's terms, which allow for a force that acts on itself within a step. Empirical (shaker).
_MOST_TERMS = 130  # at one time; with more, only the map's own terms are used. Budget.
_FEWEST_FEATURES = 200  # points are drawn for at least this many features, to cover a large state too. Budget.
# Points reach this multiple of the test run's motion, by which the model's variables have mostly levelled off.
# Empirical (shaker).
_FIT_RANGE = 2.0
_MOST_LOG_GROWTH = 1.0  # caps the log of a fast state's growth when it is followed backwards. Empirical (shaker).
_BANDWIDTH = 1.5  # of the test run's input, in units of the fastest mode's frequency. Empirical (shaker).
_BANDWIDTH_LIMITS = (0.05, 0.6)  # as shares of the Nyquist frequency. Empirical (shaker).
_TEST_SAMPLES = 20_000  # in the test run. Budget.
# The first input level tried, as the state's change in a step per unit of noise. Empirical (shaker).
_FIRST_LEVEL = 0.03
_LEVEL_TRIALS = 5  # simulations in the search for that level. Budget.
_LEVEL_FACTORS = (0.1, 10.0)  # bound the factor by which one trial changes the level. Empirical (shaker).
_FILTER_ORDER = 6  # of the low-pass filter that shapes the test input. Empirical (shaker).


def field_of(model: Feedback, reach: Array, taps: range, idle: Array, dt: float) -> tuple[Feedback, float]:
    """Fit the model's vector field, as a feedback whose `step` gives dz/dt under constant taps.

    Also return the error of its flow over one step, as a share of the state.
    """
    flow = LinearFlow.of(model.step[:, : model.known])
    linear = Feedback.linear(flow.matrix, np.zeros((0, model.known)), model.partner)
    field = _at_several_times(model, flow) if len(model.forces) else linear
    rng = np.random.default_rng(0)
    test = _test_run(model, reach, taps, idle)
    points = _scattered(test, model, POINTS_A_FEATURE * max(len(field.monomials), _FEWEST_FEATURES), rng)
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
    """Return a feedback with the model's directions and terms at each of `_TIMES`, and no forces yet."""
    bounded = np.flatnonzero(model.variables[:, 1] == BOUNDED).tolist()
    higher = [tuple(bounded[i] for i in factors) for factors in Monomials.dense(len(bounded), _ORDER).factors]
    terms = Monomials.of(len(model.variables), [*model.monomials.factors, *higher])
    terms = terms if len(terms) <= _MOST_TERMS else model.monomials
    directions = np.vstack([model.directions @ flow.over(time, _MOST_LOG_GROWTH) for time in _TIMES])
    variables = np.vstack([model.variables + [k * len(model.reach), 0] for k in range(len(_TIMES))])
    monomials = side_by_side(*[terms] * len(_TIMES))[0]
    none = np.zeros((0, model.known))
    reach = np.tile(model.reach, len(_TIMES))
    return Feedback(
        flow.matrix, none, directions, reach, variables, monomials, np.zeros((0, len(monomials))), model.partner
    )


def _test_run(model: Feedback, reach: Array, taps: range, idle: Array) -> Array:
    """Simulate from rest under low-pass noise that grows until a state is at its `reach`.

    The points are returned without their forces.
    """
    from scipy.signal import butter, sosfilt

    rng = np.random.default_rng(0)
    inputs = len(idle) // len(taps)
    band = np.clip(_BANDWIDTH * np.abs(np.log(model.multipliers + 1e-300)).max() / np.pi, *_BANDWIDTH_LIMITS)
    noise = sosfilt(
        butter(_FILTER_ORDER, band, output="sos"), rng.standard_normal((_TEST_SAMPLES + len(taps), inputs)), axis=0
    )
    effects = np.abs(model.step[:, model.size : model.known - 1]).max(0).reshape(-1, inputs).max(0)
    noise *= np.linspace(0, 1, len(noise))[:, None] / np.where(effects > 0, effects, np.inf)
    signal = noise[np.arange(_TEST_SAMPLES)[:, None] + np.arange(len(taps))].reshape(_TEST_SAMPLES, -1)
    rest = model.points(np.zeros(model.size), idle)
    level = _FIRST_LEVEL
    for _ in range(_LEVEL_TRIALS):
        points = model.simulate(model.points(np.zeros(model.size), idle + level * signal), np.array([0, _TEST_SAMPLES]))
        level /= np.clip(np.abs(points[:, : model.size] / reach).max(), *_LEVEL_FACTORS)
    points[0] = rest
    return points[:, : model.known]


def _scattered(test: Array, model: Feedback, count: int, rng: np.random.Generator) -> Array:
    """Draw the rest point and points in and round the test run, so that the field holds under other excitation."""
    away = test - test[0]
    weight = (away[:, : model.size] ** 2).sum(1) + 1e-300
    own, other = (rng.choice(away, count, p=weight / weight.sum()) for _ in range(2))
    own[::2, model.size :] = 0.0  # as after a hit
    # Each entry of `other` gets a random factor of its own, which breaks the correlations of the test run.
    own += other * rng.standard_normal(other.shape) * rng.uniform(size=(count, 1)) ** 4
    own *= rng.uniform(0, _FIT_RANGE**0.5, (count, 1)) ** 2
    own[0] = 0.0
    return np.asarray(test[0] + own)
