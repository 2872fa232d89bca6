"""The poles of signals without measured inputs, by subspace fits.

Windows of successive samples span the free motions of the state, and a shift by one sample gives their exponents. One
window cannot suit all frequencies, so the fit is repeated on ever coarser samples, and each answers for an octave.
Time counts in the original samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Array
from .._work import worked
from .hankel import hankel_gram

_COLUMNS = 240  # samples times channels in a horizon; the cost grows with their cube. Budget.
_LONGEST_HORIZON = 120  # samples in a horizon, about eleven periods at the lowest handover frequency. Budget.
_SHORTEST_HORIZON = 4  # samples in a horizon: two for one mode of one channel, one for an offset, one for the shift
_MOST_VIEWS = 20  # principal components of the channels that are fitted. Budget.
_RANK = 1e-13  # eigenvalues of a Gram matrix below this share of the largest count as zero. Empirical (decays, plates).
# With fewer windows for each column, what chance gives is as large as any state. Empirical (decays, plates).
_WINDOWS_PER_COLUMN = 2
# A state must exceed the most that noise gives in independent windows by this factor, since overlapping ones add a
# little. Empirical (decays, plates).
_CHANCE_MARGIN = 1.15
# A decay is fitted over this many times the span in which it stands out best, which is 0.6 of its decay time.
# Empirical (decays, plates).
_DECAY_SPANS = 16
# Windows for each column that are always kept; up to this many, more add little to what chance gives.
# Empirical (decays, plates).
_AMPLE_WINDOWS = 64
# Samples that a run needs at a coarser scale, whose filter takes its first 13. Empirical (decays, plates).
_FEWEST_SAMPLES = 200
_DECIMATION = 2  # the ratio of successive scales' steps, so that each answers for an octave
_FILTER_SPAN = 13  # coarser samples that the low-pass filter spans. Empirical (decays, plates).
_KAISER_BETA = 10.0  # the shape of its Kaiser window. Empirical (decays, plates).
# This many times a decay rate counts as a frequency in the choice of scale: a faster decay is mostly over within the
# low-pass filter. Empirical (decays, plates).
_DECAY_AS_FREQUENCY = 13.0
# Radians a sample, between which the next coarser fit takes over. Empirical (decays, plates).
_HANDOVER = np.pi / 5.5, np.pi / 4
_HANDOVER_POINTS = 64  # frequencies in that range that are tried. Budget.
# Radians that are added to a pole's distance from a handover, to bound its weight. Empirical (decays).
_LEAST_DISTANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Poles:
    """Poles, one of each conjugate pair. Under steady random forces, each shape holds the channels' RMS amplitudes."""

    exponents: Array
    shapes: Array  # (poles, channels)

    def only(self, chosen: Array) -> "Poles":
        return Poles(self.exponents[chosen], self.shapes[chosen])


