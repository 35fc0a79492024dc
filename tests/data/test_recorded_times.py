"""Simulated times that were recorded in steps, and the fits that follow from them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayestts as bt

ROLES = {"s": "s", "event": "dead"}
TIMES = np.random.default_rng(0).exponential(20, 2000)
ENDS = np.random.default_rng(1).uniform(0.5, 10, 2000)


def recorded(times, ends=10):
    return pd.DataFrame({"s": np.minimum(times, ends), "dead": times < ends})


def assert_follows(frame, times, truth, **how):
    risk = bt.HazardModel(bt.prepare(frame, **ROLES, **how)).fit(random_seed=1).cif(s=times)
    assert abs((risk.estimate[0] - truth) / risk.sd[0]).max() < 1.5


@pytest.mark.parametrize("step", [1, 0.5, 1 / 12])
@pytest.mark.parametrize("ends", [10, ENDS])
def test_deaths_at_the_middle_of_each_step(step, ends):
    frame = recorded(TIMES, ends)
    truth = bt.aalen_johansen(frame, **ROLES, at=[1, 2, 5, 8]).estimate[0].values
    frame.loc[frame.dead, "s"] = (np.floor(frame.s / step) + 0.5) * step
    assert_follows(frame, [1, 2, 5, 8], truth)


@pytest.mark.parametrize("strays", [[2.5], [0.3, 4.25, 7.77], [0.5] * 3])
def test_a_few_times_off_the_grid_do_not_change_the_step(strays):
    frame = recorded(np.ceil(TIMES), 10.0)
    more = pd.concat([frame, pd.DataFrame({"s": strays, "dead": True})])
    assert_allclose(*(bt.prepare(x, **ROLES).exposure.s for x in (frame, more)))


def test_nobody_is_at_risk_after_their_last_visit():
    frame = recorded(np.ceil(TIMES), ENDS)
    data, censored = bt.prepare(frame, **ROLES), frame.s[~frame.dead]
    report = data.report
    assert report.rows.tolist() == [
        (censored < 0.98).sum(),
        ((censored + 0.02) % 1 > 0.04)[censored > 1].sum(),
        frame.dead.sum(),
    ]
    assert data.exposure.sum() + report.person_time.sum() == pytest.approx(frame.s.sum())
    free = bt.aalen_johansen(frame, **ROLES, at=[1, 2, 5, 8]).estimate[0].values
    assert_follows(frame, [1, 2, 5, 8], free)


def test_partitions_find_the_step_of_the_whole():
    frame = recorded(np.ceil(TIMES), ENDS).sort_values("s", ignore_index=True)
    whole, parts = (bt.prepare(x, **ROLES) for x in (frame, dd.from_pandas(frame, 40)))
    xr.testing.assert_allclose(whole.exposure, parts.exposure)


def test_exact_times_with_a_few_ties_have_no_step():
    frame = recorded(np.where(np.arange(2000) < 200, np.ceil(TIMES), TIMES), ENDS)
    data = bt.prepare(frame, **ROLES)
    assert data.report.empty and data.exposure.s[0] < 0.2


def test_bins_narrower_than_the_step_cannot_make_the_fit_swing():
    frame = recorded(np.floor(TIMES) + 0.5)
    model = bt.HazardModel(bt.prepare(frame, **ROLES, width=0.5, rounding="exact"), segments=20)
    with pytest.warns(bt.ConvergenceWarning, match="leap from one bin"):
        risk = model.fit(draws=100, random_seed=1).cif(s=[2, 5, 9]).squeeze()
    # Each year's deaths fall in one bin, at whose end they leave: that is Nelson and Aalen's sum.
    steps = [(frame.s == s).sum() / (frame.s >= s).sum() for s in np.arange(9) + 0.5]
    assert (abs(risk.estimate + np.expm1(-np.cumsum(steps)[[1, 4, 8]])) < risk.sd / 2).all()


@pytest.mark.arviz
def test_loo_takes_the_records_of_a_fit_to_visits():
    frame = recorded(np.ceil(TIMES), ENDS)[:1500]
    data = bt.prepare(frame, **ROLES)
    assert "visit" in data.report["reason"].iloc[0]
    fit = bt.HazardModel(data).fit(draws=100, random_seed=1)
    assert np.isfinite(bt.compare({"a": fit, "b": fit}, records=frame)["elpd_loo"]).all()
