"""Kernels for an amplitude law, d(log z)/dt = law(log |z|), held as a uniform cubic B-spline.

Coefficient k belongs to the logarithm FIRST + k * SPACING of the radius. Beyond its ends a spline is constant.
Complex numbers are pairs (real, imaginary), so log z is (log radius, angle). A `level` is a log radius.
"""

import numpy as np

from .._types import Array
from ._compile import Share, exact_inner, kernel

# The splines' grid is part of the model file's format, which docs/model-file.md specifies.
FIRST = -9.5  # the log radius of the first knot
SPACING = 0.1  # the step of the log radius between knots
KNOTS = 104  # coefficients of a spline
_STRIDE = SPACING / 2  # the largest change of the log radius in steps that are merged into one. Empirical (decays).
_START_ITERATIONS = 8  # Gauss-Newton steps on a window's start, at most. Budget.
_DIFFERENCE_STEP = 1e-6  # in the logarithm of the radius, for the law's finite difference. Empirical (decays).
_LONGEST_SHIFT = 0.2  # the most that one step may change the logarithm of a start's radius. Empirical (decays).
_START_TOLERANCE = 1e-7  # a smaller change of a start's logarithm ends its steps. Empirical (decays).


@exact_inner
def spline_weights(level: float) -> tuple[int, float, float, float, float]:
    """Return the index of the first of the four coefficients that act at this log radius, and their weights."""
    place = (level - FIRST) / SPACING
    place = min(place, KNOTS - 2.0 - 1e-9) if place > 1.0 else 1.0  # NaN too goes to an end
    k = int(place)
    t = place - k
    s = 1.0 + k - place
    return k - 1, s**3 / 6, (4 - 6 * t * t + 3 * t**3) / 6, (4 - 6 * s * s + 3 * s**3) / 6, t**3 / 6


@exact_inner
def spline_point(table: Array, level: float, column: int) -> float:
    """Evaluate one column of the spline whose coefficients are the rows of `table`."""
    k, a, b, c, d = spline_weights(level)
    return a * table[k, column] + b * table[k + 1, column] + c * table[k + 2, column] + d * table[k + 3, column]


@exact_inner
def spline_slope_point(table: Array, level: float, column: int) -> float:
    """Return the derivative of `spline_point` by the log radius."""
    place = (level - FIRST) / SPACING
    if not 1.0 < place < KNOTS - 2.0 - 1e-9:
        return 0.0
    k = int(place)
    t = place - k
    s = 1.0 - t
    ends = t * t * table[k + 2, column] - s * s * table[k - 1, column]
    return (ends + t * (3 * t - 4) * table[k, column] + s * (4 - 3 * s) * table[k + 1, column]) / (2 * SPACING)


@kernel
def spline_values(table: Array, levels: Array, out: Array) -> None:
    """Evaluate every column of a spline at each of these log radii."""
    for point in range(len(levels)):
        k, a, b, c, d = spline_weights(levels[point])
        for j in range(table.shape[1]):
            out[point, j] = a * table[k, j] + b * table[k + 1, j] + c * table[k + 2, j] + d * table[k + 3, j]


@exact_inner
def law_step(law: Array, level: float, time: float) -> tuple[float, float]:
    """Return the change of log z over this time, by one classical Runge-Kutta step."""
    growth = turning = rate = 0.0
    for stage in range(4):
        at = level + time * rate * (0.0 if stage == 0 else 1.0 if stage == 3 else 0.5)
        rate = spline_point(law, at, np.int64(0))
        weight = 1.0 if stage == 0 or stage == 3 else 2.0
        growth += weight * rate
        turning += weight * spline_point(law, at, np.int64(1))
    return growth * time / 6, turning * time / 6


