"""The compiled code is the same whatever the data, and keeps none of them."""

import subprocess
import sys

import numpy as np
import pytest
from cohorts import registry, women
from doubts import short_run
from incomplete_cohorts import GRID as VISITS_GRID
from incomplete_cohorts import ROLES as VISITS_ROLES
from incomplete_cohorts import mixed_cohort
from rounded_cohorts import ROLES as ROUNDED_ROLES
from rounded_cohorts import cohort, rounded
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.bayes import nutpie_models
from bayestts.bayes.nutpie_models import Graph

pytestmark = pytest.mark.compiles


def graph_of(model):
    """What is compiled: every operation and every constant, with the data as inputs."""
    if isinstance(model, bt.PCLM):
        return Graph.of(model._graph(for_sampler=True))
    return Graph.of(model._graph(model._joint_fits(), None, for_sampler=True))


def cohorts():
    """Of several sizes, and with many, three or one of the deaths."""
    frame = people(700).replace({"event": {"relapse": "death"}})
    frame = frame.assign(clinic=frame.index % 70, rate=frame.u / 2000)
    for some, deaths in (frame[:400], 400), (frame[100:], 3), (frame[200:], 1):
        later = some.index[some["event"] == "death"][deaths:]
        yield some.assign(event=some["event"].mask(some.index.isin(later), "censored"))


@pytest.mark.filterwarnings("ignore:There are fewer deaths")
@pytest.mark.parametrize(
    ("options", "covariates"),
    [
        ({}, "tv(score) + s(score) + (1 | clinic)"),
        ({"background": "rate"}, "tv(treated, along='both')"),
        ({"open_group": (82, 90)}, "score"),
    ],
)
def test_the_code_holds_nothing_of_the_data(options, covariates):
    """Nor of what is derived from them, such as the whitening, or the constants would differ."""
    graphs = []
    for frame in cohorts():
        data = bt.prepare(frame, **ROLES, **GRID, **options)
        model = bt.HazardModel(data, covariates=covariates, segments=3, s_scale="linear")
        graphs.append(graph_of(model))
    assert graphs[0].equals(graphs[1]) and graphs[0].equals(graphs[2])


def with_visits(seed):
    data = bt.prepare(mixed_cohort(300, seed), **VISITS_ROLES, **VISITS_GRID, entry="entry")
    return bt.HazardModel(data, segments=2, s_scale=1.0 + seed)


def with_steps(seed):
    frame = rounded(cohort(400 + 50 * seed, 0.4), "down")
    data = bt.prepare(frame, **ROUNDED_ROLES, rounding="down", u="age", width=(10, None))
    return bt.HazardModel(data, covariates="treated", segments=2, s_scale=1.0)


def with_a_ridge(seed):
    counts = np.random.default_rng(seed).poisson([4000, 36000, 8000, 20000])
    return bt.PCLM(counts, [0, 1, 3.5, 5, 12], exposure=np.linspace(1, 3 + seed, 12), segments=2)


@pytest.mark.parametrize("model_of", [with_visits, with_steps, with_a_ridge])
def test_nor_does_that_of_the_other_likelihoods(model_of):
    assert graph_of(model_of(0)).equals(graph_of(model_of(1)))


def test_a_model_that_differs_in_one_constant_does_not_share_the_code():
    data = registry(women())
    usual = graph_of(bt.HazardModel(data, segments=2))
    assert not usual.equals(graph_of(bt.HazardModel(data, segments=2, priors=bt.Priors(sd_u=2))))
    assert not usual.equals(graph_of(bt.HazardModel(data, segments=3)))


SAMPLE = """
import bayestts as bt
model = bt.PCLM([102, 156, 185, 296, 367, 425, 343, 196, 99], [*range(50, 91, 5), 102])
fit = model.sample(draws=20, tune=50, chains=1, random_seed=1, progressbar=False)
estimates = fit.counts().estimate.values.tolist()
"""


def test_the_code_that_is_kept_has_only_zeros_for_data():
    with short_run():
        exec(SAMPLE, {})
    assert nutpie_models._compiled
    for graph, code in nutpie_models._compiled:
        data = [variable.get_value() for variable in graph.inputs if hasattr(variable, "get_value")]
        assert data and not any(array.any() for array in [*data, *code.shared_data.values()])


@pytest.mark.script
def test_a_seed_gives_the_same_draws_in_another_process():
    """From a cold cache, as in CI, this process has new code and the other reads it from disk."""
    here = {}
    with short_run():
        exec(SAMPLE, here)
    command = [sys.executable, "-c", f"{SAMPLE}print(estimates)"]
    printed = subprocess.check_output(command, text=True)
    assert printed.strip() == str(here["estimates"])
