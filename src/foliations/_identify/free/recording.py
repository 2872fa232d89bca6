"""The data, prepared: which parts are free motion, which tones act on it, and whether the channels are a state."""

from functools import partial

import numpy as np

from ..._cached import cached_property
from ..._data.dataset import Dataset
from ..._data.runs import Run, sample_runs
from ..._exceptions import DataError, EmbeddingNeeded
from ..._linear.analysis import State, find_state
from ..._methods.joint.steps import Joint
from ..._methods.ringdown.modes import Ringdown
from ..._methods.ringdown.separation import Separation, separation_of
from ..._records.components import leading_components
from ..._records.padding import without_padding
from ..._records.prepared import Prepared, prepare
from ..._records.raw import Raw, read_raw
from ..._records.spectra import white_noise
from ..._records.survey import Survey
from ..._records.symptoms import TAIL_PARTS, is_gaussian, is_random, lasts, resting_place, steady_states, swept
from ..._solver.monitor import Monitor
from ..._types import Array
from ..recording import SAMPLED, Recording

_PROBE_RUNS = 8  # runs that are surveyed to see whether clean data can be left alone. Budget.
# Fewer runs are a record of a test, and what the survey finds in them is believed. Empirical (decays, simulations).
_FEWEST_REPEATS = 3
# Share of the runs: with fewer in any one steady state, it is rather the sensors that drift. Empirical (states).
_LEAST_GROUP = 0.25
# Samples from which a run's statistics are sure, and a search for hits takes long. Empirical (plates).
_LONG_RUN = 20_000
_TAIL_SAMPLES = 256  # samples at a run's end that show where it has settled. Budget.
# A tone's amplitude over the largest free motion: no sensor's pick-up is that large, unless it is the mains.
# Empirical (decays).
_STRONG_TONE = 0.5
# The same ratio: a weaker tone shifts no backbone, so its "sidebands" are chance. Empirical (decays).
_MIXING_TONE = 0.05
# The highest order of a sideband that counts as evidence; higher ones match by chance. Empirical (decays).
_SIDEBAND_ORDER = 3
# Share of the tones' amplitude that their fit may leave, which is less than a tone may fade by. Empirical (decays).
_TONE_REMAINDER = 1e-3
# Steps that differ by less than this share of their mean are a clock's, if another channel oscillates meanwhile.
# Empirical (files).
_EVEN_STEPS = 1e-3
_CLOCK_SAMPLES = 1000  # samples in which such a clock is sought. Budget.
_FEWEST_CLOCK_STEPS = 20  # it takes more steps than this to show one. Empirical (files).
_MAINS = 2 * np.pi * np.array([50.0, 60.0])  # the mains frequencies of 50 and 60 Hz, in radians a second
_MAINS_TOLERANCE = 0.01  # the relative distance from those within which a tone is mains hum. Empirical (decays).


