"""The invariant torus and the linear dynamics about it, by reweighted and trimmed regression."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.norms import norms
from .._algebra.polynomial import Polynomial
from .._algebra.ranks import median, medians, quantile
from .._data.batch import Batch, spread
from .._exceptions import DataError
from .._records.prepared import Plan
from .._types import Array
from .regression import Regression, least_squares, lightest_columns, robust_weight

# Bounds the weights near the torus, as a share of the data's radius. The value is that of equation (16) of
# arXiv:2403.14514.
EPSILON = 2.0**-8
# A motion below this many times the noise floor is lost in the noise, and counts by its absolute error.
# Empirical (states, decays).
CLEAR = 20
_TRIM_QUANTILE = 0.9  # samples beyond this quantile of the distance are too nonlinear to fit. Empirical (states).
_TRIM_RADIUS = 0.6  # samples within this share of the data's radius are fitted even so. Empirical (states).
_ROBUST_SCALE = 2  # residuals beyond this many times their median lose weight. Empirical (states).
_MOST_ATTEMPTS = 9  # regressions: two linear ones, then nonlinear ones until the torus settles. Budget.
_SETTLED_MOVE = 0.05  # the search ends after the torus moves by a smaller share of the radius. Empirical (states).
_UNSETTLED_MOVE = 0.1  # a last move by a larger share draws a warning. Empirical (states).
# Slow samples that gather beyond this share of the radius mark the true steady state. Empirical (states, simulations).
_OFF_CENTRE = 0.2
_MOST_DISTANCE = 20  # a steady state this many times the data's size away from them is none. Empirical (states).
INNER = 0.1  # the quantile of the distance within which samples are near the torus. Empirical (states).
# The quantile of the distance that is the data's radius, clear of outliers. Empirical (states).
_RADIUS_QUANTILE = 0.99
_SLOW_QUANTILE = 0.02  # the quantile of the speed below which samples are at rest. Empirical (states, simulations).
_HIGHEST_DEGREE = 5  # the degree of the local map. Empirical (states).
# A small coordinate counts more in a term's degree, up to double when the largest is exp(this) times its size.
# Empirical (states).
_LOG_SIZE_RANGE = 4
_LINEAR_HARMONICS = 2  # harmonics in the matrix of a map without nonlinear terms, if chosen here. Empirical (states).
_FEW_TERMS = 250  # terms that are enough for a small unforced system. Budget.
_FORCED_TERMS = 600  # terms that are enough for a small forced one. Budget.
_ROUGH_TERMS = 400  # terms that are enough to find any torus. Budget.
_MOST_TERMS = 1000  # terms in any other regression. Budget.
_SMALL_DIMENSION = 12  # dimensions, below which the quadratic terms alone leave room among `_FEW_TERMS`. Budget.
# Each term must lower the logarithm of the squared residuals by this over the number of samples. Empirical (states).
_TERM_PENALTY = 4
_ROWS_PER_TERM = 12  # with fewer rows for each term, a regression fits the noise. Empirical (states).
_MOST_ROWS = 2**15  # pairs that the local map is fitted to. Budget.
_NORMAL_ROWS = 2**13  # pairs in its normal equations, unless the terms need more. Budget.
_NO_STEADY_STATE = "data do not surround a steady state. Record runs that approach or leave one."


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
    floor: float  # the median residual close to the torus, over the radius: a bound on the noise
    pairs: Pairs
    settled: bool
    straight: bool  # whether it has no nonlinear terms, for want of data

    @property
    def basis(self) -> Basis:
        return self.polynomial.basis

    def without_each(self, blocks: Array) -> tuple[list[Polynomial], float]:
        """Returns the polynomial refitted with each block left out in turn, and the share of the rows that those used.

        `blocks` numbers the batch's rows from 0.
        """
        pairs = self.pairs
        monomials = self.polynomial.monomials
        use = spread(len(pairs.rows), max(_NORMAL_ROWS, _ROWS_PER_TERM * len(pairs.columns)))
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
    """Returns the coefficients of d with d(phase + rotation) = matrix d + defect.

    This is equation (18) of arXiv:2403.14514. `matrix` is given at `basis.nodes`. For a flow, `rotation` is the forcing
    frequencies and the left side is the rate of change of d.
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
    """Fits the torus and the one-step map about it, by reweighted and trimmed regression.

    This follows equations (15) to (17) of arXiv:2403.14514, except that the weights fade again in the noise near the
    torus. Nonlinear terms are fitted too, because otherwise they leak into the linear ones.
    """
    count = batch.states.shape[1]
    rows = batch.followed()
    rows = rows[spread(len(rows), _MOST_ROWS)]
    x = batch.states.take(rows, 0)
    y = batch.states.take(rows + 1, 0)
    now = basis(batch.theta[rows])
    later = basis(batch.theta[rows + 1])
    torus = least_squares(now, x)
    sizes = medians(np.abs(x - now @ torus).T) + 1e-300
    costs = 1 + np.clip(np.log(sizes.max() / sizes) / _LOG_SIZE_RANGE, 0, 1)
    enough = _FEW_TERMS if basis.size == 1 else _FORCED_TERMS
    budget = min(enough if count < _SMALL_DIMENSION else _MOST_TERMS, len(rows) // _ROWS_PER_TERM)
    monomials = Monomials.weighted(costs, _HIGHEST_DEGREE, budget)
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
        last = attempt >= 3 and moved < _SETTLED_MOVE or attempt == _MOST_ATTEMPTS - 1
        start = x - now @ torus
        end = y - later @ torus
        distance = norms(start)
        radius = quantile(distance, _RADIUS_QUANTILE)
        if not 0 < radius < np.inf:
            raise DataError(_NO_STEADY_STATE)
        start = start / radius
        end = end / radius
        distance = distance / radius
        weight = np.ones(len(rows))
        if attempt:
            # Relative error, except for samples lost in the noise.
            weight = distance**2 / (max(EPSILON, CLEAR * floor) ** 2 + distance**2) ** 2
            weight *= robust_weight(residual, _ROBUST_SCALE * median(residual) + 1e-15) ** 2
            weight *= distance <= max(quantile(distance, _TRIM_QUANTILE), _TRIM_RADIUS)
        if last:
            use = columns
        elif nonlinear:
            use = rough
        else:
            use = columns[(degree == 0) | (degree == 1) & (level <= 1)]
        part = spread(len(rows), max(_NORMAL_ROWS, _ROWS_PER_TERM * len(use)))
        fit = Regression.build(monomials, basis, use, *(a.take(part, 0) for a in (start, now, end, weight)))
        if last:
            chosen, fit = _worthwhile(fit, len(part), choose_harmonics)
        polynomial = fit.on_all(start, now, end, weight) if last and len(part) < len(rows) else fit.solve()
        residual = norms(end - polynomial(start, now))
        floor = median(residual[distance <= quantile(distance, INNER)])
        residual /= np.sqrt(distance**2 + (CLEAR * floor + EPSILON) ** 2)
        correction = torus_correction(basis, rotation, polynomial.matrix_at_nodes, polynomial.offset)
        torus = torus + radius * correction
        moved = float(np.linalg.norm(correction))
        if last:
            break
        if attempt == 1:
            # A linear fit finds the middle of a limit cycle, which may be far from the steady state inside it.
            start = x - now @ torus
            speed = norms(y - later @ torus - start)
            slowest = start[speed <= quantile(speed, _SLOW_QUANTILE)].mean(0)
            if np.linalg.norm(slowest) > _OFF_CENTRE * radius:
                torus[0] += slowest
                residual[:] = 0.0
    if not median(norms(x - now @ torus)) < _MOST_DISTANCE * (median(norms(x - x.mean(0))) + radius):
        raise DataError(_NO_STEADY_STATE)
    linear = plan.linear_about_torus(count, floor)
    if linear:
        start = (x - now @ torus) / radius
        end = (y - later @ torus) / radius
        chosen = (degree <= 1) & (level <= (_LINEAR_HARMONICS if choose_harmonics else np.inf)) | (degree == 0) & chosen
        weight = np.ones(len(rows))
        polynomial = Regression.build(monomials, basis, columns[chosen], start, now, end, weight).solve()
        torus = torus + radius * torus_correction(basis, rotation, polynomial.matrix_at_nodes, polynomial.offset)
    assert chosen is not None
    keep = basis.level <= (level[chosen].max() if choose_harmonics else np.inf)
    small = Basis(basis.waves[np.abs(basis.waves).sum(1) <= basis.level[keep].max()], basis.degrees)
    kept = np.column_stack([np.cumsum(keep)[columns[chosen, 0]] - 1, columns[chosen, 1]])
    pairs = Pairs(rows, start, now[:, keep], end, weight, kept)
    polynomial = Polynomial(monomials, small, polynomial.coefficients[:, keep])
    return LocalMap(torus[keep], polynomial, radius, floor, pairs, linear or not moved > _UNSETTLED_MOVE, linear)


def _worthwhile(fit: Regression, samples: int, choose_harmonics: bool) -> tuple[Array, Regression]:
    """Drops top degrees, then top harmonics, while they explain little. Returns a mask of the rest, and their fit."""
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
        # Residuals along a run are correlated, so each column is penalised more than independent noise would ask.
        criterion = np.log(fit.nested_sums()[counts - 1]) + _TERM_PENALTY * counts / samples
        best = kind.max()
        failures = 0
        for top in range(kind.max() - 1, least - 1, -1):
            if criterion[top] < criterion[best]:
                best = top
            else:
                failures += 1
                if failures == 2:  # symmetry can make every other term vanish
                    break
        if counts[best] < len(left):
            left = left[: counts[best]]
            fit = fit.only(np.arange(counts[best]))
    return np.isin(np.arange(len(level)), left), fit
