"""Shaw-Pierre with a different frequency on each mass: a model from data against one from the equations."""

import argparse

import numpy as np

import foliations as fl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="fewer runs and a lower order, for a quick check")
small = parser.parse_args().small

system = fl.systems.shaw_pierre(0.15, forcing_frequency=(1.3, 0.37 * np.sqrt(2)))
data = fl.systems.simulate(system, runs=150 if small else 1200, radius=0.8)
model = fl.identify(data, order=3, harmonics=3) if small else fl.identify(data)
exact = fl.from_vector_field(system.field, system.guess, dt=data.dt, forcing_frequency=data.forcing_frequency, order=9)

amplitudes = np.linspace(0, 0.6, 4)
print(model, "From data", model.backbone(amplitudes), "From the equations", exact.backbone(amplitudes), sep="\n\n")
