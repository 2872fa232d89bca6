"""Identification from data: the paper's summary of steps."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._algebra.basis import Basis
from ._assemble import assemble, with_replicas
from ._checkpoint import keep_checkpoints
from ._data.batch import Batch
from ._data.passes import passes, require_client
from ._data.trajectories import Trajectories, require_trajectories
from ._exceptions import DataError, warn
from ._fitting.all_data import polish
from ._fitting.complement import fit_complement
from ._fitting.compressed import compress, compression_allowed
from ._fitting.main_foliation import fit_main, leaves_undetermined
from ._fitting.monitor import Monitor, Step
from ._fitting.options import Options
from ._fitting.problem import Problem
from ._fitting.sizes import require_room
from ._linear.analysis import LinearModel, analyse, find_state
from ._linear.spectrum import Spectrum, select_modes
from ._model.model import Model
from ._progress import Progress
from ._threads import limited

_SAMPLE_PAIRS = 2**17  # data up to this size are fitted in memory; larger ones start from a sample


def spectrum(
    data: Trajectories, *, harmonics: int | tuple[int, ...] | None = None, threads: int | None = None
) -> Spectrum:
    """A quick look at the modes, from a regression near the steady state. `identify` refines those it keeps."""
    options = Options(harmonics=harmonics)
    with limited(threads):
        data, batch, notes = _sample(data)
        state = find_state(data, batch, options.harmonics, notes)
        found = analyse(data, batch, state, options.harmonics is None, notes).spectrum
    for note in notes:
        warn(note)
    return found


def identify(
    data: Trajectories,
    *,
    modes: int | Sequence[int] = 0,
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
    """Identify a reduced order model. Every size that is left out is chosen from the data.

    Parameters
    ----------
    modes
        The mode or modes to keep, numbered from the slowest decay as `spectrum` prints them.
    order, harmonics
        The polynomials' degree, and the forcing's harmonics: a total order, or one limit for each frequency.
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
    require_client(client)
    display = Progress(progress)
    try:
        with limited(threads):
            data, sample, notes = _sample(data)
            compressible = compression_allowed(options, uncertainty, client is not None, data.pairs, _SAMPLE_PAIRS)
            problem = _linear_stage(data, sample, modes, options, Monitor(display, callback), notes)
            if checkpoint is not None:
                keep_checkpoints(checkpoint, data, problem, notes, compressible)
            choice = fit_main(problem)
            others = fit_complement(problem, choice.fit)
            if compressible:
                choice = compress(problem, choice)
            if client is not None or data.pairs > _SAMPLE_PAIRS:
                with passes(data._chunks(), client, threads) as over_all:
                    fit, *others = polish(problem, [choice.fit, *others], over_all)
                choice = replace(choice, fit=fit)
            record = assemble(data, problem, choice, others, notes)
            if uncertainty and not problem.monitor.stopped:
                record = with_replicas(record, data, sample, problem, [choice.fit, *others])
            problem.monitor.save(record)
    finally:
        display.close()
    for note in record.summary.warnings:
        warn(note)
    return Model(record)


def _sample(data: Trajectories) -> tuple[Trajectories, Batch, list[str]]:
    """The data with spikes repaired, the part of them that is held in memory, and warnings."""
    data, spikes = require_trajectories(data)._repaired()
    pairs = _SAMPLE_PAIRS if data.pairs <= _SAMPLE_PAIRS else _SAMPLE_PAIRS // 2
    notes = [f"{spikes} isolated spikes were replaced by values from their neighbours."] if spikes else []
    return data, data._sample(pairs, 2**12), notes


def _linear_stage(
    data: Trajectories, sample: Batch, modes: Any, options: Options, monitor: Monitor, notes: list[str]
) -> Problem:
    """Find the torus and its bundles, and move the sample to their frame."""
    state = find_state(data, sample, options.harmonics, notes)
    smallest = state.basis if options.harmonics is not None else Basis.build(state.basis.phases, 1)
    of_encoder, of_map = options.orders
    dimension = len(state.subspace.projection)
    plain = leaves_undetermined(len(np.unique(sample.runs)), options)
    if options.dense and of_encoder and not plain:  # refused before any costly work
        require_room(
            dimension, of_encoder, smallest.size, 1, sample.pairs, "encoder_order" if options.encoder_order else "order"
        )
    linear = analyse(data, sample, state, options.harmonics is None, notes)
    chosen = _chosen(linear, modes, notes)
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
    return Problem(batch, linear, chosen, data._rates * data.dt, bool(data._span), options, monitor)


def _chosen(linear: LinearModel, modes: Any, notes: list[str]) -> tuple[int, ...]:
    chosen = select_modes(linear.spectrum, modes)
    for j in chosen:
        if j >= len(linear.slots):
            raise DataError(
                f"modes: mode {j} does not move on its own in these data, so it cannot be fitted. Record runs that "
                f"excite it, or choose another:\n{linear.spectrum}"
            )
        if reason := linear.spectrum.modes[j].artefact:
            notes.append(f"Mode {j} looks like an artefact ({reason}), not a mode of the system.")
    return chosen
