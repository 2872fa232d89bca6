"""The one value that the later stages see, and the plan that says what kind of data it holds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data.batch import Batch, spread
from .._data.dataset import Dataset

SAMPLE_PAIRS = 2**17  # data up to this size are fitted in memory; larger ones start from a sample
_DELAYED_VALUES = 2**24  # in a sample with delays, of which the linear stage holds about eight copies
_SAMPLE_STEPS = 2**12  # in one piece of a sample, so that a long run gives several
_CURVES = 2  # so few runs trace curves, and cannot show how the leaves bend between them
_FEW_RUNS = 4  # up to here the data are measured decays, which always carry a little of something else
_SPARE_RUNS = 10  # from here on whole runs can be held out
_RUNS_A_DIMENSION = 4  # with fewer, the fast modes live only at large amplitude
_SHORT = 4  # samples; runs no longer than this hold no orbit to follow
# motion that may be neglected in measured decays, and in many clean runs
_LOOSE = 0.02
_STRICT = 0.002
# of the data's radius: a one-step miss that no simulation has, and that all have
_MEASURED = 1e-4
_ROUNDING = 1e-10
_ALIKE = 0.5  # of the miss far from the torus: one as large near it does not come from nonlinear terms
ECHO = 0.15  # a correlation of misses that chance does not give; pure sensor noise gives -0.5 at one step


@dataclass(frozen=True)
class Plan:
    """Every decision that hangs on the kind of data. Arguments are what an earlier stage has found."""

    runs: int  # in the sample
    embedded: bool
    horizon: int  # steps after which a state shares no sample, and so no noise, with the present one
    long_runs: bool
    large: bool  # whether there are data beyond the sample
    one_unit: bool = False  # whether the channels are principal components, whose sizes say which matter

    @property
    def shows_leaves(self) -> bool:
        return self.runs > _CURVES

    @property
    def runs_scatter(self) -> bool:
        """Whether the scatter between whole runs says enough about an estimate's error."""
        return self.runs >= _FEW_RUNS

    @property
    def spares_runs(self) -> bool:
        return self.runs >= _SPARE_RUNS

    @property
    def neglected_motion(self) -> float:
        """The share that may lie outside the state."""
        return _LOOSE if self.embedded or self.runs <= _FEW_RUNS else _STRICT

    @property
    def neglected_beside_harmonics(self) -> float:
        return _LOOSE if self.embedded else _STRICT

    def linear_about_torus(self, dimension: int, floor: float) -> bool:
        """In a few measured runs, trimming would lose the fast modes, and nonlinear terms would take their place."""
        scarce = dimension > 2 and self.runs < _RUNS_A_DIMENSION * dimension
        return scarce and (not self.shows_leaves or floor > _MEASURED)

    def sensor_noise(self, near: float, far: float, echo: Callable[[int], float] | None = None) -> bool:
        """Noise is alike at all amplitudes, and undone by the next step alone, unless delays share it."""
        alike = near > _ALIKE * far and far > _ROUNDING
        return alike and (echo is None or self.embedded or echo(1) < -ECHO and abs(echo(2)) < ECHO)

    def follows_orbits(self, on_manifold: bool, linear_encoder: bool) -> bool:
        """With few runs the encoder is too simple to be exact, and what it misses acts like sensor noise."""
        return self.long_runs and (linear_encoder or self.runs <= _FEW_RUNS and (self.embedded or on_manifold))

    def split(self, batch: Batch, whole_runs: bool = False) -> tuple[Batch, Batch]:
        """(training, held out): whole runs if there are enough, else stretches spread along the runs."""
        if self.spares_runs or whole_runs:
            runs = np.unique(batch.runs)
            held = np.isin(batch.runs, runs[spread(len(runs), max(len(runs) // 5, 1))])
            return batch.select(~held), batch.select(held)
        pieces = batch.cut(max(batch.pairs // 50, 4))
        held = np.arange(len(pieces.runs)) % 5 == 2
        held[0] = False
        held[1:] &= pieces.runs[1:] == pieces.runs[:-1]  # a run's start is its largest motion, and cannot be spared
        return pieces.select(~held), pieces.select(held)


@dataclass(frozen=True, eq=False)
class Prepared:
    """Free motion, cleaned, and with delays if it needs them."""

    data: Dataset
    sample: Batch  # the part that is held in memory
    plan: Plan
    windowed: bool  # whether the delays are the library's own, which the user does not see


def prepare(data: Dataset, windowed: bool = False, one_unit: bool = False) -> Prepared:
    most = min(SAMPLE_PAIRS, _DELAYED_VALUES // len(data.channels)) if data.span else SAMPLE_PAIRS
    large = data.pairs > most
    sample = data.sample(most // 2 if large else most, _SAMPLE_STEPS)
    length = float(np.median(sample.lengths)) if sample.pairs else 0.0
    horizon = min(data.span + 1, max(int(length) // 2, 1))
    plan = Plan(len(np.unique(sample.runs)), bool(data.span), horizon, length > _SHORT, large, one_unit)
    return Prepared(data, sample, plan, windowed)
