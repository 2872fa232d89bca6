"""Raw laboratory records of a simulated test rig, with truth that owes nothing to `foliations`.

`CASES[name](seed)` makes a `Record`. The rig is a cantilever in modal coordinates with one nonlinear element, pushed
at its tip. Inside this file the lowest mode has frequency 1 and starts at an amplitude near 1, and an experiment is
timed in its periods; only `record` turns these into seconds and sensor units.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np
from numpy.polynomial import Polynomial
from scipy import interpolate, signal

TAU = 2 * np.pi
STEPS = 128  # fewest Runge-Kutta steps a period
RATIOS = (1.0, 2.38, 4.56, 6.3)  # clear of low-order internal resonances
ELEMENTS = {  # quadratic, cubic, drag, stiffness of the joint, friction, angle of the pendulum
    "linear": (0, 0, 0, 0, 0, 0),
    "hardening": (0, 0.15, 0, 0, 0, 0),
    "softening": (0.1, -0.07, 0, 0, 0, 0),
    "drag": (0, 0, 0.025, 0, 0, 0),
    "joint": (0, 0, 0, 0.07, 0, 0),
    "friction": (0, 0, 0, 0, 0.028, 0),
    "pendulum": (0, 0, 0, 0, 0, 0.9),
}


@dataclass(frozen=True)
class Record:
    signals: np.ndarray | list[np.ndarray]  # (time, channels), or a list of such runs
    dt: float
    channel: int  # in which the truth is given
    amplitude: np.ndarray  # RMS over a cycle, about the unloaded rest state or the steady response; ascending
    frequency: np.ndarray  # rad/s
    decay: np.ndarray  # of that RMS, 1/s
    modes: np.ndarray  # linear frequencies of the structure, rad/s
    struck: np.ndarray  # those of them that clearly ring
    free: list[tuple[int, int]]  # (first, stop) of each decay; separate runs are counted as if joined end to end
    forcing: float | None = None  # rad/s of a shaker that stays on
    useless: tuple[int, ...] = ()  # channels that show no motion of the structure


@numba.njit(cache=False)
def _march(start, h, force, hand, omega, zeta, lever, tip, element):
    """Runge-Kutta 4, giving (step, derivative, mode). `force` and the damping `hand` are given every half step."""
    k2, k3, drag, joint, friction, angle = element
    n = len(omega)
    out = np.zeros((len(force) // 2 + 1, 3, n))
    y = np.zeros((2, n))
    slope = np.zeros((2, n))
    sliders = np.zeros(24 if joint else 0)
    for m in range(n):
        out[0, 0, m] = start[0, m]
        out[0, 1, m] = start[1, m]
    for i in range(len(out) - 1):
        sense = 0.0
        if friction:  # on a rig of one mode only; the sense is held over a step, and a reversal corrected below
            net = force[2 * i] - out[i, 0, 0]
            if out[i, 1, 0] == 0 and abs(net) <= friction:
                out[i + 1, 0, 0] = out[i, 0, 0]
                continue
            sense = 1.0 if (out[i, 1, 0] if out[i, 1, 0] else net) > 0 else -1.0
        for stage in range(4):
            half = (stage + 1) // 2
            z = v = 0.0
            for m in range(n):
                for d in range(2):
                    y[d, m] = out[i, d, m] + half * h / 2 * slope[d, m]
                z = z + lever[m] * y[0, m]
                v = v + lever[m] * y[1, m]
            f = (k2 + k3 * z) * z * z + drag * abs(v) * v + friction * sense
            if angle:
                f += np.sin(angle * z) / angle - z
            for j in range(len(sliders)):  # Iwan joint: what has slipped is taken from the stuck stiffness
                slipped = min(max(sliders[j], z - 0.05 * (j + 0.5)), z + 0.05 * (j + 0.5))
                f -= joint * slipped / len(sliders)
                if stage == 0:
                    sliders[j] = slipped
            for m in range(n):
                damping = 2 * (zeta[m] + hand[2 * i + half]) * omega[m] * y[1, m]
                slope[0, m] = y[1, m]
                slope[1, m] = tip[m] * force[2 * i + half] - lever[m] * f - damping - omega[m] * omega[m] * y[0, m]
                if stage == 0:
                    out[i, 2, m] = slope[1, m]
                for d in range(2):
                    out[i + 1, d, m] += out[i, d, m] / 4 + slope[d, m] * h / (3 if half == 1 else 6)
        if sense * out[i + 1, 1, 0] < 0:
            late = out[i + 1, 1, 0] / slope[1, 0]  # time since the mass stopped
            stuck = abs(force[2 * i + 2] - out[i + 1, 0, 0]) <= friction
            jump = -slope[1, 0] if stuck else 2 * friction * sense
            out[i + 1, 0, 0] += jump * late * late / 2
            out[i + 1, 1, 0] = 0.0 if stuck else out[i + 1, 1, 0] + jump * late
    return out[:-1]


class Rig:
    """`sensors` is like "x1 a0.4": displacement (x), velocity (v) or acceleration (a), and the place along the beam."""

    def __init__(self, rng, element, count, sensors, zeta=0.004, ratios=RATIOS, place=0.6, corner=0.0):
        self.omega = np.array(ratios[:count]) * np.r_[1, rng.uniform(0.995, 1.005, count - 1)]
        self.zeta = zeta * rng.uniform(0.9, 1.1) * np.array([1, 1.5, 1.7, 1.9][:count])
        self.element = tuple(np.array(ELEMENTS[element]) * rng.uniform(0.95, 1.05))
        self.lever = self.shape(place) / self.shape(place)[0]
        self.orders = np.array(["xva".index(s[0]) for s in sensors.split()])
        self.shapes = np.array([self.shape(float(s[1:])) for s in sensors.split()])
        self.corner = corner  # of the sensors' AC coupling

    def shape(self, place):
        return np.sin((np.arange(len(self.omega)) + 0.5) * np.pi * place)

    def move(self, periods, force=np.zeros_like, hand=np.zeros_like, start=None, h=TAU / STEPS):
        t = np.arange(2 * int(periods * TAU / h) + 1) * h / 2 / TAU
        start = np.zeros((2, len(self.omega))) if start is None else start
        return _march(start, h, force(t), hand(t), self.omega, self.zeta, self.lever, self.shape(1), self.element)

    def read(self, motion, h=TAU / STEPS):
        y = np.column_stack([motion[:, d] @ shape for d, shape in zip(self.orders, self.shapes, strict=True)])
        return signal.lfilter(*signal.bilinear([1, 0], [1, self.corner], 1 / h), y, axis=0) if self.corner else y


def free_truth(rig, sizes):
    """Rows of RMS in the first sensor, frequency and decay rate where the lowest mode's amplitude passes `sizes`."""
    h = TAU / STEPS
    start = np.zeros((2, len(rig.omega)))
    start[0, 0] = 1.8 * sizes[-1]
    # A hand on the higher modes alone takes out what the start leaves in them, and is lifted before the count.
    if len(rig.omega) > 1:
        zeta = rig.zeta
        rig.zeta = np.r_[rig.zeta[0], np.full(len(rig.omega) - 1, 0.3)]
        start = rig.move(2, start=start)[-1, :2]
        rig.zeta = zeta
    motion = rig.move(np.log(2 * start_size(start) / sizes[0]) / (TAU * rig.zeta[0]), start=start)
    q, v, a = motion[:, :, 0].T
    i = np.flatnonzero(v[:-1] * v[1:] < 0)
    turns = i * h - v[i] / a[i]  # extrapolated from before the turn, because friction jumps at it
    square = rig.read(motion)[:, 0] ** 2
    energy = np.interp(turns, np.arange(len(q)) * h, h * (np.cumsum(square) - square / 2))
    period = turns[2:] - turns[:-2]
    middle = (turns[2:] + turns[:-2]) / 2
    rms = np.sqrt((energy[2:] - energy[:-2]) / period)
    swing = abs(q[i][:-2] - 2 * q[i][1:-1] + q[i][2:]) / 4
    rows = []
    for size in sizes:
        distance = abs(np.log(swing / size))
        near = np.argsort(distance)[: max(5, np.sum(distance < 0.25))]
        t = middle[near[0]]
        level, rate = (Polynomial.fit(middle[near], y[near], 3) for y in (rms, TAU / period))
        rows.append((level(t), rate(t), -level.deriv()(t) / level(t)))
    return np.transpose(rows)


