"""One function for each command."""

from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import systems
from .._analysis.backbone import columns_of, rows_of
from .._analysis.response import response_columns
from .._checks import positive, whole
from .._data.dataset import Dataset, NoResponse
from .._data.trajectories import dataset_of, trajectories_of
from .._exceptions import DataError
from .._identify.steps import identify
from .._identify.steps import spectrum as spectrum_of
from .._linear.spectrum import mode_number
from .._model.arguments import channel_number
from .._model.comparison import Comparison
from .._model.export import export as write_export
from .._model.modal_table import usual_channel
from .._model.model import Model, load, predicted, record_of
from .._model.recorded import Recorded, as_fitted
from .._report.comparison import write_comparison
from .._report.page import write_report
from .._report.view import ROWS, View, describe
from .._types import Array
from .console import Console, in_options, write_csv
from .inputs import cluster, embedded, inputs_for, recordings, recordings_for
from .paths import expanded, require_export, require_outputs
from .values import per_unit_time

_CONFIDENCE = 0.95  # of a backbone's bands, unless --confidence is given. Convention.


def demo(options: Namespace, console: Console) -> None:
    _prepare(options, console, [])
    if options.system == "hammer":
        data = systems.hammer_test()
        what = "two hammer hits on a bolted structure, as a logger saves them"
        choices: dict[str, Any] = {"modes": "all"}
    else:
        data = systems.simulate(systems.shaw_pierre(0.25), runs=200)
        what = "the forced Shaw-Pierre oscillator"
        choices = {"order": 5, "harmonics": 5}
    console.say(f"simulated {what}: {describe(dataset_of(data))}")
    confidence = _CONFIDENCE if options.report else None
    model = identify(data, uncertainty=bool(confidence), progress=False if options.quiet else None, **choices)
    _deliver(
        model,
        dataset_of(data),
        View(_view_channel(None, model), confidence),
        [f"a simulation of {what.split(',')[0]}"],
        options,
        console,
    )


def spectrum(options: Namespace, console: Console) -> None:
    options.files = expanded(options.files)
    data = embedded(recordings(options, console), options, console)
    print(spectrum_of(trajectories_of(data), harmonics=options.harmonics))


def fit(options: Namespace, console: Console) -> None:
    options.files = expanded(options.files)
    _prepare(options, console, options.files, options.checkpoint)
    data = recordings(options, console)
    options.near = per_unit_time(options.near, data.time_unit)
    # Mistakes in what is shown afterwards must not cost a fit.
    _channel(options.channel, data.channels)
    if options.at is not None and np.size(options.at) != data.parameter.shape[1]:
        count = data.parameter.shape[1]
        raise DataError(f"--at has {np.size(options.at)} value(s) for {count} parameter(s). See --parameter.")
    confidence = options.confidence or (_CONFIDENCE if options.uncertainty or options.report else None)
    data = embedded(data, options, console)
    with cluster(options.scheduler) as client:
        model = identify(
            trajectories_of(data),
            **{name: getattr(options, name) for name in ("modes", "near", "order", "harmonics", "encoder", "loss")},
            uncertainty=confidence is not None,
            threads=options.threads,
            client=client,
            checkpoint=options.checkpoint,
            progress=False if options.quiet else None,
        )
    channel = _view_channel(options.channel, model)
    view = View(channel, confidence, None if options.at is None else np.ravel(options.at))
    _deliver(model, data, view, options.files, options, console)
    if options.output is None:
        console.say("the model was not saved; pass -o model.npz to keep it")


