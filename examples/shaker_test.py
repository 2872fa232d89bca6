"""From a shaker's random force and one accelerometer to the modes, and to the simulation of a sweep."""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import foliations as fl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a shorter test, for a quick check")
parser.add_argument("--output", type=Path, default=Path(), metavar="DIR", help="where the picture goes")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
system = fl.systems.shaw_pierre()
dt = 0.4
rng = np.random.default_rng(0)


def measure(force: Callable[[float], float], samples: int) -> fl.Trajectories:
    """The first mass's acceleration, with noise, while that mass is pushed."""

    def slope(time: float, x: np.ndarray) -> np.ndarray:
        return system.field(x, 0) + np.array([0, 0, force(time), 0])

    times = dt * np.arange(samples)
    states = solve_ivp(slope, (0, times[-1]), np.zeros(4), "DOP853", times, rtol=1e-6, atol=1e-8).y.T
    columns = np.array([(slope(t, x)[2], force(t)) for t, x in zip(times, states, strict=True)])
    columns[:, 0] += 1e-3 * rng.standard_normal(samples)
    return fl.Trajectories(columns, dt, channels=["acceleration", "force"], inputs="force")


rates = rng.uniform(0.5, 2.2, 400)
phases = rng.uniform(0, 2 * np.pi, 400)
model = fl.identify(measure(lambda t: 0.008 * np.cos(rates * t + phases).sum(), 2000 if options.small else 10_000))
sweep = measure(lambda t: 0.04 * np.sin(0.7 * t + 8e-4 * t**2), 2000)
print(model, model.backbone([0.1, 0.3]), sep="\n\n")
print(f"\nMedian error in simulating an unseen sweep: {model.errors(sweep).median:.1%}")

_, axes = plt.subplot_mosaic("ss;br", figsize=(9, 6.5), layout="constrained")
fl.plot.prediction(model, sweep, ax=axes["s"])
fl.plot.backbone(model, ax=axes["b"])
fl.plot.response(model.response(0.03), ax=axes["r"], label="force 0.03")
plt.savefig(options.output / "shaker_test.png", dpi=150)
print(f"Wrote {options.output / 'shaker_test.png'}")
