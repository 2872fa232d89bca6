"""Putting runs on one uniform clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.labelled import JITTER
from .._data.storage import select
from .._exceptions import DataError
from .._types import Array
from .runs import BLOCK, Run

_SAME_STEP = 2e-4  # the share by which the steps of two runs may differ, a tenth of a backbone's 0.2% tolerance
_SLIGHT = 1e-3  # of a step: stamps that stray by less on top of their rounding draw no note. Convention.
_PHASE_SLIP = 0.02  # radians by which the forcing's phase may slip without a warning. Empirical (files).
_FITTED_STAMPS = 2**16  # stamps to which the clock's line is fitted. Budget.
_LEAST_SHIFT = 1e-4  # of a step: the start stays at the first stamp if the line passes this close to it. Convention.
_FEWEST_LATE = 8  # stamps in the last decade that show how they were rounded. Empirical (files).
_DIGITS = 15  # significant decimal digits that double precision always keeps
_OFF_GRID = 1e-3  # the share of its last digit by which a parsed stamp may be off. Empirical (files).
_MOST_UPSAMPLING = 100  # a step that is this many times finer is taken for a mistake in units. Convention.
_CLOSE_STAMPS = 0.3  # of a step: closer stamps make a quintic spline ring, so a cubic is used. Empirical (files).


@dataclass(frozen=True)
class _Clock:
    start: float
    step: float
    doubt: float = 0.0  # of the step, from the rounding of the stamps
    fault: str = ""  # why the samples are not uniform
    jitter: float = 0.0  # of a step, if rounding does not explain it


def on_one_clock(
    runs: list[Run], dt: float | None, resample: bool, fastest: float
) -> tuple[list[Any], Array, float, list[str]]:
    """(each run's signals, the times at which they start, the common step, notes). `fastest` is a forcing frequency."""
    clocks = [_clock(run, dt) for run in runs]
    counts = np.array([len(run.rows) - 1 for run in runs])
    steps = np.array([clock.step for clock in clocks])
    common = dt or float(f"{np.average(steps, weights=counts):.12g}")
    offsets = np.maximum(np.abs(steps - common) - [clock.doubt for clock in clocks], 0)
    if resample and not dt and (offsets > _SAME_STEP * common).any():
        common = float(f"{steps.min():.12g}")
    signals = []
    notes = []
    for run, clock, offset in zip(runs, clocks, offsets, strict=True):
        if resample and (clock.fault or clock.jitter or abs(clock.step - common) > clock.doubt + 1e-9 * common):
            signals.append(_resampled(run, clock, common))
            continue
        if clock.fault:
            raise DataError(clock.fault)
        if offset > _SAME_STEP * common and not resample:
            raise DataError(_mismatch(runs, steps, run, clock, dt))
        if clock.jitter:
            notes.append(
                f"The time stamps jitter by up to {np.ceil(100 * clock.jitter):.0f}% of a step. The samples were taken "
                "as evenly spaced. If they really came at those times, pass `resample=True`."
            )
        signals.append(select(run.values, run.roles.channels))
    slips = fastest * offsets * counts
    if not resample and slips.max() > _PHASE_SLIP:
        notes.append(
            f"The runs' steps differ slightly, so the forcing phase of {runs[slips.argmax()].table.source} slips by "
            f"{slips.max():.2g} radians. Pass `resample=True` to keep it exact."
        )
    return signals, np.array([clock.start for clock in clocks]), common, notes


def _clock(run: Run, dt: float | None) -> _Clock:
    time = run.time
    if time is None:
        step = dt or run.table.step
        assert step is not None
        return _Clock(run.table.start + run.skipped * step, step)
    rows = np.linspace(0, len(time) - 1, min(len(time), _FITTED_STAMPS)).astype(np.int64)
    origin = float(time[0])
    some = np.asarray(time[rows], float)
    step, shift = np.polyfit(rows, some - origin, 1)
    resolution = _resolution(some)
    stray = 0.0
    for first in range(0, len(time), BLOCK):
        block = np.asarray(time[first : first + BLOCK + 1], float) - origin
        residual = np.abs(block - shift - step * np.arange(first, first + len(block)))
        uneven = np.abs(np.diff(block) - step)
        stray = max(stray, float(residual.max()))
        if stray > resolution + JITTER * step or uneven.max(initial=0) > 0.5 * step:
            row = int(uneven.argmax())
            fault = (
                f"{run.place(first + row + 1)}: the step is {block[row + 1] - block[row]:.6g} where the mean is "
                f"{step:.6g}, which rounding does not explain. Pass `resample=True` to interpolate, or `dt` with "
                "`time=False` if only the stamps are uneven."
            )
            return _Clock(origin, float(step), fault=fault)
    # Stamps that lie on a line are exact, however few digits they have.
    rounding = min(resolution, 4 * float(np.abs(some - origin - shift - step * rows).max()))
    jitter = float(stray / step) if stray > resolution + _SLIGHT * step else 0.0
    doubt = 2 * max(rounding, stray * bool(jitter)) / len(time)
    return _Clock(origin + (shift if abs(shift) > _LEAST_SHIFT * step else 0.0), float(step), doubt, jitter=jitter)


def _resolution(time: Array) -> float:
    """The coarsest rounding that the stamps show: to decimals, to significant digits, or to single precision."""
    largest = float(np.abs(time).max())
    single = np.array_equal(time, time.astype(np.float32))
    floor = float(np.spacing(np.float32(largest))) if single else 4 * float(np.spacing(largest))
    top = 10 ** np.floor(np.log10(largest))
    late = time[np.abs(time) >= top]
    late = late if len(late) >= _FEWEST_LATE else time[np.abs(time) >= top / 10]
    units = top * 10.0 ** -np.arange(_DIGITS)
    return max(floor, next((u for u in units if np.abs(late / u - np.round(late / u)).max() < _OFF_GRID), 0.0))


def _mismatch(runs: list[Run], steps: Array, run: Run, clock: _Clock, dt: float | None) -> str:
    if dt:
        return (
            f"`dt` is {dt:.8g}, but the times in {run.table.source} step by {clock.step:.8g}. Leave `dt` out, pass "
            "`resample=True` to interpolate to it, or `time=False` to ignore the times."
        )
    low = steps.argmin()
    high = steps.argmax()
    return (
        f"The run from {runs[low].place(0)} has the step {steps[low]:.8g}, but the one from {runs[high].place(0)} has "
        f"{steps[high]:.8g}. Check their units, or pass `resample=True` to interpolate to one step."
    )


def _resampled(run: Run, clock: _Clock, step: float) -> Array:
    from scipy.interpolate import make_interp_spline

    count = len(run.rows)
    time = np.asarray(run.time, float) - clock.start if clock.fault or clock.jitter else clock.step * np.arange(count)
    if time[-1] > _MOST_UPSAMPLING * count * step:
        raise DataError(
            f"`resample`: the step {step:.6g} is over {_MOST_UPSAMPLING} times finer than that of {run.table.source}, "
            f"{clock.step:.6g}. Check the units of time."
        )
    degree = 5 if np.diff(time).min() > _CLOSE_STAMPS * clock.step else 3
    spline = make_interp_spline(time, run.values[:, run.roles.channels], min(degree, count - 1))
    return spline(step * np.arange(int(time[-1] / step + 1e-6) + 1))
