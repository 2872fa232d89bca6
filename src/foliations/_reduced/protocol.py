"""The interface of every reduced model. No code above `_methods` asks which kind of model it holds."""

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

# Samples after which the inputs outweigh a run's initial state: three decay times of a mode with 1% damping and ten
# samples a period, which are 1 / (0.01 * 2 pi / 10) = 159 samples each.
_MEMORY_SAMPLES = 512
SIDE_TAPS = 3  # taps on each side of a step, from which a smooth input is interpolated. Empirical (shaker).
BACKBONE_POINTS = 41  # amplitudes of a backbone, unless the user gives them. Convention.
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
        """How many samples of a run carry information on its initial state, which inputs soon outweigh."""
        return _MEMORY_SAMPLES if self.names else np.inf

    def checked(self, inputs: Any, length: int) -> Array | None:
        """Check that the user's `inputs` cover `length` samples, and return them as (time, inputs), or None."""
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
        longest = length + max(self.taps[-1], SIDE_TAPS)
        if values.ndim != 2 or values.shape[1] != len(self.names) or not length <= len(values) <= longest:
            raise DataError(
                f"inputs has shape {np.shape(inputs)}, but must cover the history and the steps, with shape "
                f"({length}, {len(self.names)}). It may run on for at most {longest - length} more samples."
            )
        return values

    def window(self, inputs: Any) -> Array:
        """Shape the user's `inputs` for single steps, with each step's taps on the last axis. None means idle."""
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
        """Check the user's `force`, and return it as one amplitude for each input."""
        if force.ndim > 1 or force.size != len(self.names):
            raise DataError(
                f"force has shape {force.shape}. Pass the amplitude of each input: {', '.join(self.names)}."
            )
        return force.ravel()

    def tapped(self, inputs: Array) -> Array:
        """Return each sample's taps. The run is extended by odd reflection, which keeps its slope at the ends."""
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
        """The time step, or None for a model of a flow."""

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
        """The basis in which the steady state is a function of the phases and the parameters."""

    @property
    def dimensions(self) -> tuple[int, ...]:
        """The number of reduced coordinates of each mode."""

    @property
    def slots(self) -> list[slice]:
        """The slice of the reduced coordinates that belongs to each mode."""

    @property
    def support(self) -> Array:
        """The least and the greatest size of each mode's coordinates that can be trusted, as (modes, 2)."""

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
        """Return the steady state. Its first columns are the channels, and so are those of `decode`."""

    def encode(self, x: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """Return the reduced coordinates, or NaN where samples alone do not give them and a start must be fitted."""

    def advance(self, z: Array, phases: Array, /) -> Array: ...

    def orbit(self, start: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """Return orbits (points, times, dimension). `phases` and `taps` have the same first two axes."""

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None, /) -> Array:
        """Return `orbit` at these increasing samples only, from each start's `phase` and under one run's `taps`."""

    def decode(self, z: Array, phases: Array, taps: Array | None = None, /) -> Array:
        """Return the manifold's points at z, or NaN where the manifold cannot be followed."""

    def stand_in(self, z: Array, phases: Array, /) -> Array | None:
        """Return the fallback for points at which `decode` fails, or None if the model has none."""

    def outside(self, x: Array, phases: Array, /) -> Array:
        """Mark the states that lie far outside the data."""

    def folded(self, x: Array, z: Array, phases: Array, /) -> Array:
        """Mark the states that share their reduced coordinates with another state that the model holds."""

    def distance(self, x: Array, z: Array, phases: Array, /) -> Array:
        """Return each state's distance to the manifold's point at z, measured like `Summary.trusted_distance`."""

    def relative_error(self, x: Array, y: Array, phases: Array, /) -> tuple[Array, Array]:
        """Return the amplitude and the invariance error of each pair of successive states."""

    def direction(self, slot: int, phases: Array, /) -> Array:
        """Return a small motion of one mode, as a complex vector of reduced coordinates."""

    def shown(self, channels: int, /) -> Array:
        """Mark the channels in which each mode may have a backbone, as (modes, channels)."""

    def linear_modes(self) -> list[Mode]:
        """Return the modes of the map's linearisation about the steady state."""

    def linear_system(self) -> Array | None:
        """Return the derivative of (next z, channels) by (z, taps) at the steady state, or None without inputs."""

    def manifold(self, slot: int, modes: tuple[int, ...], extent: Array | None, /) -> PolarManifold:
        """Return one mode's polar manifold.

        `modes` are the numbers that messages use, and `extent` bounds each channel's amplitude.
        """

    def normal_form(self, modes: tuple[int, ...], /) -> tuple[NormalForm, str]:
        """Return the normal form, and any warning about it."""

    def balance(self, forced: Forced, /) -> BoundedBalance:
        """Return the harmonic balance under the user's force, or raise `DataError` if such a force cannot act."""

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice, /) -> Modal:
        """Return the harmonic balance under a modal force of unknown size, which `Model.calibrate` finds."""

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted, /) -> Compiled:
        """Pack the model for the kernels, which also give the vector field and all the Jacobians.

        `spread` widens a last axis from a state to all the samples of its window.
        """

    def at(self, parameters: Array, /) -> Self:
        """Return the model with its scaled parameters fixed at these values."""

    def widened(self, mean: Array, shapes: Array, /) -> Self:
        """Turn a model of principal components into one of the channels, mean + components @ shapes."""

    def sizes(self, shape: Shape, /) -> list[tuple[Any, Any]]:
        """Return pairs of sizes that are equal if the parts fit together.

        The kernels check no bounds, so a file is checked with these when it is read.
        """


def from_components(array: Array, shapes: Array, axis: int = -1) -> Array:
    """Map principal components to channels, along an axis that holds those of each delayed copy in turn."""
    moved = np.moveaxis(array, axis, -1)
    wide = moved.reshape(*moved.shape[:-1], -1, len(shapes)) @ shapes
    return np.ascontiguousarray(np.moveaxis(wide.reshape(*moved.shape[:-1], -1), -1, axis))
