"""Which states of a driven model are modes of the structure, and the doubts about those."""

import numpy as np

from ..._analysis.doubts import Doubt
from ..._linear.realisation import members
from ..._linear.spectrum import AUXILIARY, Mode, Spectrum, exponent_of, named
from ..._records.excitation import Excitation
from ..._types import Array
from .assemble import Modal, dimensions_of
from .simulation import Simulation
from .start import GLIDE

_RESONANT = 0.3  # the damping ratio up to which a mode makes a peak
_MAJOR = 0.1  # of a signal's RMS: a state without a peak that gives less is a filter, as of a sensor or a shaker
_SHADED = 0.1  # of a neighbour's RMS, below which a mode may be only that one's misfit
_CLEAR = 3.0  # times the misses' RMS, above which it is none
_SHOWS = 0.1  # of the misses' RMS, that a mode must give to some signal


def modes_of(modal: Modal, at: Simulation, excitation: Excitation, dt: float) -> tuple[list[Mode], list[Array]]:
    """Each with its coordinates. Those that only stand for a filter, an offset or modes out of band are artefacts."""
    member = members(modal.values)
    logs = np.log(modal.values + 1e-300)
    known = at.loss.sample.known
    output = modal.model.output
    parts = [np.flatnonzero(member == j) for j in range(len(logs))]
    sizes = np.array(
        [np.sqrt(np.diag(output[:, own] @ _covariance(modal.states[:, own]) @ output[:, own].T)) for own in parts]
    )
    peaked = (modal.values.imag > 0) & (-logs.real < _RESONANT * logs.imag)
    excited = np.array([excitation.excites(abs(log) if abs(log) < np.pi else np.pi) for log in logs])
    resonant = peaked & excited & (sizes > _SHOWS * np.sqrt(at.spread(known))).any(1)
    # Beside resonances, a state without a peak counts only if it is slower than they are, as an integrator is.
    slow = np.abs(logs) < np.abs(logs[resonant]).min(initial=np.pi) if resonant.any() else modal.values.real > 0
    major = (sizes > _MAJOR * at.loss.sample.signals.std(0)).any(1)
    listed = resonant | major & (slow & ~peaked | peaked & ~resonant.any() | excited & (-logs.real < logs.imag))
    if len(modal.model.forces):
        # What the feedback misses of a mode lies beside it, and a weak pole there takes that up.
        loudness = np.linalg.norm(sizes / np.sqrt(at.spread(known)), axis=1) / np.sqrt(len(output))
        beside = (np.abs(logs.imag[:, None] - logs.imag) < GLIDE * logs.imag) & (loudness[:, None] < _SHADED * loudness)
        listed &= ~((beside & peaked).any(1) & (loudness < _CLEAR))
    listed[sizes.max(1).argmax()] |= not listed.any()
    modes = []
    coordinates = []
    for value, dimensions, own, real in zip(modal.values, dimensions_of(modal.values), parts, listed, strict=True):
        exponent = exponent_of(abs(value) if len(dimensions) > 1 else value, dt)
        modes += [Mode(exponent, dimension, "" if real else AUXILIARY) for dimension in dimensions]
        coordinates += np.split(own, len(dimensions))
    return modes, coordinates


def _covariance(states: Array) -> Array:
    centred = states - states.mean(0)
    return centred.T @ centred / len(states)


def out_of_band(spectrum: Spectrum, excitation: Excitation, names: tuple[str, ...]) -> list[Doubt]:
    unreached = [
        j
        for j, mode in enumerate(spectrum.modes)
        if not mode.artefact
        and mode.damping_ratio < _RESONANT
        and not excitation.excites(mode.frequency * (spectrum.dt or 1.0))
    ]
    reason = (
        f"The inputs ({', '.join(map(repr, names))}) are too narrow in frequency to reach {named(unreached)}, so that "
        "is a guess. Excite it."
    )
    return [Doubt(j, 0.0, np.inf, reason) for j in unreached]
