"""Which modes must share a foliation: those that the data show to be in internal resonance."""

from itertools import combinations_with_replacement

import numpy as np

from ..._data.batch import Batch, spread
from ..._linear.analysis import LinearModel
from ..._types import Array

# A term is resonant if its exponent differs from the mode's by less than this share of the slowest one involved; a
# wider gap leaves an ordinary term of the encoder. Empirical (states).
_RESONANT_GAP = 0.15
_DEGREES = (2, 3)  # of the terms that are tested. Empirical (states).
_MOST_HARMONICS = 2  # of the forcing, in those terms. Empirical (states).
# A resonant term joins modes if it moves one by this share of its size; an encoder's series can take out a weaker one.
# Empirical (states).
_LEAST_STRENGTH = 0.1
# Radians by which one mode turns another, from which a linear encoder needs them in one map. Empirical (states).
_LEAST_PHASE_SHIFT = 0.05
_STANDARD_ERRORS = 2  # that are taken off a coefficient before it is judged. Empirical (states).
_LARGEST_GROUP = 3  # modes in a group; a larger map has more unknowns than data determine. Empirical (states).
_ROWS = 6000  # most pairs in the regression. Budget.
_ROWS_A_TERM = 12  # least pairs for each of its terms. Empirical (states).
_SIZE_QUANTILE = 0.95  # the quantile of a term's size that stands for the large motions. Empirical (states).


def resonant_groups(
    batch: Batch, linear: LinearModel, modes: tuple[int, ...], rotation: Array, linear_encoder: bool
) -> tuple[tuple[int, ...], ...]:
    """The modes in groups, joined in the order of their couplings' strength. `batch` is in frame coordinates."""
    groups = {j: frozenset([j]) for j in modes}
    found = [c for j in modes for c in _couplings(batch, linear, modes, j, rotation, linear_encoder)]
    for _, members in sorted(found, reverse=True):
        joined = frozenset().union(*(groups[j] for j in members))
        if len(joined) <= _LARGEST_GROUP:
            groups |= dict.fromkeys(joined, joined)
    return tuple(sorted({tuple(sorted(group)) for group in groups.values()}))


def _couplings(
    batch: Batch, linear: LinearModel, modes: tuple[int, ...], target: int, rotation: Array, linear_encoder: bool
) -> list[tuple[float, tuple[int, ...]]]:
    """(strength, modes) of the terms that turn with this mode, and move it noticeably before they decay or drift."""
    if len(modes) == 1:
        return []
    members = [(j, sign) for j in modes for sign in (1, -1)[: len(linear.slots[j])]]
    logs = {(j, s): np.log(linear.multiplier(j) + 1e-300) for j, s in members}
    logs = {(j, s): value if s > 0 else value.conjugate() for (j, s), value in logs.items()}
    basis = linear.chart.basis
    own = logs[target, 1]
    if basis.phases:
        waves = np.unique(basis.signed_waves[basis.level <= _MOST_HARMONICS], axis=0)
    else:
        waves = np.zeros((1, 0), int)
    terms = []  # (factors, wave, gap, whether it only shifts the frequency)
    for factors in (f for degree in _DEGREES for f in combinations_with_replacement(members, degree)):
        gaps = sum(logs[f] for f in factors) + 1j * waves @ rotation - own
        gaps = gaps.real + 1j * np.angle(np.exp(1j * gaps.imag))
        others = list(factors)
        shift = (target, 1) in others
        if shift:
            others.remove((target, 1))
            shift = len(others) == 2 and others[0][0] == others[1][0] and others[0] != others[1]
        slowest = min(abs(own), *(abs(logs[f]) for f in factors))
        near = np.flatnonzero((np.abs(gaps) < _RESONANT_GAP * slowest) | shift & ~waves.any(1))
        terms += [(factors, waves[k], gaps[k], shift and not waves[k].any()) for k in near]
    terms = sorted(terms, key=lambda term: abs(term[2].imag))[: min(batch.pairs, _ROWS) // _ROWS_A_TERM]
    if not terms:
        return []
    rows = batch.followed()
    rows = rows[spread(len(rows), _ROWS)]

    def coordinate(j: int, sign: int, at: Array) -> Array:
        return batch.states[at[:, None], linear.slots[j]] @ np.array([1, 1j * sign])[: len(linear.slots[j])]

    values = {f: coordinate(*f, rows) for f in members}
    phases = batch.phases[rows]
    columns = [np.prod([values[f] for f in factors], 0) * np.exp(1j * phases @ wave) for factors, wave, _, _ in terms]
    shapes = np.array([*columns, values[target, 1]]).T
    later = coordinate(target, 1, rows + 1)
    normal = shapes.conj().T @ shapes
    inverse = np.linalg.inv(normal + np.diag(1e-6 * np.diag(normal) + 1e-300))
    fitted = inverse @ (shapes.conj().T @ later)
    residual = np.abs(later - shapes @ fitted)
    error = np.linalg.norm(inverse @ (shapes.conj().T * residual), axis=1)
    sizes = np.quantile(np.abs(shapes), _SIZE_QUANTILE, 0)
    life = max(abs(own.real), 1 / batch.lengths.max())
    least_shift = _LEAST_PHASE_SHIFT if linear_encoder else np.inf
    found = []
    for k, (factors, _, gap, shift) in enumerate(terms):
        lower_bound = abs(fitted[k]) - _STANDARD_ERRORS * error[k]
        strength = lower_bound * sizes[k] / (sizes[-1] + 1e-300) / max(abs(gap), life)
        if strength > (least_shift if shift else _LEAST_STRENGTH):
            found.append((float(strength), (target, *(j for j, _ in factors))))
    return found
