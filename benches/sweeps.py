"""Chains of masses with nonlinear elements, fitted to one sweep or to noise, and then tried under another noise."""

import argparse
import warnings
from typing import NamedTuple

import numba
import numpy as np
from scipy.signal import butter, resample, sosfilt
from scipy.signal.windows import tukey

import foliations as fl

DT = 0.35
SUBSTEPS = 8
TOP = 3.2  # the highest frequency of the forces. Those of the modes are near 0.7 to 2.
NOISE = 0.01
TRIED_LEVEL = 0.5  # the largest motion under the other noise, as a share of that in the fitted record


class Elements(NamedTuple):
    """All but `link` and `drag` tie the first mass to the ground. Those two join the last two masses."""

    spring: float = 0.0
    damper: float = 0.0
    friction: float = 0.0
    stop: float = 0.0
    link: float = 0.0
    drag: float = 0.0


ELEMENTS = {
    "cubic spring to the ground": Elements(spring=1.0),
    "cubic spring between masses": Elements(link=0.8),
    "damper that grows with position": Elements(damper=0.25),
    "spring and drag at two places": Elements(spring=0.8, drag=0.08),
    "one-sided stop": Elements(stop=1.0),
    "dry friction": Elements(friction=0.006),
}


class Chain(NamedTuple):
    masses: np.ndarray
    stiffness: np.ndarray
    damping: np.ndarray


@numba.njit
def slope(state: np.ndarray, force: float, chain: Chain, elements: Elements) -> np.ndarray:
    x = state[: len(chain.masses)]
    v = state[len(chain.masses) :]
    push = -chain.stiffness @ x - chain.damping @ v
    push[0] += force - elements.spring * x[0] ** 3 - elements.damper * x[0] ** 2 * v[0]
    push[0] -= elements.friction * np.tanh(v[0] / 0.04) + elements.stop * max(x[0] - 0.4, 0.0)
    speed = v[-1] - v[-2]
    between = elements.link * (x[-1] - x[-2]) ** 3 + elements.drag * speed * abs(speed)
    push[-1] -= between
    push[-2] += between
    return np.concatenate((v, push / chain.masses))


@numba.njit
def integrate(force: np.ndarray, chain: Chain, elements: Elements) -> np.ndarray:
    """The positions from rest, under a force that is given at every half step."""
    state = np.zeros(2 * len(chain.masses))
    h = DT / SUBSTEPS
    out = np.empty((len(force) // 2, len(chain.masses)))
    for k in range(len(out) - 1):
        out[k] = state[: len(chain.masses)]
        a = slope(state, force[2 * k], chain, elements)
        b = slope(state + h / 2 * a, force[2 * k + 1], chain, elements)
        c = slope(state + h / 2 * b, force[2 * k + 1], chain, elements)
        state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, force[2 * k + 2], chain, elements))
    return out[::SUBSTEPS]


def respond(force: np.ndarray, chain: Chain, elements: Elements) -> np.ndarray:
    return integrate(resample(force, 2 * SUBSTEPS * len(force)), chain, elements)


def scaled(force: np.ndarray, chain: Chain, peak: float) -> np.ndarray:
    """The force, faded in and out, that would move the first mass this far without the elements."""
    force = force * tukey(len(force), 0.02)
    return force * peak / np.abs(respond(force, chain, Elements())[:, 0]).max()


def noise(rng: np.random.Generator, samples: int) -> np.ndarray:
    return sosfilt(butter(8, TOP * DT / np.pi, output="sos"), rng.standard_normal(samples))


def trial(seed: int, elements: Elements, sweep: bool, samples: int) -> tuple[float, float, bool]:
    """The errors of the default and the linear model, and whether the default lists as many modes as there are."""
    rng = np.random.default_rng(seed)
    masses = rng.uniform(0.7, 1.3, 3 - seed % 2)
    springs = rng.uniform(0.7, 1.3, len(masses) + 1)
    stiffness = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    chain = Chain(masses, stiffness, 0.015 * np.diag(masses) + 0.01 * stiffness)
    rates = np.linspace(0.2, TOP, samples)[:: -1 if seed % 3 == 2 else 1]
    force = scaled(np.sin(DT * np.cumsum(rates)) if sweep else noise(rng, samples), chain, 1.0)
    clean = respond(force, chain, elements)
    data = fl.Trajectories(clean + NOISE * clean.std(0) * rng.standard_normal(clean.shape), DT, inputs=force)
    other = scaled(noise(rng, 4000), chain, TRIED_LEVEL * np.abs(clean[:, 0]).max())
    true = respond(other, chain, elements)[:-3]
    models = [fl.identify(data, order=order, progress=False) for order in (None, 1)]
    ours, linear = (float(np.std(model.forecast([], len(true), inputs=other) - true) / true.std()) for model in models)
    return ours, linear, sum(not mode.artefact for mode in models[0].spectrum.modes) == len(masses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    warnings.simplefilter("ignore")
    for name, elements in list(ELEMENTS.items())[: 1 if small else None]:
        for sweep in (True, False):
            trials = [trial(seed, elements, sweep, 3000 if small else 12000) for seed in range(1 if small else 6)]
            ours, linear, right = np.transpose(trials)
            print(
                f"{name:32}{'sweep' if sweep else 'noise':6} median error {np.median(ours):.2%}, "
                f"worst {ours.max():.2%}, linear {np.median(linear):.0%}, "
                f"right modes in {right.sum():.0f} of {len(right)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