def start_size(state):
    return np.hypot(state[0, 0], state[1, 0])


def forced_truth(rig, sizes, shaker, phases=2, angles=6):
    """The same for the decay toward the steady response, from an ensemble over forcing phases and start angles."""
    h = TAU / FORCING / 64  # a whole number of steps in the shaker's period, so that one cycle can be repeated
    cycle = rig.move(500 / FORCING + 1, lambda t: ramp(t, 0, 30) * shaker(t), h=h)[499 * 64 : 500 * 64]
    periods = np.log(3 * sizes[-1] / sizes[0]) / (TAU * rig.zeta[0])
    square = 0
    turn = 0
    for shift in np.arange(phases) * 32 // phases:  # half a period is enough, as the element is odd
        for angle in TAU * (np.arange(angles) + shift / 32) / angles:
            start = cycle[shift, :2].copy()
            start[:, 0] += 1.8 * sizes[-1] * np.array([np.cos(angle), np.sin(angle)])
            motion = rig.move(periods, lambda t, lead=shift * h / TAU: shaker(t + lead), start=start, h=h)
            motion -= cycle[(shift + np.arange(len(motion))) % 64]
            square += rig.read(motion, h)[:, 0] ** 2 / (phases * angles)
            turn += np.unwrap(np.arctan2(-motion[:, 1, 0], motion[:, 0, 0])) / (phases * angles)
    t = np.arange(len(turn)) * h
    taper = np.sin(np.pi * t / t[-1]) ** 2  # keeps what is left of the beat with the shaker out of the fits
    level, phase = (Polynomial.fit(t, y, 7, w=taper) for y in (np.log(square) / 2, turn))
    at = np.interp(-np.log(sizes / (1.8 * sizes[-1])), level(0) - level(t), t)
    return np.array([np.exp(level(at)), phase.deriv()(at), -level.deriv()(at)])


