"""Coverage of a simulated illness-death model whose illness is found only at visits.

The first ``--nuts`` cohorts are also sampled by NUTS.
"""

import argparse
import os
import warnings

import numpy as np
import xarray as xr
from _studies import spread
from _timing import target
from _visits import AT_VISITS, cohort, model, truth

import bayestts as bt

AGES = np.array([63.0, 70, 77])
YEARS = np.array([1.0, 2, 4, 6, 8, 10])


def answers(fit: bt.MultiStateFit) -> xr.Dataset:
    """By the quantities of ``truth``."""
    occupation = fit.occupation(u=AGES, s=YEARS)
    ever = fit.ever_entered(u=AGES, s=YEARS)
    by_quantity = [occupation.sel(state="ill"), occupation.sel(state="dead"), ever.sel(state="ill")]
    by_quantity = [each.drop_vars("state").reset_coords("extrapolated") for each in by_quantity]
    return xr.concat(by_quantity, "quantity").transpose("quantity", "u", "s")


def run(people: int, seed: int, nuts: bool) -> xr.Dataset:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bt.ConvergenceWarning)
        states = model(cohort(people, seed), AT_VISITS)
        fit = states.fit(random_seed=seed)
    fitted = answers(fit)
    true = np.array(list(truth(AGES, YEARS).values()))
    gap = np.nan
    if nuts:
        sampled = states.sample(
            draws=500, tune=300, chains=2, cores=1, progressbar=False, random_seed=seed
        )
        print(sampled.summary()[["r_hat", "ess_bulk", "divergences"]])
        exact = answers(sampled).drop_vars("extrapolated")
        gaps = abs(fitted - exact) / exact["sd"]
        gap = float(gaps[["estimate", "lower", "upper"]].to_dataarray().mean())
    return xr.Dataset(
        {
            "covered": (fitted["lower"] <= true) & (true <= fitted["upper"]),
            "bias": fitted["estimate"] - true,
            "extrapolated": fitted["extrapolated"],
            "gap": gap,
            "warned": bool(caught),
            "flagged": float(fit.check()["flagged"].mean()),
            "chains": bool(fit.summary()["sweeps"].any()),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--nuts", type=int, default=1)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    chosen = parser.parse_args()
    jobs = [(chosen.people, seed, seed < chosen.nuts) for seed in range(chosen.runs)]
    runs = xr.concat(spread(run, jobs, chosen.cores, chunk=1), "run")
    mean = runs.mean("run")
    names = ("warned", "flagged", "chains", "extrapolated")
    shares = (f"{float(mean[name].mean()):.1%} {name}" for name in names)
    print(f"Bias up to {float(abs(mean['bias']).max()):.3f};", "; ".join(shares))
    print("The worst of each quantity at each s:", mean["covered"].min("u").values, sep="\n")
    target("coverage", float(mean["covered"].mean()), at_least=0.93)
    target("the worst point", float(mean["covered"].min()), at_least=0.85)
    if chosen.nuts:
        gaps = runs["gap"].dropna("run").values
        target("from NUTS, in sds", gaps.max(), at_most=0.15, detail=gaps.round(3))
