"""Intervals and unknown causes on real cohorts. It needs R, with survival, Epi and KMsurv.

mgus2 and flchain are coarsened on purpose, and set beside their full data. DMconv and bcdeter were
recorded in intervals, and are set beside R's ``survfit`` and ``survreg``.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _incomplete import EXACT, at_visits
from _studies import r_data
from _timing import run_r, target

import bayestts as bt

S = "left", "right"


def coarsened(name: str, people: pd.DataFrame, times: list[float]) -> None:
    """Visits are one to three years apart, and 30% of the causes are hidden."""
    rng = np.random.default_rng(0)
    people = people.rename(columns={"age": "u", "years": "s", "outcome": "event"})
    people["event"] = people["event"].astype(str).replace("alive", "censored")
    seen = at_visits(people, np.cumsum(rng.uniform(1, 3, (len(people), 40)), axis=1))
    # Events after the last visit are kept, so the censored must keep their time after it too,
    # and no interval may end after the study.
    seen["left"] = seen["left"].mask(seen["event"] == "censored", seen["s"])
    seen["right"] = seen["right"].clip(upper=seen["s"].max()).where(seen["event"] != "censored")
    hidden = (seen["event"] != "censored") & (rng.random(len(seen)) < 0.3)
    seen["event"] = seen["event"].mask(hidden, "unknown")
    full, coarse = (
        bt.HazardModel(bt.prepare(frame, **roles, completed_age=True))
        .fit(random_seed=1)
        .standardize(people, s=times)
        for frame, roles in [(people, EXACT), (seen, EXACT | {"s": S, "unknown": "unknown"})]
    )
    distance = abs(coarse["estimate"] - full["estimate"]) / coarse["sd"]
    target(f"{name}: from the full data's CIF, in sds", float(distance.max()), at_most=1.5)
    target(f"{name}: sd over the full data's", float((coarse / full)["sd"].mean()), at_least=1)


def recorded(
    name: str, people: pd.DataFrame, u: str | None, terms: str, times: list[float]
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        people.to_csv(path := Path(folder) / "people.csv")
        found = run_r(f"""
            library(survival); d <- read.csv("{path}")
            y <- with(d, Surv(ifelse(left > 0, left, NA), right, type = "interval2"))
            r <- survreg(y ~ {terms}, d); k <- seq_along(coef(r))[-1]
            cat(1 - summary(survfit(y ~ 1), times = c({", ".join(map(str, times))}))$surv,
                -coef(r)[k] / r$scale, sqrt(diag(vcov(r)))[k] / r$scale, fill = 1000)""")
    risks, (logs, errors) = found[: len(times)], np.reshape(found[len(times) :], (2, -1))
    steps = bt.turnbull(people, s=S, at=times)
    gaps = abs(steps["estimate"] - risks).where(~steps["extrapolated"])
    target(f"{name}: turnbull from survfit", float(gaps.max()), at_most=0.005)
    fit = bt.HazardModel(bt.prepare(people, s=S, u=u), covariates=terms).fit(random_seed=1)
    smooth = fit.standardize(people, s=times)
    gaps = abs(smooth["estimate"] - steps["estimate"])
    print(f"{name}: the fit is within {float(gaps.max()):.3f} of turnbull")
    gaps = np.abs(fit.coefficients()["estimate"] - logs) / errors
    target(f"{name}: log hazard ratios from survreg's, in its se", gaps.max(), at_most=0.5)


if __name__ == "__main__":
    warnings.simplefilter("always", bt.ConvergenceWarning)
    coarsened("mgus2", bt.datasets.mgus2(), [3, 5, 10, 15, 20])
    coarsened("flchain", bt.datasets.flchain(), [3, 5, 8, 11])
    visits = r_data("Epi", "DMconv")
    entry, well, ill = (pd.to_datetime(visits[x]) for x in ("doe", "dlw", "dfi"))
    visits["left"], visits["right"] = ((x - entry).dt.days / 365.25 for x in (well, ill))
    visits["year"] = entry.dt.year + entry.dt.day_of_year / 365.25
    recorded("DMconv", visits, "year", "gtol + grp", [1, 1.5, 2, 2.5, 3, 3.5])
    trial = r_data("KMsurv", "bcdeter").rename(columns={"lower": "left", "upper": "right"})
    recorded("bcdeter", trial, None, "treat", [10, 15, 21, 28, 36, 42])
