"""From runs of a state to a candidate with one map for all the modes."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.passes import passes
from ..._data.runs import sample_runs
from ..._exceptions import DataError
from ..._linear.analysis import LinearModel
from ..._linear.selection import Selection
from ..._linear.spectrum import Spectrum
from ..._records.prepared import ECHO, Prepared
from ..._solver.monitor import Monitor
from ..._types import Array
from ..request import Candidate, Request
from .all_data import polish
from .assemble import assemble, linear_stage, reduction_of
from .modes import Modes, modes_of
from .regression import evaluate
from .search import JointFit, Sizes, search

_FEWEST_PAIRS = 100  # with fewer pairs of samples nothing can be held out. Empirical (simulations).
_HELD_OUT = 16  # most runs that are handed to the judge. Budget.
# Separate foliations are good enough if their forecast error is under this share of the motion. Empirical (states).
_AMPLE_ERROR = 1e-4
_EXACT_DATA_ERROR = _AMPLE_ERROR / 10  # the joint map's error below which the data count as exact. Empirical (states).
# The factor by which separate foliations must also beat the plain cubic, whose error is known only roughly.
# Empirical (states).
_CUBIC_MARGIN = 3.0
# A forecast error beyond the noise, as a share of the motion, that leaves no room for a forcing.
# Empirical (simulations).
_FOLLOWING_ERROR = 0.03


class Joint:
    """One search serves as a candidate and as a linear stage. It runs when either is first asked for."""

    def __init__(self, prepared: Prepared, noise: Array, monitor: Monitor) -> None:
        """`noise` is each channel's variance."""
        self._prepared = prepared
        self._noise = noise
        self._monitor = monitor
        self._found: dict[Sizes, tuple[JointFit, Modes] | DataError] = {}
        self._linear: LinearModel | None = None

    @staticmethod
    def suits(prepared: Prepared) -> bool:
        """Whether the runs may be states of one unforced system, each sample with noise of its own."""
        data = prepared.data
        return not (len(data.rates) or data.parameter.size or data.span) and prepared.sample.pairs >= _FEWEST_PAIRS

    def _searched(self, sizes: Sizes | None = None) -> tuple[JointFit, Modes]:
        sizes = sizes or Sizes()
        if sizes not in self._found:
            try:
                fit = search(self._prepared, self._noise, sizes, self._monitor)
                self._found[sizes] = fit, modes_of(fit, self._prepared.data.dt)
            except DataError as error:
                self._found[sizes] = error
            except np.linalg.LinAlgError:
                self._found[sizes] = DataError("data do not determine a map. Check that the channels move.")
        found = self._found[sizes]
        if isinstance(found, DataError):
            raise found
        return found

    def follows_the_runs(self) -> bool:
        """Whether the map forecasts held-out runs as far as chaos allows, so that only their state moves them."""
        try:
            fit = self._searched()[0]
        except DataError:
            return False
        variance = fit.runs.whole.states.var(0).sum()
        noise = self._noise @ (fit.runs.coordinates.projection**2).sum(0) / variance
        allowed = _FOLLOWING_ERROR**2 + 2 * min(noise, _FOLLOWING_ERROR)
        # A few runs have only short stretches held out, over which a weak forcing does not show.
        whole = 0.0 if fit.solved is None else fit.solved.at.value / len(fit.z) / variance
        return bool(whole < allowed and (fit.chaotic or fit.trial.error**2 < allowed))

    def linear_stage(self) -> LinearModel:
        if self._linear is None:
            self._linear = linear_stage(self._prepared, *self._searched())
        return self._linear

    def smoothed(self) -> Prepared:
        """The sample with its noise taken out by the map's own orbits."""
        fit = self._searched()[0]
        if fit.solved is None:
            return self._prepared
        rest = np.zeros((len(fit.z), 0)) if fit.graph is None else evaluate(fit.graph, fit.z)
        coordinates = fit.runs.coordinates
        z = np.c_[fit.z, rest]
        sample = replace(fit.runs.whole, states=coordinates.mean + z @ coordinates.lift[:, : z.shape[1]].T)
        return replace(self._prepared, sample=sample, plan=replace(self._prepared.plan, large=False))

    def covers(self, selection: Selection) -> bool:
        """Whether the user has asked for every mode that the search finds."""
        try:
            modes = self._searched()[1]
            return len(selection.among(Spectrum(modes.modes, None), modes.count, 0)) == modes.count
        except DataError:
            return False

    def _as_asked(self, request: Request) -> tuple[JointFit, Modes]:
        """The fit and its modes at the sizes that the user asked for.

        Auxiliary coordinates come only with `modes="all"`. A user who names the modes expects just their coordinates.
        """
        sizes = Sizes(None, request.options.orders[1], request.options.loss)
        fit, modes = self._searched(sizes)
        if not request.selection.everything and modes.dimension < fit.step.outputs:
            return self._searched(sizes._replace(rank=modes.dimension))
        return fit, modes

    def aim_of_foliations(self, request: Request) -> float | None:
        """The forecast error at which separate foliations are good enough, if they can reach it at all.

        They can only where the modes are the whole state, and the data are exact.
        """
        try:
            fit, modes = self._as_asked(request)
        except DataError:
            return None
        separable = modes.count > 1 and modes.dimension == fit.step.outputs and fit.trial.error < _EXACT_DATA_ERROR
        return min(_AMPLE_ERROR, fit.cubic / _CUBIC_MARGIN) if separable else None

    def candidate(self, request: Request) -> Candidate:
        prepared = self._prepared
        fit, modes = self._as_asked(request)
        if (prepared.plan.large or request.client is not None) and not self._monitor.stopped:
            notify = partial(self._monitor.heartbeat, "all data")
            with passes(prepared.data.chunks(), request.client, request.threads, notify) as over_all:
                fit = polish(fit, over_all)
            modes = modes_of(fit, prepared.data.dt)
        record = assemble(prepared, fit, modes, request.uncertainty)
        candidate = Candidate(record, ("harmonics",), noise=_white_residuals(fit))
        if not prepared.plan.spares_runs or fit.step is fit.trial.step:
            return candidate
        rehearsal = reduction_of(fit, modes, fit.trial.step, fit.trial.graph.polynomial, prepared.data.dt)
        runs = sample_runs(prepared.data, _HELD_OUT, np.unique(fit.runs.held.runs))
        return replace(candidate, rehearsal=rehearsal, held_out=tuple(runs))


def _white_residuals(fit: JointFit) -> Array | None:
    """Each channel's variance in the residuals of the fitted orbits, if those are white."""
    if fit.solved is None:
        return None
    residual = fit.solved.at.residual
    windows = fit.solved.at.windows
    if np.vdot(residual[1:], residual[:-1]) > ECHO * np.vdot(residual, residual):
        return None
    return ((residual @ fit.runs.coordinates.lift[:, : residual.shape[1]].T) ** 2).sum(0) / windows.pairs
