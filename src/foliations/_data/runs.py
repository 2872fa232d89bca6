"""A few whole runs in memory, as forecasts are compared with them."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .batch import ranges, spread
from .dataset import Dataset

_VALUES = 2**22  # numbers that are held in memory. Budget.
_LONGEST = 2**18  # samples of one run that are held. Budget.


@dataclass(frozen=True, eq=False)
class Run:
    number: int  # in its data set
    signals: Array  # (time, signals), NaN where a sample is lost
    phase: Array  # of the forcing, at the first sample
    parameters: Array  # scaled
    inputs: Array | None = None  # (time, inputs)

    def __len__(self) -> int:
        return len(self.signals)


def read_signals(data: Dataset, run: int, length: int) -> tuple[Array, Array]:
    """Return the start of one run (time, signals) as recorded, and with its spikes repaired. Gaps are NaN."""
    chunk = data.chunk(np.array([[run, 0, length]]))
    recorded = np.array(chunk.slabs[0].read().reshape(-1, data.signals), float)
    batch = replace(chunk, spikes=None, inputs=None).recorded()  # refuses what is not a number
    if data.spikes is None:
        return recorded, recorded
    whole = np.isfinite(recorded).all(1)
    starts, stops = np.flatnonzero(np.diff(np.r_[False, whole, False])).reshape(-1, 2).T
    repaired = recorded.copy()
    long = stops - starts > 1
    repaired[ranges(starts[long], (stops - starts)[long])] = data.spikes.repair(batch)[0]
    return recorded, repaired


def sample_runs(data: Dataset, most: int, among: Array | None = None) -> list[Run]:
    """Return up to `most` runs, spread over those `among` the data that have a step. Memory may cut them short."""
    numbers = np.arange(len(data)) if among is None else among
    numbers = numbers[data.lengths[numbers] > data.span + 1]
    room = max(_VALUES // data.signals, 4 * data.span)
    lengths = np.minimum(data.lengths[numbers], max(min(room, _LONGEST), 4 * data.span))
    chosen = spread(len(numbers), int(np.clip(room // max(lengths.mean() if len(lengths) else 1, 1), 1, most)))
    span = data.parameter_span
    runs = []
    for k, length in zip(numbers[chosen].tolist(), lengths[chosen].tolist(), strict=True):
        inputs = None if data.inputs is None else read_signals(data.inputs, k, length)[0]
        run = Run(k, read_signals(data, k, length)[1], data.phase[k], span.scale(data.parameter[k]), inputs)
        runs.append(run if inputs is None else _with_known_inputs(run, inputs))
    return runs


def _with_known_inputs(run: Run, inputs: Array) -> Run:
    """Return the run's longest part without a gap in its inputs, because no simulation crosses one."""
    edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(inputs).all(1), False])).reshape(-1, 2)
    part = slice(*max(edges.tolist(), key=lambda pair: pair[1] - pair[0], default=(0, 0)))
    return replace(run, signals=run.signals[part], inputs=inputs[part])
