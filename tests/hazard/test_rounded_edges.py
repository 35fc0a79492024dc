"""Rounded times at the start and the end of follow-up, and where covariates change.

The cohorts are simulated with a constant hazard of 0.1, so every risk has a closed form.
"""

import numpy as np
import pandas as pd
import pytest
from rounded_cohorts import ROLES, ROUND

import bayestts as bt

PEOPLE = 20_000
RNG = np.random.default_rng(1)
TIME, CENSORING = RNG.exponential(10, PEOPLE), RNG.uniform(0, 10, PEOPLE)
OTHER_TIME = RNG.exponential(4, PEOPLE)


def prepared(years, died, **how):
    columns = {role: how.pop(role) for role in ("entry", "by") if role in how}
    frame = pd.DataFrame({"years": years, "cause": died, **columns})
    return bt.prepare(frame, **ROLES, **{role: role for role in columns}, **how)


def risk(data, s):
    return bt.HazardModel(data).fit(draws=0).cif(s=s).estimate.values.squeeze()


def true_risk(years):
    return pytest.approx(-np.expm1(-0.1 * years), abs=0.009)


def test_completed_months_with_an_end_inside_the_last():
    days = TIME * 365.25
    data = prepared(np.floor(np.minimum(days, 1826) / 30.4375), days < 1826, rounding="down")
    assert risk(data, 60) == true_risk(5)
    in_last_month = ((days >= 59 * 30.4375) & (days < 1826)).sum()
    assert data.report["events"].sum() == in_last_month
    assert data.events.sum() + in_last_month == (days < 1826).sum()


@pytest.mark.parametrize("how", [None, "up"])
def test_an_exact_end_inside_a_step_is_no_sign_of_visits(how):
    data = prepared(np.where(TIME < 5.5, np.ceil(TIME), 5.5), TIME < 5.5, rounding=how)
    assert risk(data, 5.5) == true_risk(5.5)
    assert data.events.sum() == (TIME < 5.5).sum()


@pytest.mark.parametrize(("how", "early"), [("nearest", 5), ("down", 5.5), ("up", 5)])
def test_each_group_has_its_own_end(how, early):
    end = np.where(np.arange(PEOPLE) % 2, early, 10)
    data = prepared(ROUND[how](np.minimum(TIME, end)), end > TIME, by=end, rounding=how)
    assert risk(data, [5, 5.5])[0] == pytest.approx(-np.expm1([-0.5, -0.55]), abs=0.015)


def test_intervals_that_start_where_the_survivors_were_last_seen():
    left = np.minimum(np.floor(TIME), 5)
    frame = pd.DataFrame({"left": left, "right": np.where(TIME < 6, left + 1, np.nan)})
    data = bt.prepare(frame, s=("left", "right"))
    assert risk(data, 6) == true_risk(6)
    assert data.report["events"].sum() == ((TIME >= 5) & (TIME < 6)).sum()


def test_several_states_with_an_end_inside_the_last_step():
    ill, dead = (np.floor(np.minimum(x, 5.5)) for x in (np.minimum(OTHER_TIME, TIME), TIME))
    frame = pd.DataFrame(
        {"ill": ill, "fell": np.minimum(TIME, 5.5) > OTHER_TIME, "dead": dead, "died": TIME < 5.5}
    )
    rows = bt.stays(frame, {"ill": ("ill", "fell"), "dead": ("dead", "died")}, final="dead")
    roles = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
    model = bt.MultiStateModel(rows, **roles, rounding="down")
    dead_by = model.fit(draws=0).occupation(s=5.5).estimate.sel(state="dead")
    assert dead_by.item() == pytest.approx(-np.expm1(-0.55), abs=0.015)


