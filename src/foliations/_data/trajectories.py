"""The public container of runs."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from .._checks import one_of, positive, real, whole
from .._exceptions import DataError
from .._types import Array
from .batch import Batch, ranges, spread
from .chunk import Chunk
from .embedding import choose_embedding
from .forcing import Span, frequencies
from .spikes import SpikeFilter
from .storage import Pairs, Slab, as_array, in_memory

_CHUNK_VALUES = 2**19  # numbers in one chunk
_SPIKE_VALUES = 2**21  # numbers searched for spikes before the rest are trusted


class Trajectories:
    """Uniformly sampled runs of one system. The arrays are referred to, never copied whole or changed.

    Parameters
    ----------
    states
        Shape (time,), (time, n) or (runs, time, n), or a list of runs, each (time,) or (time, n).
        Memory-mapped, HDF5 and Zarr arrays stay on disk.
    dt
        The time between samples.
    forcing_frequency
        Radians per unit time: one number, or a tuple of up to three. Leave it out if unforced.
    phase
        Each run's first forcing phase in radians (default 0), with a last axis for several frequencies.
    parameter
        Each run's value of one constant parameter, or shape (runs, 2) for two.
    channels
        Names of the n channels.
    gaps
        "error" refuses NaN; "split" cuts a run in two at each gap.
    """

    def __init__(
        self,
        states: Any,
        dt: float,
        *,
        forcing_frequency: float | Sequence[float] | None = None,
        phase: Any = None,
        parameter: Any = None,
        channels: Sequence[str] | None = None,
        gaps: str = "error",
    ) -> None:
        self._dt = positive("dt", dt)
        self._rates = frequencies(forcing_frequency)
        self._split_gaps = one_of("gaps", gaps, "error", "split") == "split"
        self._stack, self._list, self._lengths, self._signals = _arrange(states)
        self._phase = _start_phases(phase, len(self._lengths), len(self._rates))
        self._phase_given = phase is not None
        self._parameter = _parameters(parameter, len(self._lengths))
        self._names = tuple(f"x{i}" for i in range(self._signals)) if channels is None else _names(channels)
        if len(self._names) != self._signals:
            raise DataError(f"channels has {len(self._names)} names for {self._signals} channels. Name each.")
        self._offsets = np.zeros(1, np.int64)
        self._spikes: SpikeFilter | None = None
        arrays = [self._stack.x, self._stack.y] if isinstance(self._stack, Pairs) else self._list or [self._stack]
        if all(map(in_memory, arrays)):  # arrays on disk are checked as they are read
            for chunk in self._chunks():
                chunk.recorded()

    @classmethod
    def from_pairs(cls, x: Any, y: Any, dt: float, **options: Any) -> "Trajectories":
        """States `x` and their successors `y`, both (pairs, n). `phase` and `parameter` are those of `x`.

        Takes the options of `Trajectories`. Pairs that follow on from each other are joined into runs.
        """
        x, y = as_array("x", x), as_array("y", y)
        if x.shape != y.shape or len(x.shape) not in (1, 2):
            raise DataError(f"x and y must both have shape (pairs, n), but have {x.shape} and {y.shape}.")
        pairs = cls(Pairs(x, y), dt, **options)
        if not (in_memory(x) and in_memory(y)):
            return pairs
        where = np.hstack([pairs._phase, pairs._parameter])
        jump = where[1:] - where[:-1] - pairs._rotation
        jump[:, : len(pairs._rates)] = np.abs(np.exp(1j * jump[:, : len(pairs._rates)]) - 1)
        joined = (x[1:] == y[:-1]).reshape(len(x) - 1, -1).all(1) & (np.abs(jump) < 1e-9).all(1)
        if joined.mean() < 0.5:
            return pairs
        edges = np.flatnonzero(np.r_[True, ~joined, True])
        for name, values in (("phase", pairs._phase), ("parameter", pairs._parameter)):
            options[name] = values[edges[:-1]] if values.size else None
        runs = [np.concatenate([x[a:b], y[b - 1 : b]]) for a, b in zip(edges[:-1], edges[1:], strict=True)]
        return cls(runs, dt, **options)

    def embed(self, delays: int | None = None, *, lag: int | None = None) -> "Trajectories":
        """Delay coordinates (s[k], s[k + lag], ...): `delays` copies of every channel, the present first.

        What is left out is chosen from the signals' spectrum.
        """
        if self._span:
            raise DataError("These data are embedded already. Call embed on the original Trajectories.")
        delays = None if delays is None else whole("delays", delays, 1)
        lag = None if lag is None else whole("lag", lag, 1)
        if delays is None:
            delays, lag = choose_embedding(self._repaired()[0]._sample(2**18, 2**16), len(self._rates), lag)
        embedded = copy(self)
        embedded._offsets = np.arange(delays) * (lag or 1)
        if embedded.pairs == 0:
            raise DataError(
                f"delays={delays} with lag={lag or 1} spans {embedded._span + 1} samples, but the longest run has "
                f"{self._lengths.max()}. Lower delays or lag."
            )
        return embedded

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def forcing_frequency(self) -> float | tuple[float, ...] | None:
        return public_frequency(self._rates)

    @property
    def channels(self) -> tuple[str, ...]:
        """Names of the state's coordinates."""
        return tuple(f"{name}[+{k}]" if k else name for k in self._offsets for name in self._names)

    @property
    def pairs(self) -> int:
        """How many states have a successor, gaps included."""
        return int(np.maximum(self._lengths - self._span - 1, 0).sum())

    def __len__(self) -> int:
        return len(self._lengths)

    def run(self, index: int) -> tuple[Array, Array | None]:
        """One run's states (time, n), with NaN at gaps, and their phases (None if unforced)."""
        index = range(len(self))[index]
        signals = self._chunk(np.array([[index, 0, self._lengths[index]]])).slabs[0].read()
        steps = np.arange(max(self._lengths[index] - self._span, 0))
        states = signals.reshape(-1, self._signals)[steps[:, None] + self._offsets].astype(float)
        phase = self._phase[index] + steps[:, None] * self._rates * self._dt
        shaped = None if not len(self._rates) else phase[:, 0] if len(self._rates) == 1 else phase
        return states.reshape(len(steps), len(self.channels)), shaped

    def __repr__(self) -> str:
        forcing = f", forcing_frequency={self.forcing_frequency}" if len(self._rates) else ""
        size = f"{len(self)} runs, {self.pairs} pairs, {len(self.channels)} channels"
        return f"Trajectories({size}, dt={self._dt:g}{forcing})"

    @property
    def _span(self) -> int:
        return int(self._offsets[-1])

    @property
    def _rotation(self) -> Array:
        return np.r_[self._rates * self._dt, np.zeros(self._parameter.shape[1])]

    @property
    def _parameter_span(self) -> Span:
        return Span(self._parameter.min(0), self._parameter.max(0))

    def _forced_at(self, rates: Array) -> "Trajectories":
        """These runs under a forcing whose phases are not known."""
        forced = copy(self)
        forced._rates, forced._phase, forced._phase_given = rates, np.zeros((len(self), len(rates))), False
        return forced

    def _pieces(self, steps: int) -> Array:
        """Rows (run, first sample, samples) that hold every pair once, at most `steps` in each."""
        pairs = np.maximum(self._lengths - self._span - 1, 0)
        counts = -(-pairs // steps)
        first = ranges(0 * counts, counts) * steps
        samples = np.minimum(np.repeat(pairs, counts) - first, steps) + self._span + 1
        return np.stack([np.repeat(np.arange(len(self)), counts), first, samples], 1)

    def _chunk(self, pieces: Array, span: Span | None = None) -> Chunk:
        if self._list:
            slabs = [Slab(self._list[run], (slice(a, a + count),)) for run, a, count in pieces.tolist()]
        else:  # neighbouring runs are read in one slice
            edges = np.flatnonzero(np.r_[True, (np.diff(pieces, axis=0) != (1, 0, 0)).any(1), True])
            groups = zip(pieces[edges[:-1]].tolist(), np.diff(edges).tolist(), strict=True)
            slabs = [Slab(self._stack, (slice(r, r + k), slice(a, a + count))) for (r, a, count), k in groups]
        runs = pieces[:, 0]
        where = np.hstack([self._phase[runs], (span or self._parameter_span).scale(self._parameter[runs])])
        return Chunk(
            tuple(slabs), pieces, where, self._rotation, self._signals, self._offsets, self._split_gaps, self._spikes
        )

    def _chunks(self) -> list[Chunk]:
        """Every pair once, in chunks of bounded size."""
        steps, span = max(_CHUNK_VALUES // max(len(self.channels), 8), 1024), self._parameter_span
        pieces = self._pieces(steps)
        groups = np.split(pieces, np.flatnonzero(np.diff((np.cumsum(pieces[:, 2]) - 1) // steps)) + 1)
        return [self._chunk(group, span) for group in groups]

    def _sample_chunk(self, pairs: int, steps: int) -> Chunk:
        """All the data if they have at most `pairs`; else about that many, in pieces of up to `steps`."""
        if self.pairs <= pairs:
            return self._chunk(self._pieces(pairs))
        pieces = self._pieces(steps)
        most = max(len(pieces) * pairs // self.pairs, 1)
        group = -(-most // 1024)  # few reads, however short the runs
        rows = (spread(len(pieces) // group, most // group)[:, None] * group + np.arange(group)).ravel()
        return self._chunk(pieces[rows])

    def _sample(self, pairs: int, steps: int) -> Batch:
        return self._sample_chunk(pairs, steps).load()

    def _repaired(self) -> tuple["Trajectories", int]:
        """These data with spikes repaired as they are read, and how many a sample of them holds."""
        batch = self._sample_chunk(_SPIKE_VALUES // max(self._signals, 16), 2**12).recorded()
        spikes = SpikeFilter.learn(batch)
        count = 0 if spikes is None else spikes.repair(batch)[1]
        repaired = copy(self)
        repaired._spikes = spikes if count else None
        return repaired, count


def require_trajectories(data: Any) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise DataError(f"data must be Trajectories, but is {type(data).__name__}. Use Trajectories(states, dt).")
    return data


def public_frequency(rates: Array) -> float | tuple[float, ...] | None:
    return None if not len(rates) else float(rates[0]) if len(rates) == 1 else tuple(rates.tolist())


def _names(channels: Sequence[str]) -> tuple[str, ...]:
    return (str(channels),) if np.ndim(channels) == 0 else tuple(map(str, channels))


def _arrange(states: Any) -> tuple[Any, list[Any], Array, int]:
    """(a stack of runs or None, a list of runs or [], their lengths, the number of channels)."""
    if isinstance(states, np.ndarray) and states.dtype == object:
        states = list(states.ravel())
    if isinstance(states, list | tuple) and states and not np.isscalar(states[0]):
        stack, runs = None, [as_array(f"states[{i}]", run) for i, run in enumerate(states)]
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
    if isinstance(states, list) and isinstance(states[0], list) and len(runs) > 20 > lengths.max() and widths[0] == 1:
        raise DataError(
            f"states is a list of {len(runs)} short lists, which could be runs or samples. Pass np.array(states) for "
            "one run of shape (time, n), or a list of arrays for several runs."
        )
    if widths[0] > lengths.sum():
        raise DataError(
            f"states has {widths[0]} channels but only {lengths.sum()} samples, so it looks transposed. "
            "The state is the last axis: pass the transpose."
        )
    return stack, runs, lengths.astype(np.int64), widths[0]


def _start_phases(phase: Any, runs: int, phases: int) -> Array:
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
