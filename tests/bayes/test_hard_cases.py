"""A small version of ``benchmarks/hard_cases.py``: ``fit()`` against NUTS on simulated cohorts.

Each case would take a minute to compile and sample, so NUTS's answers are kept in a file. After a
change to these models, such as to their default bins or priors, write it again:

    PYTHONPATH=tests:benchmarks python tests/bayes/test_hard_cases.py
"""

import json
import warnings
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from incomplete_cohorts import ROLES, coarsened, exact_cohort

import bayestts as bt

NUTS_ANSWERS = Path(__file__).with_name("hard_cases_by_nuts.json")
# By case, the doubt that it is built to raise. Under separation, one level has no events.
DOUBTS = {"separation": "hardly bound", "pairs": None, "small excess, s()": None}


def incomplete_model():
    frame = coarsened(exact_cohort(500), exact=0.2, unknown=0.5)
    return bt.HazardModel(bt.prepare(frame, **ROLES, width=1), segments=4, s_scale="linear")


def incomplete_answers(fit):
    cif = fit.cif(s=[2, 5, 8])[["estimate", "sd", "lower", "upper"]]
    return {"cif": cif.to_dataarray().values.reshape(4, -1)}


def by_nuts(name):
    return {key: np.array(x) for key, x in json.loads(NUTS_ANSWERS.read_text())[name].items()}


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("hard_cases")


@pytest.mark.parametrize(("name", "doubt"), DOUBTS.items())
def test_fit_is_close_to_nuts(name, doubt, study):
    case = study.CASES[name]()
    with pytest.warns(bt.ConvergenceWarning, match=doubt) if doubt else nullcontext():
        quick = case.model.fit(random_seed=1)
    assert quick.summary()["sweeps"].item() > 0
    assert study.distance(study.answers(quick, case), by_nuts(name)) < 0.15


def test_fit_is_close_to_nuts_with_intervals_and_unknown_causes(study):
    quick = incomplete_model().fit(random_seed=1)
    assert study.distance(incomplete_answers(quick), by_nuts("incomplete")) < 0.15


def write_answers():
    def sample(model):
        fit = model.sample(draws=3000, chains=2, random_seed=1, progressbar=False)
        print(fit.summary()[["r_hat", "ess_bulk", "divergences"]], flush=True)
        return fit

    warnings.filterwarnings("error", ".*(R-hat|effective sample size|divergences)")
    study = import_module("hard_cases")
    answers = {"incomplete": incomplete_answers(sample(incomplete_model()))}
    for name in DOUBTS:
        case = study.CASES[name]()
        answers[name] = study.answers(sample(case.model), case)
    lines = []
    for name, arrays in answers.items():
        rounded = {key: x.round(6).tolist() for key, x in arrays.items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(rounded)}")
    NUTS_ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_answers()
