"""Polar coordinates for one oscillating mode, in which the conjugate map only scales and turns."""

from typing import TYPE_CHECKING

import numpy as np

from ..._algebra.norms import norms
from ..._analysis.backbone import ANGLES
from ..._types import Array
from .normal_form import coordinates_of, simplify

if TYPE_CHECKING:
    from .model import PolynomialModel


TURNS = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)
_ORDER = 15  # the least order of the normal form's power series. Empirical (states, equations).
_CIRCLES = 14  # on which its coefficients are refined. Budget.
_INNER_DEFECT = 1e-4  # the largest defect that a wider range may cause well inside it. Empirical (states, equations).
_INNER_SHARE = 0.6  # of that range, where this defect is measured. Empirical (states, equations).
_EDGE_DEFECT = 20 * _INNER_DEFECT  # the largest defect at the range's edge. Empirical (states, equations).
# A defect, relative to the change in one step, that needs no refining. Empirical (states, equations).
_EXACT_DEFECT = 1e-7
_STAGES = (0.4, 0.55, 0.7, 0.85, 1.0)  # shares of the supported range, refined in turn. Empirical (states, equations).
_MOST_STEPS = 40  # quasi-Newton steps in one stage. Budget.
_STEP_LENGTHS = (1.0, 0.5, 0.2)  # shares of a step that the line search tries. Empirical (states, equations).
_STALLED = 0.99  # a stage ends when a step leaves more than this share of the cost. Empirical (states, equations).
_DAMPING = 0.02  # of a step's least squares, as a share of the mode's exponent per step. Empirical (states, equations).
_DIFFERENCE_STEP = 1e-5  # of a flow's central differences, in units of 1 / |exponent|. Empirical (equations).
# Weights fall by this power of a circle's defect, so that the steps lower the sum of the defects' roots
_ROBUST_POWER = 0.75


