"""Every mode at once on chains of masses, and forecasts from outside the data."""

import time
import warnings

import numpy as np

import foliations as fl
from foliations._model.model import record_of
from foliations._types import Array


def _states(data: fl.Trajectories) -> Array:
    return np.array([data.run(k)[0] for k in range(len(data))])


def chains() -> None:
    print("| Masses | Foliations | Unknowns | Seconds | Median error of whole runs |\n|---|---|---|---|---|")
    for masses in (4, 8, 16):
        data, unseen = (
            fl.systems.simulate(fl.systems.chain(masses), runs=runs, radius=0.5, seed=runs) for runs in (300, 20)
        )
        start = time.perf_counter()
        model = fl.identify(data, modes="all")
        seconds = time.perf_counter() - start
        runs = _states(unseen)
        error = np.linalg.norm(model.predict(runs[:, 0], 50) - runs, axis=(1, 2)) / np.linalg.norm(runs, axis=(1, 2))
        count = len(record_of(model).reduction.parts)
        print(f"| {masses} | {count} | {model.summary.unknowns:,} | {seconds:.0f} | {np.median(error):.2%} |")


def outside() -> None:
    data, far = (
        fl.systems.simulate(fl.systems.traffic(), runs=n, radius=r, seed=n) for n, r in ((600, 1.2), (300, 1.8))
    )
    for name, order in (("default", None), ("linear", 1)):
        errors = fl.identify(data, order=order).errors(far)
        bulk = np.quantile(errors.error, 0.999)
        shown = f"mean error {errors.mean:.2g}, 99.9% below {bulk:.2g}, largest {errors.max:.2g}"
        print(f"Traffic from 1.5 times as far out, {name}: {shown}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fl.FoliationWarning)
    outside()
    chains()