# Experiments: functions of (rng, tail) that give runs. `tail` is how long the last decay is recorded.
FORCING = 1.2


@dataclass(frozen=True)
class Run:
    force: Callable
    free: list[tuple[float, float]]  # the run ends with the last of these
    hand: Callable = np.zeros_like
    begin: float = 0.0  # when the recorder starts
    shaker: Callable | None = None  # the part of the force that stays on


def ramp(t, start, length):
    s = np.clip((t - start) / length, 0, 1)
    return s * s * (3 - 2 * s)


def hits(rng, tail, strengths=(1.0,), gaps=(), lead=15):
    times = np.cumsum(np.array([lead, *gaps]) * rng.uniform(0.8, 1.2, len(strengths)))

    def force(t):  # half sines a fifth of a period long, each of which adds its strength to the velocity
        k = np.maximum(np.searchsorted(times, t) - 1, 0)
        return 1.25 * np.array(strengths)[k] * np.sin(np.pi * np.clip((t - times[k]) / 0.2, 0, 1))

    spans = zip(times + 0.2, [*times[1:], times[-1] + tail], strict=True)
    return [Run(force, [(a, b) for a, b in spans if b - a > 2])]


def lift(rng, tail, size=1.0, seen=True):
    off = rng.uniform(28, 36)
    return [
        Run(
            lambda t: size * ramp(t, 6, 12) * (1 - ramp(t, off - 0.05, 0.05)),
            [(off, off + tail)],
            lambda t: 0.3 * (t < off - 0.05),
            0.0 if seen else off,
        )
    ]


def release(rng, tail, sizes=(1.0,)):
    return [lift(rng, tail * rng.uniform(0.95, 1.05), size, seen=False)[0] for size in sizes]


