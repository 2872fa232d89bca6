"""The package's exception and warning types."""

import inspect
import os
import warnings
from collections.abc import Sequence


class DataError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class EmbeddingNeeded(DataError):
    """The channels are not a full state, so delay coordinates are needed."""


class ModelFileError(ValueError):
    """A model file is damaged, of another kind, or from a newer release."""


class TooLargeError(DataError, MemoryError):
    """The requested model would not fit in memory."""


class FoliationWarning(UserWarning):
    """A result needs care: it is out of range, unconverged, resonant or poorly determined."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FoliationWarning, stacklevel=level)


def warn_each(messages: list[str]) -> None:
    """Warn of each message that is not empty."""
    for message in filter(None, messages):
        warn(message)


def listed(words: Sequence[str], most: int = 12) -> str:
    """Join the first few words for a message, and count the rest."""
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
