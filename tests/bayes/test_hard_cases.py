"""A small version of ``benchmarks/hard_cases.py``: ``fit()`` against NUTS on simulated cohorts."""

from importlib import import_module
from pathlib import Path

import pytest
from doubts import expects
from incomplete_cohorts import ROLES, coarsened, exact_cohort

import bayestts as bt

# Each processor takes the chains along another path, and with 1,000 draws R-hat can reach 1.01.
LONG = {"draws": 3000, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("name", ["separation", "pairs", "small excess, s()"])
@expects("hardly bound", "too few events")
def test_fit_is_close_to_nuts(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = import_module("hard_cases")
    case = study.CASES[name]()
    quick = case.model.fit(random_seed=1)
    exact = case.model.sample(**LONG)
    assert quick.summary()["sweeps"].item() > 0
    assert study.distance(study.answers(quick, case), study.answers(exact, case)) < 0.15


def test_fit_is_close_to_nuts_with_intervals_and_unknown_causes():
    frame = coarsened(exact_cohort(500), exact=0.2, unknown=0.5)
    model = bt.HazardModel(bt.prepare(frame, **ROLES, width=1), segments=4, s_scale="linear")
    exact = model.sample(**LONG).cif(s=[2, 5, 8])
    gaps = abs(model.fit(random_seed=1).cif(s=[2, 5, 8]) - exact) / exact.sd
    assert gaps[["estimate", "lower", "upper"]].to_dataarray().mean() < 0.15
