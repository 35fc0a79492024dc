"""``sample()`` beside the textbook centred PyMC model of the same posterior, both under nutpie.

Each side runs in a new process with empty compiler caches, for 4 chains of 500 + 1,000 draws.
The ESS is the smallest of the smoothing sds and of the log-hazard on a coarse grid.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import xarray as xr
from _studies import REGISTRY_SEGMENTS, colon_data, registry_data
from _timing import target
from scipy.interpolate import BSpline

import bayestts as bt


def problem(name: str) -> tuple[bt.LexisData, tuple[int, int]]:
    if name == "colon":
        return colon_data(), (20, 20)
    return registry_data(bt.simulate.registry(random_seed=1)), REGISTRY_SEGMENTS


def least_ess(*draws: np.ndarray) -> float:
    import arviz as az

    flat = np.concatenate([x.reshape(4, 1000, -1) for x in draws], axis=2)
    return float(az.ess(xr.Dataset({"x": (("chain", "draw", "k"), flat)}))["x"].min())


def ours(name: str) -> dict[str, float]:
    data, segments = problem(name)
    times = [time.perf_counter()]
    for _ in range(2):  # the second call has nothing left to compile
        fit = bt.HazardModel(data, segments=segments).sample(random_seed=1, progressbar=False)
        times.append(time.perf_counter())
    total, sampling = np.diff(times)
    sds, grid = fit.to_arviz().posterior["smoothing_sd"], data.exposure[::10, ::10]
    ess = least_ess(sds.values, fit.draws("log_hazard", grid.u, grid.s).values)
    return {"total": total, "sampling": sampling, "ess": ess}


def textbook(name: str) -> dict[str, float]:
    data, segments = problem(name)
    start = time.perf_counter()
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    exposure, bases, values, variances = data.exposure.values, [], [], []
    for bins, count in zip(exposure.shape, segments, strict=True):
        knots = np.arange(-3, count + 4) * bins / count
        bases.append(BSpline.design_matrix(np.arange(bins) + 0.5, knots, 3).toarray())
        differences = np.diff(np.eye(count + 3), 2, axis=0)
        values.append(np.maximum(np.linalg.eigvalsh(differences.T @ differences), 0))
        variances.append(
            np.exp(np.log(np.diag(np.linalg.pinv(differences.T @ differences))).mean())
        )
    shape, seen = np.add(segments, 3), np.flatnonzero(exposure)
    penalized = np.flatnonzero(np.add.outer(*values) > 1e-9)
    along = [np.broadcast_to(x, shape).ravel()[penalized] for x in (values[0][:, None], values[1])]
    counts = [events.values.ravel()[seen].astype(int) for events in data.events]
    with pm.Model() as model:
        sd = pm.Exponential("sd", 1, shape=2)
        rho = np.array(variances) / shape[::-1] / sd**2
        a = pm.Flat("a", shape=tuple(shape))
        rough = (
            rho[0] * (pt.diff(a, 2, axis=0) ** 2).sum()
            + rho[1] * (pt.diff(a, 2, axis=1) ** 2).sum()
        )
        pm.Potential("walks", (pt.log(rho[0] * along[0] + rho[1] * along[1]).sum() - rough) / 2)
        crude = float(data.events.sum("cause").sum() / exposure.sum())
        mean = crude * exposure.ravel()[seen] * pt.exp((bases[0] @ a @ bases[1].T).ravel()[seen])
        pm.Poisson("events", mean, observed=pm.Data("counts", counts[0]))
    compiled = nutpie.compile_pymc_model(model)
    ready = time.perf_counter()
    settings = {"draws": 1000, "tune": 500, "chains": 4, "seed": 1, "progress_bar": False}
    traces = [nutpie.sample(compiled.with_data(counts=y), **settings).posterior for y in counts]
    end = time.perf_counter()
    ess = min(
        least_ess(x["sd"].values, bases[0][::10] @ x["a"].values @ bases[1][::10].T) for x in traces
    )
    return {"total": end - start, "sampling": end - ready, "ess": ess}


def in_new_process(side: str, name: str, caches: str) -> dict[str, float]:
    settings = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    settings["OMP_NUM_THREADS"] = "1"  # the chains have the cores
    command = [sys.executable, __file__, side, name]
    found = json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])
    waiting = found["total"] - found["sampling"]
    print(f"{name}, {side}: {waiting:.1f} s to import and compile, ", end="")
    print(f"{found['sampling']:.1f} s to sample, ESS {found['ess']:.0f}", flush=True)
    return found


def main() -> None:
    for name in ("registry", "colon"):
        with tempfile.TemporaryDirectory() as mine, tempfile.TemporaryDirectory() as theirs:
            a, b = in_new_process("ours", name, mine), in_new_process("textbook", name, theirs)
            gain = a["ess"] / a["sampling"] / (b["ess"] / b["sampling"])
            target(f"{name}: ESS per second, ours over the textbook's", gain, at_least=200)
            if name == "registry":
                target(
                    "registry: first call's time over the textbook's",
                    a["total"] / b["total"],
                    at_most=0.5,
                )
                print("Again, with the kernel on disk:")
                in_new_process("ours", name, mine)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        warnings.filterwarnings("ignore", module="pytensor")
        print(json.dumps({"ours": ours, "textbook": textbook}[sys.argv[1]](sys.argv[2])))
    else:
        main()
