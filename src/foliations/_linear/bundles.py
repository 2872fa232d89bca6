"""Invariant vector bundles of a linear map, or flow, over a rotation of the torus."""

from dataclasses import dataclass

import numpy as np

from .._algebra.basis import Basis
from .._exceptions import DataError
from .._types import Array


@dataclass(frozen=True, eq=False)
class Bundle:
    """A real mode, or the member of a complex pair that turns forward: A v(phase) = value v(phase + rotation)."""

    value: complex  # a multiplier, or for a flow an exponent
    vector: Array  # complex coefficients (basis.size, n)

    @property
    def dimension(self) -> int:
        return 2 if self.value.imag else 1


def invariant_bundles(matrix: Array, basis: Basis, rotation: Array, *, flow: bool = False) -> list[Bundle]:
    """Bundles of a matrix given at `basis.nodes`. For a flow, `rotation` is the forcing frequencies.

    Each bundle appears as a family value * exp(i k . rotation), whose eigenvectors differ by the factor
    exp(i k . phase). The member whose energy is centred on harmonic 0 stands for the family.
    """
    count = matrix.shape[1]
    turns = basis.signed_waves @ rotation
    operator = basis.multiplication(matrix)
    if flow:
        operator -= np.kron(basis.diagonal(1j * turns), np.eye(count))
    else:
        operator = np.kron(basis.shift(-rotation), np.eye(count)) @ operator
    gap = np.abs(rotation if flow else np.exp(1j * rotation) - 1).min(initial=np.inf if len(rotation) else 0.0)
    # Members of a family coincide when the sampling divides the forcing period. Damping each harmonic
    # a little differently keeps them apart, and the damping is then taken out again.
    nudge = 1e-4 * gap * np.repeat(basis.level**2, count)
    values, vectors = np.linalg.eig(operator - (np.diag(nudge) if flow else nudge[:, None] * operator))
    energy = (np.abs(np.tensordot(basis.to_complex, vectors.reshape(basis.size, count, -1), 1)) ** 2).sum(1)
    centre = np.abs(basis.signed_waves.T @ energy).max(0, initial=0.0)
    bundles: list[Bundle] = []
    missing = count
    furthest = 0.0
    for j in np.argsort(centre + 1e-2 * basis.level @ energy):
        value = complex(values[j])
        if value.imag < 0 or (2 if value.imag else 1) > missing:
            continue
        vector = vectors[:, j] if value.imag else vectors[:, j].real
        if basis.size > 1:
            value, vector = _refine(operator, value, vector, 1e-5 * gap)
        bundles.append(Bundle(value, _normalised(vector.reshape(basis.size, count), bool(value.imag))))
        missing = missing - bundles[-1].dimension
        furthest = max(furthest, centre[j] * (abs(value) > 0.2 or flow))
        if not missing:
            break
    sizes = np.linalg.svd(real_frame(bundles, basis(basis.nodes)), compute_uv=False)
    if missing or furthest > 0.47 or (sizes[:, -1] < 1e-7 * sizes[:, 0]).any():
        raise DataError(
            "The linear dynamics do not split into separate modes: two modes coincide, or one is locked to half "
            "a harmonic of the forcing (parametric resonance). If forced, try more harmonics, or halve "
            "forcing_frequency and phase."
        )
    return bundles


def _refine(operator: Array, value: complex, vector: Array, slack: float) -> tuple[complex, Array]:
    """Newton's method on the eigenpair, blind to directions that are degenerate within `slack`."""
    size = len(vector)
    guess: complex = value if value.imag else value.real
    for _ in range(2):
        shifted = operator - guess * np.eye(size)
        bordered = np.block([[shifted, -vector[:, None]], [vector.conj()[None], np.zeros((1, 1))]])
        normal = bordered.conj().T @ bordered + slack**2 * np.eye(size + 1)
        step = np.linalg.solve(normal, -bordered[:size].conj().T @ (shifted @ vector))
        vector = vector + step[:size]
        guess = guess + step[size]
    return complex(guess), vector


def _normalised(vector: Array, pair: bool) -> Array:
    """Real and imaginary parts of unit mean square on average, and the largest mean entry positive."""
    largest = vector[0, np.argmax(np.abs(vector[0]))]
    return (vector * np.exp(-1j * np.angle(largest)) * np.sqrt(1 + pair) / np.linalg.norm(vector)).astype(complex)


def real_frame(bundles: list[Bundle], values: Array) -> Array:
    """Matrices (points, n, dimensions) with x = Re(vector * z) = frame @ (Re z, Im z)."""
    columns = [part for b in bundles for part in (b.vector.real, -b.vector.imag)[: b.dimension]]
    return np.tensordot(values, np.stack(columns, -1), 1)


def follow(reference: list[Bundle], bundles: list[Bundle]) -> list[Bundle]:
    """The bundles in the order, and with the phases, of those at a neighbouring parameter value."""
    from scipy.optimize import linear_sum_assignment

    if sorted(b.dimension for b in bundles) != sorted(b.dimension for b in reference):
        raise DataError(
            "parameter: a mode turns from oscillating to overdamped inside the sampled range, so the modes have "
            "no common numbering. Fit the two sides of the range separately."
        )
    overlap = np.array([[np.vdot(b.vector[0], r.vector[0]) for b in bundles] for r in reference])
    unlike = np.array([[b.dimension != r.dimension for b in bundles] for r in reference])
    order = linear_sum_assignment(10 * unlike - np.abs(overlap))[1]
    return [
        Bundle(bundles[j].value, bundles[j].vector * np.exp(1j * np.angle(overlap[i, j]))) for i, j in enumerate(order)
    ]
