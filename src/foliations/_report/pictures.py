"""The report's own pictures, which compare the model with the record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import plot
from .._analysis.backbone import Backbone
from .._data.batch import spread
from .._data.dataset import Dataset
from .._data.units import one_hertz
from .._model.model import Model, record_of
from .._records.frames import OVERLAP, demodulate
from .._types import Array
from ..plot._canvas import finish, literal
from .spectra import Spectra

_POINTS = 3000  # of a line; more cannot be seen. Convention.
_MOST_RUNS = 40  # that go into a picture. Budget.
_NAMED_CHANNELS = 24  # a shape with more is drawn as a line, without names. Convention.
_NAME_LENGTH = 16  # characters of a channel's name that are shown. Convention.
_HORIZONTAL_CHARACTERS = 30  # names with more characters in all are set vertically. Convention.
_ONE_ROW_MODES = 5  # more modes have their numbers in two rows. Convention.
_LEAST_QUADRATURE = 0.05  # a part in quadrature below this share of the largest motion is not drawn. Convention.
_LOG_AXIS_RATIO = 30.0  # the ratio of frequencies from which their axis is logarithmic. Convention.
_SAMPLES = 2**17  # of a run, in a spectrum. Budget.
_LEAST_POWER = 1e-3  # below this share of an input's usual power, the ratio of spectra is noise. Empirical (shaker).
_CYCLE_GROUPS = 14  # points of counted cycles in the time for which the largest decay is seen. Convention.
_VISIBLE_DECAYS = 3  # that time, in decay times. Convention.
_COUNTED_RANGE = 20  # cycles that are this many times below the largest supported amplitude are not shown. Convention.


def record(model: Model, data: Dataset, run: int, column: int, ax: Any) -> None:
    """Draw one run as it was read, and shade the stretches that were used."""
    signal = data.recorded(run)[:, column].astype(float)
    block = -(-len(signal) // _POINTS)
    stretches = record_of(model).stretches
    parts = np.pad(signal, (0, -len(signal) % block), "edge").reshape(-1, block)
    time = data.starts[run] + data.dt * block * np.arange(len(parts))
    ax.plot(np.repeat(time, 2), np.c_[np.fmin.reduce(parts, 1), np.fmax.reduce(parts, 1)].ravel(), color="0.3", lw=0.6)
    for _, first, stop in [(run, 0, len(signal))] if stretches is None else stretches[stretches[:, 0] == run]:
        ax.axvspan(*data.starts[run] + data.dt * np.array([first, stop - 1]), color="C2", alpha=0.18, linewidth=0)


def spectra(model: Model, found: Spectra, ax: Any) -> None:
    """Draw the measured and the modelled spectrum, with a number at each mode and a mark at each unexplained peak."""
    record = record_of(model)
    spectrum = model.spectrum
    modes = {j: spectrum.hertz[j] for j in spectrum.by_frequency if not spectrum.modes[j].artefact}
    peaks = np.array(record.unexplained) / one_hertz(spectrum.time_unit)
    marked = np.array([f for f in (*modes.values(), *peaks) if f > 0] or [found.hertz[-1]])
    wide = marked.max() > _LOG_AXIS_RATIO * marked.min()
    shown = (found.hertz > wide * marked.min() / 2) & (found.hertz < (1.5 if len(marked) > 1 else 3) * marked.max())
    hertz = found.hertz[shown] if shown.sum() > 1 else found.hertz[1:]
    grid = np.geomspace(hertz[0], hertz[-1], _POINTS) if wide else np.linspace(hertz[0], hertz[-1], _POINTS)
    edges = np.unique(np.searchsorted(found.hertz, grid))
    measured, modelled = (np.maximum.reduceat(power[: edges[-1] + 1], edges) + 1e-300 for power in found[1:])
    ax.plot(found.hertz[edges], measured, color="0.65", linewidth=1.6, label="measured")
    ax.plot(found.hertz[edges], modelled, color="C0", linewidth=0.8, label="model")
    ax.set(yscale="log", xscale="log" if wide else "linear")
    ax.set_ylim(max(np.quantile(measured, 0.02) / 10, measured.max() * 1e-12), 30 * measured.max())
    for row, (j, frequency) in enumerate(modes.items()):
        if frequency > 0:
            colour = "C0" if j in model.modes else "0.5"
            ax.axvline(frequency, color=colour, linewidth=0.6, alpha=0.3, zorder=0)
            place = frequency, 0.98 - 0.07 * (row % 2) * (len(modes) > _ONE_ROW_MODES)
            ax.annotate(str(j), place, xycoords=("data", "axes fraction"), ha="center", va="top", color=colour)
    if len(peaks):
        heights = [found.measured[np.abs(found.hertz - peak) <= 0.02 * peak + found.hertz[1]].max() for peak in peaks]
        ax.plot(peaks, 3 * np.array(heights), "v", color="C3", label="unexplained")


def measured_response(data: Dataset, column: int) -> tuple[Array, Array]:
    """Return frequencies in radians per sample, and one channel's response (frequencies, inputs), NaN if unexcited.

    It is the H1 estimate, averaged over the runs and over neighbouring lines. It needs no taper, so it suits hits.
    """
    size = int(min(data.lengths.max(), _SAMPLES))
    pieces = data.pieces(_SAMPLES)
    batch = data.chunk(pieces[spread(len(pieces), min(_MOST_RUNS, 4 * _SAMPLES // size))]).recorded()
    runs = np.split(np.c_[batch.states[:, column], batch.inputs / batch.inputs.std(0)], batch.edges[1:-1])
    lines = np.array([np.fft.rfft(run - np.median(run, 0), size, 0)[1:] for run in runs])
    count = batch.inputs.shape[1]
    width = max(-(-3 * count // len(runs)), -(-lines.shape[1] // _POINTS))
    bands = lines[:, : lines.shape[1] // width * width].reshape(len(runs), -1, width, 1 + count)
    powers = np.einsum("rbli,rblj->bij", bands.conj(), bands)
    found = (np.linalg.pinv(powers[:, 1:, 1:], 1e-8) @ powers[:, 1:, :1])[..., 0] / batch.inputs.std(0)
    excited = np.einsum("bii->bi", powers[:, 1:, 1:]).real
    rates = 2 * np.pi * (width * np.arange(len(powers)) + (width + 1) / 2) / size
    return rates, np.where(excited > _LEAST_POWER * (excited**2).sum(0) / excited.sum(0), found, np.nan)


def frequency_response(
    model: Model, measured: tuple[Array, Array], data: Dataset, column: int, k: int, ax: Any
) -> None:
    """Draw the measured and the modelled response to input k, over the band that it excites."""
    rates = measured[0] / data.dt
    found = measured[1][:, k]
    band = rates[np.isfinite(found)]
    scale = 1 / one_hertz(data.time_unit)
    fine = np.linspace(band.min(), band.max(), _POINTS)
    ax.semilogy(scale * rates, np.abs(found), color="0.6", linewidth=0.7, label="measured")
    ax.semilogy(scale * fine, np.abs(model.frequency_response(fine)[:, column, k]), color="C0", label="model")


def shapes(channels: Sequence[str], found: dict[str, Array], ax: Any) -> None:
    """Draw one mode's shape in each test, as the part in phase with its largest channel. Dots show any quadrature."""
    places = np.arange(len(channels))
    for k, (label, shape) in enumerate(found.items()):
        if len(channels) > _NAMED_CHANNELS:
            ax.plot(places, shape.real, color=f"C{k}", label=label or None)
        else:
            width = 0.8 / len(found)
            ax.bar(places + (k + 0.5) * width - 0.4, shape.real, width, color=f"C{k}", label=label or None)
    if len(found) == 1 and np.abs(shape.imag).max() > _LEAST_QUADRATURE:
        ax.plot(places, shape.imag, ".", color="0.2", label="in quadrature")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set_ylim(-1.1, 1.1)
    if len(channels) <= _NAMED_CHANNELS:
        names = [literal(name if len(name) <= _NAME_LENGTH else "…" + name[1 - _NAME_LENGTH :]) for name in channels]
        ax.set_xticks(
            places, names, rotation=90 if sum(map(len, names)) > _HORIZONTAL_CHARACTERS else 0, fontsize="small"
        )
    finish(ax, "channel" if len(channels) > _NAMED_CHANNELS else "", "relative motion")


