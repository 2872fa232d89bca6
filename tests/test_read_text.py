"""Text files as people save them read the same as a clean one, or are refused with the line and the cause."""

import codecs
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import foliations as fl

pytestmark = pytest.mark.filterwarnings("error")

TIME = np.round(np.arange(40) * 0.033, 3)
SIGNALS = np.round(np.stack([np.cos(7.8 * TIME + 0.3), 2500 * np.sin(7.8 * TIME + 0.3)], 1), 4)
ROWS = [f"{t:.3f},{x:.4f},{f:.4f}" for t, (x, f) in zip(TIME, SIGNALS, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,Weg µm,force\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMES = ("Weg µm", "force")
UNNAMED = ("x0", "x1")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "decay.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fl.read(path, **options)

    return read


def each_row(form, header):
    return header + "\n" + "".join(form.format(*row.split(","), k=k) + "\n" for k, row in enumerate(ROWS))


def sideways(text):
    return "\n".join(map(",".join, zip(*(line.split(",") for line in text.splitlines()), strict=True)))


def grouped(separator):
    rows = (f"{t:.3f}\t{x:.4f}\t{f:_.4f}" for t, (x, f) in zip(TIME, SIGNALS, strict=True))
    return "time\tWeg µm\tforce\n" + "\n".join(rows).replace("_", separator)


def with_row(index, row):
    return "time,x,force\n" + "\n".join([*ROWS[:index], *([] if row is None else [row]), *ROWS[index + 1 :]])


SAME = {
    "clean": (CLEAN, NAMES),
    "utf-8 mark": (codecs.BOM_UTF8 + CLEAN.encode(), NAMES),
    "utf-16": (CLEAN.encode("utf-16"), NAMES),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), NAMES),
    "utf-32": (CLEAN.encode("utf-32"), NAMES),
    "windows": (CLEAN.replace("\n", "\r\n") + "\x1a", NAMES),
    "old mac": (CLEAN.replace("\n", "\r"), NAMES),
    "tabs": (CLEAN.replace(",", "\t"), NAMES),
    "bars": (CLEAN.replace(",", " | "), NAMES),
    "comma and tab": (CLEAN.replace(",", ",\t"), NAMES),
    "aligned": (each_row("{:>9}{:>12}{:>14}", "   time   Weg µm     force"), NAMES),
    "units in spaced names": (each_row("{} {} {}", "t (s) x (mm) F [N]"), ("x (mm)", "F [N]")),
    "decimal commas": (GERMAN, NAMES),
    "decimal commas and spaces": (BODY.replace(",", " ").replace(".", ","), UNNAMED),
    "quoted decimal commas": (re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","), NAMES),
    "thousands": (grouped(","), NAMES),
    "thousands with spaces": (grouped("\u202f").replace(".", ","), NAMES),
    "thousands with points": (grouped("_").replace(".", ",").replace("_", "."), NAMES),
    "typographic minus": (CLEAN.replace("-", "\u2212"), NAMES),
    "title": ('sep=,\nTank 3 "run, 2021\nRate,30.3\nTime,12:00:00\nDecay,,\n\n' + CLEAN, NAMES),
    "unit row": (CLEAN.replace("force\n", "force\ns,µm,kN\n"), NAMES),
    "comments": ("# made by hand\n" + CLEAN.replace("\n0.330", " # knock\n% see notes\n0.330"), NAMES),
    "numpy's header": ("# t x F\n" + BODY.replace(",", " "), ("x", "F")),
    "blank rows": (CLEAN.replace("\n0.330", "\n\n,,\n0.330") + ",,\n\n", NAMES),
    "trailing separators": (CLEAN.replace("\n", ",\n"), NAMES),
    "repeated header": (CLEAN.replace("\n0.330", "\ntime,Weg µm,force\n0.330"), NAMES),
    "wrapped header": ('"Time\n(s)",x,F\n' + BODY, ("x", "F")),
    "capitals": ("ZEIT,X,F\n" + BODY, ("X", "F")),
    "no header": (BODY, UNNAMED),
    "oscilloscope": ("x-axis,1,2\nsecond,Volt,Volt\n" + BODY, ("1", "2")),
    "pandas index": (each_row("{k},{},{},{}", ",time,Weg µm,force"), NAMES),
    "time last": (each_row("{1},{2},{0}", "Weg µm,force,time_s"), NAMES),
    "T is no time": (each_row("{1},{2},{0}", "T,force,time"), ("T", "force")),
    "dates": (each_row("2024-03-01 12:00:0{},{},{}", "timestamp,Weg µm,force"), NAMES),
    "times of day": (each_row("12:00:0{},{},{}", "time,Weg µm,force"), NAMES),
    "newest first": ("time,Weg µm,force\n" + "\n".join(ROWS[::-1]), NAMES),
    "time in a row": (sideways(CLEAN), NAMES),
    "time in a row, no header": (sideways(BODY), UNNAMED),
}


