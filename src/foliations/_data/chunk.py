"""A bounded part of a data set, which can be read here or on another machine."""

from dataclasses import dataclass, replace

import numpy as np

from .._exceptions import DataError
from .._types import Array
from .batch import Batch, edges_of, ranges
from .spikes import SpikeFilter
from .storage import Slab


@dataclass(frozen=True, eq=False)
class Chunk:
    """Pieces of runs, with all that is needed to turn them into states."""

    slabs: tuple[Slab, ...]
    pieces: Array  # rows (run, first sample, samples) of the recorded signals
    phases: Array  # of the forcing, at the first sample of each piece's run
    parameters: Array  # of each piece's run, scaled
    rotation: Array  # the change of the phases in one step
    signals: int
    offsets: Array  # of the delays
    split_gaps: bool
    spikes: SpikeFilter | None
    inputs: "Chunk | None" = None  # the same pieces of the measured inputs

    def recorded(self) -> Batch:
        """Return the signals as stored, widened to float64, with any inputs. A gap in either splits both."""
        if self.inputs is None:
            return self._checked(self.read())
        both = self._checked(np.hstack([self.read(), self.inputs.read()]))
        return replace(both, states=both.states[:, : self.signals], inputs=both.states[:, self.signals :])

    def read(self) -> Array:
        return np.concatenate([slab.read().reshape(-1, self.signals) for slab in self.slabs], dtype=float)

    def _checked(self, values: Array) -> Batch:
        runs, first, lengths = self.pieces.T
        steps = ranges(first, lengths)
        phases = np.repeat(self.phases, lengths, 0) + steps[:, None] * self.rotation
        batch = Batch(values, edges_of(lengths), runs, phases, np.repeat(self.parameters, lengths, 0))
        if np.isfinite(values).all():
            return batch
        bad = np.isinf(values) if self.split_gaps else ~np.isfinite(values)
        if bad.any():
            row, channel = np.argwhere(bad)[0]
            gap = np.isnan(values[row, channel])
            raise DataError(
                f"states has {'NaN' if gap else 'an infinite value'} in run {np.repeat(runs, lengths)[row]}, "
                f"sample {steps[row]}, channel {channel}. "
                + ("Remove it, or pass gaps='split' to cut runs at gaps." if gap else "Remove or replace it.")
            )
        return batch.keep(np.isfinite(values.sum(1)))

    def load(self) -> Batch:
        """Return the states, with spikes repaired and in delay coordinates."""
        batch = self.recorded()
        if self.spikes is not None:
            batch = replace(batch, states=self.spikes.repair(batch)[0])
        span = int(self.offsets[-1])
        if not span:
            return batch
        batch = batch.select(batch.lengths > span + 1)
        rows = batch.followed(span)
        states = batch.states[rows[:, None] + self.offsets].reshape(len(rows), len(self.offsets) * self.signals)
        return replace(batch.taken(rows, edges_of(batch.lengths - span), batch.runs), states=states)
