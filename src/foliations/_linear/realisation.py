"""A first linear model of signals under measured inputs: a subspace estimate of its poles and shapes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._data.batch import Batch, spread
from .._types import Array

_ROWS = 8000
_MOST_COLUMNS = 200  # samples times signals in one horizon


def _window(values: Array, rows: Array, length: int) -> Array:
    return values[rows[:, None] + np.arange(length)].reshape(len(rows), -1)


@dataclass(frozen=True, eq=False)
class Observability:
    """The signals' free responses over a horizon, strongest first (Verhaegen's PO-MOESP)."""

    directions: Array  # (horizon * signals, states)
    signals: int

    @classmethod
    def of(cls, batch: Batch) -> "Observability":
        y, u, signals = batch.states, batch.inputs, batch.states.shape[1]
        change = np.mean(np.diff(y, axis=0) ** 2) / np.mean(y**2)
        most = min(
            _MOST_COLUMNS // (signals + u.shape[1]),
            int(np.median(batch.lengths)) // 4,
            batch.pairs // (20 * (signals + u.shape[1])),
        )
        horizon = max(min(int(6 * np.pi / np.sqrt(change + 1e-300)), most), min(16, most), 3)  # three periods
        rows = batch.followed(2 * horizon - 1)
        rows = rows[spread(len(rows), _ROWS)]
        future, past = (
            np.c_[np.ones(len(rows)), _window(u, rows + horizon, horizon)],
            _window(np.c_[y, u], rows, horizon),
        )
        table = np.hstack([future, past, _window(y, rows + horizon, horizon)])
        # A smooth input spans few directions, and the ridge keeps the others from explaining by rounding.
        normal = table.T @ table
        triangle = np.linalg.cholesky(normal + 1e-12 * normal.trace() / len(normal) * np.eye(len(normal)))
        first, stop = future.shape[1], future.shape[1] + past.shape[1]
        return cls(np.linalg.svd(triangle[stop:, first:stop], full_matrices=False)[0], signals)

    def system(self, order: int) -> tuple[Array, Array]:
        """The stable step and the output matrix of this many states, in real modal form."""
        basis = self.directions[:, :order]
        values, frame = modal_frame(np.linalg.lstsq(basis[: -self.signals], basis[self.signals :])[0])
        return modal_step(values / np.maximum(np.abs(values) ** 2, 1.0)), basis[: self.signals] @ frame


def modal_frame(step: Array) -> tuple[Array, Array]:
    """One multiplier of each pair, and the real frame in which the step is `modal_step` of them."""
    values, vectors = np.linalg.eig(step)
    kept = np.flatnonzero(values.imag >= 0)
    columns = [part for j in kept for part in (vectors[:, j].real, -vectors[:, j].imag)[: 1 + (values[j].imag > 0)]]
    return values[kept].astype(complex), np.transpose(columns)


def modal_step(values: Array) -> Array:
    return block_diag(*(np.array([[v.real, -v.imag], [v.imag, v.real]]) if v.imag else [[v.real]] for v in values))
