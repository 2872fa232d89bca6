"""The route of data with measured inputs, which explain what would otherwise be taken for a fault."""

from dataclasses import replace

import numpy as np

from .._cached import cached_property
from .._data.dataset import Dataset
from .._data.runs import Run
from .._exceptions import DataError
from .._methods.driven.steps import Driven
from .._methods.request import Request
from .._records.excitation import windowed_force
from .._records.symptoms import ignores_its_inputs, unexplained_share
from .judge import EXACT, Judged
from .recording import Recording
from .route import BROKEN, Diagnosis, Fits

# With a forecast error above this share of the motion's RMS, the inputs may have nothing to do with it.
# Empirical (shaker).
_UNEXPLAINED = 0.5
# The linear model is judged too if the nonlinear one's error exceeds this share of its error on windows, which is less
# than that on whole runs. Empirical (shaker).
_LINEAR_RIVAL = 0.7
_DYNAMIC = 0.95  # a model with any mode stays below this share of a static gain's squared error. Empirical (shaker).
# A state that keeps less than this share in a step is a delay, and no mode. Empirical (shaker).
_LEAST_MULTIPLIER = 0.1


class _DrivenRecording(Recording):
    @cached_property
    def judged_runs(self) -> list[Run]:
        inputs = [np.asarray(run.inputs) for run in self.runs]
        scale = np.nanstd(np.vstack(inputs), 0) + 1e-300
        return [
            replace(run, inputs=scale * windowed_force(u / scale, run.signals))
            for run, u in zip(self.runs, inputs, strict=True)
        ]


class DrivenRoute:
    aim = EXACT

    def __init__(self, data: Dataset, request: Request) -> None:
        # A broad input makes the signals look white, so only a fit shows the noise.
        self.recording = _DrivenRecording(data)
        self._request = request

    def candidates(self, judged: list[Judged], first_look: bool) -> Fits:
        """Yield the fit with nonlinear feedback, and then the linear one if it may be as good.

        Under a strong input a linear fit gives shifted modes, so a first look takes the feedback too.
        """
        fit = Driven(self.recording.data, self._request)
        if fit.has_feedback:
            yield fit.nonlinear
        # Whole runs may show what the windows did not, and then the linear model is the better.
        if not judged or judged[-1].score.error > _LINEAR_RIVAL * fit.linear_error:
            yield fit.linear

    def refusal(self, failure: DataError | None) -> DataError:
        return failure or DataError(BROKEN)

    def diagnose(self, judged: Judged) -> Diagnosis:
        if judged.known:
            longest = max(self.recording.runs, key=len)
            unexplained = judged.score.error > _UNEXPLAINED
            unrelated = unexplained and ignores_its_inputs(longest.signals, np.asarray(longest.inputs))
            # An orbit that follows each window can still lose a whole run, as it does after a jump in a sweep.
            lost = unexplained and (judged.candidate.record.summary.training_error or 1.0) < _UNEXPLAINED
            if unrelated or not (lost or _is_dynamic(judged)):
                raise _no_mode(
                    "do not explain the signals" if unexplained else "give the signals at once, as a gain would"
                )
        if judged.candidate.refusal:
            raise judged.candidate.refusal
        return Diagnosis()

    def likely_cause(self, judged: Judged) -> str:
        if (order := self._request.options.orders[1]) is not None:
            return f"The nonlinearity may be more than order {order} can follow. Leave the order out."
        return "An input may be unmeasured, out of step or swapped with a response, or the motion may be chaotic."


def _no_mode(cause: str) -> DataError:
    return DataError(
        f"inputs {cause}, so there is no mode to find. Check that inputs and states are not swapped, that they "
        "come from one test, and that the input reaches a resonance."
    )


def _is_dynamic(judged: Judged) -> bool:
    """Whether a driven model's states add anything to a cubic in each of its inputs' taps."""
    record = judged.candidate.record
    if np.abs(record.spectrum.multipliers).max() < _LEAST_MULTIPLIER:
        return False
    pairs = judged.in_full()
    if not pairs:
        return True
    taps = [record.reduction.inputs.tapped(np.asarray(run.inputs))[found.times] for run, found in pairs]
    u = np.vstack(taps)
    y = np.vstack([found.measured for _, found in pairs])
    forecast = np.vstack([found.forecast for _, found in pairs])
    size = y.std(0) + 1e-300
    u = u - u.mean(0)
    centred = (y - y.mean(0)) / size
    static = unexplained_share(np.c_[np.ones(len(u)), u, u**2, u**3], centred) * (centred**2).sum()
    squared_error = (((y - forecast) / size) ** 2).sum()
    # A model that does far worse than none has diverged, and that is another verdict.
    return not _DYNAMIC * static - 1e-12 * centred.size < squared_error < centred.size / _DYNAMIC
