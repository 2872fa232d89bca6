"""The command line, called in this process on small simulated recordings."""

import csv
import io
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import foliations as fl
from foliations._cli import main
from foliations._threads import limited

SMALL = ["--order", "3", "--loss", "step"]


def duffing(stiffness=1.0, frequencies=None):
    def field(x, phase):
        force = 0.0 if frequencies is None else 0.1 * np.cos(np.atleast_2d(phase)).sum(0)
        return np.array([x[1], force - stiffness * x[0] - 0.1 * x[1] - 0.2 * x[0] ** 3])

    return fl.systems.System(field, np.zeros(2), frequencies)


def save(path, **columns):
    table = np.column_stack(np.broadcast_arrays(*columns.values()))
    np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="", encoding="utf-8")
    return str(path)


def save_runs(path, data, **constants):
    states = np.array([data.run(k)[0] for k in range(len(data))])
    run, step = np.indices(states.shape[:2]).reshape(2, -1)
    return save(path, run=run, time=step * data.dt, x=states[..., 0].ravel(), v=states[..., 1].ravel(), **constants)


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, float).T, strict=True))


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """These fits are too small to gain from threads, which wait for each other on a busy machine."""
    with limited(1):
        yield


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command


@pytest.fixture(scope="module")
def sensor(tmp_path_factory):
    """(three decays seen by one sensor, the model that the command makes of them)."""
    folder = tmp_path_factory.mktemp("sensor")
    data = fl.systems.simulate(duffing(), starts=[[0.8, 0], [0, 0.7], [-0.6, 0.2]], steps=200, dt=0.4)
    time = 3 + 0.4 * np.arange(201)
    files = [save(folder / f"decay{k}.csv", time=time, **{"=x": data.run(k)[0][:, 0]}) for k in range(3)]
    assert main(["fit", str(folder / "decay*.csv"), "-o", str(folder / "m.npz"), "--uncertainty", *SMALL]) == 0
    return files, str(folder / "m.npz")


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    data = fl.systems.simulate(duffing(), runs=20, steps=30, dt=0.5, radius=0.6)
    return save_runs(tmp_path_factory.mktemp("full") / "runs.csv", data)


def test_demo_needs_no_extras(command, monkeypatch, tmp_path):
    for extra in ("matplotlib", "h5py", "distributed"):
        monkeypatch.setitem(sys.modules, extra, None)
    out, err = command("demo", "--report", tmp_path / "r.html")
    linear = re.sub(r"± \S+", "", out.split("Backbone of mode 0")[1].splitlines()[2]).split()
    assert list(map(float, linear)) == pytest.approx([0, 1.02506 / (2 * np.pi), 1.5243], rel=2e-4)
    assert "no pictures" in err and "Normal form" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
def test_fit_embeds_and_agrees_with_the_library(sensor, command):
    files, model = sensor
    expected = fl.identify(fl.read(*files), order=3, loss="step").backbone()
    out, err = command("backbone", model)
    for name, column in table(out).items():
        np.testing.assert_allclose(column, getattr(expected, name), rtol=1e-9)
    assert "RMS of channel 0" in err
    assert all(line.startswith("foliations: ") for line in err.splitlines())
    assert table(command("backbone", model, "--channel", "all").out)["amplitude"] == pytest.approx(expected.amplitude)


def test_delays_that_the_user_chose_are_channels(sensor, command, tmp_path):
    command("fit", *sensor[0], "--delays", 4, "--lag", 2, "-o", tmp_path / "m.npz", *SMALL)
    assert fl.load(tmp_path / "m.npz").channels == ("=x", "=x[+2]", "=x[+4]", "=x[+6]")
    found = table(command("predict", tmp_path / "m.npz", sensor[0][0]).out)
    np.testing.assert_allclose(found["'=x predicted"], found["'=x measured"], atol=0.03)


def test_hammer_demo(command):
    out, err = command("demo", "hammer")
    linear = [out.split(f"Backbone of mode {j}")[1].splitlines()[2].split() for j in range(3)]
    expected = [[0, 32, 0.4], [0, 87, 0.5], [0, 143, 0.6]]
    np.testing.assert_allclose(np.array(linear, float)[:, :2], np.array(expected)[:, :2], rtol=1e-3)
    np.testing.assert_allclose(np.array(linear, float), expected, rtol=0.03)
    assert "warning" not in out + err and "'force' shows no mode" in out and "removed as hum" in out


