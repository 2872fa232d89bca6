"""The poles of signals under measured inputs, by a subspace fit (Verhaegen's PO-MOESP), and real modal forms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from .hankel import hankel_gram
from .poles import coarser

_COLUMNS = 360  # samples times signals and inputs in a horizon; the cost grows with their cube. Budget.
_LONGEST_HORIZON = 60  # the most samples in a horizon. Budget.
_SHORTEST_HORIZON = 4  # the fewest samples in a horizon. Empirical (shaker).
_WINDOWS_PER_COLUMN = 8  # windows that each column of a horizon needs; the shortest needs half. Empirical (shaker).
# No coarser samples are tried once a horizon spans this many periods of the signals' typical motion.
# Empirical (shaker).
_PERIODS = 1.5
_INPUT_NOISE = 1e-3  # what is below this share of an input's RMS is its own noise or rounding. Empirical (shaker).
_ORDERS_PROPOSED = 3  # orders at gaps in the singular values that are proposed, beside the largest. Budget.
# A state must exceed the median singular value, which only noise gives, by this factor. Empirical (shaker).
_CHANCE_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Observability:
    """The signals' free responses over a horizon, strongest first, at every `step`-th sample."""

    directions: Array  # (horizon * signals, states)
    sizes: Array
    signals: int
    step: int

    def orders(self, most: int) -> list[int]:
        """Returns the numbers of states after which the singular values fall most, and the number above the noise."""
        most = min(most, (len(self.directions) - self.signals) * 3 // 4)
        top = int(np.clip((self.sizes > _CHANCE_MARGIN * np.median(self.sizes)).sum(), min(2, most), most))
        falls = self.sizes[:most] / (self.sizes[1 : most + 1] + 1e-9 * self.sizes[0] + 1e-300)
        return sorted({*(np.argsort(-falls)[:_ORDERS_PROPOSED] + 1).tolist(), top})

    def poles(self, order: int) -> Array:
        """Returns the multipliers of one original sample, one of each pair. Growing ones are mirrored to decay."""
        basis = self.directions[:, :order]
        values = np.linalg.eigvals(np.linalg.lstsq(basis[: -self.signals], basis[self.signals :])[0]).astype(complex)
        values = values[(values.imag > 0) | (values.imag == 0) & ((values.real > 0) | (self.step == 1))]
        values /= np.maximum(np.abs(values) ** 2, 1.0)
        return values ** (1 / self.step) if self.step > 1 else values


def observabilities(signals: Sequence[Array], inputs: Sequence[Array]) -> Iterator[Observability]:
    """Yields subspace fits of runs (time, channels), on ever coarser samples until a horizon spans the motion."""
    runs = [np.c_[u - u.mean(0), y - y.mean(0)].T for y, u in zip(signals, inputs, strict=True)]
    count = signals[0].shape[1]
    step = 1
    while horizon := _horizon([run.shape[1] for run in runs], len(runs[0])):
        yield _observability(runs, count, horizon, step)
        change = sum((np.diff(run[-count:]) ** 2).sum() for run in runs)
        if change * horizon**2 >= (2 * np.pi * _PERIODS) ** 2 * sum((run[-count:] ** 2).sum() for run in runs):
            return
        runs = [coarser(coarser(run)) for run in runs]
        step = 4 * step


def _horizon(lengths: list[int], channels: int) -> int:
    """Returns the longest horizon that leaves enough windows. 0 if none does."""
    horizons = np.arange(_SHORTEST_HORIZON, np.clip(_COLUMNS // channels, 2 * _SHORTEST_HORIZON, _LONGEST_HORIZON) + 1)
    windows = np.maximum(np.array(lengths)[:, None] - 2 * horizons, 0).sum(0)
    enough = windows >= _WINDOWS_PER_COLUMN * channels * horizons * np.where(horizons > _SHORTEST_HORIZON, 1, 0.5)
    return int(horizons[enough].max(initial=0))


def _observability(runs: list[Array], signals: int, horizon: int, step: int) -> Observability:
    """Finds what the past says about the future signals, beyond what the future inputs do."""
    channels = len(runs[0])
    places = np.arange(2 * horizon * channels).reshape(2, horizon, channels)
    future_inputs = places[1, :, :-signals].ravel()
    future = places[1, :, -signals:].ravel()
    order = np.r_[future_inputs, places[0].ravel(), future]
    gram = hankel_gram(runs, channels, 2 * horizon)[np.ix_(order, order)]
    # A smooth input spans few directions, and the ridge keeps the others from explaining by rounding.
    ridge = np.where(order % channels < channels - signals, _INPUT_NOISE**2, 1e-10) * gram.trace() / len(gram)
    triangle = np.linalg.cholesky(gram + np.diag(ridge + 1e-300))
    explained = triangle[-len(future) :, len(future_inputs) : -len(future)]
    squares, directions = np.linalg.eigh(explained @ explained.T)
    return Observability(directions[:, ::-1], np.sqrt(np.abs(squares[::-1])), signals, step)


def modal_frame(step: Array) -> tuple[Array, Array]:
    """Returns one multiplier of each pair, and the real frame of the modes' real and imaginary parts."""
    values, vectors = np.linalg.eig(step)
    kept = np.flatnonzero(values.imag >= 0)
    columns = [part for j in kept for part in (vectors[:, j].real, -vectors[:, j].imag)[: 1 + (values[j].imag > 0)]]
    return values[kept].astype(complex), np.transpose(columns)


def modal_step(values: Array) -> Array:
    """Returns the step that these multipliers make in the coordinates of `modal_frame`."""
    sizes = 1 + (values.imag > 0)
    blocks = [np.array([[v.real, -v.imag], [v.imag, v.real]])[:n, :n] for v, n in zip(values, sizes, strict=True)]
    return np.asarray(block_diag(*blocks))


def members(values: Array) -> Array:
    """Returns the index of the multiplier that each coordinate of `modal_frame` belongs to."""
    return np.repeat(np.arange(len(values)), 1 + (values.imag > 0))


def partners(values: Array) -> Array:
    """Returns the other coordinate of each pair in `modal_frame`. A real mode's is its own."""
    member = members(values)
    return np.searchsorted(member, member) + np.searchsorted(member, member, "right") - 1 - np.arange(len(member))
