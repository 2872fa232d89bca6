"""What laboratories save: units, settings, structures and the instruments' own formats."""

import sys

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat, wavfile

import foliations as fl
from foliations._data.units import factor

DT = 0.004
TIME = DT * np.arange(250)
X = np.exp(-2 * TIME)[:, None] * np.c_[np.cos(90 * TIME), -0.7 * np.sin(90 * TIME + 0.2)]
pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")


def assert_holds(data, x=X, runs=1, channels=None, dt=DT):
    assert (len(data), data.dt) == (runs, pytest.approx(dt, rel=1e-4)) and channels in (None, data.channels)
    np.testing.assert_allclose(data.run(runs - 1)[0], x.reshape(len(x), -1), atol=2e-4)


def written(path, header, *columns, separator=","):
    rows = (separator.join("" if v != v else f"{v:.10g}" for v in row) for row in np.column_stack(columns))
    path.write_text(header + "\n" + "\n".join(rows) + "\n", "utf-8")
    return path


def noted(pattern, *paths, **options):
    with pytest.warns(fl.FoliationWarning, match=pattern):
        return fl.read(*paths, **options)


def test_arrays_of_objects():
    assert_holds(fl.Trajectories(X.astype(object), DT))
    assert_holds(fl.Trajectories(np.array([X[:9], X], object), DT), runs=2)
    with pytest.raises(fl.DataError, match="real numbers"):
        fl.Trajectories(np.array([["1", 2.0]] * 9, object), DT)


def test_frames_bring_their_names_and_times():
    frame = pd.DataFrame(X, columns=["tip", "root"])
    dated = frame.set_index(pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(TIME, "s"))
    for timed in (dated, frame.set_index(TIME), frame.assign(Time=TIME), frame.assign(at=dated.index)):
        assert_holds(fl.Trajectories(timed), channels=("tip", "root"))
    assert_holds(fl.Trajectories([dated, dated[["root", "tip"]]]), runs=2)
    assert_holds(fl.Trajectories(dated["tip"]), X[:, 0], channels=("tip",))
    assert_holds(fl.Trajectories(frame, DT))
    array = xr.DataArray(X.T, {"sensor": ["tip", "root"], "time": TIME}, ("sensor", "time"))
    for labelled, runs in ((array, 1), (array.to_dataset("sensor"), 1), (xr.concat([array] * 3, "hit"), 3)):
        assert_holds(fl.Trajectories(labelled), runs=runs, channels=("tip", "root"))
    for bad, message in ((frame, "dt is needed"), (X, "dt is needed"), (dated.drop(dated.index[99]), "uneven")):
        with pytest.raises(fl.DataError, match=message):
            fl.Trajectories(bad)


def test_a_clock_among_the_channels_is_no_state():
    with pytest.raises(fl.DataError, match="'x0' rises evenly, so it is the time"):
        fl.identify(fl.Trajectories(np.c_[TIME, X], DT), order=3)


@pytest.mark.parametrize(
    ("first", "second", "size"),
    [("V", "mV", 1e3), ("m/s^2", "g", 1 / 9.80665), ("mm", "µm", 1e3), ("N", "", 1), ("M", "MM", 1e3)],
)
def test_later_files_take_the_units_of_the_first(tmp_path, first, second, size):
    a = written(tmp_path / "a.csv", f"t (s),x ({first})", TIME, X[:, 0])
    b = written(tmp_path / "b.csv", f"t,x\nms,{second}", 1e3 * TIME, size * X[:, 0])
    assert_holds(fl.read(a, b), X[:, 0], 2)
    with pytest.raises(fl.DataError, match="do not convert"):
        fl.read(a, written(tmp_path / "c.csv", "t (s),x (Pa)", TIME, X[:, 0]))


@given(*[st.sampled_from(["m", "mm", "µm", "um", "in", "cm", "km"])] * 3)
def test_factors_compose(a, b, c):
    assert factor(a, b) * factor(b, c) == pytest.approx(factor(a, c)) and factor(a, "ms") is None


def test_a_header_of_numbers_and_a_sample_like_it(tmp_path):
    assert_holds(noted("taken as a header", written(tmp_path / "a.csv", "0,1", X), dt=DT))
    assert_holds(noted("taken as a header", written(tmp_path / "b.csv", "0,1", TIME, X[:, 0])), X[:, 0])
    assert_holds(fl.read(written(tmp_path / "c.csv", "", TIME, X[:, 0])), X[:, 0])  # whose first row is 0,1


