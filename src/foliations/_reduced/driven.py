"""A polynomial map under measured inputs, as earlier releases fitted it. Their files still hold such models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algebra.polynomial import Polynomial
from .._algebra.region import ValidRegion, bounded, table_of
from .._analysis.backbone import PolarManifold
from .._analysis.balances import BEYOND, NODES, TIME, TURNS, Forced, Modal, measure
from .._analysis.response import Motion
from .._exceptions import DataError
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._driven import simulate
from .compiled import Compiled, Wanted
from .polynomial.model import PolynomialModel
from .protocol import NO_CALIBRATION, Inputs, Shape, from_components

_MOST_ITERATIONS = 60  # of a harmonic balance. Budget.
_CONVERGED = 1e-10  # it ends when the harmonics, over the radius, change by less than this. Empirical (shaker).
# A larger last change means that another resonance is in the way, and gives NaN. Empirical (shaker).
_NOT_CONVERGED = 1e-5


@dataclass(frozen=True, eq=False)
class DrivenModel:
    """A polynomial map and decoder of the reduced coordinates, then the inputs at each tap, in the user's units.

    All that concerns free motion, the encoder and the backbones among it, is that of `free`.
    """

    free: PolynomialModel  # the same map at zero input
    names: tuple[str, ...]
    units: tuple[str, ...]
    first: int  # the earliest tap, in samples from the step's start
    conjugate_map: Polynomial
    decoder: Polynomial  # to the channels
    map_region: ValidRegion | None
    decoder_region: ValidRegion | None

    encodes_runs = False

    def __getattr__(self, name: str) -> Any:
        if name == "free" or name.startswith("_"):  # copying looks these up before any field is set
            raise AttributeError(name)
        return getattr(self.free, name)

    @property
    def inputs(self) -> Inputs:
        count = (self.conjugate_map.variables - self.conjugate_map.outputs) // len(self.names)
        return Inputs(self.names, self.units, range(self.first, self.first + count))

    def encode(self, x: Array, phases: Array, taps: Array | None = None) -> Array:
        """Encode free motion. Under inputs the result is NaN, because the encoder does not hold there."""
        return self.free.encode(x, phases) if taps is None else np.full((len(x), self.conjugate_map.outputs), np.nan)

    def orbit(self, start: Array, phases: Array, taps: Array | None = None) -> Array:
        return (
            self.free.orbit(start, phases)
            if taps is None
            else simulated(self.conjugate_map, self.map_region, start, taps)
        )

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None) -> Array:
        if taps is None:
            return self.free.orbit_at(start, times, phase)
        each = np.broadcast_to(taps[: times[-1] + 1], (len(start), times[-1] + 1, taps.shape[1]))
        return simulated(self.conjugate_map, self.map_region, start, each)[:, times]

    def decode(self, z: Array, phases: Array, taps: Array | None = None) -> Array:
        if taps is None:
            return self.free.decode(z, phases)
        return bounded(self.decoder, self.decoder_region)(np.hstack([z, taps]), np.ones((len(z), 1)))

    def balance(self, forced: Forced) -> "MapBalance":
        assert self.free.dt is not None
        force = self.inputs.amplitudes(forced.force)
        return MapBalance(self, self.free.dt, self.free.slots[forced.slot], force, forced.columns, 1.0, BEYOND)

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice) -> Modal:
        raise DataError(NO_CALIBRATION)

    def linear_system(self) -> Array:
        return np.vstack([self.conjugate_map.matrix[0], self.decoder.matrix[0]])

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted) -> Compiled:
        """Pack the model for the kernels, which take the taps in place of phases."""
        remainder = self.decoder.coefficients.copy()
        remainder[..., : 1 + self.conjugate_map.outputs] = 0.0  # the chart has that part
        chart = replace(
            self.free.chart, graph=replace(self.decoder, coefficients=remainder), graph_region=self.decoder_region
        )
        part = self.free.only._replace(conjugate_map=self.conjugate_map, map_region=self.map_region)
        return replace(self.free, chart=chart, parts=(part,)).tables(channels, spread, wanted)

    def at(self, parameters: Array) -> "DrivenModel":
        """Return the model itself, because it has no parameters."""
        return self

    def widened(self, mean: Array, shapes: Array) -> "DrivenModel":
        coefficients = from_components(self.decoder.coefficients, shapes, 0)
        coefficients[:, 0, 0] += mean
        return replace(
            self, free=self.free.widened(mean, shapes), decoder=replace(self.decoder, coefficients=coefficients)
        )

    def sizes(self, shape: Shape) -> list[tuple[Any, Any]]:
        if not self.names:
            return [(self.names, "some inputs")]
        reduced = sum(self.free.dimensions)
        functions = (self.conjugate_map, self.decoder)
        widths = {f.variables for f in functions} | {
            len(region.gauge) for region in (self.map_region, self.decoder_region) if region
        }
        return [
            *self.free.sizes(shape),
            (widths, {reduced + len(self.inputs.taps) * len(self.names)}),
            ([f.coefficients.shape[:2] for f in functions], [(reduced, 1), (shape.channels, 1)]),
        ]


def simulated(step: Polynomial, region: ValidRegion | None, start: Array, taps: Array) -> Array:
    """Iterate a map of (state, taps), and return its orbits (points, times, dimension)."""
    size = start.shape[1]
    points = np.empty((*taps.shape[:2], step.variables))
    points[:, 0, :size] = start
    points[..., size:] = taps
    launch(simulate, len(points), step.monomials.tree, contiguous(step.coefficients), table_of(region), points)
    return points[..., :size]


@dataclass(frozen=True, eq=False)
class MapBalance:
    """The harmonic balance of the map itself under `force` * cos(frequency t). Its linear part is in modal form."""

    drive: DrivenModel
    dt: float
    own: slice  # the mode's reduced coordinates
    force: Array
    columns: slice
    trusted: float
    top: float

    def __call__(self, r: Array, lead: Array) -> Motion:
        step = self.drive.conjugate_map
        size = self.drive.conjugate_map.outputs
        one = np.ones((len(r) * NODES, 1))
        multipliers, frame = np.linalg.eig(step.matrix[0, :, :size])
        inverse = np.linalg.inv(frame)
        weight = np.zeros(size, complex)
        weight[self.own] = 1, 1j
        own = int(np.abs(weight @ frame).argmax())
        conjugate = int(np.abs(multipliers - multipliers[own].conjugate()).argmin())
        scale = weight @ frame[:, own]
        harmonics = np.zeros((len(r), NODES, size), complex)
        turn = np.full(len(r), np.angle(multipliers[own]))
        harmonics[:, 1, own] = r / scale
        harmonics[:, -1, conjugate] = np.conj(r / scale)
        free = np.ones((NODES, size), bool)
        free[1, own] = free[-1, conjugate] = free[NODES // 2] = False
        for _ in range(_MOST_ITERATIONS):
            z = (np.fft.ifft(harmonics, axis=1, norm="forward") @ frame.T).real
            angles = TIME[:, None] + lead[:, None, None] + turn[:, None, None] * np.array(self.drive.inputs.taps)
            points = np.concatenate([z, (np.cos(angles)[..., None] * self.force).reshape(len(r), NODES, -1)], 2)
            points = points.reshape(len(one), -1)
            remainder = step(points, one).reshape(z.shape) - z @ step.matrix[0, :, :size].T
            remainder = np.fft.fft(remainder @ inverse.T, axis=1, norm="forward")
            factor = multipliers[own] + remainder[:, 1, own] * scale / r
            before = turn
            turn = np.angle(factor)
            divisors = np.exp(1j * turn[:, None, None] * TURNS[:, None]) - multipliers
            change = np.where(free, remainder / divisors - harmonics, 0.0)
            harmonics = harmonics + change
            moved = np.abs(change).max((1, 2)) / r + np.abs(turn - before)
            if not (moved > _CONVERGED).any():
                break
        x = (self.drive.decoder(points, one) - self.drive.decoder.offset)[:, self.columns]
        growth = np.where(moved < _NOT_CONVERGED, r * np.log(np.abs(factor)) / self.dt, np.nan)
        return Motion(growth, turn / self.dt, *measure(x.reshape(len(r), NODES, -1), lead))
