"""The invariant torus and the linear dynamics about it, by reweighted and trimmed regression."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.ranks import median, medians, quantile
from .._data.batch import Batch, spread
from .._exceptions import DataError
from .._records.prepared import Plan
from .._types import Array
from .regression import Regression, least_squares, lightest_columns, norms, robust_weight

EPSILON = 2.0**-8  # of the data's radius
CLEAR = 20  # times the floor: a smaller motion is lost in the noise, and counts by its absolute error
# samples beyond both this quantile and this share of the radius are too nonlinear
_TRIM = 0.9
_NEAR = 0.6
_MOST_ATTEMPTS = 9  # two linear ones, then nonlinear ones until the torus rests
# of the radius: the torus's last move that ends the search, and that draws a warning
_AT_REST = 0.05
_ADRIFT = 0.1
_OFF_CENTRE = 0.2  # of the radius: slow samples that gather further out mark the true steady state
_ASTRAY = 20  # times the data's size: a steady state that far off is none
# quantiles, clear of outliers: near the torus, the data's radius, and at rest
INNER = 0.1
_OUTER = 0.99
_SLOW = 0.02
# enough for a small free system, to find any torus, and for all
_FEW_TERMS = 250
_ROUGH_TERMS = 400
_MOST_TERMS = 1000
_SMALL = 12  # dimensions, below which the quadratic terms alone leave room among the few
_NO_STEADY_STATE = "data do not surround a steady state. Record runs that approach or leave one."
_ROWS_A_TERM = 12  # with fewer, a regression fits the noise


@dataclass(frozen=True, eq=False)
class Pairs:
    """What a local map was fitted to: the steps from some rows of a batch, and the terms."""

    rows: Array
    start: Array
    values: Array
    end: Array
    weight: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class LocalMap:
    """The one-step map about the torus: (y - torus) / radius = polynomial((x - torus) / radius)."""

    torus: Array  # coefficients (basis.size, n)
    polynomial: Polynomial
    radius: float
    floor: float  # the miss close to the torus, over the radius: a bound on the noise
    pairs: Pairs
    settled: bool
    straight: bool  # whether it has no nonlinear terms, for want of data

    @property
    def basis(self) -> Basis:
        return self.polynomial.basis

    def without_each(self, blocks: Array) -> tuple[list[Polynomial], float]:
        """The polynomial refitted with each block left out in turn, and the share of the rows that those used.

        `blocks` numbers the batch's rows from 0.
        """
        pairs = self.pairs
        monomials = self.polynomial.monomials
        use = spread(len(pairs.rows), max(2**13, _ROWS_A_TERM * len(pairs.columns)))
        arrays = [a[use] for a in (pairs.start, pairs.values, pairs.end, pairs.weight)]
        owner = blocks[pairs.rows[use]]
        parts = [
            Regression.build(monomials, self.basis, pairs.columns, *(a[owner == b] for a in arrays))
            for b in range(blocks.max() + 1)
        ]
        # Summed afresh: taking a dominant block from the total would leave only rounding.
        before: Any = accumulate((part.normal for part in parts[:-1]), initial=0.0)
        after: Any = list(accumulate((part.normal for part in parts[:0:-1]), initial=0.0))[::-1]
        fits = [replace(parts[0], normal=a + b).solve() for a, b in zip(before, after, strict=True)]
        return fits, len(use) / len(pairs.rows)


def torus_correction(basis: Basis, rotation: Array, matrix: Array, defect: Array, *, flow: bool = False) -> Array:
    """Coefficients of d with d(phase + rotation) = matrix d + defect. `matrix` is given at `basis.nodes`.

    For a flow, `rotation` is the forcing frequencies and the left side is the rate of change of d.
    """
    transport = basis.diagonal(1j * basis.signed_waves @ rotation) if flow else basis.shift(rotation)
    operator = np.kron(transport, np.eye(defect.shape[1])) - basis.multiplication(matrix)
    try:
        return np.linalg.solve(operator, defect.ravel()).reshape(defect.shape)
    except np.linalg.LinAlgError:
        raise DataError(
            "data have no isolated steady state: a mode neither decays nor grows, and is at rest or in resonance "
            "with the forcing. Remove drifting channels, such as time or a rigid-body position."
        ) from None


def fit_local_map(batch: Batch, basis: Basis, rotation: Array, choose_harmonics: bool, plan: Plan) -> LocalMap:
    """Nonlinear terms are fitted too, because otherwise they leak into the linear ones."""
    count = batch.states.shape[1]
    rows = batch.followed()
    rows = rows[spread(len(rows), 2**15)]
    x = batch.states.take(rows, 0)
    y = batch.states.take(rows + 1, 0)
    now = basis(batch.theta[rows])
    later = basis(batch.theta[rows + 1])
    torus = least_squares(now, x)
    sizes = medians(np.abs(x - now @ torus).T) + 1e-300
    costs = 1 + np.clip(np.log(sizes.max() / sizes) / 4, 0, 1)
    budget = min(_FEW_TERMS if basis.size == 1 and count < _SMALL else _MOST_TERMS, len(rows) // _ROWS_A_TERM)
    monomials = Monomials.weighted(costs, 5, budget)
    columns = lightest_columns(monomials, basis, costs, budget)
    level = basis.level[columns[:, 0]]
    degree = monomials.degree[columns[:, 1]]
    rough = lightest_columns(monomials, basis, costs, min(budget, _ROUGH_TERMS))
    floor = 0.0
    residual = np.zeros(len(rows))
    moved = np.inf
    chosen = None
    for attempt in range(_MOST_ATTEMPTS):
        nonlinear = attempt >= 2
        last = attempt >= 3 and moved < _AT_REST or attempt == _MOST_ATTEMPTS - 1
        start = x - now @ torus
        end = y - later @ torus
        distance = norms(start)
        radius = quantile(distance, _OUTER)
        if not 0 < radius < np.inf:
            raise DataError(_NO_STEADY_STATE)
        start = start / radius
        end = end / radius
        distance = distance / radius
        weight = np.ones(len(rows))
        if attempt:
            # Relative error, except for samples lost in the noise.
            weight = distance**2 / (max(EPSILON, CLEAR * floor) ** 2 + distance**2) ** 2
            weight *= robust_weight(residual, 2 * median(residual) + 1e-15) ** 2
            weight *= distance <= max(quantile(distance, _TRIM), _NEAR)
        use = columns if last else rough if nonlinear else columns[(degree == 0) | (degree == 1) & (level <= 1)]
        part = spread(len(rows), max(2**13, _ROWS_A_TERM * len(use)))
        fit = Regression.build(monomials, basis, use, *(a.take(part, 0) for a in (start, now, end, weight)))
        if last:
            chosen, fit = _worthwhile(fit, len(part), choose_harmonics)
        polynomial = fit.on_all(start, now, end, weight) if last and len(part) < len(rows) else fit.solve()
        residual = norms(end - polynomial(start, now))
        floor = median(residual[distance <= quantile(distance, INNER)])
        residual /= np.hypot(distance, CLEAR * floor + EPSILON)
        correction = torus_correction(basis, rotation, polynomial.matrix_at_nodes, polynomial.offset)
        torus = torus + radius * correction
        moved = float(np.linalg.norm(correction))
        if last:
            break
        if attempt == 1:
            # A linear fit finds the middle of a limit cycle, which may be far from the steady state inside it.
            start = x - now @ torus
            speed = norms(y - later @ torus - start)
            slowest = start[speed <= quantile(speed, _SLOW)].mean(0)
            if np.linalg.norm(slowest) > _OFF_CENTRE * radius:
                torus[0] += slowest
                residual[:] = 0.0
    if not median(norms(x - now @ torus)) < _ASTRAY * (median(norms(x - x.mean(0))) + radius):
        raise DataError(_NO_STEADY_STATE)
    if linear := plan.linear_about_torus(count, floor):
        start = (x - now @ torus) / radius
        end = (y - later @ torus) / radius
        chosen = (degree <= 1) & (level <= (2 if choose_harmonics else np.inf)) | (degree == 0) & chosen
        weight = np.ones(len(rows))
        polynomial = Regression.build(monomials, basis, columns[chosen], start, now, end, weight).solve()
        torus = torus + radius * torus_correction(basis, rotation, polynomial.matrix_at_nodes, polynomial.offset)
    assert chosen is not None
    keep = basis.level <= (level[chosen].max() if choose_harmonics else np.inf)
    small = Basis(basis.waves[np.abs(basis.waves).sum(1) <= basis.level[keep].max()], basis.degrees)
    kept = np.column_stack([np.cumsum(keep)[columns[chosen, 0]] - 1, columns[chosen, 1]])
    pairs = Pairs(rows, start, now[:, keep], end, weight, kept)
    polynomial = Polynomial(monomials, small, polynomial.coefficients[:, keep])
    return LocalMap(torus[keep], polynomial, radius, floor, pairs, linear or not moved > _ADRIFT, linear)


def _worthwhile(fit: Regression, samples: int, choose_harmonics: bool) -> tuple[Array, Regression]:
    """The columns left after dropping top degrees, then top harmonics, while they explain little, and their fit."""
    level = fit.basis.level[fit.columns[:, 0]]
    degree = fit.monomials.degree[fit.columns[:, 1]]
    left = np.arange(len(level))
    for kind, least in ((degree, 1), (level, 1 if choose_harmonics else level.max())):
        if kind.max() <= least:
            continue
        order = np.argsort(kind[left], kind="stable")
        left = left[order]
        fit = fit.only(order)
        counts = np.searchsorted(kind[left], np.arange(kind.max() + 1), "right")
        # Misses along a run are alike, so each column is charged more than independent noise would ask.
        prices = np.log(fit.nested_sums()[counts - 1]) + 4 * counts / samples
        best = kind.max()
        residuals = 0
        for top in range(kind.max() - 1, least - 1, -1):
            if prices[top] < prices[best]:
                best = top
            elif (residuals := residuals + 1) == 2:  # symmetry can make every other term vanish
                break
        if counts[best] < len(left):
            left = left[: counts[best]]
            fit = fit.only(np.arange(counts[best]))
    return np.isin(np.arange(len(level)), left), fit
