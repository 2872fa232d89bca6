"""From signals and their measured inputs to a candidate."""

import numpy as np

from ..._data.dataset import Dataset
from ..._data.runs import Run
from ..._records.excitation import read_excitation
from ..request import Candidate, Request
from .assemble import assemble_driven
from .search import search_driven

_IGNORED = ("harmonics", "encoder", "encoder_order", "complement_order", "complement_map_order", "client")


def fit_driven(data: Dataset, request: Request) -> Candidate:
    """One map for all the modes, fitted for its simulation error."""
    excitation = read_excitation(data)
    fit = search_driven(excitation.sample, request.options.orders[1], request.monitor)
    record, rehearsal = assemble_driven(data, excitation, fit, request.selection, request.uncertainty)
    held = fit.held_pieces
    signals = np.split(excitation.mean + held.states @ excitation.shapes, held.edges[1:-1])
    inputs = np.split(excitation.rest + held.inputs * excitation.scale, held.edges[1:-1])
    none = np.zeros(0)
    runs = tuple(Run(k, y, none, none, u) for k, y, u in zip(held.runs.tolist(), signals, inputs, strict=True))
    return Candidate(record, _IGNORED + ("loss",) * (request.options.loss == "step"), rehearsal, runs)
