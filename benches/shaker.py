"""Simulation error and time on a chain of masses with one nonlinear element, beside freq-statespace and plain ARX."""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO

import freq_statespace as fss
import numba
import numpy as np

import foliations as fl

Simulator = Callable[[np.ndarray], np.ndarray]  # from an input (time, 1) to the signals (time, channels)
DT = 0.4
SUBSTEPS = 8
MASSES = 3
LAGS = 20
STEPS = 50  # of the peer's nonlinear stages, whose defaults take many minutes on two cores
ELEMENTS = {"cubic spring": (0.3, 0.0, 0.0), "drag": (0.0, 0.05, 0.0), "one-sided stop": (0.0, 0.0, 0.4)}


@numba.njit
def slope(x: np.ndarray, force: float, element: tuple[float, float, float]) -> np.ndarray:
    """The force is on the first mass, and the element ties the last to the ground."""
    links = np.zeros(MASSES + 1)
    for k in range(MASSES):
        links[k] += x[k] + 0.03 * x[MASSES + k]
        links[k + 1] -= x[k] + 0.03 * x[MASSES + k]
    rate = np.concatenate((x[MASSES:], links[1:] - links[:-1]))
    position = x[MASSES - 1]
    speed = x[-1]
    rate[MASSES] += force
    rate[-1] -= element[0] * position**3 + element[1] * speed * abs(speed) + element[2] * max(position - 0.2, 0.0)
    return rate


@numba.njit
def integrate(force: np.ndarray, element: tuple[float, float, float]) -> np.ndarray:
    """Positions of the first and the last mass, under a force that is given at every half step."""
    x = np.zeros(2 * MASSES)
    h = DT / SUBSTEPS
    out = np.empty((len(force) // (2 * SUBSTEPS), 2))
    for k in range(len(out) * SUBSTEPS - 1):
        if k % SUBSTEPS == 0:
            out[k // SUBSTEPS] = x[0], x[MASSES - 1]
        a = slope(x, force[2 * k], element)
        b = slope(x + h / 2 * a, force[2 * k + 1], element)
        c = slope(x + h / 2 * b, force[2 * k + 1], element)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, force[2 * k + 2], element))
    return out


def excited(period: int) -> np.ndarray:
    return np.arange(1, int(2.5 * DT * period / (2 * np.pi)))


def multisine(rng: np.random.Generator, period: int, element: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """One period of the force and of the steady response."""
    lines = np.zeros(SUBSTEPS * period + 1, complex)
    lines[excited(period)] = np.exp(2j * np.pi * rng.random(len(excited(period))))
    force = np.fft.irfft(lines)
    force = np.tile(0.15 * force / force.std(), 1 + -(-4096 // period))
    return force[:: 2 * SUBSTEPS, None][-period:], integrate(force, element)[-period:]


def ours(forces: np.ndarray, signals: np.ndarray, small: bool) -> Simulator:
    model = fl.identify(fl.Trajectories(signals, DT, inputs=forces), progress=False)
    return lambda u: model.forecast([], len(u), inputs=u)


def peer(forces: np.ndarray, signals: np.ndarray, small: bool) -> Simulator:
    """The three steps of its manual, told the true order, with a cubic in two directions. If `small`, the first."""
    u, y = (runs.transpose(1, 2, 0)[..., None] for runs in (forces, signals))
    with redirect_stdout(StringIO()):
        data = fss.create_data_object(u, y, excited(len(u)), 1 / DT)
        model = fss.lin.subspace_id(data, 2 * MASSES, freq_weighting=False)
        if not small:
            model = fss.lin.optimize(model, data, freq_weighting=False)
            cubic = fss.static.basis.Polynomial(2, degree=3)
            model = fss.nonlin.inference_and_learning(model, data, cubic, 1, freq_weighting=False, max_iter=STEPS)
            model = fss.nonlin.optimize(model, data, freq_weighting=False, max_iter=STEPS)
    return lambda u: np.asarray(model.simulate(u)[0]).reshape(len(u), -1)


def arx(forces: np.ndarray, signals: np.ndarray, small: bool) -> Simulator:
    """Least squares on the last samples of the signals and of the force."""
    both = np.concatenate([signals, forces], 2)
    past = np.hstack([np.roll(both, lag, 1).reshape(-1, both.shape[2]) for lag in range(1, LAGS + 1)])
    taps = np.linalg.lstsq(np.c_[past, forces.reshape(-1, 1)], signals.reshape(len(past), -1))[0]

    def simulate(u: np.ndarray) -> np.ndarray:
        rows = np.pad(u, ((LAGS, 0), (signals.shape[2], 0)))
        for k in range(len(u)):
            rows[LAGS + k, :-1] = np.r_[rows[k : LAGS + k][::-1].ravel(), u[k]] @ taps
        return rows[LAGS:, :-1]

    return simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    warnings.simplefilter("ignore")
    period = 512 if small else 1024
    rng = np.random.default_rng(0)
    for name, element in list(ELEMENTS.items())[: 1 if small else None]:
        forces, clean = map(np.array, zip(*(multisine(rng, period, element) for _ in range(5)), strict=True))
        signals = clean + 0.003 * clean.std() * rng.standard_normal(clean.shape)
        for label, method in {"foliations": ours, "freq-statespace": peer, "linear ARX": arx}.items():
            start = time.perf_counter()
            simulate = method(forces[1:], signals[1:], small)
            seconds = time.perf_counter() - start
            residual = simulate(np.tile(forces[0], (3, 1)))[period : 2 * period] - clean[0]
            print(
                f"{name:15}{label:16} error {np.sqrt(np.mean(residual**2)) / clean[0].std():.2%} in {seconds:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
