"""Which monomials and harmonics a fit gets, and whether the machine and the data can carry them."""

import os
from contextlib import suppress
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb
from pathlib import Path

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._data.batch import Batch
from ..._data.forcing import resolvable_harmonics
from ..._exceptions import DataError, TooLargeError
from .fit import Fit
from .problem import Problem

MOST_MONOMIALS = 800  # in an encoder of automatic size; the normal equations cost their square. Budget.
MOST_COLUMNS = 8000  # monomials times basis functions, in such an encoder. Budget.
_PAIRS_A_COLUMN = 3  # least pairs of samples for each of those columns. Empirical (states).
_MOST_HARMONICS = (0, 15, 7, 4)  # in a basis of automatic size, by the number of phases. Budget.
_CANDIDATES = 4000  # monomials whose gradients are compared, or four times the budget if that is more. Budget.
_SIGN_DRAWS = 6  # draws of random signs, from which the gradient of chance is estimated. Budget.
_MEMORY_SHARE = 0.6  # of the machine's memory that a fit may need; the rest is for data and other programs. Budget.
_ASSUMED_MEMORY = 8e9  # bytes, where the system does not say. Budget.
_DENSE_DIMENSIONS = 6  # up to this many dimensions most monomials matter, so all are taken. Empirical (states).
_SHIFT_DIVISOR = 3  # terms that shift the frequency get at most the budget divided by this. Empirical (states).
_FULL_BUDGET_ORDER = 5  # an encoder of lower order leaves half of its room for the next order. Empirical (states).
# Further harmonics must promise this share of the loss that is left, since they slow every step. Empirical (states).
_HARMONIC_GAIN = 0.5
_RESERVED_ORDER = 6  # harmonics must leave room for the monomials of at least this order. Empirical (states).
_BLOCK_BYTES = 32  # bytes for each entry of a block, with its factor and work space. Budget.
_GRAM_BYTES = 200  # bytes for each entry of the Gram matrices from which the blocks are built. Budget.


def require_room(variables: int, order: int | None, basis_size: int, modes: int, pairs: int, name: str) -> None:
    """Refuse a dense polynomial that memory or the data cannot carry, before any of it is built."""
    if order is None:
        return
    size = comb(variables + order, order)
    needed = size**2 * (_BLOCK_BYTES * basis_size * modes + _GRAM_BYTES)
    lower = f"Lower {name}{' or harmonics' if basis_size > 1 else ''}"
    described = f"{name}={order} in {variables} dimensions has {size:,} monomials"
    if basis_size > 1:
        described += f" for each of {basis_size} functions of the phase"
    if needed > _MEMORY_SHARE * _memory():
        raise TooLargeError(
            f"{described}, and needs about {needed / 1e9:,.1f} GB of the {_memory() / 1e9:.0f} GB here. "
            f"{lower}, leave it out, or pass encoder='weighted'."
        )
    if size * basis_size > pairs:
        raise DataError(f"data have too few samples: {pairs:,} pairs, but {described}. {lower}, or leave it out.")


def _memory() -> float:
    """Bytes of memory, within a container's limit if there is one."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    with suppress(OSError, ValueError):
        total = min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def ladder(top: int) -> list[int]:
    """The orders on the way to `top`. Each fit starts the next."""
    return [*range(3, top, 2), top]


def monomial_budget(basis: Basis, batch: Batch, factor: float = 1.0) -> int:
    """The most monomials that time and the data allow. `factor` raises the limit that time sets."""
    columns = MOST_COLUMNS * len(basis.degrees) ** 0.5  # a range of parameters is several models' work
    by_data = batch.pairs / (_PAIRS_A_COLUMN * basis.size)
    return int(min(factor * MOST_MONOMIALS, factor * columns / basis.size, by_data))


def affordable_order(variables: int, order: int, budget: int) -> int:
    """The highest dense order, up to `order`, with at most `budget` monomials."""
    return max((k for k in range(1, order + 1) if comb(variables + k, k) <= budget), default=1)


def encoder_monomials(problem: Problem, fit: Fit, batch: Batch, order: int, budget: int) -> Monomials:
    """All monomials of the order if they are few, else by weighted degree, else those the data ask for most."""
    current = fit.foliation.layout.encoder
    few = problem.options.encoder != "weighted" and problem.dimension <= _DENSE_DIMENSIONS
    if problem.options.dense or few and affordable_order(problem.dimension, order, budget) == order:
        return Monomials.dense(problem.dimension, order)
    candidates = Monomials.weighted(problem.costs(1.0), order, max(_CANDIDATES, 4 * budget)) | current
    if len(candidates) <= budget:
        return candidates
    # The other modes' energies shift this one's frequency. Left out, that shift would bias its exponent.
    layout = fit.foliation.layout
    pairs = [pair for j in problem.others for pair in combinations_with_replacement(layout.slots[j], 2)]
    shifts = [tuple(sorted((int(i), *pair))) for pair in pairs for i in layout.own] if order >= 3 else []
    current = Monomials.of(problem.dimension, [*current.factors, *shifts[: budget // _SHIFT_DIVISOR]])
    candidates |= current
    room = (budget - len(current)) // (2 if order < _FULL_BUDGET_ORDER else 1)
    if room <= 0:
        return current
    layout = replace(layout, encoder=candidates)
    iterate = problem.iterate(replace(fit, foliation=fit.foliation.grown(layout)), batch)
    # A gradient counts by how far it stands above those that residuals of random sign would give.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SIGN_DRAWS, len(iterate.residual), 1))
    chance = (
        sum((iterate.rough_gradient_of(row * iterate.residual).reshape(layout.shape) ** 2).sum((0, 1)) for row in signs)
        + 1e-300
    )
    gradient = (iterate.rough_gradient().reshape(layout.shape) ** 2).sum(0)
    score = ((gradient.max(0) + gradient.mean(0)) / chance)[: len(layout.free)]
    ranked = (candidates.factors[j] for j in layout.free[np.argsort(-score)])
    wanted = [factors for factors in ranked if factors not in current.index]
    while True:
        chosen = Monomials.of(problem.dimension, [*current.factors, *wanted[:room]])
        if len(chosen) <= budget:
            return chosen
        room -= max((len(chosen) - budget) // 2, 1)  # each monomial brings its parents


def richer_basis(problem: Problem, fit: Fit, order: int) -> Basis:
    """The fit's basis, with more harmonics if the trend of the last ones says that they would pay."""
    basis = fit.foliation.layout.basis
    shares = fit.harmonic_shares
    if problem.options.harmonics is not None or len(shares) < 2:
        return basis
    top = sum(shares[-2:])
    below = sum(shares[-4:-2])
    if top * min(top / below if below > 0 else 1.0, 1.0) < _HARMONIC_GAIN:
        return basis
    most = min(basis.harmonics + 2, _MOST_HARMONICS[basis.phases])
    harmonics = max(resolvable_harmonics(problem.batch.theta, basis.phases, most), basis.harmonics)
    richer = Basis(Basis.build(basis.phases, harmonics).waves, basis.degrees)
    # Harmonics must not crowd out monomials.
    budget = monomial_budget(richer, problem.batch)
    reserved = max(order, _RESERVED_ORDER)
    fits = problem.options.dense or len(Monomials.weighted(problem.costs(1.0), reserved, _CANDIDATES)) <= budget
    return richer if fits else basis