def over_cycles(curve: Backbone, cycles: Backbone | None, damping: bool, ax: Any) -> None:
    """Draw a backbone's frequency or its `damping`, over the counted cycles if there are any."""

    def values(own: Backbone) -> Array:
        return 100 * own.damping_ratio if damping else own.hertz

    counts = cycles is not None and len(cycles.amplitude)
    (plot.damping if damping else plot.backbone)(curve, ax=ax, label="model" if counts else None)
    shown = values(curve)
    if curve.frequency_band is not None and curve.damping_band is not None:
        shown = np.ravel(values(replace(curve, frequency=curve.frequency_band, damping_ratio=curve.damping_band)))
    if cycles is not None and counts:
        ax.plot(values(cycles), cycles.amplitude, ".", color="0.45", markersize=4, label="counted cycles", zorder=0)
        shown = np.r_[shown, np.quantile(values(cycles), (0.1, 0.9))]
        ax.legend(fontsize="small")
    keep_flat(ax, shown, damping)


def keep_flat(ax: Any, shown: Array, damping: bool) -> None:
    """Set axis limits that hold these values, and in which a flat curve looks flat."""
    if np.isfinite(shown).all():
        room = max((0.1 if damping else 1e-3) * float(np.abs(shown).mean()), np.ptp(shown) / 4)
        ax.set_xlim(shown.min() - room, shown.max() + room)
    ax.locator_params(axis="x", nbins=4)


