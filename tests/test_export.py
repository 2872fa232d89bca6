"""Exported C against the model's NumPy functions, and the FMU against its forecasts."""

import ctypes
import re
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from hypothesis import given
from hypothesis import strategies as st
from kinds import KINDS, saved, window_from
from saved_answers import SAVED

import foliations as fl
from foliations._cli import main
from foliations._export import c_source
from foliations._export.c_expressions import Untranslatable
from foliations._export.c_values import REAL, Scalar
from foliations._export.translation import Translation
from foliations._model.model import record_of

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::foliations.FoliationWarning"),
]
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
NASTY = ('a */ oops /* "b"', "c\\", "d??/\n#error <&]]>\x00\u202e", "time")


def renamed(model, channels, units=()):
    return fl.Model(replace(record_of(model), channels=channels, units=units))


def built(model, folder, level="-O1"):
    """call(name, point, drive, size of the result) -> (status, result)"""
    model.export(folder / "rom.c")
    subprocess.run([*STRICT, level, "-shared", "-fPIC", "rom.c", "-o", "rom.so", "-lm"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "rom.so"))

    def call(name, point, drive, size):
        arrays = np.array(point, float).ravel(), np.array(drive, float).ravel(), np.full(size + 1, 7.0)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
        status = getattr(library, f"rom_{name}")(pointers[0], None if drive is None else pointers[1], pointers[2])
        assert arrays[2][-1] == 7.0
        return status, arrays[2][:-1]

    return call


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, np.ravel(expected), rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("kind", KINDS)
def test_c_equals_python_within_the_data_and_beyond(kind, tmp_path):
    model = saved(kind)
    rng = np.random.default_rng(0)
    call = built(model, tmp_path, "-O2" if "format3" in kind else "-O0")
    sizes = record_of(model).sizes
    phase = None if model.forcing_frequency is None else 0.7
    inputs = 0.05 * rng.normal(size=len(model.taps)) if model.inputs else None
    drive, options = ([phase or 0.0], {}) if inputs is None else (inputs, {"inputs": inputs})
    for level, status in ((0.0, 0), (0.1, 0), (0.3, 0), (0.7, 0), (1.6, 1), (3.0, 1)):
        z = rng.normal(size=len(sizes))
        z *= level / max(np.linalg.norm((z / sizes)[slot]) for slot in record_of(model).reduction.slots)
        for name in ("advance", "rate", "decode"):
            expected = getattr(model, name)([z, z], phase, **options)[0]  # two points take the way through NumPy
            found = call(name, z, drive, expected.size)
            if np.isnan(expected).any():
                assert found[0] == 2 and np.isnan(found[1]).all()
                continue
            assert found[0] == status
            np.testing.assert_allclose(found[1], expected, atol=1e-6 * max(np.abs(expected).max(), 0.01))
        if 0 < level < 1:
            x = 1.01 * window_from(model, z, phase)
            assert_close(call("encode", x, drive, len(z))[1], model.encode(x, phase), 1e-9)
            for name, point in (("encode", x), ("advance", z), ("rate", z), ("decode", z)):
                expected = model.jacobian(name, point, phase, **({} if name == "encode" else options))
                assert_close(call(f"{name}_jacobian", point, drive, expected.size)[1], expected, 3e-5)
            for name in ("advance", "rate", "decode") if model.inputs else ():
                expected = model.jacobian(name, z, by="inputs", **options)
                assert_close(call(f"{name}_input_jacobian", z, drive, expected.size)[1], expected, 1e-9)
    if model.inputs:
        assert_close(call("advance", z / 6, None, len(z))[1], model.advance(z / 6), 1e-12)
    status, found = call("decode", np.nan * z, drive, len(model.channels))
    assert status == 2 and np.isnan(found).all()


