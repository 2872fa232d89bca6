"""The free decays of a record, less the modes and overtones that explain them so far."""

from dataclasses import replace

import numpy as np

from ..._records.frames import frame_count
from ..._types import Array
from .oscillation import FEWEST_FRAMES, Decays, Oscillation
from .overtones import Overtone

_INTACT = 0.995  # the share of measured samples above which the lost ones couple no modes


class Remainder:
    """Works on its own copy of the signals."""

    def __init__(self, decays: Decays) -> None:
        self.decays = Decays([signal.copy() for signal in decays.signals], list(decays.known), decays.noise)
        self._known = list(decays.known)

    @property
    def whole(self) -> Decays:
        """With the stretches that `keep_to` has hidden."""
        return replace(self.decays, known=self._known)

    @property
    def masked(self) -> bool:
        return any(known is not None and known.mean() < _INTACT for known in self._known)

    def take(self, part: Oscillation | Overtone, sign: float = 1.0) -> None:
        """Subtract a part, or with a negative sign put it back."""
        for k, signals in enumerate(self.decays.signals):
            motion = part.signal(k)
            signals[:, : motion.shape[1]] -= sign * motion

    def relief(self, mode: Oscillation, credit: float = 2.0) -> float:
        """The fall in the energy over the noise, if the mode were taken. Less `credit` asks for a closer match."""
        total, noise = 0.0, self.decays.noise(mode.middle)
        for k, (signals, known) in enumerate(zip(self.decays.signals, self.decays.known, strict=True)):
            if length := (motion := mode.signal(k)).shape[1]:
                seen: Array = motion if known is None else motion * known[:, :length]
                seen = seen - seen.mean(1, keepdims=True)  # blind to offsets
                total += float(np.einsum("ct,ct->c", seen, credit * signals[:, :length] - motion) @ (1 / noise))
        return total

    def keep_to(self, strongest: Oscillation) -> None:
        """Hide the stretches in which this mode cannot be fitted. It stays in them, and would pass for another."""
        for k, signals in enumerate(self.decays.signals):
            unfitted = k in strongest.unfree or frame_count(signals.shape[1], strongest.hop) < FEWEST_FRAMES
            self.decays.known[k] = np.zeros(signals.shape, bool) if unfitted else self._known[k]

    def measure_noise(self) -> None:
        self.decays = replace(self.decays, noise=self.decays.noise.lowered(self.decays.measured()))
