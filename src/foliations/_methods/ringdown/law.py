"""The conjugate map of one oscillating mode as an amplitude law, fitted under the trajectory loss.

The encoder's values u are the frames of a narrow filter. Time counts in frames, and the largest radius is near 1.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..._algebra.radial import RADII, from_pairs, pairs, spline_at, spline_through
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._linear.regression import robust_weight
from ..._records.frames import REDUNDANCY
from ..._solver.choice import climb
from ..._solver.minimise import Descent, Stopping, minimise
from ..._solver.resampling import posterior_root
from ..._solver.step import Newton, dense_inverse
from ..._solver.windows import growing_windows
from ..._threads import contiguous, launch
from ..._types import Array
from ...kernels._polar import fit_law_orbits, law_jacobian

# Powers of the radius in a law, from 0: drag gives the first, a cubic spring the second. Empirical (decays).
_POWERS = 5
_BUMPS = 10  # Gaussian basis functions, for what powers and friction cannot describe. Empirical (decays).
# A bump's least width; narrower ones would shape the law between frames, where nothing is measured. Empirical (decays).
_FRAMES_A_BUMP = 4
_FRICTION_DIVISOR = 4  # friction's 1 / r levels off at the least radius over this. Empirical (decays).
# Twice the gain in log evidence for which a term enters the law. A term of three standard deviations gains 9 - 1 -
# log(9), or about 6.
_LEAST_EVIDENCE = 6.0
_FIRST_WINDOW = 12  # frames, about one decay time, which tolerates a poor start. Empirical (decays).
_MOST_LOSS_GROWTH = 2.0  # the factor by which the loss may grow when longer windows are taken. Empirical (decays).
# Steps, and falls of the loss that end the fit; a fall of chi squared by 1 is chance. Empirical (decays).
_STOPPING = Stopping(15, 0.0, floor=1.0, inexact=0.05, least_gain=0.01)
# Steps in which the weights and the prior are updated; a marginal term would otherwise come and go for ever.
# Empirical (decays).
_LEARNING_STEPS = 5
_SMOOTHED_FRAMES = 11  # frames over which squared residuals are averaged for those weights. Empirical (decays).
_FREEDOM_DIVISOR = 4  # the degrees of freedom are at least the frames over this. Empirical (decays).
_GUESS_REWEIGHTINGS = 3  # rounds of the robust regression for a first guess. Budget.
# Times the median residual, beyond which that regression's loss grows only linearly. Empirical (decays).
_GUESS_OUTLIER = 3
_PRIOR_CANDIDATES = 40  # prior variances tried for each term. Budget.
_DIVERGED = 1e60  # sums of squares beyond this come from an orbit that has diverged. Empirical (decays).
# Share of the law's whole change that a term which was left out may still have. Empirical (decays).
_OMITTED_SHARE = 0.3
# The ridge, as a share of the diagonal, when the allowed terms are projected out. Empirical (decays).
_PROJECTION_RIDGE = 1e-5
_BUMP_RIDGE = 1e3  # when an earlier law is the guess, bumps get this many times the powers' ridge. Empirical (decays).
# The ridge on the nonlinear terms of a one-step guess, as a share of the weights' sum. Empirical (decays).
_GUESS_RIDGE = 1e-4
# The prior variance of an absent term, as a share of the least that the data could show. Empirical (decays).
_ABSENT = 1e-4
_FREE = 1e4  # the prior variance that leaves a term to the data. Empirical (decays).
_NARROWEST = 100  # candidate variances start at this many times that of an absent term. Empirical (decays).
_WIDEST = 100.0  # they end at this, and span a decade at least. Empirical (decays).


def law_terms(least: float, frames: int) -> Array:
    """A law's basis as splines (knots, terms): powers of the radius, dry friction's 1 / r, and Gaussian bumps."""
    place = (np.sqrt(np.clip(RADII, least, 1.0)) - np.sqrt(least)) / (1 - np.sqrt(least)) * (_BUMPS - 1)
    width = max(_FRAMES_A_BUMP * _BUMPS / frames, 1.0)
    bumps = np.exp(-0.5 * ((place[:, None] - np.arange(_BUMPS)) / width) ** 2)
    friction = least / np.hypot(RADII, least / _FRICTION_DIVISOR)
    return spline_through(np.c_[RADII[:, None] ** np.arange(_POWERS), friction, bumps])


# Terms that share a prior variance: each power and friction alone, and the bumps together.
_GROUP = np.minimum(np.arange(_POWERS + 1 + _BUMPS), _POWERS + 1)
_GROUPS = np.r_[_GROUP, _GROUP + _GROUP.max() + 1]  # for all unknowns: the decay rate's terms, then the frequency's
_FRICTION = _POWERS  # the index of friction's term in the decay rate
# Masks of the unknowns.
_CONSTANT = np.r_[_GROUP == 0, _GROUP == 0]
_USUAL = np.r_[(_GROUP < 3) | (_GROUP == _POWERS), _GROUP < 3]  # 1, r and r^2, and friction in the decay rate
_LOW_POWERS = np.tile(_GROUP < _POWERS - 1, 2)  # all powers but the highest


class Terms(IntEnum):
    """The sets of terms that a law may have. With fewer, other motion in the frames cannot distort it."""

    USUAL, POWERS, ALL = range(3)

    @property
    def allowed(self) -> Array:
        return (_USUAL, np.tile(_GROUP <= _POWERS, 2), np.ones(len(_GROUPS), bool))[self]


class LawIterate:
    """A point of the minimisation, with its residuals u - z, where z is the law's closest orbit in each window.

    The unknowns are the real parts of the terms' coefficients, and then their imaginary parts.
    """

    def __init__(self, unknowns: Array, terms: Array, windows: Batch, starts: Array) -> None:
        """`windows` has u for its states and their weights for `precision`. `starts` guesses each first log radius."""
        self.unknowns = unknowns
        self.terms = terms
        self.windows = windows
        count = len(windows.states)
        self.weight = np.ascontiguousarray(windows.precision)
        logs = np.zeros((count, 2))
        self._spread = np.empty((count, 2))
        self._response = np.empty((count, 3, terms.shape[1]))
        logs[windows.edges[:-1], 0] = starts
        u = pairs(windows.states)
        law = pairs(self.law)
        launch(
            fit_law_orbits, len(windows.edges) - 1, u, self.weight, law, contiguous(terms), windows.edges, logs,
            self._spread, self._response,
        )  # fmt: skip
        self.logs = logs[:, 0] + 1j * logs[:, 1]
        self.residual = windows.states - np.exp(self.logs)
        self.value = float(np.nan_to_num(self.weight @ np.abs(self.residual) ** 2, nan=np.inf, posinf=np.inf))

    @property
    def law(self) -> Array:
        return law_of(self.terms, self.unknowns)

    def moved(self, step: Array) -> "LawIterate":
        return LawIterate(self.unknowns + step, self.terms, self.windows, self.logs[self.windows.edges[:-1]].real)

    def under(self, weight: Array) -> "LawIterate":
        windows = replace(self.windows, precision=weight)
        return LawIterate(self.unknowns, self.terms, windows, self.logs[windows.edges[:-1]].real)

    def irreducible(self, allowed: Array) -> Array:
        """The residuals that no change of the `allowed` terms would remove, to first order."""
        normal = self.normal[allowed][:, allowed]
        step = np.zeros(len(allowed))
        step[allowed] = np.linalg.solve(
            normal + np.diag(_PROJECTION_RIDGE * np.diag(normal) + 1e-300), -self.rough_gradient()[allowed]
        )
        change = from_pairs((self._jacobian @ step).reshape(-1, 2)) / np.maximum(np.sqrt(self.weight), 1e-150)
        return self.residual - change * np.exp(1j * self.logs.imag)

    @cached_property
    def _jacobian(self) -> Array:
        """The Jacobian of the weighted orbit in its own rotating frame, with the windows' starts projected out.

        Each frame has a row along the radius, and one across it.
        """
        edges = self.windows.edges
        size = np.sqrt(self.weight) * np.exp(self.logs.real)
        out = np.empty((len(size), 2, len(self.unknowns)))
        launch(law_jacobian, len(edges) - 1, size, self._spread, self._response, edges, out)
        return out.reshape(2 * len(size), -1)

    @cached_property
    def normal(self) -> Array:
        return self._jacobian.T @ self._jacobian

    def rough_gradient(self) -> Array:
        return -pairs(np.sqrt(self.weight) * self.residual * np.exp(-1j * self.logs.imag)).ravel() @ self._jacobian

    def rough_product(self, direction: Array) -> Array:
        return self.normal @ direction


def law_of(terms: Array, unknowns: Array) -> Array:
    real, imaginary = unknowns.reshape(2, -1)
    return terms @ (real + 1j * imaginary)


@dataclass(frozen=True, eq=False)
class LawFit:
    iterate: LawIterate  # its weights are the inverse variances of independent real equations
    variances: Array  # of the prior
    window: int
    steps: int
    converged: bool

    @property
    def _present(self) -> Array:
        return _CONSTANT | (self.variances > self.variances.min())

    @property
    def unknowns(self) -> int:
        return int(self._present.sum())

    @property
    def order(self) -> int:
        """The degree in z of the highest power in the law."""
        return 1 + int(np.tile(_GROUP, 2)[self._present & np.tile(_GROUP < _POWERS, 2)].max())

    @cached_property
    def _along(self) -> Array:
        """The law's real and imaginary part along the orbits."""
        return pairs(spline_at(self.iterate.law, np.exp(self.iterate.logs.real)))

    def _scatter(self, change: Array, omitted: Array) -> Array:
        """A square root of the law's posterior covariance, as splines (knots, unknowns).

        The `omitted` terms get a prior in proportion to each part's `change`, even if the fit left them out.
        """
        allowance = np.repeat((_OMITTED_SHARE * change) ** 2, self.iterate.terms.shape[1]) * omitted
        root = posterior_root(_penalised(self.iterate.normal, np.maximum(self.variances, allowance)))
        return np.stack([law_of(self.iterate.terms, row) for row in root], 1)

    @cached_property
    def scatter(self) -> Array:
        """Laws (knots, unknowns) whose sum with independent standard normal factors is the law's uncertainty."""
        return self._scatter(np.ptp(self._along, axis=0), _LOW_POWERS)

    @cached_property
    def wide_scatter(self) -> Array:
        """The `scatter` for confidence bands, which allows that a law found constant may vary or hold some friction."""
        return self._scatter(
            np.maximum(np.ptp(self._along, axis=0), abs(self._along[:, 0].mean())), _LOW_POWERS | _USUAL
        )


