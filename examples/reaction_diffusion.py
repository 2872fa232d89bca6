"""A reaction-diffusion equation on 60 points, reduced to a few modes, beside a plain regression on the same runs."""

import numpy as np
from _simulations import plain_regression, reaction_diffusion

import foliations as fl


def main():
    system = reaction_diffusion()
    runs = system.noisy(0.003)
    model = fl.identify(fl.Trajectories(runs, system.dt), modes="all")
    print(model, f"\nThe equation's own decay rates: {np.round(-system.exponents.real[:5], 4)}\n")
    print("Error of unseen runs  median   worst")
    for name, predict in (("foliations", model.predict), ("plain regression", plain_regression(runs))):
        errors = system.errors(predict(system.unseen[:, 0], runs.shape[1] - 1))
        print(f"{name:<21} {np.median(errors):.1e}  {errors.max():.1e}")


if __name__ == "__main__":
    main()
