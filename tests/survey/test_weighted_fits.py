"""Fits with sampling weights, clusters and strata: against R, closed forms and copied people."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import rendered
from doubts import FAR, NOT_PROPORTIONAL, doubted, short_run
from numpy.testing import assert_allclose
from sampled_cohorts import ROLES, SURVEY, case_cohort, prepared, propensity, survey

import bayestts as bt

SMALL = {"width": (5, None), "u_range": (50, 80)}
AT = {"u": [58, 72], "s": [2, 6]}


def fitted(data, covariates="treated", model=None, **options):
    model = bt.HazardModel(data, covariates=covariates, segments=(2, 3), **(model or {}))
    return model.fit(**{"draws": 2000, "random_seed": 1, "cores": 1} | options)


@cache
def survey_fit(covariates="treated"):
    return fitted(prepared(survey(1), **SMALL), covariates)


# The log hazard ratio for the cause "a" and its robust standard error, given age: from coxph in R's
# survival 3.5-3, and for the survey from svycoxph in survey 4.1.
@pytest.mark.parametrize(
    ("cohort", "estimate", "error"),
    [(case_cohort, 0.3874, 0.1349), (propensity, 0.5901, 0.1209), (survey, 0.5866, 0.1023)],
)
def test_hazard_ratios_are_those_of_r(cohort, estimate, error):
    ours = fitted(prepared(cohort(1), **SMALL), draws=10).coefficients().loc["a", "treated"]
    assert ours["estimate"] == pytest.approx(estimate, abs=0.1 * error)
    assert ours["sd"] == pytest.approx(error, rel=0.04)


def test_the_draws_have_the_sd_of_the_table():
    fit = survey_fit()
    ratio = fit.contrast("log_hazard", {"treated": 1}, {"treated": 0}, u=65, s=3)
    assert_allclose(ratio.sd.squeeze(), fit.coefficients()["sd"], rtol=0.05)


def test_a_constant_rate_has_the_ratio_estimators_variance():
    frame = survey(2, clusters=16).assign(died=lambda rows: rows.outcome == "b")
    data = bt.prepare(frame, s="years", event="died", **SURVEY, s_edges=[0, 10])
    model = bt.HazardModel(data, segments=1, order=1, priors=bt.Priors(sd_s=1e-3))
    fit = model.fit(draws=20_000, random_seed=1)
    events = frame.w @ frame.died
    rate = events / (frame.w @ frame.years)
    by_row = frame.w * (frame.died - rate * frame.years) / events
    totals = by_row.groupby([frame.region, frame.site]).sum()
    variance = (totals.groupby("region").var() * 4).sum()
    log_rate = fit.log_hazard(s=5)
    assert log_rate.estimate.item() == pytest.approx(np.log(rate), abs=1e-3)
    student = 12 / (12 - 2)  # 16 clusters in 4 strata
    assert log_rate.sd.item() ** 2 == pytest.approx(variance * student, rel=0.06)
    kish = frame.died.sum() * variance
    assert fit.summary()["design_effect"].item() == pytest.approx(kish, rel=0.05)


@pytest.mark.parametrize("factor", [1e-6, 3, 2000])
def test_the_scale_of_the_weights_changes_nothing(factor):
    frame = survey(1)
    scaled = fitted(prepared(frame.assign(w=frame.w * factor), **SMALL))
    asked = {**AT, "covariates": {"treated": 1}}
    assert_allclose(scaled.draws("cif", **asked), survey_fit().draws("cif", **asked), rtol=1e-5)
    assert_allclose(scaled.data.events, survey_fit().data.events * factor)


def test_weights_that_are_not_whole_are_sampling_weights():
    frame = propensity(1, size=500)
    given = [
        bt.prepare(frame, **ROLES, **SMALL, **{name: "w"})
        for name in ("weights", "sampling_weights")
    ]
    one, other = (fitted(data, draws=20) for data in given)
    xr.testing.assert_identical(one.draws("cif", **AT), other.draws("cif", **AT))


def people(size=700):
    frame = survey(3, size=size).drop(columns=["site", "region", "w"]).reset_index(drop=True)
    return frame.assign(
        id=frame.index,
        x=np.sin(frame.age * 9),
        ward=frame.index % 9,
        entry=frame.years * (frame.index % 3) / 4,
        whole=np.ceil(frame.years / 2) * 2,
        left=lambda rows: np.where(rows.outcome == "censored", rows.years, np.floor(rows.years)),
        right=lambda rows: np.where(rows.outcome == "censored", np.nan, rows.left + 1),
        told=lambda rows: rows.outcome.mask((rows.outcome != "censored") & (rows.x > 0.3), "?"),
        died=frame.outcome != "censored",
        year=1980.5,
        sex="F",
    )


NET = {"event": "died", "censored": False, "life_table": bt.datasets.minnesota(), "year": "year"}


@pytest.mark.parametrize(
    ("options", "covariates", "model", "how"),
    [
        ({}, None, {}, {}),
        ({"entry": "entry"}, "tv(treated) + s(x)", {}, {}),
        ({}, "treated + (1 | ward)", {}, {}),
        ({"by": "treated"}, "x", {}, {}),
        ({"by": "treated"}, "x", {"pooling": "partial"}, {}),
        ({"open_group": (75, 80)}, "treated", {}, {}),
        ({"s": "whole", "width": (5, 2), "s_range": (0, 8)}, "treated", {"s_scale": "linear"}, {}),
        ({"s": ("left", "right"), "s_range": (0, 8)}, "treated", {}, {}),
        ({"event": "told", "unknown": "?"}, "treated", {}, {}),
        (NET, "treated", {}, {}),
        ({}, "treated", {"s_scale": 1.0}, {"smoothing": "reml"}),
        ({}, "treated", {"s_scale": 1.0}, {"smoothing": "bic"}),
    ],
)
def test_a_copy_of_everyone_in_their_own_cluster_adds_nothing(
    options, covariates, model, how, tmp_path
):
    """Taken as independent, the copies would narrow every interval by a factor of 1.4."""
    frame = people()
    roles = ROLES | SMALL | options
    once = fitted(bt.prepare(frame, **roles), covariates, model, draws=1200, **how)
    data = bt.prepare(pd.concat([frame, frame]), **roles, cluster="id")
    twice = fitted(data, covariates, model, draws=1200, **how)
    before, after = (fit.standardize(frame[:18], s=[2, 6]) for fit in (once, twice))
    assert (abs(after.estimate - before.estimate) < before.sd).all()
    widths = (after.upper - after.lower) / (before.upper - before.lower)
    assert float(widths.mean()) == pytest.approx(1, abs=0.12)
    assert_allclose(twice.coefficients()["sd"], once.coefficients()["sd"], rtol=0.12)
    assert not twice.check().flagged.any()

    twice.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.check(), twice.check())
    assert repr(loaded) == repr(twice)


def test_groups_that_share_their_clusters_are_correlated():
    frame = people()
    twins = pd.concat([frame.assign(arm="first"), frame.assign(arm="second")])
    apart, paired = (
        fitted(bt.prepare(twins, **ROLES, **SMALL, by="arm", cluster=cluster), None)
        for cluster in (None, "id")
    )
    difference = [fit.contrast("cif", "first", "second", u=65, s=5).sd for fit in (apart, paired)]
    assert (difference[1] < 0.5 * difference[0]).all()  # what is left is the priors'
    assert_allclose(paired.cif(65, 5).sd, apart.cif(65, 5).sd, rtol=0.12)


def test_groups_that_share_only_their_strata_are_correlated():
    """With the number of deaths fixed by design, the log of a rate ratio keeps its variance."""
    frame = people(1500)
    sds = []
    for design in {}, {"strata": "died"}:
        data = bt.prepare(frame, s="years", event="died", by="treated", s_edges=[0, 10], **design)
        model = bt.HazardModel(data, segments=1, order=1, priors=bt.Priors(sd_s=1e-3))
        fit = model.fit(draws=4000, random_seed=1, cores=1)
        sds.append(fit.contrast("log_hazard", 1, 0, s=5).sd.item())
    assert sds[1] == pytest.approx(sds[0], rel=0.06)


def test_pooled_groups_have_one_design_effect_and_their_own_scale_of_deviance():
    frame = people()
    both = pd.concat([frame.assign(arm=1, w=1), frame.assign(arm=2, w=10)])
    data = bt.prepare(both, **ROLES, **SMALL, by="arm", sampling_weights="w")
    fits = {how: fitted(data, None, {"pooling": how}, draws=100) for how in ("none", "partial")}
    kish = 2 * (1 + 10**2) / (1 + 10) ** 2
    assert_allclose(fits["none"].summary()["design_effect"], 1, rtol=0.08)
    assert_allclose(fits["partial"].summary()["design_effect"], kish, rtol=0.08)
    with pytest.raises(bt.DataError, match="scale their sampling weights differently"):
        bt.compare(fits, criteria="aic")


def test_matched_pairs_as_strata_cost_a_group_no_degrees_of_freedom():
    frame = people(600).assign(pair=lambda rows: rows.id // 2, arm=lambda rows: rows.id % 2)
    plain, paired = (
        fitted(bt.prepare(frame, **ROLES, **SMALL, by="arm", **design), None).cif(65, 5).sd
        for design in ({}, {"strata": "pair"})
    )
    assert_allclose(paired, plain, rtol=0.12)


def test_a_frequency_in_a_cluster_is_so_many_equal_rows():
    frame = survey(2, clusters=8, size=120).assign(
        n=4, rare=lambda rows: np.arange(len(rows)) % 17 == 0
    )
    counted = bt.prepare(frame, **ROLES, **SMALL, cluster="site", weights="n")
    repeated = bt.prepare(pd.concat([frame] * 4), **ROLES, **SMALL, cluster="site")
    tables = [fitted(data, "rare", draws=0).coefficients() for data in (counted, repeated)]
    assert_allclose(*tables, rtol=1e-4)


def test_splitting_peoples_rows_changes_nothing():
    whole = propensity(2, size=500).assign(id=range(500), entry=0.0)
    first = whole.assign(years=whole.years / 3, outcome="censored")
    split = pd.concat([first, whole.assign(entry=first.years)])
    one, other = (
        fitted(prepared(rows, **SMALL, id="id", entry="entry"), draws=50) for rows in (whole, split)
    )
    assert_allclose(one.coefficients(), other.coefficients(), rtol=1e-5)


def test_a_level_with_one_cluster_or_without_events_stays_uncertain():
    """A plain sandwich would call both effects all but certain."""
    frame = survey(4, clusters=30).assign(died=lambda rows: rows.outcome == "b")
    frame["lone"] = frame.site == 5
    frame["spared"] = ~frame.died & (np.arange(len(frame)) % 40 == 0)
    sds = []
    for design in {}, {"cluster": "site"}:
        data = bt.prepare(frame, s="years", event="died", **design)
        with doubted("hardly bound"):
            model = bt.HazardModel(data, covariates="lone + spared", segments=3)
            sds.append(model.fit(draws=1000, random_seed=1).coefficients()["sd"])
    assert_allclose(sds[1], sds[0], rtol=0.2)


def test_a_random_term_for_the_clusters_themselves_needs_little_correction():
    frame = survey(4, clusters=100)
    sds = [
        fitted(bt.prepare(frame, **ROLES, **SMALL, **design), "treated + (1 | site)")
        .cif(65, 6, covariates={"treated": 0})
        .sd
        for design in ({}, {"cluster": "site"})
    ]
    assert_allclose(sds[1], sds[0], rtol=0.15)


def test_large_weights_bring_no_false_alarm_but_a_misfit_is_still_found():
    fit = survey_fit()
    assert not fit.check().flagged.any() and (fit.proportionality().p_value > 0.01).all()
    assert rendered(fit.plot.check()) and rendered(fit.plot.proportionality())
    frame = survey(1)
    so_far = fit.check(along="cumulative").observed_cumulative.sel(cause="a")[-1]
    assert float(so_far) == pytest.approx(frame.w @ (frame.outcome == "a"))

    early = frame.assign(
        years=frame.years.mask((frame.outcome == "a") & (frame.treated == 1), frame.years / 20)
    )
    with doubted(NOT_PROPORTIONAL):
        fitted(prepared(early, **SMALL), draws=50)
    with doubted(FAR):
        fitted(prepared(early, **SMALL), None, smoothing=(6, 6), draws=50)


def test_the_test_of_proportionality_is_not_made_sharper_by_copies():
    frame = people()
    once = fitted(bt.prepare(frame, **ROLES, **SMALL), "treated + x", draws=0)
    data = bt.prepare(pd.concat([frame] * 4), **ROLES, **SMALL, cluster="id")
    copied = fitted(data, "treated + x", draws=0)
    roots = [np.sqrt(fit.proportionality().chi2) for fit in (once, copied)]
    assert_allclose(*roots, atol=0.25)


def test_fits_are_compared_by_cluster():
    frame = survey(1).assign(noise=lambda rows: rows.site % 7)
    data = prepared(frame, **SMALL)
    formulas = {"none": None, "right": "treated", "more": "treated + C(noise)"}
    fits = {name: fitted(data, formula, draws=100) for name, formula in formulas.items()}
    table = bt.compare(fits, records=frame)
    assert (
        table.elpd_loo.idxmax() == "right" and 0 < table.elpd_diff_se["none"] < table.elpd_se.min()
    )
    rescaled = bt.compare(fits, records=frame.assign(w=frame.w / 1000))
    assert_allclose(rescaled.elpd_loo, table.elpd_loo)
    with pytest.raises(bt.DataError, match="lack the columns 'site'"):
        bt.compare(fits, records=frame.drop(columns="site"))
    assert fits["right"].validate(frame, s=4).attrs["design"]
    by_bin = bt.compare({name: fits[name] for name in ("right", "more")})
    assert "Give records=" in by_bin.attrs["left_out"]["loo"] and by_bin.aic.idxmin() == "right"


def test_tables_have_the_people_and_their_weighted_totals(tmp_path):
    frame = survey(1)
    data = prepared(frame, **SMALL)
    fit = survey_fit()
    events = frame[frame.outcome == "a"]
    assert_allclose(
        fit.summary().loc["a", ["events", "weighted_events"]], [len(events), events.w.sum()]
    )
    assert f"{len(frame):,} people stand for {frame.w.sum():,.0f}"[:-1] in repr(data)
    table = bt.table(fit.standardize(frame, s=5), data=data)
    assert table["People"].iloc[0] == f"{len(frame):,}"
    assert table["People, weighted"].iloc[0] == f"{frame.w.sum():,.1f}".removesuffix(".0")
    assert "Events, weighted" in bt.table(fit.coefficients(), data=data)
    counted = bt.prepare(frame.assign(n=3), **ROLES, weights="n")
    assert f"{len(frame):,} rows stand for {3 * len(frame):,} people" in repr(counted)

    fit.save(tmp_path / "model.nc", data=False)
    shared = bt.load(tmp_path / "model.nc")
    assert_allclose(shared.coefficients(), fit.coefficients())
    assert "stand for" not in repr(shared)


def test_a_heavy_weight_does_not_make_a_small_level_safe_to_share(tmp_path):
    frame = propensity(1, size=600).assign(ward=lambda rows: np.maximum(rows.index // 100, 1))
    frame.loc[:2, ["ward", "w"]] = 0, 20
    fit = fitted(prepared(frame, **SMALL), "(1 | ward)", draws=20)
    with pytest.warns(bt.DataWarning, match="1 of the 6 levels"):
        fit.save(tmp_path / "model.nc", data=False)


def test_several_states():
    times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
    rows = bt.stays(bt.datasets.colon(), times, final="death")
    rows = rows.assign(pair=rows.id, w=50.5)
    roles = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
    doubled = pd.concat([rows, rows.assign(id=-rows.id)])
    models = [
        bt.MultiStateModel(rows, **roles, segments=5),
        bt.MultiStateModel(doubled, **roles, segments=5, cluster="pair", sampling_weights="w"),
    ]
    once, twice = (model.fit(random_seed=1).occupation(s=[2, 5]) for model in models)
    assert_allclose(twice.estimate, once.estimate, atol=0.01)
    assert_allclose(twice.sd, once.sd, rtol=0.15)
    table = bt.table(twice, data=models[1])
    assert table["People, weighted"].iloc[0] == f"{101 * rows.id.nunique():,}"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"weights": "treated"}, "not both"),
        ({"w": -1}, {}, "'w' is negative"),
        ({"w": np.nan}, {}, "'w' is missing"),
        ({"site": np.nan}, {}, "'site' is missing"),
        ({"region": 3}, {}, "cluster is in two strata"),
        ({"site": 777, "region": 9}, {}, "strata 9 of 'region' have only one"),
        ({"id": 1, "site": 50}, {"id": "id"}, "person is in two clusters"),
        ({}, {"cluster": "region", "strata": None}, "too few clusters in 'region'"),
        ({}, {"sampling_weights": None, "weights": "treated", "cluster": None}, "needs cluster="),
    ],
)
def test_a_bad_design_is_refused(change, options, message):
    frame = survey(1, size=400).reset_index(drop=True).assign(id=lambda rows: rows.index)
    frame = frame.astype({"site": float})
    frame.loc[0, ["site", "region"]] = 4, 0
    for name, value in change.items():
        frame.loc[0, name] = value
    with pytest.raises(bt.DataError, match=message):
        prepared(frame, **options)


def test_what_cannot_be_corrected_is_refused():
    frame = survey(1, size=400)
    with pytest.raises(bt.DataError, match="too few clusters in 'site' in the group True"):
        bt.HazardModel(
            prepared(frame.assign(few=frame.site < 12, region=0).query("site > 8"), by="few")
        )
    with pytest.raises(bt.DataError, match="too few clusters in 'site' that are at risk"):
        bt.HazardModel(prepared(frame.assign(w=frame.w * (frame.site < 3))))
    with pytest.raises(bt.DataError, match="two_step.*sampling weights"):
        bt.HazardModel(prepared(frame, **SMALL, open_group=(75, 80)), ungroup="two_step")
    with pytest.raises(bt.DataError, match="records"):
        bt.HazardModel(survey_fit().data)
    import dask.dataframe as dd

    for role in "weights", "sampling_weights":
        with pytest.raises(bt.DataError, match="Dask"):
            bt.prepare(dd.from_pandas(frame, 2), **ROLES, **{role: "w"})


@pytest.mark.compiles
def test_nuts_is_corrected_as_the_fit_is():
    frame = people().assign(w=7.5)
    roles = {"s": "years", "event": "died", "cluster": "id", "sampling_weights": "w"}
    data = bt.prepare(pd.concat([frame] * 3), **roles)
    model = bt.HazardModel(data)
    with short_run():
        sampled = model.sample(draws=500, chains=2, random_seed=1, progressbar=False)
    quick = model.fit(random_seed=1)
    assert_allclose(sampled.cif(s=[2, 6]).sd, quick.cif(s=[2, 6]).sd, rtol=0.12)
    assert sampled.summary()["design_effect"].item() == pytest.approx(3, rel=0.1)
    assert "log_likelihood" not in dir(sampled.to_arviz())

    with pytest.warns(bt.DataWarning, match="own draws lack the correction"):
        model.to_pymc()
    with pytest.raises(bt.DataError, match="corrected already"):
        model.from_trace(sampled.to_arviz())
    with pytest.raises(bt.DataError, match="extend= cannot"):
        model.sample(extend=lambda log_hazard: log_hazard)


def test_time_lost_has_students_limits_with_few_clusters():
    outcome = {"s": "years", "event": "outcome", "censored": "censored", "cause": "a"}
    model = bt.RMTLRegression(survey(1, clusters=12), **outcome, horizons=4, **SURVEY)
    (row,) = model.fit().coefficients().itertuples()
    assert (row.upper - row.estimate) / row.sd == pytest.approx(2.306, abs=1e-3)  # t on 12 - 4
