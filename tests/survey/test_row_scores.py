"""Each row's score, against the solver's own gradient and against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sampled_cohorts import ROLES, survey

import bayestts as bt
from bayestts.data.covariates import time_differences
from bayestts.inference.joint import JointFit
from bayestts.survey.scores import RowHazards, RowScores

FRAME = survey(1, clusters=12, size=400).assign(
    x=lambda rows: np.sin(rows.age * 9),
    n=lambda rows: 1 + np.arange(len(rows)) % 2,
    entry=lambda rows: rows.years * (np.arange(len(rows)) % 3) / 4,
    whole=lambda rows: np.ceil(rows.years / 2) * 2,
    left=lambda rows: np.where(rows.outcome == "censored", rows.years, rows.years // 1.5 * 1.5),
    right=lambda rows: np.where(rows.outcome == "censored", np.nan, rows.left + 1.5),
    told=lambda rows: rows.outcome.mask((rows.outcome != "censored") & (rows.x > 0.5), "?"),
    died=lambda rows: rows.outcome != "censored",
    rate=lambda rows: rows.age / 4000,
)
CASES = {
    "plain": ({}, None),
    "late entry": ({"entry": "entry"}, "treated + s(x) + (1 | region)"),
    "tv": ({"entry": "entry"}, {"a": "tv(treated) + tv(x)"}),
    "open group": ({"open_group": (74, 80)}, "x"),
    "steps": ({"s": "whole", "width": (6, 2)}, "x"),
    "intervals": ({"s": ("left", "right"), "s_range": (0, 9)}, "tv(x)"),
    "unknown": ({"event": "told", "unknown": "?"}, "x"),
    "excess": ({"event": "died", "censored": False, "background": "rate"}, "x"),
}


def model_of(frame, options, covariates):
    bins = {"width": (6, 1), "u_range": (50, 80), "s_range": (0, 8)}
    data = bt.prepare(frame, **(ROLES | bins | options), weights="n", cluster="site")
    return bt.HazardModel(data, covariates=covariates, segments=(2, 3), s_scale="linear")


def all_scores(model, modes, cause):
    (rows,) = model._sample.rows
    count = len(rows.pattern)
    differences = time_differences(model._table, rows.placed, np.arange(count), count)
    hazards = [RowHazards(mode.state, rows.pattern) for mode in modes]
    scores = RowScores(model._problems[0], rows, differences, hazards, cause)
    return scores.features @ scores.table(np.eye(len(modes[cause].parameters)))


@pytest.mark.parametrize("case", CASES)
def test_the_rows_scores_add_up_to_the_solvers_gradient(case):
    model = model_of(FRAME, *CASES[case])
    (problem,) = model._problems
    assert (problem.steps is not None) == (case == "steps")
    modes = [smoother.mode for smoother in JointFit.of([problem], (1, 1)).smoothers]
    for cause, mode in enumerate(modes):
        scores = all_scores(model, modes, cause)
        # The competing causes are held only to the solver's tolerance, of 0.02 posterior sds.
        assert_allclose(scores.sum(axis=0), mode.state.gradient(), atol=0.05)
        assert np.abs(mode.state.gradient()).max() > 0.5


def test_each_rows_score_is_its_martingale_residual_times_its_covariate():
    frame = FRAME[FRAME.years < 8]
    data = bt.prepare(frame, s="years", event="died", cluster="site", s_edges=[0, 8], entry="entry")
    model = bt.HazardModel(data, covariates="x", segments=1, order=1)
    (smoother,) = JointFit.of(model._problems, (3,)).smoothers
    state = smoother.mode.state
    linear = state.likelihood.log_hazard.linear
    x = (frame.x - linear.centre[0]) / linear.scale[0]
    expected = (frame.years - frame.entry) * state.rate.item() * np.exp(state.beta * x)
    scores = all_scores(model, [smoother.mode], 0)
    assert_allclose(scores[:, -1], (frame.died - expected) * x, atol=1e-5)
