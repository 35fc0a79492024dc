"""A PCLM's draws, the uncertainty of its grouped exposures, and the names of its axes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import words
from numpy.testing import assert_allclose

import bayestts as bt

AGE, EDGES = np.arange(30, 100) + 0.5, np.array([*range(30, 81, 5), 100])
RATE, EXPOSURE = 2e-4 * np.exp(0.095 * (AGE - 30)), 2e6 * np.exp(-(((AGE - 45) / 24) ** 2))


def grouped(values):
    return np.add.reduceat(values, EDGES[:-1] - 30, axis=-1)


DEATHS = np.random.default_rng(1).poisson(grouped(RATE * EXPOSURE))


@pytest.fixture(scope="module")
def fit():
    return bt.PCLM(DEATHS, EDGES, exposure=grouped(EXPOSURE), names="age").fit(random_seed=1)


def test_draws_are_those_behind_the_intervals(fit):
    kept = fit.draws(keep_totals=True)
    assert kept.dims == ("chain", "draw", "u")
    assert_allclose(grouped(kept.values[0]) / DEATHS, 1)
    pairs = (kept, fit.counts(keep_totals=True)), (fit.draws("rates"), fit.rates())
    for draws, summary in pairs:
        assert_allclose(draws.quantile(0.975, ("chain", "draw")), summary.upper)
    with pytest.raises(bt.DataError, match="'counts', 'rates'"):
        fit.draws("cif")
    with pytest.raises(bt.DataError, match="draws"):
        bt.PCLM(DEATHS, EDGES).fit(draws=0).draws()


def test_rates_vary_as_they_do_when_refitted_to_each_way_of_dividing_the_exposures():
    options = {"smoothing": 3, "random_seed": 1}
    fit = bt.PCLM(DEATHS, EDGES, exposure=grouped(EXPOSURE)).fit(**options)
    known = fit.counts().estimate / fit.rates().estimate
    fixed = bt.PCLM(DEATHS, EDGES, exposure=known).fit(**options)
    assert_allclose(fit.rates().estimate, fixed.rates().estimate)
    assert (fit.rates().sd > 1.2 * fixed.rates().sd).sel(u=slice(80, 90)).any()

    added = np.log(fit.draws("rates") / fixed.draws("rates")).values[0, :40]
    refits = []
    for exposure in (fit.draws() / fit.draws("rates")).values[0, :40]:
        exposure *= np.repeat(grouped(EXPOSURE) / grouped(exposure), np.diff(EDGES))
        refits.append(bt.PCLM(DEATHS, EDGES, exposure=exposure).fit(smoothing=3, draws=0).rates())
    exact = np.log([x.estimate / fixed.rates().estimate for x in refits])
    assert np.abs(added - exact)[:, 50:].mean() < 0.15 * np.abs(exact)[:, 50:].mean()


@pytest.mark.parametrize("columns", [1, 4])
def test_the_exposures_uncertainty_and_the_names_are_saved(columns, tmp_path):
    counts, exposure = (
        np.outer(x, np.ones(columns)).squeeze() for x in (DEATHS, grouped(EXPOSURE))
    )
    names = ["age", "year"][: counts.ndim]
    model = bt.PCLM(counts, EDGES, exposure=exposure, names=names)
    fit = model.fit(draws=50, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    for quantity in ("counts", "rates"):
        xr.testing.assert_identical(
            bt.load(tmp_path / "fit.nc").draws(quantity), fit.draws(quantity)
        )


def test_figures_carry_the_users_names(fit):
    for draw in (fit.plot.counts, fit.plot.rates, fit.plot.check):
        assert draw().axes[0].get_xlabel() == "age"
    counts = pd.DataFrame(np.outer([10, 40, 25], [1, 2, 3])).rename_axis(
        index="$a$", columns="year"
    )
    for labelled in (counts, xr.DataArray(counts)):
        found = words(bt.PCLM(labelled, [0, 5, 10, 20]).fit(draws=0).plot.counts())
        assert r"\$a\$" in found and "year" in found
    with pytest.raises(bt.DataError, match="one name for each"):
        bt.PCLM(DEATHS, EDGES, names=("age", "year"))


def infant_peak(size):
    """Simulated deaths in abridged groups, with an open 85+."""
    age, edges = np.arange(111) + 0.5, [0, 1, *range(5, 86, 5), 111]
    hazard = 4e-3 * np.exp(1 - 2 * age) + 2e-4 + 2e-5 * np.exp(0.1 * age)
    deaths = np.add.reduceat(hazard * np.exp(-np.cumsum(hazard)), edges[:-1])
    return np.random.default_rng(0).poisson(np.multiply.outer(deaths, size)), edges


def test_a_thin_ridge_is_followed_without_chains():
    counts, edges = infant_peak(100_000)
    fit = bt.PCLM(counts, edges).fit(draws=200, random_seed=1)
    totals = fit.draws("counts")[..., 85:].sum("u")
    assert np.ravel(fit.summary()["sweeps"]) == 0
    assert_allclose(totals.std(), np.sqrt(counts[-1]), rtol=0.2)


def test_draws_that_lose_the_ridge_are_not_passed_off(monkeypatch):
    monkeypatch.setattr("bayestts.inference.draws.chains.MOST_SWEEPS", 8)
    # A smooth surface that has to reach the peak has such a ridge.
    monkeypatch.setattr("bayestts.pclm.model.with_peaks", lambda surface, *_: surface)
    model = bt.PCLM(*infant_peak(np.linspace(1e5, 2e5, 12)), segments=(20, 5))
    with pytest.warns(bt.ConvergenceWarning, match="far from a Gaussian"):
        assert np.ravel(model.fit(draws=20, random_seed=1).summary()["laplace_gap"]) > 10
