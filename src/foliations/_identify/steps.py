"""Identification from data: the paper's summary of steps."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._data.dataset import Dataset
from .._data.passes import passes, require_client
from .._data.trajectories import Trajectories, dataset_of
from .._exceptions import DataError, warn
from .._fitting.added_terms import with_terms
from .._fitting.all_data import polish
from .._fitting.complement import fit_complement
from .._fitting.driven import fit_driven
from .._fitting.focus import focused
from .._fitting.gauss_newton import Fit
from .._fitting.main_foliation import fit_main
from .._fitting.monitor import Monitor, Step
from .._fitting.options import Options
from .._fitting.pose import pose
from .._fitting.problem import Problem
from .._fitting.starts import with_more_starts
from .._linear.analysis import State, analyse
from .._linear.selection import Selection
from .._linear.spectrum import Spectrum
from .._model.model import Model
from .._model.record import Record
from .._progress import Progress
from .._records.components import Components
from .._records.excitation import read_excitation
from .._records.prepared import Prepared
from .._threads import limited
from .assemble import assemble, with_replicas
from .assemble_driven import assemble_driven
from .assemble_laws import assemble_laws
from .checkpoint import keep_checkpoints, keep_result
from .ringdown import Ringdown
from .route import Route
from .verdict import disagreements, is_exact, with_doubts, with_notes
from .widen import widened


@dataclass(frozen=True)
class Request:
    """What the user asked of `identify`."""

    selection: Selection
    options: Options
    monitor: Monitor
    uncertainty: bool = False
    threads: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None


def spectrum(
    data: Trajectories, *, harmonics: int | tuple[int, ...] | None = None, threads: int | None = None
) -> Spectrum:
    """A quick look at the modes. `identify` refines those it keeps."""
    if dataset_of(data).inputs is not None:  # under a strong input, a linear fit would give shifted modes
        return identify(data, harmonics=harmonics, threads=threads, progress=False).spectrum
    with limited(threads):
        route = Route(dataset_of(data), Options(harmonics=harmonics).harmonics, lambda _: False)
        if not route.is_state and route.ringdown is not None:
            return replace(route.ringdown.spectrum, time_unit=route.data.time_unit)
        linear = analyse(*route.prepared())
    for doubt in linear.doubts:
        warn(doubt)
    return replace(linear.spectrum, time_unit=route.data.time_unit)


def identify(
    data: Trajectories,
    *,
    modes: int | Sequence[int] | str | None = None,
    near: float | Sequence[float] | None = None,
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

    `model.summary.notes` says what was done to a raw record, and `model.summary.warnings` gives reasons for doubt.

    Parameters
    ----------
    modes
        The mode or modes to keep, numbered from the slowest decay as `spectrum` prints them, or "all". By default
        the slowest, passing over any that a raw record barely shows.
    near
        In place of `modes`: keep the mode nearest each of these frequencies, in radians per unit time.
    order, harmonics
        The polynomials' degree, and the forcing's harmonics: a total order, or one limit for each frequency.
        An order, an encoder or loss="step" rules out amplitude laws.
    encoder
        "dense" (every monomial), "weighted" (those that matter most), "compressed" (hierarchical Tucker
        tensors) or "auto": dense if an order is given, else the best on held-out data.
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
    selection = Selection.of(modes, near)
    require_client(client)
    display = Progress(progress)
    request = Request(selection, options, Monitor(display, callback), uncertainty, threads, client, checkpoint)
    try:
        with limited(threads):
            dataset = dataset_of(data)
            record = _with_units(
                _free(dataset, request) if dataset.inputs is None else _driven(dataset, request), dataset
            )
            request.monitor.save(record)
    finally:
        display.close()
    for message in record.summary.warnings:
        warn(message)
    return Model(record)


def _with_units(record: Record, data: Dataset) -> Record:
    spectrum = replace(record.spectrum, time_unit=data.time_unit)
    return replace(record, units=data.units * (len(record.channels) // data.signals), spectrum=spectrum)


def _free(data: Dataset, request: Request) -> Record:
    route = Route(data, request.options.harmonics, lambda error: request.monitor.notify("amplitude laws", error))
    return widened(_best(route, request), route.components)


def _driven(data: Dataset, request: Request) -> Record:
    """Under measured inputs: one map for all the modes, fitted for its simulation error."""
    order, excitation = request.options.driven_order, read_excitation(data)
    if request.checkpoint is not None:
        keep_result(request.checkpoint, data, excitation.sample.states, (order,), request.monitor)
    fit = fit_driven(excitation.sample, order, request.monitor)
    return assemble_driven(data, excitation, fit, request.selection, request.uncertainty)


def _best(route: Route, request: Request) -> Record:
    """Polynomials where the channels are a state and the record bears them out. Otherwise amplitude laws."""
    asked = request.options.polynomial
    if asked or route.is_state or route.ringdown is None:
        try:
            record, problem, fits = _polynomials(*route.prepared(), route.components, request)
        except DataError:
            if asked or route.ringdown is None:
                raise
        else:
            record = with_notes(record, route)
            if request.monitor.stopped or not route.surveyed:
                return record
            if all(map(is_exact, problem.parts, fits)) or route.ringdown is None:
                return record
            doubts, outdone = disagreements(record, route.ringdown)
            if asked or not outdone and route.tells_modes_apart:
                return with_doubts(record, doubts)
    assert route.ringdown is not None
    return with_notes(_laws(route.ringdown, request, route.is_state and route.tells_modes_apart), route)


def _polynomials(
    prepared: Prepared, state: State, components: Components | None, request: Request
) -> tuple[Record, Problem, list[Fit]]:
    """The paper's summary of steps."""
    # 1. The torus and its bundles, whose frame the sample is moved to.
    problem = pose(prepared, state, request.selection, request.options, request.monitor)
    if request.checkpoint is not None:
        keep_checkpoints(request.checkpoint, prepared, problem, components)
    # 2. A foliation (U, R) for each kept mode or resonant group. 3. That of the others, (V, S), for the manifold.
    shared = prepared.plan.large or request.client is not None
    with passes(prepared.data.chunks() if shared else [], request.client, request.threads) as over_all:
        focuses = [focused(p, over_all, prepared.data.pairs) if prepared.plan.large else p for p in problem.parts]
        choices = [fit_main(focus) for focus in focuses]
        others = fit_complement(problem, choices[0].fit)
        choices = [with_terms(focus, choice) for focus, choice in zip(focuses, choices, strict=True)]
        if shared:
            fits = polish(problem, [*(choice.fit for choice in choices), *others], focuses, over_all)
            choices, others = [replace(c, fit=f) for c, f in zip(choices, fits, strict=False)], fits[len(choices) :]
    choices = with_more_starts(problem, choices)
    # 4. The model, which finds its manifold, normal form and backbones when they are asked for.
    record, mains = assemble(prepared, problem, choices, others, focuses[0].batch), [choice.fit for choice in choices]
    if request.uncertainty and not problem.monitor.stopped:
        record = with_replicas(record, prepared, problem, mains, others)
    return record, problem, mains


def _laws(ringdown: Ringdown, request: Request, state: bool) -> Record:
    """One foliation for each mode, with a narrow filter for its encoder and an amplitude law for its map."""
    chosen = request.selection.among(ringdown.spectrum, len(ringdown.modes), ringdown.strong[0])
    if request.checkpoint is not None and request.monitor.writer is None:
        keep_result(request.checkpoint, ringdown.raw.data, ringdown.raw.survey.runs[0].T, chosen, request.monitor)
    record = assemble_laws(ringdown, chosen, state, request.uncertainty)
    if request.monitor.stopped:
        doubt = "The fit was stopped before it converged, so modes may be missing, and the model may be poor."
        record = replace(record, summary=replace(record.summary, converged=False, warnings=(doubt,)))
    return with_doubts(record, [doubt for j in chosen for doubt in ringdown.doubts(j)])
