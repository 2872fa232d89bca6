"""Runs, clocks, windows and phases."""

import numpy as np
import pytest

import foliations as fl

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def save(tmp_path):
    def save(name="a.csv", form="%.17g", **columns):
        table = np.column_stack(np.broadcast_arrays(*columns.values()))
        np.savetxt(tmp_path / name, table, form, ",", header=",".join(columns), comments="")
        return tmp_path / name

    return save


def test_runs_come_from_files_a_column_or_a_pause(save, tmp_path):
    t = np.arange(30) * 0.5
    a = np.sin(t)
    b = np.cos(2 * t)
    files = [save("a.csv", time=t, x=a, v=-a), save("b.csv", V=-b, X=b, time=t)]
    both = {"time": np.r_[t, t], "x": np.r_[a, b], "v": -np.r_[a, b]}
    stacked = save("c.csv", Run=np.repeat([7, 3], 30), **both)
    mixed = np.argsort(both["time"], kind="stable")
    interleaved = save("d.csv", shot=np.tile([7, 3], 30), **{name: c[mixed] for name, c in both.items()})
    (tmp_path / "e.csv").write_text(files[0].read_text() + save("f.csv", time=t, x=b, v=-b).read_text())
    for data in (
        fl.read(*files),
        fl.read(files),
        fl.read(stacked),
        fl.read(interleaved, run=0),
        fl.read(tmp_path / "e.csv"),
    ):
        assert (len(data), data.dt, data.channels) == (2, 0.5, ("x", "v"))
        np.testing.assert_array_equal(data.run(1)[0], np.stack([b, -b], 1))


def test_channels_by_name_or_number(save):
    t = np.arange(30.0)
    path = save(time=t, a=np.sin(t), b=np.cos(t), c=np.sin(2 * t))
    for channels in (["c", "A"], [3, 1], ["3", -3]):
        data = fl.read(path, channels=channels)
        assert data.channels == ("c", "a")
        np.testing.assert_array_equal(data.run(0)[0], np.stack([np.sin(2 * t), np.sin(t)], 1))
    for channels, message in (("d", "no column 'd'.*'a', 'b'"), (0, "is the time"), ([1, "a"], "given twice")):
        with pytest.raises(fl.DataError, match=message):
            fl.read(path, channels=channels)
    other = save("b.csv", time=t, a=np.sin(t), b=np.cos(t), z=np.sin(2 * t))
    with pytest.raises(fl.DataError, match="b.csv has the channels.*'z'"):
        fl.read(path, other)


@pytest.mark.parametrize("timed", [True, False])
def test_the_phase_follows_the_time_through_cutting_gaps_and_embedding(save, timed):
    t = 0.3 * np.arange(100) + 5 * timed
    x = np.cos(1.2 * t + 0.4)
    x[60] = np.nan
    path = save(time=t, x=x) if timed else save(x=x)
    data = fl.read(path, dt=0.3, forcing_frequency=1.2, phase=0.4, window=(t[10], t[80]), gaps="split")
    assert data.pairs == 70
    for states, phase in (data.run(0), data.embed(3, lag=2).run(0)):
        known = np.isfinite(states[:, 0])
        np.testing.assert_allclose(states[known, 0], np.cos(phase[known]), atol=1e-12)


def test_missing_rows_split_a_run_and_keep_each_part_s_phase_and_parameter(save):
    t = np.delete(0.3 * np.arange(60), [20, 21])
    rates = np.array([1.2, 0.777])
    phases = np.array([[0.1, 0.2], [1.0, 2.0]])
    paths = [save(f"{k}.csv", time=t, x=np.cos(rates * t[:, None] + phases[k]).sum(1), load=k + 4.0) for k in (0, 1)]
    for options in ({"parameter": "load"}, {"parameter": [4, 5], "channels": "x"}):
        data = fl.read(*paths, forcing_frequency=tuple(rates), phase=phases, gaps="split", **options)
        assert data._data.parameter.ravel().tolist() == [4, 4, 5, 5]
        for states, phase in map(data.run, range(4)):
            np.testing.assert_allclose(states[:, 0], np.cos(phase).sum(1), atol=1e-12)
    with pytest.raises(fl.DataError, match="line 3: the parameter in column 1"):
        fl.read(*paths, parameter="x", channels="load", gaps="split")
    with pytest.raises(fl.DataError, match="3 value.*2 run"):
        fl.read(*paths, parameter=[1, 2, 3], channels="x", gaps="split")


