"""Writing a model for other programs, by the suffix of the file's name."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .._data.units import hertz
from .._exceptions import DataError
from .._export import c_source, fmu
from .._export.description import Description
from .._reduced.compiled import Wanted
from .atomic import replacing
from .checked import require_step
from .modal_files import TABLES
from .record import Record


def export(record: Record, path: Any) -> list[Path]:
    """Write the files for this path, and return their names. All contents are made before any file is touched."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a file, such as 'rom.c', but is {path!r:.60}.")
    target = Path(path)
    if target.suffix.lower() in TABLES:
        contents = {target: TABLES[target.suffix.lower()](record)}
    elif target.suffix in (".c", ".fmu"):
        contents = _code(record, target)
    else:
        raise DataError(
            "path must end in .c for C source, in .fmu for an FMI unit, or in .csv or .uff for the modal table, but "
            f"is {str(path)!r}."
        )
    with ExitStack() as stack:
        for name, content in contents.items():
            file = stack.enter_context(replacing(name))
            file.write(content)
            file.flush()  # a full disk must show before either file is replaced
    return list(contents)


def _code(record: Record, target: Path) -> dict[Path, bytes]:
    c_source.require_stem(target.stem)
    if target.suffix == ".fmu":
        require_step(record)
        compiler = fmu.find_compiler()
        return {target: fmu.unit(target.stem, _described(record), compiler)}
    model = _described(record)
    return {
        target: c_source.source(target.stem, model).encode(),
        target.with_suffix(".h"): c_source.header(target.stem, model).encode(),
    }


def _described(record: Record) -> Description:
    c_source.require_size(record.tables(Wanted(field=False, expansion=False)))  # before the slow parts are made
    tables = record.tables(Wanted())
    c_source.require_size(tables)
    reduction = record.reduction
    spectrum = record.spectrum
    coordinates = []
    for number, dimension in zip(record.modes, reduction.dimensions, strict=True):
        mode = spectrum.modes[number]
        name = "an auxiliary state" if mode.artefact else f"mode {number}"
        coordinates += [f"{name}, at {hertz(mode.frequency, spectrum.time_unit)} Hz"] * dimension
    return Description(
        tables,
        record.title,
        record.channels,
        record.units or ("",) * len(record.channels),
        reduction.inputs,
        record.summary.history,
        None if reduction.dt is None else float(reduction.dt),
        spectrum.time_unit,
        tuple(reduction.rates.tolist()),
        tuple(coordinates),
        record.summary.notes,
        record.summary.warnings,
    )
