"""The paper's Shaw-Pierre oscillator, unforced and forced: a model from data against one from the equations."""

from _paper import DT, arguments, backbone_figure, from_equations, geometry_figure, report

import foliations as fl


def main():
    options = arguments(__doc__)
    cases = {}
    runs, order, harmonics, series_order = (150, 3, 3, 9) if options.small else (600, 7, 7, 15)
    for name, amplitude in (("unforced", 0.0), ("forced", 0.25)):
        system = fl.systems.shaw_pierre(amplitude)
        data = fl.systems.simulate(system, runs=runs, dt=DT, radius=1.0)
        fitted = fl.identify(data, order=order, harmonics=harmonics if amplitude else None)
        cases[name] = data, fitted, from_equations(system, series_order)
        report(name, *cases[name])
    geometry_figure(options.output / "shaw_pierre_geometry.png", *cases["forced"][1:], channels=(0, 1, 2))
    backbone_figure(options.output / "shaw_pierre_backbones.png", cases)


if __name__ == "__main__":
    main()
