"""The PCLM beside a peak of infant deaths, in simulated counts from abridged life tables.

It gives the largest factor by which ages 1 to 9 miss the truth, and the divergences of NUTS in one
and in two dimensions.
"""

import numpy as np
import pandas as pd
from _studies import options
from _timing import target

import bayestts as bt

EDGES, COLUMNS = [0, 1, *range(5, 90, 5), 105], 6


def hazards() -> dict[str, np.ndarray]:
    """By age: two simulated laws, and the rates of women in Minnesota in 1970."""
    age = np.arange(105) + 0.5
    adult, is_infant = 2e-5 * np.exp(0.1 * age), age < 1
    real = bt.datasets.minnesota().query("sex == 'F' and year == 1970")["rate"].to_numpy()
    return {
        "level childhood": np.where(is_infant, 0.03, 4e-4 + adult),
        "falling childhood": np.where(is_infant, 0.03, 3e-4 + 1.5e-3 * np.exp(-0.3 * age) + adult),
        "Minnesota": real[:105],
    }


def simulated(
    hazard: np.ndarray, size: float, columns: int, seed: int
) -> tuple[bt.PCLM, np.ndarray]:
    """The model of ``size`` deaths in each column, and the true deaths by age in all of them."""
    true = -np.diff(np.exp(-np.append(0, hazard.cumsum()))) * size
    grouped = np.outer(np.add.reduceat(true, EDGES[:-1]), np.ones(columns))
    counts = np.random.default_rng(seed).poisson(grouped).squeeze()
    return bt.PCLM(counts, EDGES), true * columns


def worst_factor(fit: bt.PCLMFit, true: np.ndarray) -> float:
    by_age = fit.counts()["estimate"].values.reshape(len(true), -1).sum(axis=1)
    return float(np.exp(np.abs(np.log(by_age / true))[1:10].max()))


def main() -> None:
    args, rows = options(__doc__, runs=20, methods=("fit", "sample")), {}
    for name, hazard in hazards().items():
        for size in 1e4, 1e5, 1e6:
            for columns in 1, COLUMNS:
                models = [simulated(hazard, size, columns, seed) for seed in range(args.runs)]
                factors = [worst_factor(model.fit(draws=0), true) for model, true in models]
                row = {
                    "median factor": np.median(factors),
                    "over 1.5": np.mean(np.greater(factors, 1.5)),
                }
                if "sample" in args.methods:
                    summary = models[0][0].sample(random_seed=1, progressbar=False).summary()
                    row |= summary[["divergences", "r_hat"]].iloc[0].to_dict()
                rows[name, size, columns] = row
                print(name, size, columns, row, flush=True)
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(3).to_string())
    target("The median of the worst factors", table["median factor"].max(), at_most=1.5)
    if "sample" in args.methods:
        target("Divergences", table["divergences"].sum(), at_most=0)


if __name__ == "__main__":
    main()
