"""From fitted foliations to a model's record."""

from dataclasses import replace
from math import comb

import numpy as np

from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._analysis.doubts import Doubt
from ..._data.batch import Batch, spread
from ..._data.dataset import Dataset
from ..._exceptions import DataError
from ..._linear.analysis import resampled_chart
from ..._linear.spectrum import Spectrum, named, resonances
from ..._model.record import Record
from ..._model.summary import Summary
from ..._records.prepared import Prepared
from ..._reduced.polynomial.model import Part, PolynomialModel, support_of
from ..._types import Array
from .fit import Fit
from .foliation import Foliation
from .losses import WILD, Iterate
from .main_foliation import Choice, one_size_larger
from .problem import Problem
from .regions import with_regions
from .resampling import bootstrap

# Two estimates of a decay rate that differ by more than this share of it raise a doubt. Empirical (states).
_DISPUTED = 0.05
# The slack of conjugate gradients in a bootstrap fit, as a factor on their tolerance:
_MAIN_SLACK = 0.2  # for a polynomial (U, R). Empirical (states).
_COMPRESSED_SLACK = 0.05  # for one with compressed terms. Empirical (states).
_COMPLEMENT_SLACK = 10.0  # for (V, S). Empirical (states).
_ERROR_ROWS = 2**15  # most pairs over which the mean error is taken. Budget.
_ERROR_PARAMETERS = 25  # most parameter values over which it is taken. Budget.


def reduction_of(data: Dataset, problem: Problem, mains: list[Foliation], others: list[Foliation]) -> PolynomialModel:
    """The model of the fitted polynomials, as yet without regions of validity."""
    batch = problem.batch
    parts = tuple(
        Part(
            main.encoder, main.polynomials[1], None, tuple(map(len, main.layout.own_slots)),
            support_of(main.encoder(batch.states, main.encoder.basis(batch.theta)), main.layout.own_slots),
            tuple(map(problem.modes.index, main.layout.modes)),
        )
        for main in mains
    )  # fmt: skip
    complement = Polynomial.stack([other.polynomials[0] for other in others], mains[0].layout.basis) if others else None
    return PolynomialModel(data.dt, data.rates, problem.linear.chart, parts, complement, None)


def assemble(
    prepared: Prepared, problem: Problem, choices: list[Choice], others: list[Fit]
) -> tuple[PolynomialModel, Record]:
    data = prepared.data
    linear = problem.linear
    fits = [choice.fit for choice in choices]
    reduction = reduction_of(data, problem, [fit.foliation for fit in fits], [other.foliation for other in others])
    error, rows, each = _errors(reduction, problem.batch)
    reduction = with_regions(reduction, problem.batch, rows, each)
    summary = _summary(prepared, problem, reduction, choices, others, error)
    channels = data.channels[: data.signals] if prepared.windowed else data.channels
    record = Record(
        reduction, problem.modes, linear.spectrum, channels, summary, tuple(data.offsets.tolist()),
        windowed=prepared.windowed, extent=np.ptp(prepared.sample.states, axis=0) / np.sqrt(8),
    )  # fmt: skip
    failures = []
    middle = reduction.at(np.zeros(data.parameter.shape[1])) if data.parameter.size else reduction
    if not np.isfinite(middle.torus(middle.grid.nodes)).all():
        failures.append(
            "The fitted foliations do not meet in a steady state, so the model is unusable. Check the data."
        )
    if data.parameter.size:
        record = replace(record, span=data.parameter_span, trends=linear.trends)
    try:
        fixed = record.at(np.zeros(data.parameter.shape[1])) if record.span else record.with_fitted_exponents()
        record = replace(record, spectrum=fixed.spectrum)
    except DataError as failure:  # the model still predicts
        failures.append(str(failure))
    unsound = [*linear.doubts, *_fit_warnings(problem)]
    doubts = tuple(Doubt(j, 0.0, np.inf, text) for j in problem.modes for text in unsound)
    doubts += _disputed_rates(problem, record.spectrum, summary)
    warnings = (
        *dict.fromkeys(doubt.reason for doubt in doubts),
        *failures,
        *resonances(record.spectrum, problem.modes, data.rates),
    )
    return reduction, replace(record, summary=replace(summary, warnings=warnings), doubts=doubts)


