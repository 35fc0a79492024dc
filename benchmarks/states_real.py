"""Several states on public cohorts: the default fit against Aalen-Johansen, and that against R.

The mean times' standard errors are those of a bootstrap of the people.
"""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from _states import ROLES
from _studies import r_data
from _timing import run_r, target

import bayestts as bt

YEAR, RESAMPLES = 365.25, 200
SURVFIT = """library(survival)
d <- read.csv("{path}"); d$event <- relevel(factor(d$event), "censored")
f <- summary(survfit(Surv(start, stop, event) ~ 1, d, id = id), times = c({times}))
k <- match(c("(s0)", "{states}"), f$states)
cat(format(c(f$pstate[, k], f$std.err[, k]), digits = 15))"""


def myeloid(*order: str) -> pd.DataFrame:
    """Some patients respond or relapse after a transplant, and others before. To leave no cycle, a
    state does not count once a later one in the ``order`` has been entered.
    """
    people, columns = r_data("survival", "myeloid"), {"response": "crtime", "relapse": "rltime"}
    times = {state: columns.get(state, "txtime") for state in order}
    people[["futime", *times.values()]] /= YEAR
    for k, name in enumerate(names := [*times.values()]):
        people[name] = people[name].mask(people[name] > people[names[k:]].min(axis=1))
    return bt.stays(people, times | {"death": ("futime", "death")}, final="death")


def cohorts() -> Iterator[tuple[str, pd.DataFrame]]:
    mgus, breast = r_data("survival", "mgus2"), r_data("survival", "rotterdam")
    mgus[["ptime", "futime"]] /= 12
    breast[["rtime", "dtime"]] /= YEAR
    for name, people, illness, death in (
        ("mgus2", mgus, ("ptime", "pstat"), ("futime", "death")),
        ("colon", bt.datasets.colon(), ("recurrence_years", "recurred"), ("years", "died")),
        ("rotterdam", breast, ("rtime", "recur"), ("dtime", "death")),
    ):
        yield name, bt.stays(people, {"illness": illness, "death": death}, final="death")
    yield "myeloid, 3 states", myeloid("response")
    yield "myeloid, 5 states", myeloid("response", "transplant", "relapse")
    yield "myeloid, 5 with transplant last", myeloid("response", "relapse", "transplant")


def mean_times(rows: pd.DataFrame, horizons: np.ndarray, states: list[str]) -> np.ndarray:
    """The areas (state, horizon) under the Aalen-Johansen estimate."""
    steps = bt.aalen_johansen(rows, **ROLES, initial="start", causes=states)["estimate"]
    ends = np.append(steps["s"], np.inf)
    return steps.values @ np.diff(np.minimum.outer(ends, horizons), axis=0)


def from_survfit(rows: pd.DataFrame, times: np.ndarray) -> float:
    """R takes no stay of length 0, so the move before one goes straight to where it ends."""
    ours = bt.aalen_johansen(rows, **ROLES, initial="start", at=times)
    instant = rows["start"] == rows["stop"]
    rows = rows.assign(event=rows["event"].mask(instant.shift(-1, fill_value=False)).bfill())
    with tempfile.TemporaryDirectory() as folder:
        rows[~instant].to_csv(path := Path(folder) / "rows.csv")
        named = {
            "states": '", "'.join(ours["state"].values[1:]),
            "times": str(times.tolist())[1:-1],
        }
        theirs = run_r(SURVFIT.format(path=path, **named))
    return float(np.abs(np.ravel([ours["estimate"], ours["sd"]]) - theirs).max())


def resampled(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    ids = rows["id"].unique()
    chosen = pd.DataFrame({"id": rng.choice(ids, len(ids)), "copy": range(len(ids))})
    return chosen.merge(rows, on="id").assign(id=lambda x: x["copy"])


if __name__ == "__main__":
    for name, rows in cohorts():
        ages = {"u": "age", "completed_age": True} if "age" in rows else {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = bt.MultiStateModel(rows, **ROLES, **ages).fit(random_seed=1)
        times = np.arange(0.5, min(10, rows["stop"].max()) + 0.01, 0.25)
        steps = bt.aalen_johansen(rows, **ROLES, initial="start", at=times)
        gaps = abs(fit.standardize(rows, s=times)["estimate"] - steps["estimate"]) / steps["sd"]
        print(f"{name}: {len(caught)} warnings", *(x.message for x in caught), sep="\n  ")
        target("  from survfit", from_survfit(rows, times + 1e-6), at_most=1e-6)
        whole = gaps.where((gaps["s"] % 1 == 0) | (gaps["s"] == 0.5)).max()
        detail = f"at 6 months and whole years {float(whole):.2f}"
        target("  probabilities, each quarter", float(gaps.max()), at_most=1.5, detail=detail)

        states, rng = steps["state"].values[1:].tolist(), np.random.default_rng(0)
        again = [mean_times(resampled(rows, rng), times, states) for _ in range(RESAMPLES)]
        fitted = fit.standardize(rows, "time_in_state", s=times)["estimate"].values
        gaps = np.abs(fitted - mean_times(rows, times, states)) / np.std(again, axis=0)
        target(
            "  mean times", gaps.max(), at_most=1.5, detail=f"from 1 year {gaps[:, 2:].max():.2f}"
        )
