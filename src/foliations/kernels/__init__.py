"""Numba kernels, callable from Python and from your own `@njit` code.

Arrays in, arrays out: C-contiguous float64, with int64 for index tables. Nothing is checked.
"""

from ._model import advance, decode, encode
from ._orbits import evaluate_point, jacobian_point
from ._polynomial import adjoint, evaluate, gram, jacobian
from ._torus import basis_point, basis_values, dirichlet_weights

__all__ = [
    "adjoint",
    "advance",
    "basis_point",
    "basis_values",
    "decode",
    "dirichlet_weights",
    "encode",
    "evaluate",
    "evaluate_point",
    "gram",
    "jacobian",
    "jacobian_point",
]
