"""Cutting a table into runs: by label, at restarts and gaps, and to a window of time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, floor

import numpy as np

from .._exceptions import DataError
from .._types import Array
from .columns import Roles, run_labels
from .table import Table

BLOCK = 2**18  # rows looked at together, so that a column on disk is never held whole. Budget.
_ROWS_A_LOSS = 2000  # a record that loses single rows more often needs the user's decision. Convention.
GAP = 1.75  # a step this many times the usual one has lost a row, and is no jitter. Empirical (files).
_ONE_LOST = 2.25  # it has lost only one below this, which lies as far above 2 as `GAP` lies below
_LONGEST_BRIDGED = 4.5  # in steps: resampling fills in up to three lost rows. Convention.


@dataclass(frozen=True, eq=False)
class Run:
    table: Table
    roles: Roles
    rows: range | Array
    skipped: int = 0  # samples cut from the start

    @property
    def values(self) -> Array:
        rows = self.rows
        if isinstance(rows, range):
            return self.table.values[rows.start :: rows.step][: len(rows)]
        return self.table.values[rows]

    @property
    def time(self) -> Array | None:
        return None if self.roles.time is None else self.values[:, self.roles.time]

    def place(self, row: int | np.integer) -> str:
        return self.table.place(int(self.rows[row]))

    def part(self, start: int, stop: int) -> "Run":
        return replace(self, rows=self.rows[start:stop], skipped=self.skipped + start)


def steps_of(time: Array) -> Iterator[tuple[int, Array]]:
    """Blocks of differences, each with the row that its first one leads to."""
    for first in range(0, len(time) - 1, BLOCK):
        yield first + 1, np.diff(np.asarray(time[first : first + BLOCK + 1], float))


def typical_step(time: Array) -> float:
    return float(np.median(next(steps_of(time))[1]))


def runs_of(table: Table, roles: Roles) -> tuple[list[Run], list[str]]:
    """The runs, and notes."""
    runs = [Run(table, roles, rows) for rows in _labelled(table, roles.run)]
    if roles.time is not None:
        table.numbers(roles.time)
        return [part for run in runs for part in _forward(run)], []
    starts = {int(run.rows[0]) for run in runs}
    return runs, [
        f"{table.place(row)} follows a blank or skipped line. Without a time column it is taken as the next sample. "
        "If a sample is missing there, write NaN; if a run begins, use a run column or another file."
        for row in table.pauses
        if row not in starts
    ][:1]


def _labelled(table: Table, column: int | None) -> list[range | Array]:
    """The rows of each run, in the order of first appearance."""
    if column is None:
        return [range(len(table.values))]
    labels = run_labels(table, column)
    edges = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1], True])
    distinct, first = np.unique(labels[edges[:-1]], return_index=True)
    if 2 * len(distinct) > len(labels):
        raise DataError(f"`run`: {table.title(column)} of {table.source} changes in most rows. Choose another column.")
    if len(distinct) == len(edges) - 1:
        return [range(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]
    return [np.flatnonzero(labels == label) for label in distinct[np.argsort(first)]]


def _forward(run: Run) -> list[Run]:
    """Parts in which time rises. It may begin again only where the file shows a pause."""
    time = np.asanyarray(run.time)
    if len(time) > 2 and all((steps < 0).all() for _, steps in steps_of(time)):  # the newest row is first
        return [replace(run, rows=run.rows[::-1])]
    edges = [0]
    pauses = set(run.table.pauses)
    for first, steps in steps_of(time):
        for row in first + np.flatnonzero(~((steps > 0) & (steps < np.inf))):
            before = time[row - 1]
            now = time[row]
            if not np.isfinite([before, now]).all():
                place = run.place(row - 1 if not np.isfinite(before) else row)
                raise DataError(f"{place}: the time is missing. Fill it in, or remove the row.")
            if now == before:
                raise DataError(
                    f"{run.place(row)}: the time {now:.10g} is repeated. Remove the row. If the stamps are too coarse "
                    "for the sampling, pass `dt` with `time=False`."
                )
            if run.rows[row] not in pauses:
                raise DataError(
                    f"{run.place(row)}: time goes back from {before:.10g} to {now:.10g}. If a new run begins, name "
                    "the column that tells the runs apart with `run`, or put a blank line before each."
                )
            edges.append(int(row))
    return [run.part(a, b) for a, b in zip(edges, [*edges[1:], len(time)], strict=True)]


def cut(run: Run, window: tuple[float, float], dt: float | None) -> Run:
    """The samples within the window, both ends included. `dt` is for a run without a time column."""
    time = run.time
    count = len(run.rows)
    if time is not None:
        slack = 1e-6 * typical_step(time) if count > 1 else 0.0
        return run.part(bisect_left(time, window[0] - slack), bisect_right(time, window[1] + slack))
    assert dt is not None
    low, high = np.clip((np.array(window) - run.table.start) / dt, -1, count)
    return run.part(max(ceil(low - 1e-6), 0), floor(high + 1e-6) + 1)


def bridged(run: Run) -> Run:
    """Fill in the odd single row that a logger has lost in a long record, from a spline through its neighbours."""
    from scipy.interpolate import make_interp_spline

    time = run.time
    if time is None or isinstance(time, np.memmap) or len(time) < _ROWS_A_LOSS:
        return run
    steps = np.diff(time) / typical_step(time)
    lost = np.flatnonzero(steps > GAP) + 1
    near = np.clip(lost[:, None] + np.arange(-3, 3), 0, len(time) - 1)
    alone = (np.diff(np.r_[-3, lost, len(time) + 3]) > 5).all() and np.isfinite(
        run.values[near][..., run.roles.channels]
    ).all()
    if not (0 < len(lost) <= len(time) / _ROWS_A_LOSS and steps.max() < _ONE_LOST and alone):
        return run
    weights = make_interp_spline([-3, -2, -1, 1, 2, 3], np.eye(6), 5)(0.0)
    rows = np.insert(np.asarray(run.rows), lost, np.asarray(run.rows)[lost])
    values = run.table.values[rows].astype(float)
    columns = np.array([run.roles.time, *run.roles.channels])
    values[np.ix_(lost + np.arange(len(lost)), columns)] = weights @ run.values[near][..., columns]
    table = replace(run.table, values=values, lines=None if run.table.lines is None else run.table.lines[rows])
    note = f"{run.place(lost[0])}: a row is missing before it. {len(lost)} such in all were interpolated."
    return Run(replace(table, notes=(note,)), run.roles, range(len(rows)), run.skipped)


def unbroken(run: Run, split: bool, resample: bool) -> list[Run]:
    """The run without gaps: in pieces if `split`, else whole or not at all."""
    time = run.time
    edges = {0, len(run.rows)}
    if time is not None:
        typical = typical_step(time)
        for first, steps in steps_of(time):
            for row in first + np.flatnonzero(steps > (_LONGEST_BRIDGED if resample else GAP) * typical):
                if not split:
                    raise DataError(
                        f"{run.place(row)}: time jumps from {time[row - 1]:.10g} to {time[row]:.10g}, where the usual "
                        f"step is {typical:.6g}. Pass `gaps='split'` to cut the run there"
                        + (
                            "."
                            if steps[row - first] > _LONGEST_BRIDGED * typical
                            else ", or `resample=True` to interpolate."
                        )
                    )
                edges.add(int(row))
    values = run.values
    if resample or not isinstance(values, np.memmap):  # a file on disk is checked as the fit reads it
        signals = values[:, run.roles.channels]
        for row, column in np.argwhere(np.isinf(signals) if split else ~np.isfinite(signals))[:1]:
            fault = "has no value. Fill it in, or pass `gaps='split'` to cut the run there"
            fault = fault if np.isnan(signals[row, column]) else "is infinite. Correct it, or write NaN for a gap"
            raise DataError(f"{run.place(row)}: {run.table.title(run.roles.channels[column])} {fault}.")
        if resample:  # a spline cannot pass through NaN
            missing = np.flatnonzero(np.isnan(signals).any(1))
            edges |= {*missing.tolist(), *(missing + 1).tolist()}
    ordered = sorted(edges)
    return [run.part(a, b) for a, b in zip(ordered[:-1], ordered[1:], strict=True) if b - a > 1]
