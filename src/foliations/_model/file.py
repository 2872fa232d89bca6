"""The model file: writing it, and opening one of any version without trusting it."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._algebra.encoder import Encoder
from .._algebra.hull import Hull
from .._algebra.radial import RADII
from .._analysis.polar import PolarReduction
from .._analysis.reduction import Reduction
from .._exceptions import ModelFileError
from .._types import Array
from .atomic import replacing
from .format1 import migrated
from .record import Record
from .schema import KINDS, VERSION, Kind, Unknown, pack, unpack

_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, IndexError, TypeError, AttributeError,
    NotImplementedError, RuntimeError, SyntaxError,
)  # fmt: skip


def write(path: str | os.PathLike[str], sections: Mapping[str, Any], kinds: Mapping[str, Kind] = KINDS) -> None:
    with replacing(path) as file:
        np.savez_compressed(file, **pack(sections, kinds))  # type: ignore[arg-type]


def record_in(arrays: Mapping[str, Array]) -> Record:
    if (version := int(arrays["format_version"])) > VERSION:
        raise Unknown(f"format version {version}")
    tree = json.loads(arrays["model"].tobytes())
    return _checked(unpack(migrated(tree) if version == 1 else tree, arrays))


def read(path: str | os.PathLike[str], section: str = "model", kinds: Mapping[str, Kind] = KINDS) -> Any:
    """One section of a file, or None if a sound model file lacks it."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if "format_version" not in arrays:
                raise ValueError("it has no format version")
            record = record_in(arrays)
            if section == "model":
                return record
            present = section in arrays and arrays["format_version"] == VERSION
            return unpack(json.loads(arrays[section].tobytes()), arrays, kinds) if present else None
        except Unknown as error:
            raise ModelFileError(f"{name} has {error}, from a newer release. Upgrade foliations.") from None
        except (*_DAMAGE, OSError) as error:
            raise ModelFileError(
                f"{name} is damaged or is not a foliations model ({error}). Restore it from a copy, or fit again."
            ) from error


def _checked(record: Record) -> Record:
    """The kernels check no bounds, so the parts' sizes must agree."""
    for part in (record.reduction, *record.replicas):
        sizes = _law_sizes(part, record) if isinstance(part, PolarReduction) else _polynomial_sizes(part, record)
        if any(found != wanted for found, wanted in [*sizes, (part.support.shape, (len(record.modes), 2))]):
            raise ValueError("its parts do not fit together")
    if (drive := record.drive) is not None:
        reduced, functions = sum(record.reduction.dimensions), (drive.conjugate_map, drive.decoder)
        widths = {f.variables for f in functions} | {len(h.gauge) for h in (drive.map_hull, drive.decoder_hull) if h}
        shapes = [f.coefficients.shape[:2] for f in functions]
        if (
            not drive.names
            or widths != {reduced + len(drive.taps) * len(drive.names)}
            or shapes != [(reduced, 1), (len(record.channels), 1)]
        ):
            raise ValueError("its inputs do not fit its map")
    return record


def _polynomial_sizes(reduction: Reduction, record: Record) -> list[tuple[Any, Any]]:
    chart, reduced, state = reduction.chart, sum(reduction.dimensions), record.state_size
    active, point = len(chart.projection), (len(reduction.rates), 0 if record.span is None else len(record.span.low))
    functions: list[tuple[Encoder | None, Hull | None, int, int]] = [
        (chart.frame, None, active, active),
        (chart.graph, chart.graph_hull, active, state),
        (reduction.complement, reduction.complement_hull, active, active - reduced),
        (reduction.decoder, None, reduced, active),
    ]
    for part in reduction.parts:
        own = sum(part.dimensions)
        functions += [(part.encoder, part.encoder_hull, active, own), (part.conjugate_map, part.map_hull, own, own)]
        functions.append((part.generator, None, own, own))
    return [
        *(((f.variables, f.outputs), (inputs, outputs)) for f, _, inputs, outputs in functions if f),
        *(((f.basis.phases, f.basis.degrees.shape[1]), point) for f, _, _, _ in functions if f),
        *((len(hull.gauge), f and inputs) for f, hull, inputs, _ in functions if hull),
        (sorted(j for places in reduction.places for j in places), list(range(len(record.modes)))),
        ((chart.mean.shape, chart.torus.shape), ((state,), (chart.basis.size, active))),
        ((chart.projection.shape, chart.lift.shape), ((active, state), (state, active))),
    ]


def _law_sizes(laws: PolarReduction, record: Record) -> list[tuple[Any, Any]]:
    modes, terms, size, channels = len(record.modes), len(laws.waves), laws.basis.size, len(record.channels)
    return [
        ((laws.steady.shape, laws.rates.shape), ((size, channels), (laws.basis.phases,))),
        ((laws.filters.shape, laws.offsets.shape), ((modes, record.state_size), (size, modes))),
        ((laws.corrections.shape, laws.laws.shape), ((len(RADII), modes),) * 2),
        ((laws.waves.shape, laws.shapes.shape), ((terms, 2 + laws.basis.phases), (len(RADII), terms, channels))),
        (set(laws.waves[:, 0].tolist()), set(range(modes))),
    ]
