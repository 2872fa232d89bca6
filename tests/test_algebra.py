"""Shortcuts through NumPy and LAPACK, against the plain way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._algebra.ranks import quantile
from foliations._linear.regression import Regression


@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([0.0, np.nan]), min_size=1, max_size=40), st.floats(0, 1))
def test_quantiles_are_numpys(values, share):
    assert quantile(np.array(values), share) == pytest.approx(np.quantile(values, share), abs=1e-8, nan_ok=True)


@given(st.integers(0, 999), st.sampled_from([0.0, 1e-4, 0.02, 0.5, 0.97, 0.9999]))
def test_quantiles_of_many_values_are_numpys(seed, share):
    """Periodic values mislead the sample that brackets the rank, and ties or a NaN may lie on its edges."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8000, 40000))
    periodic = (np.arange(count) % (count // 1024 | 1)).astype(float)
    spoiled = np.r_[rng.random(count), np.nan]
    for values in (rng.standard_cauchy(count), periodic, rng.integers(0, 3, count) / 2, np.sort(spoiled[:-1]), spoiled):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share), rel=1e-9, nan_ok=True)


def test_one_factorisation_gives_the_misses_of_nested_regressions():
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(2, 3)
    x = rng.uniform(-1, 1, (60, 2))
    y = rng.standard_normal((60, 2))
    order = rng.permutation(len(monomials))
    columns = np.c_[np.zeros(len(monomials), int), np.arange(len(monomials))]
    fit = Regression.build(monomials, Basis.build(0, 0), columns, x, np.ones((60, 1)), y, np.ones(60))
    features = np.prod(x[:, None] ** monomials.powers[order], 2)
    expected = [np.linalg.lstsq(features[:, : k + 1], y)[1].sum() for k in range(len(order))]
    assert (fit := fit.only(order)).nested_sums() == pytest.approx(expected, rel=1e-7)
    for use in ([0, 1, 2, 3], [4, 1]):
        found = fit.only(np.array(use)).solve().coefficients[:, 0, order[use]]
        np.testing.assert_allclose(found.T, np.linalg.lstsq(features[:, use], y)[0], rtol=1e-6)
