import gc
import os
import warnings
from functools import cache, wraps

import pytest
from hypothesis import settings

import foliations as fl

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # two test processes share the cores, so no thread may spin
gc.set_threshold(100_000)  # Numba's compiler makes so many objects that frequent collections slow it
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def free_data():
    return fl.systems.simulate(fl.systems.shaw_pierre(), runs=150)


@pytest.fixture(scope="session")
def forced_data():
    return fl.systems.simulate(fl.systems.shaw_pierre(0.25), runs=250)


def _remembering(function):
    """Return the function with its results kept, for arguments that can be hashed."""
    remembered = cache(function)

    @wraps(function)
    def call(*arguments, **options):
        try:
            hash((arguments, *options.values()))
        except TypeError:
            return function(*arguments, **options)
        return remembered(*arguments, **options)

    return call


# Data are immutable, so every test that asks for the same simulation gets the same object.
for _name in ("hammer_test", "shaw_pierre", "simulate"):
    setattr(fl.systems, _name, _remembering(getattr(fl.systems, _name)))
_identify = _remembering(fl.identify)


@pytest.fixture
def shared_fits(monkeypatch):
    """Many examples begin with the same fit, which is then made once."""
    monkeypatch.setattr(fl, "identify", _identify)


def _fit_without_warnings(data, **options):
    with warnings.catch_warnings(action="error", category=fl.FoliationWarning):
        return fl.identify(data, **options)


@pytest.fixture(scope="session")
def free_model(free_data):
    return _fit_without_warnings(free_data)


@pytest.fixture(scope="session")
def forced_model(forced_data):
    return _fit_without_warnings(forced_data, order=5, harmonics=4)
