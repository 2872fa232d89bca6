"""Everything that a model holds."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.basis import Basis
from .._algebra.polynomial import Polynomial
from .._analysis.doubts import Doubt
from .._analysis.errors import Errors
from .._data.forcing import Span
from .._linear.spectrum import AUXILIARY, Mode, Spectrum
from .._reduced.compiled import Compiled, Wanted
from .._reduced.protocol import ReducedModel
from .._types import Array
from .basin import Basin
from .summary import Summary


@dataclass(frozen=True, eq=False)
class Record:
    reduction: ReducedModel
    modes: tuple[int, ...]
    spectrum: Spectrum
    channels: tuple[str, ...]
    summary: Summary
    delays: tuple[int, ...] = (0,)  # in samples, of each copy of the signals
    span: Span | None = None  # of the parameters, while they are free
    trends: Array | None = None  # the exponents as Chebyshev series in them
    bootstrap: tuple[ReducedModel, ...] = ()
    series_errors: Errors | None = None  # against the equations, for a model made from them
    windowed: bool = False  # whether `channels` are the user's, of which a state is a window with these delays
    extent: Array | None = None  # for each coordinate, the RMS of a sine that spans its data
    doubts: tuple[Doubt, ...] = ()
    stretches: Array | None = None  # rows (run, first sample, stop) of the free motion, if a raw record was cut
    units: tuple[str, ...] = ()  # of the channels, if any is known
    basin: Basin | None = None  # if some runs settled in another steady state
    auxiliary: Polynomial | None = None  # the auxiliary coordinates on the manifold, as a function of the modes' own
    floating: bool = False  # whether the sensors' offsets changed between the runs of a driven test
    named: int | None = None  # how many of `modes` were asked for, if the others are kept only for the inputs' sake
    unexplained: tuple[float, ...] = ()  # the frequencies of strong peaks in the data that no mode accounts for

    @property
    def state_size(self) -> int:
        """The length of a state, as the encoder takes it."""
        return len(self.channels) * (len(self.delays) if self.windowed else 1)

    @property
    def is_state(self) -> bool:
        """Whether each sample can be encoded. A nonlinear encoder then takes out what the other modes do to these."""
        return self.reduction.encodes_runs and not self.windowed

    @property
    def has_offsets(self) -> bool:
        """Whether a constant in a channel is the sensor's own. In a state, or under inputs, it is motion as a rule."""
        return self.floating or self.reduction.encodes_runs and self.windowed

    @property
    def sizes(self) -> Array:
        """The greatest size of each reduced coordinate."""
        return np.repeat(self.reduction.reach, self.reduction.dimensions)

    @property
    def true_modes(self) -> tuple[int, ...]:
        """The kept modes without the auxiliary coordinates that may follow them."""
        return tuple(j for j in self.modes[: self.named] if self.spectrum.modes[j].artefact != AUXILIARY)

    @property
    def left_out(self) -> list[Mode]:
        """The system's modes that the model does not keep."""
        return [mode for j, mode in enumerate(self.spectrum.modes) if j not in self.modes and not mode.artefact]

    def followed(self, signals: int) -> Array:
        """Mark which of the first `signals` channels show some mode. The others, such as a force, were set aside."""
        return np.any(self.reduction.shown(signals), axis=0)

    def decoded(self, z: Array, phases: Array, taps: Array | None = None) -> tuple[Array, Array]:
        """Return the decoder's values, and where it lost the manifold. There its fallback fills in, if it has one."""
        x = self.reduction.decode(z, phases, taps)
        lost = ~np.all(np.isfinite(x), axis=1)
        if lost.any() and (tangent := self.reduction.stand_in(z[lost], phases[lost])) is not None:
            x[lost] = tangent[:, : x.shape[1]]
        return x, lost

    def tables(self, wanted: Wanted) -> Compiled:
        """Pack the model for the kernels. They take every sample of a window, so delayed parts are spread over it."""
        count = len(self.channels)
        delays = self.delays if self.windowed else (0,)
        places = (np.array(delays)[:, None] * count + np.arange(count)).ravel()

        def spread(array: Array) -> Array:
            wide = np.zeros((*array.shape[:-1], self.summary.history * count), array.dtype)
            wide[..., places] = array
            return wide

        try:
            tables = self.reduction.tables(count, spread, wanted)
        except np.linalg.LinAlgError:  # a map without a vector field still has its other functions
            tables = replace(self.reduction.tables(count, spread, wanted._replace(field=False)), rate_error=np.inf)
        return replace(tables, taps=self.reduction.inputs.taps)

    @property
    def title(self) -> str:
        title = f"Model of mode{'s' * (len(self.true_modes) > 1)} {', '.join(map(str, self.true_modes))}"
        title += f" in {len(self.channels)} channel{'s' * (len(self.channels) > 1)}, from {self.summary.source}"
        if self.reduction.inputs:
            title += f", driven by {', '.join(self.reduction.inputs.names)}"
        return title if self.span is None else f"{title}, for parameter {self.span} (modes shown mid-range)"

    def unit(self, columns: slice) -> str:
        """Return the unit that these channels share, or an empty string if they share none."""
        units = set(self.units[columns])
        return units.pop() if len(units) == 1 else ""

    def at(self, parameters: Array) -> "Record":
        """Return the record with its scaled parameters fixed at these values."""
        assert self.trends is not None
        factors = Basis(np.zeros((0, 0), np.int64), self.reduction.basis.degrees)(parameters[None])[0]
        modes = [
            replace(m, exponent=complex(e)) for m, e in zip(self.spectrum.modes, factors @ self.trends, strict=True)
        ]
        return replace(
            self,
            reduction=self.reduction.at(parameters),
            spectrum=replace(self.spectrum, modes=tuple(modes)),
            span=None,
            trends=None,
            bootstrap=tuple(replicate.at(parameters) for replicate in self.bootstrap),
        ).with_fitted_exponents()

    def with_fitted_exponents(self) -> "Record":
        """Return the record with its own modes' exponents taken from the conjugate map, which knows them best."""
        modes = list(self.spectrum.modes)
        for j, own in zip(self.modes, self.reduction.linear_modes(), strict=False):
            modes[j] = replace(own, artefact=modes[j].artefact)
        return replace(self, spectrum=replace(self.spectrum, modes=tuple(modes)))
