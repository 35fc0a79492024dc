"""The Brier score and the AUC against R and against complete follow-up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.nonparametric.scores import Outcomes, auc_slopes, scores

# riskRegression 2022.11.28: Score(..., cens.model="km") of the risks below, at TIMES, by cause.
TIMES = [1, 5.04, 15]
BRIER = [[0.11015775, 0.20642340, 0.18908534], [0.00931063, 0.03306070, 0.08190993]]
NULL = [[0.10725613, 0.21773199, 0.22246955], [0.00931288, 0.03294065, 0.07947747]]
AUC = [[0.60828914, 0.67408772, 0.80276984], [0.68059888, 0.55972817, 0.42177284]]


def test_against_score_with_tied_times_and_risks():
    frame = bt.datasets.mgus2()
    cause = np.select([frame.outcome == "death", frame.outcome == "progression"], [0, 1], -1)
    outcomes = Outcomes(np.zeros(len(frame)), frame.years.to_numpy(), cause, np.ones(len(frame)))
    for j, s in enumerate(TIMES):
        state, weights = outcomes.at(s)
        for k, factor in enumerate((1, 0.1)):
            risk = factor * -np.expm1(-s * (frame.age.to_numpy() / 150) ** 4)
            expected = BRIER[k][j], NULL[k][j], AUC[k][j]
            assert_allclose(scores(state == k, weights, risk), expected, atol=1e-7)


def test_late_entry_censoring_and_frequencies_recover_complete_follow_up():
    rng, n = np.random.default_rng(0), 200_000
    rate = rng.lognormal(-1, 0.7, n)
    time, cause = rng.exponential(1 / (rate + 0.1)), 1 * (rng.random(n) < 0.1 / (rate + 0.1))
    risk, case = -np.expm1(-2 * rate), (time <= 2) & (cause == 0)
    entry = np.maximum(rng.uniform(-1, 3, n), 0)
    end = entry + rng.exponential(3, n)
    seen = (time > entry) & ((rate < 0.4) | (np.arange(n) % 2 == 0))
    parts = entry, np.minimum(time, end), np.where(time < end, cause, -1), 1.0 + (rate >= 0.4)
    state, weights = Outcomes(*(x[seen] for x in parts)).at(2)
    assert weights.sum() == pytest.approx(1)
    complete = scores(case, np.full(n, 1 / n), risk)
    assert_allclose(scores(state == 0, weights, risk[seen]), complete, atol=0.005)


def test_the_end_of_the_study_can_be_asked_for_but_nothing_later():
    outcomes = Outcomes(np.zeros(4), np.array([1.0, 5, 5, 5]), np.array([0, 0, -1, -1]), np.ones(4))
    assert_allclose(outcomes.at(5)[1], 0.25)
    with pytest.raises(bt.DataError, match="Nobody"):
        outcomes.at(5.1)


@pytest.mark.parametrize("seed", range(6))
def test_influences_are_the_derivatives_in_the_frequencies(seed):
    rng, n = np.random.default_rng(seed), 40
    exit, cause = rng.integers(1, 9, n) * 1.0, rng.integers(-1, 2, n)
    entry, weight = exit * rng.random(n) * (rng.random(n) < 0.3), rng.integers(1, 4, n) * 1.0
    risk, time = rng.integers(10, size=n) / 10, [3, 4.5, 8][seed % 3]

    def found(weight):
        state, weights = Outcomes(entry, exit, cause, weight).at(time)
        return np.array(scores(state == 0, weights, risk))[::2]

    outcomes = Outcomes(entry, exit, cause, weight)
    state, weights = outcomes.at(time)
    slopes = ((state == 0) - risk) ** 2, auc_slopes(state == 0, weights, risk, found(weight)[1])
    expected = [(found(weight + x) - found(weight - x)) / 2e-5 for x in 1e-5 * np.eye(n)]
    assert_allclose(
        np.transpose([outcomes.influence(time, x) for x in slopes]), expected, atol=1e-8
    )
