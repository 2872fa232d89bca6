"""The free decays of a record, less the modes and overtones that explain them so far."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._records.frames import frame_count
from ..._types import Array
from .motion import LinearMode
from .oscillation import FEWEST_FRAMES, Decays, Oscillation

_INTACT = 0.995  # the share of measured samples above which the lost ones couple no modes
_FOLLOWED = 6.0  # decay times, beyond which a mode says nothing more of its exponent
_BLOCKS = 1024  # in a life
_FADE = 4.0  # periods
_NEAR = 6.0  # decay rates on either side of a mode, over which what is left is averaged


class Part(Protocol):
    def signal(self, stretch: int) -> Array:
        """(channels, time), for as long as it lasts."""


class Mode(Part, Protocol):
    @property
    def middle(self) -> float: ...


class Remainder:
    """Works on its own copy of the signals."""

    def __init__(self, decays: Decays) -> None:
        self.decays = Decays([signal.copy() for signal in decays.signals], list(decays.known), decays.noise)
        self._known = list(decays.known)
        self._background: Part | None = None
        self.unfree: tuple[int, ...] = ()

    def hold(self, background: Part | None) -> None:
        """Take out motion that is no mode's, in place of any such before."""
        if self._background is not None:
            self.take(self._background, -1.0)
        if background is not None:
            self.take(background)
        self._background = background

    def set_aside(self, stretches: list[int]) -> None:
        self.unfree = tuple(stretches)
        for k in stretches:
            self._known[k] = self.decays.known[k] = np.zeros(self.decays.signals[k].shape, bool)

    @property
    def whole(self) -> Decays:
        """With the stretches that `keep_to` has hidden."""
        return replace(self.decays, known=self._known)

    @property
    def masked(self) -> bool:
        return any(known is not None and 0 < known.mean() < _INTACT for known in self._known)

    def take(self, part: Part, sign: float = 1.0) -> None:
        """Subtract a part, or with a negative sign put it back."""
        for k, signals in enumerate(self.decays.signals):
            motion = part.signal(k)
            motion *= sign
            signals[:, : motion.shape[1]] -= motion

    def relief(self, mode: Mode, credit: float = 2.0, rival: Mode | None = None) -> float:
        """The fall in the energy over the noise, if the mode were taken. Less `credit` asks for a closer match.

        Samples and channels are weighed as for its `rival`, so that the two can be compared.
        """
        middle = (rival or mode).middle
        total = 0.0
        noise = self.decays.noise(middle)
        for k, (signals, known) in enumerate(zip(self.decays.signals, self.decays.known, strict=True)):
            if length := (motion := mode.signal(k)).shape[1]:
                # What other modes leave at the sudden start must not count.
                life = length if rival is None else rival.signal(k).shape[1] or length
                fade = np.minimum(np.arange(1, length + 1) / min(_FADE * 2 * np.pi / middle, life / 20), 1.0)
                for own, left, seen, variance in zip(
                    motion, signals, [1.0] * len(motion) if known is None else known[:, :length], noise, strict=True
                ):
                    faded = own * fade**2 * seen
                    total += float(
                        (faded - faded.mean()) @ (credit * left[:length] - own) / variance
                    )  # blind to offsets
        return total

    def needs(self, part: Mode) -> bool:
        """Whether putting back a part that is out would add to the energy."""
        return self.relief(part, -2.0) < 0

    def errors_of(self, mode: Oscillation | LinearMode) -> tuple[float, float]:
        """Standard errors of its exponent over its decay rate, if what is left in its shape and lifetime is noise.

        The first takes that noise's level from the mode's own band, and the second from the floor between the peaks.
        """
        noise = self.decays.noise(mode.middle)
        decay = -float(np.median(mode.rates.real))
        weights = mode.shape.conj() / noise
        floor = float((weights @ mode.shape).real)
        scatter = np.zeros(2)
        stiffness = 0.0
        for k in mode.stretches if decay > 0 else []:
            life = min(mode.life(k), int(_FOLLOWED / decay) + FEWEST_FRAMES)
            trust = self.decays.trust(k, life, decay, noise)
            if np.count_nonzero(trust) < FEWEST_FRAMES:
                continue
            time = np.arange(life)
            left = weights @ self.decays.signals[k][:, :life]
            z = np.exp(mode.logs(k, time))
            change = z * (time - np.average(time, weights=trust * np.abs(z) ** 2 + 1e-300))
            # Only frequencies close to the mode's own matter, so blocks of samples will do.
            block = -(-life // _BLOCKS)
            along = (left - np.average(left, weights=trust)) * trust * change.conj()
            power = np.abs(np.fft.fft(np.add.reduceat(along, time[::block]))) ** 2
            widths = 2 * np.pi * np.abs(np.fft.fftfreq(len(power), block)) / max(decay, 3 / life)
            # The fit has emptied about half of its own band, and the median of a periodogram is log 2 times its mean.
            levels = 2 * power[widths < _NEAR].mean(), np.median(power[widths < 3 * _NEAR]) / np.log(2)
            scatter += np.maximum(levels, floor * np.sum(np.abs(trust * change) ** 2)) / 2
            stiffness += floor * (trust @ np.abs(change) ** 2) / 2
        near, far = np.sqrt(scatter) / (stiffness * decay) if stiffness else (np.inf, np.inf)
        return float(near), float(far)

    def keep_to(self, strongest: Oscillation | LinearMode | None) -> None:
        """Hide the stretches in which this mode cannot be fitted. It stays in them, and would pass for another."""
        for k, signals in enumerate(self.decays.signals):
            unfitted = isinstance(strongest, Oscillation) and (
                k in strongest.unfree or frame_count(signals.shape[1], strongest.hop) < FEWEST_FRAMES
            )
            self.decays.known[k] = np.zeros(signals.shape, bool) if unfitted else self._known[k]

    def measure_noise(self) -> None:
        self.decays = replace(self.decays, noise=self.decays.noise.lowered(self.decays.measured()))
