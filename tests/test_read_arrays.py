"""NumPy and MATLAB files."""

import io
import pickle
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import foliations as fl

pytestmark = pytest.mark.filterwarnings("error")

T = 0.25 * np.arange(50)
X = np.stack([np.sin(T), np.cos(3 * T)], 1)
TABLE = np.column_stack([T, X])


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


def save_v73(path, variables, version=b"7.3"):
    """The layout of MATLAB's HDF5 files: a text header, reversed axes, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            kind = "struct"
            for key, item in value.items():
                put(node, key, item)
        elif getattr(getattr(value, "dtype", None), "names", None):  # a struct array's fields are bare references
            node = group.create_group(name)
            kind = "struct"
            store = group.file.require_group("#refs#")
            for key in value.dtype.names:
                references = [[put(store, str(len(store)), item).ref] for item in value[key]]
                node.create_dataset(key, data=references, dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([list(value.encode())], np.uint16).T)
            kind = "char"
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            references = [[put(store, str(len(store)), item).ref for item in column] for column in value.T]
            node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            kind = "cell"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
            kind = "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write((b"MATLAB %s MAT-file" % version).ljust(124) + b"\x00\x02IM")


PLAIN = {
    "matrix": {"data": TABLE, "gain": 3.0},
    "time in a row": {"data": TABLE.T},
    "vectors": {"x": X[:, 0], "v": X[:, 1], "t": T},
    "time and a matrix": {"Time": T, "y": X.T},
    "stated step": {"y": X, "dt": 0.25},
}
MATLAB = {
    "rows of time and signal": {"xData": cells((T, X.T), (T[:30], X[:30].T)), "dt": 0.25},
    "one row with extra columns": {"xData": cells((T[:, None], X, "a long note on how this run went", 4.0))},
    "struct array": {"hits": np.array([(T, X), (T[:30], X[:30])], [("time", object), ("y", object)])},
    "Simulink": {"scope": {"time": T, "signals": np.array([(x,) for x in X.T], [("values", object)])}},
    "a matrix for each run": {"runs": cells((TABLE, TABLE[:30]))},
    "structure": {"log": {"time": T, "signals": X, "note": "a long note on how this run went"}},
}


@pytest.mark.parametrize("variables", (PLAIN | MATLAB).values(), ids=PLAIN | MATLAB)
@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab(tmp_path, save, variables):
    save(tmp_path / "a.MAT", variables)
    data = fl.read(tmp_path / "a.MAT")
    assert data.dt == 0.25
    order = [data.channels.index(name) for name in "xv"] if "x" in variables else [0, 1]
    np.testing.assert_array_equal(data.run(0)[0][:, order], X)


@pytest.mark.parametrize("variables", PLAIN.values(), ids=PLAIN)
def test_npz(tmp_path, variables):
    np.savez(tmp_path / "a.npz", **variables)
    data = fl.read(tmp_path / "a.npz")
    assert data.dt == 0.25
    np.testing.assert_array_equal(data.run(0)[0], X)


@pytest.mark.parametrize(
    ("array", "dt"),
    [
        (X, 0.25),
        (X.T, 0.25),
        (TABLE, None),
        (np.stack([X, X]), 0.25),
        (np.stack([TABLE, TABLE]), None),
        (np.rec.fromarrays(TABLE.T, names="time,a,b"), None),
    ],
)
def test_npy(tmp_path, array, dt):
    np.save(tmp_path / "a.npy", array)
    data = fl.read(tmp_path / "a.npy", dt=dt)
    assert data.dt == 0.25
    np.testing.assert_array_equal(data.run(-1)[0], X)


def test_short_runs_that_rise_evenly_are_not_clocks(tmp_path):
    stack = np.sin(1e-4 * np.arange(10)[:, None] + np.random.default_rng(0).uniform(0, 6, (20, 1, 2)))
    np.save(tmp_path / "a.npy", stack)
    np.testing.assert_array_equal(fl.read(tmp_path / "a.npy", dt=1e-4).run(3)[0], stack[3])


@pytest.mark.parametrize("channels", [None, [4, 2], [1, 2, 4]])
def test_a_large_npy_stays_on_disk(tmp_path, channels):
    path = tmp_path / "a.npy"
    count = 1_500_000
    array = np.lib.format.open_memmap(path, "w+", float, (count, 6))
    array[:, 0] = 0.5 * np.arange(count)
    array[:, 1:] = np.random.default_rng(0).random((count, 5))
    array.flush()
    tracemalloc.start()
    data = fl.read(path, channels=channels, window=(10, None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 4
    message = pickle.dumps(data._data.chunks()[0])
    assert len(message) < 5000
    states = pickle.loads(message).load().states
    np.testing.assert_array_equal(states, array[20 : 20 + len(states), channels or slice(1, None)])


def test_an_hdf5_file_whose_header_says_7_0(tmp_path):
    save_v73(tmp_path / "a.mat", {"data": TABLE}, b"7.0")
    np.testing.assert_array_equal(fl.read(tmp_path / "a.mat").run(0)[0], X)


def save_table(path, variables):
    """MATLAB keeps a table elsewhere in the file. In its place stands an object, with six integers for a handle."""
    savemat(path, variables)

    def tagged(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data.ljust(-(-len(data) // 8) * 8, b"\0")

    savemat(handle := io.BytesIO(), {"h": np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T})
    labels = b"".join(tagged(1, word) for word in (b"log", b"MCOS", b"table"))
    with open(path, "ab") as file:
        file.write(tagged(14, tagged(6, np.array([17, 0], "<u4").tobytes()) + labels + handle.getvalue()[128:]))


def save_table_v73(path, variables):
    save_v73(path, variables | {"log": np.array([0xDD000000, 2, 1, 1, 1, 1])})
    with h5py.File(path, "r+") as file:
        file["log"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)


@pytest.mark.parametrize("save", [save_table, save_table_v73])
def test_a_matlab_table_is_not_read_as_its_handle(tmp_path, save):
    save(tmp_path / "a.mat", {})
    with pytest.raises(fl.DataError, match="MATLAB tables"):
        fl.read(tmp_path / "a.mat", dt=1)
    save(tmp_path / "a.mat", {"data": TABLE})
    with pytest.warns(fl.FoliationWarning, match="left out as a MATLAB table"):
        np.testing.assert_array_equal(fl.read(tmp_path / "a.mat").run(0)[0], X)


def test_several_arrays_need_a_choice(tmp_path):
    savemat(tmp_path / "a.mat", {"first": TABLE, "second": 2 * TABLE})
    with pytest.raises(fl.DataError, match=r"first \(50, 3\), second \(50, 3\).*`variable`"):
        fl.read(tmp_path / "a.mat")
    with pytest.raises(fl.DataError, match="no array 'third'"):
        fl.read(tmp_path / "a.mat", variable="third")
    assert fl.read(tmp_path / "a.mat", variable="Second").dt == 0.5


def test_unusable_files(tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", cells((T, X)))
    np.save(tmp_path / "complex.npy", 1j * X)
    np.savez(tmp_path / "cut.npz", data=TABLE)
    savemat(tmp_path / "cut.mat", {"data": TABLE})
    savemat(tmp_path / "lengths.mat", {"xData": cells((T, X[:40]))})
    save_v73(tmp_path / "new.mat", {"data": TABLE})
    for name in ("cut.npz", "cut.mat"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:400])
    monkeypatch.setitem(sys.modules, "h5py", None)
    for name, message in {
        "objects.npy": "is not a NumPy array of numbers",
        "complex.npy": "complex128",
        "cut.npz": "damaged",
        "cut.mat": "damaged",
        "lengths.mat": "xData row 1: .* does not match 50 samples",
        "new.mat": "`hdf5` extra",
    }.items():
        with pytest.raises(fl.DataError, match=f"{name}.*{message}"):
            fl.read(tmp_path / name)