@pytest.mark.parametrize(
    "header", ["Sample rate: 0.25 kHz\nn,a,b", "# dt = 4 ms\nn,a,b", "X,a,b,Start,Increment\nSequence,V,V,0,4e-3"]
)
def test_a_step_in_the_header(tmp_path, header):
    assert_holds(fl.read(written(tmp_path / "a.csv", header, np.arange(250), X)), channels=("a", "b"))


def test_jitter_and_the_odd_lost_row(tmp_path):
    stamps = TIME + 0.03 * DT * np.random.default_rng(0).uniform(-1, 1, 250)
    assert_holds(noted("jitter by up to [34]%", written(tmp_path / "a.csv", "t,a,b", stamps, X)))
    time = DT * np.arange(3000)
    path = written(tmp_path / "b.csv", "t,a", *np.delete([time, np.sin(50 * time)], 1234, 1))
    assert_holds(noted("line 1236: a row is missing", path), np.sin(50 * time))


@pytest.mark.parametrize(
    ("filled", "note"), [(slice(100), "only 100 of 250"), (slice(1), "only 1"), (slice(1, 250), "first row")]
)
def test_columns_that_are_no_signals(tmp_path, filled, note):
    other = np.full(250, np.nan)
    other[filled] = X[filled, 1]
    path = written(tmp_path / "a.csv", "t,a,b", TIME, X[:, 0], other)
    assert_holds(noted(note, path), X[:, 0])
    if note == "first row":
        assert fl.read(path, gaps="split").channels == ("a", "b")
    if note == "only 1":
        with pytest.raises(fl.DataError, match="leaves no two whole samples"):
            fl.read(path, gaps="split", channels=["a", "b"])


def test_a_counter_that_wraps_is_no_signal(tmp_path):
    path = written(tmp_path / "a.csv", "t,packet,a,b", TIME, (np.arange(250) + 9) % 64, X)
    assert_holds(noted("'packet'. counts the rows", path), channels=("a", "b"))


