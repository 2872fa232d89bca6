"""Default fits of the example systems, judged on unseen runs and against their equations."""

import argparse
import time
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import foliations as fl
from foliations.systems import chain, shaw_pierre, simulate, traffic

CASES = {  # system, radius of the starts, noise, largest amplitude compared
    "Shaw-Pierre": (shaw_pierre(), 1.0, 0.0, 0.8),
    "Shaw-Pierre, forced": (shaw_pierre(0.25), 1.0, 0.0, 0.8),
    "Shaw-Pierre, noise 0.01": (shaw_pierre(), 1.0, 0.01, 0.8),
    "Shaw-Pierre, forced, noise 0.01": (shaw_pierre(0.25), 1.0, 0.01, 0.8),
    "Shaw-Pierre, two frequencies": (shaw_pierre(0.15, (1.3, 0.37 * np.sqrt(2))), 0.8, 0.0, 0.6),
    "Traffic": (traffic(), 1.2, 0.0, 0.6),
    "Traffic, forced": (traffic(0.2), 1.2, 0.0, 0.6),
}


def timed_fit(data: fl.Trajectories) -> tuple[fl.Model, float]:
    start = time.perf_counter()
    return fl.identify(data, progress=False), time.perf_counter() - start


def from_equations(system: fl.systems.System, data: fl.Trajectories, order: int | None = None) -> fl.Model:
    return fl.from_vector_field(
        system.field, system.guess, dt=data.dt, forcing_frequency=data.forcing_frequency, order=order
    )


def table(names: list[str], runs: int) -> None:
    print("| System | Mean error | Median | Largest | Frequency | Damping | Seconds |\n" + "|---" * 7 + "|")
    for name in names:
        system, radius, noise, top = CASES[name]
        data = simulate(system, runs=runs, radius=radius, noise=noise, seed=1)
        model, seconds = timed_fit(data)
        errors = model.errors(simulate(system, runs=runs, radius=radius, seed=2))
        found, exact = (m.backbone(np.linspace(0, top, 9)) for m in (model, from_equations(system, data)))
        residuals = (
            np.abs(found.frequency - exact.frequency).max(),
            np.abs(found.damping_ratio / exact.damping_ratio - 1).max(),
        )
        figures = " | ".join(f"{value:.1e}" for value in (errors.mean, errors.median, errors.max, residuals[0]))
        print(f"| {name} | {figures} | {residuals[1]:.3%} | {seconds:.1f} |", flush=True)


def simulated_frequency(system: fl.systems.System, exact: fl.Model, z: float) -> tuple[float, float]:
    """(amplitude, frequency) of the chain's first mode over four periods of direct integration."""
    rate = exact.forcing_frequency
    linear = exact.spectrum.exponents[0].imag
    masses = len(system.guess) // 2
    times = np.linspace(0, 8 * np.pi / linear, 400)
    start = exact.decode([z, 0.0], 0.0)
    path = solve_ivp(
        lambda t, x: system.field(x, rate * t), times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-12
    ).y.T
    free = path - exact.torus(rate * times)
    position, velocity = (free.reshape(-1, 2, masses) @ np.sin(np.pi * np.arange(1, masses + 1) / (masses + 1))).T
    turned = np.unwrap(np.angle(position - 1j * velocity / linear))
    taper = np.hanning(len(times))
    amplitude = np.sqrt(np.average((free**2).sum(1), weights=taper))
    return amplitude, np.average(np.gradient(turned, times), weights=taper)


def long_chain(masses: int, runs: int) -> None:
    system = chain(masses, 0.02)
    data = simulate(system, runs=runs, steps=200, dt=1.0, radius=3.0, seed=1)
    (model, seconds) = timed_fit(data)
    exact = from_equations(system, data, 7)
    wanted = np.quantile(model.errors(data).amplitude, 0.9)
    unit, linear = simulated_frequency(system, exact, 1e-2)
    amplitude, frequency = simulated_frequency(system, exact, 1e-2 * wanted / unit)
    shift = np.diff(model.backbone([0, amplitude]).frequency)[0]
    error = abs(model.spectrum.exponents[0] / exact.spectrum.exponents[0] - 1)
    print(
        f"Forced chain, {2 * masses} states, {data.pairs:,} pairs, {seconds:.0f} s: slowest exponent within {error:.3%}"
    )
    print(f"Frequency shift at amplitude {amplitude:.2f}: {shift:.3e}; by direct simulation {frequency - linear:.3e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="one case with few runs, and a short chain")
    small = parser.parse_args().small
    warnings.simplefilter("ignore", fl.FoliationWarning)
    for level in (0, 0.01):  # so that no row pays for compilation
        fl.identify(simulate(shaw_pierre(0.1), runs=40, noise=level, settle=0), order=2)
    table(list(CASES)[: 1 if small else None], 100 if small else 600)
    long_chain(*((2, 20) if small else (20, 500)))
