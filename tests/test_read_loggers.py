"""Files whose headers matter, files that were cut short, and ordinary files in less usual layouts."""

import struct

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
from logged import COUNT, DT, TIME, X, assert_reads, saved
from scipy.io import savemat, wavfile

import foliations as fl

NOW = np.datetime64("2026-05-06T07:08:09", "us")


def tdms(path, *channels, blocks=1):
    """From rows (group, name, values, further properties)."""
    with nptdms.TdmsWriter(path) as writer:
        for k in range(blocks):
            writer.write_segment(
                [
                    nptdms.ChannelObject(group, name, np.array_split(x, blocks)[k].copy(), {"wf_increment": DT} | facts)
                    for group, name, x, facts in channels
                ]
            )
    return path


def test_the_axis_of_a_waveform(tmp_path):
    milliseconds = {"wf_increment": 1e3 * DT, "wf_xunit_string": "ms"}
    assert_reads(tdms(tmp_path / "a", ("g", "a", X[:, 0], milliseconds)), X[:, 0])
    for facts in ({"wf_xunit_string": "Hz"}, {"wf_xname": "Frequency"}):
        with pytest.raises(fl.DataError, match="is a frequency"):
            fl.read(tdms(tmp_path / "b", ("g", "a", X[:, 0], facts)))
    clock = "g", "Time", 1e3 * TIME, {"wf_increment": 1.0, "unit_string": "ms"}
    assert_reads(tdms(tmp_path / "c", clock, ("g", "a", X[:, 0], {})), X[:, 0], ("a",))


@pytest.mark.parametrize(
    "late", [{"wf_start_time": NOW + np.timedelta64(14, "ms")}, {"wf_start_time": NOW, "wf_start_offset": 7 * DT}]
)
def test_channels_that_start_at_different_times(tmp_path, late):
    path = tdms(tmp_path / "a", ("g", "a", X[:-3, 0], {"wf_start_time": NOW}), ("g", "b", X[7:, 1], late))
    assert_reads(path, X[7:-3, :2], says="only the 390 samples")


def test_groups_as_sensors_and_as_runs(tmp_path):
    def grouped(names, apart=None):
        dates = [{} if apart is None else {"wf_start_time": NOW + np.timedelta64(k * apart, "us")} for k in range(3)]
        return tdms(tmp_path / "a", *zip(names, ["Untitled"] * 3, X.T, dates, strict=True))

    assert_reads(grouped("123", 0), X, ("1", "2", "3"))
    assert_reads(grouped("abc", 10**7), list(X.T))
    assert_reads(grouped(["base", "mid", "tip"]), X, ("base", "mid", "tip"))
    assert_reads(grouped(["Run 1", "Run 2", "Run 3"], 0), list(X.T))
    assert_reads(grouped("123"), list(X.T), says="`run=False`")
    assert_reads(grouped("123"), X, run=False)
    assert_reads(grouped("abc"), list(X.T), run=True)
    assert_reads(tdms(tmp_path / "b", ("one", "a", X[:, 0], {}), ("two", "b", X[:, 1], {})), X[:, :2], ("a", "b"))


def test_scales(tmp_path):
    counts = (1e4 * X[:, 0]).round().astype(np.int16)
    scale = {"NI_Number_Of_Scales": 1, "unit_string": "N"}
    linear = {
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 1e-4,
        "NI_Scale[0]_Linear_Y_Intercept": 0.0,
    }
    assert_reads(tdms(tmp_path / "a", ("g", "a", counts, scale | linear)), X[:, 0])
    path = tdms(tmp_path / "b", ("g", "a", counts, scale | {"NI_Scale[0]_Scale_Type": "Map"}))
    assert assert_reads(path, counts, says="raw values")._data.units == ("",)


def test_a_logger_that_stopped(tmp_path):
    path = tdms(tmp_path / "a", *(("g", name, x, {}) for name, x in zip("abc", X.T, strict=True)), blocks=4)
    path.write_bytes(path.read_bytes()[: -8 * 130])
    assert_reads(path, X[:300], says="cut short")
    whole = saved(tmp_path / "b", "t,a,b", TIME).read_text()
    for lost in (3, 11, 14):
        (tmp_path / "b").write_text(whole[:-lost])
        assert_reads(tmp_path / "b", X[:-1, :2], says="cut short in line 401")
    (tmp_path / "b").write_text(whole[:-1])
    assert_reads(tmp_path / "b", X[:, :2])


