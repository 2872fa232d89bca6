"""Everything that a model holds."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis
from .._analysis.errors import Errors
from .._analysis.reduction import Reduction
from .._data.forcing import Span
from .._linear.spectrum import Mode, Spectrum, exponent_of
from .._types import Array
from .summary import Summary


@dataclass(frozen=True, eq=False)
class Record:
    reduction: Reduction
    modes: tuple[int, ...]
    spectrum: Spectrum
    channels: tuple[str, ...]
    summary: Summary
    delays: tuple[int, ...] = (0,)  # in samples, of each copy of the signals
    span: Span | None = None  # of the parameters, while they are free
    trends: Array | None = None  # the exponents as Chebyshev series in them
    replicas: tuple[Reduction, ...] = ()
    series_errors: Errors | None = None  # against the equations, for a model made from them

    def at(self, parameters: Array) -> "Record":
        """With the scaled parameters fixed."""
        assert self.trends is not None
        factors = Basis(np.zeros((0, 0), np.int64), self.reduction.chart.basis.degrees)(parameters[None])[0]
        modes = [
            replace(m, exponent=complex(e)) for m, e in zip(self.spectrum.modes, factors @ self.trends, strict=True)
        ]
        return replace(
            self,
            reduction=self.reduction.at(parameters),
            spectrum=Spectrum(tuple(modes), self.spectrum.dt),
            span=None,
            trends=None,
            replicas=tuple(replica.at(parameters) for replica in self.replicas),
        ).with_fitted_exponents()

    def with_fitted_exponents(self) -> "Record":
        """The model's own modes take their exponents from the conjugate map, which knows them best."""
        modes = list(self.spectrum.modes)
        for j, bundle in zip(self.modes, self.reduction.bundles, strict=False):
            modes[j] = Mode(exponent_of(bundle.value, self.spectrum.dt), bundle.dimension, modes[j].artefact)
        return replace(self, spectrum=Spectrum(tuple(modes), self.spectrum.dt))
