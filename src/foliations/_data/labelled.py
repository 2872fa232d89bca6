"""pandas and xarray objects, with their names and times. Neither library is imported."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._exceptions import DataError, warn
from .._types import Array
from .time_units import clock_unit, names_time
from .units import factor, names_run, seconds_in, unit_in

JITTER = 0.1  # time stamps within this share of a step from a line are those of an even clock. Empirical (files).
_MATCHES_DT = 0.01  # the relative difference within which the times' step is the user's dt. Empirical (files).
_SAME_STEP = 2e-4  # the relative range within which the runs' steps are one. Empirical (files).


@dataclass(frozen=True, eq=False)
class Labelled:
    values: Array
    names: tuple[str, ...] | None
    units: tuple[str, ...]
    time: Array | None
    time_unit: str
    doubt: str  # why the times give no step


def is_labelled(value: Any) -> bool:
    return type(value).__module__.split(".")[0] in ("pandas", "xarray")


def labelled_runs(states: Any) -> list[Labelled] | None:
    """Return the runs in the first one's order of channels, or None unless they are pandas or xarray objects."""
    objects = list(states) if isinstance(states, list | tuple) else [states]
    if not objects or not all(map(is_labelled, objects)):
        return None
    runs = [_labelled(frame, units) for item in objects for frame, units in _frames(item)]
    for k, run in enumerate(runs):
        names = runs[0].names
        if names and run.names and run.names != names and sorted(run.names) == sorted(names):
            order = [run.names.index(name) for name in names]
            units = tuple(run.units[j] for j in order)
            run = runs[k] = replace(run, values=run.values[:, order], names=names, units=units)
        if any(factor(own, first) != 1 for own, first in zip(run.units, runs[0].units, strict=False)):
            raise DataError(f"states: run {k} has the units {run.units}, but run 0 has {runs[0].units}. Convert it.")
    return runs


def _frames(item: Any) -> list[tuple[Any, dict[Any, str]]]:
    """Return each run as a data frame, with the units that its attributes give."""
    if not hasattr(item, "dims"):
        frame = item.to_frame() if item.ndim == 1 else item
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame
        label = next((name for name in frame.columns if names_run(str(name))), None)
        runs = [frame] if label is None else [run.drop(columns=label) for _, run in frame.groupby(label, sort=False)]
        return [(run, {}) for run in runs]
    dims = list(item.dims)
    time = next((d for d in dims if names_time(str(d))), dims[len(dims) == 3])
    units = {None: item[time].attrs.get("units", "")}
    if hasattr(item, "data_vars"):
        others = [d for d in dims if d != time]
        if len(others) > 1:
            raise DataError(f"states has the dimensions {dims}. A Dataset may have time, and one more for the runs.")
        units |= {name: item[name].attrs.get("units", "") for name in item.data_vars}
        runs = [item.isel({others[0]: k}) for k in range(item.sizes[others[0]])] if others else [item]
        return [(run.reset_coords(drop=True).to_dataframe(), units) for run in runs]
    across = next((d for d in dims if names_run(str(d))), dims[0] if len(dims) > 2 and dims[0] != time else None)
    rest = [d for d in dims if d not in (time, across)]
    item = item.stack(channel=rest, create_index=False) if len(rest) > 1 else item  # as a picture's pixels
    runs = [item] if across is None else [item.isel({across: k}) for k in range(item.sizes[across])]
    frames = [run.transpose(time, ...).to_pandas() for run in runs]
    frames = [frame.to_frame(item.name or 0) if frame.ndim == 1 else frame for frame in frames]
    return [(frame, units | dict.fromkeys(frame.columns, item.attrs.get("units", ""))) for frame in frames]


def _labelled(frame: Any, units: dict[Any, str]) -> Labelled:
    clock = frame.index
    for name in frame.columns:
        column = frame[name]
        if column.ndim == 1 and (names_time(str(name)) or column.dtype.kind in "mM") and column.is_monotonic_increasing:
            clock = column
            frame = frame.drop(columns=name)
            break
    doubt = ""
    time: Array | None
    if clock.dtype.kind in "mM":
        elapsed = clock - np.asarray(clock, object)[0] if clock.dtype.kind == "M" else clock
        time = np.asarray(elapsed) / np.timedelta64(1, "s")
        unit = "s"
    else:  # whole numbers only count the rows, unless they are called time
        timed = clock.dtype.kind == "f" or clock.dtype.kind in "iu" and names_time(str(clock.name))
        time = np.asarray(clock, float) if timed else None
        unit, doubt = _unit_of_clock(str(clock.name or ""), units.get(None, ""), time)
    try:
        values = (
            frame.to_numpy(float, na_value=np.nan) if "c" not in {t.kind for t in frame.dtypes} else frame.to_numpy()
        )
    except (TypeError, ValueError) as error:
        raise DataError(f"states has a column that holds no numbers ({error}). Drop it first.") from None
    names = tuple(map(str, frame.columns)) if any(isinstance(name, str) for name in frame.columns) else None
    return Labelled(values, names, tuple(units.get(n) or unit_in(str(n)) for n in frame.columns), time, unit, doubt)


def _unit_of_clock(name: str, stated: str, time: Array | None) -> tuple[str, str]:
    """Return (the unit of time, ""), or else ("", why the times cannot be used)."""
    try:
        unit, note = clock_unit("states: the time", name, stated, np.zeros(0) if time is None else time)
    except DataError as doubt:
        return "", str(doubt)
    if note:
        warn(note)
    return unit, ""


def unit_of(dt: float, runs: list[Labelled]) -> str:
    """Return the unit of the step `dt` that the user gave, as the runs' own times tell it, or "" if they do not."""
    try:
        step = step_of(runs)
        unit = runs[0].time_unit
    except DataError:
        return ""
    for own, name in ((step, unit), (step * seconds_in(unit), "s")):
        if abs(own / dt - 1) < _MATCHES_DT:
            return name
    warn(
        f"dt is {dt:.6g}, but the times of the states step by {step:.6g}. They were ignored. Leave dt out to use them."
    )
    return ""


def step_of(runs: list[Labelled]) -> float:
    """The one step that the runs' times share."""
    steps = []
    for k, run in enumerate(runs):
        if run.time is None or len(run.time) < 2:
            raise DataError(f"dt is needed, because run {k} has no times. Pass it, or give the run a time column.")
        if run.doubt:
            raise DataError(f"{run.doubt} If the samples are evenly spaced in time, pass their step as dt.")
        rows = np.arange(len(run.time))
        line = np.polyfit(rows, np.nan_to_num(run.time - run.time[0]), 1)
        if not np.abs(run.time - run.time[0] - np.polyval(line, rows)).max() < JITTER * line[0]:
            raise DataError(
                f"states: the times of run {k} are uneven. Resample it, or reindex it so that missing rows are NaN "
                "and pass gaps='split'."
            )
        steps.append(line[0] * (factor(run.time_unit, runs[0].time_unit) or 1.0))
    if np.ptp(steps) > _SAME_STEP * steps[0]:
        raise DataError(f"states: the runs' steps range from {min(steps):.8g} to {max(steps):.8g}. Resample them.")
    return float(f"{np.mean(steps):.12g}")
