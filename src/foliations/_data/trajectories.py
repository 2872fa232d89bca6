"""The public container of runs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import one_of, positive, real, whole
from .._exceptions import DataError
from .._types import Array
from .dataset import Dataset
from .forcing import frequencies
from .labelled import labelled_runs, step_of, unit_of
from .storage import Pairs, as_array, in_memory

_FEWEST_FRAMES = 100  # an array with fewer samples, and more channels than samples, is transposed. Convention.
_SHORT_LIST = 20  # more lists than this, each of fewer numbers, could be samples as well as runs. Convention.


class Trajectories:
    """Uniformly sampled runs of one system. The arrays are referred to, and are never copied whole or changed.

    Parameters
    ----------
    states : array_like, shape (time,), (time, channels) or (runs, time, channels), or a list of runs
        The samples, in any units. Runs in a list may differ in length. Memory-mapped, HDF5 and Zarr arrays stay on
        disk. pandas and xarray objects bring their names and times.
    dt : float, optional
        The time between samples. It is needed unless the states have times, which it then overrides.
    forcing_frequency : float or tuple of float, optional
        Up to three frequencies of a steady forcing, in radians per unit time. Leave it out if there is none.
    phase : array_like, shape (runs,) or (runs, frequencies), optional
        The forcing's phase in radians at the first sample of each run. The default is 0.
    parameter : array_like, shape (runs,) or (runs, 2), optional
        Each run's value of one constant parameter, or of two.
    channels : sequence of str, optional
        The names of the channels. If a pandas or xarray object has these names already, they pick its channels.
    gaps : {"error", "split"}
        Whether NaN is refused, or cuts a run in two.
    inputs : array_like, or str or sequence of str, optional
        The measured excitation at the same instants, shaped as the states are, or the names of its channels in them.

    Raises
    ------
    DataError
        If the shapes do not agree, the array looks transposed, `dt` is missing, or a value is not finite.

    Examples
    --------
    >>> time = 0.01 * np.arange(500)
    >>> fl.Trajectories(np.exp(-time) * np.cos(40 * time), dt=0.01, channels=["tip"])
    Trajectories(1 runs, 499 pairs, 1 channels, dt=0.01)
    """

    def __init__(
        self,
        states: Any,
        dt: float | None = None,
        *,
        forcing_frequency: float | Sequence[float] | None = None,
        phase: Any = None,
        parameter: Any = None,
        channels: Sequence[str] | None = None,
        gaps: str = "error",
        inputs: Any = None,
    ) -> None:
        units: tuple[str, ...] = ()
        time_unit = ""
        first_times = np.zeros(1)
        named = _names(inputs) if _are_names(inputs) else ()
        if runs := labelled_runs(states):
            if dt is None:
                dt = step_of(runs)
                time_unit = runs[0].time_unit
                first_times = np.array([run.time[0] for run in runs if run.time is not None])
            else:
                time_unit = unit_of(positive("dt", dt), runs)
            states = [run.values for run in runs]
            units = runs[0].units
            own = runs[0].names
            if own and channels is not None and set(_names(channels)) <= set(own):
                channels = [*_names(channels), *(n for n in named if n in own and n not in _names(channels))]
                picked = [own.index(name) for name in channels]
                states = [values[:, picked] for values in states]
                units = tuple(units[k] for k in picked)
            channels = runs[0].names if channels is None else channels
        if dt is None:
            raise DataError("dt is needed, because the states have no times. Pass the time between samples.")
        dt = positive("dt", dt)
        rates = frequencies(forcing_frequency)
        split = one_of("gaps", gaps, "error", "split") == "split"
        arrays, lengths, signals = _arrange(states)
        phases = start_phases(phase, len(lengths), len(rates))
        values = _parameters(parameter, len(lengths))
        names = tuple(f"x{i}" for i in range(signals)) if channels is None else _names(channels)
        if len(names) != signals:
            raise DataError(f"channels has {len(names)} names for {signals} channels. Name each.")
        starts = np.broadcast_to(first_times, len(lengths))
        data = Dataset(dt, arrays, lengths, names, rates, phases, phase is not None, values, starts, split)
        self._data = replace(data, units=units, time_unit=time_unit)
        parts = [arrays.x, arrays.y] if isinstance(arrays, Pairs) else arrays if isinstance(arrays, list) else [arrays]
        if all(map(in_memory, parts)):  # arrays on disk are checked as they are read
            for chunk in self._data.chunks():
                chunk.recorded()
        if unknown := [name for name in named if name not in names]:
            raise DataError(f"inputs={unknown[0]!r} is not among the channels {names}. Name one, or pass its samples.")
        if named:
            self._data = self._data.with_inputs_in(tuple(map(names.index, named)))
        elif inputs is not None:
            self._data = self._data.driven_by(_input_data(inputs, dt, gaps))

    @classmethod
    def from_pairs(cls, x: Any, y: Any, dt: float, **options: Any) -> "Trajectories":
        """Make runs of states and their successors. Pairs that follow on from each other are joined.

        Parameters
        ----------
        x, y : array_like, shape (pairs, channels)
            The states, and the states one step later.
        dt : float
            The time from `x` to `y`.
        **options
            The keywords of `Trajectories`. `phase` and `parameter` have one value for each row of `x`.

        Returns
        -------
        Trajectories
            The runs.

        Raises
        ------
        DataError
            If `x` and `y` differ in shape, or for any reason that `Trajectories` gives.

        Examples
        --------
        >>> x = np.random.default_rng(0).standard_normal((100, 2))
        >>> fl.Trajectories.from_pairs(x, 0.9 * x, dt=0.1).pairs
        100
        """
        x = as_array("x", x)
        y = as_array("y", y)
        if x.shape != y.shape or len(x.shape) not in (1, 2):
            raise DataError(f"x and y must both have shape (pairs, n), but have {x.shape} and {y.shape}.")
        pairs = cls(Pairs(x, y), dt, **options)
        if not (in_memory(x) and in_memory(y)):
            return pairs
        data = dataset_of(pairs)
        jump = np.diff(np.hstack([data.phase, data.parameter]), axis=0) - data.rotation
        jump[:, : len(data.rates)] = np.abs(np.exp(1j * jump[:, : len(data.rates)]) - 1)
        joined = (x[1:] == y[:-1]).reshape(len(x) - 1, -1).all(1) & (np.abs(jump) < 1e-9).all(1)
        if joined.mean() < 0.5:
            return pairs
        edges = np.flatnonzero(np.r_[True, ~joined, True])
        for name, values in (("phase", data.phase), ("parameter", data.parameter)):
            options[name] = values[edges[:-1]] if values.size else None
        runs = [np.concatenate([x[a:b], y[b - 1 : b]]) for a, b in zip(edges[:-1], edges[1:], strict=True)]
        return cls(runs, dt, **options)

    def embed(self, delays: int | None = None, *, lag: int | None = None) -> "Trajectories":
        """Return delay coordinates `(s[k], s[k + lag], ...)`, whose channels are delayed copies of these.

        `identify` needs no embedding. Use this only to make the copies channels of the model.

        Parameters
        ----------
        delays : int, optional
            The number of copies of every channel, with at most 2048 coordinates in all.
        lag : int, optional
            The samples between two copies. What is left out is chosen from the signals' spectrum.

        Returns
        -------
        Trajectories
            Runs that are shorter by `(delays - 1) * lag` samples. Channel 0 stays the first signal.

        Raises
        ------
        DataError
            If the runs are too short for these delays.
        TooLargeError
            If there would be too many coordinates.

        Examples
        --------
        >>> data = fl.Trajectories(np.cos(0.3 * np.arange(100)), dt=1.0)
        >>> data.embed(3, lag=2).run(0)[0].shape
        (96, 3)
        """
        delays = None if delays is None else whole("delays", delays, 1)
        return trajectories_of(self._data.embed(delays, None if lag is None else whole("lag", lag, 1)))

    @property
    def dt(self) -> float:
        """The time between samples."""
        return self._data.dt

    @property
    def forcing_frequency(self) -> float | tuple[float, ...] | None:
        """The forcing's frequency in radians per unit time, a tuple of several, or None if unforced."""
        return public_frequency(self._data.rates)

    @property
    def channels(self) -> tuple[str, ...]:
        """Names of the state's coordinates."""
        return self._data.channels

    @property
    def inputs(self) -> tuple[str, ...]:
        """Names of the measured inputs."""
        return () if self._data.inputs is None else self._data.inputs.names

    @property
    def pairs(self) -> int:
        """How many states have a successor, gaps included."""
        return self._data.pairs

    def __len__(self) -> int:
        return len(self._data)

    def run(self, index: int) -> tuple[Array, Array | None]:
        """Return one run's samples and their phases.

        Parameters
        ----------
        index : int
            The run's number, from 0.

        Returns
        -------
        states : ndarray, shape (time, channels)
            The samples, with NaN at gaps.
        phases : ndarray, shape (time,) or (time, frequencies), or None
            The forcing's phase in radians at each sample, or None if there is no forcing.

        Raises
        ------
        IndexError
            If there is no such run.

        Examples
        --------
        >>> states, phases = fl.systems.hammer_test().run(0)
        >>> states.shape, phases
        ((10240, 3), None)
        """
        return self._data.run(range(len(self))[index])

    def __repr__(self) -> str:
        forcing = f", forcing_frequency={self.forcing_frequency}" if self.forcing_frequency else ""
        size = f"{len(self)} runs, {self.pairs} pairs, {len(self.channels)} channels"
        size += f", {len(self.inputs)} inputs" * bool(self.inputs)
        return f"Trajectories({size}, dt={self.dt:g}{forcing})"


