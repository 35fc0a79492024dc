"""Posterior predictive checks, and the hand-over to ArviZ."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from cohorts import registry, women
from doubts import FAR
from numpy.testing import assert_allclose
from scipy import stats

import bayestts as bt
from bayestts.results.arviz_bridge import group

MODERN = not az.__version__.startswith("0.")


def fitted(frame, smoothing="bayes", **how):
    model = bt.HazardModel(registry(frame, **{"width": (2, 0.5)} | how), segments=(5, 7))
    return model.fit(smoothing=smoothing, draws=400, random_seed=0)


@pytest.mark.parametrize("open_group", [None, (90, 100)])
def test_a_correct_model_passes(open_group):
    fit = fitted(women(20_000), open_group=open_group)
    check = fit.check()
    assert not check.flagged.any()
    for margin in "ust":
        along = fit.check(along=margin)
        assert_allclose(along[f"observed_{margin}"].sum(margin), fit.summary()["events"])
        assert_allclose(along[f"expected_{margin}"].sum(margin), fit.summary()["events"], rtol=0.01)
    residuals = fit.check(along="bins").residual.values
    assert (np.isnan(residuals) == (fit.data.exposure.values == 0)).all()
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 0.01
    xr.testing.assert_identical(check, fit.check())
    table = bt.table(check)
    assert len(check.to_dataframe()) == len(table) == 12 and set(table["Flagged"]) == {"no"}
    assert float(table.loc[("cancer", "s"), "p-value"]) == round(check.p_value[0, 1].item(), 2)


def test_an_over_smoothed_peak_is_flagged():
    with pytest.warns(bt.ConvergenceWarning, match=f"'cancer'.*{FAR}"):  # fit() sees it too
        fit = fitted(women(20_000), smoothing=(6, 6))
    flagged = fit.check().flagged
    assert flagged.sel(cause="cancer", check="s") and not flagged.sel(cause="other").any()


def test_heaped_times_are_flagged():
    frame = women(20_000).copy()
    heaped = (frame["x"] > 2) & (frame["years"] > 1)
    frame.loc[heaped, "years"] = frame["years"].round()
    with pytest.warns(bt.ConvergenceWarning, match=FAR):  # no smooth hazard has such heaps
        fit = fitted(frame)
    assert fit.check().flagged.sel(check=["s", "dispersion"]).all()


@pytest.mark.arviz
def test_the_log_likelihood_is_poisson_on_the_bins_with_exposure():
    fit = fitted(women(), by="treated", u_range=(44, 100))
    trace, exposure = fit.to_arviz(), fit.data.exposure
    observed, found = (
        group(trace, "observed_data")["events"],
        group(trace, "log_likelihood")["events"],
    )
    assert observed.size == 2 * (exposure > 0).sum() < 2 * exposure.size
    places = {name: observed[name].reset_coords(drop=True) for name in ("group", "cause", "u", "s")}
    means = (fit.draws("hazard") * exposure).sel(places).transpose(..., "bin")
    assert_allclose(observed, fit.data.events.sel(places))
    assert_allclose(found, stats.poisson(means).logpmf(observed), atol=1e-9)


@pytest.mark.arviz
def test_with_covariates_the_log_likelihood_is_that_of_the_people():
    frame = women(800)
    data = registry(frame, censored=["alive", "other"])
    fit = bt.HazardModel(data, segments=2, covariates="x + treated").fit(draws=30, random_seed=0)
    trace = fit.to_arviz()
    edges, rows = np.arange(0, 10.6, 1.5), ((frame["age"] - 50) // 2).astype(int)
    time = np.clip(frame["years"].to_numpy()[:, None] - edges[:-1], 0, 1.5)
    beta = group(trace, "posterior")["beta"].values[0, :, 0]
    eta = (
        fit.draws("log_hazard").values[0, :, 0][:, rows]
        + (beta @ frame[["x", "treated"]].T.to_numpy())[..., None]
    )
    dead = np.flatnonzero(frame["outcome"] == "cancer")
    exact = eta[:, dead, (time[dead] > 0).sum(axis=1) - 1].sum(axis=1) - (np.exp(eta) * time).sum(
        axis=(1, 2)
    )
    assert (
        np.ptp(group(trace, "log_likelihood")["events"].sum("bin").values[0] - exact)
        < 0.05
        < np.ptp(exact)
    )


# One chain of independent draws has no R-hat, and a sparse bin may have a high Pareto k.
@pytest.mark.filterwarnings("ignore::UserWarning:arviz", "ignore::UserWarning:arviz_stats")
@pytest.mark.parametrize("options", [{}, {"surface": {"other": "two_way"}, "covariates": "x"}])
@pytest.mark.arviz
def test_arviz_works_unaided(options, tmp_path):
    data = registry(women(6000), width=(5, 1.5))
    bt.HazardModel(data, segments=(1, 4), **options).fit(draws=300, random_seed=0).save(
        tmp_path / "a.nc"
    )
    smooth = bt.load(tmp_path / "a.nc").to_arviz()
    stiff = bt.HazardModel(data, segments=1, order=1, priors={"sd_u": 1e-4}).fit(
        draws=300, random_seed=0
    )
    assert np.isfinite(az.summary(smooth)["mean"].astype(float)).all()
    assert az.compare({"stiff": stiff.to_arviz(), "smooth": smooth}).index[0] == "smooth"
    assert az.plot_trace(smooth, var_names=["smoothing_sd"]) is not None
    assert (az.plot_ppc_rootogram if MODERN else az.plot_ppc)(smooth) is not None


@pytest.mark.filterwarnings("ignore::UserWarning:arviz", "ignore::UserWarning:arviz_stats")
@pytest.mark.arviz
def test_arviz_for_a_pclm():
    trace = bt.PCLM([30, 80, 120, 60], [0, 5, 10, 15, 30]).fit(random_seed=0).to_arviz()
    replicates = group(trace, "posterior_predictive")["counts"].mean(["chain", "draw"])
    assert_allclose(replicates, [30, 80, 120, 60], rtol=0.12)
    assert len(az.summary(trace, var_names=["smoothing_sd"])) == 1 and az.loo(trace).se > 0


@pytest.mark.parametrize("method", ["check", "to_arviz"])
def test_draws_are_needed(method):
    with pytest.raises(bt.DataError, match="draws=0"):
        getattr(bt.HazardModel(registry(women()), segments=1).fit(draws=0), method)()
