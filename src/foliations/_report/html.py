"""The parts of a self-contained HTML page. Whatever a user has named is escaped here, or drawn into an image."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.util import find_spec
from typing import Any

from .._exceptions import DataError, warn
from .._model.atomic import replacing
from .._version import __version__

WIDE = (10.5, 3.2)  # inches, of a picture across the page. Convention.
_HALF = (5, 3.7)  # inches, of one of two pictures in a row. Convention.
THIRD = (3.7, 3.1)  # inches, of one of three. Convention.
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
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
.trio { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr)); gap: 0 1rem }
section { break-inside: avoid } h3 { margin: 1.5rem 0 0 }
.modes td, .modes th { border-bottom: 1px solid #ddd; white-space: nowrap } .modes td:last-child { white-space: normal }
.sound { color: #17692f; font-weight: 600 } .doubt { color: #a04a00; font-weight: 600 }
.warnings { background: #fff5dd; border-left: 4px solid #c80; padding: .6rem 1rem .6rem 2rem }
</style>"""


def write_page(path: str, title: str, parts: Iterable[str]) -> None:
    footer = f"<footer>foliations {__version__}, after R. Szalai, arXiv:2403.14514</footer></body></html>\n"
    page = [_HEAD, f"<title>{title}</title></head><body><h1>{title}</h1>", *parts, footer]
    with replacing(path) as file:
        file.write("\n".join(page).encode("utf-8", "replace"))  # a file's name need not be valid Unicode


def numbered(messages: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f'<ol class="warnings">{items}</ol>' if messages else ""


def row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def side_by_side(*figures: str) -> str:
    return f'<div class="{"trio" if len(figures) == 3 else "pair"}">{"".join(figures)}</div>'


def figure(
    draw: Callable[..., Any], caption: str, size: tuple[float, float] = _HALF, projection: str | None = None
) -> str:
    """Draw a picture and embed it as an image, so that no name in it can act on the page. Empty without matplotlib."""
    if find_spec("matplotlib") is None:
        return ""
    from matplotlib import rc_context, style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with style.context("default"), rc_context({"svg.fonttype": "none", "svg.hashsalt": "foliations"}):
        canvas = Figure(size, layout="constrained")
        try:
            draw(ax=canvas.add_subplot(projection=projection))
        except DataError as error:
            warn(f"A picture was left out of the report: {error}")
            return ""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently")  # the browser sets the text
            canvas.savefig(image, format="svg", metadata={"Date": None})
    source = b64encode(image.getvalue()).decode()
    text = escape(caption)
    return (
        f'<figure><img src="data:image/svg+xml;base64,{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
    )
