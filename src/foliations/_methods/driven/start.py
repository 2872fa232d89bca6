"""The linear stage of a driven fit: when the inputs act, and which poles they move."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._exceptions import DataError
from ..._linear.realisation import observabilities, partners
from ..._linear.residues import Residues, Run
from ..._types import Array
from .sample import Sample, trend

MOST_STATES = 96
SPARE = 3  # taps on each side of a step, from which a smooth input is interpolated
WORTH = 0.02  # of the mean square miss, that a mode must remove
_CHANCE = 3.0  # times the share that as many unrelated regressors remove
_RIVAL = 0.3  # of the mean square miss; a set of poles that is worse by more will not catch up
_DELAYS = range(-16, 65)  # samples by which the inputs may act late
# multipliers that the poles which stand for a short and a long delay stay below
LASTING = 0.8
_RINGING = 0.95
_RETIMED = 0.5  # of the mean square miss: a smooth input predicts itself, so a lesser gain shows no delay
_SLOW = 2**17  # values of the signals, from which the linear stage takes about a second
_TIMED = 8192  # samples that show the delay
_ALIKE = 0.9  # the modal assurance criterion of two poles that may be one mode
_LIGHT = 0.15  # the damping ratio up to which a mode makes a peak
GLIDE = 0.08  # of its frequency, by which amplitude moves a mode of a structure
_SENSORS = 3  # from which shapes tell modes apart


@dataclass(frozen=True, eq=False)
class Runs:
    runs: list[Run]

    @classmethod
    def of(cls, sample: Sample, signals: Array, inputs: Array) -> "Runs":
        """Without the signals' trends."""
        parts = zip(sample.runs(signals), sample.runs(inputs), sample.drifts, sample.at_rest, strict=True)
        return cls([Run(y - trend(y, drifts), u, drifts, at_rest) for y, u, drifts, at_rest in parts])

    def shifted(self, delay: int) -> "Runs":
        """With the inputs that much later."""
        late = max(delay, 0)
        early = max(-delay, 0)
        return Runs(
            [
                run._replace(signals=run.signals[late : -early or None], inputs=run.inputs[early : -late or None])
                for run in self.runs
            ]
        )

    def residues(self, poles: Array) -> Residues:
        return Residues.of(poles, self.runs, range(-SPARE, SPARE + 1))

    def proposals(self, most: int, worth: float = WORTH, notify: Callable[[], bool] = lambda: False) -> list[Residues]:
        """Subspace fits at a few orders: the best once each of its poles has paid its way, then smaller rivals.

        `notify` is called between large fits, and returns True to try no more.
        """
        signals = [run.signals for run in self.runs]
        inputs = [run.inputs - trend(run.inputs, run.drifts) for run in self.runs]
        slow = sum(run.size for run in signals) > _SLOW
        found = []
        for poles in (seen.poles(order) for seen in observabilities(signals, inputs) for order in seen.orders(most)):
            found.append(self.residues(poles))
            if slow and len(poles) and notify():
                break
        if not any(len(own.poles) for own in found):
            return []
        price = worth + _CHANCE * 2 * found[0].inputs / found[0].samples
        pruned = [own.pruned(price) for own in found if len(own.poles)]
        pruned.sort(key=lambda own: own.loss + price * own.states / 2)
        rivals = {own.states: own for own in pruned[::-1] if own.loss < pruned[0].loss + _RIVAL}
        return [rivals[states] for states in sorted(rivals, reverse=True) if states <= pruned[0].states]


def plain_sample(batch: Batch, at_rest: Array) -> Sample:
    return Sample(batch, range(-SPARE, SPARE + 1), at_rest, np.zeros_like(batch.states))


def linear_stage(batch: Batch, at_rest: Array, notify: Callable[[], bool]) -> tuple[Sample, list[Residues]]:
    sample = plain_sample(batch, at_rest)
    runs = Runs.of(sample, sample.signals, batch.inputs)
    found = runs.proposals(MOST_STATES, notify=notify)
    if not found:
        raise DataError("data have too few samples for so many channels and inputs. Record longer runs.")
    if delay := delay_of(runs, found[0].poles, 0):
        later = runs.shifted(delay).proposals(MOST_STATES, notify=notify)
        if later and later[0].loss + WORTH * later[0].states < found[0].loss + WORTH * found[0].states:
            return sample.delayed(delay), later
    return sample, found