def stopped(rng, tail):
    (run,) = hits(rng, tail)
    first, last = run.free[0]
    touch = first + np.log(2) / (TAU * 0.002)  # half way down at the case's damping
    return [Run(run.force, [(first, touch), (touch + 2, last)], lambda t: 0.2 * (abs(t - touch - 1) < 1))]


def sine(rng, tail, ratio=1.0, size=0.03):
    off = rng.uniform(150, 180)
    phase = rng.uniform(0, TAU)
    return [Run(lambda t: size * ramp(t, 8, 40) * (t < off) * np.sin(TAU * ratio * t + phase), [(off, off + tail)])]


def rumble(rng, tail):
    knots = np.arange(3200) / 16
    push = 0.1 * rng.standard_normal(3200)
    # Switch off when the mode is lively, by a linear estimate, or some seeds would have no decay to speak of.
    lively = abs(signal.lfilter([TAU / 16], [1, -np.exp((1j - 0.004) * TAU / 16)], push * ramp(knots, 8, 5)))
    last = 1600 + np.argmax(lively[1600:])
    off = knots[last]
    smooth = interpolate.CubicSpline(knots, push / lively[last])
    return [Run(lambda t: smooth(np.minimum(t, off)) * ramp(t, 8, 5) * (t < off), [(off, off + tail)])]


def tapped(rng, tail):
    (run,) = hits(rng, tail, 0.6 * rng.uniform(0.8, 1.0, 6), [tail] * 5, lead=500)

    def shaker(t):
        return 0.15 * np.sin(TAU * FORCING * t)

    begin = run.free[0][0] - rng.uniform(25, 35)
    return [Run(lambda t: ramp(t, 0, 30) * shaker(t) + run.force(t), run.free, begin=begin, shaker=shaker)]


# Faults: functions of (rng, y, seconds), with each channel of y in units of its peak and t a column.
def drift(rng, y, t):
    s = t / t[-1]
    wander = sum(np.sin(TAU * (k * s * rng.uniform(0.8, 1.2) + rng.random(y.shape[1]))) / k for k in (1, 2, 4))
    trend = rng.choice([-4, 4]) * s + wander
    return y + 0.2 * trend / np.ptp(trend, axis=0)


def hum(rng, y, t, size=0.05):
    mains = 50 * rng.uniform(0.998, 1.002)
    return y + size * sum(a * np.sin(TAU * (k * mains * t + rng.random())) for k, a in ((1, 1), (2, 0.2), (3, 0.4)))


def coloured(rng, y, t, order=1, band=0.004, kind="low"):
    noise = signal.sosfilt(signal.butter(order, band, kind, output="sos"), rng.standard_normal(y.shape), axis=0)
    return y + 0.02 * noise / noise.std(axis=0)


