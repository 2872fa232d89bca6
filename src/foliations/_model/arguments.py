"""Checking and shaping the arguments of a model's methods."""

from dataclasses import replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from .._checks import real
from .._data.dataset import Dataset
from .._data.forcing import Span
from .._data.units import folded, without_unit
from .._exceptions import DataError, warn
from .._types import Array
from .record import Record

# The relative difference up to which data's step and frequencies are the model's. Empirical (files).
STEP_TOLERANCE = 2e-4


def flatten(name: str, value: Any, size: int, phase: Any, phases: int) -> tuple[Array, Array, tuple[int, ...]]:
    """Return points (count, size), phases (count, phases), and the leading shape that they broadcast to."""
    points = real(name, value)
    if points.shape[-1:] != (size,):
        raise DataError(f"{name} must have {size} coordinates on its last axis, but has shape {points.shape}.")
    if (phase is None) != (phases == 0):
        raise DataError(
            "phase is needed, because the model is forced. Pass the forcing phase in radians."
            if phases
            else "phase must be None, because the model is unforced."
        )
    theta = np.zeros(0) if phase is None else real("phase", phase)
    if phases == 1:
        theta = theta[..., None]
    if theta.shape[-1:] != (phases,):
        raise DataError(f"phase needs a last axis of {phases}, one for each frequency, but has shape {theta.shape}.")
    try:
        shape = np.broadcast_shapes(points.shape[:-1], theta.shape[:-1])
    except ValueError:
        raise DataError(
            f"{name} has leading shape {points.shape[:-1]} and phase {theta.shape[:-1]}, which do not broadcast."
        ) from None
    return _rows(points, shape), _rows(theta, shape), shape


def flatten_states(record: Record, name: str, value: Any, phase: Any) -> tuple[Array, Array, tuple[int, ...]]:
    """Apply `flatten` to states. A windowed model takes the first samples of (..., time, channels)."""
    history = record.summary.history
    count = len(record.channels)
    if history > 1:
        samples = np.asanyarray(value) if np.ndim(value) != 1 or count > 1 else np.asanyarray(value)[:, None]
        if samples.ndim < 2 or samples.shape[-1] != count or samples.shape[-2] < history:
            raise DataError(
                f"{name} has shape {np.shape(value)}, but one sample of these channels is not a state. Pass at least "
                f"{history} successive samples, of shape (..., {history}, {count}), as in signals[k : k + {history}]."
            )
        value = samples[..., list(record.delays), :].reshape(*samples.shape[:-2], record.state_size)
    return flatten(name, value, record.state_size, phase, len(record.reduction.rates))


def flatten_reduced(record: Record, z: Any, phase: Any) -> tuple[Array, Array, tuple[int, ...]]:
    """Apply `flatten` to reduced states. Auxiliary coordinates that are left out take their values on the manifold."""
    reduction = record.reduction
    graph = record.auxiliary
    if graph is None or np.shape(z)[-1:] != (graph.variables,):
        return flatten("z", z, sum(reduction.dimensions), phase, len(reduction.rates))
    own, theta, shape = flatten("z", z, graph.variables, phase, len(reduction.rates))
    return np.hstack([own, graph(own, graph.basis(theta))]), theta, shape


def flatten_windows(record: Record, name: str, value: Any, phase: Any) -> tuple[Array, Array, tuple[int, ...]]:
    """Apply `flatten_states`, but keep every sample of a window, as the kernels need."""
    return flatten_states(replace(record, delays=tuple(range(record.summary.history))), name, value, phase)


def flatten_step(record: Record, z: Any, phase: Any, inputs: Any) -> tuple[Array, Array, Array, tuple[int, ...]]:
    """Apply `flatten_reduced`, and return the inputs' taps after the phases. Without `inputs`, they are idle."""
    points, theta, shape = flatten_reduced(record, z, phase)
    taps = record.reduction.inputs.window(inputs)
    try:
        wider = np.broadcast_shapes(shape, taps.shape[:-1])
    except ValueError:
        raise DataError(f"z has leading shape {shape} and inputs {taps.shape[:-1]}, which do not broadcast.") from None
    arrays = (points.reshape(*shape, points.shape[1]), theta.reshape(*shape, theta.shape[1]), taps)
    points, theta, taps = (_rows(array, wider) for array in arrays)
    return points, theta, taps, wider


def _rows(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast an array to this leading shape, and flatten that into rows."""
    whole = array if array.shape[:-1] == shape else np.broadcast_to(array, (*shape, array.shape[-1]))
    return whole.reshape(prod(shape), array.shape[-1])


def channel_number(channel: Any, names: tuple[str, ...]) -> int:
    """Find a channel by its number or its name, for which letter case and unit need not be given."""
    if isinstance(channel, str) and channel in names:
        return names.index(channel)
    if isinstance(channel, str):
        found = [k for k, name in enumerate(names) if without_unit(name) == folded(channel)]
        if len(found) == 1:
            return found[0]
    if isinstance(channel, Integral) and -len(names) <= int(channel) < len(names):
        return int(channel) % len(names)
    raise DataError(f"channel={channel!r} is unknown. Use a number below {len(names)}, or a name such as {names[0]!r}.")


def parameter_values(span: Span | None, value: Any) -> Array:
    """Scale a parameter's value to the sampled range, and warn if it lies outside."""
    if span is None:
        raise DataError("This model has no parameter. To get one, pass `parameter` to Trajectories.")
    values = np.atleast_1d(real("value", value))
    if values.shape != span.low.shape:
        raise DataError(f"value must hold {len(span.low)} number(s), one for each parameter, but is {value!r:.60}.")
    scaled = span.scale(values)
    if (np.abs(scaled) > 1 + 1e-9).any():
        warn(f"Parameter {values} is outside the sampled range, {span.low} to {span.high}. The model is extrapolated.")
    return scaled


def require_compatible(record: Record, data: Dataset) -> None:
    """Refuse data that the model does not describe."""
    reduction = record.reduction
    pairs: dict[str, tuple[Any, Any]] = {
        "delays": (data.offsets.tolist(), list(record.delays)),
        "number of channels": (len(data.channels), len(record.channels)),
        "dt": (data.dt, reduction.dt or data.dt),
        "forcing_frequency": (data.rates.tolist(), reduction.rates.tolist()),
        "number of inputs": (data.inputs.signals if data.inputs else 0, len(reduction.inputs.names)),
    }
    if record.windowed:
        pairs["delays"] = (data.offsets.tolist(), [0])  # the model makes its own
    elif len(data.channels) == len(record.channels) and 1 in (len(data.offsets), len(record.delays)):
        del pairs["delays"]  # one side was embedded by hand
    if record.span is not None:
        pairs["number of parameters"] = (data.parameter.shape[1], len(record.span.low))
    for name, (given, own) in pairs.items():
        if np.shape(given) != np.shape(own) or not np.allclose(given, own, rtol=STEP_TOLERANCE, atol=0):
            raise DataError(f"data differ from the model in {name}: {given} against {own}. Prepare them alike.")
