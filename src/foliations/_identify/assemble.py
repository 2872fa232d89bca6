"""From fitted foliations to a model's record."""

from dataclasses import replace
from math import comb

import numpy as np

from .._algebra.encoder import Encoder
from .._algebra.polynomial import Polynomial
from .._analysis.checks import Doubt
from .._analysis.reduction import Part, Reduction
from .._data.batch import Batch, spread
from .._data.dataset import Dataset
from .._exceptions import DataError
from .._fitting.foliation import Foliation
from .._fitting.gauss_newton import Fit
from .._fitting.losses import WILD, Residual
from .._fitting.main_foliation import Choice, one_size_larger
from .._fitting.options import STARTS
from .._fitting.problem import Problem
from .._fitting.resampling import replicas
from .._linear.analysis import resampled_chart
from .._linear.regression import norms
from .._linear.spectrum import Spectrum, spectral_warnings
from .._model.record import Record
from .._model.summary import Summary
from .._records.prepared import Prepared
from .._types import Array
from .hulls import with_hulls

_NEAR_ZERO = 0.3  # of the largest size: data that reach below it show the linear limit
_GROSS, _COARSE, _SLIGHT = 0.5, 0.15, 0.04  # misses of the large motions that warn: always, beyond noise, if they grow
_TOP, _SMALL = 0.995, 0.2  # quantiles of the size: the largest motion but for outliers, and those near the noise
_ABOVE, _GROWN = 5.0, 3.0  # times the noise, and times the small motions' miss: more than noise ever gives
_DISPUTED = 0.05  # of a decay rate: a difference that matters in a damping ratio
_RIVALLING = 0.3  # of a step's own decay: such a miss leaves room for the damping, and the frequency, to be off as much


def reduction_of(data: Dataset, problem: Problem, mains: list[Foliation], others: list[Foliation]) -> Reduction:
    """The bare polynomials."""
    parts = tuple(
        Part(
            main.encoder, main.polynomials[1], None, tuple(map(len, main.layout.own_slots)),
            _support(problem.batch, main.encoder, main.layout.own_slots),
            tuple(map(problem.modes.index, main.layout.modes)),
        )
        for main in mains
    )  # fmt: skip
    complement = Polynomial.stack([other.polynomials[0] for other in others], mains[0].layout.basis) if others else None
    return Reduction(data.dt, data.rates, problem.linear.chart, parts, complement, None)


def assemble(
    prepared: Prepared, problem: Problem, choices: list[Choice], others: list[Fit], focus: Batch | None = None
) -> Record:
    """`focus` is the sample that was fitted, if that holds more of the large motions than the problem's even one."""
    data, linear, fits = prepared.data, problem.linear, [choice.fit for choice in choices]
    reduction = reduction_of(data, problem, [fit.foliation for fit in fits], [other.foliation for other in others])
    orbits = [problem.residual(fit, problem.batch) if fit.loss.window else None for fit in fits]
    errors, rows, each = _errors(reduction, problem.batch)
    if focus is not None and focus is not problem.batch:
        _, rows, each = _errors(reduction, focus)
    reduction = with_hulls(reduction, focus or problem.batch, rows, each)
    summary = _summary(prepared, problem, reduction, choices, others, orbits[0], errors)
    channels = data.channels[: data.signals] if prepared.windowed else data.channels
    record = Record(
        reduction, problem.modes, linear.spectrum, channels, summary, tuple(data.offsets.tolist()),
        windowed=prepared.windowed, extent=np.ptp(prepared.sample.states, axis=0) / np.sqrt(8),
    )  # fmt: skip
    failures = []
    if data.parameter.size:
        record = replace(record, span=data.parameter_span, trends=linear.trends)
    try:
        fixed = record.at(np.zeros(data.parameter.shape[1])) if record.span else record.with_fitted_exponents()
        record = replace(record, spectrum=fixed.spectrum)
    except DataError as failure:  # the model still predicts
        failures.append(str(failure))
    unsound = [*linear.doubts, *_fit_warnings(problem, summary)]
    cautions = [Doubt(j, 0.0, np.inf, text) for j in problem.modes for text in unsound]
    for part, choice, residual in zip(problem.parts, choices, orbits, strict=True):
        error = summary.held_out_error or errors if len(choices) == 1 else _own_error(reduction, problem, choice)
        misfits = _step_warnings(part, error) if residual is None else _misfit_warnings(part, residual)
        cautions += [Doubt(j, 0.0, np.inf, text) for j in part.modes for text in misfits]
        if residual is None and not misfits:
            cautions += _disputed_rates(part, record.spectrum, error)
    warnings = (*(doubt.reason for doubt in cautions), *failures)
    warnings = (*dict.fromkeys(warnings), *spectral_warnings(record.spectrum, problem.modes, data.rates))
    return replace(record, summary=replace(summary, warnings=warnings), doubts=tuple(cautions))


