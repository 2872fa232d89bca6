"""Argument checks shared by the public functions."""

from numbers import Integral
from typing import Any

import numpy as np

from ._exceptions import DataError
from ._types import Array


def whole(name: str, value: Any, least: int) -> int:
    """The value as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def real(name: str, value: Any) -> Array:
    """The value as a float64 array, if it is real and finite."""
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "fiu"
    except ValueError:
        numeric = False
    if not numeric:
        raise DataError(f"{name} must be real numbers in a regular array, but is {value!r:.60}.")
    if np.ma.is_masked(value):
        raise DataError(f"{name} has masked values. Remove or replace them.")
    if not np.isfinite(array).all():
        place = f" at index {tuple(np.argwhere(~np.isfinite(array))[0].tolist())}" if array.ndim else ""
        raise DataError(f"{name} is NaN or infinite{place}. Pass finite values.")
    return array.astype(float, copy=False)


def positive(name: str, value: Any) -> float:
    """The value as a float, if it is one positive number."""
    array = real(name, value)
    if array.size != 1 or array.item() <= 0:
        raise DataError(f"{name} must be one positive number, but is {value!r:.60}.")
    return float(array.item())


def one_of(name: str, value: Any, *choices: str) -> str:
    """The value, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value
