"""Check the local map's bundles against the data: which are modes, how fast they decay, and how surely."""

from dataclasses import dataclass

import numpy as np

from .._algebra.norms import norms
from .._algebra.polynomial import Polynomial
from .._algebra.ranks import median, medians
from .._data.batch import Batch
from .._data.dataset import Dataset
from .._records.prepared import ECHO, Prepared
from .._types import Array
from .bundles import Bundle
from .chart import Chart
from .regression import unexplained
from .spectrum import Mode, exponent_of, ranking
from .torus import CLEAR, LocalMap

# Jackknife blocks, each of which costs a solve. They give a standard error to 1 / sqrt(2 * 15), about a fifth. Budget.
_BLOCKS = 16
# Residuals are not sensor noise if earlier ones predict a larger share of their energy. Empirical (states, decays).
_SYSTEMATIC_SHARE = 0.15
# An incoherent bundle is noise if its residuals exceed this share of its size. Empirical (states, decays).
_NOISE_RESIDUAL = 0.5
_NYQUIST_RESIDUAL = 0.1  # the same for a bundle at the Nyquist frequency, coherent or not. Empirical (states, decays).
_NOISE_COHERENCE = 0.3  # a bundle is incoherent below this correlation over a horizon. Empirical (states, decays).
_MODE_COHERENCE = 0.4  # above this one, its earlier samples serve as instruments. Empirical (states, decays).
# An instrument drops singular values below this share of the largest. Empirical (states).
_WEAK_INSTRUMENT = 1e-4
# Noise is no concern if each exponent's likely error is below both of these shares:
_PRECISE_DECAY = 0.03  # of its decay rate. Empirical (states).
_PRECISE_EXPONENT = 0.003  # of its modulus. Empirical (states).
# Noise below this share of the data's radius, such as that of single precision, moves no exponent. Empirical (states).
_NEGLIGIBLE_NOISE = 1e-6
# Among delays, a real mode with a smaller share of the motion's energy is a wandering offset. Empirical (decays).
_DRIFT_SHARE = 0.02
# The share of its mean variance that the noise's covariance gains in every direction. Empirical (states, decays).
_NOISE_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class _Instrument:
    """An instrumental variable for one mode's multiplier.

    Noise in the regressor looks like damping. An earlier sample, whose noise is independent, undoes that. Along a run
    the noise of successive steps then cancels, so this also shows a change with amplitude that single steps hide.
    """

    rows: Array  # where the steps start
    earlier: Array  # the terms a horizon before, conjugated and weighted
    terms: Array  # (terms, rows): the mode's coordinate, then its products with squared amplitudes

    def change(self, residual: Array, used: Array | slice = slice(None)) -> complex:
        """Returns the correction to the multiplier at rest, from the residual of the step into each row."""
        return complex(self._estimator(used)[0] @ residual[self.rows[used] + 1])

    def error(self, residual: Array, blocks: Array, gap: float) -> float:
        """Returns the likely error of `change`: its scatter between the rows' `blocks`, and the terms of second order.

        Those are the square of what the noise and the amplitudes each do, over the `gap` to the nearest resonance.
        """
        estimator = self._estimator(slice(None))
        steps = residual[self.rows + 1]
        coefficients = estimator @ steps
        influence = estimator[0] * (steps - coefficients @ self.terms)
        scatter = np.linalg.norm([np.bincount(blocks[self.rows], part) for part in (influence.real, influence.imag)])
        at_amplitude = self.earlier[0] @ steps / (self.earlier[0] @ self.terms[0] + 1e-300)
        return float(scatter + (abs(at_amplitude) + abs(at_amplitude - coefficients[0])) ** 2 / gap)

    def _estimator(self, used: Array | slice) -> Array:
        earlier = self.earlier[:, used]
        return np.linalg.pinv(earlier @ self.terms[:, used].T, _WEAK_INSTRUMENT) @ earlier


