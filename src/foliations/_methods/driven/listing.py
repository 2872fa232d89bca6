"""Which states of a driven model are modes of the structure, and the doubts about those."""

from typing import NamedTuple

import numpy as np

from ..._algebra.feedback import Feedback
from ..._analysis.doubts import Doubt
from ..._data.dataset import Dataset
from ..._data.units import hertz
from ..._linear.realisation import members, modal_frame
from ..._linear.spectrum import AUXILIARY, Mode, Spectrum, exponent_of, named
from ..._records.excitation import Excitation
from ..._types import Array
from .assemble import Modal, dimensions_of
from .descent import Solved
from .rest import pole_errors
from .sample import LONGEST_WINDOW
from .start import GLIDE, has_peak, twins_among

_RESONANT_DAMPING = 0.3  # the damping ratio up to which a mode makes a peak. Empirical (shaker).
# A state without a peak that gives a smaller share of every signal's RMS is a filter, as of a sensor or a shaker.
# Empirical (shaker).
_MAJOR_SHARE = 0.1
_MASKED_SHARE = 0.1  # a mode below this share of a neighbour's RMS may be only that one's misfit. Empirical (shaker).
_CLEAR_RATIO = 3.0  # a mode above this many times the residuals' RMS is no such misfit. Empirical (shaker).
_VISIBLE_RATIO = 0.1  # a mode must give this share of the residuals' RMS to some signal. Empirical (shaker).
# The largest standard error of a mode without a peak, as a share of its exponent. The feedback's misfit can make the
# true error ten times as large. Empirical (shaker).
_MOST_POLE_ERROR = 0.02
_MOST_SHIFT = 1.5  # the factor within which a resonance lies from its own mode at rest. Empirical (shaker).


class Listing(NamedTuple):
    modes: list[Mode]
    coordinates: list[Array]  # of each
    notes: list[str]


def modes_of(modal: Modal, solved: Solved, excitation: Excitation, data: Dataset) -> Listing:
    """Marks as artefacts the states that stand for a filter, an offset or modes out of band, or are ill determined."""
    at = solved.at
    member = members(modal.values)
    logs = np.log(modal.values + 1e-300)
    known = at.loss.sample.known
    output = modal.model.output
    parts = [np.flatnonzero(member == j) for j in range(len(logs))]
    sizes = np.array(
        [np.sqrt(np.diag(output[:, own] @ _covariance(modal.states[:, own]) @ output[:, own].T)) for own in parts]
    )
    peaked = (modal.values.imag > 0) & (-logs.real < _RESONANT_DAMPING * logs.imag)
    excited = np.array([excitation.excites(abs(log) if abs(log) < np.pi else np.pi) for log in logs])
    resonant = peaked & excited & (sizes > _VISIBLE_RATIO * np.sqrt(at.spread(known))).any(1)
    # Beside resonances, a state without a peak counts only if it is slower than they are, as an integrator is.
    slow = np.abs(logs) < np.abs(logs[resonant]).min(initial=np.pi) if resonant.any() else modal.values.real > 0
    major = (sizes > _MAJOR_SHARE * at.loss.sample.signals.std(0)).any(1)
    listed = resonant | major & (slow & ~peaked | peaked & ~resonant.any() | excited & (-logs.real < logs.imag))
    if len(modal.model.forces):
        # The feedback's error in a mode lies at nearby frequencies, and a weak pole there absorbs it.
        strength = np.linalg.norm(sizes / np.sqrt(at.spread(known)), axis=1) / np.sqrt(len(output))
        beside = (np.abs(logs.imag[:, None] - logs.imag) < GLIDE * logs.imag) & (
            strength[:, None] < _MASKED_SHARE * strength
        )
        listed &= ~((beside & peaked).any(1) & (strength < _CLEAR_RATIO))
    # Poles without a peak overlap, and a spare one can trade places with its neighbours at no cost.
    broad = listed & ~has_peak(modal.values)
    errors = _relative_errors(modal.values, solved, excitation) * broad if broad.any() else np.zeros(len(logs))
    listed &= errors < _MOST_POLE_ERROR
    if not listed.any():
        listed[sizes.max(1).argmax()] = True
    modes = []
    coordinates = []
    for value, dimensions, own, real in zip(modal.values, dimensions_of(modal.values), parts, listed, strict=True):
        exponent = exponent_of(abs(value) if len(dimensions) > 1 else value, data.dt)
        modes += [Mode(exponent, dimension, "" if real else AUXILIARY) for dimension in dimensions]
        coordinates += np.split(own, len(dimensions))
    return Listing(modes, coordinates, _notes(errors, listed) + _twin_notes(modal, listed, data))


