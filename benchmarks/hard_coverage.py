"""Coverage of 95% intervals in simulated cohorts with a small excess, pairs or a skewed marker."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from _hard_cases import case, cohort
from _studies import options, spread
from _timing import target

import bayestts as bt

TIMES = np.array([1.0, 3.0])
MARKERS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "log-normal": lambda rng, n: rng.lognormal(2, 1.3, n),
    "Pareto": lambda rng, n: 1 + rng.pareto(1.2, n),
    "mostly zero": lambda rng, n: rng.lognormal(1, 1, n) * (rng.random(n) < 0.25),
}
# A cohort's estimated risk has run away if it is this far from the truth.
RUNAWAY = 0.1


def covers(found: object, truth: np.ndarray) -> np.ndarray:
    return (found.lower.values.ravel() <= truth) & (truth <= found.upper.values.ravel())


def of_risks(people: pd.DataFrame, formula: str, seed: int) -> tuple[float, float, float]:
    """The coverage of the risks of those with b = 0 and b = 1, and the worst error in them."""
    fit, hits, errors = case(people, 1, formula).model.fit(random_seed=seed), [], []
    for _, some in people.groupby("b"):
        some = some.iloc[:60]
        truth = -np.expm1(-np.outer(TIMES, some["hazard"])).mean(axis=1)
        found = fit.standardize(some, s=TIMES)
        hits.append(covers(found, truth))
        errors.append(np.abs(found.estimate.values - truth))
    return float(np.mean(hits)), float(np.max(errors)), fit.summary()["sweeps"].item()


def excess(seed: int) -> tuple[float, float, float]:
    people = cohort(2000, [0.01, 0.02, 0.04][seed % 3], seed, background=True)
    return of_risks(people, ["b + s(x) + u", "tv(b) + x + u"][seed % 2], seed)


def pairs(seed: int) -> tuple[float, float, float]:
    return of_risks(cohort(400, 0.1, seed, cluster=2), "b + x + u + (1 | g)", seed)


def marker(kind: str, seed: int) -> tuple[float, float, float]:
    """The coverage of log hazard ratios between the marker's quantiles, and their worst error."""
    rng = np.random.default_rng([21, seed])
    x = MARKERS[kind](rng, 2000)
    shapes = [np.log1p, lambda x: 3 * np.tanh(np.log1p(x) / 2), lambda x: np.sqrt(np.log1p(x)) * 2]
    effect = shapes[seed % (2 if kind == "mostly zero" else 3)]  # the root is vertical at 0
    time = rng.exponential(20 * np.exp(-0.5 * effect(x)))
    frame = pd.DataFrame({"x": x, "s": np.minimum(time, 5), "event": time < 5})
    model = bt.HazardModel(bt.prepare(frame, s="s", event="event"), covariates="s(x)")
    fit, base = model.fit(random_seed=seed), np.quantile(x, 0.05)
    at = np.quantile(x[x > base], [0.2, 0.5, 0.8, 0.97])
    logs = (fit.draws("log_hazard", s=1, covariates={"x": own}) for own in (at, base))
    found, truth = bt.summarize(next(logs) - next(logs)), 0.5 * (effect(at) - effect(base))
    errors = np.abs(found.estimate.values.ravel() - truth)
    return float(covers(found, truth).mean()), float(errors.max()), fit.summary()["sweeps"].item()


STUDIES = {"excess": excess, "pairs": pairs} | {kind: partial(marker, kind) for kind in MARKERS}


def run(name: str, seed: int) -> tuple[float, float, float]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return STUDIES[name](seed)


if __name__ == "__main__":
    chosen = options(__doc__, 200, list(STUDIES))
    for name in chosen.methods:
        jobs = [(name, seed) for seed in range(chosen.runs)]
        coverage, errors, sweeps = np.transpose(spread(run, jobs, chosen.cores))
        detail = f"worst error {errors.max():.3f}; {np.mean(sweeps > 0):.0%} took sweeps"
        target(f"{name}: coverage", coverage.mean(), at_least=0.92, detail=detail)
        if name == "excess":
            target("excess: cohorts that ran away", (errors > RUNAWAY).sum(), at_most=0)
