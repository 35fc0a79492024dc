"""``sample()`` of composite links, and what is kept of its code. Two graphs serve all tests."""

import ctypes
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from doubts import short_run
from numpy.testing import assert_allclose
from nuts_checks import QUIET, SHORT, assert_agree, assert_sound
from pytensor.compile import SharedVariable
from pytensor.graph import graph_inputs

import bayestts as bt
from bayestts.bayes import nutpie_models, samplers
from bayestts.bayes.packing import pack

pytestmark = pytest.mark.compiles


def test_pclm(tmp_path):
    model = bt.PCLM([102, 156, 185, 296, 367, 425, 343, 196, 99], [*range(50, 91, 5), 102])
    posterior = model.sample(draws=2000, **QUIET)
    assert_sound(posterior, 8000)
    assert_agree(posterior.counts(), model.fit(draws=16000, random_seed=1).counts())
    posterior.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bt.load(tmp_path / "fit.nc").counts(), posterior.counts())


def life_table(size, frailty=1.0):
    """Simulated deaths in abridged groups, with infant mortality and an open 85+."""
    age, edges = np.arange(111) + 0.5, [0, 1, *range(5, 86, 5), 111]
    hazard = frailty * (4e-3 * np.exp(1 - 2 * age) + 2e-4 + 2e-5 * np.exp(0.1 * age))
    deaths = np.add.reduceat(size * hazard * np.exp(-np.cumsum(hazard)), edges[:-1])
    return np.random.default_rng(0).poisson(deaths), edges


def test_a_national_life_table_needs_no_tuning():
    counts, edges = life_table(500_000)
    model = bt.PCLM(counts, edges, segments=26)
    posterior = model.sample(draws=2000, **QUIET)
    assert_sound(posterior, 8000)
    # Unless the ridge's width is evened out too, it is a funnel, and this share is about 0.35.
    assert posterior.summary()["ess_bulk"].min() > 0.5 * 8000
    for fit in posterior, model.fit(random_seed=1):  # the open group keeps its total in both
        assert_allclose(fit.check().upper_u[-1], counts[-1], rtol=0.02)


def test_a_step_that_overflows_on_a_sharp_ridge_raises_nothing():
    model = bt.PCLM(*life_table(500_000), segments=26)._graph(for_sampler=True)
    code = nutpie_models.compile_model(model)
    direction = np.random.default_rng(0).normal(size=code.n_dim)
    direction[0] = 0  # the smoothing sd stays

    def status(point):
        arrays = point, np.empty(code.n_dim), np.empty(1)
        pointers = [x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for x in arrays]
        return code.compiled_logp_func.ctypes(code.n_dim, *pointers, code.user_data.ctypes.data)

    # nutpie takes 3 and 4, a gradient or density that is not finite, for a divergence.
    assert status(direction) == 0
    assert {status(1e6 * direction), status(np.nan * direction)} <= {3, 4}


def test_a_hopeless_ridge_is_announced_and_then_sampled(monkeypatch):
    seen = []

    def sampler(*arguments):
        seen.append([str(warning.message) for warning in caught])
        raise StopIteration

    monkeypatch.setattr(samplers, "_make_sampler", sampler)
    tables = [life_table(1e5, frailty) for frailty in np.linspace(1.3, 0.8, 12)]
    counts = np.transpose([x for x, _ in tables])
    counts[2] *= 10  # only in the first group is a peak harmless
    hopeless = bt.PCLM(counts, tables[0][1], segments=(20, 5))
    for model in hopeless, bt.PCLM(*life_table(500_000), segments=26):
        with warnings.catch_warnings(record=True) as caught, pytest.raises(StopIteration):
            warnings.simplefilter("always", bt.ConvergenceWarning)
            model.sample(**SHORT)
    assert len(seen[0]) == 1 and "very slow" in seen[0][0] and not seen[1]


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
        assert not any(isinstance(x, SharedVariable) for x in graph_inputs(graph.outputs))
        blanks = [np.zeros([n or 1 for n in x.type.shape], x.dtype) for x in graph.data]
        kept = sorted(array.tobytes() for array in code.shared_data.values())
        assert kept == sorted(array.tobytes() for array in pack(blanks).values())


@pytest.mark.script
def test_a_seed_gives_the_same_draws_in_another_process():
    """From a cold cache, as in CI, this process has new code and the other reads it from disk."""
    here = {}
    with short_run():
        exec(SAMPLE, here)
    command = [sys.executable, "-c", f"{SAMPLE}print(estimates)"]
    printed = subprocess.check_output(command, text=True)
    assert printed.strip() == str(here["estimates"])
