"""Recordings as a model sees them: their free motion, and the states in it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._records.raw import Raw, read_raw
from .._types import Array
from .arguments import require_compatible
from .forecast import usual_history
from .record import Record

_HISTORY_DIVISOR = 4  # by default a history takes at most one part in this many of its stretch. Convention.
_PHASE_NODES = 16  # nodes along each phase, on which the steady response's first harmonic is found. Budget.


class Start(NamedTuple):
    first: int
    samples: Array
    phase: Array | None
    inputs: Array | None  # from that sample on, as far as they are known


@dataclass(frozen=True, eq=False)
class Recorded:
    """Runs that the model describes. `runs` says which of the user's each was cut from."""

    data: Dataset
    runs: Array

    def start(self, record: Record, index: int, history: int | None = None) -> Start | None:
        """Return a run's first whole state, if it has one, with up to `history` samples that follow on from it."""
        signals, phase = self.data.run(index)
        least = record.summary.history
        inputs = None if self.data.inputs is None else self.data.inputs.run(index)[0]
        both = signals if inputs is None else np.c_[signals, inputs]
        needed = max(least, 1 if inputs is None else sum(record.reduction.dimensions) + 2)
        candidates = unbroken(both, needed)
        if not len(candidates):
            return None
        first = int(candidates[0])
        whole = int(np.argmin(np.r_[np.isfinite(both[first:]).all(1), False]))
        count = min(history or max(min(usual_history(record), whole // _HISTORY_DIVISOR), least), whole)
        known = None
        if inputs is not None:
            known = inputs[first:][: np.argmin(np.r_[np.isfinite(inputs[first:]).all(1), False])]
        return Start(first, signals[first : first + count], None if phase is None else phase[first], known)


def as_fitted(record: Record, data: Dataset) -> Recorded:
    """Cut and clean a raw record as the model's own was, and give it the phases of the model's forcing."""
    reduction = record.reduction
    raw = None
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
    """Return what to add to each run's phases, so that its steady response is the model's."""
    count = len(record.reduction.rates)
    nodes = np.indices((_PHASE_NODES,) * count).reshape(count, -1).T * np.pi / (_PHASE_NODES // 2)
    steady = record.reduction.torus(nodes)[:, : len(record.channels)]
    first = np.exp(-1j * nodes.T) @ steady / (steady.var(0) + 1e-300)
    phases = [np.angle(tone.amplitudes @ row.conj()) for tone, row in zip(raw.survey.tones, first, strict=False)]
    return np.transpose(phases) - raw.phases[:, :count]


def unbroken(signals: Array, length: int) -> Array:
    """Return the indices in a run (time, channels) from which `length` samples follow without a gap."""
    gaps = np.r_[0, np.cumsum(~np.isfinite(signals).all(1))]
    return np.flatnonzero(gaps[length:] == gaps[: max(len(gaps) - length, 0)])
