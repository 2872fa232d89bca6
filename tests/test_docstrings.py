"""Every public name has a numpydoc docstring, whose example gives the output that it shows."""

import doctest
import inspect
import re

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import foliations as fl
from foliations._analysis.backbone import Backbone
from foliations._analysis.errors import Errors
from foliations._analysis.normal_form import NormalForm
from foliations._analysis.response import Response
from foliations._linear.spectrum import Mode, Spectrum
from foliations._model.summary import Summary
from foliations._reduced.compiled import Compiled

matplotlib.use("Agg")
pytestmark = [pytest.mark.usefixtures("shared_fits"), pytest.mark.filterwarnings("error::foliations.FoliationWarning")]
RESULTS = fl.Model, Backbone, Compiled, Errors, Mode, NormalForm, Response, Spectrum, Summary  # that no user makes


def public_callables():
    found = {cls.__name__: cls for cls in RESULTS}
    for module in (fl, fl.plot, fl.systems, fl.kernels):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
                found[name if module is fl else f"{module.__name__}.{name}"] = getattr(value, "py_func", value)
    for cls in (fl.Model, fl.Trajectories, Backbone, Compiled, Response, Spectrum):
        for name, value in inspect.getmembers(cls, inspect.isroutine):
            if not name.startswith("_"):
                found[f"{cls.__name__}.{name}"] = value
    return found


PUBLIC = public_callables()


def sections(value):
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if value not in RESULTS])
def test_every_argument_and_result_is_described(name):
    signature = inspect.signature(PUBLIC[name])
    found = sections(PUBLIC[name])
    entries = re.findall(r"(?m)^(\S.*?)(?: : .*)?$", found.get("Parameters", ""))
    described = {word.lstrip("*") for entry in entries for word in entry.split(", ")}
    assert described == set(signature.parameters) - {"self"}
    assert "Returns" in found or signature.return_annotation is None or inspect.isclass(PUBLIC[name])


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"fl": fl, "np": np}, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert not outcome.failed and (outcome.attempted or name.endswith("_input_jacobian"))
