"""Reduced order models of forced nonlinear systems from data, by invariant foliations (arXiv:2403.14514)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._exceptions import DataError, EmbeddingNeeded, FoliationWarning, ModelFileError, TooLargeError
from ._version import __version__

if TYPE_CHECKING:
    from . import kernels, plot, systems
    from ._data.trajectories import Trajectories
    from ._identify.steps import identify, spectrum
    from ._methods.equations.build import from_map, from_vector_field
    from ._model.model import Model, load
    from ._readers.read import read

# Loaded on first use, so that a program pays only for what it needs, and the command can be interrupted meanwhile.
_MODULES = ("kernels", "plot", "systems")
_HOMES = {
    "Model": "._model.model",
    "Trajectories": "._data.trajectories",
    "from_map": "._methods.equations.build",
    "from_vector_field": "._methods.equations.build",
    "identify": "._identify.steps",
    "load": "._model.model",
    "read": "._readers.read",
    "spectrum": "._identify.steps",
}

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
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(_HOMES[name], __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
