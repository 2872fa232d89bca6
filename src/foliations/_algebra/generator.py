"""A vector field whose flow over one step is a given map. Time counts in steps.

The field is the logarithm of the map's linear part, plus features with coefficients that depend on the phases. Its
flow is found by Gauss collocation about the linear flow. Along that linear flow, the change of the flow with the
coefficients falls apart into one small problem for each exponent and harmonic, and those give a quasi-Newton step.

A point holds the state, and then anything that is held during the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._types import Array
from .basis import Basis
from .flow import Collocation, Features, LinearFlow

Step = Callable[[Array, Array], Array]  # from points and their phases to the next states

# with fewer, a polynomial swings between the points; those that show the miss
POINTS_A_FEATURE = 5
CHECKS = 200
_NODES = 8  # of the collocation, which is then exact to 1e-6 for a term that turns once in a step
_SWEEPS = 8  # of Picard's iteration, which gains about a digit in each
_DISTINCT = 1e-6  # a mixture of features that is smaller on the points would be huge between them
_RIDGE = 1e-3  # a term that turns once in a step averages out, and this holds it to sixteen times its effect
# of the iteration, and those that Anderson's mixing combines
_STEPS = 30
_MEMORY = 8
# it ends at this miss, or if this share of it is left after so many steps
_EXACT = 1e-8
_STALLED = 0.9
_PATIENCE = 4
# each along the flows of the last, while the miss is larger than this
_PASSES = 3
_ENOUGH = 1e-5
# of the largest point: the least size that a point counts with, and the steady state's
_NEAR = 0.03
_AT_REST = 1e-3
_MILD = 0.1  # of the state: where a step's nonlinear part is larger, the field has terms beyond any order
_UNUSUAL = 0.02  # the weight of a point at which the field need only stay near the map
_OUTLIER = 10.0  # times the typical miss
_TYPICAL = 0.9  # the share of the points at which the error holds; the others may lie where no data did


class Sample(NamedTuple):
    points: Array  # the first is the steady state
    usual: Array  # which of them are like the model's data
    checks: Array  # other such points, at which the miss is measured


class Field(NamedTuple):
    coefficients: Array  # (states, basis.size, features), beside the linear part
    error: float  # the miss of a step as a share of the state's RMS, at the checks
    visited: Array  # points that the flows pass


def fit_field(step: Step, flow: LinearFlow, features: Features, sample: Sample, basis: Basis, rotation: Array) -> Field:
    points, usual, checks = sample

    def posed(starts: Array, phases: Array, nodes: int, lost: Array | float) -> Collocation:
        targets = step(np.tile(starts, (len(phases), 1)), np.repeat(phases, len(starts), 0))
        targets = targets.reshape(len(phases), len(starts), -1) - lost
        return Collocation(flow, features, starts, targets, lambda time: basis(phases + time * rotation), nodes)

    phases = basis.grid(1.0).nodes
    flows = posed(points, phases, _NODES, points @ flow.lost.T)
    weight = _weights(points, flows) * np.where(usual, 1.0, _UNUSUAL)
    coefficients = np.zeros((len(flow.exponents), basis.size, features(points[:1]).shape[1]))
    for _ in range(_PASSES):
        correction = _Correction(flows, flow, features, weight, basis, rotation)
        coefficients, left = _solved(flows, correction, weight, coefficients)
        if left < _ENOUGH:
            break
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError("the map has no vector field")
    tried = posed(checks, np.random.default_rng(0).uniform(0, 2 * np.pi, phases[:16].shape), 2 * _NODES, 0.0)
    for _ in range(_SWEEPS):
        tried.sweep(coefficients)
    size = np.sqrt((checks[:, : len(coefficients)] ** 2).sum(1).mean())
    error = np.quantile(np.linalg.norm(tried.residual, axis=2), _TYPICAL) / (size + 1e-300)
    return Field(coefficients, float(error), flows.paths(slice(4)).reshape(-1, points.shape[1]))


def _weights(points: Array, flows: Collocation) -> Array:
    """With the square of the size, the linear limit comes out far better than the largest motion."""
    away = points - points[0]
    sizes = np.linalg.norm(away / (np.abs(away).max(0) + 1e-300), axis=1)
    sizes = np.maximum(sizes / sizes.max(), _NEAR)
    sizes[0] = _AT_REST
    largest = np.linalg.norm(away[:, : flows.residual.shape[2]], axis=1).max()
    shares = np.linalg.norm(flows.residual - flows.residual[:, :1], axis=2).max(0) / (sizes * largest)
    return np.asarray(sizes**-2 / (1 + (shares / _MILD) ** 2))


class _Correction:
    """The change of the coefficients that would remove a miss, if the flows stayed put and spread it linearly."""

    def __init__(
        self, flows: Collocation, flow: LinearFlow, features: Features, weight: Array, basis: Basis, rotation: Array
    ) -> None:
        along = np.stack([weight[:, None] * features(points) for points in flows.paths(slice(None)).mean(0)])
        scale = np.linalg.norm(along, axis=(0, 1)) + 1e-300
        _, sizes, turn = np.linalg.svd(
            np.linalg.qr(along[::3].reshape(-1, len(scale)) / scale, "r"), full_matrices=False
        )
        kept = sizes > _DISTINCT * sizes[0]
        self.whitening = turn[kept].T / sizes[kept] / scale[:, None] * np.sqrt(len(along[::3]))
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
        design = design + 1j * np.tensordot(factors.imag, self._along, 1) if factors.imag.any() else design
        ridge = _RIDGE * np.abs(factors).sum() ** 2
        return cho_factor(design.conj().T @ design + ridge * np.eye(design.shape[1]), check_finite=False)

    def __call__(self, residual: Array) -> Array:
        """From the weighted misses (phases, points, states) to whitened coefficients."""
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
    """The coefficients and their mean relative miss. The flows are left as theirs."""
    present = best = np.zeros(correction.shape)
    scale = np.mean(weight * np.linalg.norm(flows.targets, axis=2))
    tries: list[tuple[Array, Array]] = []
    errors = [np.inf] * _PATIENCE
    for _ in range(_STEPS):
        for _ in range(2):
            flows.sweep(start + present @ correction.whitening.T)
        residual = weight[:, None] * flows.residual
        sizes = np.linalg.norm(residual, axis=2, keepdims=True)
        errors.append(float(sizes.mean() / scale))
        best = present if errors[-1] <= min(errors) else best
        if errors[-1] < _EXACT or min(errors) > _STALLED * min(errors[:-_PATIENCE]):
            break
        if errors[-1] > 2 * min(errors):  # the step went too far
            present = (best + present) / 2
            tries = []
            continue
        trust = np.minimum(_OUTLIER * np.quantile(sizes, _TYPICAL) / (sizes + 1e-300), 1.0)
        tries = [*tries[-_MEMORY:], (present, correction(trust * residual))]
        present = _mixed(tries)
    coefficients = start + best @ correction.whitening.T
    for _ in range(2):
        flows.sweep(coefficients)
    return coefficients, min(errors)


def _mixed(tries: list[tuple[Array, Array]]) -> Array:
    """Anderson's next point, from earlier points and their corrections."""
    points, corrections = (np.array(part) for part in zip(*tries, strict=True))
    changes = np.diff(corrections, axis=0)
    shares = np.linalg.lstsq(changes.reshape(len(changes), points[0].size).T, corrections[-1].ravel(), 1e-8)[0]
    return np.asarray(points[-1] + corrections[-1] - np.tensordot(shares, np.diff(points, axis=0) + changes, 1))
