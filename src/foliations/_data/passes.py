"""The pass over the data: a sum over chunks, whether they are in memory, on disk or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._threads import limited
from .._types import Array
from .batch import Batch
from .chunk import Chunk

Work = Callable[[Batch, Any], Array]
Pass = Callable[[Work, Any], Array]
_MOST_TASKS = 64
_total = partial(reduce, np.add)  # a running sum in the order given, so memory is bounded and the result repeatable


class _Parcel:
    """Opaque, so that Dask does not look inside."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def hold(self) -> "_Parcel":
        return self


def _run(chunks: _Parcel, work: Work, argument: _Parcel, threads: int | None) -> Array:
    with limited(threads):
        return _total(work(chunk.load(), argument.content) for chunk in chunks.content)


def require_client(client: Any) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "gather")):
        raise DataError(f"client must be a dask.distributed.Client, but is {client!r:.60}. Pass Client(address).")


@contextmanager
def passes(chunks: list[Chunk], client: Any, threads: int | None) -> Iterator[Pass]:
    """A function that sums `work(batch, argument)` over the chunks, on a Dask cluster if a client is given."""
    size = -(-len(chunks) // _MOST_TASKS)
    groups = [_Parcel(chunks[first : first + size]) for first in range(0, len(chunks), size)]
    if client is None:
        yield lambda work, argument: _total(_run(group, work, _Parcel(argument), threads) for group in groups)
        return
    # Submitted rather than scattered, so that the scheduler can rebuild what a dead worker held.
    held = [client.submit(_Parcel.hold, group, pure=False) for group in groups]

    def on_cluster(work: Work, argument: Any) -> Array:
        shared = client.submit(_Parcel.hold, _Parcel(argument), pure=False)
        return _total(client.gather([client.submit(_run, group, work, shared, threads, pure=False) for group in held]))

    try:
        yield on_cluster
    finally:
        client.cancel(held)
