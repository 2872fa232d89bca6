"""The kernel of truncated series arithmetic."""

from .._types import Array
from ._compile import serial


@serial
def series_product(a: Array, b: Array, triples: Array, out: Array) -> None:
    """out[k] += a[i] * b[j] for each row (i, j, k) of `triples`. Columns are independent grid nodes."""
    for t in range(len(triples)):
        left, right, target = a[triples[t, 0]], b[triples[t, 1]], out[triples[t, 2]]
        for node in range(len(target)):
            target[node] += left[node] * right[node]
