"""Data on disk and on a cluster, checkpoints and callbacks."""

import pickle
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import truth
from truth import states

import foliations as fl
from foliations._data import dataset, passes
from foliations._methods.foliation import steps
from foliations._records import prepared

OPTIONS = {"order": 3}


@pytest.fixture
def small_memory(monkeypatch):
    """Makes the test data count as large."""
    monkeypatch.setattr(prepared, "SAMPLE_PAIRS", 4000)
    monkeypatch.setattr(dataset, "_CHUNK_VALUES", 2**13)


def on_disk(kind, x, folder):
    if kind == "npy":
        np.save(folder / "x.npy", x)
        return np.load(folder / "x.npy", mmap_mode="r")
    if kind == "hdf5":
        h5py = pytest.importorskip("h5py")
        with h5py.File(folder / "x.h5", "w") as file:
            file["x"] = x
        return h5py.File(folder / "x.h5", "r")["x"]
    array = pytest.importorskip("zarr").open(str(folder / "x.zarr"), mode="w", shape=x.shape, dtype=x.dtype)
    array[:] = x
    return array


def same_model(a, b, tolerance=1e-9):
    np.testing.assert_allclose(a.predict([0.4, 0.1, 0, 0], 10), b.predict([0.4, 0.1, 0, 0], 10), rtol=0, atol=tolerance)


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize("kind", ["npy", "hdf5", "zarr"])
def test_arrays_on_disk(free_data, kind, tmp_path):
    x = states(free_data).astype(np.float32)
    data = fl.Trajectories(on_disk(kind, x, tmp_path), 0.8)
    same_model(fl.identify(data, **OPTIONS), fl.identify(fl.Trajectories(x.astype(float), 0.8), **OPTIONS))
    chunk = data._data.chunks()[1]
    sent = pickle.dumps(chunk)
    assert len(sent) < chunk.load().states.nbytes / 8  # an address travels, not the samples
    np.testing.assert_array_equal(pickle.loads(sent).load().states, chunk.load().states)


@pytest.mark.usefixtures("small_memory")
def test_a_gap_on_disk_is_found(free_data, tmp_path):
    x = states(free_data)
    x[149, 3, 2] = np.nan
    with pytest.raises(fl.DataError, match="run 149, sample 3, channel 2"):
        fl.identify(fl.Trajectories(on_disk("npy", x, tmp_path), 0.8), **OPTIONS)


def in_another_folder(chunks, folder):
    """What a worker that runs elsewhere reads, or its error."""
    code = "import pickle, sys; from foliations._data.passes import _run, _Parcel\n"
    code += "print(_run(pickle.load(sys.stdin.buffer), lambda batch, _: batch.states.sum(), _Parcel(None), 1))"
    sent = chunks if isinstance(chunks, bytes) else pickle.dumps(passes._with_proof(chunks))
    done = subprocess.run([sys.executable, "-c", code], input=sent, cwd=folder, capture_output=True)
    return done.stderr.decode() or float(done.stdout)


def test_workers_see_the_clients_data_or_say_so(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    h5py = pytest.importorskip("h5py")
    x = np.random.default_rng(0).random((300, 2))
    monkeypatch.chdir(tmp_path)
    (other := tmp_path / "other").mkdir()
    relative = zarr.open("x.zarr", mode="w", shape=x.shape, dtype=x.dtype)
    relative[:] = x
    chunks = fl.Trajectories(relative, 1.0)._data.chunks()
    assert in_another_folder(chunks, other) == pytest.approx(x.sum())
    sent = pickle.dumps(passes._with_proof(chunks))
    relative[:] = 0
    assert "a worker reads other numbers" in in_another_folder(sent, other)
    with h5py.File("x.h5", "w") as file:
        file["x"] = x
        assert in_another_folder(fl.Trajectories(file["x"], 1.0)._data.chunks(), other) == pytest.approx(x.sum())


def test_a_relative_zarr_store_outlives_a_change_of_folder(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    x = np.random.default_rng(0).random((300, 2))
    monkeypatch.chdir(tmp_path)
    stored = zarr.open_array("x.zarr", mode="w", path="a/x", shape=x.shape, dtype=x.dtype)
    stored[:] = x
    data = fl.Trajectories(stored, 1.0)
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(data.run(0)[0], x)
    if zarr.__version__.startswith("2."):  # which makes the path absolute itself
        np.testing.assert_array_equal(fl.Trajectories(stored, 1.0).run(0)[0], x)
    else:
        with pytest.raises(fl.DataError, match="states is a Zarr array.*absolute path"):
            fl.Trajectories(stored, 1.0)


def test_the_last_steps_see_all_the_data(monkeypatch):
    data = fl.systems.simulate(fl.systems.shaw_pierre(), noise=0.01)
    whole = fl.identify(data, **OPTIONS)
    monkeypatch.setattr(prepared, "SAMPLE_PAIRS", 6000)
    sampled = fl.identify(data, **OPTIONS)
    monkeypatch.setattr(steps, "polish", lambda problem, mains, others, over_all: [*mains, *others])
    residuals = [
        np.abs(m.backbone(truth.AMPLITUDES).frequency - whole.backbone(truth.AMPLITUDES).frequency).max()
        for m in (sampled, fl.identify(data, **OPTIONS))
    ]
    assert sampled.summary.converged and residuals[0] < 0.3 * residuals[1]


@pytest.mark.usefixtures("small_memory")
def test_working_memory_does_not_grow(free_data, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_SPIKE_VALUES", 2**16)
    peaks = []
    for copies in (2, 2, 20):  # the first loads the kernels
        (folder := tmp_path / str(len(peaks))).mkdir()
        data = fl.Trajectories(on_disk("npy", np.tile(states(free_data), (copies, 1, 1)), folder), 0.8)
        tracemalloc.start()
        fl.identify(data, **OPTIONS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 18 * states(free_data).nbytes


@pytest.mark.parametrize("large", [False, True])
def test_stop_and_resume(free_data, tmp_path, request, large):
    if large:
        request.getfixturevalue("small_memory")
    path = tmp_path / "fit.npz"
    everything = []
    rest = []
    expected = fl.identify(free_data, callback=everything.append)
    last = len(everything) - 1 if large else 5
    with pytest.warns(fl.FoliationWarning, match="was stopped"):
        stopped = fl.identify(free_data, checkpoint=path, callback=lambda step: step.number == last)
    assert not stopped.summary.converged and not fl.load(path).summary.converged
    same_model(fl.identify(free_data, checkpoint=path, callback=rest.append), expected, 1e-12)
    assert 0 < len(rest) < len(everything) and fl.load(path).summary.converged == expected.summary.converged
    before = path.read_bytes()
    with pytest.raises(fl.DataError, match="not from a fit of these data"):
        fl.identify(fl.Trajectories(states(free_data)[::-1], 0.8), checkpoint=path)
    assert path.read_bytes() == before


def test_checkpoint_opens_after_a_kill(free_data, tmp_path):
    path = tmp_path / "fit.npz"
    np.save(tmp_path / "x.npy", states(free_data))
    code = "import foliations as fl, numpy as np\nwhile True: "
    code += "fl.identify(fl.Trajectories(np.load('x.npy'), 0.8), checkpoint='fit.npz')"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.01)
            for _ in range(30):  # each look is what a kill at that moment would leave
                assert fl.load(path).modes == (0,)
                time.sleep(0.01)
        finally:
            process.kill()
    same_model(fl.identify(free_data, checkpoint=path), fl.identify(free_data))
