"""A decoder fitted to the samples themselves, where they lie on the manifold.

V = 0 fixes the manifold from the steady state outwards. On a limit cycle that is an extrapolation, while the data
trace the manifold itself.
"""

from dataclasses import replace

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._algebra.region import ValidRegion, enclosing_gauge
from ..._data.batch import ranges, spread
from ..._linear.regression import Regression, lightest_columns
from ..._records.prepared import Prepared
from ..._reduced.polynomial.model import PolynomialModel
from ..request import Candidate

_ROWS = 8000  # most samples in the regression. Budget.
_ROWS_A_TERM = 12  # least samples for each of its terms. Empirical (simulations).
_MOST_TERMS = 600  # in the regression. Budget.
_TOP_ORDER = 13  # the decoder's highest degree. Empirical (simulations).
_DEGREE_COST = 0.25  # what a degree costs when `lightest_columns` weighs it against harmonics. Empirical (simulations).
_CLOSEST = 1e-4  # samples nearer the manifold than this share of the data's size count alike. Empirical (simulations).
_DIED_DOWN = 0.01  # the other modes must fall to this share of their first size within a run. Empirical (simulations).
_STILL_LARGE = 0.3  # the kept modes must by then still have this share of theirs. Empirical (simulations).
_MARGIN = 1.2  # the decoder's region of validity, over the extent of the data. Empirical (simulations).
# The share of the squared residuals that a term must remove, times the count of samples. It is above 1 because
# residuals along a run are correlated. Empirical (simulations).
_TERM_PRICE = 4


def decoder_can_be_fitted(candidate: Candidate, prepared: Prepared) -> bool:
    """Whether the model is one foliation, whose motion is still large when the other modes have died down."""
    record = candidate.record
    dt = prepared.data.dt
    reduction = record.reduction
    alone = isinstance(reduction, PolynomialModel) and len(reduction.parts) == 1 and not reduction.explicit
    decay = min((-mode.exponent.real for mode in record.left_out), default=0.0)
    if not alone or record.span is not None or decay * dt * prepared.sample.lengths.max() < -np.log(_DIED_DOWN):
        return False
    growth = min(record.spectrum.modes[j].exponent.real for j in record.modes)
    return growth / decay > np.log(_STILL_LARGE) / -np.log(_DIED_DOWN)


def with_fitted_decoder(candidate: Candidate, prepared: Prepared) -> Candidate:
    """The candidate with a decoder from regression, for a single foliation that leaves modes out.

    Each sample is weighted by how far those modes have died down.
    """
    record = candidate.record
    batch = prepared.sample
    reduction = record.reduction
    assert isinstance(reduction, PolynomialModel)
    rows = spread(len(batch.states), _ROWS)
    theta = batch.theta[rows]
    age = ranges(0 * batch.lengths, batch.lengths)[rows]
    xi = reduction.chart(batch.states[rows], theta)
    z = reduction.encode_frame(xi, theta)
    basis = reduction.only.encoder.basis
    decay = min(-mode.exponent.real for mode in record.left_out) * prepared.data.dt
    values = basis(theta)
    costs = np.ones(z.shape[1])
    most = min(_MOST_TERMS, len(rows) // _ROWS_A_TERM)
    monomials = Monomials.weighted(costs, _TOP_ORDER, most)
    columns = lightest_columns(monomials, basis, _DEGREE_COST * costs, most)
    columns = columns[np.argsort(monomials.degree[columns[:, 1]], kind="stable")]
    start = 1.0
    floor = _CLOSEST
    for _ in range(2):  # the residuals then show how far off the runs start, and the noise
        weight = 1 / (floor**2 + (start * np.exp(-decay * age)) ** 2)
        decoder = _worthwhile(Regression.build(monomials, basis, columns, z, values, xi, weight), len(rows))
        residual = norms(xi - decoder(z, values))
        start = float(residual[age <= age.min()].max())
        floor = max(float(np.median(residual)), _CLOSEST)
    region = ValidRegion.of(decoder, enclosing_gauge(z), z, values, _MARGIN)

    def decoding(model: PolynomialModel) -> PolynomialModel:
        return replace(model, complement=None, complement_region=None, decoder=decoder, decoder_region=region)

    note = "The runs settle on the manifold, so the decoder was fitted to them."
    summary = replace(record.summary, notes=(*record.summary.notes, note), complement_order=None)
    bootstrap = tuple(decoding(other) for other in record.bootstrap if isinstance(other, PolynomialModel))
    record = replace(record, reduction=decoding(reduction), bootstrap=bootstrap, summary=summary)
    rehearsal = decoding(candidate.rehearsal) if isinstance(candidate.rehearsal, PolynomialModel) else None
    return replace(candidate, record=record, rehearsal=rehearsal)


def _worthwhile(fit: Regression, samples: int) -> Polynomial:
    """The regression's solution, cut off at the degree that minimises an information criterion."""
    degree = fit.monomials.degree[fit.columns[:, 1]]
    counts = np.searchsorted(degree, np.arange(1, degree.max() + 1), "right")
    prices = np.log(fit.nested_sums()[counts - 1]) + _TERM_PRICE * counts / samples
    return fit.only(np.arange(counts[prices.argmin()])).solve()
