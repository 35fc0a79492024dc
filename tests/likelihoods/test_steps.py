"""The likelihood of events known only to a step, against one written out person by person."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rounded_cohorts import ROLES, cohort, rounded

import bayestts as bt
from bayestts.likelihoods.steps import Correction

FRAME = rounded(cohort(300, 0.2), "down")
FRAME = FRAME.assign(died=np.sign(FRAME.cause), rate=0.08, x=np.sin(np.arange(300)))
BINS = {"u": "age", "width": (10, 1), "u_range": (50, 90), "rounding": "down"}
CASES = {
    "plain": ({}, None),
    "covariates": ({}, "treated + x"),
    "tv": ({}, "tv(treated, segments=2)"),
    "excess": ({"event": "died", "background": "rate"}, "x"),
    "open": ({"open_group": (70, 90)}, "x"),
}


def likelihoods_at(case, seed=0):
    """By cause, with parameters at random and with the others' hazards held at theirs."""
    how, covariates = CASES[case]
    data = bt.prepare(FRAME, **ROLES | BINS | how)
    model = bt.HazardModel(data, covariates=covariates, segments=2, s_scale="linear")
    likelihoods, rng = model._specified[0].likelihoods(), np.random.default_rng(seed)
    points = [0.4 * rng.normal(size=x.log_hazard.size) for x in likelihoods]
    hazards = np.array([x.at(point).hazard for x, point in zip(likelihoods, points, strict=True)])
    return [replace(x, hazards=hazards) for x in likelihoods], points


def by_the_definition(likelihoods, points, background):
    """Survival to the step, times the chance of any event in it, times the cause's share."""
    years, u = np.arange(5) + 0.5, FRAME.age // 10 * 10 + 5
    total = 0.0
    for person, age in zip(FRAME.itertuples(), u, strict=True):
        hazards = []
        for likelihood, point in zip(likelihoods, points, strict=True):
            model = likelihood.log_hazard
            x = np.tile([getattr(person, name) for name in model.linear.names], (5, 1))
            rows = model.rows(x, np.full(5, age), years)
            hazards.append(np.exp(rows @ model.in_user_units(point, likelihood.level)))
        everything, year = np.sum(hazards, axis=0), int(person.years)
        total -= everything[:year].sum()
        if person.cause:
            own = hazards[min(person.cause, len(hazards)) - 1][year] + background
            in_step = everything[year] + background
            total += np.log(-np.expm1(-in_step) * own / in_step)
        elif year < 5:
            total -= everything[year] / 2
    return total


@pytest.mark.parametrize("case", ["plain", "covariates", "tv", "excess"])
def test_each_cause_has_the_joint_likelihood_with_the_others_held(case):
    likelihoods, points = likelihoods_at(case)
    background = 0.08 * (case == "excess")
    for place, likelihood in enumerate(likelihoods):
        moved = [x + 0.3 * np.cos(np.arange(len(x))) * (k == place) for k, x in enumerate(points)]
        expected = [by_the_definition(likelihoods, x, background) for x in (points, moved)]
        values = [likelihood.at(x[place]).value for x in (points, moved)]
        # With a column of rates, the background in each bin is itself estimated.
        assert np.diff(values) == pytest.approx(np.diff(expected), abs=0.1 if background else 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_the_derivatives_are_those_of_the_value(case):
    likelihoods, points = likelihoods_at(case)
    likelihood, point = likelihoods[0], points[0]
    state, steps = likelihood.at(point), 1e-5 * np.eye(len(point))
    above, below = likelihood.scores(point + steps), likelihood.scores(point - steps)
    assert_allclose(state.gradient(), (above[0] - below[0]) / 2e-5, atol=1e-5)
    assert_allclose(state.information(True).dense(), (below[1] - above[1]) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("case", ["plain", "covariates", "excess"])
def test_the_skewness_is_the_gradient_of_the_log_determinant(case):
    model = bt.HazardModel(
        bt.prepare(FRAME, **ROLES | BINS | CASES[case][0]), covariates=CASES[case][1], segments=2
    )
    mode = model._joint_fits()[0].smoothers[0].polish()

    def log_determinant(point):
        return mode.penalty.factor(
            mode.likelihood.at(point).information(True), mode.rho
        ).log_determinant

    steps = 1e-5 * np.eye(len(mode.parameters))
    slopes = [
        log_determinant(mode.parameters + h) - log_determinant(mode.parameters - h) for h in steps
    ]
    assert_allclose(mode.skewness, np.array(slopes) / 2e-5, atol=1e-5)


def test_the_information_between_causes():
    (first, second), points = likelihoods_at("covariates")
    direction = np.cos(np.arange(len(points[1])))

    def gradient(size):
        hazards = np.array([first.hazards[0], second.at(points[1] + size * direction).hazard])
        return replace(first, hazards=hazards).at(points[0]).gradient()

    found = first.at(points[0]).between(second.at(points[1])).dense() @ direction
    assert_allclose(found, (gradient(-1e-5) - gradient(1e-5)) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("share", [0.3, 0.55, 0.8])
def test_an_event_is_at_risk_for_its_expected_time(share):
    a = -np.log1p(-share)
    spared = Correction(np.array([a]), np.zeros(1)).derivative(1) / a
    assert 0.5 - spared == pytest.approx(1 / a - 1 / np.expm1(a))
