"""The linear stage of a driven fit: when the inputs act, and which poles they move."""

from dataclasses import dataclass

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._exceptions import DataError
from ..._linear.realisation import modal_step, observabilities, partners
from ..._linear.residues import Residues, Run
from ..._linear.shapes import likeness
from ..._reduced.protocol import SIDE_TAPS
from ..._types import Array
from ..._work import stopped
from .sample import Sample, trend

MOST_STATES = 96  # states in a model. Budget.
LEAST_WORTH = 0.02  # the share of the mean square residual that a mode must remove. Empirical (shaker).
_CHANCE_MARGIN = 3.0  # it must also remove this many times what as many unrelated regressors do. Empirical (shaker).
# A set of poles that is worse than the best by a larger share of the mean square residual will not catch up.
# Empirical (shaker).
_RIVAL_MARGIN = 0.3
_DELAYS = range(-16, 65)  # samples by which the inputs may act late. Empirical (shaker).
SHORT_DELAY_MULTIPLIER = 0.8  # poles that only stand for a short delay have a smaller modulus. Empirical (shaker).
_LONG_DELAY_MULTIPLIER = 0.95  # the same for a long delay. Empirical (shaker).
# A delay must lower the mean square residual by this factor. A smooth input predicts itself, so a lesser gain shows
# none. Empirical (shaker).
_DELAY_GAIN = 0.5
# A delay must be worth more than so many states. Fewer may be a filter's lag, and a nonlinearity behind such a filter
# needs the inputs on time. Empirical (shaker).
_LAG_STATES = 3
_DELAY_SAMPLES = 8192  # samples from which the delay is found. Budget.
_DELAY_SIGNALS = 4  # signals from which it is found. Budget.
_DELAY_RUN_FACTOR = 4  # the shortest run must be this many times as long as a delay. Empirical (shaker).
_DELAY_ROWS_PER_TERM = 4  # samples that the search for a delay needs for each regressor. Empirical (shaker).
_TWIN_MAC = 0.9  # two poles may be one mode if their modal assurance criterion is above this. Empirical (shaker).
_LIGHT_DAMPING = 0.15  # the damping ratio up to which a mode makes a peak. Empirical (shaker).
GLIDE = 0.08  # the share of its frequency by which amplitude may move a mode of a structure. Empirical (shaker).
_FEWEST_SENSORS = 3  # sensors from which shapes tell modes apart. Empirical (shaker).


@dataclass(frozen=True, eq=False)
class Runs:
    runs: list[Run]

    @classmethod
    def of(cls, sample: Sample, signals: Array, inputs: Array) -> "Runs":
        """Splits these signals and inputs into the sample's runs, and removes the signals' trends."""
        parts = zip(sample.runs(signals), sample.runs(inputs), sample.drifts, sample.at_rest, strict=True)
        return cls([Run(y - trend(y, drifts), u, drifts, at_rest) for y, u, drifts, at_rest in parts])

    def shifted(self, delay: int) -> "Runs":
        """Returns the runs with the inputs `delay` samples later."""
        late = max(delay, 0)
        early = max(-delay, 0)
        return Runs(
            [
                run._replace(signals=run.signals[late : -early or None], inputs=run.inputs[early : -late or None])
                for run in self.runs
            ]
        )

    def residues(self, poles: Array) -> Residues:
        return Residues.of(poles, self.runs, range(-SIDE_TAPS, SIDE_TAPS + 1))

    def proposals(self, most: int, worth: float = LEAST_WORTH) -> list[Residues]:
        """Returns sets of poles from subspace fits at a few orders: the best, then smaller rivals.

        Each set keeps only the poles that gain enough. Once the fit is stopped, no further order is tried.
        """
        signals = [run.signals for run in self.runs]
        inputs = [run.inputs - trend(run.inputs, run.drifts) for run in self.runs]
        found = []
        for poles in (
            observability.poles(order)
            for observability in observabilities(signals, inputs)
            for order in observability.orders(most)
        ):
            found.append(self.residues(poles))
            if len(poles) and stopped():
                break
        if not any(len(own.poles) for own in found):
            return []
        least_gain = worth + _CHANCE_MARGIN * 2 * found[0].inputs / found[0].samples
        pruned = [own.pruned(least_gain) for own in found if len(own.poles)]
        pruned.sort(key=lambda own: own.loss + least_gain * own.states / 2)
        rivals = {own.states: own for own in pruned[::-1] if own.loss < pruned[0].loss + _RIVAL_MARGIN}
        return [rivals[states] for states in sorted(rivals, reverse=True) if states <= pruned[0].states]


def plain_sample(batch: Batch, at_rest: Array, integrating: tuple[int, ...] = ()) -> Sample:
    return Sample(batch, range(-SIDE_TAPS, SIDE_TAPS + 1), at_rest, np.zeros_like(batch.states), integrating)


def linear_stage(sample: Sample) -> tuple[Sample, list[Residues]]:
    runs = Runs.of(sample, sample.signals, sample.batch.inputs)
    found = runs.proposals(MOST_STATES)
    if not found:
        raise DataError("data have too few samples for so many channels and inputs. Record longer runs.")
    if delay := delay_of(runs, found[0].poles, 0):
        later = runs.shifted(delay).proposals(MOST_STATES)
        if later and later[0].loss - found[0].loss < LEAST_WORTH * (found[0].states - later[0].states - _LAG_STATES):
            return sample.delayed(delay), later
    return sample, found


