"""Marriage and separation as competing ends of a cohabitation, in a simulated panel study.

The design is that of Carollo and others' study of the German Family Panel (IWSM 2022): unions
that began before the first interview enter late. The people and their hazards are simulated, so
the numbers say nothing about Germany, but the truth is known. Figures go to ./output/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayestts as bt

U = "Age at start of cohabitation"
S = "Years of cohabitation"
PANEL_YEARS = 11


def marriage(u: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The true hazard of marriage is highest a few years in, and around an attained age of 30."""
    return 0.02 + 0.22 * (1 - np.exp(-0.2 - s / 1.5)) * np.exp(-(((u + s - 30) / 7) ** 2))


def separation(u: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The true hazard of separation is highest in the young, and early."""
    return (0.03 + 0.09 * np.exp(-s / 4)) * (0.6 + 1.4 * np.exp(-(u - 16) / 6))


HAZARDS = {"marriage": marriage, "separation": separation}


def simulated_unions(count: int = 6000, seed: int = 1) -> pd.DataFrame:
    """Simulate unions from 10 years before the panel on. Any that ended before it are unseen."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(-10, PANEL_YEARS, count)
    unions = bt.simulate.cohort(
        HAZARDS,
        16 + 31 * rng.beta(1.8, 3.6, count),
        follow_up=PANEL_YEARS - start,
        entry=np.maximum(-start, 0),
        random_seed=rng,
    )
    return unions.rename(columns={"u": U, "s": S})


def model_of(unions: pd.DataFrame) -> bt.HazardModel:
    """Return the model on 62 x 54 bins, with 20 x 17 B-splines."""
    bins = {"width": (0.5, 1 / 3), "u_range": (16, 47), "s_range": (0, 18)}
    data = bt.prepare(unions, u=U, s=S, event="event", entry="entry", censored="censored", **bins)
    return bt.HazardModel(data, segments=(17, 14))


def main() -> None:
    unions = simulated_unions()
    print(f"{len(unions):,} simulated unions, of which {(unions['entry'] > 0).sum():,} enter late")
    model = model_of(unions)
    fit = model.fit(random_seed=1)
    points = {"u": [20, 27, 35], "s": [3, 10]}
    table = fit.cif(**points).assign(truth=bt.simulate.true_cif(HAZARDS, **points)).to_dataframe()
    print(fit.summary().round(2), table[["truth", "estimate", "lower", "upper"]].round(3), sep="\n")

    figures = {
        "paths": lambda: model.data.plot.lexis(),
        "hazards": lambda: fit.plot.surface("hazard"),
        "incidence": lambda: fit.plot.surface("cif"),
        "stacked": lambda: fit.plot.stacked(u=points["u"]),
        "aalen_johansen": lambda: model.plot.against_aalen_johansen((24, 28), fits={"Smooth": fit}),
    }
    Path("output").mkdir(exist_ok=True)
    for name, draw in figures.items():
        figure = draw()
        figure.savefig(f"output/cohabitation_{name}.png", dpi=200)
        plt.close(figure)


if __name__ == "__main__":
    main()