@dataclass(frozen=True, eq=False)
class Scale:
    """Runs (channels, time) at every `step`-th sample. `views @ run` gives the mixes of channels that are fitted."""

    runs: list[Array]
    step: int
    horizon: int
    views: Array

    def gram(self, runs: Sequence[Array], horizons: int) -> tuple[Array, int]:
        """Returns the Gram matrix of the windows that are so many `horizons` long, and how many there are."""
        length = horizons * self.horizon
        projected = (self.views @ run for run in runs)
        return hankel_gram(projected, len(self.views), length), sum(max(run.shape[1] - length + 1, 0) for run in runs)

    def decay_exponents(self) -> Array:
        """Returns the exponents of all exponentials in free decays, and some that only fit the noise (Kung 1978).

        Their states are the principal components that stand above those of the noise (Marchenko and Pastur 1967).
        """
        gram, windows = self.gram([run[:, : self._decay_length(run)] for run in self.runs], 1)
        sizes, components = np.linalg.eigh(gram)
        count = len(self.views)
        share = len(gram) / windows
        chance = _CHANCE_MARGIN * np.median(sizes) * (1 + np.sqrt(share)) ** 2 / (1 - share / 3)
        states = components[:, sizes > max(chance, _RANK * sizes[-1])]
        multipliers = np.linalg.eigvals(np.linalg.lstsq(states[:-count], states[count:])[0])
        return np.log(multipliers[multipliers.imag >= 0] + (1e-300 + 0j)) / self.step

    def _decay_length(self, run: Array) -> int:
        """Returns how many of a run's samples hold its decay. A long tail of noise would drown a brief one."""
        power = ((self.views @ run) ** 2).sum(0)
        excess = np.cumsum(power - power[len(power) // 2 :].sum() / max(len(power) - len(power) // 2, 1))
        clearest = int((excess / np.sqrt(np.arange(len(power)) + 1)).argmax()) if len(power) else 0
        return max(_DECAY_SPANS * clearest, _AMPLE_WINDOWS * len(self.views) * self.horizon)

    def gains(self, exponents: Array) -> Array:
        """Returns the factor by which the decimation has multiplied each exponential."""
        taps = _low_pass()
        gains = np.ones(len(exponents), complex)
        step = 1
        while step < self.step:
            gains *= np.exp(exponents[:, None] * step * np.arange(len(taps))) @ taps
            step *= _DECIMATION
        return gains

    def ambient_poles(self, gram: Array, windows: int, order: int | None = None) -> tuple[Poles, int]:
        """Returns the poles from the `gram` of a past and a future, and the number of states.

        That `order` is by default all that stand above chance. Under random forces the state is what the past says
        about the future (Akaike 1975, Larimore 1990).
        """
        count = len(self.views)
        size = len(gram) // 2
        worked(gram.size)
        ridge = (1e-12 * gram.trace() / len(gram) + 1e-300) * np.eye(size)
        past = np.linalg.cholesky(gram[:size, :size] + ridge)
        future = np.linalg.cholesky(gram[size:, size:] + ridge)
        cross = solve_triangular(past, gram[:size, size:], lower=True, check_finite=False)
        cross = solve_triangular(future, cross.T, lower=True, check_finite=False)
        squares, variates = np.linalg.eigh(cross @ cross.T)
        if order is None:
            share = size / windows
            # The largest correlation of unrelated noise is Wachter's (1980).
            order = min(int((squares > _CHANCE_MARGIN**2 * 4 * share * (1 - share)).sum()), (size - count) * 2 // 3)
        observability = future @ variates[:, size - order :]
        # The shift is solved for in the metric of the variates, which no channel's unit or colour changes.
        earlier, later = (
            solve_triangular(future[:-count, :-count], rows, lower=True, check_finite=False)
            for rows in (observability[:-count], observability[count:])
        )
        multipliers, vectors = np.linalg.eig(np.linalg.lstsq(earlier, later)[0])
        kept = multipliers.imag >= 0
        exponents = np.log(multipliers[kept] + (1e-300 + 0j)) / self.step
        sizes = 2 * np.sqrt(np.abs(np.linalg.pinv(vectors)[kept]) ** 2 @ np.abs(squares[size - order :]) / windows)
        shapes = np.linalg.pinv(self.views) @ observability[:count] @ vectors[:, kept]
        return Poles(exponents, (shapes * sizes).T + 0j), order


def scales(runs: Sequence[Array], noise: Array, horizons: int) -> Iterator[Scale]:
    """Yields the scales from the finest on, for runs (channels, time) about their rest.

    `noise` is each channel's variance. A window is so many `horizons` long.
    """
    weights = 1 / np.sqrt(noise)
    sizes, components = np.linalg.eigh(sum(run @ run.T for run in runs) * np.outer(weights, weights))
    views = components[:, sizes > _RANK * sizes[-1]][:, -_MOST_VIEWS:].T * weights
    runs = list(runs)
    step = 1
    while len(views) and (horizon := _horizon([run.shape[1] for run in runs], len(views), horizons)):
        yield Scale(runs, step, horizon, views)
        if max(run.shape[1] for run in runs) < _DECIMATION * _FEWEST_SAMPLES:
            return
        runs = [coarser(run) for run in runs]
        step = step * _DECIMATION


def _horizon(lengths: list[int], views: int, spans: int) -> int:
    """Returns the longest horizon that leaves enough windows, each `spans` horizons long. 0 if none does."""
    horizons = np.arange(_SHORTEST_HORIZON, min(_COLUMNS // views, _LONGEST_HORIZON) + 1)
    windows = np.maximum(np.array(lengths)[:, None] - spans * horizons, 0).sum(0)
    return int(horizons[windows >= _WINDOWS_PER_COLUMN * views * horizons * spans].max(initial=0))


@cache
def _low_pass() -> Array:
    """Returns the anti-aliasing filter, which keeps what folds into the lower half of the coarser band below 1e-5."""
    from scipy.signal import firwin

    return firwin(_FILTER_SPAN * _DECIMATION + 1, 1 / _DECIMATION, window=("kaiser", _KAISER_BETA))


def coarser(run: Array) -> Array:
    """Returns the run filtered and decimated, without the filter's start and end, so that an exponential stays one."""
    from scipy.signal import upfirdn

    taps = _low_pass()
    if run.shape[1] < len(taps):
        return run[:, :0]
    return upfirdn(taps, run, 1, _DECIMATION)[:, (len(taps) - 1) // _DECIMATION : -(-run.shape[1] // _DECIMATION)]


def own_bands(found: Sequence[Array]) -> list[Array]:
    """Returns which of its exponents each scale answers for. Scales hand over where neither has a pole near."""
    rates = [np.maximum(exponents.imag, -_DECAY_AS_FREQUENCY * exponents.real) for exponents in found]
    edges = [np.inf]
    for level, pair in enumerate(zip(rates, rates[1:], strict=False)):
        places = np.linspace(*_HANDOVER, _HANDOVER_POINTS)
        crowding = (
            1 / (np.abs(places[:, None] - np.concatenate(pair) * _DECIMATION**level) + _LEAST_DISTANCE) ** 2
        ).sum(1)
        edges.append(places[crowding.argmin()] / _DECIMATION**level)
    return [(low <= own) & (own < high) for own, high, low in zip(rates, edges, [*edges[1:], 0.0], strict=False)]
