"""Subgroup fits: the same result wherever they run, and workers that fail cleanly."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_fits import GRID, ROLES, people
from worker_jobs import is_running, meet, until

import bayestts as bt
from bayestts import _progress
from bayestts.inference import parallel

OPTIONS = {"draws": 20, "random_seed": 3}


@pytest.fixture(scope="module")
def model():
    data = bt.prepare(people(), **ROLES, **GRID, by=["sex", "site"], open_group=(82, 90))
    return bt.HazardModel(data, covariates="treated", segments=1)


@pytest.fixture(scope="module")
def alone(model):
    return model.fit(**OPTIONS, cores=1)


def assert_same_fit(first, second):
    pd.testing.assert_frame_equal(first.summary(), second.summary(), check_exact=True)
    xr.testing.assert_identical(first.draws("cif", 85, 5), second.draws("cif", 85, 5))


def run(folder, actions, cores=2):
    jobs = [(folder, os.getpid(), action) for action in actions]
    return parallel.run(meet, jobs, cores=cores, executor=None, progressbar=False)


def test_threads_give_the_same_fit(model, alone):
    with ThreadPoolExecutor(3) as executor:
        assert_same_fit(model.fit(**OPTIONS, executor=executor), alone)


def test_processes_give_the_same_fit(model, alone):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_fit(model.fit(**OPTIONS, executor=executor), alone)


def test_cores_give_the_same_fit(model, alone, tmp_path):
    assert len(set(run(tmp_path, ["return"] * 2))) == 2  # so the worker is ready for the fit
    assert_same_fit(model.fit(**OPTIONS, cores=2), alone)


def test_a_group_is_fitted_as_if_it_were_alone():
    frame = people()
    together, men = (
        bt.HazardModel(bt.prepare(rows, **ROLES, **GRID, by=by), segments=3).fit(**OPTIONS)
        for rows, by in [(frame, "sex"), (frame.query("sex == 'M'"), None)]
    )
    np.testing.assert_allclose(together.draws("cif").sel(group="M"), men.draws("cif"), atol=1e-9)


@pytest.mark.parametrize(
    ("smoothing", "covariates"), [("bayes", None), ("bic", None), ("reml", "score"), ((1, 1), None)]
)
def test_tiny_groups_do_not_stop_the_others(smoothing, covariates):
    tiny = pd.DataFrame(
        {"u": [60, 70, 85], "s": [3, 2, 0], "event": ["censored", "death", "death"], "score": 1}
    )
    usual = people(600).assign(arm="usual")

    def fitted(frame):
        data = bt.prepare(frame, **ROLES, **GRID, by="arm", open_group=(82, 90))
        model = bt.HazardModel(data, covariates=covariates, segments=2)
        return model.fit(smoothing=smoothing, **OPTIONS, cores=1)

    with pytest.warns(bt.ConvergenceWarning) as caught:
        fit = fitted(pd.concat([usual, tiny.assign(arm=["no event", "one event", "no time"])]))
    assert not any("usual" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.cif().to_dataarray()).all()
    expected = fitted(usual).cif().estimate[0]
    np.testing.assert_allclose(fit.cif().estimate.sel(group="usual"), expected, atol=1e-4)


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 1.5}, {"executor": "threads"}])
def test_bad_arguments(model, options):
    with pytest.raises(bt.DataError, match=next(iter(options))):
        model.fit(**options)


def test_an_error_in_a_job_is_raised_as_it_is(tmp_path):
    with pytest.raises(ZeroDivisionError, match="in the job"):
        run(tmp_path, ["return", "raise"])
    with ThreadPoolExecutor(1) as executor, pytest.raises(ZeroDivisionError):
        parallel.run(divmod, [(1, 1), (1, 0)], cores=None, executor=executor, progressbar=False)


def test_a_lost_worker_is_an_error_and_is_replaced(tmp_path_factory):
    with pytest.raises(BrokenExecutor):
        run(tmp_path_factory.mktemp("lost"), ["return", "die"])
    assert len(set(run(tmp_path_factory.mktemp("replaced"), ["return"] * 2))) == 2


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_results_keep_the_order_of_the_jobs(count):
    jobs = [(-place,) for place in range(count)]
    assert parallel.run(abs, jobs, cores=2, executor=None, progressbar=False) == list(range(count))


def script(folder, body):
    """Start a script without a ``__main__`` guard, in a process group of its own."""
    (folder / "met").mkdir()
    (folder / "script.py").write_text(
        "import os\nfrom worker_jobs import meet\nfrom bayestts.inference.parallel import run\n"
        f"print('started', flush=True)\nhere = dict(executor=None, progressbar=True)\n{body}\n"
    )
    paths = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    return subprocess.Popen(
        [sys.executable, "-W", "error", "script.py"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


@pytest.mark.script
def test_a_script_without_a_guard_runs_once_and_exits_quietly(tmp_path):
    body = (
        "print(run(abs, [(-1,), (2,)], cores=2, **here))\n"
        "print(len(set(run(meet, [('met', os.getpid())] * 2, cores=2, **here))))\n"
        "print(run(abs, [(-1,), (2,), (3,)], cores=3, **here))"
    )
    with script(tmp_path, body) as process:
        assert process.communicate(timeout=180) == ("started\n[1, 2]\n2\n[1, 2, 3]\n", "")
    assert process.returncode == 0


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
@pytest.mark.script
def test_ctrl_c_stops_the_workers_with_one_traceback(tmp_path):
    body = (
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "run(meet, [('met', os.getpid(), 'hang')] * 2, cores=2, **here)"
    )
    with script(tmp_path, body) as process:
        for _ in range(3):
            process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert errors.count("Traceback") == 1
    assert errors.endswith("KeyboardInterrupt\n")
    (worker,) = (tmp_path / "met").iterdir()
    until(lambda: not is_running(int(worker.name)), 30)


@pytest.mark.parametrize(("delay", "wanted"), [(0, True), (0, False), (600, True)])
def test_progress_shows_only_if_wanted_and_the_work_is_long(monkeypatch, capsys, delay, wanted):
    monkeypatch.setattr(_progress, "DELAY", delay)
    parallel.run(abs, [(1,), (2,)], cores=1, executor=None, progressbar=wanted)
    assert ("Fitting groups" in capsys.readouterr().err) == (wanted and not delay)


@pytest.mark.script
def test_in_a_notebook_workers_start(tmp_path):
    code = (
        f"import os, sys\nsys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
        "from worker_jobs import meet\nfrom bayestts.inference.parallel import run\n"
        f"jobs = [({str(tmp_path)!r}, os.getpid())] * 2\n"
        "len(set(run(meet, jobs, cores=2, executor=None, progressbar=True)))"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    *_, answer = nbclient.execute(notebook, timeout=180).cells[0].outputs
    assert answer.data["text/plain"] == "2"
