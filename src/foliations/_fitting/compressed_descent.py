"""Block coordinate descent on a compressed foliation, with blocks picked by the Gauss-Southwell rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._algebra.polynomial import Polynomial, adjoint
from .._algebra.tucker import Compressed, Tucker
from .._types import Array
from .blocks import Preconditioner, normal_blocks
from .foliation import Foliation
from .gauss_newton import Fit
from .losses import Residual, Samples, StepResidual, residual
from .prior import Groups

_EXACT = 1e-12  # a relative error that is all rounding
GOOD_ENOUGH = 1e-6  # RMS relative error that ends the descent, which would otherwise crawl on towards zero
_SHARE = 0.9  # of the gain that all cores promise, which those moved in one step must hold
_ITERATIONS = 15
_TOLERANCE = 0.01  # the share of the loss below which a step counts as quiet
_QUIET_STEPS = 3  # the damping falls meanwhile, so one alone proves little


@dataclass(frozen=True, eq=False)
class CompressedFoliation(Foliation):
    """`layout` and `unknowns` are those of the encoder's polynomial part and of the map."""

    tensors: Tucker

    @property
    def size(self) -> int:
        """The count of all unknowns."""
        return self.unknowns.size + sum(self.tensors.freedom)

    @cached_property
    def polynomials(self) -> tuple[Compressed, Polynomial]:  # type: ignore[override]
        encoder, conjugate = Foliation(self.layout, self.unknowns).polynomials
        return Compressed(encoder, self.tensors), conjugate


def _tensors(at: Residual) -> Tucker:
    assert isinstance(at.foliation, CompressedFoliation)
    return at.foliation.tensors


class _Step:
    """The normal equations about one residual, over a vector of the polynomials' unknowns and then each core's.

    A core below a root moves across its own rows. The cores' changes are then orthogonal as tensors, so the
    penalty on each tensor's norm splits over them.
    """

    def __init__(self, at: Residual, penalty: Array, ridge: float, solver: Preconditioner) -> None:
        assert isinstance(at.foliation, CompressedFoliation)
        self.at, self.penalty, self.ridge, self.solver = at, penalty, ridge, solver
        self.foliation, self.tensors = at.foliation, at.foliation.tensors
        nodes, cores = self.tensors.nodes, self.tensors.cores
        self.edges = np.cumsum([self.foliation.unknowns.size, *self.tensors.freedom])
        flat = [core.reshape(len(core), -1) for core in cores]
        self.frames = [
            np.eye(c.shape[1]) if node.root else np.linalg.svd(c)[2][len(c) :]
            for node, c in zip(nodes, flat, strict=True)
        ]
        self.stiffness = [ridge * gramian for gramian in self.tensors.gramians()]
        self.damped = self.stiffness
        self.factors: dict[int, tuple[Array, bool]] = {}
        shrink = [ridge * cores[k] if nodes[k].root else np.zeros(free) for k, free in enumerate(self.tensors.freedom)]
        self.gradient = self._gather(*at.pulls()) + _join(penalty * self.foliation.unknowns, shrink)

    def value(self, at: Residual) -> float:
        """The loss with its penalties."""
        pairs = zip(self.tensors.nodes, _tensors(at).cores, strict=True)
        of_tensors = self.ridge * sum(float((core**2).sum()) for node, core in pairs if node.root)
        return at.value + float((self.penalty * at.foliation.unknowns**2).sum()) + of_tensors

    def factorise(self, grams: dict[int, Array], damping: float) -> None:
        """Prepare to move these cores. `damping` is the price of turning one by a radian."""
        nodes = self.tensors.nodes
        self.damped = [
            s + (0 if n.root else damping) * np.eye(len(s)) for n, s in zip(nodes, self.stiffness, strict=True)
        ]
        self.factors = {}
        for k, gram in grams.items():
            across = np.kron(np.eye(len(self.damped[k])), self.frames[k])
            matrix = across @ gram @ across.T + np.kron(self.damped[k], np.eye(len(self.frames[k])))
            matrix[np.diag_indices_from(matrix)] += 1e-12 * matrix.trace() + 1e-100
            self.factors[k] = cho_factor(matrix, check_finite=False)

    def promises(self) -> dict[int, float]:
        """What each core would gain if it moved alone."""
        parts = self._split(self.gradient)[1]
        return {k: float(parts[k].ravel() @ cho_solve(f, parts[k].ravel())) for k, f in self.factors.items()}

    def solve(self) -> tuple[Array, float]:
        """The factorised blocks' joint step, by conjugate gradients over their own solutions, and its gain."""
        step, rest = np.zeros_like(self.gradient), -self.gradient
        direction = self._alone(rest)
        size, gain = float(rest @ direction), 0.0
        for _ in range(_ITERATIONS):
            image = self._product(direction)
            length = size / (float(direction @ image) + 1e-300)
            if not length > 0:
                break
            step, rest, gain = step + length * direction, rest - length * image, gain + length * size
            if length * size < 0.005 * gain:
                break
            improved = self._alone(rest)
            size, before = float(rest @ improved), size
            direction = improved + size / before * direction
        return step, gain

    def moved(self, step: Array) -> Residual:
        """The residual after a step."""
        dense, parts = self._split(step)
        cores = tuple(core + change for core, change in zip(self.tensors.cores, self._changes(parts), strict=True))
        tensors = replace(self.tensors, cores=cores).orthonormal()
        foliation = replace(self.foliation, unknowns=self.foliation.unknowns + dense, tensors=tensors)
        return residual(foliation, self.at.samples, self.at.loss)

    def _alone(self, vector: Array) -> Array:
        dense, parts = self._split(vector)
        solved = [cho_solve(self.factors[k], p.ravel()) if k in self.factors else 0 * p for k, p in enumerate(parts)]
        return _join(self.solver(dense), solved)

    def _product(self, direction: Array) -> Array:
        at, values, (dense, parts) = self.at, self.at.samples.values, self._split(direction)
        encoder, conjugate = self.foliation.layout.split(dense)
        du = encoder(at.points, values) + self.tensors(at.points, values, self._changes(parts))
        held = [matrix @ part for matrix, part in zip(self.damped, parts, strict=True)]
        return self._gather(*at.pulls((du, conjugate(at.z, values)))) + _join(self.penalty * dense, held)

    def _gather(self, du: Array, dr: Array) -> Array:
        at, layout, values = self.at, self.foliation.layout, self.at.samples.values
        dense = layout.join(adjoint(layout.encoder, at.points, values, du), adjoint(layout.conjugate, at.z, values, dr))
        pairs = zip(self.tensors.adjoint(at.points, values, du), self.frames, strict=True)
        return _join(dense, [part.reshape(len(part), -1) @ frame.T for part, frame in pairs])

    def _split(self, vector: Array) -> tuple[Array, list[Array]]:
        dense, *parts = np.split(vector, self.edges[:-1])
        shapes = [(len(core), len(frame)) for core, frame in zip(self.tensors.cores, self.frames, strict=True)]
        return dense.reshape(self.foliation.layout.shape), [p.reshape(s) for p, s in zip(parts, shapes, strict=True)]

    def _changes(self, parts: list[Array]) -> list[Array]:
        return [(p @ f).reshape(c.shape) for p, f, c in zip(parts, self.frames, self.tensors.cores, strict=True)]


