"""One short record with its true values, for the readers' tests."""

import warnings

import numpy as np
import pytest

import foliations as fl
from foliations._data.units import seconds_in

DT = 0.002
COUNT = 400
TIME = DT * np.arange(COUNT)
X = np.exp(-3 * TIME)[:, None] * np.sin(170 * TIME[:, None] + [0.4, 1.9, 3.3]) * [1.0, 0.6, -0.8]


def heard(*paths, **options):
    """The data, and all the warnings as one text, less the one that names the unit of time."""
    with warnings.catch_warnings(record=True, action="always") as found:
        data = fl.read(*paths, **options)
    return data, " ".join(text for w in found if not (text := str(w.message)).startswith("Time is in"))


def assert_reads(path, runs, channels=None, says="", seconds=DT, **options):
    """`runs` is one or a list. Without `says`, the reader must be quiet."""
    data, said = heard(*(path if isinstance(path, list) else [path]), **options)
    runs = runs if isinstance(runs, list) else [runs]
    assert says in said and bool(says) == bool(said), said
    assert len(data) == len(runs) and channels in (None, data.channels)
    assert data.dt * seconds_in(data._data.time_unit) == pytest.approx(seconds, rel=2e-5)
    for k, run in enumerate(runs):
        np.testing.assert_allclose(data.run(k)[0], run.reshape(len(run), -1), atol=1e-4 * np.abs(run).max())
    return data


def saved(path, header, first, x=X[:, :2], separator=","):
    """A text file whose rows begin with these cells."""
    rows = (separator.join([str(cell), *(f"{v:.7f}" for v in row)]) for cell, row in zip(first, x, strict=True))
    path.write_text(header + "\n" + "\n".join(rows) + "\n", "utf-8")
    return path
