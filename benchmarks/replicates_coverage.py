"""Whether replicated curves and LOO-PIT accept a right model, and show a wrong one.

Each simulated cohort has 500 people, two causes, an effect of age and a treatment. In the wrong
model the treatment's hazard ratio is taken as constant, while it truly falls through 1. The PIT is
ArviZ's own, and is tested for uniformity by Kolmogorov and Smirnov at the 5% level.
"""

import warnings

import arviz as az
import numpy as np
import pandas as pd
from _studies import options, spread
from _timing import target
from scipy import stats

import bayestts as bt
from bayestts.assessment.replicated_curves import incidence_curves
from bayestts.assessment.replicates import Cohort, chosen_draws, random_stream

PEOPLE = 500
# By design: whether the times are in whole quarters, and whether the hazard ratio crosses 1.
DESIGNS = {"exact times": (False, False), "quarters": (True, False), "crossing": (False, True)}


def cohort(seed: int, in_quarters: bool, crosses: bool) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    age = rng.uniform(50, 85, PEOPLE)
    treated = rng.integers(2, size=PEOPLE)
    shape = np.where(treated & crosses, 0.6, 1.4)
    cancer = 6 * (rng.exponential(size=PEOPLE) * np.exp(0.4 * treated * (not crosses))) ** (
        1 / shape
    )
    other = (
        np.log1p(0.09 * rng.exponential(size=PEOPLE) / (0.03 * np.exp(0.09 * (age - 70)))) / 0.09
    )
    times = np.array([rng.uniform(2, 14, PEOPLE).clip(max=8), cancer, other])
    years = np.ceil(4 * times.min(axis=0)) / 4 if in_quarters else times.min(axis=0)
    outcome = np.array(["alive", "cancer", "other"])[times.argmin(axis=0)]
    return pd.DataFrame({"age": age, "treated": treated, "years": years, "outcome": outcome})


def share_inside(fit: bt.HazardFit, frame: pd.DataFrame) -> np.ndarray:
    """By cause, the share of the times at which the replicates' band holds the observed curve."""
    fitted = fit._fitted
    people = Cohort.of(fitted, frame)
    replicated = people.replicated(fitted, chosen_draws(fitted, 200, PEOPLE), random_stream(fitted))
    curves = incidence_curves(people, replicated, by="treated")  # which plot.replicates draws
    curves = curves.sel(s=np.arange(0.25, 7.6, 0.25), method="nearest").dropna("s")
    lower, upper = curves["replicated"].quantile([0.025, 0.975], "draw").values
    is_inside = (lower <= curves["observed"]) & (curves["observed"] <= upper)
    return is_inside.mean(("group", "s")).values


def run(design: str, seed: int) -> tuple[np.ndarray, bool]:
    frame = cohort(seed, *DESIGNS[design])
    with warnings.catch_warnings(action="ignore"):
        data = bt.prepare(frame, u="age", s="years", event="outcome", censored="alive")
        fit = bt.HazardModel(data, covariates="treated").fit(random_seed=seed)
        pit = az.loo_pit(fit.to_arviz(records=frame), **_time_as_argument())
    values = np.asarray(pit["time"] if hasattr(pit, "data_vars") else pit)
    return share_inside(fit, frame), stats.kstest(values, "uniform").pvalue < 0.05


def _time_as_argument() -> dict[str, str]:
    return {"y": "time"} if az.__version__.startswith("0.") else {"var_names": "time"}


if __name__ == "__main__":
    chosen = options(__doc__, runs=100, methods=list(DESIGNS))
    for design in chosen.methods:
        runs = spread(run, [(design, seed) for seed in range(chosen.runs)], chosen.cores)
        inside, rejects = map(np.array, zip(*runs, strict=True))
        if design == "crossing":
            shown = np.mean(inside[:, 0] < 0.9)
            print(f"{design}: the band holds the curve of cancer at {inside[:, 0].mean():.2f}")
            print(f"  cohorts whose curves leave it for over a tenth of the time: {shown:.2f}")
            print(f"  LOO-PIT rejects: {rejects.mean():.2f}")
        else:
            target(f"{design}, inside the band", inside.mean(), at_least=0.93)
            target("  LOO-PIT rejects", rejects.mean(), at_most=0.1)
