"""``s(x)`` of simulated covariates that are skewed, and beyond the data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayestts as bt

RNG = np.random.default_rng(0)
MARKERS = {
    "log-normal": RNG.lognormal(2, 1.3, 2000),
    "Pareto": 1 + RNG.pareto(1.2, 2000),
    "mostly zero": RNG.lognormal(1, 1, 2000) * (RNG.random(2000) < 0.25),
}


def fitted(x, log_ratio):
    time = np.random.default_rng(1).exponential(10 * np.exp(-log_ratio))
    frame = pd.DataFrame({"x": x, "s": np.minimum(time, 5), "dead": time < 5})
    model = bt.HazardModel(bt.prepare(frame, s="s", event="dead"), covariates="s(x)", segments=4)
    return model.fit(draws=300, random_seed=1)


def term_of(fit):
    return fit._fitted.log_hazards[0].terms[1]


@pytest.mark.parametrize("name", MARKERS)
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (-1e-4, 0), (1e3, 1e6)])
def test_a_skewed_covariate_gets_its_ratio_in_any_unit(name, unit, origin):
    x = MARKERS[name]
    fit = fitted(origin + unit * x, 0.7 * np.log1p(x) - 1)
    ratio = fit.contrast("log_hazard", *({"x": origin + unit * k} for k in (10, 1.2)), s=1)
    assert abs(ratio.estimate - 0.7 * np.log(11 / 2.2)) < 2.5 * ratio.sd and ratio.sd < 0.2


@pytest.mark.parametrize("x", [RNG.normal(size=2000), RNG.uniform(size=2000), RNG.poisson(6, 2000)])
def test_an_even_covariate_keeps_its_scale(x):
    assert term_of(fitted(x, 0 * x)).width is None


@pytest.mark.parametrize("x", [RNG.uniform(16, 36, 4000), 16 + MARKERS["log-normal"] / 30])
def test_beyond_the_knots_the_effect_follows_its_tangent(x):
    fit = fitted(x, 0.012 * (x - 29).clip(-13, 7) ** 2)
    low, high = term_of(fit).grid(2)
    for edge, outward in (low, -1), (high, 1):
        at = edge + outward * np.array([-1e-3, 0, 5, 30])
        slopes = np.diff(fit.log_hazard(s=1, covariates={"x": at}).estimate.squeeze()) / np.diff(at)
        assert_allclose(slopes, slopes[0], rtol=0.02)


def test_the_scale_is_saved_and_drawn(tmp_path):
    x = MARKERS["log-normal"]
    fit, where = fitted(x, 0.5 * np.log(x) - 1), {"s": 1, "covariates": {"x": [0.1, 5, 2000]}}
    for data in True, False:
        fit.save(tmp_path / "fit.nc", data=data)
        again = bt.load(tmp_path / "fit.nc").hazard(**where)
        xr.testing.assert_allclose(again.estimate, fit.hazard(**where).estimate)
    panel = fit.plot.effects().axes[0]
    places = panel.transLimits.transform(panel.transScale.transform([[np.median(x), 1]]))
    assert 0.25 < places[0, 0] < 0.75
