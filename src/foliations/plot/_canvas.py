"""What every picture shares. matplotlib is imported only when one is drawn."""

from importlib import import_module
from typing import Any

from .._data.units import unit_in
from .._exceptions import DataError
from .._text import printable


def matplotlib(part: str) -> Any:
    """One of matplotlib's modules."""
    try:
        return import_module(f"matplotlib.{part}")
    except ImportError as error:
        raise ImportError(
            "Pictures need matplotlib, the package's `plot` extra. Install it with: pip install matplotlib"
        ) from error


def axes(ax: Any, projection: str | None = None) -> Any:
    if ax is None:
        return matplotlib("pyplot").figure(layout="constrained").add_subplot(projection=projection)
    if not hasattr(ax, "plot"):
        raise DataError(f"ax must be one matplotlib Axes, but is {type(ax).__name__}. Pick one, such as axes[0].")
    return ax


def literal(name: str) -> str:
    """A name that matplotlib shows as it is, never as mathtext."""
    return printable(name).replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return literal(name if not unit or unit_in(name) else f"{name} ({unit})")


def hertz_label(time_unit: str) -> str:
    return "frequency (Hz)" if time_unit else "frequency (Hz, if time is in s)"


def line(ax: Any, x: Any, y: Any, defaults: dict[str, Any], style: dict[str, Any], *z: Any) -> Any:
    """Draw a line. The caller's style wins over the defaults, under any of matplotlib's aliases."""
    own = matplotlib("cbook").normalize_kwargs(style, matplotlib("lines").Line2D)
    return ax.plot(x, y, *z, **(defaults | own))[0]


def finish(ax: Any, x: str, y: str) -> Any:
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
