"""Turnbull's estimate, against closed forms and a slow EM algorithm."""

import numpy as np
import pandas as pd
import pytest
from incomplete_cohorts import ROLES, coarsened, exact_cohort
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import bayestts as bt


def test_exact_times_give_aalen_johansen():
    roles = {
        "s": "years",
        "event": "outcome",
        "censored": "censored",
        "by": "sex",
        "at": [1, 5, 20],
    }
    found, expected = (f(bt.datasets.mgus2(), **roles) for f in (bt.turnbull, bt.aalen_johansen))
    assert_allclose(found.estimate, expected.estimate, atol=1e-5)
    assert found.estimate.dims == expected.estimate.dims
    assert not found.extrapolated.any()
    assert found[["sd", "lower", "upper"]].to_dataarray().isnull().all()


@pytest.mark.parametrize("seed", range(3))
def test_one_visit_each_gives_the_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    visit, weight = np.sort(rng.uniform(0, 3, 300)), rng.integers(1, 4, 300)
    ill = rng.exponential(size=300) < visit
    frame = pd.DataFrame({"a": visit * ~ill, "b": np.where(ill, visit, np.inf), "n": weight})
    found = bt.turnbull(frame, s=("a", "b"), weights="n", at=visit)
    assert_allclose(found.estimate[0], isotonic_regression(ill, weights=weight).x, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_competing_and_unknown_causes_against_em(seed):
    frame = coarsened(exact_cohort(200, seed), gaps=(2, 2), unknown=0.3, seed=seed)
    ends = np.array([2, 4, 6, 8, 9])
    right = frame.right.where(frame.outcome != "alive", 9).to_numpy()
    inside = (frame.left.to_numpy()[:, None] < ends) & (ends <= right[:, None])
    causes = np.array([frame.outcome != other for other in ("other", "cancer")]).T
    allowed, mass = (causes[..., None] & inside[:, None]).reshape(200, -1), np.full(10, 0.1)
    for _ in range(500):
        mass *= (allowed / (allowed @ mass)[:, None]).mean(axis=0)
    found = bt.turnbull(frame, **ROLES, at=ends[:4])
    assert_allclose(found.estimate, mass.reshape(2, 5).cumsum(axis=1)[:, :4], atol=1e-5)


def test_an_open_stretch_is_interpolated_and_marked():
    frame = pd.DataFrame({"left": [0, 1, 4, 5], "right": [3, 4, 4, None]})
    found = bt.turnbull(frame, s=["left", "right"], at=[1, 2, 3, 3.5, 4, 5, 6])
    assert_allclose(found.estimate[0], [0, 0.1875, 0.375, 0.375, 0.75, 0.75, 0.75], atol=1e-5)
    assert found.extrapolated.values.tolist() == [0, 1, 0, 0, 0, 0, 1]
