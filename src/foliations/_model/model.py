"""The public model."""

import os
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np

from .._analysis.backbone import Backbone, PolarManifold
from .._analysis.errors import Errors
from .._analysis.normal_form import NormalForm
from .._analysis.response import Response
from .._checks import one_of, real, whole
from .._data.trajectories import Trajectories, dataset_of, public_frequency
from .._exceptions import DataError, warn, warn_each
from .._linear.spectrum import Spectrum, mode_number
from .._reduced.compiled import FUNCTIONS, Compiled, Wanted
from .._reduced.protocol import ReducedModel
from .._threads import limited
from .._types import Array
from . import file
from .arguments import channel_number, flatten, flatten_states, flatten_step, flatten_windows, parameter_values
from .checked import check_basin, check_fold, check_range, decode, encode, require_step
from .errors import errors_of
from .export import export
from .forecast import follow, samples_of
from .pointwise import Pointwise
from .polar_manifold import doubts_about, manifold_of, shape_at, with_bands
from .record import Record
from .recorded import Start, as_fitted
from .responses import ModalForce, calibrated, require_unforced, response_of, transfer
from .schema import pack
from .summary import Summary


class Model:
    """An immutable reduced order model. Get one from `identify`, from equations, or from `load`.

    The state is the last axis of an array, and leading axes broadcast against `phase`. `phase` is in radians,
    None if unforced, and has a last axis if there are several forcing frequencies. If the channels alone are
    no state, a state is `summary.history` successive samples of them, on the last two axes.
    """

    __slots__ = ("_pointwise", "_record", "_manifolds")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._pointwise = Pointwise(record)
        self._manifolds: dict[int, PolarManifold] = {}

    @property
    def spectrum(self) -> Spectrum:
        """All the modes about the torus."""
        return fixed_record(self).spectrum

    @property
    def modes(self) -> tuple[int, ...]:
        """The numbers of the modes that the model keeps."""
        return self._record.true_modes

    @property
    def summary(self) -> Summary:
        """What was fitted, its errors, whether it converged, and every warning."""
        return self._record.summary

    @property
    def dt(self) -> float | None:
        return self._record.reduction.dt

    @property
    def forcing_frequency(self) -> float | tuple[float, ...] | None:
        return public_frequency(self._record.reduction.rates)

    @property
    def channels(self) -> tuple[str, ...]:
        return self._record.channels

    @property
    def inputs(self) -> tuple[str, ...]:
        """Names of the measured inputs, if the model has any."""
        return self._record.reduction.inputs.names

    @property
    def taps(self) -> range:
        """The samples of the inputs that a step takes, counted from its start."""
        return self._record.reduction.inputs.taps

    @property
    def units(self) -> tuple[str, ...]:
        """Of each channel, or "" where the data gave none."""
        return self._record.units or ("",) * len(self.channels)

    @property
    def normal_form(self) -> NormalForm:
        """The model's simplest equations, in polar coordinates."""
        reduction = fixed_record(self).reduction
        with limited():
            form, caution = reduction.normal_form(self._record.modes)
        if caution:
            warn(caution)
        return form

    def torus(self, phase: Any = None) -> Array:
        """The steady state, shape (..., n)."""
        reduction = fixed_record(self).reduction
        _, theta, shape = flatten("x", np.zeros(0), 0, phase, len(reduction.rates))
        with limited():
            return reduction.torus(theta)[:, : len(self.channels)].reshape(*shape, len(self.channels))

    def encode(self, x: Any, phase: Any = None) -> Array:
        """The reduced coordinates z of states x."""
        points, theta, shape = flatten_states(fixed_record(self), "x", x, phase)
        with limited():
            z = encode(self._record, "x", points, theta)
        check_range(self._record, "x", z)
        return z.reshape(*shape, z.shape[1])

    def advance(self, z: Any, phase: Any = None, *, inputs: Any = None) -> Array:
        """z one step later. `phase` is that of z.

        A driven model takes its `inputs` at the samples `taps`, counted from that of z, with shape
        (..., len(taps), len(inputs)). Without them the motion is free.
        """
        reduction = self._stepping()
        points, theta, taps, shape = flatten_step(self._record, z, phase, inputs)
        check_range(self._record, "z", points)
        if inputs is None:
            later = reduction.advance(points, theta)
        else:
            later = self._pointwise("advance", None, points, taps)
            check_range(self._record, "The state under these inputs", later)
        return later.reshape(*shape, points.shape[1])[..., : np.shape(z)[-1]]

    def rate(self, z: Any, phase: Any = None, *, inputs: Any = None) -> Array:
        """dz/dt, whose flow over `dt` is `advance`. The phase moves with time, and the inputs are held.

        The arguments are those of `advance`. The first call fits this vector field to the map, which can take seconds.
        """
        points, theta, taps, shape = flatten_step(fixed_record(self), z, phase, inputs)
        check_range(self._record, "z", points)
        rates = self._pointwise("rate", None, points, np.hstack([theta, taps]))
        return rates.reshape(*shape, points.shape[1])[..., : np.shape(z)[-1]]

    def decode(self, z: Any, phase: Any = None, *, inputs: Any = None) -> Array:
        """The point of the invariant manifold with reduced coordinates z. `inputs` are those of `advance`."""
        record = fixed_record(self)
        points, theta, taps, shape = flatten_step(record, z, phase, inputs)
        check_range(record, "z", points)
        x = self._pointwise.decoded(points, theta) if len(points) == 1 and not record.reduction.explicit else None
        if x is None:
            x = decode(record, points, theta, None if inputs is None else taps)
        return x.reshape(*shape, len(self.channels))

    def jacobian(self, name: str, point: Any, phase: Any = None, *, inputs: Any = None, by: str = "state") -> Array:
        """The exact derivative of "encode", "advance", "rate" or "decode", shape (..., outputs, arguments).

        `point`, `phase` and `inputs` are what that function takes. The derivative is by `point`, or with by="inputs"
        by those. A window of samples or of inputs counts as flattened, sample by sample.
        """
        record = fixed_record(self)
        one_of("name", name, *FUNCTIONS)
        if one_of("by", by, "state", "inputs") == "inputs" and not self.inputs:
            raise DataError("by='inputs' needs a model of measured inputs, and this one has none. Leave it out.")
        if name == "encode":
            if inputs is not None or by == "inputs":
                raise DataError("encode takes free motion, and no inputs. Leave out inputs and by.")
            self.encode(point, phase)  # for its warnings
            points, theta, shape = flatten_windows(record, "x", point, phase)
            slopes = self._pointwise(name, by, points, theta)
            return slopes.reshape(*shape, *slopes.shape[1:])
        if name == "advance":
            require_step(record)
        points, theta, taps, shape = flatten_step(record, point, phase, inputs)
        check_range(record, "z", points)
        slopes = self._pointwise(name, by, points, np.hstack([theta, taps]))
        if (graph := record.auxiliary) is not None and (given := np.shape(point)[-1]) < points.shape[1]:
            slopes = slopes[..., :given] + slopes[..., given:] @ graph.jacobian(points[:, :given], graph.basis(theta))
            slopes = slopes if name == "decode" else slopes[:, :given]
        return slopes.reshape(*shape, *slopes.shape[1:])

    def predict(self, x0: Any, steps: int, phase: Any = None) -> Array:
        """The motion on the manifold that x0 converges to, shape (..., steps + 1, n).

        The first row is x0's own counterpart on the manifold. `phase` is that of x0.
        """
        reduction = self._stepping()
        steps = whole("steps", steps, 0)
        points, start, shape = flatten_states(self._record, "x0", x0, phase)
        theta = start[:, None] + np.arange(steps + 1)[:, None] * reduction.rotation
        with limited():
            z = reduction.orbit(encode(self._record, "x0", points, start), theta)
        check_basin(self._record, "x0", points)
        check_fold(self._record, "x0", points, z[:, 0], start)
        theta = theta.reshape(len(z) * (steps + 1), start.shape[1])
        z = z.reshape(-1, z.shape[2])
        check_range(self._record, "The prediction", z)
        return decode(self._record, z, theta).reshape(*shape, steps + 1, len(self.channels))

    def forecast(self, history: Any, steps: int, phase: Any = None, *, inputs: Any = None) -> Array:
        """The `steps` samples that follow the measured ones, shape (steps, channels).

        The state is estimated from as much of `history` (samples, channels) as one orbit of the model explains, so
        noise averages out. `phase` is that of its first sample, and is estimated too if it is left out. A driven
        model needs its `inputs` over the history and the steps; without a history it starts from rest.
        """
        path = replay(self, history, steps, phase, inputs, False)
        return path[len(path) - steps :]

    def backbone(
        self,
        amplitudes: Any = None,
        *,
        channel: int | str | None = None,
        mode: int | str | None = None,
        confidence: float | None = None,
    ) -> Backbone:
        """Frequency and damping ratio against amplitude. Warns if the curve is doubtful at these amplitudes.

        Parameters
        ----------
        amplitudes
            RMS distances from the torus in the user's units; 0 is the linear limit. By default, the range
            that the model supports.
        channel
            Measure amplitude and phase in this one coordinate, given by number or name.
        mode
            Which of `modes`, by its number or by its frequency, as in "42Hz". By default the first.
        confidence
            Such as 0.95, for pointwise bands. Needs a model from `identify(data, uncertainty=True)`.
        """
        return self._curve(amplitudes, channel, mode, confidence)[0]

    def shape(self, amplitude: float, *, channel: int | str | None = None, mode: int | str | None = None) -> Array:
        """The mode's first harmonic in each channel: a complex peak value, real and positive where it is largest.

        The arguments are those of `backbone`. At amplitude 0 it is the linear mode's shape, with largest entry 1.
        """
        if real("amplitude", amplitude).ndim:
            raise DataError(f"amplitude must be one number, but is {amplitude!r:.60}. Call shape for each.")
        record, slot, _ = self._place(channel, mode)
        oscillates = record.reduction.dimensions[slot] == 2
        radius = float(self._curve([amplitude], channel, mode, None)[1][0]) if amplitude or oscillates else 0.0
        with limited():
            return shape_at(record, self._manifold_at(slot), radius)

    def response(self, force: Any, *, channel: int | str | None = None, mode: int | str | None = None) -> Response:
        """The steady response to `force` * cos(frequency * t) about one mode's resonance.

        `force` is a vector that is added to the channels' rates, if they are a state, or a number from `calibrate`.
        For a driven model it is the peak amplitude of each input.
        `channel` and `mode` are those of `backbone`, and by default those of the calibration.
        """
        if isinstance(force, ModalForce):
            if mode is not None and mode_number(self.spectrum, mode) != force.mode:
                raise DataError(f"force was calibrated for mode {force.mode}, not {mode}. Calibrate each mode.")
            mode = force.mode
            channel = force.channel if channel is None else channel
        record, slot, columns = self._place(channel, mode)
        require_unforced(record)
        with limited(), np.errstate(all="ignore"):
            curve, messages = response_of(record, self._manifold_at(slot), slot, force, columns)
        warn_each(messages)
        return curve

    def frequency_response(self, frequencies: Any) -> Array:
        """The complex response to small inputs, shape (frequencies, channels, inputs).

        Under the input cos(frequency * t) a channel moves as the real part of its entry times exp(i frequency t).
        `frequencies` are in radians per unit time. The model must have been identified from data with `inputs`.
        """
        with limited():
            return transfer(self._record, frequencies)

    def calibrate(
        self, frequency: Any, amplitude: Any, *, channel: int | str | None = None, mode: int | str | None = None
    ) -> float:
        """The force for `response` whose curve passes closest to measured steady points. It scales linearly.

        `frequency` is in radians per unit time and `amplitude` is the RMS in `channel`, of one point or several.
        """
        record, slot, columns = self._place(channel, mode)
        require_unforced(record)
        with limited(), np.errstate(all="ignore"):
            force, messages = calibrated(record, self._manifold_at(slot), slot, frequency, amplitude, columns)
        warn_each(messages)
        return ModalForce.of(force, record.modes[slot], channel)

    def _place(self, channel: Any, mode: Any) -> tuple[Record, int, slice]:
        """The record, the mode's place among its modes, and the columns in which amplitude is measured."""
        record = fixed_record(self)
        mode = mode_number(record.spectrum, mode)
        if mode is not None and (np.ndim(mode) or mode not in replace(record, named=None).true_modes):
            raise DataError(f"mode={mode!r} is not in this model, which keeps modes {self.modes}.")
        column = None if channel is None else channel_number(channel, self.channels)
        columns = slice(0, len(self.channels)) if column is None else slice(column, column + 1)
        return record, 0 if mode is None else record.modes.index(mode), columns

    def _manifold_at(self, slot: int) -> PolarManifold:
        if slot not in self._manifolds:
            self._manifolds[slot] = manifold_of(self._record, slot)
        return self._manifolds[slot]

    def _curve(
        self, amplitudes: Any, channel: Any, mode: Any, confidence: Any
    ) -> tuple[Backbone, Array, PolarManifold]:
        record, slot, columns = self._place(channel, mode)
        wanted = None if amplitudes is None else real("amplitudes", amplitudes).copy()
        if wanted is not None and (wanted < 0).any():
            raise DataError(f"amplitudes must not be negative, but include {wanted.min():g}.")
        with limited():
            manifold = self._manifold_at(slot)
            curve, radii, caution = manifold.curve(wanted, columns)
            if confidence is not None:
                curve = with_bands(record, curve, slot, columns, confidence)
        warn_each([manifold.warning, caution, *doubts_about(record, record.modes[slot], curve, radii)])
        return replace(curve, unit=record.unit(columns), time_unit=record.spectrum.time_unit), radii, manifold

    def errors(self, data: Trajectories | None = None) -> Errors:
        """The relative invariance error |R(U(x)) - U(y)| / |x - torus| of each pair, with its amplitude.

        Without data, a model from equations gives its manifold's largest relative error at each amplitude.
        A model of a raw record takes only the free motion in `data`. A driven model gives its simulation error.
        """
        record = self._record
        if data is None:
            if record.series_errors is None:
                raise DataError("data is needed, because a model from data keeps none. Pass the Trajectories.")
            return Errors(record.series_errors.amplitude.copy(), record.series_errors.error.copy())
        with limited():
            amplitude, error = np.concatenate(list(errors_of(record, as_fitted(record, dataset_of(data)).data)), 1)
        beyond = amplitude > 3 * np.linalg.norm(record.extent) if record.extent is not None else False
        if wild := int(np.count_nonzero(beyond | ~(error < 10) & (amplitude > np.median(amplitude)))):
            warn(
                f"{wild} of {len(error)} pairs lie far outside the model's range, and rule the mean and largest error."
            )
        return Errors(amplitude, error)

    def at(self, value: Any) -> "Model":
        """The ordinary model at one value of the parameters, for data that were given a `parameter`."""
        scaled = parameter_values(self._record.span, value)
        outside = ", which is outside that range and so extrapolated" * bool((np.abs(scaled) > 1 + 1e-9).any())
        values = ", ".join(f"{own:g}" for own in np.ravel(value))
        note = f"The parameter was sampled from {self._record.span}, and is fixed at {values}{outside}."
        with limited():
            record = self._record.at(scaled)
        return Model(replace(record, summary=replace(record.summary, notes=(*record.summary.notes, note))))

    def compiled(self) -> Compiled:
        """The model as tables for `foliations.kernels.encode`, `advance` and the like, and their C pointers."""
        fixed_record(self)
        tables = self._pointwise.tables(Wanted())
        return replace(tables, ints=tables.ints.copy(), reals=tables.reals.copy())

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the model for other programs. Existing files are replaced whole, or not at all.

        "rom.c" gives C99 source, and "rom.h" beside it. Every name in them starts with the file's stem.
        "rom.fmu" gives an FMI 2.0 co-simulation unit, and needs a C compiler.
        "modes.csv" gives the modal table with the shapes and the verdicts, and "modes.uff" the same as data set 55.
        """
        with limited():
            export(fixed_record(self), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to an .npz file. An existing file is replaced whole, or not at all."""
        file.write(path, {"model": self._record})

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (pack({"model": self._record}),)

    def __repr__(self) -> str:
        return f"{self._record.title}\n{self.summary}\n\n{self._record.spectrum}"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{k}</th><td style='text-align: left'>{escape(v)}</td></tr>" for k, v in self.summary.rows()
        )
        return f"<p><b>{escape(self._record.title)}</b></p><table>{rows}</table>{self._record.spectrum._repr_html_()}"

    def _stepping(self) -> ReducedModel:
        require_step(self._record)
        return fixed_record(self).reduction


