"""Signals and measured inputs, checked and scaled for a fit."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import Batch, edges_of, spread
from .._data.dataset import Dataset
from .._data.runs import Run
from .._exceptions import DataError, TooLargeError, listed
from .._types import Array

# of larger data, that settle the model before the passes; in one piece of them
_SAMPLES = 2**17
_PIECE = 2**13
_FEWEST = 200  # samples in a run, below which neither its spectrum nor its simulation says much
_SHORTEST = 64  # samples in any stretch that is used, of which the ends only show the input
_MOST_SIGNALS = 32  # more are reduced to their leading components
_MOST_INPUTS = 64  # the normal equations grow with the square of inputs times states, to 0.3 GB at this many
_LINES = 12  # of the spectrum, which must share 99% of an input's power; a tone spreads over up to six
_ALIKE = 1e-3  # the RMS that is left of an input when the others have explained what they can
_RARE = 0.002  # of the samples: values beyond so few are not reached
_QUIET = 0.02  # of its largest, below which an input is at rest
_NOISE = 8.0  # times the median of a force's noise, which is 5.4 standard deviations
_FLANK = 3  # samples on either side of a hit, in which it may lie below that
_STILL = 0.1  # the same for the motion, whose sensors are noisier
_BRIEF = 0.1  # of a run, that hits take at most
_LEAD = 512  # samples of rest, in which a lightly damped mode would show that it rang before the hit
_SILENT = 1e-4  # of an input's usual power: a frequency with less was not excited


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's signals are `mean` + states @ `shapes`, and the inputs `rest` + inputs * `scale`."""

    mean: Array
    shapes: Array
    projection: Array  # from the user's signals about their mean to the states
    rest: Array
    scale: Array

    def of(self, batch: Batch) -> tuple[Batch, Array]:
        """Recorded stretches as they are fitted, and whether each starts at rest."""
        batch = batch.select(batch.lengths > _SHORTEST)
        if not batch.pairs:
            return batch, np.zeros(0, bool)
        runs = np.split((batch.inputs - self.rest) / self.scale, batch.edges[1:-1])
        inputs = np.vstack([windowed_force(run) for run in runs])
        return _with_more_rest(replace(batch, states=(batch.states - self.mean) @ self.projection.T, inputs=inputs))


@dataclass(frozen=True, eq=False)
class Excitation:
    sample: Batch
    at_rest: Array  # whether each stretch starts so
    scaling: Scaling
    whole: bool  # whether the sample holds all the data
    idle: Array  # the inputs at which modes are taken: zero, unless they never come near it
    power: Array  # of the scaled inputs together, from zero to half the sampling rate

    def runs(self, shown: Array) -> tuple[Run, ...]:
        """The stretches in the user's units, with all their inputs but only the `shown` samples of their signals."""
        signals = np.where(shown[:, None], self.scaling.mean + self.sample.states @ self.scaling.shapes, np.nan)
        inputs = self.scaling.rest + self.sample.inputs * self.scaling.scale
        none = np.zeros(0)
        parts = map(slice, self.sample.edges[:-1], self.sample.edges[1:])
        return tuple(
            Run(number, signals[rows], none, none, inputs[rows])
            for number, rows in zip(self.sample.runs.tolist(), parts, strict=True)
            if shown[rows].any()
        )

    def excites(self, rate: float) -> bool:
        """Whether the inputs have power within 5% of this frequency, in radians a sample."""
        place = rate / np.pi * (len(self.power) - 1)
        usual = self.power @ self.power / self.power.sum()
        return bool(self.power[int(0.95 * place) : int(1.05 * place) + 2].max() > _SILENT * usual)


