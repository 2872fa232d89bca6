"""From the modes of a raw record to a candidate."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._analysis.doubts import Doubt
from ..._data.dataset import Dataset
from ..._data.units import hertz
from ..._exceptions import DataError, listed
from ..._records.raw import read_raw
from ..request import Candidate, Request
from .all_data import with_all_data
from .ambient import ambient_modes, ambient_separation
from .assemble import assemble_laws
from .modes import Ringdown
from .separation import separation_of

_AMBIENT = (
    "The motion looks ambient, so these are its linear modes, on the assumption that broadband random forces drive it. "
    "They say nothing of amplitude, and no forecast can follow such motion. For backbones, record a free decay or pass "
    "the force as `inputs`."
)


def fit_laws(ringdown: Ringdown, request: Request, state: bool) -> Candidate:
    """Build a candidate with one foliation for each mode: a narrow filter as encoder, and an amplitude law as map.

    `state` says that one sample of the channels may be enough to encode.
    """
    ringdown = with_all_data(ringdown, request, separation_of, events=True)
    chosen = request.selection.among(ringdown.spectrum, len(ringdown.modes), ringdown.strong[0])
    record = assemble_laws(ringdown, chosen, state, request.uncertainty)
    summary = replace(record.summary, notes=tuple(ringdown.notes))
    doubts = tuple(doubt for j in chosen for doubt in ringdown.doubts(j))
    reason = "its bend changes the motion by less than the model leaves unexplained, so the mode may well be linear"
    frail = tuple((Doubt(j, 0.0, np.inf, reason), ringdown.modes[j].bend) for j in chosen)
    return Candidate(
        replace(record, summary=summary, doubts=doubts), _ignored(ringdown), decays=True, checked=True, frail=frail
    )


def fit_ambient(data: Dataset, request: Request) -> Candidate:
    """Build the same kind of candidate as `fit_laws` from ambient motion, with a constant law for each mode."""
    notify = partial(request.monitor.heartbeat, "ambient modes")
    raw = read_raw(data, events=False)
    found = None if raw is None else ambient_modes(raw, notify)
    if found is None:
        raise DataError("data show no mode.")
    ringdown = with_all_data(found.modes, request, ambient_separation, events=False)
    peaks = ringdown.separation.unclear
    chosen = request.selection.among(ringdown.spectrum, len(ringdown.modes), ringdown.strong[0])
    record = assemble_laws(ringdown, chosen, False, request.uncertainty)
    errors = [mode.slowest[1] / -mode.exponent.real for j, mode in enumerate(ringdown.modes) if j in chosen]
    notes = [_AMBIENT, f"The damping has a standard error of up to {max(errors):.0%}. A longer record lowers it."]
    if found.tones:
        notes.append(f"The peaks at {_places(found.tones, data)} Hz do not decay within the record, so are no modes.")
    lost = f"The peaks at {_places(peaks, data)} Hz remain unexplained, so modes may be missing. Record for longer."
    warnings = (lost,) if peaks else ()
    summary = replace(record.summary, notes=tuple(notes), warnings=warnings, loss=None, window=None)
    doubts = tuple(Doubt(j, 0.0, np.inf, _AMBIENT) for j in chosen)
    record = replace(record, summary=summary, doubts=doubts, unexplained=tuple(peak / data.dt for peak in peaks))
    return Candidate(record, _ignored(ringdown), ambient=True)


def _ignored(ringdown: Ringdown) -> tuple[str, ...]:
    """The options that this method does not use. A record that fits in one survey leaves no work for a cluster."""
    return ("harmonics", "client") if ringdown.raw.whole else ("harmonics",)


def _places(rates: tuple[float, ...], data: Dataset) -> str:
    return listed([hertz(rate / data.dt, data.time_unit) for rate in sorted(rates)])
