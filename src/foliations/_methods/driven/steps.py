"""From signals and their measured inputs to candidates: a linear model, and one with nonlinear feedback."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.dataset import Dataset
from ..._data.passes import passes
from ..._exceptions import DataError, listed
from ..._linear.realisation import members
from ..._linear.spectrum import Spectrum, named, ranking
from ..._model.record import Record
from ..._model.summary import Summary
from ..._records.excitation import read_excitation
from ..._reduced.feedback.model import FeedbackModel
from ..._types import Array
from ..request import Candidate, Request
from .all_data import polish
from .assemble import Modal, about_rest, dimensions_of, finished
from .descent import Solved
from .integrators import without_integrators
from .listing import lost_peak, modes_of, out_of_band
from .sample import Sample
from .search import Search
from .stages import Trial
from .start import plain_sample

_IGNORED = ("harmonics", "encoder", "encoder_order", "complement_order", "complement_map_order")
# An operating point below this share of an input's RMS variation is only a load cell's offset. Empirical (shaker).
_LEAST_OPERATING_POINT = 0.1


class Driven:
    """Makes the linear and the nonlinear candidate from one search."""

    def __init__(self, data: Dataset, request: Request) -> None:
        assert data.inputs is not None
        self._data = data
        self._request = request
        self._names = data.inputs.names
        self._excitation = read_excitation(data)
        batch, self._sums = without_integrators(self._excitation.sample, self._excitation.at_rest)
        sample = plain_sample(batch, self._excitation.at_rest, tuple(self._sums.signals.tolist()))
        self._search = Search(sample, request.options.orders[1], request.monitor)
        self._held_out = self._excitation.runs(self._search.unseen)

    @property
    def has_feedback(self) -> bool:
        return self._search.nonlinear is not None

    @property
    def linear_error(self) -> float:
        """The plain linear model's simulation error on windows, as a share of the motion."""
        return float(np.exp(self._search.plain.score / 2))

    def linear(self) -> Candidate:
        return self._candidate(self._search.linear)

    def nonlinear(self) -> Candidate:
        assert self._search.nonlinear is not None
        return self._candidate(self._search.nonlinear)

    def _candidate(self, trial: Trial) -> Candidate:
        data = self._data
        request = self._request
        excitation = self._excitation
        solved = self._search.finished(trial)
        if (not excitation.whole or request.client is not None) and not request.monitor.stopped:
            notify = partial(request.monitor.heartbeat, "all data")
            with passes(data.chunks(), request.client, request.threads, notify) as over_all:
                solved = polish(solved, excitation.scaling, self._sums, over_all)
        modal = about_rest(solved.at.model, solved.at, excitation, self._sums)
        found, coordinates, notes = modes_of(modal, solved, excitation, data)
        ranks = ranking(found)
        spectrum = Spectrum(tuple(found[j] for j in ranks), data.dt)
        true = [j for j, mode in enumerate(spectrum.modes) if not mode.artefact]
        default = next((j for j in true if spectrum.modes[j].dimension == 2), 0)
        refusal = None
        try:
            chosen = request.selection.among(spectrum, len(true), default)
        except DataError as error:  # it still competes, or a worse model would win for having a false mode there
            chosen = (default,)
            refusal = error
        modes = (*chosen, *(j for j in range(len(found)) if j not in chosen))
        order = np.concatenate([coordinates[ranks[j]] for j in modes])
        model = finished(modal, order, tuple(spectrum.modes[j].dimension for j in modes), solved.at, excitation, data)
        if len(model.feedback.forces):
            notes += lost_peak(self._search.plain.at.model, spectrum, data)
        doubts = out_of_band(spectrum, excitation, self._names)
        sample = solved.at.loss.sample
        asked = not request.selection.default
        summary = replace(
            self._summary(trial, solved, model),
            warnings=tuple(dict.fromkeys(doubt.reason for doubt in doubts)),
            notes=(*self._notes(model, sample, [j for j in true if asked and j not in chosen]), *notes),
        )
        record = Record(
            model, modes, spectrum, data.channels, summary, model.delays, windowed=len(model.delays) > 1,
            bootstrap=self._bootstrap(solved, modal, order, model) if request.uncertainty else (),
            doubts=tuple(doubts), floating=bool(sample.baseline.any()), named=len(chosen) if asked else None,
        )  # fmt: skip
        ignored = (*_IGNORED, "loss") if request.options.loss == "step" else _IGNORED
        return Candidate(record, ignored, self._rehearsal(trial), self._held_out, refusal=refusal)

    def _rehearsal(self, trial: Trial) -> FeedbackModel | None:
        """Returns the model as the search left it, for forecasts through whole runs to samples that it has not seen."""
        sums = replace(self._sums, sums=self._sums.sums[self._search.rows])
        try:
            modal = about_rest(trial.at.model, trial.at, self._excitation, sums)
        except DataError:  # only the last steps gave it a state of rest
            return None
        dimensions = sum(dimensions_of(modal.values), ())
        return finished(modal, np.arange(modal.model.size), dimensions, trial.at, self._excitation, self._data)

    def _bootstrap(self, solved: Solved, modal: Modal, order: Array, model: FeedbackModel) -> tuple[FeedbackModel, ...]:
        """Returns the fits that other noise would have given, with their modes in the same order."""
        from scipy.optimize import linear_sum_assignment

        at = solved.at
        bootstrap = []
        for step in solved.scattered():
            with suppress(DataError):  # it may have no state of rest
                other = about_rest(at.changed(step), at, self._excitation, self._sums)
                match = linear_sum_assignment(np.abs(modal.values[:, None] - other.values))[1]
                if (
                    len(other.values) == len(modal.values)
                    and ((other.values[match].imag > 0) == (modal.values.imag > 0)).all()
                ):
                    like = np.concatenate([np.flatnonzero(members(other.values) == j) for j in match])
                    own = finished(other, like[order], model.dimensions, at, self._excitation, self._data)
                    bootstrap.append(replace(model, feedback=own.feedback))
        return tuple(bootstrap)

    def _notes(self, model: FeedbackModel, sample: Sample, unasked: list[int]) -> list[str]:
        excitation = self._excitation
        taps = model.inputs.taps
        forces = len(model.feedback.forces)
        feedback = f"{forces} nonlinear force{'s' * (forces > 1)}" if forces else "no nonlinear force"
        notes = [
            f"The model has {model.feedback.size} states and {feedback}. A step from sample k takes the inputs from "
            f"k{taps[0]:+d} to k{taps[-1]:+d}."
        ]
        away = np.flatnonzero(np.abs(excitation.idle) > _LEAST_OPERATING_POINT * excitation.scaling.scale).tolist()
        if away:
            values = listed([f"{self._names[k]!r} at {excitation.idle[k]:.4g}" for k in away])
            notes.append(
                f"The inputs never come near zero, so the modes are those about the operating point: {values}."
            )
        neutral = np.abs(1 - model.feedback.multipliers) < 1 / len(excitation.sample.states)
        if sample.integrating and neutral.any():
            notes.append(
                "The response integrates, so a forecast's error grows with time. Without a history, it starts near its "
                "mean in the data."
            )
        if sample.baseline.any():
            notes.append(
                "The channels' offsets drift or differ between runs, so a forecast takes them from its history."
            )
        if forces and sample.struck and len(sample.after_hits) == 1 and model.feedback.size > 2:
            notes.append(
                "One hit hardly shows which mode a nonlinear force depends on, so forecasts under another excitation "
                "may be far off. Record hits of several strengths, at several places."
            )
        if unasked:
            notes.append(f"The inputs also move {named(unasked)}, so the model's state holds that motion too.")
        return notes

    def _summary(self, trial: Trial, solved: Solved, model: FeedbackModel) -> Summary:
        at = solved.at
        known = solved.at.loss.sample.known
        spread = at.spread(known)
        size = float((at.loss.sample.signals**2).mean())
        order = max(model.feedback.monomials.order, 1)
        return Summary(
            source="data",
            encoder="dense" if order > 1 else "linear",
            encoder_order=order,
            map_order=order,
            harmonics=0,
            converged=solved.converged,
            unknowns=len(at.unknowns),
            pairs=self._data.pairs,
            loss="trajectory",
            window=int(np.diff(at.loss.edges).max()),
            noise=float(np.sqrt((spread @ self._excitation.scaling.shapes**2).mean())),
            penalty=1.0,
            steps=self._search.stages.steps,
            training_error=float(np.sqrt(spread.mean() / size)),
            held_out_error=float(np.sqrt(trial.held.mean() / size)),
            history=model.delays[-1] + 1,
        )
