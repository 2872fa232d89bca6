"""The user's runs as a raw record: surveying them, and cutting the free motion out of them."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import spread
from .._data.chunk import Chunk
from .._data.dataset import Dataset
from .._data.runs import read_signals
from .._types import Array
from .padding import measured_length
from .survey import Survey, survey

SHORTEST = 100  # the fewest samples of a run in which tones and events can be told from the motion. Empirical (decays).
_EARLY_RISE = 2.0  # periods before a hit, in which the envelope already rises. Empirical (decays).
_MOST_VALUES = 2**24  # numbers in one survey, which bounds the memory. Budget.
_LISTED = 6  # stretches that a note lists. Convention.
# Radians between runs' measured and presumed phases, beyond which the measured ones are taken. Empirical (decays).
_PHASE_MISMATCH = 0.1
# Of each forcing frequency in a combination tone, for 0 to 3 frequencies. Empirical (decays).
_HIGHEST_MULTIPLE = (0, 9, 4, 2)


@dataclass(frozen=True, eq=False)
class Raw:
    """A survey of some of the user's runs."""

    data: Dataset
    runs: Array  # the user's number of each surveyed run
    survey: Survey
    whole: bool  # whether every sample of every run that is long enough was surveyed
    padded: bool  # whether a run ends in one repeated value, which was cut off

    @property
    def given(self) -> int:
        """How many of the tones the user has named."""
        return len(self.data.rates)

    @property
    def untouched(self) -> bool:
        """Whether the runs are free motion from their start, with nothing to take out."""
        found = self.survey
        late = len(found.free) > len(found.runs) or np.median(found.free[:, 1]) > 0
        faulty = self.padded or found.clipped or found.dropped and not self.data.split_gaps
        foreign = any(self.multiple(k, tuple(range(self.given))) is None for k in range(self.given, len(found.tones)))
        return not (found.broken or late or faulty or foreign or self.phases_found)

    @property
    def phases_found(self) -> bool:
        """Whether the forcing's frequency was given without its phases, and these differ between the runs."""
        return not np.array_equal(self.phases[:, : self.given], self.data.phase[self.runs])

    @property
    def phases(self) -> Array:
        """The phase of each tone at each run's first sample, as (runs, tones)."""
        phases = np.array([tone.phases for tone in self.survey.tones]).T.reshape(len(self.runs), len(self.survey.tones))
        for k, presumed in enumerate(self.data.phase[self.runs].T):
            measured = presumed[0] + phases[:, k]
            agree = np.abs(np.angle(np.exp(1j * (measured - presumed)))).max() < _PHASE_MISMATCH
            phases[:, k] = presumed if self.data.phase_given or agree or not self.survey.tones[k].settled else measured
        return phases

    def unsurveyed(self) -> list[Chunk]:
        """Return the rest of the data, in parts that one survey can hold."""
        if self.whole:
            return []
        capacity = _capacity(self.data)
        pieces = self.data.pieces(capacity)
        pieces[:, 2] = np.minimum(pieces[:, 2], capacity)
        pieces = pieces[(pieces[:, 2] >= SHORTEST) & ~(np.isin(pieces[:, 0], self.runs) & (pieces[:, 1] == 0))]
        count = capacity // pieces[:, 2].max(initial=SHORTEST)
        return [self.data.chunk(pieces[first : first + count]) for first in range(0, len(pieces), count)]

    def multiple(self, tone: int, forcing: tuple[int, ...]) -> Array | None:
        """Return the integers that combine the `forcing` tones' frequencies into this tone's, or None if none do."""
        rates = np.array([self.survey.tones[k].rate for k in forcing])
        most = _HIGHEST_MULTIPLE[len(forcing)]
        waves = (
            np.indices((2 * most + 1,) * len(forcing)).reshape(len(forcing), (2 * most + 1) ** len(forcing)).T - most
        )
        gaps = np.abs(np.angle(np.exp(1j * (waves @ rates - self.survey.tones[tone].rate))))
        close = np.flatnonzero(gaps * max(run.shape[1] for run in self.survey.runs) < np.pi / 2)
        return waves[close[np.abs(waves[close]).sum(1).argmin()]] if len(close) else None

    def notes(self, used: Array, forcing: tuple[int, ...]) -> list[str]:
        """Return notes on what was done, given the rows of free motion that were `used` and the `forcing` tones."""
        found = self.survey
        dt = self.data.dt
        count = len(used)
        places = [
            f"{first * dt:.5g} to {stop * dt:.5g}" + (f" of run {self.runs[run]}" if len(self.data) > 1 else "")
            for run, first, stop in used[:_LISTED].tolist()
        ]
        more = f" and {count - _LISTED} more" if count > _LISTED else ""
        notes = [f"Free motion was found from {', '.join(places)}{more}, in time since the first sample."]
        if not self.whole:
            notes.append(
                f"Those are in the {sum(run.shape[1] for run in found.runs):,} samples that gave the modes and their "
                "range. The laws are averages over the whole record."
            )
        for number, kind in ((found.clipped, "clipped"), (found.dropped, "lost in dropouts or gaps")):
            if number:
                notes.append(f"{number} samples were {kind}, and were left out of the fit.")
        if self.phases_found:
            notes.append("The forcing's phase in each run was found from the steady response.")
        for k, tone in list(enumerate(found.tones))[self.given :]:
            frequency = f"{tone.rate / dt / (2 * np.pi):.6g} cycles ({tone.rate / dt:.8g} radians) per unit time"
            if k in forcing:
                notes.append(f"Steady forcing was found at {frequency}. Its phase is 0 at the record's first sample.")
            elif self.multiple(k, forcing) is None:
                notes.append(
                    f"A steady tone at {frequency} does not mix with the modes, and was removed as hum. If it is a "
                    "forcing, pass it as forcing_frequency."
                )
        return notes

    def left_out(self, used: Array, refused: list[tuple[int, int, str]]) -> list[str]:
        """Return one note for each reason to leave motion out, which lists every hit that it holds for.

        `refused` holds rows (run, first sample, reason) beyond those of the survey.
        """
        places: dict[str, list[str]] = {}
        found = sorted([*self.survey.passed, *refused])
        reach = _EARLY_RISE * self.survey.period
        for (run, first, why), after in zip(found, [*found[1:], None], strict=False):
            precedes_a_hit = after is not None and after[0] == run and after[1] - first < reach
            if (
                not precedes_a_hit
                and not ((used[:, 0] == run) & (used[:, 1] - reach <= first) & (first < used[:, 2])).any()
            ):
                of_run = f" of run {self.runs[run]}" if len(self.data) > 1 else ""
                places.setdefault(why, []).append(f"{first * self.data.dt:.5g}{of_run}")
        return [
            f"The motion that starts at {', '.join(times)} was left out, because {why}."
            for why, times in places.items()
        ]

    def cut(self, rows: Array, forcing: tuple[int, ...], shift: Array | float = 0.0) -> Dataset:
        """Return these rows (run, first, stop) as runs. The `forcing` tones stay in, with `shift` on their phases."""
        found = self.survey
        signals = {}
        kept = [tone for k, tone in enumerate(found.tones) if self.multiple(k, forcing) is not None]
        for run in np.unique(rows[:, 0]).tolist():
            signal = found.runs[run]
            known = found.known[run]
            signal = signal + found.centre[:, None] + sum(tone.signal(run, signal.shape[1]) for tone in kept)
            signals[run] = (signal if known is None else np.where(known, signal, np.nan)).T
        rates = np.array([found.tones[k].rate for k in forcing])
        return replace(
            self.data,
            arrays=[signals[run][first:stop] for run, first, stop in rows.tolist()],
            lengths=rows[:, 2] - rows[:, 1],
            rates=np.r_[self.data.rates, rates[self.given :] / self.data.dt],
            phase=self.phases[rows[:, 0]][:, forcing] + rows[:, 1:2] * rates + shift,
            phase_given=True,
            parameter=np.zeros((len(rows), 0)),
            starts=self.data.starts[self.runs[rows[:, 0]]] + rows[:, 1] * self.data.dt,
            split_gaps=True,
            spikes=None,
        )