def counted(model: Model, free: Dataset, curve: Backbone, columns: slice) -> Backbone:
    """Measure frequency and damping over groups of cycles of the band-passed record. The model only sets the band."""
    rate = float(np.median(curve.frequency)) * free.dt
    rows = [np.zeros((0, 3))]
    gaps = np.abs([m.frequency * free.dt - rate for m in model.spectrum.modes if not m.artefact] + [2 * rate])
    gaps = np.r_[np.sort(gaps)[1:], np.abs(np.atleast_1d(model.forcing_frequency or 0.0) * free.dt - rate)]
    life = _VISIBLE_DECAYS / (abs(float(np.median(curve.decay_rate))) * free.dt + 1e-300)
    to_separate_modes = min(3 * np.pi / (gaps.min() + 1e-300), life / 8)
    to_fill_groups = min(life, free.lengths.max()) / _CYCLE_GROUPS / 8
    hop = int(max(np.pi / rate, to_separate_modes, to_fill_groups)) + 1
    hop = max(min(hop, int(1 / (np.ptp(curve.frequency) * free.dt + 1e-300))), int(np.pi / rate) + 1)
    for k in range(min(len(free), _MOST_RUNS)):
        x, phase = free.run(k)
        x = (x if phase is None else x - model.torus(phase))[:, columns].T
        frames = demodulate(np.nan_to_num(x), np.isfinite(x), np.exp(1j * rate * np.arange(x.shape[1])), hop)[0]
        group = max(int(min(life, x.shape[1]) / _CYCLE_GROUPS / hop), OVERLAP)
        for first in range(0, frames.shape[1] - group, group):
            part = frames[:, first : first + group + 1]
            size = np.linalg.norm(part, axis=0)
            if size.all():
                turn = np.unwrap(np.angle(part[:, 0].conj() @ part))
                slope = np.polyfit(np.arange(group + 1.0) * hop * free.dt, np.c_[np.log(size), turn], 1)[0]
                rows.append(
                    np.array([[np.exp(np.log(size).mean()) / np.sqrt(2), rate / free.dt + slope[1], -slope[0]]])
                )
    amplitude, frequency, decay = np.vstack(rows).T
    use = amplitude > max(curve.supported[0], curve.supported[1] / _COUNTED_RANGE)
    return Backbone(
        amplitude[use], frequency[use], decay[use] / frequency[use], curve.supported, time_unit=curve.time_unit
    )
