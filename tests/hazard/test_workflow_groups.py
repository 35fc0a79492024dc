"""What ``to_arviz`` gives for the terms, the priors and the people."""

from functools import cache

import incomplete_cohorts
import numpy as np
import pytest
from cohorts import registry, women
from numpy.testing import assert_allclose
from scipy import stats
from state_cohorts import WITH_STATE, colon, colon_fit, returning

import bayestts as bt
from bayestts.results.arviz_bridge import group, pointwise_loo

pytestmark = pytest.mark.arviz

FORMULAS = {"cancer": "tv(treated) + s(I(x / 2)) + (1 | site)", "other": "x + (1 | site)"}


def people():
    return women(1200).assign(site=[f"site {k % 4}" for k in range(1200)])


@cache
def with_terms():
    priors = bt.Priors(beta={"x": (0.1, 0.02)}, sd_random=0.3)
    data = bt.prepare(people(), s="years", u="age", event="outcome", censored="alive")
    model = bt.HazardModel(data, covariates=FORMULAS, segments=(2, 6), priors=priors)
    fit = model.fit(draws=200, random_seed=1)
    return fit, fit.to_arviz(prior=True)


def log_ratios(fit, a, b, s=1.0):
    typical = {"treated": 0, "x": 2}
    first, second = (fit.draws("log_hazard", u=70, s=s, covariates=typical | x) for x in (a, b))
    return (first.variable - second.variable).values.squeeze()


def test_each_term_has_its_log_hazard_ratios_under_its_labels():
    fit, trace = with_terms()
    posterior = group(trace, "posterior").squeeze("chain")
    of_site = posterior["(1 | site)"].sel(site_level="site 3")
    assert of_site.dims == ("draw", "cause")
    assert_allclose(of_site, log_ratios(fit, {"site": "site 3"}, {}), atol=1e-9)

    over_time = posterior["tv(treated)"].sel({"tv(treated)_cause": "cancer"}).squeeze()
    expected = log_ratios(fit, {"treated": 1}, {}, s=over_time["tv_s"].values)[:, 0]
    assert_allclose(over_time, expected, atol=1e-9)

    (name,) = (name for name in posterior if name.startswith("s("))
    curve = posterior[name].squeeze()
    low, high = 2 * curve[curve.dims[1]].values[[10, 90]]
    expected = log_ratios(fit, {"x": high}, {"x": low})[:, 0]
    assert_allclose(curve[:, 90] - curve[:, 10], expected, atol=1e-9)
    assert set(group(trace, "prior")) == set(posterior)


def test_the_log_priors_are_the_densities_of_the_priors():
    _, trace = with_terms()
    posterior = group(trace, "posterior")
    log_prior = group(trace, "log_prior")
    assert_allclose(log_prior["smoothing_sd"], -posterior["smoothing_sd"])
    site_sd = posterior["term_sd"].sel(smoothed="other: (1 | site)")
    assert_allclose(log_prior["(1 | site)"].sel(cause="other"), np.log(1 / 0.3) - site_sd / 0.3)
    x = {"cause": "other", "term": "x"}
    assert_allclose(
        log_prior["beta"].sel(x), stats.norm.logpdf(posterior["beta"].sel(x), 0.1, 0.02)
    )


def test_the_prior_of_the_level_is_around_the_level():
    data = bt.prepare(women(), s="years", event="outcome", censored=["alive", "other"])
    priors = bt.Priors(level=-1, unpenalized_sd=0.5)
    trace = bt.HazardModel(data, order=1, priors=priors).fit(random_seed=1).to_arviz(prior=True)
    level = group(trace, "posterior")["coefficients"].mean("s_basis")
    gaps = group(trace, "log_prior")["coefficients"] - stats.norm.logpdf(level, -1, 0.5)
    assert np.ptp(gaps.values) < 1e-9


def test_power_scaling_finds_the_prior_that_matters():
    import arviz as az

    _, trace = with_terms()

    def sensitivity(prior):
        if hasattr(az, "psense"):
            found = az.psense(trace, var_names=["beta"], group_var_names=[prior])["beta"]
        else:
            found = az.psens(trace, var_names=["beta"], component_var_names=[prior])
        return found.sel(cause="other", term="x").item()

    with np.errstate(all="ignore"):  # for the effects that a cause lacks, which are constant
        assert sensitivity("beta") > 0.2
        assert sensitivity("(1 | site)") < 0.05


def test_the_prior_predictive_counts_are_those_of_the_prior_draws():
    priors = bt.Priors(sd_u=0.01, sd_s=0.01, unpenalized_sd=0.01, level=-2, beta_sd=0.01)
    data = registry(people())
    with pytest.warns(bt.ConvergenceWarning, match="far from the data"):
        fit = bt.HazardModel(data, covariates="x", segments=2, priors=priors).fit(draws=200)
    events = group(fit.to_arviz(prior=True), "prior_predictive")["events"].sum("bin")
    assert events.mean() == pytest.approx(2 * np.exp(-2) * data.exposure.sum().item(), rel=0.02)
    pclm = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit(draws=50).to_arviz(prior=True)
    assert group(pclm, "prior_predictive")["counts"].shape == (1, 50, 3)
    assert set(group(pclm, "log_prior")) == {"coefficients", "smoothing_sd"}


def total_elpd(trace):
    return pointwise_loo(group(trace, "log_likelihood")["time"].values)[0].sum()


