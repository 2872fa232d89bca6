"""Encoders, losses, Gauss-Newton and the choice of size."""
