"""The prepared data that the later stages see, and the plan that says what kind of data they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data.batch import Batch, spread
from .._data.dataset import Dataset

SAMPLE_PAIRS = 2**17  # data with up to so many pairs are fitted in memory; larger ones start from a sample. Budget.
_DELAYED_VALUES = 2**24  # numbers in a sample with delays, of which the linear stage holds about eight copies. Budget.
_SAMPLE_STEPS = 2**12  # steps in one piece of a sample, so that a long run gives several. Budget.
_CURVE_RUNS = 2  # so few runs trace curves, and cannot show how the leaves bend between them. Empirical (states).
# Up to so many runs are taken for measured decays, which always carry a little of something else.
# Empirical (decays, states).
_FEW_RUNS = 4
_SPARE_RUNS = 10  # from so many runs on, whole runs can be held out. Empirical (states).
_HELD_OUT_EVERY = 5  # one in so many runs or stretches is held out. Empirical (states).
_STRETCHES = 50  # about so many stretches are cut, where whole runs cannot be held out. Empirical (decays, states).
_RUNS_A_DIMENSION = 4  # with fewer runs a dimension, the fast modes live only at large amplitude. Empirical (states).
_SHORT_RUN = 4  # samples; runs no longer than this hold no orbit to follow. Empirical (states).
_NEGLECTED_IN_DECAYS = 0.02  # share of the motion that may be neglected in measured decays. Empirical (decays).
_NEGLECTED_IN_STATES = 0.002  # the same in many clean runs. Empirical (states).
# Share of the data's radius: no simulation has so large a one-step residual. Empirical (states).
_MEASURED_RESIDUAL = 1e-4
_ROUNDING = 1e-10  # share of the data's radius: a one-step residual that all simulations have. Empirical (states).
# A residual near the torus above this share of that far from it does not come from nonlinear terms. Empirical (states).
_NOISE_RATIO = 0.5
# An autocorrelation of the residuals that chance does not give; pure sensor noise gives -0.5 at one step.
# Empirical (states).
ECHO = 0.15


@dataclass(frozen=True)
class Plan:
    """Every decision that depends on the kind of data. The methods' arguments are what an earlier stage has found."""

    runs: int  # in the sample
    embedded: bool
    horizon: int  # steps after which a state shares no sample, and so no noise, with the present one
    long_runs: bool
    large: bool  # whether there are data beyond the sample
    one_unit: bool = False  # whether the channels are principal components, whose sizes say which matter

    @property
    def shows_leaves(self) -> bool:
        return self.runs > _CURVE_RUNS

    @property
    def runs_scatter(self) -> bool:
        """Whether the scatter between whole runs says enough about an estimate's error."""
        return self.runs >= _FEW_RUNS

    @property
    def spares_runs(self) -> bool:
        return self.runs >= _SPARE_RUNS

    @property
    def neglected_motion(self) -> float:
        """The share of the motion that may lie outside the state."""
        return _NEGLECTED_IN_DECAYS if self.embedded or self.runs <= _FEW_RUNS else _NEGLECTED_IN_STATES

    @property
    def neglected_beside_harmonics(self) -> float:
        return _NEGLECTED_IN_DECAYS if self.embedded else _NEGLECTED_IN_STATES

    def linear_about_torus(self, dimension: int, floor: float) -> bool:
        """Whether the regression about the torus is to be purely linear.

        In a few measured runs, trimming would lose the fast modes, and nonlinear terms would take their place.
        """
        scarce = dimension > 2 and self.runs < _RUNS_A_DIMENSION * dimension
        return scarce and (not self.shows_leaves or floor > _MEASURED_RESIDUAL)

    def sensor_noise(self, near: float, far: float, echo: Callable[[int], float] | None = None) -> bool:
        """Whether residuals of these sizes, `near` the torus and `far` from it, are sensor noise.

        Noise is alike at all amplitudes, and undone by the next step alone, unless delays share it. `echo` gives the
        residuals' autocorrelation at a lag.
        """
        alike = near > _NOISE_RATIO * far and far > _ROUNDING
        return alike and (echo is None or self.embedded or echo(1) < -ECHO and abs(echo(2)) < ECHO)

    def follows_orbits(self, on_manifold: bool, linear_encoder: bool) -> bool:
        """Whether to fit by the trajectory loss from the start.

        With few runs the encoder is too simple to be exact, and its error acts like sensor noise.
        """
        return self.long_runs and (linear_encoder or self.runs <= _FEW_RUNS and (self.embedded or on_manifold))

    def split(self, batch: Batch, whole_runs: bool = False) -> tuple[Batch, Batch]:
        """Return (training, held out): whole runs if there are enough, else stretches spread along the runs."""
        if self.spares_runs or whole_runs:
            runs = np.unique(batch.runs)
            held = np.isin(batch.runs, runs[spread(len(runs), max(len(runs) // _HELD_OUT_EVERY, 1))])
            return batch.select(~held), batch.select(held)
        pieces = batch.cut(max(batch.pairs // _STRETCHES, 4))
        held = np.arange(len(pieces.runs)) % _HELD_OUT_EVERY == 2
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
    plan = Plan(len(np.unique(sample.runs)), bool(data.span), horizon, length > _SHORT_RUN, large, one_unit)
    return Prepared(data, sample, plan, windowed)
