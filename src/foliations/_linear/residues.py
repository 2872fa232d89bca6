"""What given poles explain of signals under measured inputs: a regression on their responses to each input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._cached import cached_property
from .._types import Array
from .._work import worked
from .realisation import members

_RIDGE = 1e-10  # the ridge, as a share of the normal matrix's diagonal. Empirical (shaker).
_TAP_RIDGE = 1e-8  # a further one on the taps, which a smooth input would otherwise make huge. Empirical (shaker).
_TRANSIENT_DECAYS = 20.0  # decay times after which a run's start no longer shows: exp(-20) is 2e-9. Empirical (shaker).
# Unit transients are dependent along eigenvalues of their Gram matrix below this. Empirical (shaker).
_TRANSIENT_RANK = 1e-9
_EXACT = 1e-12  # a mean square residual below this is rounding, on signals of unit size. Empirical (shaker).
# Factors on the ridge that are tried in turn, until a Cholesky factor exists. Empirical (shaker).
_RIDGE_FACTORS = 100.0 ** np.arange(6)


def tapped(inputs: Array, taps: range) -> Array:
    """Returns a run's inputs at each tap, as (time, taps * inputs). Beyond the run's ends an input is held."""
    times = np.clip(np.arange(len(inputs))[:, None] + np.array(taps), 0, len(inputs) - 1)
    return inputs[times].reshape(len(inputs), -1)


def _responses(poles: Array, inputs: Array) -> Array:
    """Returns the poles' responses from rest, as (coordinates * inputs, time) in the frame of `modal_frame`."""
    from scipy.signal import lfilter

    rows = []
    for pole in poles:
        if pole.imag > 0:
            shared = lfilter([0, 1], [1, -2 * pole.real, abs(pole) ** 2], inputs.T)
            earlier = np.c_[np.zeros(len(shared)), shared[:, :-1]]
            rows += [shared - pole.real * earlier, pole.imag * earlier]
        else:
            rows.append(lfilter([0, 1], [1, -pole.real], inputs.T))
    return np.vstack([np.zeros((0, len(inputs))), *rows])


def _transients(poles: Array, length: int) -> Array:
    """Returns rows that span the free motions, for as long as they last."""
    time = np.arange(
        min(length, int(_TRANSIENT_DECAYS / max(1 - np.abs(poles).max(initial=0.0), 1e-9)) + 2 * len(poles))
    )
    waves = np.exp(np.outer(np.log(poles + 1e-300), time))
    return np.vstack([waves.real, waves[poles.imag > 0].imag])


