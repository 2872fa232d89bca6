"""A vector field whose flow over one step is a given map. Time counts in steps.

The field is the logarithm of the map's linear part, plus features with coefficients that depend on the phases. Its
flow is found by Gauss collocation about the linear flow. Along that linear flow, the change of the flow with the
coefficients decouples into one small problem for each exponent and harmonic, and those give a quasi-Newton step.

A point holds the state, and then anything that is held constant during the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._types import Array
from .basis import Basis
from .flow import Collocation, Features, LinearFlow

Step = Callable[[Array, Array], Array]  # from points and their phases to the next states

# Points for each feature; with fewer, a polynomial swings between them. Empirical (states, shaker).
POINTS_A_FEATURE = 5
CHECKS = 200  # further points, at which the field's error is measured. Budget.
_CHECKED_PHASES = 16  # random phases at which that error is measured, at most. Budget.
_VISITED_PHASES = 4  # phases whose flows are returned in `Field.visited`, at most. Budget.
# The quantile of the residuals that counts as typical, and is reported as the error. The other points may lie where no
# data did. Empirical (states, shaker).
_ERROR_QUANTILE = 0.9

_NODES = 8  # collocation nodes, with which a term that turns once in a step is exact to 1e-6. Budget.
_CHECK_SWEEPS = 8  # Picard iterations when the error is measured; each gains about a digit. Budget.
_STEP_SWEEPS = 2  # Picard iterations after each change of the coefficients. Budget.
_WHITENING_STRIDE = 3  # the features are whitened on one in so many collocation nodes. Budget.
# A combination of features whose singular value is below this fraction of the largest is dropped, because it would be
# huge between the points. Empirical (states, shaker).
_RANK_CUTOFF = 1e-6
# The relative ridge. A term that turns once in a step averages out, and this holds it to 1 / (2 sqrt(ridge)), or
# sixteen, times its effect.
_RIDGE = 1e-3

_MOST_STEPS = 30  # quasi-Newton steps in one pass, at most. Budget.
_MIXING_MEMORY = 8  # earlier steps that Anderson mixing combines. Budget.
# The mixing drops singular values below this fraction of the largest. Empirical (states, shaker).
_MIXING_CUTOFF = 1e-8
_CONVERGED = 1e-8  # a pass ends at this mean relative residual. Empirical (states, shaker).
# A pass also ends if this fraction of the residual is left after `_STALL_STEPS`. Empirical (states, shaker).
_STALLED = 0.9
_STALL_STEPS = 4  # steps over which that progress is judged. Empirical (states, shaker).
# A step is halved if its residual exceeds this multiple of the least so far. Empirical (states, shaker).
_OVERSHOOT = 2
_MOST_PASSES = 3  # passes at most, each linearised along the flows of the last. Budget.
_GOOD_ENOUGH = 1e-5  # no further pass follows a mean relative residual below this. Empirical (states, shaker).

# The least size in a point's weight, as a fraction of the largest point's. Empirical (states, shaker).
_LEAST_SIZE = 0.03
_STEADY_SIZE = 1e-3  # the size in the steady state's weight, in the same unit. Empirical (states, shaker).
# A point loses weight if a step's nonlinear part exceeds this fraction of the state, because the field then has terms
# beyond any order. Empirical (states, shaker).
_MILD_NONLINEARITY = 0.1
# The relative weight of a point unlike the data, where the field need only stay near the map.
# Empirical (states, shaker).
_UNUSUAL_WEIGHT = 0.02
_OUTLIER = 10.0  # residuals are clipped at this multiple of the typical one. Empirical (states, shaker).


class Sample(NamedTuple):
    points: Array  # the first is the steady state
    usual: Array  # which of them are like the model's data
    checks: Array  # other such points, at which the error is measured


class Field(NamedTuple):
    coefficients: Array  # (states, basis.size, features), beside the linear part
    error: float  # the residual of a step as a fraction of the state's RMS, at the checks
    visited: Array  # points that the flows pass


def fit_field(step: Step, flow: LinearFlow, features: Features, sample: Sample, basis: Basis, rotation: Array) -> Field:
    points, usual, checks = sample

    def posed(starts: Array, phases: Array, nodes: int, lost: Array | float) -> Collocation:
        targets = step(np.tile(starts, (len(phases), 1)), np.repeat(phases, len(starts), 0))
        targets = targets.reshape(len(phases), len(starts), -1) - lost
        return Collocation(flow, features, starts, targets, lambda time: basis(phases + time * rotation), nodes)

    phases = basis.grid(1.0).nodes
    flows = posed(points, phases, _NODES, points @ flow.lost.T)
    weight = _weights(points, flows) * np.where(usual, 1.0, _UNUSUAL_WEIGHT)
    coefficients = np.zeros((len(flow.exponents), basis.size, features(points[:1]).shape[1]))
    for _ in range(_MOST_PASSES):
        correction = _Correction(flows, flow, features, weight, basis, rotation)
        coefficients, left = _solved(flows, correction, weight, coefficients)
        if left < _GOOD_ENOUGH:
            break
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError("the map has no vector field")
    tried = posed(
        checks, np.random.default_rng(0).uniform(0, 2 * np.pi, phases[:_CHECKED_PHASES].shape), 2 * _NODES, 0.0
    )
    for _ in range(_CHECK_SWEEPS):
        tried.sweep(coefficients)
    size = np.sqrt((checks[:, : len(coefficients)] ** 2).sum(1).mean())
    error = np.quantile(np.linalg.norm(tried.residual, axis=2), _ERROR_QUANTILE) / (size + 1e-300)
    return Field(coefficients, float(error), flows.paths(slice(_VISITED_PHASES)).reshape(-1, points.shape[1]))


def _weights(points: Array, flows: Collocation) -> Array:
    """Return each point's weight, which is the inverse square of its size unless its step is strongly nonlinear.

    With the square, the linear limit comes out far better than the largest motion.
    """
    away = points - points[0]
    sizes = np.linalg.norm(away / (np.abs(away).max(0) + 1e-300), axis=1)
    sizes = np.maximum(sizes / sizes.max(), _LEAST_SIZE)
    sizes[0] = _STEADY_SIZE
    largest = np.linalg.norm(away[:, : flows.residual.shape[2]], axis=1).max()
    shares = np.linalg.norm(flows.residual - flows.residual[:, :1], axis=2).max(0) / (sizes * largest)
    return np.asarray(sizes**-2 / (1 + (shares / _MILD_NONLINEARITY) ** 2))


class _Correction:
    """The change of the coefficients that would remove a residual, linearised along flows that are held fixed."""

    def __init__(
        self, flows: Collocation, flow: LinearFlow, features: Features, weight: Array, basis: Basis, rotation: Array
    ) -> None:
        along = np.stack([weight[:, None] * features(points) for points in flows.paths(slice(None)).mean(0)])
        scale = np.linalg.norm(along, axis=(0, 1)) + 1e-300
        _, sizes, turn = np.linalg.svd(
            np.linalg.qr(along[::_WHITENING_STRIDE].reshape(-1, len(scale)) / scale, "r"), full_matrices=False
        )
        kept = sizes > _RANK_CUTOFF * sizes[0]
        self.whitening = turn[kept].T / sizes[kept] / scale[:, None] * np.sqrt(len(along[::_WHITENING_STRIDE]))
        self._along = along @ self.whitening
        # One of each conjugate pair is enough, because only the real part is kept.
        own = np.flatnonzero(flow.exponents.imag >= 0)
        self._left = flow.inverse[own]
        self._right = flow.vectors[:, own] * np.where(flow.exponents[own].imag > 0, 2, 1)
        turns = np.exp(1j * np.outer(basis.signed_waves @ rotation, flows.times))
        self._factors = (flows.weights[own, None, -1] * turns).reshape(-1, len(flows.times))
        self._roots = [self._root(factors) for factors in self._factors]
        phases = basis.grid(1.0).nodes
        self._to_waves = basis.to_complex @ basis(phases).T / len(phases)
        self._from_waves = basis.to_complex.conj().T
        self.shape = len(flow.exponents), basis.size, int(kept.sum())

    def _root(self, factors: Array) -> tuple[Array, bool]:
        design = np.tensordot(factors.real, self._along, 1)
        if factors.imag.any():
            design = design + 1j * np.tensordot(factors.imag, self._along, 1)
        ridge = _RIDGE * np.abs(factors).sum() ** 2
        return cho_factor(design.conj().T @ design + ridge * np.eye(design.shape[1]), check_finite=False)

    def __call__(self, residual: Array) -> Array:
        """Return the change of the whitened coefficients for these weighted residuals (phases, points, states)."""
        modal = (
            np.tensordot(self._to_waves, residual @ self._left.T, 1).transpose(2, 0, 1).reshape(len(self._roots), -1)
        )
        right_sides = np.einsum(
            "qsm,sq->sm", modal.real @ self._along + 1j * (modal.imag @ self._along), self._factors.conj()
        )
        steps = [
            cho_solve(root, right_side, check_finite=False)
            for root, right_side in zip(self._roots, right_sides, strict=True)
        ]
        waves = np.reshape(steps, (len(self._left), *self.shape[1:]))
        return np.tensordot(self._right, self._from_waves @ waves, 1).real


def _solved(flows: Collocation, correction: _Correction, weight: Array, start: Array) -> tuple[Array, float]:
    """Return the fitted coefficients and their mean relative residual. `flows` are left at those coefficients."""
    present = best = np.zeros(correction.shape)
    scale = np.mean(weight * np.linalg.norm(flows.targets, axis=2))
    tries: list[tuple[Array, Array]] = []
    errors = [np.inf] * _STALL_STEPS
    for _ in range(_MOST_STEPS):
        for _ in range(_STEP_SWEEPS):
            flows.sweep(start + present @ correction.whitening.T)
        residual = weight[:, None] * flows.residual
        sizes = np.linalg.norm(residual, axis=2, keepdims=True)
        errors.append(float(sizes.mean() / scale))
        if errors[-1] <= min(errors):
            best = present
        if errors[-1] < _CONVERGED or min(errors) > _STALLED * min(errors[:-_STALL_STEPS]):
            break
        if errors[-1] > _OVERSHOOT * min(errors):
            present = (best + present) / 2
            tries = []
            continue
        robustness = np.minimum(_OUTLIER * np.quantile(sizes, _ERROR_QUANTILE) / (sizes + 1e-300), 1.0)
        tries = [*tries[-_MIXING_MEMORY:], (present, correction(robustness * residual))]
        present = _mixed(tries)
    coefficients = start + best @ correction.whitening.T
    for _ in range(_STEP_SWEEPS):
        flows.sweep(coefficients)
    return coefficients, min(errors)


def _mixed(tries: list[tuple[Array, Array]]) -> Array:
    """Return the next iterate of Anderson mixing, from earlier iterates and their corrections."""
    points, corrections = (np.array(part) for part in zip(*tries, strict=True))
    changes = np.diff(corrections, axis=0)
    design = changes.reshape(len(changes), points[0].size).T
    shares = np.linalg.lstsq(design, corrections[-1].ravel(), _MIXING_CUTOFF)[0]
    return np.asarray(points[-1] + corrections[-1] - np.tensordot(shares, np.diff(points, axis=0) + changes, 1))