@pytest.mark.parametrize(
    ("form", "start"), [("%.6f", 0.0), ("%.6g", 0.0), ("%.4f", 0.0), ("%.6f", 1.7e9), ("single", 3.0)]
)
def test_rounded_stamps_give_the_true_step(save, form, start):
    step = 1 / 5120 if form != "%.4f" else 1 / 2048
    t = start + np.arange(8000) * step
    t = t.astype(np.float32) if form == "single" else t
    data = fl.read(save(form=["%.17g" if form == "single" else form, "%g"], time=t, x=np.sin(np.arange(8000))))
    assert data.dt == pytest.approx(step, rel=1e-6)


def test_one_missing_row_is_not_taken_for_rounding(save):
    t = np.delete(np.arange(2000), 700) / 1000
    with pytest.raises(fl.DataError, match="line 702: time jumps"):
        fl.read(save(form="%.3f", time=t, x=np.sin(50 * t)))


def test_steps_may_differ_a_little_and_more_is_resampled(save):
    def run(name, step):
        return save(name, time=step * np.arange(3000), x=np.sin(step * np.arange(3000)))

    first = run("a.csv", 0.2)
    near = run("b.csv", 0.20002)
    far = run("c.csv", 0.21)
    assert fl.read(first, near).dt == pytest.approx(0.20001)
    with pytest.warns(fl.FoliationWarning, match="slips by 0.09"):
        fl.read(first, near, forcing_frequency=3.0)
    with pytest.raises(fl.DataError, match="a.csv.*c.csv.*resample"):
        fl.read(first, far)
    with pytest.raises(fl.DataError, match="`dt` is 0.1, but"):
        fl.read(first, dt=0.1)
    assert fl.read(first, dt=0.1, time=False).channels == ("x",)
    for other in (near, far):
        states, phase = fl.read(first, other, resample=True, forcing_frequency=1.0).run(1)
        np.testing.assert_allclose(states[:, 0], np.sin(phase), atol=1e-5)


def test_jitter_is_refused_or_resampled(save):
    t = 2 + 0.2 * (np.arange(300) + np.random.default_rng(0).uniform(-0.2, 0.2, 300))
    x = np.where(np.arange(300) == 100, np.nan, np.sin(t))
    with pytest.raises(fl.DataError, match=r"line \d+: the step is .*resample"):
        fl.read(save(time=t, x=np.sin(t)))
    data = fl.read(save(time=t, x=x), resample=True, forcing_frequency=1.0, gaps="split")
    assert len(data) == 2
    for states, phase in map(data.run, range(2)):
        np.testing.assert_allclose(states[:, 0], np.sin(phase), atol=1e-5)


def test_bad_arguments(save):
    path = save(time=np.arange(30.0), x=np.sin(np.arange(30)))
    for options, message in (
        ({"window": (40, None)}, "lasts from 0 to 29"),
        ({"window": (3, 2)}, "later stop"),
        ({"window": 3}, "later stop"),
        ({"phase": 1.0}, "without forcing_frequency"),
        ({"encoding": "klingon"}, "unknown"),
        ({"run": "x", "channels": "x"}, "changes in most rows"),
    ):
        with pytest.raises(fl.DataError, match=message):
            fl.read(path, **options)
    for paths, message in (([], "one or more"), ([np.zeros(3)], "Trajectories"), ([path.parent], "is a folder")):
        with pytest.raises(fl.DataError, match=message):
            fl.read(*paths)
