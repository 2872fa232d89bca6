"""From series in complex modal coordinates to the real polynomials of a model."""

from functools import cache
from math import comb

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._analysis.parametrisation import Parametrisation, lie_operator
from ..._threads import contiguous
from ..._types import Array


def real_polynomial(monomials: Monomials, basis: Basis, series: Array, inputs: Array, outputs: Array) -> Polynomial:
    """Returns a series as a real polynomial, in which each conjugate pair becomes its real and imaginary part.

    `series` is (outputs, monomials, nodes), or has no last axis if autonomous. `inputs` and `outputs` are the
    coordinates' signs.
    """
    from scipy.sparse import csr_array

    values = basis(basis.nodes) if series.ndim == 3 else None
    terms = (series[..., None] if values is None else series @ values / len(values)).transpose(1, 0, 2)
    flat = terms.reshape(len(monomials), -1)
    powers = monomials.powers.tolist()
    index = {tuple(row): k for k, row in enumerate(powers)}
    for i in np.flatnonzero(inputs == 1):
        entries = [
            (weight, index[(*row[:i], row[i] + row[i + 1] - j, j, *row[i + 2 :])], k)
            for k, row in enumerate(powers)
            for j, weight in enumerate(_binomial(row[i], row[i + 1]))
        ]
        weights, *places = zip(*entries, strict=True)
        flat = csr_array((weights, tuple(places)), (len(powers), len(powers))) @ flat
    terms = flat.reshape(terms.shape).transpose(1, 2, 0)
    coefficients = np.zeros((len(terms), basis.size, len(powers)))
    coefficients[:, : terms.shape[1]] = np.where(outputs[:, None, None] < 0, -terms.imag, terms.real)
    return Polynomial(monomials, basis, contiguous(coefficients))


@cache
def _binomial(a: int, b: int) -> tuple[complex, ...]:
    """The coefficients of (u + iv)^a (u - iv)^b, by rising power of v."""
    plus, minus = ([comb(n, j) * unit**j for j in range(n + 1)] for n, unit in ((a, 1j), (b, -1j)))
    return tuple(np.convolve(plus, minus).tolist())


def time_map(found: Parametrisation, time: float) -> Array:
    """Returns the series of the normal form's flow over `time`."""
    from scipy.sparse.linalg import expm_multiply

    space = found.space
    operator = lie_operator(found.space, found.dynamics)
    # In the unit that makes every term at most as fast as the linear ones, the exponential is well scaled.
    degree = space.monomials.degree
    sizes = np.abs(found.dynamics).max(0)
    use = (sizes > 0) & (degree > 1)
    speed = max(sizes[space.part(1)].max(), 1 / time)
    radius = ((speed / sizes[use]) ** (1 / (degree[use] - 1))).min() / 2 if use.any() else 1.0
    operator.data *= radius ** (degree[operator.col] - degree[operator.row])
    identity = np.eye(len(degree), len(found.rows), -1, complex)
    return expm_multiply(time * operator.T.tocsr(), identity).T / radius ** (degree - 1.0)