def read_excitation(data: Dataset) -> Excitation:
    assert data.inputs is not None
    if data.inputs.signals > _MOST_INPUTS:
        raise TooLargeError(
            f"inputs has {data.inputs.signals} columns, and at most {_MOST_INPUTS} can be fitted. Check that inputs "
            "and states are not swapped, or pass the inputs' leading principal components."
        )
    pieces = data.pieces(_SAMPLES if data.pairs <= _SAMPLES else _PIECE)
    batch = data.chunk(pieces[spread(len(pieces), max(len(pieces) * _SAMPLES // data.pairs, 1))]).recorded()
    if batch.lengths.max(initial=0) < _FEWEST and batch.pairs < 10 * _FEWEST or not (batch.lengths > _SHORTEST).any():
        raise DataError(
            f"data have too few samples to show how the inputs act. Record a run of {_FEWEST} samples or more, and "
            "better a hundred periods."
        )
    batch = batch.select(batch.lengths > _SHORTEST)
    mean = batch.states.mean(0)
    size = batch.states.std(0)
    rest = np.median(batch.inputs, 0)
    scale = batch.inputs.std(0)
    for k in np.flatnonzero(scale <= 1e-12 * np.abs(rest))[:1]:
        raise DataError(
            f"inputs: {data.inputs.names[k]!r} is constant, so its effect cannot be seen. Leave it out; free decays "
            "need no inputs."
        )
    moving = size > 1e-12 * np.abs(mean)
    if not moving.any():
        raise DataError("states never move: every channel is constant. Check that the response was recorded.")
    signals = (batch.states - mean)[:, moving] / size[moving]
    inputs = (batch.inputs - rest) / scale
    _require_independent(inputs, data.inputs.names)
    turn = np.eye(signals.shape[1])
    if len(turn) > _MOST_SIGNALS:
        turn = np.linalg.svd(signals[spread(len(signals), 2000)], full_matrices=False)[2][:_MOST_SIGNALS]
    shapes, projection = np.zeros((2, len(turn), len(size)))
    shapes[:, moving] = turn * size[moving]
    projection[:, moving] = turn / size[moving]
    scaling = Scaling(mean, shapes, projection, rest, scale)
    sample, at_rest = scaling.of(batch)
    power = _power(sample, at_rest, data.inputs.names)
    (low, high) = np.quantile(batch.inputs, (_RARE, 1 - _RARE), axis=0)
    idle = np.where((low > 0) | (high < 0), rest, 0.0)
    return Excitation(sample, at_rest, scaling, data.pairs <= _SAMPLES, idle, power)


def _require_independent(inputs: Array, names: tuple[str, ...]) -> None:
    sizes, mixes = np.linalg.eigh(np.atleast_2d(np.cov(inputs.T)))
    if sizes[0] < _ALIKE**2:
        alike = [repr(name) for name, share in zip(names, np.abs(mixes[:, 0]), strict=True) if share > 10 * _ALIKE]
        raise DataError(
            f"inputs: {listed(alike)} move together, so their effects cannot be told apart. Leave one out, or drive "
            "each alone."
        )


def _hits(inputs: Array) -> Array | None:
    """The samples of a run (time, inputs) at which it is struck, unless it is driven for longer."""
    size = np.abs(inputs - np.median(inputs, 0)).max(1)
    loud = size > _QUIET * size.max()
    return np.flatnonzero(loud) if 0 < loud.mean() < _BRIEF else None


def windowed_force(inputs: Array) -> Array:
    """Without the noise of a hammer's sensor between hits, which moved nothing. A fit would learn to gate it."""
    from scipy.ndimage import binary_dilation

    if not np.isfinite(inputs).all() or _hits(inputs) is None:
        return inputs
    rest = np.median(inputs, 0)
    size = np.abs(inputs - rest)
    clear = size > _NOISE * np.median(size, 0)
    return np.where(binary_dilation(clear, np.ones((2 * _FLANK + 1, 1), bool)), inputs, rest)


def _starts_at_rest(signals: Array, inputs: Array) -> int:
    """For how many samples, if the run waits for a hit. A filter rings before that too."""
    if (hits := _hits(inputs)) is None:
        return 0
    calm = max(int(hits[0]) // 2, 1)
    motion = np.linalg.norm(signals - np.median(signals, 0), axis=1)
    return calm * bool(motion[:calm].mean() < _STILL * motion.max())


def _with_more_rest(batch: Batch) -> tuple[Batch, Array]:
    """Before a hit that comes early, for which the run's unknown start could else stand in. Also which runs rest."""
    parts = []
    resting = []
    for y, u in zip(*(np.split(values, batch.edges[1:-1]) for values in (batch.states, batch.inputs)), strict=True):
        resting.append(calm := _starts_at_rest(y, u))
        count = max(min(len(y) // 4, _LEAD) - calm, 0) if calm else 0
        level = y[:calm].mean(0) if calm > _LEAD // 16 else np.median(y, 0)
        parts.append(np.vstack([np.tile(np.r_[level, np.median(u, 0)], (count, 1)), np.c_[y, u]]))
    states, inputs = np.hsplit(np.vstack(parts), [batch.states.shape[1]])
    edges = edges_of(np.array([len(part) for part in parts]))
    return Batch(states.copy(), edges, batch.runs, inputs=inputs.copy()), np.array(resting) > 0


def _power(batch: Batch, at_rest: Array, names: tuple[str, ...]) -> Array:
    from scipy.signal import periodogram

    runs = np.split(batch.inputs, batch.edges[1:-1])
    longest = int(batch.lengths.max())
    hits = [_hits(run) for run in runs]
    if not at_rest.any() and all(own is not None and own[-1] < _LEAD // 16 for own in hits):
        raise DataError(
            "inputs: each run's hit lies at its very start, so the motion before it is unknown. Record a few samples "
            "before the hit, with a pre-trigger, or leave the force out and fit the decays."
        )
    windows = [("tukey", 0.2 * (own is None)) for own in hits]  # a taper would hide an early hit
    power = sum(len(u) * periodogram(u, 1, own, longest, axis=0)[1] for u, own in zip(runs, windows, strict=True))
    for name, own in zip(names, np.transpose(power), strict=True):
        lines = np.searchsorted(np.cumsum(np.sort(own)[::-1]), 0.99 * own.sum()) * np.median(batch.lengths) / longest
        if lines < _LINES:
            raise DataError(
                f"inputs: {name!r} is too narrow in frequency, as a steady tone is, to determine a model. Use a sweep, "
                "noise or a multisine across the modes. For transients under a tone, pass forcing_frequency instead."
            )
    return np.sum(power, 1)
