"""Abrupt events, such as a hit, a release, a stop or the joint of two runs: where prediction suddenly fails."""

from typing import NamedTuple

import numpy as np

from .._algebra.ranks import median, quantile
from .._data.batch import spread
from .._types import Array
from .._work import worked
from ..kernels._prediction import prediction_errors, window_products

_ORDER = 12  # taps of the linear predictor, enough for six modes. Empirical (decays).
_FITTED_SAMPLES = 4000  # samples to which the predictor is fitted. Budget.
_REWEIGHTINGS = 5  # rounds of that fit, after which the events no longer shape it. Empirical (decays).
_WEIGHT_QUANTILE = 0.7  # residuals below this quantile get nearly equal weights in that fit. Empirical (decays).
# Samples in a period of the fastest mode after decimation: an event then shows within a sample, and noise is averaged.
# Empirical (decays).
_SAMPLES_A_PERIOD = 5
# Slowest periods over which the usual residual is judged; friction's own jolts come twice in each. Empirical (decays).
_MEMORY = 3
_EVENT_RATIO = 3.0  # an event's residual over the largest in that time; noise alone reaches 2. Empirical (decays).
# The same ratio if only backward prediction shows the event: in reverse a decay grows, and its nonlinearity grows
# faster. Empirical (decays).
_BACKWARD_EVENT_RATIO = 10.0
_BEYOND_NOISE = 10.0  # times the median residual, or seven standard deviations, that is no noise. Empirical (decays).
_ONSET = 3  # samples over which an event may build up. Empirical (decays).
_FILTER_RINGING = 30  # samples for which an anti-alias filter rings on either side of a hit. Empirical (decays).
_PEAK_DELAY = 3.0  # slowest periods by which an envelope's peak may follow the hit. Empirical (decays).
_FEWEST_HITS = 4  # hits from which their rhythm shows as a line in the spectrum. Empirical (decays).
# The least energy after a hit over that before it; an impact within a free motion has at most 1. Empirical (decays).
_ENERGY_GAIN = 2.0
_STRONGER_HITS = 1 / 4  # the least share of hits that leave more energy than the one before. Empirical (decays).
_NEGLIGIBLE = 3e-3  # share of the largest motion below which a residual or a jolt is ignored. Empirical (decays).
_FEWEST_ONSETS = 4  # the search for an onset needs this many times its length before the hit. Empirical (decays).
_ROWS_A_TAP = 4  # the fewest samples for each tap of the predictor. Empirical (decays).


def find_breaks(signals: Array, known: Array | None, slowest: float, fastest: float) -> list[tuple[int, int]]:
    """Return the samples (first, stop) of each event, in order."""
    step = max(int(2 * np.pi / fastest / _SAMPLES_A_PERIOD), 1)
    count = signals.shape[1] // step
    memory = max(int(_MEMORY * 2 * np.pi / slowest / step), 2 * _ORDER)
    if count < 2 * (memory + _ORDER):
        return []
    coarse = signals[:, : count * step].reshape(len(signals), count, step).mean(2)
    known = np.ones(signals.shape, bool) if known is None else known
    whole = np.all(known[:, : count * step].reshape(len(signals), count, step), axis=2)
    forward = list(map(_predicted, coarse, whole))
    ahead = np.max([_residual_ratios(found, memory) for found in forward], 0)
    back = np.max([_residual_ratios(found, memory) for found in map(_predicted, coarse[:, ::-1], whole[:, ::-1])], 0)[
        ::-1
    ]
    starts = ahead > _EVENT_RATIO
    ends = back > _EVENT_RATIO
    # A hit that follows another within the memory does not stand out from the residuals before it.
    for hit in max((_hits_in(found) for found in forward if found.whole.all()), key=len, default=[]):
        starts[hit] |= not (starts | ends)[max(hit - _FILTER_RINGING, 0) : hit + _FILTER_RINGING].any()
    # Looking back, prediction fails on the samples just before an event's end, and looking ahead just after its start.
    events: list[tuple[int, int]] = []
    marked = np.flatnonzero(starts | ends)
    for group in np.split(marked, np.flatnonzero(np.diff(marked) > _ORDER) + 1) if len(marked) else []:
        if not starts[group].any() and back[group].max() < _BACKWARD_EVENT_RATIO:
            continue
        first = group[starts[group]].min(initial=count)
        last = group[ends[group]].max(initial=-1)
        if first == count:
            first = last
        elif last < 0:
            last = first + _ONSET
        events.append((int(min(first, last + 1)) * step - step + 1, int(max(last + 1, first)) * step + step - 1))
    return events


