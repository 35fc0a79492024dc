"""The 12 simulation scenarios of Yu et al. for dynamic RMTL regression, beside their tables.

    python benchmarks/rmtl_simulation.py [--runs 2000]

The truth is the integral of the generator's incidence. The paper does not give its censoring
distribution, so it is uniform here. Its horizons end at the 95th percentile of the event times,
about 1.3 or less, yet it reports effects at 1.5. So each simulated cohort is fitted on two grids
of 20 horizons that reach 1.5: "late" starts at 0.5, and "early" at the paper's 10th percentile.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _timing import target
from scipy.integrate import quad_vec
from scipy.optimize import brentq

import bayestts as bt

# Gompertz subdistribution hazards for (z1, z2) = (0, 0), (0, 1), (1, 0), (1, 1).
GAMMA = np.array([2.88, 1.95, 2.29, 1.55])
RHO = np.array([-1.7, -1.4, -2.9, -2.8])
EVER = -np.expm1(GAMMA / RHO)
REPORTED = [0.75, 1.0, 1.5]
TERMS = ["Intercept", "z1", "z2"]
KEYS = ["exposure", "n", "censoring", "term", "horizon"]


def incidence(t: float) -> np.ndarray:
    return -np.expm1(-GAMMA / RHO * np.expm1(RHO * t))


def true_effects() -> np.ndarray:
    """(term, horizon): the time lost at (0, 0), and the differences from it."""
    lost = np.array([quad_vec(incidence, 0, horizon)[0] for horizon in REPORTED]).T
    return np.array([lost[0], lost[2] - lost[0], lost[1] - lost[0]])


def censoring_limit(exposure: float, rate: float) -> float:
    """The end of the uniform distribution that censors the share ``rate``."""
    shares = np.kron([1 - exposure, exposure], [1 - exposure, exposure])

    def survival(t: float) -> float:
        return shares @ (1 - incidence(t) + (1 - EVER) * np.expm1(-t))

    return brentq(lambda end: quad_vec(survival, 0, end)[0] / end - rate, 0.1, 100)


def cohort(rng: np.random.Generator, n: int, exposure: float, limit: float) -> pd.DataFrame:
    z1, z2 = rng.random((2, n)) < exposure
    cell, level = 2 * z1 + z2, rng.random(n)
    first = level < EVER[cell]
    time = rng.standard_exponential(n)
    gamma, rho = GAMMA[cell[first]], RHO[cell[first]]
    time[first] = np.log1p(-rho / gamma * np.log1p(-level[first])) / rho
    end = rng.uniform(0, limit, n)
    event = np.where(time > end, 0, np.where(first, 1, 2))
    return pd.DataFrame({"s": np.minimum(time, end), "event": event, "z1": z1 * 1, "z2": z2 * 1})


def scenario(exposure: float, n: int, rate: float, runs: int, seed: int) -> pd.DataFrame:
    rng, limit, truth = np.random.default_rng(seed), censoring_limit(exposure, rate), true_effects()
    results: dict[str, list[list[np.ndarray]]] = {"late": [], "early": []}
    refused = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bt.ConvergenceWarning)
        while len(results["late"]) < runs:
            frame = cohort(rng, n, exposure, limit)
            if frame["s"].max() < REPORTED[-1]:
                refused += 1
                continue
            tenth = np.quantile(frame["s"].to_numpy()[frame["event"].to_numpy() == 1], 0.1)
            for grid, start in (("late", 0.5), ("early", tenth)):
                model = bt.RMTLRegression(
                    frame,
                    s="s",
                    event="event",
                    cause=1,
                    horizons=np.linspace(start, REPORTED[-1], 20),
                    covariates="z1 + z2",
                )
                effects = model.fit().effects(REPORTED)
                results[grid].append([v.values for v in effects.data_vars.values()])
    print(
        f"exposure {exposure}, n {n}, censoring {rate}: {len(caught)} of {2 * runs} fits warned; "
        f"{refused} cohorts ended before 1.5 and were drawn again",
        flush=True,
    )
    tables = {}
    index = pd.MultiIndex.from_product([[exposure], [n], [rate], TERMS, REPORTED], names=KEYS)
    for grid, values in results.items():
        estimate, sd, lower, upper = np.moveaxis(values, 1, 0)
        measures = {
            "bias": 100 * (estimate - truth).mean(axis=0),
            "rmse": np.sqrt(((estimate - truth) ** 2).mean(axis=0)),
            "relative_se": sd.mean(axis=0) / estimate.std(axis=0, ddof=1),
            "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
        }
        tables[grid] = pd.DataFrame({name: v.ravel() for name, v in measures.items()}, index)
    return pd.concat(tables, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    runs = parser.parse_args().runs
    designs = itertools.product([0.25, 0.5], [250, 500, 1000], [0.1, 0.25])
    table = pd.concat(scenario(*design, runs, seed) for seed, design in enumerate(designs))
    paper = pd.read_csv(Path(__file__).with_name("rmtl_published.csv"), comment="#", index_col=KEYS)
    table = table.join(pd.concat({"paper": paper}, axis=1))
    print("\nBias is times 100.", table.to_string(float_format="%.3f"), sep="\n")
    print(table.agg(["min", "mean", "max"]).T.to_string(float_format="%.4f"))
    for grid in ("late", "early"):
        coverage = table[grid, "coverage"]
        inside = f"{coverage.between(0.92, 0.97).sum()} of {len(coverage)} cells inside"
        target(f"lowest coverage, {grid} grid", coverage.min(), at_least=0.92, detail=inside)
        target(f"highest coverage, {grid} grid", coverage.max(), at_most=0.97)


if __name__ == "__main__":
    main()
