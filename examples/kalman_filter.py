"""An extended Kalman filter on a model: one noisy sensor gives all four states of a forced, disturbed oscillator."""

import argparse

import numpy as np

import foliations as fl

# of the sensor, and of the velocity in each step
NOISE = 0.05
KICK = 0.01


def disturbed_run(
    system: fl.systems.System, x: np.ndarray, dt: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """States (steps, 4) under the forcing from x at phase 0, with a random kick after each step."""
    path = []
    for k in range(steps):
        path.append(x)
        for time in dt * (k + np.arange(8) / 8):
            a = system.field(x, system.forcing_frequency * time)
            b = system.field(x + dt / 16 * a, system.forcing_frequency * (time + dt / 16))
            c = system.field(x + dt / 16 * b, system.forcing_frequency * (time + dt / 16))
            d = system.field(x + dt / 8 * c, system.forcing_frequency * (time + dt / 8))
            x = x + dt / 48 * (a + 2 * b + 2 * c + d)
        x = x + KICK * rng.standard_normal() * np.array([0, 0, 1, 1])
    return np.array(path)


def estimates(model: fl.Model, sensor: np.ndarray) -> np.ndarray:
    """All the channels, from the first one's samples."""
    z = np.zeros(2)
    spread = 0.1 * np.eye(2)
    found = []
    for k, measured in enumerate(sensor):
        phase = k * model.dt * model.forcing_frequency
        seen = model.jacobian("decode", z, phase)[0]
        gain = spread @ seen / (seen @ spread @ seen + NOISE**2)
        z = z + gain * (measured - model.decode(z, phase)[0])
        spread = spread - np.outer(gain, seen @ spread)
        found.append(model.decode(z, phase))

        step = model.jacobian("advance", z, phase)
        kicked = KICK * model.jacobian("encode", found[-1], phase) @ [0, 0, 1, 1]
        z = model.advance(z, phase)
        spread = step @ spread @ step.T + np.outer(kicked, kicked)
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="fewer runs and a lower order")
    runs, order = (100, 3) if parser.parse_args().small else (600, 5)
    system = fl.systems.shaw_pierre(0.25)
    rng = np.random.default_rng(0)
    model = fl.identify(fl.systems.simulate(system, runs=runs), order=order, harmonics=order)

    truth = disturbed_run(system, model.decode([0.3, 0.2], 0.0), model.dt, 300, rng)
    sensor = truth[:, 0] + NOISE * rng.standard_normal(len(truth))
    steady = model.torus(np.arange(len(truth)) * model.dt * model.forcing_frequency)
    print("RMS error of each state")
    for name, path in (("steady state alone", steady), ("Kalman filter", estimates(model, sensor))):
        print(f"{name:20}", np.sqrt(((path - truth)[20:] ** 2).mean(0)).round(3))


if __name__ == "__main__":
    main()
