"""Recordings as a model sees them: their free motion, and the states in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import spread
from .._data.dataset import Dataset
from .._exceptions import DataError
from .._records.raw import Raw, read_raw
from .._types import Array
from .arguments import require_compatible
from .record import Record

_MOST_VALUES = 2**25  # in all the windows that are compared
_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Recorded:
    """Runs that the model describes. `runs` says which of the user's each was cut from."""

    data: Dataset
    runs: Array

    def start(self, record: Record, index: int) -> tuple[int, Array, Array | None] | None:
        """(sample, state, phase) of a run's first whole state, if it has one."""
        (signals, phase), history = self.data.run(index), record.summary.history
        for first in _whole(signals, history)[:1].tolist():
            state = signals[first] if history == 1 else signals[first : first + history]
            return first, state, None if phase is None else phase[first]
        return None


def as_fitted(record: Record, data: Dataset) -> Recorded:
    """A raw record is cut and cleaned as the model's own was, and given the phases of the model's forcing."""
    reduction, raw = record.reduction, None
    if record.stretches is not None and len(data.channels) == len(record.channels):
        unknown = np.zeros((len(data), len(reduction.rates)))
        named = data if len(data.rates) else replace(data, rates=reduction.rates, phase=unknown, phase_given=False)
        require_compatible(record, named)
        raw = read_raw(named.repaired()[0])
    if raw is None:
        require_compatible(record, data)
        return Recorded(data, np.arange(len(data)))
    rows = raw.survey.free
    shift = _phase_shift(record, raw)[rows[:, 0]] if len(reduction.rates) and not data.phase_given else 0.0
    return Recorded(raw.cut(rows, tuple(range(raw.given)), shift), raw.runs[rows[:, 0]])


def _phase_shift(record: Record, raw: Raw) -> Array:
    """What to add to each run's phases, so that its steady response is the model's."""
    count = len(record.reduction.rates)
    nodes = np.indices((16,) * count).reshape(count, -1).T * np.pi / 8
    steady = record.reduction.torus(nodes)[:, : len(record.channels)]
    first = np.exp(-1j * nodes.T) @ steady / (steady.var(0) + 1e-300)
    phases = [np.angle(tone.amplitudes @ row.conj()) for tone, row in zip(raw.survey.tones, first, strict=False)]
    return np.transpose(phases) - raw.phases[:, :count]


def _whole(signals: Array, length: int) -> Array:
    """The samples of a run (time, channels) at which that many follow on without a gap."""
    gaps = np.r_[0, np.cumsum(~np.isfinite(signals).all(1))]
    return np.flatnonzero(gaps[length:] == gaps[: max(len(gaps) - length, 0)])


def windows(record: Record, data: Dataset) -> Iterator[tuple[Array, Array, Array]]:
    """(states, their successors, their phases) of a windowed model, thinned evenly if they are very many."""
    delays, history = np.array(record.delays), record.summary.history
    share = min(_MOST_VALUES / (max(data.pairs, 1) * record.state_size), 1.0)
    found = False
    for run in range(len(data)):
        signals, phase = data.run(run)
        rows = _whole(signals, history + 1)
        rows = rows[spread(len(rows), int(np.ceil(share * len(rows))))]
        for part in np.array_split(rows, len(rows) * record.state_size // _AT_ONCE + 1) if len(rows) else []:
            x, y = (signals[part[:, None] + delays + k].reshape(len(part), -1) for k in (0, 1))
            found = True
            yield x, y, np.zeros((len(part), 0)) if phase is None else phase[part].reshape(len(part), -1)
    if not found:
        raise DataError(f"data have no {history + 1} successive samples, which this model needs. Pass longer runs.")