def delay_of(runs: Runs, poles: Array, present: int) -> int:
    """Returns the samples by which the inputs act late, or the `present` delay if no other is clearly better.

    Loggers delay some channels, and a sensor or a shaker may lag. The signals are shifted against the poles' responses.
    """
    run = max(runs.runs, key=lambda run: len(run.signals))
    y = run.signals[:_DELAY_SAMPLES, :_DELAY_SIGNALS]
    u = run.inputs[:_DELAY_SAMPLES]
    room = min(len(own.signals) for own in runs.runs) // _DELAY_RUN_FACTOR
    delays = range(max(_DELAYS[0], -room), min(_DELAYS[-1], room) + 1)
    count = len(y) - len(delays)
    lasting = np.abs(poles) > _LONG_DELAY_MULTIPLIER
    poles = poles[lasting if lasting.any() else np.abs(poles) > SHORT_DELAY_MULTIPLIER]
    if not len(poles) or count < _DELAY_ROWS_PER_TERM * (2 * len(poles) + 2 * SIDE_TAPS + 1) * (1 + u.shape[1]):
        return present
    shifted = np.hstack([y[delay - delays[0] :][:count] for delay in delays])
    aligned = run._replace(signals=shifted, inputs=u[-delays[0] :][:count])
    residual_squares = Residues.of(poles, [aligned], range(-1, 2)).residual_squares
    losses = np.exp(np.log(residual_squares.reshape(len(delays), -1)).mean(1))
    if losses.min() > _DELAY_GAIN * losses[delays.index(present)]:
        return present
    # The taps cover a sample either way, so the middle of the delays that fit is the true one.
    return int(np.median(np.array(delays)[losses < losses.min() / np.sqrt(_DELAY_GAIN)]))


def without_twins(found: Residues, beside: Feedback | None = None) -> Residues:
    """Keeps only the strongest of each set of twins, which are nearby poles of one shape.

    A frequency that moves with amplitude shows as such a set. The modes of the model `beside` take precedence.
    """
    known = np.zeros(0)
    known_shapes = np.zeros((0, found.signals))
    if beside is not None:
        known, known_shapes = _modes(beside)
    while len(found.poles):
        shapes = [np.linalg.svd(found.residue(j), full_matrices=False)[0][:, 0] for j in range(len(found.poles))]
        twins = twins_among(np.r_[found.poles, known], np.vstack([shapes, known_shapes]))[: len(shapes)]
        if not twins.any():
            break
        found = found.without(int(np.where(twins, found.worth(), np.inf).argmin()))
    return found


def only_peaks(found: Residues) -> Residues:
    """Drops the poles without a resonance peak, unless no other is left."""
    peaks = has_peak(found.poles)
    for pole in np.flatnonzero(~peaks & peaks.any())[::-1].tolist():
        found = found.without(pole)
    return found


def peaked(model: Feedback) -> Array:
    """Returns which states belong to a mode with a resonance peak. The others overlap, and their parts may cancel."""
    return has_peak(model.multipliers)


def has_peak(poles: Array) -> Array:
    logs = np.log(poles + (1e-300 + 0j))
    return np.asarray((-logs.real < _LIGHT_DAMPING * logs.imag) & (logs.imag < np.pi))


def count_twins(model: Feedback) -> int:
    return int(twins_among(*_modes(model)).sum())


def _modes(model: Feedback) -> tuple[Array, Array]:
    values, vectors = np.linalg.eig(model.step[:, : model.size])
    return values, (model.output[:, : model.size] @ vectors).T


def overlapping(poles: Array, glide: float) -> Array:
    """Returns a matrix of which two poles have peaks that overlap, or lie within this share of their frequency."""
    logs = np.log(poles + (1e-300 + 0j))
    reach = np.maximum(-2 * (logs.real + logs.real[:, None]), glide * logs.imag)
    light = has_peak(poles)
    near = (np.abs(logs.imag - logs.imag[:, None]) < reach) & light & light[:, None]
    return np.asarray(near & ~np.eye(len(logs), dtype=bool))


def twins_among(poles: Array, shapes: Array) -> Array:
    """Returns which poles have a close neighbour of the same shape."""
    near = overlapping(poles, GLIDE * (shapes.shape[1] >= _FEWEST_SENSORS))
    # Damping that grows with amplitude shows as a broad pole right beneath the peak.
    angles = np.angle(poles)
    peaks = has_peak(poles)
    near |= (np.abs(angles - angles[:, None]) < GLIDE * np.minimum(angles, angles[:, None])) & (peaks != peaks[:, None])
    return np.asarray((near & (likeness(shapes, shapes) > _TWIN_MAC)).any(1))


def linear_model(found: Residues, sample: Sample) -> Feedback:
    step = modal_step(found.poles)
    drive, shapes = found.system()
    taps = np.zeros((len(step), len(sample.distance) + 1))
    taps[:, np.flatnonzero(sample.distance == 0)] = drive
    output = np.c_[shapes, found.direct, np.zeros(len(shapes))]
    return Feedback.linear(np.c_[step, taps], output, partners(found.poles))
