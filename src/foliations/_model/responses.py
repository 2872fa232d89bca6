"""A model's forced response: which balance suits the model and the force, and the doubts about the curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.backbone import Backbone, PolarManifold
from .._analysis.balances import Forced, ThroughEncoder
from .._analysis.response import Response, trace
from .._checks import real
from .._exceptions import DataError
from .._types import Array
from .polar_manifold import doubts_about
from .record import Record

_TAIL_DETUNING = 0.3  # a curve's tails reach this share of the mode's frequency away from it. Convention.
_TAIL_DECAY_RATES = 5.0  # they reach at least this many decay rates. Convention.
_MOST_DETUNING = 0.6  # they never reach beyond this share of the frequency. Convention.
# Below this share of the peak a tail hardly depends on the damping, so extrapolating it is harmless.
# Empirical (states, decays).
_RESONANT_SHARE = 0.25
_CHECKED_AMPLITUDES = 24  # above that share, at which the backbone's doubts are looked up. Budget.
# Calibration warns if all its points lie this share of the frequency off resonance, where a displacement and an
# acceleration differ by 1.06**2 - 1 = 12%.
_OFF_RESONANCE = 0.06
_FREQUENCY_RATIO = 2  # it refuses a strongest point whose frequency is off the mode's by this factor. Convention.
# Measured points further off than this share of the curve's width and height are not on it. Empirical (decays).
_OFF_CURVE = 0.25


class ModalForce(float):
    """A number that remembers the mode and the channel in which it was calibrated, also when it is scaled."""

    __array_priority__ = 1000.0  # so that a NumPy factor leaves the product to this class
    mode: int
    channel: int | str | None

    @classmethod
    def of(cls, value: float, mode: int, channel: int | str | None) -> "ModalForce":
        force = cls(value)
        force.mode = mode
        force.channel = channel
        return force

    def __mul__(self, factor: Any) -> Any:
        product = float(self) * factor
        return ModalForce.of(product, self.mode, self.channel) if isinstance(product, float) else product

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return float(self) / divisor if isinstance(divisor, ModalForce) or np.ndim(divisor) else self * (1 / divisor)


def require_unforced(record: Record) -> None:
    if len(record.reduction.rates):
        raise DataError(
            "This model is forced already, and a second tone would mix with the first, so it has no one response "
            "curve. Identify a model from unforced decays."
        )


def response_of(
    record: Record, manifold: PolarManifold, slot: int, force: Any, columns: slice
) -> tuple[Response, list[str]]:
    """Trace one mode's response to a harmonic force, and return the curve with the warnings about it."""
    values = real("force", force)
    mode = record.modes[slot]
    backbone = manifold.curve(None, columns)[0]
    if not values.any():
        raise DataError("force is zero, so nothing moves. Pass the amplitude of the harmonic force.")
    sizes = len(record.channels), len(record.delays)
    forced = Forced(
        values, slot, manifold, record.modes, record.spectrum, columns, *sizes, isinstance(force, ModalForce)
    )
    balance = record.reduction.balance(forced)
    branches = trace(balance, balance.trusted, balance.top, _detuning(record, mode))
    frequency, amplitude, phase = np.concatenate([branch.motion[1:] for branch in branches], 1)
    low, high = backbone.supported
    curve = Response(
        frequency, amplitude, phase, np.concatenate([branch.stable for branch in branches]),
        np.repeat(np.arange(len(branches)), [len(branch.radius) for branch in branches]),
        (amplitude < low) | (amplitude > high),
        replace(backbone, unit=record.unit(columns), time_unit=record.spectrum.time_unit),
    )  # fmt: skip
    resonant = np.linspace(_RESONANT_SHARE, 1, _CHECKED_AMPLITUDES) * amplitude.max()
    met, radii, _ = manifold.curve(np.clip(resonant, low, high), columns)
    warnings = [manifold.warning, *doubts_about(record, mode, met, radii)]
    if resonant[0] < low or resonant[-1] > high:
        cut = ""
        if any(branch.cut for branch in branches):
            cut = " The peak lies beyond the model's reach, and is missing."
        warnings.append(
            f"The resonance spans {resonant[0]:.4g} to {resonant[-1]:.4g}, but the supported amplitudes are "
            f"{low:.4g} to {high:.4g}. It is extrapolated outside them, as `extrapolated` marks.{cut}"
        )
    return curve, [*warnings, _projection_doubt(record, met) if isinstance(balance, ThroughEncoder) else ""]