class Conjugacy:
    """The normal form of one bundle, accurate over the model's supported range.

    The power series often diverges before the edge of the data. It is cut where it is best there, and its
    coefficients are then fitted to the conjugacy equation, equation (34) of arXiv:2403.14514, on circles that fill
    the range. `reach` is the radius up to which that succeeded.
    """

    def __init__(self, reduction: "PolynomialModel", bundle: int) -> None:
        self._reduction = reduction
        self.series = series = simplify(reduction, [bundle], max(_ORDER, reduction.only.conjugate_map.order))
        self.theta = np.tile(reduction.grid.nodes, (ANGLES, 1))
        self._degree = series.space.monomials.degree
        powers = series.space.monomials.powers
        self._winding = powers[:, 0] - powers[:, 1]  # each monomial's harmonic in the angle
        linear = series.dynamics[0, 1]
        self.pace = abs(linear) if reduction.dt is None else abs(np.log(linear))
        self.reach = float(reduction.support[bundle, 1])
        if self._cut(self.reach) > _EXACT_DEFECT and reduction.dt is not None:
            self._widen(self.reach * np.array(_STAGES))

    def _cut(self, radius: float) -> float:
        """Start from the series, cut at the order that is best at this radius. Returns the defect there."""

        def attempt(order: int) -> float:
            self._embedding = self.series.embedding * (self._degree <= order)[:, None]
            self._dynamics = self.series.dynamics[0] * (self._degree <= order)
            return self.defect(radius)

        return attempt(min(range(1, self.series.space.order + 1, 2), key=attempt))

    def _widen(self, reaches: Array) -> None:
        """Refine on growing discs, until the edge of the data, or until the model has no good normal form."""
        self._cut(reaches[0])
        for reach in reaches:
            before = self._embedding, self._dynamics
            self._refine(reach * np.sin(np.pi / 2 * (np.arange(_CIRCLES) + 1) / _CIRCLES))
            if reach > reaches[0] and (
                self.defect(_INNER_SHARE * reach) > _INNER_DEFECT or self.defect(reach) > _EDGE_DEFECT
            ):
                self._embedding, self._dynamics = before
                return
            self.reach = float(reach)

    def factor(self, r: Array, derivative: bool = False) -> Array:
        """Return the complex factor of one step at radius r (for a flow, the rate), or r times its derivative."""
        own = self._winding == 1
        powers = self._degree[own] - 1
        return np.asarray(r)[..., None] ** powers @ (self._dynamics[own] * (powers if derivative else 1))

    def circle(self, radius: float) -> Array:
        """Return the reduced coordinates on one circle, with a row for each row of `theta`."""
        return self._points(radius * TURNS, self._embedding)

    def embedded(self, c: Array) -> Array:
        """Return the reduced coordinates at these values of the complex coordinate, for an unforced model."""
        return self._points(c, self._embedding)

    def defect(self, radius: float) -> float:
        """Return the mean residual of the conjugacy equation on one circle, relative to that circle's own motion."""
        with np.errstate(all="ignore"):
            size = norms(self._residuals(np.array([radius]))).mean() / (radius * self.pace)
        return float(np.nan_to_num(size, nan=np.inf, posinf=np.inf))

    def _points(self, c: Array, embedding: Array) -> Array:
        monomials = self.series.space.values(np.stack([c, c.conj()], -1))
        return (monomials @ embedding).real.reshape(len(embedding), -1).T

    def _residuals(self, radii: Array) -> Array:
        """Return the conjugacy equation's residuals on these circles, as (radii * angles * nodes, dimension)."""
        reduction = self._reduction
        c = np.outer(radii, TURNS).ravel()
        image = reduction.advance(self._points(c, self._embedding), np.tile(self.theta, (len(radii), 1)))
        moved = c * np.repeat(self.factor(radii), ANGLES)
        if reduction.dt is not None:
            return image - self._points(moved, reduction.grid.shift(self._embedding, reduction.rotation))
        step = _DIFFERENCE_STEP / self.pace
        ends = [
            self._points(c + h * moved, reduction.grid.shift(self._embedding, h * reduction.rates))
            for h in (step, -step)
        ]
        return image - (ends[0] - ends[1]) / (2 * step)

    def _refine(self, radii: Array) -> None:
        """Take quasi-Newton steps on these circles, for as long as they lower the defect."""

        def measure() -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                residuals = self._residuals(radii)
                return residuals, norms(residuals).reshape(len(radii), -1).mean(1) / radii

        residuals, sizes = measure()
        for _ in range(_MOST_STEPS):
            if not np.isfinite(sizes).all() or sizes.max() < _EXACT_DEFECT * self.pace:
                return
            before = self._embedding, self._dynamics, np.sqrt(sizes).sum()
            # A circle on which the model itself is erratic must not spoil the others.
            of_embedding, of_dynamics = self._correction(
                radii, residuals, (sizes + np.median(sizes)) ** -_ROBUST_POWER / radii
            )
            for length in _STEP_LENGTHS:
                self._embedding = before[0] + length * of_embedding
                self._dynamics = before[1] + length * of_dynamics
                residuals, sizes = measure()
                if np.sqrt(sizes).sum() < before[2]:
                    break
            else:
                self._embedding, self._dynamics = before[:2]
                return
            if np.sqrt(sizes).sum() > _STALLED * before[2]:
                return

    def _correction(self, radii: Array, residuals: Array, weight: Array) -> tuple[Array, Array]:
        """Return the quasi-Newton step of the embedding and of the dynamics.

        With the map's slope averaged round each circle, each harmonic in angle and phase is a small problem of its own.
        """
        reduction = self._reduction
        coordinates = coordinates_of(self._reduction)
        grid = reduction.grid
        own = self.series.rows[0]
        frame = coordinates.frame
        ahead = np.linalg.inv(grid.shift(frame.transpose(1, 2, 0), reduction.rotation).transpose(2, 0, 1))
        modal = np.einsum("gin,ragn->irag", ahead, residuals.reshape(len(radii), ANGLES, grid.size, -1))
        waves = grid.transform(np.fft.fft(modal, axis=2, norm="forward")) * weight[:, None, None]
        factor = self.factor(radii)
        turn = np.exp(1j * grid.waves @ reduction.rotation)
        embedding = np.zeros_like(self._embedding)
        dynamics = np.zeros_like(self._dynamics)
        for row in np.flatnonzero(coordinates.sign >= 0):
            other = np.full(len(radii), np.exp(coordinates.exponents[row] * reduction.dt))
            slope = factor + self.factor(radii, derivative=True) / 2 if row == own else other
            terms = np.zeros(embedding.shape[1:], complex)
            for winding in range(1 - ANGLES // 2, ANGLES // 2):
                use = np.flatnonzero((self._winding == winding) & (self._degree > 1))
                shapes = weight[:, None] * radii[:, None] ** self._degree[use]
                to_terms = np.linalg.inv(np.linalg.qr(shapes, "r"))  # orthonormal shapes keep the solves accurate
                moved = np.abs(factor)[:, None] ** self._degree[use] * np.exp(1j * winding * np.angle(factor))[:, None]
                operator = turn[:, None, None] * ((shapes * moved) @ to_terms) - slope[:, None] * (shapes @ to_terms)
                if row == own and winding == 1:  # these terms turn with the mode, so they stay in the map
                    operator[0] = shapes @ to_terms
                adjoint = operator.conj().transpose(0, 2, 1)
                normal = adjoint @ operator + (_DAMPING * self.pace) ** 2 * np.eye(len(use))
                terms[use] = to_terms @ np.linalg.solve(normal, adjoint @ waves[row, :, winding].T[..., None])[..., 0].T
                if row == own and winding == 1:
                    dynamics[use] = terms[use, 0]
                    terms[use, 0] = 0.0
            embedding += (1 + coordinates.sign[row]) * frame[:, :, row].T[:, None] * grid.synthesise(terms)
        return embedding, dynamics
