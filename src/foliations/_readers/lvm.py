"""LabVIEW measurement files: a file header, then segments that each have a header and rows."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from .._exceptions import DataError
from .cells import is_number
from .layout import Layout, split
from .runs import GAP
from .table import Table
from .text import read_body

_STREAM = 8  # further records, from which they are a buffer's blocks and not separate tests. Empirical (files).
_ENOUGH_DIGITS = 5  # significant digits with which a rounded step is within 0.005%. Convention.
_FIRST_LINES = 6  # lines of the header that show the separator, which LabVIEW names in its fourth


def is_lvm(lines: list[str]) -> bool:
    return lines[0].lstrip('"').lower().startswith("labview measurement")


def read_lvm(source: str, lines: list[str], dt: float | None) -> list[Table]:
    """One table for each stretch of segments that follow on from each other."""
    lines = _without_special_blocks(lines)
    separator = "\t" if any("\t" in line for line in lines[:_FIRST_LINES]) else ","
    heads = [line.split(separator, 1)[0].strip(' "').lower() for line in lines]
    starts = [k for k, head in enumerate(heads) if head == "x_value"]
    if not starts:
        raise DataError(f"{source} has no line that begins with X_Value, so it holds no data. Is it cut short?")
    fields: dict[str, list[str]] = {}
    stretches: list[list[Table]] = []
    done = 0
    for start in starts:
        _require_header(source, lines, range(done, start), separator)
        fields |= {heads[k]: split(lines[k], separator)[1:] for k in range(done, start) if heads[k]}
        later = (k for k in range(start + 1, len(lines)) if heads[k][:1] == "*" or _is_field(heads[k]))
        done = next(later, len(lines))
        if not any(line.strip(separator + " #") for line in lines[start + 1 : done]):
            continue
        names = tuple(name for name in split(lines[start], separator) if name and name.lower() != "comment")
        timed = fields.get("x_columns", ["one"])[0].lower() != "no"
        layout = Layout(separator, 1, len(names) + 1, tuple(range(not timed, len(names))), (*names, "Comment"))
        mark = "," if fields.get("decimal_separator", ["."])[0] == "," and separator != "," else None
        table = read_body(source, lines[start:done], layout, mark, start)
        table = replace(table, values=table.values[:, :-1], names=names, words={}, time=0 if timed else None)
        table = _with_units(table if timed else _with_step(table, fields, dt is None), fields)
        if len(records := _records(table, fields)) > 1:
            stretches += [[record] for record in records]
            continue
        table = records[0]
        if stretches and _continues(stretches[-1][-1], table):
            stretches[-1].append(table)
        else:
            stretches.append([table])
    _require_header(source, lines, range(done, len(lines)), separator)
    if not stretches:
        raise DataError(f"{source} has headers but no rows of numbers. Is it cut short?")
    return [_joined(parts) for parts in stretches]


def _without_special_blocks(lines: list[str]) -> list[str]:
    """Turn these lines into comments, so that line numbers hold."""
    kept = []
    inside = False
    for line in lines:
        inside = inside or line.startswith("***Start_Special")
        kept.append("#" if inside else line)
        inside = inside and not line.startswith("***End_Special")
    return kept if not inside else lines


def _require_header(source: str, lines: list[str], between: range, separator: str) -> None:
    for k in between:
        if (cells := list(filter(None, split(lines[k], separator)))) and all(map(is_number, cells)):
            raise DataError(
                f"{source}, line {k + 1} holds numbers, but no X_Value line leads to it. Correct the header."
            )


def _is_field(head: str) -> bool:
    """Whether a line opens the header of a segment."""
    return head in ("channels", "notes", "test_name", "test_numbers", "test_series", "uut_name", "x_value")


def _with_step(table: Table, fields: dict[str, list[str]], needed: bool) -> Table:
    steps, starts = ([c.replace(",", ".") for c in fields.get(key, []) if is_number(c)] for key in ("delta_x", "x0"))
    if len(set(map(float, steps))) > 1:
        raise DataError(f"{table.source}: the channels differ in Delta_X, so they share no clock. Save them apart.")
    if not steps or float(steps[0]) <= 0:
        return table
    written = Decimal(steps[0])
    if needed and len(written.as_tuple().digits) < _ENOUGH_DIGITS and len(written.normalize().as_tuple().digits) > 2:
        table = table.noting(
            f"{table.source} gives the step only as Delta_X = {steps[0]}. If that is rounded, pass `dt`."
        )
    return replace(table, step=float(written), start=float(starts[0]) if starts else 0.0)


def _with_units(table: Table, fields: dict[str, list[str]]) -> Table:
    labels = iter(fields.get("y_unit_label", []))
    units = tuple("s" if name.lower() == "x_value" else next(labels, "") for name in table.names)
    return replace(table, units=units, step_unit="s")


def _records(table: Table, fields: dict[str, list[str]]) -> list[Table]:
    """Under one header, LabVIEW adds further records with no mark. Only times can say whether they follow on."""
    size = int(next((cell for cell in fields.get("samples", []) if cell.isdecimal()), 0))
    edges = range(size, len(table.values), size) if size > 1 else range(0)
    if table.time is not None or not edges:
        return [replace(table, pauses=(*table.pauses, *edges))]
    found = f"{table.source} holds {len(edges) + 1} records of {size} samples under one header, with no times."
    if len(edges) >= _STREAM:
        return [table.noting(f"{found} They were joined, as the blocks of one recording.")]
    lines = np.asarray(table.lines)
    table = table.noting(f"{found} Each was taken as a run.")
    return [
        replace(table, values=table.values[k : k + size], lines=lines[k : k + size], pauses=()) for k in (0, *edges)
    ]


def _continues(before: Table, after: Table) -> bool:
    if (before.names, before.step, before.time) != (after.names, after.step, after.time):
        return False
    if before.step is None:  # a time column that starts again is cut later
        if before.time is None or len(before.values) < 2:
            return before.time is not None
        return not after.values[0, 0] - before.values[-1, 0] > GAP * (before.values[-1, 0] - before.values[-2, 0])
    drift = len(before.values) * 5e-7  # LabVIEW writes Delta_X with six decimals
    return abs(after.start - before.start - len(before.values) * before.step) < 0.5 * before.step + drift


def _joined(parts: list[Table]) -> Table:
    edges = np.cumsum([0] + [len(part.values) for part in parts]).tolist()
    pauses = {edge + row for edge, part in zip(edges, parts, strict=False) for row in (0, *part.pauses)} - {0}
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        lines=np.concatenate([np.asarray(part.lines) for part in parts]),
        faults={k: fault for part in reversed(parts) for k, fault in part.faults.items()},
        notes=tuple(note for part in parts for note in part.notes),
        pauses=tuple(sorted(pauses)) if parts[0].time is not None else (),
    )
