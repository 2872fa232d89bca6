"""Axes along which an encoder bends most, so that its monomials can be spent on a few of them.

Nonlinear forces often depend on a few combinations of the state, such as a joint's slip, and each of those mixes all
the modes. The others' axes still vanish on the kept modes' plane, so the encoder's constraint there is unchanged.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._cached import cached_property
from .._data.batch import by_need
from .._linear.regression import Regression, norms
from .._types import Array
from .foliation import Foliation, Layout
from .losses import WILD, Residual

_ROWS, _ROWS_A_COLUMN = 1000, 2
_SIZE = 0.45  # of the steepest coordinates, about as frame coordinates have it where the misses are
_FLATTEST = 0.03  # of the steepest slope: higher orders bend along directions that a lower one does not
_COST = 0.8  # added to an axis's weight in the degree by a slope e times flatter
_OWN = 0.85  # times the weight of the kept modes' axes, along which the runs linger
_UNMIXED = 0.7  # the determinant of the slopes' correlations, above which the modes' own axes do as well


@dataclass(frozen=True, eq=False)
class Bending:
    """How the nonlinear part of a fitted encoder changes, where the fit misses."""

    residual: Residual

    @property
    def mixes_modes(self) -> bool:
        """If not, the modes' axes are better: on them, a few resonant terms stand out from the rest."""
        slopes = self._scatters[0]
        return bool(np.linalg.slogdet(slopes)[1] < np.log(np.diag(slopes)).sum() + np.log(_UNMIXED))

    def turned(self, most: int, degree: int) -> Foliation:
        """Nearly the same foliation, with the lightest monomials of the new axes."""
        layout = self.residual.foliation.layout
        axes, slopes = principal_axes(*self._scatters, layout.own)
        sizes = np.minimum(slopes * slopes.sum() / (slopes @ slopes), 1.0)
        costs = 1 - _COST * np.log(sizes)
        costs[layout.own] *= _OWN
        # Among these cubic terms are the shifts of the frequency by the other modes, which would bias the exponent.
        own = set(layout.own.tolist())
        needed = {f for f in Monomials.dense(len(axes), 3).factors if len(f) < 3 or own.intersection(f)}
        weights = costs.tolist()
        rest = set(Monomials.weighted(costs, np.inf, most, degree).factors) - needed
        lightest = sorted(rest, key=lambda f: (sum(weights[i] for i in f), f))[: max(most - len(needed), 0)]
        monomials = Monomials.of(len(axes), [*needed, *lightest])
        return self._carried_over(replace(layout, encoder=monomials, axes=_SIZE * sizes[:, None] * axes))

    @cached_property
    def _scatters(self) -> tuple[Array, Array]:
        """Of the slopes, and of the states."""
        rows, encoder, samples = self._by_miss(2, _ROWS), self.residual.foliation.encoder, self.residual.samples
        x, values = samples.batch.states[rows], samples.values[rows]
        slopes, spread = _scatter(encoder.jacobian(x, values) - encoder.jacobian(0 * x, values)), _scatter(x[:, None])
        spread += 1e-10 * spread.trace() * np.eye(len(spread))
        inverse = np.linalg.inv(spread)
        return slopes + (_FLATTEST**2 * eigh(slopes, inverse)[0][-1] + 1e-100) * inverse, spread

    @cached_property
    def _misses(self) -> Array:
        """Cut at the size below which half of their sum lies, so that a few escaping runs do not rule."""
        rows, error = self.residual.samples.rows, self.residual.error
        error = np.where(error[rows] < WILD, error[rows], 0.0) + 1e-50
        order = np.argsort(error)
        total = np.cumsum((self.residual.samples.importance[rows] * error)[order])
        return np.minimum(error, error[order[np.searchsorted(total, total[-1] / 2)]])

    def _by_miss(self, power: int, most: int) -> Array:
        samples = self.residual.samples
        return samples.rows[by_need(samples.importance[samples.rows] * self._misses**power, most)[0]]

    def _carried_over(self, layout: Layout) -> Foliation:
        """By least squares, since terms that were simply dropped would leave those that they cancelled."""
        residual, rows = self.residual, self._by_miss(1, _ROWS_A_COLUMN * len(layout.encoder))
        far = (
            (norms(layout.variables(residual.samples.batch.states)) ** 2) ** 2
        ) ** 2  # where new terms would otherwise run wild
        rows = np.union1d(rows, by_need(far + 1e-100, _ROWS)[0])
        encoder, conjugate = residual.foliation.layout.split(residual.foliation.unknowns)
        still, ones = Basis.build(0, 0), np.ones((len(rows), 1))
        each = Polynomial(encoder.monomials, still, encoder.coefficients.reshape(-1, 1, len(encoder.monomials)))
        points, wanted = layout.variables(residual.samples.batch.states[rows]), each(residual.points[rows], ones)
        error = np.maximum(residual.error[rows], residual.error[rows - 1])  # a run's last state starts no step
        weight = (np.fmin(error, WILD) * residual.samples.amplitude[rows] + 1e-12) ** -2
        columns = np.c_[0 * layout.free, layout.free]
        fitted = Regression.build(layout.encoder, still, columns, points, ones, wanted, weight).solve()
        coefficients = fitted.coefficients.reshape(*layout.shape[:2], -1)
        return Foliation(layout, layout.join(coefficients, conjugate.coefficients))


def _scatter(vectors: Array) -> Array:
    """The mean outer product of each sample's vectors, cut to the median size so that no far sample rules it."""
    size = norms(vectors.reshape(len(vectors), -1)) + 1e-150
    flat = (vectors * np.minimum(np.median(size) / size, 1.0)[:, None, None]).reshape(-1, vectors.shape[2])
    return flat.T @ flat / len(vectors)


def principal_axes(slopes: Array, spread: Array, own: Array) -> tuple[Array, Array]:
    """Rows of unit spread on which the slopes' scatter is diagonal, and the slope along each.

    The rows that are not in `own` have zeros in its columns.
    """
    axes, others = np.eye(len(spread)), np.delete(np.arange(len(spread)), own)
    axes[own] = np.linalg.solve(slopes[np.ix_(own, own)], slopes[own])
    back, steepness = np.linalg.inv(axes), np.empty(len(axes))
    for part in own, others:
        inverse = np.linalg.inv(axes[part] @ spread @ axes[part].T)
        squares, turn = eigh(back[:, part].T @ slopes @ back[:, part], inverse)
        axes[part], steepness[part] = turn.T[::-1] @ inverse @ axes[part], np.sqrt(squares[::-1])
    return axes, steepness
