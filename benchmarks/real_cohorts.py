"""The default fit beside Aalen-Johansen's estimate, on public cohorts from R's packages.

z is the CIF averaged over the cohort, less Aalen-Johansen's, in the latter's standard errors, at
1, 3 and 6 months and 1, 2 and 5 years, wherever there have been 10 events.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from _studies import r_data
from _timing import target

import bayestts as bt

TIMES, YEAR = np.array([1 / 12, 0.25, 0.5, 1, 2, 5]), 365.25
ROLES = {"s": "s", "event": "event", "entry": "entry"}


def cohorts() -> Iterator[tuple[str, pd.DataFrame]]:
    """Ages and times in years; an event of 0 is censoring."""

    def records(u: object, s: object, event: object, entry: object = 0.0) -> pd.DataFrame:
        return pd.DataFrame({"u": u, "s": s, "event": event, "entry": entry}).dropna()

    x = r_data("relsurv", "colrec")
    yield "colrec", records(x.age / YEAR, x.time / YEAR, x.stat)
    x = r_data("timereg", "TRACE")
    yield "TRACE", records(x.age, x.time, np.sign(x.status))
    x = bt.datasets.mgus2()
    yield "mgus2", records(x.age, x.years, x.outcome.replace("censored", "0"))
    x = bt.datasets.flchain()
    yield "flchain", records(x.age, x.years, x.outcome.replace("alive", "0"))
    x = r_data("survival", "nafld1")
    yield "nafld1", records(x.age, x.futime / YEAR, x.status)
    x = r_data("survival", "transplant")
    yield "transplant", records(x.age, x.futime / YEAR, x.event.replace("censored", "0"))
    for name in "pbc", "veteran":
        x = r_data("survival", name)
        yield name, records(x.age, x.time / YEAR, x.status)
    x = r_data("survival", "heart").groupby("id").last()
    yield "heart", records(x.age + 48, x.stop / YEAR, x.event)
    x = r_data("Epi", "nickel")
    cause = np.select([x.icd == 0, x.icd.isin([162, 163]), x.icd == 160], [0, 1, 2], 3)
    yield "nickel", records(x.age1st, x.ageout - x.age1st, cause, x.agein - x.age1st)
    x = r_data("Epi", "DMlate")  # to the first tablets, the first insulin, or death without either
    first = x[["dooad", "doins"]].min(axis=1)
    cause = np.select([x.dooad == first, x.doins == first, x.dodth.notna()], [1, 2, 3], 0)
    yield "DMlate", records(x.dodm - x.dobth, first.fillna(x.dox) - x.dodm, cause)


def worst_z(fit: bt.HazardFit, people: pd.DataFrame, start: float) -> float:
    """From ``start`` on, among those who are event-free then."""
    people = people[people["s"] >= start].assign(entry=lambda x: x["entry"].clip(lower=start))
    at, causes = start + TIMES[start + TIMES <= people["s"].max()], fit.data.causes
    observed = bt.aalen_johansen(people, **ROLES, at=at, causes=causes)
    there = people[people["entry"] <= start]
    smooth = fit.standardize(there, s=at, given=start).estimate
    events = [[((people["event"] == k) & (people["s"] <= s)).sum() for s in at] for k in causes]
    z = abs(smooth.values - observed.estimate.values) / np.maximum(observed.sd.values, 1e-12)
    return float(z[np.array(events) >= 10].max(initial=0))


def main() -> None:
    rows = {}
    for name, people in cohorts():
        # Nobody in nickel was at risk in their first years: its clock starts at the median entry.
        start = float(people["entry"].median())
        how = {"s_range": (start, float(np.ceil(people["s"].max())))} if start else {}
        data = bt.prepare(people, u="u", **ROLES, **how)
        fit = bt.HazardModel(data).fit(draws=0)
        with warnings.catch_warnings(action="ignore", category=bt.ConvergenceWarning):
            width = float(f"{(people['s'].max() - start) / 50:.1g}")
            equal = bt.prepare(people, u="u", **ROLES, **how, width=(None, width))
            linear = bt.HazardModel(equal, s_scale="linear").fit(draws=0)
        thirds = [worst_z(fit, x, start) for _, x in people.groupby(pd.qcut(people["u"], 3))]
        rows[name] = {
            "people": len(people),
            "equal bins and knots": worst_z(linear, people, start),
            "default": worst_z(fit, people, start),
            "by thirds of age": max(thirds),
            "s_scale": ", ".join(f"{x:.2g}" if x else "linear" for x in fit.summary().s_scale),
        }
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(1).to_string())
    target("The worst z", table["default"].max(), at_most=1.5)
    target("The worst z by thirds of age", table["by thirds of age"].max(), at_most=2.5)


if __name__ == "__main__":
    main()
