"""Life inside other programs. Anything that could hang or abort runs in a subprocess."""

import gc
import os
import pty
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import foliations as fl

PRELUDE = """
import numba, numpy as np, threadpoolctl, foliations as fl
data = fl.systems.simulate(fl.systems.shaw_pierre(), runs=300)
def blas_threads():
    return sorted(p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas")
def fit(_=None, **options):
    return fl.identify(data, order=3, **options).spectrum.exponents[0]
"""


def run(code, folder, prelude=PRELUDE, **environment):
    script = folder / "script.py"
    script.write_text(prelude + textwrap.dedent(code))
    done = subprocess.run(
        [sys.executable, script], env=os.environ | environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done


def test_thread_settings_are_honoured_and_restored(tmp_path):
    code = """
    import time
    def settings():
        return numba.get_num_threads(), blas_threads()
    numba.set_num_threads(2)
    threadpoolctl.threadpool_limits(2, "blas")
    before, inside = settings(), []
    fit(threads=1, callback=lambda step: inside.append(settings()[1]))
    assert {n for pools in inside for n in pools} == {1} and settings() == before
    try:
        fit(callback=lambda step: 1 / 0)
    except ZeroDivisionError:
        assert settings() == before
    time.sleep(0.5)
    everyone, own = time.process_time(), time.thread_time()
    fit(threads=1)
    print((time.process_time() - everyone) / (time.thread_time() - own))
    """
    done = run(code, tmp_path, NUMBA_NUM_THREADS="3")
    assert float(done.stdout) < 1.1  # no other thread did any work
    assert done.stderr == ""


def test_threads_and_children(tmp_path):
    """Numba's workqueue aborts if two threads use it at once, so it would show any such use."""
    code = """
    import multiprocessing
    from concurrent.futures import ThreadPoolExecutor
    if __name__ == "__main__":
        before = blas_threads()
        expected = fit()
        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(fit, range(3)))
        assert blas_threads() == before
        for method in ("fork", "spawn"):
            with multiprocessing.get_context(method).Pool(1) as pool:
                results.append(pool.apply_async(fit).get(120))
        print(np.abs(np.array(results) - expected).max())
    """
    assert float(run(code, tmp_path, NUMBA_THREADING_LAYER="workqueue").stdout) < 1e-10


def test_any_thread_holds_blas_and_a_child_forked_meanwhile_can_fit(tmp_path):
    code = """
    import multiprocessing, threading
    from concurrent.futures import ThreadPoolExecutor
    from foliations._identify.free import recording as route

    def held(_):
        inside.extend(blas_threads())

    def paused(*arguments):  # inside a cached property
        route.find_state = find_state
        arrived.set()
        forked.wait(120)
        return find_state(*arguments)

    before, inside, expected = blas_threads(), [], fit()
    arrived, forked, find_state, route.find_state = threading.Event(), threading.Event(), route.find_state, paused
    with ThreadPoolExecutor(1) as threads:
        result = threads.submit(fit, callback=held)
        arrived.wait(120)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                assert pool.apply_async(fit).get(60) == expected and pool.apply(blas_threads) == before
            finally:
                forked.set()
        assert result.result() == expected and set(inside) == {1} and blas_threads() == before
    """
    run(code, tmp_path, OPENBLAS_NUM_THREADS="2")


def test_inputs_may_be_read_only_and_strided(free_data):
    x = np.asfortranarray(np.repeat([free_data.run(k)[0] for k in range(len(free_data))], 2, axis=1))[:, ::2]
    x.flags.writeable = False
    model = fl.identify(fl.Trajectories(x, 0.8), order=3)
    z = model.encode(x)
    z.flags.writeable = False
    assert np.isfinite(model.decode(z[:3, ::5])).all() and np.isfinite(model.advance(z)).all()
    assert abs(model.spectrum.exponents[0] - fl.identify(free_data, order=3).spectrum.exponents[0]) < 1e-10


def test_no_writable_cache_and_the_compilation_notice(tmp_path):
    # A file in a folder's place blocks it even for root, who ignores permissions.
    package = tmp_path / "foliations"
    shutil.copytree(Path(fl.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = f"""
    import foliations as fl, numpy as np
    assert fl.__file__.startswith({str(package)!r})
    print(fl.load({str(Path(__file__).with_name("saved") / "format1_forced.npz")!r}).advance([0.0, 0.0], 0.0))
    """
    environment = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    terminal, line = pty.openpty()
    command = [sys.executable, "-B", "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment | {"HOME": str(tmp_path / "home")}, stdout=subprocess.PIPE, stderr=line
    )
    os.close(line)
    assert done.stdout == b"[0. 0.]\n" and b"compiling" in os.read(terminal, 4096)
    os.close(terminal)
    assert not list(tmp_path.rglob("*.nbi"))


def test_import_and_later_processes_compile_nothing(tmp_path):
    exec(f"{PRELUDE}fit()", {})  # which fills the cache
    watch = "from numba.core import event\nseen = event.RecordingListener()\nevent.register('numba:compile', seen)\n"
    assert run("fit(); print(len(seen.buffer))", tmp_path, watch + PRELUDE).stdout == "0\n"


def test_runs_with_the_jit_off(tmp_path):
    code = """
    import foliations as fl
    data = fl.systems.simulate(fl.systems.shaw_pierre(), runs=12, steps=20, radius=0.1)
    print(fl.identify(data, order=2).spectrum.exponents[0])
    """
    assert complex(run(code, tmp_path, "", NUMBA_DISABLE_JIT="1").stdout) == pytest.approx(-1 / 64 + 1j, abs=1e-3)


def test_progress_only_when_asked_or_on_a_terminal(free_data, capsys):
    fl.identify(free_data, order=2)
    assert capsys.readouterr() == ("", "")
    fl.identify(free_data, order=2, progress=True)
    assert "step 1" in capsys.readouterr().err


def step_compiled(ints, reals, x, phase, work, z, out):
    status = fl.kernels.encode(ints, reals, x, phase, work, z)
    status = max(status, fl.kernels.advance(ints, reals, z, phase, work, z))
    return max(status, fl.kernels.decode(ints, reals, z, phase, work, out))


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
@pytest.mark.parametrize("name", ["forced", "compressed", "equations", "sensor"])
def test_compiled_model_equals_the_python_one(name):
    model = fl.load(Path(__file__).with_name("saved") / f"format1_{name}.npz")
    tables = model.compiled()
    phase = 0.7 if model.forcing_frequency else None
    x = model.decode([0.3, 0.2], phase) + 0.01
    theta = np.array([phase] if phase else [])
    z = np.empty(2)
    out = np.empty(len(x))
    assert step_compiled(tables.ints, tables.reals, x, theta, tables.work(), z, out) == 0
    np.testing.assert_allclose(out, model.decode(model.advance(model.encode(x, phase), phase), phase), atol=1e-7)
    assert step_compiled(tables.ints, tables.reals, 1e3 + x, theta, tables.work(), z, out) > 0


def test_compiled_model_allocates_nothing(tmp_path):
    code = f"""
    import foliations as fl, numpy as np
    from numba.core.runtime import rtsys
    tables = fl.load({str(Path(__file__).with_name("saved") / "format1_forced.npz")!r}).compiled()
    arrays = tables.ints, tables.reals, np.full(4, 0.1), np.zeros(1), tables.work(), np.empty(4)
    for kernel in (fl.kernels.encode, fl.kernels.advance, fl.kernels.decode):
        kernel(*arrays)
        before = rtsys.get_allocation_stats().alloc
        kernel(*arrays)
        print(rtsys.get_allocation_stats().alloc - before - len(arrays))  # Python's call wraps each argument
    """
    assert run(code, tmp_path, "", NUMBA_NRT_STATS="1").stdout.split() == ["0", "0", "0"]


def test_a_damaged_cache_is_compiled_again(tmp_path):
    code = """
    import foliations as fl, numpy as np
    fl.kernels.basis_point(np.zeros(1), np.ones((1, 1), int), np.zeros((1, 0), int), out := np.empty(3))
    print(out[1] ** 2, sum(fl.kernels.basis_point.stats.cache_hits.values()))
    """

    def answer():
        value, hits = run(code, tmp_path, "", NUMBA_CACHE_DIR=str(tmp_path / "cache")).stdout.split()
        assert float(value) == pytest.approx(2)
        return int(hits)

    assert (answer(), answer()) == (0, 1)
    for suffix, damage in (("nbi", lambda data: data[:-40]), ("nbc", lambda data: bytes(len(data)))):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert answer() == 0


def test_kernels_use_only_the_public_parts_of_numba_and_do_not_follow_the_host():
    source = "".join(path.read_text("utf-8") for path in Path(fl.__file__).parent.rglob("*.py"))
    assert not [word for word in ("numba.core", "_nrt", "get_host_cpu") if word in source]


def test_a_fit_leaves_no_arrays_to_the_garbage_collector(free_data, free_model):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        fl.identify(free_data, order=3)
        gc.collect()
        assert not [item for item in gc.garbage if type(item).__module__.startswith("foliations")]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
