"""The normal equations of the simulation error of modes under feedback, from forward sensitivities.

A column is the derivative by one number of the window's start, or by one unknown. Columns do not act on each other, so
a pack of them goes through a stretch of time on its own, and stays in the first-level cache. Each unknown multiplies
one number, its source, and adds the product to one state, force or direction's value, its target.
"""

import numpy as np

from .._types import Array
from ._blas import gemm, syrk_of_columns
from ._compile import Share, inner, kernel
from ._feedback import forces_point, slopes_point
from ._simd import PACK, aligned, filled_double, fma, load, store

_STRETCH = 32  # samples that a pack of columns goes through at once. Budget.
_BLOCK = 2**17  # derivatives gathered for one matrix product, so that they stay in the second-level cache. Budget.
_GRAM_ROWS = 256  # the fewest rows in one product of `modal_gram`, however wide they are. Budget.
# A start's effect is dropped below this. Its square is still a normal number; many processors are slow on smaller ones.
_FADED = 1e-150


@inner
def _carry(
    band: Array,
    output: Array,
    used: Array,
    gains: Array,
    sources: Array,
    targets: Array,
    derivatives: Array,
    rows: Array,
) -> None:
    """Carry the derivatives of the state and the forces through a stretch, and list those of the signals in `rows`.

    A row of `derivatives` holds one pack of columns for each state and force. A row of `targets` is laid out likewise,
    with the directions last. gains[time, force] has the force's derivatives by the state and by the directions' values.
    """
    size = len(band)
    signals, inside = output.shape
    zero = filled_double(-0.0)
    for pack in range(len(derivatives)):
        row = 0
        for time in range(len(used)):
            source = load(sources, time, pack * PACK)
            for f in range(inside - size):
                total = load(targets, pack, (size + f) * PACK)
                for d in range(gains.shape[2] - size):
                    total = fma(
                        filled_double(gains[time, f, size + d]), load(targets, pack, (inside + d) * PACK), total
                    )
                total = fma(total, source, zero)
                for i in range(size):
                    total = fma(filled_double(gains[time, f, i]), load(derivatives, pack, i * PACK), total)
                store(derivatives, pack, (size + f) * PACK, total)
            for c in range(signals if used[time] else 0):
                total = zero
                for i in range(inside):
                    total = fma(filled_double(output[c, i]), load(derivatives, pack, i * PACK), total)
                store(rows, row, pack * PACK, total)
                row += 1
            force = load(derivatives, pack, size * PACK)
            before = zero
            own = load(derivatives, pack, 0)
            for i in range(size):
                after = load(derivatives, pack, (i + 1) * PACK)
                total = fma(load(targets, pack, i * PACK), source, zero)
                total = fma(filled_double(band[i, 0]), before, total)
                total = fma(filled_double(band[i, 1]), own, total)
                total = fma(filled_double(band[i, 2]), after, total)
                store(derivatives, pack, i * PACK, fma(filled_double(band[i, 3]), force, total))
                before = own
                own = after
            for f in range(1, inside - size):
                force = load(derivatives, pack, (size + f) * PACK)
                for i in range(size):
                    total = fma(filled_double(band[i, 3 + f]), force, load(derivatives, pack, i * PACK))
                    store(derivatives, pack, i * PACK, total)


@inner
def _gains(directions: Array, slopes: Array, time: int, gains: Array) -> None:
    """Fill in gains[time] for `_carry`, from the forces' derivatives by the directions' values."""
    size = gains.shape[2] - len(directions)
    for f in range(len(slopes)):
        for i in range(size):
            gains[time, f, i] = 0.0
        for d in range(len(directions)):
            slope = slopes[f, d]
            gains[time, f, size + d] = slope
            for i in range(size):
                gains[time, f, i] += slope * directions[d, i]


