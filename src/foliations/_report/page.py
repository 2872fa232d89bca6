"""The report of a fit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

from .. import plot
from .._analysis.backbone import Backbone, rows_of
from .._data.dataset import Dataset
from .._data.trajectories import trajectories_of
from .._exceptions import FoliationWarning
from .._linear.spectrum import cells_of
from .._model.modal_table import Row, modal_table
from .._model.model import Model, record_of
from .._model.recorded import Recorded, as_fitted
from ..plot._canvas import finish, hertz_label, literal, with_unit
from . import pictures
from .html import THIRD, WIDE, figure, numbered, row, side_by_side, write_page
from .spectra import ambient_spectra, forecast_spectra
from .view import ROWS, View, describe

_MOST_STEPS = 20_000  # of a prediction that is drawn; more cannot be seen. Convention.
_MOST_FILES = 20  # that the page names. Convention.


def write_report(
    path: str,
    model: Model,
    data: Dataset,
    view: View,
    curves: dict[int, Backbone],
    sources: Sequence[str],
    heard: Sequence[str],
) -> None:
    """Write the report of a fit to `data`. `heard` are the warnings that the user has had so far."""
    fixed = view.fixed(model)
    recorded = as_fitted(record_of(model), data)
    doubts = list(dict.fromkeys([*model.summary.warnings, *heard]))
    rows = modal_table(record_of(fixed), view.channel)
    free = recorded.data
    if record_of(model).span is not None or data.inputs is not None or _is_ambient(model):
        free = replace(free, lengths=free.lengths[:0])  # such cycles would not lie on these backbones
    # What drawing the pictures warns of concerns them alone, so it goes in the page's small print.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FoliationWarning)
        body = [
            _against_the_data(model, data, recorded, view),
            _frequency_responses(fixed, data, view),
            "<h2>The modes</h2>" if curves else "",
            *(_mode(model, free, view, row, curves[row.number]) for row in rows if row.number in curves),
        ]
        details = _record(fixed, data, view) + _accuracy(model, data) + _geometry(fixed) + _normal_form(fixed)
    remarks = dict.fromkeys(str(warning.message) for warning in caught)
    more = f" and {len(sources) - _MOST_FILES} more" if len(sources) > _MOST_FILES else ""
    facts = [("data", describe(data))]
    if data.span:
        facts.append(("embedding", f"{len(data.offsets)} delays, lag {data.offsets[1]}"))
    facts += [fact for fact in model.summary.rows() if fact[0] not in ("warning", "forecast error")]
    page = [
        f"<p>From {escape(', '.join(sources[:_MOST_FILES]) + more)}.</p>",
        *(f"<p><b>Forecast error:</b> {escape(v)}.</p>" for k, v in model.summary.rows() if k == "forecast error"),
        _table(fixed, view, rows, doubts),
        numbered(doubts),
        *body,
        "<h2>Details of the fit</h2>",
        "<table>" + "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts) + "</table>",
        details,
        *(f'<p class="small">{escape(remark)}</p>' for remark in remarks if remark not in doubts),
    ]
    write_page(path, "Modes and backbones", page)


def _is_ambient(model: Model) -> bool:
    return model.summary.source == "data" and model.summary.loss is None


def _table(model: Model, view: View, rows: list[Row], doubts: list[str]) -> str:
    """Return the table of every mode, which says whether its backbone can be trusted."""
    unit = next((own.curve.unit for own in rows if own.curve), "")
    largest = f"RMS ({unit})" if unit else "RMS"
    lines = [
        '<tr><th></th><th colspan="2">At small amplitude</th><th colspan="3">At the largest</th><th></th></tr>',
        row("th", ("mode", "Hz", "damping (%)", largest, "Hz", "damping (%)", "verdict")),
    ]
    for own in rows:
        top = rows_of(own.curve, ROWS)[-1] if own.curve else ("-",) * 3
        kind = {"Sound": "sound", "Not in the model": ""}.get(own.verdict, "doubt")
        verdict = f'<td class="{kind}">{escape(own.verdict + _reasons(own, doubts))}</td></tr>'
        cells = str(own.number), *cells_of(own.hertz, own.mode.damping_ratio), *top
        lines.append(row("td", cells).replace("</tr>", verdict))
    text = " ".join([f"Amplitude is {view.amplitude(model)}.", *model.spectrum.remarks])
    return f'<table class="modes">{"".join(lines)}</table><p class="small">{escape(text)}</p>'


def _reasons(own: Row, doubts: list[str]) -> str:
    """Refer to the numbered warnings that give a mode's doubts, and spell out any doubt that none gives."""
    numbers = set()
    words = []
    for doubt, reason in own.doubts.items():
        found = [k for k, text in enumerate(doubts, 1) if reason in text]
        if found:
            numbers.add(found[0])
        else:
            words.append(doubt)
    listed = f": warning{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}" if numbers else ""
    return listed + "".join(f". {text}" for text in words)