def fit_law(
    frames: Batch, least: float, guess: Array | None, kinds: Terms, variance_inflation: float = 1.0
) -> LawFit | None:
    """Fit an amplitude law to the frames, or return None if no law fits at all.

    `frames` has u for its states and their inverse noise variances for `precision`. `guess` is a law near the best.
    Windows grow to whole runs, unless the runs then disagree with any one law.
    """
    terms = law_terms(least, int(frames.lengths.max()))
    radius = np.clip(np.abs(frames.states), least, None)
    if guess is None:
        unknowns = _one_step_guess(frames, terms.shape[1])
    else:
        shapes = spline_at(terms, radius)
        normal = shapes.T @ shapes + 1e-9 * len(radius) * np.diag(1 + _BUMP_RIDGE * (_GROUP > _POWERS))
        unknowns = pairs(np.linalg.solve(normal, shapes.T @ spline_at(guess, radius))).T.ravel()
    with np.errstate(all="ignore"):  # noise can make a trial law diverge, and it is then rejected
        return _grow(frames, terms, unknowns * kinds.allowed, least, kinds.allowed, variance_inflation)


def _grow(
    frames: Batch, terms: Array, unknowns: Array, least: float, allowed: Array, variance_inflation: float
) -> LawFit | None:
    def longer(fit: LawFit | None, window: int) -> LawFit | None:
        windows = frames.cut(window)
        starts = np.log(np.clip(np.abs(windows.states[windows.edges[:-1]]), least / 2, None))
        guess = unknowns if fit is None else fit.iterate.unknowns
        trial = _minimise(LawIterate(guess, terms, windows, starts), window, allowed, variance_inflation)
        if trial is None or fit is None:
            return trial
        if _misfit(trial, windows) > _MOST_LOSS_GROWTH * max(_misfit(fit, frames.cut(fit.window)), 1):
            return None
        return trial

    return climb(None, growing_windows(_FIRST_WINDOW, max(frames.lengths.max(), _FIRST_WINDOW)), longer)