@kernel
def feedback_normal(
    share: Share,
    band: Array,
    directions: Array,
    reach: Array,
    variables: Array,
    tree: Array,
    forces: Array,
    edges: Array,
    points: Array,
    output: Array,
    scales: Array,
    residual: Array,
    used: Array,
    unknowns: Array,
    gram: Array,
    cross: Array,
    starts: Array,
) -> None:
    """Accumulate the normal equations of the simulation error over the `used` samples.

    A row of `band` has a state's factors on the state before it, itself, the state after it, the forces, and a zero.
    `output` gives the signals from the state and the forces, already times the `scales` of their residuals. `unknowns`
    has rows (target, source). Targets count the states, the forces and the directions, and sources count a point's
    entries and the monomials.

    The columns of J are the signals' derivatives by the window's start and by the unknowns, then the residuals, then
    zeros up to whole packs. The lower triangle of gram[lane] += J^T J, and cross[lane] += points^T J with the signals
    side by side, unless that is empty. The start's columns of both are moved to starts[window].
    """
    size = len(band)
    width = size + len(unknowns) + 1
    padded = gram.shape[1]
    signals, inside = output.shape
    entries = points.shape[1]
    regressors = cross.shape[1]
    most = max(_BLOCK // (signals * padded), _STRETCH)
    derivatives = aligned(padded // PACK, (inside + 1) * PACK, np.float64)
    targets = aligned(padded // PACK, (inside + len(directions)) * PACK, np.float64)
    sources = aligned(_STRETCH, padded, np.float64)
    rows = aligned(most * signals, padded, np.float64)
    gains = np.empty((_STRETCH, len(forces), size + len(directions)))
    seen = np.empty((most, regressors))
    numbers = np.empty(entries + 2 * len(tree) + 2 * len(variables))
    work = numbers[entries:]
    slopes = np.empty((len(forces), len(directions)))
    for p in range(len(unknowns)):
        targets[(size + p) // PACK, unknowns[p, 0] * PACK + (size + p) % PACK] = 1.0
    for lane in range(*share):
        for window in range(lane, len(edges) - 1, len(gram)):
            for pack in range(len(derivatives)):
                for k in range(derivatives.shape[1]):
                    derivatives[pack, k] = k < size * PACK and k // PACK == pack * PACK + k % PACK
            filled = 0
            first = edges[window]
            while first < edges[window + 1]:
                count = min(_STRETCH, most - filled, edges[window + 1] - first)
                for time in range(count):
                    for k in range(entries):
                        numbers[k] = points[first + time, k]
                    forces_point(directions, reach, variables, tree, forces, numbers, work)
                    slopes_point(variables, tree, forces, work, slopes)
                    _gains(directions, slopes, time, gains)
                    for p in range(len(unknowns)):
                        sources[time, size + p] = numbers[np.uint64(unknowns[p, 1])]
                stretch = used[first : first + count]
                _carry(band, output, stretch, gains, sources, targets, derivatives, rows[filled * signals :])
                for s in range(first, first + count):
                    if used[s]:
                        for k in range(regressors):
                            seen[filled, k] = points[s, k]
                        for c in range(signals):
                            rows[filled * signals + c, width - 1] = scales[c] * residual[s, c]
                        filled += 1
                for pack in range((size + PACK - 1) // PACK):
                    for k in range(derivatives.shape[1]):
                        derivatives[pack, k] *= abs(derivatives[pack, k]) > _FADED
                first += count
                if filled and (2 * filled > most or first == edges[window + 1]):
                    gathered = rows[: filled * signals]
                    syrk_of_columns(gathered, gram[lane])
                    if regressors:
                        gemm(seen[:filled], True, gathered.reshape(filled, signals * padded), False, 1.0, cross[lane])
                    filled = 0
            for p in range(width):
                for i in range(min(size, p + 1)):
                    starts[window, i, p] = gram[lane, p, i]
                    gram[lane, p, i] = 0.0
            for c in range(signals):
                for k in range(regressors):
                    for i in range(size):
                        starts[window, i, width + c * regressors + k] = cross[lane, k, c * padded + i]
                        cross[lane, k, c * padded + i] = 0.0


@kernel
def modal_gram(
    share: Share,
    blocks: Array,
    sources: Array,
    edges: Array,
    points: Array,
    residual: Array,
    used: Array,
    gram: Array,
    starts: Array,
) -> None:
    """Accumulate the products of the sensitivities of modes without feedback, over the `used` samples.

    A column is the two states of a mode with the step blocks[column], whose first state is pushed by an entry of the
    point, sources[column], or starts each window at 1 if that is negative. Such starts' columns come first. A row is
    all the columns, the point and the residuals. The lower triangle of gram[lane] += rows^T rows, and the part of it
    that involves a start is moved to starts[window].
    """
    columns = 2 * len(blocks)
    width = gram.shape[1]
    rows = np.empty((max(_BLOCK // width, _GRAM_ROWS), width))
    states = np.empty((len(blocks), 2))
    for lane in range(*share):
        for window in range(lane, len(edges) - 1, len(gram)):
            for b in range(len(blocks)):
                states[b, 0] = sources[b] < 0
                states[b, 1] = 0.0
            filled = 0
            for s in range(edges[window], edges[window + 1]):
                for b in range(len(blocks)):
                    first = states[b, 0] * (abs(states[b, 0]) > _FADED)
                    second = states[b, 1] * (abs(states[b, 1]) > _FADED)
                    rows[filled, 2 * b] = first
                    rows[filled, 2 * b + 1] = second
                    push = points[s, sources[b]] if sources[b] >= 0 else 0.0
                    states[b, 0] = blocks[b, 0, 0] * first + blocks[b, 0, 1] * second + push
                    states[b, 1] = blocks[b, 1, 0] * first + blocks[b, 1, 1] * second
                if used[s]:
                    for k in range(points.shape[1]):
                        rows[filled, columns + k] = points[s, k]
                    for c in range(residual.shape[1]):
                        rows[filled, columns + points.shape[1] + c] = residual[s, c]
                    filled += 1
                if filled == len(rows) or (filled and s + 1 == edges[window + 1]):
                    syrk_of_columns(rows[:filled], gram[lane])
                    filled = 0
            for p in range(width):
                for i in range(min(starts.shape[1], p + 1)):
                    starts[window, i, p] = gram[lane, p, i]
                    if p < starts.shape[1]:
                        starts[window, p, i] = gram[lane, p, i]
                    gram[lane, p, i] = 0.0


@kernel
def feedback_gradient(
    share: Share,
    band: Array,
    directions: Array,
    reach: Array,
    variables: Array,
    tree: Array,
    forces: Array,
    edges: Array,
    points: Array,
    output: Array,
    weighted: Array,
    unknowns: Array,
    products: Array,
) -> None:
    """Set products[window] to J^T `weighted`, with J as in `feedback_normal`, by one pass back through the window.

    `output` gives the signals from the state and the forces. The pass costs about two simulations, however many the
    unknowns.
    """
    size = len(band)
    inside = output.shape[1]
    entries = points.shape[1]
    numbers = np.empty(entries + 2 * len(tree) + 2 * len(variables))
    work = numbers[entries:]
    slopes = np.empty((len(forces), len(directions)))
    sums = np.empty((inside + len(directions), entries + len(tree)))
    for window in range(*share):
        own = points[edges[window] : edges[window + 1]]
        seen = np.empty((len(own), inside))
        gemm(weighted[edges[window] : edges[window + 1]], False, output, False, 0.0, seen)
        targets = np.zeros((len(own), len(sums)))
        sources = np.empty((len(own), sums.shape[1]))
        adjoint = np.zeros(size)
        for s in range(len(own) - 1, -1, -1):
            for k in range(entries):
                numbers[k] = own[s, k]
            forces_point(directions, reach, variables, tree, forces, numbers, work)
            slopes_point(variables, tree, forces, work, slopes)
            for k in range(sources.shape[1]):
                sources[s, k] = numbers[k]
            for i in range(size):
                targets[s, i] = adjoint[i]
            for f in range(len(forces)):
                total = seen[s, size + f]
                for i in range(size):
                    total += band[i, 3 + f] * adjoint[i]
                targets[s, size + f] = total
                for d in range(len(directions)):
                    targets[s, inside + d] += slopes[f, d] * total
            for i in range(size):
                total = seen[s, i] + band[i, 1] * targets[s, i]
                total += band[i - 1, 2] * targets[s, i - 1] if i else 0.0
                total += band[i + 1, 0] * targets[s, i + 1] if i + 1 < size else 0.0
                for d in range(len(directions)):
                    total += directions[d, i] * targets[s, inside + d]
                adjoint[i] = total * (abs(total) > _FADED)
        gemm(targets, True, sources, False, 0.0, sums)
        for i in range(size):
            products[window, i] = adjoint[i]
        for p in range(len(unknowns)):
            products[window, size + p] = sums[unknowns[p, 0], unknowns[p, 1]]
