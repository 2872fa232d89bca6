"""One mode of a raw record: a narrow filter for its encoder, an amplitude law for its map, and its orbit in each decay.

Time counts in samples. After the first pass the filter follows the orbit and sees only the residual of the model so
far, so neither its width nor the other modes bias the law.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.radial import RADII, from_pairs, pairs, spline_at
from ..._cached import cached_property
from ..._data.batch import Batch, edges_of, ranges
from ..._records.frames import LEAD, OVERLAP, demodulate, frame_variance, middles
from ..._records.spectra import Noise
from ..._types import Array
from ...kernels._polar import follow_law
from .law import LawFit, Terms, fit_law
from .motion import SEEN, Motion, first_harmonic

_LEAST_SNR = 3.0  # a frame's amplitude over its noise, below which a decay is over. Empirical (decays).
# Share of the largest amplitude at which a decay ends; the laws' grid ends a little lower. Empirical (decays).
_LEAST_RADIUS = 5e-4
_NARROWEST_RANGE = 0.9  # a law's terms span the radii from at most this share of the largest. Empirical (decays).
FEWEST_FRAMES = 6  # in a decay that is fitted. Empirical (decays).

_FEWEST_PERIODS = 2.0  # in a frame: a Hann window of two periods has its zeros on the harmonics
_FEWEST_WINDOWS = 4  # frame lengths that the longest stretch should hold. Empirical (decays).
# Frames in one decay time at the largest amplitude, so that the law hardly changes within a frame. Empirical (decays).
_FRAMES_A_DECAY = 12.0
_TOP_RADII = np.array([1.0, 0.7])  # shares of the largest radius at which that decay time is read. Empirical (decays).
# Frames in a mode's life; friction takes the amplitude down slowly at first, and then fast. Empirical (decays).
_FRAMES_A_LIFE = 40.0
_WANTED_SNR = 20.0  # the first frame's amplitude over its noise, which leaves room for a decay. Empirical (decays).
_HOP_RANGE = 3  # factor by which noise may lengthen a hop, or a short stretch shorten it. Empirical (decays).

# Share of a whole frame's information that clipping or a dropout must leave. Empirical (decays).
_LEAST_MEASURED = 0.05
_LEAST_PRESENT = 0.2  # share of the energy in a stretch's frames that the orbit must have. Empirical (decays).
# Share of a stretch's energy; in a free decay, the law of a mode that rings alone leaves less. Empirical (decays).
UNFREE = 0.01
# The same among other strong modes, which move its frequency differently in each hit. Empirical (decays).
COUPLED = 0.25
# Factor by which the other stretches must fit better, for one to be left out as not free. Empirical (decays).
APART = 10.0
_NOISE_MARGIN = 2  # times the noise's expected energy, which does not count as unexplained. Empirical (decays).
# The strongest stretch's energy over this is added to each one's, so that a faint stretch cannot leave a large share.
# Empirical (decays).
_FAINT_DIVISOR = 10
# Stretches within this factor of the worst one's unexplained share are left out with it. Empirical (decays).
_WORST_DIVISOR = 3
# Width, in frames, of the Gaussian that keeps the residuals near the orbit's frequency. Empirical (decays).
_RESIDUAL_SMOOTHING = 1.5

# The length of a stretch's start, whose residual power sets the samples' weights. Empirical (plates).
_START_DECAY_TIMES = 1.5
# That power is averaged over the start's length divided by this, and at least this many samples. Empirical (plates).
_POWER_SMOOTHING = 10
_NOISE_POWER = 2.0  # times the noise's variance, below which that power is chance. Empirical (plates).

_CLOSE = 1 / 2  # relative residual up to which an orbit follows a frame. Empirical (decays).
# Share of the largest radius, below which frames count less towards being followed. Empirical (decays).
_FAINT_RADIUS = 0.1
_LEAST_BEND = 0.02  # change of a law, as a share of its decay rate, from which it counts as bent. Empirical (decays).
_RATE_RADII = 24  # radii at which a law is sampled. Budget.
# The largest rise of the log radius in a frame, where an orbit is continued back to its start. Empirical (decays).
_MOST_BACKWARD_GROWTH = 0.3
_TAIL_DIVISOR = 20  # an orbit is continued down to the least measured radius over this. Empirical (decays).

# The third quarter's amplitude over the last one's, below which a decay has levelled off. Empirical (decays).
_LEVEL_RATIO = 1.25
_LEVEL_MARGIN = 3  # times `_LEAST_SNR`, by which the decay must also start above that level. Empirical (decays).
_START_MARGIN = 2  # times the amplitude at which a decay ends, which its first frame must exceed. Empirical (decays).
_ENVELOPE_FRAMES = 5  # frames averaged to find that end; an odd number. Empirical (decays).
# A frame's amplitude over the earlier orbit's, from which it holds other motion. Empirical (decays).
_MOST_EXCESS = 4.0
# A fall by this factor within one frame's window is a stop, which no law describes. Empirical (decays).
_COLLAPSE = 8.0


@dataclass(frozen=True, eq=False)
class Decays:
    """The free stretches, less all that is explained so far. Signals are (channels, time)."""

    signals: list[Array]
    known: list[Array | None]
    noise: Noise

    @property
    def longest(self) -> int:
        return max(signal.shape[1] for signal in self.signals)

    def until(self, samples: int) -> "Decays":
        masks = [None if known is None else known[:, :samples] for known in self.known]
        return Decays([signals[:, :samples] for signals in self.signals], masks, self.noise)

    def measured(self) -> list[Array]:
        """The signals, with their median wherever they were not measured."""
        pairs = zip(self.signals, self.known, strict=True)
        return [x if known is None else np.where(known, x, np.median(x, 1)[:, None]) for x, known in pairs]

    def sample_weights(self, stretch: int, length: int, decay: float, noise: Array) -> Array:
        """Weights for the first `length` samples, which are low while much is unexplained at the stretch's start.

        `decay` is the decay rate, which sets how long the start lasts.
        """
        from scipy.ndimage import uniform_filter1d

        signals = self.signals[stretch][:, :length]
        known = self.known[stretch]
        measured: Array = np.ones(signals.shape[1]) if known is None else np.all(known[:, :length], axis=0)
        offsets = signals[:, signals.shape[1] // 2 :].mean(1)
        power = measured * sum((x - rest) ** 2 / own for x, rest, own in zip(signals, offsets, noise, strict=True))
        start = int(min(_START_DECAY_TIMES / decay, len(power) // 2))
        width = max(start // _POWER_SMOOTHING, _POWER_SMOOTHING)
        power = uniform_filter1d(uniform_filter1d(power, width), width) / len(noise)
        return measured / np.maximum(power, max(power[start], _NOISE_POWER))

    def hop_within(self, wanted: float, rate: float) -> int:
        """The hop nearest to `wanted` that gives enough frames, each of which spans enough periods."""
        least = _FEWEST_PERIODS * 2 * np.pi / min(rate, 2 * (np.pi - rate) + 1e-3) / OVERLAP
        return max(round(max(min(wanted, self.longest / (_FEWEST_WINDOWS * OVERLAP)), least)), 1)


@dataclass(frozen=True, eq=False)
class Oscillation:
    """A mode with a fitted law. The signals hold Re(shape * z), with log z = i rate t + the orbit of the law.

    The largest |z| is near 1.
    """

    rate: float
    hop: int
    fit: LawFit
    frames: Batch  # u and its inverse variance; `runs` numbers the stretches
    first_frames: Array  # of each of those stretches
    values: Array  # each channel's own frames, (frames, channels)
    precisions: Array  # their inverse variances
    lengths: tuple[int, ...]  # of all the stretches
    unfree: tuple[int, ...]  # those in which the mode moves, but not by its law
    change: Array | float = 0.0  # that the other parts of a long record make to the law
    narrowing: float = 1.0  # the factor by which they reduce its standard error

    @cached_property
    def shape(self) -> Array:
        z = np.exp(self.orbit)
        return z.conj() @ (self.values * self.precisions) / (np.abs(z) ** 2 @ self.precisions + 1e-300)

    @cached_property
    def law(self) -> Array:
        """d(log z)/dt, as a spline."""
        return self.fit.iterate.law / self.hop + 1j * self.rate + self.change

    @cached_property
    def orbit(self) -> Array:
        """log z less i rate t, at each frame. Where two windows meet, the later one counts."""
        windows = self.fit.iterate.windows
        shared = np.zeros(len(windows.states), bool)
        shared[windows.edges[1:-1][windows.runs[1:] == windows.runs[:-1]] - 1] = True
        logs = self.fit.iterate.logs.copy()
        for row in np.flatnonzero(shared):
            stop = windows.edges[np.searchsorted(windows.edges, row + 1, "right")]
            logs[row + 1 : stop] += 2j * np.pi * np.round((logs[row] - logs[row + 1]).imag / (2 * np.pi))
        return logs[~shared]

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest radius at which the orbit follows the frames."""
        radius = np.exp(self.orbit.real)
        residual = np.abs(self.frames.states - np.exp(self.orbit))
        close = residual <= np.maximum(_CLOSE * radius, (residual / radius).min() * radius)
        radius = radius[(self.frames.precision > 0) & close]
        return (float(radius.min()), float(radius.max())) if len(radius) else (1.0, 1.0)

    @property
    def followed(self) -> float:
        """The share of the frames that the orbit comes close to. Its faint tail counts less."""
        close = np.abs(self.frames.states - np.exp(self.orbit)) < _CLOSE * np.abs(self.frames.states)
        return float(np.average(close, weights=np.fmin(np.exp(self.orbit.real), _FAINT_RADIUS) + 1e-300))

    @property
    def absent(self) -> Array:
        """A mask of the stretches whose frames hold something else, such as a slow lift, and hardly any orbit."""
        orbit, frames = (self.frames.precision * np.abs(z) ** 2 for z in (np.exp(self.orbit), self.frames.states))
        return np.add.reduceat(orbit - _LEAST_PRESENT * frames, self.frames.edges[:-1]) < 0

    @cached_property
    def _energies(self) -> tuple[Array, Array]:
        """Each stretch's energies over the noise: of the residuals near the orbit's frequency, and of the orbit."""
        from scipy.ndimage import gaussian_filter1d

        root = np.sqrt(self.frames.precision)
        size = np.exp(self.orbit.real)
        demodulated = self.frames.states * np.exp(-1j * self.orbit.imag)
        residual = gaussian_filter1d(root * (demodulated - size), _RESIDUAL_SMOOTHING)
        return tuple(
            np.add.reduceat(e, self.frames.edges[:-1]) for e in (2 * np.abs(residual) ** 2, (root * size) ** 2)
        )  # type: ignore[return-value]

    @property
    def explained(self) -> float:
        """The orbits' share of the energy close to their frequency. Neighbours in the filter's band do not count."""
        return float(1 / (1 + self._energies[0].sum() / (self._energies[1].sum() + 1e-300)))

    @property
    def unexplained(self) -> Array:
        """The share of each stretch's energy that its orbit leaves, beyond noise. A faint stretch counts for less."""
        residual, size = self._energies
        excess = np.maximum(residual - _NOISE_MARGIN * self.frames.lengths, 0.0)
        return excess / (residual + size + size.max() / _FAINT_DIVISOR + 1e-300)

    @cached_property
    def energy(self) -> Array:
        """Each channel's sum of squares."""
        return np.abs(self.shape) ** 2 * np.exp(2 * self.orbit.real).sum() * self.hop / 2

    @property
    def visible(self) -> Array:
        """A mask of the channels that show the mode."""
        return np.abs(self.shape) ** 2 * (np.exp(2 * self.orbit.real) @ self.precisions) > SEEN

    @property
    def stretches(self) -> list[int]:
        return self.frames.runs.tolist()

    @property
    def bent(self) -> bool:
        """Whether the law changes with the amplitude by enough to matter."""
        return bool(np.abs(self.rates - self.rates[0]).max() > _LEAST_BEND * np.abs(self.rates.real).max())

    @property
    def scatter(self) -> Array:
        return self.narrowing * self.fit.scatter / self.hop

    @property
    def wide_scatter(self) -> Array:
        return self.narrowing * self.fit.wide_scatter / self.hop

    @cached_property
    def rates(self) -> Array:
        """The law across the radii that were measured."""
        return spline_at(self.law, np.geomspace(*self.reach, _RATE_RADII))

    @property
    def middle(self) -> float:
        return float(self.rates.imag.min() + self.rates.imag.max()) / 2

    @cached_property
    def _tracks(self) -> dict[int, Any]:
        """Each orbit as a spline in time, carried on by the law to its stretch's start, and down into the noise."""
        from scipy.interpolate import CubicSpline

        def onward(start: complex, steps: int, time: float) -> Array:
            logs = np.empty((1, steps, 2))
            follow_law(pairs(self.fit.iterate.law), time, pairs(np.array([start])), np.arange(1, steps + 1), logs)
            return from_pairs(logs[0])

        tracks = {}
        for k, stretch in enumerate(self.frames.runs.tolist()):
            logs = self.orbit[self.frames.edges[k] : self.frames.edges[k + 1]]
            first = self.first_frames[k] + LEAD
            before = onward(logs[0], first, -1.0)[::-1]
            # The law is unknown above the largest radius measured.
            before.real = np.minimum(before.real, logs[0].real + _MOST_BACKWARD_GROWTH * first)
            after = onward(logs[-1], max(self.lengths[stretch] // self.hop + 2 - first - len(logs), 1), 1.0)
            after.real = np.minimum(after.real, logs[-1].real)
            after = after[: np.count_nonzero(after.real > np.log(self.reach[0] / _TAIL_DIVISOR)) + 1]
            whole = np.r_[before, logs, after]
            tracks[stretch] = CubicSpline(np.arange(len(whole)) * self.hop - 0.5, whole)
        return tracks

    def life(self, stretch: int) -> int:
        """The samples for which the mode moves in this stretch."""
        return min(int(self._tracks[stretch].x[-1]), self.lengths[stretch]) if stretch in self._tracks else 0

    def logs(self, stretch: int, time: Array) -> Array:
        """log z at these samples. Where the mode is at rest, its radius is negligible."""
        if stretch not in self._tracks:
            return np.log(RADII[0]) + 1j * self.rate * time
        track = self._tracks[stretch]
        return track(np.minimum(time, track.x[-1])) + 1j * self.rate * time

    def signal(self, stretch: int) -> Array:
        return first_harmonic(self, stretch)

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """The orbit at the frames, as (stretch, times, z). Where it is too faint to fit, it counts as at rest."""
        time = frame_times(self)
        parts = (
            np.split(values, self.frames.edges[1:-1]) for values in (time, np.exp(self.orbit + 1j * self.rate * time))
        )
        found = list(zip(self.stretches, *parts, strict=True))
        time = found[0][1]
        quiet = [k for k, length in enumerate(self.lengths) if length > time[-1] and k not in self.stretches]
        return found + [(k, time, np.zeros(len(time), complex)) for k in quiet if k not in self.unfree]

    def suited_hop(self, decays: Decays) -> int:
        """A hop that is short beside the decay, but long enough for the frames to stand above their noise."""
        fastest = -spline_at(self.law, _TOP_RADII * self.reach[1]).real.min()
        life = (self.frames.lengths.max() + OVERLAP) * self.hop
        short = 1 / max(fastest * _FRAMES_A_DECAY, _FRAMES_A_LIFE / life)
        loud = self.hop * _WANTED_SNR**2 / (self.frames.precision.max() * self.reach[1] ** 2 + 1e-300)
        # A hit that the next soon follows has the largest amplitudes, and must give enough frames.
        room = np.array(self.lengths) / (FEWEST_FRAMES + OVERLAP)
        least = room[room > short / _HOP_RANGE].min(initial=short)
        return decays.hop_within(float(np.clip(loud, least, _HOP_RANGE * short)), self.middle)


def fit_oscillation(
    decays: Decays,
    rate: float,
    hop: int,
    earlier: Motion | None = None,
    law: Array | None = None,
    terms: Terms = Terms.USUAL,
    variance_inflation: float = 1.0,
    unfree: float = np.inf,
) -> Oscillation | None:
    """Fit the mode near `rate`, or return None if too little of it stands above the noise.

    An `earlier` motion has been subtracted from `decays`, and had about this `law`. Other modes multiply its variance
    by `variance_inflation`. A stretch is left out as not free if the law leaves more than the share `unfree` of it
    unexplained, and far less of the others.
    """
    variance = frame_variance(decays.noise(rate), hop)
    measured = [_channel_frames(decays, k, rate, hop, earlier) for k in range(len(decays.signals))]
    if earlier is None:
        white = np.hstack([frames * np.sqrt(share) for frames, share in measured]) / np.sqrt(variance)[:, None]
        shape = np.linalg.eigh(white @ white.conj().T)[1][:, -1] * np.sqrt(variance)
    else:
        shape = earlier.shape
    combined = []
    for frames, share in measured:
        precision = (np.abs(shape) ** 2 / variance) @ share
        combined.append(((shape.conj() / variance) @ (frames * share) / (precision + 1e-300), precision))
    top = max(np.abs(u[w > _LEAST_MEASURED * w.max(initial=0)]).max(initial=0.0) for u, w in combined)
    combined = [(u, np.minimum(w, _ambient_level(u, w) ** -2)) for u, w in combined]
    spans = {}
    for k, (u, precision) in enumerate(combined):
        known = earlier is not None and earlier.life(k)
        expected = np.exp(earlier.logs(k, middles(len(u), hop)).real) if earlier and known else np.abs(u)
        span = _usable_frames(u, precision, _LEAST_RADIUS * top, expected)
        if span is not None:
            spans[k] = span

    def fitted(stretches: list[int], unfree: tuple[int, ...]) -> Oscillation | None:
        u, precision = (np.concatenate([combined[k][i][spans[k]] for k in stretches]) for i in (0, 1))
        values, shares = (np.hstack([measured[k][i][:, spans[k]] for k in stretches]).T for i in (0, 1))
        firsts, stops = np.array([(spans[k].start, spans[k].stop) for k in stretches]).T
        top = np.abs(u[precision > _LEAST_MEASURED * precision.max()]).max()
        frames = Batch(u / top, edges_of(stops - firsts), np.array(stretches), precision=precision * top**2)
        least = float(np.clip(np.abs(frames.states[frames.edges[1:] - 1]).min(), _LEAST_RADIUS, _NARROWEST_RANGE))
        guess = None if law is None else spline_at((law - 1j * rate) * hop, RADII * top)
        fit = fit_law(frames, least, guess, terms, variance_inflation)
        lengths = tuple(signal.shape[1] for signal in decays.signals)
        if fit is None:
            return None
        return Oscillation(rate, hop, fit, frames, firsts, values, shares / variance, lengths, unfree)

    found = fitted(list(spans), ()) if spans else None
    if found is not None and found.absent.any() and not found.absent.all():
        found = fitted(found.frames.runs[~found.absent].tolist(), ())
    # A stretch that no law shared with the others explains was not free, as under a shaker's noise or a hand.
    while found is not None and len(found.frames.runs) > 1:
        unexplained = found.unexplained
        if not unexplained.max() > unfree:
            break
        limit = unexplained.max() / _WORST_DIVISOR
        worst = unexplained >= limit if unexplained.min() < limit else unexplained == unexplained.max()
        others = fitted(found.frames.runs[~worst].tolist(), (*found.unfree, *found.frames.runs[worst].tolist()))
        if others is None or APART * np.median(others.unexplained) > unexplained[worst].min():
            break
        found = others
    return found


def _channel_frames(decays: Decays, stretch: int, rate: float, hop: int, earlier: Motion | None) -> tuple[Array, Array]:
    """Each channel's complex amplitude against exp(i rate t), and the share of it that was measured."""
    signals = decays.signals[stretch]
    known = decays.known[stretch]
    if earlier is None or not earlier.life(stretch):
        return demodulate(signals, known, np.exp(1j * rate * np.arange(signals.shape[1])), hop)
    time = np.arange(min(earlier.life(stretch) + LEAD * hop, signals.shape[1]))
    rest, share = demodulate(signals, known, np.exp(1j * earlier.logs(stretch, time).imag), hop)
    time = middles(rest.shape[1], hop)
    logs = earlier.logs(stretch, time) - 1j * rate * time
    return (rest + earlier.shape[:, None] * np.exp(logs.real)) * np.exp(1j * logs.imag), share


def _ambient_level(u: Array, precision: Array) -> float:
    """The amplitude at which ambient forces keep a mode going, if its decay levels off. That counts as its noise."""
    size = np.abs(u[precision > 0])
    if len(size) < 4 * FEWEST_FRAMES:
        return 1e-150
    third, last = (np.median(part) for part in np.array_split(size, 4)[2:])
    levelled = third < _LEVEL_RATIO * last and _LEVEL_MARGIN * _LEAST_SNR * last < size.max()
    return float(last) + 1e-150 if levelled else 1e-150


def _usable_frames(u: Array, precision: Array, least: float, expected: Array) -> slice | None:
    """The frames from a stretch's start until the mode sinks into the noise or into other motion, or stops."""
    good = np.flatnonzero(precision > _LEAST_MEASURED * precision.max(initial=0.0))
    if len(good) < FEWEST_FRAMES:
        return None
    size = np.interp(np.arange(len(u)), good, np.abs(u[good]))[good[0] :]
    floor = max(_LEAST_SNR / np.sqrt(np.median(precision[good])), least)
    padded = np.pad(size**2, _ENVELOPE_FRAMES // 2, "edge")
    smooth = np.sqrt(np.convolve(padded, np.ones(_ENVELOPE_FRAMES) / _ENVELOPE_FRAMES, "valid"))
    over = (smooth < floor) | (size > _MOST_EXCESS * expected[good[0] :] + floor)
    over[LEAD:-LEAD] |= size[:-OVERLAP] > _COLLAPSE * np.maximum.accumulate(size[::-1])[::-1][OVERLAP:]
    count = int(np.argmax(np.r_[over, True]))
    return slice(good[0], good[0] + count) if count >= FEWEST_FRAMES and size[0] > _START_MARGIN * floor else None


def frame_times(mode: Oscillation) -> Array:
    """The sample of each frame's middle, within its stretch."""
    return (ranges(mode.first_frames, mode.frames.lengths) + LEAD) * mode.hop - 0.5
