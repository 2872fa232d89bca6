"""The one-step and the trajectory loss, with their gradients and Gauss-Newton products."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial, adjoint
from ..._algebra.ranks import median, quantile
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._linear.torus import EPSILON, INNER
from ..._solver.shooting import shoot
from ..._threads import blocks, contiguous, launch
from ..._types import Array
from ...kernels._orbits import orbit_product, step_product, step_product_pair
from ...kernels._samples import robust_weights
from ...kernels._shooting import noise_metric, whitened_residuals
from .foliation import Foliation
from .tiles import RoughJacobian, Tiles

EXACT = 1e-12  # a relative error that is taken to be all rounding. Empirical (states).
# A relative error as large as the motion: the sample lies where the polynomials mean nothing. Empirical (states).
WILD = 1.0
_ESCAPE = 8.0  # orbits are held within this many times the data's size. Empirical (states).
# The weight that one-step residuals fall to in the data's outskirts. A fit can match those few samples one by one,
# which takes a third of its iterations and does not help on other runs. Empirical (states).
_OUTER_WEIGHT = 0.1
_OUTER_POWER = 12  # that fall goes by this power of the distance. Empirical (states).
_TRAJECTORY_SCALE = 3  # the trajectory loss turns linear beyond this many median errors. Empirical (states).


@dataclass(frozen=True, eq=False)
class Fade:
    """Weights that fall away from the manifold, which is where `distance` vanishes."""

    distance: Polynomial
    width: float

    def relative_distance(self, batch: Batch, amplitude: Array) -> Array:
        distance = norms(self.distance(batch.states, self.distance.basis(batch.theta)))
        return distance / np.sqrt(amplitude**2 + EPSILON**2)


@dataclass(frozen=True, eq=False)
class Loss:
    """Everything but the samples that defines a loss. It is small, so it can travel to the data."""

    metric: Array
    noise: Array
    centre: Polynomial  # the torus in frame coordinates, as a constant polynomial
    epsilon: float = EPSILON
    window: int = 0  # steps in a window of the trajectory loss; 0 for the one-step loss
    scale: float = np.inf  # errors beyond it count linearly
    fade: Fade | None = None
    cap: float = np.inf  # errors beyond it count as equal to it, and steer no step
    outskirts: float = np.inf  # the distance in the frame beyond which samples are few


class Phases:
    """The basis at each sample of one batch, and the last encoder's values there."""

    def __init__(self, theta: Array, basis: Basis) -> None:
        self._theta = theta
        self._basis = basis
        self.values = basis(theta)
        self._last: tuple[Foliation | None, Array] = None, self.values

    def encoded(self, foliation: Foliation, points: Array) -> Array:
        """The encoder's values at the points.

        They are cached, because a stage starts with the last one's encoder, however many zero terms it has gained.
        """
        source = foliation.source
        if self._last[0] is not source:
            alike = source.layout.basis.size == self._basis.size
            values = self.values if alike else self.values[:, source.layout.basis.positions(self._basis)]
            self._last = source, source.encoder(points, values)
        return self._last[1]

    @cached_property
    def tiles(self) -> Tiles | None:
        return Tiles.of(self._theta, self._basis, self.values)


class Samples:
    """A batch in frame coordinates, with what a loss needs of it computed once."""

    def __init__(self, batch: Batch, loss: Loss, basis: Basis, phases: Phases | None = None) -> None:
        """`phases` may come from other samples of the same batch, window and basis."""
        self.batch = batch = batch.cut(loss.window) if loss.window else batch
        self.phases = phases or Phases(batch.theta, basis)
        self.values = self.phases.values
        centre = loss.centre.widen(loss.centre.monomials, basis).offset
        self.amplitude = norms((batch.states - self.values @ centre) @ loss.metric.T)
        self.squares = self.amplitude**2 + loss.epsilon**2
        self.rows = np.arange(len(batch.states)) if loss.window else batch.followed()
        self.importance = np.ones(len(batch.states))
        if not loss.window:
            beyond = (norms(batch.states) / loss.outskirts) ** _OUTER_POWER
            self.importance = _OUTER_WEIGHT + (1 - _OUTER_WEIGHT) / (1 + beyond)
            self.importance[batch.edges[1:] - 1] = 0.0
        if loss.fade is not None:
            self.importance /= (1 + (loss.fade.relative_distance(batch, self.amplitude) / loss.fade.width) ** 2) ** 2

    @cached_property
    def extent(self) -> Array:
        """Each coordinate's largest size, but at least 1."""
        return np.abs(self.batch.states.T, order="C").max(1, initial=1.0)

    @cached_property
    def emphasis(self) -> tuple[Array, Array]:
        """Each squared one-step residual's weight, delta in equation (32) of arXiv:2403.14514, and its root."""
        weight = 1 + 1 / self.squares
        return weight, np.sqrt(weight)


