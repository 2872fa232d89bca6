"""Per-block normal equations: the preconditioner of the Gauss-Newton steps.

In the bundles' frame a mode is one complex number that the map nearly just multiplies. With evenly spread
phases, the normal matrix then falls apart into one small complex block for each mode and harmonic.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.monomials import side_by_side
from ..._algebra.polynomial import gram, symmetric_sum
from ..._algebra.ranks import quantile
from ..._data.batch import by_need
from ..._linear.regression import norms
from ..._threads import contiguous, lanes, launch
from ..._types import Array
from ...kernels._polynomial import filtered_gram
from .losses import Residual, StepResidual

_ROWS, _ROWS_A_COLUMN = 1500, 4  # samples that the blocks are built from; more cost more than the iterations they save
_BENT_ROWS = 300  # of those, where the map's slope differs most from the multiplier


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each kept mode and complex basis function, the normal matrix over the columns: a sum of `parts`."""

    parts: Array  # (parts, columns, columns), Hermitian
    mix: Array  # (modes, basis functions, parts)


def normal_blocks(residual: Residual, rotation: Array) -> Blocks:
    layout = residual.foliation.layout
    turns = np.exp(1j * layout.basis.signed_waves @ rotation)
    distinct = 2 * len(layout.basis.waves) + 1  # the rest differ only in their parameter polynomial
    parts, mix = (_orbit_blocks if residual.loss.window else _step_blocks)(residual, turns[:distinct])
    mix = np.kron(np.eye(len(layout.modes)), np.tile(mix, (len(layout.basis.degrees), 1)))
    return Blocks(np.array(parts), mix.reshape(len(layout.modes), len(turns), len(parts)))


def _step_blocks(residual: Residual, turns: Array) -> tuple[list[Array], Array]:
    """The parts of every mode, and how those of one mode make its blocks."""
    layout, rows = residual.foliation.layout, residual.samples.rows
    # High degrees are decided by the few far samples. A part of the near ones stands for the rest.
    distance = norms(residual.samples.batch.states)[rows]
    need = 1 + (((distance / quantile(distance, 0.8)) ** 2) ** 2) ** 2
    use, share = by_need(need, _ROWS + _ROWS_A_COLUMN * layout.shape[2])
    rows, weight = rows[use], residual.weight[rows[use]] / share
    joint, (start, latent, end) = side_by_side(layout.encoder, layout.conjugate, layout.encoder)
    monomials = np.r_[layout.join(start, latent), end[layout.free]]
    points = np.hstack([residual.points.take(rows, 0), residual.z.take(rows, 0), residual.points.take(rows + 1, 0)])
    columns = np.stack([0 * monomials, monomials], 1)
    full = gram(joint, points, np.ones((len(rows), 1)), columns, weight)
    size, free = layout.shape[2], len(layout.free)
    bent = _bent(residual, rows, weight, need[use] / share)
    parts = []
    for multiplier in layout.multipliers:
        factor = np.r_[np.full(free, multiplier), np.ones(size - free)]
        shared, cross = np.outer(factor.conj(), factor) * full[:size, :size], np.zeros((size, size), complex)
        shared[:free, :free] += full[size:, size:] + bent
        cross[:, :free] = -factor.conj()[:, None] * full[:size, size:]
        back = cross.conj().T
        parts += [shared, cross + back, 1j * (cross - back)] if len(turns) > 1 else [shared + cross + back]
    return parts, np.c_[np.ones(len(turns)), turns.real, turns.imag][:, : 3 if len(turns) > 1 else 1]


def _bent(residual: Residual, rows: Array, weight: Array, need: Array) -> Array:
    """What the encoder's columns gain where the map's slope is not the multiplier.

    A few far samples can make that a thousand times the rest, and conjugate gradients would stall on them.
    """
    assert isinstance(residual, StepResidual)
    layout = residual.foliation.layout
    excess = np.square(residual.slope[rows] - layout.linear_parts[1]).sum((1, 2)) / len(layout.own)
    use, share = by_need(excess * need + 1e-300, _BENT_ROWS)
    points, columns = residual.points[rows[use]], np.c_[0 * layout.free, layout.free]
    return gram(layout.encoder, points, np.ones((len(use), 1)), columns, (weight * excess)[use] / share)


def _orbit_blocks(residual: Residual, turns: Array) -> tuple[list[Array], Array]:
    layout, edges = residual.foliation.layout, residual.samples.batch.edges
    joint, (start, latent) = side_by_side(layout.encoder, layout.conjugate)
    size, free = layout.shape[2], len(layout.free)
    columns = contiguous(np.stack([np.arange(size) >= free, layout.join(start, latent)], 1), np.int64)
    points = np.hstack([residual.points, residual.z])

    def block(multiplier: complex, turn: complex) -> Array:
        # An unstable mode saturates, so its sensitivity does not grow for ever.
        ratio = complex(multiplier / max(abs(multiplier), 1.0) / turn)
        out = np.zeros((lanes(len(points), 8192, 64 * size**2), 2, 2 * size, 2 * size))
        launch(filtered_gram, len(out), points, joint.tree, columns, residual.weight, edges, ratio, out)
        real = symmetric_sum(out[:, 0]) - (1 - 1e-9) * symmetric_sum(out[:, 1])
        matrix = real[:size, :size] + real[size:, size:] + 1j * (real[:size, size:] - real[size:, :size])
        factor = np.r_[np.ones(free), np.full(size - free, 1 / turn)]
        return factor.conj()[:, None] * matrix * factor

    return [block(multiplier, turn) for multiplier in layout.multipliers for turn in turns], np.eye(len(turns))


def term_blocks(residual: Residual) -> list[Array]:
    """Those of the encoder's added terms. For the trajectory loss they leave out the windows' free starts."""
    if (terms := residual.foliation.terms) is None:
        return []
    mix = np.zeros((len(residual.miss), terms.outputs, terms.outputs + 1))
    mix[..., :-1], mix[..., -1] = (
        (residual.slope, -1.0) if isinstance(residual, StepResidual) else (np.eye(terms.outputs), 0.0)
    )
    return terms.blocks(residual.points, residual.samples.values, mix * np.sqrt(residual.weight)[:, None, None])
