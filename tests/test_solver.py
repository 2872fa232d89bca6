"""The one Gauss-Newton loop, on problems with known answers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from foliations._solver.choice import Lead, explore
from foliations._solver.damping import TrustRegion
from foliations._solver.minimise import minimise
from foliations._solver.step import Newton, dense_inverse
from foliations._solver.stopping import Stopping


@dataclass
class Squares:
    model: object  # from unknowns to (misses, slopes)
    unknowns: np.ndarray

    @property
    def value(self):
        return float(np.sum(self.model(self.unknowns)[0] ** 2))

    def rough_gradient(self):
        residuals, slopes = self.model(self.unknowns)
        return residuals @ slopes

    def rough_product(self, direction):
        slopes = self.model(self.unknowns)[1]
        return slopes @ direction @ slopes

    def moved(self, step):
        return Squares(self.model, self.unknowns + step)


def solved(model, start, penalty=0.0, preconditioned=True):
    def linearise(at, _):
        slopes = model(at.unknowns)[1]
        diagonal = np.full(len(start), penalty)
        return Newton(at, diagonal, dense_inverse(slopes.T @ slopes, diagonal) if preconditioned else np.copy)

    return minimise(Squares(model, np.array(start, float)), linearise, Stopping(100, 1e-12, floor=1e-24))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.1, 10.0]), st.booleans())
def test_a_linear_problem_gives_the_ridge_regression(seed, penalty, preconditioned):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 6))
    target = rng.normal(size=30)
    end, descent = solved(lambda x: (matrix @ x - target, matrix), np.zeros(6), penalty, preconditioned)
    assert descent.converged
    assert end.unknowns == pytest.approx(
        np.linalg.solve(matrix.T @ matrix + penalty * np.eye(6), target @ matrix), abs=1e-5
    )


def test_rosenbrocks_valley():
    def model(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])

    end, descent = solved(model, [-1.2, 1])
    assert descent.converged and end.unknowns == pytest.approx([1, 1])


@pytest.mark.parametrize("residual, slope", [(0.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_a_step_that_predicts_no_gain_ends_the_descent_where_it_is(residual, slope):
    end, descent = solved(lambda x: (residual + slope * x, slope * np.eye(2)), [0, 0])
    assert descent.converged and descent.steps == 1 and not end.unknowns.any()


def test_a_gain_that_was_not_predicted_is_taken():
    at = Squares(lambda x: (x - 1, np.eye(1)), np.zeros(1))
    moved, gain, _ = Newton(at, np.zeros(1), np.copy).search(np.full(1, 0.1), 1.0, 0.0)
    assert moved.unknowns == pytest.approx(0.1) and gain == pytest.approx(0.19)


def test_a_trust_region_follows_the_valley_downhill_and_relaxes():
    def model(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])

    def damped(at, factor):
        slopes = model(at.unknowns)[1]
        brake = factor * (slopes**2).sum(0)
        return Newton(at, np.zeros(2), dense_inverse(slopes.T @ slopes, brake), brake, damped=partial(damped, at))

    losses = []
    start = Squares(model, np.array([-1.2, 1.0]))
    end, descent = minimise(
        start,
        lambda at, descent: damped(at, descent.damping.factor),
        Stopping(200, 1e-12, floor=1e-24),
        TrustRegion(1e-6),
        lambda at: losses.append(at.value),
    )
    assert end.unknowns == pytest.approx([1, 1]) and descent.damping.factor < 1e-3
    assert (np.diff([start.value, *losses]) <= 0).all()


def test_the_most_promising_rival_goes_first_and_a_large_gain_reopens_an_earlier_tier():
    gains = {"stand-in": 0.1, "mirage": 0.9, "cause": 0.3, "late": 1.0, "hidden": 0.2}

    def screened(path, move):
        spent = move in path or (move == "stand-in" and "cause" in path) or (move == "hidden" and "late" not in path)
        return None if spent else Lead(gains[move], lambda: None if move == "mirage" else (*path, move))

    tiers = [["stand-in", "mirage", "cause", "hidden"], ["late"]]
    assert explore((), tiers, screened, lambda path: -sum(map(gains.get, path))) == ("cause", "late", "hidden")
