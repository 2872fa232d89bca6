"""The unit of a table's time, and whether it has a step at all."""

from dataclasses import replace

import numpy as np

from .._data.time_units import Witness, clock_unit
from .._data.units import seconds_in
from .._exceptions import DataError
from .columns import Roles
from .table import StepUnknown, Table

_LEAST_STAMPS = 20  # distinct ones, whose span gives the step to within 5%


def timed(table: Table, roles: Roles, dt: float | None) -> tuple[Table, str]:
    """The table with any stated step in seconds, and the unit of its time. A given `dt` settles every doubt."""
    try:
        return _by_its_step(table, dt) if roles.time is None else _by_its_column(table, roles.time)
    except StepUnknown:
        raise
    except DataError as doubt:
        if dt:
            return table, ""
        remedy = "`dt`" if roles.time is None else "`dt` with `time=False`"
        raise DataError(
            f"{doubt} If the samples are evenly spaced in time, pass their step in seconds as {remedy}."
        ) from None


def _by_its_step(table: Table, dt: float | None) -> tuple[Table, str]:
    if table.step_fault:
        raise DataError(table.step_fault)
    if table.step is None:
        if dt:
            return table, table.step_unit
        raise StepUnknown(
            f"{table.source} has no column that is clearly time. Pass `dt`, or name the column with `time`."
        )
    unit = clock_unit(f"{table.source}: the axis", table.axis, table.step_unit, np.zeros(0))[0]
    size = seconds_in(unit)
    return replace(table, step=table.step * size, start=table.start * size), "s" if unit else ""


def _by_its_column(table: Table, column: int) -> tuple[Table, str]:
    if column in table.stamps:
        return table, "s"
    stated = (table.units[column].strip("()[] -") if table.units else "") or table.clock_unit
    subject = f"{table.source}: the time in {table.title(column)}"
    unit, note = clock_unit(subject, table.name(column), stated, table.values[:, column], _witness(table))
    return table.noting(note) if note else table, unit


def _witness(table: Table) -> Witness | None:
    """A computer stamps a device's rows in bursts, but over many rows it keeps time."""
    for column in table.stamps:
        stamps = table.values[:, column]
        if column not in table.faults and len(np.unique(stamps)) >= _LEAST_STAMPS:
            return Witness(float(np.ptp(stamps)) / (len(stamps) - 1), f"the stamps in {table.title(column)}")
    if table.step and table.step_unit:
        return Witness(table.step * seconds_in(table.step_unit), "the stated sampling")
    return None
