"""From the modes of a raw record to a candidate."""

from dataclasses import replace

import numpy as np

from ..._analysis.doubts import Doubt
from ..request import Candidate, Request
from .assemble import assemble_laws
from .modes import Ringdown

_IGNORED = ("harmonics", "client")


def fit_laws(ringdown: Ringdown, request: Request, state: bool) -> Candidate:
    """One foliation for each mode, with a narrow filter for its encoder and an amplitude law for its map.

    `state` says that one sample of the channels may be enough to encode.
    """
    chosen = request.selection.among(ringdown.spectrum, len(ringdown.modes), ringdown.strong[0])
    record = assemble_laws(ringdown, chosen, state, request.uncertainty)
    summary = replace(record.summary, notes=tuple(ringdown.notes))
    if request.monitor.stopped:
        doubt = "The fit was stopped before it converged, so modes may be missing, and the model may be poor."
        summary = replace(summary, converged=False, warnings=(doubt,))
    doubts = tuple(doubt for j in chosen for doubt in ringdown.doubts(j))
    reason = "its bend changes the motion by less than the model leaves unexplained, so the mode may well be linear"
    frail = tuple((Doubt(j, 0.0, np.inf, reason), ringdown.modes[j].bend) for j in chosen)
    return Candidate(replace(record, summary=summary, doubts=doubts), _IGNORED, decays=True, checked=True, frail=frail)
