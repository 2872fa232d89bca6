"""Which candidate the judge keeps, from given errors on sixteen runs."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from foliations._identify.judge import Judged, Score, simplest_of_the_best

SCATTER = np.exp(0.1 * np.sin(np.arange(16)))


def score(errors):
    residual = errors[:, None] ** 2
    return Score(residual, np.ones((16, 1)), residual, 16.0, np.zeros(1), np.ones(1, bool), np.quantile(errors, 0.75))


def candidate(unknowns, fitted, held_out=None, runs=None):
    record = SimpleNamespace(summary=SimpleNamespace(unknowns=unknowns))
    own = SimpleNamespace(record=record, ambient=False, held_out=runs or [unknowns])
    return Judged(own, score(fitted), None if held_out is None else score(held_out), list)


@pytest.mark.parametrize("held_out, kept", [(0.13, 10), (0.05, 100)])
def test_samples_that_all_candidates_held_out_decide(held_out, kept):
    runs = ["the same for both"]
    linear = candidate(10, 0.1 * SCATTER, 0.1 * SCATTER, runs)
    feedback = candidate(100, 0.04 * SCATTER, held_out * SCATTER, runs)
    assert simplest_of_the_best([feedback, linear]).candidate.record.summary.unknowns == kept


@pytest.mark.parametrize("fitted, kept", [(0.07 * SCATTER, 100), (0.1 * SCATTER[::-1], 10)])
def test_fitted_runs_decide_where_the_held_out_samples_tie(fitted, kept):
    runs = ["the same for both"]
    linear = candidate(10, 0.1 * SCATTER, 0.05 * SCATTER, runs)
    feedback = candidate(100, fitted, 0.05 * SCATTER[::-1], runs)
    assert simplest_of_the_best([feedback, linear]).candidate.record.summary.unknowns == kept


def missing(count, error):
    return np.where(np.arange(16) < count, error, 0.02 * SCATTER)


@pytest.mark.parametrize(
    "fitted, held_out, kept",
    [
        (0.08 * SCATTER[::-1], None, False),
        (missing(1, 0.4), None, True),
        (missing(0, 0.0), missing(3, 1.0), True),
        (missing(0, 0.0), missing(8, 1.0), False),
    ],
    ids=["alike", "one stray run", "three stray held-out runs", "overfitted"],
)
def test_a_larger_model_is_kept_if_its_typical_run_is_better(fitted, held_out, kept):
    small = candidate(20, 0.08 * SCATTER)
    large = candidate(70, fitted, held_out)
    assert simplest_of_the_best([small, large]) is (large if kept else small)


def test_misfit_that_passes_for_noise_does_not_rule_a_better_model_out():
    rough = candidate(3, 0.09 * SCATTER)
    rough = replace(rough, fitted=replace(rough.fitted, noise=np.array([0.09**2])))
    fine = candidate(1400, 0.006 * SCATTER, 0.04 * SCATTER)
    assert simplest_of_the_best([fine, rough]) is fine


def test_a_small_model_that_runs_away_is_not_kept_for_its_good_start():
    runaway = candidate(20, np.geomspace(0.003, 3, 16))
    sound = candidate(23, 0.1 * SCATTER)
    assert simplest_of_the_best([runaway, sound]) is sound
