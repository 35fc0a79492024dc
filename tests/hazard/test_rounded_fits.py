"""Fits to events at time 0 and to rounded times, against the truth and Aalen-Johansen."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from rounded_cohorts import BY_TREATMENT, ROLES, cohort, rounded, true_cif

import bayestts as bt

SMALL = {"segments": (2, 6)}
QUICK = {"draws": 200, "random_seed": 1, "cores": 1}


def fitted(frame, model=None, **how):
    data = bt.prepare(frame, u="age", **ROLES | how)
    return bt.HazardModel(data, **SMALL | (model or {})).fit(**QUICK)


def distance(fit, exact, s):
    """From Aalen-Johansen on the exact times, in its standard errors."""
    observed = bt.aalen_johansen(exact, **ROLES, at=s)
    return abs((fit.standardize(exact, s=s).estimate - observed.estimate) / observed.sd).max()


@pytest.mark.parametrize("share", [0.05, 0.3, 0.55, 0.8])
def test_events_at_zero_go_at_once(share):
    frame = cohort(20_000, share)
    fit = fitted(frame, {"covariates": "treated"})
    assert distance(fit, frame, [0.002, 0.1, 1, 4]) < 1.5
    ratios = fit.coefficients()
    assert (abs(ratios["estimate"] - BY_TREATMENT) < 2.5 * ratios["sd"]).all()
    assert "a level of its own for 1, 2" in repr(fit)
    assert not fit.check().flagged.sel(check=["s", "cumulative"]).any()


def test_a_share_at_once_has_a_binomial_error():
    frame = pd.DataFrame({"years": np.append(np.zeros(1600), np.linspace(0.1, 5, 400)), "cause": 1})
    fit = bt.HazardModel(bt.prepare(frame, **ROLES, censored=[])).fit(draws=4000, random_seed=1)
    risk = fit.cif(s=0.002).squeeze()
    assert risk.estimate == pytest.approx(0.8, abs=0.001)
    assert risk.sd == pytest.approx(np.sqrt(0.8 * 0.2 / 2000), rel=0.04)


@pytest.mark.parametrize("stand_in", [0.0001, 0.001])
def test_a_tiny_time_may_stand_for_zero(stand_in):
    frame = cohort(8000, 0.5)
    assert distance(fitted(frame.replace({"years": {0: stand_in}})), frame, [0.01, 1, 4]) < 1.5


@pytest.mark.parametrize("smoothing", ["reml", "bic"])
def test_frequentist_fits_give_the_instant_its_level_too(smoothing):
    frame = cohort(4000, 0.3)
    model = bt.HazardModel(bt.prepare(frame, u="age", **ROLES), **SMALL)
    assert distance(model.fit(smoothing=smoothing, draws=0), frame, [0.01, 1, 4]) < 1.5


def test_a_few_events_at_zero_need_no_level():
    frame = rounded(cohort(4000, end=10), "nearest", 1 / 365.25)
    assert (frame.years == 0).any() and "of its own" not in repr(fitted(frame))


@pytest.mark.parametrize("how", ["up", "down", "nearest"])
@pytest.mark.parametrize(("step", "at_once"), [(1, 0), (1, 0.3), (1 / 12, 0)])
def test_rounded_times_give_the_risks_of_the_exact_ones(how, step, at_once):
    frame = cohort(20_000, at_once)
    fit = fitted(rounded(frame, how, step), {"covariates": "treated"}, rounding=how)
    ends = step * (np.arange(1, 4.5 / step, round(1 / step)) - 0.5 * (how == "nearest"))
    assert distance(fit, frame, ends) < 1.5
    ratios = fit.coefficients()
    assert (abs(ratios["estimate"] - BY_TREATMENT) < 2.5 * ratios["sd"]).all()
    assert not fit.check().flagged.sel(check=["s", "cumulative", "proportionality"]).any()


def test_the_inside_of_a_long_first_step_is_marked():
    fit = fitted(rounded(cohort(), "up"))
    assert fit.cif(70, [0, 0.5, 1, 1.5]).extrapolated.values.tolist() == [[0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("how", "model"),
    [
        ({"by": "treated"}, {}),
        ({"by": "treated"}, {"pooling": "partial"}),
        ({"open_group": (80, 90)}, {"covariates": "treated"}),
        ({"open_group": (80, 90), "by": "treated"}, {"ungroup": "two_step"}),
        ({}, {"covariates": "tv(treated)", "surface": "additive"}),
        ({"width": (5, 0.5)}, {"covariates": "treated"}),
        ({"s_range": (0, 3.5)}, {"covariates": "treated"}),
        ({"unknown": 3}, {"covariates": "treated"}),
    ],
)
@pytest.mark.parametrize("reading", ["exact", "down"])
def test_with_the_other_features(how, model, reading, tmp_path):
    frame = cohort(6000, 0.4)
    recorded = rounded(frame, reading)
    if "unknown" in how:
        recorded["cause"] = recorded["cause"].mask((recorded.index % 5 == 0) & (frame.cause > 0), 3)
    fit = fitted(recorded, model, rounding=reading, **({"width": (5, None)} | how))
    young = frame[(frame.age < 80) & (frame.treated == 1)]
    treated = {"group": 1} if "by" in how else {}
    risks = fit.standardize(young, s=[1, 3]).sel(treated)
    assert (abs(risks.estimate - true_cif(young, [1, 3], 0.4)) < 3 * risks.sd).all()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bt.load(tmp_path / "fit.nc").check(), fit.check())
    fit.save(tmp_path / "model.nc", data=False)
    shared = bt.load(tmp_path / "model.nc").standardize(young, s=[1, 3]).sel(treated)
    assert_allclose(shared.estimate, risks.estimate, atol=0.002)


@pytest.mark.parametrize("how", ["up", "down", "nearest"])
@pytest.mark.parametrize("entries", ["exact", "rounded", "whole"])
def test_with_late_entry(how, entries):
    frame = cohort(40_000).query("treated == 0")
    entry = np.random.default_rng(1).uniform(1, 3, len(frame)) * (frame.index % 3 > 0)
    late = frame.assign(entry=np.floor(entry) if entries == "whole" else entry)
    late = rounded(
        late.query("years > entry"), how, 1, ["years", "entry"][: 1 + (entries == "rounded")]
    )
    ends = np.array([1, 2, 4]) + 0.5 * (how == "nearest")
    # If as many enter at 0 as at 1, the 0 may be rounded too, and the risks start after its step.
    start = {"up": 0, "down": 1, "nearest": 0.5}[how] * (entries == "whole")
    ends = ends[ends > start]
    risks = fitted(late, entry="entry", rounding=how).standardize(frame, s=ends)
    assert (abs(risks.estimate - true_cif(frame, ends - start)) < 2.5 * risks.sd).all()


@pytest.mark.parametrize("how", ["exact", "up", "down"])
def test_with_a_life_table(how):
    frame, rng = cohort(20_000, 0.3).query("treated == 0"), np.random.default_rng(1)
    ages = np.arange(111)
    life = pd.DataFrame({"age": ages, "year": 2000, "rate": 2e-5 * np.exp(0.1 * (ages + 0.5))})
    other = np.log1p(rng.exponential(size=len(frame)) * 5000 * np.exp(-0.1 * frame.age)) / 0.1
    deaths = frame.assign(years=np.minimum(frame.years, other), year=2000.1)
    deaths["cause"] = (frame.cause > 0) | (other < frame.years)
    fit = fitted(rounded(deaths, how), life_table=life, year="year", rounding=how)
    net = fit.standardize(frame, "survival", s=[1, 2, 4])
    truth = 1 - true_cif(frame, [1, 2, 4], 0.3).sum(axis=0)
    assert (abs(net.estimate - truth) < 2.5 * net.sd).all() and not fit.check().flagged.any()


@pytest.mark.parametrize("how", ["exact", "up", "down"])
@pytest.mark.arviz
def test_loo_and_validation_read_the_records_as_the_fit_did(how):
    frame = rounded(cohort(1500, 0.3), how)
    fits = {"with": fitted(frame, {"covariates": "treated"}, rounding=how)}
    fits["without"] = fitted(frame, rounding=how)
    table = bt.compare(fits, records=frame, criteria="loo")
    assert table.loc["without", "elpd_diff"] < -3 * table.loc["without", "elpd_diff_se"]
    calibration = fits["with"].validate(frame, s=2)
    assert_allclose(calibration["observed"], calibration["expected"], rtol=0.05)


def test_everyone_enters_at_65():
    frame = cohort().assign(entry=65.0).eval("years = years + 65")
    fit = fitted(frame, entry="entry")
    risks = fit.standardize(frame, s=[66, 69])
    assert risks.attrs["given"] == 65 and not risks.extrapolated.any()
    assert (abs(risks.estimate - true_cif(frame, [1, 4])) < 2.5 * risks.sd).all()
    assert "65" in str(bt.table(risks).columns[0])


def test_intervals_that_end_after_the_study_do_not_pull_the_risk_up():
    time = np.random.default_rng(1).exponential(5, 4000)
    frame = pd.DataFrame({"left": np.where(time < 4.5, np.floor(time), 4.5)})
    frame["right"] = np.where(time < 4.5, np.floor(time) + 1, np.nan)
    fit = bt.HazardModel(bt.prepare(frame, s=("left", "right"))).fit(**QUICK)
    for risks in fit.cif(s=[4.5, 5]), bt.turnbull(frame, s=("left", "right"), at=[4.5, 5]):
        assert risks.extrapolated.values.tolist() == [False, True]
        assert_allclose(risks.estimate[0], [(time < 4.5).mean(), 0.62], atol=0.03)
    assert fit.data.report["rows"].tolist() == [(frame.right == 5).sum()]


def test_staggered_entries_show_the_ages_before_the_first_visits():
    rng = np.random.default_rng(2)
    entry = rng.uniform(65, 85, 1500)
    age = 80 + np.log(np.exp(0.15 * (entry - 80)) + 7.5 * rng.exponential(size=1500)) / 0.15
    left = entry + np.minimum((age - entry) // 2 * 2, 14)
    frame = pd.DataFrame(
        {"entry": entry, "left": left, "right": np.where(age < entry + 14, left + 2, np.nan)}
    )
    fit = bt.HazardModel(bt.prepare(frame, s=("left", "right"), entry="entry")).fit(**QUICK)
    assert not fit.cif(s=[72, 85], given=68).extrapolated.any()
