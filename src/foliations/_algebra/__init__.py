"""Functions on the torus, polynomials and truncated series."""