def trend_basis(length: int, drifts: bool) -> Array:
    """Returns columns (time, terms) that span a constant, or if the run `drifts` the cubics in time."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 3 * drifts)


class Run(NamedTuple):
    signals: Array  # (time, channels)
    inputs: Array
    drifts: bool  # whether a cubic in time counts as drift, not motion
    at_rest: bool  # whether it starts from rest


def _gram(poles: Array, run: Run, taps: range) -> Array:
    """Returns one run's Gram matrix, with its trend and its start eliminated. The middle tap drives the poles."""
    middle = taps[len(taps) // 2]
    responses = _responses(poles, tapped(run.inputs, range(middle, middle + 1)))
    rows = np.vstack([responses, tapped(run.inputs, taps).T, run.signals.T])
    rows = rows[:, max(-taps[0], 0) : len(run.signals) - max(taps[-1], 0)]
    trends = np.linalg.qr(trend_basis(rows.shape[1], run.drifts))[0]
    level = rows @ trends
    gram = rows @ rows.T - level @ level.T
    worked(rows.size)
    if run.at_rest or not len(poles):
        return gram
    free = _transients(poles, rows.shape[1])
    free /= np.linalg.norm(free, axis=1)[:, None] + 1e-300
    shared = free @ trends[: free.shape[1]]
    sizes, vectors = np.linalg.eigh(free @ free.T - shared @ shared.T)
    explained = (rows[:, : free.shape[1]] @ free.T - level @ shared.T) @ vectors[:, sizes > _TRANSIENT_RANK]
    return gram - explained / sizes[sizes > _TRANSIENT_RANK] @ explained.T


@dataclass(frozen=True, eq=False)
class Residues:
    """The normal equations. Their columns are the poles' responses, then the taps, then the signals.

    Each run's start and trend have been eliminated.
    """

    poles: Array
    gram: Array
    inputs: int
    signals: int
    samples: int

    @classmethod
    def of(cls, poles: Array, runs: Sequence[Run], taps: range) -> "Residues":
        gram = np.sum([_gram(poles, run, taps) for run in runs], 0)
        samples = sum(len(run.signals) for run in runs)
        return cls(poles, gram, runs[0].inputs.shape[1], runs[0].signals.shape[1], samples)

    @property
    def states(self) -> int:
        return len(members(self.poles))

    @cached_property
    def _inverse(self) -> Array:
        normal = self.gram[: -self.signals, : -self.signals]
        ridge = _RIDGE * np.abs(np.diag(normal)) + _RIDGE * self.samples - 2 * min(np.diag(normal).min(), 0.0)
        ridge[self.states * self.inputs :] += _TAP_RIDGE * self.samples
        for factor in _RIDGE_FACTORS:
            try:
                return cho_solve(cho_factor(normal + np.diag(factor * ridge)), np.eye(len(normal)))
            except np.linalg.LinAlgError:
                continue
        return np.zeros_like(normal)

    @cached_property
    def _coefficients(self) -> Array:
        return self._inverse @ self.gram[: -self.signals, -self.signals :]

    @cached_property
    def residual_squares(self) -> Array:
        """Each signal's sum of squared residuals."""
        total = np.diag(self.gram)[-self.signals :]
        explained = (self._coefficients * self.gram[: -self.signals, -self.signals :]).sum(0)
        return np.maximum(total - explained, _EXACT * self.samples)

    @property
    def loss(self) -> float:
        """The mean logarithm of the signals' mean square residuals."""
        return float(np.log(self.residual_squares / self.samples).mean())

    def _columns(self, pole: int) -> Array:
        return np.flatnonzero(np.repeat(members(self.poles), self.inputs) == pole)

    def worth(self) -> Array:
        """Returns how much the loss would rise without each pole."""
        rises = []
        for own in map(self._columns, range(len(self.poles))):
            coefficients = self._coefficients[own]
            rise = (coefficients * np.linalg.lstsq(self._inverse[np.ix_(own, own)], coefficients)[0]).sum(0)
            rises.append(np.log1p(np.maximum(rise, 0.0) / self.residual_squares).mean())
        return np.array(rises)

    def without(self, pole: int) -> "Residues":
        kept = np.delete(np.arange(len(self.gram)), self._columns(pole))
        return replace(self, poles=np.delete(self.poles, pole), gram=self.gram[np.ix_(kept, kept)])

    def pruned(self, least: float) -> "Residues":
        """Drops, one by one, the poles whose `worth` is below `least`. The best always stays."""
        found = self
        while len(found.poles) > 1 and (worth := found.worth()).min() < least:
            found = found.without(int(worth.argmin()))
        return found

    def residue(self, pole: int) -> Array:
        """Returns a pole's residue (signals, inputs).

        The signals gain the real part of this times the pole's response to each input.
        """
        parts = self._coefficients[self._columns(pole)].reshape(-1, self.inputs, self.signals)
        return (parts[0] - 1j * parts[1] if len(parts) > 1 else parts[0]).T

    def system(self) -> tuple[Array, Array]:
        """Returns B and C for the poles' `modal_step`. A mode has one shape, so its residue is cut to rank one."""
        drives = []
        shapes = []
        for j, pole in enumerate(self.poles):
            left, sizes, right = np.linalg.svd(self.residue(j), full_matrices=False)
            shape = left[:, 0]
            drive = sizes[0] * right[0]
            parts = 1 + (pole.imag > 0)
            drives += [drive.real, drive.imag][:parts]
            shapes += [shape.real, -shape.imag][:parts]
        return np.array(drives), np.transpose(shapes)

    @property
    def direct(self) -> Array:
        """The feedthrough (signals, taps * inputs), by which the inputs reach the signals beside the poles."""
        return self._coefficients[self.states * self.inputs :].T
