"""Who counts in a population, its sets and settings, and quantiles."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from small_fits import GRID, ROLES, assert_summarizes, people, small_fit

import bayestts as bt

SOME = people()[:120]
TREATED, UNTREATED = {"treated": 1}, {"treated": 0}


def same(first, second):
    assert_allclose(first.to_dataarray().squeeze(), second.to_dataarray().squeeze(), 1e-9, 1e-12)


@cache
def split_fit():
    """Each year is a row, in no order; people are treated from their second year on."""
    persons = people(400).assign(count=lambda x: 1 + 2 * (x.score > 0), treated=0)
    rows = persons.loc[persons.index.repeat(np.ceil(persons.s))].reset_index(names="id")
    rows["start"] = rows.groupby("id").cumcount() * 1.0
    rows["event"] = rows["event"].where(rows.start + 1 >= rows.s, "censored")
    rows = rows.assign(s=np.minimum(rows.s, rows.start + 1), treated=1 * (rows.start > 0))
    rows = rows.sample(frac=1, random_state=0)
    data = bt.prepare(rows, **ROLES, **GRID, id="id", entry="start", weights="count")
    model = bt.HazardModel(data, covariates="treated + score", segments=2)
    return persons, rows, data, model.fit(draws=30, random_seed=1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, x: fit.standardize(x, s=5),
        lambda fit, x: fit.standardize(x, s=5, by="sex"),
        lambda fit, x: fit.contrast("rmtl", TREATED, UNTREATED, s=5, population=x),
        lambda fit, x: bt.summarize(fit.draws("cif", s=5, population=x)),
    ],
)
def test_each_person_counts_once_with_their_weight(ask):
    persons, rows, _, fit = split_fit()
    expanded = persons.loc[persons.index.repeat(persons["count"])].drop(columns="count")
    same(ask(fit, rows), ask(fit, expanded))


def test_other_weights_come_first_and_an_id_must_be_there():
    persons, rows, _, fit = split_fit()
    plain = fit.standardize(persons.drop(columns="count"), s=5)
    same(fit.standardize(rows.assign(one=1), s=5, weights="one"), plain)
    with pytest.raises(bt.DataError, match="'id' is missing"):
        fit.standardize(rows.assign(id=rows["id"].where(rows.start < 3)), s=5)


def test_copies_of_a_person_count_and_rows_without_times_warn():
    persons, rows, _, fit = split_fit()
    same(*(fit.standardize(pd.concat([x, x[x.sex == "F"]]), s=5) for x in (rows, persons)))
    with pytest.warns(bt.DataWarning, match="only the top row"):
        found = fit.standardize(rows.sort_values("start").drop(columns=["start", "s"]), s=5)
    same(found, fit.standardize(persons, s=5))


@pytest.mark.parametrize(
    ("covariates", "words"),
    [(pd.DataFrame({"Score": [0, 1]}), "'Score' is not a covariate"), ({"score": []}, "no values")],
)
def test_settings_that_set_nothing(covariates, words):
    with pytest.raises(bt.DataError, match=words):
        small_fit("treated + score").standardize(SOME, s=5, covariates=covariates)


def test_sets_are_averaged_by_themselves():
    fit, frame = small_fit("treated + score"), SOME.query("sex == 'M' or site == 1")
    frame = frame.assign(sex=pd.Categorical(frame.sex, ["M", "X", "F"]))
    found = fit.standardize(frame, s=[2, 5], by=["sex", "site"])
    gaps = fit.contrast("cif", TREATED, UNTREATED, s=[2, 5], population=frame, by=["sex", "site"])
    assert found.estimate.dims == ("cause", "sex", "site", "s")
    assert found.sex.values.tolist() == ["M", "F"]
    for (sex, site), own in frame.groupby(["sex", "site"], observed=True):
        same(found.sel(sex=sex, site=site), fit.standardize(own, s=[2, 5]))
        expected = fit.contrast("cif", TREATED, UNTREATED, s=[2, 5], population=own)
        same(gaps.sel(sex=sex, site=site), expected)
    assert found.sel(sex="F", site=2).to_dataarray().isnull().all()
    draws = fit.draws("cif", s=[2, 5], population=frame, by=["sex", "site"])
    assert_summarizes(found.sel(sex="M"), draws.sel(sex="M"))


def test_the_fits_own_groups_get_their_own_people():
    fit = small_fit("score", by=("sex", "site"))
    found, by_sex = (fit.standardize(SOME, s=5, by=x) for x in (["site", "sex"], "sex"))
    assert found.estimate.dims == by_sex.estimate.dims == ("group", "cause", "s")
    for (sex, site), own in SOME.groupby(["sex", "site"]):
        group = {"group": f"{sex}, {site}"}
        same(found.sel(group), fit.standardize(own, s=5).sel(group))
        same(by_sex.sel(group), fit.standardize(SOME[SOME.sex == sex], s=5).sel(group))
    gap = fit.contrast("cif", "M, 1", "F, 2", s=5, population=SOME, by=["sex", "site"])
    assert_allclose(
        gap.estimate, found.estimate.sel(group="M, 1") - found.estimate.sel(group="F, 2")
    )
    with pytest.raises(bt.DataError, match="No group was fitted"):
        fit.standardize(SOME.assign(sex="X"), s=5, by="sex")


def test_a_list_of_settings_adds_rows():
    fit = small_fit("treated + score")
    found = fit.standardize(SOME, s=5, covariates={"treated": [0, 1], "u": [60, 80]})
    assert found.estimate.dims == ("cause", "row", "s")
    assert found["treated"].values.tolist() == [0, 1]
    same(found.isel(row=1), fit.standardize(SOME.assign(treated=1, u=80), s=5))
    frame = pd.DataFrame({"score": [0, 1], "note": "unused"}, ["low", "high"])
    gaps = fit.contrast("cif", TREATED, UNTREATED, s=5, population=SOME, covariates=frame)
    expected = fit.contrast("cif", TREATED, UNTREATED, s=5, population=SOME.assign(score=1))
    same(gaps.sel(row="high"), expected)
    both = fit.standardize(SOME, s=5, by="treated", covariates={"treated": [0, 1]})
    same(
        both.sel(treated=0, row=1),
        fit.standardize(SOME.query("treated == 0"), s=5, covariates=TREATED),
    )


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("stage", "no column 'stage'"),
        ("gap", "'gap' is missing"),
        ("cause", "Rename"),
        (SOME.sex, "name of a column"),
        (["sex", "sex"], "twice"),
    ],
)
def test_bad_sets(by, words):
    frame = SOME.assign(gap=SOME.sex.where(SOME.score > 0), cause=1)
    with pytest.raises(bt.DataError, match=words):
        small_fit().standardize(frame, s=5, by=by)


def test_a_table_counts_each_set_and_says_what_was_averaged():
    persons, rows, data, fit = split_fit()
    table = bt.table(fit.standardize(rows, "survival", s=2, by=["sex", "site"]), data=data)
    sets = persons.assign(left=persons["count"] * (persons.s >= 2)).groupby(["sex", "site"])
    assert table["People"].tolist() == [*map(str, sets["count"].sum())]
    assert table["At risk"].iloc[:, 0].tolist() == [*map(str, sets["left"].sum())]
    assert f"each sex and site among {persons['count'].sum()} people" in table.columns[2][0]
    by_first_row = bt.table(fit.standardize(rows, "survival", s=2, by="treated"), data=data)
    assert by_first_row["Events"].tolist() == [f"{data.events.sum():.0f}"]
    heading = bt.table(small_fit(by="sex").standardize(SOME, s=5)).columns[0][0]
    assert "each group averaged over the same 120 people" in heading
    heading = bt.table(fit.standardize(SOME, s=5, covariates=TREATED)).columns[0][0]
    assert "averaged over 120 people, all given treated = 1" in heading


@pytest.mark.parametrize("given", [None, 0.7])
def test_quantiles_invert_survival_in_every_draw(given):
    fit, who = small_fit("treated", by="sex"), {"treated": [0, 1]}
    found = fit.quantile([0.1, 0.4], u=[60, 80], covariates=who, given=given)
    assert found.estimate.dims == ("group", "row", "u", "q") and not found.extrapolated.any()
    for group in "FM":
        own = found.sel(group=group, drop=True)
        s = {k: own[k].reset_coords(drop=True).rename(u="age") for k in ("estimate", "lower")}
        u = xr.DataArray([60, 80], {"age": [60, 80]})
        at = {
            k: fit.survival(u, x, covariates=who, given=given).sel(group=group)
            for k, x in s.items()
        }
        assert abs(at["estimate"].estimate - (1 - own.q)).max() < 1e-9
        assert abs(at["lower"].lower - (1 - own.q)).max() < 1e-3


def test_a_quantile_beyond_the_bins_is_nan():
    fit = small_fit(u=None)
    edge = 1 - fit.survival(s=8).estimate.item()
    found = fit.quantile([edge - 0.002, 0.99])
    assert found.isel(q=1).to_dataarray().isnull().all()
    near = found.isel(q=0)
    assert near.lower < near.estimate < 8 and near.upper.isnull() and near.sd.isnull()
    assert bt.table(found).iloc[0, 0].endswith("to NA)")
    for q in 0, 1, 50, "half":
        with pytest.raises(bt.DataError, match="q must"):
            fit.quantile(q)
