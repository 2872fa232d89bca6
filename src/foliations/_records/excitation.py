"""Signals and measured inputs, checked and scaled for a fit."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._data.batch import Batch, edges_of, spread
from .._data.dataset import Dataset
from .._data.runs import Run
from .._exceptions import DataError, TooLargeError, listed
from .._types import Array
from .symptoms import ignores_its_inputs

_SAMPLES = 2**17  # samples of larger data that settle the model before the passes over all of them. Budget.
_PIECE = 2**13  # samples in one piece of those. Budget.
_FEWEST_SAMPLES = 200  # in a shorter run, neither the spectrum nor a simulation says much. Empirical (shaker).
_FEWEST_IN_ALL = 10 * _FEWEST_SAMPLES  # samples in all that make up for such short runs. Empirical (shaker).
_SHORTEST = 64  # a stretch that is used has more samples; its ends only show the input. Empirical (shaker).
_MOST_SIGNALS = 32  # more signals are reduced to this many leading components. Budget.
_COMPONENT_SAMPLES = 2000  # samples from which those components are found. Budget.
_MOST_INPUTS = 64  # the normal equations grow with the square of inputs times states, to 0.3 GB at this many. Budget.
# Spectral lines that must share the bulk of an input's power; a tone spreads over up to six. Empirical (shaker).
_FEWEST_LINES = 12
_BULK_POWER = 0.99  # share of an input's power that is that bulk. Empirical (shaker).
_TAPER = 0.2  # share of a run that the Tukey window tapers for that spectrum. Empirical (shaker).
# A channel whose standard deviation is below this share of its value is constant. Empirical (shaker).
_CONSTANT = 1e-12
_COLLINEAR = 1e-3  # inputs of unit RMS are collinear if some unit combination has less RMS. Empirical (shaker).
_RARE = 0.002  # share of the samples at either extreme that lies outside an input's range. Empirical (shaker).
_INPUT_AT_REST = 0.02  # share of its largest value below which an input is at rest. Empirical (shaker).
_MOTION_AT_REST = 0.1  # the same for the motion, whose sensors are noisier. Empirical (shaker).
# Times the median of a force's noise, or 5.4 standard deviations, that a hit exceeds. Empirical (shaker).
_ABOVE_NOISE = 8.0
_FLANK = 3  # samples on either side of a hit, in which it may lie below that. Empirical (shaker).
_HIT_SHARE = 0.1  # share of a run that hits take at most. Empirical (shaker).
_RUNNING = 0.5  # an input of unit RMS runs if its median size is above this; Gaussian noise has 0.67. Convention.
# Amid louder noise they take a smaller share, unlike a burst beside a quiet excitation. Empirical (shaker).
_NOISY_HIT_SHARE = 0.01
_CLEAR_HIT = 3.0  # their peak is then this many times the level that a hit exceeds. Empirical (shaker).
# Samples of rest before a hit, in which a lightly damped mode would show that it already rang. Empirical (shaker).
_LEAD_IN = 512
_SHORT_LEAD_IN = _LEAD_IN // 16  # samples before a hit that are too few to show the state of rest. Empirical (shaker).
_LEVEL_TAPS = 96  # the most taps of the filter that takes the ringing off a run's level. Budget.
_LEVEL_WINDOWS = 512  # places at which it is fitted and applied. Budget.
# A frequency with less than this share of the inputs' usual power was not excited. Empirical (shaker).
_UNEXCITED = 1e-4
_BAND_LOW = 0.95  # times a frequency: the lower edge of the band in which that power is sought. Empirical (shaker).
_BAND_HIGH = 1.05  # the upper edge of the same band. Empirical (shaker).
_NAMED_MARGIN = 10  # an input is named if its share of the dependence is this many times `_COLLINEAR`. Convention.


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's signals are `mean` + states @ `shapes`, and the inputs `rest` + inputs * `scale`."""

    mean: Array
    shapes: Array
    projection: Array  # from the user's signals about their mean to the states
    rest: Array
    scale: Array

    def of(self, batch: Batch) -> tuple[Batch, Array]:
        """Return the recorded stretches scaled as they are fitted, and whether each starts at rest."""
        batch = batch.select(batch.lengths > _SHORTEST)
        if not batch.pairs:
            return batch, np.zeros(0, bool)
        states = (batch.states - self.mean) @ self.projection.T
        runs = (np.split(values, batch.edges[1:-1]) for values in ((batch.inputs - self.rest) / self.scale, states))
        inputs = np.vstack(list(map(windowed_force, *runs)))
        return _with_more_rest(replace(batch, states=states, inputs=inputs))