def dropouts(rng, y, t, held=False):
    for k, i in enumerate(rng.integers(1, len(y) // 2, 10)):
        y[i : i + (15 if k == 0 else rng.integers(2, 16))] = y[i - 1] if held else 0  # a period is 32 samples
    return y


def spikes(rng, y, t):
    theta = rng.choice(len(y) // 10, 12, replace=False) * 10 + rng.integers(5)
    y[theta, rng.integers(y.shape[1], size=12)] += rng.choice([-1, 1], 12) * rng.uniform(0.3, 3, 12)
    return y


def spoil(rng, y):
    return y + 10 ** rng.uniform(-3, -2) * rng.standard_normal(y.shape) + rng.uniform(-0.05, 0.05, y.shape[1])


def record(rng, experiment, *layout, hz=20, rate=32, tail=170, levels=(0.2, 0.35, 0.6), **options):
    """`rate` is in samples a period; `extra` is a function of (force, samples since the decay began)."""
    fault, extra, separate = (options.pop(key, None) for key in ("fault", "extra", "separate"))
    rig = Rig(rng, *layout, **options)
    runs = experiment(rng, tail)
    omega = TAU * hz * rng.uniform(0.95, 1.05)
    rate = rate * rng.uniform(0.97, 1.03)
    every = int(np.ceil(STEPS / rate))
    dt = TAU / omega / rate
    shaker = runs[0].shaker
    h = TAU / rate / every
    pieces = []
    free = []
    ends = [0]
    for run in runs:
        motion = rig.move(run.free[-1][1], run.force, run.hand, h=h)
        first = int(np.ceil(run.begin * rate))
        y = rig.read(motion, h)[first * every :: every]
        motion = motion[first * every :: every]
        pieces.append((y, motion, run.force((first + np.arange(len(y))) / rate)))
        spans = np.minimum(np.ceil(np.array(run.free) * rate).astype(int) - first, len(y)) + ends[-1]
        free += [(int(a), int(b)) for a, b in spans]
        ends.append(ends[-1] + len(y))
    y, motion, force = (np.concatenate(part) for part in zip(*pieces, strict=True))
    peak = np.max([abs(y[a:b]).max(axis=0) for a, b in free], axis=0)
    if shaker:
        truth = forced_truth(rig, 0.55 * np.array(levels), shaker)
    else:
        truth = free_truth(rig, max(start_size(motion[a]) for a, _ in free) * np.array(levels))
    if rig.element[4]:  # the decay ends where the mass sticks
        free = [(a, a + int(np.flatnonzero(motion[a:b, 1, 0])[-1]) + 1) for a, b in free]

    # A higher mode is struck if its own frequency makes 5% of some channel's peak early in some decay.
    window = np.hanning(int(6 * rate))
    probe = 2 * window[:, None] / window.sum() * np.exp(1j * np.outer(np.arange(len(window)) * TAU / rate, rig.omega))
    ringing = np.max([abs(np.sum(motion[a : a + len(window), 0] * probe, axis=0)) for a, _ in free], axis=0)
    struck = np.max(ringing * abs(rig.shapes) * rig.omega ** rig.orders[:, None] / peak[:, None], axis=0) > 0.05
    struck[0] = True

    gain = 10 ** rng.uniform(-3.3, -2.7) * omega**rig.orders  # one gain, so that a velocity is a position's derivative
    y = spoil(rng, y / peak)
    y = (fault(rng, y, dt * np.arange(len(y))[:, None]) if fault else y) * peak * gain
    if extra:  # in front, so that taking the first channel on trust fails
        column = extra(force / abs(force).max(), np.arange(len(y)) - free[0][0])
        y = np.column_stack([5 * spoil(rng, column[:, None]), y])
    signals = np.split(y, ends[1:-1]) if separate else y
    modes = omega * rig.omega
    truth = truth * np.array([[gain[0]], [omega], [omega]])
    forcing = FORCING * omega if shaker else None
    return Record(signals, dt, 1 if extra else 0, *truth, modes, modes[struck], free, forcing, (0,) if extra else ())


def nothing(rng, faults=()):
    dt = 1e-3 * rng.uniform(0.9, 1.1)
    y = spoil(rng, np.zeros((8000, 1)))
    for fault in faults:
        y = fault(rng, y, dt * np.arange(len(y))[:, None])
    return Record(y * 10 ** rng.uniform(-0.3, 0.3), dt, 0, *np.zeros((5, 0)), [], None, (0,))


def case(*args, make=record, **options):
    return lambda rng: make(rng, *args, **options)


_five = partial(hits, strengths=(0.45, 1.0, 0.3, 0.6, 0.5), gaps=(30, 150, 25, 50))
_three = partial(release, sizes=(0.7, 1.0, 0.45))
_apart = partial(hits, lead=5)
_RECIPES = {
    "release": case(release, "hardening", 2, "x1", hz=8),
    "hammer": case(hits, "joint", 3, "a1", hz=140),
    "five_hits": case(_five, "softening", 2, "v1", hz=45),
    "double_hit": case(partial(hits, strengths=(1.0, 0.4), gaps=(0.9,)), "hardening", 3, "a1", hz=60),
    "lift_and_release": case(lift, "softening", 2, "x0.9", hz=5),
    "shaker_resonant": case(sine, "drag", 2, "a1", hz=75),
    "shaker_detuned": case(partial(sine, ratio=0.9, size=0.28), "hardening", 2, "v1", hz=33),
    "shaker_random": case(rumble, "joint", 3, "v1", hz=110),
    "joined_runs": case(_three, "pendulum", 1, "x1", hz=3, tail=80),
    "separate_runs": case(_three, "hardening", 2, "v1 v0.45", tail=110, separate=True),
    "long_tail": case(hits, "drag", 2, "v1", hz=90, rate=16, tail=2300),
    "sticking": case(lift, "friction", 1, "x1", hz=4, zeta=0.0025, rate=80, tail=20),
    "stopped_by_hand": case(stopped, "pendulum", 1, "x1", hz=3, zeta=0.002, levels=(0.58, 0.68, 0.8)),
    "oversampled": case(_apart, "hardening", 2, "v1", zeta=0.009, rate=500, tail=68),
    "coarse_sampling": case(release, "softening", 1, "x1", hz=200, zeta=0.0023, rate=5, tail=680),
    "large_offset": case(hits, "pendulum", 1, "x1", hz=4, fault=lambda rng, y, t: y + rng.uniform(30, 100)),
    "drift": case(hits, "hardening", 2, "x1", hz=12, fault=drift),
    "ac_coupled": case(lift, "hardening", 2, "x1", hz=6, corner=0.1),
    "hum": case(hits, "joint", 2, "a1", hz=14, fault=hum),
    "strong_hum": case(release, "hardening", 1, "v1", hz=36, fault=partial(hum, size=0.3)),
    "red_noise": case(hits, "softening", 2, "v1", hz=28, fault=coloured),
    "band_noise": case(release, "drag", 2, "x1", fault=partial(coloured, order=4, band=(0.03, 0.2), kind="band")),
    "quantised": case(release, "pendulum", 1, "x1", hz=3, fault=lambda rng, y, t: np.round(y * 28) / 28),  # 6 bits
    "clipped": case(hits, "hardening", 2, "v1", hz=55, fault=lambda rng, y, t: np.clip(y, -0.6, 0.6)),
    "dropouts_zero": case(release, "softening", 2, "v1", hz=70, fault=dropouts),
    "dropouts_held": case(release, "joint", 1, "x1", hz=25, fault=partial(dropouts, held=True)),
    "spikes": case(hits, "drag", 2, "v1 v0.45", hz=160, fault=spikes),
    "force_channel": case(hits, "hardening", 3, "a1 a0.45", hz=85, extra=lambda force, n: force),
    "drive_channel": case(sine, "drag", 1, "v1", hz=40, extra=lambda force, n: force),
    "trigger_channel": case(lift, "pendulum", 1, "x1", hz=3, extra=lambda force, n: 1.0 * (n >= 0)),
    "noise_channel": case(hits, "linear", 2, "a1", hz=250, extra=lambda force, n: 0.0 * n),
    "forced": case(tapped, "hardening", 2, "x1", hz=15, zeta=0.005, rate=24, tail=110),
    "forced_state": case(tapped, "hardening", 2, "x1 x0.45 v1 v0.45", hz=15, zeta=0.005, rate=24, tail=110),
    "four_modes": case(hits, "joint", 4, "a1 a0.5 a0.22", hz=65, rate=48),
    # The element sits on the node of the second mode, or the pair would be in 1:1 resonance.
    "close_modes": case(hits, "softening", 2, "v1 v0.4", hz=30, ratios=(1, 1.08), place=2 / 3),
    "drag_state": case(release, "drag", 1, "x1 v1", hz=7, zeta=0.0025),
    "friction_state": case(release, "friction", 1, "x1 v1", hz=5, zeta=0.0025, rate=280, tail=13),
    "only_noise": case(make=nothing),
    "only_hum_and_drift": case(make=nothing, faults=(hum, drift)),
}


def _make(name, seed):
    return _RECIPES[name](np.random.default_rng([seed, zlib.crc32(name.encode())]))


CASES: dict[str, Callable[[int], Record]] = {name: partial(_make, name) for name in _RECIPES}
