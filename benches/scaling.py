"""Time, peak memory and the longest wait for a callback, at a usual size and at ten times that (Linux).

Each fit has a process of its own, in which a smaller fit first loads the kernels.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from suite.structures import ambient, driven, hits, states

import foliations as fl


def _measured(make: Callable[..., fl.Trajectories], sizes: dict[str, int]) -> tuple[float, float, float, int]:
    warnings.simplefilter("ignore", fl.FoliationWarning)
    options = {} if make is states else {"modes": "all"}
    fl.identify(make(), **options)
    data = make(**sizes)
    calls = [time.perf_counter()]
    model = fl.identify(data, callback=lambda _: calls.append(time.perf_counter()), **options)
    calls.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return calls[-1] - calls[0], peak, np.diff(calls).max(), len(model.modes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only hits, at the usual size")
    small = parser.parse_args().small
    for make in [hits] if small else [hits, ambient, driven, states]:
        usual = dict(zip(make.__code__.co_varnames, make.__defaults__ or (), strict=False))
        for name in [None] if small else [None, *usual]:
            sizes = {name: 10 * usual[name]} if name else {}
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, peak, silence, modes = process.submit(_measured, make, sizes).result()
            print(
                f"{make.__name__} {sizes or usual}: {seconds:.1f} s, peak memory {peak:.2f} GB, "
                f"longest wait {silence:.1f} s, {modes} modes",
                flush=True,
            )


if __name__ == "__main__":
    main()
