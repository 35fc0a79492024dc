"""A simulated cohort with known hazards, and small fits of it that several test files share."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import bayestts as bt

ROLES = {"u": "u", "s": "s", "event": "event", "censored": "censored"}
GRID = {"width": (4, 1), "u_range": (50, 90), "s_range": (0, 8)}
HAZARDS = {
    "death": lambda u, s: 0.05 * np.exp(0.04 * (u + s - 70)),
    "relapse": lambda u, s: 0.12 * np.exp(-0.2 * s),
}
BETA = {"death": {"treated": 0.2, "score": 0.0}, "relapse": {"treated": -0.6, "score": 0.4}}
QUANTITIES = ["log_hazard", "hazard", "cumulative_hazard", "survival", "cif", "rmtl"]


def people(n=2000, seed=0, **options):
    """The old are treated more often, so that a crude comparison of the arms is confounded."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(50, 90, n)
    covariates = pd.DataFrame(
        {
            "treated": (rng.random(n) < (u - 40) / 60).astype(int),
            "score": rng.normal(size=n),
            "sex": rng.choice(["F", "M"], n),
            "site": rng.choice([1, 2], n),
        }
    )
    return bt.simulate.cohort(
        HAZARDS, u, follow_up=8, covariates=covariates, beta=BETA, random_seed=rng, **options
    )


@cache
def small_fit(covariates=None, by=None, u="u", surface="tensor", smoothing="bayes", draws=60):
    grid = GRID if u else {"width": 1}
    data = bt.prepare(people(), **ROLES | {"u": u}, **grid, by=by)
    model = bt.HazardModel(data, covariates=covariates, surface=surface, segments=3)
    return model.fit(smoothing=smoothing, draws=draws, random_seed=1, cores=1)


def assert_summarizes(result, draws, prob=0.95):
    """``result`` has the sd and the equal-tailed interval of ``draws``."""
    over = ["chain", "draw"]
    expected = {
        "sd": draws.std(over, ddof=1),
        "lower": draws.quantile((1 - prob) / 2, over, skipna=False),
        "upper": draws.quantile((1 + prob) / 2, over, skipna=False),
    }
    for name, values in expected.items():
        assert_close(result[name], values)


def assert_close(first: xr.DataArray, second: xr.DataArray, tolerance=1e-10):
    assert dict(first.sizes) == dict(second.sizes)
    np.testing.assert_allclose(first, second.transpose(*first.dims), tolerance, tolerance)