def _summary(
    prepared: Prepared, problem: Problem, reduction: Reduction, choices: list[Choice], others: list[Fit],
    orbits: Residual | None, error: float,
) -> Summary:  # fmt: skip
    """Orders are the largest among the foliations. The kind of encoder and the loss are the first one's."""
    fits, held_out = [choice.fit for choice in choices], None
    fit, layout, terms = fits[0], fits[0].foliation.layout, fits[0].foliation.terms
    if choices[0].held_out is not None:
        held_out = _errors(_as_judged(reduction, choices), choices[0].held_out)[0]
    dense = len(layout.encoder) == comb(problem.dimension + layout.encoder.order, problem.dimension)
    return Summary(
        source="data",
        encoder=terms.name if terms else "linear" if layout.encoder.order == 1 else "dense" if dense else "weighted",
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
        noise=None if orbits is None else _noise(problem, orbits),
        penalty=fit.strength,
        steps=sum(f.steps for f in fits),
        training_error=error,
        held_out_error=held_out,
        notes=(*problem.linear.notes, *_fit_notes(prepared, problem), *_made_up_notes(choices)),
        history=prepared.data.span + 1 if prepared.windowed else 1,
    )


def _made_up_notes(choices: list[Choice]) -> list[str]:
    if not (filled := [choice for choice in choices if choice.made_up]):
        return []
    modes = sorted(j for choice in filled for j in choice.fit.foliation.layout.modes)
    return [
        f"The fit of mode {', '.join(map(str, modes))} also saw {filled[0].made_up:,} short runs, simulated from "
        "starts between yours, which lowered its error on held-out data."
    ]


def _as_judged(reduction: Reduction, choices: list[Choice]) -> Reduction:
    """With the fits that have not seen the held-out data."""
    judged = [(choice.judged or choice.fit).foliation for choice in choices]
    pairs = zip(reduction.parts, judged, strict=True)
    return replace(
        reduction, parts=tuple(p._replace(encoder=f.encoder, conjugate_map=f.polynomials[1]) for p, f in pairs)
    )


def _own_error(reduction: Reduction, problem: Problem, choice: Choice) -> float:
    alone = reduction.alone(problem.modes.index(choice.fit.foliation.layout.modes[0]))[0]
    return _errors(alone, problem.batch)[0]


def with_replicas(record: Record, prepared: Prepared, problem: Problem, mains: list[Fit], others: list[Fit]) -> Record:
    """The record with other models that the same data could have given."""
    data, sample, count = prepared.data, prepared.sample, len(mains)
    share, rng = sample.pairs / data.pairs if prepared.plan.large else 1.0, np.random.default_rng(0)
    drawn = [
        replicas(problem, one_size_larger(p, fit), share, 0.05 if fit.foliation.terms else 0.2, rng)
        for p, fit in zip(problem.parts, mains, strict=True)
    ]
    drawn += [replicas(problem, fit, share, 10.0, rng) for fit in others]
    copies = []
    for fits in zip(*drawn, strict=True):
        copy = reduction_of(data, problem, list(fits[:count]), list(fits[count:]))
        parts = (
            new._replace(support=own.support) for new, own in zip(copy.parts, record.polynomials.parts, strict=True)
        )
        copies.append(replace(copy, chart=resampled_chart(copy.chart, sample, rng), parts=tuple(parts)))
    return replace(record, replicas=tuple(copies))


def _support(batch: Batch, encoder: Encoder, slots: tuple[tuple[int, ...], ...]) -> Array:
    """For each mode, the sizes of its coordinates between which there are enough samples."""
    z = encoder(batch.states, encoder.basis(batch.where))
    edge = min(max(1e-3, 10 / len(z)), 0.05)
    support = np.array([np.quantile(norms(z[:, slot]), (edge, 1 - edge)) for slot in slots])
    support[support[:, 0] < _NEAR_ZERO * support[:, 1], 0] = 0.0
    return support


