"""The pass over the data: a sum over chunks, whether they are in memory, on disk or on a cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._threads import limited
from .._types import Array
from .batch import Batch
from .chunk import Chunk
from .storage import Slab

Work = Callable[[Batch, Any], Any]  # gives an array, or a list
Pass = Callable[[Work, Any], Any]
_TASKS = 256  # once there are so many tasks, each takes more chunks. Budget.
_CHUNKS_A_TASK = 8  # the most chunks in a task, which then takes about a second. Budget.
_A_WHILE = 2**22  # numbers between reports of progress, which take about a second. Budget.
_LEAST_WIDTH = 8  # numbers that a sample counts as there, at least. Budget.
_total = partial(reduce, add)  # a running sum in the order given, so memory is bounded and the result repeatable


class Stopped(Exception):
    """The user has ended a pass before it was complete."""


class _Parcel:
    """An opaque wrapper, so that Dask does not look inside its content."""

    def __init__(self, content: Any, proof: tuple[Sequence[Slab], Sequence[Array]] = ((), ())) -> None:
        self.content = content
        self.proof = proof

    def hold(self) -> "_Parcel":
        return self


def _run(chunks: _Parcel, work: Work, argument: _Parcel, threads: int | None) -> Any:
    with limited(threads):
        _require_same(*chunks.proof)
        return _total(work(chunk.load(), argument.content) for chunk in chunks.content)


def _require_same(slabs: Sequence[Slab], values: Sequence[Array]) -> None:
    """Raise `DataError` unless the slabs read here as the `values` that the client read.

    A missing Zarr chunk reads as zeros, and a stale copy of any file as other numbers.
    """
    try:
        same = all(np.array_equal(slab.read(), own, equal_nan=True) for slab, own in zip(slabs, values, strict=True))
        cause = "" if same else "other numbers than the client"
    except (OSError, KeyError, ValueError) as error:
        cause = f"nothing ({error})"
    if cause:
        raise DataError(
            f"client: where the data are stored, a worker reads {cause}. Put them on a file system that all workers "
            "see under one path, or load them into memory."
        )


def _with_proof(chunks: list[Chunk]) -> _Parcel:
    """Wrap the chunks with their first and last entries as read here, which a worker checks against its own."""
    parts = [*chunks, *(chunk.inputs for chunk in chunks if chunk.inputs is not None)]
    slabs = [end for chunk in parts for end in (chunk.slabs[0].ends()[0], chunk.slabs[-1].ends()[1])]
    return _Parcel(chunks, (slabs, [slab.read() for slab in slabs]))


def require_client(client: Any) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "gather")):
        raise DataError(f"client must be a dask.distributed.Client, but is {client!r:.60}. Pass Client(address).")


@contextmanager
def passes(chunks: list[Chunk], client: Any, threads: int | None, notify: Callable[[], bool]) -> Iterator[Pass]:
    """Yield a function that sums `work(batch, argument)` over the chunks, on a Dask cluster if a client is given.

    `notify` is called as a long pass goes on. If it returns True, the pass raises `Stopped`.
    """
    size = int(np.clip(len(chunks) // _TASKS, 1, _CHUNKS_A_TASK))
    groups = [chunks[first : first + size] for first in range(0, len(chunks), size)]

    def watched(results: Iterable[Any]) -> Iterator[Any]:
        done = 0
        for group, result in zip(groups, results, strict=True):
            done += sum(chunk.pieces[:, 2].sum() * max(chunk.signals, _LEAST_WIDTH) for chunk in group)
            if done >= _A_WHILE and group is not groups[-1]:
                done = 0
                if notify():
                    raise Stopped
            yield result

    def here(work: Work, argument: Any) -> Any:
        return _total(watched(_run(_Parcel(group), work, _Parcel(argument), threads) for group in groups))

    def on_cluster(work: Work, argument: Any) -> Any:
        shared = client.submit(_Parcel.hold, _Parcel(argument), pure=False)
        futures = deque(client.submit(_run, group, work, shared, threads, pure=False) for group in held)
        try:
            return _total(watched(futures.popleft().result() for _ in held))
        finally:
            client.cancel(list(futures))

    if client is None:
        yield here
        return
    # Submitted rather than scattered, so that the scheduler can rebuild what a dead worker held.
    held = [client.submit(_Parcel.hold, _with_proof(group), pure=False) for group in groups]
    try:
        yield on_cluster
    finally:
        client.cancel(held)
