"""Checkpoints: a model file that also holds the journal of its fit."""

import os
from dataclasses import fields

import numpy as np

from .._exceptions import DataError
from .._methods.foliation.steps import JOURNALLED
from .._methods.request import Request
from .._model import file
from .._model.record import Record
from .._model.schema import KINDS, Kind
from .._version import __version__
from .recording import Recording
from .widen import in_users_terms

_SAME_DATA = 1e-6  # the relative difference of moments within which the data are the checkpoint's. Empirical (states).
# A journal is read only by the release that wrote it, so its kinds may follow the code.
_KINDS = KINDS | {
    f"journal {cls.__name__}": Kind(cls, " ".join(field.name for field in fields(cls))) for cls in JOURNALLED
}


def keep_checkpoints(path: str | os.PathLike[str], recording: Recording, request: Request) -> None:
    """Resume from `path` if it exists, and write it after every stage.

    Amplitude laws and driven maps have no stages worth resuming, so their checkpoint is only the finished model.
    """
    data = recording.data
    monitor = request.monitor
    call = repr(
        (__version__, data.pairs, data.channels, data.dt, data.rates.tolist(), request.selection, request.options)
    )
    # Moments rather than a hash, so that another machine's rounding does not forbid resuming.
    signals = np.nan_to_num(np.vstack([np.zeros((4, data.signals)), *(run.signals for run in recording.runs)]))
    moments = np.concatenate([(part**2).mean(0) for part in np.array_split(signals, 4)])
    if os.path.exists(path):
        saved = file.read(path, "checkpoint", _KINDS)
        if saved is None or saved[0] != call or not np.allclose(saved[1], moments, rtol=_SAME_DATA, atol=0):
            raise DataError(
                f"checkpoint: {os.fspath(path)} is not from a fit of these data with these options and this release. "
                "It was left as it is. Delete it, or name another file."
            )
        monitor.journal = list(saved[2])

    def write(record: Record) -> None:
        model = in_users_terms(record, recording)
        file.write(path, {"model": model, "checkpoint": (call, moments, monitor.journal)}, _KINDS)

    monitor.writer = write
