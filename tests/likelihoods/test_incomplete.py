"""The likelihood of incomplete events, against slow integration and finite differences."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from incomplete_cohorts import GRID, ROLES, coarsened, exact_cohort, mixed_cohort
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.inference.draws.laplace import Gaussian
from bayestts.inference.joint import JointFit
from bayestts.likelihoods import candidates

CASES = {
    "plain": ({}, {}),
    "terms": ({}, {"covariates": {"cancer": "tv(treated) + s(score) + (1 | clinic)"}}),
    "varying": ({}, {"covariates": 'tv(score, along="both")', "surface": "two_way"}),
    "open group": ({"open_group": (70, 90)}, {"covariates": "treated"}),
}
FRAME = mixed_cohort(150)


@cache
def states(name):
    """Each cause's, away from its mode, and given the other's hazards there."""
    bins, how = CASES[name]
    data = bt.prepare(FRAME, **ROLES, **GRID, **bins, entry="entry", weights="count")
    problem = bt.HazardModel(data, segments=(2, 3), s_scale=1.0, **how)._problems[0]
    rng = np.random.default_rng(0)
    found = [x.at(rng.normal(0, 0.3, x.log_hazard.size)) for x in problem.likelihoods()]
    hazards = np.array([x.hazard for x in found])
    return [replace(x.likelihood, hazards=hazards).at(x.parameters) for x in found]


def differences(function, x, directions, step=1e-5):
    return (
        np.array([function(x + step * d) - function(x - step * d) for d in directions]) / step / 2
    )


def test_the_value_is_the_integral_of_the_density():
    found = states("plain")
    rates = np.array([x.rate for x in found])
    total = 0.0
    for row in FRAME.itertuples():
        own = rates[:, int(row.age - 50) // 10]
        cumulative = np.append(0, np.cumsum(own.sum(axis=0)))
        s = row.left + (row.right - row.left) * (np.arange(20_000) + 0.5) / 20_000
        alive = np.exp(
            np.interp(row.entry, range(9), cumulative) - np.interp(s, range(9), cumulative)
        )
        causes = {"cancer": [0], "other": [1], "?": [0, 1]}.get(row.outcome)
        density = alive * (own[causes][:, s.astype(int)].sum(axis=0) if causes else 1)
        total += row.count * np.log(density.mean() * (row.right - row.left or 1))
    deviances = [2 * (x.likelihood.saturated - x.value) for x in found]
    assert sum(deviances) == pytest.approx(-2 * total, abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_and_the_information(name):
    for state in states(name):
        likelihood, x = state.likelihood, state.parameters
        units = np.eye(len(x))
        gradient = differences(lambda y, own=likelihood: own.at(y).value, x, units)
        hessian = differences(lambda y, own=likelihood: own.at(y).gradient(), x, units)
        assert_allclose(state.gradient(), gradient, atol=1e-5)
        assert_allclose(state.information(observed=True).dense(), -hessian, atol=1e-5)
        assert np.linalg.eigvalsh(state.information().dense()).min() > -1e-9
        values, gradients = likelihood.scores(np.array([x, 0 * x]))
        assert_allclose(values[0], state.value)
        assert_allclose(gradients[0], gradient, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_information_between_causes(name):
    first, second = states(name)
    directions = np.random.default_rng(1).normal(size=(3, len(second.parameters)))

    def gradient(y):
        hazards = np.array([first.hazard, second.likelihood.at(y).hazard])
        return replace(first.likelihood, hazards=hazards).at(first.parameters).gradient()

    expected = -differences(gradient, second.parameters, directions)
    assert_allclose(directions @ first.between(second).dense().T, expected, atol=1e-5)


@cache
def settled(gaps, n):
    """The first cause's mode, for visits that are so far apart."""
    frame = coarsened(exact_cohort(n), gaps=gaps)
    data = bt.prepare(frame, s=("left", "right"), event="outcome", censored="alive")
    model = bt.HazardModel(data, segments=20, s_scale="linear")
    return JointFit.of(model._problems, (0.0,)).smoothers[0].polish()


