"""tv(), s() and random intercepts: against a dense fit and mgcv on split rows, and in use."""

import json
from functools import cache
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import split_rows
import xarray as xr
from doubts import NOT_PROPORTIONAL, doubted
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayestts as bt
from bayestts.data import covariates
from bayestts.inference.draws import importance
from bayestts.inference.joint import JointFit

PEOPLE = split_rows.cohort()
PERSON = {"treated": 1, "score": 0.5, "site": 3}
MGUS2 = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}


@cache
def fitted(smoothing="reml", formula=split_rows.FORMULA, draws=400):
    return split_rows.model(PEOPLE, formula).fit(smoothing=smoothing, draws=draws, random_seed=1)


def at_rows(fit, rows):
    u, s = (xr.DataArray(rows[name].to_numpy(), dims="row") for name in "us")
    return fit.log_hazard(u, s, covariates=rows.reset_index(drop=True)).isel(cause=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_every_term_against_a_dense_fit_on_split_rows(sparse, monkeypatch):
    monkeypatch.setattr(covariates, "MAX_DENSE_LEVELS", 0 if sparse else 64)
    fit, rows = fitted.__wrapped__(draws=0), split_rows.split(PEOPLE)
    estimate = fit._fitted.solutions[0].estimates[0]
    axis = estimate.log_hazard.terms[1].axis
    x, penalties = split_rows.design(rows, PEOPLE, (axis.low, axis.high))
    precision = np.tensordot(np.exp(estimate.log_rho).astype(np.longdouble), penalties, 1)
    mode, covariance, ed, deviance = dense.poisson_fit(
        x, rows.y.values, rows.time.values, precision
    )
    found, summary = at_rows(fit, rows[::23]), fit.summary().iloc[0]
    assert_allclose(found.estimate, x[::23] @ mode, atol=1e-6)
    assert_allclose(found.sd**2, np.vecdot(x[::23] @ covariance, x[::23]), rtol=1e-5)
    assert_allclose(summary[["ed", "deviance"]], [ed, deviance], rtol=1e-6)
    assert summary["bic"] == pytest.approx(deviance + np.log(len(rows)) * ed)
    kept = 1 - (covariance @ precision).diagonal()
    eds = [kept[42:54].sum(), kept[54:66].sum(), kept[66:].sum()]
    assert_allclose(summary[["ed[s(score)]", "ed[(1 | site)]", "ed[tv(treated)]"]], eds, rtol=1e-5)


def test_reml_agrees_with_mgcv():
    expected = json.loads((Path(__file__).parents[1] / "reference" / "terms.json").read_text())
    rows = split_rows.split(PEOPLE)[:: expected["every"]]
    assert_allclose(at_rows(fitted(), rows).estimate, expected["log_hazard"], atol=0.01)
    assert fitted().summary()["ed"].item() == pytest.approx(expected["ed"], abs=0.2)


@pytest.mark.parametrize("name", ["reml", "bayes"])
@pytest.mark.parametrize(
    ("formula", "how"),
    [
        (split_rows.FORMULA, {}),
        ('tv(treated, along="both") + tv(score, along="u")', {}),
        ("tv(score)", {"by": "treated", "pooling": "partial"}),
    ],
)
def test_the_gradient_in_every_rho(name, formula, how):
    problems = split_rows.model(PEOPLE, formula, **how)._problems
    mode = JointFit.of(problems, name, choose=False).smoothers[0].mode
    mode, nudges = mode.at(mode.log_rho), 1e-4 * np.eye(len(mode.rho))
    ends = [[mode.at(mode.log_rho + h).criterion(name) for h in (e, -e)] for e in nudges]
    assert_allclose(mode.gradient(name)[0], -np.diff(ends)[:, 0] / 2e-4, atol=2e-5)


def test_the_sample_of_rho_against_a_grid():
    data = bt.prepare(PEOPLE, s="s", entry="entry", event="event", censored="censored")
    model = bt.HazardModel(data, covariates="tv(treated)", segments=6)
    mode = JointFit.of(model._problems, "bayes").smoothers[0].mode
    grid = mode.log_rho + np.stack(np.meshgrid(*[np.arange(-6, 12, 1.0)] * 2), -1).reshape(-1, 2)
    weights = np.exp([(mode.criterion("bayes") - mode.at(x).criterion("bayes")) / 2 for x in grid])
    mean = weights @ grid / weights.sum()
    sd = np.sqrt(weights @ (grid - mean) ** 2 / weights.sum())
    drawn = model.fit(random_seed=0)._fitted.solutions[0].estimates[0].log_rho_draws[0]
    assert_allclose((drawn.mean(axis=0) - mean) / sd, 0, atol=0.1)
    assert_allclose(drawn.std(axis=0), sd, rtol=0.15)


def test_the_expansion_at_the_mode_gives_the_intervals_of_exact_nodes(monkeypatch):
    def cif(plenty):
        monkeypatch.setattr(importance, "PLENTY", plenty)
        return fitted.__wrapped__("bayes", draws=1000).cif([55, 85], [0.3, 5], covariates=PERSON)

    exact, quick = cif(np.inf), cif(0)
    for limit in "lower", "upper":
        assert abs((quick[limit] - exact[limit]) / exact.sd).max() < 0.15


def test_the_true_effects_lie_in_their_intervals():
    fit, s = fitted("bayes", draws=1000), np.array([0.3, 1, 4])
    common = {"u": 70, "covariates": PERSON}
    over_time = fit.contrast("log_hazard", {"treated": 1}, {"treated": 0}, s=s, **common)
    bent = fit.contrast("log_hazard", {"score": 1.0}, {"score": -1.0}, s=1, **common)
    for found, truth in (over_time, -1.5 * np.exp(-s)), (bent, 1.2 * np.sin(1.5)):
        assert ((found.lower < truth) & (truth < found.upper)).all()
    assert over_time.upper[0, 0, 0] < over_time.lower[0, 0, -1]
    assert fit.coefficients().empty and fit.check().flagged.sum() == 0


def test_integrals_follow_a_varying_effect():
    def hazard(s):
        return fitted(draws=0).hazard(70, s, covariates=PERSON).estimate.item()

    found = fitted(draws=0).cumulative_hazard(70, 2.2, covariates=PERSON).estimate.item()
    assert found == pytest.approx(quad(hazard, 0, 2.2, epsrel=1e-4)[0], rel=1e-4)


def test_a_new_level_comes_from_the_levels_distribution():
    fit = fitted("bayes", draws=1000)
    typical, new, other = (
        fit.draws("log_hazard", 70, 1, covariates={"treated": 0, "score": 0} | site).values.ravel()
        for site in ({}, {"site": "new"}, {"site": 99})
    )
    estimate = fit._fitted.solutions[0].estimates[0]
    sd = estimate.log_hazard.to_sd(estimate.log_rho_draws[0])[:, 3]
    assert np.std((new - typical) / sd) == pytest.approx(1, abs=0.07)
    assert abs(np.corrcoef(new - typical, other - typical)[0, 1]) < 0.1
    plugged = [fitted().log_hazard(70, 1, covariates=PERSON | {"site": x}).sd for x in (3, "new")]
    assert plugged[1] > 1.5 * plugged[0]


@pytest.mark.parametrize("smoothing", ["aic", "bic", (1.0, 0.5)])
def test_other_frequentist_fits_take_terms(smoothing):
    found, reml = fitted(smoothing, draws=0).summary().iloc[0], fitted().summary().iloc[0]
    if isinstance(smoothing, str):
        assert found[smoothing] < reml[smoothing]
    else:
        assert_allclose(found[["log10_rho_u", "log10_rho_s"]], smoothing)
        assert found["ed[tv(treated)]"] == pytest.approx(reml["ed[tv(treated)]"], abs=0.3)


def test_weights_count_as_repeated_rows():
    few = PEOPLE[::3].assign(count=np.arange(len(PEOPLE[::3])) % 3 + 1)
    models = (
        split_rows.model(few, weights="count"),
        split_rows.model(few.loc[few.index.repeat(few["count"])]),
    )
    first, second = (x.fit(draws=0).cif(70, [1, 5], covariates=PERSON).estimate for x in models)
    assert_allclose(first, second, rtol=1e-5)


def test_terms_in_an_open_group_agree_with_exact_ages():
    exact = fitted("bayes", draws=1000).cif([60, 82], [1, 5], covariates=PERSON)
    fit = split_rows.model(PEOPLE, open_group=(80, 90)).fit(draws=300, random_seed=1)
    assert (
        abs(
            (fit.cif([60, 82], [1, 5], covariates=PERSON).estimate - exact.estimate) / exact.sd
        ).max()
        < 1
    )
    assert not fit.check().flagged.any()


def test_priors_reach_each_sd_and_are_shown():
    data = split_rows.model(PEOPLE).data
    priors = bt.Priors(sd_tv=1e-3, sd_smooth=2e-3, sd_random=3e-3)
    model = bt.HazardModel(data, covariates=split_rows.FORMULA, segments=3, priors=priors)
    assert all(f"Exponential(mean 0.00{k})" in repr(model) for k in (1, 2, 3))
    straight = bt.HazardModel(data, covariates="treated + score", segments=3)
    ask = {"u": 70, "s": [0.5, 5], "covariates": PEOPLE[:3]}
    with pytest.warns(bt.DataWarning, match="sd_tv and sd_smooth and sd_random has no effect"):
        bt.HazardModel(data, priors=priors)
    with doubted(NOT_PROPORTIONAL):  # the simulated effect does vary
        expected = straight.fit(draws=0).cif(**ask).estimate
    assert_allclose(model.fit(draws=0).cif(**ask).estimate, expected, atol=2e-3)


def test_each_cause_has_its_own_formula(tmp_path):
    frame = bt.datasets.mgus2().assign(x=lambda frame: np.sin(frame["id"]))
    data, formulas = bt.prepare(frame, **MGUS2), {"death": "tv(sex) + x", "progression": None}
    fit = bt.HazardModel(data, covariates=formulas, segments=(4, 8)).fit(draws=50, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    for cause, formula in formulas.items():
        alone = bt.HazardModel(data, covariates=formula, segments=(4, 8)).fit(draws=0)
        person = {"sex": "M", "x": 0.3}
        expected = alone.hazard(70, 2, covariates=person if formula else None).estimate.sel(
            cause=cause
        )
        found = bt.load(tmp_path / "fit.nc").hazard(70, 2, covariates=person).estimate
        assert_allclose(found.sel(cause=cause), expected)
    assert fit.coefficients().index.tolist() == [("death", "x")]


def test_the_surface_absorbs_the_main_effect_of_u():
    frame = bt.datasets.mgus2().assign(crossed=lambda x: (x["sex"] == "M") * (x["age"] + 0.5))
    data = bt.prepare(frame, **MGUS2)
    fit, by_hand = (
        bt.HazardModel(data, covariates=x, segments=(4, 8)).fit(draws=0)
        for x in ("sex * age", "sex + crossed")
    )
    assert fit.coefficients().loc["death"].index.tolist() == ["sex[T.M]", "sex[T.M]:age"]
    ratios = fit.contrast("log_hazard", {"sex": "M"}, {"sex": "F"}, u=[50, 80], s=1).estimate
    beta = by_hand.coefficients()["estimate"].to_numpy().reshape(2, 2)
    assert_allclose(ratios[..., 0], beta @ [[1, 1], [50, 80]], atol=1e-6)


@pytest.mark.parametrize(
    ("surface", "order", "formula", "refused"),
    [
        ("tensor", 3, "I(age**2) + age", True),
        ("two_way", 3, "I(age**2)", False),
        ("varying", 1, "age", True),
        ("additive", 1, "age", False),
        ("tensor", 2, "s(age)", True),
    ],
)
def test_which_trends_in_u_are_refused_depends_on_the_surface(surface, order, formula, refused):
    data = bt.prepare(bt.datasets.mgus2(), **MGUS2)
    how = {"surface": surface, "order": order, "covariates": formula}
    if refused:
        with pytest.raises(bt.DataError, match="collinear with u"):
            bt.HazardModel(data, **how)
    else:
        assert formula in repr(bt.HazardModel(data, **how)).replace(" ** ", "**")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("tv(treated):score", "stand alone"),
        ("tv(s(score))", "stand alone"),
        ("(score | site)", "only random intercepts"),
        ("(1 | nowhere)", "no column 'nowhere'"),
        ("s(treated)", "at least 4 different"),
        ("s(C(site))", "one column of numbers"),
        ("tv(treated, along='t')", "along must be one of"),
        ("tv(treated, df=4)", "options"),
        ("tv(treated) + tv(treated, along='u')", "twice"),
        ("tv()", "no covariate"),
        ("tv(s)", "part of the outcome"),
    ],
)
def test_bad_terms_are_refused(formula, words):
    with pytest.raises(bt.DataError, match=words):
        split_rows.model(PEOPLE, formula)


