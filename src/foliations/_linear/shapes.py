"""Comparing mode shapes."""

import numpy as np

from .._types import Array


def likeness(shapes: Array, others: Array, noise: Array | float = 1.0) -> Array:
    """The modal assurance criterion (MAC) between rows, with each channel in units of its noise."""
    white = [rows / np.sqrt(noise) for rows in (shapes, others)]
    first, second = (rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300) for rows in white)
    return np.abs(first.conj() @ second.T) ** 2