class FreeRecording(Recording):
    """Data without inputs. Each finding is made when first needed, so that clean runs pay for none of the others."""

    def __init__(self, data: Dataset, harmonics: int | tuple[int, ...] | None, monitor: Monitor) -> None:
        super().__init__(data)
        data, self._padded = without_padding(data) if len(data) > _PROBE_RUNS else (data, 0)
        self.components = leading_components(data)
        self.data, self.spikes = (self.components.data if self.components else data).repaired()
        self._harmonics = harmonics
        self._monitor = monitor

    def about_one_steady_state(self) -> "FreeRecording":
        """Return this recording without the runs that settle elsewhere than most do, if the rest are states.

        If they are not, it is the sensors' offsets that differ, and all runs stay.
        """
        places = self.resting_places
        if len(places) < 2 or len(places[0]) < max(2, _LEAST_GROUP * len(self.runs)):
            return self
        ends = np.array([resting_place(self.runs[group[0]].signals) for group in places])
        lengths = self.data.lengths.tolist()
        tails = [
            self.data.recorded(k, length - min(length // TAIL_PARTS + 1, _TAIL_SAMPLES))
            for k, length in enumerate(lengths)
        ]
        nearest = np.array([np.linalg.norm(ends - resting_place(tail, 1), axis=1).argmin() for tail in tails])
        part = FreeRecording(self.data.only(nearest == 0), self._harmonics, self._monitor)
        part.given = self.given
        part.components = self.components
        part.spikes = self.spikes
        part.elsewhere = sample_runs(self.data, SAMPLED, np.flatnonzero(nearest))
        return part if part.is_state else self

    @cached_property
    def resting_places(self) -> list[list[int]]:
        """The indices of the `runs` that come to rest, grouped by steady state, with the largest group first."""
        return [] if self.data.parameter.size else steady_states([run.signals for run in self.runs])

    def _surveyed(self, most_runs: int | None) -> Raw | None:
        self._monitor.activity = "survey"
        return read_raw(self.data, most_runs)

    @cached_property
    def _probe(self) -> Raw | None:
        return None if self.plainly_ambient else self._surveyed(_PROBE_RUNS)

    @cached_property
    def raw(self) -> Raw | None:
        if self.cycles:
            return None
        return self._probe if self._probe is None or len(self.data) <= _PROBE_RUNS else self._surveyed(None)

    @property
    def untouched(self) -> bool:
        """Whether the runs can be taken as they are."""
        return self.cycles or self._probe is None or self._probe.untouched

    @cached_property
    def cycles(self) -> bool:
        """Whether the motion is self-sustained. A survey takes such a cycle for a tone, or its crests for clipping."""
        data = self.data
        if len(data.rates) or data.signals < 2 or not lasts([run.signals for run in self.runs]):
            return False
        if self.plainly_ambient:
            return False
        if len(data) < _FEWEST_REPEATS and (
            self._probe is None or self._probe.survey.broken or self.random or self.sweep
        ):
            return False
        return self._joint_as_recorded is not None and self._joint_as_recorded.follows_the_runs()

    @cached_property
    def _as_recorded(self) -> Prepared:
        return prepare(self.data, one_unit=self.components is not None)

    @cached_property
    def _joint_as_recorded(self) -> Joint | None:
        noise = white_noise([run.signals for run in self.runs], self.data.signals)
        return Joint(self._as_recorded, noise, self._monitor) if Joint.suits(self._as_recorded) else None

    @cached_property
    def joint(self) -> Joint | None:
        """One map of the whole state, where the free motion allows it. It is fitted when it is first used."""
        if not self.is_state:
            return None
        if not self._is_cut:
            return self._joint_as_recorded
        return Joint(self._plain, self.noise, self._monitor) if Joint.suits(self._plain) else None

    @cached_property
    def judged_runs(self) -> list[Run]:
        return sample_runs(self.free_motion, SAMPLED) if self._is_cut else self.runs

    @cached_property
    def sweep(self) -> tuple[float, float] | None:
        """The first and last frequency, in radians a sample, if the longest run is a sweep."""
        return swept(max(self.runs, key=len).signals) if self.runs else None

    @cached_property
    def random(self) -> bool:
        """Whether the longest run looks like a random process."""
        return bool(self.runs) and is_random(max(self.runs, key=len).signals)

    @cached_property
    def plainly_ambient(self) -> bool:
        """Whether the motion is so clearly ambient that no tones and hits need be sought.

        Looking random is not enough, because a faint hit in noise does so too.
        """
        if len(self.data.rates) or self.data.lengths.max() < _LONG_RUN or not self.random:
            return False
        signals = max(self.runs, key=len).signals
        moves = white_noise([signals], self.data.signals) < np.nanvar(signals, 0) / 2
        return bool(moves.any()) and is_gaussian(signals[:, moves])

    @cached_property
    def noise(self) -> Array:
        return white_noise([run.signals for run in self.judged_runs], self.data.signals)

    @cached_property
    def _separation(self) -> Separation | None:
        if self.raw is None or _grows_into_a_cycle(self.raw):
            return None
        return separation_of(self.raw, partial(self._monitor.notify, "amplitude laws"))

    @cached_property
    def _self_sustained(self) -> bool:
        """Whether the strongest tone is the system's own limit cycle."""
        raw = self.raw
        found = self._separation
        return raw is not None and (
            _grows_into_a_cycle(raw) or found is not None and bool(found.genuine) and _settles_on_a_cycle(raw, found)
        )

    @cached_property
    def ringdown(self) -> Ringdown | None:
        """The modes that ring down in the record, if any do."""
        raw = self.raw
        found = self._separation
        if raw is None or found is None or not found.genuine or self._self_sustained:
            return None
        return Ringdown(raw, found, _acting(raw, found))

    @property
    def _is_cut(self) -> bool:
        """Whether the free motion is cut out of the record.

        Without a decay or an event, nothing says that a tone or a late start is not the system's own.
        """
        raw = None if self.untouched or self._self_sustained else self.raw
        return raw is not None and (self.ringdown is not None or raw.survey.broken or raw.phases_found)

    @cached_property
    def free_motion(self) -> Dataset:
        raw = self.raw if self._is_cut else None
        if raw is None:
            return self.data
        if self.ringdown is None:
            return raw.cut(raw.survey.free, tuple(range(max(raw.given, min(len(raw.survey.tones), 1)))))
        return raw.cut(self._used(False), self.ringdown.forcing)

    @cached_property
    def _plain(self) -> Prepared:
        """The free motion in the user's own channels."""
        return prepare(self.free_motion, one_unit=self.components is not None) if self._is_cut else self._as_recorded

    @cached_property
    def _as_state(self) -> State | DataError:
        """The state that the user's own channels make, or the error that says why they make none."""
        try:
            return find_state(self._plain, self._harmonics)
        except DataError as error:
            return error

    @property
    def tells_modes_apart(self) -> bool:
        """Whether the channels tell the strong modes apart by their shapes.

        Many modes in few sensors can predict themselves well enough to pass for a state.
        """
        return self.ringdown is None or self.ringdown.tells_apart(self.ringdown.strong)

    @property
    def is_state(self) -> bool:
        return self.cycles or (self.untouched or self.tells_modes_apart) and not isinstance(self._as_state, DataError)

    @cached_property
    def prepared(self) -> Prepared:
        """The free motion as a state, with delays if it needs them."""
        _refuse_a_clock(self.data)
        if self.is_state:
            return self._plain
        failure = self._as_state
        if isinstance(failure, DataError) and (self.data.span or not isinstance(failure, EmbeddingNeeded)):
            raise failure
        found = None if self.raw is None else self.raw.survey
        if found is not None and found.tones and (not found.period or _only_tones(found)):
            raise DataError(
                f"data show no mode, only a steady tone at {found.tones[0].rate / self.data.dt:.6g} radians per unit "
                "time. Record a decay. If the tone is the system's own undamped motion, pass data.embed()."
            )
        return prepare(self.free_motion.embed(), windowed=True)

    @cached_property
    def state(self) -> State:
        """The coordinates that the linear stage of `prepared` starts from."""
        state = self._as_state if self.is_state else find_state(self.prepared, self._harmonics)
        if isinstance(state, DataError):
            raise state
        return state

    def notes(self, decays: bool, whole: bool) -> list[str]:
        notes = []
        if self.spikes > 1:
            notes.append(f"{self.spikes} isolated spikes were replaced by values from their neighbours.")
        elif self.spikes == 1:
            notes.append("1 isolated spike was replaced by a value from its neighbours.")
        if self._padded:
            notes.append(f"{self._padded} run(s) end in one repeated value, which was cut off.")
        if not whole and self._is_raw(decays):
            assert self.raw is not None
            forcing = () if self.ringdown is None else self.ringdown.forcing
            used = self._used(decays)
            notes += self.raw.notes(used, forcing) + self.raw.left_out(used, self._refused())
        return notes

    def _refused(self) -> list[tuple[int, int, str]]:
        """Return (run, first sample, reason) for each of the survey's decays. The reason holds if it was left out."""
        assert self.raw is not None
        unfree = set() if self.ringdown is None else self.ringdown.separation.unfree
        reasons = "it holds too few cycles above the noise", "it follows no law that the other decays share"
        return [
            (run, first, reasons[k in unfree]) for k, (run, first, _) in enumerate(self.raw.survey.stretches.tolist())
        ]

    def stretches(self, decays: bool) -> Array | None:
        if not self._is_raw(decays) or self.raw is None:
            return None
        used = self._used(decays)
        return np.c_[self.raw.runs[used[:, 0]], used[:, 1:]]

    def _is_raw(self, decays: bool) -> bool:
        """Whether the model saw only a part of the record, or a cleaned one."""
        return decays or self._is_cut

    def _used(self, decays: bool) -> Array:
        """Rows (surveyed run, first sample, stop) of the free motion that was fitted."""
        assert self.raw is not None
        found = self.raw.survey
        if self.ringdown is None:
            return found.free
        # The survey's own period may be that of a slow lift by hand.
        if not decays and found.is_brief(2 * np.pi / min(mode.fitted.middle for mode in self.ringdown.modes)):
            return found.pieces
        fitted = {k for mode in self.ringdown.modes for k in mode.fitted.stretches}
        fitted -= self.ringdown.separation.unfree
        return found.stretches[sorted(fitted)]


def _refuse_a_clock(data: Dataset) -> None:
    steps = np.diff(data.recorded(int(data.lengths.argmax()), 0, _CLOCK_SAMPLES).astype(float), axis=0)
    for channel in np.flatnonzero(
        (np.ptp(steps, axis=0) < _EVEN_STEPS * steps.mean(0)) & (len(steps) > _FEWEST_CLOCK_STEPS)
    )[:1]:
        if (np.diff(np.sign(steps), axis=0) != 0).any():
            raise DataError(f"data: channel {data.names[channel]!r} rises evenly, so it is the time. Leave it out.")


def _only_tones(found: Survey) -> bool:
    """Whether the record holds nothing but tones. Without noise, what their fit leaves can pass for an oscillation."""
    left = sum((run.var(1).sum() for run in found.runs), 0.0)
    return bool(left < _TONE_REMAINDER**2 * sum((np.abs(tone.amplitudes) ** 2).sum() for tone in found.tones))


def _size(raw: Raw, separation: Separation, tone: int) -> float:
    """A tone's amplitude over the largest free motion, in the channel that shows that motion best."""
    shape = np.abs(separation.strongest.shape)
    channel = int((shape**2 / raw.survey.noise(separation.strongest.middle)).argmax())
    return float(np.abs(raw.survey.tones[tone].amplitudes[:, channel]).mean() / shape[channel])


def _grows_into_a_cycle(raw: Raw) -> bool:
    """Whether the strongest tone sets in gradually, with no hit after it, which makes it the system's own."""
    return not raw.survey.broken and any(tone.onsets.any() for tone in raw.survey.tones[raw.given :][:1])


def _settles_on_a_cycle(raw: Raw, separation: Separation) -> bool:
    """Whether a transient has a strong tone's own frequency, which makes it the approach to a limit cycle."""
    return len(raw.survey.stretches) <= len(raw.runs) and any(
        _size(raw, separation, k) > _STRONG_TONE and (np.abs(mode.rates.imag - tone.rate) < -mode.rates.real).any()
        for k, tone in list(enumerate(raw.survey.tones))[raw.given :]
        for mode in separation.modes
    )


def _acting(raw: Raw, separation: Separation) -> tuple[int, ...]:
    """The tones that act on the structure: those that mix with its modes, and those too strong to be hum."""
    sidebands = [tone.of for tone in separation.overtones if len(tone.powers) and len(tone.of.parents) <= 2]
    mixing = {j for of in sidebands if np.abs(of.orders).sum() <= _SIDEBAND_ORDER for j in of.parents}
    acting = tuple(range(raw.given))
    for k, tone in list(enumerate(raw.survey.tones))[raw.given :]:
        mains = np.abs(tone.rate / raw.data.dt / _MAINS - 1).min() < _MAINS_TOLERANCE
        if k in mixing:
            needed = _MIXING_TONE
        elif mains:
            needed = np.inf
        else:
            needed = _STRONG_TONE
        if _size(raw, separation, k) > needed and not raw.given and len(acting) < 2 and raw.multiple(k, acting) is None:
            acting += (k,)
    return acting
