"""The steps of the method, in the order of "Summary of ROM identification" in arXiv:2403.14514."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._analysis.doubts import Doubt
from ..._data.passes import passes
from ..._data.runs import sample_runs
from ..._linear.analysis import LinearModel
from ..._model.record import Record
from ..._records.prepared import Prepared
from ..._solver.monitor import STOPPED
from ..request import Candidate, Request
from .added_terms import with_compressed_terms
from .all_data import polish
from .assemble import assemble, before_held_out, resampled
from .complement import fit_complement
from .fit import Fit
from .foliation import Foliation, Layout
from .losses import Fade, Loss
from .main_foliation import Choice, fit_main
from .pose import pose
from .problem import Problem

JOURNALLED = (Fade, Fit, Foliation, Layout, Loss)  # what the results of the method's stages are made of
# The forecast error beyond the noise, as a share of the motion, that excuses an unconverged fit; it puts the decay rate
# within about 3%. Empirical (states).
_HARMLESS_ERROR = 0.01
_HELD_OUT = 16  # most runs that are handed to the judge. Budget.


def fit_foliations(prepared: Prepared, linear: LinearModel, request: Request) -> Candidate:
    # 1. The sample moves to the frame of the torus's bundles.
    problem = pose(prepared, linear, request.selection, request.options, request.monitor)
    request.monitor.so_far = partial(_so_far, prepared, problem)
    try:
        # 2. A foliation (U, R) for each kept mode or resonant group.
        choices = [fit_main(part) for part in problem.parts]
        # 3. That of the other modes, (V, S), for the manifold.
        others = fit_complement(problem, choices[0].fit)
        if request.options.encoder == "compressed":
            choices = [with_compressed_terms(*pair) for pair in zip(problem.parts, choices, strict=True)]
        if prepared.plan.large or request.client is not None:
            notify = partial(request.monitor.heartbeat, "all data")
            with passes(prepared.data.chunks(), request.client, request.threads, notify) as over_all:
                fits = polish(problem, [choice.fit for choice in choices], others, over_all)
            choices = [replace(choice, fit=fit) for choice, fit in zip(choices, fits, strict=False)]
            others = fits[len(choices) :]
    finally:
        request.monitor.so_far = None
    # 4. The model, which finds its manifold, normal form and backbones when they are asked for.
    reduction, record = assemble(prepared, problem, choices, others)
    if request.uncertainty and not problem.monitor.stopped:
        mains = [choice.fit for choice in choices]
        record = replace(record, bootstrap=resampled(reduction, prepared, problem, mains, others))
    candidate = Candidate(record, _ignored(problem), frail=_unconverged(record))
    held = choices[0].held_out
    if held is None or not prepared.plan.spares_runs:
        return candidate
    runs = sample_runs(prepared.data, _HELD_OUT, np.unique(held.runs))
    return replace(candidate, rehearsal=before_held_out(reduction, choices), held_out=tuple(runs))


def _unconverged(record: Record) -> tuple[tuple[Doubt, float], ...]:
    """The doubts about an unconverged fit, each with the forecast error from which it applies.

    Under noise a fit can crawl on at no gain to the model, so the forecasts decide whether that matters.
    """
    if record.summary.converged:
        return ()
    reason = "the fit did not converge, and its forecasts miss by more than the noise. Try a lower order"
    return tuple((Doubt(j, 0.0, np.inf, reason), _HARMLESS_ERROR) for j in record.modes)


def linear_model(prepared: Prepared, linear: LinearModel, request: Request) -> Candidate:
    """The candidate of the linear stage alone, with the spectrum just as that stage finds it."""
    problem = pose(prepared, linear, request.selection, request.options, request.monitor)
    mains = [Choice(replace(part.linear_fit(part.modes), converged=True), None, None) for part in problem.parts]
    others = [replace(problem.linear_fit((j,)), converged=True) for j in problem.others]
    record = assemble(prepared, problem, mains, others)[1]
    summary = replace(record.summary, warnings=problem.linear.doubts)
    return Candidate(replace(record, spectrum=problem.linear.spectrum, summary=summary))


def _so_far(prepared: Prepared, problem: Problem) -> Record:
    current = problem.monitor.current
    mains = [current.get(part.modes) or part.linear_fit(part.modes) for part in problem.parts]
    others = [current.get((j,)) or problem.linear_fit((j,)) for j in problem.others]
    choices = [Choice(replace(main, converged=False), None, None) for main in mains]
    record = assemble(prepared, problem, choices, others)[1]
    doubts = tuple(Doubt(j, 0.0, np.inf, STOPPED) for j in record.modes)
    return replace(record, summary=replace(record.summary, warnings=(STOPPED,)), doubts=doubts)


def _ignored(problem: Problem) -> tuple[str, ...]:
    unforced = () if len(problem.rotation) else ("harmonics",)
    return unforced + (() if problem.others else ("encoder_order", "complement_order", "complement_map_order"))