def transfer(record: Record, frequencies: Any) -> Array:
    reduction = record.reduction
    rates = real("frequencies", frequencies)
    system = reduction.linear_system()
    if system is None:
        raise DataError(
            "This model has no inputs, so it does not know how a force enters. Identify it from data with inputs, or "
            "use response."
        )
    turns = rates.ravel() * (reduction.dt or 1.0)
    size = sum(reduction.dimensions)
    if (np.abs(turns) > np.pi * (1 + 1e-9)).any():
        raise DataError(
            f"frequencies reach {np.abs(rates).max():.6g}, but the samples show nothing above "
            f"{np.pi / (reduction.dt or 1.0):.6g} radians per unit time. Pass lower ones."
        )
    taps = np.exp(1j * np.outer(turns, reduction.inputs.taps))
    forcing = np.einsum("ft,rti->fri", taps, system[:, size:].reshape(len(system), taps.shape[1], -1))
    values, vectors = np.linalg.eig(system[:size, :size])
    modal = np.linalg.inv(vectors) @ forcing[:, :size] / (np.exp(1j * turns)[:, None] - values)[..., None]
    found = system[size:, :size] @ vectors @ modal + forcing[:, size:]
    return found.reshape(*(rates.shape or (1,)), *found.shape[1:])


def calibrated(
    record: Record, manifold: PolarManifold, slot: int, frequency: Any, amplitude: Any, columns: slice
) -> tuple[float, list[str]]:
    """Fit the modal force to measured points, and return it with the warnings about it."""
    balance = record.reduction.modal_balance(manifold, len(record.channels), columns)
    rates = real("frequency", frequency).ravel()
    sizes = real("amplitude", amplitude).ravel()
    mode = record.modes[slot]
    if len(rates) != len(sizes) or not len(rates) or min(rates.min(), sizes.min()) <= 0:
        raise DataError(
            f"frequency and amplitude must hold one positive number for each measured point, but are {frequency!r:.50} "
            f"and {amplitude!r:.50}."
        )
    own = record.spectrum.modes[mode].frequency
    strongest = float(rates[sizes.argmax()])
    nearest = min(record.modes, key=lambda j: abs(record.spectrum.modes[j].frequency - strongest))
    if nearest != mode:
        raise DataError(f"frequency lies nearer mode {nearest} than {mode}. Pass mode={nearest}.")
    if not 1 / _FREQUENCY_RATIO < strongest / own < _FREQUENCY_RATIO:
        raise DataError(
            f"frequency={strongest:.6g} is far from the mode's, {own:.6g}, where it says little about the resonance. "
            "Pass points near it, in radians per unit time, which is 2 pi times hertz."
        )
    force, distances = balance.fitted(rates, sizes)
    free = manifold.curve(None, columns)[0]
    warnings = []
    low, high = free.supported
    if not low <= np.median(sizes) <= high:
        warnings.append(
            f"amplitude lies mostly outside the supported range, {low:.4g} to {high:.4g}, so the force is a guess."
        )
    if np.abs(rates / np.interp(sizes, free.amplitude, free.frequency) - 1).min() > _OFF_RESONANCE:
        warnings.append(
            "The measured points all lie far from the resonance, where the amplitude depends on the kind of sensor, so "
            "the force may be 10% off or more. Add a point near the peak."
        )
    if np.median(distances) > _OFF_CURVE:
        warnings.append(
            "The measured points lie on no one response curve of this model. Check that they share one force, and "
            "that the amplitudes are RMS."
        )
    return force, warnings


def _detuning(record: Record, mode: int) -> float:
    """Return how far in frequency the tails are traced: short of the next mode, whose resonance is not this curve's."""
    own = record.spectrum.modes[mode]
    others = [m for j, m in enumerate(record.spectrum.modes) if j != mode and not m.artefact]
    gap = min((abs(m.exponent - 1j * own.frequency) for m in others), default=np.inf)
    return min(
        max(min(_TAIL_DETUNING * own.frequency, gap / 2), _TAIL_DECAY_RATES * abs(own.exponent.real)),
        _MOST_DETUNING * own.frequency,
    )


def _projection_doubt(record: Record, met: Backbone) -> str:
    """Return a warning if the encoder may be wrong off the manifold, where a force moves the state."""
    seen = sum(mode.dimension for mode in record.spectrum.modes if not mode.artefact)
    if record.summary.encoder != "linear" or len(record.channels) == 2:
        return ""
    remedy = "Record more runs, started differently, or get the force from model.calibrate."
    if seen < len(record.channels):
        return f"The data do not show every direction of the state, so how force enters is a guess. {remedy}"
    if record.left_out and np.ptp(met.frequency) > np.abs(met.decay_rate).max():
        return f"The encoder is linear, so force enters as at small amplitude, and the peak may be 10% off. {remedy}"
    return ""
