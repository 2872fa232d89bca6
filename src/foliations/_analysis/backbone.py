"""Frequency and damping against amplitude, with the paper's corrections of amplitude and phase."""

from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np

from .._data.units import ASSUMED_SECONDS, one_hertz
from .._exceptions import DataError
from .._types import Array

ANGLES = 32  # points round a circle of the manifold, which resolve 15 harmonics. Budget.
# An amplitude may lie outside its range by this share, since messages give the range to four digits
_RANGE_SLACK = 1e-4


@dataclass(frozen=True, eq=False)
class Backbone:
    """One mode's frequency and damping against amplitude, from `Model.backbone`. It prints as a table.

    Attributes
    ----------
    amplitude : ndarray, shape (points,)
        The RMS distance from the steady state, in `unit`.
    frequency : ndarray, shape (points,)
        In radians per unit time.
    damping_ratio : ndarray, shape (points,)
        The decay rate over the frequency, as a fraction. It is positive for decay.
    supported : tuple of two floats
        The least and the greatest amplitude at which the model can be trusted.
    frequency_band, damping_band : ndarray, shape (2, points), or None
        The lower and the upper limit of the confidence band, if one was asked for.
    unit, time_unit : str
        The units of amplitude and of time, or "" if unknown. Time then counts as seconds.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> curve = model.backbone([10, 100], channel="tip")
    >>> (100 * curve.damping_ratio).round(1).tolist(), curve.unit
    ([0.5, 1.0], 'm/s²')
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
        """The frequency in hertz."""
        return self.frequency / one_hertz(self.time_unit)

    @property
    def decay_rate(self) -> Array:
        """The rate at which the amplitude's logarithm falls, per unit time."""
        return self.damping_ratio * np.abs(self.frequency)

    @property
    def peak(self) -> Array:
        """The peak of a sine with the same RMS."""
        return np.sqrt(2) * self.amplitude

    def to_frame(self) -> Any:
        """Return the curve as a table with a row for each amplitude.

        Returns
        -------
        pandas.DataFrame
            A column for each array.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
        >>> list(model.backbone([10], channel="tip").to_frame())
        ['amplitude', 'frequency', 'damping_ratio', 'peak', 'hertz', 'decay_rate']
        """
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
        (curve.frequency, curve.frequency_band, 1 / one_hertz(curve.time_unit), ".7g"),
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
    if not ((amplitude > high * (1 + _RANGE_SLACK)) | (amplitude < low * (1 - _RANGE_SLACK))).any():
        return ""
    lost = " NaN marks where the manifold cannot be followed." if np.isnan(curve.frequency).any() else ""
    return (
        f"Amplitudes from {amplitude.min():.4g} to {amplitude.max():.4g} reach outside the supported range, "
        f"{low:.4g} to {high:.4g}. The backbone is extrapolated there.{lost}"
    )


class PolarManifold(Protocol):
    """One mode's manifold, in polar coordinates, as circles on which the radius of its normal form is constant."""

    @property
    def warning(self) -> str:
        """A warning about the whole manifold, or the empty string."""

    @property
    def trusted(self) -> float:
        """The largest radius that is supported."""

    def curve(self, amplitudes: Array | None, columns: slice) -> tuple[Backbone, Array, str]:
        """The backbone in these channels, its radii, and any warning about it."""

    def harmonic(self, radius: float) -> Array:
        """Each channel's first harmonic on one circle."""

    def points(self, radius: float) -> Array:
        """The mode's reduced coordinates round one circle, at `ANGLES` angles."""

    def rate(self, r: Array) -> Array:
        """Return d(log c)/dt of the normal form's coordinate c."""

    def encode(self, x: Array) -> Array:
        """Map states to the mode's reduced coordinates, in an unforced model."""

    def decode(self, z: Array) -> Array:
        """Map the mode's reduced coordinates to states, with the other modes at rest."""


@dataclass(frozen=True, eq=False)
class RealManifold:
    """A mode that does not oscillate has a shape, and nothing else that a polar manifold offers."""

    mode: int
    shape: Array
    warning = ""
    trusted = 1.0

    def harmonic(self, radius: float) -> Array:
        return radius * self.shape + 0j

    def _refuse(self, *_: Any) -> NoReturn:
        raise DataError(f"Mode {self.mode} is real: it does not oscillate, so it has no backbone. See normal_form.")

    curve = points = rate = encode = decode = _refuse
