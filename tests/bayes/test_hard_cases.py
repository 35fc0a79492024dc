"""A small version of ``benchmarks/hard_cases.py``: ``fit()`` against NUTS on simulated cohorts."""

from importlib import import_module
from pathlib import Path

import pytest
from doubts import expects


@pytest.mark.parametrize("name", ["separation", "pairs", "small excess, s()"])
@expects("hardly bound", "too few events")
def test_fit_is_close_to_nuts(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = import_module("hard_cases")
    case = study.CASES[name]()
    quick = case.model.fit(random_seed=1)
    exact = case.model.sample(chains=2, random_seed=1, progressbar=False)
    assert quick.summary()["sweeps"].item() > 0
    assert study.distance(study.answers(quick, case), study.answers(exact, case)) < 0.15
