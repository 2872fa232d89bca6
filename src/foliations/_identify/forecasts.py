"""Forecasts of whole runs with a finished model: through its encoder, its map and its decoder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._algebra.norms import norms
from .._data.batch import spread
from .._data.runs import Run
from .._model.record import Record
from .._model.tracks import Track, forecasts
from .._records.faults import bridged
from .._solver.starts import fit_starts
from .._solver.stopping import Stopping
from .._solver.windows import growing_windows
from .._types import Array

_START_PARTS = 4  # the first of so many parts of a run may help to find its start. Empirical (decays, shaker).
_EARLY_SAMPLES = 64  # samples of that part that are used. Budget.
_EARLY_A_COORDINATE = 6  # or so many for each reduced coordinate, if that is more. Budget.
# Periods of the slowest mode, and samples, from which a cubic in time takes up none of that mode. Empirical (decays).
_DRIFT_PERIODS = 20
_WITHIN_NOISE = 3.0  # standard deviations by which noise may have moved the start of a state. Empirical (states).
# Noise that moves the start by less than this share of a mode's size is not worth a fit. Empirical (states).
_NOISELESS = 1e-4
_MOST_DECODED = 8  # reduced coordinates up to which even an implicit decoder takes little time. Budget.
_NOISE_DRAWS = 8  # draws of noise that show how far it moves a start. Budget.
# Share of the largest channel's size, below which a channel's weight stops growing. Empirical (decays).
_WEAKEST_CHANNEL = 1e-3
_FULL_RUNS = 8  # the most runs that are compared at every sample. Budget.
_FULL_SAMPLES = 2**16  # the most samples in that comparison. Budget.
_MOST_VALUES = 2**19  # the most numbers in it, and in one call of the encoder for several runs. Budget.
_STOPPING = Stopping(6, 0.01, least_gain=0.01)  # a start's fit ends after 6 steps, or at a gain of 1%. Budget.

_Residuals = Callable[[list[Array], Array], list[Array]]  # from times and starts, for each run (trials, times, values)


@dataclass(frozen=True, eq=False)
class Comparison:
    """One run at some of its samples, as (times, channels) about the model's steady state."""

    times: Array
    measured: Array
    target: Array  # the same less what the modes that were left out account for
    forecast: Array


def compare(
    record: Record, runs: Sequence[Run], times: Sequence[Array], noise: Array, targets: bool = True
) -> list[Comparison]:
    """Compare each run with its forecast at its `times`, as far as they were measured.

    `noise` is each channel's variance. Without `targets`, the targets are just what was measured, which spares encoding
    every sample.
    """
    groups: dict[bytes, list[int]] = {}
    for k, run in enumerate(runs):
        groups.setdefault(run.parameters.tobytes() if record.span else b"", []).append(k)
    found: dict[int, Comparison] = {}
    for members in groups.values():
        reduction = record.reduction.at(runs[members[0]].parameters) if record.span else record.reduction
        fixed = replace(record, reduction=reduction, span=None)
        trials = {k: trial for k in members if (trial := _trial(fixed, runs[k], times[k])) is not None}
        if trials:
            found |= zip(trials, _compare(fixed, list(trials.values()), noise, targets), strict=True)
    nothing = Comparison(np.zeros(0, int), *np.zeros((3, 0, len(noise))))
    return [found.get(k, nothing) for k in range(len(runs))]


