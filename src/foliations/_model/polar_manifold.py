"""A model's backbones: the curve, the doubts about it, and its bands."""

from dataclasses import replace

import numpy as np

from .._analysis.backbone import Backbone, PolarManifold
from .._checks import positive
from .._exceptions import DataError
from .._types import Array
from .record import Record

# The share of the supported range at which a shape counts as linear. The error is its square, or under drag itself,
# which leaves eight digits or four.
_SMALL_RADIUS = 1e-4


def manifold_of(record: Record, slot: int) -> PolarManifold:
    """Return the polar manifold of the mode at this place among the record's own."""
    return record.reduction.manifold(slot, record.modes, record.extent)


def shape_at(record: Record, manifold: PolarManifold, radius: float) -> Array:
    """Return each channel's first harmonic, real and positive where it is largest. At radius 0, that entry is 1."""
    found = manifold.harmonic(radius or _SMALL_RADIUS * record.reduction.support[:, 1].min())[: len(record.channels)]
    largest = found[np.abs(found).argmax()]
    return found / largest * (abs(largest) if radius else 1.0)


def doubts_about(record: Record, mode: int, curve: Backbone, radii: Array) -> dict[str, str]:
    """Return the reasons to doubt the curve at any of its amplitudes, each under the warning that gives it."""
    found: dict[str, Array] = {}
    for doubt in record.doubts:
        if doubt.mode == mode:
            found[doubt.reason] = found.get(doubt.reason, False) | (doubt.low <= radii) & (radii <= doubt.high)
    messages = {}
    for reason, inside in found.items():
        if reason in (*record.summary.warnings, *record.summary.notes) and inside.any():
            messages[reason] = reason  # it is already a whole sentence about the fit
        elif inside.any():
            low = curve.amplitude[inside].min()
            high = curve.amplitude[inside].max()
            place = f"amplitude {low:.4g}" if low == high else f"amplitudes {low:.4g} to {high:.4g}"
            messages[f"The backbone of mode {mode} is doubtful at {place}: {reason}."] = reason
    return messages


def with_bands(record: Record, curve: Backbone, slot: int, columns: slice, confidence: float) -> Backbone:
    from scipy.special import stdtrit

    if not positive("confidence", confidence) < 1:
        raise DataError(f"confidence must lie between 0 and 1, such as 0.95, but is {confidence!r}.")
    if not record.bootstrap:
        raise DataError("confidence needs a model that knows its uncertainty. Use identify(data, uncertainty=True).")
    replicates = [
        manifold_of(replace(record, reduction=r), slot).curve(curve.amplitude, columns)[0] for r in record.bootstrap
    ]
    factor = stdtrit(len(replicates), (1 + confidence) / 2)
    bands = []
    for name in ("frequency", "damping_ratio"):
        centre = getattr(curve, name)
        half = factor * np.sqrt(np.mean([(getattr(replicate, name) - centre) ** 2 for replicate in replicates], 0))
        bands.append(np.stack([centre - half, centre + half]))
    # A decay is known to a factor rather than to an amount, so its band keeps the sign if all replicates do.
    centre = curve.damping_ratio
    half = np.diff(bands[1], axis=0)[0] / 2
    same_sign = np.all([replicate.damping_ratio * centre > 0 for replicate in replicates], 0)
    with np.errstate(all="ignore"):
        inner = centre * np.where(half > np.abs(centre) / 2, np.exp(1 - 2 * half / np.abs(centre)) / 2, np.nan)
    for side, sign in ((0, 1), (1, -1)):
        bands[1][side] = np.where(same_sign & (sign * inner > 0), inner, bands[1][side])
    return replace(curve, frequency_band=bands[0], damping_band=bands[1])