@exact_inner
def law_step_slope(law: Array, level: float, time: float) -> tuple[float, float]:
    """Return the derivative of `law_step` by the log radius."""
    growth = turning = rate = by_level = 0.0
    for stage in range(4):
        ahead = time * (0.0 if stage == 0 else 1.0 if stage == 3 else 0.5)
        weight = 1.0 if stage == 0 or stage == 3 else 2.0
        at = level + ahead * rate
        moves = 1 + ahead * by_level
        rate = spline_point(law, at, np.int64(0))
        by_level = moves * spline_slope_point(law, at, np.int64(0))
        growth += weight * by_level
        turning += weight * moves * spline_slope_point(law, at, np.int64(1))
    return growth * time / 6, turning * time / 6


@kernel
def follow_law(law: Array, step: float, starts: Array, times: Array, logs: Array) -> None:
    """logs[run, k] = (log radius, angle) after times[k] steps from starts[run]. Slow changes merge many steps."""
    for run in range(len(starts)):
        level = starts[run, 0]
        angle = starts[run, 1]
        now = 0
        for k in range(len(times)):
            while now < times[k]:
                count = times[k] - now
                change = abs(step * spline_point(law, level, np.int64(0))) if count > 1 else 0.0
                # Below the first knot the law is constant, so a decay needs no small steps there.
                at_rest = level < FIRST and step * spline_point(law, level, np.int64(0)) < 0
                if change * count > _STRIDE and not at_rest:
                    count = max(int(_STRIDE / change), 1)
                growth, turning = law_step(law, level, step * count)
                level = level + growth
                angle = angle + turning
                now = now + count
            logs[run, k, 0] = level
            logs[run, k, 1] = angle


@exact_inner
def _follow_law(law: Array, first: int, stop: int, logs: Array, spread: Array) -> None:
    spread[first, 0] = 1.0
    spread[first, 1] = 0.0
    for s in range(first, stop - 1):
        growth, turning = law_step(law, logs[s, 0], 1.0)
        nearby = law_step(law, logs[s, 0] + _DIFFERENCE_STEP, 1.0)
        logs[s + 1, 0] = logs[s, 0] + growth
        logs[s + 1, 1] = logs[s, 1] + turning
        spread[s + 1, 0] = spread[s, 0] * (1 + (1 / _DIFFERENCE_STEP) * (nearby[0] - growth))
        spread[s + 1, 1] = spread[s, 1] + spread[s, 0] * (1 / _DIFFERENCE_STEP) * (nearby[1] - turning)


@kernel
def fit_law_orbits(
    share: Share,
    u: Array,
    weight: Array,
    law: Array,
    terms: Array,
    edges: Array,
    logs: Array,
    spread: Array,
    response: Array,
) -> None:
    """Find the orbit of the law that is closest to u in each window. Time counts in samples of u.

    `logs` holds a guess of each window's first log radius, and receives the orbits. spread[s] is the derivative of
    logs[s] by that first log radius. response[s, :, j] holds those of the log radius and the angle by column j
    of `terms` added to the law's real part, and that of the angle by it added to the imaginary part.
    """
    for window in range(*share):
        first = edges[window]
        stop = edges[window + 1]
        logs[first, 1] = 0.0
        for iteration in range(_START_ITERATIONS):
            _follow_law(law, first, stop, logs, spread)
            total = real = imaginary = coupling = curvature = gradient = 0.0
            for s in range(first, stop):
                radius = np.exp(logs[s, 0])
                cosine = np.cos(logs[s, 1])
                sine = np.sin(logs[s, 1])
                along = weight[s] * radius * (u[s, 0] * cosine + u[s, 1] * sine)
                across = weight[s] * radius * (u[s, 1] * cosine - u[s, 0] * sine)
                power = weight[s] * radius * radius
                total = total + power
                real = real + along
                imaginary = imaginary + across
                coupling += power * spread[s, 1]
                curvature += power * (spread[s, 0] ** 2 + spread[s, 1] ** 2)
                gradient += spread[s, 0] * (along - power) + spread[s, 1] * across
            turn = np.arctan2(imaginary, real)
            shift = 0.0
            if iteration:  # the first only finds the angle, which may be anything
                shift = (gradient - coupling * turn) / (curvature - coupling * coupling / (total + 1e-300) + 1e-300)
                shift = min(max(shift, -_LONGEST_SHIFT), _LONGEST_SHIFT)
                if abs(shift) + abs(turn) < _START_TOLERANCE or iteration == _START_ITERATIONS - 1:
                    break
            logs[first, 0] += shift
            logs[first, 1] += turn - shift * coupling / (total + 1e-300)
        for j in range(terms.shape[1]):
            response[first, 0, j] = response[first, 1, j] = response[first, 2, j] = 0.0
            before = spline_point(terms, logs[first, 0], j)
            for s in range(first, stop - 1):
                after = spline_point(terms, logs[s + 1, 0], j)
                carried = (response[s, 0, j] + before / 2) / (spread[s, 0] + 1e-300)
                response[s + 1, 0, j] = carried * spread[s + 1, 0] + after / 2
                response[s + 1, 1, j] = response[s, 1, j] + carried * (spread[s + 1, 1] - spread[s, 1])
                response[s + 1, 2, j] = response[s, 2, j] + (before + after) / 2
                before = after


