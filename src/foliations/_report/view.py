"""How a result is put into words, alike in the terminal and in the report."""

from dataclasses import dataclass, replace
from typing import Any

from .._analysis.backbone import Backbone
from .._data.dataset import Dataset
from .._exceptions import DataError, warn
from .._linear.spectrum import named
from .._model.model import Model, record_of
from .._types import Array

ROWS = 11  # of a backbone's table. Convention.
_NAMED_CHANNELS = 8  # that a description of the data lists. Convention.


@dataclass(frozen=True, eq=False)
class View:
    channel: int | None = None  # in which amplitude is measured; None for the whole state
    confidence: float | None = None
    at: Array | None = None  # the parameters; None for the middle of their range

    def fixed(self, model: Model) -> Model:
        return model if record_of(model).span is None else model.at(self._parameters(model))

    def backbones(self, model: Model, amplitudes: Any = None) -> dict[int, Backbone]:
        """Return the backbones by rising frequency. A mode without one only warns, as the model is still of use."""
        record = record_of(model)
        undoubted = without_doubts(model)
        curves = {}
        real = [j for j in model.modes if record.spectrum.modes[j].dimension == 1]
        if real:
            warn(f"There is no backbone for {named(real)}: a real mode does not oscillate. See normal_form.")
        refused: dict[str, list[int]] = {}
        for mode in (j for j in record.spectrum.by_frequency if j in model.modes and j not in real):
            try:
                curves[mode] = undoubted.backbone(
                    amplitudes, channel=self.channel, mode=mode, confidence=self.confidence
                )
            except DataError as error:
                refused.setdefault(str(error), []).append(mode)
        for reason, modes in refused.items():
            warn(f"There is no backbone for {named(modes)}. {reason}")
        return curves

    def title(self, model: Model, mode: int) -> str:
        if record_of(model).span is None:
            return f"mode {mode}"
        return f"mode {mode} at parameter {', '.join(f'{value:g}' for value in self._parameters(model))}"

    def amplitude(self, model: Model) -> str:
        if self.channel is None:
            return "the RMS distance from the steady state, over all channels"
        return f"the RMS of channel {self.channel} ({model.channels[self.channel]!r}) about the steady state"

    def _parameters(self, model: Model) -> Array:
        span = record_of(model).span
        assert span is not None
        return (span.low + span.high) / 2 if self.at is None else self.at


def without_doubts(model: Model) -> Model:
    """Strip the doubts for tables and pictures: the model's own warnings have named each once, with all its modes."""
    return Model(replace(record_of(model), doubts=()))


def describe(data: Dataset) -> str:
    """Say what was read, so that a column taken for the wrong thing is seen at once."""
    names = ", ".join(map(repr, data.names[:_NAMED_CHANNELS]))
    if data.signals > _NAMED_CHANNELS:
        names += f" and {data.signals - _NAMED_CHANNELS} more"
    forcing = f"forced at {', '.join(f'{rate:.8g}' for rate in data.rates)}" if len(data.rates) else "unforced"
    forcing = f"driven by {', '.join(map(repr, data.inputs.names))}" if data.inputs else forcing
    runs = f"{len(data):,} run{'s' * (len(data) > 1)}"
    return f"{runs}, {data.lengths.sum():,} samples of {names}, step {data.dt:.8g}, {forcing}"
