"""Per-block normal equations: the preconditioner of the Gauss-Newton steps.

In the bundles' frame a mode is one complex number that the map nearly just multiplies. With evenly spread
phases, the normal matrix then falls apart into one small complex block for each mode and harmonic.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.monomials import side_by_side
from ..._algebra.norms import norms
from ..._algebra.polynomial import gram, gram_of
from ..._algebra.ranks import quantile
from ..._data.batch import by_need
from ..._threads import launch
from ..._types import Array
from .losses import Iterate, StepIterate

# The blocks are built from a subsample, because more samples cost more than the iterations that they save.
_ROWS = 1500  # samples under the one-step loss, whatever the count of columns. Budget.
_ROWS_A_COLUMN = 4  # further samples for each column. Budget.
_CORRECTION_ROWS = 300  # of those samples, the ones at which the map's slope differs most from the multiplier. Budget.
# The trajectory loss takes whole windows, because only a window's start shows its fast modes.
_WINDOWS = 80  # the least count of windows. Budget.
_WINDOWS_A_COLUMN = 0.5  # the least count for each column. Budget.
_FAR = 0.8  # the quantile of the distance beyond which the subsample favours a sample. Empirical (states).


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each kept mode and complex basis function, the normal matrix over the columns: a sum of `parts`."""

    parts: Array  # (parts, columns, columns), Hermitian
    mix: Array  # (modes, basis functions, parts)


def normal_blocks(iterate: Iterate, rotation: Array) -> Blocks:
    layout = iterate.foliation.layout
    turns = np.exp(1j * layout.basis.signed_waves @ rotation)
    distinct = 2 * len(layout.basis.waves) + 1  # the rest differ only in their parameter polynomial
    parts, mix = (_orbit_blocks if iterate.loss.window else _step_blocks)(iterate, turns[:distinct])
    mix = np.kron(np.eye(len(layout.modes)), np.tile(mix, (len(layout.basis.degrees), 1)))
    return Blocks(np.array(parts), mix.reshape(len(layout.modes), len(turns), len(parts)))


def _step_blocks(iterate: Iterate, turns: Array) -> tuple[list[Array], Array]:
    """The `parts` of every mode under the one-step loss, and the `mix` that makes one mode's blocks from its parts."""
    layout = iterate.foliation.layout
    rows = iterate.samples.rows
    need = _need(iterate, rows)
    use, share = by_need(need, _ROWS + _ROWS_A_COLUMN * layout.shape[2])
    weight = iterate.weight[rows[use]] / share
    rows = rows[use]
    joint, (start, latent, end) = side_by_side(layout.encoder, layout.conjugate, layout.encoder)
    monomials = np.r_[layout.join(start, latent), end[layout.free]]
    points = np.hstack([iterate.points.take(rows, 0), iterate.z.take(rows, 0), iterate.points.take(rows + 1, 0)])
    columns = np.stack([0 * monomials, monomials], 1)
    full = gram(joint, points, np.ones((len(rows), 1)), columns, weight)
    size = layout.shape[2]
    free = len(layout.free)
    correction = _slope_correction(iterate, rows, weight, need[use] / share)
    parts = []
    for multiplier in layout.multipliers:
        factor = np.r_[np.full(free, multiplier), np.ones(size - free)]
        shared = np.outer(factor.conj(), factor) * full[:size, :size]
        cross = np.zeros((size, size), complex)
        shared[:free, :free] += full[size:, size:] + correction
        cross[:, :free] = -factor.conj()[:, None] * full[:size, size:]
        back = cross.conj().T
        parts += [shared, cross + back, 1j * (cross - back)] if len(turns) > 1 else [shared + cross + back]
    return parts, np.c_[np.ones(len(turns)), turns.real, turns.imag][:, : 3 if len(turns) > 1 else 1]


def _slope_correction(iterate: Iterate, rows: Array, weight: Array, need: Array) -> Array:
    """The addition to the encoder's normal matrix from samples at which the map's slope is not the multiplier.

    A few far samples can make that a thousand times the rest, and conjugate gradients would stall on them.
    """
    assert isinstance(iterate, StepIterate)
    layout = iterate.foliation.layout
    excess = np.square(iterate.slope[rows] - layout.linear_parts[1]).sum((1, 2)) / len(layout.own)
    use, share = by_need(excess * need + 1e-300, _CORRECTION_ROWS)
    points = iterate.points[rows[use]]
    columns = np.c_[0 * layout.free, layout.free]
    return gram(layout.encoder, points, np.ones((len(use), 1)), columns, (weight * excess)[use] / share)


