"""One mode of a model with feedback, by harmonic balance: free for its backbone, or under a harmonic input.

The mode's first harmonic has radius r, and is multiplied by exp(log) in a step. Everything else is linear in the
feedback's forces, so Newton's method needs only those, at the nodes of one period, and that logarithm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.feedback import Feedback
from ..._algebra.radial import RADII, spline_through
from ..._analysis.balances import BEYOND, NODES, measure
from ..._analysis.response import Motion
from ..._cached import cached_property
from ..._types import Array
from ..laws import LawModel

_FREE_NODES = 32  # in a period of free motion: a kink makes many harmonics, and a backbone needs few balances. Budget.
_MOST_STEPS = 30  # of Newton's method. Budget.
_CONVERGED = 1e-9  # it ends at a step below this, relative to 1 + the forces over the radius. Empirical (shaker).
_ACCEPTED = 1e3 * _CONVERGED  # a larger last change of the logarithm means no solution. Empirical (shaker).
_LONGEST_STEP = 0.2  # the most that one step changes the mode's exponent, as a share of it. Empirical (shaker).
_LINEAR_RADIUS = 0.005  # below this radius the linear mode is a good first guess. Empirical (shaker).
_CONTINUATION_RADII = 3  # further radii that are solved together, starting from the last solution. Budget.
# A harmonic within this many decay rates of another mode does not simply follow this one. Empirical (shaker).
_SLAVING_GAP = 3.0


class Cycle(NamedTuple):
    log: Array  # NaN where there is no solution
    forces: Array  # (points, nodes, forces), over the radius
    modal: Array  # (points, harmonics, states): each multiplier's coordinate, over the radius
    points: Array  # (points, nodes, columns)


@dataclass(frozen=True, eq=False)
class Oscillator:
    """The mode whose coordinates are `slot`, in a model that rests at 0 under the taps `idle`."""

    feedback: Feedback
    slot: slice
    dt: float
    taps: range
    idle: Array

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array, int, int]:
        """The multipliers, right and left eigenvectors, and the indices of this mode and of its conjugate."""
        values, right = np.linalg.eig(self.feedback.step[:, : self.feedback.size])
        right = right.astype(complex)
        along = np.array([[1, 1j], [1, -1j]]) @ right[self.slot]
        own, conjugate = np.abs(along).argmax(1)
        right[:, [own, conjugate]] /= along[[0, 1], [own, conjugate]]
        return values, right, np.linalg.inv(right), int(own), int(conjugate)

    @property
    def linear_log(self) -> complex:
        return complex(np.log(self._modes[0][self._modes[3]]))

    def solve(
        self, r: Array, log: Array, forces: Array, drive: Array | None = None, source: Array | float = 0.0
    ) -> Cycle:
        """Solve the balance at radii `r` by Newton's method, from the guesses `log` and `forces`.

        `drive` holds the inputs' complex amplitudes, under which the motion is taken as steady. `source` is added to
        the step of the modal harmonics.
        """
        model = self.feedback
        values, right, left, own, conjugate = self._modes
        count, nodes, rank = forces.shape
        size = model.size
        turns = np.fft.fftfreq(nodes, 1 / nodes)
        angles = 2 * np.pi * np.arange(nodes) / nodes
        slaved = np.ones((nodes, size))
        slaved[1, own] = slaved[-1, conjugate] = slaved[nodes // 2] = 0.0
        acting = left @ model.step[:, model.known :]
        driving = left @ model.step[:, size : model.known - 1]
        sensing = model.directions[:, :size] @ right
        lags = np.subtract.outer(np.arange(nodes), np.arange(nodes))
        for _ in range(_MOST_STEPS):
            factors = np.exp((log.real * (drive is None))[:, None] + 1j * log.imag[:, None] * turns)[..., None]
            resolvent = slaved / (factors - values + (1 - slaved) + 1e-14)
            inputs = np.zeros((count, len(self.idle)), complex)
            if drive is not None:
                inputs = (np.exp(1j * np.outer(log.imag, self.taps))[..., None] * drive[:, None]).reshape(count, -1)
            forcing = np.fft.fft(forces, axis=1, norm="forward") @ acting.T
            forcing[:, 1] += inputs @ driving.T / (2 * r[:, None])
            forcing[:, -1] += inputs.conj() @ driving.T / (2 * r[:, None])
            response = resolvent * (forcing + source)
            modal = response.copy()
            modal[:, 1, own] = modal[:, -1, conjugate] = 1.0
            states = r[:, None, None] * (np.fft.ifft(modal, axis=1, norm="forward") @ right.T).real
            points = model.points(states, self.idle + (np.exp(1j * angles)[:, None] * inputs[:, None]).real)
            slopes = model.evaluate(points.reshape(count * nodes, -1))[1].reshape(count, nodes, rank, len(sensing))
            mode_residual = np.exp(log) - values[own] - forcing[:, 1, own]
            force_residual = (forces - points[..., model.known :] / r[:, None, None]).reshape(count, nodes * rank)
            # The derivatives of the directions' values by the forces are circulant.
            loop = np.fft.ifft((resolvent[:, :, None] * sensing) @ acting, axis=1).real[:, lags]
            shifts = [-response * resolvent * factors * rate for rate in (drive is None, 1j * turns[:, None])]
            moved = np.stack([np.fft.ifft(shift @ sensing.T, axis=1, norm="forward").real for shift in shifts], -1)
            by_forces = (
                (slopes[:, :, None] @ loop).transpose(0, 1, 3, 2, 4).reshape(count, *force_residual.shape[1:] * 2)
            )
            first = np.concatenate([np.eye(nodes * rank) - by_forces, -(slopes @ moved).reshape(count, -1, 2)], 2)
            excitation = np.outer(np.exp(-1j * angles), acting[own]).ravel() / nodes
            last = np.c_[np.tile(-excitation, (count, 1)), np.exp(log), 1j * np.exp(log)]
            jacobian = np.nan_to_num(np.concatenate([first, last.real[:, None], last.imag[:, None]], 1))
            jacobian += 1e-14 * np.eye(jacobian.shape[1])
            step = np.linalg.solve(jacobian, np.c_[force_residual, mode_residual.real, mode_residual.imag][..., None])[
                ..., 0
            ]
            change = step[:, -2] + 1j * step[:, -1]
            unsettled = np.abs(step).max(1) > _CONVERGED * (1 + np.abs(forces).max((1, 2), initial=0.0))
            if not unsettled.any():
                break
            share = np.minimum(_LONGEST_STEP * abs(self.linear_log) / (np.abs(change) + 1e-300), 1.0)
            log = log - share * change
            forces = forces - (share[:, None] * step[:, :-2]).reshape(forces.shape)
        return Cycle(np.where(np.abs(change) < _ACCEPTED, log, np.nan), forces, modal, points)

    @cached_property
    def _quasi_steady(self) -> Cycle:
        """The cycles at `RADII`, as far as the mode can be followed, as if each harmonic decayed like the first."""
        r = RADII[RADII < _LINEAR_RADIUS]
        shape = (_FREE_NODES, len(self.feedback.forces))
        found = [self.solve(r, np.full(len(r), self.linear_log), np.zeros((len(r), *shape)))]
        for first in range(len(r), len(RADII), _CONTINUATION_RADII):
            r = RADII[first : first + _CONTINUATION_RADII]
            last = found[-1]
            if np.isnan(last.log[-1]):
                break
            found.append(self.solve(r, np.full(len(r), last.log[-1]), np.tile(last.forces[-1], (len(r), 1, 1))))
        whole = Cycle(*map(np.concatenate, zip(*found, strict=True)))
        count = max(int(np.argmax(np.r_[np.isnan(whole.log), True])), 3)
        return Cycle(
            np.where(np.isnan(whole.log), self.linear_log, whole.log)[:count], *(part[:count] for part in whole[1:])
        )

    @cached_property
    def free(self) -> Cycle:
        """The quasi-steady cycles, made invariant to first order in the change of their harmonics along a decay."""
        rough = self._quasi_steady
        values = self._modes[0]
        r = RADII[: len(rough.log)]
        decay = rough.log.real[:, None, None]
        factors = np.exp(
            decay + 1j * rough.log.imag[:, None, None] * np.fft.fftfreq(_FREE_NODES, 1 / _FREE_NODES)[:, None]
        )
        slaved = 1 / (1 + (_SLAVING_GAP * np.abs(decay * factors) / (np.abs(factors - values) + 1e-300)) ** 4)
        source = -slaved * factors * decay * np.gradient(rough.modal, np.log(r), axis=0)
        better = self.solve(r, rough.log, rough.forces, None, source)
        return rough if np.isnan(better.log).any() else better

    def law(self) -> LawModel:
        """Return the backbone and the harmonics as splines in the radius, in a model that decodes but cannot encode."""
        cycle = self.free
        output = self.feedback.output
        rest = output @ self.feedback.points(np.zeros(self.feedback.size), self.idle)
        held = np.minimum(np.arange(len(RADII)), len(cycle.log) - 1)
        orders = np.arange(_FREE_NODES // 2)
        harmonics = np.fft.fft(cycle.points @ output.T - rest, axis=1, norm="forward")[:, orders]
        shapes = harmonics * (1 + (orders > 0))[:, None] / RADII[: len(harmonics), None, None]
        # A step's change belongs to the radius halfway through it.
        log = cycle.log - cycle.log.real / 2 * np.gradient(cycle.log, np.log(RADII[: len(cycle.log)]))
        none = np.zeros((1, 0))
        support = np.array([[0.0, min(RADII[held[-1]], 1.0)]])
        splines = spline_through(log[held, None] / self.dt), np.c_[0 * orders, orders], spline_through(shapes[held])
        return LawModel(self.dt, np.zeros(0), Basis.build(), rest[None], none, none, none, *splines, support)


@dataclass(frozen=True, eq=False)
class InputBalance:
    """The harmonic balance of one mode under `force` * cos(frequency t) on the inputs."""

    mode: Oscillator
    force: Array
    columns: slice
    trusted: float = 1.0
    top: float = BEYOND

    def __call__(self, r: Array, lead: Array) -> Motion:
        mode = self.mode
        free = self.mode.free
        near = np.minimum(np.searchsorted(RADII, r), len(free.log) - 1)
        guess = free.forces[near, :: _FREE_NODES // NODES]
        cycle = mode.solve(r, free.log[near], guess, np.outer(np.exp(1j * lead), self.force))
        output = mode.feedback.output[self.columns]
        x = (cycle.points - mode.feedback.points(np.zeros(mode.feedback.size), mode.idle)) @ output.T
        return Motion(r * cycle.log.real / mode.dt, cycle.log.imag / mode.dt, *measure(x, lead))
