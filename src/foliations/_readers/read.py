"""The public reader."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from .._checks import one_of, positive, real
from .._data.forcing import frequencies
from .._data.trajectories import Trajectories, dataset_of, start_phases, trajectories_of
from .._data.units import bracketed, factor, seconds_in, without_unit
from .._exceptions import DataError, warn
from .._types import Array
from .clock import on_one_clock
from .columns import Roles, assign, with_inputs
from .formats import tables_of
from .runs import Run, bridged, cut, runs_of, unbroken
from .table import Table
from .timing import timed

_MOST_NOTES = 10  # warnings from one call. Convention.
_CHECKED_PAIRS = 2**16  # pairs of samples in which a whole one is sought. Budget.
_CHECKED_STEPS = 2**12  # steps in each stretch of those. Budget.


def read(
    *paths: str | os.PathLike[str],
    dt: float | None = None,
    forcing_frequency: float | Sequence[float] | None = None,
    phase: Any = None,
    parameter: Any = None,
    channels: int | str | Sequence[int | str] | None = None,
    time: int | str | bool | None = None,
    run: int | str | bool | None = None,
    window: tuple[float | None, float | None] | None = None,
    gaps: str = "error",
    resample: bool = False,
    variable: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    inputs: int | str | Sequence[int | str] | None = None,
) -> Trajectories:
    """Read runs from text, .xlsx, .lvm, .tdms, .uff, .wav, .npy, .npz, .mat or HDF5 files.

    A column is given by its name, or by its number in the file counted from 0.

    Parameters
    ----------
    *paths : str or path-like
        The files. Each begins a new run, and is converted to the first one's units.
    dt : float, optional
        The time between samples, for files without times. With `resample` it is the step to interpolate to.
    forcing_frequency : float or tuple of float, optional
        Up to three frequencies of a steady forcing, in radians per unit of the files' time.
    phase : array_like, optional
        The forcing's phase in radians at time 0, for all runs or for each.
    parameter : array_like or str, optional
        Each run's value of a constant parameter, as for `Trajectories`, or the names of one or two columns.
    channels : int, str or sequence of them, optional
        The columns that hold the signals. The default is every column of numbers that has no other role.
    time, run : int, str or bool, optional
        The column of times, and the one that tells runs apart. By default they are recognised. `time=False`
        ignores the times in favour of `dt`. The groups, structures or records of a TDMS, HDF5, MATLAB or universal
        file are runs with `run=True`, and sensors with `run=False`.
    window : tuple of (float or None), optional
        The first and the last time to keep of each run, in the files' unit. None leaves an end open.
    gaps : {"error", "split"}
        Whether missing values and rows are refused, or cut a run in two.
    resample : bool
        Whether to interpolate uneven or unequal sampling to one step.
    variable : str or sequence of str, optional
        The arrays to take from a .mat, .npz or HDF5 file, the sheets of a workbook, or the groups of a TDMS file.
    decimal, encoding : str, optional
        The decimal mark, "." or ",", and the code page of a text file that does not show them.
    inputs : int, str or sequence of them, optional
        The columns that hold a measured excitation, such as a shaker's force.

    Returns
    -------
    Trajectories
        The runs, with the channels' names and units. Time keeps the unit of the first file.

    Raises
    ------
    DataError
        If a file is damaged or can be read in two ways. The message names the option that settles it.
    OSError
        If a file cannot be opened.

    Warns
    -----
    FoliationWarning
        For whatever was skipped or guessed among the samples.

    Examples
    --------
    >>> time = 0.01 * np.arange(200)
    >>> np.savetxt("decay.csv", np.c_[time, np.cos(40 * time)], delimiter=",", header="time (s),tip (mm)")
    >>> data = fl.read("decay.csv")
    >>> data.channels, round(data.dt, 6)
    (('tip (mm)',), 0.01)
    """
    dt = None if dt is None else positive("dt", dt)
    rates = frequencies(forcing_frequency)
    split = one_of("gaps", gaps, "error", "split") == "split"
    limits = _limits(window)
    decimal = None if decimal is None else one_of("decimal", decimal, ".", ",")
    in_columns = parameter is not None and all(isinstance(key, str) for key in _listed(parameter) or [0])
    driving = _listed(inputs) or []
    apart = run if isinstance(run, bool) else None
    notes: list[str] = []
    runs: list[Run] = []
    units: list[str] = []  # the first that is given for the time, each channel and each parameter
    for path in _paths(paths):
        for table in tables_of(path, _listed(variable), dt, decimal, encoding, apart):
            roles = assign(table, time, run, (_listed(parameter) or []) if in_columns else [], _listed(channels), split)
            roles = with_inputs(table, roles, driving)
            table, time_unit = timed(table, roles, dt)
            if runs and channels is None:
                roles = _matched(runs[0], table, roles)
            own = [time_unit, *map(table.unit, (*roles.channels, *roles.parameters))]
            units = [old or new or "" for old, new in zip_longest(units, own)]
            table = _converted(table, roles, time_unit, units)
            found, remarks = runs_of(table, roles)
            runs += found
            notes += [*table.notes, *roles.notes, *remarks]
    if runs and seconds_in(unit := units[0]) != 1:
        notes.append(f"Time is in {unit}, so `frequency` is in radians per {unit}. Figures in Hz allow for that.")
    owners = []
    pieces = []
    for index, whole in enumerate(runs):
        kept = whole if window is None else cut(whole, limits, dt or whole.table.step)
        if not (split or resample) and (mended := bridged(kept)) is not kept:
            kept = mended
            notes = [*notes, *mended.table.notes]
        parts = unbroken(kept, split, resample) if len(kept.rows) > 1 else []
        if not parts:
            notes.append(f"The run from {whole.place(0)} has fewer than two samples to use and was left out.")
        owners += [index] * len(parts)
        pieces += parts
    if not pieces:
        raise DataError(_nothing_left(runs[0], window, dt))
    signals, starts, step, remarks = on_one_clock(pieces, dt, resample, rates.max(initial=0.0))
    phases = start_phases(phase, len(runs), len(rates))[owners] + starts[:, None] * rates
    if parameter is not None:
        parameter = np.array([_held(p) for p in pieces]) if in_columns else _per_run(parameter, len(runs))[owners]
    first = runs[0]
    data = Trajectories(
        signals,
        step,
        forcing_frequency=forcing_frequency,
        phase=phases if len(rates) else None,
        parameter=parameter,
        channels=[first.table.name(column) or f"x{k}" for k, column in enumerate(first.roles.channels)],
        gaps=gaps,
    )
    if split and not dataset_of(data).sample(_CHECKED_PAIRS, _CHECKED_STEPS).pairs:
        raise DataError("`gaps='split'` leaves no two whole samples in a row. Choose `channels` that have fewer gaps.")
    distinct = list(dict.fromkeys(notes + remarks))
    for note in distinct[:_MOST_NOTES]:
        warn(note)
    if len(distinct) > _MOST_NOTES:
        warn(f"{len(distinct) - _MOST_NOTES} more warnings about these files are not shown.")
    known = replace(dataset_of(data), units=tuple(units[1 : 1 + len(data.channels)]), time_unit=units[0])
    known = replace(known, starts=starts, phase_given=phase is not None)
    return trajectories_of(known.with_inputs_in(tuple(range(known.signals))[-len(driving) :]) if driving else known)


def _listed(value: Any) -> list[Any] | None:
    return None if value is None else list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _paths(paths: tuple[Any, ...]) -> list[str]:
    if len(paths) == 1 and np.iterable(paths[0]) and not isinstance(paths[0], str | bytes | np.ndarray):
        paths = tuple(paths[0])
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise DataError("paths must be one or more file names. For arrays in memory, use Trajectories(states, dt).")
    return [os.fspath(path) for path in paths]


def _limits(window: Any) -> tuple[float, float]:
    ends = _listed(window) or [None, None]
    if len(ends) == 2:
        low, high = (
            far if e is None else real("window", e).item() for e, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise DataError(f"`window` must be a start and a later stop, but is {window!r:.60}.")


def _matched(first: Run, table: Table, roles: Roles) -> Roles:
    """The roles with the channels in the order of the first file's."""
    wanted, own = (
        [without_unit(t.name(k)) for k in r.channels] for t, r in ((first.table, first.roles), (table, roles))
    )
    if len(own) == len(wanted) and (own == wanted or not any(own) or not any(wanted)):
        return roles
    if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
        return replace(roles, channels=tuple(roles.channels[own.index(name)] for name in wanted))
    ours, theirs = (", ".join(map(t.title, r.channels[:8])) for t, r in ((table, roles), (first.table, first.roles)))
    raise DataError(
        f"{table.source} has the channels {ours}, but {first.table.source} has {theirs}. Choose those that they share "
        "with `channels`, by name or by number."
    )


