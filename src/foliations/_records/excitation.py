"""Signals and measured inputs, checked and scaled for a fit."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import Batch, spread
from .._data.dataset import Dataset
from .._exceptions import DataError
from .._types import Array

_SAMPLES, _PIECE = 2**17, 2**13  # that are fitted of larger data, and in one piece of them
_FEWEST = 200  # samples in a run, below which neither its spectrum nor its simulation says much
_SHORTEST = 64  # samples in any stretch that is used, of which the ends only show the input
_MOST_SIGNALS = 8  # more are reduced to their leading components
_LINES = 12  # of the spectrum, which must share 99% of an input's power; a tone spreads over up to six
_ALIKE = 1e-3  # the RMS that is left of an input when the others have explained what they can
_SILENT = 1e-4  # of an input's usual power: a frequency with less was not excited


@dataclass(frozen=True, eq=False)
class Excitation:
    """The user's signals are `mean` + states @ `shapes`, and the inputs `rest` + inputs * `scale`."""

    sample: Batch
    mean: Array
    shapes: Array
    rest: Array
    scale: Array
    power: Array  # of the scaled inputs together, from zero to half the sampling rate

    def excites(self, rate: float) -> bool:
        """Whether the inputs have power within 5% of this frequency, in radians a sample."""
        place = rate / np.pi * (len(self.power) - 1)
        usual = self.power @ self.power / self.power.sum()
        return bool(self.power[int(0.95 * place) : int(1.05 * place) + 2].max() > _SILENT * usual)


def read_excitation(data: Dataset) -> Excitation:
    assert data.inputs is not None
    pieces = data.pieces(_SAMPLES if data.pairs <= _SAMPLES else _PIECE)
    batch = data.beside_inputs(pieces[spread(len(pieces), max(len(pieces) * _SAMPLES // data.pairs, 1))])
    if batch.lengths.max(initial=0) < _FEWEST and batch.pairs < 10 * _FEWEST or not (batch.lengths > _SHORTEST).any():
        raise DataError(
            f"data have too few samples to show how the inputs act. Record a run of {_FEWEST} samples or more, and "
            "better a hundred periods."
        )
    batch = batch.select(batch.lengths > _SHORTEST)
    mean, size, rest, scale = (f(values, 0) for values in (batch.states, batch.inputs) for f in (np.mean, np.std))
    for k in np.flatnonzero(scale <= 1e-12 * np.abs(rest))[:1]:
        raise DataError(
            f"inputs: {data.inputs.names[k]!r} is constant, so its effect cannot be seen. Leave it out; free decays "
            "need no inputs."
        )
    moving = size > 1e-12 * np.abs(mean)
    if not moving.any():
        raise DataError("states never move: every channel is constant. Check that the response was recorded.")
    signals, inputs = ((batch.states - mean)[:, moving] / size[moving]), (batch.inputs - rest) / scale
    if np.linalg.eigvalsh(inputs.T @ inputs / len(inputs))[0] < _ALIKE**2:
        raise DataError("inputs move together, so their effects cannot be told apart. Keep one, or drive each alone.")
    turn = np.eye(signals.shape[1])
    if len(turn) > _MOST_SIGNALS:
        turn = np.linalg.svd(signals[spread(len(signals), 2000)], full_matrices=False)[2][:_MOST_SIGNALS]
    shapes = np.zeros((len(turn), len(size)))
    shapes[:, moving] = turn * size[moving]
    sample = replace(batch, states=signals @ turn.T, inputs=inputs)
    return Excitation(sample, mean, shapes, rest, scale, _power(sample, data.inputs.names))


def _power(batch: Batch, names: tuple[str, ...]) -> Array:
    from scipy.signal import periodogram

    runs, longest = np.split(batch.inputs, batch.edges[1:-1]), int(batch.lengths.max())
    power = sum(len(u) * periodogram(u, window=("tukey", 0.2), nfft=longest, axis=0)[1] for u in runs)
    for name, own in zip(names, np.transpose(power), strict=True):
        lines = np.searchsorted(np.cumsum(np.sort(own)[::-1]), 0.99 * own.sum()) * np.median(batch.lengths) / longest
        if lines < _LINES:
            raise DataError(
                f"inputs: {name!r} is too narrow in frequency, as a steady tone is, to determine a model. Use a sweep, "
                "noise or a multisine across the modes. For transients under a tone, pass forcing_frequency instead."
            )
    return np.sum(power, 1)
