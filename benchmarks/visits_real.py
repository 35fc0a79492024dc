"""An illness seen at visits, on real cohorts. It needs R, with survival and msm.

Three cohorts with exact dates are blurred on purpose, and set beside those dates. msm's cav was
recorded at visits, and is set beside msm's fit and the Kaplan-Meier estimate. ``--paquid`` names a
CSV file of SmoothHazard's Paq1000, which is set beside that package's figures.
"""

import argparse

import numpy as np
import pandas as pd
from _studies import r_data
from _timing import run_r, target
from _visits import AT_VISITS, ROLES

import bayestts as bt

YEAR = 365.25
# From SmoothHazard's splines, for someone who is well at 70: estimates and standard errors.
PAQUID_AGES = [80, 85, 95]
PAQUID_RISKS = {
    "ill": ([0.132, 0.251, 0.408], [0.019, 0.024, 0.027]),
    "dead": ([0.264, 0.479, 0.893], [0.016, 0.018, 0.010]),
}
PAQUID_LOG_RATIOS = {"certif": (-0.50, 0.21), "gender": (-0.06, 0.17)}


def fitted(people: pd.DataFrame) -> bt.MultiStateFit:
    rows = bt.stays(people, AT_VISITS, final="dead")
    return bt.MultiStateModel(rows, **ROLES).fit(random_seed=1)


def blurred(name: str, people: pd.DataFrame, gap: float, times: list[float]) -> None:
    """Visits are from half to one and a half times the ``gap`` apart."""
    rng = np.random.default_rng(0)
    visits = np.cumsum(rng.uniform(gap / 2, 3 * gap / 2, (len(people), 60)), axis=1)
    is_made = visits < people[["years"]].to_numpy()
    finds = is_made & (visits >= people[["onset"]].to_numpy())
    seen = people.assign(
        last_well=np.where(is_made & ~finds, visits, 0).max(axis=1),
        first_ill=np.fmin.reduce(np.where(finds, visits, np.nan), axis=1),
        found=finds.any(axis=1),
    )
    first = bt.stays(people, {"ill": "onset", "dead": ("years", "died")}, final=["ill", "dead"])
    exact = bt.aalen_johansen(first, s="stop", event="event", censored="censored", at=times).sel(
        cause="ill"
    )
    risk = fitted(seen).ever_entered(s=times).sel(state="ill").squeeze()
    errors = (risk["estimate"] - exact["estimate"]).values
    distances = errors / risk["sd"].values
    missed = 1 - seen["found"].sum() / people["onset"].notna().sum()
    detail = f"{exact['estimate'].values.round(3)} + {errors.round(3)}; {missed:.0%} are missed"
    target(f"{name}: from the exact risk, in sds", abs(distances).max(), at_most=2, detail=detail)


def with_exact_dates(people: pd.DataFrame, columns: list[str], unit: float) -> pd.DataFrame:
    onset, is_ill, end, died = (people[name] for name in columns)
    onset = onset.where(is_ill == 1) / unit
    return pd.DataFrame({"onset": onset, "years": end / unit, "died": died})


def transplants() -> None:
    """Vasculopathy of any grade is the illness, and counts from when it is first found."""
    visits = r_data("msm", "cav")
    by_person = visits.groupby("PTNUM")
    first_ill = visits[visits["state"].isin([2, 3])].groupby("PTNUM")["years"].min()
    is_well = (visits["state"] == 1) & ~(visits["years"] > visits["PTNUM"].map(first_ill))
    people = pd.DataFrame(
        {
            "last_well": visits[is_well].groupby("PTNUM")["years"].max(),
            "first_ill": first_ill,
            "years": by_person["years"].max(),
            "died": by_person["state"].last() == 4,
        }
    )
    times = [3, 6, 10]
    ever = fitted(people.assign(found=people["first_ill"].notna())).ever_entered(s=times).squeeze()
    dead = bt.aalen_johansen(people, s="years", event="died", at=times).squeeze()
    distances = (ever["estimate"].sel(state="dead") - dead["estimate"]) / dead["sd"]
    target("cav: deaths from Kaplan-Meier, in its se", float(abs(distances).max()), at_most=2)
    by_msm = run_r("""
        library(msm); d <- cav; d$state <- ifelse(d$state == 4, 3, pmin(d$statemax, 2))
        q <- rbind(c(0, 0.1, 0.05), c(0, 0, 0.1), 0)
        m <- msm(state ~ years, PTNUM, d, qmatrix = q, deathexact = 3, pci = c(2, 5))
        period <- function(k) qmatrix.msm(m, list(timeperiod = levels(m$data$mf$timeperiod)[k]),
                                          ci = "none") * c(1, 0, 0)
        upto <- function(t) Reduce(`%*%`, Map(function(k, width) MatrixExp(period(k), width),
                                              1:3, diff(pmin(t, c(0, 2, 5, Inf)))))[1, 2]
        cat(sapply(c(3, 6, 10), upto), "\\n")
    """)
    ill = ever.sel(state="ill")
    distances = (ill["estimate"] - by_msm) / ill["sd"]
    detail = f"{ill['estimate'].values.round(3)} against {np.round(by_msm, 3)}"
    target(
        "cav: the risk from msm's, in sds", float(abs(distances).max()), at_most=2, detail=detail
    )


def paquid(path: str) -> None:
    times = {"ill": ("l", "r", "dementia"), "dead": ("t", "death")}
    rows = bt.stays(pd.read_csv(path), times, final="dead", entry="e", initial="well")

    def fit(covariates: str | None) -> bt.MultiStateFit:
        model = bt.MultiStateModel(rows, **ROLES, state="state", covariates=covariates)
        return model.fit(random_seed=1)

    ever = fit(None).ever_entered(s=PAQUID_AGES, given=70)["estimate"].squeeze()
    for state, (risks, errors) in PAQUID_RISKS.items():
        ours = ever.sel(state=state).values
        distance = (abs(ours - risks) / errors).max()
        target(f"Paquid, {state}: from SmoothHazard", distance, at_most=1, detail=ours.round(3))
    effects = fit("certif + gender").coefficients()["estimate"]
    for term, (log_ratio, error) in PAQUID_LOG_RATIOS.items():
        ours = effects["well", "ill", term]
        distance = abs(ours - log_ratio) / error
        target(f"Paquid, {term}: from SmoothHazard", distance, at_most=1, detail=f"{ours:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paquid")
    chosen = parser.parse_args()
    colon = with_exact_dates(
        bt.datasets.colon(), ["recurrence_years", "recurred", "years", "died"], 1
    )
    breast = with_exact_dates(
        r_data("survival", "rotterdam"), ["rtime", "recur", "dtime", "death"], YEAR
    )
    mgus = with_exact_dates(r_data("survival", "mgus2"), ["ptime", "pstat", "futime", "death"], 12)
    blurred("colon", colon, gap=1, times=[2, 3, 5])
    blurred("rotterdam", breast, gap=2, times=[3, 5, 10])
    blurred("mgus2", mgus, gap=2, times=[5, 10, 20])
    transplants()
    if chosen.paquid:
        paquid(chosen.paquid)
