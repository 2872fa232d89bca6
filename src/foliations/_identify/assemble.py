"""From fitted foliations to a model's record."""

from dataclasses import replace
from math import comb

import numpy as np

from .._algebra.encoder import Encoder
from .._algebra.polynomial import Polynomial
from .._analysis.checks import Doubt
from .._analysis.reduction import Reduction
from .._data.batch import Batch, spread
from .._data.dataset import Dataset
from .._exceptions import DataError
from .._fitting.foliation import Foliation
from .._fitting.gauss_newton import Fit
from .._fitting.losses import Residual
from .._fitting.main_foliation import Choice
from .._fitting.options import STARTS
from .._fitting.problem import Problem
from .._fitting.resampling import replicas
from .._linear.analysis import resampled_chart
from .._linear.regression import norms
from .._linear.spectrum import spectral_warnings
from .._model.record import Record
from .._model.summary import Summary
from .._records.prepared import Prepared
from .._types import Array

_NEAR_ZERO = 0.3  # of the largest size: data that reach below it show the linear limit
_GROSS, _COARSE, _SLIGHT = 0.5, 0.15, 0.04  # misses of the large motions that warn: always, beyond noise, if they grow
_TOP, _SMALL = 0.995, 0.2  # quantiles of the size: the largest motion but for outliers, and those near the noise
_ABOVE, _GROWN = 5.0, 3.0  # times the noise, and times the small motions' miss: more than noise ever gives
_RIVALLING = 0.3  # of a step's own decay: such a miss leaves room for the damping, and the frequency, to be off as much


def reduction_of(data: Dataset, problem: Problem, main: Foliation, others: list[Foliation]) -> Reduction:
    encoder, conjugate = main.encoder, main.polynomials[1]
    complement = Polynomial.stack([other.polynomials[0] for other in others], main.layout.basis) if others else None
    dimensions = tuple(map(len, main.layout.own_slots))
    support = _support(problem.batch, encoder, main.layout.own_slots)
    return Reduction(
        data.dt, data.rates, problem.linear.chart, encoder, conjugate, complement, None, dimensions, support
    )


def assemble(prepared: Prepared, problem: Problem, choice: Choice, others: list[Fit]) -> Record:
    data, fit, linear, layout = prepared.data, choice.fit, problem.linear, choice.fit.foliation.layout
    rest, terms = [other.foliation for other in others], fit.foliation.terms
    reduction = reduction_of(data, problem, fit.foliation, rest)
    held_out = None
    if choice.judged is not None and choice.held_out is not None:
        judged = choice.judged.foliation
        held_out = _mean_error(
            replace(reduction, encoder=judged.encoder, conjugate_map=judged.polynomials[1]), choice.held_out
        )
    dense = len(layout.encoder) == comb(problem.dimension + layout.encoder.order, problem.dimension)
    orbits = problem.residual(fit, problem.batch) if fit.loss.window else None
    summary = Summary(
        source="data",
        encoder=terms.name if terms else "linear" if layout.encoder.order == 1 else "dense" if dense else "weighted",
        encoder_order=reduction.encoder.order,
        map_order=layout.conjugate.order,
        harmonics=layout.basis.harmonics,
        converged=all(f.converged for f in (fit, *others)),
        complement_order=max((f.layout.encoder.order for f in rest), default=None),
        complement_map_order=max((f.layout.conjugate.order for f in rest), default=None),
        unknowns=fit.foliation.vector.size,
        pairs=data.pairs,
        loss="trajectory" if fit.loss.window else "step",
        window=fit.loss.window or None,
        noise=None if orbits is None else _noise(problem, orbits),
        penalty=fit.strength,
        steps=fit.steps,
        training_error=_mean_error(reduction, problem.batch),
        held_out_error=held_out,
        notes=(*linear.notes, *_fit_notes(prepared, problem)),
        history=data.span + 1 if prepared.windowed else 1,
    )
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
    except DataError as error:  # the model still predicts
        failures.append(str(error))
    unsound = [*linear.doubts, *_fit_warnings(problem, summary)]
    misfits = [] if orbits is None else _misfit_warnings(problem, orbits)
    warnings = (*unsound, *failures, *misfits, *spectral_warnings(record.spectrum, problem.modes, data.rates))
    cautions = [Doubt(j, 0.0, np.inf, text) for j in problem.modes for text in (*unsound, *misfits)]
    return replace(record, summary=replace(summary, warnings=warnings), doubts=tuple(cautions))


def with_replicas(record: Record, prepared: Prepared, problem: Problem, fits: list[Fit]) -> Record:
    """The record with other models that the same data could have given."""
    data, sample = prepared.data, prepared.sample
    share, rng = sample.pairs / data.pairs if prepared.plan.large else 1.0, np.random.default_rng(0)
    drawn = [replicas(problem, fit, share, data.span, rng) for fit in fits]
    copies = (reduction_of(data, problem, main, rest) for main, *rest in zip(*drawn, strict=True))
    support = record.reduction.support
    return replace(
        record, replicas=tuple(replace(c, chart=resampled_chart(c.chart, sample, rng), support=support) for c in copies)
    )


def _support(batch: Batch, encoder: Encoder, slots: tuple[tuple[int, ...], ...]) -> Array:
    """For each mode, the sizes of its coordinates between which there are enough samples."""
    z = encoder(batch.states, encoder.basis(batch.where))
    edge = min(max(1e-3, 10 / len(z)), 0.05)
    support = np.array([np.quantile(norms(z[:, slot]), (edge, 1 - edge)) for slot in slots])
    support[support[:, 0] < _NEAR_ZERO * support[:, 1], 0] = 0.0
    return support


def _mean_error(reduction: Reduction, batch: Batch) -> float:
    """The mean of `Model.errors` over a batch in frame coordinates."""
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
    return float(np.average(np.concatenate(errors), weights=batch.weights[np.concatenate([use for _, use in groups])]))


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
    if problem.options.encoder in STARTS and (not problem.others or problem.options.orders[0] == 1):
        notes.append(f"The encoder is linear here, so it has no {problem.options.encoder} terms.")
    if not problem.others and len(linear.spectrum.modes) > len(linear.slots):
        notes.append(
            "The data lie on the invariant manifold, so they say nothing about motion off it. The encoder is a "
            "linear projection, good only for states like those recorded."
        )
    elif problem.others and problem.linear_encoder:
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
        notes.append(f"The fit {reason}, so the model may be poor. Check model.errors(data), or try a lower order.")
    if not np.isfinite(summary.training_error or 0.0):
        notes.append("The fitted foliations do not meet in a steady state, so the model is unusable. Check the data.")
    decay = problem.decay
    error = summary.held_out_error or summary.training_error or 0.0
    if summary.loss == "step" and error > max(_RIVALLING * decay, 1e-4):
        notes.append(
            f"The model misses each step by {error:.1e} of the amplitude, while the mode decays by {decay:.1e}, so its "
            "exponent is uncertain. Runs that come closer to the steady state, or a higher order, would help; "
            "under noise, so would loss='trajectory'."
        )
    return notes
