"""Reduced order models of forced nonlinear systems from data, by invariant foliations (arXiv:2403.14514)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import kernels, systems
from ._data.trajectories import Trajectories
from ._exceptions import DataError, EmbeddingNeeded, FoliationWarning, ModelFileError, TooLargeError
from ._identify.steps import identify, spectrum
from ._model.model import Model, load
from ._version import __version__

if TYPE_CHECKING:
    from . import plot
    from ._equations.build import from_map, from_vector_field
    from ._readers.read import read

# Loaded on first use, which keeps the import short for codes that only fit or predict.
_LATER = {"read": "._readers.read", "from_map": "._equations.build", "from_vector_field": "._equations.build"}

__all__ = [
    "DataError",
    "EmbeddingNeeded",
    "FoliationWarning",
    "Model",
    "ModelFileError",
    "TooLargeError",
    "Trajectories",
    "__version__",
    "from_map",
    "from_vector_field",
    "identify",
    "kernels",
    "load",
    "plot",
    "read",
    "spectrum",
    "systems",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name in _LATER:
        return getattr(import_module(_LATER[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
