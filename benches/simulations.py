"""Forecasts of unseen runs of simulated systems, beside a plain regression and operator inference (opinf)."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import opinf

import foliations as fl
from foliations._types import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from _simulations import best_on_held_out, galloping, pendulums, plain_regression, reaction_diffusion  # noqa: E402

Predict = Callable[[Array, int], Array]


def ours(runs: Array) -> Predict:
    return fl.identify(fl.Trajectories(runs, 1.0), modes="all", progress=False).predict


def operator_inference(runs: Array) -> Predict:
    """A discrete cubic model on a POD basis. Held-out runs choose its rank and its regularisation."""
    centre = runs.mean((0, 1))
    scale = np.abs(runs - centre).max()

    def fit(runs: Array, size: tuple[int, float]) -> Predict:
        model = opinf.models.DiscreteModel("cAHG", solver=opinf.lstsq.L2Solver(size[1]))
        rom = opinf.ROM(model, basis=opinf.basis.PODBasis(num_vectors=size[0]))
        rom.fit(list(((runs - centre) / scale).transpose(0, 2, 1)))
        return lambda starts, steps: (
            centre + scale * np.array([rom.predict((start - centre) / scale, steps + 1).T for start in starts])
        )

    ranks = sorted({min(rank, runs.shape[2]) for rank in (4, 6, 8)})
    return best_on_held_out(fit, [(rank, ridge) for rank in ranks for ridge in (1e-6, 1e-4, 1e-2)], runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="one system, without noise")
    small = parser.parse_args().small
    methods = {"foliations": ours, "Plain regression": plain_regression, "opinf": operator_inference}
    if not small:
        ours(galloping(8).noisy(0.003))  # compiles
    print(f"| System | Noise | {' | '.join(methods)} |\n|---|---|---|---|---|")
    for make in (galloping,) if small else (reaction_diffusion, galloping, pendulums):
        system = make()
        for noise in (0.0,) if small else (0.0, 0.003):
            runs = system.noisy(noise)
            cells = []
            for method in methods.values():
                start = time.perf_counter()
                predict = method(runs)
                seconds = time.perf_counter() - start
                error = np.median(system.errors(predict(system.unseen[:, 0], runs.shape[1] - 1)))
                cells.append(f"{error:.1e} in {seconds:.1f} s")
            print(f"| {make.__name__} | {noise:.1%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
