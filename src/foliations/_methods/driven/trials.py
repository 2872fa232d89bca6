"""Trying a change to a fitted model: a few steps screen it, and only one that promises enough is fitted to the end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._algebra.feedback import Feedback
from ..._solver.choice import Lead
from .chance import required_gain
from .descent import Solved
from .elements import elements, in_phase, with_element
from .loss import free_entries
from .modes import TWIN_GAIN, fewer_modes
from .moves import LEAST_GAIN, TOLERATED_RISE, Grown, Move
from .simulation import Simulation
from .stages import STAGE_TOLERANCE, Stages, Trial, weights_of
from .start import count_twins
from .terms import MOST_TERMS

# Independent values that each unknown needs; with fewer, held-out stretches are too like their neighbours.
# Empirical (shaker).
_VALUES_PER_UNKNOWN = 2
# A smaller model may raise the logarithm of the mean square residual by this at first, before the other modes have
# followed. Empirical (shaker).
_EARLY_RISE = 1.0
# The share of the mean square residual that an element must be predicted to remove; the prediction is generous.
# Empirical (shaker).
_LEAST_PREDICTED_GAIN = 0.02
# The share that a further element must remove. It brings a direction and a force at once, and lesser gains are left to
# the moves that bring one of them. Empirical (shaker).
_ELEMENT_GAIN = 0.2
_BRIEF_SHARE = 0.25  # the least part of that gain that shows on short windows. Empirical (shaker).
_PLANES_TRIED = 2  # planes in which the first element is tried. Budget.
_SCREENING_STEPS = 3  # the most steps on an element or a move, before it is pursued or dropped. Budget.
_WINDOW_STEPS = 16  # the most steps on each length of window, as the windows grow. Budget.
_TRIAL_STEPS = 12  # the most further steps before an element or a move is scored. Budget.
_WINDOW_TOLERANCE = 0.03  # a step that gains a smaller share of the loss ends a length of window. Empirical (shaker).

Result = TypeVar("Result")
Change = Callable[[Trial], Lead[Trial] | None]


class _Screened(NamedTuple):
    solved: Solved
    turned: Feedback | None  # another start in the same plane

    @property
    def loss(self) -> float:
        return _log_loss(self.solved.at)


def shows_feedback(at: Simulation, degree: int) -> bool:
    """Whether the residuals of a linear model promise an element enough to try one."""
    predicted = max((element.gain for element in elements(at, degree, of_inputs=True)), default=0.0)
    return predicted >= _LEAST_PREDICTED_GAIN


def first_element(stages: Stages, degree: int, start: Trial) -> Trial | None:
    """Fits a first force on windows that grow, and returns None unless it clearly gains.

    A short window forgives a poor start, and a long one is the simulation that counts.
    """
    brief = stages.brief(start.at)
    found = elements(brief, degree, stages.gentle)[:_PLANES_TRIED]
    if not found:
        return None
    screened = _best_start(stages, [with_element(brief, element) for element in found], brief)
    return _lengthened(stages, start, screened.solved, LEAST_GAIN)


def further_element(stages: Stages, degree: int, best: Trial) -> Lead[Trial] | None:
    """Screens one more element. It may also be the share of another mode in a known one, which shedding then merges."""
    brief = stages.brief(best.at)
    found = elements(brief, degree, of_inputs=False)
    if not found or found[0].gain < _LEAST_PREDICTED_GAIN:
        return None
    grown = with_element(brief, found[0])
    if len(grown.monomials) > MOST_TERMS or not _has_room(grown, best.at):
        return None
    screened = _best_start(stages, [grown], brief)
    gain = _log_loss(brief) - screened.loss
    if not gain > _BRIEF_SHARE * _ELEMENT_GAIN:
        return None
    return Lead(gain - _ELEMENT_GAIN, partial(guarded, _lengthened, stages, best, screened.solved, _ELEMENT_GAIN))


def _best_start(stages: Stages, models: list[Feedback], brief: Simulation) -> _Screened:
    best = min((_screened(stages, model, brief) for model in models), key=lambda own: own.loss)
    if best.turned is None:
        return best
    rival = _screened(stages, best.turned, brief)
    return rival if rival.loss < best.loss + TOLERATED_RISE else best


def _screened(stages: Stages, model: Feedback, brief: Simulation) -> _Screened:
    """Fits a new force on the short windows of `brief`. The first step finds where the force acts."""
    loss = brief.loss
    solved = stages.improved(stages.posed(model, brief.states, loss.sample, loss.weight, loss.splits), 1)
    turned = in_phase(model, solved.at.model)
    solved = stages.improved(stages.again(solved.at, loss.splits), _SCREENING_STEPS)
    return _Screened(solved, turned)


def _log_loss(at: Simulation) -> float:
    """Returns the mean logarithm of the signals' mean square residuals."""
    return float(np.log(at.spread(at.loss.used)).mean())


def _lengthened(stages: Stages, start: Trial, solved: Solved, least_gain: float) -> Trial | None:
    for level in range(solved.at.loss.splits, 0, -1):
        solved = stages.improved(stages.again(solved.at, level), _WINDOW_STEPS, _WINDOW_TOLERANCE)
    trial = stages.tried(solved, _TRIAL_STEPS)
    return trial if is_clearly_better(trial, start, least_gain) else None


def is_clearly_better(larger: Trial, smaller: Trial, least_gain: float = LEAST_GAIN) -> bool:
    return larger.score < smaller.score - required_gain(larger.at, smaller.at, least_gain)


def moved(stages: Stages, move: Move, best: Trial) -> Lead[Trial] | None:
    """Screens a move on the longest windows."""
    grown = move(best.at)
    return grown and _refitted(stages, best, grown)


def _refitted(stages: Stages, best: Trial, grown: Grown) -> Lead[Trial] | None:
    at = best.at
    sample = at.loss.sample
    least = grown.least_gain
    if least > 0 and not _has_room(grown.model, at):
        return None
    placed = stages.posed(grown.model, grown.states, grown.sample or sample, weights_of(at))

    def needed(fit: Simulation) -> float:
        return max(required_gain(fit, at, least), least) if least > 0 else least

    solved = stages.improved(placed, _SCREENING_STEPS, min(abs(least), STAGE_TOLERANCE))
    gain = float(np.log(at.spread(sample.known) / solved.at.spread(sample.known)).mean())
    if not gain > (needed(solved.at) / 2 if least > 0 else -_EARLY_RISE):
        return None

    def pursued() -> Trial | None:
        trial = stages.tried(solved, 0 if solved.converged and gain > needed(solved.at) else _TRIAL_STEPS)
        if not trial.score < best.score - needed(trial.at):
            return None
        new_twins = trial.at.model.size > at.model.size and count_twins(trial.at.model) > count_twins(at.model)
        if not new_twins or trial.score < best.score - TWIN_GAIN:
            return trial
        smaller = fewer_modes(trial.at)  # a true mode may have come in with the twin
        lead = smaller and _refitted(stages, best, smaller._replace(least_gain=least))
        return lead and lead.pursue()

    return Lead(gain - least, partial(guarded, pursued))


def _has_room(model: Feedback, at: Simulation) -> bool:
    """Whether the data of `at` hold enough independent values for this model."""
    sample = at.loss.sample
    unknowns = len(free_entries(model, sample)) + model.output.size
    return _VALUES_PER_UNKNOWN * unknowns * at.redundancy <= sample.signals.size


def guarded(attempt: Callable[..., Result], *arguments: object) -> Result | None:
    """Returns None if the attempt breaks down, since the model before it is still there."""
    try:
        return attempt(*arguments)
    except np.linalg.LinAlgError:
        return None
