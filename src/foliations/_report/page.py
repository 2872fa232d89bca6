"""One self-contained HTML page about a fit."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import plot
from .._analysis.backbone import Backbone, rows_of
from .._data.dataset import Dataset
from .._data.trajectories import trajectories_of
from .._exceptions import DataError, warn
from .._model.atomic import replacing
from .._model.model import Model, record_of
from .._model.recorded import as_fitted
from .._types import Array
from .._version import __version__
from ..plot._canvas import finish, hertz_label, literal, with_unit
from . import pictures
from .view import ROWS, View, describe, without_doubts

_MOST_STEPS = 20_000  # of a prediction; more cannot be seen
_MOST_FILES = 20
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Reduced order model</title><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 62rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto;
  overflow-wrap: normal }
th, td { padding: .15rem 1.2rem .15rem 0; text-align: left; vertical-align: top }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .8rem }
figure { margin: 1rem 0; break-inside: avoid } img { width: 100% }
figcaption, footer, .small, summary { font-size: .875rem; color: #555 } footer { margin-top: 2rem }
.pair { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 0 2rem }
.modes td, .modes th { border-bottom: 1px solid #ddd; white-space: nowrap } .modes td:last-child { white-space: normal }
.sound { color: #17692f; font-weight: 600 } .doubt { color: #a04a00; font-weight: 600 }
.warnings { background: #fff5dd; border-left: 4px solid #c80; padding: .6rem 1rem .6rem 2rem }
</style></head><body>
<h1>Modes and backbones</h1>"""


