"""Damped Gauss-Newton, put together from named parts. A method supplies its residuals and their products."""
