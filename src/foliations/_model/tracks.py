"""A model's orbits along measured runs. Both the user's forecasts and the judge's find their starts with these.

A start holds the reduced coordinates, and then, if they are unknown, what is to be added to the forcing's phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .._work import worked
from .record import Record


@dataclass(frozen=True, eq=False)
class Track:
    """One run's samples, and what moves the model along them. Times count from the first sample."""

    record: Record
    signals: Array  # (time, channels), NaN where a sample is lost
    phase: Array
    taps: Array | None  # of the measured inputs, for each time

    def since(self, first: int) -> "Track":
        phase = self.phase + first * self.record.reduction.rotation
        taps = None if self.taps is None else self.taps[first:]
        return replace(self, signals=self.signals[first:], phase=phase, taps=taps)

    def phases(self, times: Array, starts: Array | None = None) -> Array:
        """Return the phases (times, phases) for each of the `starts` in turn, stacked."""
        offsets = self._phase_offsets(starts)[:, None]
        phases = self.phase + offsets + times[:, None] * self.record.reduction.rotation
        return phases.reshape(len(offsets) * len(times), len(self.phase))

    def tapped(self, times: Array, copies: int = 1) -> Array | None:
        return None if self.taps is None else np.tile(self.taps[times], (copies, 1))

    def states(self, times: Array) -> Array:
        """Return the states that the encoder takes at these times, NaN where a window reaches beyond the run."""
        delays = self.record.delays if self.signals.shape[1] < self.record.state_size else (0,)
        rows = times[:, None] + np.array(delays)
        windows = self.signals[np.minimum(rows, len(self.signals) - 1)]
        windows[rows >= len(self.signals)] = np.nan
        worked(windows.size)
        return windows.reshape(len(times), self.record.state_size)

    def encoded(self, times: Array, starts: Array | None = None) -> Array:
        """Encode the samples, as (starts, times, dimension). One row serves all the starts if the phases are known."""
        starts = starts if self._phase_offsets(starts).any() else None
        copies = len(self._phase_offsets(starts))
        x = np.tile(self.states(times), (copies, 1))
        phases = self.phases(times, starts)
        return self.record.reduction.encode(x, phases, self.tapped(times, copies)).reshape(copies, len(times), -1)

    def orbits(self, starts: Array, times: Array) -> Array:
        """Return the orbits from these starts, as (starts, times, dimension)."""
        reduction = self.record.reduction
        z = starts[:, : sum(reduction.dimensions)]
        if not len(times):
            return z[:, None][:, :0]
        worked(z.size * len(times))
        return reduction.orbit_at(z, times, self.phase + self._phase_offsets(starts), self.taps)

    def _phase_offsets(self, starts: Array | None) -> Array:
        if starts is None:
            return np.zeros((1, len(self.phase)))
        offsets = starts[:, sum(self.record.reduction.dimensions) :]
        return offsets if offsets.size else np.zeros((len(starts), len(self.phase)))


def forecasts(tracks: Sequence[Track], starts: Array, times: Sequence[Array]) -> list[Array]:
    """Forecast each track from its `starts` (trials, unknowns), as (trials, times, channels), in one decoder call."""
    trials = starts.shape[1]
    channels = tracks[0].signals.shape[1]
    each = list(zip(tracks, starts, times, strict=True))
    orbits = [track.orbits(start, own) for track, start, own in each]
    z = np.vstack([orbit.reshape(-1, orbit.shape[2]) for orbit in orbits])
    phases = np.vstack([track.phases(own, start) for track, start, own in each])
    taps = [tapped for track, _, own in each if (tapped := track.tapped(own, trials)) is not None]
    x = tracks[0].record.decoded(z, phases, np.vstack(taps) if taps else None)[0][:, :channels]
    edges = trials * np.cumsum([len(own) for own in times])[:-1]
    return [part.reshape(trials, len(own), channels) for part, own in zip(np.split(x, edges), times, strict=True)]
