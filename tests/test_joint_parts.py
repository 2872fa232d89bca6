"""The joint map's kernels, loss and prior, against naive NumPy and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial, gram_of
from foliations._data.batch import Batch, edges_of
from foliations._methods.joint.orbits import Orbits, orbits
from foliations._solver.prior import determined_shares, evidence_factors
from foliations._solver.resampling import posterior_draws

LENGTHS = st.lists(st.integers(2, 12), min_size=1, max_size=5)


def random_map(rng, rank):
    monomials = Monomials.dense(rank, 3)
    coefficients = 0.03 * rng.normal(size=(rank, 1, len(monomials)))
    coefficients[:, 0, 1 : 1 + rank] += 0.8 * np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    return Polynomial(monomials, Basis.build(), coefficients)


def naive_orbits(step, coefficients, starts, lengths):
    path = []
    for z, length in zip(starts, lengths, strict=True):
        for _ in range(length):
            path.append(z)
            z = coefficients.reshape(len(z), -1) @ np.prod(z**step.monomials.powers, 1)
    return np.array(path)


def projected_jacobian(step, starts, lengths):
    """Of the orbits by the coefficients, less what the starts can do as well. Complex steps make it exact."""
    unknowns = np.r_[step.coefficients.ravel(), starts.ravel()]
    count = step.coefficients.size
    columns = []
    for nudged in unknowns + 1e-30j * np.eye(len(unknowns)):
        columns.append(naive_orbits(step, nudged[:count], nudged[count:].reshape(starts.shape), lengths).imag.ravel())
    by_map, by_starts = np.split(1e30 * np.transpose(columns), [count], 1)
    return by_map - by_starts @ np.linalg.lstsq(by_starts, by_map)[0]


@given(st.integers(0, 99), st.integers(1, 3), LENGTHS)
def test_orbits_and_their_derivatives(seed, rank, lengths):
    rng = np.random.default_rng(seed)
    step = random_map(rng, rank)
    starts = 0.3 * rng.normal(size=(len(lengths), rank))
    path = naive_orbits(step, step.coefficients, starts, lengths)
    samples = path + 0.01 * rng.normal(size=path.shape)
    at = Orbits(step, starts, Batch(samples, edges_of(np.array(lengths)), np.arange(len(lengths))))
    jacobian = projected_jacobian(step, starts, lengths)
    direction = rng.normal(size=step.coefficients.size)
    np.testing.assert_allclose(at.z, path, atol=1e-12)
    np.testing.assert_allclose(at.rough_gradient(), jacobian.T @ (path - samples).ravel(), atol=1e-9)
    np.testing.assert_allclose(at.rough_product(direction), jacobian.T @ jacobian @ direction, atol=1e-7)
    np.testing.assert_allclose(at.sketch(), jacobian.T @ jacobian, atol=1e-9)  # so few rows are all taken


def test_a_sketch_of_long_runs_is_near_the_normal_matrix():
    rng = np.random.default_rng(0)
    step = random_map(rng, 2)
    starts = 0.5 * rng.normal(size=(1500, 2))
    edges = 12 * np.arange(1501)
    at = Orbits(step, starts, Batch(np.nan_to_num(orbits(step, starts, edges)), edges, np.arange(1500)))
    exact = np.array([at.rough_product(unit) for unit in np.eye(step.coefficients.size)])
    ratios = np.linalg.eigvals(np.linalg.solve(exact, at.sketch())).real
    assert ratios.min() > 0.1 and ratios.max() < 5


def test_an_orbit_that_escapes_is_lost_and_costs_much():
    doubling = Polynomial(Monomials.dense(1, 1), Basis.build(), np.array([[[0.0, 2.0]]]))
    edges = np.array([0, 6])
    starts = np.array([[0.6]])
    np.testing.assert_array_equal(orbits(doubling, starts, edges)[:, 0], [0.6, 1.2, 2.4, np.nan, np.nan, np.nan])
    at = Orbits(doubling, starts, Batch(np.zeros((6, 1)), edges, np.zeros(1, int)))
    assert at.value > 3 * 2.4**2 and np.isfinite(at.rough_gradient()).all()


@pytest.mark.parametrize("shape", [(3, 2), (700, 70), (9000, 5)])
def test_the_gram_matrix_of_a_table(shape):
    table = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(gram_of(table), table.T @ table, atol=1e-9)


def test_a_prior_of_factors_is_recovered():
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(20000), rng.integers(0, 3, (20000, 2))]
    logs = np.array([-2.0, 1.0, -0.5])
    squares = np.exp(design @ logs) * rng.normal(size=20000) ** 2
    found = np.zeros(3)
    for _ in range(3):
        found = evidence_factors(design, squares, np.ones(20000), found)
    np.testing.assert_allclose(found, logs, atol=0.05)


def test_shares_and_draws_follow_the_inverse():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5, 4))
    penalty = rng.uniform(0.5, 2, 4)
    inverse = np.linalg.inv(rows.T @ rows + np.diag(penalty))
    np.testing.assert_allclose(determined_shares(rows.T @ rows, penalty), np.diag(inverse @ rows.T @ rows), atol=1e-8)
    draws = np.vstack([posterior_draws(np.linalg.inv(inverse), 3.0, rng) for _ in range(400)])
    np.testing.assert_allclose(np.cov(draws.T), 3 * inverse, atol=0.1 * inverse.max())
