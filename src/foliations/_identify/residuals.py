"""What the residuals of a forecast look like, sample by sample: peaks that no mode explains, or a drift."""

from dataclasses import dataclass

import numpy as np

from .._model.record import Record
from .._records.raw import SHORTEST
from .._records.spectra import Noise, bands
from .._types import Array
from .judge import Judged

_STRONG_PEAK = 0.01  # the least share of a channel's energy in a peak, a tenth of its RMS. Empirical (decays, plates).
# A peak's largest width over its frequency; a mode with 10% damping has 1.1, and a step far more.
# Empirical (decays, plates).
_WIDEST_BAND = 1.3
_GLIDE = 0.1  # share of its frequency within which a mode that was left out may lie. Empirical (decays).
# Share of its frequency within which random motion splits one peak into several. Empirical (plates).
_SAME_PEAK = 0.015
_DRIFT_FREQUENCY = 0.1  # share of the slowest mode's frequency below which residuals are a drift. Empirical (decays).
_LEAST_NOISE = 1e-10  # share of a channel's power that is the lowest noise floor. Empirical (decays).


@dataclass(frozen=True)
class Residuals:
    peaks: tuple[float, ...] = ()  # in radians per unit time
    drift: float = 0.0  # its share of the residuals' energy


def look_at_residuals(judged: Judged) -> Residuals:
    record = judged.candidate.record
    noise = judged.score.noise
    residuals = []
    forecasts = []
    measured = []
    motion = np.zeros(len(noise))
    for _, found in judged.in_full():
        if len(found.times) >= SHORTEST:
            forecast = np.nan_to_num(found.forecast, posinf=0.0, neginf=0.0)
            residuals.append(_without_gaps(found.times, found.measured - forecast))
            forecasts.append(_without_gaps(found.times, forecast))
            measured.append(_without_gaps(found.times, found.measured))
            motion += (found.measured**2).sum(0)
    if not residuals or not all(np.isfinite((residual**2).sum()) for residual in residuals):
        return Residuals()
    size = max(residual.shape[1] for residual in residuals)
    rates = 2 * np.pi * np.fft.rfftfreq(size)
    residual_power = _power(residuals, size)
    dt = record.reduction.dt or 1.0
    peaks: list[float] = []
    least = np.maximum(noise, _LEAST_NOISE * motion / size) + 1e-300
    floor = Noise.of(residuals, least)
    own = bands(forecasts, floor)  # residuals there are those of a mode that is out of step
    cycle = 0.0
    if any(record.spectrum.modes[j].exponent.real > 0 for j in record.modes):
        cycle = float(rates[1 + _power(measured, size).sum(0)[1:].argmax()])
    for band in bands(residuals, floor):
        shares = residual_power[:, (rates >= band.low) & (rates <= band.high)].sum(1) / (motion + 1e-300)
        expected = any(other.low <= band.peak <= other.high for other in own) or _is_harmonic(band.peak, cycle)
        if (
            shares.max() > _STRONG_PEAK
            and band.width < _WIDEST_BAND * band.peak
            and not expected
            and not _belongs_to_a_mode(record, band.peak / dt)
            and not any(abs(band.peak / dt / peak - 1) < _SAME_PEAK for peak in peaks)
        ):
            peaks.append(band.peak / dt)
    slowest = min(record.spectrum.modes[j].frequency for j in record.modes) * dt
    followed = residual_power[record.followed(len(noise))]
    drift = followed[:, rates < _DRIFT_FREQUENCY * slowest].sum() / (followed.sum() + 1e-300)
    return Residuals(tuple(sorted(peaks)), float(drift))


def _without_gaps(times: Array, values: Array) -> Array:
    """Return the values as (channels, time), with zeros where nothing was measured."""
    whole = np.zeros((values.shape[1], times[-1] - times[0] + 1))
    whole[:, times - times[0]] = values.T
    return whole


def _power(runs: list[Array], size: int) -> Array:
    """Each channel's energy by frequency."""
    return np.sum([np.abs(np.fft.rfft(run, size)) ** 2 for run in runs], 0) * 2 / size


def _is_harmonic(rate: float, cycle: float) -> bool:
    """Whether `rate` is near a multiple of a limit cycle's frequency `cycle`, which is 0 if there is none.

    A growing mode ends in a cycle, which has a frequency of its own and strong harmonics.
    """
    return bool(cycle) and abs(rate / cycle - max(round(rate / cycle), 1)) < 2 * _GLIDE


def _belongs_to_a_mode(record: Record, frequency: float) -> bool:
    kept = [record.spectrum.modes[j] for j in record.modes]
    if any(abs(frequency - mode.frequency) < abs(mode.exponent.real) for mode in kept):
        return True
    return any(
        abs(frequency / order - mode.frequency) < _GLIDE * mode.frequency + abs(mode.exponent.real)
        for mode in record.left_out
        for order in (1, 2, 3)
    )