def examine(
    local: LocalMap, chart: Chart, bundles: list[Bundle], active: Batch, prepared: Prepared
) -> tuple[list[Mode], Array | None, Array, bool]:
    """Returns the bundles as modes, with artefacts marked, and what the residuals say about them.

    The other results are the decay rates' standard errors, if they could change the numbering; the covariance of the
    one-step residuals; and whether sensor noise may have left the exponents in error.
    """
    data = prepared.data
    horizon = prepared.plan.horizon
    values = local.basis(active.theta)
    x = active.states - values @ local.torus
    rows = active.followed()

    def residual_of(polynomial: Polynomial) -> Array:
        residual = np.empty_like(x)  # of the step into each row
        residual[1:] = x[1:] - local.radius * polynomial(x[:-1] / local.radius, values[:-1])
        residual[active.edges[:-1]] = 0.0
        return residual

    residual = residual_of(local.polynomial)
    mixes = _mixes(bundles)
    coordinates = mixes @ chart.frame(x, values).T
    residuals = mixes @ chart.frame(residual, values).T
    distance = norms(x) / local.radius
    sizes = norms(residual)[rows + 1] / local.radius
    noisy = prepared.plan.sensor_noise(local.floor, median(sizes[distance[rows] >= median(distance[rows])]))
    nonlinear = local.polynomial.coefficients[..., 1 + x.shape[1] :].any()
    early = active.followed(horizon)
    later = active.followed(horizon + 1)
    powers = np.abs(coordinates) ** 2
    powers /= powers.sum(0).mean() + 1e-300
    total = powers.sum(0)
    varied = prepared.plan.runs_scatter and not local.straight  # in a few runs, amplitude only stands for time
    modes = []
    instruments = {}
    for j, (bundle, z, e) in enumerate(zip(bundles, coordinates, residuals, strict=True)):
        a = z[early]
        b = z[early + horizon]
        value = bundle.value
        coherence = abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
        if noisy and coherence > _MODE_COHERENCE and len(later):
            terms = z * np.array([np.ones(len(z)), powers[j], total - powers[j]]) if varied else z[None]
            earlier = terms[:, later].conj() / (distance[later] ** 2 + (CLEAR * local.floor) ** 2 if nonlinear else 1.0)
            instruments[j] = _Instrument(later + horizon, earlier, terms[:, later + horizon])
            value += instruments[j].change(e)
        artefact = ""
        relative_residual = median(np.abs(e[rows + 1])) / (median(np.abs(z)) + 1e-300)
        # Noise gives a weak direction a multiplier of either sign, so one that alternates must be followed closely.
        if (
            coherence < _NOISE_COHERENCE
            and relative_residual > _NOISE_RESIDUAL
            or bundle.dimension == 1
            and value.real < 0
            and relative_residual > _NYQUIST_RESIDUAL
        ):
            artefact = "noise"
        elif data.span and bundle.dimension == 1 and np.mean(np.abs(z) ** 2) < _DRIFT_SHARE * np.mean(distance**2):
            artefact = "drift"
        modes.append(Mode(exponent_of(value, data.dt), bundle.dimension, artefact))
    # Sensor noise in one sample is undone by the next step, unlike the residuals of too low an order.
    twice = active.followed(2)
    carried = np.array([bundle.value for bundle in bundles])[:, None] * residuals[:, twice + 1]
    sign_correlation = np.sign((carried.conj() * residuals[:, twice + 2]).real).sum(1).min() / max(len(twice), 1)
    anticorrelated = sign_correlation < -ECHO and median(sizes) > _NEGLIGIBLE_NOISE
    blocks = _blocks(active, prepared.plan.runs_scatter)
    exponents = np.array([mode.exponent for mode in modes]) * data.dt
    gaps = np.where(np.eye(len(modes)), np.abs(exponents), np.abs(exponents - exponents[:, None])).min(1) + 1e-300
    allowed = np.minimum(_PRECISE_DECAY * np.abs(exponents.real), _PRECISE_EXPONENT * np.abs(exponents))
    precise = (
        j in instruments and instruments[j].error(e, blocks, gaps[j]) < allowed[j] for j, e in enumerate(residuals)
    )
    biased = anticorrelated and not (varied and all(precise))
    noise = _noise_shape(residual.take(rows + 1, 0), chart, data)
    # The error in a rate if every step's residual pushed it the same way.
    bounds = medians((np.abs(residuals[:, 1:]) / (np.abs(coordinates[:, :-1]) + 1e-300)).take(rows, 1)) / data.dt
    if not _ties_matter(modes, bounds):
        return modes, None, noise, biased

    def rates_of(polynomial: Polynomial, used: Array) -> Array:
        multipliers = _multipliers(bundles, local, polynomial, chart)
        if instruments:
            errors = mixes @ chart.frame(residual_of(polynomial), values).T
            for j, instrument in instruments.items():
                multipliers[j] += instrument.change(errors[j], used[instrument.rows])
        return np.array([exponent_of(value, data.dt).real for value in multipliers])

    fits, share = local.without_each(blocks)
    rates = [rates_of(polynomial, blocks != block) for block, polynomial in enumerate(fits)]
    variance = (1.0 if instruments else share) * (len(rates) - 1) * np.var(rates, 0)  # the jackknife
    apart = active.followed(horizon + 2) + 1
    predictable = 1 - unexplained(residual[apart], residual[apart + horizon + 1]) if len(apart) else 0.0
    if nonlinear and predictable > _SYSTEMATIC_SHARE + x.shape[1] / len(rows):
        variance += bounds**2  # terms that the map lacks bias every run alike, which no scatter shows
    return modes, np.sqrt(variance), noise, biased