class Iterate(ABC):
    """A loss at one foliation, and its linearisation there.

    `value` is the loss. `gradient` and `product` are those of half of it.
    """

    error: Array  # the size of each sample's residual, in the loss's own measure
    _emphasis: Array  # error^2 over |residual|^2, or nearly
    points: Array  # where the encoder is linearised
    z: Array  # where the map is linearised
    residual: Array

    def __init__(self, foliation: Foliation, samples: Samples, loss: Loss) -> None:
        self.foliation = foliation
        self.samples = samples
        self.loss = loss
        self.encoder = foliation.encoder
        self.conjugate = foliation.polynomials[1]
        self.points = samples.batch.states
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            self._measure(samples.phases.encoded(foliation, self.points))
            self._capped = np.flatnonzero(~(self.error < loss.cap) if loss.cap < np.inf else ())
        self.error[self._capped] = loss.cap
        self.residual[self._capped] = 0.0
        self.weigh(loss)

    @property
    def unknowns(self) -> Array:
        return self.foliation.vector

    def moved(self, step: Array) -> Self:
        return type(self)(self.foliation.moved(step), self.samples, self.loss)

    def rescaled(self) -> "Iterate":
        """The same iterate, with the robust scale estimated from its own residuals."""
        other = copy(self)
        typical = median(self.error[self.samples.rows])
        other.weigh(replace(self.loss, scale=(_TRAJECTORY_SCALE if self.loss.window else 1) * typical + EXACT))
        return other

    def weigh(self, loss: Loss) -> None:
        self.loss = loss
        self.robustness = np.empty(len(self.error))
        total = robust_weights(self.error, self.samples.importance, float(loss.scale), self.robustness)
        self.weight = self.robustness * self._emphasis
        self.weight[self._capped] = 0.0
        self.value = total if np.isfinite(total) else np.inf

    @abstractmethod
    def _measure(self, u: Array) -> None: ...

    @abstractmethod
    def _middle(self, du: Array, dr: Array) -> None:
        """Turn changes of the encoder's and the map's values, in place, into the loss's derivatives by those values."""

    @abstractmethod
    def _as_changes(self, residual: Array) -> tuple[Array, Array]:
        """Changes of the encoder's and the map's values that would cause this residual."""

    def gradient(self) -> Array:
        return self._gradient_of(*self._as_changes(self.residual.copy()))

    def product(self, direction: Array) -> Array:
        dense, rest = self.foliation.split(direction)
        values = self.samples.values
        terms = self.foliation.terms
        encoder, conjugate = self.foliation.layout.split(dense)
        du = encoder(self.points, values) + (0.0 if terms is None else terms.along(self.points, values, rest))
        return self._gradient_of(du, conjugate(self.z, values))

    @cached_property
    def _rough(self) -> RoughJacobian | None:
        tiles = self.samples.phases.tiles if self.foliation.terms is None else None
        return None if tiles is None else RoughJacobian(tiles, self.foliation.layout, self.points, self.z)

    def rough_gradient(self) -> Array:
        """`gradient` to about three digits of each sample's part, which moves the optimum by no more."""
        return self.rough_gradient_of(self.residual)

    def rough_gradient_of(self, residual: Array) -> Array:
        """The gradient as it would be with these residuals."""
        if self._rough is None:
            return self._gradient_of(*self._as_changes(residual.copy()))
        size = max(residual.max(), -residual.min()) + 1e-300
        changes = self._rough.changes
        changes[0], changes[1] = self._as_changes(residual / size)
        self._middle(*changes)
        return self._rough.transposed(size)

    def rough_product(self, direction: Array) -> Array:
        """`product` to about three digits, several times faster."""
        if self._rough is None:
            return self.product(direction)
        size = self._rough.apply(direction)
        self._middle(*self._rough.changes)
        return self._rough.transposed(size)

    def _gradient_of(self, du: Array, dr: Array) -> Array:
        self._middle(du, dr)
        layout = self.foliation.layout
        values = self.samples.values
        terms = self.foliation.terms
        dense = layout.join(
            adjoint(layout.encoder, self.points, values, du), adjoint(layout.conjugate, self.z, values, dr)
        )
        return dense.ravel() if terms is None else np.r_[dense.ravel(), terms.across(self.points, values, du)]