def dataset_of(data: Any) -> Dataset:
    """The one way from the user's object to the value that the stages see."""
    if not isinstance(data, Trajectories):
        raise DataError(f"data must be Trajectories, but is {type(data).__name__}. Use Trajectories(states, dt).")
    return data._data  # noqa: SLF001


def trajectories_of(data: Dataset) -> Trajectories:
    wrapped = object.__new__(Trajectories)
    wrapped._data = data  # noqa: SLF001
    return wrapped


def public_frequency(rates: Array) -> float | tuple[float, ...] | None:
    return None if not len(rates) else float(rates[0]) if len(rates) == 1 else tuple(rates.tolist())


def _names(channels: Sequence[str]) -> tuple[str, ...]:
    return (str(channels),) if np.ndim(channels) == 0 else tuple(map(str, channels))


def _are_names(value: Any) -> bool:
    return isinstance(value, str) or isinstance(value, list | tuple) and all(isinstance(v, str) for v in value or [0])


def _input_data(inputs: Any, dt: float, gaps: str) -> Dataset:
    try:
        data = dataset_of(Trajectories(inputs, dt, gaps=gaps))
    except DataError as error:
        raise DataError(re.sub(r"^states\b", "inputs", str(error))) from None
    return replace(data, names=tuple(f"u{k}" if name == f"x{k}" else name for k, name in enumerate(data.names)))