def _summary(
    prepared: Prepared, problem: Problem, reduction: PolynomialModel, choices: list[Choice], others: list[Fit],
    error: float,
) -> Summary:  # fmt: skip
    """Summarise the fits. Orders are the largest among the foliations; the encoder and the loss are the first's."""
    fits = [choice.fit for choice in choices]
    fit = fits[0]
    layout = fit.foliation.layout
    terms = fit.foliation.terms
    held_out = None
    if choices[0].held_out is not None:
        held_out = _errors(before_held_out(reduction, choices), choices[0].held_out)[0]
    dense = len(layout.encoder) == comb(problem.dimension + layout.encoder.order, problem.dimension)
    if terms:
        encoder = terms.name
    elif layout.encoder.order == 1:
        encoder = "linear"
    else:
        encoder = "dense" if dense else "weighted"
    return Summary(
        source="data",
        encoder=encoder,
        encoder_order=max(part.encoder.order for part in reduction.parts),
        map_order=max(part.conjugate_map.order for part in reduction.parts),
        harmonics=max(part.encoder.basis.harmonics for part in reduction.parts),
        converged=all(f.converged for f in (*fits, *others)),
        complement_order=max((f.foliation.layout.encoder.order for f in others), default=None),
        complement_map_order=max((f.foliation.layout.conjugate.order for f in others), default=None),
        unknowns=sum(f.foliation.vector.size for f in fits),
        pairs=prepared.data.pairs,
        loss="trajectory" if fit.loss.window else "step",
        window=fit.loss.window or None,
        noise=_noise(problem, problem.iterate(fit, problem.batch)) if fit.loss.window else None,
        penalty=fit.strength,
        steps=sum(f.steps for f in fits),
        training_error=error,
        held_out_error=held_out,
        notes=(*problem.linear.notes, *_fit_notes(prepared, problem)),
        history=prepared.data.span + 1 if prepared.windowed else 1,
    )


def before_held_out(reduction: PolynomialModel, choices: list[Choice]) -> PolynomialModel:
    """The model with each (U, R) as it stood before it was fitted to the held-out data."""
    judged = [(choice.judged or choice.fit).foliation for choice in choices]
    pairs = zip(reduction.parts, judged, strict=True)
    return replace(
        reduction, parts=tuple(p._replace(encoder=f.encoder, conjugate_map=f.polynomials[1]) for p, f in pairs)
    )


def resampled(
    reduction: PolynomialModel, prepared: Prepared, problem: Problem, mains: list[Fit], others: list[Fit]
) -> tuple[PolynomialModel, ...]:
    """Other models that the same data could have given."""
    data = prepared.data
    sample = prepared.sample
    count = len(mains)
    share = sample.pairs / data.pairs if prepared.plan.large else 1.0
    rng = np.random.default_rng(0)
    drawn = []
    for part, fit in zip(problem.parts, mains, strict=True):
        slack = _COMPRESSED_SLACK if fit.foliation.terms else _MAIN_SLACK
        drawn.append(bootstrap(problem, one_size_larger(part, fit), share, slack, rng))
    drawn += [bootstrap(problem, fit, share, _COMPLEMENT_SLACK, rng) for fit in others]
    copies = []
    for fits in zip(*drawn, strict=True):
        copy = reduction_of(data, problem, list(fits[:count]), list(fits[count:]))
        parts = (new._replace(support=own.support) for new, own in zip(copy.parts, reduction.parts, strict=True))
        copies.append(replace(copy, chart=resampled_chart(copy.chart, sample, rng), parts=tuple(parts)))
    return tuple(copies)


