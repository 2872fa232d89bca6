"""However a file states its time, the step is right in seconds, or the file is refused."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logged import COUNT, DT, TIME, X, assert_reads, saved
from scipy.io import savemat

import foliations as fl
from foliations._readers.stamps import seconds

Y = X[:, :2]
HEADERS = {
    "Time (usec),a,b": 1e6,
    "Time(mS),a,b": 1e3,
    "TimeMs,a,b": 1e3,
    "timeInMicroseconds,a,b": 1e6,
    "TIMEMS,a,b": 1e3,
    "millis,a,b": 1e3,
    "micros(),a,b": 1e6,
    "t / µs,a,b": 1e6,
    "timestamp_ns,a,b": 1e9,
    "Zeit [Millisekunden],a,b": 1e3,
    "Time (ms since trigger),a,b": 1e3,
    "time [minutes],a,b": 1 / 60,
    "Time (channel 1),a,b": 1,
    "t [-],a,b": 1,
    "Time,a,b\nmsec,counts,lbf": 1e3,
    "Time,a,b\nms,EU,EU": 1e3,
    "Time,a,b\nmilliseconds,,": 1e3,
    "Time unit: ms\nTime,a,b": 1e3,
    '"Time\n[ms]","a\n[g]","b\n[g]"': 1e3,
    '"Time\n(us)",a,b': 1e6,
}


@pytest.mark.parametrize("header", HEADERS)
def test_a_stated_unit(tmp_path, header):
    assert_reads(saved(tmp_path / "a.csv", header, HEADERS[header] * TIME), Y, ("a", "b"))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("Time (ticks),a,b", "'ticks', which is no known unit"),
        ("Time (10 ms),a,b", "'10 ms', which is no known unit"),
        ("time_ticks,a,b", "'ticks'"),
        ("Time,a,b\njiffies,g,g", "'jiffies'"),
        ("Position (mm),a,b", "'mm'"),
        ("Frequency (Hz),a,b", "is a frequency"),
        ("freq,a,b", "is a frequency"),
    ],
)
def test_an_axis_that_is_no_known_time_is_never_seconds(tmp_path, header, cause):
    path = saved(tmp_path / "a.csv", header, 3.0 * np.arange(COUNT))
    with pytest.raises(fl.DataError, match=f"{cause}.*`dt` with `time=False`"):
        fl.read(path)
    assert_reads(path, Y, dt=DT, time=False)


@pytest.mark.parametrize(
    ("times", "says"),
    [
        (1.77e9 + TIME, ""),
        (1.77e12 + 1e3 * TIME, "ms since 1970"),
        (1.77e15 + 1e6 * TIME, "us since 1970"),
        (1_770_000_000 * 10**9 + 2_000_000 * np.arange(COUNT), "ns since 1970"),
        (46000.25 + TIME / 86400, "serial days"),
        (46000.25 + TIME, ""),  # seconds of the day
    ],
)
def test_dates_as_numbers(tmp_path, times, says):
    assert_reads(saved(tmp_path / "a.csv", "timestamp,a,b", times), Y, says=says)


def test_another_clock_gives_the_unit(tmp_path):
    assert_reads(saved(tmp_path / "a.csv", "Sample rate: 500 Hz\nTime,a,b", 1e3 * TIME), Y, says="is in ms")
    assert_reads(saved(tmp_path / "b.csv", "Sample rate: 500 Hz\nTime,a,b", TIME), Y)
    assert_reads(saved(tmp_path / "c.csv", "Sample rate: 100 Hz\nTime,a,b", TIME), Y, says="column was believed")
    bursts = [f"08:00:{k // 5 * 5 * DT:06.3f},{2000 * k}" for k in range(COUNT)]
    assert_reads(saved(tmp_path / "d.csv", "", bursts), Y, says="is in us")


FORMS = "%d.%m.%Y %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%Y/%m/%d %H:%M:%S,%f", "%d-%b-%y %H:%M:%S.%f"
FORMS += "%H:%M:%S.%f", "%I:%M:%S.%f%p", "%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f+02:00", "%d/%m/%Y %H:%M:%S.%f"


@given(st.sampled_from(FORMS), st.dates(datetime(2001, 1, 1).date(), datetime(2060, 1, 1).date()), st.integers(0, 23))
def test_stamps_across_any_turn_of_the_clock(form, day, hour):
    turn = datetime(day.year, day.month, day.day, hour)
    elapsed = 0.25 * np.arange(8)
    values, bad = seconds([(turn + timedelta(seconds=t - 1)).strftime(form) for t in elapsed])
    assert bad is None
    np.testing.assert_allclose(values, elapsed, atol=1e-9)


@pytest.mark.parametrize("form", FORMS[:4])
def test_dated_rows(tmp_path, form):
    stamps = [(datetime(2026, 2, 28, 23, 59, 59, 700_000) + timedelta(seconds=t)).strftime(form) for t in TIME]
    assert_reads(saved(tmp_path / "a.csv", "When;a;b", stamps, separator=";"), Y, says="taken as `time`")


@pytest.mark.parametrize("form", ["hh:mm:ss.000", "yyyy-mm-dd hh:mm:ss", "[h]:mm:ss"])
def test_clock_cells_finer_than_a_millisecond(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append(["Time", "a", "b"])
    for k, row in enumerate(Y.tolist()):
        book.active.append([0.4 + 46000 * ("y" in form) + k / 4000 / 86400, *row])
        book.active.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "a.xlsx")
    assert_reads(tmp_path / "a.xlsx", Y, seconds=1 / 4000)


def test_units_among_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", time_ms=1e3 * TIME, y=Y)
    np.savez(tmp_path / "b.npz", t=np.datetime64("2026-01-01") + (1e6 * TIME).round().astype("m8[us]"), y=Y)
    np.savez(tmp_path / "c.npz", time=1e6 * TIME, time_unit="us", y=Y)
    savemat(tmp_path / "d.mat", {"log": {"tMillis": 0, "dt_ms": 1e3 * DT, "y": Y}})
    savemat(tmp_path / "e.mat", {"sampleRate_kHz": 1e-3 / DT, "dt": DT, "y": Y})
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["time"] = 1e3 * TIME
        file["y"] = Y
        file["time"].attrs["units"] = np.bytes_("milliseconds since 2026-01-01 00:00:00")
    for path in sorted(tmp_path.iterdir()):
        assert_reads(path, Y)


def test_frames_ask_the_same_place():
    frame = pd.DataFrame({"TimeMs": 1e3 * TIME, "a": X[:, 0]})
    assert fl.Trajectories(frame)._data.time_unit == "ms"
    ticks = frame.rename(columns={"TimeMs": "time (ticks)"})
    with pytest.raises(fl.DataError, match="no known unit.*dt"):
        fl.Trajectories(ticks)
    assert fl.Trajectories(ticks, DT).channels == ("a",)


@pytest.mark.parametrize(
    ("names", "scale"), [("Iteration,Physical Time (s)", 1), ("Time Step,flow-time", 1), ("Seq,Uptime (ms)", 1e3)]
)
def test_a_counter_does_not_pass_for_the_time_beside_it(tmp_path, names, scale):
    path = saved(tmp_path / "a", f"{names},a,b", [f"{k},{scale * t:.4f}" for k, t in enumerate(TIME, 1)])
    assert_reads(path, Y, ("a", "b"), says="was taken as `time`")


def test_two_clocks_of_different_pace_are_refused(tmp_path):
    def two(second):
        return saved(tmp_path / "a", "Time a (s),a,Time b (ms),b", TIME, np.c_[Y[:, 0], second, Y[:, 1]])

    assert_reads(two(1e3 * TIME), Y, says="left out")
    with pytest.raises(fl.DataError, match="hold different times"):
        fl.read(two(2e3 * TIME))


def test_the_rows_of_fluent_and_of_a_serial_monitor(tmp_path):
    path = saved(tmp_path / "a", '"report"\n("flow-time" "cl" "cd")', TIME, separator=" ")
    assert_reads(path, Y, ("cl", "cd"), says="was taken as `time`")
    path.write_text("".join(f"10:00:{t:06.3f} -> {a:.6f},{b:.6f}\n" for t, (a, b) in zip(TIME, Y, strict=True)))
    assert_reads(path, Y)


def test_the_remedy_for_a_footer_adds_no_samples(tmp_path):
    path = saved(tmp_path / "a", "time,a,b", TIME)
    path.write_text(path.read_text() + "Max,1.0,0.6\n")
    with pytest.raises(fl.DataError, match="put # before the line"):
        fl.read(path)
    path.write_text(path.read_text().replace("Max", "#Max"))
    assert_reads(path, Y)