def uniformity(trace):
    """The p-value of the PIT, without LOO's weights, for so many people."""
    replicated = group(trace, "posterior_predictive")["time"]
    observed = group(trace, "observed_data")["time"]
    assert not (replicated == observed).any()
    return stats.kstest((replicated <= observed).mean(("chain", "draw")), "uniform").pvalue


def test_people_are_the_observations_and_loo_is_that_of_compare():
    frame = bt.datasets.mgus2()
    data = bt.prepare(frame, u="age", s="years", event="outcome", censored="censored")
    fit = bt.HazardModel(data, covariates="sex").fit(draws=400, random_seed=1)
    trace = fit.to_arviz(records=frame, prior=True)
    observed = group(trace, "observed_data")
    assert (observed["time"] == frame["years"].to_numpy()).all()
    assert np.bincount(observed["event"]).tolist() == [409, 860, 115]
    assert observed["event"].attrs["codes"] == "0: censored, 1: death, 2: progression"
    for name in "posterior_predictive", "prior_predictive", "log_likelihood":
        assert group(trace, name)["time"].shape == (1, 400, 1384)
    table = bt.compare({"a": fit, "b": fit}, records=frame, criteria="loo")
    assert total_elpd(trace) == pytest.approx(table["elpd_loo"].iloc[0])
    assert uniformity(trace) > 0.05
    with pytest.raises(bt.DataError, match="not those that"):
        fit.to_arviz(records=frame.iloc[5:])


def test_the_pit_is_uniform_with_coarse_steps_and_a_common_end_but_not_for_a_wrong_model():
    rng = np.random.default_rng(0)
    time = rng.weibull(2, 3000) * 5
    frame = women().assign(years=np.ceil(time.clip(max=6)), died=time < 6, n=2)
    data = bt.prepare(frame, s="years", event="died")
    assert uniformity(bt.HazardModel(data).fit(random_seed=1).to_arviz(records=frame)) > 0.05
    flat = bt.HazardModel(data, order=1, priors=bt.Priors(sd_s=1e-5))
    with pytest.warns(bt.ConvergenceWarning):
        assert uniformity(flat.fit(random_seed=1).to_arviz(records=frame)) < 1e-6


def test_intervals_and_unknown_causes_are_taken():
    frame = incomplete_cohorts.mixed_cohort(1500)
    data = bt.prepare(frame, **incomplete_cohorts.ROLES, u="age", entry="entry", weights="count")
    fit = bt.HazardModel(data, segments=(2, 4)).fit(draws=300, random_seed=1)
    trace = fit.to_arviz(records=frame)
    table = bt.compare({"a": fit, "b": fit}, records=frame, criteria="loo")
    assert total_elpd(trace) == pytest.approx(table["elpd_loo"].iloc[0])
    assert uniformity(trace) > 0.001  # the copies of a person are not independent
    with pytest.raises(bt.DataError, match="against_turnbull"):
        fit.plot.replicates(frame)


def test_several_states_have_each_states_variables_and_whole_people():
    fit = colon_fit("rx")
    by_bin = fit.to_arviz(prior=True)
    beta = group(by_bin, "posterior")["recurrence::beta"]
    assert beta.dims == ("chain", "draw", "recurrence::cause", "recurrence::term")
    assert_allclose(beta, group(fit.transitions["recurrence"].to_arviz(), "posterior")["beta"])
    assert set(group(by_bin, "prior_predictive")) == {"surgery::events", "recurrence::events"}
    assert "surgery::beta" in group(by_bin, "log_prior")

    trace = fit.to_arviz(records=colon())
    assert group(trace, "observed_data")["id"].values.tolist() == colon()["id"].unique().tolist()
    table = bt.compare({"a": fit, "b": fit}, records=colon(), criteria="loo")
    assert total_elpd(trace) == pytest.approx(table["elpd_loo"].iloc[0], abs=1)
    assert uniformity(trace) > 0.05


def test_corrected_draws_have_replicates_but_no_log_likelihood():
    rows = returning(300)
    fit = bt.MultiStateModel(rows, **WITH_STATE, segments=2).fit(draws=200, random_seed=1)
    trace = fit.to_arviz(records=rows)
    assert "log_likelihood" not in dir(trace)
    assert uniformity(trace) > 0.01


def test_an_ungrouped_fit_scores_those_whose_ages_are_known():
    frame = women().assign(age=lambda rows: rows["age"].clip(upper=86))
    model = bt.HazardModel(registry(frame, open_group=(86, 100)), segments=4, ungroup="two_step")
    fit = model.fit(draws=20, random_seed=1)
    with pytest.warns(bt.DataWarning, match="open group are not scored"):
        trace = fit.to_arviz(records=frame)
    assert group(trace, "log_likelihood").sizes["person"] == (frame["age"] < 86).sum()
    with pytest.raises(bt.DataError, match="not those that"):
        fit.to_arviz(records=frame.iloc[50:])


def test_a_loaded_fit_of_an_excess_hazard_has_its_priors_and_people(tmp_path):
    frame = bt.datasets.mgus2_deaths().set_index(["id", "sex"], drop=False)
    roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
    data = bt.prepare(frame, **roles, life_table=bt.datasets.minnesota())
    bt.HazardModel(data, segments=(3, 6)).fit(draws=100, random_seed=1).save(tmp_path / "fit.nc")
    trace = bt.load(tmp_path / "fit.nc").to_arviz(prior=True, records=frame)
    assert uniformity(trace) > 0.01
    group(trace, "prior_predictive").to_netcdf(tmp_path / "people.nc", engine="h5netcdf")
