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
from .loss import Loss, free_entries
from .moves import normalised
from .sample import Sample
from .simulation import Simulation

_VALUES_PER_UNKNOWN = 60  # values of the signals that are fitted during the search; the last steps see all. Budget.
_FEWEST_VALUES = 30_000  # the fewest such values, however few the unknowns. Budget.
# Samples at the head of each window that are always fitted, beside two values for each state. Empirical (shaker).
_HEAD_SAMPLES = 8
# The head of a lone signal is at least one of so many parts of a window. A start that is fitted to less may set off a
# large transient just after it, where the samples are held out. Empirical (shaker).
_HEAD_PARTS = 16
_SHORTEST_WINDOW = 12  # samples in the shortest window. Empirical (shaker).
_VALUES_PER_STATE = 6  # the fewest values of the signals in a window, for each state of its start. Empirical (shaker).
# A window spans a radian or a time constant of the dominant mode, up to this many samples. Empirical (shaker).
_LONGEST_TIME_SCALE = 128
# One linearisation reaches across residuals of this share of the signals' RMS. Empirical (shaker).
_LINEARISABLE_ERROR = 0.05
# Windows show the nonlinearity if their RMS residual is this many times that of windows a quarter as long, which is
# mostly noise. Empirical (shaker).
_ABOVE_NOISE = 1.3
_MOST_STARTS = 8000  # numbers in the starts of all the windows; eliminating more would take most of the time. Budget.
# The most damping that a stage starts with, as a share of the normal matrix's diagonal. It takes over that of the last
# stage, down to the square of this. Empirical (shaker).
_MOST_DAMPING = 1e-4
_FIRST_DAMPING = _MOST_DAMPING**1.5  # that of the first stage, which is the geometric mean of those two bounds
STAGE_TOLERANCE = 0.01  # by default, a step that gains a smaller share of the loss ends a stage. Empirical (shaker).
# The most unknowns per fitted value that a score is corrected for, which keeps the correction finite.
# Empirical (shaker).
_MOST_UNKNOWN_SHARE = 0.9
# The share of the median variance that is added to each signal's, to bound its weight. Empirical (shaker).
_LEAST_VARIANCE_SHARE = 1e-3
_START_PARTS = 4  # for the score, a window's start is fitted to the first of so many parts. Empirical (shaker).


@dataclass(frozen=True, eq=False)
class Trial:
    solved: Solved
    unaided: Simulation  # the one that is scored
    held: Array  # each signal's mean square residual on the stretches that were held out
    score: float  # the mean logarithm of those and of the fitted ones, which are raised by what a fit gains by chance

    @property
    def at(self) -> Simulation:
        return self.solved.at


