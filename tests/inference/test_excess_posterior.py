"""The excess likelihood's derivatives, and its posterior against a large exact sample."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayestts as bt
from bayestts.inference.joint import JointFit
from bayestts.likelihoods.excess import condensed
from bayestts.likelihoods.risk_sets import EventCounts


def deaths(excess, n=1500):
    rng = np.random.default_rng(3)
    rate = 0.04 * np.exp(rng.normal(0, 0.6, n))
    s = np.minimum(rng.exponential(1 / rate), 10)
    disease = bt.simulate.cohort({"ill": excess}, np.zeros(n), follow_up=s, random_seed=rng)
    died = (disease.event == "ill") | (s < 10)
    return disease.assign(died=died, rate=rate, x=rng.normal(size=n), u=rng.uniform(50, 80, n))


def test_derivatives_are_those_of_the_sum_over_deaths():
    frame = deaths(lambda u, s: 0.1, 300)
    data = bt.prepare(frame, u="u", s="s", event="died", background="rate", width=(5, 1))
    model = bt.HazardModel(data, covariates="x", segments=(2, 3))
    mode = JointFit.of(model._problems, (1.0, 1.0)).smoothers[0].mode
    likelihood, start = mode.likelihood, mode.parameters + 0.1
    steps, state = 1e-5 * np.eye(len(start)), likelihood.at(start)

    def slopes(function):
        ends = [[function(likelihood.at(start + k * x)) for x in steps] for k in (1, -1)]
        return np.subtract(*ends) / 2e-5

    np.testing.assert_allclose(slopes(lambda x: x.value), state.gradient(), atol=1e-5)
    information = state.information(observed=True).dense()
    np.testing.assert_allclose(slopes(lambda x: -x.gradient()), information, atol=1e-5)
    covariance = mode.factor.selected_inverse
    traces = slopes(lambda x: covariance.trace_with(x.information(observed=True)))
    np.testing.assert_allclose(traces, state.skewness(covariance), atol=1e-5)


def test_condensed_deaths_keep_the_likelihood():
    rng = np.random.default_rng(1)
    cell, rates = rng.integers(0, 5, 4000), np.exp(rng.normal(-3, 1, 4000))
    rates[:50] = 0
    many = EventCounts(cell, rng.uniform(1, 3, 4000), cell % 2, background=rates)
    few = condensed(many, -2.0)
    assert len(few.cell) < 100
    for excess in (1e-3, 0.05, 2.0):
        sums = [np.bincount(x.cell, x.weight * np.log(x.background + excess)) for x in (many, few)]
        np.testing.assert_allclose(*sums, atol=5e-5 * many.weight.sum() / 5)
    two = condensed(replace(many, background=np.where(rates > 0.05, 0.06, 0.07)), 0.0)
    np.testing.assert_allclose(np.unique(two.background.round(9)), [0.06, 0.07])


@pytest.fixture(scope="module")
def dying_out():
    frame = deaths(lambda u, s: 0.15 * np.exp(-1.5 * s))
    data = bt.prepare(frame, s="s", event="died", background="rate", width=0.25)
    priors = bt.Priors(sd_s=0.1)
    return frame, bt.HazardModel(data, segments=4, s_scale="linear", priors=priors)


def test_draws_follow_an_excess_that_dies_out(dying_out):
    """The exact posterior is by importance sampling from a wide t, with the sd integrated out."""
    frame, model = dying_out
    fit, rng = model.fit(draws=4000, random_seed=1), np.random.default_rng(2)
    estimate, likelihood = (
        fit._fitted.solutions[0].estimates[0],
        model._problems[0].likelihoods()[0],
    )
    surface, priors = estimate.log_hazard, model._problems[0].causes[0].priors
    count, fixed = 200_000, surface.fixed_precision(priors)
    rough = surface.eigenvalues[0] > 1e-9
    # The rough entries and their sd come from the prior, and only the two trends from the t.
    rho = np.exp(surface.to_log_rho(rng.exponential(size=(count, 1)) * surface.scales(priors)))
    entries = rng.normal(size=(count, len(fixed))) / np.sqrt(rho @ surface.eigenvalues + fixed)
    drawn = surface.to_eigen(estimate.flat_draws - likelihood.level)
    design = np.column_stack([np.ones(len(drawn)), drawn[:, rough]])
    slopes = np.linalg.lstsq(design, drawn[:, ~rough], rcond=None)[0]
    root = np.linalg.cholesky(np.cov((drawn[:, ~rough] - design @ slopes).T))
    t = rng.standard_t(3, (count, 2))
    entries[:, ~rough] = slopes[0] + entries[:, rough] @ slopes[1:] + t @ root.T
    log_rates = likelihood.design.times(surface.from_eigen(entries))[:, 0] + likelihood.level
    rates = np.exp(np.minimum(log_rates, 20))
    log_weights = 2 * np.log1p(t**2 / 3).sum(axis=1) - entries[:, ~rough] ** 2 @ fixed[~rough] / 2
    log_weights -= rates @ likelihood.exposure[0]
    for s, own in frame[frame.died].groupby(np.ceil(frame.s / 0.25).astype(int) - 1):
        log_weights += np.log(rates[:, [s]] + own.rate.to_numpy()).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / (weights @ weights) > 10_000

    exact = np.exp(-0.25 * rates.sum(axis=1))
    exact = rng.choice(exact, 50_000, p=weights / weights.sum())
    found = fit.survival(s=10).isel(s=0)
    expected = [exact.mean(), exact.std(), *np.quantile(exact, [0.025, 0.975])]
    np.testing.assert_allclose(found.to_dataarray(), expected, atol=0.15 * exact.std())


def test_the_estimate_does_not_depend_on_the_seed(dying_out):
    fits = [dying_out[1].fit(draws=n, random_seed=n) for n in (0, 10, 1500)]
    assert len({fit.survival(s=10).estimate.item() for fit in fits}) == 1
    assert fits[2].draws("survival", s=10).size == 1500


@pytest.mark.parametrize("extra", [45, 70])
def test_the_chance_of_no_excess_at_all(extra):
    """Beside its peak, the posterior of a constant excess has the prior's whole lower tail."""
    deaths = 400 + extra
    times = np.r_[(np.arange(deaths) + 0.5) / deaths, np.ones(10_000 - deaths)]
    frame = pd.DataFrame({"s": times, "rate": 0.04, "died": times < 1})
    data = bt.prepare(frame, s="s", event="died", background="rate", s_edges=[0, 1])
    priors = bt.Priors(sd_s=1e-4, level=-6)
    model = bt.HazardModel(data, order=1, segments=1, priors=priors, s_scale="linear")
    x = np.linspace(-30, -3, 5000)
    log_density = deaths * np.log(0.04 + np.exp(x)) - times.sum() * np.exp(x) - (x + 6) ** 2 / 50
    exact = np.interp(cuts := [-10, -7, -5.3], x, np.cumsum(softmax(log_density)))
    draws = model.fit(draws=10_000, random_seed=1).draws("log_hazard", s=0.5).values.ravel()
    errors = [np.mean(draws < cut) for cut in cuts] - exact
    assert (np.abs(errors) < 5 * np.sqrt(exact * (1 - exact) / 10_000)).all()


def test_a_nearly_singular_information_is_no_peak(monkeypatch):
    """The search for rho ends where the expansion has no mode at any node. The expected values are
    the means and sds from ``sample(target_accept=0.95)``.
    """
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from _registries import EXCESS, ROLES, simulated

    data = bt.prepare(
        simulated(EXCESS["small"], 3000, 75), **ROLES, life_table=bt.datasets.minnesota()
    )
    found = bt.HazardModel(data).fit(draws=0).survival([70, 85], 5).estimate[:, 0]
    assert (np.abs(found - [0.9551, 0.9420]) < 0.4 * np.array([0.0088, 0.0211])).all()