def replay(model: Model, history: Any, steps: int, phase: Any, inputs: Any, with_history: bool = True) -> Array:
    """A forecast that begins with the orbit through its history, NaN before the part that was used."""
    record = fixed_record(model)
    steps = whole("steps", steps, 0)
    require_step(record)
    samples = samples_of(record, history)
    phases = len(record.reduction.rates)
    start = None if phase is None else flatten("history", np.zeros(0), 0, phase, phases)[1]
    if start is not None and len(start) != 1:
        raise DataError(f"phase has shape {np.shape(phase)}. Give only that of the history's first sample.")
    with limited():
        path = follow(record, samples, steps, start, inputs)
        if record.is_state:
            encode(record, "history", samples[-1:], path.phases[len(samples) - path.first - 1, None])
            check_basin(record, "history", samples[-1:])
    first = path.first if with_history else len(samples)
    rows = slice(first - path.first, None)
    x = np.full((len(samples) + steps, samples.shape[1]), np.nan)
    warn_each([path.doubt])
    check_range(record, "The forecast", path.z[rows])
    x[first:] = (
        decode(record, path.z[rows], path.phases[rows], None if path.taps is None else path.taps[rows]) + path.offset
    )
    return x


def predicted(model: Model, start: Start, count: int) -> Array:
    """That many samples of a recorded run from its start, NaN where its inputs are unknown."""
    if (given := len(start.samples)) == 1:
        return model.predict(start.samples[0], count - 1, start.phase)
    known = max(count if start.inputs is None else min(count, len(start.inputs)), given)
    path = replay(
        model, start.samples, known - given, start.phase, None if start.inputs is None else start.inputs[:known]
    )
    return np.vstack([path, np.full((max(count - known, 0), path.shape[1]), np.nan)])[:count]


def record_of(model: Any) -> Record:
    """The one way from the user's model to what it holds."""
    if not isinstance(model, Model):
        raise DataError(f"model must be a Model, but is {type(model).__name__}. Get one from identify or load.")
    return model._record  # noqa: SLF001


def fixed_record(model: Model) -> Record:
    if (record := record_of(model)).span is not None:
        raise DataError("This model depends on a parameter. Take model.at(value) first.")
    return record


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model written by `Model.save`, or a fit's checkpoint."""
    return Model(file.read(path))


def _from_arrays(arrays: dict[str, Array]) -> Model:
    return Model(file.record_in(arrays))
