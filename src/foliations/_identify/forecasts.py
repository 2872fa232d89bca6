"""Forecasts of whole runs with a finished model: through its encoder, its map and its decoder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._cached import cached_property
from .._data.batch import spread
from .._data.runs import Run
from .._linear.regression import norms
from .._model.record import Record
from .._records.faults import bridged
from .._reduced.protocol import ReducedModel
from .._solver.minimise import Descent, Stopping, minimise
from .._solver.step import Newton, dense_inverse
from .._solver.windows import growing_windows
from .._types import Array

_GIVEN = 4  # a run's first quarter may help to find its start
_EARLY, _EARLY_A_COORDINATE = 64, 6  # samples of it that do, and more for a large model
_WITHIN_NOISE = 3.0  # standard deviations by which noise may have moved the start of a state
_NOISELESS = 1e-4  # of a mode's size: noise that moves the start by less is not worth a fit
_DECODED = 8  # reduced coordinates, up to which even an implicit decoder takes little time
_PROBES = 8  # draws of noise that show how far it moves a start
_NUDGE = 1e-6  # of each coordinate's size, for its derivative
_IN_FULL, _SAMPLES, _VALUES = 8, 2**16, 2**19  # the most runs, samples and numbers that are compared in full
_STOPPING = Stopping(6, 0.01, least_gain=0.01)

_Misses = Callable[[Array, list[Array]], list[Array]]  # from starts and times, for each run (trials, times, values)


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
    """Each run at its `times`, as far as they were measured. `noise` is each channel's variance.

    Without `targets`, those are just what was measured, which spares encoding every sample.
    """
    groups: dict[bytes, list[int]] = {}
    for k, run in enumerate(runs):
        groups.setdefault(run.parameters.tobytes() if record.span else b"", []).append(k)
    found: dict[int, Comparison] = {}
    for members in groups.values():
        reduction = record.reduction.at(runs[members[0]].parameters) if record.span else record.reduction
        fixed = replace(record, reduction=reduction, span=None)
        tracks = {k: track for k in members if (track := _Track.of(fixed, runs[k], times[k])) is not None}
        if tracks:
            found |= zip(tracks, _compare(fixed, list(tracks.values()), noise, targets), strict=True)
    nothing = Comparison(np.zeros(0, int), *np.zeros((3, 0, len(noise))))
    return [found.get(k, nothing) for k in range(len(runs))]


def in_full(record: Record, runs: Sequence[Run], noise: Array) -> list[tuple[Run, Comparison]]:
    """The runs with the most motion, at every sample, as far as time allows."""
    room = min(_VALUES // len(noise), _SAMPLES)
    runs = sorted(runs, key=lambda run: -np.nansum(np.diff(run.signals, axis=0) ** 2))[:_IN_FULL]
    runs = runs[: max(int(np.searchsorted(np.cumsum([len(run) for run in runs]), room)), 1)]
    compared = compare(record, runs, [np.arange(min(len(run), room)) for run in runs], noise, targets=False)
    return [(run, found) for run, found in zip(runs, compared, strict=True) if len(found.times)]


@dataclass(frozen=True, eq=False)
class _Track:
    """A run from its first usable sample. Times count from there."""

    first: int
    signals: Array
    phase: Array
    taps: Array | None
    early: Array  # the times that may help to find the start
    judged: Array

    @classmethod
    def of(cls, record: Record, run: Run, times: Array) -> "_Track | None":
        reduction, known = record.reduction, np.isfinite(run.signals).all(1)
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
        count = max(_EARLY, _EARLY_A_COORDINATE * sum(reduction.dimensions))
        given = max(len(usable) // _GIVEN, min(record.summary.history, len(usable) // 2), 1)
        early = usable[np.union1d(np.geomspace(1, given, count // 2).astype(int) - 1, spread(given, count))]
        taps = None if run.inputs is None else reduction.inputs.tapped(run.inputs)[first:]
        judged = np.intersect1d(times, usable[1:])
        return cls(
            first, run.signals[first:], run.phase + first * reduction.rotation, taps, early - first, judged - first
        )

    def states(self, record: Record, times: Array) -> Array:
        rows = np.minimum(times[:, None] + np.array(record.delays), len(self.signals) - 1)
        return self.signals[rows].reshape(len(times), -1)


def _compare(record: Record, tracks: list[_Track], noise: Array, all_targets: bool) -> list[Comparison]:
    times = [np.r_[track.early, track.judged] for track in tracks]
    steady = _split(record.reduction.torus(_phases(record, tracks, times))[:, : len(noise)], times)
    measured = targets = [track.signals[own] for track, own in zip(tracks, times, strict=True)]
    if record.left_out:
        moved = _like_with_like(record, tracks, times if all_targets else [track.early for track in tracks])
        targets = [np.vstack([own, x[len(own) :]]) for own, x in zip(moved, measured, strict=True)]
    early = [target[: len(track.early)] for track, target in zip(tracks, targets, strict=True)]
    starts = _starts(record, tracks, early, noise)
    forecasts = _forecasts(record, tracks, starts[:, None], [track.judged for track in tracks])
    found = []
    for track, rest, x, target, forecast in zip(tracks, steady, measured, targets, forecasts, strict=True):
        own = slice(len(track.early), None)
        rest = np.where(np.isfinite(rest), rest, x.mean(0))  # a broken model may have no steady state
        # As in `Model.forecast`, a sensor's offset is no part of the motion.
        sensors = record.windowed and not record.reduction.inputs and len(track.judged)
        offset = np.nan_to_num(np.median(target[own] - forecast[0], 0), posinf=0.0, neginf=0.0) if sensors else 0.0
        centre = rest[own] + offset
        found.append(
            Comparison(track.judged + track.first, x[own] - centre, target[own] - centre, forecast[0] - rest[own])
        )
    return found


def _phases(record: Record, tracks: list[_Track], times: Sequence[Array]) -> Array:
    return np.vstack([t.phase + own[:, None] * record.reduction.rotation for t, own in zip(tracks, times, strict=True)])


def _split(values: Array, times: Sequence[Array], axis: int = 0) -> list[Array]:
    return np.split(values, np.cumsum([len(own) for own in times])[:-1], axis)


def _decoded(reduction: ReducedModel, z: Array, phases: Array, taps: Array | None = None) -> Array:
    x = reduction.decode(z, phases, taps)
    if (lost := ~np.isfinite(x).all(1)).any() and taps is None:
        tangent = reduction.stand_in(z[lost], phases[lost])
        x[lost] = np.nan if tangent is None else tangent
    return x


def _orbits(reduction: ReducedModel, tracks: list[_Track], starts: Array, times: Sequence[Array]) -> list[Array]:
    return [
        reduction.orbit_at(start, own, track.phase, track.taps) if len(own) else start[:, None][:, :0]
        for track, start, own in zip(tracks, starts, times, strict=True)
    ]


def _forecasts(record: Record, tracks: list[_Track], starts: Array, times: Sequence[Array]) -> list[Array]:
    """For each track, (trials, times, channels) from its `starts` (trials, dimension). All are decoded at once."""
    reduction, (_, trials, size), channels = record.reduction, starts.shape, tracks[0].signals.shape[1]
    z = np.concatenate(_orbits(reduction, tracks, starts, times), 1)
    phases = np.tile(_phases(record, tracks, times), (trials, 1))
    taps = [track.taps[own] for track, own in zip(tracks, times, strict=True) if track.taps is not None]
    x = _decoded(reduction, z.reshape(-1, size), phases, np.tile(np.vstack(taps), (trials, 1)) if taps else None)
    return _split(x[:, :channels].reshape(trials, z.shape[1], channels), times, 1)


def _like_with_like(record: Record, tracks: list[_Track], times: list[Array]) -> list[Array]:
    """The samples moved onto the manifold, but only as far as the modes that were left out can have taken them.

    Those die away, at half their linear rate to be safe. What then still lies off the manifold is the model's fault.
    """
    reduction, phases = record.reduction, _phases(record, tracks, times)
    measured = [track.signals[own] for track, own in zip(tracks, times, strict=True)]
    states = np.vstack([track.states(record, own) for track, own in zip(tracks, times, strict=True)])
    projected = _decoded(reduction, reduction.encode(states, phases), phases)[:, : measured[0].shape[1]]
    decay = max(min(-mode.exponent.real for mode in record.left_out), 0.0) * (reduction.dt or 1.0)
    targets = []
    for own, x, on_manifold in zip(times, measured, _split(projected, times), strict=True):
        off = np.nan_to_num(x - on_manifold, posinf=0.0, neginf=0.0)
        size = norms(off) + 1e-300
        envelope = 2 * size[decay * own <= 1].max() * np.exp(-decay * own / 2)
        targets.append(x - off * np.minimum(envelope / size, 1.0)[:, None])
    return targets


def _starts(record: Record, tracks: list[_Track], targets: list[Array], noise: Array) -> Array:
    """The encoder's, corrected by the early samples. A state's may move only within its noise, or else a poor
    encoder would go unseen."""
    reduction, phases = record.reduction, np.array([track.phase for track in tracks])
    sizes = np.repeat(reduction.support[:, 1], reduction.dimensions)
    if reduction.inputs:  # the encoder takes free motion only
        return _refined(record, tracks, targets, np.zeros((len(tracks), len(sizes))), sizes)
    x = np.array([_first_state(record, track) for track in tracks])
    encoded = np.nan_to_num(reduction.encode(x, phases))
    if not record.is_state:
        return _refined(record, tracks, targets, encoded, sizes)
    draws = np.random.default_rng(0).standard_normal((_PROBES, *x.shape)) * np.sqrt(np.resize(noise, x.shape[1]))
    shaken = reduction.encode((x + draws).reshape(-1, x.shape[1]), np.tile(phases, (_PROBES, 1)))
    scatter = np.nan_to_num(np.mean((shaken.reshape(_PROBES, *encoded.shape) - encoded) ** 2, 0))
    if (scatter < (_NOISELESS * sizes) ** 2).all() or all(len(track.early) < 2 for track in tracks):
        return encoded
    change = _refined(record, tracks, targets, encoded, sizes) - encoded
    for slot in reduction.slots:
        allowed = _WITHIN_NOISE * np.sqrt(scatter[:, slot].sum(1))
        change[:, slot] *= np.minimum(allowed / (norms(change[:, slot]) + 1e-300), 1.0)[:, None]
    return encoded + change


def _first_state(record: Record, track: _Track) -> Array:
    """With its gaps bridged, since it is only a guess then."""
    window = track.signals[: record.delays[-1] + 1]
    filled = (
        np.transpose([bridged(signal, ~np.isfinite(signal)) for signal in window.T])
        if np.isnan(window).any()
        else window
    )
    return replace(track, signals=filled).states(record, np.zeros(1, int))[0]


def _fitted(record: Record, tracks: list[_Track], misses: _Misses, starts: Array, sizes: Array) -> Array:
    longest = max(track.early[-1] for track in tracks) + 1
    for window in growing_windows(max(record.summary.history, _EARLY // 4), longest):
        times = [track.early[track.early < window] for track in tracks]

        def flat(scaled: Array, times: list[Array] = times) -> list[Array]:
            found = misses(scaled * sizes, times)
            return [np.clip(np.nan_to_num(miss), -1e3, 1e3).reshape(len(miss), -1) for miss in found]

        starts = minimise(_Starts.at(flat, starts / sizes), _Starts.newton, _STOPPING)[0].starts * sizes
    return starts


def _refined(record: Record, tracks: list[_Track], targets: list[Array], starts: Array, sizes: Array) -> Array:
    """By the encoded samples if there are any, which spares the decoder. A window's encoder is only a filter, so its
    start is also fitted to the samples themselves."""
    reduction, early = record.reduction, [track.early for track in tracks]
    states = np.vstack([track.states(record, track.early) for track in tracks])
    inside = all(track.early[-1] + record.delays[-1] < len(track.signals) for track in tracks)
    if inside and np.isfinite(states).all() and not reduction.inputs:
        encoded = _split(reduction.encode(states, _phases(record, tracks, early)), early)

        def in_coordinates(starts: Array, times: list[Array]) -> list[Array]:
            orbits = _orbits(reduction, tracks, starts, times)
            return [(z - own[: z.shape[1]]) / sizes for z, own in zip(orbits, encoded, strict=True)]

        starts = _fitted(record, tracks, in_coordinates, starts, sizes)
        if record.is_state or len(sizes) > _DECODED and not reduction.explicit:
            return starts
    shown = record.followed(targets[0].shape[1])
    size = np.vstack([target - target.mean(0) for target in targets]).std(0) * shown
    weight = shown / np.maximum(size, 1e-3 * size.max() + 1e-300)

    def in_channels(starts: Array, times: list[Array]) -> list[Array]:
        forecasts = _forecasts(record, tracks, starts, times)
        found = [(x - target[: x.shape[1]]) * weight for x, target in zip(forecasts, targets, strict=True)]
        return found if reduction.inputs else [miss - miss.mean(1, keepdims=True) for miss in found]

    return _fitted(record, tracks, in_channels, starts, sizes)


@dataclass(frozen=True, eq=False)
class _Starts:
    """The squared misses of the runs' early samples, as a function of all their starts."""

    misses: Callable[[Array], list[Array]]  # from starts (runs, trials, dimension), for each run (trials, values)
    starts: Array
    losses: Array

    @classmethod
    def at(cls, misses: Callable[[Array], list[Array]], starts: Array) -> "_Starts":
        return cls(misses, starts, np.array([miss[0] @ miss[0] for miss in misses(starts[:, None])]))

    @property
    def value(self) -> float:
        return float(self.losses.sum())

    @property
    def unknowns(self) -> Array:
        return self.starts.ravel()

    @cached_property
    def _equations(self) -> tuple[Array, Array]:
        size = self.starts.shape[1]
        found = self.misses(self.starts[:, None] + _NUDGE * np.eye(size + 1, size, -1))
        slopes = [(miss[1:] - miss[0]) / _NUDGE for miss in found]
        gradients = [slope @ miss[0] for slope, miss in zip(slopes, found, strict=True)]
        return block_diag(*(slope @ slope.T for slope in slopes)), np.concatenate(gradients)

    def rough_gradient(self) -> Array:
        return self._equations[1]

    def rough_product(self, direction: Array) -> Array:
        return self._equations[0] @ direction

    def moved(self, step: Array) -> "_Starts":
        """The runs are independent, so one that would lose by the step stays where it is."""
        trial = _Starts.at(self.misses, self.starts + step.reshape(self.starts.shape))
        better = trial.losses < self.losses
        return _Starts(
            self.misses, np.where(better[:, None], trial.starts, self.starts), np.minimum(trial.losses, self.losses)
        )

    def newton(self, _: Descent) -> "Newton[_Starts]":
        """A start has unit size, which holds what the samples leave open."""
        damping = np.repeat(self.losses / _EARLY, self.starts.shape[1]) + 1e-12
        return Newton(self, 0 * damping, dense_inverse(self._equations[0], damping), damping)
