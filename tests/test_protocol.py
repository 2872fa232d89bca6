"""Every kind of reduced model keeps the promises of the one protocol."""

import numpy as np
import pytest
from saved_answers import SAVED

import foliations as fl
from foliations._model.model import record_of
from foliations._reduced.protocol import ReducedModel


@pytest.fixture(
    params=[
        "format1_forced",
        "format2_together",
        "format2_hammer",
        "format2_tapped",
        "format2_driven",
        "format3_feedback",
    ]
)
def record(request):
    return record_of(fl.load(SAVED / f"{request.param}.npz"))


def points(reduction, count=5):
    rng = np.random.default_rng(0)
    sizes = np.repeat(reduction.support[:, 1], reduction.dimensions)
    return 0.1 * sizes * rng.normal(size=(count, len(sizes))), rng.uniform(0, 6, (count, len(reduction.rates)))


def test_every_member_is_there(record):
    names = [name for name in vars(ReducedModel) if not name.startswith("_")]
    assert "encode" in names and [name for name in names if not hasattr(record.reduction, name)] == []


def test_orbits_are_repeated_steps(record):
    reduction = record.reduction
    times = np.array([0, 1, 4, 9])
    z, phases = points(reduction)
    phases = phases[0] + np.arange(10)[:, None] * reduction.rotation
    path = [z]
    for phase in phases[:-1]:
        path.append(reduction.advance(path[-1], np.tile(phase, (len(z), 1))))
    path = np.stack(path, 1)
    close = {"rtol": 1e-5, "atol": 1e-6 * np.abs(z).max()}
    np.testing.assert_allclose(reduction.orbit(z, np.tile(phases, (len(z), 1, 1))), path, **close)
    np.testing.assert_allclose(reduction.orbit_at(z, times, phases[0]), path[:, times], **close)


def test_widening_maps_the_decoded_channels(record):
    reduction = record.reduction
    rng = np.random.default_rng(0)
    count = len(record.channels)
    shapes = np.linalg.qr(rng.normal(size=(count + 3, count)))[0].T
    mean = rng.normal(size=count + 3)
    z, phases = points(reduction)
    narrow = reduction.decode(z, phases)[:, :count]
    wide = reduction.widened(mean, shapes).decode(z, phases)[:, : count + 3]
    np.testing.assert_allclose(wide, mean + narrow @ shapes, atol=1e-7 * np.abs(wide).max())
