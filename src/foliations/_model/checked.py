"""A model's functions on flat arrays, with the warnings that a user should hear."""

import numpy as np

from .._algebra.norms import norms
from .._exceptions import DataError, warn
from .._threads import limited
from .._types import Array
from ..kernels._model import FAR
from .record import Record


def require_step(record: Record) -> None:
    if record.reduction.dt is None:
        raise DataError("This is a model of a flow, which has no step. Pass dt when you build it.")


def check_range(record: Record, name: str, z: Array) -> None:
    reduction = record.reduction
    with np.errstate(all="ignore"):
        size = np.max([norms(z[:, s]) / r for s, r in zip(reduction.slots, reduction.reach, strict=True)], 0)
    if far := int(np.count_nonzero(~(size <= FAR))):
        warn(f"{name} lies far outside the model's supported range at {far} of {len(z)} points, and is extrapolated.")


def encode(record: Record, name: str, x: Array, theta: Array) -> Array:
    reduction = record.reduction
    reach = record.summary.trusted_distance
    z = reduction.encode(x, theta)
    if far := int(np.count_nonzero(reduction.outside(x, theta))):
        warn(f"{name} lies far outside the data at {far} of {len(z)} points, where the model turns into a linear one.")
    if reach is not None:  # a series holds only near the manifold, however small z comes out
        distance = reduction.distance(x, z, theta)
        if far := int(np.count_nonzero(~(distance <= FAR * reach))):
            warn(f"{name} lies too far off the manifold for the encoder's series at {far} of {len(z)} points.")
    return z


def check_basin(record: Record, name: str, x: Array) -> None:
    if record.basin is None:
        return
    foreign = record.basin.excludes(x[:, : record.basin.projection.shape[1]])
    if foreign.any():
        warn(
            f"{name} lies among the runs that settled in another steady state, at {foreign.sum()} of {len(x)} points. "
            "The model does not hold there. Fit those runs apart."
        )


def check_fold(record: Record, name: str, x: Array, z: Array, theta: Array) -> None:
    with limited():
        folded = record.reduction.folded(x, z, theta)
    if folded.any():
        warn(
            f"{name} shares its reduced state with another state at {folded.sum()} of {len(x)} points, so the "
            "prediction from there is poor. Start a few samples later, or fit more runs that start near there."
        )


def decode(record: Record, z: Array, theta: Array, taps: Array | None = None) -> Array:
    with limited():
        x, lost = record.decoded(z, theta, taps)
    if lost.any():
        outcome = "where its tangent stands in" if np.isfinite(x).all() else "which are NaN"
        warn(
            f"The manifold could not be followed to {lost.sum()} of {len(x)} points, {outcome}. Use smaller amplitudes."
        )
    return x[:, : len(record.channels)]
