"""Random awkward but valid cohorts: each must give sound probabilities or a DataError."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from _studies import options, spread

import bayestts as bt


def cohort(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Tiny, sparse, heaped or heavily truncated people, in any unit, and how to prepare them."""
    n, unit = int(np.exp(rng.uniform(0, 7.5))), 10.0 ** rng.choice([0, 0, -6, 2.56, 9])
    u = [rng.uniform(20, 95, n), rng.choice([50.0, 51, 90], n), 40 + rng.lognormal(1, 1.2, n)]
    u = u[rng.integers(3)]
    s = rng.weibull(rng.choice([0.3, 1, 6]), n) * 5 * np.exp(rng.choice([0, -0.1]) * (u - u.min()))
    rounding = None
    if rng.random() < 0.35:
        step = rng.choice([1 / 12, 1, 5])
        u, s = np.round(u / 5) * 5, np.round(s / step) * step
        rounding = "nearest"
    shares = rng.dirichlet(np.full(rng.integers(2, 5), rng.choice([0.2, 3])))
    frame = pd.DataFrame(
        {"u": u * unit, "s": s * unit, "event": rng.choice(len(shares), n, p=shares)}
    )
    frame["x"] = (frame["event"] == 1) * 1.0 if rng.random() < 0.2 else rng.normal(size=n)
    how: dict[str, Any] = {"s": "s", "event": "event", "censored": 0, "rounding": rounding}
    if rng.random() < 0.85:
        how["u"] = "u"
        if rng.random() < 0.2:
            how["open_group"] = 80 * unit, 100 * unit
    if rng.random() < 0.35:
        frame["entry"], how["entry"] = frame["s"] * rng.beta(rng.choice([1, 30]), 1, n), "entry"
    if rng.random() < 0.2:
        frame["w"], how["weights"] = np.ceil(rng.lognormal(rng.choice([0, 8]), 2, n)), "w"
    if rng.random() < 0.1:
        frame["g"], how["by"] = rng.random(n) < 0.05, "g"
    return frame, how


def run(seed: int) -> str:
    rng = np.random.default_rng([8, seed])
    frame, how = cohort(rng)
    model: dict[str, Any] = {"covariates": "x" if rng.random() < 0.15 else None}
    model["segments"] = None if rng.random() < 0.3 else int(rng.integers(1, 9))
    if "u" in how:
        model["surface"] = rng.choice(["tensor"] * 5 + ["additive", "two_way", "varying"])
        model["ungroup"] = rng.choice(["joint", "joint", "two_step"])
    smoothing = str(rng.choice(["bayes"] * 6 + ["reml", "aic", "bic"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", bt.ConvergenceWarning)
        warnings.simplefilter("always", bt.DataWarning)
        try:
            data = bt.prepare(frame, **how)
            fit = bt.HazardModel(data, **model).fit(smoothing=smoothing, draws=50, random_seed=seed)
            u = data.exposure.u.values[::7] if "u" in how else None
            cif, survival = fit.cif(u), fit.survival(u)
        except bt.DataError as error:
            return "DataError from the solver" if "determine" in str(error) else "DataError"
        except Exception as error:
            return f"FAULT in run {seed}: {error!r}"
    values = cif[["estimate", "lower", "upper"]].to_dataarray()
    sound = {
        "finite": np.isfinite(cif.sd).all() and np.isfinite(fit.summary().to_numpy()).all(),
        "in [0, 1]": ((values >= 0) & (values <= 1)).all() and (cif.lower <= cif.upper).all(),
        "increasing": (values.diff("s") >= -1e-12).all(),
        "adding to 1": abs(cif.estimate.sum("cause") + survival.estimate - 1).max() < 1e-10,
    }
    if faults := [name for name, holds in sound.items() if not holds]:
        return f"FAULT in run {seed}: not {faults}"
    return "sound, with a warning" if caught else "sound"


if __name__ == "__main__":
    chosen = options(__doc__, 1000)
    outcomes = Counter(spread(run, [(seed,) for seed in range(chosen.runs)], chosen.cores))
    for outcome, count in outcomes.most_common():
        print(f"{count:5} {outcome}")
    raise SystemExit(any(outcome.startswith("FAULT") for outcome in outcomes))