class StepIterate(Iterate):
    """The one-step loss on R(U(x)) - U(y): one foliation's term of equation (32) of arXiv:2403.14514, made robust."""

    def _measure(self, u: Array) -> None:
        samples = self.samples
        self.z = u
        self.residual = self.conjugate(u, samples.values)
        self.residual[:-1] -= u[1:]
        self.residual[samples.batch.edges[1:] - 1] = 0.0
        self._emphasis, root = samples.emphasis
        self.error = norms(self.residual) * root

    @cached_property
    def slope(self) -> Array:
        return self.conjugate.jacobian(self.z, self.samples.values)

    def _middle(self, du: Array, dr: Array) -> None:
        kernel = step_product_pair if du.shape[1] == 2 else step_product
        edges = self.samples.batch.edges
        launch(kernel, len(edges) - 1, self.slope, self.weight, edges, du, dr, light=True)

    def _as_changes(self, residual: Array) -> tuple[Array, Array]:
        return np.zeros_like(residual), residual


class OrbitIterate(Iterate):
    """The trajectory loss on U(x_k) - R^k(z_0), with z_0 the best start for each window.

    The residual is whitened by the noise that the encoder lets through, and the encoder is linearised at the nearest
    point of the right leaf. Otherwise it would gain by bending so as to shrink the noise.
    """

    def _measure(self, u: Array) -> None:
        samples = self.samples
        count, size = u.shape
        slope = contiguous(self.encoder.jacobian(self.points, samples.values))
        reach = (slope.reshape(-1, slope.shape[2]) @ self.loss.noise).reshape(slope.shape)
        self._metric = np.empty((count, size, size))
        launch(noise_metric, blocks(count), slope, reach, self._metric)
        bound = _ESCAPE * samples.extent[self.foliation.layout.own].max()
        orbits = shoot(self.conjugate, samples.values, u, samples.batch.edges, self._metric, self.loss.scale, bound)
        self.z, self._slope, self._spread = orbits
        self.residual = u - self.z
        self.error, self._emphasis = np.empty((2, count))
        self.points = self.points.copy()
        launch(
            whitened_residuals,
            blocks(count),
            self.residual,
            self._metric,
            reach,
            self.error,
            self._emphasis,
            self.points,
        )

    def _middle(self, du: Array, dr: Array) -> None:
        edges = self.samples.batch.edges
        launch(orbit_product, len(edges) - 1, self._slope, self._spread, self._metric, self.robustness, edges, du, dr)

    def _as_changes(self, residual: Array) -> tuple[Array, Array]:
        return residual, np.zeros_like(residual)


def iterate_of(foliation: Foliation, samples: Samples, loss: Loss) -> Iterate:
    return (OrbitIterate if loss.window else StepIterate)(foliation, samples, loss)


def noise_signs(iterate: Iterate) -> tuple[float, float, Callable[[int], float]]:
    """The median one-step residual near the torus and far from it, and the residuals' correlation by the lag."""
    assert isinstance(iterate, StepIterate)
    rows = iterate.samples.rows
    batch = iterate.samples.batch
    size = norms(iterate.residual)
    amplitude = iterate.samples.amplitude[rows]
    near = rows[amplitude <= quantile(amplitude, INNER)]
    far = rows[amplitude >= median(amplitude)]

    def correlation(steps: int) -> float:
        first = batch.followed(steps + 1)
        carried = iterate.residual[first]
        for k in range(1, steps + 1):
            carried = np.einsum("sij,sj->si", iterate.slope[first + k], carried)
        cosine = (carried * iterate.residual[first + steps]).sum(1) / (norms(carried) * size[first + steps] + 1e-300)
        return float(cosine.sum() / max(len(cosine), 1))

    return median(size[near]), median(size[far]), correlation
