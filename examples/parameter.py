"""One model of Shaw-Pierre over a range of forcing amplitudes, checked at an amplitude that was not recorded."""

import argparse

import numpy as np

import foliations as fl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="fewer runs and a lower order, for a quick check")
small = parser.parse_args().small

runs = []
phases = []
levels = []
for seed, level in enumerate(np.linspace(0.05, 0.25, 5)):
    recorded = fl.systems.simulate(fl.systems.shaw_pierre(level), runs=30 if small else 300, seed=seed)
    for states, phase in map(recorded.run, range(len(recorded))):
        runs.append(states)
        phases.append(phase[0])
        levels.append(level)
data = fl.Trajectories(runs, dt=0.8, forcing_frequency=1.2, phase=phases, parameter=levels)
model = fl.identify(data, order=3, harmonics=3) if small else fl.identify(data)
print(model)

amplitudes = np.linspace(0, 0.8, 5)
for unseen in (0.075, 0.125, 0.175):
    system = fl.systems.shaw_pierre(unseen)
    exact = fl.from_vector_field(system.field, system.guess, dt=0.8, forcing_frequency=1.2).backbone(amplitudes)
    curve = model.at(unseen).backbone(amplitudes)
    frequency = abs(curve.frequency - exact.frequency)
    damping = abs(curve.damping_ratio / exact.damping_ratio - 1)
    print(f"Forcing {unseen}: frequency within {frequency.max():.1e}, damping within {damping.max():.2%}")
