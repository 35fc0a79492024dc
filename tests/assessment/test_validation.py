"""Validation in other people, and LOO over people."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import small_fits
import xarray as xr
from _figures import MGUS, mgus_fit, panels, titles
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import bayestts as bt

FRAME = bt.datasets.mgus2()
SOME = FRAME[::4].reset_index(drop=True)


def fitted(frame, covariates=None, **more):
    options = {"u": "age", "width": (4, None), "u_range": (20, 100), "s_range": (0, 36)} | MGUS
    options |= {"completed_age": False, "rounding": "exact"} | more
    model = bt.HazardModel(bt.prepare(frame, **options), covariates=covariates, segments=(3, 4))
    return model.fit(draws=400, random_seed=1, cores=1)


@pytest.mark.parametrize("options", [{"covariates": "sex"}, {"by": "sex"}, {"two_scales": False}])
def test_without_censoring_the_scores_are_plain_averages(options):
    fit, people = mgus_fit(**options), FRAME[(FRAME.outcome != "censored") | (FRAME.years > 5)]
    found = fit.validate(people, s=[5, 1])
    assert found.index.names == ["cause", "s"] and len(found) == 4
    for (cause, s), row in found.iterrows():
        risk = fit.predict(people, s=s).estimate.sel(cause=cause).values[:, 0]
        case = ((people.outcome == cause) & (people.years <= s)).to_numpy()
        auc = (1 + np.sign(np.subtract.outer(risk[case], risk[~case]).round(13))).mean() / 2
        assert_allclose(row[:3], [np.mean((case - risk) ** 2), case.var(), auc], rtol=1e-9)
        assert_allclose([row.observed, row.expected], [case.mean(), risk.mean()])
        error = np.std(case / case.mean() - risk / risk.mean()) / np.sqrt(len(case))
        assert_allclose(
            row[-3:], case.mean() / risk.mean() * np.exp(error * norm.ppf([0.5, 0.025, 0.975]))
        )


def test_limits_against_score():
    """riskRegression 2022.11.28, for any risks that rise with age. It divides by n - 1."""
    found = mgus_fit().validate(FRAME, s=[5.04, 15]).loc["death", ["auc_lower", "auc_upper"]]
    assert_allclose(found, [[0.643196, 0.704980], [0.775383, 0.830157]], atol=3e-5)


def test_expected_risks_with_late_entry_are_those_of_the_origin():
    everyone = small_fits.people(60_000, seed=3)
    entry = np.random.default_rng(0).uniform(-2, 5, len(everyone)).clip(0)
    fit, seen = (
        small_fits.small_fit("treated + score"),
        everyone.assign(entry=entry).query("s > entry"),
    )
    late, whole = fit.validate(seen, s=6, entry="entry"), fit.validate(everyone, s=6)
    assert_allclose(late["expected"], whole["expected"], rtol=0.005)


def test_a_saved_fit_knows_its_columns_and_others_can_be_named(tmp_path):
    fit = mgus_fit(covariates="sex")
    fit.save(tmp_path / "fit.nc", data=False)
    expected = fit.validate(pd.concat([SOME, SOME[:100]]), s=5)
    other = SOME.assign(
        n=1 + (SOME.index < 100), end=SOME.outcome.astype(str).replace("censored", "ok")
    )
    found = bt.load(tmp_path / "fit.nc").validate(
        other, s=5, event="end", censored="ok", weights="n"
    )
    assert_allclose(found, expected)
    with pytest.raises(bt.DataError, match="'ok', which is neither"):
        fit.validate(other, s=5, event="end")
    counts = bt.HazardModel(bt.from_counts(fit.data.events, fit.data.exposure)).fit(draws=0)
    with pytest.raises(bt.DataError, match="event="):
        counts.validate(SOME, s=5)
    assert len(counts.validate(SOME, s=5, event="outcome", censored="censored")) == 2


def test_gaps_and_causes_without_events_are_reported():
    fit, gaps = mgus_fit(covariates="sex"), SOME.assign(sex=SOME.sex.mask(SOME.index < 3))
    with pytest.raises(bt.DataError, match="'sex' is missing"):
        fit.validate(gaps, s=5)
    assert fit.validate(gaps, s=5, missing="drop").attrs["dropped"] == {"missing value in 'sex'": 3}
    with pytest.warns(bt.DataWarning, match="AUC is undefined"):
        fit.validate(SOME[SOME.outcome != "progression"], s=5)


def test_the_calibration_figure_has_aalen_johansen_by_predicted_risk():
    fit = mgus_fit()
    figure = fit.plot.calibration(FRAME, s=[2, 5], risk_groups=2, cause="death")
    assert titles(figure) == ["death\nyears = 2", "death\nyears = 5"]
    risk = fit.predict(FRAME, s=5).estimate.sel(cause="death").values[:, 0]
    high = risk > np.sort(risk)[len(risk) // 2 - 1]
    observed = bt.aalen_johansen(FRAME.assign(high=high), at=5, by="high", **MGUS).estimate
    x, y = panels(figure)[1].lines[-1].get_data()
    assert_allclose(x, [risk[~high].mean(), risk[high].mean()])
    assert_allclose(y, observed.sel(cause="death", s=5))


@cache
def loo_fits():
    # The men have only a few progressions.
    with pytest.warns(bt.ConvergenceWarning, match="'progression' in group 'M'.*cover too little"):
        by_sex = fitted(SOME, by="sex", width=(8, None))
    return {"plain": fitted(SOME), "tv": fitted(SOME, "tv(sex)"), "by": by_sex}


@pytest.mark.arviz
def test_loo_agrees_with_refitting_without_each_tenth():
    table = bt.compare(loo_fits(), records=SOME)
    assert {"aic", "bic"} <= table.attrs["left_out"].keys() and table.elpd_diff.max() == 0
    total = 0.0
    for fold in range(10):
        out = SOME[SOME.index % 10 == fold]
        fit = fitted(SOME.drop(out.index))
        at = {"u": xr.DataArray(out.age.values), "s": xr.DataArray(out.years.values)}
        ended = np.array(fit.data.causes)[:, None] == out.outcome.to_numpy(str)
        terms = (
            fit.draws("log_hazard", **at).values * ended
            - fit.draws("cumulative_hazard", **at).values
        )
        total += (logsumexp(terms[0].sum(axis=1), axis=0) - np.log(400)).sum()
    assert table.elpd_loo["plain"] == pytest.approx(total, abs=4)


def loo_of(frame, **options):
    fit = fitted(frame, **options)
    return bt.compare({"a": fit, "b": fit}, records=frame, criteria="loo").loc[
        "a", ["elpd_loo", "elpd_se"]
    ]


@pytest.mark.arviz
def test_a_weight_is_that_many_people():
    frame = SOME.assign(n=SOME.index % 3)
    assert_allclose(
        loo_of(frame, weights="n"), loo_of(SOME.loc[SOME.index.repeat(frame.n)]), rtol=1e-6
    )


@pytest.mark.arviz
def test_time_before_entry_and_beyond_the_range_does_not_count():
    late = SOME[SOME.years > 2].assign(entry=2.0)
    cut = late.assign(
        years=late.years.clip(upper=10), outcome=late.outcome.mask(late.years > 10, "censored")
    )
    entering = SOME.assign(entry=np.minimum(SOME.years, 2))
    scores = []
    for frame in cut, entering:
        # The range starts two years before anyone enters, and progressions are few.
        with pytest.warns(UserWarning, match="Nobody is at risk until|'progression'.*too little"):
            scores.append(loo_of(frame, entry="entry", s_range=(0, 10)))
    found = scores[0]
    assert_allclose(found, scores[1], rtol=1e-6)
    assert_allclose(found, loo_of(SOME, s_range=(2, 10)), atol=3)


@pytest.mark.arviz
def test_fits_of_other_people_are_refused():
    fits = loo_fits()
    with pytest.raises(bt.DataError, match="not those that 'plain' was fitted to"):
        bt.compare(fits, records=SOME[1:])
    with pytest.raises(bt.DataError, match="different rows"):
        bt.compare({"a": fits["plain"], "b": fitted(SOME, u_range=(60, 100))}, records=SOME)
    with pytest.raises(bt.DataError, match="s_range"):
        bt.compare({"a": fits["plain"], "b": fitted(SOME, s_range=(0, 10))}, records=SOME)


@pytest.mark.arviz
def test_the_open_group_is_not_scored():
    with pytest.warns(bt.DataWarning, match=f"The {(SOME.age >= 84).sum()} rows in the open group"):
        assert np.isfinite(loo_of(SOME, open_group=(84, 100))).all()


@pytest.mark.arviz
def test_splitting_peoples_rows_changes_nothing():
    first = SOME.assign(entry=0.0, years=SOME.years / 3, outcome="censored")
    split = pd.concat([SOME.assign(entry=first.years), first], ignore_index=True)
    options = {"entry": "entry", "id": "id", "covariates": "sex"}
    assert_allclose(loo_of(split, **options), loo_of(SOME, covariates="sex"), rtol=1e-6)
    fit = fitted(split, **options)
    assert_allclose(fit.validate(split, s=[1, 5]), fit.validate(SOME.assign(entry=0), s=[1, 5]))
    data = bt.prepare(split, u="age", entry="entry", id="id", **MGUS)
    table = bt.table(fit.standardize(SOME, s=1), data=data)
    assert table["People"].iloc[0] == str(len(SOME))
    assert table["At risk"].iloc[0].item() == str((SOME.years >= 1).sum())


@pytest.mark.arviz
def test_an_excess_hazard_is_judged_on_all_deaths():
    frame = SOME.assign(died=SOME.outcome == "death", year=1980.5, rate=0.0)
    life = bt.datasets.minnesota()
    options = {"event": "died", "censored": False}
    fit = fitted(frame, life_table=life, year="year", **options)
    known = frame[frame.died | (frame.years > 5)]
    risk = fit.predict(known, "crude_cif", s=5).estimate.sum("cause").values[:, 0]
    brier = np.mean(((known.died & (known.years <= 5)) - risk) ** 2)
    assert fit.validate(known, s=5).brier.item() == pytest.approx(brier)
    none = loo_of(frame, background="rate", **options)
    assert_allclose(none, loo_of(frame, **options), atol=2)
    assert (
        loo_of(frame.assign(rate=0.02), background="rate", **options).elpd_loo > none.elpd_loo + 20
    )


@pytest.mark.arviz
def test_a_persons_rows_count_by_their_own_weights():
    whole = small_fits.people(400).reset_index(names="id")
    first = whole.assign(entry=0.0, s=whole.s / 2, event="censored", w=3)
    rows, totals = pd.concat([first, whole.assign(entry=whole.s / 2, w=1)], ignore_index=True), []
    for person in "id", None:
        data = bt.prepare(rows, **small_fits.ROLES, entry="entry", weights="w", id=person)
        fit = bt.HazardModel(data, segments=2).fit(draws=200, random_seed=1)
        totals.append(bt.compare({"a": fit, "b": fit}, records=rows)["elpd_loo"].iloc[0])
    assert totals[0] == pytest.approx(totals[1], rel=0.01)