def test_a_raw_record_from_file_to_prediction(command, tmp_path):
    data = fl.systems.hammer_test()
    model = tmp_path / "m.npz"
    force, tip, _ = data.run(0)[0].T
    path = save(tmp_path / "hits.csv", time=2 + data.dt * np.arange(len(tip)), force=force, tip=tip)
    command("fit", path, "--near", "0.09kHz,200", "-o", model)
    assert fl.load(model).modes == (0, 1)
    err = command("fit", path, "--modes", "all", "-o", model, "--report", tmp_path / "r.html").err
    assert "warning" not in err and "Free motion was found from 0.5 to" in (tmp_path / "r.html").read_text("utf-8")
    found = table(command("predict", model, path).out)
    assert found["time"][0] == pytest.approx(2.5, abs=0.01) and found["time"][-1] > 11.8
    assert np.std(found["tip predicted"] - found["tip measured"]) < 0.15 * np.std(found["tip measured"])
    assert "The nearest is at 898" in command("fit", path, "--near", "900Hz", status=1).err
    assert "from 0 to" in command("fit", path, "--window", "8:").out


def test_a_record_without_a_mode_fails(command, tmp_path):
    time = 0.001 * np.arange(5000)
    hum = np.sin(100 * np.pi * time) + 0.1 * np.random.default_rng(0).standard_normal(5000)
    out, err = command("fit", save(tmp_path / "hum.csv", time=time, x=hum), "-o", tmp_path / "m.npz", status=1)
    assert not out and "show no mode" in err and not (tmp_path / "m.npz").exists()


def test_backbone_bands_and_warnings(sensor, command):
    out, err = command("backbone", sensor[1], "-q", "--amplitudes", "0.1:0.9:5", "--confidence", "0.9")
    curve = table(out)
    assert curve["amplitude"] == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9])
    assert curve["frequency_low"][1] < curve["frequency"][1] < curve["frequency_high"][1]
    assert "foliations: warning: Amplitudes from 0.1 to 0.9 reach outside" in err and "RMS" not in err


def test_spectrum(sensor, command):
    first = command("spectrum", *sensor[0]).out.splitlines()[1].split()
    assert list(map(float, first[:5])) == pytest.approx([0, 0.15896, 5.006, 0.05, 0.99875], rel=5e-3)


def test_predict_embeds_alike_and_keeps_names_from_being_formulas(sensor, command, tmp_path):
    files, model = sensor
    found = table(command("predict", model, files[1]).out)
    assert list(found) == ["run", "time", "'=x predicted", "'=x measured"]
    recorded = np.loadtxt(files[1], delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.c_[found["time"], found["'=x measured"]], recorded, atol=1e-13)
    np.testing.assert_allclose(found["'=x predicted"], recorded[:, 1], atol=0.02)
    np.save(tmp_path / "bare.npy", recorded[:, 1])
    out, err = command("predict", model, tmp_path / "bare.npy", "--steps", 300)
    np.testing.assert_allclose(table(out)["'=x predicted"][:201], found["'=x predicted"], atol=1e-12)
    assert np.isnan(table(out)["'=x measured"][201:]).sum() == 100 and "step of 0.4 is assumed" in err
    slower = save(
        tmp_path / "slow.csv", time=2 * recorded[:, 0], other=np.sin(recorded[:, 0]), **{"=x": recorded[:, 1]}
    )
    out, err = command("predict", model, slower, status=1)
    assert not out and "differ from the model in dt" in err


@pytest.mark.parametrize("frequencies", [1.7, (1.7, 0.6213)])
def test_forcing_and_phases(command, tmp_path, frequencies):
    data = fl.systems.simulate(duffing(1.0, frequencies), runs=30, steps=40, dt=0.5, radius=0.4, settle=0)
    path = save_runs(tmp_path / "runs.csv", data)
    model = tmp_path / "m.npz"
    phases = ",".join(":".join(map(str, (phase - 2 * np.pi).tolist())) for phase in data._data.phase)
    rates = ",".join(map(str, np.atleast_1d(frequencies)))
    command("fit", path, "-o", model, "--forcing-frequency", rates, "--phase", phases, "--harmonics", 2, *SMALL)
    found = table(command("predict", model, path, "--phase", phases, "--window", "2.2:").out)
    assert found["time"][0] == 2.5
    np.testing.assert_allclose(found["v predicted"], found["v measured"], atol=0.02)


def test_parameters(command, tmp_path):
    values = (0.9, 1.0, 1.1)
    model = tmp_path / "m.npz"
    runs = [fl.systems.simulate(duffing(k), runs=10, steps=30, dt=0.5, radius=0.5) for k in values]
    files = [save_runs(tmp_path / f"{k}.csv", data, k=k) for k, data in zip(values, runs, strict=True)]
    out = command("fit", *files, "--parameter", "k", "-o", model, "--report", tmp_path / "r.html", *SMALL).out
    assert "mode 0 at parameter 1." in out
    linear = table(command("backbone", model, "--at", 1.05, "--amplitudes", 0).out)["frequency"]
    assert linear == pytest.approx(np.sqrt(1.05 - 0.05**2), abs=1e-3)
    assert "0.9 to 1.1. Pass --at" in command("backbone", model, status=1).err
    each = ",".join(map(str, np.repeat(values, 10)))
    for arguments in ([*files, "--parameter", each], [files[0], "--at", 0.9]):
        found = table(command("predict", model, *arguments).out)
        np.testing.assert_allclose(found["x predicted"], found["x measured"], atol=0.01)


