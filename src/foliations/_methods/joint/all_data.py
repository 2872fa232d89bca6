"""The joint map on data larger than the sample. Its coordinates and its size stay the sample's."""

from dataclasses import replace

import numpy as np

from ..._algebra.polynomial import Polynomial
from ..._data.batch import Batch
from ..._data.passes import Pass, Stopped
from ..._solver.all_data import OnSample, on_all_data
from ..._types import Array
from .coordinates import Coordinates
from .orbits import DAMPING, Orbits
from .regression import Normal, normal_matrix
from .search import JointFit
from .trials import leading


def polish(fit: JointFit, over_all: Pass) -> JointFit:
    return _regressed(fit, over_all) if fit.solved is None else _along_orbits(fit, over_all)


def _step_sums(batch: Batch, argument: tuple[Coordinates, int, int]) -> Array:
    coordinates, rank, order = argument
    z = leading(coordinates(batch), rank).states
    rows = batch.followed()
    return normal_matrix(z[rows], z[rows + 1], order)


def _regressed(fit: JointFit, over_all: Pass) -> JointFit:
    rank = fit.step.outputs
    order = fit.step.order
    try:
        normal = Normal.of_sums(fit.z, over_all(_step_sums, (fit.runs.coordinates, rank, order)), rank)
    except Stopped:
        return fit
    return replace(fit, step=normal.fit(order, fit.trial.ridge) or fit.step)


def _orbit_sums(batch: Batch, argument: tuple[Coordinates, Polynomial, int]) -> Array:
    """The count of the samples, their loss, and its gradient."""
    coordinates, step, window = argument
    if not batch.pairs:
        return np.zeros(2 + step.coefficients.size)
    at = Orbits.closest(step, leading(coordinates(batch), step.outputs).cut(window))
    return np.r_[len(at.z), at.value, at.rough_gradient()]


def _along_orbits(fit: JointFit, over_all: Pass) -> JointFit:
    solved = fit.solved
    assert solved is not None
    at = solved.at
    window = int(solved.at.windows.lengths.max()) - 1
    sketch = at.sketch() if solved.sketch is None else solved.sketch
    sample: OnSample[Orbits] = OnSample(len(at.z), at.variance, solved.penalty, lambda _: sketch, Orbits.aimed, DAMPING)
    end = on_all_data(at, sample, lambda at: over_all(_orbit_sums, (fit.runs.coordinates, at.step, window)))
    at = Orbits(end.at.step, end.at.starts, at.windows)
    return replace(fit, step=at.step, solved=replace(solved, at=at), changes=np.sqrt(end.share) * fit.changes)
