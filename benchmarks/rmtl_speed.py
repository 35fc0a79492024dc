"""Speed and memory of RMTL regression on simulated people, against R's ``geeglm``.

    python benchmarks/rmtl_speed.py

Our time runs from the frame to the coefficient table. R's covers only the call of ``geeglm``,
after it has computed its own weights and stacked the table.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _timing import peak_megabytes, run_r, seconds, target

import bayestts as bt

HORIZONS = np.linspace(1, 10.5, 20)
GEEGLM = """
library(survival); library(geepack)
d <- read.csv("{path}"); d$id <- seq_len(nrow(d))
km <- survfit(Surv(s, event == 0) ~ 1, d, timefix = FALSE)
G <- stepfun(km$time, c(1, km$surv), right = TRUE)
long <- d[rep(d$id, each = 20), ]; long$l <- seq(1, 10.5, length.out = 20)
long$y <- pmax(long$l - long$s, 0) * (long$event == 1)
long$w <- (long$event > 0 | long$s >= long$l) / G(pmin(long$s, long$l))
long <- long[long$w > 0, ]
time <- system.time(fit <- geeglm(y ~ ({formula}) * (l + I(l^2)), data = long, id = id,
                                  weights = w, corstr = "independence"))[["elapsed"]]
cat(format(c(time, unlist(summary(fit)$coefficients["x0:l", 1:2])), digits = 15), "\\n")
"""


def people(n: int, covariates: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, covariates))
    x[:, 1::2] = x[:, 1::2] > 0
    times = np.stack(
        [
            rng.uniform(0, 25, n),
            rng.exponential(25 * np.exp(-0.4 * x[:, 0] - 0.3 * x[:, 1])),
            rng.exponential(20, n),
        ]
    )
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(covariates)])
    return frame.assign(s=times.min(axis=0), event=times.argmin(axis=0))


def formula(frame: pd.DataFrame) -> str:
    return " + ".join(frame.columns[:-2])


def fit(frame: pd.DataFrame, link: str = "identity") -> bt.RMTLFit:
    return bt.RMTLRegression(
        frame,
        s="s",
        event="event",
        cause=1,
        horizons=HORIZONS,
        covariates=formula(frame),
        link=link,
    ).fit()


def main() -> None:
    large = people(200_000, 15, seed=1)
    for link in ("identity", "log"):
        took = seconds(partial(fit, large, link), repeats=1, warm=False)
        name = f"peak MB, 200,000 people x 15 covariates x 20 horizons, {link} link"
        target(name, peak_megabytes(), at_most=1000, detail=f"in {took:.2f} s")

    small = people(20_000, 15, seed=2)
    trained = fit(small)
    few, many = (seconds(partial(trained.validate, frame), repeats=3) for frame in (small, large))
    # From 20,000 to 200,000 people, n log n has the exponent 1.09 and all pairs have 2.
    detail = f"20 horizons: {few:.2f} s for 20,000 people, {many:.2f} s for 200,000"
    target("growth exponent of validate", np.log10(many / few), at_most=1.3, detail=detail)

    frame = people(20_000, 3, seed=3)
    ours = seconds(lambda: fit(frame).coefficients())
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "people.csv", index=False)
        theirs, *expected = run_r(GEEGLM.format(path=path.as_posix(), formula=formula(frame)))
    detail = f"20,000 people x 3 covariates x 20 horizons: {ours:.3f} s against {theirs:.1f} s"
    target("times faster than geeglm", theirs / ours, at_least=20, detail=detail)
    found = fit(frame).coefficients().loc[("x0", 1), ["estimate", "sd"]].to_numpy()
    target("relative difference from geeglm", np.abs(found / expected - 1).max(), at_most=1e-5)


if __name__ == "__main__":
    main()
