"""Invariant vector bundles of a linear map, or flow, over a rotation of the torus."""

from dataclasses import dataclass

import numpy as np

from .._algebra.basis import Basis
from .._exceptions import DataError
from .._types import Array

# Harmonic k is damped by this times k^2 times the gap between a family's members, to keep them apart.
# Empirical (states, equations).
_SEPARATION = 1e-4
_DEGENERATE = 1e-5  # eigenvalues closer than this share of that gap count as degenerate. Empirical (states, equations).
# The weight of an eigenvector's mean harmonic order beside its centre, in the choice of members.
# Empirical (states, equations).
_WIDTH_WEIGHT = 1e-2
# Harmonics by which a member's energy may be off centre; a mode that is locked to half a harmonic has 0.5.
# Empirical (states, equations).
_MOST_OFF_CENTRE = 0.47
_LEAST_MULTIPLIER = 0.2  # a map's bundles with a smaller modulus are exempt from that. Empirical (states, equations).
# Modes coincide if the frame's singular values have a smaller ratio. Empirical (states, equations).
_SINGULAR_FRAME = 1e-7
_REFINEMENTS = 2  # Newton steps on each eigenpair. Budget.
# The cost of matching bundles of different dimension, well above an overlap, which is at most 2. Empirical (states).
_UNLIKE_COST = 10


@dataclass(frozen=True, eq=False)
class Bundle:
    """A real mode, or the member of a complex pair that turns forward: A v(phase) = value v(phase + rotation)."""

    value: complex  # a multiplier, or for a flow an exponent
    vector: Array  # complex coefficients (basis.size, n)

    @property
    def dimension(self) -> int:
        return 2 if self.value.imag else 1


def invariant_bundles(matrix: Array, basis: Basis, rotation: Array, *, flow: bool = False) -> list[Bundle]:
    """Returns the bundles of a matrix given at `basis.nodes`. For a flow, `rotation` is the forcing frequencies.

    These are the right bundles, equation (11) of arXiv:2403.14514, from an eigenproblem like its equation (20).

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
    separation = _SEPARATION * gap * np.repeat(basis.level**2, count)
    values, vectors = np.linalg.eig(operator - (np.diag(separation) if flow else separation[:, None] * operator))
    energy = (np.abs(np.tensordot(basis.to_complex, vectors.reshape(basis.size, count, -1), 1)) ** 2).sum(1)
    centre = np.abs(basis.signed_waves.T @ energy).max(0, initial=0.0)
    bundles: list[Bundle] = []
    missing = count
    furthest = 0.0
    for j in np.argsort(centre + _WIDTH_WEIGHT * basis.level @ energy):
        value = complex(values[j])
        if value.imag < 0 or (2 if value.imag else 1) > missing:
            continue
        vector = vectors[:, j] if value.imag else vectors[:, j].real
        if basis.size > 1:
            value, vector = _refine(operator, value, vector, _DEGENERATE * gap)
        bundles.append(Bundle(value, _normalised(vector.reshape(basis.size, count), bool(value.imag))))
        missing = missing - bundles[-1].dimension
        furthest = max(furthest, centre[j] * (abs(value) > _LEAST_MULTIPLIER or flow))
        if not missing:
            break
    sizes = np.linalg.svd(real_frame(bundles, basis(basis.nodes)), compute_uv=False)
    if missing or furthest > _MOST_OFF_CENTRE or (sizes[:, -1] < _SINGULAR_FRAME * sizes[:, 0]).any():
        raise DataError(
            "The linear dynamics do not split into separate modes: two modes coincide, or one is locked to half "
            "a harmonic of the forcing (parametric resonance). If forced, try more harmonics, or halve "
            "forcing_frequency and phase."
        )
    return bundles


def _refine(operator: Array, value: complex, vector: Array, slack: float) -> tuple[complex, Array]:
    """Refines an eigenpair by Newton's method, ignoring directions that are degenerate within `slack`."""
    size = len(vector)
    guess: complex = value if value.imag else value.real
    for _ in range(_REFINEMENTS):
        shifted = operator - guess * np.eye(size)
        bordered = np.block([[shifted, -vector[:, None]], [vector.conj()[None], np.zeros((1, 1))]])
        normal = bordered.conj().T @ bordered + slack**2 * np.eye(size + 1)
        step = np.linalg.solve(normal, -bordered[:size].conj().T @ (shifted @ vector))
        vector = vector + step[:size]
        guess = guess + step[size]
    return complex(guess), vector


def _normalised(vector: Array, pair: bool) -> Array:
    """Scales a vector so that its parts have unit mean square on average, and its largest mean entry is positive.

    The parts are the real one, and for a `pair` the imaginary one too.
    """
    largest = vector[0, np.argmax(np.abs(vector[0]))]
    return (vector * np.exp(-1j * np.angle(largest)) * np.sqrt(1 + pair) / np.linalg.norm(vector)).astype(complex)


def real_frame(bundles: list[Bundle], values: Array) -> Array:
    """Returns matrices (points, n, dimensions) with x = Re(vector * z) = frame @ (Re z, Im z)."""
    columns = [part for b in bundles for part in (b.vector.real, -b.vector.imag)[: b.dimension]]
    return np.tensordot(values, np.stack(columns, -1), 1)


def follow(reference: list[Bundle], bundles: list[Bundle]) -> list[Bundle]:
    """Returns the bundles in the order, and with the phases, of those at a neighbouring parameter value."""
    from scipy.optimize import linear_sum_assignment

    if sorted(b.dimension for b in bundles) != sorted(b.dimension for b in reference):
        raise DataError(
            "parameter: a mode turns from oscillating to overdamped inside the sampled range, so the modes have "
            "no common numbering. Fit the two sides of the range separately."
        )
    overlap = np.array([[np.vdot(b.vector[0], r.vector[0]) for b in bundles] for r in reference])
    unlike = np.array([[b.dimension != r.dimension for b in bundles] for r in reference])
    order = linear_sum_assignment(_UNLIKE_COST * unlike - np.abs(overlap))[1]
    return [
        Bundle(bundles[j].value, bundles[j].vector * np.exp(1j * np.angle(overlap[i, j]))) for i, j in enumerate(order)
    ]