def _relative_errors(values: Array, solved: Solved, excitation: Excitation) -> Array:
    """Returns the standard error of each multiplier's exponent, as a share of it. A neutral one lasts for a window."""
    fitted, errors = pole_errors(solved, excitation)
    nearest = np.abs(values[:, None] - np.r_[fitted, 1.0]).argmin(1)  # a sum of steps has the multiplier 1 exactly
    rates = np.abs(np.log(values + 1e-300)) + 1 / LONGEST_WINDOW
    return np.asarray(np.r_[errors, 0.0][nearest] / (rates * np.abs(values) + 1e-300))


def _notes(errors: Array, listed: Array) -> list[str]:
    """Says which poles are ill determined. One of them is listed only if no better one is."""
    rough = errors >= _MOST_POLE_ERROR
    notes = []
    if (rough & listed).any():
        notes.append(f"The data place the listed pole only roughly: its standard error is {errors[listed].max():.1%}.")
    if count := np.count_nonzero(rough & ~listed):
        subject = f"{count} poles without a peak are" if count > 1 else "A pole without a peak is"
        notes.append(
            f"{subject} not listed, since the data give a standard error of over {_MOST_POLE_ERROR:.0%}. Forecasts "
            "still use every pole."
        )
    return notes


def _twin_notes(modal: Modal, listed: Array, data: Dataset) -> list[str]:
    """Names the listed modes that may be one nonlinear mode."""
    model = modal.model
    pairs = listed & (modal.values.imag > 0)
    firsts = np.searchsorted(members(modal.values), np.flatnonzero(pairs))
    shapes = (model.output[:, firsts] + 1j * model.output[:, firsts + 1]).T
    twins = modal.values[pairs][twins_among(modal.values[pairs], shapes)]
    if not len(twins):
        return []
    places = ", ".join([hertz(angle / data.dt, data.time_unit) for angle in np.sort(np.angle(twins))])
    return [
        f"The modes at {places} Hz are close and alike in shape, so some may be one mode that changes with amplitude. "
        "More sensors, or runs at several levels, would tell."
    ]


def lost_peak(linear: Feedback, spectrum: Spectrum, data: Dataset) -> list[str]:
    """Says if a major resonance of the `linear` model, whose states have unit RMS, is far from every mode at rest."""
    values, frame = modal_frame(linear.step[:, : linear.size])
    shares = np.sqrt(np.bincount(members(values), ((linear.output[:, : linear.size] @ frame) ** 2).mean(0)))
    at_rest = np.array([abs(mode.exponent) for mode in spectrum.modes if not mode.artefact and mode.dimension == 2])
    for value in values[has_peak(values) & (shares > _MAJOR_SHARE)]:
        frequency = abs(exponent_of(value, data.dt))
        if not (np.abs(np.log(at_rest / frequency)) < np.log(_MOST_SHIFT)).any():
            return [
                f"The resonance near {hertz(frequency, data.time_unit)} Hz is no mode at rest, as when friction locks "
                "it, so it is not listed. Forecasts hold it, and order=1 gives its mean frequency and damping."
            ]
    return []


def _covariance(states: Array) -> Array:
    centred = states - states.mean(0)
    return centred.T @ centred / len(states)


def out_of_band(spectrum: Spectrum, excitation: Excitation, names: tuple[str, ...]) -> list[Doubt]:
    unreached = [
        j
        for j, mode in enumerate(spectrum.modes)
        if not mode.artefact
        and mode.damping_ratio < _RESONANT_DAMPING
        and not excitation.excites(mode.frequency * (spectrum.dt or 1.0))
    ]
    reason = (
        f"The inputs ({', '.join(map(repr, names))}) are too narrow in frequency to reach {named(unreached)}, so that "
        "is a guess. Excite it."
    )
    return [Doubt(j, 0.0, np.inf, reason) for j in unreached]
