"""Modes by frequency, the modal table in files, and two tests compared, against a structure in closed form."""

import csv
import io
import re
import warnings
from functools import cache

import numpy as np
import pytest
import pyuff
from scipy.signal import lfilter
from structures import DT, likeness, struck
from test_report import Page

import foliations as fl
from foliations._cli import main
from foliations._model.model import record_of

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")
POINTS = ("1+Z", "2-Z", "2+X", "7+Y")
HERTZ = np.array([20.0, 55.0, 57.0, 140.0])
RATIOS = np.array([0.05, 0.008, 0.01, 0.002])


@cache
def fitted(changed=False):
    """Its modes' numbers are not in the order of their frequencies. The change swaps the close pair's order."""
    test = struck(3, HERTZ * [0.98, 1.05, 0.97, 1] if changed else HERTZ, RATIOS * (1 + changed / 2), 4, hits=2)
    order = [3, 1, 0, 2] if changed else [0, 1, 2, 3]
    data = fl.Trajectories([run[:, order] for run in test.signals], DT, channels=[POINTS[k] for k in order])
    return test, fl.identify(data, modes="all")


def run(capsys, *arguments, status=0):
    assert main(list(map(str, arguments))) == status
    return capsys.readouterr()


@pytest.fixture
def saved(tmp_path):
    for name, changed in (("a.npz", False), ("b.npz", True)):
        fitted(changed)[1].save(tmp_path / name)
    return tmp_path / "a.npz", tmp_path / "b.npz"


def test_tables_go_by_frequency_and_so_may_names():
    test, model = fitted()
    rows = [line.split() for line in repr(model.spectrum).splitlines()[1:5]]
    assert [int(row[0]) for row in rows] == [3, 1, 2, 0]
    np.testing.assert_allclose([float(row[1]) for row in rows], HERTZ, rtol=2e-3)
    assert model.backbone(mode="57Hz").hertz[0] == model.backbone(mode=2).hertz[0]
    assert likeness(model.shape(0, mode="0.14 kHz"), test.shapes[3]) > 0.999
    assert fl.identify(test.data, modes=["20Hz", 0]).modes == (0, 3) and fl.identify(test.data, near="55hz").modes == (
        1,
    )
    for name, message in (("90Hz", "near no mode"), ("second", "as in '42Hz'")):
        with pytest.raises(fl.DataError, match=message):
            model.backbone(mode=name)


def test_a_channel_is_named_without_its_unit():
    model = fl.identify(fl.Trajectories(fitted()[0].signals, DT, channels=["a (mm)", "b (mm)", "c (g)", "c (mm)"]))
    assert model.backbone(channel="B").supported == model.backbone(channel=1).supported
    with pytest.raises(fl.DataError, match="is unknown"):
        model.backbone(channel="c")


def test_a_stopped_fit_under_inputs_is_not_handed_over_as_sound(tmp_path):
    force = np.random.default_rng(0).standard_normal(2000)
    data = fl.Trajectories(lfilter([0, 0.3], [1, -1.6, 0.9], force), DT, inputs=force)
    with pytest.warns(fl.FoliationWarning, match="was stopped"):
        fl.identify(data, callback=lambda step: step.stage != "linear stage").export(tmp_path / "a.csv")
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert row["verdict"] == "Doubtful" and "was stopped" in row["doubts"]


def test_a_name_in_hertz_allows_for_the_unit_of_time(tmp_path):
    signals = fitted()[0].signals[0]
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(len(signals)), signals], header="time_ms a b c d")
    with pytest.warns(fl.FoliationWarning, match="radians per ms"):
        model = fl.identify(fl.read(tmp_path / "a.csv"), modes="140Hz")
    assert model.backbone(mode="140Hz").hertz[0] == pytest.approx(140, rel=1e-3)


def test_all_backbones_in_one_table(saved, capsys):
    rows = np.genfromtxt(
        io.StringIO(run(capsys, "backbone", saved[0], "--mode", "all", "--hertz").out), names=True, delimiter=","
    )
    assert list(dict.fromkeys(rows["mode"])) == [3, 1, 2, 0]
    one = np.genfromtxt(io.StringIO(run(capsys, "backbone", saved[0], "--mode", "55Hz").out), names=True, delimiter=",")
    np.testing.assert_array_equal(one["frequency"], rows["frequency"][rows["mode"] == 1])


def test_the_table_as_csv(tmp_path):
    test, model = fitted()
    model.export(tmp_path / "my modes.csv")
    rows = list(csv.DictReader((tmp_path / "my modes.csv").read_text().splitlines()))
    assert [row["verdict"] for row in rows] == ["Sound"] * 4
    for row, exponent, shape in zip(rows, test.exponents, test.shapes, strict=True):
        found = complex(-float(row["decay_rate"]), 2 * np.pi * float(row["hertz"]))
        assert abs(found - exponent) < -0.02 * exponent.real
        assert likeness([complex(float(row[f"{p} real"]), float(row[f"{p} imag"])) for p in POINTS], shape) > 0.999


