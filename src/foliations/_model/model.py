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

_FAR_OUTSIDE = 3  # a pair lies far outside the model's range from this many times the data's extent. Convention.
_WILD_ERROR = 10  # or from this relative error, if its amplitude is above the median. Convention.


class Model:
    """An immutable reduced order model, which comes from `identify`, from equations, or from `load`.

    The state is the last axis of an array, and leading axes broadcast against `phase`. If the channels alone are
    no state, as with a few accelerometers, a state is `summary.history` successive samples of them, on the last two
    axes. Channels keep the units of the data, and frequencies are in radians per unit of the data's time.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> model.modes
    (0, 1, 2)
    >>> model.spectrum.hertz.round().tolist()
    [32.0, 87.0, 143.0]
    """

    __slots__ = ("_pointwise", "_record", "_manifolds")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._pointwise = Pointwise(record)
        self._manifolds: dict[int, PolarManifold] = {}

    @property
    def spectrum(self) -> Spectrum:
        """The `Spectrum` of all the modes about the steady state, also those that the model does not keep."""
        return fixed_record(self).spectrum

    @property
    def modes(self) -> tuple[int, ...]:
        """The numbers of the modes that the model keeps."""
        return self._record.true_modes

    @property
    def summary(self) -> Summary:
        """The `Summary` of what was fitted, with its errors, its notes and every warning."""
        return self._record.summary

    @property
    def dt(self) -> float | None:
        """The time that `advance` takes, in the data's unit. It is None for equations without a step."""
        return self._record.reduction.dt

    @property
    def forcing_frequency(self) -> float | tuple[float, ...] | None:
        """The forcing's frequency in radians per unit time, a tuple of several, or None if unforced."""
        return public_frequency(self._record.reduction.rates)

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels, in the order of the last axis of a state."""
        return self._record.channels

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the measured inputs, if the model has any."""
        return self._record.reduction.inputs.names

    @property
    def taps(self) -> range:
        """The samples of the inputs that a step takes, counted from its start."""
        return self._record.reduction.inputs.taps

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each channel, or "" where the data gave none."""
        return self._record.units or ("",) * len(self.channels)

    @property
    def normal_form(self) -> NormalForm:
        """The `NormalForm`, which gives the model's simplest equations in polar coordinates."""
        reduction = fixed_record(self).reduction
        with limited():
            form, caution = reduction.normal_form(self._record.modes)
        if caution:
            warn(caution)
        return form

    def torus(self, phase: Any = None) -> Array:
        """Return the steady state, which is the invariant torus K in equation (3) of arXiv:2403.14514.

        Parameters
        ----------
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at which it is wanted. Leave it out if the model is unforced.

        Returns
        -------
        ndarray, shape (..., channels)
            The steady state in the channels' units. Without forcing it is the equilibrium.

        Raises
        ------
        DataError
            If `phase` is missing for a forced model, or has the wrong shape.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> bool(np.abs(model.torus()).max() < 1e-5)
        True
        """
        reduction = fixed_record(self).reduction
        _, theta, shape = flatten("x", np.zeros(0), 0, phase, len(reduction.rates))
        with limited():
            return reduction.torus(theta)[:, : len(self.channels)].reshape(*shape, len(self.channels))

    def encode(self, x: Any, phase: Any = None) -> Array:
        """Return the reduced coordinates of states, by the encoder U in equation (6) of arXiv:2403.14514.

        Parameters
        ----------
        x : array_like, shape (..., channels) or (..., summary.history, channels)
            States in the channels' units. If one sample is no state, pass windows of successive samples.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at each state's first sample. Leave it out if the model is unforced.

        Returns
        -------
        ndarray, shape (..., reduced)
            Two coordinates for each kept mode that oscillates and one for each that does not, then any auxiliary ones.

        Raises
        ------
        DataError
            If a shape does not fit the model, or if `phase` is missing for a forced one.

        Warns
        -----
        FoliationWarning
            If a point lies far outside the range of the data.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> model.encode([0.3, 0.3, 0.0, 0.0]).shape
        (2,)
        """
        points, theta, shape = flatten_states(fixed_record(self), "x", x, phase)
        with limited():
            z = encode(self._record, "x", points, theta)
        check_range(self._record, "x", z)
        return z.reshape(*shape, z.shape[1])

    def advance(self, z: Any, phase: Any = None, *, inputs: Any = None) -> Array:
        """Move reduced coordinates on by the time `dt`, by the map R in equation (6) of arXiv:2403.14514.

        Parameters
        ----------
        z : array_like, shape (..., reduced)
            Reduced coordinates, as `encode` returns them.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at `z`. Leave it out if the model is unforced.
        inputs : array_like, shape (..., len(taps), len(inputs)), optional
            For a model of measured inputs, their values at the samples `taps`, counted from that of `z`. Without them
            the motion is free.

        Returns
        -------
        ndarray, shape (..., reduced)
            The reduced coordinates one step later.

        Raises
        ------
        DataError
            If a shape does not fit the model, or if the model is one of equations without `dt`.

        Warns
        -----
        FoliationWarning
            If a point lies far outside the range of the data.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> z = model.encode([0.3, 0.3, 0.0, 0.0])
        >>> bool(np.linalg.norm(model.advance(z)) < np.linalg.norm(z))  # the motion decays
        True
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
        """Return dz/dt, the vector field whose flow over `dt` is `advance`.

        In that flow the phase moves with time and the inputs are held. The first call fits the vector field to the map,
        which can take seconds.

        Parameters
        ----------
        z : array_like, shape (..., reduced)
            Reduced coordinates, as `encode` returns them.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at `z`. Leave it out if the model is unforced.
        inputs : array_like, shape (..., len(taps), len(inputs)), optional
            For a model of measured inputs, their values at the samples `taps`, counted from that of `z`. Without them
            the motion is free.

        Returns
        -------
        ndarray, shape (..., reduced)
            The rate of change of `z`, per unit time.

        Raises
        ------
        DataError
            If a shape does not fit the model, or if `phase` is missing for a forced one.

        Warns
        -----
        FoliationWarning
            If the flow differs from a step of `advance` by over 0.1% of the state, or if `z` lies far outside the data.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> z = np.array([0.01, 0.0])
        >>> round(float(np.linalg.norm(model.rate(z)) / np.linalg.norm(z)), 2)  # the mode's frequency
        1.0
        """
        points, theta, taps, shape = flatten_step(fixed_record(self), z, phase, inputs)
        check_range(self._record, "z", points)
        rates = self._pointwise("rate", None, points, np.hstack([theta, taps]))
        return rates.reshape(*shape, points.shape[1])[..., : np.shape(z)[-1]]

    def decode(self, z: Any, phase: Any = None, *, inputs: Any = None) -> Array:
        """Return the channels that reduced coordinates stand for.

        This is the invariant manifold W, which solves equation (33) of arXiv:2403.14514.

        Parameters
        ----------
        z : array_like, shape (..., reduced)
            Reduced coordinates, as `encode` returns them.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at `z`. Leave it out if the model is unforced.
        inputs : array_like, shape (..., len(taps), len(inputs)), optional
            For a model of measured inputs, their values at the samples `taps`, counted from that of `z`. Without them
            the motion is free.

        Returns
        -------
        ndarray, shape (..., channels)
            One sample of the channels, in their units.

        Raises
        ------
        DataError
            If a shape does not fit the model, or if `phase` is missing for a forced one.

        Warns
        -----
        FoliationWarning
            If a point lies far outside the range of the data.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> x = model.decode([0.2, 0.1])
        >>> model.encode(x).round(4).tolist()
        [0.2, 0.1]
        """
        record = fixed_record(self)
        points, theta, taps, shape = flatten_step(record, z, phase, inputs)
        check_range(record, "z", points)
        x = self._pointwise.decoded(points, theta) if len(points) == 1 and not record.reduction.explicit else None
        if x is None:
            x = decode(record, points, theta, None if inputs is None else taps)
        return x.reshape(*shape, len(self.channels))

    def jacobian(self, name: str, point: Any, phase: Any = None, *, inputs: Any = None, by: str = "state") -> Array:
        """Return the exact derivative of `encode`, `advance`, `rate` or `decode`.

        Parameters
        ----------
        name : {"encode", "advance", "rate", "decode"}
            The function to differentiate.
        point : array_like
            The first argument of that function: states for "encode", and reduced coordinates for the others.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at `point`. Leave it out if the model is unforced.
        inputs : array_like, shape (..., len(taps), len(inputs)), optional
            For a model of measured inputs, their values at the samples `taps`, counted from that of `point`.
            Without them the motion is free.
        by : {"state", "inputs"}
            Whether the derivative is by `point` or by `inputs`.

        Returns
        -------
        ndarray, shape (..., outputs, arguments)
            A window of samples or of inputs counts as flattened, sample by sample.

        Raises
        ------
        DataError
            If `name` is unknown, if a shape does not fit, or if by="inputs" is asked of a model without inputs.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> slopes = model.jacobian("advance", [0.0, 0.0])
        >>> bool(np.allclose(np.abs(np.linalg.eigvals(slopes)), abs(model.spectrum.multipliers[0])))
        True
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
        """Return the motion on the invariant manifold that a state converges to.

        It differs from the true motion by the modes that the model leaves out, until they have decayed.

        Parameters
        ----------
        x0 : array_like, shape (..., channels) or (..., summary.history, channels)
            The first state, as `encode` takes it.
        steps : int
            The number of steps of length `dt`.
        phase : array_like, shape (...) or (..., frequencies), optional
            The forcing's phase in radians, at `x0`. Leave it out if the model is unforced.

        Returns
        -------
        ndarray, shape (..., steps + 1, channels)
            The channels in their units. The first row is the counterpart of `x0` on the manifold.

        Raises
        ------
        DataError
            If a shape does not fit the model, or if the model is one of equations without `dt`.

        Warns
        -----
        FoliationWarning
            If the motion leaves the range of the data, or if `x0` seems to belong to another steady state.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> model.predict([0.5, 0.5, 0.0, 0.0], steps=100).shape
        (101, 4)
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
        """Return the samples that follow measured ones.

        The state is estimated from as much of `history` as one orbit of the model explains, so noise averages out.

        Parameters
        ----------
        history : array_like, shape (samples, channels)
            The measured samples, the oldest first. A model of measured inputs takes [] for a start from rest.
        steps : int
            The number of samples to forecast.
        phase : float or array_like, shape (frequencies,), optional
            The forcing's phase in radians at the first sample of `history`. It is estimated if it is left out.
        inputs : array_like, shape (samples + steps, inputs), optional
            The measured inputs over the history and the steps, if the model has any.

        Returns
        -------
        ndarray, shape (steps, channels)
            The forecast in the channels' units.

        Raises
        ------
        DataError
            If `history` is too short or has other channels, or if `inputs` are missing or too few.

        Warns
        -----
        FoliationWarning
            If no orbit of the model explains `history`, or if the forecast leaves the range of the data.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> signals = fl.systems.hammer_test().run(0)[0]
        >>> path = model.forecast(signals[600:900], steps=500)
        >>> error = np.std(path[:, 1] - signals[900:1400, 1]) / np.std(signals[900:1400, 1])
        >>> bool(error < 0.05)
        True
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
        """Return one mode's frequency and damping ratio against its amplitude.

        Amplitude and phase are corrected by equations (40) to (44) of arXiv:2403.14514.

        Parameters
        ----------
        amplitudes : array_like, optional
            RMS distances from the steady state, in the channels' units. 0 is the linear limit. The default is the
            range that the data support.
        channel : int or str, optional
            The channel in which amplitude is measured, by its number or name. By default all channels count together.
        mode : int or str, optional
            One of `modes`, by its number or by its frequency, as in "42Hz". The default is the first.
        confidence : float, optional
            A level such as 0.95, for pointwise bands. It needs a model from `identify(data, uncertainty=True)`.

        Returns
        -------
        Backbone
            The curve, whose arrays have the shape of `amplitudes`.

        Raises
        ------
        DataError
            If the mode is not in the model, does not oscillate or drives another in resonance, or if bands are asked
            of a model that was fitted without `uncertainty`.

        Warns
        -----
        FoliationWarning
            If the curve is doubtful or extrapolated at these amplitudes.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> curve = model.backbone([10, 100], channel="tip", mode="32Hz")
        >>> curve.hertz.round(1).tolist()  # the joint softens
        [32.0, 31.7]
        """
        return self._curve(amplitudes, channel, mode, confidence)[0]

    def shape(self, amplitude: float, *, channel: int | str | None = None, mode: int | str | None = None) -> Array:
        """Return a mode's shape at one amplitude, as its first harmonic in each channel.

        Parameters
        ----------
        amplitude : float
            The RMS distance from the steady state, in the channels' units. 0 gives the linear mode's shape.
        channel : int or str, optional
            The channel in which amplitude is measured, by its number or name. By default all channels count together.
        mode : int or str, optional
            One of `modes`, by its number or by its frequency, as in "42Hz". The default is the first.

        Returns
        -------
        ndarray of complex, shape (channels,)
            Peak values in the channels' units, real and positive where they are largest.
            At amplitude 0 that entry is 1.

        Raises
        ------
        DataError
            If the mode is not in the model, or if it does not oscillate and `amplitude` is not 0.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> np.abs(model.shape(0, mode="32Hz")).round(1).tolist()  # force, tip, middle
        [0.0, 1.0, 0.6]
        """
        if real("amplitude", amplitude).ndim:
            raise DataError(f"amplitude must be one number, but is {amplitude!r:.60}. Call shape for each.")
        record, slot, _ = self._place(channel, mode)
        oscillates = record.reduction.dimensions[slot] == 2
        radius = float(self._curve([amplitude], channel, mode, None)[1][0]) if amplitude or oscillates else 0.0
        with limited():
            return shape_at(record, self._manifold_at(slot), radius)

    def response(self, force: Any, *, channel: int | str | None = None, mode: int | str | None = None) -> Response:
        """Return the steady response to `force * cos(frequency * t)`, about one mode's resonance.

        Parameters
        ----------
        force : array_like, shape (channels,) or (inputs,), or float
            If the channels are a state, the vector that is added to their rates. For a model of measured inputs, the
            peak amplitude of each input in its own unit. Otherwise, a multiple of the number from `calibrate`.
        channel : int or str, optional
            The channel in which amplitude is measured, by its number or name. The default is that of the
            calibration, or else all channels together.
        mode : int or str, optional
            One of `modes`, by its number or by its frequency, as in "42Hz". The default is that of the
            calibration, or else the first.

        Returns
        -------
        Response
            The resonance curve, through its folds and with any detached branches.

        Raises
        ------
        DataError
            If the model is forced already, if a vector is given for channels that are no state, or if the force is too
            large or too small for a resonance within the model's range.

        Warns
        -----
        FoliationWarning
            If the resonance reaches beyond the supported amplitudes.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> curve = model.response([0, 0, 0.02, 0], channel=0)
        >>> 1.0 < curve.peak[0] < 1.01  # the spring hardens, so the peak lies above the linear frequency
        True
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
        """Return the complex response to small measured inputs.

        Parameters
        ----------
        frequencies : array_like, shape (frequencies,)
            Frequencies in radians per unit time.

        Returns
        -------
        ndarray of complex, shape (frequencies, channels, inputs)
            In each channel's unit over each input's. Under the input `cos(frequency * t)`, a channel moves as the real
            part of its entry times `exp(1j * frequency * t)`.

        Raises
        ------
        DataError
            If the model was not identified from data with `inputs`.

        Examples
        --------
        >>> from scipy.signal import lfilter
        >>> force = np.random.default_rng(0).standard_normal(2000)
        >>> motion = lfilter([0, 0.3], [1, -1.6, 0.9], force)  # its static gain is 1
        >>> model = fl.identify(fl.Trajectories(motion, dt=0.01, inputs=force), order=1)
        >>> np.abs(model.frequency_response([0.0])).round(2).tolist()
        [[[1.0]]]
        """
        with limited():
            return transfer(self._record, frequencies)

    def calibrate(
        self, frequency: Any, amplitude: Any, *, channel: int | str | None = None, mode: int | str | None = None
    ) -> float:
        """Return the force for `response` whose curve passes closest to measured steady points.

        Parameters
        ----------
        frequency : array_like, shape () or (points,)
            The frequency of each point, in radians per unit time. All points are at one level of forcing.
        amplitude : array_like, shape () or (points,)
            The RMS amplitude of each point, in the unit of `channel`.
        channel : int or str, optional
            The channel in which amplitude is measured, by its number or name. By default all channels count together.
        mode : int or str, optional
            One of `modes`, by its number or by its frequency, as in "42Hz". The default is the first.

        Returns
        -------
        float
            A number in proportion to the level of forcing. It remembers its `channel` and its `mode`.

        Raises
        ------
        DataError
            If the model is forced already, or if the points lie outside the mode's range.

        Warns
        -----
        FoliationWarning
            If the curve passes far from the points.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> force = model.calibrate(2 * np.pi * 31.9, 20.0, channel="tip", mode="32Hz")
        >>> bool(model.response(2 * force).peak[1] > model.response(force).peak[1] >= 20)
        True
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
        """Return the relative invariance error of each pair of successive states, equation (31) of arXiv:2403.14514.

        That is `norm(R(U(x)) - U(y)) / norm(x - torus)`. A model of a raw record takes only the free motion in `data`,
        and a model of measured inputs gives the error of its simulation.

        Parameters
        ----------
        data : Trajectories, optional
            Runs with the model's channels and step. Without them, a model from equations gives the largest relative
            error of its manifold at each amplitude.

        Returns
        -------
        Errors
            The amplitude and the error of each pair.

        Raises
        ------
        DataError
            If `data` do not match the model, or are left out for a model that was fitted to data.

        Warns
        -----
        FoliationWarning
            If some pairs lie far outside the model's range.

        Examples
        --------
        >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
        >>> unseen = fl.systems.simulate(fl.systems.shaw_pierre(), runs=20, seed=1)
        >>> model.errors(unseen).mean < 1e-5
        True
        """
        record = self._record
        if data is None:
            if record.series_errors is None:
                raise DataError("data is needed, because a model from data keeps none. Pass the Trajectories.")
            return Errors(record.series_errors.amplitude.copy(), record.series_errors.error.copy())
        with limited():
            amplitude, error = np.concatenate(list(errors_of(record, as_fitted(record, dataset_of(data)).data)), 1)
        beyond = amplitude > _FAR_OUTSIDE * np.linalg.norm(record.extent) if record.extent is not None else False
        if wild := int(np.count_nonzero(beyond | ~(error < _WILD_ERROR) & (amplitude > np.median(amplitude)))):
            warn(
                f"{wild} of {len(error)} pairs lie far outside the model's range, and rule the mean and largest error."
            )
        return Errors(amplitude, error)

    def at(self, value: Any) -> "Model":
        """Return the ordinary model at one value of the parameters.

        Parameters
        ----------
        value : float or array_like, shape (2,)
            The value of each parameter, in the unit in which the data gave it.

        Returns
        -------
        Model
            A model without parameters.

        Raises
        ------
        DataError
            If the data had no `parameter`, or if `value` has the wrong size.

        Warns
        -----
        FoliationWarning
            If `value` lies outside the sampled range.

        Examples
        --------
        >>> frequency = np.repeat([1.0, 1.1, 1.2], 3)
        >>> turns = np.exp((-0.02 + 1j * frequency[:, None]) * 0.2 * np.arange(200) + 1j * np.arange(9)[:, None])
        >>> data = fl.Trajectories(np.stack([turns.real, turns.imag], -1), dt=0.2, parameter=frequency)
        >>> round(fl.identify(data, order=1).at(1.15).spectrum.modes[0].frequency, 3)
        1.15
        """
        scaled = parameter_values(self._record.span, value)
        outside = ", which is outside that range and so extrapolated" * bool((np.abs(scaled) > 1 + 1e-9).any())
        values = ", ".join(f"{own:g}" for own in np.ravel(value))
        note = f"The parameter was sampled from {self._record.span}, and is fixed at {values}{outside}."
        with limited():
            record = self._record.at(scaled)
        return Model(replace(record, summary=replace(record.summary, notes=(*record.summary.notes, note))))

    def compiled(self) -> Compiled:
        """Return the model as tables for the kernels in `foliations.kernels`.

        Returns
        -------
        Compiled
            Two arrays, and the means to make scratch space and C function pointers.

        Raises
        ------
        DataError
            If the model depends on a parameter. Take `at` first.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test())
        >>> tables = model.compiled()
        >>> z = np.array([0.5, 0.0])
        >>> later = np.empty(2)
        >>> status = fl.kernels.advance(tables.ints, tables.reals, z, np.zeros(0), tables.work(), later)
        >>> bool(np.allclose(later, model.advance(z)))
        True
        """
        fixed_record(self)
        tables = self._pointwise.tables(Wanted())
        return replace(tables, ints=tables.ints.copy(), reals=tables.reals.copy())

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the model for other programs. Existing files are replaced whole, or not at all.

        Parameters
        ----------
        path : str or path-like
            Its suffix says what is written. "rom.c" gives C99 source with "rom.h" beside it, and every name in them
            starts with the file's stem. "rom.fmu" gives an FMI 2.0 co-simulation unit, and needs a C compiler.
            "modes.csv" gives the modal table with the shapes and the verdicts, and "modes.uff" the same as data set 55.

        Raises
        ------
        DataError
            If the suffix is unknown, the stem is no C identifier, or the model is too large or depends on a parameter.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> model.export("modes.csv")
        >>> from pathlib import Path
        >>> Path("modes.csv").read_text("utf-8-sig").split(",")[:3]
        ['mode', 'hertz', 'damping_ratio']
        """
        with limited():
            export(fixed_record(self), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load` opens, in this release and in every later one.

        Parameters
        ----------
        path : str or path-like
            The file, by custom with the suffix ".npz". An existing one is replaced whole, or not at all.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> model.save("model.npz")
        >>> fl.load("model.npz").modes
        (0, 1, 2)
        """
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
    """Return a forecast that begins with the orbit through its history, with NaN before the part that was used."""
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
    """Return `count` samples of a recorded run, predicted from its start. They are NaN where its inputs are unknown."""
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
    """Read a model that `Model.save` wrote, or the checkpoint of a fit.

    Parameters
    ----------
    path : str or path-like
        The file, from this release or from any earlier one.

    Returns
    -------
    Model
        The model as it was saved.

    Raises
    ------
    ModelFileError
        If the file is damaged, holds no model, or comes from a later release.
    OSError
        If the file cannot be read.

    Examples
    --------
    >>> fl.identify(fl.systems.hammer_test()).save("model.npz")
    >>> fl.load("model.npz").channels
    ('force', 'tip', 'middle')
    """
    return Model(file.read(path))


def _from_arrays(arrays: dict[str, Array]) -> Model:
    return Model(file.record_in(arrays))
