"""The steady state and what is attached to it: modes, bundles and the manifold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import real
from .._exceptions import DataError
from .._linear.spectrum import Spectrum, mode_number
from .._model.arguments import channel_number
from .._model.model import Model, fixed_record, record_of
from .._reduced.protocol import ReducedModel
from .._threads import limited
from .._types import Array
from ._canvas import axes, finish, hertz_label, line, literal

_NUMBERED = 12  # modes that get their number, since more would hide the points. Convention.
_MOST_CHANNELS = 6  # curves in one picture. Convention.


def spectrum(modes: Spectrum | Model, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw each mode's frequency against its decay rate. A model's own modes are circled, and artefacts crossed.

    Parameters
    ----------
    modes : Spectrum or Model
        The result of `foliations.spectrum`, or a model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    label : str, optional
        The name in the legend, for curves that share axes.
    **style
        Keywords for matplotlib, such as `color` and `linestyle`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If `modes` is neither of these.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> fl.plot.spectrum(model).get_xlabel()
    'decay rate (1/s)'
    """
    if not isinstance(modes, Spectrum | Model):
        raise DataError(f"modes must be a Model or a spectrum, but is {type(modes).__name__}. Use spectrum(data).")
    kept, found = (list(modes.modes), record_of(modes).spectrum) if isinstance(modes, Model) else ([], modes)
    points = np.c_[[-mode.exponent.real for mode in found.modes], found.hertz]
    true = np.array([not mode.artefact for mode in found.modes])
    ax = axes(ax)
    named = ax.get_legend_handles_labels()[1]
    drawn = line(ax, points[true, 0], points[true, 1], {"label": label, "marker": "o", "linestyle": "none"}, style)
    if kept:
        ax.plot(*points[kept].T, "o", markersize=13, markerfacecolor="none", color=drawn.get_color())
    if not true.all():
        ax.plot(*points[~true].T, "x", color="0.6", label=None if "artefact" in named else "artefact")
    for j in sorted({*np.flatnonzero(true)[:_NUMBERED].tolist(), *kept}):
        if not any(text.get_text() == str(j) and np.allclose(text.xy, points[j], rtol=0.02) for text in ax.texts):
            ax.annotate(str(j), points[j], xytext=(8, 5), textcoords="offset points", fontsize="small")
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    slowest = np.abs(points[true | ~true.any(), 0]).min()
    if 0 < 50 * slowest < points[:, 0].max():  # fast artefacts would squeeze the modes against the axis
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(slowest)))
    ax.margins(0.1)
    return finish(ax, literal(f"decay rate (1/{found.time_unit or 's'})"), hertz_label(found.time_unit))


