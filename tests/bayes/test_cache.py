"""The compiled code is the same whatever the data, and its folder stays small."""

import os
import subprocess
import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.link.numba import cache as numba_cache
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.bayes import cache, compiling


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
def test_the_code_holds_nothing_of_the_data(options, covariates, monkeypatch):
    """Its form lists every operation and every constant that is compiled."""
    forms, without_data = [], compiling._without_data

    def noted(*arguments):
        forms.append(without_data(*arguments)[2])
        raise StopIteration

    monkeypatch.setattr(compiling, "_without_data", noted)
    for frame in cohorts():
        data = bt.prepare(frame, **ROLES, **GRID, **options)
        model = bt.HazardModel(data, covariates=covariates, segments=3, s_scale="linear")
        with pytest.raises(StopIteration):
            model.sample(draws=5, tune=5, chains=1, progressbar=False)
    assert forms[0] == forms[1] == forms[2]


def test_only_what_is_repeated_is_computed_once():
    x, again, a = pt.dvector(), pt.dvector(), np.array([1.0, 2.0, 4.0])
    # Shared arrays that are equal in one cohort need not be so in the next.
    factors = a, a.copy(), a[::-1], pytensor.shared(a), pytensor.shared(a)
    graph = [pt.exp(x * factor)[1:] for factor in factors] + [pt.exp(x * a)[2:]]
    outputs, data, _ = compiling._without_data(graph, {x: again})
    assert outputs[0] is outputs[1] and len(set(outputs)) == 5 and len(data) == 4
    function = pytensor.function([again, *data], outputs, mode=compiling.INTERPRETED)
    found = function(a / 8, *data.values())
    expected = [np.exp(a / 8 * factor)[1:] for factor in (a, a, a[::-1], a, a)]
    assert_allclose(np.concatenate(found), [*np.concatenate(expected), np.exp(2)])


SAMPLE = """
import bayestts as bt
model = bt.PCLM([102, 156, 185, 296, 367, 425, 343], range(50, 86, 5))
fit = model.sample(draws=20, tune=50, chains=1, random_seed=1, progressbar=False)
print(fit.counts().estimate.values.tolist())
"""


def test_a_seed_gives_the_same_draws_from_new_code_and_from_the_disk(tmp_path):
    flags = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path.as_posix()}"}
    command = [sys.executable, "-c", SAMPLE]
    first = subprocess.check_output(command, env=flags)
    assert any((tmp_path / "bayestts").glob("*.pickle"))
    assert subprocess.check_output(command, env=flags) == first


def test_the_oldest_files_go_and_so_do_an_earlier_releases(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    (folder := tmp_path / "bayestts").mkdir()
    (compiledir := tmp_path / "compiledir_x").mkdir()
    for name in "bayestts-1.pickle", "someone else's":
        (compiledir / name).write_text("old")
    for age in np.random.default_rng(0).permutation(6):
        (folder / str(age)).write_bytes(bytes(1000))
        os.utime(folder / str(age), (1e9 - age, 1e9 - age))
    cache._trim(folder)
    left = {x.name for x in tmp_path.rglob("*") if x.is_file()}
    assert left == {"0", "1", "2", "someone else's"}


def test_pytensors_own_folder_is_put_back():
    before = numba_cache.NUMBA_CACHE_PATH
    with pytest.raises(KeyboardInterrupt), cache.cache_folder() as folder:
        assert folder == numba_cache.NUMBA_CACHE_PATH and folder != before
        assert folder.parent == pytensor.config.base_compiledir
        raise KeyboardInterrupt
    assert before == numba_cache.NUMBA_CACHE_PATH
