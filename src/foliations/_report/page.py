"""One self-contained HTML page about a fit."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import plot
from .._analysis.backbone import Backbone
from .._data.dataset import Dataset
from .._data.trajectories import trajectories_of
from .._exceptions import DataError, warn
from .._model.atomic import replacing
from .._model.model import Model, record_of
from .._version import __version__
from .view import View, describe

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
figcaption, footer { font-size: .875rem; color: #555 } footer { margin-top: 2rem }
.pair { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 0 2rem }
.warnings { background: #fff5dd; border-left: 4px solid #c80; padding: .6rem 1rem .6rem 2rem }
</style></head><body>
<h1>Reduced order model</h1>"""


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
    fixed = view.fixed(model)
    body = [_backbone(model, view, mode, curve) for mode, curve in curves.items()]
    body += [_modes(fixed), _accuracy(model, data, view), _normal_form(fixed)]
    notes = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys([*heard, *model.summary.warnings]))
    more = f" and {len(sources) - _MOST_FILES} more" if len(sources) > _MOST_FILES else ""
    facts = [("source", ", ".join(sources[:_MOST_FILES]) + more), ("data", describe(data))]
    if data.span:
        facts.append(("embedding", f"{len(data.offsets)} delays, lag {data.offsets[1]}"))
    facts += [row for row in model.summary.rows() if row[0] != "warning"]
    page = [
        _HEAD,
        f"<p>{escape(record_of(model).title)}. Frequencies are in radians per unit of the data's time.</p>",
        "<table>" + "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts) + "</table>",
        "<h2>Warnings</h2>" + (f'<ul class="warnings">{notes}</ul>' if notes else "<p>None.</p>"),
        *body,
        f"<footer>foliations {__version__}, after R. Szalai, arXiv:2403.14514</footer></body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(page).encode("utf-8", "replace"))  # a file's name need not be valid Unicode


def _backbone(model: Model, view: View, mode: int, curve: Backbone) -> str:
    bands = f" Bands are at {100 * view.confidence:g}% confidence." if view.confidence else ""
    head, *rows = view.rows(curve)
    table = [_row("th", head), *(_row("td", row) for row in rows)]
    return (
        f"<h2>Backbone of {escape(view.title(model, mode))}</h2>"
        f"<p>Amplitude is {escape(view.amplitude(model))}.{bands}</p>"
        + _pair(
            _figure(partial(plot.backbone, curve), "Frequency, over the range that the data support."),
            _figure(partial(plot.damping, curve), "Damping ratio, positive for decay."),
        )
        + f"<table>{''.join(table)}</table>"
    )


def _modes(model: Model) -> str:
    forced, space = model.forcing_frequency is not None, "3d" if len(model.channels) > 2 else None
    figures = [_figure(partial(plot.spectrum, model), "The modes. Those in the model are ringed.")]
    if len(model.channels) > 1:
        steady = "The steady state (thick), and at phase 0" if forced else "The steady state (dot), and"
        caption = f"{steady} the invariant manifold of mode {model.modes[0]}."
        figures.append(_figure(partial(plot.torus, model), caption, projection=space))
    if forced:
        caption = f"How the shape of mode {model.modes[0]} varies with the forcing."
        figures.append(_figure(partial(plot.bundle, model), caption))
    return f"<h2>Modes</h2>{model.spectrum._repr_html_()}{_pair(*figures)}"


def _accuracy(model: Model, data: Dataset, view: View) -> str:
    errors = model.errors(trajectories_of(data))
    text = (
        f"The relative error of one step has mean {errors.mean:.2g}, median {errors.median:.2g} and maximum "
        f"{errors.max:.2g}. It includes any sensor noise. Amplitude is here each sample's distance from the steady "
        f"state, over all {len(model.channels)} coordinates."
    )
    figures = _pair(
        _figure(partial(plot.error, errors), "The mean error, shaded from its 5th to its 95th percentile."),
        _figure(partial(plot.density, errors), "Where the data lie."),
    )
    for run in sorted(np.argsort(-data.lengths, kind="stable")[:2].tolist()):
        if data.lengths[run] > data.span + 1:
            draw = partial(
                plot.prediction, model, trajectories_of(data), run=run, channel=view.channel or 0, steps=_MOST_STEPS
            )
            caption = f"Run {run}, predicted from its first state. Modes that the model leaves out are not followed."
            figures += _figure(draw, caption, size=(10.5, 3))
    return f"<h2>Accuracy</h2><p>{text}</p>{figures}"


def _normal_form(model: Model) -> str:
    return (
        "<h2>Normal form</h2><p>Each mode has a radius r and, if it oscillates, an angle beta. For small motions r is "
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