def test_a_flow_has_a_rate_and_no_step(tmp_path):
    model = fl.from_vector_field(lambda x, _: np.array([x[1], -x[0] - 0.1 * x[1] - x[0] ** 3]), np.zeros(2), order=5)
    assert_close(built(model, tmp_path, "-O0")("rate", [0.1, 0.2], [], 2)[1], model.rate([0.1, 0.2]), 1e-12)
    assert "rom_advance" not in (tmp_path / "rom.h").read_text()
    with pytest.raises(fl.DataError, match="Pass dt"):
        model.export(tmp_path / "rom.fmu")


def test_two_models_with_hostile_names_link_into_one_program(tmp_path):
    renamed(saved("format2_together"), NASTY, NASTY[::-1]).export(tmp_path / "first.c")
    saved("format3_hammer").export(tmp_path / "second.c")
    (tmp_path / "main.c").write_text(
        '#include "first.c"\n#include "second.c"\n#include <stdio.h>\n'
        "int main(void) {\n double z[8] = {0.1, 0.1}, a[8], b[8];\n first_advance(z, 0, a);\n"
        ' second_advance(z, 0, b);\n printf("%.17g %.17g", a[0], b[0]);\n return 0;\n}\n'
    )
    subprocess.run([*STRICT, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout.split()
    z = np.r_[0.1, 0.1, np.zeros(4)]
    expected = saved("format2_together").advance(z[:4])[0], saved("format3_hammer").advance(z)[0]
    assert list(map(float, printed)) == pytest.approx(expected, rel=1e-12)
    subprocess.run([*STRICT, "-c", "first.c"], cwd=tmp_path, check=True)
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", tmp_path / "first.o"]).decode().splitlines()
    ]
    assert all(kind in "TtRr" and name.startswith("first_") for kind, name in symbols if kind != "U")
    assert not {name for kind, name in symbols if kind == "U"} & {"malloc", "calloc", "printf"}


@given(st.text(st.sampled_from('*/?\\\n\r"a \x00')))
def test_no_text_leaves_a_comment(text):
    quoted = c_source._quoted(text)
    assert not re.search(r"\*/|/\*|\?\?|[\x00-\x1f]", quoted) and quoted.endswith('"')


@pytest.mark.parametrize(
    "name, message",
    [
        ("my-rom.c", "no C identifier"),
        ("2rom.fmu", "no C identifier"),
        ("modèle.c", "no C identifier"),
        ("rom\n.c", "no C identifier"),
        ("math.c", "C library"),
        ("rom.cpp", "must end in .c"),
    ],
)
def test_a_bad_name_is_refused(name, message, tmp_path):
    with pytest.raises(fl.DataError, match=message):
        saved("format3_hammer").export(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_existing_files_survive_a_failed_export(tmp_path, monkeypatch):
    model = saved("format3_hammer")
    for name in ("rom.c", "rom.fmu"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "rom.h").mkdir()
    with pytest.raises(OSError):
        model.export(tmp_path / "rom.c")
    for compiler, message in (("no-such-compiler", "Install gcc or clang"), ("false", "could not build")):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(fl.DataError, match=message):
            model.export(tmp_path / "rom.fmu")
    monkeypatch.setattr(c_source, "_MOST_NUMBERS", 100)
    with pytest.raises(fl.TooLargeError, match="too large to export"):
        model.export(tmp_path / "rom.c")
    assert {path.name: path.is_dir() or path.read_text() for path in tmp_path.iterdir()} == {
        "rom.c": "mine",
        "rom.fmu": "mine",
        "rom.h": True,
    }


def test_the_command(tmp_path, capsys):
    source = str(SAVED / "format1_parameter.npz")
    target = str(tmp_path / "rom.c")
    assert main(["export", source, target]) == 1 and "--at" in capsys.readouterr().err
    assert main(["export", str(SAVED / "format3_hammer.npz"), target]) == 0 and "rom.h" in capsys.readouterr().err
    assert main(["export", source, target, "--at", "0.25"]) == 0
    assert "fixed at 0.25." in (tmp_path / "rom.h").read_text()
    (tmp_path / "mine.h").write_text("mine")
    assert main(["export", source, str(tmp_path / "mine.c"), "--at", "0.25"]) == 1
    assert "not an exported model" in capsys.readouterr().err and not (tmp_path / "mine.c").exists()
    assert "#define rom_REDUCED 2 " in (tmp_path / "rom.h").read_text()


def test_python_that_has_no_translation_is_refused():
    def narrowing(x):
        total = 0
        total += x
        return total

    with pytest.raises(Untranslatable, match=r"total \+= x"):
        Translation("rom_", {}).call(narrowing, [Scalar("1.5", REAL)])


@pytest.mark.parametrize("late", [0, 9])
def test_the_fmu_follows_the_forecast_at_any_communication_step(late, tmp_path):
    record = record_of(saved("format3_feedback"))
    path = str(tmp_path / "rom.fmu")
    model = fl.Model(replace(record, reduction=replace(record.reduction, first=record.reduction.first - late)))
    vars(record_of(model).reduction)["_field"] = record.reduction._field
    model.export(path)
    assert validate_fmu(path) == []
    force = np.repeat(np.r_[np.zeros(5), 0.3 * np.random.default_rng(0).normal(size=45)], 2)
    lag = max(model.taps.stop, 0)
    expected = np.r_[np.full(lag, model.torus()[0]), model.forecast([], len(force), inputs=force)[:, 0]]
    # Each input is held until just before the next, because releases of FMPy differ in how they take a true jump.
    times = model.dt * (np.arange(0, len(force), 2)[:, None] + [-0.05, 1.9]).ravel()
    table = np.rec.fromarrays([times, force], names=["time", model.inputs[0]])
    for steps in (1, 2, 0.25):
        found = fmpy.simulate_fmu(path, stop_time=80 * model.dt, output_interval=steps * model.dt, input=table)
        samples = np.floor(found["time"] / model.dt + 1e-9).astype(int)
        np.testing.assert_allclose(found[model.channels[0]], expected[samples], atol=1e-9)


def test_the_fmu_starts_from_a_state_and_keeps_names_as_text(tmp_path):
    model = renamed(saved("format3_forced"), NASTY, ("m/s<2>", "", "µm", ""))
    path = str(tmp_path / "rom.fmu")
    model.export(path)
    assert validate_fmu(path) == []
    with zipfile.ZipFile(path) as archive:
        root = ElementTree.fromstring(archive.read("modelDescription.xml"))
        archive.extractall(tmp_path)
    subprocess.run([*STRICT, "-O2", "-c", "rom_fmi.c"], cwd=tmp_path / "sources", check=True)
    names = [variable.get("name") for variable in root.iter("ScalarVariable")]
    assert names[:2] == list(NASTY[:2]) and names[3:] == ["time_", "z0_start", "z1_start", "phase0_start"]
    z = np.array([0.2, -0.1])
    starts = {"z0_start": 0.2, "z1_start": -0.1, "phase0_start": 0.7}
    found = fmpy.simulate_fmu(
        path, start_time=3.0, stop_time=3 + 20 * model.dt, start_values=starts, output_interval=model.dt
    )
    np.testing.assert_allclose(found["time_"], model.predict(model.decode(z, 0.7), 20, 0.7)[:, 3], atol=1e-6)


def test_the_manual_s_lines_give_a_running_program(tmp_path):
    manual = (Path(__file__).parents[1] / "docs" / "compiled.md").read_text("utf-8")
    lines = re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1].splitlines()
    assert len(lines) == 5 and lines[1] == "foliations export model.npz rom.c"
    model = saved("format3_hammer")  # what the first line fits
    model.export(tmp_path / "rom.c")
    printed = subprocess.check_output(["sh", "-ec", "\n".join(lines[2:])], cwd=tmp_path).split()
    assert len(printed) == 100
    assert float(printed[1]) == pytest.approx(model.decode(model.advance(np.eye(6)[0] / 2))[1], rel=1e-5)