@pytest.mark.parametrize("gaps", [(2, 2), (1, 3.5)])
def test_the_ridge_keeps_draws_as_likely_as_the_gaussian_has_them(gaps):
    mode = settled(gaps, 40_000)
    z = np.random.default_rng(0).standard_normal((50, len(mode.parameters)))
    straight = mode.parameters + mode.factor.correlate(z)
    losses = [
        mode.state.value - mode.likelihood.scores(x)[0].mean()
        for x in (straight, Gaussian(mode, mode).draws(z))
    ]
    assert losses[0] > mode.ed
    assert losses[1] == pytest.approx(mode.ed / 2, rel=0.2)


@pytest.mark.parametrize("n", [1000, 40_000])
@pytest.mark.parametrize("gaps", [(2, 2), (1, 3.5)])
def test_the_skewness_and_the_ridge_add_up_to_the_third_derivative(gaps, n):
    """Averaged over the Gaussian, where it sets the posterior's mean. They leave out the terms in
    the residuals, which fade with n, and those in the cumulative hazard over an interval.
    """
    mode = settled(gaps, n)
    state, x = mode.state, mode.state.parameters
    steps = 0.1 * mode.factor.correlate(np.eye(len(x)))
    both = np.vstack([x + steps, x - steps])
    third = (state.gradient() - mode.likelihood.scores(both)[1]).sum(axis=0) / 0.1**2
    ours = mode.skewness - state.score_change(state.nonlinearity(both)).sum(axis=0) / 0.1**2
    error, size = (np.sqrt(y @ mode.factor.solve(y)) for y in (ours - third, third))
    assert error < 0.05 * size + 10 / np.sqrt(n)


def test_blocks_and_single_precision_give_the_same_scores(monkeypatch):
    state = states("terms")[0]
    monkeypatch.setattr(candidates, "BLOCK", 7)
    likelihood = replace(state.likelihood, candidates=replace(state.likelihood.candidates))
    assert len(likelihood.candidates.blocks) > 20
    again = likelihood.at(state.parameters)
    assert_allclose(*(x.information(observed=True).dense() for x in (again, state)), atol=1e-9)
    value, gradient = likelihood.scores(state.parameters[None].astype(np.float32))
    assert_allclose([value[0], again.value], state.value, atol=1e-3)
    assert_allclose(gradient[0], state.gradient(), atol=1e-3)


def test_the_scores_of_a_trend_are_those_of_a_varying_effect():
    state = states("terms")[0]
    (column, basis, place), x = state.likelihood.people.varying[0], state.parameters
    score, cross, own = state.time_scores(basis[0, :, 1])
    at = state.likelihood.n + place.start + 1
    information = state.information(observed=True).dense()
    assert_allclose(score[column], state.gradient()[at])
    assert_allclose(cross[column], information[at], atol=1e-9)
    assert_allclose(own[column, column], information[at, at])
    assert len(x) == len(cross[column])


@pytest.mark.parametrize("name", CASES)
def test_the_causes_settle_on_the_joint_mode(name):
    bins, how = CASES[name]
    data = bt.prepare(FRAME, **ROLES, **GRID, **bins)
    model = bt.HazardModel(data, segments=(2, 3), s_scale=1.0, **how)
    joint = JointFit.of(model._problems, "bayes")
    modes = [x.mode for x in joint.smoothers]
    assert joint.settled
    for mode in modes:
        hazards = np.array([x.state.hazard for x in modes])
        state = replace(mode.likelihood, hazards=hazards).at(mode.parameters)
        gradient = state.gradient() - mode.penalty.evaluate(mode.parameters, mode.rho)[1]
        assert gradient @ mode.factor.solve(gradient) < 0.02**2
