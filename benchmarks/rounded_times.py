"""Events at time 0 and rounded times, in simulated cohorts with two causes.

For each design: the average CIF less the Aalen-Johansen estimate on the exact times, in the
latter's standard errors, at the ends of the steps; the coverage of the true average CIF; and the
time of a fit over that of a fit to exact times.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from _studies import options, spread
from _timing import seconds, target

import bayestts as bt

END, PEOPLE = 10.0, 2000
ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.rint}
ROLES = {"s": "years", "event": "cause"}
HAZARDS = {
    1: lambda u, s: (0.06 + 0.3 * np.exp(-s)) * np.exp(0.01 * (u - 70)),
    2: lambda u, s: 0.03 * np.exp(0.08 * (u + s - 70)),
}
# Of the events at time 0, this share has the first cause.
FIRST_CAUSE_AT_ONCE = 0.7


class Design(NamedTuple):
    at_once: float = 0.0
    rounding: str = "exact"
    steps: int = 40

    def __str__(self) -> str:
        words = [f"{self.at_once:.0%} at 0"] if self.at_once else []
        if self.rounding != "exact":
            words.append(f"{self.rounding}, {self.steps} steps")
        return "; ".join(words)

    @property
    def times(self) -> np.ndarray:
        """The ends of the steps, up to nine tenths of the follow-up."""
        ends = (
            (np.arange(self.steps) + (1.5 if self.rounding == "nearest" else 1)) * END / self.steps
        )
        return ends[ends <= 0.9 * END][:: max(1, self.steps // 40)]


DESIGNS = [
    *(Design(share) for share in (0.05, 0.3, 0.55, 0.8)),
    *(Design(0, how, steps) for how in ROUND for steps in (5, 20, 200)),
    *(Design(0.3, how, 10) for how in ROUND),
]


def cohort(design: Design, people: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With the exact times, and with the recorded ones. A third drop out before the end."""
    rng = np.random.default_rng(seed)
    follow_up = np.minimum(rng.uniform(0, 3 * END, people), END)
    ages = rng.uniform(50, 85, people)
    drawn = bt.simulate.cohort(HAZARDS, u=ages, follow_up=follow_up, random_seed=rng)
    cause = drawn["event"].map({1: 1, 2: 2}).fillna(0).astype(int)
    at_once = rng.random(people) < design.at_once
    exact = pd.DataFrame({"age": ages, "x": rng.normal(size=people)})
    exact["years"] = np.where(at_once, 0, drawn["s"])
    exact["cause"] = np.where(at_once, 1 + (rng.random(people) > FIRST_CAUSE_AT_ONCE), cause)
    if design.rounding == "exact":
        return exact, exact
    step = END / design.steps
    return exact, exact.assign(
        years=ROUND[design.rounding](np.round(exact["years"] / step, 9)) * step
    )


def fit(design: Design, people: pd.DataFrame, covariates: str | None = None) -> bt.HazardFit:
    data = bt.prepare(people, u="age", **ROLES, rounding=design.rounding)
    return bt.HazardModel(data, covariates=covariates).fit(random_seed=1, cores=1)


def one_cohort(design: Design, people: int, seed: int) -> tuple[float, np.ndarray, bool]:
    """The worst z, whether each interval (cause, time) covers, and whether the fit warned."""
    exact, recorded = cohort(design, people, seed)
    ages = np.sort(exact["age"]).reshape(10, -1).mean(axis=1)  # tenths stand for the cohort
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smooth = fit(design, recorded).standardize(pd.DataFrame({"age": ages}), s=design.times)
    observed = bt.aalen_johansen(exact, **ROLES, at=design.times)
    distance = abs(smooth["estimate"].values - observed["estimate"].values)
    sd = observed["sd"].values
    z = np.divide(distance, sd, out=np.zeros_like(sd), where=sd > 0)  # no event yet: no error
    later = bt.simulate.true_cif(HAZARDS, u=ages, s=design.times).mean("u").values
    shares = np.array([[FIRST_CAUSE_AT_ONCE], [1 - FIRST_CAUSE_AT_ONCE]])
    truth = design.at_once * shares + (1 - design.at_once) * later
    covers = (smooth["lower"].values <= truth) & (truth <= smooth["upper"].values)
    return float(z[observed["estimate"].values * people >= 10].max()), covers, bool(caught)


def time_ratio(design: Design, people: int, covariates: str | None) -> float:
    plain, recorded = cohort(Design(), people, 0)[0], cohort(design, people, 0)[1]
    exact = seconds(lambda: fit(Design(), plain, covariates), 3)
    return seconds(lambda: fit(design, recorded, covariates), 3) / exact


def main() -> None:
    args, rows = options(__doc__, runs=100, methods=("accuracy", "speed")), {}
    for design in DESIGNS:
        row = {}
        if "accuracy" in args.methods:
            jobs = [(design, PEOPLE, seed) for seed in range(args.runs)]
            z, covers, warned = map(
                np.array, zip(*spread(one_cohort, jobs, args.cores), strict=True)
            )
            row |= {"median worst z": np.median(z), "z over 1.5": np.mean(z > 1.5)}
            row |= {"z in 20,000": one_cohort(design, 20_000, 0)[0], "warned": warned.mean()}
            row |= {"coverage": covers.mean(), "worst point": covers.mean(axis=0).min()}
        if "speed" in args.methods:
            row |= {"time": time_ratio(design, PEOPLE, None)}
            row |= {"time in 20,000, with x": time_ratio(design, 20_000, "x")}
        rows[str(design)] = row
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(2).to_string())
    if "accuracy" in args.methods:
        target("The median worst z", table["median worst z"].max(), at_most=1.5)
        target("The worst z in 20,000 people", table["z in 20,000"].max(), at_most=1.5)
        target("The lowest coverage", table["coverage"].min(), at_least=0.93)
    if "speed" in args.methods:
        target("Time over that of exact times", table.filter(like="time").max().max(), at_most=1.5)


if __name__ == "__main__":
    main()
