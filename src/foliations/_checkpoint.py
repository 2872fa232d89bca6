"""Checkpoints: a model file that also holds the journal of its fit."""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ._assemble import assemble
from ._exceptions import DataError
from ._fitting.main_foliation import Choice
from ._fitting.monitor import Monitor
from ._fitting.problem import Problem
from ._model import file
from ._model.record import Record
from ._plan import Runs
from ._records.raw import Raw
from ._types import Array
from ._version import __version__


def keep_checkpoints(
    path: str | os.PathLike[str], runs: Runs, problem: Problem, doubts: list[str], extra: object
) -> None:
    """Resume from `path` if it exists, and write it after every stage. `extra` is what else shapes the stages."""
    monitor, states, data = problem.monitor, problem.batch.states, runs.data

    def so_far() -> Record:
        main, *others = (monitor.current.get(m) or problem.linear_fit(m) for m in (problem.modes, *zip(problem.others)))
        return assemble(runs, problem, Choice(replace(main, converged=False), None, None), others, doubts)

    _keep(path, (data.pairs, states.shape, problem.modes, problem.options, data.dt, extra), states, monitor, so_far)


def keep_result(path: str | os.PathLike[str], raw: Raw, modes: tuple[int, ...], monitor: Monitor) -> None:
    """Amplitude laws take too little time to be worth resuming, so their checkpoint is only the finished model."""
    _keep(path, (raw.data.pairs, modes, raw.data.dt), raw.survey.runs[0].T, monitor, None)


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
        saved = file.read(path, "checkpoint")
        if saved is None or saved[0] != call or not np.allclose(saved[1], moments, rtol=1e-6, atol=0):
            raise DataError(
                f"checkpoint: {os.fspath(path)} is not from a fit of these data with these options and this release. "
                "It was left as it is. Delete it, or name another file."
            )
        monitor.journal = list(saved[2])

    def write(record: Record | None) -> None:
        if record is not None or so_far is not None:
            model = so_far() if record is None and so_far is not None else record
            file.write(path, {"model": model, "checkpoint": (call, moments, monitor.journal)})

    monitor.writer = write
