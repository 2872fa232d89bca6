"""The paper's comparison of data with equations, shared by shaw_pierre.py and traffic.py."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import foliations as fl

DT = 0.8


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="fewer runs and lower orders, for a quick look")
    parser.add_argument("--output", type=Path, default=Path(), metavar="DIR", help="where to write the figures")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def from_equations(system, order):
    return fl.from_vector_field(
        system.field, system.guess, dt=DT, forcing_frequency=system.forcing_frequency, order=order
    )


def report(name, data, fitted, exact):
    """Print both models, and their backbones at amplitudes that both support."""
    print(f"=== {name} ===\n\n{fitted}\n\n{exact}\n\nNormal form from the equations:\n{exact.normal_form}\n")
    print(f"On the data, the model from data has {fitted.errors(data)}\n")
    top = 0.9 * min(model.backbone().supported[1] for model in (fitted, exact))
    for model in (fitted, exact):
        print(f"Backbone from {model.summary.source}:\n{model.backbone([0, top / 3, 2 * top / 3, top])}\n")


def geometry_figure(path, fitted, exact, channels):
    """The torus with the manifold, the spectrum, and the vector bundle."""
    figure = plt.figure(figsize=(14, 4.5), layout="constrained")
    axes = [figure.add_subplot(131, projection="3d"), figure.add_subplot(132), figure.add_subplot(133)]
    fl.plot.torus(exact, channels=channels, ax=axes[0], label="equations", color="C1")
    fl.plot.torus(fitted, channels=channels, ax=axes[0], label="data", color="C0")
    fl.plot.spectrum(fitted, ax=axes[1], label="data", color="C0")
    fl.plot.spectrum(exact, ax=axes[1], label="equations", color="C1", marker="+", markersize=10)
    fl.plot.bundle(fitted, channels=channels, ax=axes[2], label="data")
    fl.plot.bundle(exact, channels=channels, ax=axes[2], label="equations", color="black", linestyle=":")
    for ax, title in zip(axes, ("torus, and manifold at phase 0", "spectrum", "vector bundle"), strict=True):
        ax.set_title(title)
    _save(figure, path)


def backbone_figure(path, cases):
    """For each case a row: the density of the data, then error, frequency and damping, against amplitude."""
    figure, rows = plt.subplots(len(cases), 4, figsize=(14, 4 * len(cases)), sharey="row", layout="constrained")
    for axes, (name, (data, fitted, exact)) in zip(rows, cases.items(), strict=True):
        errors = fitted.errors(data)
        fl.plot.density(errors, ax=axes[0])
        for model, found, linestyle in ((fitted, errors, "-"), (exact, exact.errors(), "--")):
            style = {"label": model.summary.source, "linestyle": linestyle}
            curve = model.backbone()
            fl.plot.error(found, ax=axes[1], **style)
            fl.plot.backbone(curve, ax=axes[2], **style)
            fl.plot.damping(curve, ax=axes[3], **style)
        axes[0].set_title(name, loc="left")
        axes[0].set_ylim(0, 1.05 * max(errors.amplitude.max(), exact.summary.trusted_amplitude))
    _save(figure, path)


def _save(figure, path):
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Wrote {path}")
