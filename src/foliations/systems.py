"""Example systems, and a simulator that turns any system into trajectories."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._checks import positive, real, whole
from ._data.forcing import frequencies
from ._data.trajectories import Trajectories, dataset_of, trajectories_of
from ._exceptions import DataError
from ._types import Array

__all__ = ["System", "chain", "hammer_test", "shaw_pierre", "simulate", "traffic"]


@dataclass(frozen=True, eq=False)
class System:
    """A system of differential equations, dx/dt = field(x, phase).

    Parameters
    ----------
    field : callable
        A function of (x, phase), in which x[i] is coordinate i and may be an array. With several forcing frequencies,
        phase[j] is the phase of the j-th.
    guess : ndarray, shape (n,)
        A state near the steady one.
    forcing_frequency : float or tuple of float, optional
        In radians per unit time. Leave it out if the system is unforced.

    Examples
    --------
    >>> pendulum = fl.systems.System(lambda x, _: np.array([x[1], -np.sin(x[0]) - 0.1 * x[1]]), np.zeros(2))
    >>> len(fl.systems.simulate(pendulum, runs=5))
    5
    """

    field: Callable[[Any, Any], Any]
    guess: Array
    forcing_frequency: float | tuple[float, ...] | None = None


def shaw_pierre(amplitude: float = 0.0, forcing_frequency: float | tuple[float, float] = 1.2) -> System:
    """Return two masses, the first on a cubic spring, as in equation (47) of arXiv:2403.14514.

    Parameters
    ----------
    amplitude : float
        The amplitude of the force on each mass. The paper uses 0 and 0.25.
    forcing_frequency : float or tuple of two floats
        In radians per unit time. Given two frequencies, each mass is driven by one.

    Returns
    -------
    System
        Its state is the two positions, and then the two velocities.

    Examples
    --------
    >>> fl.systems.shaw_pierre(0.25).forcing_frequency
    1.2
    """
    damping = 2.0**-5
    cubic = 0.2
    separate = np.ndim(forcing_frequency) > 0

    def field(x: Any, phase: Any) -> Any:
        link = x[1] - x[0] + damping * (x[3] - x[2])
        first = link - x[0] - damping * x[2] - cubic * x[0] * x[0] * x[0]
        second = -link - x[1] - damping * x[3]
        if amplitude:
            first = first + amplitude * np.cos(phase[0] if separate else phase + 0.1)
            second = second + amplitude * np.cos(phase[1] if separate else phase)
        return np.array([x[2], x[3], first, second])

    return System(field, np.zeros(4), forcing_frequency if amplitude else None)


def traffic(amplitude: float = 0.0, forcing_frequency: float = 0.4374, *, cars: int = 5) -> System:
    """Return the cars on a circular track of arXiv:2403.14514.

    Parameters
    ----------
    amplitude : float
        The share by which the last car's top speed varies. The paper uses 0 and 0.2.
    forcing_frequency : float
        The frequency of that variation, in radians per unit time.
    cars : int
        The number of cars.

    Returns
    -------
    System
        Its state is every velocity, and then every headway but the first.

    Raises
    ------
    DataError
        If there are fewer than two cars.

    Examples
    --------
    >>> fl.systems.traffic().guess.shape
    (9,)
    """
    cars = whole("cars", cars, 2)

    def field(x: Any, phase: Any) -> Any:
        headways = [2.0 * cars - sum(x[cars:]), *x[cars:]]
        wanted = [1 - 1 / (1 + (headway - 1) ** 2) for headway in headways]
        if amplitude:
            wanted[-1] = wanted[-1] * (1 + amplitude * np.cos(phase))
        return np.array([0.75 * (wanted[k] - x[k]) for k in range(cars)] + [x[k - 1] - x[k] for k in range(1, cars)])

    return System(field, np.repeat([0.5, 2.0], [cars, cars - 1]), forcing_frequency if amplitude else None)


def chain(
    masses: int = 20,
    amplitude: float = 0.0,
    forcing_frequency: float = 0.22,
    *,
    cubic: float = 1.0,
    damping: float = 0.2,
) -> System:
    """Return unit masses between two walls, joined by hardening springs of unit stiffness and by dampers.

    Parameters
    ----------
    masses : int
        The number of masses.
    amplitude : float
        The amplitude of the force on the first mass.
    forcing_frequency : float
        Its frequency, in radians per unit time.
    cubic, damping : float
        The factors on the cube of each spring's stretch, and on the rate of that stretch.

    Returns
    -------
    System
        Its state is the positions, and then the velocities.

    Raises
    ------
    DataError
        If there is no mass.

    Examples
    --------
    >>> fl.systems.chain(3).guess.shape
    (6,)
    """
    masses = whole("masses", masses, 1)

    def field(x: Any, phase: Any) -> Any:
        position = [0.0, *x[:masses], 0.0]
        velocity = [0.0, *x[masses:], 0.0]
        stretch = [position[k + 1] - position[k] for k in range(masses + 1)]
        tension = [s + cubic * s * s * s + damping * (velocity[k + 1] - velocity[k]) for k, s in enumerate(stretch)]
        force = [tension[k + 1] - tension[k] for k in range(masses)]
        if amplitude:
            force[0] = force[0] + amplitude * np.cos(phase)
        return np.array([*x[masses:], *force])

    return System(field, np.zeros(2 * masses), forcing_frequency if amplitude else None)


def simulate(
    system: System,
    *,
    runs: int = 600,
    steps: int = 50,
    dt: float = 0.8,
    radius: float = 1.0,
    starts: Sequence[Sequence[float]] | Array | None = None,
    noise: float = 0.0,
    settle: float = 400.0,
    seed: int = 0,
) -> Trajectories:
    """Integrate runs of a system from random starts and phases. The defaults are those of arXiv:2403.14514.

    Parameters
    ----------
    system : System
        The equations.
    runs, steps : int
        The number of runs, and of steps in each.
    dt : float
        The time between samples.
    radius : float
        The runs start uniformly in a ball of this radius about the steady state.
    starts : array_like, shape (runs, n), optional
        Offsets from the steady state, in place of `runs` and `radius`.
    noise : float
        The standard deviation of the sensor noise that is added afterwards.
    settle : float
        The time for which a forced system runs from its `guess` to find the steady state. That of an unforced system
        is `guess` itself.
    seed : int
        The seed of the random starts, phases and noise.

    Returns
    -------
    Trajectories
        Runs of `steps + 1` samples of the whole state.

    Raises
    ------
    DataError
        If `starts` has the wrong shape, or if a run escapes to infinity.

    Examples
    --------
    >>> fl.systems.simulate(fl.systems.shaw_pierre(), runs=10)
    Trajectories(10 runs, 500 pairs, 4 channels, dt=0.8)
    """
    rng = np.random.default_rng(seed)
    rates = frequencies(system.forcing_frequency)
    dt = positive("dt", dt)
    guess = real("system.guess", system.guess)
    if starts is None:
        runs = whole("runs", runs, 1)
        offsets = rng.standard_normal((runs, len(guess)))
        lengths = positive("radius", radius) * rng.random(runs) ** (1 / len(guess))
        offsets *= (lengths / np.linalg.norm(offsets, axis=1))[:, None]
    elif (offsets := real("starts", starts)).shape[1:] != guess.shape:
        raise DataError(f"starts must have shape (runs, {len(guess)}), but has {offsets.shape}.")
    phase = rng.uniform(0, 2 * np.pi, (len(offsets), len(rates)))
    steady = np.broadcast_to(guess, offsets.shape)
    if len(rates) and settle:
        steady = _integrate(system, steady, phase - settle * rates, rates, np.array([0, settle]), 1e-5)[:, -1]
    states = _integrate(system, steady + offsets, phase, rates, dt * np.arange(whole("steps", steps, 1) + 1), 1e-11)
    states += noise * rng.standard_normal(states.shape)
    return Trajectories(states, dt, forcing_frequency=system.forcing_frequency, phase=phase if len(rates) else None)


def hammer_test(seed: int = 0) -> Trajectories:
    """Simulate two hits on a bolted structure as a logger saves them, with a quiet start, offsets, noise and hum.

    The modes lie at 32, 87 and 143 Hz, with 0.4%, 0.5% and 0.6% of critical damping. The joint softens the first mode,
    and damps it in proportion to its amplitude.

    Parameters
    ----------
    seed : int
        The seed of the noise.

    Returns
    -------
    Trajectories
        One run of 10 s at 1024 Hz, with the force in N and two accelerations in m/s².

    Examples
    --------
    >>> fl.systems.hammer_test().channels
    ('force', 'tip', 'middle')
    """
    from scipy.integrate import solve_ivp

    rng = np.random.default_rng(seed)
    dt = 1 / 1024
    hits = {0.5: 1.0, 5.5: 0.7}
    omega = 2 * np.pi * np.array([32.0, 87.0, 143.0])
    zeta = np.array([0.004, 0.005, 0.006])
    joint = np.array([1.0, 0.1, -0.1])
    hammer = np.array([1.0, 0.5, 0.25])
    sensors = np.array([[1.0, 0.6, -0.5], [0.6, -0.8, 0.4]])
    linear = np.block([[np.zeros((3, 3)), np.eye(3)], [-np.diag(omega**2), -np.diag(2 * zeta * omega)]])
    gauge = np.kron(np.diag([omega[0], 1.0]), joint)
    push = np.kron([0.0, omega[0]], joint)

    def slope(_: float, state: Array) -> Array:
        strain, rate = gauge @ state
        return linear @ state - np.multiply.outer(push, 0.02 * rate * abs(rate) - 0.03 * strain * abs(strain))

    time = dt * np.arange(10_240)
    state = np.zeros(6)
    signals = np.zeros((len(time), 3))
    for (start, strength), stop in zip(hits.items(), [*list(hits)[1:], time[-1] + dt], strict=True):
        rows = np.flatnonzero((time >= start) & (time < stop))
        state[3:] += strength * hammer
        path = solve_ivp(slope, (start, stop), state, "DOP853", np.r_[time[rows], stop], rtol=1e-6, atol=1e-9).y.T
        signals[rows, 1:] = slope(0.0, path[:-1].T)[3:].T @ sensors.T
        state = path[-1]
        signals[rows[0] - 3 : rows[0], 0] = strength * np.array([250.0, 500.0, 250.0])
    signals += [0.0, 4.0, -7.0] + np.outer(np.sin(2 * np.pi * 50 * time), [0.0, 2.0, 1.5])
    data = Trajectories(signals + 0.3 * rng.standard_normal(signals.shape), dt, channels=("force", "tip", "middle"))
    return trajectories_of(replace(dataset_of(data), units=("N", "m/s²", "m/s²"), time_unit="s"))


def _integrate(system: System, start: Array, phase: Array, rates: Array, times: Array, tolerance: float) -> Array:
    """States (runs, times, n). All runs are one system of equations, so the field is called on arrays."""
    from scipy.integrate import solve_ivp

    def slope(time: float, flat: Array) -> Array:
        now = (phase + time * rates).T
        angle = now if len(rates) > 1 else now[0] if len(rates) else 0.0
        return np.asarray(system.field(flat.reshape(start.T.shape), angle)).ravel()

    size = max(float(np.abs(start).max()), 1e-3)
    solution = solve_ivp(slope, (0, times[-1]), start.T.ravel(), "DOP853", times, rtol=tolerance, atol=tolerance * size)
    if not solution.success:
        raise DataError(f"The simulation failed ({solution.message}) A run may escape: lower radius.")
    return np.ascontiguousarray(solution.y.reshape(*start.T.shape, len(times)).transpose(1, 2, 0))