def _against_the_data(model: Model, data: Dataset, recorded: Recorded, view: View) -> str:
    fixed = view.fixed(model)
    column = (view.channel or 0) % data.signals
    columns = [k for k in range(data.signals) if model.units[k] == model.units[column]]
    followed = record_of(model).followed(data.signals)
    columns = [k for k in columns if followed[k]] or [column]
    summed = f"summed over {len(columns)} channels" if len(columns) > 1 else f"of {data.names[columns[0]]}"

    def spectra(ax: Any) -> None:
        found = (
            ambient_spectra(fixed, data, columns) if _is_ambient(model) else forecast_spectra(model, recorded, columns)
        )
        pictures.spectra(fixed, found, ax)
        finish(ax, hertz_label(data.time_unit), "power spectral density")

    source = "modes, whose levels are fitted to it" if _is_ambient(model) else "forecast"
    caption = f"The measured spectrum {summed}, and that of the model's {source}. Each mode is marked by its number."
    forecast = ""
    run = int(data.lengths.argmax())
    if not _is_ambient(model) and data.lengths[run] > data.span + 1:
        draw = partial(plot.prediction, model, trajectories_of(data), run=run, channel=column, steps=_MOST_STEPS)
        left_out = " Modes that the model leaves out are not followed." if record_of(model).left_out else ""
        forecast = figure(draw, f"Run {run}, forecast from its start.{left_out}", WIDE)
    return f"<h2>The model beside the data</h2>{forecast}{figure(spectra, caption, WIDE)}"


def _record(model: Model, data: Dataset, view: View) -> str:
    run = int(data.lengths.argmax())
    column = (view.channel or 0) % data.signals

    def signal(ax: Any) -> None:
        pictures.record(model, data, run, column, ax)
        finish(ax, with_unit("time", data.time_unit), with_unit(data.names[column], model.units[column]))

    which = f"Run {run} of {len(data)}" if len(data) > 1 else "The record"
    return figure(signal, f"{which}, as it was read. The shaded stretches were used.", WIDE)


def _mode(model: Model, free: Dataset, view: View, own: Row, curve: Backbone) -> str:
    bands = f" Bands are at {100 * view.confidence:g}% confidence." if view.confidence else ""
    head, *rows = rows_of(curve, ROWS)
    table = [row("th", head), *(row("td", cells) for cells in rows)]
    columns = slice(None) if view.channel is None else slice(view.channel, view.channel + 1)
    cycles = pictures.counted(view.fixed(model), free, curve, columns) if len(free) else None
    figures = [
        figure(partial(pictures.over_cycles, curve, cycles, False), f"Frequency.{bands}", THIRD),
        figure(partial(pictures.over_cycles, curve, cycles, True), "Damping.", THIRD),
    ]
    if own.shape is not None and len(own.shape) > 1:
        draw = partial(pictures.shapes, model.channels, {"": own.shape})
        figures.append(figure(draw, "Shape at small amplitude, each channel in its own unit.", THIRD))
    title = f"{view.title(model, own.number).capitalize()}, {own.hertz:.4g} Hz"
    return (
        f"<section><h3>{escape(title)}</h3>{side_by_side(*figures)}"
        f"<details><summary>As a table</summary><table>{''.join(table)}</table></details></section>"
    )


def _frequency_responses(model: Model, data: Dataset, view: View) -> str:
    if data.inputs is None:
        return ""
    column = view.channel or 0
    measured = pictures.measured_response(data, column)

    def draw(k: int, ax: Any) -> None:
        pictures.frequency_response(model, measured, data, column, k, ax)
        finish(ax, hertz_label(data.time_unit), literal(f"{model.channels[column]} / {model.inputs[k]}"))

    caption = (
        "The model at small amplitude, over the ratio of the measured spectra. Nonlinearity shifts and blurs that."
    )
    figures = (figure(partial(draw, k), caption, WIDE) for k in range(len(model.inputs)))
    return f"<h2>Frequency response</h2>{''.join(figures)}"


def _geometry(model: Model) -> str:
    forced = model.forcing_frequency is not None
    space = "3d" if len(model.channels) > 2 else None
    figures = [figure(partial(plot.spectrum, model), "The modes. Those in the model are ringed.")]
    if len(model.channels) > 1:
        steady = "The steady state (thick), and at phase 0" if forced else "The steady state (dot), and"
        caption = f"{steady} the invariant manifold of mode {model.modes[0]}."
        figures.append(figure(partial(plot.torus, model), caption, projection=space))
    if forced:
        caption = f"How the shape of mode {model.modes[0]} varies with the forcing."
        figures.append(figure(partial(plot.bundle, model), caption))
    return side_by_side(*figures)


def _accuracy(model: Model, data: Dataset) -> str:
    errors = model.errors(trajectories_of(data))
    text = (
        f"The relative error of {'one step' if record_of(model).reduction.encodes_runs else 'the simulation'} "
        f"has mean {errors.mean:.2g}, median {errors.median:.2g} and maximum "
        f"{errors.max:.2g}. It includes any sensor noise. Amplitude is here each sample's distance from the steady "
        f"state, over all {len(model.channels)} coordinates."
    )
    figures = side_by_side(
        figure(partial(plot.error, errors), "The mean error, shaded from its 5th to its 95th percentile."),
        figure(partial(plot.density, errors), "Where the data lie."),
    )
    return f"<p>{text}</p>{figures}"


def _normal_form(model: Model) -> str:
    return (
        "<h3>Normal form</h3><p>Each mode has a radius r and, if it oscillates, an angle beta. For small motions r is "
        f"the RMS distance from the steady state, over all coordinates.</p>{model.normal_form._repr_html_()}"
    )