@dataclass(frozen=True, eq=False)
class Excitation:
    sample: Batch
    at_rest: Array  # whether each stretch starts at rest
    scaling: Scaling
    whole: bool  # whether the sample holds all the data
    idle: Array  # the inputs at which modes are taken: zero, unless they never come near it
    power: Array  # of the scaled inputs together, from zero to half the sampling rate

    def runs(self, shown: Array) -> tuple[Run, ...]:
        """Return the stretches in the user's units, with all their inputs but only the `shown` samples of signals.

        The rest before a hit is shown too, so that a forecast starts there and not in the midst of large motion.
        """
        sample = self.sample
        none = np.zeros(0)
        runs = []
        for number, rows in zip(sample.runs.tolist(), map(slice, sample.edges[:-1], sample.edges[1:]), strict=True):
            if not shown[rows].any():
                continue
            calm = _starts_at_rest(sample.states[rows], sample.inputs[rows])
            signals = self.scaling.mean + sample.states[rows] @ self.scaling.shapes
            signals[calm:][~shown[rows][calm:]] = np.nan
            runs.append(Run(number, signals, none, none, self.scaling.rest + sample.inputs[rows] * self.scaling.scale))
        return tuple(runs)

    def excites(self, rate: float) -> bool:
        """Whether the inputs have power within 5% of this frequency, in radians a sample."""
        place = rate / np.pi * (len(self.power) - 1)
        usual = self.power @ self.power / self.power.sum()
        return bool(self.power[int(_BAND_LOW * place) : int(_BAND_HIGH * place) + 2].max() > _UNEXCITED * usual)