def _converted(table: Table, roles: Roles, time_unit: str, units: list[str]) -> Table:
    """The table in the earlier files' `units`."""
    factors: dict[int | None, float] = {}
    for column, wanted in zip((roles.time, *roles.channels, *roles.parameters), units, strict=False):
        unit = (
            time_unit if column is None or column == roles.time else table.unit(column) or bracketed(table.name(column))
        )
        if (found := factor(unit, wanted)) is None:
            raise DataError(
                f"{table.source} has {'the step' if column is None else table.title(column)} in {unit!r}, but an "
                f"earlier file has it in {wanted!r}. These do not convert. Save both in one unit."
            )
        factors[column] = found
    if all(value == 1 for value in factors.values()):
        return table
    values = table.values * [factors.get(k, 1.0) for k in range(table.width)]
    clock = factors.get(None, 1.0)
    return replace(table, values=values, step=table.step and table.step * clock, start=table.start * clock)


def _held(run: Run) -> Array:
    """The values of the parameter columns, which must not change within a run."""
    values = np.asarray(run.values[:, run.roles.parameters], float)
    for row, column in np.argwhere(values != values[0])[:1]:
        raise DataError(
            f"{run.place(row)}: the parameter in {run.table.title(run.roles.parameters[column])} is missing or changes "
            "within a run. Make it constant, or pass each run's value as `parameter`."
        )
    return values[0]


def _per_run(parameter: Any, runs: int) -> Array:
    values = np.atleast_1d(real("parameter", parameter))
    if len(values) != runs:
        raise DataError(f"`parameter` has {len(values)} value(s), but the files hold {runs} run(s). Give one for each.")
    return values


def _nothing_left(run: Run, window: Any, dt: float | None) -> str:
    if window is None:
        return f"{run.table.source} has no two samples in a row. It needs one row for each sample."
    step = dt or run.table.step or 0.0
    time = run.time
    low, high = (run.table.start, run.table.start + step * (len(run.rows) - 1)) if time is None else time[[0, -1]]
    return f"`window` leaves no samples: the first run of {run.table.source} lasts from {low:.14g} to {high:.14g}."
