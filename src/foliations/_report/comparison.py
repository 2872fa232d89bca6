"""The report that compares two tests."""

from collections.abc import Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np

from .. import plot
from .._analysis.backbone import Backbone
from .._model.comparison import Comparison, Pair
from .._types import Array
from . import pictures
from .html import THIRD, figure, numbered, row, side_by_side, write_page


def write_comparison(path: str, comparison: Comparison, sources: Sequence[str], warnings: Sequence[str]) -> None:
    head, *rows = comparison.rows()
    measure = repr(comparison.amplitude) if comparison.amplitude else "all channels"
    page = [
        f"<p>A is {escape(sources[0])}, and B is {escape(sources[1])}.</p>",
        f'<table class="modes">{row("th", head)}{"".join(row("td", cells) for cells in rows)}</table>',
        '<p class="small">Frequency and damping are those at small amplitude. A MAC of 1 means the same shape. '
        f"Below, amplitude is the RMS of {escape(measure)}.</p>",
        numbered(warnings),
        *(_pair(comparison, pair) for pair in comparison.pairs),
    ]
    write_page(path, "Two tests compared", page)


def _pair(comparison: Comparison, pair: Pair) -> str:
    rows = {label: own for label, own in zip("AB", pair, strict=True) if own is not None}
    curves = {label: own.curve for label, own in rows.items() if own.curve is not None}
    if not curves:
        return ""
    figures = [
        figure(partial(_overlaid, curves, False), "Frequency.", THIRD),
        figure(partial(_overlaid, curves, True), "Damping.", THIRD),
    ]
    shapes = {label: own.shape for label, own in rows.items() if own.shape is not None and own.shape.any()}
    if len(comparison.channels) > 1 and shapes:
        draw = partial(pictures.shapes, comparison.channels, _aligned(shapes))
        figures.append(figure(draw, "Shape at small amplitude.", THIRD))
    title = " and ".join(f"mode {own.number} of {label} at {own.hertz:.4g} Hz" for label, own in rows.items())
    verdicts = " ".join(f"{label}: {own.verdict}." for label, own in rows.items())
    return f'<section><h3>M{title[1:]}</h3><p class="small">{verdicts}</p>{side_by_side(*figures)}</section>'


def _overlaid(curves: dict[str, Backbone], damping: bool, ax: Any) -> None:
    for label, curve in curves.items():
        (plot.damping if damping else plot.backbone)(curve, ax=ax, label=label, color=f"C{'AB'.index(label)}")
    shown = [100 * curve.damping_ratio if damping else curve.hertz for curve in curves.values()]
    pictures.keep_flat(ax, np.concatenate(shown), damping)
    ax.set_ylabel(f"RMS amplitude ({next(iter(curves.values())).unit})".removesuffix(" ()").replace("$", r"\$"))


def _aligned(shapes: dict[str, Array]) -> dict[str, Array]:
    """Turn the shapes into phase with the first, and scale each so that its largest entry has size 1."""
    first = next(iter(shapes.values()))
    first = first / first[np.abs(first).argmax()]
    turned = {label: shape * np.exp(-1j * np.angle(np.vdot(first, shape))) for label, shape in shapes.items()}
    return {label: shape / np.abs(shape).max() for label, shape in turned.items()}
