"""A model under measured inputs: its simulation, and its steady response to a harmonic input."""

from dataclasses import dataclass

import numpy as np

from .._algebra.hull import Hull, bounded, table_of
from .._algebra.polynomial import Polynomial
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._driven import simulate
from .balances import NODES, TIME, TURNS, measure
from .response import Motion

_MOST_ROUNDS, _SETTLED = 60, 1e-10  # of a harmonic balance, and the change over the radius at which it ends
_UNSETTLED = 1e-5  # the same, beyond which another resonance is in the way and there is no answer


@dataclass(frozen=True, eq=False)
class Drive:
    """Both polynomials take the reduced coordinates, then the inputs at each of the `taps`, in the user's units.

    Methods call those inputs `where`, since they stand where a forced model has its phases.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    first: int  # the earliest tap, in samples from the step's start
    conjugate_map: Polynomial
    decoder: Polynomial  # to the channels
    map_hull: Hull | None
    decoder_hull: Hull | None

    @property
    def taps(self) -> range:
        count = (self.conjugate_map.variables - self.conjugate_map.outputs) // len(self.names)
        return range(self.first, self.first + count)

    def tapped(self, inputs: Array) -> Array:
        """Each sample's taps. Beyond its ends the run goes on as its mirror image, which keeps its slope."""
        reach = max(-self.taps[0], self.taps[-1], 0)
        padded = np.pad(inputs, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
        return padded[np.arange(len(inputs))[:, None] + reach + np.array(self.taps)].reshape(len(inputs), -1)

    def orbit(self, start: Array, where: Array) -> Array:
        step, size = self.conjugate_map, start.shape[1]
        points = np.empty((*where.shape[:2], step.variables))
        points[:, 0, :size], points[..., size:] = start, where
        launch(
            simulate, len(points), step.monomials.tree, contiguous(step.coefficients), table_of(self.map_hull), points
        )
        return points[..., :size]

    def decode(self, z: Array, where: Array) -> Array:
        return bounded(self.decoder, self.decoder_hull)(np.hstack([z, where]), np.ones((len(z), 1)))


@dataclass(frozen=True, eq=False)
class Shaken:
    """The harmonic balance of the map itself under `force` * cos(frequency t). Its linear part is in modal form."""

    drive: Drive
    dt: float
    own: slice  # the mode's reduced coordinates
    force: Array
    columns: slice
    trusted: float
    top: float

    def __call__(self, r: Array, lead: Array) -> Motion:
        step, size, one = self.drive.conjugate_map, self.drive.conjugate_map.outputs, np.ones((len(r) * NODES, 1))
        values, frame = np.linalg.eig(step.matrix[0, :, :size])
        inverse, weight = np.linalg.inv(frame), np.zeros(size, complex)
        weight[self.own] = 1, 1j
        own = int(np.abs(weight @ frame).argmax())
        twin, scale = int(np.abs(values - values[own].conjugate()).argmin()), weight @ frame[:, own]
        harmonics, turn = np.zeros((len(r), NODES, size), complex), np.full(len(r), np.angle(values[own]))
        harmonics[:, 1, own], harmonics[:, -1, twin] = r / scale, np.conj(r / scale)
        free = np.ones((NODES, size), bool)
        free[1, own] = free[-1, twin] = free[NODES // 2] = False
        for _ in range(_MOST_ROUNDS):
            z = (np.fft.ifft(harmonics, axis=1, norm="forward") @ frame.T).real
            angles = TIME[:, None] + lead[:, None, None] + turn[:, None, None] * np.array(self.drive.taps)
            points = np.concatenate([z, (np.cos(angles)[..., None] * self.force).reshape(len(r), NODES, -1)], 2)
            points = points.reshape(len(one), -1)
            rest = step(points, one).reshape(z.shape) - z @ step.matrix[0, :, :size].T
            rest = np.fft.fft(rest @ inverse.T, axis=1, norm="forward")
            factor = values[own] + rest[:, 1, own] * scale / r
            before, turn = turn, np.angle(factor)
            divisors = np.exp(1j * turn[:, None, None] * TURNS[:, None]) - values
            change = np.where(free, rest / divisors - harmonics, 0.0)
            harmonics, moved = harmonics + change, np.abs(change).max((1, 2)) / r + np.abs(turn - before)
            if not (moved > _SETTLED).any():
                break
        x = (self.drive.decoder(points, one) - self.drive.decoder.offset)[:, self.columns]
        growth = np.where(moved < _UNSETTLED, r * np.log(np.abs(factor)) / self.dt, np.nan)
        return Motion(growth, turn / self.dt, *measure(x.reshape(len(r), NODES, -1), lead))
