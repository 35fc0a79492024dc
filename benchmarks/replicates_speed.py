"""200 replicates of 20,000 simulated people, against the time of their fit."""

from functools import partial

import pandas as pd
from _timing import peak_megabytes, seconds, target
from covariates_speed import people

import bayestts as bt

FORMULAS = None, "x0 + x1 + x4 + x5", "tv(x4) + s(x0)"


def fit(frame: pd.DataFrame, formula: str | None) -> bt.HazardFit:
    data = bt.prepare(frame, u="age", s="years", event="outcome", censored="alive")
    return bt.HazardModel(data, covariates=formula).fit(random_seed=1)


if __name__ == "__main__":
    frame = people(20_000)
    for formula in FORMULAS:
        of_fit = seconds(partial(fit, frame, formula), 3)
        of_replicates = seconds(partial(fit(frame, formula).simulate, frame, draws=200), 3)
        detail = f"({of_replicates:.2g} s / {of_fit:.2g} s)"
        target(formula or "no covariates", of_replicates / of_fit, at_most=5, detail=detail)
    target("Peak MB", peak_megabytes(), at_most=1000)