def torus(
    model: Model,
    *,
    channels: Sequence[int | str] | None = None,
    phase: Any = None,
    mode: int | str | None = None,
    ax: Any = None,
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draw the steady state and one mode's invariant manifold, over the supported range.

    Parameters
    ----------
    model : Model
        A model of two channels or more.
    channels : sequence of int or str, optional
        Three channels for axes with projection="3d", or two for plain ones. By default they are those that show the
        manifold best.
    phase : float or array_like, shape (frequencies,), optional
        The forcing's phase in radians at which the manifold is drawn. The default is 0.
    mode : int or str, optional
        One of the model's modes, by its number or as in "42Hz". The default is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    label : str, optional
        The name in the legend, for curves that share axes.
    **style
        Keywords for matplotlib, such as `color` and `linestyle`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If the model has one channel, or if `channels` do not suit the axes.

    Examples
    --------
    >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
    >>> fl.plot.torus(model, channels=[0, 2]).get_ylabel()
    'x2'
    """
    reduction, slot = _mode(model, mode)
    if len(model.channels) < 2:
        raise DataError("model has one channel, and a manifold is drawn in two or three. Use plot.backbone instead.")
    phases = len(reduction.rates)
    size = reduction.support[slot, 1]
    dimension = reduction.dimensions[slot]
    at = np.zeros(phases) if phase is None else np.atleast_1d(real("phase", phase))
    if at.shape != (phases,):
        raise DataError(f"phase must hold {phases} number(s), one for each forcing frequency, but is {phase!r:.60}.")
    turn = np.linspace(0, 2 * np.pi, 49)
    directions = np.stack([np.cos(turn), np.sin(turn)], 1) if dimension == 2 else np.array([[-1.0], [1.0]])
    z = np.zeros((9, len(directions), sum(reduction.dimensions)))
    z[..., reduction.slots[slot]] = np.linspace(0, size, len(z))[:, None, None] * directions
    flat = z.reshape(-1, z.shape[2])
    # With several frequencies, a long orbit winds round the torus and fills it.
    time = np.linspace(0, 1, 200) if phases < 2 else np.linspace(0, 40, 4000)
    with limited(), np.errstate(all="ignore"):
        sheet = reduction.decode(flat, np.tile(at, (len(flat), 1))).reshape(*z.shape[:2], -1)
        sheet = sheet[..., : len(model.channels)]
        steady = reduction.torus(at + 2 * np.pi * time[:, None] * reduction.rates / reduction.rates.min(initial=np.inf))
    room = min(len(model.channels), 3) if ax is None else 3 if axes(ax).name == "3d" else 2
    shown = _revealing(sheet, room) if channels is None else [channel_number(c, model.channels) for c in channels]
    if len(shown) not in (2, 3) or (ax is not None and len(shown) != room):
        raise DataError(f"channels must name two coordinates for plain axes or three for 3d ones, not {len(shown)}.")
    ax = axes(ax, "3d" if len(shown) == 3 else None)
    if len(shown) == 3 and not ax.lines:
        _face(ax, np.vstack([steady, sheet.reshape(-1, sheet.shape[2])])[:, shown])
    x, y, *height = steady[:, shown].T
    look = {"marker": "o"} if not phases else {"linewidth": 2.0 if phases == 1 else 0.3}
    drawn = line(ax, x, y, {"label": label, "zorder": 3} | look, style, *height)
    spokes = sheet[:, :-1:4] if dimension == 2 else sheet
    for curve in (*(sheet[1:] if dimension == 2 else ()), *spokes.transpose(1, 0, 2)):
        ax.plot(*curve[:, shown].T, color=drawn.get_color(), linewidth=0.6, alpha=0.5)
    ax.plot(*steady[:1, shown].T, "o", color=drawn.get_color())
    names = [literal(model.channels[c]) for c in shown]
    if len(shown) == 3:
        ax.set_zlabel(names[2])
        ax.set_box_aspect(None, zoom=0.85)  # leaves room for the labels
    ax.locator_params(nbins=4)
    return finish(ax, names[0], names[1])


def bundle(
    model: Model,
    *,
    channels: Sequence[int | str] | None = None,
    mode: int | str | None = None,
    ax: Any = None,
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draw a mode's vector bundle, which is its size in each channel against the forcing's phase.

    The shape has unit RMS length. The curves are flat if the forcing leaves it alone. With several frequencies the
    first phase varies and the others are 0.

    Parameters
    ----------
    model : Model
        The model.
    channels : sequence of int or str, optional
        The channels to draw. By default they are the six that move most.
    mode : int or str, optional
        One of the model's modes, by its number or as in "42Hz". The default is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    label : str, optional
        The name in the legend, for curves that share axes.
    **style
        Keywords for matplotlib, such as `color` and `linestyle`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If the mode is not in the model.

    Examples
    --------
    >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
    >>> len(fl.plot.bundle(model).lines)
    4
    """
    reduction, slot = _mode(model, mode)
    turn = np.linspace(0, 2 * np.pi, 129)
    step = 1e-4 * reduction.support[slot, 1]
    theta = turn[:, None] * (np.arange(len(reduction.rates)) == 0)
    with limited():
        vector = step * reduction.direction(slot, theta)
        parts = [reduction.decode(z, theta) - reduction.decode(-z, theta) for z in (vector.real, vector.imag)]
    shape = np.hypot(*parts)[:, : len(model.channels)]
    shape /= np.sqrt((shape[:-1] ** 2).sum(1).mean())
    largest = sorted(np.argsort(-shape.mean(0))[:_MOST_CHANNELS].tolist())
    shown = largest if channels is None else [channel_number(c, model.channels) for c in channels]
    ax = axes(ax)
    for column in shown:
        # matplotlib leaves out of the legend a label that starts with an underscore.
        name = f"{label or ''} {literal(model.channels[column])}"
        line(ax, turn, shape[:, column], {"label": name}, style)
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", "π/2", "π", "3π/2", "2π"])
    return finish(ax, "forcing phase", "size of the mode shape")


def _mode(model: Model, mode: int | str | None) -> tuple[ReducedModel, int]:
    """The model's functions, and the place of `mode` among its modes."""
    reduction = fixed_record(model).reduction
    mode = mode_number(model.spectrum, mode)
    if mode is not None and mode not in model.modes:
        raise DataError(f"mode={mode!r} is not in this model, which keeps modes {model.modes}.")
    return reduction, 0 if mode is None else model.modes.index(mode)


def _revealing(sheet: Array, count: int) -> list[int]:
    """Channels in which the manifold moves most, each independently of those before it."""
    from scipy.linalg import qr

    motion = np.nan_to_num(sheet - sheet[0, 0]).reshape(-1, sheet.shape[2])
    return [int(column) for column in qr(motion, mode="r", pivoting=True)[1][:count]]


def _face(ax: Any, points: Array) -> None:
    """Turn the axes so that a nearly flat picture is not seen edge on."""
    points = points[np.isfinite(points).all(1)]
    boxed = (points - points.mean(0)) / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    normal = np.linalg.eigh(boxed.T @ boxed)[1][:, 0]
    up = np.radians(25)
    sides = np.radians([-60, 30, 120, -150])
    views = np.stack([np.cos(sides) * np.cos(up), np.sin(sides) * np.cos(up), np.full(4, np.sin(up))], 1)
    ax.view_init(np.degrees(up), np.degrees(sides[np.abs(views @ normal).argmax()]))
