"""The report's own pictures, which hold the model against the record."""

from typing import Any

import numpy as np

from .._analysis.backbone import Backbone
from .._data.batch import spread
from .._data.dataset import Dataset
from .._data.units import seconds_in
from .._model.model import Model, record_of
from .._records.frames import OVERLAP, demodulate
from .._types import Array

_POINTS = 3000  # of a line; more cannot be seen
_RUNS, _CHANNELS = 40, 12  # that are drawn
_SAMPLES = 2**17  # of a run, in a spectrum
_SILENT = 1e-3  # of an input's usual power: below it the ratio of spectra is noise
_COUNTS = 14  # in the time that the largest decay is seen for


def record(model: Model, data: Dataset, run: int, column: int, ax: Any) -> None:
    """One run as it was read, with the stretches that were used."""
    signal = data.recorded(run)[:, column].astype(float)
    block, stretches = -(-len(signal) // _POINTS), record_of(model).stretches
    parts = np.pad(signal, (0, -len(signal) % block), "edge").reshape(-1, block)
    time = data.starts[run] + data.dt * block * np.arange(len(parts))
    ax.plot(np.repeat(time, 2), np.c_[np.fmin.reduce(parts, 1), np.fmax.reduce(parts, 1)].ravel(), color="0.3", lw=0.6)
    for _, first, stop in [(run, 0, len(signal))] if stretches is None else stretches[stretches[:, 0] == run]:
        ax.axvspan(*data.starts[run] + data.dt * np.array([first, stop - 1]), color="C2", alpha=0.18, linewidth=0)


def spectrum(model: Model, free: Dataset, column: int, ax: Any) -> None:
    """Of the free motion, with a numbered line at each mode."""
    from scipy.signal import periodogram

    size = int(min(2 * free.lengths.max(), 2**18))
    signals = (free.recorded(k, 0, size)[:, column].astype(float) for k in range(min(len(free), _RUNS)))
    rate = 1 / (free.dt * seconds_in(free.time_unit))
    found = [periodogram(np.nan_to_num(x - np.nanmean(x)), rate, ("tukey", 0.05), size) for x in signals if len(x) > 1]
    hertz, power = found[0][0], np.mean([p for _, p in found], 0)
    modes = {j: f for j, f in enumerate(model.spectrum.hertz) if not model.spectrum.modes[j].artefact}
    shown = (hertz > 0) & (hertz < (3 * max(modes.values(), default=0.0) or np.inf))
    block = -(-int(shown.sum()) // _POINTS) or 1
    edges = np.arange(0, shown.sum(), block)
    ax.semilogy(hertz[shown][edges], np.maximum.reduceat(power[shown], edges) + 1e-300, color="0.3", linewidth=0.7)
    for j, frequency in modes.items():
        ax.axvline(frequency, color="C0" if j in model.modes else "0.6", linewidth=0.9, alpha=0.7, zorder=0)
        ax.annotate(f" {j}", (frequency, 0.98), xycoords=("data", "axes fraction"), va="top", color="C0")


def measured_response(data: Dataset, column: int) -> tuple[Array, Array]:
    """Frequencies in radians a sample, and one channel's response (frequencies, inputs), NaN where none was excited.

    It is the H1 estimate, averaged over the runs and over neighbouring lines. It needs no taper, so it suits hits.
    """
    size, pieces = int(min(data.lengths.max(), _SAMPLES)), data.pieces(_SAMPLES)
    batch = data.chunk(pieces[spread(len(pieces), min(_RUNS, 4 * _SAMPLES // size))]).recorded()
    runs = np.split(np.c_[batch.states[:, column], batch.inputs / batch.inputs.std(0)], batch.edges[1:-1])
    lines = np.array([np.fft.rfft(run - np.median(run, 0), size, 0)[1:] for run in runs])
    count = batch.inputs.shape[1]
    width = max(-(-3 * count // len(runs)), -(-lines.shape[1] // _POINTS))
    bands = lines[:, : lines.shape[1] // width * width].reshape(len(runs), -1, width, 1 + count)
    powers = np.einsum("rbli,rblj->bij", bands.conj(), bands)
    found = (np.linalg.pinv(powers[:, 1:, 1:], 1e-8) @ powers[:, 1:, :1])[..., 0] / batch.inputs.std(0)
    excited = np.einsum("bii->bi", powers[:, 1:, 1:]).real
    rates = 2 * np.pi * (width * np.arange(len(powers)) + (width + 1) / 2) / size
    return rates, np.where(excited > _SILENT * (excited**2).sum(0) / excited.sum(0), found, np.nan)


def frequency_response(
    model: Model, measured: tuple[Array, Array], data: Dataset, column: int, k: int, ax: Any
) -> None:
    """To input k, over the band that it excites."""
    rates, found = measured[0] / data.dt, measured[1][:, k]
    band, scale = rates[np.isfinite(found)], 1 / (2 * np.pi * seconds_in(data.time_unit))
    fine = np.linspace(band.min(), band.max(), _POINTS)
    ax.semilogy(scale * rates, np.abs(found), color="0.6", linewidth=0.7, label="measured")
    ax.semilogy(scale * fine, np.abs(model.frequency_response(fine)[:, column, k]), color="C0", label="model")


def shapes(model: Model, curves: dict[int, Backbone], channel: int | None, ax: Any) -> Array:
    """Each mode's part in phase with its largest channel, at mid range. Returns the channels drawn."""
    found = {j: model.shape(float(np.mean(c.supported)), channel=channel, mode=j) for j, c in curves.items()}
    scaled = {j: shape.real / np.abs(shape).max() for j, shape in found.items()}
    shown = np.sort(np.argsort(-np.abs(list(scaled.values())).max(0))[:_CHANNELS])
    for k, (j, shape) in enumerate(scaled.items()):
        width = 0.8 / len(scaled)
        ax.bar(np.arange(len(shown)) + (k + 0.5) * width - 0.4, shape[shown], width, label=f"mode {j}")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.legend(fontsize="small")
    return shown


def counted(model: Model, free: Dataset, curve: Backbone, columns: slice) -> Backbone:
    """Frequency and damping over groups of cycles of the band-passed record. They owe the model only the band."""
    rate, rows = float(np.median(curve.frequency)) * free.dt, [np.zeros((0, 3))]
    gaps = np.abs([m.frequency * free.dt - rate for m in model.spectrum.modes if not m.artefact] + [2 * rate])
    gaps = np.r_[np.sort(gaps)[1:], np.abs(np.atleast_1d(model.forcing_frequency or 0.0) * free.dt - rate)]
    life = 3 / (abs(float(np.median(curve.decay_rate))) * free.dt + 1e-300)
    hop = (
        int(
            max(
                np.pi / rate,
                min(3 * np.pi / (gaps.min() + 1e-300), life / 8),
                min(life, free.lengths.max()) / _COUNTS / 8,
            )
        )
        + 1
    )
    hop = max(min(hop, int(1 / (np.ptp(curve.frequency) * free.dt + 1e-300))), int(np.pi / rate) + 1)
    for k in range(min(len(free), _RUNS)):
        x, phase = free.run(k)
        x = (x if phase is None else x - model.torus(phase))[:, columns].T
        frames = demodulate(np.nan_to_num(x), np.isfinite(x), np.exp(1j * rate * np.arange(x.shape[1])), hop)[0]
        group = max(int(min(life, x.shape[1]) / _COUNTS / hop), OVERLAP)
        for first in range(0, frames.shape[1] - group, group):
            part = frames[:, first : first + group + 1]
            if (size := np.linalg.norm(part, axis=0)).all():
                turn = np.unwrap(np.angle(part[:, 0].conj() @ part))
                slope = np.polyfit(np.arange(group + 1.0) * hop * free.dt, np.c_[np.log(size), turn], 1)[0]
                rows.append(
                    np.array([[np.exp(np.log(size).mean()) / np.sqrt(2), rate / free.dt + slope[1], -slope[0]]])
                )
    amplitude, frequency, decay = np.vstack(rows).T
    use = amplitude > max(curve.supported[0], curve.supported[1] / 20)
    return Backbone(
        amplitude[use], frequency[use], decay[use] / frequency[use], curve.supported, time_unit=curve.time_unit
    )
