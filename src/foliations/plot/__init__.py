"""Pictures of a model. They need matplotlib, the `plot` extra.

Every function draws on `ax`, or on a new figure without one, and returns the axes. Calls that share axes
overlay their curves: give each a `label`. Further keywords, such as `color` and `linestyle`, go to matplotlib.
"""

from ._curves import backbone, damping, density, error, prediction, response
from ._geometry import bundle, spectrum, torus

__all__ = ["backbone", "bundle", "damping", "density", "error", "prediction", "response", "spectrum", "torus"]
