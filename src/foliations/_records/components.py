"""Wide data, such as a camera's, as a few leading components."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.batch import spread
from .._data.dataset import Dataset
from .._exceptions import DataError, warn
from .._types import Array
from .faults import clipped

WIDE = 256  # channels beyond which data are reduced; the cost of finding a state grows with their cube. Budget.
MOST_COMPONENTS = 48  # components that are sought: 24 modes, or fewer with their harmonics. Budget.
_VALUES = 2**24  # numbers that the components are found from, and that are read at once. Budget.
# Times the weakest singular value, which a kept one exceeds; those of noise lie close together.
# Empirical (simulations).
_ABOVE_NOISE = 1.5
_HARMFUL_CLIPPING = 0.01  # share of the energy in clipped samples that draws a warning. Empirical (simulations).
_ROUNDING = 2e-7  # share of the largest singular value that is rounding: about twice single precision's 1.2e-7
_STRETCHES = 16  # stretches from which those samples are taken. Budget.


@dataclass(frozen=True, eq=False)
class Components:
    """The signals are mean + components @ shapes. The shapes' rows are orthonormal."""

    data: Dataset
    mean: Array
    shapes: Array
    names: tuple[str, ...]  # of the user's state
    extent: Array  # for each signal, the RMS of a sine that spans its data
    left: float  # the share of the motion's RMS that the components leave
    faults: tuple[str, ...]  # notes on clipped channels


def leading_components(data: Dataset) -> Components | None:
    """Return the leading principal components, or None unless the data are wide.

    Channels count by their size, so they should share a unit.
    """
    if data.signals <= WIDE:
        return None
    rows = int(max(_VALUES // data.signals, 4 * MOST_COMPONENTS))
    x = replace(data, offsets=data.offsets[:1]).sample_chunk(rows, rows // _STRETCHES).recorded().states
    if len(x) < MOST_COMPONENTS:
        raise DataError("states has too few samples in which no channel is NaN. Drop the dead channels, or fill them.")
    mean = x.mean(0)
    extent = np.ptp(x, axis=0) / np.sqrt(8)
    x -= mean
    faults = _clipping(x, data.names)
    span = np.random.default_rng(0).standard_normal((data.signals, MOST_COMPONENTS))
    for _ in range(2):
        span = np.linalg.qr(x.T @ np.linalg.qr(x @ span)[0])[0]
    _, sizes, rotation = np.linalg.svd(x @ span, full_matrices=False)
    count = max(int((sizes > max(_ABOVE_NOISE * sizes[-1], _ROUNDING * sizes[0])).sum()), 2)
    shapes = rotation[:count] @ span.T
    runs = [
        np.vstack([(data.recorded(k, first, rows) - mean) @ shapes.T for first in range(0, int(length) or 1, rows)])
        for k, length in enumerate(data.lengths)
    ]
    left = np.sqrt(max(1 - (sizes[:count] ** 2).sum() / (np.vdot(x, x) + 1e-300), 0.0))
    few = replace(data, arrays=runs, units=(), names=tuple(f"component {k}" for k in range(count)))
    return Components(few, mean, shapes, data.channels, extent, float(left), faults)


def _clipping(x: Array, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return a note if the centred signals clip, and warn if that matters. Their components no longer show it."""
    suspects = np.flatnonzero(((x == x.max(0)).sum(0) > 2) | ((x == x.min(0)).sum(0) > 2))
    checked = suspects[spread(len(suspects), WIDE)]
    energy = np.array([np.square(signal[clipped(signal)]).sum() for signal in x.T[checked]])
    if not energy.any():
        return ()
    scale = len(suspects) / len(checked)
    note = (
        f"About {scale * np.count_nonzero(energy):,.0f} of the channels are clipped, most of all "
        f"{names[checked[energy.argmax()]]!r}, and wide data are used as they are. That biases the damping at large "
        f"amplitudes. Drop those channels, or pass at most {WIDE}, in which clipped samples are left out."
    )
    if scale * energy.sum() > _HARMFUL_CLIPPING * np.vdot(x, x):
        warn(note)
    return (note,)
