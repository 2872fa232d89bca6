"""From one noisy sensor to a backbone with its 95% band.

Simulates ring-down tests of the Shaw-Pierre oscillator, keeps only the first mass's position, and compares the
identified backbone with the one that the equations give.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import foliations as fl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="fewer runs, for a quick check")
parser.add_argument("--output", type=Path, default=Path(), metavar="DIR", help="where the picture goes")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

# Each test lets both masses go from about the same displacement, which excites mostly the slow mode.
system = fl.systems.shaw_pierre()
runs = 3 if options.small else 8
dt = 0.4
release = np.random.default_rng(0).uniform(0.8, 1.0, (runs, 1)) * [1, 1.07, 0, 0]
simulated = fl.systems.simulate(system, starts=release, steps=600, dt=dt, noise=0.01)
data = fl.Trajectories([simulated.run(k)[0][:, 0] for k in range(runs)], dt, channels=["position"])

model = fl.identify(data, uncertainty=True)
curve = model.backbone(channel="position", confidence=0.95)
exact = fl.from_vector_field(system.field, system.guess, dt=dt, order=11).backbone(curve.amplitude, channel=0)
print(model)
print(f"\nLargest error in frequency: {np.abs(curve.frequency / exact.frequency - 1).max():.3%}")
print(f"Largest error in damping ratio: {np.abs(curve.damping_ratio / exact.damping_ratio - 1).max():.1%}")

figure, axes = plt.subplot_mosaic("ss;fd", figsize=(9, 6.5), height_ratios=(2, 3), layout="constrained")
fl.plot.prediction(model, data, ax=axes["s"])
for draw, ax in ((fl.plot.backbone, axes["f"]), (fl.plot.damping, axes["d"])):
    draw(curve, ax=ax, label="from the sensor, with 95% band")
    draw(exact, ax=ax, label="from the equations", color="black", linestyle="--")
    ax.set_ylabel("RMS of the position")
figure.savefig(options.output / "noisy_sensor.png", dpi=150)
print(f"Wrote {options.output / 'noisy_sensor.png'}")