def _mixes(bundles: list[Bundle]) -> Array:
    """Returns the rows that turn frame coordinates into each mode's complex one."""
    owners = np.repeat(np.arange(len(bundles)), [bundle.dimension for bundle in bundles])
    parts = np.concatenate([[1, 1j][: bundle.dimension] for bundle in bundles])
    return (owners == np.arange(len(bundles))[:, None]) * parts


def _noise_shape(residual: Array, chart: Chart, data: Dataset) -> Array:
    """Returns the noise's covariance up to a factor, for independent sensors with equally noisy delayed copies."""
    spread_by_channel = medians(np.abs(chart.lift @ residual.T)).reshape(-1, data.signals).max(0)
    per_channel = chart.projection * np.tile(spread_by_channel, len(data.offsets))
    covariance = per_channel @ per_channel.T
    unit = np.trace(covariance) / len(covariance) + 1e-300
    return covariance / unit + _NOISE_RIDGE * np.eye(len(covariance))


def _ties_matter(modes: list[Mode], bounds: Array) -> bool:
    """Whether errors as large as `bounds` would change the numbering."""
    untied = ranking(modes)
    tied = ranking(modes, bounds)
    return [j for j in untied if not modes[j].artefact] != [j for j in tied if not modes[j].artefact]


def _blocks(batch: Batch, whole_runs: bool) -> Array:
    """Returns each row's block. Residuals along a run are correlated, so runs stay whole if there are enough."""
    if whole_runs:
        return np.repeat(np.unique(batch.runs, return_inverse=True)[1] % _BLOCKS, batch.lengths)
    return np.arange(len(batch.states)) * _BLOCKS // len(batch.states)


def _multipliers(bundles: list[Bundle], local: LocalMap, other: Polynomial, chart: Chart) -> Array:
    """Returns the bundles' multipliers under a slightly different map, to first order and averaged over the phase."""
    frame = chart.frame.matrix_at_nodes
    mixes = _mixes(bundles)
    change = frame @ (other.matrix_at_nodes - local.polynomial.matrix_at_nodes) @ np.linalg.inv(frame)
    shifts = ((mixes @ change.mean(0)) * mixes.conj()).sum(1)
    return np.array([b.value + shift / b.dimension for b, shift in zip(bundles, shifts, strict=True)])
