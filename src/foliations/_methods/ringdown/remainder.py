"""The free decays of a record, less the modes and overtones that explain them so far."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._records.frames import frame_count
from ..._types import Array
from ..._work import worked
from .motion import LinearMode
from .oscillation import FEWEST_FRAMES, Decays, Oscillation

_INTACT = 0.995  # the share of measured samples above which the lost ones couple no modes. Empirical (decays).
_INFORMATIVE_DECAY_TIMES = 6.0  # beyond which a mode says nothing more of its exponent. Empirical (plates).
_BLOCKS = 1024  # into which a mode's life is summed before its periodogram is taken. Budget.
_FADE_PERIODS = 4.0  # periods over which the weights fade in at a stretch's start. Empirical (decays).
_FADE_DIVISOR = 20  # the fade lasts at most the mode's life over this. Empirical (decays).
# Decay rates on either side of a mode, over which the residual's power is averaged. Empirical (plates).
_NEAR_BAND = 6.0
_FLOOR_BAND = 3 * _NEAR_BAND  # the same for its median, which is the floor between the peaks. Empirical (plates).
_LEAST_DECAY = 3  # the least decay rate that sets those bands, times the samples used. Empirical (plates).


class Part(Protocol):
    def signal(self, stretch: int) -> Array:
        """The part's signals (channels, time), for as long as it lasts."""


class Mode(Part, Protocol):
    @property
    def middle(self) -> float: ...


class Remainder:
    """The residual of the decays, kept in its own copy of the signals, from which parts are subtracted."""

    def __init__(self, decays: Decays) -> None:
        self.decays = Decays([signal.copy() for signal in decays.signals], list(decays.known), decays.noise)
        self._known = list(decays.known)
        self._background: Part | None = None
        self.unfree: tuple[int, ...] = ()

    def hold(self, background: Part | None) -> None:
        """Subtract motion that belongs to no mode, and put back any that was held before."""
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
        """The residual, including the stretches that `keep_to` has hidden."""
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

    def energy_reduction(self, mode: Mode, credit: float = 2.0, rival: Mode | None = None) -> float:
        """The fall in the residual's energy over the noise, if the mode were subtracted.

        A lower `credit` asks for a closer match. Samples and channels are weighted as for the `rival`, so that the two
        can be compared.
        """
        middle = (rival or mode).middle
        total = 0.0
        noise = self.decays.noise(middle)
        for k, (signals, known) in enumerate(zip(self.decays.signals, self.decays.known, strict=True)):
            motion = mode.signal(k)
            length = motion.shape[1]
            if not length:
                continue
            # What other modes leave at the sudden start must not count.
            life = length if rival is None else rival.signal(k).shape[1] or length
            fade = np.minimum(
                np.arange(1, length + 1) / min(_FADE_PERIODS * 2 * np.pi / middle, life / _FADE_DIVISOR), 1.0
            )
            for own, residual, seen, variance in zip(
                motion, signals, [1.0] * len(motion) if known is None else known[:, :length], noise, strict=True
            ):
                faded = own * fade**2 * seen
                # Without its mean, the product ignores offsets.
                total += float((faded - faded.mean()) @ (credit * residual[:length] - own) / variance)
        return total

    def needs(self, part: Mode) -> bool:
        """Whether putting back a part that has been subtracted would raise the residual's energy."""
        return self.energy_reduction(part, -2.0) < 0

    def errors_of(self, mode: Oscillation | LinearMode) -> tuple[float, float]:
        """Two standard errors of the mode's exponent, over its decay rate.

        Both take the residual in the mode's shape and lifetime for noise. The first takes that noise's level from the
        mode's own band, and the second from the floor between the peaks.
        """
        noise = self.decays.noise(mode.middle)
        decay = -float(np.median(mode.rates.real))
        weights = mode.shape.conj() / noise
        floor = float((weights @ mode.shape).real)
        scatter = np.zeros(2)
        curvature = 0.0
        for k in mode.stretches if decay > 0 else []:
            life = min(mode.life(k), int(_INFORMATIVE_DECAY_TIMES / decay) + FEWEST_FRAMES)
            sample_weights = self.decays.sample_weights(k, life, decay, noise)
            if np.count_nonzero(sample_weights) < FEWEST_FRAMES:
                continue
            time = np.arange(life)
            worked(life * len(weights))
            residual = weights @ self.decays.signals[k][:, :life]
            z = np.exp(mode.logs(k, time))
            change = z * (time - np.average(time, weights=sample_weights * np.abs(z) ** 2 + 1e-300))
            # Only frequencies close to the mode's own matter, so blocks of samples will do.
            block = -(-life // _BLOCKS)
            along = (residual - np.average(residual, weights=sample_weights)) * sample_weights * change.conj()
            power = np.abs(np.fft.fft(np.add.reduceat(along, time[::block]))) ** 2
            widths = 2 * np.pi * np.abs(np.fft.fftfreq(len(power), block)) / max(decay, _LEAST_DECAY / life)
            # The fit has emptied about half of its own band, and the median of a periodogram is log 2 times its mean.
            levels = 2 * power[widths < _NEAR_BAND].mean(), np.median(power[widths < _FLOOR_BAND]) / np.log(2)
            scatter += np.maximum(levels, floor * np.sum(np.abs(sample_weights * change) ** 2)) / 2
            curvature += floor * (sample_weights @ np.abs(change) ** 2) / 2
        near, far = np.sqrt(scatter) / (curvature * decay) if curvature else (np.inf, np.inf)
        return float(near), float(far)

    def keep_to(self, strongest: Oscillation | LinearMode | None) -> None:
        """Hide the stretches in which this mode cannot be fitted. It stays in them, and would pass for another."""
        for k, signals in enumerate(self.decays.signals):
            unfitted = isinstance(strongest, Oscillation) and (
                k in strongest.unfree or frame_count(signals.shape[1], strongest.hop) < FEWEST_FRAMES
            )
            self.decays.known[k] = np.zeros(signals.shape, bool) if unfitted else self._known[k]

    def measure_noise(self) -> None:
        """Lower the noise to what the residual shows. A hidden stretch is constant, and would pass for noise-free."""
        stretches = zip(self.decays.measured(), self.decays.known, strict=True)
        shown = [signals for signals, known in stretches if known is None or known.any(1).all()]
        if shown:
            self.decays = replace(self.decays, noise=self.decays.noise.lowered(shown))