def write_report(
    path: str,
    model: Model,
    data: Dataset,
    view: View,
    curves: dict[int, Backbone],
    sources: Sequence[str],
    heard: list[str],
) -> None:
    """`data` are those that were fitted. `heard` is the caller's list of warnings, which grows as this runs."""
    fixed, free = view.fixed(model), as_fitted(record_of(model), data).data
    verdicts = _verdicts(fixed, view, curves)
    if record_of(model).span is not None or data.inputs is not None:  # such cycles would not lie on these backbones
        free = replace(free, lengths=free.lengths[:0])
    body = [_record(fixed, data, free, view), *(_backbone(model, free, view, *item) for item in curves.items())]
    body += [
        _frequency_responses(fixed, data, view),
        _shapes(without_doubts(fixed), view, curves),
        _forecasts(model, data, view),
    ]
    details = _accuracy(model, data) + _geometry(fixed) + _normal_form(fixed)
    notes = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys([*heard, *model.summary.warnings]))
    more = f" and {len(sources) - _MOST_FILES} more" if len(sources) > _MOST_FILES else ""
    facts = [("data", describe(data))]
    if data.span:
        facts.append(("embedding", f"{len(data.offsets)} delays, lag {data.offsets[1]}"))
    facts += [row for row in model.summary.rows() if row[0] not in ("warning", "forecast error")]
    page = [
        _HEAD,
        f"<p>{escape(record_of(model).title)}: {escape(', '.join(sources[:_MOST_FILES]) + more)}.</p>",
        *(f"<p><b>Forecast error:</b> {escape(v)}.</p>" for k, v in model.summary.rows() if k == "forecast error"),
        verdicts,
        f'<ul class="warnings">{notes}</ul>' if notes else "",
        *body,
        "<h2>Details of the fit</h2>",
        "<table>" + "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts) + "</table>",
        details,
        f"<footer>foliations {__version__}, after R. Szalai, arXiv:2403.14514</footer></body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(page).encode("utf-8", "replace"))  # a file's name need not be valid Unicode


def _verdicts(model: Model, view: View, curves: dict[int, Backbone]) -> str:
    """Every mode, and whether its backbone can be trusted."""
    spectrum, unit = model.spectrum, next((curve.unit for curve in curves.values()), "")
    rows = [_row("th", ("mode", "frequency (Hz)", "damping ratio (%)", with_unit("RMS amplitude", unit), "verdict"))]
    for j, mode in enumerate(spectrum.modes):
        ratio = f"{100 * mode.damping_ratio:.3g}" if mode.dimension == 2 else "-"
        cells, kind, verdict = [f"{spectrum.hertz[j]:.5g}", ratio, "-"], "", "Not in the model"
        if curve := curves.get(j):
            ends = (curve.hertz, ".5g"), (100 * curve.damping_ratio, ".3g"), (curve.amplitude, ".3g")
            cells = [" to ".join(dict.fromkeys(format(values[k], form) for k in (0, -1))) for values, form in ends]
            with warnings.catch_warnings(record=True, action="always") as heard:
                model.backbone(channel=view.channel, mode=j)
            kind, verdict = ("doubt", f"Doubtful. {heard[0].message}") if heard else ("sound", "Sound")
        elif j in model.modes:
            kind, verdict = "doubt", "No backbone"
        if j in model.modes or not mode.artefact:
            rows.append(
                _row("td", (str(j), *cells)).replace("</tr>", f'<td class="{kind}">{escape(verdict)}</td></tr>')
            )
    text = f"Ranges run from the least to the largest amplitude, which is {view.amplitude(model)}."
    text = escape(" ".join([text, *spectrum.remarks]))
    return f'<table class="modes">{"".join(rows)}</table><p class="small">{text}</p>'


def _record(model: Model, data: Dataset, free: Dataset, view: View) -> str:
    run, column = int(data.lengths.argmax()), (view.channel or 0) % data.signals
    name = with_unit(data.names[column], model.units[column])

    def signal(ax: Any) -> None:
        pictures.record(model, data, run, column, ax)
        finish(ax, with_unit("time", data.time_unit), name)

    def power(ax: Any) -> None:
        pictures.spectrum(model, free if len(free) else data, column, ax)
        finish(ax, hertz_label(data.time_unit), "power spectral density")

    which = f"Run {run} of {len(data)}" if len(data) > 1 else "The record"
    return "<h2>Record</h2>" + _pair(
        _figure(signal, f"{which}, as it was read. The shaded stretches were used."),
        _figure(power, "The spectrum of those stretches, with the modes by number."),
    )


def _backbone(model: Model, free: Dataset, view: View, mode: int, curve: Backbone) -> str:
    bands = f" Bands are at {100 * view.confidence:g}% confidence." if view.confidence else ""
    head, *rows = rows_of(curve, ROWS)
    table = [_row("th", head), *(_row("td", row) for row in rows)]
    columns = slice(None) if view.channel is None else slice(view.channel, view.channel + 1)
    cycles = pictures.counted(view.fixed(model), free, curve, columns) if len(free) else None

    def over_cycles(draw: Callable[..., Any], values: Callable[[Backbone], Array], least: float, ax: Any) -> None:
        draw(curve, ax=ax, label="model")
        own, room = values(curve), least * float(np.abs(values(curve)).mean())
        if curve.frequency_band is not None and curve.damping_band is not None:
            own = np.ravel(values(replace(curve, frequency=curve.frequency_band, damping_ratio=curve.damping_band)))
        if cycles is not None and len(cycles.amplitude):
            ax.plot(values(cycles), cycles.amplitude, ".", color="0.45", markersize=4, label="counted cycles", zorder=0)
            own = np.r_[own, np.quantile(values(cycles), (0.1, 0.9))]
            ax.legend(fontsize="small")
        if np.isfinite(own).all():  # a flat curve must look flat
            ax.set_xlim(own.min() - max(room, np.ptp(own) / 4), own.max() + max(room, np.ptp(own) / 4))

    return (
        f"<h2>Backbone of {escape(view.title(model, mode))}</h2>"
        + _pair(
            _figure(partial(over_cycles, plot.backbone, lambda c: c.hertz, 1e-3), f"Frequency.{bands}"),
            _figure(partial(over_cycles, plot.damping, lambda c: 100 * c.damping_ratio, 0.1), "Damping."),
        )
        + f"<details><summary>As a table</summary><table>{''.join(table)}</table></details>"
    )


def _shapes(model: Model, view: View, curves: dict[int, Backbone]) -> str:
    def draw(ax: Any) -> None:
        shown = pictures.shapes(model, curves, view.channel, ax)
        ax.set_xticks(range(len(shown)), [literal(model.channels[c]) for c in shown], rotation=30 * (len(shown) > 6))

    caption = "Each channel's motion in phase with the largest, in its own unit, at the middle of the amplitude range."
    return "<h2>Mode shapes</h2>" + _figure(draw, caption, (10.5, 3)) if curves and len(model.channels) > 1 else ""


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
    figures = (_figure(partial(draw, k), caption, (10.5, 3.5)) for k in range(len(model.inputs)))
    return f"<h2>Frequency response</h2>{''.join(figures)}"


def _forecasts(model: Model, data: Dataset, view: View) -> str:
    figures, runs = "", trajectories_of(data)
    for run in sorted(np.argsort(-data.lengths, kind="stable")[:2].tolist()):
        if data.lengths[run] > data.span + 1:
            draw = partial(plot.prediction, model, runs, run=run, channel=view.channel or 0, steps=_MOST_STEPS)
            caption = f"Run {run}, predicted from its start. Modes that the model leaves out are not followed."
            figures += _figure(draw, caption, size=(10.5, 3))
    return f"<h2>Forecast</h2>{figures}"


def _geometry(model: Model) -> str:
    forced, space = model.forcing_frequency is not None, "3d" if len(model.channels) > 2 else None
    figures = [_figure(partial(plot.spectrum, model), "The modes. Those in the model are ringed.")]
    if len(model.channels) > 1:
        steady = "The steady state (thick), and at phase 0" if forced else "The steady state (dot), and"
        caption = f"{steady} the invariant manifold of mode {model.modes[0]}."
        figures.append(_figure(partial(plot.torus, model), caption, projection=space))
    if forced:
        caption = f"How the shape of mode {model.modes[0]} varies with the forcing."
        figures.append(_figure(partial(plot.bundle, model), caption))
    return _pair(*figures)


def _accuracy(model: Model, data: Dataset) -> str:
    errors = model.errors(trajectories_of(data))
    text = (
        f"The relative error of {'one step' if record_of(model).reduction.encodes_runs else 'the simulation'} "
        f"has mean {errors.mean:.2g}, median {errors.median:.2g} and maximum "
        f"{errors.max:.2g}. It includes any sensor noise. Amplitude is here each sample's distance from the steady "
        f"state, over all {len(model.channels)} coordinates."
    )
    figures = _pair(
        _figure(partial(plot.error, errors), "The mean error, shaded from its 5th to its 95th percentile."),
        _figure(partial(plot.density, errors), "Where the data lie."),
    )
    return f"<p>{text}</p>{figures}"


def _normal_form(model: Model) -> str:
    return (
        "<h3>Normal form</h3><p>Each mode has a radius r and, if it oscillates, an angle beta. For small motions r is "
        f"the RMS distance from the steady state, over all coordinates.</p>{model.normal_form._repr_html_()}"
    )


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _pair(*figures: str) -> str:
    return f'<div class="pair">{"".join(figures)}</div>'


def _figure(
    draw: Callable[..., Any], caption: str, size: tuple[float, float] = (5, 3.7), projection: str | None = None
) -> str:
    """A picture as an image, where no name in it can act on the page. Empty without matplotlib."""
    if find_spec("matplotlib") is None:
        return ""
    from matplotlib import rc_context, style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with style.context("default"), rc_context({"svg.fonttype": "none", "svg.hashsalt": "foliations"}):
        figure = Figure(size, layout="constrained")
        try:
            draw(ax=figure.add_subplot(projection=projection))
        except DataError as error:
            warn(f"A picture was left out of the report: {error}")
            return ""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently")  # the browser sets the text
            figure.savefig(image, format="svg", metadata={"Date": None})
    source, text = b64encode(image.getvalue()).decode(), escape(caption)
    return (
        f'<figure><img src="data:image/svg+xml;base64,{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
    )
