"""Predictions, averages, contrasts, tables, figures and files of a fit of several states."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import panels
from doubts import short_run
from numpy.testing import assert_allclose
from small_fits import assert_summarizes
from state_cohorts import (
    QUICK,
    ROLES,
    by_hand,
    colon,
    colon_fit,
    markov,
    markov_fit,
    markov_model,
)

import bayestts as bt
from bayestts.quantities.averages import representatives

PEOPLE = pd.DataFrame({"age": [52, 66, 79], "x": [0.5, -1, 0], "arm": ["A", "B", "B"]})


@pytest.mark.parametrize("quantity", ["occupation", "time_in_state", "ever_entered"])
@pytest.mark.parametrize("given", [None, ("a", 0.5, 1)])
def test_predictions_averages_and_contrasts_reduce_the_same_draws(quantity, given):
    fit, asked = markov_fit("x + arm"), {"s": [2, 6], "given": given}
    each = fit.draws(quantity, xr.DataArray(PEOPLE.age, dims="row"), covariates=PEOPLE, **asked)
    assert_summarizes(fit.predict(PEOPLE, quantity, **asked), each)
    weights = xr.DataArray([1, 2, 5], dims="row")
    average = fit.standardize(PEOPLE.assign(w=weights), quantity, weights="w", **asked)
    assert_summarizes(average, each.weighted(weights).mean("row"))
    by_arm = fit.standardize(PEOPLE, quantity, by="arm", **asked)
    assert_summarizes(by_arm.sel(arm="B"), each.isel(row=[1, 2]).mean("row"))
    arms = fit.draws(quantity, population=PEOPLE, covariates={"arm": ["B", "A"]}, **asked)
    gap = fit.contrast(quantity, {"arm": "B"}, {"arm": "A"}, population=PEOPLE, **asked)
    assert_summarizes(gap, arms.isel(row=0) - arms.isel(row=1))
    person = {"x": 1, "arm": "A"}
    ages = fit.draws(quantity, [75, 55], covariates=person, **asked).sel(state="end")
    ratio = fit.contrast(
        quantity, {"age": 75}, {"age": 55}, kind="ratio", covariates=person, **asked
    )
    assert_summarizes(ratio.sel(state="end"), ages.isel(u=0) / ages.isel(u=1))


@pytest.mark.parametrize(
    ("covariates", "quantity", "given"),
    [("x + arm", "occupation", None), ("tv(x) + (1 | site)", "time_in_state", ("a", 0.5, 1))],
)
def test_representatives_give_the_average_of_everyone(covariates, quantity, given, monkeypatch):
    fit, people = markov_fit(covariates, draws=100), markov(250, seed=1)
    asked = {"s": np.linspace(1.05, 8, 40), "given": given}
    found = fit.standardize(people, quantity, **asked)
    monkeypatch.setattr(representatives, "_is_quick_in_full", lambda *_: True)
    exact = fit.standardize(people, quantity, **asked)
    assert_allclose(found.estimate, exact.estimate, 0, 1e-12)
    errors = (abs(found - exact) / exact.sd)[["lower", "upper"]].to_dataarray()
    assert 0 < errors.max() < 0.15 and errors.mean() < 0.04


def test_the_draws_of_representatives_add_up_after_their_correction():
    """Their errors are taken as medians over some draws, state by state."""
    fit = colon_fit("rx + s(id) + sex")
    draws = fit.draws("time_in_state", s=[1, 5], population=colon())
    assert_allclose(draws.sum("state") / draws.s, 1, 1e-12)


def test_estimates_from_the_draws_keep_their_sums():
    rows = markov(220).assign(pair=lambda x: x.id // 2)
    model = bt.MultiStateModel(rows, **ROLES, covariates={"start": "(1 | pair)"}, segments=2)
    fit = model.fit(draws=80, random_seed=1)
    assert fit._fitted.parts[0].hazards.untypical.any()
    assert_allclose(fit.standardize(rows, s=[1, 5]).estimate.sum("state"), 1)
    assert_allclose(fit.time_in_state(s=[1, 5]).estimate.sum("state"), [1, 5])


def test_each_person_counts_once_and_a_copy_again():
    fit = markov_fit()
    rows = by_hand([(0, 0, "a"), (0, 0, "b"), (0, 2, "end")], [(0, 3, "end")])
    rows["age"] = [55, 55, 55, 75]
    for frame, ages in (rows, [55, 75]), (pd.concat([rows, rows.tail(1)]), [55, 75, 75]):
        expected = fit.occupation(ages, 4).estimate.mean("u")
        assert_allclose(fit.standardize(frame, s=4).estimate, expected)


def test_completed_years_gain_half_a_year_in_every_state():
    fit, frame = colon_fit(), pd.DataFrame({"age": [60], "u": [2.0]})
    assert_allclose(fit.predict(frame, s=5).estimate, fit.occupation(60.5, 5).estimate)
    later = fit.transitions["recurrence"]
    assert_allclose(
        later.predict(frame, s=1).estimate, later.cif(2, 1, covariates={"age": 60.5}).estimate
    )
    rows = colon().assign(age=lambda x: x.age + 0.5)
    exact = bt.MultiStateModel(rows, **ROLES, u="age", initial="surgery").transitions["recurrence"]
    asked = {"u": 2, "s": 1, "covariates": {"age": 80}}
    assert_allclose(exact.fit(draws=0).cif(**asked).estimate, later.cif(**asked).estimate, 1e-9)


def test_only_the_covariates_of_the_states_ahead_are_needed():
    model = bt.MultiStateModel(markov(), **ROLES, covariates={"start": "arm", "b": "x"}, segments=3)
    fit = model.fit(**QUICK)
    found = fit.occupation(s=3, covariates={"x": 1}, given=("a", 1, 2))
    xr.testing.assert_equal(
        found, fit.occupation(s=3, covariates={"x": 1, "arm": "B"}, given=("a", 1, 2))
    )
    xr.testing.assert_equal(
        fit.occupation(s=3), fit.occupation(s=3, covariates={"x": 0, "arm": "A"})
    )
    with pytest.raises(bt.DataError, match="no value for the covariate 'arm'"):
        fit.occupation(s=3, covariates={"x": 1})


def test_the_baseline_has_the_age_that_is_asked_for():
    fit = markov_fit("x + arm")
    xr.testing.assert_equal(
        fit.occupation(70, 4), fit.occupation(70, 4, covariates={"x": 0, "arm": "A"})
    )


def test_a_later_states_own_term_of_age_has_the_age_that_is_asked_for():
    def fit_with(formula):
        roles = ROLES | {"u": "age", "covariates": {"a": formula}, "segments": 3}
        roles["completed_age"] = False
        return bt.MultiStateModel(markov(), **roles).fit(**QUICK)

    fit, asked = fit_with("tv(age)"), {"s": 4, "given": ("a", 1, 1)}
    expected = fit.predict(pd.DataFrame({"age": [52, 77]}), **asked).upper
    assert_allclose(fit.occupation([52, 77], **asked).upper, expected)
    assert np.ptp(expected.values, axis=1).max() > 1e-3
    with pytest.raises(bt.DataError, match="no baseline. Give covariates=, with a value for 'x'"):
        fit_with("x * age").occupation(52, 4)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"given": ("end", 1, 2)}, "states that can be left, 'start', 'a', 'b'"),
        ({"given": ("a", 2)}, r"\(state, entered at, still there at\)"),
        ({"given": "c"}, "a state to start in"),
        ({"given": []}, "empty list"),
        ({"given": ("a", 3, 2)}, "cannot be the earlier"),
        ({"given": ("start", 1, 2)}, r"Write given=\(.start., None, 2\)"),
        ({"given": ("a", 1, 5)}, "s = 4 is before given=5"),
        ({"s": 30}, "widen s_range"),
        ({"covariates": {"x": 1}}, "'x' is not a covariate"),
        ({"prob": None}, "prob must be"),
        ({"s": xr.DataArray([1, 2], dims="state")}, "a name that the result needs"),
    ],
)
def test_a_bad_question_is_refused(asked, message):
    with pytest.raises(bt.DataError, match=message):
        markov_fit().occupation(**{"u": 60, "s": 4} | asked)


def test_each_kind_of_fit_has_its_own_quantities():
    with pytest.raises(
        bt.DataError,
        match="'occupation', 'time_in_state', 'ever_entered', 'mean_entries', not 'cif'",
    ):
        markov_fit().standardize(PEOPLE, "cif")
    with pytest.raises(bt.DataError, match="'life_lost', not 'occupation'"):
        markov_fit().transitions["start"].draws("occupation")


def test_a_saved_or_pickled_fit_answers_the_same(tmp_path):
    fit = markov_fit("tv(x) + (1 | site)")
    fit.save(tmp_path / "fit.nc")
    for other in bt.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        assert isinstance(other, bt.MultiStateFit) and repr(other) == repr(fit)
        xr.testing.assert_identical(
            other.standardize(markov(9), s=4), fit.standardize(markov(9), s=4)
        )
        xr.testing.assert_identical(other.transitions["b"].check(), fit.transitions["b"].check())
    again = pickle.loads(pickle.dumps(markov_model("tv(x) + (1 | site)"))).fit(**QUICK)
    xr.testing.assert_identical(again.predict(PEOPLE, s=4), fit.predict(PEOPLE, s=4))


def test_a_model_to_share_predicts_as_before_without_counts(tmp_path):
    fit, people = colon_fit("rx"), bt.datasets.colon().head(3)
    fit.save(tmp_path / "fit.nc", data=False)
    shared = bt.load(tmp_path / "fit.nc")
    assert_allclose(shared.predict(people, s=5).upper, fit.predict(people, s=5).upper, 0, 1e-3)
    assert shared.summary()["events"].isna().all()
    assert len(panels(shared.plot.stacked())) == 3


@pytest.mark.compiles
def test_nuts_gives_the_same_kind_of_fit():
    rows = markov(300, rates=np.array([[0, 0.3, 0], [0, 0, 0.4], [0, 0, 0]]))
    model = bt.MultiStateModel(rows, **ROLES, segments=(2, 2), s_scale="linear")
    with short_run():
        exact = model.sample(draws=400, tune=200, chains=2, random_seed=1, progressbar=False)
    found, expected = model.fit(random_seed=1).occupation(s=[1, 4]), exact.occupation(s=[1, 4])
    assert exact.draws("occupation", s=1).shape == (2, 400, 3, 1)
    assert (abs(found - expected) / expected.sd).to_dataarray().mean() < 0.15
