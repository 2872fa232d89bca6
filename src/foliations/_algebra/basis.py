"""The basis for functions of the forcing phases and of constant parameters."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._cached import cached_property
from .._threads import blocks, contiguous, launch
from .._types import Array
from ..kernels._torus import basis_lanes
from .grid import Grid

_DEALIASED = 1.5  # a grid for this many times the harmonics does not alias a product of two (Orszag 1971)


@dataclass(frozen=True, eq=False)
class Basis:
    """Real Fourier functions of no, one or several phases, times Chebyshev polynomials of parameters.

    Orthonormal under uniform phases. A point `theta` holds the phases, then the parameters scaled to [-1, 1].
    """

    waves: Array  # (waves, phases): the wave vectors, one of each pair k, -k, without 0
    degrees: Array  # (polynomials, parameters): the first row is zero

    @classmethod
    def build(cls, phases: int = 0, harmonics: int | tuple[int, ...] = 0, degrees: tuple[int, ...] = ()) -> "Basis":
        """Build the basis of wave vectors with total order up to `harmonics`.

        With a limit for each phase, it holds the wave vectors k whose sum of |k| / limit is at most 1.
        """
        limits = np.broadcast_to(harmonics, phases)
        waves = [
            k
            for k in product(*(range(-limit, limit + 1) for limit in limits))
            if k > (0,) * phases and (np.abs(k) / np.maximum(limits, 1)).sum() <= 1 + 1e-9
        ]
        waves.sort(key=lambda k: (sum(map(abs, k)), k))
        rows = [p for p in product(*(range(d + 1) for d in degrees)) if sum(p) <= max(degrees, default=0)]
        return cls(
            np.array(waves, np.int64).reshape(len(waves), phases),
            np.array(sorted(rows, key=sum), np.int64).reshape(len(rows), len(degrees)),
        )

    @property
    def phases(self) -> int:
        return self.waves.shape[1]

    @property
    def size(self) -> int:
        return (2 * len(self.waves) + 1) * len(self.degrees)

    @property
    def harmonics(self) -> int:
        return int(self.level.max())

    @cached_property
    def signed_waves(self) -> Array:
        """The wave vector k of each complex function exp(i k . phase), in the order 0, k, -k, ..."""
        pairs = np.stack([self.waves, -self.waves], 1).reshape(2 * len(self.waves), self.phases)
        return np.tile(np.vstack([np.zeros((1, self.phases), np.int64), pairs]), (len(self.degrees), 1))

    @cached_property
    def level(self) -> Array:
        """The total harmonic order of each function."""
        return np.abs(self.signed_waves).sum(1)

    @cached_property
    def parameter_degree(self) -> Array:
        return np.repeat(self.degrees.sum(1), 2 * len(self.waves) + 1)

    @cached_property
    def to_complex(self) -> Array:
        """The unitary matrix from coefficients to those of the complex functions."""
        block = np.eye(2 * len(self.waves) + 1, dtype=complex)
        block[1:, 1:] = np.kron(np.eye(len(self.waves)), np.array([[1, -1j], [1, 1j]]) / np.sqrt(2))
        return np.kron(np.eye(len(self.degrees)), block)

    def __call__(self, theta: Array) -> Array:
        """Evaluate the functions at each row of `theta`, with shape (points, size)."""
        if self.size == 1:
            return np.ones((len(theta), 1))
        out = np.empty((len(theta), self.size))
        launch(
            basis_lanes,
            blocks(len(theta)),
            contiguous(theta),
            contiguous(self.waves, np.int64),
            contiguous(self.degrees, np.int64),
            out,
        )
        return out

    def diagonal(self, factors: Array) -> Array:
        """The real operator on coefficients that multiplies each complex function by its factor."""
        return (self.to_complex.conj().T @ (factors[:, None] * self.to_complex)).real

    def shift(self, rotation: Array) -> Array:
        """The operator on coefficients from f(phase) to f(phase + rotation)."""
        return self.diagonal(np.exp(1j * self.signed_waves @ rotation))

    def grid(self, factor: float = _DEALIASED) -> Grid:
        """A collocation grid that resolves `factor` times this basis's harmonics."""
        reach = np.abs(self.waves).max(0, initial=0)
        return Grid(tuple(2 * int(np.ceil(factor * k)) + 1 for k in reach))

    @cached_property
    def parameter_nodes(self) -> Array:
        """Chebyshev nodes of the parameters, shape (nodes, parameters). One empty row without parameters."""
        axes = [np.cos(np.pi * (np.arange(d + 2) + 0.5) / (d + 2)) for d in self.degrees.max(0)]
        return np.array(list(product(*axes)))

    @cached_property
    def nodes(self) -> Array:
        """Quadrature points: the grid of phases, repeated for each parameter node."""
        phases = self.grid().nodes
        parameters = self.parameter_nodes
        return np.hstack([np.tile(phases, (len(parameters), 1)), np.repeat(parameters, len(phases), 0)])

    def project(self, values: Array) -> Array:
        """Return a function's coefficients, on the first axis, from its values at `nodes`."""
        return np.tensordot(self(self.nodes).T, values, 1) / len(self.nodes)

    def multiplication(self, matrix: Array) -> Array:
        """The operator on flattened coefficients (size, n) that multiplies by a matrix given at `nodes`."""
        values = self(self.nodes)
        # One function at a time: all their products at once would fill the memory with three phases.
        blocks = np.array([np.tensordot(values, v[:, None, None] * matrix, (0, 0)) for v in values.T]) / len(values)
        return blocks.transpose(0, 2, 1, 3).reshape(self.size * matrix.shape[1], -1)

    def positions(self, other: "Basis") -> Array:
        """Return the index of each of this basis's functions in a basis that contains it."""
        index = {key: i for i, key in enumerate(other.labels)}
        return np.array([index[key] for key in self.labels])

    def restriction(self, parameters: Array) -> tuple["Basis", Array]:
        """The basis of the phases alone, and the matrix that takes coefficients to it at these parameters."""
        factors = Basis(np.zeros((0, 0), np.int64), self.degrees)(parameters[None])
        basis = Basis(self.waves, np.zeros((1, 0), np.int64))
        return basis, np.kron(factors, np.eye(basis.size))

    @cached_property
    def labels(self) -> list[tuple[int, ...]]:
        degrees = np.repeat(self.degrees, 2 * len(self.waves) + 1, axis=0)
        return [tuple(row) for row in np.hstack([self.signed_waves, degrees]).tolist()]
