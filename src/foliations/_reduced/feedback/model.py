"""A reduced model of linear modes under nonlinear feedback and measured inputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.feedback import Feedback
from ..._algebra.norms import norms
from ..._analysis.backbone import PolarManifold, RealManifold
from ..._analysis.balances import Forced, Modal
from ..._analysis.normal_form import NormalForm, Term
from ..._cached import cached_property
from ..._exceptions import DataError
from ..._linear.spectrum import Mode, exponent_of
from ..._threads import contiguous, launch
from ..._types import Array
from ...kernels._feedback import KINK
from ...kernels._feedback_model import encode_windows
from ...kernels._tables import FEEDBACK
from ..compiled import Compiled, Sizes, Wanted, packed
from ..laws import LawManifold
from ..protocol import NO_CALIBRATION, Inputs, Shape, from_components
from .balance import InputBalance, Oscillator
from .field import field_of

# A real mode that decays by less per sample counts as an integrator: a test holds too few of its swings to show how far
# it goes. Empirical (shaker).
_INTEGRATOR_DECAY = 4e-3
_INTEGRATOR_REACH = 100.0  # such a state may go this many times as far as in the test. Empirical (shaker).
_CHUNK_VALUES = 2**22  # numbers in the orbits that are simulated together. Budget.


@dataclass(frozen=True, eq=False)
class FeedbackModel:
    """Linear modes under nonlinear feedback, in the user's units.

    The state rests at 0 under the inputs `idle`, where the forces and their slopes vanish.
    """

    dt: float
    feedback: Feedback
    names: tuple[str, ...]
    units: tuple[str, ...]
    first: int  # the earliest tap, in samples from the step's start
    idle: Array
    dimensions: tuple[int, ...]
    delays: tuple[int, ...]  # of the samples that the encoder takes
    projection: Array  # the linear estimate of the state from those samples, less their value at rest

    encodes_runs = False
    explicit = True
    rates = rotation = np.zeros(0)

    @property
    def inputs(self) -> Inputs:
        count = (self.feedback.known - 1 - self.feedback.size) // len(self.names)
        return Inputs(self.names, self.units, range(self.first, self.first + count), tuple(self.idle.tolist()))

    @property
    def basis(self) -> Basis:
        return Basis.build()

    @cached_property
    def slots(self) -> list[slice]:
        edges = np.cumsum((0, *self.dimensions)).tolist()
        return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    @property
    def support(self) -> Array:
        return np.tile([0.0, 1.0], (len(self.dimensions), 1))

    @cached_property
    def reach(self) -> Array:
        """Each mode's greatest size. An integrator may drift far, which is harmless until it moves the feedback."""
        slow = [
            mode.dimension == 1 and abs(mode.exponent) * self.dt < _INTEGRATOR_DECAY for mode in self.linear_modes()
        ]
        parts = np.abs(self.feedback.directions[:, [slot.start for slot in self.slots]]).max(0, initial=0.0)
        return np.where(slow, 1 / np.clip(parts, 1 / _INTEGRATOR_REACH, 1.0), 1.0)

    @cached_property
    def _idle_taps(self) -> Array:
        return np.tile(self.idle, len(self.inputs.taps))

    def _points(self, z: Array, taps: Array | None) -> Array:
        """Return the feedback's points (state, taps, 1, forces), with each row evaluated by itself."""
        points = self.feedback.points(z, np.tile(self._idle_taps, (len(z), 1)) if taps is None else taps)
        return self.feedback.simulate(points, np.arange(len(z) + 1))

    def torus(self, phases: Array) -> Array:
        return self.decode(np.zeros((len(phases), self.feedback.size)), phases)

    def encode(self, x: Array, phases: Array, taps: Array | None = None) -> Array:
        """Encode free motion. Under inputs the result is NaN, because the encoder does not hold there."""
        z = np.full((len(x), self.feedback.size), np.nan)
        if taps is None:
            tables = self._tables(np.arange(len(self.delays)), False)
            launch(encode_windows, len(x), tables.ints, tables.reals, tables.work_size, contiguous(x), z)
        return z

    def advance(self, z: Array, phases: Array) -> Array:
        return self._points(z, None) @ self.feedback.step.T

    def orbit(self, start: Array, phases: Array, taps: Array | None = None) -> Array:
        count, length = phases.shape[:2]
        taps = np.broadcast_to(self._idle_taps, (count, length, len(self._idle_taps))) if taps is None else taps
        return self._orbits(start, taps, slice(None))

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None) -> Array:
        own = self._idle_taps if taps is None else taps[: times[-1] + 1]
        return self._orbits(start, np.broadcast_to(own, (len(start), times[-1] + 1, len(self._idle_taps))), times)

    def _orbits(self, start: Array, taps: Array, times: Array | slice) -> Array:
        model = self.feedback
        length = taps.shape[1]
        found = []
        most = max(_CHUNK_VALUES // (length * model.step.shape[1]), 2)
        for first in range(0, max(len(start), 1), most):
            points = model.points(start[first : first + most, None], taps[first : first + most])
            model.simulate(points.reshape(-1, points.shape[2]), length * np.arange(len(points) + 1))
            found.append(points[:, times, : model.size].copy())
        return np.concatenate(found)

    def decode(self, z: Array, phases: Array, taps: Array | None = None) -> Array:
        return self._points(z, taps) @ self.feedback.output.T

    def stand_in(self, z: Array, phases: Array) -> None:
        """Return no fallback, because the decoder is explicit and never fails."""

    def outside(self, x: Array, phases: Array) -> Array:
        """Mark no state as outside the data, because the size of the reduced coordinates already shows that."""
        return np.zeros(len(x), bool)

    def folded(self, x: Array, z: Array, phases: Array) -> Array:
        return np.zeros(len(x), bool)

    def distance(self, x: Array, z: Array, phases: Array) -> Array:
        return norms(x[:, : len(self.feedback.output)] - self.decode(z, phases))

    def relative_error(self, x: Array, y: Array, phases: Array) -> tuple[Array, Array]:
        amplitude = self.distance(x, np.zeros((len(x), self.feedback.size)), phases)
        return amplitude, self.distance(y, self.advance(self.encode(x, phases), phases), phases) / (amplitude + 1e-300)

    def direction(self, slot: int, phases: Array) -> Array:
        vector = np.zeros((len(phases), self.feedback.size), complex)
        vector[:, self.slots[slot]] = [1, -1j][: self.dimensions[slot]]
        return vector

    def shown(self, channels: int) -> Array:
        return np.ones((len(self.dimensions), channels), bool)

    def linear_modes(self) -> list[Mode]:
        """Return the linear modes. A complex pair that is listed as two real modes gives each its decay rate."""
        step = self.feedback.step
        modes = []
        for slot, dimension in zip(self.slots, self.dimensions, strict=True):
            own = slot.start
            other = self.feedback.partner[slot.start]
            value = complex(step[own, own], step[other, own] * (other != own))
            modes.append(Mode(exponent_of(abs(value) if value.imag and dimension == 1 else value, self.dt), dimension))
        return modes

    def linear_system(self) -> Array:
        return np.vstack([self.feedback.step, self.feedback.output])[:, : self.feedback.known - 1]

    @cached_property
    def _oscillators(self) -> list[Oscillator]:
        return [Oscillator(self.feedback, slot, self.dt, self.inputs.taps, self._idle_taps) for slot in self.slots]

    def manifold(self, slot: int, modes: tuple[int, ...], extent: Array | None) -> PolarManifold:
        if self.dimensions[slot] == 1:
            return RealManifold(modes[slot], self.feedback.output[:, self.slots[slot].start])
        return LawManifold(self._oscillators[slot].law(), 0)

    def normal_form(self, modes: tuple[int, ...]) -> tuple[NormalForm, str]:
        """Return the normal form of each mode alone, without coupling terms, and the first warning about any."""
        terms: list[Term] = []
        warning = ""
        zeros = (0,) * len(modes)
        for slot, mode in enumerate(self.linear_modes()):
            own = [Term(modes[slot], mode.exponent, (1,), (0,))]
            if mode.dimension == 2:
                form, caution = self._oscillators[slot].law().normal_form(modes[slot : slot + 1])
                own = list(form.terms)
                warning = warning or caution
            terms += [replace(t, powers=(*zeros[:slot], *t.powers, *zeros[slot + 1 :]), angles=zeros) for t in own]
        return NormalForm(modes, tuple(d == 2 for d in self.dimensions), tuple(terms)), warning

    def balance(self, forced: Forced) -> InputBalance:
        return InputBalance(self._oscillators[forced.slot], self.inputs.amplitudes(forced.force), forced.columns)

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice) -> Modal:
        raise DataError(NO_CALIBRATION)

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted) -> Compiled:
        """Pack the model for the kernels, which take the taps in place of phases."""
        return self._tables(np.array(self.delays), wanted.field)

    @cached_property
    def _field(self) -> tuple[Feedback, float]:
        reach = np.repeat(self.reach, self.dimensions)
        return field_of(self.feedback, reach, self.inputs.taps, self._idle_taps, self.dt)

    def _tables(self, places: Array, with_field: bool) -> Compiled:
        """Pack the model as `kernels/_feedback_model.py` reads it. `places` index the delayed samples in a window."""
        model = self.feedback
        size = model.size
        channels = len(model.output)
        none = np.zeros((0, model.known))
        field, error = self._field if with_field else (Feedback.linear(none, none, model.partner), 0.0)
        ints: list[Any] = [model.partner, self.delays, places]
        reals: list[Any] = [model.output, self._idle_taps, self.projection]
        room = 0
        for own in (model, field):
            ints += [own.variables, own.monomials.tree]
            reals += [own.step, own.directions, own.reach, own.forces]
            terms = len(own.monomials) + len(own.variables)
            room = max(room, own.step.shape[1] + 2 * terms + len(own.forces) * len(own.reach))
        room += 4 * size + channels + 2 * size * (size + max(size, channels))  # for the encoder and its derivative
        sizes = Sizes(FEEDBACK, (places[-1] + 1) * channels, size, channels, len(self._idle_taps))
        return packed(sizes, self, ints, reals, room, error)

    def at(self, parameters: Array) -> "FeedbackModel":
        """Return the model itself, because it has no parameters."""
        return self

    def widened(self, mean: Array, shapes: Array) -> "FeedbackModel":
        output = from_components(self.feedback.output, shapes, 0)
        output[:, self.feedback.known - 1] += mean
        projection = from_components(self.projection, shapes)
        return replace(self, feedback=replace(self.feedback, output=output), projection=projection)

    def sizes(self, shape: Shape) -> list[tuple[Any, Any]]:
        if not self.names:
            return [(self.names, "some inputs")]
        model = self.feedback
        size = sum(self.dimensions)
        count = len(self.feedback.reach)
        known = size + len(self.inputs.taps) * len(self.names) + 1
        columns = known + len(model.forces)
        return [
            (model.step.shape, (size, columns)),
            (model.output.shape, (shape.channels, columns)),
            (model.directions.shape, (count, known)),
            ((model.reach.shape, self.idle.shape), ((count,), (len(self.names),))),
            (model.variables.shape, (model.monomials.variables, 2)),
            (model.forces.shape[1:], (len(model.monomials),)),
            (sorted(model.partner.tolist()), list(range(size))),
            (((model.variables >= 0) & (model.variables < [count, KINK + 1])).all(), True),
            ((self.projection.shape, shape.state), ((size, shape.state), len(self.delays) * shape.channels)),
            ((self.delays[0], bool((np.diff(self.delays) > 0).all())), (0, True)),
        ]
