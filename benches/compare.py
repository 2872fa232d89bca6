"""The side-by-side table: every ratio is taken in this one run, on results that are checked equal."""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import baselines
import numba
import numpy as np
from suite import workloads
from suite.workloads import Size

import foliations as fl
from foliations._methods.foliation.main_foliation import fit_main
from foliations._threads import limited

_DEMO = "from foliations._cli import main; main(['demo', '-q', {!r}])"


def best(work: Callable[[], object], seconds: float) -> float:
    """The shortest of the runs that fit in `seconds`, after one that is not counted."""
    work()
    time.sleep(min(seconds, 0.2))  # idle threads of another library spin for a while
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def kernels(size: Size, rate: float, seconds: float) -> None:
    w = workloads.Kernels(size)
    threads = numba.get_num_threads()
    rivals = [baselines.numpy_kernels] + [baselines.jax_kernels] * bool(importlib.util.find_spec("jax"))
    print(
        f"\n| Kernel | ms | NumPy / ours | JAX / ours | Of matmul rate | {threads} threads / 1 |\n" + "|---" * 6 + "|"
    )
    for name in ("dirichlet", "evaluate", "adjoint", "gram"):
        ours = getattr(w, name)
        numba.set_num_threads(1)  # the public kernels follow only this
        with limited():
            alone = best(ours, seconds)
        numba.set_num_threads(threads)
        with limited():
            together = best(ours, seconds)
            expected = ours()
        ratios = ["not installed"] * 2
        for k, rival in enumerate(rivals):
            variants = [rival(w, tile)[name] for tile in (baselines.TILES if seconds else baselines.TILES[:1])]
            for variant in variants:
                np.testing.assert_allclose(variant(), expected, rtol=0, atol=1e-9 * np.abs(expected).max())
            ratios[k] = f"{min(best(variant, seconds) for variant in variants) / together:.1f}"
        share = "" if (count := w.operations(name)) is None else f"{count / together / rate:.0%}"
        print(
            f"| {name} | {together * 1e3:.2f} | {' | '.join(ratios)} | {share} | {alone / together:.2f} |", flush=True
        )


def product(size: Size, seconds: float) -> None:
    """Against JAX's evaluation and adjoint of the encoder alone, which are only a part of a product."""
    with limited():
        iterate = workloads.linearised(size)
        direction = np.random.default_rng(0).standard_normal(iterate.unknowns.size)
        exact = iterate.product(direction)
        residual = np.linalg.norm(iterate.rough_product(direction) - exact) / np.linalg.norm(exact)
        assert residual < 2e-3, "the product is not the exact one to three digits"
        ours = best(lambda: iterate.rough_product(direction), seconds)
    line = f"One Gauss-Newton product: {ours * 1e3:.2f} ms, with relative error {residual:.0e}"
    if importlib.util.find_spec("jax"):
        w = workloads.Kernels(size)
        variants = [baselines.jax_kernels(w, tile) for tile in (baselines.TILES if seconds else baselines.TILES[:1])]
        theirs = sum(min(best(variant[name], seconds) for variant in variants) for name in ("evaluate", "adjoint"))
        line += f"; JAX / ours {theirs / ours:.1f}"
    print(line)


def against_dense(size: Size) -> None:
    with limited():
        problem = workloads.problem(size)
        ours = best(lambda: fit_main(problem), 0)
        fit = fit_main(problem).fit
        target = 1.05 * problem.iterate(fit, problem.batch).value
    start = time.perf_counter()
    dense = baselines.dense_gauss_newton(problem, fit, target)
    theirs = time.perf_counter() - start
    reached = problem.iterate(dense, problem.batch).value
    assert reached <= target * (1 + 1e-6), "the baseline did not reach the same loss"
    print(
        f"(U, R) with {fit.foliation.unknowns.size:,} unknowns: {ours:.2f} s; dense Gauss-Newton to within 5% of the "
        f"same loss: {theirs:.2f} s; ratio {theirs / ours:.1f}"
    )


def whole_fit(size: Size, rate: float) -> None:
    model = workloads.fit(size)
    seconds = best(lambda: workloads.fit(size), 0)
    serial = workloads.serial_share(size)
    bounds = ", ".join(f"{1 / (serial + (1 - serial) / cores):.1f} on {cores} cores" for cores in (2, 16, 64))
    print(f"Whole fit: {seconds:.1f} s, {seconds * rate / 1e12:.2f} matmul units")
    print(f"Serial share on one thread: {serial:.0%}, which bounds the speed-up at {bounds}")
    tables = model.compiled()
    calls = 20_000

    @numba.njit
    def loop(ints, reals, x, work):
        z = np.empty(2)
        phase = np.empty(1)
        for k in range(calls):
            phase[0] = 0.001 * k
            fl.kernels.encode(ints, reals, x, phase, work, z)
            fl.kernels.advance(ints, reals, z, phase, work, z)

    each = best(lambda: loop(tables.ints, tables.reals, model.torus(0.0) + 0.1, tables.work()), 0) / calls
    print(f"One compiled encode and advance: {each * 1e6:.1f} microseconds")


def fresh_processes() -> None:
    def python(code: str, **environment: str) -> str:
        command = [sys.executable, "-W", "ignore", "-c", code]
        return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True).stdout

    def demo(system: str, folder: str) -> float:
        start = time.perf_counter()
        python(_DEMO.format(system), NUMBA_CACHE_DIR=folder)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as folder:
        first, raw, later = (demo(system, folder) for system in ("shaw-pierre", "hammer", "shaw-pierre"))
    print(f"The demo: {first:.1f} s with an empty cache, {later:.1f} s later; the hammer demo between them {raw:.1f} s")
    codes = "from foliations import identify", "import numba, scipy.linalg, threadpoolctl"
    ours, needed = (best(lambda code=code: python(code), 4) for code in codes)
    print(f"Import: {ours:.2f} s, of which its dependencies take {needed:.2f} s")
    fit = f"sys.path.insert(0, {os.path.dirname(__file__)!r}); from suite.workloads import *; fit(Size())"
    status = python(f"import sys; {fit}; print(open('/proc/self/status').read())") if sys.platform == "linux" else ""
    for line in status.splitlines():
        if line.startswith("VmHWM"):
            print(f"Peak memory of the whole fit's process: {int(line.split()[1]) * 1024 / 1e9:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes, only to see that it runs")
    small = parser.parse_args().small
    size, side = (workloads.TINY, 300) if small else (Size(), 3000)
    a, b = np.random.default_rng(0).random((2, side, side))
    rate = 2 * side**3 / best(lambda: a @ b, 0 if small else 3)
    print(f"Matrix multiply: {rate / 1e9:.0f} GFLOP/s. {size}")
    for case in [size] if small else [Size(harmonics=0), Size(order=5, harmonics=4)]:
        against_dense(case)
    whole_fit(size, rate)
    if not small:
        fresh_processes()
    product(size, 0 if small else 1)  # these come last, because JAX leaves threads behind
    kernels(size, rate, 0 if small else 1)


if __name__ == "__main__":
    main()
