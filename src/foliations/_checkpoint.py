"""Checkpoints: a model file that also holds the journal of its fit."""

import os
from dataclasses import replace

import numpy as np

from ._assemble import assemble
from ._data.trajectories import Trajectories
from ._exceptions import DataError
from ._fitting.main_foliation import Choice
from ._fitting.problem import Problem
from ._model import file
from ._model.record import Record
from ._version import __version__


def keep_checkpoints(
    path: str | os.PathLike[str], data: Trajectories, problem: Problem, notes: list[str], extra: object
) -> None:
    """Resume from `path` if it exists, and write it after every stage. `extra` is what else shapes the stages."""
    monitor, states = problem.monitor, problem.batch.states
    call = repr((__version__, data.pairs, states.shape, problem.modes, problem.options, data.dt, extra))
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
        if record is None:
            main, *others = (
                monitor.current.get(m) or problem.linear_fit(m) for m in (problem.modes, *zip(problem.others))
            )
            record = assemble(data, problem, Choice(replace(main, converged=False), None, None), others, notes)
        file.write(path, {"model": record, "checkpoint": (call, moments, monitor.journal)})

    monitor.writer = write