@pytest.mark.parametrize(("content", "names"), SAME.values(), ids=SAME)
def test_reads_the_same_as_a_clean_file(read, content, names):
    data = read(content)
    assert (len(data), data.dt, data.channels) == (1, 0.033, names)
    np.testing.assert_array_equal(data.run(0)[0], SIGNALS)


WARNED = {
    "code page": (CLEAN.encode("cp1252"), "Windows-1252"),
    "footer": (CLEAN + "End of recording\n", "line 42 holds no numbers"),
    "setting": (CLEAN.replace("force\n", "force\nGain,2,2\n"), "line 2 was skipped"),
    "text column": (each_row("{},{},{},ok", "time,x,F,status"), "column 3 .'status'. holds no numbers"),
    "milliseconds": ("time [ms],x,F\n" + BODY, "radians per ms"),
    "unknown name of time": ("aika,x,F\n" + BODY, "taken as `time`"),
    "numbered columns": ("0,1,2\n" + BODY, "numbers the columns"),
}


@pytest.mark.parametrize(("content", "message"), WARNED.values(), ids=WARNED)
def test_a_guess_is_announced(read, content, message):
    with pytest.warns(fl.FoliationWarning, match=message):
        np.testing.assert_array_equal(read(content).run(0)[0], SIGNALS)


