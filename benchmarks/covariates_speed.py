"""Proportional hazards beside survival::coxph, and subgroups on one core and on two."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _studies import REGISTRY_SEGMENTS, registry_data
from _timing import peak_megabytes, run_r, seconds, target

import bayestts as bt

TERMS = [f"x{k}" for k in range(10)]
# Table 1 of the competing-risks paper, scaled to the total in its text.
SIZES = np.array([30245, 25878, 4259, 5372, 3580, 3498, 95424, 11701, 8704, 2016, 10776, 1498])
SIZES = np.diff(np.rint(np.cumsum([0, *SIZES]) * 202_242 / SIZES.sum()).astype(int))


def people(n: int) -> pd.DataFrame:
    """Four continuous and six binary covariates, which act on both causes."""
    rng = np.random.default_rng(n)
    x = pd.DataFrame(np.hstack([rng.normal(size=(n, 4)), rng.random((n, 6)) < 0.3]), columns=TERMS)
    effects = np.linspace(-0.3, 0.4, 10)
    beta = {"cancer": dict(zip(TERMS, effects, strict=True))}
    beta["other"] = dict(zip(TERMS, effects[::-1] / 2, strict=True))
    ages, end = 50 + 50 * rng.beta(1.3, 2.4, n), rng.uniform(4.5, 10.5, n)
    hazards = bt.simulate.registry_hazards()
    frame = bt.simulate.cohort(
        hazards, ages, follow_up=end, covariates=x, beta=beta, random_seed=rng
    )
    frame = frame.rename(columns={"u": "age", "s": "years", "event": "outcome"})
    return frame.replace({"outcome": {"censored": "alive"}})


def fit(frame: pd.DataFrame) -> bt.HazardFit:
    model = bt.HazardModel(
        registry_data(frame), covariates=" + ".join(TERMS), segments=REGISTRY_SEGMENTS
    )
    return model.fit(random_seed=1)


def proportional_hazards() -> None:
    """No times are tied, so coxph needs neither Efron's rule nor its search for near ties."""
    frame = people(200_000)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "people.csv")
        cox, bare_cox, *beta = run_r(f"""
            library(survival); d <- read.csv("{path}")
            x <- as.matrix(d[grep("^x", names(d))])
            whole <- function(cause) coxph(Surv(years, outcome == cause) ~ {" + ".join(TERMS)}, d,
                ties = "breslow", timefix = FALSE)
            bare <- function(cause) coxph.fit(x, Surv(d$years, d$outcome == cause), strata = NULL,
                init = NULL, control = coxph.control(), method = "breslow", resid = FALSE)
            seconds <- function(one)
                median(replicate(3, system.time({{one("cancer"); one("other")}})[["elapsed"]]))
            by_age <- function(cause) coef(coxph(Surv(years, outcome == cause) ~
                {" + ".join(TERMS)} + strata(floor(age)), d))
            cat(seconds(whole), seconds(bare), by_age("cancer"), by_age("other"), "\\n")
        """)
    ours, table = seconds(lambda: fit(frame), 3), fit(frame).coefficients()
    target(
        "200,000 people, ours over coxph",
        ours / cox,
        at_most=3,
        detail=f"({ours:.3g} s / {cox:.3g} s)",
    )
    print(f"Ours over its bare solver, coxph.fit: {ours / bare_cox:.3g} ({bare_cox:.3g} s)")
    gap = (table["estimate"] - beta).abs()
    print(
        f"Largest gap to coxph by year of age: {gap.max():.4f}, {(gap / table['sd']).max():.2f} sd"
    )
    peak = subprocess.check_output([sys.executable, __file__, "memory"], text=True)
    target("Peak MB", float(peak), at_most=1000)
    frame = people(2_000_000)
    larger = seconds(lambda: fit(frame), 1, warm=False)
    target("Ten times the people", larger / ours, at_most=12, detail=f"({larger:.3g} s)")


def subgroups() -> None:
    women = bt.simulate.registry(int(SIZES.sum()), random_seed=1)
    women["subgroup"] = np.repeat(range(12), SIZES)
    data = registry_data(women, by="subgroup", open_group=(90, 100))
    model = bt.HazardModel(data, segments=REGISTRY_SEGMENTS)
    one = seconds(lambda: model.fit(random_seed=1, cores=1), 3)
    first = seconds(lambda: model.fit(random_seed=1, cores=2), 1, warm=False)
    two = seconds(lambda: model.fit(random_seed=1, cores=2), 3)
    detail = f"({two:.3g} s / {one:.3g} s; {first / one:.2f} while the worker starts)"
    target("12 subgroups, two cores over one", two / one, at_most=0.65, detail=detail)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*far from the data")  # the paper's bins are coarse
    if sys.argv[1:] == ["memory"]:
        fit(people(200_000))
        print(peak_megabytes())
    else:
        proportional_hazards()
        subgroups()