def _errors(reduction: PolynomialModel, batch: Batch) -> tuple[float, Array, Array]:
    """The mean of `Model.errors` over a batch in frame coordinates, then the rows that were used, and their errors."""
    rows = batch.followed()
    rows = rows[spread(len(rows), _ERROR_ROWS)]
    if batch.parameters.size:  # a few parameter values stand for the rest
        values = np.unique(batch.parameters[rows], axis=0)
        groups = [
            (reduction.at(v), rows[(batch.parameters[rows] == v).all(1)])
            for v in values[spread(len(values), _ERROR_PARAMETERS)]
        ]
    else:
        groups = [(reduction, rows)]
    errors = [part.frame_error(batch.states[use], batch.states[use + 1], batch.phases[use]) for part, use in groups]
    error = np.concatenate(errors)
    used = np.concatenate([use for _, use in groups])
    error = np.where(np.isfinite(error), error, WILD)
    large = norms(batch.states[used]) > 1  # out there, the region of validity will bound a diverging polynomial
    return float(np.where(large, np.minimum(error, WILD), error).mean()), used, error


def _noise(problem: Problem, iterate: Iterate) -> float:
    """The RMS noise of a channel that would explain the residuals of the trajectory loss."""
    from scipy.special import gammaincinv

    chart = problem.linear.chart
    level = np.median(iterate.error**2) / (2 * gammaincinv(iterate.residual.shape[1] / 2, 0.5))
    to_user = chart.lift @ np.linalg.inv(chart.frame.matrix[0])
    return float(np.sqrt(level * np.trace(to_user @ iterate.loss.noise @ to_user.T) / problem.dimension))


def _fit_notes(prepared: Prepared, problem: Problem) -> list[str]:
    notes = []
    linear = problem.linear
    delays = prepared.data.offsets
    if prepared.windowed:
        notes.append(
            f"The channels are not a full state, so {len(delays)} copies, {delays[1]} samples apart, stand for it."
        )
    if problem.options.encoder == "compressed" and (not problem.parts[0].others or problem.options.orders[0] == 1):
        notes.append(f"The encoder is linear here, so it has no {problem.options.encoder} terms.")
    shared = [group for group in problem.groups if len(group) > 1]
    notes += [f"Modes {', '.join(map(str, group))} act on each other, and share one foliation." for group in shared]
    if not problem.parts[0].others and len(linear.spectrum.modes) > len(linear.slots):
        notes.append(
            "The data lie on the invariant manifold, so they say nothing about motion off it. The encoder is a "
            "linear projection, good only for states like those recorded."
        )
    elif problem.parts[0].others and problem.linear_encoder:
        notes.append(
            "One or two runs cannot show how the modes act on each other, so the encoder is linear and the "
            "backbone includes the other modes' effect in these runs. Record more runs, started differently."
        )
    return notes


def _fit_warnings(problem: Problem) -> list[str]:
    linear = problem.linear
    notes = []
    artefacts = {j: linear.spectrum.modes[j].artefact for j in problem.modes if linear.spectrum.modes[j].artefact}
    if artefacts:
        reasons = ", ".join(dict.fromkeys(artefacts.values()))
        notes.append(
            f"What is kept as {named(artefacts)} looks like an artefact ({reasons}), not a mode of the system."
        )
    return notes


def _disputed_rates(problem: Problem, fitted: Spectrum, summary: Summary) -> tuple[Doubt, ...]:
    """Doubts about decay rates on which the linear stage disagrees, if the one-step error could account for that.

    Forecasts cannot show this in runs that are much shorter than the decay.
    """
    error = (summary.held_out_error or summary.training_error or 0.0) / (fitted.dt or 1.0)
    rates = {
        j: (-fitted.modes[j].exponent.real, -problem.linear.spectrum.modes[j].exponent.real) for j in problem.modes
    }
    disputed = [j for j, (own, linear) in rates.items() if min(abs(own - linear), error) > _DISPUTED * abs(own)]
    own, linear = (", ".join(f"{rates[j][k]:.3g}" for j in disputed) for k in (0, 1))
    text = (
        f"The decay rate of {named(disputed)} is {own} in the model, but {linear} in a fit close to the steady state, "
        "so it is uncertain. Longer runs would help, in which the other modes die down; under noise, so would "
        "loss='trajectory'."
    )
    return tuple(Doubt(j, 0.0, np.inf, text) for j in disputed if summary.loss == "step")
