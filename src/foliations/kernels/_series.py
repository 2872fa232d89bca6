"""The kernel of truncated series arithmetic."""

import numpy as np

from .._types import Array
from ._compile import Share, kernel


@kernel
def series_product(share: Share, a: Array, b: Array, which: Array, triples: Array, out: Array) -> None:
    """out[k] += a[i] * b[j] for each row (i, j, k) of `triples`, in the series that row `lane` of `which` names.

    Columns are independent grid nodes, with real and imaginary parts in turn.
    """
    for lane in range(*share):
        left = np.uint64(which[lane, 0])
        right = np.uint64(which[lane, 1])
        target = np.uint64(which[lane, 2])
        for t in range(len(triples)):
            i = np.uint64(triples[t, 0])
            j = np.uint64(triples[t, 1])
            k = np.uint64(triples[t, 2])
            for node in range(out.shape[2] // 2):
                p = a[left, i, 2 * node]
                q = a[left, i, 2 * node + 1]
                r = b[right, j, 2 * node]
                s = b[right, j, 2 * node + 1]
                out[target, k, 2 * node] += p * r - q * s
                out[target, k, 2 * node + 1] += p * s + q * r
