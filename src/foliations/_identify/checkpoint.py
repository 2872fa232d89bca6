"""Checkpoints: a model file that also holds the journal of its fit."""

import os
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from .._data.dataset import Dataset
from .._exceptions import DataError
from .._fitting.foliation import Foliation, Layout
from .._fitting.gauss_newton import Fit
from .._fitting.losses import Fade, Loss
from .._fitting.main_foliation import Choice
from .._fitting.monitor import Monitor
from .._fitting.problem import Problem
from .._model import file
from .._model.record import Record
from .._model.schema import KINDS, Kind
from .._records.components import Components
from .._records.prepared import Prepared
from .._types import Array
from .._version import __version__
from .assemble import assemble
from .widen import widened

# A journal is read only by the release that wrote it, so its kinds may follow the code.
_KINDS = KINDS | {
    f"journal {cls.__name__}": Kind(cls, " ".join(field.name for field in fields(cls)))
    for cls in (Fade, Fit, Foliation, Layout, Loss)
}


def keep_checkpoints(
    path: str | os.PathLike[str], prepared: Prepared, problem: Problem, components: Components | None
) -> None:
    """Resume from `path` if it exists, and write it after every stage."""
    monitor, states, data = problem.monitor, problem.batch.states, prepared.data

    def so_far() -> Record:
        mains = [monitor.current.get(part.modes) or part.linear_fit(part.modes) for part in problem.parts]
        others = [monitor.current.get((j,)) or problem.linear_fit((j,)) for j in problem.others]
        choices = [Choice(replace(main, converged=False), None, None) for main in mains]
        return widened(assemble(prepared, problem, choices, others), components)

    _keep(path, (data.pairs, states.shape, problem.modes, problem.options, data.dt), states, monitor, so_far)


def keep_result(path: str | os.PathLike[str], data: Dataset, states: Array, choices: object, monitor: Monitor) -> None:
    """Amplitude laws and driven maps take too little time to resume, so their checkpoint is only the finished model."""
    _keep(path, (data.pairs, choices, data.dt), states, monitor, None)


def _keep(
    path: str | os.PathLike[str],
    what: tuple[object, ...],
    states: Array,
    monitor: Monitor,
    so_far: Callable[[], Record] | None,
) -> None:
    call = repr((__version__, *what))
    # Moments rather than a hash, so that another machine's rounding does not forbid resuming.
    moments = np.concatenate([(part**2).mean(0) for part in np.array_split(states, 4)])
    if os.path.exists(path):
        saved = file.read(path, "checkpoint", _KINDS)
        if saved is None or saved[0] != call or not np.allclose(saved[1], moments, rtol=1e-6, atol=0):
            raise DataError(
                f"checkpoint: {os.fspath(path)} is not from a fit of these data with these options and this release. "
                "It was left as it is. Delete it, or name another file."
            )
        monitor.journal = list(saved[2])

    def write(record: Record | None) -> None:
        if record is not None or so_far is not None:
            model = so_far() if record is None and so_far is not None else record
            file.write(path, {"model": model, "checkpoint": (call, moments, monitor.journal)}, _KINDS)

    monitor.writer = write
