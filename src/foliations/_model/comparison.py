"""The modes of two tests of one structure, paired by their shapes and frequencies."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.units import factor, without_unit
from .._linear.shapes import likeness
from .._linear.spectrum import cells_of
from .._types import Array
from .modal_table import Row, modal_table
from .record import Record

_LEAST_MAC = 0.5  # of a pair. The MAC is a squared cosine, so below 1/2 two shapes differ more than they agree.
_MOST_SHIFT = 0.3  # of a pair's log frequency. Half the stiffness would give about that, log(2) / 2 = 0.35.


class Pair(NamedTuple):
    """A mode that only one test has is paired with None. Shapes are over the shared channels, in the first's units."""

    first: Row | None
    second: Row | None

    @property
    def mac(self) -> float:
        """The modal assurance criterion, or NaN where there are no shapes to compare, as with one sensor."""
        first, second = (None if row is None else row.shape for row in self)
        return np.nan if first is None or second is None or len(first) < 2 else float(likeness(first, second))


@dataclass(frozen=True, eq=False)
class Comparison:
    pairs: list[Pair]  # by rising frequency
    channels: tuple[str, ...]  # that the tests share
    amplitude: str  # the channel in which the backbones measure it, or "" for all
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, first: Record, second: Record, channel: int | None) -> "Comparison":
        """Pair the modes of two models. The backbones' amplitude is measured in the first's `channel`."""
        shared, doubts = _shared_channels(first, second)
        alike = len(shared) == len(first.channels) == len(second.channels) and {f for _, _, f in shared} == {1.0}
        usable = shared or [(0, 0, 1.0)]
        ours, theirs, size = next((own for own in usable if own[0] == channel), usable[0])
        whole = channel is None and alike
        own = [
            _rescaled(row, [k for k, _, _ in shared], 1.0, 1.0) for row in modal_table(first, None if whole else ours)
        ]
        sizes = np.array([f for _, _, f in shared])
        other = [
            _rescaled(row, [k for _, k, _ in shared], sizes, size)
            for row in modal_table(second, None if whole else theirs)
        ]
        names = tuple(first.channels[k] for k, _, _ in shared)
        return cls(_paired(own, other), names, "" if whole else first.channels[ours], doubts)

    def rows(self) -> list[tuple[str, ...]]:
        """Return the table with its header. Changes run from the first test to the second, relative to the first."""
        head = "mode A", "mode B", "MAC", "Hz A", "Hz B", "change (%)", "damping A (%)", "damping B (%)", "change (%)"
        rows: list[tuple[str, ...]] = [head]
        for pair in self.pairs:
            numbers = ("-" if row is None else str(row.number) for row in pair)
            values = np.array([(row.hertz, row.mode.damping_ratio) if row else (np.nan, np.nan) for row in pair])
            with np.errstate(all="ignore"):
                shift, change = (f"{100 * share:+.2f}" for share in values[1] / values[0] - 1)
            hertz, damping = zip(*(cells_of(*own) for own in values), strict=True)
            cells = *numbers, f"{pair.mac:.3f}", *hertz, shift, *damping, change
            rows.append(tuple("-" if "nan" in cell else cell for cell in cells))
        return rows


def _shared_channels(first: Record, second: Record) -> tuple[list[tuple[int, int, float]], tuple[str, ...]]:
    """Match the two tests' channels, and return them with any doubts about the match.

    Each match is (the first's channel, the second's, the factor from the second's unit to the first's).
    """
    ours, theirs = ([without_unit(name) for name in record.channels] for record in (first, second))
    places = [(k, theirs.index(name)) for k, name in enumerate(ours) if name in theirs]
    doubts = []
    if not places and len(ours) == len(theirs):
        places = [(k, k) for k in range(len(ours))]
        if len(ours) > 1:
            doubts.append("The tests' channels have other names, and were matched in their order.")
    elif not places:
        doubts.append(
            "The tests share no channel, so their modes were paired by frequency alone. Name the channels alike."
        )
    units = [record.units or ("",) * len(record.channels) for record in (first, second)]
    moving = [record.followed(len(record.channels)) for record in (first, second)]
    sizes = {(a, b): factor(units[1][b], units[0][a]) for a, b in places if moving[0][a] and moving[1][b]}
    foreign = [repr(first.channels[a]) for (a, _), size in sizes.items() if size is None]
    if foreign:
        doubts.append(
            f"The tests measure {', '.join(foreign)} in units that do not convert, so amplitudes differ in kind."
        )
    return [(a, b, size or 1.0) for (a, b), size in sizes.items()], tuple(doubts)


def _rescaled(row: Row, channels: list[int], sizes: Array | float, size: float) -> Row:
    """Return the row with its shape in these channels times their `sizes`, and its amplitudes times `size`."""
    if (curve := row.curve) is not None:
        supported = size * curve.supported[0], size * curve.supported[1]
        row = replace(row, curve=replace(curve, amplitude=size * curve.amplitude, supported=supported))
    return replace(row, shape=None if row.shape is None else row.shape[channels] * sizes)


def _cost(pair: Pair) -> float:
    """Return the cost of pairing two modes, which is below 2 if they may be the same mode and otherwise infinite.

    It adds the differences of shape and of frequency, each as a share of its limit.
    """
    first, second = pair
    assert first is not None and second is not None
    if first.mode.dimension != second.mode.dimension:
        return np.inf
    rates = [row.hertz or row.decay_rate for row in (first, second)]
    shift = abs(np.log(rates[1] / rates[0])) / _MOST_SHIFT if rates[0] * rates[1] > 0 else np.inf
    unlike = 0.0 if np.isnan(pair.mac) else (1 - pair.mac) / (1 - _LEAST_MAC)
    return shift + unlike if max(shift, unlike) < 1 else np.inf


def _paired(first: list[Row], second: list[Row]) -> list[Pair]:
    from scipy.optimize import linear_sum_assignment

    costs = np.reshape([_cost(Pair(a, b)) for a in first for b in second], (len(first), len(second)))
    # The cost's root favours one sure pair over a chain of near ones, as where a test has lost a mode.
    chosen = zip(*linear_sum_assignment(np.sqrt(np.minimum(costs, 2.0))), strict=True)
    partners = {first[a]: second[b] for a, b in chosen if np.isfinite(costs[a, b])}
    pairs = [Pair(row, partners.get(row)) for row in first]
    pairs += [Pair(None, row) for row in second if row not in partners.values()]
    return sorted(pairs, key=lambda pair: next(row.hertz for row in pair if row is not None))