def _misfit(fit: LawFit, windows: Batch) -> float:
    """The mean square residual over the noise's variance."""
    return float(windows.precision @ np.abs(fit.iterate.residual) ** 2 / _freedom(windows))


def _freedom(windows: Batch) -> float:
    return max(
        np.count_nonzero(windows.precision) - REDUNDANCY * (len(windows.runs) + 2),
        len(windows.states) / _FREEDOM_DIVISOR,
    )


def _one_step_guess(frames: Batch, count: int) -> Array:
    rows = frames.followed()
    now = frames.states[rows]
    later = frames.states[rows + 1]
    radius = np.sqrt(np.abs(now * later))
    weight = radius * np.sqrt(np.minimum(frames.precision[rows], frames.precision[rows + 1]))
    shapes = radius[:, None] ** np.arange(3)
    change = np.log((later + 1e-30) / (now + 1e-30))
    guess = np.zeros(count, complex)
    robust = weight**2
    for _ in range(_GUESS_REWEIGHTINGS):
        normal = (shapes.T * robust) @ shapes + np.diag([1e-8, 1, 1]) * _GUESS_RIDGE * robust.sum() + 1e-300 * np.eye(3)
        guess[:3] = np.linalg.solve(normal, shapes.T @ (robust * change))
        residual = weight * np.abs(change - shapes @ guess[:3])
        robust = weight**2 * robust_weight(residual, _GUESS_OUTLIER * float(np.median(residual)) + 1e-300)
    return pairs(guess).T.ravel()


