"""The test of proportional hazards, and the limits of hazard ratios."""

from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import split_rows
from doubts import FAR, NOT_PROPORTIONAL
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import betaprime, kstest
from small_fits import GRID, ROLES, people

import bayestts as bt


@pytest.mark.parametrize(
    ("options", "smoothing", "within"),
    [
        ({"s_scale": 30, "segments": 60, "degree": 1}, -3, 0.05),
        ({"s_scale": "linear"}, "bayes", 0.1),
        ({}, "bayes", 0.1),
    ],
)
def test_against_cox_zph(options, smoothing, within):
    """Cox's baseline is free and ours is smooth, so the scores are alike but not equal, and closer
    with hardly any smoothing. The root of chi-squared has a sampling sd of about 1.
    """
    data = bt.prepare(bt.datasets.colon_recurrence(), s="days_after", event="died")
    model = bt.HazardModel(data, covariates="rx + node4 + age", **options)
    found = model.fit(smoothing=smoothing, draws=0).proportionality()
    assert found.loc[1].index.tolist() == ["rx", "node4", "age"]
    assert found["df"].tolist() == [2, 1, 1]
    # survival 3.5-3: cox.zph(coxph(Surv(days_after, died) ~ rx + node4 + age), transform = f),
    # where f(t) is the share of the deaths before t, plus half of those at t.
    assert_allclose(np.sqrt(found["chi2"]), np.sqrt([3.4304, 0.3801, 5.7198]), atol=within)


def test_against_a_dense_score_test_on_split_rows():
    cohort = split_rows.cohort()
    with pytest.warns(bt.ConvergenceWarning, match=NOT_PROPORTIONAL):  # as it was simulated
        fit = split_rows.model(cohort, "treated").fit(smoothing=(1, 0), draws=0)
    rows = split_rows.split(cohort)
    treated = (rows["treated"] - cohort["treated"].mean()).to_numpy()
    x, y, time = np.column_stack([split_rows.surface(rows), treated]), rows.y, rows.time.values
    precision = block_diag(dense.penalty((6, 7), (10, 1)), 0)
    mode, covariance, _, _ = dense.poisson_fit(x, y.values, time, precision)
    events, means = y.groupby(rows.s).sum(), time * np.exp(x @ mode)
    trend = treated * rows.s.map((events.cumsum() - events / 2) / events.sum() - 0.5).values
    cross = (means * trend) @ x
    chi2 = (trend @ (y - means)) ** 2 / (means @ trend**2 - cross @ covariance @ cross)
    assert fit.proportionality()["chi2"].item() == pytest.approx(chi2, rel=1e-6)


def test_proportional_effects_have_uniform_p_values():
    p_values = []
    for seed in range(30):
        model = bt.HazardModel(
            bt.prepare(people(500, seed), **ROLES, **GRID), covariates="treated + score", segments=3
        )
        p_values += model.fit(smoothing="reml", draws=0).proportionality()["p_value"].tolist()
    assert kstest(p_values, "uniform").pvalue > 0.05


def test_check_flags_a_varying_effect_and_names_the_remedy():
    model = split_rows.model(split_rows.cohort(), "score + treated")
    with pytest.warns(bt.ConvergenceWarning, match=NOT_PROPORTIONAL):  # as it was simulated
        fit = model.fit(draws=100, random_seed=1)
    with pytest.warns(bt.ConvergenceWarning, match=r"Write tv\(treated\) in"):
        result = fit.check()
    assert result.flagged.sel(check="proportionality") and "tv(treated)" in result.attrs["advice"]
    smallest = fit.proportionality()["p_value"].min()  # Bonferroni's bound, for two terms
    assert result.p_value.sel(check="proportionality").item() / smallest == pytest.approx(2)
    score, treated = fit.plot.proportionality().axes
    ratios = treated.lines[-1].get_ydata()
    assert ratios[0] < 0.45 and ratios[-3:].mean() > 0.8 and "p < 0.001" in treated.get_title()
    assert np.ptp(np.log(score.lines[-1].get_ydata())) < 0.6


def test_a_file_of_version_1_is_tested_from_its_sums():
    old = bt.load(Path(__file__).parents[1] / "saved" / "v1-reml.nc").proportionality()
    data = bt.prepare(
        bt.datasets.mgus2(), u="age", s="years", event="outcome", censored="censored", width=(10, 4)
    )
    # These are the old file's bins of four years, which miss the deaths of the first months.
    with pytest.warns(bt.ConvergenceWarning, match=FAR):
        new = bt.HazardModel(data, covariates="sex", segments=3).fit(smoothing="reml", draws=0)
    assert_allclose(old["chi2"], new.proportionality()["chi2"], atol=0.6)