def backbone(options: Namespace, console: Console) -> None:
    model = _at(load(options.model), options.at, "--at")
    view = View(_view_channel(options.channel, model), options.confidence)
    if options.mode == "all":
        curves = view.backbones(model, options.amplitudes)
        if not curves:
            raise DataError("--mode all finds no backbone in this model. See its normal form with fit --report.")
        tables = [
            {"mode": np.full(curve.amplitude.size, j)} | columns_of(curve, options.hertz) for j, curve in curves.items()
        ]
    else:
        curve = model.backbone(options.amplitudes, channel=view.channel, mode=options.mode, confidence=view.confidence)
        tables = [columns_of(curve, options.hertz)]
        if isinstance(options.mode, str):
            number = mode_number(model.spectrum, options.mode)
            console.say(f"{options.mode} is mode {number}, at {model.spectrum.hertz[number]:.6g} Hz")
    for message in model.summary.warnings:
        console.warn(message)
    console.say(f"amplitude is {view.amplitude(model)}; frequency is in radians per unit time")
    write_csv(list(tables[0]), (row for columns in tables for row in zip(*columns.values(), strict=True)))


def response(options: Namespace, console: Console) -> None:
    model = _at(load(options.model), options.at, "--at")
    view = View(_view_channel(options.channel, model))
    scale = positive("--scale", options.scale)
    if options.force is None:
        rates = per_unit_time(options.measured[0], model.spectrum.time_unit)
        force: Any = model.calibrate(rates, options.measured[1], channel=view.channel, mode=options.mode)
    else:
        force = np.squeeze(options.force)
    curve = model.response(scale * force, channel=view.channel, mode=options.mode)
    console.say(f"amplitude is {view.amplitude(model)}; frequency is in radians per unit time, and phase in radians")
    for row in repr(curve).splitlines()[1:]:
        console.say(" ".join(row.split()))
    columns = response_columns(curve)
    write_csv(list(columns), np.column_stack(list(columns.values())).tolist())


def predict(options: Namespace, console: Console) -> None:
    model = load(options.model)
    options.files = expanded(options.files)
    steps = None if options.steps is None else whole("--steps", options.steps, 0)
    history = None if options.history is None else whole("--history", options.history, 1)
    if options.parameter is None or options.at is not None or record_of(model).span is None:
        if options.parameter is not None:
            raise DataError("--parameter is for a model with a parameter, in place of --at. Leave it out.")
        model = _at(model, options.at, "--parameter, or --at for all runs")
    try:
        data = recordings_for(model, options, console)
    except NoResponse:
        if not model.inputs:
            raise
        return _simulate(model, inputs_for(model, options), steps)
    recorded = as_fitted(record_of(model), data)
    # All runs come first, so that an error leaves no partial table.
    tables = [_predicted(model, recorded, k, steps, history, console) for k in range(len(recorded.runs))]
    _write_predictions(model.channels[: data.signals], tables)


def export(options: Namespace, console: Console) -> None:
    require_export(options.target)
    model = _at(load(options.model), options.at, "--at")
    for message in model.summary.warnings:
        console.warn(message)
    written = write_export(record_of(model), options.target)
    console.say(f"wrote {' and '.join(map(str, written))}")


def compare(options: Namespace, console: Console) -> None:
    paths = options.first, options.second
    _prepare(Namespace(output=None, report=options.report), console, list(paths))
    loaded = [load(path) for path in paths]
    free = [record_of(model).span is not None for model in loaded]
    models = [
        _at(model, options.at if own or not any(free) else None, "--at")
        for model, own in zip(loaded, free, strict=True)
    ]
    comparison = Comparison.of(record_of(models[0]), record_of(models[1]), _view_channel(options.channel, models[0]))
    warnings = [f"{path}: {text}" for path, model in zip(paths, models, strict=True) for text in model.summary.warnings]
    for message in (*comparison.doubts, *warnings):
        console.warn(message)
    if options.report is not None:
        write_comparison(options.report, comparison, paths, console.warnings)
        console.say(f"wrote the report to {options.report}")
    print(f"A is {paths[0]}, and B is {paths[1]}. Frequency and damping are those at small amplitude.\n")
    rows = comparison.rows()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print("\n".join("  ".join(map(str.rjust, row, widths)) for row in rows))