def _join(dense: Array, parts: list[Array]) -> Array:
    return np.concatenate([dense.ravel(), *(part.ravel() for part in parts)])


def _grams(at: Residual, chosen: list[int]) -> dict[int, Array]:
    """Exact for the one-step loss. For the trajectory loss they leave out the windows' free starts."""
    tensors = _tensors(at)
    mix = np.zeros((len(at.miss), tensors.outputs, tensors.outputs + 1))
    if isinstance(at, StepResidual):
        mix[..., :-1], mix[..., -1] = at.slope, -1.0
    else:
        mix[..., :-1] = np.eye(tensors.outputs)
    mix *= np.sqrt(at.weight)[:, None, None]
    return dict(zip(chosen, tensors.grams(at.points, at.samples.values, mix, chosen), strict=True))


def _southwell(promises: dict[int, float]) -> list[int]:
    """The fewest cores that hold most of the promised gain."""
    ranked = sorted(promises, key=lambda k: -promises[k])
    total = np.cumsum([promises[k] for k in ranked])
    return ranked[: np.count_nonzero(total < _SHARE * total[-1]) + 1]


def descend(fit: Fit, samples: Samples, rotation: Array, most: int, notify: Callable[[float], bool]) -> Fit:
    """Up to `most` steps. Each moves the polynomials and the cores that promise most, and restores orthonormality."""
    layout, loss = fit.foliation.layout, fit.loss
    groups, at = Groups(layout, fit.prior), residual(fit.foliation, samples, loss)
    equations = float(samples.importance.sum()) * len(layout.own)
    movable = [k for k, free in enumerate(_tensors(at).freedom) if free]
    # Noise leaves a loss that no step removes, so there a gain is compared with what the unknowns take by chance.
    tolerance = (
        min(0.02 * (fit.foliation.unknowns.size + sum(_tensors(at).freedom)) / equations, _TOLERANCE)
        if loss.window
        else _TOLERANCE
    )
    damping, built_at, count, quiet = 0.1, np.inf, 0, 0
    while count < most and quiet < _QUIET_STEPS:
        count += 1
        if fresh := count == 1 or at.value < built_at / 2:  # the weights follow the errors while those fall fast
            loss = replace(loss, scale=(3 if loss.window else 1) * float(np.median(at.error[samples.rows])) + _EXACT)
            at = at.under(loss)
            built_at, grams = at.value, _grams(at, movable)
            noise = fit.strength * (float(at.robustness @ at.error**2) / equations + _EXACT**2)
            penalty = groups.penalty(noise)
            solver = Preconditioner(layout, normal_blocks(at, rotation), penalty)
        step = _Step(at, penalty, noise, solver)  # the data have unit size, so the tensors' prior has unit variance
        before = step.value(at)
        step.factorise(grams, damping * before)
        chosen = _southwell(step.promises())
        if not fresh:
            grams |= _grams(at, chosen)
        step.factorise({k: grams[k] for k in chosen}, damping * before)
        direction, predicted = step.solve()
        for length in (1.0, 0.5, 0.2, 0.05):
            trial = step.moved(length * direction)
            if (gain := before - step.value(trial)) > 0.25 * length * predicted:
                break
        damping *= 4.0 if length < 1 else 0.2 if gain > 0.75 * predicted else 1.0
        if length == 1 and gain > 1.3 * predicted:  # reweighting takes steps that are too short
            further = step.moved(1.6 * direction)
            gain, trial = max((gain, trial), (before - step.value(further), further), key=lambda pair: pair[0])
        if gain > 0:
            at = trial
        quiet = quiet + 1 if max(gain, predicted) < tolerance * before else 0
        if (at.error[samples.rows] ** 2).mean() < GOOD_ENOUGH**2:
            quiet = _QUIET_STEPS
        if notify(float(at.error[samples.rows].mean())):
            break
    return replace(fit, foliation=at.foliation, loss=loss, converged=quiet == _QUIET_STEPS, steps=fit.steps + count)