def test_checkpoint_and_cluster_give_the_same_model(full, command, tmp_path):
    from distributed import LocalCluster

    arguments = ["fit", full, "--threads", 1, "--encoder", "dense", *SMALL]
    first = command(*arguments, "--checkpoint", tmp_path / "c.npz").out
    assert command(*arguments, "--checkpoint", tmp_path / "c.npz").out == first
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=0, threads_per_worker=1, **settings) as cluster:
        assert "no workers" in command(*arguments, "--scheduler", cluster.scheduler_address, status=1).err
        cluster.scale(1)
        cluster.wait_for_workers(1)
        command(*arguments, "--scheduler", cluster.scheduler_address, "-o", tmp_path / "m.npz")
        assert cluster.scheduler.n_tasks > 0
    here, there = (fl.load(tmp_path / name).spectrum.exponents for name in ("c.npz", "m.npz"))
    np.testing.assert_allclose(there, here, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit a.csv -o a.csv", 1, "--output a.csv is one of the inputs"),
        ("fit a.csv --report link.csv", 1, "--report link.csv is one of the inputs"),
        ("fit a.csv --checkpoint ./a.csv", 1, "is one of the inputs"),
        ("fit -o b.csv a.csv", 1, "b.csv exists and is not a model"),
        ("fit a.csv --report b.csv", 1, "b.csv exists and is not an HTML page"),
        ("fit a.csv -o m.npz --report m.npz", 1, "also the --output"),
        ("fit a.csv -o nowhere/m.npz", 1, "cannot be written"),
        ("fit a.csv -o .", 1, "is a folder"),
        ("fit a.csv --channels y", 1, "--channels: a.csv has no column 'y'"),
        ("fit a.csv --channel y", 1, "--channel 'y' is unknown"),
        ("fit a.csv --time none", 1, "Pass --dt"),
        ("fit a.csv --modes 0,7", 1, "--modes 0,7 is not a choice"),
        ("fit a.csv --near fast", 2, "such as 80Hz"),
        ("fit a.csv --near 1 --modes 0", 1, "--near and --modes both"),
        ("fit a.csv --at 1", 1, "See --parameter"),
        ("fit a.csv --threads 0", 1, "at least 1"),
        ("fit a.csv --forcing-frequency 1,2", 1, "--forcing-frequency holds 1 and 2"),
        ("fit a.csv --dt fast", 2, "'fast' is not a number"),
        ("fit a.csv --confidence 95", 2, "between 0 and 1"),
        ("fit", 2, "See 'foliations fit --help'"),
        ("backbone a.csv", 1, "not a foliations model"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(full, command, tmp_path, monkeypatch, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    with open(full) as file:
        (tmp_path / "a.csv").write_text(file.read())
    (tmp_path / "b.csv").write_text("time,x\n0,1\n")
    os.link("a.csv", "link.csv")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    out, err = command(*arguments.split(), "-q", status=status)
    assert not out and err.count("\n") == 1 and err.startswith("foliations: error: ") and message in err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_interruption_while_writing_keeps_the_old_model(full, sensor, command, tmp_path, monkeypatch):
    with open(sensor[1], "rb") as file:
        (tmp_path / "m.npz").write_bytes(old := file.read())

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    assert "Interrupted" in command("fit", full, "-o", tmp_path / "m.npz", *SMALL, status=130).err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


@pytest.mark.parametrize("name", ["demo", "spectrum", "fit", "backbone", "predict"])
def test_help(command, name):
    assert name in command("--help").out
    assert command(name, "--help").out.startswith(f"usage: foliations {name}")


def test_as_a_module_without_importing_matplotlib():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "foliations"], capture_output=True, text=True)
    assert done.returncode == 2 and "usage: foliations" in done.stderr
    assert "foliations._cli" in done.stderr and "matplotlib" not in done.stderr


@pytest.mark.parametrize(("unit", "size"), [("s", 1), ("ms", 1e3)])
def test_a_forcing_frequency_in_hertz(tmp_path, capsys, unit, size):
    x = fl.systems.simulate(duffing(frequencies=1.7), runs=1, dt=0.2, steps=600, seed=1).run(0)[0]
    path = save(tmp_path / "a.csv", **{f"time ({unit})": size * 0.2 * np.arange(len(x))}, x=x[:, 0], v=x[:, 1])
    assert main(["spectrum", path, "--forcing-frequency", f"{1.7 / (2 * np.pi)!r}Hz"]) == 0
    assert f"forced at {1.7 / size:g}" in capsys.readouterr().err


def test_ctrl_c_during_the_imports_prints_one_line():
    code = """
import os, signal, sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == "numba":
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Interrupt())
from foliations._cli import main
sys.exit(main(["demo"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "foliations: error: Interrupted.\n")
