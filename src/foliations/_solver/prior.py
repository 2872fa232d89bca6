"""Gaussian priors that are learned from the data: one variance for each group of like unknowns."""

import numpy as np
from scipy.linalg import lapack

from .._types import Array

WIDEST = 1e4  # the variance that leaves an unknown to the data alone, which have unit size
_FASTEST = 100.0  # fall of a variance in one update, since the unknowns have not yet followed the last one
_SEEN = 1e-2  # unknowns' worth of information, below which a group is not shrunk further, so that it can come back
_HELD = 0.1  # unknowns' worth of information that holds a factor where it was, if the data say nothing about it
_NEWTON_STEPS = 6  # each can shrink a variance by a factor of e
_ROUNDING = 1e-11  # of a normal matrix's diagonal


def evidence_variances(member: Array, squares: Array, determined: Array, before: Array) -> Array:
    """One round of MacKay's fixed point for the variances that maximise the evidence.

    `member` gives each unknown's group, and `determined` how far the data fix it, as opposed to the penalty.
    """
    counts = np.maximum(np.bincount(member.ravel(), determined.ravel()), 1e-9)
    update = np.clip(np.bincount(member.ravel(), squares.ravel()) / counts, before / _FASTEST, WIDEST)
    return np.where(counts < _SEEN, np.maximum(update, before), update)


def evidence_factors(design: Array, squares: Array, determined: Array, before: Array) -> Array:
    """The same round for variances exp(design @ logs), which are products of factors. It is a convex problem."""
    logs = before
    for _ in range(_NEWTON_STEPS):
        ratio = squares * np.exp(-design @ logs)
        gradient = design.T @ (determined - ratio) + _HELD * (logs - before)
        step = np.linalg.solve(
            (design.T * np.maximum(ratio, determined)) @ design + _HELD * np.eye(len(logs)), gradient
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