REFUSED = {
    "empty": ("", "no numbers"),
    "header only": ("time,x0\n", "no rows of numbers"),
    "binary": (bytes(range(256)), "is not text"),
    "typo": (with_row(9, "0.297,0.5x,1"), "line 11: '0.5x' in column 1"),
    "typo in the first row": (with_row(0, "0.000,0.5x,1"), "line 2 is neither"),
    "typo in the first row, no header": ("O.000,0.5,1.5\n" + "\n".join(ROWS[1:]), "line 1 is neither"),
    "spreadsheet error": (with_row(9, "#DIV/0!,0.5,1"), "line 11: '#DIV/0!'"),
    "spreadsheet error in the first row": (with_row(0, "#DIV/0!,0.5,1"), "line 2 is neither"),
    "short row": (with_row(38, "1.254,0.1"), "line 40 has 2 cells"),
    "long row": (with_row(9, "0.297,0,5,1"), "line 11 has 4 cells"),
    "blank cell": (with_row(9, "0.297,,1"), "line 11: column 1 .'x'. has no value"),
    "infinity": (with_row(9, "0.297,inf,1"), "line 11: .* is infinite"),
    "missing row": (with_row(9, None), "line 11: time jumps from 0.264 to 0.33"),
    "repeated row": (with_row(9, ROWS[8]), "line 11: the time 0.264 is repeated"),
    "restart": (CLEAN + BODY, "line 42: time goes back"),
    "summary row": (CLEAN + "mean,0.1,0.2\n", "line 42: 'mean'"),
    "both decimal marks": (GERMAN.replace("0,330", "0.330"), "line 12 has a decimal point"),
    "commas for everything": (CLEAN.replace(".", ","), "line 1 names 3 columns, but the rows below have 6"),
    "thousands or decimals": ("t;x\n" + "".join(f"{k};{k + 1},250\n" for k in range(9)), "line 2: in '1,250'"),
    "one column or two": ("".join(f"{k % 3 + 1},{k + 11}\n" for k in range(9)), "line 1: '1,11' may be one number"),
    "no time": (each_row("{1},{2}", "x,F"), "Pass `dt`"),
    "only a counter": (each_row("{k},{1},{2}", "sample,x,F"), "Pass `dt`"),
    "two clocks": (each_row("{0},{1},1{0},{2}", "time,x,time,F"), "different times"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(fl.DataError, match=f"decay.csv.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    pairs = "1,11\n3,12\n2,15\n1,13\n"
    assert read(pairs, dt=1, decimal=",").run(0)[0].tolist() == [[1.11], [3.12], [2.15], [1.13]]
    assert read(pairs, dt=1, decimal=".").run(0)[0].tolist() == [[1, 11], [3, 12], [2, 15], [1, 13]]
    assert read("-0,5\n1,05\n0,25\n-1,5\n", dt=1).run(0)[0].tolist() == [[-0.5], [1.05], [0.25], [-1.5]]
    assert read(("время,сила,x\n" + BODY).encode("cp1251"), encoding="cp1251").channels == ("сила", "x")
    assert read(with_row(9, "0.297,0.5x,1"), channels="FORCE").channels == ("force",)


@pytest.mark.parametrize("cell", ["0.25x", "#DIV/0!", "NA", '""'])
def test_a_faulty_first_sample_of_one_column_is_not_a_header(read, cell):
    with pytest.raises(fl.DataError, match="line 2"):
        read(f"x\n{cell}\n0.5\n0.25\n0.75\n0.1\n", dt=1)


def test_a_blank_line_without_time_is_announced(read):
    with pytest.warns(fl.FoliationWarning, match="line 5 follows a blank"):
        assert read("x\n0.5\n0.25\n\n0.75\n0.1\n", dt=1).pairs == 3


def test_a_label_that_is_taken_for_a_channel_is_announced(read):
    text = "shot,x\n" + "".join(f"{shot},{x}\n" for shot in (1, 2) for x in SIGNALS[:, 0])
    with pytest.warns(fl.FoliationWarning, match="'shot'. hardly changes"):
        read(text, dt=1)
    assert len(read(text, dt=1, run="shot")) == 2


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 30), st.text(',;\t "#.-e0\nx:', max_size=4)), max_size=4))
def test_damage_is_read_or_refused_but_never_crashes(tmp_path_factory, edits):
    text = CLEAN[:400]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    path.write_text(text, encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
            assert np.isfinite(fl.read(path).run(0)[0]).all()
    except fl.DataError as error:
        assert "damaged.csv" in str(error) or "states" in str(error)


def lvm(segments, x_columns="One", separator="\t", mark="."):
    """`segments` are (first row, last row, first time)."""
    lines = ["LabVIEW Measurement|", "Writer_Version|2", f"Decimal_Separator|{mark}", f"X_Columns|{x_columns}"]
    lines += ["Time|10:15:00.25", "***End_of_Header***|", "|"]
    for first, stop, start in segments:
        lines += ["Channels|2||", f"Samples|{stop - first}|{stop - first}|", "Y_Unit_Label|Volts|Volts|"]
        lines += [f"X0|{start:.6E}|{start:.6E}|", "Delta_X|0.033000|0.033000|", "***End_of_Header***|||"]
        lines.append("X_Value|a|X_Value|b|Comment" if x_columns == "Multi" else "X_Value|a|b|Comment")
        for k, (a, b) in enumerate(SIGNALS[first:stop]):
            t = "" if x_columns == "No" else f"{start + 0.033 * k:.6f}"
            lines.append((f"{t}|{a}|{t}|{b}" if x_columns == "Multi" else f"{t}|{a}|{b}") + "|first" * (k == 0))
        lines += ["***Start_Special***", "5|6", "***End_Special***", "|"]
    return "\r\n".join(lines).replace("|", separator).replace(".", mark)


@pytest.mark.parametrize("x_columns", ["One", "No", "Multi"])
@pytest.mark.parametrize(("separator", "mark"), [("\t", "."), ("\t", ","), (",", ".")])
def test_labview_segments_join_if_they_follow_on(read, x_columns, separator, mark):
    data = read(lvm([(0, 20, 0.0), (20, 40, 0.66), (0, 30, 0.0)], x_columns, separator, mark))
    assert (len(data), data.dt, data.channels) == (2, 0.033, ("a", "b"))
    np.testing.assert_array_equal(data.run(0)[0], SIGNALS)
    np.testing.assert_array_equal(data.run(1)[0], SIGNALS[:30])


@pytest.mark.parametrize("x_columns", ["One", "No", "Multi"])
def test_a_labview_segment_that_starts_later_is_a_run(read, x_columns):
    data = read(lvm([(0, 20, 0.0), (20, 40, 330.0)], x_columns))
    np.testing.assert_allclose(data._data.starts, [0, 330], atol=1e-6)
    np.testing.assert_array_equal(data.run(1)[0], SIGNALS[20:])


def test_labview_faults(read):
    with pytest.warns(fl.FoliationWarning, match="Delta_X = 0.000195"):
        read(lvm([(0, 40, 0.0)], "No").replace("0.033000", "0.000195"))
    with pytest.raises(fl.DataError, match="line 16: 'oops'"):
        read(lvm([(0, 40, 0.0)]).replace(str(SIGNALS[1, 0]), "oops"))
    with pytest.raises(fl.DataError, match="no X_Value line leads to it"):
        read(lvm([(0, 20, 0.0), (20, 40, 0.66)]).replace("X_Value", "Y", 1))
