"""From a model of the prepared signals, which may be leading components, to one of the user's channels."""

from dataclasses import replace

import numpy as np

from .._model.record import Record
from .._records.components import Components
from .recording import Recording


def in_users_terms(record: Record, recording: Recording) -> Record:
    """Return the model in the user's channels and units."""
    data = recording.given
    if recording.components is not None:
        record = _widened(record, recording.components)
    spectrum = replace(record.spectrum, time_unit=data.time_unit)
    return replace(record, units=data.units * (len(record.channels) // data.signals), spectrum=spectrum)


def _widened(record: Record, components: Components) -> Record:
    count, signals = components.shapes.shape
    copies = len(record.delays)
    note = (
        f"The {signals:,} channels were reduced to their {count} leading components, which leave out "
        f"{components.left:.2%} of the signals' RMS. Time was taken as the first axis."
    )
    return replace(
        record,
        reduction=record.reduction.widened(components.mean, components.shapes),
        bootstrap=tuple(replicate.widened(components.mean, components.shapes) for replicate in record.bootstrap),
        channels=components.names,
        extent=None if record.extent is None else np.tile(components.extent, copies),
        stretches=None,
        basin=record.basin and record.basin.widened(components.mean, components.shapes),
        summary=replace(record.summary, notes=(note, *components.faults, *record.summary.notes)),
    )
