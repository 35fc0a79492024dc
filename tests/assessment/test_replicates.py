"""Replicated cohorts, against the fit's own integrals and against known censoring."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import rounded_cohorts
from cohorts import registry, women
from numpy.testing import assert_allclose
from scipy import stats

import bayestts as bt
from bayestts.assessment.censoring_times import CensoringTimes, Ends
from bayestts.assessment.replicated_curves import incidence_curves
from bayestts.assessment.replicates import Cohort

MGUS = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
ROLES = {"s": "years", "event": "outcome", "censored": "alive"}
TIMES = np.array([0.13, 1, 3.3, 7, 9.9])


@cache
def mgus_fit():
    data = bt.prepare(bt.datasets.mgus2(), **MGUS)
    return bt.HazardModel(data, covariates="sex").fit(draws=100, random_seed=1)


def with_effects(n=3000):
    """The registry, in which x and the treatment are made to look very strong."""
    frame = women(n)
    return frame.assign(x=frame["x"] - 2.0 * (frame["outcome"] == "cancer"), site=frame.index % 5)


def never_censored(frame, copies):
    """Some people many times over, all followed to the end of the bins."""
    people = frame.iloc[:6].assign(years=10.5, outcome="alive", entry=0.0)
    return people.loc[people.index.repeat(copies)]


def assert_incidences_are_the_fits(fit, people, given=None):
    """With the fit's one draw, the replicates' shares are binomial around its integrals."""
    replicates = fit.simulate(people, random_seed=1).isel(draw=0).to_dataframe()
    for row, own in replicates.groupby("row"):
        person = people.loc[[row]].iloc[:1]
        times = TIMES[(given or 0) < TIMES]
        cif = fit.draws("cif", s=times, given=given, population=person).isel(chain=0, draw=0)
        if "group" in cif.dims:
            cif = cif.sel(group=person["treated"].item())
        for cause in cif["cause"].values:
            shares = [((own["event"] == cause) & (own["time"] <= s)).mean() for s in times]
            expected = cif.sel(cause=cause).values
            errors = np.sqrt(expected * (1 - expected) / len(own)) + 1e-4
            assert np.abs((shares - expected) / errors).max() < 4


@pytest.mark.parametrize(
    ("bins", "options"),
    [
        ({}, {}),
        ({}, {"covariates": "tv(x) + (1 | site)", "s_scale": 0.1}),
        ({}, {"covariates": {"cancer": "tv(treated) + s(x)"}, "surface": "additive"}),
        ({"by": "treated"}, {"covariates": "x", "pooling": "partial"}),
        ({"u": None, "u_range": None, "width": 0.5}, {"covariates": "tv(treated) + x"}),
    ],
)
def test_replicates_have_the_fits_incidences(bins, options):
    frame = with_effects()
    fit = bt.HazardModel(registry(frame, **bins), segments=3, **options).fit(draws=1, random_seed=1)
    assert_incidences_are_the_fits(fit, never_censored(frame, 20_000))


def test_steep_hazards_from_the_priors_do_too():
    frame = with_effects()
    priors = bt.Priors(sd_u=2, sd_s=2, unpenalized_sd=1, beta_sd=1)
    model = bt.HazardModel(registry(frame), covariates="x", segments=4, priors=priors)
    for seed in range(3):
        drawn = model.sample_prior(draws=1, random_seed=seed)
        assert_incidences_are_the_fits(drawn, never_censored(frame, 20_000))


def test_late_entrants_are_event_free_at_entry():
    frame = with_effects()
    model = bt.HazardModel(registry(frame, entry="entry"), covariates="x", segments=3)
    people = never_censored(frame, 20_000).assign(entry=2.2)
    assert_incidences_are_the_fits(model.fit(draws=1, random_seed=1), people, given=2.2)


def test_a_covariate_that_changes_acts_from_then_on():
    frame = with_effects().assign(id=range(3000))
    data = registry(frame, entry="entry", id="id")
    fit = bt.HazardModel(data, covariates="x", segments=3).fit(draws=1, random_seed=1)
    first = pd.DataFrame({"id": range(40_000), "age": 70.0, "outcome": "alive"})
    rows = [first.assign(entry=0.0, years=3.0, x=8.0), first.assign(entry=3.0, years=9.0, x=-4.0)]
    replicates = fit.simulate(pd.concat(rows, ignore_index=True))
    assert replicates["row"].values.tolist() == list(range(40_000))
    early = fit.draws("survival", u=70, s=3, covariates={"x": 8}).item()
    late = fit.draws("survival", u=70, s=9, given=3, covariates={"x": -4}).item()
    assert (replicates["time"] > 3).mean() == pytest.approx(early, abs=0.008)
    assert (replicates["event"] == "alive").mean() == pytest.approx(early * late, abs=0.008)


def test_those_who_died_while_waiting_would_have_been_treated():
    rng = np.random.default_rng(0)
    treated_at, dies_untreated = rng.exponential(2, 3000), rng.exponential(2.5, 3000)
    death = np.where(
        dies_untreated < treated_at, dies_untreated, treated_at + rng.exponential(10, 3000)
    )
    people = pd.DataFrame({"id": range(3000), "s": death.clip(max=8), "died": death < 8})
    is_treated = treated_at < people["s"]
    before = people.assign(entry=0.0, x=0, s=np.minimum(people["s"], treated_at))
    before["died"] &= ~is_treated
    frame = pd.concat([before, people.assign(entry=treated_at, x=1)[is_treated]])
    data = bt.prepare(frame, s="s", event="died", entry="entry", id="id")
    fit = bt.HazardModel(data, covariates="x").fit(draws=200, random_seed=1)
    deaths = fit.simulate(frame)["event"].sum("row")
    assert abs(deaths.mean() - people["died"].sum()) < deaths.std()
    assert len(fit.plot.replicates(frame, draws=5).axes) == 1


def test_a_life_tables_deaths_are_included():
    cohort = bt.datasets.mgus2_deaths()
    roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
    data = bt.prepare(cohort, **roles, life_table=bt.datasets.minnesota())
    fit = bt.HazardModel(data, segments=(3, 6)).fit(draws=1, random_seed=1)
    person = cohort.iloc[[0]].assign(years=10.0, died=0)
    replicates = fit.simulate(person.loc[person.index.repeat(40_000)])
    alive = fit.draws("overall_survival", s=[1, 4, 9], population=person).values.ravel()
    assert_allclose([(replicates["time"] > s).mean() for s in (1, 4, 9)], alive, atol=0.008)

    rates = bt.prepare(
        cohort.assign(rate=0.02), u="age", s="years", event="died", background="rate"
    )
    with pytest.raises(bt.DataError, match="life_table"):
        bt.HazardModel(rates, segments=2).sample_prior(draws=2).simulate(cohort.assign(rate=0.02))


@pytest.mark.parametrize("clock", ["origin", "entry"])
def test_censoring_times_have_the_true_distribution(clock):
    rng = np.random.default_rng(0)
    n = 400_000
    entry = rng.uniform(0, 3, n) * (1 if clock == "origin" else 20)
    # Some enter only after others have been censored.
    true = rng.uniform(entry.clip(min=2), 6) if clock == "origin" else entry + rng.uniform(2, 6, n)
    event = entry + rng.exponential(4, n)
    end = np.minimum(true, event)
    is_censored = true < event
    times = CensoringTimes(entry, Ends(end, end), is_censored, np.ones(n), np.zeros(n))
    (drawn,) = times.draw(1, rng).time
    assert (drawn[is_censored] == true[is_censored]).all()
    assert (drawn >= end - 1e-9).all()
    zero = entry if clock == "entry" else 0
    assert (
        stats.ks_2samp(
            (drawn - zero)[~is_censored], (true - zero)[~is_censored], method="asymp"
        ).statistic
        < 0.008
    )


def test_a_real_cohorts_replicates_are_like_it():
    people = bt.datasets.mgus2().set_index("id")
    replicates = mgus_fit().simulate(people)
    assert dict(replicates.sizes) == {"draw": 100, "row": 1384}
    assert replicates["row"].values.tolist() == people.index.tolist()
    for label, count in people["outcome"].value_counts().items():
        counts = (replicates["event"] == label).sum("row")
        assert abs(counts.mean() - count) < counts.std()
    assert replicates["time"].mean() == pytest.approx(people["years"].mean(), rel=0.02)
    months = replicates["time"].values * 12
    assert_allclose(months, months.round(), atol=0.01)
    censored = people["outcome"].to_numpy() == "censored"
    assert (replicates["time"].values[:, censored] <= people["years"].values[censored] + 1e-6).all()


def test_the_answer_is_the_same_unless_a_seed_says_otherwise(tmp_path):
    people = bt.datasets.mgus2()
    mgus_fit().save(tmp_path / "fit.nc")
    first = mgus_fit().simulate(people, draws=150)
    assert first.identical(bt.load(tmp_path / "fit.nc").simulate(people, draws=150))
    assert not first.equals(mgus_fit().simulate(people, draws=150, random_seed=2))
    mgus_fit().save(tmp_path / "shared.nc", data=False)
    shared = bt.load(tmp_path / "shared.nc").simulate(people)
    assert shared["time"].mean() == pytest.approx(first["time"].mean().item(), rel=0.02)


@pytest.mark.parametrize("reading", ["up", "down", "nearest", "exact"])
def test_times_are_recorded_as_the_studys_were(reading):
    frame = rounded_cohorts.rounded(rounded_cohorts.cohort(3000, 0.3), reading)
    data = bt.prepare(frame, **rounded_cohorts.ROLES, rounding=reading)
    replicates = bt.HazardModel(data).fit(draws=100, random_seed=1).simulate(frame)
    observed = frame[rounded_cohorts.ROLES["s"]]
    for time in np.quantile(observed, [0.1, 0.5, 0.7, 0.9], method="lower"):
        shares = (replicates["time"] <= time + 1e-9).mean("row")
        assert abs(shares.mean() - (observed <= time + 1e-9).mean()) <= 1.5 * shares.std()


def test_frequencies_become_people_and_sampling_weights_do_not():
    frame = women(600).assign(n=1 + np.arange(600) % 3)
    for role, rows in {"weights": 1200, "sampling_weights": 600}.items():
        fit = bt.HazardModel(registry(frame, **{role: "n"}), segments=2).fit(draws=5, random_seed=1)
        assert fit.simulate(frame).sizes["row"] == rows


@pytest.mark.parametrize("ungroup", ["joint", "two_step"])
def test_an_open_group_and_a_range_of_s_are_replicated_as_fitted(ungroup):
    frame = women().assign(age=lambda people: people["age"].clip(upper=86))
    data = registry(frame, open_group=(86, 100), s_range=(0, 6))
    replicates = (
        bt.HazardModel(data, segments=4, ungroup=ungroup)
        .fit(draws=100, random_seed=1)
        .simulate(frame)
    )
    assert replicates["time"].max() == 6
    oldest = frame[frame["age"] == 86]
    deaths = (replicates["event"].sel(row=oldest.index) == "other").sum("row")
    observed = ((oldest["outcome"] == "other") & (oldest["years"] <= 6)).sum()
    assert abs(deaths.mean() - observed) < deaths.std()


def test_rows_that_are_left_out_are_told_of():
    people = bt.datasets.mgus2()
    people.loc[:2, "sex"] = None
    with pytest.warns(bt.DataWarning, match=r"missing value in 'sex' \(3\)"):
        assert mgus_fit().simulate(people, draws=2).sizes["row"] == 1381
    with pytest.raises(bt.DataError, match="'years'"):
        mgus_fit().simulate(people.drop(columns="years"))
    with pytest.raises(bt.DataError, match="draws"):
        mgus_fit().simulate(bt.datasets.mgus2(), draws=0)


def curves_of(fit, frame, by=None, draws=100):
    cohort = Cohort.of(fit._fitted, frame)
    replicated = cohort.replicated(fit._fitted, np.arange(draws), np.random.default_rng(0))
    return incidence_curves(cohort, replicated, by)


@pytest.mark.parametrize("roles", [{}, {"entry": "entry"}, {"sampling_weights": "w"}])
def test_the_curves_are_aalen_and_johansens(roles):
    frame = women(800).assign(w=np.linspace(1, 9, 800))
    fit = bt.HazardModel(registry(frame, **roles), segments=2).fit(draws=3, random_seed=1)
    curves = curves_of(fit, frame, "treated", draws=3).dropna("s")
    theirs = bt.aalen_johansen(frame, **ROLES, **roles, by="treated", at=curves["s"].values)
    assert curves["group"].values.tolist() == ["treated = 0", "treated = 1"]
    assert_allclose(curves["observed"], theirs["estimate"], atol=1e-12)


def test_curves_by_group_show_a_hazard_ratio_that_crosses_one():
    rng = np.random.default_rng(0)
    treated = np.arange(2000) % 2
    time = rng.weibull(np.where(treated, 0.7, 1.5)) * 3
    frame = pd.DataFrame({"s": time.clip(max=6), "died": time < 6, "treated": treated})
    data = bt.prepare(frame, s="s", event="died")

    def share_outside(fit):
        curves = curves_of(fit, frame, "treated", draws=200)
        lower, upper = curves["replicated"].quantile([0.025, 0.975], "draw")
        return ((curves["observed"] < lower) | (curves["observed"] > upper)).mean()

    with pytest.warns(bt.ConvergenceWarning, match="constant over time"):
        assert share_outside(bt.HazardModel(data, covariates="treated").fit(random_seed=1)) > 0.4
    assert share_outside(bt.HazardModel(data, covariates="tv(treated)").fit(random_seed=1)) < 0.05


def test_the_figure_has_a_panel_for_each_cause_and_set():
    people = bt.datasets.mgus2().assign(band=lambda rows: np.where(rows["age"] < 70, "$a$", "old"))
    figure = mgus_fit().plot.replicates(people, by="band", draws=20)
    figure.canvas.draw()
    assert len(figure.axes) == 4
    assert [len(panel.lines) for panel in figure.axes] == [21] * 4
    assert r"band = \$a\$" in figure.axes[0].get_title()
    assert len(mgus_fit().plot.replicates(people, draws=5, cause="death").axes) == 1
