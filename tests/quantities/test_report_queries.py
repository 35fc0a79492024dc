"""Restricted means, contrasts between ages, standardized draws, and covariates as coordinates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import mgus_fit
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import bayestts as bt

FRAME = bt.datasets.mgus2()


def limits_agree(result, draws):
    expected = bt.summarize(draws)
    for name in ("sd", "lower", "upper"):
        assert_allclose(result[name], expected[name].transpose(*result[name].dims), atol=1e-10)


@pytest.mark.parametrize("given", [None, 2.3])
def test_rmst_is_the_area_under_survival(given):
    fit, s = mgus_fit("sex"), np.linspace(given or 0, 10, 801)
    result = fit.rmst([60, 85], 10, given=given)
    assert result.estimate.dims == ("group", "u", "s")
    survival = fit.draws("survival", [60, 85], s, given=given)
    areas = simpson(survival, x=s)
    assert_allclose(result.upper[..., 0], np.quantile(areas, 0.975, axis=(0, 1)), rtol=1e-4)
    people = pd.DataFrame({"age": [60, 85]})
    average = fit.standardize(people, "rmst", s=10, given=given)
    assert_allclose(average.estimate, result.estimate.mean("u"))


@pytest.mark.parametrize("covariates", ["sex", "sex * age"])
@pytest.mark.parametrize("key", ["age", "u"])
def test_ages_can_be_the_sides_of_a_contrast(covariates, key):
    fit, where = mgus_fit(covariates=covariates), {"s": [2, 5], "covariates": {"sex": "M"}}
    draws = fit.draws("cif", u=[50, 65, 80], **where)
    young, old = (draws.sel(u=x, drop=True) for x in (50, 80))
    result = fit.contrast("cif", {key: 80}, {key: 50}, **where)
    assert result.estimate.dims == ("cause", "s") and "u" not in result.coords
    limits_agree(result, old - young)
    limits_agree(fit.contrast("cif", {}, {key: 50}, u=[50, 65, 80], **where), draws - young)
    men = FRAME[FRAME.sex == "M"]
    limits_agree(fit.contrast("cif", {key: 80}, {key: 50}, s=[2, 5], population=men), old - young)


def test_a_contrast_of_ages_is_checked_and_flagged():
    fit = mgus_fit()
    flags = fit.contrast("hazard", {"age": 60}, {"age": 95}, s=[1, 25]).extrapolated
    assert flags.values.tolist() == [False, True]
    for side, options, words in [(80, {"u": 60}, "leave out u"), (200, {}, "outside the basis")]:
        with pytest.raises(bt.DataError, match=words):
            fit.contrast("cif", {"age": side}, {"age": 50}, s=5, **options)


def test_standardized_draws_are_weighted_means_of_the_peoples():
    fit, people = mgus_fit("sex"), pd.DataFrame({"age": [55, 70, 85], "w": [1, 2, 5]})
    draws = fit.draws("cif", s=[1, 5], population=people, weights="w")
    each = fit.draws("cif", u=people.age.tolist(), s=[1, 5])
    assert_allclose(draws, each.weighted(xr.DataArray(people.w.values, dims="u")).mean("u"))
    limits_agree(fit.standardize(people, s=[1, 5], weights="w"), draws)
    with pytest.raises(bt.DataError, match="leave out u"):
        fit.draws("cif", u=70, population=people)


def test_covariates_stay_as_coordinates():
    fit, where = mgus_fit(covariates="sex"), {"s": 5, "covariates": {"sex": ["M", "F"]}}
    gap = fit.contrast("cif", {"age": 80}, {"age": 50}, **where)
    for result in (fit.cif(70, **where), fit.draws("cif", 70, **where), gap):
        assert result["sex"].values.tolist() == ["M", "F"] and result["sex"].dims == ("row",)
    assert bt.table(gap).index.names == ["cause", "sex"]