def _orbit_blocks(iterate: Iterate, turns: Array) -> tuple[list[Array], Array]:
    """The `parts` and one mode's `mix` under the trajectory loss.

    An orbit's response to a term of the map is a filter of that term. The encoder's terms serve all blocks.
    """
    from scipy.signal import lfilter

    layout = iterate.foliation.layout
    batch = iterate.samples.batch
    size = layout.shape[2]
    free = len(layout.free)
    need = np.maximum.reduceat(_need(iterate, slice(None)), batch.edges[:-1])
    use, share = by_need(need, max(_WINDOWS, int(_WINDOWS_A_COLUMN * size)))
    # Windows are padded to one length, with no weight.
    time = np.arange(batch.lengths[use].max())
    rows = np.minimum(batch.edges[use, None] + time, batch.edges[use + 1, None] - 1)
    root = np.sqrt(iterate.weight[rows] * (time < batch.lengths[use, None]) / share[:, None])
    points = iterate.points[rows.ravel()]
    z = iterate.z[rows.ravel()]
    joint, (start, latent) = side_by_side(layout.encoder, layout.conjugate)
    terms = joint(np.hstack([points, z])).T[layout.join(start, latent)].reshape(size, *rows.shape)
    terms[:free] *= root
    own = terms[:free].reshape(free, -1)
    shared = gram_of(own.T)
    pairs = [(multiplier, turn) for multiplier in layout.multipliers for turn in turns]
    parts = np.empty((len(pairs), size, size), complex)

    def fill(share: tuple[int, int], parts: Array) -> None:
        for part, (multiplier, turn) in zip(parts[slice(*share)], pairs[slice(*share)], strict=True):
            # An unstable mode saturates, so its sensitivity does not grow for ever.
            ratio = multiplier / max(abs(multiplier), 1.0) / turn
            responses = lfilter([0, -1 / turn], [1, -ratio], terms[free:]) * root
            flat = responses.reshape(size - free, -1)
            part[:free, :free] = shared
            part[:free, free:] = (own @ np.ascontiguousarray(flat.T).view(float)).view(complex)
            part[free:, :free] = part[:free, free:].conj().T
            part[free:, free:] = flat.conj() @ flat.T
            # Each window's free start explains a part.
            unforced = root * np.conj(ratio) ** time
            unforced /= np.linalg.norm(unforced, axis=1, keepdims=True) + 1e-300
            planes = unforced.view(float).reshape(*rows.shape, 2)
            overlap = np.c_[
                (terms[:free].transpose(1, 0, 2) @ planes).view(complex)[..., 0],
                np.einsum("cwt,wt->wc", responses, unforced),
            ]
            part -= (1 - 1e-9) * overlap.conj().T @ overlap

    launch(fill, len(pairs), parts)
    return list(parts), np.eye(len(turns))


def _need(iterate: Iterate, rows: Array | slice) -> Array:
    """Each sample's weight in the draw of the subsample.

    High degrees are decided by the few far samples. A part of the near ones stands for the rest.
    """
    distance = norms(iterate.samples.batch.states)[rows]
    return np.asarray(1 + (((distance / quantile(distance, _FAR)) ** 2) ** 2) ** 2)


def term_blocks(iterate: Iterate) -> list[Array]:
    """The normal blocks of the encoder's added terms. Under the trajectory loss they ignore the free starts."""
    terms = iterate.foliation.terms
    if terms is None:
        return []
    mix = np.zeros((len(iterate.residual), terms.outputs, terms.outputs + 1))
    if isinstance(iterate, StepIterate):
        mix[..., :-1] = iterate.slope
        mix[..., -1] = -1.0
    else:
        mix[..., :-1] = np.eye(terms.outputs)
    return terms.blocks(iterate.points, iterate.samples.values, mix * np.sqrt(iterate.weight)[:, None, None])
