"""The modal table: what the console, the report, the exported files and a comparison all show of each mode."""

from dataclasses import dataclass, field, replace

from .._analysis.backbone import Backbone
from .._data.units import seconds_in
from .._exceptions import DataError
from .._linear.spectrum import Mode
from .._records.components import WIDE
from .._threads import limited
from .._types import Array
from .polar_manifold import doubts_about, manifold_of, shape_at
from .record import Record


@dataclass(frozen=True, eq=False)
class Row:
    number: int
    mode: Mode  # at small amplitude
    hertz: float
    decay_rate: float  # per second
    kept: bool
    curve: Backbone | None = None
    shape: Array | None = None  # at small amplitude, with largest entry 1
    doubts: dict[str, str] = field(default_factory=dict)  # as `doubts_about` gives them, over its backbone's range

    @property
    def verdict(self) -> str:
        if self.curve is None:
            return "No backbone" if self.kept else "Not in the model"
        return "Doubtful" if self.doubts else "Sound"


def usual_channel(record: Record) -> int | None:
    """Return the default channel for amplitudes, or None for all. Sensors that are no state need not share a unit."""
    if len(record.delays) == 1 or len(record.channels) > WIDE and record.windowed:
        return None
    return int(record.reduction.shown(len(record.channels)).sum(0).argmax())


def modal_table(record: Record, channel: int | None) -> list[Row]:
    """Return a row for each mode, by rising frequency. Amplitude is that of this channel, or of all."""
    spectrum = record.spectrum
    rows = []
    for j in spectrum.by_frequency:
        decay = -spectrum.modes[j].exponent.real / seconds_in(spectrum.time_unit)
        row = Row(j, spectrum.modes[j], float(spectrum.hertz[j]), decay, j in record.true_modes)
        if j in replace(record, named=None).true_modes:
            with limited():
                rows.append(_described(row, record, channel))
        elif not row.mode.artefact:
            rows.append(row)
    return rows


def _described(row: Row, record: Record, channel: int | None) -> Row:
    try:
        manifold = manifold_of(record, record.modes.index(row.number))
        row = replace(row, kept=True, shape=shape_at(record, manifold, 0.0))
    except DataError:
        return replace(row, kept=True)
    columns = slice(0, len(record.channels)) if channel is None else slice(channel, channel + 1)
    try:
        curve, radii, caution = manifold.curve(None, columns)
    except DataError:  # it is real, or does not show in that channel
        return row
    doubts = {text: text for text in (manifold.warning, caution) if text}
    doubts |= doubts_about(record, row.number, curve, radii)
    curve = replace(curve, unit=record.unit(columns), time_unit=record.spectrum.time_unit)
    return replace(row, curve=curve, doubts=doubts)
