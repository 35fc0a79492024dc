"""The check of the Gaussians, and the chains that correct them, against exact answers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from doubts import FEW, doubted
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.inference.draws import decision, importance, posterior
from bayestts.inference.draws.probes import Probes
from bayestts.inference.draws.target import Target
from bayestts.inference.joint import JointFit
from bayestts.inference.smoothing.search import bounds_for

MODELS = {
    "plain": ({}, {}),
    "additive": ({}, {"surface": "additive"}),
    "terms": ({}, {"covariates": "sex + s(score) + (1 | clinic)"}),
    "varying": ({}, {"covariates": "score + tv(treated) + (1 | clinic)"}),
    "varying number": ({}, {"covariates": "sex + tv(score)"}),
    "open": ({"open_group": (82, 90)}, {"covariates": "score"}),
    "pooled": ({"by": "sex", "open_group": (82, 90)}, {"pooling": "partial"}),
    "excess": ({"background": "rate"}, {}),
    "varying excess": ({"background": "rate"}, {"covariates": "tv(treated) + s(score)"}),
}


@cache
def mode_of(name):
    frame, (data, model) = people(500), MODELS[name]
    frame = frame.assign(clinic=frame.index % 70, rate=frame.u / 2000)
    frame["event"] = frame["event"].replace("relapse", "death")
    model = bt.HazardModel(bt.prepare(frame, **ROLES, **GRID, **data), segments=3, **model)
    return JointFit.of(model._problems, "bayes").smoothers[0].polish()


def nearby(mode, count):
    z = np.random.default_rng(0).standard_normal((count, len(mode.parameters)))
    return mode.parameters + mode.factor.correlate(z)


@pytest.mark.parametrize("name", MODELS)
def test_many_scores_at_once_are_those_of_one_at_a_time(name):
    mode = mode_of(name)
    states = [mode.likelihood.at(x) for x in nearby(mode, 5)]
    for precision, tolerance in (np.float64, 1e-9), (np.float32, 3e-3):
        values, gradients = mode.likelihood.scores(nearby(mode, 5).astype(precision))
        assert_allclose(values, [x.value for x in states], atol=tolerance, rtol=0)
        assert_allclose(gradients, [x.gradient() for x in states], atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_the_chains_move_on_the_exact_posterior(name, monkeypatch):
    """Its density in the chains' coordinates, with the Jacobian by finite differences."""
    monkeypatch.setattr("bayestts.inference.draws.target.SINGLE_PRECISION_EVENTS", 0)
    mode, rng = mode_of(name), np.random.default_rng(1)
    target, penalty, gaps = Target(mode, fixed_rho=False), mode.penalty, []
    for x in nearby(mode, 3):
        log_rho = mode.log_rho + rng.normal(size=len(mode.rho))
        coordinates = target.coordinates(log_rho[None], x[None])
        point, steps = target.at(coordinates), 1e-5 * np.eye(len(coordinates))
        assert_allclose(np.append(point.parameters, point.log_rho), [*x, *log_rho], atol=1e-8)
        up, down = target.at(coordinates + steps), target.at(coordinates - steps)
        slopes = (up.log_density - down.log_density) / 2e-5
        assert_allclose(point.gradient[:, 0], slopes, atol=1e-5)
        jacobian = np.vstack([up.parameters - down.parameters, up.log_rho - down.log_rho]) / 2e-5
        rho = np.exp(log_rho)
        prior = (penalty.normalizer(rho)[0] - penalty.evaluate(x, rho)[0]) / 2
        exact = mode.likelihood.at(x).value + prior + penalty.hyperprior(log_rho)[0]
        gaps.append(exact + np.linalg.slogdet(jacobian)[1] - point.log_density.item())
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize("plenty", [0, np.inf])
def test_plentiful_data_keep_the_mode_and_its_gaussians(plenty, monkeypatch):
    """Whether the nodes of rho are solved exactly or from the expansion at the mode."""
    monkeypatch.setattr(importance, "PLENTY", plenty)
    model = bt.HazardModel(bt.prepare(people(8000), **ROLES, **GRID), segments=4)
    fit = model.fit(draws=50, random_seed=1)
    assert (fit.summary()["sweeps"] == 0).all() and fit.summary().laplace_gap.between(0, 0.3).all()
    assert_allclose(fit.cif(70, 5).estimate, model.fit(draws=0).cif(70, 5).estimate, rtol=1e-12)


@pytest.mark.parametrize("events", [3, 300])
def test_the_gap_is_that_of_a_log_gamma(events):
    """With one parameter, the exact log-posterior is ``events * (x - exp(x))``. The gap of 72
    draws is rough, but it must follow the factor of ten between these two."""
    times = np.r_[(np.arange(events) + 0.5) / events, np.ones(1000 - events)]
    frame = pd.DataFrame({"s": times, "event": times < 1})
    priors = bt.Priors(sd_s=1e-4, unpenalized_sd=100)
    data = bt.prepare(frame, s="s", event="event", width=1)
    with doubted(FEW, only_if=events == 3):
        fit = bt.HazardModel(data, order=1, priors=priors, s_scale="linear").fit(draws=0)
    z = np.random.default_rng(0).standard_normal(100_000)
    x = z / np.sqrt(events) - 0.5 / events
    exact = np.ptp(np.quantile(events * (x - np.exp(x)) + z**2 / 2, [0.025, 0.975])) / 4
    assert fit.summary()["laplace_gap"].item() == pytest.approx(exact, rel=0.6)


