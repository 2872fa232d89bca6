"""Numba kernels, callable from Python and from your own `@njit` code.

Arrays in, arrays out: C-contiguous float64, with int64 for index tables. Nothing is checked.
"""

from ._orbits import evaluate_point, jacobian_point
from ._polynomial import adjoint, evaluate, gram, jacobian
from ._torus import basis_point, basis_values, dirichlet_weights

__all__ = [
    "adjoint",
    "basis_point",
    "basis_values",
    "dirichlet_weights",
    "evaluate",
    "evaluate_point",
    "gram",
    "jacobian",
    "jacobian_point",
]
