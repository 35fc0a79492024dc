"""Years lost to progression and to death after a diagnosis of MGUS, estimated in three ways.

The Aalen-Johansen area assumes least, the regression states effects in years, and the hazard
model lets age act smoothly on both causes. Figures go to ./output/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayestts as bt

OUTCOME = {"s": "years", "event": "outcome", "censored": "censored"}
CAUSES = ["progression", "death"]
HORIZONS = np.arange(2, 16)
REPORTED = [5, 10, 15]


def regression(frame: pd.DataFrame, cause: str) -> bt.RMTLRegression:
    return bt.RMTLRegression(
        frame, **OUTCOME, cause=cause, horizons=HORIZONS, covariates="sex + I((age - 70) / 10)"
    )


def compare(
    frame: pd.DataFrame, fits: dict[str, bt.RMTLFit], hazards: bt.HazardFit
) -> pd.DataFrame:
    """Tabulate the mean years lost among the people in ``frame``, by cause and horizon."""
    steps = np.union1d(frame["years"], [0, *REPORTED])
    incidence = bt.aalen_johansen(frame, **OUTCOME, at=steps)["estimate"]
    smooth = hazards.standardize(frame, "rmtl", s=REPORTED)["estimate"]
    rows = {}
    for cause, fit in fits.items():
        heights = incidence.sel(cause=cause).values[:-1]
        for horizon in REPORTED:
            area_under_cif = heights @ np.diff(np.minimum(steps, horizon))
            rows[cause, horizon] = {
                "Aalen-Johansen": area_under_cif,
                "regression": fit.predict(frame, horizon)["estimate"].mean().item(),
                "hazard model": smooth.sel(cause=cause, s=horizon).item(),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["cause", "horizon"])


def by_age(frame: pd.DataFrame, fits: dict[str, bt.RMTLFit], hazards: bt.HazardFit) -> plt.Figure:
    """Plot the years lost in ten by age: a line for each sex, and one smooth curve for both."""
    ages = np.arange(45, 91)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, (cause, fit) in zip(axes, fits.items(), strict=True):
        smooth = hazards.rmtl(u=ages, s=[10]).sel(cause=cause, s=10)
        ax.fill_between(ages, smooth["lower"], smooth["upper"], color="0.85")
        ax.plot(ages, smooth["estimate"], "k", label="Hazard model")
        for sex, dashes in zip(sorted(frame["sex"].unique()), ("--", ":"), strict=True):
            predicted = fit.predict({"sex": sex, "age": ages}, 10)["estimate"]
            ax.plot(ages, predicted, dashes, label=f"Regression, {sex}")
        ax.set(title=cause, xlabel="Age at diagnosis", ylabel="Years lost in the first 10")
    axes[1].legend(frameon=False)
    return figure


def main() -> None:
    frame = bt.datasets.mgus2()
    fits = {cause: regression(frame, cause).fit() for cause in CAUSES}
    data = bt.prepare(frame, u="age", **OUTCOME)
    hazards = bt.HazardModel(data).fit(random_seed=1)
    print(fits["death"], end="\n\n")
    print("Mean years lost", compare(frame, fits, hazards).round(3), sep="\n", end="\n\n")

    training = frame.sample(frac=2 / 3, random_state=1)
    held_out = frame.drop(training.index)
    selected = regression(training, "death").fit(select=0.05)
    print("Death, in a held-out third", selected.validate(held_out, REPORTED).round(3), sep="\n")

    patients = {"sex": ["F", "M", "M"], "age": [60, 60, 80]}
    figures = {
        "areas": fits["death"].plot.areas(frame, by="sex", horizon=10),
        "effects": fits["death"].plot.effects(slopes=True),
        "predictions": fits["death"].plot.predict(patients),
        "validation": selected.plot.validate(held_out),
        "by_age": by_age(frame, fits, hazards),
    }
    Path("output").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(f"output/mgus2_time_lost_{name}.png", dpi=150)


if __name__ == "__main__":
    main()
