"""Runs as the stages see them: one immutable value, which reads its samples in chunks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._exceptions import DataError, TooLargeError
from .._types import Array
from .batch import Batch, ranges, spread
from .chunk import Chunk
from .embedding import choose_embedding
from .forcing import Span
from .spikes import SpikeFilter
from .storage import Slab, select

_CHUNK_VALUES = 2**19  # numbers in one chunk. Budget.
# Finding the state among so many coordinates takes a minute and 1.5 GB, and grows with their cube. Budget.
_MOST_COORDINATES = 2048
_SPIKE_VALUES = 2**21  # numbers searched for spikes before the rest are trusted. Budget.
_SPIKE_STEPS = 2**12  # steps in one piece of that sample. Budget.
_EMBEDDING_PAIRS = 2**18  # pairs from which an embedding is chosen. Budget.
_EMBEDDING_STEPS = 2**16  # steps in one piece of that sample. Budget.
_MOST_READS = 1024  # separate reads for one sample, however short the runs. Budget.
_LEAST_WIDTH = 8  # numbers that a sample counts as in a chunk, at least, for the work arrays beside it. Budget.
_SPANS_A_CHUNK = 4  # a chunk is at least this many times as long as its overlap with the next. Budget.
_SHORTEST_CHUNK = 64  # steps in a chunk, at least. Budget.
_LEAST_SPIKE_WIDTH = 16  # numbers that a sample counts as in the search for spikes, at least. Budget.


class NoResponse(DataError):
    """The data hold inputs and nothing else."""


@dataclass(frozen=True, eq=False)
class Dataset:
    dt: float
    arrays: Any  # a list of runs, or one stack (runs, time, signals)
    lengths: Array
    names: tuple[str, ...]  # of the signals
    rates: Array  # of the forcing
    phase: Array  # (runs, rates), at each run's first sample
    phase_given: bool
    parameter: Array  # (runs, parameters)
    starts: Array  # the file's time at each run's first sample
    split_gaps: bool
    offsets: Array = field(default_factory=lambda: np.zeros(1, np.int64))  # of the delayed copies
    spikes: SpikeFilter | None = None
    units: tuple[str, ...] = ()  # of the signals, "" where unknown
    time_unit: str = ""
    inputs: "Dataset | None" = None  # the measured excitation, at the same instants

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def signals(self) -> int:
        return len(self.names)

    @property
    def channels(self) -> tuple[str, ...]:
        """Names of the state's coordinates."""
        return tuple(f"{name}[+{k}]" if k else name for k in self.offsets for name in self.names)

    @property
    def span(self) -> int:
        return int(self.offsets[-1])

    @property
    def pairs(self) -> int:
        return int(np.maximum(self.lengths - self.span - 1, 0).sum())

    @property
    def rotation(self) -> Array:
        """The change of the phases in one step."""
        return self.rates * self.dt

    @property
    def parameter_span(self) -> Span:
        return Span(self.parameter.min(0), self.parameter.max(0))

    def embed(self, delays: int | None = None, lag: int | None = None) -> "Dataset":
        if self.inputs is not None:
            raise DataError("Data with inputs are not embedded: the fit finds their state. Pass them as they are.")
        if self.span:
            raise DataError("These data are embedded already. Call embed on the original Trajectories.")
        if delays is None:
            sample = self.repaired()[0].sample(_EMBEDDING_PAIRS, _EMBEDDING_STEPS)
            delays, lag = choose_embedding(sample, len(self.rates), lag)
        if delays * self.signals > _MOST_COORDINATES:
            raise TooLargeError(
                f"delays={delays} gives {delays * self.signals} coordinates, and at most {_MOST_COORDINATES} can be "
                "fitted. For a long window raise lag, or pass the data to identify as they are."
            )
        embedded = replace(self, offsets=np.arange(delays) * (lag or 1))
        if embedded.pairs == 0:
            raise DataError(
                f"delays={delays} with lag={lag or 1} spans {embedded.span + 1} samples, but the longest run has "
                f"{self.lengths.max()}. Lower delays or lag."
            )
        return embedded

    def only(self, kept: Array) -> "Dataset":
        """Return the data with only the runs marked True. The others keep their numbers, and have no samples."""
        return replace(self, lengths=np.where(kept, self.lengths, 0))

    def holding(self, batch: Batch | None) -> "Dataset":
        """Return data like these, with a batch's stretches for their runs, or with no runs."""
        runs = [] if batch is None else np.split(batch.states, batch.edges[1:-1])
        phase = np.zeros((0, len(self.rates))) if batch is None else batch.phases[batch.edges[:-1]]
        lengths = np.array([len(run) for run in runs], int)
        parameter = np.zeros((len(runs), 0))
        starts = np.zeros(len(runs))
        return replace(self, arrays=runs, lengths=lengths, phase=phase, parameter=parameter, starts=starts, spikes=None)

    def last_samples(self, count: int) -> Array:
        """Return each run's last `count` samples, as (runs, count, signals). A shorter run gives NaN."""
        found = np.full((len(self), count, self.signals), np.nan)
        runs = np.flatnonzero(self.lengths >= count)
        for part in np.array_split(runs, len(runs) * count * self.signals // _CHUNK_VALUES + 1) if len(runs) else []:
            pieces = np.c_[part, self.lengths[part] - count, np.full(len(part), count)]
            found[part] = self.chunk(pieces).read().reshape(len(part), count, self.signals)
        return found

    def with_inputs_in(self, columns: tuple[int, ...]) -> "Dataset":
        """Return the data with the signals in these columns as the inputs."""

        def part(kept: tuple[int, ...]) -> "Dataset":
            arrays = (
                [select(run, kept) for run in self.arrays]
                if isinstance(self.arrays, list)
                else select(self.arrays, kept)
            )
            names, units = (tuple(values[k] for k in kept if values) for values in (self.names, self.units))
            return replace(self, arrays=arrays, names=names, units=units)

        rest = tuple(k for k in range(self.signals) if k not in columns)
        if not rest:
            raise NoResponse("inputs takes every column, which leaves no response. Name only the excitation.")
        return part(rest).driven_by(part(columns))

    def driven_by(self, inputs: "Dataset") -> "Dataset":
        if len(self.rates) or self.parameter.size:
            name, remedy = (
                ("forcing_frequency", "add its tone as one more input")
                if len(self.rates)
                else ("parameter", "fit each value alone")
            )
            raise DataError(f"inputs and {name} cannot be combined. Leave {name} out, and {remedy}.")
        if len(inputs) != len(self):
            raise DataError(f"inputs has {len(inputs)} run(s), but states has {len(self)}. Give each run its input.")
        for run in np.flatnonzero(inputs.lengths != self.lengths)[:1]:
            raise DataError(
                f"inputs has {inputs.lengths[run]} samples in run {run}, but states has {self.lengths[run]}. They must "
                "be measured at the same instants, with time on the first axis: cut both to the part that they share."
            )
        return replace(self, inputs=inputs)

    def recorded(self, run: int, first: int = 0, most: int | None = None) -> Array:
        """Return one run's signals (time, signals) as stored, from sample `first` on."""
        piece = np.array([[run, first, min(self.lengths[run] - first, most or self.lengths[run])]])
        return self.chunk(piece).slabs[0].read().reshape(-1, self.signals)

    def run(self, index: int) -> tuple[Array, Array | None]:
        steps = np.arange(max(self.lengths[index] - self.span, 0))
        states = self.recorded(index)[steps[:, None] + self.offsets].astype(float)
        phase = self.phase[index] + steps[:, None] * self.rates * self.dt
        states = states.reshape(len(steps), len(self.channels))
        if not len(self.rates):
            return states, None
        return states, phase[:, 0] if len(self.rates) == 1 else phase

    def pieces(self, steps: int) -> Array:
        """Rows (run, first sample, samples) that hold every pair once, at most `steps` in each."""
        pairs = np.maximum(self.lengths - self.span - 1, 0)
        counts = -(-pairs // steps)
        first = ranges(0 * counts, counts) * steps
        samples = np.minimum(np.repeat(pairs, counts) - first, steps) + self.span + 1
        return np.stack([np.repeat(np.arange(len(self)), counts), first, samples], 1)

    def chunk(self, pieces: Array, span: Span | None = None) -> Chunk:
        if isinstance(self.arrays, list):
            slabs = [Slab(self.arrays[run], (slice(a, a + count),)) for run, a, count in pieces.tolist()]
        else:  # neighbouring runs are read in one slice
            edges = np.flatnonzero(np.r_[True, (np.diff(pieces, axis=0) != (1, 0, 0)).any(1), True])
            groups = zip(pieces[edges[:-1]].tolist(), np.diff(edges).tolist(), strict=True)
            slabs = [Slab(self.arrays, (slice(r, r + k), slice(a, a + count))) for (r, a, count), k in groups]
        runs = pieces[:, 0]
        parameters = (span or self.parameter_span).scale(self.parameter[runs])
        layout = self.rotation, self.signals, self.offsets
        inputs = None if self.inputs is None else self.inputs.chunk(pieces, span)
        return Chunk(tuple(slabs), pieces, self.phase[runs], parameters, *layout, self.split_gaps, self.spikes, inputs)

    def chunks(self) -> list[Chunk]:
        """Return chunks of bounded size that hold every pair once."""
        steps = max(_CHUNK_VALUES // max(len(self.channels), _LEAST_WIDTH), _SPANS_A_CHUNK * self.span, _SHORTEST_CHUNK)
        span = self.parameter_span
        pieces = self.pieces(steps)
        groups = np.split(pieces, np.flatnonzero(np.diff((np.cumsum(pieces[:, 2]) - 1) // steps)) + 1)
        return [self.chunk(group, span) for group in groups]

    def sample_chunk(self, pairs: int, steps: int) -> Chunk:
        """Return all the data if they have at most `pairs` pairs; else about that many, in pieces of up to `steps`."""
        if self.pairs <= pairs:
            return self.chunk(self.pieces(pairs))
        pieces = self.pieces(steps)
        most = max(len(pieces) * pairs // self.pairs, 1)
        group = -(-most // _MOST_READS)
        rows = (spread(len(pieces) // group, most // group)[:, None] * group + np.arange(group)).ravel()
        return self.chunk(pieces[rows])

    def sample(self, pairs: int, steps: int) -> Batch:
        return self.sample_chunk(pairs, steps).load()

    def repaired(self) -> tuple["Dataset", int]:
        """Return these data with spikes repaired as they are read, and how many spikes a sample of them holds."""
        batch = self.sample_chunk(_SPIKE_VALUES // max(self.signals, _LEAST_SPIKE_WIDTH), _SPIKE_STEPS).recorded()
        spikes = SpikeFilter.learn(batch)
        count = 0 if spikes is None else spikes.repair(batch)[1]
        return replace(self, spikes=spikes if count else None), count
