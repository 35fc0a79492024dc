"""Coverage of the CIF's intervals, when simulated events are seen at visits or lose their cause.

The first ``--nuts`` cohorts of each design are also sampled by NUTS.
"""

import argparse
import os
import warnings

import numpy as np
import xarray as xr
from _incomplete import DESIGNS, END, cohort, observed, true_cif
from _studies import spread
from _timing import target

import bayestts as bt

U, S = np.arange(55.0, 90, 10), np.array([0.5, 1, 1.5, *range(2, END)])


def run(design: str, seed: int, nuts: bool) -> xr.Dataset:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bt.ConvergenceWarning)
        model = bt.HazardModel(observed(cohort(3000, seed), design, seed))
        fit = model.fit(random_seed=seed)
    cif, truth, gap = fit.cif(u=U, s=S), true_cif(U, S), np.nan
    if nuts:
        exact = model.sample(cores=1, progressbar=False, random_seed=seed).cif(u=U, s=S)
        gaps = (abs(cif - exact) / exact["sd"]).where(~cif["extrapolated"])
        gap = float(gaps[["estimate", "lower", "upper"]].to_dataarray().mean())
    covered = (cif["lower"] <= truth) & (truth <= cif["upper"])
    found = xr.Dataset({"covered": covered, "bias": cif["estimate"] - truth})
    found = found.where(~cif["extrapolated"]).drop_vars("extrapolated")
    flagged = float(fit.check()["flagged"].mean())
    chains = bool(fit.summary()["sweeps"].any())
    return found.assign(gap=gap, warned=bool(caught), flagged=flagged, chains=chains)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--nuts", type=int, default=1)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    chosen = parser.parse_args()
    for design in chosen.designs:
        jobs = [(design, seed, seed < chosen.nuts) for seed in range(chosen.runs)]
        runs = xr.concat(spread(run, jobs, chosen.cores, chunk=1), "run")
        mean = runs.mean("run")
        points = mean["covered"].where(runs["covered"].count("run") >= chosen.runs / 2)
        shares = (f"{float(mean[x]):.1%} {x}" for x in ("warned", "flagged", "chains"))
        print(f"{design}: bias up to {float(abs(mean['bias']).max()):.3f};", "; ".join(shares))
        print("The worst at each s:", points.min(["cause", "u"]).values.round(2))
        target(f"{design}: coverage", float(runs["covered"].mean()), at_least=0.93)
        target(f"{design}: the worst point", float(points.min()), at_least=0.85)
        if chosen.nuts:
            gaps = runs["gap"].dropna("run").values
            target(f"{design}: from NUTS, in sds", gaps.max(), at_most=0.15, detail=gaps.round(3))
