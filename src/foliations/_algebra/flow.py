"""The flow of a vector field over one step: exact for its linear part, and by Gauss collocation for the rest.

Time counts in steps. A point holds the state, and then anything that is held constant during the step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array

Features = Callable[[Array], Array]  # from points (count, width) to (count, features)

# A multiplier of smaller modulus is raised to this, since a faster decay only makes the field stiff.
# Empirical (states, shaker).
_LEAST_MULTIPLIER = 1e-4
_DEFECTIVE_CONDITION = 1e10  # the eigenvectors' condition number beyond which rounding leaves under six digits
# For a multiplier m this close to 1, log(m) / (m - 1) is taken as its limit 1, which is right to eight digits.
_NEAR_ONE = 1e-8
_WEIGHT_NODES = 48  # quadrature nodes for the collocation's weights, which then hold for the fastest decay too. Budget.
# A flow's deviation from the linear flow is clipped at this multiple of the largest nonlinear part of a step, so that
# one diverging flow cannot spoil the others. Empirical (states, shaker).
_MOST_DEVIATION = 2.0
_VALUES_AT_ONCE = 2**22  # values of the features that are held at once. Budget.


@dataclass(frozen=True, eq=False)
class LinearFlow:
    """The flow of dz/dt = matrix @ point, whose first columns are vectors @ diag(exponents) @ inverse."""

    exponents: Array
    vectors: Array
    inverse: Array
    drive: Array  # (exponents, held entries), in those modal coordinates
    step: Array  # the linear map that it stands for

    @classmethod
    def of(cls, step: Array) -> "LinearFlow":
        """Return the flow whose motion over one step is the linear map `step` @ point.

        No flow has a negative multiplier, so only the decay of such a mode is kept.
        """
        size = len(step)
        values, vectors = np.linalg.eig(step[:, :size])
        if not np.linalg.cond(vectors) < _DEFECTIVE_CONDITION:
            raise np.linalg.LinAlgError("the map has too few modes")
        inverse = np.linalg.inv(vectors)
        turns = np.where(values.imag == 0, 0.0, np.angle(values))
        exponents = np.log(np.maximum(np.abs(values), _LEAST_MULTIPLIER)) + 1j * turns
        # The steady state under held entries stays that of the map.
        with np.errstate(invalid="ignore", divide="ignore"):
            gains = np.where(np.abs(values - 1) < _NEAR_ONE, 1.0, exponents / (values - 1))
        return cls(exponents, vectors, inverse, gains[:, None] * (inverse @ step[:, size:]), step)

    @property
    def matrix(self) -> Array:
        return (self.vectors @ np.c_[self.exponents[:, None] * self.inverse, self.drive]).real

    @property
    def lost(self) -> Array:
        """The part of `step` that no flow can follow."""
        return self.step - self.over(1.0)[: len(self.step)]

    def over(self, time: float, most: float = np.inf) -> Array:
        """Return the square matrix that moves a point over this time. No mode grows by more than exp(`most`)."""
        size, held = self.drive.shape
        times = time * np.minimum(most / np.maximum(time * self.exponents.real, 1e-300), 1.0)
        powers = self.exponents * times + 1e-300
        driven = (times * np.expm1(powers) / powers)[:, None] * self.drive
        rows = (self.vectors @ np.c_[np.exp(powers)[:, None] * self.inverse, driven]).real
        return np.vstack([rows, np.eye(held, size + held, size)])


class Collocation:
    """The flows from some points at some phases, and their residuals from `targets` (phases, points, states)."""

    def __init__(
        self,
        flow: LinearFlow,
        features: Features,
        points: Array,
        targets: Array,
        values: Callable[[float], Array],
        count: int,
    ) -> None:
        """`values` gives the basis at each starting phase, some time into the step."""
        nodes, fine = (np.polynomial.legendre.leggauss(n) for n in (count, _WEIGHT_NODES))
        self.times = (nodes[0] + 1) / 2
        ends = np.r_[self.times, 1.0]
        inner = ends[:, None] * (fine[0] + 1) / 2
        vander = np.polynomial.legendre.legvander
        lagrange = vander(2 * inner - 1, count - 1) @ np.linalg.inv(vander(nodes[0], count - 1))
        decays = np.exp(flow.exponents[:, None, None] * (ends[:, None] - inner)) * ends[:, None] * fine[1] / 2
        self.weights = np.einsum("jqf,qfr->jqr", decays, lagrange)  # of the forcing at node r, in mode j at end q
        self._carry = np.einsum("aj,jqr,jb->rbqa", flow.vectors, self.weights, flow.inverse, optimize=True).real
        self.linear = np.stack([points @ flow.over(time).T for time in ends], 1)
        self._values = np.stack([values(time) for time in self.times], 1)
        self._features = features
        self.targets = targets
        # The deviations from the linear flow.
        self.moves = np.zeros((len(self._values), len(points), len(ends), len(flow.exponents)))
        self._farthest = _MOST_DEVIATION * np.abs(self.residual).max() + 1e-300

    def paths(self, phases: slice) -> Array:
        """Return the flows' points at the collocation nodes, with shape (phases, nodes, points, width)."""
        moves = self.moves[phases, :, :-1]
        paths = np.repeat(self.linear[None, :, :-1], len(moves), 0)
        paths[..., : moves.shape[-1]] += moves
        return paths.transpose(0, 2, 1, 3)

    def sweep(self, coefficients: Array) -> None:
        """Update the flows by one Picard iteration, for the field with these coefficients."""
        count = max(_VALUES_AT_ONCE // (self.linear[..., 0].size * coefficients.shape[2]), 1)
        for first in range(0, len(self.moves), count):
            phases = slice(first, first + count)
            paths = self.paths(phases)
            terms = self._features(paths.reshape(-1, paths.shape[-1])).reshape(*paths.shape[:3], -1)
            forcing = terms @ np.tensordot(self._values[phases], coefficients.transpose(1, 2, 0), 1)
            moves = np.nan_to_num(np.tensordot(forcing, self._carry, ((1, 3), (0, 1))))
            self.moves[phases] = np.clip(moves, -self._farthest, self._farthest)

    @property
    def residual(self) -> Array:
        return self.targets - self.linear[:, -1, : self.moves.shape[-1]] - self.moves[:, :, -1]
