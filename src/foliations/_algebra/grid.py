"""Fourier collocation: functions on the torus held as values at uniform nodes."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from .._cached import cached_property
from .._threads import blocks, contiguous, launch
from .._types import Array
from ..kernels._torus import basis_lanes

_VALUES_AT_ONCE = 2**20  # values of the Fourier functions that an interpolation holds at once. Budget.


def _fourier(phase: Array, nodes: int) -> Array:
    """Evaluate as many real Fourier functions as there are nodes, an odd number. The shape is (phases, nodes)."""
    values = np.empty((len(phase), nodes))
    waves = np.arange(1, nodes // 2 + 1, dtype=np.int64)[:, None]
    launch(basis_lanes, blocks(len(phase)), contiguous(phase[:, None]), waves, np.zeros((1, 0), np.int64), values)
    return values


@lru_cache
def _analysis(nodes: int) -> Array:
    """Return the matrix from values at the nodes to coefficients of the functions of `_fourier`."""
    return _fourier(2 * np.pi * np.arange(nodes) / nodes, nodes).T / nodes


def interpolation_weights(phase: Array, nodes: int) -> Array:
    """Return the Dirichlet weights of equation (27) of arXiv:2403.14514, with shape (phases, nodes)."""
    return _fourier(phase, nodes) @ _analysis(nodes)


@dataclass(frozen=True)
class Grid:
    """The grid of equation (14) of arXiv:2403.14514, with an odd number of nodes for each phase.

    Values have the nodes, flattened, on their last axis.
    """

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def _indices(self) -> Array:
        return np.indices(self.shape).reshape(len(self.shape), self.size).T

    @cached_property
    def nodes(self) -> Array:
        """Phases of the nodes, shape (size, phases)."""
        return 2 * np.pi * self._indices / np.array(self.shape)

    @cached_property
    def waves(self) -> Array:
        """The wave vector of each entry of `transform`, shape (size, phases)."""
        shape = np.array(self.shape, np.int64)
        return (self._indices + shape // 2) % shape - shape // 2

    def transform(self, values: Array) -> Array:
        """Return the coefficients of exp(i k . phase), from the values at the nodes."""
        return np.fft.fftn(self._unfold(values), axes=self._axes, norm="forward").reshape(values.shape)

    def synthesise(self, coefficients: Array) -> Array:
        """The inverse of `transform`."""
        unfolded = self._unfold(coefficients)
        return np.fft.ifftn(unfolded, axes=self._axes, norm="forward").reshape(coefficients.shape)

    def shift(self, values: Array, rotation: Array) -> Array:
        """The shift operator: values of f(phase + rotation) at the nodes."""
        out = self._unfold(values)
        for axis, nodes, angle in zip(self._axes, self.shape, rotation, strict=True):
            weights = interpolation_weights(2 * np.pi * np.arange(nodes) / nodes + angle, nodes)
            out = np.moveaxis(np.tensordot(out, weights, (axis, 1)), -1, axis)
        return out.reshape(values.shape)

    def interpolate(self, values: Array, phase: Array) -> Array:
        """Interpolate to phases (points, phases). The points take a new first axis, in place of the last."""
        out = np.empty((len(phase), *values.shape[:-1]))
        step = max(_VALUES_AT_ONCE // self.size, 1)
        coefficients = self._unfold(values)
        for axis, nodes in zip(self._axes, self.shape, strict=True):
            coefficients = np.moveaxis(np.tensordot(coefficients, _analysis(nodes), (axis, 1)), -1, axis)
        for first in range(0, len(phase), step):
            part = phase[first : first + step]
            functions, *others = list(map(_fourier, part.T, self.shape)) or [np.ones((len(part), 1))]
            for other in others:
                functions = (functions[:, :, None] * other[:, None]).reshape(len(part), -1)
            out[first : first + step] = np.tensordot(functions, coefficients.reshape(values.shape), (1, -1))
        return out

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def _unfold(self, values: Array) -> Array:
        return values.reshape(values.shape[:-1] + self.shape)