@pytest.mark.parametrize("events", [(400, 2), (400, 10), (60, 60), (400, 80)])
def test_the_limits_of_a_hazard_ratio_are_those_of_the_exact_posterior(events):
    # With a constant hazard and flat priors, the ratio times that of the exposures is beta prime.
    rows = []
    for x, deaths in enumerate(events):
        # The times of death are evenly spread quantiles of an exponential distribution.
        times = np.log1p(-(np.arange(deaths) + 0.5) / 1000) / np.log1p(-deaths / 1000)
        rows += [(x, time, 1, 1) for time in times] + [(x, 1.0, 0, 1000 - deaths)]
    frame = pd.DataFrame(rows, columns=["x", "s", "died", "n"])
    exposure = (frame.s * frame.n).groupby(frame.x).sum()
    data = bt.prepare(frame, s="s", event="died", weights="n", s_edges=[0, 1])
    priors = bt.Priors(sd_s=1e-3, unpenalized_sd=1e3, beta_sd=1e3)
    model = bt.HazardModel(data, covariates="x", order=1, priors=priors, s_scale="linear")
    fits = [model.fit(draws=50, random_seed=seed) for seed in (1, 2)]
    first, second = (fit.coefficients(prob=0.9) for fit in fits)
    if min(events) > 2:
        pd.testing.assert_frame_equal(first, second)
    else:  # chains take over, and the limits are those of their draws
        first = model.fit(draws=300_000, random_seed=1).coefficients(prob=0.9)
    exact = np.log(betaprime(*events[::-1]).ppf([0.05, 0.95]) * exposure[0] / exposure[1])
    assert_allclose(first[["lower", "upper"]].iloc[0], exact, atol=0.02 * first["sd"].item())


def changing(n, early, late, share=0.4, seed=0):
    """Stage IV has one hazard ratio in the first year, and another after."""
    rng = np.random.default_rng(seed)
    advanced, budget = rng.random(n) < share, rng.exponential(size=n) / 0.3
    first, then = np.where(advanced, early, 1), np.where(advanced, late, 1)
    time = np.where(budget < first, budget / first, 1 + (budget - first) / then)
    frame = pd.DataFrame({"years": np.minimum(time, 5), "died": time < 5, "half": np.arange(n) % 2})
    return frame.assign(stage=np.where(advanced, "IV", "I"), noise=rng.normal(size=n))


def fit_of(frame, formula="stage + noise", by=None, **how):
    data = bt.prepare(frame, s="years", event="died", by=by)
    return bt.HazardModel(data, covariates=formula, **how).fit(draws=0, cores=1)


@pytest.mark.parametrize(
    ("frame", "how"),
    [
        (changing(3000, 3, 1), {}),
        (changing(40_000, 5, 1, share=0.01), {}),
        (changing(3000, 3, 1), {"by": "half", "pooling": "partial"}),
    ],
    ids=["common level", "rare level", "pooled"],
)
def test_a_large_departure_warns_once_and_is_printed(frame, how, tmp_path):
    with pytest.warns(bt.ConvergenceWarning, match=r"'stage' is far .* tv\(stage\) in") as caught:
        fit = fit_of(frame, **how)
    assert len(caught) == 1
    fit.save(tmp_path / "fit.nc")
    p = fit.proportionality()["p_value"].iloc[0]
    assert f"fails for stage (p = {p:.1g})\n" in repr(bt.load(tmp_path / "fit.nc"))
    assert "no clear departure" in repr(fit_of(frame, "tv(stage) + noise", **how))


def test_a_sure_but_small_departure_is_only_printed():
    fit = fit_of(changing(60_000, 1.7, 1.45))
    assert fit.proportionality()["p_value"].iloc[0] < 1e-6
    assert "fails for stage" in repr(fit)


def test_a_smooth_term_is_drawn_against_its_fitted_curve():
    data = bt.prepare(people(), **ROLES, **GRID)
    fit = bt.HazardModel(data, covariates="s(score)", segments=3).fit(draws=0)
    figure = fit.plot.proportionality()
    for panel in figure.axes:
        dashed, _, points = panel.lines
        assert_allclose(dashed.get_ydata(), 1)
        assert abs(np.log(points.get_ydata()).mean()) < 0.05
        assert "relative to the fitted curve" in " ".join(panel.get_ylabel().split())
    assert [text.get_text() for text in figure.legends[0].texts] == ["Fitted, constant over time"]


def test_the_advice_names_the_problem_first_and_once_for_all_groups():
    cohort = split_rows.cohort()
    twice = pd.concat([cohort.assign(half="a"), cohort.assign(half="b")], ignore_index=True)
    with pytest.warns(bt.ConvergenceWarning, match=NOT_PROPORTIONAL):
        fit = split_rows.model(twice, "treated", by="half").fit(draws=20, random_seed=1, cores=1)
    with pytest.warns(bt.ConvergenceWarning, match=NOT_PROPORTIONAL):
        advice = fit.check().attrs["advice"]
    assert advice.startswith("For 'treated' (cause 'death' in groups 'a', 'b'), the hazard ratio")
    assert advice.count("Write tv(treated)") == 1
