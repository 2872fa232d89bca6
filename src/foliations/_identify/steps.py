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
    """A quick look at the modes. `identify` refines those it keeps. Both warn if the motion is not free."""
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
    """Identify a reduced order model from clean runs, a raw record or a driven test. What is left out is chosen.

    `model.summary.forecast_error` says how well it forecasts whole runs, `model.summary.warnings` gives reasons for
    doubt, and `model.summary.notes` says what was done. Where there is nothing to find, it raises `DataError`.

    Parameters
    ----------
    modes
        The mode or modes to keep, by the numbers that `spectrum` gives them, by names such as "42Hz", or "all". By
        default the one that decays slowest, passing over any that a raw record barely shows. Under measured inputs,
        all by default.
    near
        In place of `modes`: keep the mode nearest each of these frequencies, in radians per unit time.
    order, harmonics
        The polynomials' degree, and the forcing's harmonics: a total order, or one limit for each frequency.
        An order, an encoder or loss="step" rules out amplitude laws.
    encoder
        "dense" (every monomial), "weighted" (those that matter most), "compressed" (hierarchical Tucker
        tensors) or "auto": dense if an order is given, else dense or weighted, by the size.
    loss
        "step" (the paper's), "trajectory" (for sensor noise) or "auto".
    encoder_order, map_order, complement_order, complement_map_order
        Separate orders for the paper's U, R, V and S. They take precedence over `order`.
    uncertainty
        Also resample the fit, so that `Model.backbone` can give confidence bands.
    threads
        The most threads to use. By default, Numba's setting.
    client
        A `dask.distributed.Client`, on whose workers the passes over all the data run.
    checkpoint
        A file that always holds the model so far. The same call with the same file resumes from it.
    callback
        Called after each step with its `number`, `stage` and `error`. Returning True stops the fit.
    progress
        Show progress on standard error. By default, only for long fits on a terminal.
    """
    options = Options(order, harmonics, encoder_order, map_order, complement_order, complement_map_order, encoder, loss)
    selection = Selection.of(modes, near, dataset_of(data).time_unit)
    require_client(client)
    display = Progress(progress)
    request = Request(selection, options, Monitor(display, callback), uncertainty, threads, client)
    with limited(threads), closing(display):
        # 1. Prepare: repair faults, find the free motion, and see whether the channels are a state.
        route = _route_of(dataset_of(data), request)
        if checkpoint is not None:
            keep_checkpoints(checkpoint, route.recording, request)
        # 2. Fit candidates, each from its linear stage, until one forecasts the runs to within their noise.
        judged = judged_candidates(route, request)
        # 3. Keep the simplest that forecasts as well as any.
        best = simplest_of_the_best(judged)
        # 4. The same error is the verdict, with what the misses look like.
        record = with_verdict(route, best, request)
        request.monitor.save(record)
    warn_each(list(record.summary.warnings))
    return Model(in_users_terms(record, route.recording))


def _route_of(data: Dataset, request: Request) -> Route:
    return FreeRoute(data, request) if data.inputs is None else DrivenRoute(data, request)
