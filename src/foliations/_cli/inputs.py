"""From options to data, a state, and a cluster."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.trajectories import dataset_of, trajectories_of
from .._data.units import factor, folded
from .._exceptions import DataError
from .._model.arguments import STEP_TOLERANCE
from .._model.model import Model, record_of
from .._readers.read import read
from .._readers.table import StepUnknown, UnknownColumn
from .._report.view import describe
from .console import Console
from .values import per_unit_time

_READING = (
    "dt", "phase", "parameter", "channels", "time", "run", "window", "gaps", "resample", "variable", "decimal",
    "encoding", "inputs",
)  # fmt: skip


def recordings(options: Namespace, console: Console) -> Dataset:
    rates = per_unit_time(options.forcing_frequency, "s")
    data = dataset_of(read(*options.files, forcing_frequency=rates, **_reading(options)))
    own = per_unit_time(options.forcing_frequency, data.time_unit)
    if own != rates:  # only the files know their unit
        data = dataset_of(read(*options.files, forcing_frequency=own, **_reading(options)))
    console.say(f"read {describe(data)}")
    return data


def recordings_for(model: Model, options: Namespace, console: Console) -> Dataset:
    """Read the files, and prepare them as the model's own data were."""
    delays = (0,) if record_of(model).windowed else record_of(model).delays
    given = _reading(options)
    names = model.channels[: len(model.channels) // len(delays)]
    chosen: dict[str, Any] = given | {
        "channels": given["channels"] or names,
        "forcing_frequency": model.forcing_frequency,
    }
    if options.inputs is None and model.inputs:
        chosen["inputs"] = model.inputs
    if options.resample:
        chosen["dt"] = options.dt or model.dt
    while True:
        try:
            data = dataset_of(read(*options.files, **chosen))
            break
        except StepUnknown:
            if chosen["dt"] or not model.dt:
                raise
            chosen["dt"] = model.dt
            console.say(f"the files give no time, so the model's step of {model.dt:.8g} is assumed")
        except UnknownColumn:
            if chosen["channels"] is not names:
                raise
            chosen["channels"] = None
    if len(data.channels) != len(names):
        raise DataError(
            f"The model needs the channels {', '.join(names)}, but the files have {', '.join(data.channels)}. "
            "Choose them with --channels."
        )
    if not options.channels and list(map(folded, data.channels)) != list(map(folded, names)):
        console.warn(f"The files' {', '.join(data.channels)} are taken, in order, for the model's {', '.join(names)}.")
    own = (*model.units[: len(names)], record_of(model).spectrum.time_unit)
    drive = record_of(model).reduction.inputs
    units = list(zip((*names, "time"), (*data.units, data.time_unit), own, strict=True))
    if drive and data.inputs:
        units += zip(drive.names, data.inputs.units, drive.units, strict=False)
    for name, unit, wanted in units:
        if factor(unit, wanted) != 1:
            raise DataError(f"The files have {name} in {unit}, but the model has it in {wanted}. Convert them first.")
    return data.embed(len(delays), lag=delays[1]) if len(delays) > 1 else data


def inputs_for(model: Model, options: Namespace) -> Dataset:
    """Read files that hold only a driven model's inputs, which become the data's channels."""
    chosen: dict[str, Any] = _reading(options) | {"channels": options.inputs or model.inputs, "inputs": None}
    data = dataset_of(read(*options.files, **chosen))
    drive = record_of(model).reduction.inputs
    same_step = np.isclose(data.dt, model.dt or 0.0, STEP_TOLERANCE, 0)
    if not same_step or any(factor(*pair) != 1 for pair in zip(data.units, drive.units, strict=False)):
        raise DataError(
            f"The inputs need the model's step of {model.dt:.8g} and its units. Convert or --resample them."
        )
    return data


def embedded(data: Dataset, options: Namespace, console: Console) -> Dataset:
    """Return the data in delay coordinates, if the options ask for them."""
    if options.delays is None and options.lag is None:
        return data
    data = dataset_of(trajectories_of(data).embed(options.delays, lag=options.lag))
    if data.span:
        console.say(f"embedded with --delays {len(data.offsets)} --lag {data.offsets[1]}")
    return data


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at this address, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs the `dask` extra. Run pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"--scheduler {address} cannot be reached ({error}). Check that it is running.") from None
    with client:
        if not client.nthreads():
            raise DataError(f"--scheduler {address} has no workers, so the fit would wait for ever. Start one.")
        yield client


def _reading(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _READING}
