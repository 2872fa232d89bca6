"""Free decays, separated into modes, the overtones that only follow those, and a residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._records.raw import Raw
from .oscillation import Decays
from .overtones import Overtone, SteadyTone
from .remainder import Remainder
from .search import MOST_MODES, Search
from .sweeps import FittedMode, Modes


@dataclass(frozen=True, eq=False)
class Separation:
    """The parts of the free decays. Overtones index their parents in the list of the tones followed by the modes."""

    tones: tuple[SteadyTone, ...]
    modes: tuple[FittedMode, ...]
    genuine: tuple[int, ...]  # those of them that are the structure's own
    overtones: tuple[Overtone, ...]
    rest: Decays
    unclear: tuple[float, ...] = ()  # the frequencies of strong peaks that are neither
    set_aside: tuple[int, ...] = ()  # stretches that no sum of decays explains

    @property
    def exhausted(self) -> bool:
        """Whether the search ended at its limit."""
        return len(self.genuine) >= MOST_MODES

    @property
    def unfree(self) -> set[int]:
        """The stretches that follow no law which the others share."""
        return {*self.set_aside, *self.strongest.unfree}

    @property
    def strongest(self) -> FittedMode:
        return self.modes[self.genuine[0]]


def separation_of(raw: Raw, notify: Callable[[float], bool] = lambda _: False) -> Separation | None:
    """Separate a record's free decays, or return None if it has none."""
    found = raw.survey
    phases = raw.phases
    if not len(found.stretches):
        return None
    run, first, stop = found.stretches.T
    tones = [
        SteadyTone(t.rate, phases[run, k] + t.rate * first, (np.abs(t.amplitudes[run].T) ** 2) @ (stop - first) / 2)
        for k, t in enumerate(found.tones)
    ]
    return separate(Decays(*found.decays(), found.noise), tones, notify)


def separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    """Search the decays for modes and overtones.

    `notify` gets each fit's unexplained share, and returns True to stop.
    """
    modes = Modes(Remainder(decays), tones, notify)
    search = Search(modes)
    with np.errstate(all="ignore"):  # the orbit fitted to a peak that is no mode may diverge, and is then rejected
        search.run()
    found = tuple(modes.fits), tuple(modes.live), tuple(modes.overtones)
    return Separation(tuple(tones), *found, modes.rest.decays, search.unclear, modes.rest.unfree)
