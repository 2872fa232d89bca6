"""The documentation's code and the examples run, and say what they promise."""

import os
import re
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import foliations as fl

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]}
REPEATS = "traffic.py", "reaction_diffusion.py", "two_frequencies.py", "parameter.py"
pytestmark = pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, shared_fits):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if "```python" in page.read_text("utf-8")])
def test_code_runs(name, capsys):
    warnings.simplefilter("error", fl.FoliationWarning)
    if name == "large-data.md":  # which stops a fit on purpose
        warnings.filterwarnings("ignore", "The fit was stopped")
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[name].read_text("utf-8"), re.DOTALL):
        exec(compile(block, name, "exec"), namespace)
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_ci_calls_the_test_command_of_the_readme():
    (command,) = [line for line in PAGES["README.md"].read_text("utf-8").splitlines() if line.endswith("pytest -q")]
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


@pytest.mark.parametrize(
    ("script", "pictures", "printed"),
    [
        ("shaw_pierre.py", 2, "damping ratio"),
        ("traffic.py", 2, "damping ratio"),
        ("noisy_sensor.py", 1, "damping ratio"),
        ("forced_response.py", 1, r"jumps +at 0.1"),
        ("shaker_test.py", 1, r"unseen sweep: [0-4]\.\d%"),
        ("reaction_diffusion.py", 0, r"foliations +\d\.\de-0[45] .*\nplain regression +\d\.\de-0[23]"),
        ("two_frequencies.py", 0, "From the equations"),
        ("parameter.py", 0, r"Forcing 0.175: frequency within \d.\de-0[45]"),
        ("export/run.py", 0, r"^C differs from Python by \d.\de-1\d\n(Fortran differs from Python by \d.\de-1\d\n)?$"),
        ("kalman_filter.py", 0, r"alone +\[(0.0[7-9]\d* *){4}\]\nKalman filter +\[(0.0[0-3]\d* *){4}\]"),
    ],
)
def test_example(script, pictures, printed, tmp_path, monkeypatch, capsys):
    if script in REPEATS and not os.environ.get("ALL_SCRIPTS"):
        pytest.skip("another test makes the same fit; set ALL_SCRIPTS=1 to run it")
    if "export" in script and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script, "--small"])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out) and len(list(tmp_path.glob("*.png"))) == pictures