def test_sound_whose_header_is_wrong(tmp_path):
    wavfile.write(path := tmp_path / "a", round(1 / DT), X.astype(np.float32))
    whole = path.read_bytes()
    first = whole.index(b"data") + 8
    path.write_bytes(whole[:-17])
    assert_reads(path, X[:-2], says="cut short")
    for size, says in ((0, "states no length"), (2**32 - 1, "cut short")):
        path.write_bytes(whole[: first - 4] + struct.pack("<I", size) + whole[first:])
        assert_reads(path, X, says=says)
    path.write_bytes(whole[: first - 4] + bytes(4))
    with pytest.raises(fl.DataError, match="holds no samples"):
        fl.read(path)


def test_packed_values(tmp_path):
    packed = ((X[:, 0] - 2) / 1e-4).round().astype(np.int16)
    with h5py.File(tmp_path / "a", "w") as file:
        file["time"] = TIME
        file["y"] = np.r_[packed[:-1], np.int16(-32768)]
        file["y"].attrs.update(scale_factor=[1e-4], add_offset=2.0, _FillValue=np.int16(-32768))
    assert_reads(tmp_path / "a", np.r_[X[:-1, 0]], window=(None, TIME[-2]))
    with pytest.raises(fl.DataError, match="has no value"):
        fl.read(tmp_path / "a")


def test_records_with_named_fields(tmp_path):
    records = np.rec.fromarrays([1e3 * TIME, X[:, 0], X[:, 1].astype("f4")], names="time_ms,tip,root")
    np.savez(tmp_path / "a.npz", log=records)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["test/log"] = records
        file["test/gains"] = [1.0, 2.0]
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["log"] = np.rec.fromarrays(X.T[:2], names="tip,root")[:, None]
        file["log"].attrs["fs"] = 1 / DT
    for path in tmp_path.iterdir():
        assert_reads(path, X[:, :2], ("tip", "root"))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("# Probe 0 (0.1 0 0)\n#   Probe   0\n#   Time", "{:10g}     ({:g} {:g} {:g})"),
        ("# Time\t(total_x total_y total_z)", "{:g}\t(({:g} {:g} {:g}))"),
        ("", '{:g},"({:g}, {:g}, {:g})"'),
    ],
)
def test_vectors_in_brackets(tmp_path, header, form):
    (tmp_path / "U").write_text("\n".join([header, *(form.format(*row) for row in np.c_[TIME, X]), ""]))
    assert_reads(tmp_path / "U", X)


def test_a_sheet_of_settings_gives_the_step_and_no_run(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Sample rate", 1 / DT, "Hz"], *([f"Gain {k}", 10.0 + k] for k in range(14))]:
        book.active.append(row)
    for name, count in (("long", COUNT), ("short", 40)):
        sheet = book.create_sheet(name)
        for row in [list("abc"), *X[:count].tolist()]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_reads(tmp_path / "a.xlsx", [X, X[:40]], says="sheets long, short is a run")


@pytest.mark.parametrize("kind", ["h5", "mat"])
def test_structures_as_runs_and_as_sensors(tmp_path, kind):
    def grouped(names, lengths=(COUNT,) * 3):
        parts = {name: {"t": TIME[:n], "a": x[:n]} for name, x, n in zip(names, X.T, lengths, strict=True)}
        path = tmp_path / f"a.{kind}"
        if kind == "mat":
            savemat(path, parts)
            return path
        with h5py.File(path, "w") as file:
            file.update({f"{name}/{key}": value for name, part in parts.items() for key, value in part.items()})
        return path

    hits = ["hit0", "hit1", "hit2"]
    assert_reads(grouped(hits), list(X.T), ("a",))
    assert_reads(grouped(hits, (400, 300, 200)), [X[:300, 1], X[:200, 2]], variable=hits[1:])
    assert_reads(grouped(hits), X, run=False)
    assert_reads(grouped(["ch0", "ch1", "ch2"]), X)
    assert_reads(grouped(["g0", "g1", "g2"]), X, says="`run=True`")
    assert_reads(grouped(["g0", "g1", "g2"]), list(X.T), run=True)


def test_arrays_that_are_named_as_hits_are_runs(tmp_path):
    np.savez(tmp_path / "a.npz", Tinterval=DT, hit1=X[:, 0], hit2=X[:300, 1])
    assert_reads(tmp_path / "a.npz", [X[:, 0], X[:300, 1]])
