"""Identification from data: prepare, fit candidates, judge them, and give the verdict."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from .._data.dataset import Dataset
from .._data.passes import require_client
from .._data.trajectories import Trajectories, dataset_of
from .._exceptions import warn_each
from .._linear.selection import Selection
from .._linear.spectrum import Spectrum
from .._methods.request import Options, Request
from .._model.model import Model
from .._progress import Progress
from .._solver.monitor import Monitor, Step
from .._threads import limited
from .._work import counted
from .checkpoint import keep_checkpoints
from .driven import DrivenRoute
from .free.candidates import FreeRoute
from .judge import simplest_of_the_best
from .route import Route, judged_candidates
from .verdict import findings, with_verdict
from .widen import in_users_terms


def spectrum(
    data: Trajectories, *, harmonics: int | tuple[int, ...] | None = None, threads: int | None = None
) -> Spectrum:
    """Take a quick look at the modes, without fitting a nonlinear model. `identify` refines those that it keeps.

    Parameters
    ----------
    data : Trajectories
        The runs, from `read` or from arrays.
    harmonics : int or tuple of int, optional
        The harmonics of the forcing, as a total order or as one limit for each frequency.
    threads : int, optional
        The most threads to use. The default is Numba's setting.

    Returns
    -------
    Spectrum
        The modes, which print as a table.

    Raises
    ------
    DataError
        If the data hold no mode.

    Warns
    -----
    FoliationWarning
        If the motion is not free, or if a strong peak belongs to no mode.

    Examples
    --------
    >>> fl.spectrum(fl.systems.hammer_test()).hertz.round().tolist()
    [32.0, 87.0, 143.0]
    """
    request = Request(Selection("all"), Options(harmonics=harmonics), Monitor(Progress(False), None))
    with limited(threads):
        route = _route_of(dataset_of(data), request)
        first = judged_candidates(route, request, first_look=True)[-1]
        found = findings(route, first, forecasts=False)
    warn_each([*found.unsound, *found.warnings])
    return replace(first.candidate.record.spectrum, time_unit=route.recording.data.time_unit)


def identify(
    data: Trajectories,
    *,
    modes: int | str | Sequence[int | str] | None = None,
    near: float | str | Sequence[float | str] | None = None,
    order: int | None = None,
    harmonics: int | tuple[int, ...] | None = None,
    encoder: str = "auto",
    loss: str = "auto",
    encoder_order: int | None = None,
    map_order: int | None = None,
    complement_order: int | None = None,
    complement_map_order: int | None = None,
    uncertainty: bool = False,
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Model:
    """Identify a reduced order model from runs of a state, a raw record or a test with measured inputs.

    Every option that is left out is chosen from the data. The result's `summary.forecast_error` says how well it
    forecasts whole runs, `summary.warnings` gives the reasons for doubt, and `summary.notes` says what was done.

    Parameters
    ----------
    data : Trajectories
        The runs, from `read` or from arrays.
    modes : int, str or sequence of them, optional
        The modes to keep, by the numbers that `spectrum` gives them, by names such as "42Hz", or "all". The default is
        the one that decays slowest, passing over any that a raw record barely shows. Under measured inputs it is all.
    near : float, str or sequence of them, optional
        In place of `modes`, keep the mode nearest each of these frequencies. A number is in radians per unit time.
    order : int, optional
        The degree of the polynomials. An order, an `encoder` or loss="step" rules out amplitude laws.
    harmonics : int or tuple of int, optional
        The harmonics of the forcing, as a total order or as one limit for each frequency.
    encoder : {"auto", "dense", "weighted", "compressed"}
        Whether the encoder has every monomial, those that matter most, or hierarchical Tucker tensors. "auto" is
        dense if an order is given or the state is small, and otherwise weighted.
    loss : {"auto", "step", "trajectory"}
        "step" is the loss in equation (32) of arXiv:2403.14514. "trajectory" follows orbits, and suits sensor noise.
    encoder_order, map_order, complement_order, complement_map_order : int, optional
        Separate orders for the paper's U, R, V and S. They take precedence over `order`.
    uncertainty : bool
        Whether to bootstrap the fit too, so that `Model.backbone` can give confidence bands.
    threads : int, optional
        The most threads to use. The default is Numba's setting.
    client : dask.distributed.Client, optional
        A cluster on whose workers the passes over all the data run.
    checkpoint : str or path-like, optional
        A file that always holds the model so far. The same call with the same file resumes from it.
    callback : callable, optional
        It is called after each step, with an object that has the step's `number`, `stage` and `error`. Returning True
        stops the fit.
    progress : bool, optional
        Whether to show progress on standard error. By default only long fits on a terminal show it.

    Returns
    -------
    Model
        The simplest of the candidate models that forecasts the runs as well as any.

    Raises
    ------
    DataError
        If an argument is unusable, or if there is nothing to find, as in noise or a steady sine.
    TooLargeError
        If the sizes that were asked for would not fit in memory.

    Warns
    -----
    FoliationWarning
        Once for each reason to doubt the model. The same texts are in `summary.warnings`.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> model.spectrum.hertz.round().tolist()
    [32.0, 87.0, 143.0]
    >>> model.summary.forecast_error < 0.02, model.summary.warnings
    (True, ())
    """
    options = Options(order, harmonics, encoder_order, map_order, complement_order, complement_map_order, encoder, loss)
    selection = Selection.of(modes, near, dataset_of(data).time_unit)
    require_client(client)
    display = Progress(progress)
    request = Request(selection, options, Monitor(display, callback), uncertainty, threads, client)
    with limited(threads), closing(display), counted(request.monitor.count):
        # 1. Prepare: repair faults, find the free motion, and see whether the channels are a state.
        route = _route_of(dataset_of(data), request)
        if checkpoint is not None:
            keep_checkpoints(checkpoint, route.recording, request)
        # 2. Fit candidates, each from its linear stage, until one forecasts the runs to within their noise.
        judged = judged_candidates(route, request)
        # 3. Keep the simplest that forecasts as well as any.
        best = simplest_of_the_best(judged)
        # 4. The same error is the verdict, with what the residuals look like.
        record = with_verdict(route, best, request)
        request.monitor.save(record)
    warn_each(list(record.summary.warnings))
    return Model(in_users_terms(record, route.recording))


def _route_of(data: Dataset, request: Request) -> Route:
    return FreeRoute(data, request) if data.inputs is None else DrivenRoute(data, request)