def _minimise(start: LawIterate, window: int, allowed: Array, variance_inflation: float) -> LawFit | None:
    """Minimise the loss over the `allowed` terms. In the first steps, the weights and the prior are updated too."""
    from scipy.ndimage import uniform_filter1d

    windows = start.windows
    variances = np.zeros(0)
    inflation = len(windows.states) / _freedom(windows)

    def linearise(iterate: LawIterate, descent: Descent) -> Newton[LawIterate] | None:
        nonlocal variances
        if _has_diverged(iterate):
            return None
        if descent.steps < _LEARNING_STEPS:
            # Where every law leaves residuals above the noise, as at large amplitudes, they count as the noise.
            squares = windows.precision * np.abs(iterate.irreducible(allowed)) ** 2
            excess = inflation * np.abs(uniform_filter1d(squares, _SMOOTHED_FRAMES))
            iterate = iterate.under(
                2
                / REDUNDANCY
                / variance_inflation
                * windows.precision
                / np.maximum(excess, max(np.median(excess), 1.0))
            )
            if _has_diverged(iterate):  # new weights move the windows' starts
                return None
            right_side = iterate.normal @ iterate.unknowns - iterate.rough_gradient()
            variances = _evidence(iterate.normal, right_side, allowed)
        return Newton(iterate, 1 / variances, dense_inverse(iterate.normal, 1 / variances))

    end, descent = minimise(start, linearise, _STOPPING)
    if _has_diverged(end) or not descent.steps:
        return None
    return LawFit(end, variances, window, descent.steps, descent.converged)


def _has_diverged(iterate: LawIterate) -> bool:
    return not iterate.value + iterate.normal.trace() < _DIVERGED


def _penalised(normal: Array, variances: Array) -> Array:
    return normal + np.diag(1 / variances + 1e-12 * np.diag(normal))


def _evidence(normal: Array, right_side: Array, allowed: Array) -> Array:
    """Prior variances that keep only the terms which raise the evidence enough, added one group at a time."""
    scale = np.sqrt(np.diag(normal)) + 1e-150
    absent = _ABSENT / scale.max() ** 2
    variances = np.where(_CONSTANT, _FREE, absent)
    candidates = np.geomspace(_NARROWEST * absent, max(_WIDEST, 10 * _NARROWEST * absent), _PRIOR_CANDIDATES)
    bump = np.tile(_GROUP > _POWERS, 2)

    def eliminated(rows: Array) -> tuple[Array, Array]:
        """The normal equations of some terms, with all the others that are present eliminated."""
        others = variances > absent
        others[rows] = False
        cross = normal[rows][:, others]
        solved = np.linalg.solve(_penalised(normal[others][:, others], variances[others]), cross.T).T
        return normal[rows][:, rows] - solved @ cross.T, right_side[rows] - solved @ right_side[others]

    def gains(sizes: Array, along: Array, rows: Array) -> Array:
        """Twice the gain in log evidence, as (directions, candidate variances)."""
        along = np.where((rows == _FRICTION) & (along > 0), 0.0, along)  # friction cannot feed a mode
        sizes = np.maximum(sizes, 1e-11 * scale[rows] ** 2)[:, None] * candidates
        return along[:, None] ** 2 * candidates / (1 + sizes) - np.log1p(sizes)

    def add(terms: Array) -> None:
        while len(rows := np.flatnonzero(terms & (variances == absent))):
            reduced, along = eliminated(rows)
            table = gains(reduced.diagonal(), along, rows)
            place, best = np.unravel_index(table.argmax(), table.shape)
            if not table[place, best] > _LEAST_EVIDENCE:
                return
            variances[rows[place]] = candidates[best]

    def weigh(rows: Array) -> None:
        """Give terms that share a variance the best one, or remove them if it gains too little."""
        reduced, along = eliminated(rows)
        sizes, rotation = np.linalg.eigh(reduced) if len(rows) > 1 else (reduced[0], np.ones((1, 1)))
        total = gains(sizes, along @ rotation, rows[[scale[rows].argmax()]]).sum(0)
        variances[rows] = candidates[total.argmax()] if total.max() > _LEAST_EVIDENCE else absent

    def prune(terms: Array) -> None:
        for row in np.flatnonzero(terms & (variances > absent))[::-1]:
            weigh(row[None])

    # Bumps can stand in for any other term, so they come last, and only replace the unusual ones.
    single = allowed & ~_CONSTANT & ~bump
    add(single & _USUAL)
    add(single)
    prune(single)
    for group in np.unique(_GROUPS[allowed & bump]):
        weigh(np.flatnonzero(group == _GROUPS))
    if (variances[bump] > absent).any():
        prune(single & ~_USUAL)
    return variances
