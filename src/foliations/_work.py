"""A count of the work between two steps of a fit, so that whoever watches it never waits long.

It counts numbers and not seconds, so a callback sees the same steps on every machine.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_counter: ContextVar[Callable[[int], bool] | None] = ContextVar("counter", default=None)


@contextmanager
def counted(counter: Callable[[int], bool] | None) -> Iterator[None]:
    """Hand the work of this block to `counter`, or to nobody."""
    token = _counter.set(counter)
    try:
        yield
    finally:
        _counter.reset(token)


def worked(numbers: int) -> bool:
    """Report a few passes over so many numbers. Returns whether the fit is to stop."""
    counter = _counter.get()
    return counter is not None and counter(numbers)


def stopped() -> bool:
    return worked(0)