def test_names_stay_text_in_a_table(tmp_path):
    names = ["=1+1", "位置;@x", "a\nb", "    -1"]
    model = fl.identify(fl.Trajectories(fitted()[0].signals, DT, channels=names), modes="55Hz")
    model.export(tmp_path / "a.csv")
    head, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert head[11::2] == ["'=1+1 real", "位置;'@x real", "a b real", "'    -1 real"]
    assert [row[8] for row in rows] == ["Not in the model", "Sound", "Not in the model", "Not in the model"]
    model.export(tmp_path / "a.uff")
    with warnings.catch_warnings(action="ignore"):
        assert pyuff.UFF(str(tmp_path / "a.uff")).read_sets()["node_nums"].tolist() == [1, 2, 3, 4]


def test_the_table_as_data_set_55(saved, tmp_path, capsys):
    for _ in range(2):
        run(capsys, "export", saved[0], tmp_path / "modes.uff")
    with warnings.catch_warnings(action="ignore"):
        sets = pyuff.UFF(str(tmp_path / "modes.uff")).read_sets()
    test = fitted()[0]
    for found, exponent, shape in zip(sets, test.exponents, test.shapes, strict=True):
        assert (found["type"], found["id3"], found["node_nums"].tolist()) == (55, "Sound", [1, 2, 7])
        assert 2 * np.pi * found["freq"] == pytest.approx(exponent.imag, rel=1e-3)
        assert found["modal_damp_vis"] == pytest.approx(-exponent.real / exponent.imag, rel=0.02)
        assert likeness([found["r3"][0], -found["r3"][1], found["r1"][1], found["r2"][2]], shape) > 0.999


def test_an_export_spares_a_recording(saved, tmp_path, capsys):
    (tmp_path / "hits.csv").write_text("t,x\n0,1\n")
    assert "is not an exported model" in run(capsys, "export", saved[0], tmp_path / "hits.csv", status=1).err
    for _ in range(2):
        run(capsys, "export", saved[0], tmp_path / "modes.csv")


def test_modes_are_paired_by_shape_where_frequencies_cross(saved, tmp_path, capsys):
    said = run(capsys, "compare", *saved, "--report", tmp_path / "c.html")
    rows = np.array([line.split() for line in said.out.splitlines()[3:]], float)
    assert rows[:, 2].min() > 0.99 and "warning" not in said.err
    np.testing.assert_allclose(rows[:, 5], [-2, 5, -3, 0], atol=0.2)
    np.testing.assert_allclose(rows[:, 8], 50, atol=4)
    page = Page(tmp_path / "c.html")
    assert len(page.links) == 12 and all(cell in page.text for cell in said.out.splitlines()[3].split())


def test_a_mode_that_one_test_lacks_has_no_partner(saved, tmp_path, capsys):
    test = struck(3, [20, 55, 300], [0.05, 0.008, 0.002], 4, hits=2)
    fl.identify(test.data, modes="all").save(tmp_path / "c.npz")
    said = run(capsys, "compare", saved[0], tmp_path / "c.npz")
    rows = [line.split() for line in said.out.splitlines()[3:]]
    assert [(row[0] != "-", row[1] != "-") for row in rows] == [(1, 1), (1, 1), (1, 0), (1, 0), (0, 1)]
    assert "matched in their order" in said.err


def test_the_report_shows_the_numbers_of_the_console(tmp_path, capsys):
    np.save(tmp_path / "a.npy", fitted()[0].signals)
    said = run(capsys, "fit", tmp_path / "a.npy", "--dt", DT, "--modes", "all", "--report", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    lines = said.out.splitlines()
    table = page.text[: page.text.index("Amplitude is")]
    first = next(k for k, line in enumerate(lines) if line.startswith("mode "))
    places = [table.index("".join(line.split()[:3])) for line in lines[first + 1 : first + 5]]
    assert places == sorted(places) and "".join(lines[-1].split()) in "".join(page.text.split())
    assert "".join(re.sub(r"± \S+", "", lines[-1]).split()) in table
    assert page.text.count("Shape at small amplitude") == 4


def test_an_unexplained_peak_is_saved_and_marked(tmp_path):
    from matplotlib.figure import Figure

    from foliations._model.recorded import as_fitted
    from foliations._report import pictures, spectra

    ringing = struck(0, [40], 0.005).signals[0][:, 0]
    pole = np.exp(2 * np.pi * 170 * (1j - 0.003) * DT)
    rumble = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(len(ringing))).real
    data = fl.Trajectories(ringing + 0.15 * ringing.std() / rumble.std() * rumble, DT)
    with pytest.warns(fl.FoliationWarning, match="unexplained"):
        fl.identify(data, near="40Hz").save(tmp_path / "a.npz")
    model = fl.load(tmp_path / "a.npz")
    model.export(tmp_path / "a.csv")
    assert "unexplained" in next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))["warnings"]
    found = spectra.forecast_spectra(model, as_fitted(record_of(model), data._data), [0])
    ratios = [(found.modelled / found.measured)[np.abs(found.hertz - f).argmin()] for f in (40, 170)]
    assert ratios[0] == pytest.approx(1, abs=0.1) and ratios[1] < 1e-2
    pictures.spectra(model, found, ax := Figure().add_subplot())
    (marks,) = [line for line in ax.lines if line.get_label() == "unexplained"]
    np.testing.assert_allclose(marks.get_xdata(), [170], rtol=0.01)