def read_excitation(data: Dataset) -> Excitation:
    assert data.inputs is not None
    if data.inputs.signals > _MOST_INPUTS:
        raise TooLargeError(
            f"inputs has {data.inputs.signals} columns, and at most {_MOST_INPUTS} can be fitted. Check that inputs "
            "and states are not swapped, or pass the inputs' leading principal components."
        )
    pieces = data.pieces(_SAMPLES if data.pairs <= _SAMPLES else _PIECE)
    batch = data.chunk(pieces[spread(len(pieces), max(len(pieces) * _SAMPLES // data.pairs, 1))]).recorded()
    if (
        batch.lengths.max(initial=0) < _FEWEST_SAMPLES
        and batch.pairs < _FEWEST_IN_ALL
        or not (batch.lengths > _SHORTEST).any()
    ):
        raise DataError(
            f"data have too few samples to show how the inputs act. Record a run of {_FEWEST_SAMPLES} samples or "
            "more, and better a hundred periods."
        )
    batch = batch.select(batch.lengths > _SHORTEST)
    mean = batch.states.mean(0)
    size = batch.states.std(0)
    rest = np.median(batch.inputs, 0)
    scale = batch.inputs.std(0)
    for k in np.flatnonzero(scale <= _CONSTANT * np.abs(rest))[:1]:
        raise DataError(
            f"inputs: {data.inputs.names[k]!r} is constant, so its effect cannot be seen. Leave it out; free decays "
            "need no inputs."
        )
    moving = size > _CONSTANT * np.abs(mean)
    if not moving.any():
        raise DataError("states never move: every channel is constant. Check that the response was recorded.")
    signals = (batch.states - mean)[:, moving] / size[moving]
    inputs = (batch.inputs - rest) / scale
    _require_independent(inputs, data.inputs.names)
    rotation = np.eye(signals.shape[1])
    if len(rotation) > _MOST_SIGNALS:
        rotation = np.linalg.svd(signals[spread(len(signals), _COMPONENT_SAMPLES)], full_matrices=False)[2][
            :_MOST_SIGNALS
        ]
    shapes, projection = np.zeros((2, len(rotation), len(size)))
    shapes[:, moving] = rotation * size[moving]
    projection[:, moving] = rotation / size[moving]
    scaling = Scaling(mean, shapes, projection, rest, scale)
    sample, at_rest = scaling.of(batch)
    power = _power(sample, at_rest, data.inputs.names)
    low, high = np.quantile(batch.inputs, (_RARE, 1 - _RARE), axis=0)
    idle = np.where((low > 0) | (high < 0) | _hammers(batch.inputs), rest, 0.0)
    return Excitation(sample, at_rest, scaling, data.pairs <= _SAMPLES, idle, power)


def _require_independent(inputs: Array, names: tuple[str, ...]) -> None:
    sizes, mixes = np.linalg.eigh(np.atleast_2d(np.cov(inputs.T)))
    if sizes[0] < _COLLINEAR**2:
        alike = [
            repr(name)
            for name, share in zip(names, np.abs(mixes[:, 0]), strict=True)
            if share > _NAMED_MARGIN * _COLLINEAR
        ]
        raise DataError(
            f"inputs: {listed(alike)} move together, so their effects cannot be told apart. Leave one out, or drive "
            "each alone."
        )


def _hits(inputs: Array) -> Array | None:
    """Return the samples at which a run's inputs (time, inputs) strike it, or None if they drive it for longer.

    If there are several, each has unit RMS over all the runs.
    """
    sizes = np.abs(inputs - np.median(inputs, 0))
    usual = np.median(sizes, 0)
    hardest = sizes.max(0).argmax()
    if (np.delete(usual, hardest) > _RUNNING).any():
        return None
    size = sizes.max(1)
    loud = size > _INPUT_AT_REST * size.max()
    if 0 < loud.mean() < _HIT_SHARE:
        return np.flatnonzero(loud)
    noise = _ABOVE_NOISE * usual[hardest]
    loud = size > noise
    return np.flatnonzero(loud) if size.max() > _CLEAR_HIT * noise and loud.mean() < _NOISY_HIT_SHARE else None


def _hammers(inputs: Array) -> Array:
    """Return which of the inputs (time, inputs) are idle between hits."""
    return np.array([_hits(own[:, None]) is not None for own in inputs.T])


def windowed_force(inputs: Array, signals: Array) -> Array:
    """Return the inputs without the noise of a hammer's sensor between hits, unless the signals respond to it.

    That noise moved nothing, and a fit would learn to gate it.
    """
    from scipy.ndimage import binary_dilation

    if not np.isfinite(inputs).all():
        return inputs
    struck = _hammers(inputs) | (_hits(inputs) is not None)
    if not struck.any():
        return inputs
    rest = np.median(inputs, 0)
    size = np.abs(inputs - rest)
    kept = binary_dilation(size > _ABOVE_NOISE * np.median(size, 0), np.ones((2 * _FLANK + 1, 1), bool))
    if ignores_its_inputs(signals, np.where(kept, np.nan, inputs)[:, struck]) is False:
        return inputs
    return np.where(kept | ~struck, inputs, rest)


def _starts_at_rest(signals: Array, inputs: Array) -> int:
    """Return for how many samples the run rests before its first hit, or 0 if it does not.

    Only the first half of the wait counts, because a filter also rings before the hit.
    """
    if (hits := _hits(inputs)) is None:
        return 0
    calm = max(int(hits[0]) // 2, 1)
    motion = np.linalg.norm(signals - np.median(signals, 0), axis=1)
    return calm if motion[:calm].mean() < _MOTION_AT_REST * motion.max() else 0


def _level(signals: Array) -> Array:
    """Return the level that each signal rings about.

    The median of a few periods is off by more than the noise, and a fit would follow that step with slow poles. So the
    ringing is first removed by the filter of least output that passes a constant (Capon 1969).
    """
    length = min(len(signals) // 2, _LEVEL_TAPS)
    windows = sliding_window_view(signals.T, length, 1)
    windows = windows[:, spread(windows.shape[1], _LEVEL_WINDOWS)]
    centred = (windows - windows.mean(1, keepdims=True)).reshape(-1, length)
    gram = centred.T @ centred
    taps = np.linalg.solve(gram + (1e-10 * np.trace(gram) + 1e-100) * np.eye(length), np.ones(length))
    return np.median(windows @ taps / taps.sum(), 1)


def _with_more_rest(batch: Batch) -> tuple[Batch, Array]:
    """Return the batch with samples of rest put before each early hit, and which runs start at rest.

    Otherwise the run's unknown initial state could stand in for the hit.
    """
    parts = []
    resting = []
    for y, u in zip(*(np.split(values, batch.edges[1:-1]) for values in (batch.states, batch.inputs)), strict=True):
        calm = _starts_at_rest(y, u)
        resting.append(calm)
        count = max(min(len(y) // 4, _LEAD_IN) - calm, 0) if calm else 0
        level = y[: max(calm, 1)].mean(0) if calm > _SHORT_LEAD_IN or not count else _level(y)
        parts.append(np.vstack([np.tile(np.r_[level, np.median(u, 0)], (count, 1)), np.c_[y, u]]))
    states, inputs = np.hsplit(np.vstack(parts), [batch.states.shape[1]])
    edges = edges_of(np.array([len(part) for part in parts]))
    return Batch(states.copy(), edges, batch.runs, inputs=inputs.copy()), np.array(resting) > 0


def _power(batch: Batch, at_rest: Array, names: tuple[str, ...]) -> Array:
    """Return the inputs' summed power spectrum, and refuse inputs that cannot determine a model."""
    from scipy.signal import periodogram

    runs = np.split(batch.inputs, batch.edges[1:-1])
    longest = int(batch.lengths.max())
    hits = [_hits(run) for run in runs]
    if not at_rest.any() and all(own is not None and own[-1] < _SHORT_LEAD_IN for own in hits):
        raise DataError(
            "inputs: each run's hit lies at its very start, so the motion before it is unknown. Record a few samples "
            "before the hit, with a pre-trigger, or leave the force out and fit the decays."
        )
    windows = [("tukey", _TAPER if own is None else 0.0) for own in hits]  # a taper would hide an early hit
    power = sum(len(u) * periodogram(u, 1, own, longest, axis=0)[1] for u, own in zip(runs, windows, strict=True))
    for name, own in zip(names, np.transpose(power), strict=True):
        lines = (
            np.searchsorted(np.cumsum(np.sort(own)[::-1]), _BULK_POWER * own.sum()) * np.median(batch.lengths) / longest
        )
        if lines < _FEWEST_LINES:
            raise DataError(
                f"inputs: {name!r} is too narrow in frequency, as a steady tone is, to determine a model. Use a sweep, "
                "noise or a multisine across the modes. For transients under a tone, pass forcing_frequency instead."
            )
    return np.sum(power, 1)