def delay_of(runs: Runs, poles: Array, present: int) -> int:
    """Loggers delay some channels, and a sensor or a shaker may lag. The signals are shifted against the responses."""
    run = max(runs.runs, key=lambda run: len(run.signals))
    y = run.signals[:_TIMED, :4]
    u = run.inputs[:_TIMED]
    room = min(len(own.signals) for own in runs.runs) // 4
    delays = range(max(_DELAYS[0], -room), min(_DELAYS[-1], room) + 1)
    count = len(y) - len(delays)
    lasting = np.abs(poles) > _RINGING
    poles = poles[lasting if lasting.any() else np.abs(poles) > LASTING]
    if not len(poles) or count < 4 * (2 * len(poles) + 2 * SPARE + 1) * (1 + u.shape[1]):
        return present
    shifted = np.hstack([y[delay - delays[0] :][:count] for delay in delays])
    missed = Residues.of(poles, [run._replace(signals=shifted, inputs=u[-delays[0] :][:count])], range(-1, 2)).missed
    losses = np.exp(np.log(missed.reshape(len(delays), -1)).mean(1))
    if losses.min() > _RETIMED * losses[delays.index(present)]:
        return present
    # The taps cover a sample either way, so the middle of the delays that fit is the true one.
    return int(np.median(np.array(delays)[losses < losses.min() / np.sqrt(_RETIMED)]))


def without_twins(found: Residues, beside: Feedback | None = None) -> Residues:
    """A frequency that moves with amplitude shows as several poles of one shape. Only the first stays.

    Those of a model `beside` these come first.
    """
    known = np.zeros(0)
    seen = np.zeros((0, found.signals))
    if beside is not None:
        known, seen = _modes(beside)
    while len(found.poles):
        shapes = [np.linalg.svd(found.residue(j), full_matrices=False)[0][:, 0] for j in range(len(found.poles))]
        twins = _twins(np.r_[found.poles, known], np.vstack([shapes, seen]))[: len(shapes)]
        if not twins.any():
            break
        found = found.without(int(np.where(twins, found.worth(), np.inf).argmin()))
    return found


def peaked(model: Feedback) -> Array:
    """Which states belong to a mode that makes a peak. The others overlap, and their parts may cancel."""
    logs = np.log(model.multipliers + 1e-300)
    return np.asarray((-logs.real < _LIGHT * logs.imag) & (logs.imag < np.pi))


def count_twins(model: Feedback) -> int:
    return int(_twins(*_modes(model)).sum())


def _modes(model: Feedback) -> tuple[Array, Array]:
    values, vectors = np.linalg.eig(model.step[:, : model.size])
    return values, (model.output[:, : model.size] @ vectors).T


def _twins(poles: Array, shapes: Array) -> Array:
    logs = np.log(poles + (1e-300 + 0j))
    shapes = shapes / (np.linalg.norm(shapes, axis=1)[:, None] + 1e-300)
    reach = np.maximum(-2 * (logs.real + logs.real[:, None]), GLIDE * logs.imag * (shapes.shape[1] >= _SENSORS))
    light = -logs.real < _LIGHT * logs.imag
    near = (np.abs(logs.imag - logs.imag[:, None]) < reach) & light & light[:, None]
    return (near & (np.abs(shapes.conj() @ shapes.T) ** 2 > _ALIKE) & ~np.eye(len(logs), dtype=bool)).any(1)


def linear_model(found: Residues, sample: Sample) -> Feedback:
    step, drive, shapes = found.system()
    taps = np.zeros((len(step), len(sample.distance) + 1))
    taps[:, np.flatnonzero(sample.distance == 0)] = drive
    output = np.c_[shapes, found.direct, np.zeros(len(shapes))]
    return Feedback.linear(np.c_[step, taps], output, partners(found.poles))
