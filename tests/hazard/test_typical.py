"""Estimates where the mode is not typical of the posterior, in simulated pairs and excesses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from small_fits import assert_summarizes, small_fit

import bayestts as bt
from bayestts.inference.joint import JointFit

OVER = ["chain", "draw"]


@cache
def pairs():
    """Only the first cause has a frailty."""
    rng, pair = np.random.default_rng(0), np.arange(600) // 2
    frail = rng.exponential(np.exp(-rng.normal(size=300)[pair]) / 0.1)
    times = np.array([np.full(600, 5), frail, rng.exponential(12, 600)])
    frame = pd.DataFrame({"pair": pair, "s": times.min(axis=0), "event": times.argmin(axis=0)})
    data = bt.prepare(frame := frame.assign(b=rng.integers(0, 2, 600)), s="s", event="event")
    return frame, bt.HazardModel(data, covariates={1: "b + (1 | pair)", 2: "b"}, segments=4)


@cache
def frailty(draws=600):
    return pairs()[1].fit(draws=draws, random_seed=1)


def test_the_risk_of_the_cohort_is_the_one_observed():
    frame, fit = pairs()[0], frailty()
    observed = bt.aalen_johansen(frame, s="s", event="event", at=[4.5])
    for cohort in frame, frame.drop(columns="pair"):
        risk = fit.standardize(cohort, s=[4.5])
        assert ((risk.lower < risk.estimate) & (risk.estimate < risk.upper)).all()
    assert_allclose(fit.standardize(frame, s=[4.5]).estimate, observed.estimate, atol=0.012)
    assert not fit.check().flagged.any()


def test_risks_are_means_that_add_to_one_and_hazards_are_medians():
    fit, where = frailty(), {"s": [1, 4], "covariates": {"b": 1}}
    assert fit._fitted.hazards.untypical.tolist() == [[True, False]]
    cif, draws = fit.cif(**where), fit.draws("cif", **where)
    assert_summarizes(cif, draws)
    assert_allclose(cif.estimate, draws.mean(OVER))
    assert_allclose(cif.estimate.sum("cause") + fit.survival(**where).estimate, 1)
    assert_allclose(fit.hazard(**where).estimate[0], fit.draws("hazard", **where).median(OVER)[0])
    other = fit.cif(s=[1, 4], covariates={"b": 0})
    assert_allclose(
        fit.contrast("cif", {"b": 1}, {"b": 0}, s=[1, 4]).estimate, cif.estimate - other.estimate
    )
    ratio = fit.contrast("log_hazard", {"b": 1}, {"b": 0}, s=1).to_dataarray().squeeze()
    assert_allclose(fit.coefficients().iloc[0, :4], ratio[:, 0])


@pytest.mark.parametrize("draws", [0, 10])
def test_few_draws_still_give_the_estimate_and_keep_it_in_a_file(draws, tmp_path):
    fit, where = frailty(draws), {"s": [1, 4], "covariates": {"b": 1}}
    many, found = frailty().cif(**where), fit.cif(**where)
    assert abs((found.estimate - many.estimate) / many.sd).max() < 0.2
    assert np.isnan(found.lower).all() == (not draws)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bt.DataWarning, match="levels of 'pair'"):
        fit.save(tmp_path / "model.nc", data=False)
    for name in "fit.nc", "model.nc":
        again = bt.load(tmp_path / name).cif(**where)
        xr.testing.assert_allclose(again.estimate, found.estimate, rtol=1e-12)


def test_a_frequentist_fit_blames_small_clusters_and_names_the_default():
    with pytest.warns(bt.ConvergenceWarning, match=r'pair.* so small.*smoothing="bayes"') as caught:
        fit = pairs()[1].fit(smoothing="reml", draws=10, random_seed=1)
    assert len(caught) == 1 and not fit.summary()["sweeps"].any()
    assert fit.sds()[["lower", "upper"]].isna().all(axis=None)
    frame = pairs()[0].assign(pair=lambda x: x["pair"] // 30)
    model = bt.HazardModel(bt.prepare(frame, s="s", event="event"), covariates="(1 | pair)")
    assert "so small" not in repr(model.fit(smoothing="reml", draws=0))


def test_sds_has_every_sd_with_its_limits():
    table = frailty().sds()
    assert table.index.tolist() == [(1, "s"), (1, "(1 | pair)"), (2, "s")]
    assert table.lower.iloc[1] < 1 < table.upper.iloc[1]
    half = frailty().sds(prob=0.5)
    assert ((table.lower < half.lower) & (half.upper < table.upper)).all()
    assert small_fit(by="sex").sds().shape == (8, 4)


def excess(seed, n, hazard):
    rng = np.random.default_rng(seed)
    x, rate = rng.normal(size=n), rng.uniform(0.005, 0.1, n)
    time = rng.exponential(1 / (rate + hazard * np.exp(0.3 * x)))
    frame = pd.DataFrame({"x": x, "b": (x > 0.5) * 1, "rate": rate, "s": np.minimum(time, 5)})
    return frame, bt.prepare(frame.assign(dead=time < 5), s="s", event="dead", background="rate")


@pytest.mark.parametrize(
    ("formula", "seed", "n", "hazard"), [("s(x)", 23, 450, 0.2), ("tv(b)", 112, 2000, 0.03)]
)
def test_an_excess_with_a_smoothed_term_does_not_run_away(formula, seed, n, hazard):
    frame, data = excess(seed, n, hazard)
    fit = bt.HazardModel(data, covariates=formula).fit(draws=200, random_seed=1)
    risk, truth = fit.standardize(frame, s=3), -np.expm1(-3 * hazard * np.exp(0.3 * frame.x)).mean()
    assert risk.lower < truth < risk.upper and abs(risk.estimate - truth) < 0.04
    assert not fit.check().flagged.any()


@pytest.mark.parametrize(("hazard", "typical"), [(0.02, False), (0.3, True)])
def test_a_samplers_estimate_is_of_the_same_kind_as_the_fits(hazard, typical):
    model = bt.HazardModel(excess(1, 2000, hazard)[1], segments=4)
    fitted = model.fit(draws=2000, random_seed=1)._fitted.solutions[0].estimates[0]
    smoother = JointFit.of(model._problems, "bayes").smoothers[0]
    log_rho, draws = smoother.posterior().sample(2000, np.random.default_rng(1)).draws
    sampled = smoother.from_draws(draws[None], log_rho[None])[0]
    assert (fitted.extra_draws is None) == (sampled.extra_draws is None) == typical


def test_a_small_excess_has_one_pair_of_limits_for_a_hazard_ratio():
    rng = np.random.default_rng(26)
    rate, b = rng.uniform(0.01, 0.07, 2000), rng.binomial(1, 0.5, 2000)
    time = rng.exponential(1 / (rate + 0.003))
    frame = pd.DataFrame({"rate": rate, "b": b, "s": np.minimum(time, 10), "dead": time < 10})
    data = bt.prepare(frame, s="s", event="dead", background="rate")
    with pytest.warns(bt.ConvergenceWarning, match="hardly bound"):  # one level may have no excess
        fit = bt.HazardModel(data, covariates="b", segments=8).fit(draws=500, random_seed=1)
    ratio = fit.contrast("log_hazard", {"b": 1}, {"b": 0}, s=1).to_dataarray().squeeze()
    assert_allclose(fit.coefficients().iloc[0, :4], ratio)
    assert ratio.sel(variable="lower") < -4
