"""The model file: an .npz of plain arrays, and a JSON tree that says how they fit together.

The tree names classes and their fields, so renaming either changes the format and needs a migration.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.radial import RADII
from .._algebra.tucker import Compressed, Tucker
from .._analysis.checks import Doubt
from .._analysis.errors import Errors
from .._analysis.polar import PolarReduction
from .._analysis.reduction import Reduction
from .._data.forcing import Span
from .._exceptions import ModelFileError
from .._files import replacing
from .._fitting.compressed_descent import CompressedFoliation
from .._fitting.foliation import Foliation, Layout
from .._fitting.gauss_newton import Fit
from .._fitting.losses import Fade, Loss
from .._fitting.prior import Prior
from .._linear.chart import Chart
from .._linear.spectrum import Mode, Spectrum
from .._types import Array
from .record import Record
from .summary import Summary

VERSION = 2
_MODEL = (
    Basis, Chart, Compressed, Doubt, Errors, Mode, PolarReduction, Polynomial, Record, Reduction, Span, Spectrum,
    Summary, Tucker,
)  # fmt: skip
_CHECKPOINT = (CompressedFoliation, Fade, Fit, Foliation, Layout, Loss, Prior)
_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in _MODEL + _CHECKPOINT}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, IndexError, TypeError, AttributeError,
    NotImplementedError, RuntimeError, SyntaxError,
)  # fmt: skip


def pack(sections: Mapping[str, Any]) -> dict[str, Array]:
    """The arrays of a file with these sections."""
    arrays: dict[str, Array] = {}
    names: dict[int, str] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, np.ndarray):
            arrays[names.setdefault(id(value), f"a{len(names)}")] = value
            return {"array": names[id(value)]}
        if isinstance(value, Monomials):
            return {"monomials": encode(value.powers)}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, dict):
            return {"dict": encode(list(value.items()))}
        if isinstance(value, tuple | list):
            return [encode(item) for item in value]
        if type(value) in _CLASSES.values():
            return {type(value).__name__: {f.name: encode(getattr(value, f.name)) for f in fields(value)}}
        return value

    trees = {name: np.frombuffer(json.dumps(encode(value)).encode(), np.uint8) for name, value in sections.items()}
    return {"format_version": np.array(VERSION), **trees, **arrays}


def unpack(arrays: Mapping[str, Array], section: str) -> Any:
    def decode(tree: Any) -> Any:
        if isinstance(tree, list):
            return tuple(map(decode, tree))
        if not isinstance(tree, dict):
            return tree
        ((kind, content),) = tree.items()
        if kind == "array":
            array = arrays[content]
            if array.dtype.kind not in "fic" or not np.isfinite(array).all():
                raise ValueError(f"array {content} does not hold finite numbers")
            return array
        if kind == "monomials":
            return Monomials.from_powers(decode(content))
        if kind == "complex":
            return complex(*content)
        if kind == "dict":
            return dict(decode(content))
        return _CLASSES[kind](**{name: decode(value) for name, value in content.items()})

    return decode(json.loads(arrays[section].tobytes()))


def write(path: str | os.PathLike[str], sections: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez_compressed(file, **pack(sections))  # type: ignore[arg-type]


def read(path: str | os.PathLike[str], section: str = "model") -> Any:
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
            version = int(arrays["format_version"])
            if version <= VERSION:
                record = _checked(unpack(arrays, "model"))
                return record if section == "model" else unpack(arrays, section) if section in arrays else None
        except (*_DAMAGE, OSError) as error:
            raise ModelFileError(
                f"{name} is damaged or is not a foliations model ({error}). Restore it from a copy, or fit again."
            ) from error
    raise ModelFileError(
        f"{name} has format version {version}, from a newer release; this one reads up to {VERSION}. "
        "Upgrade foliations."
    )


def _checked(record: Record) -> Record:
    """The kernels check no bounds, so the parts' sizes must agree."""
    for reduction in (record.reduction, *record.replicas):
        if isinstance(reduction, PolarReduction):
            _check_laws(reduction, record)
            continue
        chart, reduced, channels = reduction.chart, sum(reduction.dimensions), record.inputs
        active = len(chart.projection)
        expected = [
            (chart.frame, active, active),
            (chart.graph, active, channels),
            (reduction.encoder, active, reduced),
            (reduction.conjugate_map, reduced, reduced),
            (reduction.generator, reduced, reduced),
            (reduction.complement, active, active - reduced),
            (reduction.decoder, reduced, active),
        ]
        point = (len(reduction.rates), 0 if record.span is None else len(record.span.low))
        sound = all(
            (part.variables, part.outputs, part.basis.phases, part.basis.degrees.shape[1]) == (inputs, outputs, *point)
            for part, inputs, outputs in expected
            if part is not None
        )
        shapes = (
            chart.mean.shape,
            chart.projection.shape,
            chart.lift.shape,
            chart.torus.shape,
            reduction.support.shape,
        )
        wanted = (
            (channels,),
            (active, channels),
            (channels, active),
            (chart.basis.size, active),
            (len(record.modes), 2),
        )
        if not sound or shapes != wanted:
            raise ValueError("its parts do not fit together")
    return record


def _check_laws(reduction: PolarReduction, record: Record) -> None:
    modes, terms, size, channels = len(record.modes), len(reduction.waves), reduction.basis.size, len(record.channels)
    expected = [
        (reduction.steady, (size, channels)),
        (reduction.filters, (modes, record.inputs)),
        (reduction.offsets, (size, modes)),
        (reduction.corrections, (len(RADII), modes)),
        (reduction.laws, (len(RADII), modes)),
        (reduction.waves, (terms, 2 + reduction.basis.phases)),
        (reduction.shapes, (len(RADII), terms, channels)),
        (reduction.support, (modes, 2)),
        (reduction.rates, (reduction.basis.phases,)),
    ]
    owners = set(reduction.waves[:, 0].tolist())
    if any(array.shape != shape for array, shape in expected) or owners != set(range(modes)):
        raise ValueError("its parts do not fit together")
