"""Simulated systems to reduce, and the regression that a dynamicist would try first. None uses the library."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.integrate import solve_ivp

UNSEEN = 8  # runs of each system that no fit sees


@dataclass
class Simulation:
    runs: np.ndarray  # (runs, time, channels)
    unseen: np.ndarray
    dt: float
    steady: np.ndarray
    exponents: np.ndarray  # of the equations, slowest first, one of each pair

    def noisy(self, level, seed=0):
        """The runs with white noise, as a share of the motion's RMS."""
        size = level * (self.runs - self.steady).std()
        return self.runs + size * np.random.default_rng(seed).standard_normal(self.runs.shape)

    def errors(self, forecasts):
        """Each unseen run's RMS miss over its RMS motion."""
        residuals = np.linalg.norm(np.nan_to_num(forecasts - self.unseen, nan=1e9).clip(-1e9, 1e9), axis=(1, 2))
        return residuals / np.linalg.norm(self.unseen - self.steady, axis=(1, 2))


def simulate(field, starts, steady, dt, steps):
    """`field` takes states as columns. All the runs are integrated as one system."""
    count, size = np.shape(starts)
    times = dt * np.arange(steps)
    steady = np.asarray(steady, float)

    def rate(_, x):
        return np.ravel(field(x.reshape(size, count)))

    paths = solve_ivp(rate, times[[0, -1]], np.ravel(starts, "F"), "DOP853", times, rtol=1e-10, atol=1e-12).y
    paths = np.ascontiguousarray(paths.reshape(size, count, steps).transpose(1, 2, 0))
    exponents = np.linalg.eigvals(np.imag(field(steady[:, None] + 1e-20j * np.eye(size))) * 1e20)
    exponents = exponents[exponents.imag >= 0]
    return Simulation(paths[UNSEEN:], paths[:UNSEEN], dt, steady, exponents[np.argsort(-exponents.real)])


def reaction_diffusion(points=60, runs=25, seed=0):
    """u_t = u_xx / 20 + u^2 - u^3 on the unit interval, with cold ends. The runs start in three sine modes."""
    place = np.arange(1, points + 1) / (points + 1)
    diffusion = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (points + 1) ** 2 / 20
    sizes = np.random.default_rng(seed).uniform(-1, 1, (runs + UNSEEN, 3)) * [0.8, 0.4, 0.2]
    starts = sizes @ np.sin(np.pi * np.outer([1, 2, 3], place))
    return simulate(lambda u: diffusion @ u + u**2 - u**3, starts, np.zeros(points), 0.04, 150)


def galloping(runs=20, seed=0):
    """A prism that gallops in the wind, with a damped absorber on it. The runs grow to a limit cycle."""

    def field(state):
        x, y, v, w = state
        spring = 3 * (y - x) + 0.8 * (w - v)
        return np.array([v, w, -x + 0.25 * v - 0.3 * v**3 + 0.1 * spring, -spring - 0.5 * (y - x) ** 3])

    starts = 0.15 * np.random.default_rng(seed).standard_normal((runs + UNSEEN, 4))
    return simulate(field, starts, np.zeros(4), 0.2, 350)


def pendulums(runs=25, seed=0):
    """Three pendulums joined by springs, which swing by up to a radian."""
    stiffness = np.array([[0.6, -0.6, 0], [-0.6, 1.5, -0.9], [0, -0.9, 0.9]])

    def field(state):
        angle = state[:3]
        speed = state[3:]
        return np.vstack([speed, -np.sin(angle) - stiffness @ angle - 0.03 * speed - 0.02 * stiffness @ speed])

    starts = 0.7 * np.random.default_rng(seed).uniform(-1, 1, (runs + UNSEEN, 6))
    return simulate(field, starts, np.zeros(6), 0.3, 300)


def best_on_held_out(fit, sizes, runs):
    """`fit(runs, size)` gives a function of (starts, steps). A fifth of the runs choose its size."""
    held = runs[: len(runs) // 5]
    rest = runs[len(runs) // 5 :]

    def residual(size):
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.linalg.norm(fit(rest, size)(held[:, 0], held.shape[1] - 1) - held), nan=np.inf)

    return fit(runs, min(sizes, key=residual))


def plain_regression(runs):
    """A polynomial of one step in the leading principal components, up to cubics in eight of them."""
    centre = runs.mean((0, 1))
    axes = np.linalg.svd(np.vstack(runs - centre), full_matrices=False)[2]
    scale = np.abs((runs - centre) @ axes.T).max()

    def fit(runs, size):
        basis = axes[: size[0]]
        terms = [term for k in range(size[1] + 1) for term in combinations_with_replacement(range(len(basis)), k)]

        def features(z):
            return np.column_stack([z[:, term].prod(1) for term in terms])

        z = (runs - centre) @ basis.T / scale
        weights = np.linalg.lstsq(features(np.vstack(z[:, :-1])), np.vstack(z[:, 1:]), 1e-7)[0]

        def predict(starts, steps):
            path = [(starts - centre) @ basis.T / scale]
            for _ in range(steps):
                path.append(features(path[-1]) @ weights)
            return centre + scale * np.stack(path, 1) @ basis

        return predict

    ranks = {min(rank, len(axes)) for rank in (2, 4, 6, 8)}
    return best_on_held_out(fit, [(rank, order) for rank in sorted(ranks) for order in (1, 2, 3)], runs)
