"""The power spectrum of a record, and the model's account of it."""

from typing import NamedTuple

import numpy as np

from .._data.batch import spread
from .._data.dataset import Dataset
from .._data.units import seconds_in
from .._exceptions import DataError
from .._model.model import Model, predicted, record_of
from .._model.recorded import Recorded
from .._types import Array

_MOST_RUNS = 16  # that are forecast. Budget.
_SAMPLES = 2**17  # in all those runs together. Budget.
_TAPERED = 0.05  # the share of a run under the Tukey window's flanks. Convention.
_AVERAGES = 30  # of an ambient record's periodograms, which leave a scatter of 1 / sqrt(30), about a fifth
_SHORTEST_SEGMENT = 64  # samples in each of them, if the record has so many. Convention.


class Spectra(NamedTuple):
    hertz: Array
    measured: Array
    modelled: Array


def forecast_spectra(model: Model, recorded: Recorded, columns: list[int]) -> Spectra:
    """Return the spectra of some free stretches and of their forecasts, summed over these channels."""
    from scipy.signal import periodogram
    from scipy.signal.windows import tukey

    data = recorded.data
    record = record_of(model)
    powers = []
    length = int(min(data.lengths.max(), _SAMPLES))
    rate = 1 / (data.dt * seconds_in(data.time_unit))
    for index in spread(len(data), min(_MOST_RUNS, max(_SAMPLES // length, 1))).tolist():
        start = recorded.start(record, index)
        if start is not None:
            measured = data.run(index)[0][start.first :][:length, columns]
            fixed = model if record.span is None else model.at(data.parameter[index])
            both = np.array([measured, predicted(fixed, start, len(measured))[:, columns]])
            known = np.isfinite(both).all(0)
            centred = np.where(known, both - np.mean(np.where(known, both, 0.0), 1, keepdims=True), 0.0)
            taper = tukey(len(measured), _TAPERED)
            if data.inputs is None:  # a heavily damped mode shows only at the very start of a decay
                taper[: len(taper) // 2] = 1.0
            hertz, power = periodogram(centred, rate, taper, 2 * length, axis=1)
            powers.append(power.sum(2))
    if not powers:
        raise DataError("no run has a complete state to start from.")
    return Spectra(hertz, *np.mean(powers, 0))


def ambient_spectra(model: Model, data: Dataset, columns: list[int]) -> Spectra:
    """Return an ambient record's spectrum, and the modes' peaks above a flat floor.

    The forces are unknown, so each peak gets the level that fits best.
    """
    from scipy.optimize import nnls
    from scipy.signal import welch

    signals = data.recorded(int(data.lengths.argmax()), 0, 8 * _SAMPLES)[:, columns].astype(float)
    centred = np.nan_to_num(signals - np.nanmean(signals, 0))
    rate = 1 / (data.dt * seconds_in(data.time_unit))
    hertz, power = welch(
        centred, rate, nperseg=max(2 * len(centred) // _AVERAGES, min(len(centred), _SHORTEST_SEGMENT)), axis=0
    )
    measured = power.sum(1) + 1e-300
    turn = np.exp(2j * np.pi * hertz / rate)
    poles = np.exp(data.dt * np.array([model.spectrum.modes[j].exponent for j in model.modes]))[:, None]
    peaks = np.abs((turn - poles) * (turn - poles.conj())) ** -2
    # A sensor may read displacement or its rates, whose skirts differ.
    terms = np.vstack([peaks, peaks * np.abs(turn - 1) ** 4, np.ones(len(turn))])
    relative = terms / measured
    sizes = np.linalg.norm(relative, axis=1)
    levels = nnls((relative / sizes[:, None]).T, np.ones(len(turn)))[0] / sizes
    return Spectra(hertz, measured, levels @ terms)
