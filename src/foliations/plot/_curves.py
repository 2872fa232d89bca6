"""Curves against amplitude, and against time."""

from typing import Any

import numpy as np

from .._analysis.backbone import Backbone
from .._analysis.errors import Errors
from .._analysis.response import Response
from .._checks import whole
from .._data.trajectories import Trajectories, dataset_of
from .._data.units import one_hertz
from .._exceptions import DataError
from .._model.arguments import channel_number
from .._model.model import Model, predicted, record_of
from .._model.recorded import as_fitted
from .._types import Array
from ._canvas import axes, finish, hertz_label, line, with_unit

_BINS = 30  # of amplitude. Convention.
_BREAK = np.full((3, 1), np.nan)  # between two stretches of one line


def backbone(curve: Backbone | Model, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw amplitude against frequency in hertz, with the band if there is one. Extrapolated parts are faint.

    Parameters
    ----------
    curve : Backbone or Model
        The result of `Model.backbone`, or a model, which stands for its default backbone.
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
        If `curve` is neither of these.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> fl.plot.backbone(model.backbone(channel="tip")).get_xlabel()
    'frequency (Hz)'
    """
    curve = _backbone(curve)
    scale = 1 / one_hertz(curve.time_unit)
    name = hertz_label(curve.time_unit)
    return _against(axes(ax), curve, scale, curve.frequency, curve.frequency_band, name, label, style)


def damping(curve: Backbone | Model, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw amplitude against the damping ratio in per cent, with the band if there is one.

    Parameters
    ----------
    curve : Backbone or Model
        The result of `Model.backbone`, or a model, which stands for its default backbone.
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
        If `curve` is neither of these.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> fl.plot.damping(model.backbone(channel="tip")).get_xlabel()
    'damping ratio (%)'
    """
    curve = _backbone(curve)
    return _against(axes(ax), curve, 100.0, curve.damping_ratio, curve.damping_band, "damping ratio (%)", label, style)


def response(curve: Response, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw a resonance curve in hertz, with the backbone. Unstable parts are dashed, and extrapolated ones faint.

    Parameters
    ----------
    curve : Response
        The result of `Model.response`.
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
        If `curve` is no `Response`.

    Examples
    --------
    >>> model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre()))
    >>> fl.plot.response(model.response([0, 0, 0.02, 0], channel=0)).get_ylabel()
    'RMS amplitude'
    """
    if not isinstance(curve, Response):
        raise DataError(f"curve must be the result of model.response(force), but is {type(curve).__name__}.")
    ax = axes(ax)
    spine = curve.backbone
    if not any(np.array_equal(drawn.get_xdata(), spine.hertz, equal_nan=True) for drawn in ax.lines):
        ax.plot(spine.hertz, spine.amplitude, color="0.6", linewidth=0.9, label="backbone")
    colour = line(ax, [], [], {"label": label}, style).get_color()
    beyond = curve.amplitude > spine.supported[1]
    kinds = np.c_[curve.branch, curve.stable, beyond]
    edges = np.r_[0, np.flatnonzero(np.diff(kinds, axis=0).any(1)) + 1, len(kinds)]
    for first, stop in zip(edges[:-1], edges[1:], strict=True):
        part = slice(first, stop + int(stop < len(kinds) and curve.branch[stop] == curve.branch[first]))
        drawn = line(ax, curve.hertz[part], curve.amplitude[part], {"color": colour}, style)
        drawn.set(**({} if curve.stable[first] else {"linestyle": "--"}), **({"alpha": 0.35} if beyond[first] else {}))
    if not curve.stable.all() and "unstable" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "--", color="0.3", label="unstable")
    ax.ticklabel_format(axis="x", useOffset=False)
    return finish(ax, hertz_label(spine.time_unit), with_unit("RMS amplitude", spine.unit))


def error(
    errors: Errors | Model, data: Trajectories | None = None, *, ax: Any = None, label: str | None = None, **style: Any
) -> Any:
    """Draw amplitude against the mean relative error, shaded between its 5th and 95th percentiles.

    Parameters
    ----------
    errors : Errors or Model
        The result of `Model.errors`, or a model.
    data : Trajectories, optional
        The runs on which a model's errors are measured. A model from equations needs none.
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
        If a model that was fitted to data comes without `data`.

    Examples
    --------
    >>> data = fl.systems.simulate(fl.systems.shaw_pierre())
    >>> fl.plot.error(fl.identify(data), data).get_xscale()
    'log'
    """
    found = _errors(errors, data)
    ax = axes(ax)
    known = np.isfinite(found.amplitude) & np.isfinite(found.error)
    amplitude = found.amplitude[known]
    value = np.maximum(found.error[known], 1e-17)  # the axis is logarithmic
    member = np.digitize(amplitude, np.histogram_bin_edges(amplitude, _BINS)[1:-1])
    member = np.argsort(np.argsort(amplitude)) if len(amplitude) <= 4 * _BINS else member  # a curve already
    groups = [member == k for k in np.unique(member)]
    middle = [amplitude[group].mean() for group in groups]
    drawn = line(ax, [value[group].mean() for group in groups], middle, {"label": label}, style)
    low, high = np.reshape([np.quantile(value[group], (0.05, 0.95)) for group in groups], (-1, 2)).T
    ax.fill_betweenx(middle, low, high, color=drawn.get_color(), alpha=0.15, linewidth=0)
    ax.set_xscale("log")
    return finish(ax, "relative error", "amplitude")


def density(
    errors: Errors | Model, data: Trajectories | None = None, *, ax: Any = None, label: str | None = None, **style: Any
) -> Any:
    """Draw amplitude against the number of samples per unit of it, which shows where the data lie.

    Parameters
    ----------
    errors : Errors or Model
        The result of `Model.errors`, or a model.
    data : Trajectories, optional
        The runs on which a model's errors are measured. A model from equations needs none.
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
        If a model that was fitted to data comes without `data`.

    Examples
    --------
    >>> data = fl.systems.simulate(fl.systems.shaw_pierre())
    >>> fl.plot.density(fl.identify(data), data).get_ylabel()
    'amplitude'
    """
    amplitude = _errors(errors, data).amplitude
    ax = axes(ax)
    counts, edges = np.histogram(amplitude[np.isfinite(amplitude)], _BINS)
    x = np.r_[0, np.repeat(counts / np.diff(edges), 2), 0]
    y = np.repeat(edges, 2)
    drawn = line(ax, x, y, {"label": label}, style)
    ax.fill_betweenx(y, 0, x, color=drawn.get_color(), alpha=0.15, linewidth=0)
    ax.locator_params(axis="x", nbins=5)
    return finish(ax, "samples per unit amplitude", "amplitude")


def prediction(
    model: Model,
    data: Trajectories,
    *,
    run: int = 0,
    channel: int | str = 0,
    steps: int | None = None,
    ax: Any = None,
    label: str | None = "model",
    **style: Any,
) -> Any:
    """Draw one channel of a run, and the model's prediction of it.

    The prediction starts from the run's first state, or from its first periods if it is noisy. A raw record is
    predicted from the start of each free stretch. The recording is drawn once, however many models share the axes.

    Parameters
    ----------
    model : Model
        The model that predicts.
    data : Trajectories
        Runs with the model's channels and step.
    run : int
        The run's number, from 0.
    channel : int or str
        The channel, by its number or name.
    steps : int, optional
        The most steps to predict. The default is the whole run.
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
        If the run or the channel does not exist, or if the run has no complete state to start from.

    Examples
    --------
    >>> data = fl.systems.hammer_test()
    >>> ax = fl.plot.prediction(fl.identify(data, modes="all"), data, channel="tip")
    >>> [line.get_label() for line in ax.lines]
    ['data', 'model']
    """
    recorded = as_fitted(record_of(model), dataset := dataset_of(data))
    if whole("run", run, 0) >= len(data):
        raise DataError(f"run={run} is not among the {len(data)} runs. They are numbered from 0.")
    column = channel_number(channel, data.channels)
    most = None if steps is None else whole("steps", steps, 1) + 1
    fixed = model.at(dataset.parameter[run]) if record_of(model).span is not None and dataset.parameter.size else model
    pieces = []
    for index in np.flatnonzero(recorded.runs == run).tolist():
        if (start := recorded.start(record_of(model), index)) is not None:
            measured = recorded.data.run(index)[0][start.first :][:most, column]
            time = recorded.data.starts[index] + (start.first + np.arange(len(measured))) * data.dt
            pieces += [np.array([time, measured, predicted(fixed, start, len(time))[:, column]]), _BREAK]
    if not pieces:
        raise DataError(f"run={run} has no complete state to start from. Choose another run.")
    time, measured, modelled = np.hstack(pieces[:-1])
    ax = axes(ax)
    if not any(np.array_equal(drawn.get_ydata(), measured, equal_nan=True) for drawn in ax.lines):
        ax.plot(time, measured, color="0.7", linewidth=2, label="data")
    line(ax, time, modelled, {"label": label, "linewidth": 0.9}, style)
    return finish(ax, with_unit("time", dataset.time_unit), with_unit(data.channels[column], model.units[column]))


def _backbone(curve: Any) -> Backbone:
    if not isinstance(curve, Backbone | Model):
        raise DataError(f"curve must be a Model or the result of its backbone(), but is {type(curve).__name__}.")
    return curve.backbone() if isinstance(curve, Model) else curve


def _errors(errors: Any, data: Trajectories | None) -> Errors:
    if isinstance(errors, Errors):
        return errors
    if not isinstance(errors, Model):
        raise DataError(f"errors must be a Model or the result of its errors(), but is {type(errors).__name__}.")
    return errors.errors(data)


def _against(
    ax: Any,
    curve: Backbone,
    scale: float,
    values: Array,
    band: Array | None,
    name: str,
    label: str | None,
    style: dict[str, Any],
) -> Any:
    order = np.argsort(curve.amplitude, axis=None)
    amplitude = curve.amplitude.ravel()[order]
    values = scale * values.ravel()[order]
    inside = (amplitude >= curve.supported[0] * (1 - 1e-9)) & (amplitude <= curve.supported[1] * (1 + 1e-9))
    lone = {"marker": "o"} if inside.sum() == 1 else {}
    drawn = line(ax, np.where(inside, values, np.nan), amplitude, {"label": label} | lone, style)
    if not inside.all():
        joined = np.convolve(~inside, np.ones(3))[1:-1] > 0
        ax.plot(np.where(joined, values, np.nan), amplitude, color=drawn.get_color(), ls=drawn.get_ls(), alpha=0.3)
    if band is not None:
        ax.fill_betweenx(
            amplitude, *scale * band.reshape(2, -1)[:, order], color=drawn.get_color(), alpha=0.2, linewidth=0
        )
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)
    return finish(ax, name, with_unit("RMS amplitude", curve.unit))