def test_only_the_reported_hazard_ratios_are_judged_by_themselves():
    """The constant part of a tv() averages over bins without data, and is skewed by them."""
    mode = mode_of("varying number")
    model, probes = mode.penalty.log_hazard, Probes(mode)
    assert model.linear.names == ("sex[T.M]", "score") and probes.effects == 1
    assert np.flatnonzero(probes.rows[-1]).tolist() == [model.beta.start]


@cache
def pairs():
    rng, pair = np.random.default_rng(1), np.arange(300) // 2
    time = rng.exponential(10 * np.exp(-rng.normal(size=150)[pair]))
    frame = pd.DataFrame({"pair": pair, "s": np.minimum(time, 5), "event": time < 5})
    priors = bt.Priors(sd_s=1e-4, level=-2)
    data = bt.prepare(frame, s="s", event="event", width=1)
    how = {"order": 1, "segments": 1, "priors": priors, "s_scale": "linear"}
    return frame, bt.HazardModel(data, covariates="(1 | pair)", **how)


def test_a_frailty_has_the_posterior_that_quadrature_gives():
    """With a constant hazard, the pairs' effects integrate out one by one."""
    frame, model = pairs()
    fit, totals = model.fit(draws=4000, random_seed=1), frame.groupby("pair").sum()
    level, sd = np.meshgrid(np.linspace(-3.6, -1.6, 81), np.linspace(0.01, 2.2, 111))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = level[..., None] + sd[..., None] * nodes
    log_density = -((level + 2) ** 2) / 50 - sd / bt.Priors().sd_random
    for time, events in totals[["s", "event"]].to_numpy():
        log_density += logsumexp(events * eta - time * np.exp(eta), b=weights, axis=-1)
    chances, rng = np.exp(log_density - logsumexp(log_density)).ravel(), np.random.default_rng(0)
    rows = rng.choice(len(chances), 100_000, p=chances)
    found = {"level": fit.log_hazard(s=1).to_dataarray().values.ravel(), "sd": fit.sds().iloc[-1]}
    for name, grid, step in ("level", level, 0.025), ("sd", sd, 0.02):
        exact = grid.ravel()[rows] + step * rng.uniform(-0.5, 0.5, len(rows))
        expected = [np.median(exact), exact.std(), *np.quantile(exact, [0.025, 0.975])]
        assert_allclose(found[name], expected, atol=0.15 * exact.std())
    assert fit.summary()["sweeps"].item() > 0


@pytest.mark.parametrize(("limit", "value"), [("work", 10), ("parameters", 100)])
def test_draws_that_cannot_be_corrected_say_so(limit, value, monkeypatch, tmp_path):
    monkeypatch.setattr(decision, "LIMITS", decision.Limits(**{limit: value}))
    with pytest.warns(bt.ConvergenceWarning, match=r"far from a Gaussian.*Use sample\(\)"):
        fit = pairs()[1].fit(draws=20, random_seed=1)
    with pytest.warns(bt.DataWarning, match="levels of 'pair'"):
        fit.save(tmp_path / "fit.nc", data=False)
    assert "sample()" in repr(bt.load(tmp_path / "fit.nc"))


def test_chains_that_do_not_settle_say_so(monkeypatch):
    monkeypatch.setattr("bayestts.inference.draws.chains.MOST_SWEEPS", 3)
    with pytest.warns(bt.ConvergenceWarning, match=r"Use sample\(\)"):
        assert pairs()[1].fit(draws=20, random_seed=1).summary()["sweeps"].item() >= 3


def test_the_nodes_weights_make_up_for_a_poor_proposal(monkeypatch):
    monkeypatch.setattr(importance, "TEMPER", 0.2)
    model = bt.HazardModel(bt.prepare(people(), **ROLES | {"u": None}), segments=8)
    mode = JointFit.of(model._problems, "bayes").smoothers[1].polish()
    grid = mode.log_rho + np.arange(-8, 16, 0.25)
    exact = softmax([-mode.at(np.array([x])).criterion("bayes") / 2 for x in grid])
    nodes = importance.ImportanceSample(mode, bounds_for(mode, "bayes"))
    drawn = nodes.sample(4000, np.random.default_rng(0))[0]
    sd = np.sqrt(exact @ (grid - exact @ grid) ** 2)
    assert nodes.log_rho.std() > 1.3 * sd
    assert_allclose([drawn.mean(), drawn.std()], [exact @ grid, sd], atol=0.07 * sd)


def test_a_hazard_ratios_limits_include_how_it_moves_with_the_smoothing():
    """The covariate is nearly a curve in u, so the smoother the surface, the more is left to it."""
    rng = np.random.default_rng(1)
    u = rng.uniform(50, 90, 5000)
    time = rng.exponential(10 * np.exp(-np.sin(u / 4)))
    x = np.sin((u // 1 + 0.5) / 4 + 0.3) + 0.05 * rng.normal(size=len(u))
    frame = pd.DataFrame({"u": u, "x": x, "died": time < 8, "s": time.clip(max=8)})
    data = bt.prepare(frame, u="u", s="s", event="died", width=(1, 4))
    smoother = JointFit.of(bt.HazardModel(data, covariates="x")._problems, "bayes").smoothers[0]
    found, model = smoother.posterior(), smoother.mode.penalty.log_hazard
    log_rho, draws = found.gaussian_draws(20_000, rng)
    beta, quantiles = draws[:, -1] / model.linear.scale, found.beta_quantiles()[0]
    assert abs(np.corrcoef(log_rho[:, 0], beta)[0, 1]) > 0.4
    low, high = np.interp([-1, 1], posterior.NORMAL_SCORES, quantiles)
    assert (high - low) / 2 == pytest.approx(beta.std(), rel=0.02)
