"""Gaussian priors that are learned from the data: one variance for each group of like unknowns."""

import numpy as np
from scipy.linalg import lapack

from .._types import Array

# The prior variance that leaves an unknown to the data alone, which have unit size. Empirical (states, shaker).
WIDEST = 1e4
# The factor by which one update may shrink a variance, since the unknowns have not yet followed the last one.
# Empirical (states, shaker).
_LARGEST_FALL = 100.0
# A group with fewer effective unknowns than this is not shrunk further, so that it can come back.
# Empirical (states, shaker).
_LEAST_INFORMATION = 1e-2
# The weight, in effective unknowns, that holds a factor where it was if the data say nothing about it.
# Empirical (simulations).
_ANCHOR_WEIGHT = 0.1
_NEWTON_STEPS = 6  # in one update of the factors; each can shrink a variance by a factor of e. Budget.
_ROUNDING = 1e-11  # ridge against rounding, as a share of a normal matrix's diagonal. Empirical (shaker, simulations).


def evidence_variances(member: Array, squares: Array, determined: Array, before: Array) -> Array:
    """One round of MacKay's fixed point for the variances that maximise the evidence.

    `member` gives each unknown's group, and `determined` how far the data fix it, as opposed to the penalty.
    """
    counts = np.maximum(np.bincount(member.ravel(), determined.ravel()), 1e-9)
    update = np.clip(np.bincount(member.ravel(), squares.ravel()) / counts, before / _LARGEST_FALL, WIDEST)
    return np.where(counts < _LEAST_INFORMATION, np.maximum(update, before), update)


def evidence_factors(design: Array, squares: Array, determined: Array, before: Array) -> Array:
    """The logs after one round of evidence maximisation, for variances exp(design @ logs). The problem is convex."""
    logs = before
    for _ in range(_NEWTON_STEPS):
        ratio = squares * np.exp(-design @ logs)
        gradient = design.T @ (determined - ratio) + _ANCHOR_WEIGHT * (logs - before)
        step = np.linalg.solve(
            (design.T * np.maximum(ratio, determined)) @ design + _ANCHOR_WEIGHT * np.eye(len(logs)), gradient
        )
        logs = logs - step
    return logs


def determined_shares(normal: Array, penalty: Array) -> Array:
    """How far the data fix each unknown, as opposed to its penalty: from 0 to 1."""
    held = penalty + _ROUNDING * np.abs(np.diag(normal))
    root, failed = lapack.dpotrf(normal + np.diag(held), overwrite_a=True)
    if failed:
        return np.zeros(len(penalty))
    inverse = lapack.dtrtri(root, overwrite_c=True)[0]
    return np.maximum(1 - held * np.einsum("ij,ij->i", inverse, inverse), 0.0)
