"""What the residuals say that a new force would gain, to first order."""

import numpy as np

from ..._linear.realisation import members, modal_frame
from ..._types import Array
from ..._work import worked
from .moves import FORCE_SIZE
from .sample import LONGEST_WINDOW
from .simulation import Simulation

ANGLES = 24  # angles in a plane at which a new direction is tried. Budget.


def adjoints_of(at: Simulation) -> Array:
    """Returns how the loss falls for a force on each signal and each mode, as (samples, signals and modes).

    Each mode's columns are scaled by its response to a white force.
    """
    from scipy.signal import lfilter

    root = np.sqrt(at.loss.weight)
    residual = np.nan_to_num(at.residual) * root * at.loss.sample.known[:, None]
    values, frame = modal_frame(at.model.step[:, : at.model.size])
    shapes = root[:, None] * at.model.output[:, : at.model.size] @ frame
    member = members(values)
    rows = [residual]
    for j, value in enumerate(values):
        shape = shapes[:, member == j] @ np.array([1, 1j])[: 1 + (value.imag > 0)]
        value = value / max(abs(value), 1.0)
        adjoint = lfilter([0, 1], [1, -value.conjugate()], (residual @ shape)[::-1])[::-1]
        adjoint *= np.sqrt(max(1 - abs(value) ** 2, 1 / LONGEST_WINDOW)) / (np.linalg.norm(shape) + 1e-300)
        rows.append(np.c_[adjoint.real, adjoint.imag])
    return np.hstack(rows)


def whitening_of(features: Array, beside: Array) -> Array:
    """Returns the coefficients on (beside, features) of orthonormal columns that span what the features add."""
    gram = beside.T @ beside
    explained = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram) + 1e-300), beside.T @ features)
    left = features - beside @ explained
    sizes, vectors = np.linalg.eigh(left.T @ left)
    kept = sizes > max(1e-8 * sizes[-1], 1e-12 * (features**2).sum(0).max(), 1e-300)
    return np.vstack([-explained, np.eye(len(sizes))]) @ (vectors[:, kept] / np.sqrt(sizes[kept]))


def best_force(adjoints: Array, features: Array, beside: Array) -> tuple[float, Array]:
    """Finds the best force made of the features: its gradient's size, and coefficients on (beside, features)."""
    worked(adjoints.size)
    whitening = whitening_of(features, beside)
    if not whitening.size:
        return 0.0, np.zeros(len(whitening))
    _, sizes, right = np.linalg.svd(np.c_[adjoints.T @ beside, adjoints.T @ features] @ whitening, full_matrices=False)
    return float(sizes[0]), whitening @ right[0] * FORCE_SIZE * np.sqrt(len(features))


def mixes(count: int) -> list[Array]:
    """Returns unit vectors of `count` entries, at evenly spread angles in the plane of each two."""
    unit = np.eye(count)
    angles = np.pi * np.arange(ANGLES) / ANGLES
    pairs = [(i, j) for i in range(count) for j in range(i)]
    return [np.cos(angle) * unit[i] + np.sin(angle) * unit[j] for i, j in pairs for angle in angles] or list(unit)
