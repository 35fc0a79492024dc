"""Several states on public cohorts: the default fit against Aalen-Johansen, and that against R.

The mean times' standard errors are those of a bootstrap of the people. For events that repeat, the
mean number of entries is set beside ``survfit``'s mean cumulative count and its robust error.
"""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _states import ROLES
from _studies import r_data
from _timing import run_r, target

import bayestts as bt

YEAR = 365.25
RESAMPLES = 200
# Only with influence = TRUE does survival 3.5 count the error of the starting shares.
SURVFIT = """library(survival)
d <- read.csv("{path}"); d$event <- relevel(factor(d$event), "censored")
f <- survfit(Surv(start, stop, event) ~ 1, d, id = id, istate = from, influence = nrow(d) < 5000)
k <- match(c("{states}"), f$states); f <- summary(f, times = c({times}))
cat(format(c(f$pstate[, k], f$std.err[, k]), digits = 15))"""
# With deaths, the mean count is the sum of S(t-) dN / Y (Ghosh and Lin, 2000).
MEAN_COUNT = """library(survival)
d <- read.csv("{path}"); times <- c({times})
f <- survfit(Surv(start, stop, event == "{state}") ~ 1, d, id = id, robust = TRUE)
alive <- survfit(Surv(start, stop, event == "death") ~ 1, d)
before <- stepfun(alive$time, c(1, alive$surv), right = TRUE)(f$time)
at <- findInterval(times, f$time)
cat(cumsum(before * diff(c(0, f$cumhaz)))[at], f$std.chaz[at])"""


class Cohort(NamedTuple):
    """Its ``rows``, the ``roles`` that say where people start, and the ``times`` to compare at."""

    name: str
    rows: pd.DataFrame
    roles: dict[str, str]
    times: np.ndarray


def in_years(name: str, rows: pd.DataFrame, roles: dict[str, str] | None = None) -> Cohort:
    """A cohort that is compared at each quarter, from 6 months to 10 years or its end."""
    times = np.arange(0.5, min(10, rows["stop"].max()) + 0.01, 0.25)
    return Cohort(name, rows, roles or {"initial": "start"}, times)


def myeloid(*order: str) -> pd.DataFrame:
    """Patients respond, relapse and have a transplant in any order. With an ``order``, a state does
    not count once a later one in it has been entered, so that nobody moves back.
    """
    people = r_data("survival", "myeloid")
    columns = {"response": "crtime", "relapse": "rltime", "transplant": "txtime"}
    times = {state: columns[state] for state in order or columns}
    people[["futime", *times.values()]] /= YEAR
    names = [columns[state] for state in order]
    for position, name in enumerate(names):
        people[name] = people[name].mask(people[name] > people[names[position:]].min(axis=1))
    return bt.stays(people, times | {"death": ("futime", "death")}, final="death")


def diabetes() -> pd.DataFrame:
    """Many start tablets or insulin on the day of their diagnosis."""
    dates = r_data("Epi", "DMlate")
    people = dates[["dooad", "doins", "dox"]].sub(dates["dodm"], axis=0)
    people = people.assign(died=dates["dodth"].notna(), age=dates["dodm"] - dates["dobth"])
    times = {"tablets": "dooad", "insulin": "doins", "death": ("dox", "died")}
    return bt.stays(people, times, final="death")


def ventilation() -> Cohort:
    """In intensive care, half start on a ventilator, and people go on and off it. In days."""
    rows = r_data("etm", "sir.cont").rename(columns={"time": "stop"}).sort_values(["id", "stop"])
    names = {"0": "breathing", "1": "ventilated", "2": "left", "cens": "censored"}
    rows["from"] = rows["from"].astype(str).map(names)
    rows["event"] = rows["to"].astype(str).map(names)
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0)
    # The study had only those who stayed for two days or more.
    return Cohort("sir.cont", rows, {"state": "from"}, np.arange(4, 61, 2))


def cohorts() -> Iterator[Cohort]:
    mgus = r_data("survival", "mgus2")
    mgus[["ptime", "futime"]] /= 12
    breast = r_data("survival", "rotterdam")
    breast[["rtime", "dtime"]] /= YEAR
    for name, people, illness, death in (
        ("mgus2", mgus, ("ptime", "pstat"), ("futime", "death")),
        ("colon", bt.datasets.colon(), ("recurrence_years", "recurred"), ("years", "died")),
        ("rotterdam", breast, ("rtime", "recur"), ("dtime", "death")),
    ):
        rows = bt.stays(people, {"illness": illness, "death": death}, final="death")
        # Aalen-Johansen takes an illness that was not seen as absent, and so must the fit.
        yield in_years(name, rows.drop(columns="last_seen", errors="ignore"))
    yield in_years("myeloid, 3 states", myeloid("response"))
    yield in_years("myeloid, 5 states", myeloid("response", "transplant", "relapse"))
    yield in_years("myeloid, transplant last", myeloid("response", "relapse", "transplant"))
    yield in_years("myeloid as it comes", myeloid())
    yield in_years("DMlate", diabetes())
    yield ventilation()


