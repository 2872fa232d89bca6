"""A model's error at each sample of a recording, as rows (amplitude, error), a part of the data at a time."""

from collections.abc import Iterator

import numpy as np

from .._algebra.norms import norms
from .._data.batch import spread
from .._data.dataset import Dataset
from .._exceptions import DataError
from .._types import Array
from .arguments import parameter_values
from .checked import require_step
from .forecast import follow, shortest_history
from .record import Record
from .recorded import unbroken

_MOST_VALUES = 2**25  # numbers in all the windows that are compared. Budget.
_CHUNK_VALUES = 2**21  # numbers that are processed together. Budget.
_FEWEST_COLUMNS = 16  # a simulated sample counts as at least so many of them. Budget.
_POWER_FLOOR = 1e-8  # of a run's largest power, in a relative error's denominator. Empirical (shaker).


def errors_of(record: Record, data: Dataset) -> Iterator[Array]:
    """Yield the errors of one step where the samples give the state, and otherwise those of a simulation."""
    if not record.reduction.encodes_runs:
        return _simulation_errors(record, data)
    return _window_errors(record, data) if record.windowed and record.span is None else _pair_errors(record, data)


def _window_errors(record: Record, data: Dataset) -> Iterator[Array]:
    for x, y, theta in _windows(record, data):
        amplitude, error = record.reduction.relative_error(x, y, theta)
        copies = record.reduction.torus(theta[:1]).shape[1] / len(record.channels)
        yield np.array([amplitude / np.sqrt(copies), error])  # in the user's channels


def _pair_errors(record: Record, data: Dataset) -> Iterator[Array]:
    require_step(record)
    for chunk in (data.embed(len(record.delays), record.delays[1]) if record.windowed else data).chunks():
        batch = chunk.load()
        rows = batch.followed()
        values = np.repeat(data.parameter[batch.runs], batch.lengths - 1, 0)
        groups, member = np.unique(values, axis=0, return_inverse=True) if record.span else ([None], 0 * rows)
        part = np.empty((2, len(rows)))
        for k, value in enumerate(groups):
            fixed = record if value is None else record.at(parameter_values(record.span, value))
            use = rows[member.ravel() == k]
            x = batch.states[use]
            y = batch.states[use + 1]
            theta = batch.phases[use]
            part[:, member.ravel() == k] = fixed.reduction.relative_error(x, y, theta)
        part[0] /= np.sqrt(len(record.delays)) if record.windowed else 1.0  # in the user's channels
        yield part


def _windows(record: Record, data: Dataset) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (states, their successors, their phases) of a windowed model, thinned evenly if they are very many."""
    delays = np.array(record.delays)
    history = record.summary.history
    share = min(_MOST_VALUES / (max(data.pairs, 1) * record.state_size), 1.0)
    found = False
    for run in range(len(data)):
        signals, phase = data.run(run)
        rows = unbroken(signals, history + 1)
        rows = rows[spread(len(rows), int(np.ceil(share * len(rows))))]
        for part in np.array_split(rows, len(rows) * record.state_size // _CHUNK_VALUES + 1) if len(rows) else []:
            x, y = (signals[part[:, None] + delays + k].reshape(len(part), -1) for k in (0, 1))
            found = True
            yield x, y, np.zeros((len(part), 0)) if phase is None else phase[part].reshape(len(part), -1)
    if not found:
        raise DataError(f"data have no {history + 1} successive samples, which this model needs. Pass longer runs.")


def _simulation_errors(record: Record, data: Dataset) -> Iterator[Array]:
    """Yield the errors of a simulation from the first samples of each long piece of the data."""
    from scipy.ndimage import uniform_filter1d

    reduction = record.reduction
    given = shortest_history(record)
    found = False
    rest = reduction.torus(np.zeros((1, 0)))[:, : data.signals]
    for piece in data.pieces(_CHUNK_VALUES // max(data.signals, _FEWEST_COLUMNS)):
        batch = data.chunk(piece[None]).recorded()
        for y, u in zip(*(np.split(values, batch.edges[1:-1]) for values in (batch.states, batch.inputs)), strict=True):
            if len(y) > given:
                path = follow(record, y[:given], len(y) - given, None, u)
                found = True
                residual = norms(y[path.first :] - reduction.decode(path.z, path.phases, path.taps))
                power = uniform_filter1d(norms(y[path.first :] - rest) ** 2, given // 2)
                amplitude = np.sqrt(np.maximum(power, _POWER_FLOOR * power.max()) + 1e-300)
                yield np.array([amplitude, residual / amplitude])
    if not found:
        raise DataError(f"data have no {given + 1} successive samples, which this model needs. Pass longer runs.")
