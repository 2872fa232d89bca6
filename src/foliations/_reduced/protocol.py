"""What every reduced model offers. Nothing above the methods asks which kind it holds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._algebra.basis import Basis
from .._analysis.backbone import PolarManifold
from .._analysis.balances import BoundedBalance, Forced, Modal
from .._analysis.normal_form import NormalForm
from .._checks import real
from .._exceptions import DataError
from .._linear.spectrum import Mode
from .._types import Array
from .compiled import Compiled, Wanted

_OUTWEIGHED = 512  # samples: a few decay times of a mode with 1% damping and ten samples a period
NO_INPUTS = "inputs was given, but this model has none. Identify it from data with inputs, or leave it out."
NO_CALIBRATION = "This model knows how its inputs act, and needs no calibration. Pass their amplitudes to response."


@dataclass(frozen=True)
class Inputs:
    """The measured inputs that a model takes. Most take none."""

    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    taps: range = range(0)  # the samples that act on a step, counted from its start
    idle: tuple[float, ...] = ()  # their values at the model's steady state, if those are not zero

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def memory(self) -> float:
        """The samples of a run that can tell its start. Inputs soon outweigh that."""
        return _OUTWEIGHED if self.names else np.inf

    def checked(self, inputs: Any, length: int) -> Array | None:
        """The user's argument as (time, inputs), if it covers that many samples. None where there are no inputs."""
        if not self.names:
            if inputs is not None:
                raise DataError(NO_INPUTS)
            return None
        if inputs is None:
            raise DataError(
                f"inputs is needed: {', '.join(self.names)}, over the history and the steps. Zeros give the free "
                "motion."
            )
        values = real("inputs", inputs)
        values = values[:, None] if values.ndim == 1 else values
        longest = length + max(self.taps[-1], 0)
        if values.ndim != 2 or values.shape[1] != len(self.names) or not length <= len(values) <= longest:
            raise DataError(
                f"inputs has shape {np.shape(inputs)}, but must cover the history and the steps, with shape "
                f"({length}, {len(self.names)})."
            )
        return values

    def window(self, inputs: Any) -> Array:
        """The user's argument for single steps, with each one's taps on the last axis. Without it, they are idle."""
        shape = len(self.taps), len(self.names)
        if inputs is None:
            return np.tile(self.idle or np.zeros(shape[1]), shape[0])
        if not self.names:
            raise DataError(NO_INPUTS)
        values = real("inputs", inputs)
        if values.shape[-2:] == shape:
            return values.reshape(*values.shape[:-2], shape[0] * shape[1])
        if values.shape[-1:] != (shape[0] * shape[1],):
            raise DataError(
                f"inputs has shape {values.shape}, but a step takes {shape[0]} samples of {shape[1]} input(s), on its "
                f"last two axes. At sample k, pass u[k{self.taps.start:+d} : k{self.taps.stop:+d}]."
            )
        return values

    def amplitudes(self, force: Array) -> Array:
        """The user's argument as one number for each input."""
        if force.ndim > 1 or force.size != len(self.names):
            raise DataError(
                f"force has shape {force.shape}. Pass the amplitude of each input: {', '.join(self.names)}."
            )
        return force.ravel()

    def tapped(self, inputs: Array) -> Array:
        """Each sample's taps. Beyond its ends the run goes on as its mirror image, which keeps its slope."""
        reach = max(-self.taps[0], self.taps[-1], 0)
        padded = np.pad(inputs, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
        return padded[np.arange(len(inputs))[:, None] + reach + np.array(self.taps)].reshape(len(inputs), -1)


class Shape(NamedTuple):
    """The sizes that a model's parts must agree with."""

    channels: int
    state: int  # what the encoder takes: the channels, or a window of them
    modes: int
    parameters: int


class ReducedModel(Protocol):
    """An encoder, a map and a decoder, on arrays with a row for each point.

    `x` holds states, `z` reduced coordinates and `phases` those of the forcing. `taps` comes from `Inputs.tapped`, and
    without it the motion is free. A `slot` is a mode's place among the model's own. `_model/schema.py` gives each
    kind its saved form.
    """

    @property
    def dt(self) -> float | None:
        """None for a model of a flow."""

    @property
    def rates(self) -> Array:
        """The forcing's frequencies."""

    @property
    def rotation(self) -> Array:
        """The change of the phases in one step."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def basis(self) -> Basis:
        """Of the steady state, as a function of the phases and the parameters."""

    @property
    def dimensions(self) -> tuple[int, ...]:
        """Of each mode."""

    @property
    def slots(self) -> list[slice]:
        """Each mode's reduced coordinates."""

    @property
    def support(self) -> Array:
        """(modes, 2): the least and the greatest size of those coordinates that can be trusted."""

    @property
    def reach(self) -> Array:
        """Each mode's greatest size in any motion. Other modes can drive it beyond its `support`."""

    @property
    def explicit(self) -> bool:
        """Whether `decode` is a formula, and not a search that can take long and fail."""

    @property
    def encodes_runs(self) -> bool:
        """Whether `encode` holds all along a recorded run, so that each step can be checked by itself."""

    def torus(self, phases: Array, /) -> Array:
        """The steady state. Its first columns are the channels, and so are those of `decode`."""

    def encode(self, x: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """NaN where the samples alone do not give it, so that a run's start must be fitted."""

    def advance(self, z: Array, phases: Array, /) -> Array: ...

    def orbit(self, start: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """(points, times, dimension), where `phases` and `taps` have those first two axes too."""

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None, /) -> Array:
        """`orbit` at these increasing samples only, from each start's `phase` and under one run's `taps`."""

    def decode(self, z: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """NaN where the manifold cannot be followed."""

    def stand_in(self, z: Array, phases: Array, /) -> Array | None:
        """What `decode` falls back on there, if anything."""

    def outside(self, x: Array, phases: Array, /) -> Array:
        """Which states lie far outside the data."""

    def folded(self, x: Array, z: Array, phases: Array, /) -> Array:
        """Which states share their reduced coordinates with another state that the model holds."""

    def distance(self, x: Array, z: Array, phases: Array, /) -> Array:
        """From each state to the manifold's point at z, in the measure of `Summary.trusted_distance`."""

    def relative_error(self, x: Array, y: Array, phases: Array, /) -> tuple[Array, Array]:
        """The amplitude and the invariance error of each pair of successive states."""

    def direction(self, slot: int, phases: Array, /) -> Array:
        """A small motion of one mode, as a complex vector of reduced coordinates."""

    def shown(self, channels: int, /) -> Array:
        """(modes, channels): where each mode may have a backbone."""

    def linear_modes(self) -> list[Mode]:
        """Those of the map, about the steady state."""

    def linear_system(self) -> Array | None:
        """The derivative of (next z, channels) by (z, taps) at the steady state, if there are inputs."""

    def manifold(self, slot: int, modes: tuple[int, ...], extent: Array | None, /) -> PolarManifold:
        """`modes` are the numbers that messages use, and `extent` bounds each channel's amplitude."""

    def normal_form(self, modes: tuple[int, ...], /) -> tuple[NormalForm, str]:
        """With any warning about it."""

    def balance(self, forced: Forced, /) -> BoundedBalance:
        """The harmonic balance under the user's force. `DataError` if such a force cannot act on this model."""

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice, /) -> Modal:
        """That under a modal force of unknown size, which `Model.calibrate` finds."""

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted, /) -> Compiled:
        """For the kernels, which also give the vector field and all the Jacobians.

        `spread` widens a last axis from a state to all the samples of its window.
        """

    def at(self, parameters: Array, /) -> Self:
        """With the scaled parameters fixed."""

    def widened(self, mean: Array, shapes: Array, /) -> Self:
        """For the channels mean + components @ shapes, of whose components this is a model."""

    def sizes(self, shape: Shape, /) -> list[tuple[Any, Any]]:
        """Pairs that are equal if the parts fit together. The kernels check no bounds, so a file must."""


def from_components(array: Array, shapes: Array, axis: int = -1) -> Array:
    """To the channels, along an axis that holds the components of each delayed copy in turn."""
    moved = np.moveaxis(array, axis, -1)
    wide = moved.reshape(*moved.shape[:-1], -1, len(shapes)) @ shapes
    return np.ascontiguousarray(np.moveaxis(wide.reshape(*moved.shape[:-1], -1), -1, axis))
