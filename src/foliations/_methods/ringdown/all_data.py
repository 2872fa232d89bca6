"""Records that are larger than one survey. Each further part is fitted on its own, and the laws are then averaged.

The first part says which modes there are, and gives their shapes and the range of their backbones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._algebra.radial import RADII, pairs, spline_at, spline_through
from ..._data.batch import Batch
from ..._data.dataset import Dataset
from ..._data.passes import Stopped, passes
from ..._exceptions import DataError
from ..._linear.shapes import likeness
from ..._records.raw import Raw, read_raw
from ..._types import Array
from ..request import Request
from .families import ALIKE
from .modes import CheckedMode, Ringdown
from .motion import LinearMode
from .separation import Separation
from .sweeps import FittedMode

Separate = Callable[[Raw], Separation | None]

_SAMPLED_RADII = 16  # radii across a mode's measured range, over which errors and differences are averaged. Budget.


class _Estimate(NamedTuple):
    """One mode as fitted to one part of the record. It is small, so it is cheap to send back from a worker."""

    law: Array
    shape: Array
    reach: tuple[float, float]
    variance: Array  # of the law's real and imaginary part, as a mean over that range of radii

    @classmethod
    def of(cls, mode: FittedMode) -> "_Estimate":
        errors = CheckedMode(0, mode).error(np.linspace(*mode.reach, _SAMPLED_RADII))
        return cls(mode.law, mode.shape, mode.reach, (errors**2).mean(0) + 1e-300)


def _estimates(batch: Batch, argument: tuple[Dataset, Separate, bool]) -> list[list[_Estimate]]:
    like, separate, events = argument
    try:
        raw = read_raw(like.holding(batch), events=events) if batch.pairs else None
        found = raw and separate(raw)
    except (DataError, np.linalg.LinAlgError):  # a part may hold only noise
        found = None
    return [[_Estimate.of(found.modes[j]) for j in found.genuine]] if found else []


def with_all_data(ringdown: Ringdown, request: Request, separate: Separate, events: bool) -> Ringdown:
    """Return the modes with their laws averaged over all parts of the record.

    `separate` finds the modes in a part, which is surveyed with or without its `events`.
    """
    raw = ringdown.raw
    separation = ringdown.separation
    chunks = raw.unsurveyed()
    if not chunks or request.monitor.stopped:
        return ringdown
    try:
        with passes(
            chunks, request.client, request.threads, partial(request.monitor.heartbeat, "all data")
        ) as over_all:
            parts = over_all(_estimates, (raw.data.holding(None), separate, events))
    except Stopped:
        return ringdown
    modes = list(separation.modes)
    for j in separation.genuine:
        modes[j] = _averaged(modes[j], parts, ringdown.noise)
    return replace(ringdown, separation=replace(separation, modes=tuple(modes)))


def _difference(mode: FittedMode, other: _Estimate, noise: Array) -> Array | None:
    """The other law minus this mode's at `RADII`, held constant where either has no data. None for another mode."""
    scale = np.sqrt((np.abs(mode.shape) ** 2 / noise).sum() / (np.abs(other.shape) ** 2 / noise).sum())
    low = max(mode.reach[0], other.reach[0] / scale)
    high = min(mode.reach[1], other.reach[1] / scale)
    if not low < high or likeness(mode.shape, other.shape, noise) < ALIKE:
        return None
    radii = np.clip(RADII, low, high)
    difference = spline_at(other.law, scale * radii) - spline_at(mode.law, radii)
    if not mode.bent:  # a straight backbone stays so
        difference[:] = np.mean(difference[np.searchsorted(RADII, np.linspace(low, high, _SAMPLED_RADII))])
    return difference if np.abs(difference).max() < np.abs(mode.rates.real).max() else None


def _averaged(mode: FittedMode, parts: list[list[_Estimate]], noise: Array) -> FittedMode:
    """The mode with its law averaged over the parts, weighted by their inverse variances.

    The standard error falls no further than the scatter between the parts allows.
    """
    differences = [np.zeros(len(RADII), complex)]
    variances = [_Estimate.of(mode).variance]
    for part in parts:
        compared = [(_difference(mode, other, noise), other.variance) for other in part]
        found = [(own, variance) for own, variance in compared if own is not None]
        if found:
            difference, variance = min(found, key=lambda pair: np.abs(pair[0]).max())
            differences.append(difference)
            variances.append(variance)
    values = pairs(np.array(differences))
    weights = 1 / np.array(variances)[:, None]
    change = (weights * values).sum(0) / weights.sum(0)
    inside = np.searchsorted(RADII, np.linspace(*mode.reach, _SAMPLED_RADII))
    misfit = (weights * (values - change) ** 2)[:, inside].mean(1).sum(0) / max(len(values) - 1, 1)
    narrowing = float(np.sqrt(np.maximum(misfit, 1.0) * weights[0, 0] / weights.sum((0, 1))).max())
    if isinstance(mode, LinearMode):
        return replace(mode, exponent=mode.exponent + complex(*change[0]), error=narrowing * mode.error)
    return replace(mode, change=spline_through(change @ [1, 1j]), narrowing=narrowing)