def test_matlab_structures(tmp_path):
    def saved(**variables):
        savemat(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    hits = np.array([(TIME[:99], X[:99]), (TIME, X)], [("time", object), ("y", object)])
    assert_holds(fl.read(saved(hits=hits)), runs=2)
    assert_holds(fl.read(saved(log={"y": X, "Fs": 250})))
    assert_holds(fl.read(saved(tout=TIME, yout=X)))
    scope = {"time": TIME, "signals": np.array([(x,) for x in X.T], [("values", object)])}
    assert_holds(fl.read(saved(scope=scope)))
    path = saved(scope=scope, slow={"time": TIME[::2], "signals": {"values": X[::2, 0]}})
    with pytest.raises(fl.DataError, match="`variable`"):
        fl.read(path)
    for remedy in ("slow", "slow.signals.values"):
        assert_holds(fl.read(path, variable=remedy), X[::2, 0], dt=2 * DT)
    assert_holds(noted("complex: frf", saved(t=TIME, y=X, frf=X @ [1, 1j])))
    assert_holds(noted("another length than the time: power", saved(t=TIME, y=X, power=TIME[:77] ** 2)))


@pytest.mark.parametrize(("records", "runs"), [(2, 2), (10, 1)])
def test_labview_records_under_one_header(tmp_path, records, runs):
    header = "LabVIEW Measurement\t\nX_Columns\tNo\n***End_of_Header***\nChannels\t2\nSamples\t250\t250\n"
    header += f"Delta_X\t{DT:f}\t{DT:f}\n***End_of_Header***\nX_Value\ta\tb\tComment"
    x = np.tile(X, (records, 1))
    data = noted(f"{records} records of 250", written(tmp_path / "a.lvm", header, np.nan * x[:, 0], x, separator="\t"))
    assert_holds(data, x[: len(x) // runs], runs)


@pytest.mark.parametrize(("kind", "scale", "offset"), [(np.int16, 2**15, 0), (np.int32, 2**31, 0), (np.float32, 1, 0)])
def test_wav(tmp_path, kind, scale, offset):
    wavfile.write(tmp_path / "a", 250, (0.5 * scale * X + offset).astype(kind))
    assert_holds(fl.read(tmp_path / "a"), 0.5 * X)


def test_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "gain", 10])
    for name in ("hit 1", "hit 2"):
        sheet = book.create_sheet(name)
        for row in [["Beam"], [], ["Time\n[s]", "tip", "root"], *np.c_[TIME, X].tolist()]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_holds(noted("each of the sheets", tmp_path / "a.xlsx"), runs=2, channels=("tip", "root"))
    assert_holds(fl.read(tmp_path / "a.xlsx", variable="hit 2"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(fl.DataError, match="the `xlsx` extra"):
        fl.read(tmp_path / "a.xlsx")


def test_tdms_and_hdf5(tmp_path):
    signals = [("tip", X[:, 0], DT), ("root", X[:, 1], DT), ("heat", TIME[:25], 10 * DT)]
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment(
            [nptdms.ChannelObject(g, n, x.copy(), {"wf_increment": dt}) for g in "ab" for n, x, dt in signals]
        )
    assert_holds(noted("'heat' has other times", tmp_path / "a.tdms"), runs=2, channels=("tip", "root"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["test/y"] = X
        file["test"].attrs["sample_rate"] = 250.0
    assert_holds(fl.read(tmp_path / "a.h5"))
    assert_holds(fl.read(tmp_path / "a.h5", variable="/test/y"))


@pytest.mark.parametrize("name", ["wav", "tdms", "h5", "uff"])
def test_damaged_files(tmp_path, name):
    start = {"wav": b"RIFF\0\0\0\0WAVE", "tdms": b"TDSm", "h5": b"\x89HDF\r\n\x1a\n", "uff": b"    -1\n    58\n"}[name]
    (tmp_path / "a").write_bytes(start + b"\1" * 50)
    with pytest.raises(fl.DataError):
        fl.read(tmp_path / "a")


def test_long_frames_pictures_and_a_given_step():
    frame = pd.DataFrame({"Time (ms)": 1e3 * TIME, "tip": X[:, 0], "root": X[:, 1]})
    long = pd.concat([frame.assign(run=k) for k in "ab"])
    for runs in (long, long.set_index(["run", "Time (ms)"])):
        assert_holds(fl.Trajectories(runs), runs=2, dt=4)
    assert_holds(fl.Trajectories(frame, 4, channels=["root", "tip"]), X[:, ::-1], dt=4)
    assert [fl.Trajectories(frame, dt)._data.time_unit for dt in (4, DT)] == ["ms", "s"]
    with pytest.warns(fl.FoliationWarning, match="They were ignored"):
        fl.Trajectories(frame, 1.0)
    film = np.tile(X[:, None], (1, 3, 1))
    assert_holds(fl.Trajectories(xr.DataArray(film, {"time": TIME}, ("time", "y", "x"))), film)
    assert_holds(fl.Trajectories(xr.DataArray(film, {"time": TIME}, ("time", "run", "x"))), runs=3)


def test_units_and_steps_that_are_stated_apart(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"] = 1e3 * TIME
        file["y"] = X
        file["a"] = X[:99, 0]
        file["b"] = X[:99, 1]
        file["time"].attrs["units"] = "ms"
        file["y"].attrs["units"] = "mm"
        file["a"].attrs["fs"] = 250
        file["b"].attrs["fs"] = 500
    assert noted("radians per ms", tmp_path / "a.h5", variable="y")._data.units == ("mm", "mm")
    with pytest.raises(fl.DataError, match="differ in their steps"):
        fl.read(tmp_path / "a.h5", variable=["a", "b"])
    assert_holds(fl.read(written(tmp_path / "a.csv", "dt,4\nTime unit,ms\na,b", X)))
    bare, metres, feet, odd = (
        written(tmp_path / f"{k}.csv", f"t,x{unit}", TIME, X[:, 0] / size)
        for k, (unit, size) in enumerate([("", 1), (" (m)", 1), (" (ft)", 0.3048), (" (ell)", 1)])
    )
    assert_holds(fl.read(bare, metres, feet), X[:, 0], 3)
    with pytest.raises(fl.DataError, match="do not convert"):
        fl.read(metres, odd, channels="x")
