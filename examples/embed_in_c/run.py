"""Fit a model, then predict with it from C. Needs a C compiler named `cc`."""

import argparse
import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import foliations as fl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="fewer runs and a lower order")
    runs, order = (100, 3) if parser.parse_args().small else (600, 5)
    data = fl.systems.simulate(fl.systems.shaw_pierre(0.25), runs=runs)
    model = fl.identify(data, order=order)
    tables = model.compiled()

    x0, phase, steps = model.torus(0.3) + [0.3, 0.2, 0.0, 0.1], 0.3, 20
    work, path = tables.work(), np.empty((steps + 1, 4))
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "predict.so"))
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("predict.c")], check=True
        )
        predict = ctypes.CDLL(library).predict
    predict.argtypes = [ctypes.c_void_p] * 7 + [ctypes.c_double] * 2 + [ctypes.c_int] * 2 + [ctypes.c_void_p]
    functions = [tables.address(name) for name in ("encode", "advance", "decode")]
    arrays = [array.ctypes.data for array in (tables.ints, tables.reals, work, x0)]
    status = predict(*functions, *arrays, phase, data.forcing_frequency * data.dt, 4, steps, path.ctypes.data)

    print(
        f"status {status}; largest difference from Python: {np.abs(path - model.predict(x0, steps, phase)).max():.1e}"
    )


if __name__ == "__main__":
    main()
