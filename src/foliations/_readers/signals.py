"""Signals that a file stores one by one, each with a clock of its own, and how they make tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._data.time_units import names_time
from .._data.units import stem
from .._types import Array
from .table import Table

_SKEW = 0.1  # of a step, by which two clocks may differ anywhere and still be one. Empirical (files).
_RUN_WORDS = re.compile(r"\b(run|hit|trial|test|shot|impact|meas(urement)?|record(ing)?|sweep|decay|take|untitled)\b")
_SENSOR_WORDS = re.compile(r"\b(ch|chan|channel|sensor|ai|input|dof|point|probe|acc(el(erometer)?)?|gauge|mic)\b")


@dataclass(frozen=True, eq=False)
class Signal:
    name: str
    unit: str
    values: Array
    step: float | None = None
    start: float = 0.0
    step_unit: str = ""
    axis: str = ""  # the name of what it is sampled along


def are_sensors(titles: Sequence[str]) -> bool | None:
    """Whether these titles of single signals name sensors, rather than runs. None if they do not say."""
    words = [" ".join(re.sub(r"\d+", " ", stem(title)).split()) for title in titles]
    if len(set(titles)) < 2:
        return None
    if all(map(_RUN_WORDS.search, words)) and len(set(words)) == 1 and not _SENSOR_WORDS.search(words[0]):
        return False
    return True if len(set(words)) > 1 or _SENSOR_WORDS.search(words[0]) else None


def side_by_side(source: str, signals: Sequence[Signal]) -> Table:
    """The samples that the signals share. One with another step, or under half the span, is left out."""
    clocked = [s for s in signals if s.step and not names_time(s.name)] or signals
    lead = max(clocked, key=lambda signal: len(signal.values))
    count = len(lead.values)
    kept = {}
    notes = []
    for signal in signals:
        shift = _shift(signal, lead)
        if shift is None or 2 * (min(round(shift) + len(signal.values), count) - max(round(shift), 0)) < count:
            notes.append(f"{source}: {signal.name!r} has other times than the rest, and was left out.")
            continue
        kept[signal] = round(shift)
        if abs(shift - round(shift)) > _SKEW:
            notes.append(
                f"{source}: {signal.name!r} starts {shift - round(shift):+.2f} of a step off the others' samples. That "
                "was ignored, which turns its phase in the modes' shapes."
            )
    first = max(kept.values())
    stop = min(shift + len(signal.values) for signal, shift in kept.items())
    if any(len(signal.values) > stop - first for signal in kept):
        notes.append(
            f"{source}: the channels start or end at different times, so only the {stop - first} samples that they "
            "share were kept."
        )
    values = np.column_stack([signal.values[first - shift : stop - shift] for signal, shift in kept.items()])
    return Table(
        source,
        values.astype(float),
        tuple(signal.name for signal in kept),
        tuple(signal.unit for signal in kept),
        step=lead.step,
        step_unit=lead.step_unit,
        axis=lead.axis,
        start=lead.start + first * (lead.step or 0.0),
        notes=tuple(notes),
    )


def _shift(signal: Signal, lead: Signal) -> float | None:
    """The samples by which it starts after the `lead`. None if it has another step."""
    if lead.step is None or signal.step is None or names_time(signal.name):
        # Without a clock, only its length can show that it goes with the others.
        return 0.0 if abs(len(signal.values) / len(lead.values) - 1) < _SKEW else None
    if abs(signal.step / lead.step - 1) * len(signal.values) > _SKEW or signal.step_unit != lead.step_unit:
        return None
    return (signal.start - lead.start) / lead.step