def repeated_events() -> Iterator[Cohort]:
    infections = r_data("survival", "cgd")
    infections["start"] = infections["tstart"]
    infections["stop"] = infections["tstop"]
    infections["event"] = np.where(infections["status"], "infection", "censored")
    roles = {"initial": "start", "repeats": "infection"}
    yield Cohort("cgd", infections, roles, np.arange(30, 361, 30))
    tumours = r_data("survival", "bladder1").query("stop > 0")
    tumours["event"] = np.array(["censored", "recurrence", "death", "death"])[tumours["status"]]
    roles = {"initial": "start", "repeats": "recurrence"}
    yield Cohort("bladder1", tumours, roles, np.arange(6, 49, 3))


def default_fit(cohort: Cohort) -> bt.MultiStateFit:
    ages = {"u": "age"} if "age" in cohort.rows else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bt.MultiStateModel(cohort.rows, **ROLES, **cohort.roles, **ages)
        fit = model.fit(random_seed=1)
    print(f"{cohort.name}: {len(caught)} warnings", *(each.message for each in caught), sep="\n  ")
    return fit


def from_r(script: str, rows: pd.DataFrame, times: np.ndarray, **names: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv")
        return np.array(run_r(script.format(path=path, times=str(times.tolist())[1:-1], **names)))


def from_survfit(cohort: Cohort) -> float:
    """R takes no stay of length 0, so the move before one goes straight to where it ends. A move at
    time 0 is put just after it.
    """
    times = cohort.times + 1e-6
    ours = bt.aalen_johansen(cohort.rows, **ROLES, **cohort.roles, at=times)
    rows = cohort.rows.copy()
    is_first = ~rows["id"].duplicated()
    if "from" not in rows:
        rows["from"] = rows["event"].shift().mask(is_first, "start")
    rows["start"] = rows["start"].mask(~is_first, rows["start"].clip(lower=1e-7))
    rows["stop"] = rows["stop"].clip(lower=1e-7)
    is_instant = rows["start"] == rows["stop"]
    rows["event"] = rows["event"].mask(is_instant.shift(-1, fill_value=False)).bfill()
    theirs = from_r(SURVFIT, rows[~is_instant], times, states='", "'.join(ours["state"].values))
    return float(np.abs(np.ravel([ours["estimate"], ours["sd"]]) - theirs).max())


def mean_times(cohort: Cohort, rows: pd.DataFrame, states: list[str]) -> np.ndarray:
    """The areas (state, horizon) under the Aalen-Johansen estimate."""
    steps = bt.aalen_johansen(rows, **ROLES, **cohort.roles)["estimate"].sel(state=states)
    ends = np.append(steps["s"], np.inf)
    return steps.values @ np.diff(np.minimum.outer(ends, cohort.times), axis=0)


def resampled(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    ids = rows["id"].unique()
    chosen = pd.DataFrame({"id": rng.choice(ids, len(ids)), "copy": range(len(ids))})
    return chosen.merge(rows, on="id").assign(id=lambda frame: frame["copy"])


def compare_states(cohort: Cohort) -> None:
    rows = cohort.rows
    fit = default_fit(cohort)
    steps = bt.aalen_johansen(rows, **ROLES, **cohort.roles, at=cohort.times)
    fitted = fit.standardize(rows, s=cohort.times)["estimate"]
    gaps = abs(fitted - steps["estimate"]) / steps["sd"]
    target("  from survfit", from_survfit(cohort), at_most=1e-6)
    is_round = (gaps["s"] % 1 == 0) | (gaps["s"] == 0.5)
    worst = gaps.isel(gaps.argmax(...))
    detail = f"in {worst['state'].item()} at {worst['s'].item():g}"
    if is_round.any():
        detail += f"; at 6 months and whole years {float(gaps.where(is_round).max()):.2f}"
    target("  probabilities", float(worst), at_most=1.5, detail=detail)

    states = fitted["state"].values.tolist()
    rng = np.random.default_rng(0)
    again = [mean_times(cohort, resampled(rows, rng), states) for _ in range(RESAMPLES)]
    fitted = fit.standardize(rows, "time_in_state", s=cohort.times)["estimate"].values
    errors = np.abs(fitted - mean_times(cohort, rows, states)) / np.std(again, axis=0)
    target("  mean times", errors.max(), at_most=1.5)


def compare_counts(cohort: Cohort) -> None:
    state = cohort.roles["repeats"]
    fit = default_fit(cohort)
    fitted = fit.standardize(cohort.rows, "mean_entries", s=cohort.times).sel(state=state)
    count, error = from_r(MEAN_COUNT, cohort.rows, cohort.times, state=state).reshape(2, -1)
    ratios = (fitted["upper"] - fitted["lower"]).values / (2 * 1.96 * error)
    detail = f"at the end {fitted['estimate'].values[-1]:.2f} for {count[-1]:.2f}; "
    detail += f"interval over survfit's {ratios.min():.2f} to {ratios.max():.2f}"
    gap = np.max(abs(fitted["estimate"].values - count) / error)
    target("  mean entries", gap, at_most=1.5, detail=detail)


if __name__ == "__main__":
    for each in repeated_events():
        compare_counts(each)
    for each in cohorts():
        compare_states(each)
