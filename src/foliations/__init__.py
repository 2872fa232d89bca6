"""Reduced order models of forced nonlinear systems from data, by invariant foliations (arXiv:2403.14514)."""

from . import kernels, plot, systems
from ._data.readers.read import read
from ._data.trajectories import Trajectories
from ._equations.build import from_map, from_vector_field
from ._exceptions import DataError, EmbeddingNeeded, FoliationWarning, ModelFileError, TooLargeError
from ._identify import identify, spectrum
from ._model.model import Model, load
from ._version import __version__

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