def _simulate(model: Model, inputs: Dataset, steps: int | None) -> None:
    """Write a simulation from rest under these inputs, for files in which no response was measured."""
    tables = []
    for run in range(len(inputs)):
        u = inputs.recorded(run, 0, None if steps is None else steps + 1)
        path = model.forecast([], len(u), inputs=u)
        time = inputs.starts[run] + inputs.dt * np.arange(len(u))
        tables.append(np.column_stack([np.full(len(u), run), time, path, np.nan * path]))
    _write_predictions(model.channels, tables)


def _write_predictions(names: tuple[str, ...], tables: list[Array]) -> None:
    header = ["run", "time", *(f"{name} {kind}" for kind in ("predicted", "measured") for name in names)]
    write_csv(header, (row for table in tables for row in table.tolist()))


def _predicted(
    model: Model, recorded: Recorded, index: int, steps: int | None, history: int | None, console: Console
) -> Array:
    """Return the rows (run, time, predicted signals, measured signals) of one stretch."""
    data = recorded.data
    start = recorded.start(record_of(model), index, history)
    if start is None:
        console.warn(f"Run {recorded.runs[index]} is too short to give one whole state, and was left out.")
        return np.zeros((0, 0))
    signals = data.recorded(index, start.first)
    count = len(signals) if steps is None else steps + 1
    measured = np.full((count, data.signals), np.nan)
    measured[: len(signals)] = signals[:count]
    fixed = model if record_of(model).span is None else model.at(data.parameter[index])
    path = predicted(fixed, start, count)
    time = data.starts[index] + data.dt * (start.first + np.arange(count))
    return np.column_stack([np.full(count, recorded.runs[index]), time, path[:, : data.signals], measured])


def _prepare(options: Namespace, console: Console, inputs: list[str], checkpoint: str | None = None) -> None:
    require_outputs(inputs, output=options.output, report=options.report, checkpoint=checkpoint)
    if options.report is not None and find_spec("matplotlib") is None:
        console.warn("The report will have no pictures, which need the `plot` extra. Run pip install matplotlib.")


def _deliver(model: Model, data: Dataset, view: View, sources: list[str], options: Namespace, console: Console) -> None:
    """Save the model, write the report and print the results. Saving comes first, because the fit took the time."""
    if options.output is not None:
        model.save(options.output)
        console.say(f"saved the model to {options.output}")
    fixed = view.fixed(model)
    curves = view.backbones(fixed)
    summary = replace(model.summary, warnings=tuple(map(in_options, model.summary.warnings)))
    shown = Model(replace(record_of(model), summary=summary))
    if options.report is not None:
        write_report(options.report, shown, data, view, curves, sources, console.warnings)
        console.say(f"wrote the report to {options.report}")
    print(shown)
    for mode, curve in curves.items():
        print(f"\nBackbone of {view.title(model, mode)}. Amplitude is {view.amplitude(model)}.")
        print("\n".join("".join(f"{cell:>22}" for cell in row) for row in rows_of(curve, ROWS)))


def _channel(name: str | None, channels: tuple[str, ...]) -> int | None:
    if name is None or name == "all" and name not in channels:
        return None
    return channel_number(int(name) if name not in channels and name.isdecimal() else name, channels)


def _view_channel(name: str | None, model: Model) -> int | None:
    return usual_channel(record_of(model)) if name is None else _channel(name, model.channels)


def _at(model: Model, value: list[float] | None, remedy: str) -> Model:
    span = record_of(model).span
    if span is None and value is not None:
        raise DataError("--at was given, but this model has no parameter. Leave it out, or fit with --parameter.")
    if span is not None and (value is None or np.size(value) != span.low.size):
        raise DataError(f"This model has {span.low.size} parameter(s), sampled from {span}. Pass {remedy}.")
    return model if value is None else model.at(np.ravel(value))
