"""From free decays to forced response curves, checked by a stepped sine on the full equations."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import foliations as fl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="fewer runs and steps, for a quick check")
parser.add_argument("--output", type=Path, default=Path(), metavar="DIR", help="where the picture goes")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

duffing = fl.systems.System(lambda x, _: np.array([x[1], -x[0] - 0.03 * x[1] - 0.3 * x[0] ** 3]), np.zeros(2))
model = fl.identify(fl.systems.simulate(duffing, runs=50 if options.small else 200, radius=1.2))
_, ax = plt.subplots(layout="constrained")
for force in (0.008, 0.016, 0.028):
    curve = model.response([0, force], channel=0)
    fl.plot.response(curve, ax=ax, label=f"force {force}")
print(curve)

# Each step lasts whole periods, so the next one takes over without a jump in the force.
rates = np.linspace(0.96, 1.12, 3 if options.small else 17)
state = np.zeros(2)
for order, marker, label in ((rates, ">", "sweep up"), (rates[::-1], "<", "sweep down")):
    measured = []
    for rate in order:
        period = 2 * np.pi / rate
        path = solve_ivp(
            lambda t, x, rate=rate: duffing.field(x, 0) + np.array([0, force * np.cos(rate * t)]),
            (0, 70 * period), state, "DOP853", period * np.linspace(69, 70, 33), rtol=1e-7,
        ).y  # fmt: skip
        state = path[:, -1]
        measured.append(path[0, 1:].std())
    ax.plot(order / (2 * np.pi), measured, marker, color="black", fillstyle="none", label=label)
ax.set_xlim(0.9 / (2 * np.pi), 1.15 / (2 * np.pi))
ax.legend(fontsize="small")
ax.figure.savefig(options.output / "forced_response.png", dpi=150)
print(f"Wrote {options.output / 'forced_response.png'}")
