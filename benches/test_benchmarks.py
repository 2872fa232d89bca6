"""pytest-benchmark cases for the kernels. With --benchmark-disable, every benchmark runs once at a tiny size."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from suite import cases, workloads

from foliations._threads import limited

CASES = cases.Kernel, cases.Stage, cases.WholeFit, cases.Method, cases.ExportedStep, cases.Traffic, cases.LargeFit
PEERS = {"compare.py": "jax", "simulations.py": "opinf", "modal.py": "pyoma2", "shaker.py": "freq_statespace"}


@pytest.fixture
def size(benchmark):
    return workloads.TINY if benchmark.disabled else workloads.Size()


@pytest.mark.parametrize("kernel", workloads.KERNELS)
def test_kernel(benchmark, size, kernel):
    run = getattr(workloads.Kernels(size), kernel)
    with limited():
        first = run()
        np.testing.assert_array_equal(benchmark(run), first)


@pytest.mark.parametrize("window", [0, 50], ids=["step", "trajectory"])
def test_gauss_newton_product(benchmark, size, window):
    with limited():
        at = workloads.linearised(size, window)
        direction = at.gradient()
        assert np.vdot(direction, benchmark(at.rough_product, direction)) > 0


@pytest.mark.parametrize(
    ("case", "name"),
    [(case, name) for case in CASES for name in case.params[0]],
)
def test_asv_case_runs(monkeypatch, case, name):
    monkeypatch.setitem(workloads.SIZES, "paper", workloads.TINY)
    instance = case()
    instance.setup(name, "paper", 2)
    try:
        assert instance.run() is not None
    finally:
        instance.teardown()


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("compare.py", "dense Gauss-Newton"),
        ("large.py", "private memory"),
        ("accuracy.py", "by direct simulation"),
        ("simulations.py", "opinf"),
        ("modal.py", "pyOMA-2"),
        ("shaker.py", "freq-statespace"),
        ("sweeps.py", "right modes"),
        ("scaling.py", "longest wait"),
        ("export.py", "the flow misses"),
        ("encoders.py --case traffic", "compressed"),
    ],
)
def test_script_runs(command, expected):
    script, *options = command.split()
    if script in PEERS and find_spec(PEERS[script]) is None:
        pytest.skip("needs the bench extra")
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name(script), "--small", *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout
