"""What the default path promises: sound probabilities that depend on nothing but the data."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cohorts import mgus2, registry, women
from doubts import FAR
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import bayestts as bt
from bayestts.inference.joint import JointFit
from bayestts.quantities.integrals import Steps, integrate

AGES, YEARS = [55, 70, 85], [0.3, 1, 5, 10, 20]


def fit_in_yearly_bins(data, segments, **options):
    """Such bins cannot follow the 70 deaths of mgus2's first two months."""
    with pytest.warns(bt.ConvergenceWarning, match=FAR):
        return bt.HazardModel(data, segments=segments).fit(**options)


@pytest.fixture(scope="module")
def fit():
    """With wide first bins that are held flat, so that the integrals must cross large jumps."""
    return fit_in_yearly_bins(mgus2(), (6, 8), draws=200, random_seed=1)


@pytest.mark.parametrize("given", [None, 0.17])
def test_every_draw_adds_to_one(fit, given):
    draws = {name: fit.draws(name, AGES, YEARS, given=given) for name in ("cif", "survival")}
    assert abs(draws["cif"].sum("cause") + draws["survival"] - 1).max() < 1e-10
    cumulative = fit.draws("cumulative_hazard", AGES, YEARS, given=given).sum("cause")
    assert_allclose(np.exp(-cumulative), draws["survival"], atol=1e-12)
    assert abs(fit.cif().estimate.sum("cause") + fit.survival().estimate - 1).max() < 1e-10


@pytest.mark.parametrize("given", [0, 2.3])
def test_integrals_against_an_ode_solver(fit, given):
    fine = (np.arange(7200) + 0.5) / 200  # on both sides of the jumps between flat first bins
    log_hazards = fit.log_hazard(85, fine).estimate.values[:, 0]

    def change(s, y):
        hazards = np.exp([np.interp(s, fine, row) for row in log_hazards])
        return [*hazards, *hazards * np.exp(-y[:2].sum()), *y[2:4]]

    times = [2.5, 3.1, 7.77, 20]
    exact = solve_ivp(change, (given, 20), np.zeros(6), t_eval=times, rtol=1e-9, atol=1e-11).y
    for name, expected in zip(
        ("cumulative_hazard", "cif", "rmtl"), np.split(exact, 3), strict=True
    ):
        found = getattr(fit, name)(85, times, given=given).estimate[:, 0]
        assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_probabilities_stay_ordered_under_wild_hazards(seed):
    rng = np.random.default_rng(seed)
    steps = Steps(*np.exp(rng.normal(-4, 6, (2, 3, 1, 5, 40))))
    position = np.linspace(0.3, 5, 400)
    cif, survival, rmtl = (
        integrate(name, steps, 0.3, np.zeros(400, int), position, np.ones(5))
        for name in ("cif", "survival", "rmtl")
    )
    assert_allclose(cif.sum(axis=0) + survival[0], 1, atol=1e-8)
    assert cif.min() >= 0 and np.diff(cif, axis=1).min() > -1e-10
    assert np.diff(rmtl, axis=1).min() > -1e-10


@pytest.mark.parametrize("name", ["cif", "rmtl", "survival", "hazard"])
def test_the_grid_asked_for_changes_nothing(fit, name):
    alone = getattr(fit, name)(70, 5)
    among = getattr(fit, name)([30, 70, 91.5], [*np.arange(0.05, 5, 0.37), 5, 31]).sel(
        u=[70], s=[5]
    )
    xr.testing.assert_allclose(alone, among, rtol=1e-11)


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "aic"])
def test_row_order_labels_and_time_unit_change_nothing(smoothing):
    frame, day = bt.datasets.mgus2(), 365.25
    other = frame.sample(frac=1, random_state=0)
    codes = other["outcome"].map({"censored": 0, "death": 1, "progression": 2})
    other = other.assign(age=(other["age"] + 0.5) * day, years=other["years"] * day, outcome=codes)
    ranges = {"u_range": (24 * day, 97 * day), "s_range": (0, 36 * day)}
    in_days = mgus2(other, width=day, censored=0, causes=None, **ranges)
    first, second = (
        fit_in_yearly_bins(data, (5, 6), smoothing=smoothing, draws=100, random_seed=4)
        for data in (mgus2(), in_days)
    )
    days = second.cif(np.multiply(AGES, day), np.multiply(YEARS, day)).sel(cause=[2, 1])
    assert_allclose(first.cif(AGES, YEARS).to_dataarray(), days.to_dataarray(), atol=1e-7)


def test_seeds_are_reproducible_and_leave_numpy_alone():
    model, before = bt.HazardModel(registry(women()), segments=3), np.random.get_state()[1]  # noqa: NPY002
    a, b, c = (model.fit(draws=20, random_seed=seed).draws("cif", 60, 5) for seed in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_doubling_the_segments_hardly_moves_the_cif():
    data = bt.prepare(bt.datasets.mgus2(), u="age", s="years", event="outcome", censored="censored")
    exposure = data.exposure[::4, ::4]
    default = bt.HazardModel(data).fit(draws=300, random_seed=1).cif(exposure.u, exposure.s)
    doubled = bt.HazardModel(data, segments=(20, 40)).fit(draws=0).cif(exposure.u, exposure.s)
    moves = (abs(default.estimate - doubled.estimate) / default.sd).where(exposure > 0)
    assert moves.mean(["u", "s"]).max() < 0.25


def test_intervals_cover_the_truth():
    ages, years, hits = [55, 65, 75, 85], [2, 5, 8], []
    truth = bt.simulate.true_cif(bt.simulate.registry_hazards(), ages, years)
    for seed in range(12):
        data = registry(bt.simulate.registry(3000, random_seed=seed), width=(2, 0.5))
        cif = (
            bt.HazardModel(data, segments=(5, 6))
            .fit(draws=400, random_seed=0)
            .cif(ages, years, prob=0.8)
        )
        hits.append(((cif.lower < truth) & (truth < cif.upper)).mean())
    assert 0.72 < np.mean(hits) < 0.92


def test_priors_are_honoured_by_cause_and_shown():
    data = registry(women())
    loose = bt.HazardModel(data, segments=4).fit(draws=0).summary()["ed"]
    model = bt.HazardModel(data, segments=4, priors={"cancer": bt.Priors(sd_u=1e-3, sd_s=1e-3)})
    with pytest.warns(bt.ConvergenceWarning, match=f"'cancer'.*{FAR}"):  # a plane has no peak
        tight = model.fit(draws=0).summary()["ed"]
    assert tight["cancer"] < 4.05 < loose["cancer"] and tight["other"] == loose["other"]
    assert "Exponential(mean 0.001)" in repr(model)

    pinned = {"sd_u": 1e-4, "sd_s": 1e-4, "unpenalized_sd": 1e-4, "level": -2.0}
    with pytest.warns(bt.ConvergenceWarning, match=FAR):  # the level is pinned far too high
        flat = bt.HazardModel(data, segments=4, priors=pinned).fit(draws=0).log_hazard().estimate
    assert_allclose(flat, -2, atol=0.01)


@pytest.mark.parametrize(("family", "mean_square"), [("exponential", 2), ("half_normal", 1)])
def test_the_smoothing_sd_is_the_departure_from_a_line(family, mean_square):
    data = bt.prepare(women(), s="years", event="outcome", censored="alive", width=0.2)
    for segments in (10, 40):
        priors = bt.Priors(sd_s=0.3, family=family, unpenalized_sd=1e-5)
        prior = bt.HazardModel(
            data, segments=segments, priors=priors, s_scale="linear"
        ).sample_prior(draws=4000, random_seed=0)
        departure = prior.draws("log_hazard") - prior.log_hazard().estimate
        assert np.sqrt((departure**2).mean() / mean_square) == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "bic", (1, -1)])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_cause_with_too_few_events_warns_and_spares_the_others(smoothing, count):
    frame = women().copy()
    frame.loc[frame.index[frame["outcome"] == "alive"][:count], "outcome"] = "rare"
    data = registry(frame, causes=["cancer", "other", "rare"])
    with pytest.warns(bt.ConvergenceWarning, match="'rare'.*too few events"):
        fit = bt.HazardModel(data, segments=3).fit(smoothing=smoothing, draws=400, random_seed=1)
    cif = fit.cif(65, 5)
    assert np.isfinite(cif.to_dataarray()).all() and np.isfinite(fit.summary()).all(axis=None)
    assert cif.upper.sel(cause="rare") < 0.02
    assert (cif.upper - cif.lower).sel(cause="cancer") < 0.05


@pytest.mark.parametrize("smoothing", ["bayes", "aic"])
def test_one_value_of_u_in_a_wide_range_warns(smoothing):
    model = bt.HazardModel(registry(women().assign(age=61.0)), segments=3)
    with pytest.warns(bt.ConvergenceWarning, match="one time scale"):
        cif = model.fit(smoothing=smoothing, draws=50, random_seed=0).cif([61, 90], 5)
    assert np.isfinite(cif.to_dataarray()).all()
    assert cif.extrapolated.values.ravel().tolist() == [False, True]