def test_a_saved_fit_gives_the_same_answers(tmp_path):
    fit = fitted("bayes", draws=1000)
    fit.save(tmp_path / "fit.nc")
    again, frame = bt.load(tmp_path / "fit.nc"), PEOPLE[:4].assign(site=[0, 5, 77, 77])
    xr.testing.assert_identical(fit.predict(frame, s=2), again.predict(frame, s=2))
    xr.testing.assert_identical(fit.check(), again.check())
    pd.testing.assert_frame_equal(fit.proportionality(), again.proportionality())
    assert repr(fit) == repr(again)


def test_effects_draws_the_contrasts():
    fit = fitted("bayes", draws=1000)
    score, sites, treated = fit.plot.effects(prob=0.9).axes
    s, drawn = treated.lines[-1].get_data()
    sides = {"treated": 1}, {"treated": 0}
    expected = fit.contrast("hazard", *sides, kind="ratio", u=70, s=s, covariates=PERSON)
    assert_allclose(drawn, expected.estimate.values.ravel())
    x, drawn = score.lines[-1].get_data()
    hazards = fit.hazard(70, 1, covariates=PERSON | {"score": x}).estimate.values.ravel()
    assert np.ptp(np.log(drawn / hazards)) < 1e-9
    assert len(sites.get_xticklabels()) == 12
    with pytest.raises(bt.DataError, match="plot.effects"):
        fit.plot.forest()


def test_the_forest_has_plain_labels_and_reference_levels():
    frame = PEOPLE.assign(stage=PEOPLE["site"] % 3)
    formula = "C(stage, contr.treatment(1)) + tv(treated) + score:treated"
    panel = split_rows.model(frame, formula).fit(draws=20).plot.forest().axes[0]
    names = ["stage = 1", "stage = 0", "stage = 2", "score \N{MULTIPLICATION SIGN} treated"]
    assert [label.get_text() for label in panel.get_yticklabels()] == names
    assert panel.child_axes[0].get_yticklabels()[0].get_text() == "reference"