def after_the_hit(signals: Array, near: int, slowest: float, fastest: float) -> int:
    """Return the first free sample after a hit from rest that lies near the sample `near`, or else `near`.

    A hit takes as long to end as to build up. That can be many samples, because an anti-alias filter rings both ways.
    """
    step = max(int(2 * np.pi / fastest / _SAMPLES_A_PERIOD), 1)
    first = near - min(near // step, max(3 * _FILTER_RINGING, int(_PEAK_DELAY * 2 * np.pi / slowest / step))) * step
    count = min((signals.shape[1] - first) // step, (near - first) // step + _FILTER_RINGING)
    if near - first < _FEWEST_ONSETS * _ONSET * step:
        return near
    coarse = signals[:, first : first + count * step].reshape(len(signals), count, step).mean(2)
    jolt = np.linalg.norm(np.diff(coarse, 2), axis=0)
    calm = jolt[: min((near - first) // step // 2, _ORDER)].max()
    top = jolt.max()
    if not calm < top / _BEYOND_NOISE:
        return near
    middle = int(np.argmax(jolt > top / 2))
    disturbed = np.convolve(jolt[: middle + 1] > max(2 * calm, _NEGLIGIBLE * top), np.ones(_ONSET))[: middle + 1] > 0
    onset = int(np.flatnonzero(~disturbed)[-1]) + 1
    if jolt[onset : onset + 2].max() > top / _BEYOND_NOISE and near >= first + onset * step:  # it was sudden
        return min(near, first + (onset + _ONSET + 1) * step)
    return first + (middle + max(min(middle - onset, _FILTER_RINGING) + 1, _ONSET)) * step


def repeated_hits(signal: Array) -> Array:
    """Return the samples at which prediction fails and the motion grows, if that happens again and again.

    This needs no period, but finds only the larger hits. Friction's jolts bring no growth, and beats are predictable.
    """
    return _hits_in(_predicted(signal, np.ones(len(signal), bool)))


def _hits_in(prediction: "_Prediction") -> Array:
    from scipy.signal import find_peaks

    signal, residual, whole = prediction
    height = max(_BEYOND_NOISE * median(residual), residual.max() / _BEYOND_NOISE)
    jolts = find_peaks(residual * whole, height, distance=2 * _ORDER)[0] + _ORDER
    if len(jolts) < _FEWEST_HITS:
        return jolts[:0]
    reach = int(np.median(np.diff(jolts))) // 3
    energy = np.r_[0.0, np.cumsum(signal**2)]
    before = energy[jolts] - energy[np.maximum(jolts - reach, 0)]
    after = energy[np.minimum(jolts + reach, len(signal))] - energy[jolts]
    calm = np.array([np.median(residual[max(k - _ORDER - reach, 0) : k - _ORDER]) for k in jolts])
    hit = (after > _ENERGY_GAIN * before) & (residual[jolts - _ORDER] > _BEYOND_NOISE * calm)
    if hit.sum() < max(_FEWEST_HITS, len(jolts) / 2):
        return jolts[:0]
    # A pulse that runs up and down a string looks the same, but only ever gets weaker.
    return jolts[hit] if np.mean(np.diff(after[hit]) > 0) > _STRONGER_HITS else jolts[:0]


class _Prediction(NamedTuple):
    signal: Array  # about its median
    residual: Array  # of a linear predictor, from sample `_ORDER` on
    whole: Array  # which residuals depend on measured samples only


def _predicted(signal: Array, known: Array) -> _Prediction:
    """Fit a linear predictor by iteratively reweighted least squares, and return its absolute residuals."""
    signal = np.array(signal, float) - median(signal)
    lost = np.r_[0, np.cumsum(~known)]
    whole = lost[_ORDER + 1 :] == lost[: -_ORDER - 1]
    use = np.flatnonzero(whole)
    if len(use) < _ROWS_A_TAP * _ORDER:
        return _Prediction(signal, np.zeros(len(whole)), np.zeros(len(whole), bool))
    rows = use[spread(len(use), _FITTED_SAMPLES)]
    weight = np.ones(len(rows))
    errors = np.empty(len(rows))
    least = 1e-9 * np.abs(signal).max() + 1e-150
    for _ in range(_REWEIGHTINGS):
        sums = np.zeros((_ORDER + 2, _ORDER + 2))
        window_products(signal, rows, weight, sums)
        lower = sums[:-1, :-1]
        taps = np.linalg.solve(lower + lower.T - np.diag((1 - 1e-9) * lower.diagonal() - 1e-300), sums[-1, :-1])
        prediction_errors(signal, rows, taps, errors)
        weight = 1 / (errors + quantile(errors, _WEIGHT_QUANTILE) + least)
    residual = np.empty(len(whole))
    prediction_errors(signal, np.arange(len(whole)), taps, residual)
    worked(len(signal) + _REWEIGHTINGS * len(rows))
    return _Prediction(signal, residual, whole)


def _residual_ratios(prediction: _Prediction, memory: int) -> Array:
    """Return each sample's prediction residual over the largest shortly before it, or 0 where the residual is small."""
    from scipy.ndimage import maximum_filter1d

    signal, residual, whole = prediction
    if not whole.any():
        return np.zeros(len(signal))
    usual = maximum_filter1d(np.where(whole, residual, np.inf), memory, origin=(memory - 1) // 2)
    usual = np.r_[np.full(_ONSET, np.inf), usual[:-_ONSET]]
    usual[: memory // 2] = np.inf
    least = max(_NEGLIGIBLE * np.abs(signal).max(), _BEYOND_NOISE * median(residual[whole]))
    return np.r_[
        np.zeros(_ORDER), np.where(whole & (residual > least), residual / (usual + 1e-3 * least + 1e-300), 0.0)
    ]
