"""Format 3: a JSON tree of mathematical objects, and the arrays that it names. docs/model-file.md describes it."""

import json
from collections.abc import Callable, Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from .._algebra.basis import Basis
from .._algebra.encoder import Sum, Turned
from .._algebra.feedback import Feedback
from .._algebra.monomials import Monomials
from .._algebra.polynomial import Polynomial
from .._algebra.region import ValidRegion
from .._algebra.tucker import Tucker
from .._analysis.doubts import Doubt
from .._analysis.errors import Errors
from .._data.forcing import Span
from .._linear.chart import Chart
from .._linear.spectrum import Mode, Spectrum
from .._reduced.driven import DrivenModel
from .._reduced.feedback.model import FeedbackModel
from .._reduced.laws import LawModel
from .._reduced.polynomial.model import Part, PolynomialModel
from .._types import Array
from .basin import Basin
from .record import Record
from .summary import Summary

VERSION = 3  # of the format that is written, and the newest that can be read. Convention.


class Kind(NamedTuple):
    """How one class is saved. `keys` are the file's, as key=attribute where the code's name differs."""

    type: type
    keys: str
    build: Callable[..., Any] | None = None  # if not the type itself

    @property
    def attributes(self) -> dict[str, str]:
        return {entry.split("=")[0]: entry.split("=")[-1] for entry in self.keys.split()}


class Unknown(Exception):
    """A kind or a key from a later release."""


# The names and keys below are the format. After a rename in the code, keep the key: old=new.
KINDS = {
    "model": Kind(
        Record,
        "reduction modes spectrum channels units summary delays windowed parameter_range=span "
        "exponent_trends=trends replicas=bootstrap series_errors extent doubts stretches basin auxiliary "
        "floating named unexplained",
    ),
    "foliations": Kind(
        PolynomialModel,
        "step=dt forcing_frequencies=rates chart foliations=parts complement complement_hull=complement_region "
        "decoder decoder_hull=decoder_region",
    ),
    "foliation": Kind(
        Part,
        "encoder conjugate_map vector_field=generator dimensions support places "
        "encoder_hull=encoder_region map_hull=map_region reach",
    ),
    "amplitude laws": Kind(
        LawModel,
        "step=dt forcing_frequencies=rates basis steady_state=steady filters offsets corrections laws waves shapes "
        "support",
    ),
    "driven map": Kind(
        DrivenModel,
        "free_motion=free names units first_tap=first conjugate_map decoder "
        "map_hull=map_region decoder_hull=decoder_region",
    ),
    "modes with feedback": Kind(
        FeedbackModel, "step=dt system=feedback names units first_tap=first idle dimensions delays projection"
    ),
    "feedback": Kind(Feedback, "step output directions reach variables monomials forces partner"),
    "chart": Kind(Chart, "mean projection lift torus frame graph graph_hull=graph_region"),
    "hull": Kind(ValidRegion, "gauge largest"),
    "basis": Kind(Basis, "waves parameter_degrees=degrees"),
    "monomials": Kind(Monomials, "powers", Monomials.from_powers),
    "polynomial": Kind(Polynomial, "monomials basis coefficients"),
    "sum": Kind(Sum, "polynomial terms"),
    "turned": Kind(Turned, "polynomial axes"),
    "tucker tensors": Kind(Tucker, "variables other_variables=foreign basis basis_weights=emphasis degrees cores"),
    "spectrum": Kind(Spectrum, "modes step=dt time_unit"),
    "mode": Kind(Mode, "exponent dimension artefact"),
    "basin": Kind(Basin, "projection own foreign"),
    "range": Kind(Span, "low high"),
    "errors": Kind(Errors, "amplitude error"),
    "doubt": Kind(Doubt, "mode low high reason"),
    "summary": Kind(
        Summary,
        "source encoder encoder_order conjugate_map map_order harmonics history converged warnings notes "
        "complement_order complement_map_order unknowns pairs loss window noise penalty steps training_error "
        "held_out_error forecast_error trusted_amplitude trusted_distance",
    ),
    "complex": Kind(complex, "real imaginary=imag"),
}


def pack(sections: Mapping[str, Any], kinds: Mapping[str, Kind] = KINDS) -> dict[str, Array]:
    """Return the arrays of a file with these sections."""
    arrays: dict[int, Array] = {}
    names = {kind.type: name for name, kind in kinds.items()}

    def tree(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, np.ndarray):
            arrays.setdefault(id(value), value)
            return {"array": f"a{list(arrays).index(id(value))}"}
        if name := names.get(type(value)):
            return {"kind": name} | {key: tree(getattr(value, own)) for key, own in kinds[name].attributes.items()}
        if isinstance(value, float) and not isfinite(value):  # JSON has no such numbers
            return {"number": str(value)}
        return [tree(item) for item in value] if isinstance(value, tuple | list) else value

    trees = {name: np.frombuffer(json.dumps(tree(value)).encode(), np.uint8) for name, value in sections.items()}
    return {"format_version": np.array(VERSION), **trees, **{f"a{k}": a for k, a in enumerate(arrays.values())}}


def unpack(tree: Any, arrays: Mapping[str, Array], kinds: Mapping[str, Kind] = KINDS) -> Any:
    if isinstance(tree, list):
        return tuple(unpack(item, arrays, kinds) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "number" in tree:
        return float(tree["number"])
    if "array" in tree:
        array = arrays[tree["array"]]
        if array.dtype.kind not in "fic" or not np.isfinite(array).all():
            raise ValueError(f"array {tree['array']} does not hold finite numbers")
        return array
    kind = kinds.get(tree["kind"])
    keys = sorted(set(tree) - {"kind"})
    if kind is None or (new := [key for key in keys if key not in kind.attributes]):
        raise Unknown(repr(tree["kind"] if kind is None else new[0]))
    return (kind.build or kind.type)(**{kind.attributes[key]: unpack(tree[key], arrays, kinds) for key in keys})


def is_finite(part: Any) -> bool:
    """Whether a file could hold this model, or this part of one."""
    return all(np.isfinite(array).all() for array in pack({"part": part}).values())