def in_full(record: Record, runs: Sequence[Run], noise: Array) -> list[tuple[Run, Comparison]]:
    """Compare the runs that have the most motion with their forecasts at every sample, as far as the budget allows."""
    room = min(_MOST_VALUES // len(noise), _FULL_SAMPLES)
    runs = sorted(runs, key=lambda run: -np.nansum(np.diff(run.signals, axis=0) ** 2))[:_FULL_RUNS]
    runs = runs[: max(int(np.searchsorted(np.cumsum([len(run) for run in runs]), room)), 1)]
    compared = compare(record, runs, [np.arange(min(len(run), room)) for run in runs], noise, targets=False)
    return [(run, found) for run, found in zip(runs, compared, strict=True) if len(found.times)]


class _Trial(NamedTuple):
    """A run from its first usable sample. Times count from there."""

    first: int
    track: Track
    early: Array  # the times that may help to find the start
    judged: Array


def _trial(record: Record, run: Run, times: Array) -> _Trial | None:
    reduction = record.reduction
    known = np.isfinite(run.signals).all(1)
    usable = np.flatnonzero(known)
    if record.is_state or record.left_out:  # those samples must be encoded
        usable = usable[usable + record.delays[-1] < len(run)]
        if not known.all():
            gaps = np.r_[0, np.cumsum(~known)]
            usable = usable[gaps[usable + record.delays[-1] + 1] == gaps[usable]]
    # The first and last samples of a driven run feel inputs from beyond it.
    reach = reduction.inputs.taps
    usable = usable[(usable >= -reach.start) & (usable <= len(run) - reach.stop)]
    if len(usable) < 2:
        return None
    first = int(usable[0])
    count = max(_EARLY_SAMPLES, _EARLY_A_COORDINATE * sum(reduction.dimensions))
    given = max(len(usable) // _START_PARTS, min(record.summary.history, len(usable) // 2), 1)
    given = int(min(given, max(reduction.inputs.memory, count)))
    early = usable[np.union1d(np.geomspace(1, given, count // 2).astype(int) - 1, spread(given, count))]
    track = Track(record, run.signals, run.phase, None if run.inputs is None else reduction.inputs.tapped(run.inputs))
    return _Trial(first, track.since(first), early - first, times[np.isin(times, usable[1:], kind="table")] - first)


def _compare(record: Record, trials: list[_Trial], noise: Array, all_targets: bool) -> list[Comparison]:
    tracks = [trial.track for trial in trials]
    early = [trial.early for trial in trials]
    times = [np.r_[trial.early, trial.judged] for trial in trials]
    steady = _split(record.reduction.torus(_phases(tracks, times))[:, : len(noise)], times)
    measured = targets = [track.signals[own] for track, own in zip(tracks, times, strict=True)]
    if record.left_out:
        moved = _without_left_out_modes(tracks, times if all_targets else early)
        targets = [np.vstack([own, x[len(own) :]]) for own, x in zip(moved, measured, strict=True)]
    starts = _starts(tracks, early, [target[: len(own)] for own, target in zip(early, targets, strict=True)], noise)
    paths = forecasts(tracks, starts[:, None], [trial.judged for trial in trials])
    found = []
    for trial, rest, x, target, (path,) in zip(trials, steady, measured, targets, paths, strict=True):
        own = slice(len(trial.early), None)
        rest = np.where(np.isfinite(rest), rest, x.mean(0))[own]  # a broken model may have no steady state
        centre = rest
        if record.has_offsets and len(trial.judged):
            centre = rest + np.nan_to_num(np.median(target[own] - path, 0), posinf=0.0, neginf=0.0)
        if record.floating and len(trial.judged) > _DRIFT_PERIODS and np.isfinite(path).all():
            centre = centre + _drift(record, trial.judged, target[own] - path - (centre - rest))
        found.append(Comparison(trial.judged + trial.first, x[own] - centre, target[own] - centre, path - rest))
    return found


def _drift(record: Record, times: Array, residuals: Array) -> Array | float:
    """Return the cubic in time that best fits the residuals, or 0 if a mode of the model could be as slow."""
    slowest = min(abs(record.spectrum.modes[j].exponent) for j in record.true_modes) * (record.reduction.dt or 1.0)
    if slowest * np.ptp(times) < 2 * np.pi * _DRIFT_PERIODS:
        return 0.0
    basis = np.vander(2 * times / times[-1] - 1, 4)
    return np.asarray(basis @ np.linalg.lstsq(basis, residuals)[0])


def _phases(tracks: list[Track], times: Sequence[Array]) -> Array:
    return np.vstack([track.phases(own) for track, own in zip(tracks, times, strict=True)])


def _split(values: Array, times: Sequence[Array]) -> list[Array]:
    return np.split(values, np.cumsum([len(own) for own in times])[:-1])


def _encoded(tracks: list[Track], times: Sequence[Array]) -> Array:
    """Encode the tracks' samples at these times, in one call unless their windows would take much memory."""
    if len(tracks) > 1 and sum(map(len, times)) * tracks[0].record.state_size > _MOST_VALUES:
        return np.vstack([_encoded([track], [own]) for track, own in zip(tracks, times, strict=True)])
    pairs = list(zip(tracks, times, strict=True))
    taps = [tapped for track, own in pairs if (tapped := track.tapped(own)) is not None]
    states = np.vstack([track.states(own) for track, own in pairs])
    return tracks[0].record.reduction.encode(states, _phases(tracks, times), np.vstack(taps) if taps else None)


def _without_left_out_modes(tracks: list[Track], times: list[Array]) -> list[Array]:
    """Return the samples moved onto the manifold, but only as far as the modes that were left out can have taken them.

    Those die away, at half their linear rate to be safe. What then still lies off the manifold is the model's fault.
    """
    record = tracks[0].record
    measured = [track.signals[own] for track, own in zip(tracks, times, strict=True)]
    projected = record.decoded(_encoded(tracks, times), _phases(tracks, times))[0][:, : measured[0].shape[1]]
    decay = max(min(-mode.exponent.real for mode in record.left_out), 0.0) * (record.reduction.dt or 1.0)
    targets = []
    for own, x, on_manifold in zip(times, measured, _split(projected, times), strict=True):
        off = np.nan_to_num(x - on_manifold, posinf=0.0, neginf=0.0)
        size = norms(off) + 1e-300
        envelope = 2 * size[decay * own <= 1].max() * np.exp(-decay * own / 2)
        targets.append(x - off * np.minimum(envelope / size, 1.0)[:, None])
    return targets


def _starts(tracks: list[Track], early: list[Array], targets: list[Array], noise: Array) -> Array:
    """Return each track's initial reduced state: the encoder's, corrected by the early samples.

    Where the channels are a state, the correction stays within the noise, or else a poor encoder would go unseen.
    """
    record = tracks[0].record
    reduction = tracks[0].record.reduction
    first = [np.zeros(1, int)] * len(tracks)
    encoded = np.nan_to_num(_encoded([_bridged(track) for track in tracks], first))
    if not record.is_state:
        return _refined(tracks, early, targets, encoded)
    x = np.vstack([track.states(time) for track, time in zip(tracks, first, strict=True)])
    draws = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, *x.shape)) * np.sqrt(np.resize(noise, x.shape[1]))
    perturbed = reduction.encode(
        (x + draws).reshape(-1, x.shape[1]), np.tile(_phases(tracks, first), (_NOISE_DRAWS, 1))
    )
    scatter = np.nan_to_num(np.mean((perturbed.reshape(_NOISE_DRAWS, *encoded.shape) - encoded) ** 2, 0))
    if (scatter < (_NOISELESS * record.sizes) ** 2).all() or all(len(own) < 2 for own in early):
        return encoded
    change = _refined(tracks, early, targets, encoded) - encoded
    for slot in reduction.slots:
        allowed = _WITHIN_NOISE * np.sqrt(scatter[:, slot].sum(1))
        change[:, slot] *= np.minimum(allowed / (norms(change[:, slot]) + 1e-300), 1.0)[:, None]
    return encoded + change


def _bridged(track: Track) -> Track:
    """Return the track cut to its first window, with the gaps filled in, since that gives no more than a guess."""
    length = track.record.delays[-1] + 1
    window = track.signals[np.minimum(np.arange(length), len(track.signals) - 1)]
    if np.isnan(window).any():
        window = np.transpose([bridged(signal, ~np.isfinite(signal)) for signal in window.T])
    return replace(track, signals=window)


def _fitted(record: Record, early: list[Array], residuals: _Residuals, starts: Array) -> Array:
    longest = max(own[-1] for own in early) + 1
    for window in growing_windows(max(record.summary.history, _EARLY_SAMPLES // 4), longest):
        within = partial(residuals, [own[own < window] for own in early])
        starts = fit_starts(within, starts, record.sizes, starts.shape[1], _STOPPING)
    return starts


def _is_noiseless(residuals: list[Array]) -> bool:
    """Whether orbits follow the samples so closely that noise cannot have moved their starts.

    Coarse sampling makes clean motion look like faint noise, so the noise's own estimate cannot say this.
    """
    return bool(np.mean(np.hstack(residuals) ** 2) < _NOISELESS**2)


def _refined(tracks: list[Track], early: list[Array], targets: list[Array], starts: Array) -> Array:
    """Return the starts fitted to the early samples: to their encoded values if possible, which spares the decoder.

    The encoder of a delay window is only a filter, so there the start is also fitted to the samples themselves.
    """
    record = tracks[0].record
    encoded = _encoded(tracks, early)
    sizes = record.sizes

    def in_coordinates(times: list[Array], starts: Array) -> list[Array]:
        each = zip(tracks, starts, times, _split(encoded, early), strict=True)
        return [(track.orbits(start, own) - z[: len(own)]) / sizes for track, start, own, z in each]

    if np.isfinite(encoded).all():
        if record.is_state and _is_noiseless(in_coordinates(early, starts[:, None])):
            return starts
        starts = _fitted(record, early, in_coordinates, starts)
        if record.is_state or len(sizes) > _MOST_DECODED and not record.reduction.explicit:
            return starts
    shown = record.followed(targets[0].shape[1])
    size = np.vstack([target - target.mean(0) for target in targets]).std(0) * shown
    weight = shown / np.maximum(size, _WEAKEST_CHANNEL * size.max() + 1e-300)

    def in_channels(times: list[Array], starts: Array) -> list[Array]:
        paths = forecasts(tracks, starts, times)
        found = [(x - target[: x.shape[1]]) * weight for x, target in zip(paths, targets, strict=True)]
        return [residual - residual.mean(1, keepdims=True) for residual in found] if record.has_offsets else found

    return _fitted(record, early, in_channels, starts)