@kernel
def law_jacobian(share: Share, size: Array, spread: Array, response: Array, edges: Array, out: Array) -> None:
    """Compute the radial and tangential derivatives of each weighted orbit, from the results of `fit_law_orbits`.

    out[s, :, j] is by column j added to the law's real part, and out[s, :, terms + j] to its imaginary part. Whatever a
    change of the window's start could also explain is projected out. `size` is the orbit's radius times the square root
    of its weight.
    """
    terms = response.shape[2]
    turned = np.empty(2 * terms)
    grown = np.empty(2 * terms)
    for window in range(*share):
        first = edges[window]
        stop = edges[window + 1]
        total = 1e-300
        coupling = 0.0
        curvature = 1e-300
        for s in range(first, stop):
            total += size[s] ** 2
            coupling += size[s] ** 2 * spread[s, 1]
        for j in range(2 * terms):
            turned[j] = grown[j] = 0.0
        for s in range(first, stop):
            along = size[s] * spread[s, 0]
            across = size[s] * (spread[s, 1] - coupling / total)
            curvature += along**2 + across**2
            for j in range(terms):
                out[s, 0, j] = size[s] * response[s, 0, j]
                out[s, 1, j] = size[s] * response[s, 1, j]
                out[s, 0, terms + j] = 0.0
                out[s, 1, terms + j] = size[s] * response[s, 2, j]
            for j in range(2 * terms):
                turned[j] += size[s] * out[s, 1, j]
                grown[j] += along * out[s, 0, j] + across * out[s, 1, j]
        for s in range(first, stop):
            along = size[s] * spread[s, 0] / curvature
            across = size[s] * (spread[s, 1] - coupling / total) / curvature
            for j in range(2 * terms):
                out[s, 0, j] -= along * grown[j]
                out[s, 1, j] -= across * grown[j] + size[s] / total * turned[j]


@kernel
def add_harmonics(share: Share, z: Array, phases: Array, waves: Array, shapes: Array, out: Array) -> None:
    """Adds the terms of a decoder to each point's channels. `LawModel` says what the tables hold."""
    for s in range(*share):
        for term in range(len(waves)):
            x = z[s, 2 * waves[term, 0]]
            y = z[s, 2 * waves[term, 0] + 1]
            radius = np.sqrt(x * x + y * y)
            real = x
            imaginary = y
            if waves[term, 1] != 1 or phases.shape[1]:
                angle = waves[term, 1] * np.arctan2(y, x)
                for p in range(phases.shape[1]):
                    angle += waves[term, 2 + p] * phases[s, p]
                real = radius * np.cos(angle)
                imaginary = radius * np.sin(angle)
            k, a, b, c, d = spline_weights(np.log(radius))
            table = shapes[term, k : k + 4]
            for j in range(out.shape[1]):
                out[s, j] += real * (a * table[0, j, 0] + b * table[1, j, 0] + c * table[2, j, 0] + d * table[3, j, 0])
                out[s, j] -= imaginary * (
                    a * table[0, j, 1] + b * table[1, j, 1] + c * table[2, j, 1] + d * table[3, j, 1]
                )
