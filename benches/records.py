"""Default fits of the simulated rig's raw records, against cycles counted on the noise-free structure."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import foliations as fl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bench_rig import CASES  # noqa: E402


def judge(name: str, seed: int) -> tuple[float, float, bool, float] | None:
    """(largest error in frequency, and in decay rate, whether the backbone warned, seconds). None without a mode."""
    record = CASES[name](seed)
    if not len(record.amplitude):
        return None
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = fl.identify(fl.Trajectories(record.signals, record.dt), modes="all", progress=False)
    seconds = time.perf_counter() - start
    mode = min(model.modes, key=lambda j: abs(model.spectrum.modes[j].frequency - record.frequency[0]))
    with warnings.catch_warnings(record=True, action="always") as heard:
        curve = model.backbone(record.amplitude, channel=record.channel, mode=mode)
    frequency = curve.frequency / record.frequency
    decay = curve.frequency * curve.damping_ratio / record.decay
    return np.abs(frequency - 1).max(), np.abs(decay - 1).max(), bool(heard), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    judge("release", 0)  # compiles
    rows = {(name, seed): judge(name, seed) for name in CASES for seed in range(1, parser.parse_args().seeds + 1)}
    rows = {key: row for key, row in rows.items() if row is not None}
    frequency, decay, warned, seconds = np.array(list(rows.values())).T
    right = (frequency < 2e-3) & (decay < 0.1)
    for key in (key for key, good in zip(rows, right, strict=True) if not good):
        print(*key, "frequency {:.1e}, decay {:.1e}, warned {}".format(*rows[key]))
    print(f"{right.sum()} of {len(rows)} right, of which {warned[right].sum():.0f} warned")
    print(f"median error {np.median(frequency):.1e} in frequency and {np.median(decay):.2%} in decay rate")
    print(f"median time {np.median(seconds):.2f} s, longest {seconds.max():.1f} s")


if __name__ == "__main__":
    main()