@pytest.mark.parametrize("covariates", [None, "x"])
def test_an_event_at_zero_in_an_empty_bin_stays_finite(covariates):
    lone = pd.DataFrame({"age": [41.0], "years": 0.0, "outcome": "cancer", "x": 1.0})
    data = registry(pd.concat([women(), lone]), u_range=(40, 100))
    assert data.exposure[0, 0] == 0.75 and data.events[0, 0, 0] == 1
    with warnings.catch_warnings(action="error"):
        fit = bt.HazardModel(data, segments=3, covariates=covariates).fit(smoothing="aic", draws=9)
    assert np.isfinite(fit.summary()).all(axis=None) and np.isfinite(fit.cif().upper).all()


@pytest.mark.parametrize(
    ("model", "fitting", "words"),
    [
        ({"segments": (500, 500)}, {}, "segments"),
        ({"segments": (100, 100)}, {}, "limit is 3,000"),
        ({"segments": (3, 3, 3)}, {}, "pair"),
        ({"segments": {"heart": 3}}, {}, "'heart'.*'cancer'"),
        ({"surface": "linear"}, {}, "additive"),
        ({"degree": 2.5}, {}, "degree"),
        ({"priors": {"sd": 1}}, {}, "'sd'"),
        ({"priors": {"sd_u": -1}}, {}, "positive"),
        ({"ungroup": "none"}, {}, "two_step"),
        ({}, {"smoothing": "gcv"}, "'reml'"),
        ({}, {"smoothing": 2}, "pair"),
        ({}, {"smoothing": (100, 1)}, "log10"),
        ({}, {"smoothing": (np.nan, 1)}, "finite"),
        ({}, {"draws": -1}, "draws"),
        ({}, {"random_seed": "one"}, "random_seed"),
    ],
)
def test_bad_arguments_are_named(model, fitting, words):
    with pytest.raises(bt.DataError, match=words):
        bt.HazardModel(registry(women()), **model).fit(**fitting)


@pytest.mark.script
def test_the_default_path_loads_nothing_heavy():
    code = (
        "import sys, bayestts as bt; [getattr(bt, name) for name in bt.__all__];"
        "data = bt.prepare(bt.datasets.colon_recurrence(), s='days_after', event='died');"
        "bt.HazardModel(data).fit().cif();"
        "print(sorted({'pymc', 'pytensor', 'arviz', 'matplotlib', 'numba'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


def test_a_prior_that_the_model_has_no_use_for_warns():
    data = bt.prepare(women(), s="years", event="outcome", censored="alive")
    with pytest.warns(bt.DataWarning, match="sd_u has no effect"):
        bt.HazardModel(data, priors=bt.Priors(sd_u=0.2))
    with pytest.warns(bt.DataWarning, match="sd_s has no effect"):
        bt.PCLM([10, 40, 25], [0, 5, 10, 20], priors=bt.Priors(sd_s=0.2))


def test_a_tiny_prior_sd_is_followed():
    model = bt.HazardModel(registry(women()), priors=bt.Priors(sd_u=1e-6))
    estimate = model.fit(draws=4000, random_seed=0)._fitted.solutions[0].estimates[0]
    sds = estimate.log_hazard.to_sd(estimate.log_rho_draws[0])[:, 0]
    assert_allclose(np.quantile(sds, [0.25, 0.5, 0.9]), -1e-6 * np.log([0.75, 0.5, 0.1]), rtol=0.12)


def test_a_sum_of_curves_is_sized_as_one():
    model = bt.HazardModel(registry(women()), surface="additive", segments=(60, 60))
    assert model.fit(draws=0).summary()["ed"].max() < 20


def test_a_question_without_covariates_warns_if_nobody_is_at_zero():
    data = registry(women().assign(albumin=lambda x: 40 + x["x"]))
    far, near = (
        bt.HazardModel(data, covariates=x, segments=3).fit(draws=0) for x in ("albumin", "x")
    )
    with pytest.warns(bt.DataWarning, match="'albumin' at 0, which is outside the data"):
        found = far.cif(70, 5)
    assert_allclose(found.estimate, near.cif(70, 5, covariates={"x": -40}).estimate, rtol=1e-5)
    near.cif(70, 5)
    assert far.plot.cif().get_suptitle() == "For a typical person: albumin = 42"


def test_the_measures_of_a_sampled_fit_are_at_the_smoothing_of_its_draws():
    model = bt.HazardModel(registry(women(12_000)), segments=3, covariates="x + treated")
    smoother = JointFit.of(model._problems, "bayes").smoothers[1]
    log_rho = smoother.mode.log_rho + 3
    (found,) = smoother.from_draws(smoother.mode.parameters[None, None], log_rho[None, None])
    assert found.deviance == pytest.approx(smoother.mode.at(log_rho).deviance, abs=1e-7)
