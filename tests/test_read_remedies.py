"""Each option that a reader's error suggests is tried, and must give the right samples."""

import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import foliations as fl

DT = 0.01
T = DT * np.arange(120)


def signal(time):
    return np.sin(7 * time + 0.3)


X = signal(T)
UNEVEN = T + 0.3 * DT * np.sin(9 * T)


def text(header, *columns, form="{:.9g}", separator=","):
    cells = ([c if isinstance(c, str) else form.format(c) for c in row] for row in zip(*columns, strict=True))
    return "\n".join([header, *map(separator.join, cells)]).encode()


def changed(column, row, value):
    return [*column[:row], value, *column[row + 1 :]]


def two_rates(path):
    with h5py.File(path, "w") as file:
        file["a"] = X
        file["b"] = X
        file["a"].attrs["fs"] = 1 / DT
        file["b"].attrs["fs"] = 7.0


def matlab(**variables):
    return lambda path: savemat(path, variables, appendmat=False)


BY_STEP = {"dt": DT, "time": False}
SPLIT = {"gaps": "split"}
RESAMPLED = {"resample": True}
X_ALONE = {"channels": "x"}
SCOPES = {name: {"time": T[::k], "signals": {"values": X[::k]}} for name, k in (("fast", 1), ("slow", 2))}
# The files, the options that fail, and each remedy with the options that it changes.
CASES = {
    "no time": ([text("x", X)], {}, [{"dt": DT}]),
    "a time that is not known as one": ([text("x,at", X, T)], {"time": False}, [{"time": "at"}]),
    "coarse stamps": ([text("t,x", np.floor(T * 20) / 20, X)], {}, [BY_STEP]),
    "a spoilt stamp": ([text("t,x", changed(T, 50, "?"), X)], {}, [BY_STEP]),
    "uneven stamps": ([text("t,x", UNEVEN, X)], {}, [BY_STEP]),
    "uneven samples": ([text("t,x", UNEVEN, signal(UNEVEN))], {}, [RESAMPLED]),
    "lost rows": ([text("t,x", *np.delete([T, X], [50, 51], 1))], {}, [SPLIT, RESAMPLED]),
    "a blank": ([text("t,x", T, changed(X, 50, ""))], {}, [SPLIT]),
    "a spoilt channel": ([text("t,x,y", T, X, changed(X, 50, "1.2.3"))], {}, [X_ALONE]),
    "brackets": ([text("t,x,y", T, X, [f"({x:.3f})" if x > -0.2 else -x for x in X])], {}, [X_ALONE]),
    "gaps everywhere": ([text("t,x,y", T, X, np.where(np.arange(120) % 2, X, np.nan))], SPLIT, [X_ALONE]),
    "time restarts": ([text("t,x,hit", [*T, *T], [*X, *X], "a" * 120 + "b" * 120)], {"run": None}, [{"run": "hit"}]),
    "another dt": ([text("t,x", T, X)], {"dt": 2 * DT}, [{"dt": None}, RESAMPLED]),
    "wrong stamps": ([text("t,x", 3 * T, X)], {"dt": DT}, [{"time": False}]),
    "an unknown unit": ([text("time (ticks),x", 32768 * T, X)], {}, [{"dt": DT, "time": False}]),
    "two settings": ([matlab(Ts=0.8, fs=1 / DT, a=X)], {}, [{"dt": DT}]),
    "two steps": ([text("t,x", T, X), text("t,x", T[::2], X[::2])], {}, [RESAMPLED]),
    "other channels": ([text("t,x,y", T, X, X), text("t,x,z", T, X, X)], {}, [X_ALONE]),
    "two clocks": ([text("time,x,time,y", T, X, 2 * T, X)], {}, [{"time": 0, "channels": "x"}]),
    "one name twice": ([text("t,x,x", T, X, -X)], X_ALONE, [{"channels": 1}]),
    "a comma": ([text("", [f"{x + 2:.1f}".replace(".", ",") for x in X])], {"dt": DT}, [{"decimal": ","}]),
    "a code page": ([text("t,x é", T, X).decode().encode("cp1252")], {"encoding": "utf-8"}, [{"encoding": "cp1252"}]),
    "a window": ([text("t,x", T, X)], {"window": (5, 9)}, [{"window": (0, 1.19)}]),
    "two arrays": ([matlab(a=np.c_[T, X], b=np.c_[T, -X])], {}, [{"variable": "a"}]),
    "two scopes": ([matlab(**SCOPES)], {}, [{"variable": name} for name in ("fast", "slow.signals.values")]),
    "two lengths": ([matlab(t=T, a=X, b=X[:77])], {"variable": ["a", "b"]}, [{"variable": "a"}]),
    "two rates": ([two_rates], {"variable": ["a", "b"]}, [{"variable": "a"}]),
    "a parameter that changes": (
        [text("t,x,p", T, X, 1 + X / 1e3), text("t,x,p", T, X, 2 + X / 1e3)],
        {"parameter": "p", "channels": "x"},
        [{"parameter": [1, 2]}],
    ),
}


@pytest.mark.parametrize(("files", "options", "remedies"), CASES.values(), ids=CASES)
def test_the_remedy_works(tmp_path, files, options, remedies):
    paths = [tmp_path / f"{k}.dat" for k in range(len(files))]
    for path, content in zip(paths, files, strict=True):
        content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(fl.DataError) as refusal:
        fl.read(*paths, **options)
    for remedy in remedies:
        assert all(f"`{name}" in str(refusal.value) for name in remedy)
        with warnings.catch_warnings(action="ignore"):
            data = fl.read(*paths, **options | remedy)
        for run, start in enumerate(data._data.starts):
            x = data.run(run)[0][:, 0] - 2 * ("decimal" in remedy)
            time = start + data.dt * np.arange(len(x))
            known = np.isfinite(x)
            assert known.sum() >= 50
            np.testing.assert_allclose(x[known], signal(time[known]), atol=0.051 if "decimal" in remedy else 1e-4)


def test_every_option_that_a_message_names_has_a_case():
    sources = "".join(path.read_text("utf-8") for path in (Path(fl.__file__).parent / "_readers").glob("*.py"))
    named = set(re.findall(r"`(\w+)[`=]", sources)) & set(fl.read.__kwdefaults__)
    tested = {name for _, _, remedies in CASES.values() for remedy in remedies for name in remedy}
    assert named == tested | {"inputs"}  # whose case is the roving hammer, in test_read_uff.py
