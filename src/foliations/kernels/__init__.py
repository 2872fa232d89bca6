"""Numba kernels, callable from Python and from your own `@njit` code.

Arrays in, arrays out: C-contiguous float64, with int64 for index tables. Nothing is checked.
"""

from ._model import (
    advance,
    advance_input_jacobian,
    advance_jacobian,
    decode,
    decode_input_jacobian,
    decode_jacobian,
    encode,
    encode_jacobian,
    rate,
    rate_input_jacobian,
    rate_jacobian,
)
from ._orbits import evaluate_point, jacobian_point
from ._polynomial import adjoint, evaluate, gram, jacobian
from ._torus import basis_point, basis_values, dirichlet_weights

__all__ = [
    "adjoint",
    "advance",
    "advance_input_jacobian",
    "advance_jacobian",
    "basis_point",
    "basis_values",
    "decode",
    "decode_input_jacobian",
    "decode_jacobian",
    "dirichlet_weights",
    "encode",
    "encode_jacobian",
    "evaluate",
    "evaluate_point",
    "gram",
    "jacobian",
    "jacobian_point",
    "rate",
    "rate_input_jacobian",
    "rate_jacobian",
]
