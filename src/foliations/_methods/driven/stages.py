"""The stages of a driven fit: posing the loss on windows, taking steps, and scoring the result."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import ranges
from ..._solver.monitor import Monitor
from ..._solver.stopping import Stopping
from ..._solver.windows import GROWTH, split_edges
from ..._types import Array
from .descent import Solved, fitted
from .moves import normalised
from .sample import LONGEST, Sample
from .simulation import Loss, Simulation, free_entries

_VALUES = 60  # of the signals for each unknown, that settle the size; the last steps see them all
_FEWEST = 30_000  # values
_SHORTEST = 12  # samples in a window
_SWING = 128  # samples: a window spans a radian or a time constant of the loudest mode, unless that is longer
_BRIEF = 0.05  # of the signals' RMS: a miss that one linearisation reaches across
_SHOWS = 1.3  # times the miss on windows a quarter as long, which is mostly noise
_MOST_STARTS = 8000  # numbers in the starts of all the windows; eliminating more would take most of the time
_DAMPING = 1e-4  # the most that a stage starts with; it takes over that of the last, down to the square of this


@dataclass(frozen=True, eq=False)
class Trial:
    solved: Solved
    held: Array  # each signal's mean square miss on the stretches that were held out
    score: float  # the mean logarithm of those and of the others', which are raised by what a fit gains by chance

    @property
    def at(self) -> Simulation:
        return self.solved.at


class Stages:
    """It counts their steps and operations, and hands the damping from each to the next."""

    def __init__(self, monitor: Monitor) -> None:
        self.steps = 0
        self.work = 0.0
        self.gentle = False
        self._monitor = monitor
        self._damping = _DAMPING**1.5

    def from_rest(self, model: Feedback, sample: Sample, weight: Array) -> Simulation:
        """Where nothing is known of the starts or the baseline."""
        points = model.simulate(model.points(np.zeros(model.size), sample.taps), sample.batch.edges)
        residual = sample.signals - points @ model.output.T
        output = model.output.copy()
        output[:, model.known - 1] += residual.mean(0)
        return self.posed(*normalised(replace(model, output=output), points), sample.levelled(residual), weight)

    def posed(
        self, model: Feedback, states: Array, sample: Sample, weight: Array, splits: int = 0, forces: bool = True
    ) -> Simulation:
        edges = split_edges(sample.batch, LONGEST, splits)
        free = free_entries(model, sample, forces)
        signals = len(weight)
        values = max(_VALUES * (len(free) + model.output.size), _FEWEST)
        used = sample.thinned(edges, values / signals, 8 + 2 * model.size // signals)
        loss = Loss(sample, edges, used, weight / weight.mean(), free, splits)
        return Simulation(model, loss, np.nan_to_num(states[edges[:-1]], posinf=0.0, neginf=0.0)).settled()

    def again(self, at: Simulation, splits: int = 0) -> Simulation:
        """In a sound frame, with the weights and the baseline that its misses show."""
        sample = at.loss.sample
        model, states = normalised(at.model, at.points)
        return self.posed(model, states, sample.levelled(at.residual), weights_of(at), splits)

    def improved(self, at: Simulation, most: int, tolerance: float = 0.01) -> Solved:
        def notify(at: Simulation) -> bool:
            self.steps += 1
            self.work += at.work
            stage = f"{at.model.size} states, {len(at.model.forces)} nonlinear forces"
            return self._monitor.notify(stage, float(np.sqrt(at.spread(at.loss.used).mean())))

        stopping = Stopping(0 if self._monitor.stopped else most, tolerance / 2, least_gain=tolerance)
        solved = fitted(at, min(self._damping, _DAMPING), stopping, notify, self.gentle)
        self._damping = max(solved.damping, _DAMPING**2)
        return solved

    def tried(self, solved: Solved, most: int) -> Trial:
        """After more steps on the longest windows, each of which is then simulated from its first quarter."""
        if most and np.isfinite(solved.at.value):
            solved = self.improved(self.again(solved.at), most)
        at = solved.at
        sample = solved.at.loss.sample
        lengths = np.diff(at.loss.edges)
        early = 4 * ranges(0 * lengths, lengths) < np.repeat(lengths, lengths)
        unaided = Simulation(at.model, replace(at.loss, used=early & sample.known), at.starts).settled(2)
        share = min(len(at.unknowns) / (at.loss.used.sum() * len(at.loss.weight)), 0.9)
        chance = 1 + 2 * share / (1 - share) * at.loss.used.mean()  # after Akaike
        held = unaided.spread(sample.held)
        return Trial(solved, held, float(np.log(held * chance * unaided.spread(sample.known)).mean() / 2))

    def brief(self, at: Simulation) -> tuple[int, Simulation]:
        """How often the windows must be split for the nonlinearity to be a slight miss, and the misses then."""
        main = at.model.multipliers[(at.model.output[:, : at.model.size] ** 2).sum(0).argmax()]
        swing = 1 / (abs(np.log(main + 1e-300)) + 1 / _SWING)
        shortest = max(_SHORTEST, swing, 6 * at.model.size / len(at.loss.weight), at.states.size / _MOST_STARTS)
        levels = [at]
        errors = [np.sqrt(at.spread(at.loss.used).mean())]
        while errors[max(len(errors) - 2, 0)] > _BRIEF and np.diff(levels[-1].loss.edges).max() >= GROWTH * shortest:
            levels.append(self.again(at, len(levels)))
            errors.append(np.sqrt(levels[-1].spread(levels[-1].loss.used).mean()))
        splits = next((k for k, error in enumerate(errors) if error <= _BRIEF), len(errors) - 1)
        # Where shorter windows gain no more, the starts have taken up the nonlinearity, and left only noise to fit.
        while 0 < splits < len(errors) - 1 and errors[splits] < _SHOWS * errors[splits + 1]:
            splits -= 1
        return splits, levels[splits]


def weights_of(at: Simulation) -> Array:
    """Each signal counts by its precision, but one that happens to be exact must not silence the others."""
    spread = at.spread(at.loss.sample.known)
    return 1 / (spread + 1e-3 * np.median(spread))
