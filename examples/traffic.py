"""The paper's five cars on a ring road, unforced and forced: a model from data against one from the equations."""

from _paper import DT, arguments, backbone_figure, from_equations, geometry_figure, report

import foliations as fl


def main():
    options = arguments(__doc__)
    cases = {}
    runs, radius, order, series_order = (120, 0.6, 3, 9) if options.small else (600, 1.2, None, 15)
    for name, amplitude in (("unforced", 0.0), ("forced", 0.2)):
        system = fl.systems.traffic(amplitude)
        data = fl.systems.simulate(system, runs=runs, dt=DT, radius=radius)
        fitted = fl.identify(data, order=order, harmonics=3 if options.small and amplitude else None)
        cases[name] = data, fitted, from_equations(system, series_order)
        report(name, *cases[name])
    geometry_figure(options.output / "traffic_geometry.png", *cases["forced"][1:], channels=(0, 4, 8))
    backbone_figure(options.output / "traffic_backbones.png", cases)


if __name__ == "__main__":
    main()
