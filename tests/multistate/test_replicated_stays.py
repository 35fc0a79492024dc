"""Replicated stays, against the fit's own integrals and against the cohort."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from state_cohorts import (
    ROLES,
    WITH_STATE,
    colon,
    colon_fit,
    colon_model,
    markov,
    markov_fit,
    returning,
)

import bayestts as bt
from bayestts.multistate.records import cohort_as_fitted
from bayestts.multistate.replicates import StateReplicates

TIMES = [0.4, 2, 5, 7.5]


def alike(rows, **changes):
    """The first person many times over, followed to the end without a move."""
    people = rows.iloc[[0] * 30_000].assign(id=range(30_000), start=0.0, stop=7.9, event="censored")
    # The frame must have a move for its states to be known.
    return pd.concat([people.assign(**changes), rows.assign(id=rows["id"] + 10**6)])


def shares(stays, states, roles):
    stays = stays[stays["id"] < 30_000]
    return bt.aalen_johansen(stays, **roles, at=TIMES)["estimate"].sel(state=states).values


def test_replicates_are_in_the_states_as_the_fit_says():
    rows = markov()
    fit = markov_fit("x", draws=1)
    stays = fit.simulate(alike(rows, age=61, x=1.0))
    expected = fit.draws("occupation", u=61, s=TIMES, covariates={"x": 1}).squeeze()
    found = shares(stays, expected["state"].values, ROLES | {"initial": "start"})
    assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("start", ["well", "ill"])
def test_with_returns_and_both_clocks_too(start):
    rows = returning(frailty=1)
    priors = bt.Priors(unpenalized_sd=0.5, sd_u=0.7, sd_s=0.7)
    model = bt.MultiStateModel(rows, **WITH_STATE, segments=3, priors=priors)
    drawn = model.sample_prior(draws=1, random_seed=3)
    stays = drawn.simulate(alike(rows, **{"from": start}))
    expected = drawn.draws("occupation", s=TIMES, given=start).squeeze()
    assert_allclose(shares(stays, expected["state"].values, WITH_STATE), expected, atol=0.01)
    entries = drawn.draws("mean_entries", s=7.9, given=start).sel(state="ill").item()
    falls_ill = (stays["event"] == "ill") & (stays["id"] < 30_000)
    assert falls_ill.sum() / 30_000 == pytest.approx(entries, rel=0.03)


def test_a_real_trials_replicates_have_its_moves_and_can_be_fitted():
    rows = colon()
    stays = colon_fit("rx").simulate(rows, draws=100)
    assert list(stays) == ["draw", "id", "start", "stop", "event", "age", "rx"]
    counts = pd.crosstab(stays["draw"], stays["event"])
    gaps = (counts.mean() - rows["event"].value_counts()) / counts.std()
    assert gaps.abs().max() < 1
    again = stays[stays["draw"] == 7]
    assert again["id"].nunique() == rows["id"].nunique()
    model = bt.MultiStateModel(again, **ROLES, u="age", initial="surgery", covariates="rx")
    assert list(model.transitions) == ["surgery", "recurrence"]


def test_the_observed_curves_are_aalen_and_johansens():
    rows = returning().sort_values("from")  # in which the states come in another order
    fit = bt.MultiStateModel(returning(), **WITH_STATE, segments=2).fit(draws=50, random_seed=1)
    fitted = fit._fitted
    rng = np.random.default_rng(0)
    replicates = StateReplicates(fitted, cohort_as_fitted("fit", fitted, rows), rng)
    curves = replicates.curves(replicates.stays(fitted, np.arange(50)), by=None)
    theirs = bt.aalen_johansen(rows, **WITH_STATE, at=curves["s"].values)["estimate"]
    assert_allclose(curves["observed"], theirs.sel(state=curves["state"]), atol=1e-12)
    assert abs(curves["replicated"].mean("draw") - curves["observed"]).max() < 0.06


def test_a_covariate_that_is_set_on_entry_is_borrowed():
    rows = colon()
    is_later = rows.duplicated("id")
    rows["local"] = np.where(is_later, rows["id"] % 2, np.nan)
    roles = ROLES | {"initial": "surgery", "covariates": {"recurrence": "local"}}
    fit = bt.MultiStateModel(rows, **roles).fit(draws=20, random_seed=1)
    stays = fit.simulate(rows)
    assert (stays["event"] == "death").sum() / 20 == pytest.approx(452, rel=0.05)
    assert stays["local"].notna().equals(stays.duplicated(["draw", "id"]))


def test_a_covariate_that_changes_within_a_stay_is_refused():
    rows = markov(200)
    middle = (rows["start"] + rows["stop"]) / 2
    halves = [rows.assign(stop=middle, event="censored"), rows.assign(start=middle, x=-rows["x"])]
    rows = pd.concat(halves)
    drawn = bt.MultiStateModel(rows, **ROLES, covariates="x", segments=2).sample_prior(draws=2)
    with pytest.raises(bt.DataError, match="'x' changes within them"):
        drawn.simulate(rows)


def test_frequencies_become_people():
    rows = markov(200).assign(n=lambda stays: 1 + stays["id"] % 2)
    fit = bt.MultiStateModel(rows, **ROLES, weights="n", segments=2).fit(draws=3, random_seed=1)
    assert fit.simulate(rows).groupby("draw")["id"].nunique().tolist() == [300] * 3


def test_a_vague_prior_cannot_send_people_round_for_ever():
    model = bt.MultiStateModel(returning(100), **WITH_STATE, segments=2)
    drawn = model.sample_prior(draws=100, random_seed=1)
    with pytest.warns(bt.DataWarning, match="censored after"):
        drawn.simulate(returning(100))
    limits = drawn.occupation(s=TIMES)
    assert ((limits["lower"] >= 0) & (limits["upper"] <= 1 + 1e-9)).all()


def test_the_figures():
    figure = colon_fit().plot.replicates(colon(), by="rx", draws=10)
    assert len(figure.axes) == 9
    drawn = colon_model().sample_prior(draws=10, random_seed=1)
    assert "Prior hazards" in repr(drawn)
    assert (
        drawn.plot.replicates(colon(), draws=5, state="death").get_suptitle() == "From the priors"
    )
