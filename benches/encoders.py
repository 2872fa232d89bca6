"""Polynomial against compressed encoders: unknowns, error on unseen runs, and time.

Run `python benches/encoders.py`, or add `--small` for a quick look at smaller problems.
"""

import argparse
import time
import warnings
from typing import Any

import foliations as fl

ROW = "{:<16}{:<12}{:>6}{:>10}{:>11}{:>11}{:>11}{:>9}{:>9}"


def cases(small: bool) -> dict[str, tuple[fl.systems.System, dict[str, Any]]]:
    """Each system with the arguments that simulate its training runs."""
    traffic = {"runs": 100 if small else 600, "steps": 50, "radius": 1.2}
    chain = {"runs": 50 if small else 500, "steps": 100 if small else 200}
    return {
        "traffic": (fl.systems.traffic(), traffic),
        "forced-traffic": (fl.systems.traffic(0.2), traffic),
        "forced-chain": (fl.systems.chain(6 if small else 20, 0.02), chain),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="5,000 pairs a case, and 6 masses in the chain")
    parser.add_argument("--threads", type=int, help="by default, all")
    parser.add_argument("--case", choices=cases(False), help="by default, all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fl.FoliationWarning)  # the table says what converged
    warm_up = fl.systems.simulate(fl.systems.shaw_pierre(0.1), runs=40, steps=20)
    fl.identify(warm_up, order=3, harmonics=1, encoder="compressed")  # so that no row pays for compilation
    print(ROW.format("case", "encoder", "order", "unknowns", "mean", "median", "converged", "wall s", "CPU s"))
    for name, (system, sizes) in cases(arguments.small).items():
        if arguments.case not in (None, name):
            continue
        data, unseen = (fl.systems.simulate(system, seed=seed, **sizes) for seed in (1, 2))
        for encoder in ("weighted", "compressed"):
            wall = time.perf_counter()
            cpu = time.process_time()
            model = fl.identify(data, encoder=encoder, threads=arguments.threads, progress=False)
            times = f"{time.perf_counter() - wall:.1f}", f"{time.process_time() - cpu:.1f}"
            summary = model.summary
            errors = model.errors(unseen)
            size = summary.encoder, summary.encoder_order, f"{summary.unknowns:,}"
            quality = f"{errors.mean:.2e}", f"{errors.median:.2e}", "yes" if summary.converged else "no"
            print(ROW.format(name, *size, *quality, *times), flush=True)


if __name__ == "__main__":
    main()
