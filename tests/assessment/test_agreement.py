"""The checks of a fit against its data do not depend on where a covariate's zero lies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayestts as bt

ROLES = {"s": "s", "event": "died"}


def with_a_trend(n=1500):
    """Simulated: the hazard rises by a fifth a year, so that its log in the year 0 is -400."""
    rng = np.random.default_rng(3)
    year, age = rng.integers(-4, 5, n), rng.uniform(60, 95, n)
    s = rng.exponential(6 / np.exp(0.2 * year + 0.03 * (age - 80)))
    return pd.DataFrame({"age": age, "year": year, "s": np.minimum(s, 10), "died": s < 10})


def test_an_open_group_expects_the_same_events_with_calendar_years():
    frame, fits = with_a_trend(), []
    for zero in 0, 2000:
        moved = frame.assign(year=frame.year + zero, age=frame.age.clip(upper=85))
        data = bt.prepare(moved, u="age", open_group=(85, 95), completed_age=False, **ROLES)
        fits.append(
            bt.HazardModel(data, covariates="year", segments=3).fit(draws=100, random_seed=1)
        )
    near, far = (fit.check() for fit in fits)
    xr.testing.assert_allclose(far, near, rtol=1e-3)


def test_a_swing_is_stopped_with_calendar_years():
    frame = with_a_trend(4000)
    frame = frame.assign(year=frame.year + 2000, s=np.where(frame.died, frame.s // 1 + 0.5, 10))
    data = bt.prepare(frame, **ROLES, width=0.5, rounding="exact")
    model = bt.HazardModel(data, covariates="year", segments=20)
    with pytest.warns(bt.ConvergenceWarning, match="leap from one bin"):
        risk = model.fit(draws=100, random_seed=1).standardize(frame, s=5)
    assert risk.estimate.item() == pytest.approx((frame.s < 5).mean(), abs=0.04)