def _arrange(states: Any) -> tuple[Any, Array, int]:
    """(a stack or a list of runs, their lengths, the number of channels)."""
    if isinstance(states, np.ndarray) and states.dtype == object and states.size and np.ndim(states.flat[0]):
        states = list(states.ravel())
    if isinstance(states, list | tuple) and states and not np.isscalar(states[0]):
        stack = None
        runs = [as_array(f"states[{i}]", run) for i, run in enumerate(states)]
    else:
        array = states if isinstance(states, Pairs) else as_array("states", states)
        stack, runs = (array, []) if len(array.shape) == 3 else (None, [array])
    for i, run in enumerate(runs):
        if len(run.shape) not in (1, 2):
            raise DataError(
                "states must have shape (time,), (time, n) or (runs, time, n), or be a list of runs of shape "
                f"(time,) or (time, n), but {f'run {i}' if len(runs) > 1 else 'it'} has shape {run.shape}."
            )
    widths = [(*run.shape, 1)[1] for run in runs] if stack is None else [stack.shape[2]]
    lengths = np.array([run.shape[0] for run in runs]) if stack is None else np.full(*stack.shape[:2])
    if len(set(widths)) > 1:
        other = next(i for i, width in enumerate(widths) if width != widths[0])
        raise DataError(
            f"states: run 0 has {widths[0]} channels but run {other} has {widths[other]}. Runs must share their "
            "channels. Time is the first axis: transpose the runs if it is the last."
        )
    if not widths[0] or (lengths < 2).all():
        raise DataError(
            f"states has too few samples: no run has two, with {widths[0]} channels. Time is the first axis of a "
            "run: transpose the runs if it is the last."
        )
    if (
        isinstance(states, list)
        and isinstance(states[0], list)
        and len(runs) > _SHORT_LIST > lengths.max()
        and widths[0] == 1
    ):
        raise DataError(
            f"states is a list of {len(runs)} short lists, which could be runs or samples. Pass np.array(states) for "
            "one run of shape (time, n), or a list of arrays for several runs."
        )
    if widths[0] > lengths.sum() and lengths.sum() < _FEWEST_FRAMES:
        raise DataError(
            f"states has {widths[0]} channels but only {lengths.sum()} samples, so it looks transposed. "
            "The state is the last axis: pass the transpose."
        )
    return runs or stack, lengths.astype(np.int64), widths[0]


def start_phases(phase: Any, runs: int, phases: int) -> Array:
    if phase is not None and not phases:
        raise DataError("phase was given without forcing_frequency. Give both, or neither if unforced.")
    values = np.zeros(()) if phase is None else real("phase", phase).copy()
    try:
        return np.broadcast_to(values[:, None] if values.ndim == phases == 1 else values, (runs, phases))
    except ValueError:
        shape = (runs,) if phases == 1 else (runs, phases)
        raise DataError(
            f"phase has shape {values.shape}. Give only each run's first phase, with shape {shape}."
        ) from None


def _parameters(parameter: Any, runs: int) -> Array:
    if parameter is None:
        return np.zeros((runs, 0))
    values = real("parameter", parameter).copy()
    if values.shape not in ((runs,), (runs, 1), (runs, 2)):
        raise DataError(f"parameter has shape {values.shape}. Give one value a run: ({runs},) or ({runs}, 2).")
    values = values.reshape(runs, -1)
    if (np.ptp(values, axis=0) == 0).any():
        raise DataError("parameter has the same value in every run, so its effect is unknown. Leave it out.")
    return values
