"""Fits to simulated events in intervals and of unknown cause."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from incomplete_cohorts import GRID, ROLES, coarsened, exact_cohort, mixed_cohort
from numpy.testing import assert_allclose

import bayestts as bt

EXACT = {"s": "s", "event": "outcome", "censored": "alive"}
KNOWN = ROLES | {"unknown": None}
FRAME = mixed_cohort(500).assign(arm=lambda x: np.where(x.treated, "new", "old"))


@cache
def mixed(smoothing="bayes", covariates="treated + score"):
    data = bt.prepare(FRAME, **ROLES, **GRID, entry="entry", weights="count")
    model = bt.HazardModel(data, covariates=covariates, segments=(2, 4), s_scale="linear")
    return model, model.fit(smoothing=smoothing, draws=200, random_seed=1)


def test_intervals_of_no_width_give_the_ordinary_fit():
    frame = exact_cohort(300).assign(right=lambda x: x.s)
    fits = [
        bt.HazardModel(bt.prepare(frame, **EXACT | {"s": s}), covariates="score").fit(
            draws=50, random_seed=1
        )
        for s in ("s", ("s", "right"))
    ]
    pd.testing.assert_frame_equal(*(x.summary() for x in fits))
    pd.testing.assert_frame_equal(*(x.coefficients() for x in fits))


def test_a_constant_hazard_from_one_visit_has_a_closed_form():
    frame = pd.DataFrame({"left": [0, 3], "right": [3, None], "n": [400, 600]})
    data = bt.prepare(frame, s=("left", "right"), weights="n", width=0.5)
    fit = bt.HazardModel(data, order=1, segments=2).fit(smoothing=9, random_seed=1)
    risk = fit.cif(s=[1.5, 3]).squeeze()
    assert_allclose(risk.estimate, [1 - 0.6**0.5, 0.4], atol=1e-4)
    assert risk.sd[1] == pytest.approx(np.sqrt(0.4 * 0.6 / 1000), rel=0.07)
    assert risk.extrapolated.values.tolist() == [True, False]


def test_unknown_causes_widen_the_shares_and_not_the_total():
    """With constant hazards, the share of a cause is binomial among the known ones."""
    frame = pd.DataFrame({"s": 1.0, "outcome": ["a", "b", "?"], "n": [300, 200, 750]})
    data = bt.prepare(frame, s="s", event="outcome", censored=[], unknown="?", weights="n", width=1)
    fit = bt.HazardModel(data, order=1, segments=1).fit(smoothing=9, draws=4000, random_seed=1)
    hazards = fit.draws("hazard", s=0.5).squeeze()
    total = hazards.sum("cause")
    share = hazards.sel(cause="a") / total
    assert_allclose([share.mean(), total.mean()], [0.6, 1], atol=0.005)
    assert_allclose([share.std(), total.std()], [np.sqrt(0.24 / 500), 1250**-0.5], rtol=0.04)


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "aic", "bic", (1, 1)])
def test_every_criterion_stays_near_the_exact_times(smoothing):
    data = bt.prepare(
        exact_cohort(500).assign(entry=FRAME.entry, count=FRAME["count"]),
        **EXACT,
        **GRID,
        entry="entry",
        weights="count",
    )
    full = bt.HazardModel(data, covariates="treated + score", segments=(2, 4), s_scale="linear")
    full, fit = full.fit(smoothing=smoothing, draws=200, random_seed=1), mixed(smoothing)[1]
    before, after = (x.coefficients() for x in (full, fit))
    assert (abs(after.estimate - before.estimate) < 1.5 * after.sd).all()
    assert (after.sd > before.sd).all()
    before, after = (x.standardize(FRAME, s=[2, 5, 8]) for x in (full, fit))
    assert (abs(after.estimate - before.estimate) < 1.5 * after.sd).all()


@pytest.mark.parametrize(
    ("bins", "how"),
    [
        ({"by": "arm"}, {"pooling": "partial", "covariates": "score"}),
        ({"by": "arm", "open_group": (80, 90)}, {}),
        ({}, {"covariates": {"cancer": "tv(treated) + s(score) + (1 | clinic)"}}),
    ],
)
def test_with_the_other_features(bins, how, tmp_path):
    data = bt.prepare(FRAME, **ROLES, **GRID, **bins, entry="entry")
    fit = bt.HazardModel(data, segments=(2, 3), s_scale=1, **how).fit(draws=100, random_seed=1)
    risk = fit.standardize(FRAME, s=8, by=bins.get("by")).sum("cause").squeeze()
    known = bt.aalen_johansen(
        exact_cohort(500).assign(**FRAME[["arm", "entry"]]),
        **EXACT,
        entry="entry",
        by=bins.get("by"),
        at=8,
    )
    assert_allclose(risk.estimate, known.estimate.sum("cause").squeeze(), atol=0.04)
    assert not fit.check().flagged.any()
    fit.save(tmp_path / "fit.nc")
    again = bt.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.check(), fit.check())
    assert str(again) == str(fit)


def test_pooled_groups_may_lack_intervals_or_a_cause():
    frame = coarsened(exact_cohort(600))
    exact, lacking = frame.clinic == 0, (frame.clinic == 1) & (frame.outcome == "other")
    frame = frame.assign(
        left=frame.left.mask(exact, frame.s), right=frame.right.mask(exact, frame.s)
    )
    data = bt.prepare(frame[~lacking & (frame.clinic < 3)], **KNOWN, **GRID, by="clinic")
    fit = bt.HazardModel(data, pooling="partial", segments=(2, 6)).fit(smoothing=(1, 1), draws=50)
    risks = fit.cif(u=70, s=8).estimate.sel(cause="cancer").squeeze()
    assert_allclose(risks, (frame.outcome == "cancer").mean(), atol=0.12)


def test_a_steep_start_before_the_first_visit_leaves_the_binomial_risk():
    """With exact times, so steep a start takes a small c."""
    frame = exact_cohort(4000).assign(s=lambda x: 8 * (x.s / 8) ** 1.7)
    exact, seen = bt.prepare(frame, **EXACT), bt.prepare(coarsened(frame, (2, 2)), **KNOWN)
    fits = [bt.HazardModel(x).fit(draws=4000, random_seed=1) for x in (exact, seen)]
    scales = [fit.summary().s_scale["cancer"] for fit in fits]
    assert scales[0] < 0.1 and scales[1] > 1
    risk = fits[1].cif(s=2).sel(cause="cancer").squeeze()
    share = (frame.outcome == "cancer") & (frame.s <= 2)
    scores = (risk[["lower", "estimate", "upper"]].to_dataarray() - share.mean()) / share.sem()
    assert_allclose(scores, [-1.96, 0, 1.96], atol=0.15)


def test_a_large_cohort_with_unknown_causes_has_the_binomial_risk_at_the_first_visit():
    frame = exact_cohort(200_000)
    data = bt.prepare(coarsened(frame, (2, 2), unknown=0.5), **ROLES)
    fit = bt.HazardModel(data).fit(smoothing=1.5, draws=4000, random_seed=1)
    alive = frame.s > 2
    risk = fit.survival(s=2).squeeze()
    scores = (risk[["lower", "estimate", "upper"]].to_dataarray() - alive.mean()) / alive.sem()
    assert_allclose(scores, [-1.96, 0, 1.96], atol=0.15)


def test_few_events_are_those_of_known_cause():
    data = bt.prepare(coarsened(exact_cohort(100), exact=1, unknown=0.7), **ROLES)
    assert data.events.sum("s").min() > 10
    with pytest.warns(bt.ConvergenceWarning, match="'other': too few events"):
        bt.HazardModel(data).fit(draws=0)


def test_times_before_the_first_visit_are_marked(tmp_path):
    frame = coarsened(exact_cohort(400), gaps=(2, 2))
    fit = bt.HazardModel(bt.prepare(frame, **KNOWN), s_scale="linear").fit(draws=0)
    fit.save(tmp_path / "shared.nc", data=False)
    for own in fit, bt.load(tmp_path / "shared.nc"):
        for ask in own.cif, own.hazard:
            assert ask(s=[0.5, 1.9, 2, 3.5, 6]).extrapolated.values.tolist() == [1, 1, 0, 0, 0]
        assert own.cif(s=6, given=1).extrapolated.all()


def test_the_first_few_of_many_single_visits_tell_too_little():
    frame = exact_cohort(3000).assign(visit=np.linspace(0.01, 8, 3000))
    seen = frame.s < frame.visit
    frame = frame.assign(left=frame.visit.mask(seen), right=frame.visit.where(seen))
    fit = bt.HazardModel(bt.prepare(frame, s=("left", "right"))).fit(smoothing=2, draws=0)
    third, last = frame.right.dropna().iloc[[2, 24]]
    assert fit.cif(s=[1.2 * third, last]).extrapolated.values.tolist() == [True, False]


def test_the_check_counts_what_was_seen_and_finds_a_wrong_shape():
    frame = coarsened(
        exact_cohort(1500).assign(s=lambda x: np.where(x.s < 2, x.s / 4, x.s)), (0.5, 1.5)
    )
    data = bt.prepare(frame, **KNOWN, width=0.5)
    with pytest.warns(bt.ConvergenceWarning, match="far from the data.*to have been seen"):
        stiff = bt.HazardModel(data, order=1).fit(smoothing=8, draws=300, random_seed=1)
    assert stiff.check().flagged.sel(cause="cancer", check="cumulative")
    check = stiff.check(along="cumulative").sel(cause="cancer")
    seen = [((frame.outcome == "cancer") & (frame.right <= x)).sum() for x in check.fine_s.values]
    assert_allclose(check.observed_cumulative, seen)


@pytest.mark.arviz
def test_loo_by_person_prefers_the_true_covariates():
    fits = {"with": mixed()[1], "without": mixed(covariates=None)[1]}
    table = bt.compare(fits, records=FRAME)
    assert table.loc["without", "elpd_diff"] < -table.loc["without", "elpd_diff_se"]
    # Without weights AIC would be on the same scale; with them it counts each copy apart.
    assert_allclose(-2 * table.elpd_loo, table.aic, rtol=0.005)
    assert "Give records=" in bt.compare(fits).attrs["left_out"]["loo"]
    with pytest.raises(bt.DataError, match="not those that"):
        bt.compare(fits, records=FRAME.assign(right=FRAME.right * 0.99 + FRAME.left * 0.01))


def test_scores_need_exact_outcomes():
    with pytest.raises(bt.DataError, match="Scores need exact times"):
        mixed()[1].validate(FRAME, s=5)
    other = exact_cohort(300, 1).assign(left=lambda x: x.s, right=lambda x: x.s, entry=0, count=1)
    assert mixed()[1].validate(other, s=5)["auc"].min() > 0.5


@pytest.mark.arviz
def test_tables_and_figures():
    model, fit = mixed()
    table = bt.table(fit.standardize(FRAME, s=4), data=model.data)
    at_risk = FRAME["count"] @ ((FRAME.entry < 4) & (FRAME.left >= 4))
    assert f"{at_risk:,}" in table.to_string()
    assert len(fit.plot.check().axes) == 4
    assert len(fit.plot.proportionality().axes) == 4
    legend = model.data.plot.lexis().legends[0]
    assert "Unknown cause" in [x.get_text() for x in legend.get_texts()]
    with pytest.raises(bt.DataError, match="enter late"):
        model.plot.against_turnbull(fits={"fit": fit})
    assert set(model.criterion("bic", log10_rho_u=1, log10_rho_s=[0, 2]).dims) >= {"cause"}
    assert "beta" in fit.to_arviz().posterior
