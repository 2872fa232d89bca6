"""How often the backbone's confidence bands hold the truth, over repeated noisy experiments."""

import argparse
import warnings

import numpy as np

import foliations as fl
from foliations._types import Array

_DUFFING = fl.systems.System(lambda x, _: np.array([x[1], -x[0] - 0.02 * x[1] - 0.3 * x[0] ** 3]), np.zeros(2))
CASES = {
    "one sensor": (_DUFFING, {"starts": [[1.0, 0.0]], "dt": 0.2, "steps": 1500}),
    "Shaw-Pierre": (fl.systems.shaw_pierre(), {"runs": 100, "dt": 0.8}),
}


def coverage(case: str, trials: int, confidence: float = 0.95) -> Array:
    """The share of trials that cover the truth, for (frequency, damping) at three amplitudes."""
    system, experiment = CASES[case]
    amplitudes, hits = [0.1, 0.25, 0.4], []
    exact = fl.from_vector_field(system.field, system.guess, dt=experiment["dt"]).backbone(amplitudes, channel=0)
    for seed in range(trials):
        data = fl.systems.simulate(system, noise=0.01, seed=seed, **experiment)
        if len(data) == 1:
            data = fl.Trajectories(data.run(0)[0][:, 0], data.dt).embed()
        with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
            curve = fl.identify(data, uncertainty=True).backbone(amplitudes, channel=0, confidence=confidence)
        pairs = (curve.frequency_band, exact.frequency), (curve.damping_band, exact.damping_ratio)
        hits.append([(band[0] <= value) & (value <= band[1]) for band, value in pairs])
    return np.mean(hits, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    for name in CASES:
        frequency, damping = coverage(name, parser.parse_args().trials)
        print(f"{name}: 95% bands cover the frequency in {frequency.round(2)}, the damping in {damping.round(2)}")