def _capacity(data: Dataset) -> int:
    """Return the number of samples that one survey can hold."""
    return max(_MOST_VALUES // data.signals, SHORTEST)


def read_raw(data: Dataset, most_runs: int | None = None, events: bool = True) -> Raw | None:
    """Survey the data, or return None if they are no raw record: embedded, with parameters, or in short runs."""
    long = np.flatnonzero(data.lengths >= SHORTEST)
    if data.span or data.parameter.size or 2 * data.lengths[long].sum() < data.lengths.sum():
        return None
    capacity = _capacity(data)
    runs = long[spread(len(long), min(most_runs or len(long), max(capacity // int(data.lengths.max()), 1)))]
    lengths = np.minimum(data.lengths[runs], capacity)
    recorded = []
    repaired = []
    ends = []
    for run, length in zip(runs.tolist(), lengths.tolist(), strict=True):
        plain, mended = read_signals(data, run, length)
        ends.append(max(measured_length(plain), SHORTEST))
        recorded.append(np.ascontiguousarray(plain[: ends[-1]].T))
        same = np.array_equal(plain, mended, equal_nan=True)
        repaired.append(recorded[-1] if same else np.ascontiguousarray(mended[: ends[-1]].T))
        del plain, mended  # a long run takes much memory
    found = survey(recorded, repaired, data.rates * data.dt, events)
    padded = bool((np.array(ends) < lengths).any())
    return Raw(data, runs, found, bool(lengths.sum() == data.lengths[long].sum()), padded)