@pytest.mark.parametrize("how", ["down", "nearest", "up"])
def test_a_rounded_change_of_a_covariate_without_effect_has_none(how):
    exit, died = np.minimum(TIME, CENSORING), TIME < CENSORING
    changes = exit > OTHER_TIME
    change, exit = ROUND[how](np.minimum(OTHER_TIME, exit)), ROUND[how](exit)
    before = pd.DataFrame({"start": 0, "years": change, "cause": died & ~changes, "z": 0})
    after = pd.DataFrame({"start": change, "years": exit, "cause": died, "z": 1})[changes]
    rows = pd.concat([before, after]).reset_index()
    data = bt.prepare(rows, **ROLES, entry="start", id="index", rounding=how)
    ratio = bt.HazardModel(data, covariates="z").fit(draws=100, random_seed=1).coefficients()
    assert abs(ratio["estimate"].item()) < 2.5 * ratio["sd"].item()


def test_completed_years_at_entry_are_rounded_at_zero_too():
    entry = 0.3 * CENSORING
    seen = entry < TIME
    exit = np.floor(TIME[seen]).clip(max=10)
    data = prepared(exit, TIME[seen] < 10, entry=np.floor(entry[seen]), rounding="down")
    assert risk(data, 3) == true_risk(2)


@pytest.mark.parametrize("per_year", [1, 12])
def test_a_half_for_no_completed_step_is_as_ambiguous_as_zero(per_year):
    steps = np.maximum(np.floor(per_year * np.minimum(TIME, CENSORING)), 0.5)
    with pytest.raises(bt.DataError, match="steps of 1, .* rounding='down'"):
        prepared(steps, TIME < CENSORING)
    assert risk(prepared(steps, TIME < CENSORING, rounding="down"), 2 * per_year) == true_risk(2)


def test_half_a_day_among_continuous_times_stands_for_zero():
    at_once, end = OTHER_TIME < 1.5, 0.3 * CENSORING
    data = prepared(np.where(at_once, 0.5 / 365, np.minimum(TIME, end)), at_once | (end > TIME))
    assert risk(data, 0.1) == pytest.approx((at_once | (TIME < 0.1)).mean(), abs=0.002)


def test_events_at_an_entry_that_everyone_shares_are_as_ambiguous_as_at_zero():
    age = np.floor(np.minimum(65 + TIME, 90))
    with pytest.raises(bt.DataError, match="rounding='down'"):
        prepared(age, TIME < 25, entry=65)
    assert risk(prepared(age, TIME < 25, entry=65, rounding="down"), 70) == true_risk(5)


def cohorts_that_end_inside_a_step():
    time = TIME[:4000]
    arm = np.arange(4000) % 2
    end = np.where(arm, 5, 10)
    seen = np.where(time < 5.5, np.ceil(time), 5.5)
    left = np.where(time < 6, np.floor(time), 5)
    return {
        "down": ({"years": np.floor(np.minimum(time, 5.5)), "cause": time < 5.5}, "down"),
        "two ends": ({"years": np.rint(np.minimum(time, end)), "cause": time < end}, "nearest"),
        "exact end": ({"years": seen, "cause": time < 5.5}, None),
        "intervals": ({"years": left, "right": np.where(time < 6, left + 1, np.nan)}, None),
    }


@pytest.mark.parametrize("design", cohorts_that_end_inside_a_step())
@pytest.mark.arviz
def test_compare_scores_the_fitted_records_when_follow_up_ends_inside_a_step(design, tmp_path):
    columns, rounding = cohorts_that_end_inside_a_step()[design]
    frame = pd.DataFrame(columns).assign(arm=np.arange(4000) % 2)
    roles = {"s": ("years", "right")} if "right" in frame else ROLES | {"rounding": rounding}
    together = bt.HazardModel(bt.prepare(frame, **roles)).fit(random_seed=1)
    by_arm = bt.HazardModel(bt.prepare(frame, **roles, by="arm")).fit(random_seed=1)
    by_arm.save(tmp_path / "fit.nc")
    fits = {"together": together, "by arm": bt.load(tmp_path / "fit.nc")}
    table = bt.compare(fits, records=frame)
    # Both models are right, so they differ by about their few parameters.
    assert np.ptp(table["elpd_loo"]) < 6
    # A hazard of 0.1 has the log-likelihood events * (log(0.1) - 1), give or take sampling.
    events = by_arm.data.events.sum().item()
    assert table["elpd_loo"].max() == pytest.approx(events * (np.log(0.1) - 1), rel=0.04)
