"""A model whose illness is found only at visits, against known truth and against exact times."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import visit_cohorts
import xarray as xr
from numpy.testing import assert_allclose
from visit_cohorts import AT_VISITS, EFFECT, ROLES, ever_ill, model, people, rows

import bayestts as bt

PEOPLE = people(1500)
SMALL = people(400, seed=1)
YEARS = [3, 6, 9]
FEW = {"draws": 200, "random_seed": 1}


@cache
def fitted(covariates="x"):
    return model(PEOPLE, covariates=covariates).fit(**FEW)


def risks(fit, **where):
    return fit.ever_entered(s=YEARS, **where).sel(state="ill").squeeze()


def assert_near(result, truth, sds=3.0):
    assert (abs(result["estimate"] - truth) < sds * result["sd"]).all(), (result, truth)


def test_the_risk_counts_those_who_died_before_a_visit_found_them():
    risk = risks(fitted(), covariates={"x": 1})
    assert_near(risk, ever_ill(1, YEARS))
    assert PEOPLE.query("x == 1")["found"].mean() < risk["lower"][-1] - 0.15


def test_the_hazard_ratios_are_the_true_ones():
    effects = fitted().coefficients()
    assert (abs(effects["estimate"] - [EFFECT, 0, 0]) < 3 * effects["sd"]).all()


def test_deaths_agree_with_their_plain_share():
    dead = fitted().standardize(PEOPLE, s=YEARS).sel(state="dead")
    assert_near(dead, [(PEOPLE["died"] & (PEOPLE["years"] <= s)).mean() for s in YEARS], sds=1.5)


def test_visits_of_no_width_give_the_ordinary_fit():
    is_ill = SMALL["onset"].notna()
    watched = SMALL.assign(
        last_well=SMALL["onset"].fillna(SMALL["years"]), first_ill=SMALL["onset"], found=is_ill
    )
    exact = bt.stays(SMALL, {"ill": "onset", "dead": ("years", "died")}, final="dead")
    ordinary = bt.MultiStateModel(exact, **ROLES, initial="well", segments=3)
    xr.testing.assert_identical(*(risks(x.fit(**FEW)) for x in (model(watched), ordinary)))


def test_narrow_intervals_give_nearly_the_ordinary_fit():
    seen_until = SMALL["onset"].fillna(SMALL["years"])
    watched = SMALL.assign(
        last_well=seen_until * 0.999, first_ill=SMALL["onset"], found=SMALL["onset"].notna()
    )
    exact = bt.stays(SMALL, {"ill": "onset", "dead": ("years", "died")}, final="dead")
    ordinary = risks(bt.MultiStateModel(exact, **ROLES, initial="well", segments=3).fit(**FEW))
    tied = risks(model(watched).fit(**FEW))
    assert_near(tied, ordinary["estimate"], sds=0.15)
    assert_allclose(tied["sd"], ordinary["sd"], rtol=0.2)


def test_follow_up_for_the_illness_may_end_before_that_for_death():
    last_scan = np.minimum(np.random.default_rng(0).uniform(2, 10, len(PEOPLE)), PEOPLE["years"])
    frame = PEOPLE.assign(time=np.fmin(PEOPLE["onset"], last_scan), ill=PEOPLE["onset"] < last_scan)
    stays = bt.stays(frame, {"ill": ("time", "ill"), "dead": ("years", "died")}, final="dead")
    fit = bt.MultiStateModel(stays, **ROLES, segments=3).fit(**FEW)
    assert_near(risks(fit), [(PEOPLE["onset"] <= s).mean() for s in YEARS], sds=2)


def test_late_entry_is_conditional_on_being_well():
    frame = people(2500, seed=2)
    frame["joined"] = np.where(frame.index % 2, 2.0, 0.0)
    is_well_then = (frame["years"] > frame["joined"]) & ~(frame["onset"] < frame["joined"])
    frame = frame[is_well_then].assign(last_well=lambda x: np.maximum(x.last_well, x.joined))
    stays = bt.stays(frame, AT_VISITS, final="dead", entry="joined", initial="well")
    fit = bt.MultiStateModel(stays, **ROLES, state="state", covariates="x", segments=3).fit(**FEW)
    assert_near(risks(fit, covariates={"x": 0}), ever_ill(0, YEARS))


@pytest.mark.parametrize(("rounding", "to_whole"), [("up", np.ceil), ("down", np.floor)])
def test_times_in_whole_years_give_the_risk_of_the_true_onsets(rounding, to_whole):
    frame = people(6000, seed=3)
    coarse = frame.assign(**to_whole(frame[["years", "last_well", "first_ill"]]))
    risk = risks(model(coarse, rounding=rounding).fit(**FEW))
    assert_near(risk, [(frame["onset"] <= s).mean() for s in YEARS], sds=2)


def test_the_order_of_the_people_does_not_matter():
    frame = SMALL.assign(id=SMALL.index)
    first, second = (risks(model(x).fit(draws=0)) for x in (frame, frame[::-1]))
    assert_allclose(first["estimate"], second["estimate"], atol=2e-3)


def test_a_frequency_counts_as_that_many_people():
    weighted = risks(model(SMALL.assign(k=3), weights="k").fit(**FEW))
    repeated = risks(model(pd.concat([SMALL] * 3, ignore_index=True)).fit(**FEW))
    assert_near(weighted, repeated["estimate"], sds=0.25)
    assert_allclose(weighted["sd"], repeated["sd"], rtol=0.2)


def test_copies_within_a_cluster_add_no_information():
    copies = pd.concat([PEOPLE.assign(person=PEOPLE.index)] * 4, ignore_index=True)
    clustered = risks(model(copies, cluster="person").fit(**FEW))
    assert_allclose(clustered["sd"], risks(fitted(None))["sd"], rtol=0.25)


def test_rows_of_ones_own_name_the_column_and_the_state(tmp_path):
    rows(SMALL).to_csv(tmp_path / "rows.csv", index=False)
    own = pd.read_csv(tmp_path / "rows.csv")
    with pytest.raises(bt.DataError, match="no longer say which.* unseen="):
        bt.MultiStateModel(own, **ROLES)
    own = own.rename(columns={"last_seen": "visit"})
    named = bt.MultiStateModel(own, **ROLES, last_seen="visit", unseen="ill", segments=3)
    expected = risks(model(SMALL).fit(draws=0))
    assert_allclose(risks(named.fit(draws=0))["estimate"], expected["estimate"], atol=2e-3)


def test_the_first_months_of_the_illness_are_extrapolated():
    hazard = fitted(None).transitions["ill"].hazard(u=3, s=[0.05, 2.5])
    assert hazard["extrapolated"].values.ravel().tolist() == [True, False]


def test_the_checks_pass_the_true_model_and_flag_a_wrong_one():
    assert not fitted().check()["flagged"].any()
    epidemic = (PEOPLE["years"] > 5) & (PEOPLE["last_well"] < 5) & ~PEOPLE["found"]
    frame = PEOPLE.assign(
        years=PEOPLE["years"].mask(epidemic, 5.01), died=PEOPLE["died"] | epidemic
    )
    with pytest.warns(bt.ConvergenceWarning, match="the fit is far from the data"):
        checks = model(frame).fit(**FEW).check()
    assert checks["flagged"].sel(state="well", cause="dead").any()


def test_leaving_out_people_prefers_the_true_covariate():
    table = bt.compare({"none": fitted(None), "x": fitted()}, records=rows(PEOPLE))
    assert table.loc["none", "elpd_diff"] < -2 * table.loc["none", "elpd_diff_se"]


def test_simulated_people_fall_ill_as_often_as_the_true_ones():
    simulated = fitted().simulate(rows(PEOPLE), draws=20, random_seed=1)
    share = (simulated["event"] == "ill").sum() / 20 / len(PEOPLE)
    assert share == pytest.approx(PEOPLE["onset"].notna().mean(), abs=0.06)


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_gives_the_same_answers(tmp_path, data):
    fitted().save(tmp_path / "fit.nc", data=data)
    loaded = bt.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(*(risks(x, covariates={"x": 1}) for x in (loaded, fitted())))


@pytest.mark.filterwarnings("ignore::bayestts.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_small_cohort_gives_honest_risks(seed):
    frame = people(60, seed)
    risk = risks(model(frame).fit(**FEW))
    assert_near(risk, (ever_ill(0, YEARS) + ever_ill(1, YEARS)) / 2, sds=3.5)


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore::UserWarning:pytensor", "ignore::bayestts.ConvergenceWarning")
def test_nuts_agrees_with_the_fit_when_an_extension_adds_next_to_nothing():
    import pymc as pm

    def extend(log_hazards):
        return log_hazards | {"ill": log_hazards["ill"] + pm.Normal("shift", 0, 0.001)}

    states = model(SMALL, segments=2)
    how = {"draws": 400, "tune": 250, "chains": 2, "cores": 1, "progressbar": False}
    sampled = states.sample(extend=extend, random_seed=1, **how)
    expected = risks(states.fit(random_seed=1))
    assert_near(risks(sampled), expected["estimate"], sds=0.3)
    assert_allclose(risks(sampled)["sd"], expected["sd"], rtol=0.2)
    assert not sampled.check()["flagged"].any()


def test_estimators_that_take_moves_as_seen_say_so():
    with pytest.warns(bt.DataWarning, match="entered unseen.* bt.MultiStateModel"):
        bt.aalen_johansen(rows(SMALL), **ROLES, initial="well")
    with pytest.raises(bt.DataError, match="MultiStateModel"):
        model(SMALL).transitions["ill"].fit()


GOOD = {"last_well": 1.0, "first_ill": 2.0, "found": True, "years": 3.0, "died": True}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"first_ill": 4.0}, "after"),
        ({"last_well": 4.0, "first_ill": np.nan, "found": False}, "after"),
        ({"last_well": 2.5}, "'last_well', the last visit without 'ill', is after 'first_ill'"),
        ({"first_ill": np.nan}, "'first_ill' is missing although 'found' is set"),
        ({"last_well": -1.0}, "'last_well' is negative"),
    ],
)
def test_impossible_visits_are_refused_by_name(fault, words):
    frame = pd.DataFrame([GOOD, GOOD | fault]).assign(id=["good", "faulty"])
    with pytest.raises(bt.DataError, match=f"{words}.*'faulty'"):
        visit_cohorts.rows(frame)


def test_two_unseen_states_in_a_row_are_refused():
    frame = pd.DataFrame([GOOD] * 2).assign(id=["a", "b"], last=0.5, first=[0.8, None], had=[1, 0])
    times = {"mild": ("last", "first", "had")} | AT_VISITS
    with pytest.raises(bt.DataError, match=r"Only one state can be unseen.*'b'.* which order"):
        bt.stays(frame, times, final="dead")


def test_an_illness_that_nobody_is_seen_to_leave_is_refused():
    with pytest.raises(bt.DataError, match="nobody is seen to leave it"):
        model(SMALL.assign(died=SMALL["died"] & ~SMALL["found"]))
