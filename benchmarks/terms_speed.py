"""Models with terms beside mgcv on split rows, at scale, pooled, and the cost of the time scale."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _timing import peak_megabytes, run_r, seconds, target

import bayestts as bt

sys.path.append(str(Path(__file__).parents[1] / "models"))
import breast_cancer

ROLES = {"u": "age", "s": "years", "event": "outcome", "censored": "alive"}
LARGE = " + ".join(f"x{k}" for k in range(10)) + " + tv(x0) + s(x1) + (1 | site)"


def cohort(n: int) -> pd.DataFrame:
    """The simulated registry, with ten covariates, a treatment and 200 sites."""
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    x = x.assign(treated=rng.integers(2, size=n), site=rng.integers(200, size=n))
    x["effect"] = (
        0.3 * x.x0 + 0.4 * np.sin(x.x1) - 0.4 * x.treated + rng.normal(0, 0.2, 200)[x.site]
    )
    how = {"covariates": x, "beta": {"cancer": {"effect": 1}}, "random_seed": rng}
    ages, end = 50 + 50 * rng.beta(1.3, 2.4, n), rng.uniform(4.5, 10.5, n)
    people = bt.simulate.cohort(bt.simulate.registry_hazards(), ages, follow_up=end, **how)
    return people.rename(columns={"u": "age", "s": "years", "event": "outcome"}).replace(
        "censored", "alive"
    )


def whole_fit(people: pd.DataFrame, formula: str | None, **how: object) -> bt.HazardFit:
    return bt.HazardModel(bt.prepare(people, **ROLES), covariates=formula, **how).fit(random_seed=1)


def bam_seconds(people: pd.DataFrame) -> float:
    """Both causes, on rows split at our bins and with as many splines. Splitting is not timed."""
    edges = bt.prepare(people, **ROLES).events.s_end.values[:-1]
    with tempfile.TemporaryDirectory() as folder:
        people.to_csv(path := Path(folder) / "people.csv")
        return run_r(f"""
            suppressMessages({{library(mgcv); library(survival)}}); d <- read.csv("{path}")
            d$cause <- match(d$outcome, c("cancer", "other"), 0); d$any <- d$cause > 0
            cuts <- c({", ".join(map(str, edges))})
            d <- survSplit(Surv(years, any) ~ ., d, cut = cuts, episode = "bin")
            d$s <- ((c(0, cuts) + c(cuts, 10.5)) / 2)[d$bin]; d$u <- floor(d$age) + 0.5
            form <- y ~ te(u, s, bs = "ps", k = c(13, 23), np = FALSE) +
                s(s, by = treated, bs = "ps") + s(s, by = x0, bs = "ps") +
                s(x1, bs = "ps", k = 13) + offset(log(years - tstart))
            cat(system.time(for (k in 1:2) bam(form, poisson, transform(d, y = any * (cause == k)),
                discrete = TRUE, gc.level = 0))[["elapsed"]], "\\n")
        """)[0]


def ratio(name: str, first: float, second: float, **bound: float) -> None:
    target(name, first / second, detail=f"({first:.3g} s / {second:.3g} s)", **bound)


def main() -> None:
    people = cohort(25_000)
    times = [seconds(lambda x=x: whole_fit(people, None, s_scale=x), 7) for x in ("auto", "linear")]
    ratio("The default fit, choosing the scale over not", *times, at_most=2)
    ours = seconds(lambda: whole_fit(people, "tv(treated) + tv(x0) + s(x1)"), 3)
    ratio("Two tv() and one s(), bam over ours", bam_seconds(people), ours, at_least=10)

    runs = [
        subprocess.check_output([sys.executable, __file__, str(n)]).split()
        for n in (200_000, 20_000)
    ]
    (large, memory), (small, _) = np.array(runs, dtype=float)
    ratio("Ten times the people, with every kind of term", large, small, at_most=12)
    target("Peak MB for 200,000 people", memory, at_most=2000)
    took, memory = map(float, subprocess.check_output([sys.executable, __file__, "levels"]).split())
    target("Peak MB for 2,000 random levels", memory, at_most=4000, detail=f"({took:.3g} s)")

    with tempfile.TemporaryDirectory() as folder:
        women = breast_cancer.read_women(breast_cancer.write_export(folder))
    how = breast_cancer.ROLES | breast_cancer.BINS | {"by": list(breast_cancer.GROUPINGS)}
    data, times = bt.prepare(women, **how, missing="drop"), []
    for pooling in "partial", "none":
        model = bt.HazardModel(data, segments=breast_cancer.SEGMENTS, pooling=pooling)
        with warnings.catch_warnings(action="ignore", category=bt.ConvergenceWarning):
            times.append(seconds(lambda model=model: model.fit(random_seed=1), 2))
    ratio("The paper's 12 subgroups, pooled over apart", *times, at_most=5)


if __name__ == "__main__":
    if sys.argv[1:] == ["levels"]:
        few = cohort(6000).assign(site=np.arange(6000) % 2000)
        print(seconds(lambda: whole_fit(few, "(1 | site)"), 1, warm=False), peak_megabytes())
    elif sys.argv[1:]:
        whole_fit(cohort(2000), LARGE)
        many = cohort(int(sys.argv[1]))
        print(seconds(lambda: whole_fit(many, LARGE), 1, warm=False), peak_megabytes())
    else:
        main()
