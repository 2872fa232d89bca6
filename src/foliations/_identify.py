"""Identification from data: the paper's summary of steps."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._algebra.basis import Basis
from ._assemble import assemble, with_replicas
from ._assemble_laws import Ringdown, assemble_laws
from ._checkpoint import keep_checkpoints, keep_result
from ._data.passes import passes, require_client
from ._data.trajectories import Trajectories
from ._exceptions import DataError, warn
from ._fitting.all_data import polish
from ._fitting.complement import fit_complement
from ._fitting.compressed import compress, compression_allowed
from ._fitting.main_foliation import fit_main, leaves_undetermined
from ._fitting.monitor import Monitor, Step
from ._fitting.options import Options
from ._fitting.problem import Problem
from ._fitting.sizes import require_room
from ._linear.analysis import analyse
from ._linear.selection import Selection
from ._linear.spectrum import Spectrum
from ._model.model import Model
from ._model.record import Record
from ._plan import SAMPLE_PAIRS, Plan, Runs
from ._progress import Progress
from ._threads import limited
from ._verdict import disagreements, is_exact, with_findings


@dataclass(frozen=True)
class _Request:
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
    options = Options(harmonics=harmonics)
    doubts: list[str] = []
    with limited(threads):
        plan = Plan(data, options.harmonics, lambda _: False)
        if not plan.is_state and plan.ringdown is not None:
            return plan.ringdown.spectrum
        runs = plan.runs()
        found = analyse(runs.data, runs.sample, runs.state, options.harmonics is None, doubts).spectrum
    for doubt in doubts:
        warn(doubt)
    return found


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
    """Identify a reduced order model from clean runs or from a raw record. What is left out is chosen from the data.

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
    request = _Request(selection, options, Monitor(display, callback), uncertainty, threads, client, checkpoint)
    try:
        with limited(threads):
            plan = Plan(data, options.harmonics, lambda error: request.monitor.notify("amplitude laws", error))
            record = _best(plan, request)
            request.monitor.save(record)
    finally:
        display.close()
    for message in record.summary.warnings:
        warn(message)
    return Model(record)


def _best(plan: Plan, request: _Request) -> Record:
    """Polynomials where the channels are a state and the counted cycles bear them out. Otherwise amplitude laws."""
    state = plan.is_state
    if request.options.polynomial or state or plan.ringdown is None:
        try:
            record, exact = _polynomials(plan.runs(), request, plan.surveyed)
            record = with_findings(record, plan)
        except DataError:
            if request.options.polynomial or plan.ringdown is None:
                raise
        else:
            if request.monitor.stopped or exact or plan.ringdown is None:
                return record
            doubts, outdone = disagreements(record, plan.ringdown)
            if request.options.polynomial or not outdone and plan.ringdown.tells_apart(plan.ringdown.strong):
                return with_findings(replace(record, doubts=record.doubts + doubts), None, doubts)
    assert plan.ringdown is not None
    record = _laws(plan.ringdown, request, state)
    return with_findings(record, plan, record.doubts)


def _laws(ringdown: Ringdown, request: _Request, state: bool) -> Record:
    """One foliation for each mode, with a narrow filter for its encoder and an amplitude law for its map."""
    chosen = request.selection.among(ringdown.spectrum, len(ringdown.modes), ringdown.strong[0])
    if request.checkpoint is not None and request.monitor.writer is None:
        keep_result(request.checkpoint, ringdown.raw, chosen, request.monitor)
    record = assemble_laws(ringdown, chosen, state, request.uncertainty)
    if request.monitor.stopped:
        doubt = "The fit was stopped before it converged, so modes may be missing, and the model may be poor."
        return replace(record, summary=replace(record.summary, converged=False, warnings=(doubt,)))
    return record


def _polynomials(runs: Runs, request: _Request, judged: bool) -> tuple[Record, bool]:
    """The paper's summary of steps."""
    data, client = runs.data, request.client
    compressible = compression_allowed(
        request.options, request.uncertainty, client is not None, data.pairs, SAMPLE_PAIRS
    )
    problem, doubts = _linear_stage(runs, request)
    if request.checkpoint is not None:
        keep_checkpoints(request.checkpoint, runs, problem, doubts, compressible)
    choice = fit_main(problem)
    others = fit_complement(problem, choice.fit)
    if compressible:
        choice = compress(problem, choice)
    if client is not None or not runs.whole:
        with passes(data._chunks(), client, request.threads) as over_all:
            fit, *others = polish(problem, [choice.fit, *others], over_all)
        choice = replace(choice, fit=fit)
    record = assemble(runs, problem, choice, others, doubts)
    if request.uncertainty and not problem.monitor.stopped:
        record = with_replicas(record, data, runs.sample, problem, [choice.fit, *others])
    return record, judged and is_exact(problem, choice.fit)


def _linear_stage(runs: Runs, request: _Request) -> tuple[Problem, list[str]]:
    """Find the torus and its bundles, and move the sample to their frame. Also returns any reasons for doubt."""
    data, sample, state, options = runs.data, runs.sample, runs.state, request.options
    smallest = state.basis if options.harmonics is not None else Basis.build(state.basis.phases, 1)
    of_encoder, of_map = options.orders
    dimension = len(state.subspace.projection)
    plain = leaves_undetermined(len(np.unique(sample.runs)), options)
    if options.dense and of_encoder and not plain:  # refused before any costly work
        require_room(
            dimension, of_encoder, smallest.size, 1, sample.pairs, "encoder_order" if options.encoder_order else "order"
        )
    doubts: list[str] = []
    linear = analyse(data, sample, state, options.harmonics is None, doubts)
    chosen = request.selection.among(linear.spectrum, len(linear.slots), 0)
    own, size = sum(len(linear.slots[j]) for j in chosen), linear.chart.basis.size
    for name, variables, order in (
        (
            "encoder_order" if options.encoder_order else "order",
            dimension,
            of_encoder if options.dense and not plain else None,
        ),
        ("map_order" if options.map_order else "order", own, of_map),
        ("complement_map_order", 2, options.complement_map_order),
    ):
        if order:
            require_room(variables, order, size, len(chosen), sample.pairs, name)
    batch = replace(sample, states=linear.chart(sample.states, sample.where))
    return Problem(batch, linear, chosen, data._rates * data.dt, bool(data._span), options, request.monitor), doubts