class Stages:
    """Runs the stages, counts their steps and operations, and hands the damping from each to the next."""

    def __init__(self, monitor: Monitor) -> None:
        self.steps = 0
        self.work = 0.0
        self.gentle = False
        self._monitor = monitor
        self._damping = _FIRST_DAMPING

    def from_rest(self, model: Feedback, sample: Sample, weight: Array) -> Simulation:
        """Sets up the loss by simulating from rest, for when nothing is known of the starts or the baseline."""
        points = sample.from_rest(model)
        residual = sample.signals - points @ model.output.T
        output = model.output.copy()
        output[:, model.known - 1] += residual.mean(0)
        return self.posed(*normalised(replace(model, output=output), points), sample.levelled(residual), weight)

    def posed(self, model: Feedback, states: Array, sample: Sample, weight: Array, splits: int = 0) -> Simulation:
        edges = split_edges(sample.batch, sample.window, splits)
        free = free_entries(model, sample)
        signals = len(weight)
        values = max(_VALUES_PER_UNKNOWN * (len(free) + model.output.size), _FEWEST_VALUES)
        head = max(_HEAD_SAMPLES + 2 * model.size // signals, np.diff(edges).max() // (_HEAD_PARTS * signals))
        used = sample.thinned(edges, values / signals, head)
        loss = Loss(sample, edges, used, weight / weight.mean(), free, splits, floats=not splits)
        return Simulation(model, loss, np.nan_to_num(states[edges[:-1]], posinf=0.0, neginf=0.0)).settled()

    def again(self, at: Simulation, splits: int = 0) -> Simulation:
        """Sets up the loss anew in normalised modal form, with the weights and the baseline that the residuals show."""
        sample = at.loss.sample
        model, states = normalised(at.model, at.points)
        return self.posed(model, states, sample.levelled(at.residual), weights_of(at), splits)

    def improved(self, at: Simulation, most: int, tolerance: float = STAGE_TOLERANCE) -> Solved:
        def notify(at: Simulation) -> bool:
            self.steps += 1
            self.work += at.work
            forces = len(at.model.forces)
            stage = f"{at.model.size} states, {forces} nonlinear force{'s' * (forces != 1)}"
            return self._monitor.notify(stage, float(np.sqrt(at.spread(at.loss.used).mean())))

        stopping = Stopping(0 if self._monitor.stopped else most, tolerance / 2, least_gain=tolerance)
        solved = fitted(at, min(self._damping, _MOST_DAMPING), stopping, notify, self.gentle)
        self._damping = max(solved.damping, _MOST_DAMPING**2)
        return solved

    def tried(self, solved: Solved, most: int) -> Trial:
        """Scores a fit after up to `most` more steps on the longest windows."""
        if most and np.isfinite(solved.at.value):
            solved = self.improved(self.again(solved.at), most)
        at = solved.at
        unaided = _unaided(at)
        sample = unaided.loss.sample
        share = min(len(at.unknowns) / (at.loss.used.sum() * len(at.loss.weight)), _MOST_UNKNOWN_SHARE)
        chance = 1 + 2 * share / (1 - share) * at.loss.used.mean()  # after Akaike
        held = unaided.spread(sample.held)
        return Trial(solved, unaided, held, float(np.log(held * chance * unaided.spread(sample.known)).mean() / 2))

    def brief(self, at: Simulation) -> Simulation:
        """Returns the simulation on windows that are short enough for the missing nonlinearity to be a small error."""
        main = at.model.multipliers[(at.model.output[:, : at.model.size] ** 2).sum(0).argmax()]
        time_scale = 1 / (abs(np.log(main + 1e-300)) + 1 / _LONGEST_TIME_SCALE)
        shortest = max(
            _SHORTEST_WINDOW,
            time_scale,
            _VALUES_PER_STATE * at.model.size / len(at.loss.weight),
            at.states.size / _MOST_STARTS,
        )
        levels = [at]
        errors = [np.sqrt(at.spread(at.loss.used).mean())]
        while (
            errors[max(len(errors) - 2, 0)] > _LINEARISABLE_ERROR
            and np.diff(levels[-1].loss.edges).max() >= GROWTH * shortest
        ):
            levels.append(self.again(at, len(levels)))
            errors.append(np.sqrt(levels[-1].spread(levels[-1].loss.used).mean()))
        splits = next((k for k, error in enumerate(errors) if error <= _LINEARISABLE_ERROR), len(errors) - 1)
        # Where shorter windows gain no more, the starts have taken up the nonlinearity, and left only noise to fit.
        while 0 < splits < len(errors) - 1 and errors[splits] < _ABOVE_NOISE * errors[splits + 1]:
            splits -= 1
        return levels[splits]


def _unaided(at: Simulation) -> Simulation:
    """Returns the simulation with each window's start fitted to its first quarter alone.

    A window also starts after each hit. No hit's force is measured exactly, and a feedback would otherwise gain by
    telling the hits apart. For the same reason a run from rest forgets its fitted start, where a hidden state may ring.
    """
    loss = at.loss
    resting = np.isin(loss.edges[:-1], loss.sample.batch.edges[:-1][loss.sample.at_rest])
    if resting.any():
        at = Simulation(at.model, loss, np.where(resting[:, None], 0.0, at.starts))
    sample = loss.sample.between_hits
    edges = np.union1d(loss.edges, loss.sample.after_hits)
    lengths = np.diff(edges)
    early = _START_PARTS * ranges(0 * lengths, lengths) < np.repeat(lengths, lengths)
    starts = np.nan_to_num(at.states[edges[:-1]], posinf=0.0, neginf=0.0)
    return Simulation(at.model, replace(loss, sample=sample, edges=edges, used=early & sample.known), starts).settled(2)


def weights_of(at: Simulation) -> Array:
    """Returns each signal's precision, bounded so that one that happens to be exact does not silence the others."""
    spread = at.spread(at.loss.sample.known)
    return 1 / (spread + _LEAST_VARIANCE_SHARE * np.median(spread))
