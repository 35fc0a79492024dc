"""Predictions for many people against the full computation, which small frames get."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import MGUS
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.quantities import many_people, queries


def people(n, seed):
    rng = np.random.default_rng(seed)
    sex, centre = rng.choice(["F", "M"], n), rng.integers(0, 6 + seed, n)
    return pd.DataFrame({"sex": sex, "z": rng.normal(size=n), "centre": centre})


NEW = people(4400, 1).assign(age=np.random.default_rng(2).uniform(45, 90, 4400))


@cache
def fit(covariates=None, surface="tensor", by=None, u="age", draws=200):
    frame = bt.datasets.mgus2().join(people(1384, 0)[["z", "centre"]])
    data = bt.prepare(frame, u=u, by=by, **MGUS, completed_age=False)
    model = bt.HazardModel(data, covariates=covariates, surface=surface, s_scale=0.1)
    return model.fit(draws=draws, random_seed=1, cores=1)


@pytest.mark.parametrize(
    ("model", "quantity", "options"),
    [
        ({}, "cif", {"s": [0, 1, 5]}),
        ({"covariates": "z", "by": "sex"}, "survival", {"s": 5, "given": 1}),
        ({"covariates": "z", "u": None, "draws": 1400}, "cumulative_hazard", {"s": 5}),
        ({"covariates": "tv(sex) + z + (1 | centre)"}, "cif", {"s": 5}),
        ({"covariates": "z", "surface": "additive"}, "rmtl", {"s": [5, 10], "given": 2}),
        ({"covariates": "z"}, "rmst", {"s": 10}),
    ],
)
def test_many_people_get_the_answers_of_few(model, quantity, options):
    found = fit(**model).predict(NEW, quantity, **options).isel(row=slice(100))
    exact = fit(**model).predict(NEW[:100], quantity, **options)
    assert_allclose(found.estimate, exact.estimate, rtol=1e-10, atol=1e-15)
    assert (found.extrapolated == exact.extrapolated).all()
    errors = (abs(found - exact) / (exact.sd + 1e-12))[["sd", "lower", "upper"]].to_dataarray()
    assert 1e-9 < errors.mean() < 0.02 and errors.max() < 0.15


def test_steps_that_are_not_accurate_are_not_used(monkeypatch):
    monkeypatch.setattr(many_people, "STEPS", (1,))
    monkeypatch.setattr(many_people, "MIN_PEOPLE", 100)
    found = fit().predict(NEW[:200], s=10).isel(row=slice(50))
    xr.testing.assert_allclose(found, fit().predict(NEW[:50], s=10), rtol=1e-10)


@pytest.mark.parametrize("quantity", ["cif", "hazard"])
def test_progress_runs_to_the_end(quantity, monkeypatch):
    shares = []

    @contextmanager
    def progress(label, total, show):
        yield lambda done: shares.append(done / total * show)

    monkeypatch.setattr(queries, "progress", progress)
    fit().predict(NEW, quantity, s=5)
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1
