"""The poles of signals without measured inputs, by canonical variate analysis (Akaike 1975, Larimore 1990).

What past samples say about future ones is the state, and a shift by one sample gives its exponents. That holds for
free decays and under ambient forces alike. One window cannot suit all frequencies, so the fit is repeated on ever
coarser samples, and each answers for two octaves. Time counts in the original samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Array
from .hankel import hankel_gram

_COLUMNS = 240  # samples times channels in the past, and in the future; the cost grows with their cube
_LONGEST = 120  # samples in either: at least seven periods
_MOST_VIEWS = 20  # principal components of the channels
_WINDOWS_A_COLUMN = 5  # with fewer, chance alone gives correlations near 1
_SHORTEST = 4  # samples in the future, which hold one mode of one channel beside an offset
_CHANCE = 1.15  # times the largest correlation of unrelated noise (Wachter 1980); overlapping windows add a little
_COARSER = 4
_BRIEF = 10.0  # decay rates that count as a frequency: a faster decay is mostly over within the low-pass filter
_HANDOVER = np.pi / 12, np.pi / 8  # radians a sample, between which the next coarser fit takes over


@dataclass(frozen=True, eq=False)
class Poles:
    """One of each conjugate pair."""

    exponents: Array
    shapes: Array  # (poles, channels)

    def only(self, chosen: Array) -> "Poles":
        return Poles(self.exponents[chosen], self.shapes[chosen])


@dataclass(frozen=True, eq=False)
class Scale:
    """Runs (channels, time) at every `step`-th sample, and the `views @` of their channels that are fitted."""

    runs: list[Array]
    step: int
    horizon: int
    views: Array

    def gram(self, runs: Sequence[Array], lead: int = 0) -> tuple[Array, int]:
        """Of windows that hold a past and a future, and how many there are. `lead` zeros go before each run."""
        length, seen = 2 * self.horizon, (np.pad(self.views @ run, ((0, 0), (lead, 0))) for run in runs)
        return hankel_gram(seen, len(self.views), length), sum(max(run.shape[1] + lead - length + 1, 0) for run in runs)

    def decay_exponents(self) -> Array:
        """Those of all the exponentials in free decays, and some that only fit the noise.

        A past of zeros lets the first samples count as a future too.
        """
        return self.poles(*self.gram(self.runs, self.horizon - 1))[0].exponents

    def gains(self, exponents: Array) -> Array:
        """What the coarser sampling has multiplied each exponential by."""
        taps, gains, step = _low_pass(), np.ones(len(exponents), complex), 1
        while step < self.step:
            gains *= np.exp(exponents[:, None] * step * np.arange(len(taps))) @ taps
            step *= _COARSER
        return gains

    def poles(self, gram: Array, windows: int, order: int | None = None) -> tuple[Poles, int]:
        """With the number of states, which by default are all that stand above chance."""
        count, size = len(self.views), len(gram) // 2
        ridge = (1e-12 * gram.trace() / len(gram) + 1e-300) * np.eye(size)
        past, future = np.linalg.cholesky(gram[:size, :size] + ridge), np.linalg.cholesky(gram[size:, size:] + ridge)
        cross = solve_triangular(past, gram[:size, size:], lower=True, check_finite=False)
        cross = solve_triangular(future, cross.T, lower=True, check_finite=False)
        squares, variates = np.linalg.eigh(cross @ cross.T)
        if order is None:
            share = size / windows
            order = min(int((squares > _CHANCE**2 * 4 * share * (1 - share)).sum()), (size - count) * 2 // 3)
        observability = future @ variates[:, size - order :]
        # The shift is solved for in the metric of the variates, which no channel's unit or colour changes.
        earlier, later = (
            solve_triangular(future[:-count, :-count], rows, lower=True, check_finite=False)
            for rows in (observability[:-count], observability[count:])
        )
        multipliers, vectors = np.linalg.eig(np.linalg.lstsq(earlier, later)[0])
        kept = multipliers.imag >= 0
        exponents = np.log(multipliers[kept] + (1e-300 + 0j)) / self.step
        return Poles(exponents, (np.linalg.pinv(self.views) @ observability[:count] @ vectors[:, kept]).T + 0j), order


def scales(runs: Sequence[Array], noise: Array, struck: bool) -> Iterator[Scale]:
    """From the finest on, for runs (channels, time) about their rest. `noise` is each channel's variance.

    The past of runs that were `struck` takes none of their samples.
    """
    weights = 1 / np.sqrt(noise)
    sizes, turn = np.linalg.eigh(sum(run @ run.T for run in runs) * np.outer(weights, weights))
    views = turn[:, sizes > 1e-13 * sizes[-1]][:, -_MOST_VIEWS:].T * weights
    runs, step = list(runs), 1
    while len(views) and (horizon := _horizon([run.shape[1] for run in runs], len(views), 2 - struck)):
        yield Scale(runs, step, horizon, views)
        runs, step = [_coarser(run) for run in runs], step * _COARSER


def _horizon(lengths: list[int], views: int, spans: int) -> int:
    """The longest that leaves enough windows, each of which takes `spans` horizons of a run. 0 if none does."""
    horizons = np.arange(_SHORTEST, min(_COLUMNS // views, _LONGEST) + 1)
    windows = np.maximum(np.array(lengths)[:, None] - spans * horizons, 0).sum(0)
    return int(horizons[windows >= _WINDOWS_A_COLUMN * views * horizons].max(initial=0))


@cache
def _low_pass() -> Array:
    """It keeps what folds into the lower half of the coarser band below 1e-5."""
    from scipy.signal import firwin

    return firwin(13 * _COARSER + 1, 1 / _COARSER, window=("kaiser", 10.0))


def _coarser(run: Array) -> Array:
    """Without the filter's own start and end, so that an exponential stays one."""
    from scipy.signal import upfirdn

    taps = _low_pass()
    if run.shape[1] < len(taps):
        return run[:, :0]
    return upfirdn(taps, run, 1, _COARSER)[:, (len(taps) - 1) // _COARSER : -(-run.shape[1] // _COARSER)]


def own_bands(found: Sequence[Array]) -> list[Array]:
    """Which of its exponents each scale answers for. One hands over to the next where neither has a pole near."""
    rates, edges = [np.maximum(exponents.imag, -_BRIEF * exponents.real) for exponents in found], [np.inf]
    for level, pair in enumerate(zip(rates, rates[1:], strict=False)):
        places = np.linspace(*_HANDOVER, 64)
        crowding = (1 / (np.abs(places[:, None] - np.concatenate(pair) * _COARSER**level) + 1e-3) ** 2).sum(1)
        edges.append(places[crowding.argmin()] / _COARSER**level)
    return [(low <= own) & (own < high) for own, high, low in zip(rates, edges, [*edges[1:], 0.0], strict=False)]