def _errors(reduction: Reduction, batch: Batch) -> tuple[float, Array, Array]:
    """The mean of `Model.errors` over a batch in frame coordinates, then the rows that were used, and their errors."""
    rows, phases = batch.followed(), len(reduction.rates)
    rows = rows[spread(len(rows), 2**15)]
    if batch.where.shape[1] > phases:  # a few parameter values stand for the rest
        values = np.unique(batch.where[rows, phases:], axis=0)
        groups = [
            (reduction.at(v), rows[(batch.where[rows, phases:] == v).all(1)]) for v in values[spread(len(values), 25)]
        ]
    else:
        groups = [(reduction, rows)]
    errors = [
        part.frame_error(batch.states[use], batch.states[use + 1], batch.where[use, :phases]) for part, use in groups
    ]
    error, used = np.concatenate(errors), np.concatenate([use for _, use in groups])
    large = norms(batch.states[used]) > 1  # out there, the hull will hold a wild polynomial
    return float(np.average(np.where(large, np.minimum(error, WILD), error), weights=batch.weights[used])), used, error


def _noise(problem: Problem, residual: Residual) -> float:
    """The RMS noise of a channel that would explain the trajectory misses."""
    from scipy.special import gammaincinv

    chart = problem.linear.chart
    level = np.median(residual.error**2) / (2 * gammaincinv(residual.miss.shape[1] / 2, 0.5))
    to_user = chart.lift @ np.linalg.inv(chart.frame.matrix[0])
    return float(np.sqrt(level * np.trace(to_user @ residual.loss.noise @ to_user.T) / problem.dimension))


def _misfit_warnings(problem: Problem, residual: Residual) -> list[str]:
    """Noise is alike at all amplitudes, so misses that grow with the motion are the model's."""
    size, miss = norms(residual.z), norms(residual.miss)
    large, small = size > np.quantile(size, _TOP) / 2, size < np.quantile(size, _SMALL)
    share = np.sqrt((miss[large] ** 2).sum() / ((size[large] ** 2).sum() + 1e-300))
    gross = share > _GROSS or share > _COARSE and miss[large].mean() > _ABOVE * problem.linear.floor
    if not (gross or share > _SLIGHT and small.any() and miss[large].mean() > _GROWN * miss[small].mean()):
        return []
    return [
        f"The model misses the large motions by {share:.0%}, which noise does not explain, so its backbone is "
        "doubtful. The order may be too low, or the data may hold a mode close in frequency: try a longer embedding."
    ]


def _fit_notes(prepared: Prepared, problem: Problem) -> list[str]:
    notes, linear, delays = [], problem.linear, prepared.data.offsets
    if prepared.windowed:
        notes.append(
            f"The channels are not a full state, so {len(delays)} copies, {delays[1]} samples apart, stand for it."
        )
    if problem.options.encoder in STARTS and (not problem.parts[0].others or problem.options.orders[0] == 1):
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


def _fit_warnings(problem: Problem, summary: Summary) -> list[str]:
    linear = problem.linear
    notes = [
        f"Mode {j} looks like an artefact ({reason}), not a mode of the system."
        for j in problem.modes
        if (reason := linear.spectrum.modes[j].artefact)
    ]
    if not summary.converged:
        reason = "was stopped before it converged" if problem.monitor.stopped else "did not converge"
        remedy = "let it finish" if problem.monitor.stopped else "try a lower order"
        notes.append(f"The fit {reason}, so the model may be poor. Check model.errors(data), or {remedy}.")
    if not np.isfinite(summary.training_error or 0.0):
        notes.append("The fitted foliations do not meet in a steady state, so the model is unusable. Check the data.")
    return notes


def _disputed_rates(problem: Problem, fitted: Spectrum, error: float) -> list[Doubt]:
    """Where the linear stage finds another decay rate, and the fit misses by enough to be the one that is wrong."""
    doubts = []
    for j in problem.modes:
        linear, own = (-spectrum.modes[j].exponent.real for spectrum in (problem.linear.spectrum, fitted))
        if min(abs(own - linear), error / (fitted.dt or 1.0)) > _DISPUTED * abs(own):
            text = (
                f"The decay rate of mode {j} is {own:.3g} in the model, but {linear:.3g} in a fit close to the steady "
                "state, so its exponent is uncertain. Longer runs, in which the other modes die down, would help."
            )
            doubts.append(Doubt(j, 0.0, np.inf, text))
    return doubts


def _step_warnings(problem: Problem, error: float) -> list[str]:
    if not error > max(_RIVALLING * problem.decay, 1e-4):
        return []
    return [
        f"The model misses each step by {error:.1e} of the amplitude, while the mode decays by {problem.decay:.1e}, so "
        "its exponent is uncertain. Runs that come closer to the steady state, or a higher order, would help; "
        "under noise, so would loss='trajectory'."
    ]
