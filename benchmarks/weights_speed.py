"""A fit with sampling weights or clusters, against the same without, from the records on."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from _timing import peak_megabytes, seconds, target
from covariates_speed import people

import bayestts as bt

DESIGNS = {
    "weights": {"sampling_weights": "w"},
    "weights, 200 clusters": {"sampling_weights": "w", "cluster": "site", "strata": "region"},
    "pairs": {"cluster": "pair"},
}
FORMULAS = None, "x0 + x1 + x4 + x5"


def sample(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    site = rng.integers(200, size=size)
    design = {"w": rng.lognormal(4, 0.5, size), "site": site, "region": site % 10}
    return people(size).assign(**design, pair=np.arange(size) // 2)


def fit(frame: pd.DataFrame, formula: str | None, design: dict[str, str]) -> bt.HazardFit:
    data = bt.prepare(frame, u="age", s="years", event="outcome", censored="alive", **design)
    return bt.HazardModel(data, covariates=formula).fit(random_seed=1)


def main() -> None:
    for size in 20_000, 200_000:
        frame = sample(size)
        for formula in FORMULAS:
            plain = seconds(partial(fit, frame, formula, {}), 3)
            for name, design in DESIGNS.items():
                ours = seconds(partial(fit, frame, formula, design), 3, warm=False)
                label = f"{size:,} people, {'covariates' if formula else 'none'}, {name}"
                target(label, ours / plain, at_most=2, detail=f"({ours:.3g} s / {plain:.3g} s)")
    peak = subprocess.check_output([sys.executable, __file__, "memory"], text=True)
    target("Peak MB", float(peak), at_most=1000)


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        fit(sample(200_000), FORMULAS[1], DESIGNS["weights"])
        print(peak_megabytes())
    else:
        main()
