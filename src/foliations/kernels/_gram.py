"""The kernel of a subspace fit: products of signals with their own later samples, summed over chunks."""

from .._types import Array
from ._compile import Share, kernel

LAGS_AT_ONCE = 4  # lags that share one load of the earlier sample; the loop is unrolled for four. Budget.


@kernel
def lagged_products(share: Share, signals: Array, chunks: Array, sums: Array) -> None:
    """sums[lane, a, b, lag] += signals[a, t] signals[b, t + lag], for t in the lane's chunks (first, stop).

    The lanes take the chunks in turn. The lags are a multiple of `LAGS_AT_ONCE`, and no chunk reaches past the signals.
    """
    channels = len(signals)
    lags = sums.shape[3]
    for lane in range(*share):
        for chunk in range(lane, len(chunks), len(sums)):
            first = chunks[chunk, 0]
            stop = chunks[chunk, 1]
            for a in range(channels):
                now = signals[a, first:stop]
                for b in range(channels):
                    for lag in range(0, lags, LAGS_AT_ONCE):
                        later = signals[b, first + lag :]
                        s0 = s1 = s2 = s3 = 0.0
                        for t in range(len(now)):
                            s0 += now[t] * later[t]
                            s1 += now[t] * later[t + 1]
                            s2 += now[t] * later[t + 2]
                            s3 += now[t] * later[t + 3]
                        sums[lane, a, b, lag] += s0
                        sums[lane, a, b, lag + 1] += s1
                        sums[lane, a, b, lag + 2] += s2
                        sums[lane, a, b, lag + 3] += s3
