"""Frequency and damping against amplitude, with the paper's corrections of amplitude and phase."""

from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np

from .._data.units import ASSUMED_SECONDS, seconds_in
from .._exceptions import DataError
from .._types import Array

ANGLES = 32  # on a ring


@dataclass(frozen=True, eq=False)
class Backbone:
    """Frequency (radians per unit time) and damping ratio (positive for decay) at each amplitude.

    `supported` is the range of amplitudes that the model can be trusted in. The bands, if asked for, hold the
    lower and the upper limit on their first axis.
    """

    amplitude: Array
    frequency: Array
    damping_ratio: Array
    supported: tuple[float, float]
    frequency_band: Array | None = None
    damping_band: Array | None = None
    unit: str = ""  # of the amplitude
    time_unit: str = ""  # without one, time counts as seconds

    @property
    def hertz(self) -> Array:
        return self.frequency / (2 * np.pi * seconds_in(self.time_unit))

    @property
    def decay_rate(self) -> Array:
        """Of the amplitude's logarithm, per unit time."""
        return self.damping_ratio * np.abs(self.frequency)

    @property
    def peak(self) -> Array:
        """The peak of a sine with the same RMS."""
        return np.sqrt(2) * self.amplitude

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each amplitude."""
        return frame_of(columns_of(self, True))

    def __repr__(self) -> str:
        lines = ["".join(f"{cell:>24}" for cell in row) for row in rows_of(self, self.amplitude.size)]
        return "\n".join(lines + [ASSUMED_SECONDS] * (not self.time_unit))


def frame_of(columns: dict[str, Array]) -> Any:
    try:
        from pandas import DataFrame
    except ImportError as error:
        raise ImportError("to_frame needs pandas, which the `all` extra has. Run pip install pandas.") from error
    return DataFrame(columns)


def columns_of(curve: Backbone, derived: bool) -> dict[str, Array]:
    columns = {"amplitude": curve.amplitude, "frequency": curve.frequency, "damping_ratio": curve.damping_ratio}
    for name, band in (("frequency", curve.frequency_band), ("damping_ratio", curve.damping_band)):
        if band is not None:
            columns |= {f"{name}_low": band[0], f"{name}_high": band[1]}
    if derived:
        columns |= {"peak": curve.peak, "hertz": curve.hertz, "decay_rate": curve.decay_rate}
    return {name: np.ravel(values) for name, values in columns.items()}


def rows_of(curve: Backbone, most: int) -> list[tuple[str, ...]]:
    """A table in engineers' terms, with its header."""
    rows: list[tuple[str, ...]] = [
        (f"RMS amplitude ({curve.unit})".removesuffix(" ()"), "frequency (Hz)", "damping ratio (%)")
    ]
    parts = (
        (curve.frequency, curve.frequency_band, 1 / (2 * np.pi * seconds_in(curve.time_unit)), ".7g"),
        (curve.damping_ratio, curve.damping_band, 100.0, ".5g"),
    )
    for k in np.unique(np.linspace(0, curve.amplitude.size - 1, most).round().astype(int)):
        cells = [
            format(scale * np.ravel(value)[k], form)
            + ("" if band is None else f" ± {scale * np.ptp(band.reshape(2, -1)[:, k]) / 2:.2g}")
            for value, band, scale, form in parts
        ]
        rows.append((f"{np.ravel(curve.amplitude)[k]:.5g}", *cells))
    return rows


def outside_support(curve: Backbone) -> str:
    """A warning, if the curve reaches outside its supported range."""
    (low, high) = curve.supported
    amplitude = curve.amplitude
    if not ((amplitude > high * (1 + 1e-4)) | (amplitude < low * (1 - 1e-4))).any():
        return ""
    lost = " NaN marks where the manifold cannot be followed." if np.isnan(curve.frequency).any() else ""
    return (
        f"Amplitudes from {amplitude.min():.4g} to {amplitude.max():.4g} reach outside the supported range, "
        f"{low:.4g} to {high:.4g}. The backbone is extrapolated there.{lost}"
    )


class PolarManifold(Protocol):
    """One mode's manifold, as rings on which the radius of its normal form is constant."""

    @property
    def warning(self) -> str:
        """About all of them, if there is one."""

    @property
    def trusted(self) -> float:
        """The largest radius that is supported."""

    def curve(self, amplitudes: Array | None, columns: slice) -> tuple[Backbone, Array, str]:
        """The backbone in these channels, its radii, and any warning about it."""

    def harmonic(self, radius: float) -> Array:
        """Each channel's first harmonic on one ring."""

    def points(self, radius: float) -> Array:
        """The mode's reduced coordinates round one ring, at `ANGLES` angles."""

    def rate(self, r: Array) -> Array:
        """d(log c)/dt of the normal form's coordinate c."""

    def encode(self, x: Array) -> Array:
        """To the mode's reduced coordinates, in an unforced model."""

    def decode(self, z: Array) -> Array:
        """From them, with the other modes at rest."""


@dataclass(frozen=True, eq=False)
class RealManifold:
    """A mode that does not oscillate has a shape, and nothing else that rings offer."""

    mode: int
    shape: Array
    warning = ""
    trusted = 1.0

    def harmonic(self, radius: float) -> Array:
        return radius * self.shape + 0j

    def _refuse(self, *_: Any) -> NoReturn:
        raise DataError(f"Mode {self.mode} is real: it does not oscillate, so it has no backbone. See normal_form.")

    curve = points = rate = encode = decode = _refuse
