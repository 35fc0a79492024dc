"""The compiled code is the same whatever the data. Nothing is compiled to show that."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from cohorts import registry, women
from incomplete_cohorts import GRID as VISITS_GRID
from incomplete_cohorts import ROLES as VISITS_ROLES
from incomplete_cohorts import mixed_cohort
from rounded_cohorts import ROLES as ROUNDED_ROLES
from rounded_cohorts import cohort, rounded
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.bayes.nutpie_models import Graph
from bayestts.bayes.packing import pack, unpack

pytestmark = pytest.mark.compiles


def graph_of(model):
    """What is compiled: every operation and every constant, with the data as inputs."""
    if isinstance(model, bt.PCLM):
        return Graph.of(model._graph(for_sampler=True))
    return Graph.of(model._graph().build(None, for_sampler=True))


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


def test_packed_arrays_come_back_as_they_were():
    arrays = [np.arange(6.0).reshape(2, 3), np.array(7.0), np.zeros((0, 2)), np.ones(1)]
    arrays += [np.arange(3, dtype="int32"), np.arange(4.0).reshape(1, 4)]
    shapes = [(None, 3), (), (None, None), (1,), (None,), (None, None)]
    types = [pt.TensorType(x.dtype, shape) for x, shape in zip(arrays, shapes, strict=True)]
    tensors = unpack({name: pytensor.shared(x) for name, x in pack(arrays).items()}, types)
    assert [tensor.type for tensor in tensors] == types
    found = pytensor.function([], tensors, mode="FAST_COMPILE")()
    assert all(np.array_equal(x, y) for x, y in zip(found, arrays, strict=True))
