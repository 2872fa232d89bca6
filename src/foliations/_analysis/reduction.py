"""The functions that make up a reduced model, on flat arrays of points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._algebra.encoder import Encoder
from .._algebra.grid import Grid
from .._algebra.polynomial import Polynomial
from .._exceptions import DataError
from .._linear.bundles import Bundle, invariant_bundles
from .._linear.chart import Chart
from .._linear.regression import norms
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._orbits import iterate
from .manifold import solve_manifold


class Part(NamedTuple):
    """One foliation of a `Reduction`."""

    encoder: Encoder
    conjugate_map: Polynomial
    generator: Polynomial | None
    dimensions: tuple[int, ...]
    support: Array


@dataclass(frozen=True, eq=False)
class Reduction:
    """The manifold is given either by `decoder`, or as the zero set of `complement`."""

    dt: float | None  # without it, `conjugate_map` is a vector field
    rates: Array
    chart: Chart
    encoder: Encoder  # of frame coordinates
    conjugate_map: Polynomial
    complement: Polynomial | None  # of frame coordinates
    decoder: Polynomial | None  # to frame coordinates
    dimensions: tuple[int, ...]  # of each mode among the reduced coordinates
    support: Array  # (modes, 2): the least and the greatest size of each mode's coordinates that can be trusted
    generator: Polynomial | None = None  # the vector field whose flow over dt is the conjugate map, if known

    @classmethod
    def of(cls, parts: tuple[Part, ...], **shared: Any) -> "Reduction":
        (part,) = parts
        return cls(**shared, **part._asdict())

    @property
    def parts(self) -> tuple[Part, ...]:
        return (Part(self.encoder, self.conjugate_map, self.generator, self.dimensions, self.support),)

    @cached_property
    def flow(self) -> "Reduction":
        """The same model in continuous time if that is known, where no frequency is aliased. Otherwise itself."""
        return self if self.generator is None else replace(self, dt=None, conjugate_map=self.generator, generator=None)

    @property
    def rotation(self) -> Array:
        """The change of the phases in one step; for a flow, in unit time."""
        return self.rates * (self.dt or 1.0)

    @cached_property
    def slots(self) -> list[slice]:
        edges = np.cumsum((0, *self.dimensions))
        return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    @cached_property
    def grid(self) -> Grid:
        return self.conjugate_map.basis.grid(1.5 if len(self.rates) < 2 else 1.2)

    def encode(self, x: Array, where: Array) -> Array:
        return self.encoder(self.chart(x, where), self.encoder.basis(where))

    def advance(self, z: Array, where: Array) -> Array:
        return self.conjugate_map(z, self.conjugate_map.basis(where))

    def orbit(self, start: Array, where: Array) -> Array:
        """Orbits (points, times, dimension) of the conjugate map through phases (points, times, phases)."""
        count, length = where.shape[:2]
        values = self.conjugate_map.basis(where.reshape(count * length, where.shape[2]))
        z = np.empty((count, length, start.shape[1]))
        z[:, 0] = start
        launch(
            iterate, count, values, self.conjugate_map.monomials.tree, contiguous(self.conjugate_map.coefficients), z
        )
        return z

    def lift(self, z: Array, where: Array, start: Array | None = None) -> Array:
        """Frame coordinates of the manifold, NaN where it cannot be followed. `start` is a close guess."""
        if self.decoder is not None:
            return self.decoder(z, self.decoder.basis(where))
        parts = [self.encoder] if self.complement is None else [self.encoder, self.complement]
        return solve_manifold(parts, z, where, float(self.support[:, 1].max()), start)

    def decode(self, z: Array, where: Array) -> Array:
        return self.chart.inverse(self.lift(z, where), where)

    def torus(self, where: Array) -> Array:
        return self.grid.interpolate(self._on_torus[0], where)

    def direction(self, mode: int, where: Array) -> Array:
        """A small motion of one mode, as a complex vector of reduced coordinates at each phase."""
        return self.conjugate_map.basis(where) @ self.bundles[mode].vector

    def relative_error(self, x: Array, y: Array, where: Array) -> tuple[Array, Array]:
        """(amplitude, error) of each pair. The miss is a length in the user's units, so U's scale drops out."""
        amplitude = norms(x - self.torus(where))
        length = self._miss(self.chart(x, where), self.chart(y, where + self.rotation), where)
        return amplitude, _relative(length, amplitude)

    def frame_error(self, x: Array, y: Array, where: Array) -> Array:
        """The same error, of pairs in frame coordinates."""
        return _relative(self._miss(x, y, where), norms(self.chart.inverse(x, where) - self.torus(where)))

    def _miss(self, x: Array, y: Array, where: Array) -> Array:
        later, basis = where + self.rotation, self.encoder.basis
        miss = self.advance(self.encoder(x, basis(where)), where) - self.encoder(y, basis(later))
        return norms(np.einsum("sij,sj->si", self.grid.interpolate(self._on_torus[1], later), miss))

    @cached_property
    def _on_torus(self) -> tuple[Array, Array]:
        """On the grid: the torus, and the matrix that turns a change of z into a length there."""
        where = self.grid.nodes
        xi = self.lift(np.zeros((len(where), self.encoder.outputs)), where)
        frame = np.tensordot(self.chart.basis(where), self.chart.frame.matrix, 1)
        slope = self.encoder.jacobian(xi, self.encoder.basis(where)) @ frame @ self.chart.projection
        turn, sizes, _ = np.linalg.svd(np.nan_to_num(slope), full_matrices=False)
        whitening = (turn / sizes[:, None]) @ turn.transpose(0, 2, 1)
        return self.chart.inverse(xi, where).T, whitening.transpose(1, 2, 0)

    @cached_property
    def bundles(self) -> list[Bundle]:
        """The bundles of the conjugate map, in the order of the modes."""
        from scipy.optimize import linear_sum_assignment

        if self.dt is not None and self.generator is not None:
            return [Bundle(complex(np.exp(b.value * self.dt)), b.vector) for b in self.flow.bundles]
        step = self.conjugate_map
        found = invariant_bundles(step.matrix_at_nodes, step.basis, self.rotation, flow=self.dt is None)
        if sorted(b.dimension for b in found) != sorted(self.dimensions):
            raise DataError(
                "In the fitted map a mode's frequency is locked, to zero or to the forcing, so it has no normal form "
                "and its exponent is only that of the linear fit. Try a higher order, or keep more modes."
            )
        if len(found) == 1:
            return found
        shares = [[np.linalg.norm(b.vector[:, slot]) / b.dimension**0.5 for b in found] for slot in self.slots]
        return [found[j] for j in linear_sum_assignment(-np.array(shares))[1]]

    def at(self, parameters: Array) -> "Reduction":
        """With the scaled parameters fixed."""
        names = ("chart", "encoder", "conjugate_map", "complement", "decoder")
        return replace(self, **{n: part.at(parameters) for n in names if (part := getattr(self, n)) is not None})


def _relative(miss: Array, amplitude: Array) -> Array:
    """With a floor on the amplitude, because a sample may sit on the torus itself."""
    return miss / np.maximum(amplitude, 1e-4 * np.nanmax(amplitude, initial=0.0) + 1e-300)
