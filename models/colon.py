"""Death after a recurrence of colon cancer, over one time scale and two, and with covariates.

This repeats the analysis in "Smooth hazards with multiple time scales" (Carollo, Eilers, Putter
and Gampe), and sets both halves of its Table 1 beside the estimates. Figures go to ./output/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayestts as bt

U = "Days from randomization to recurrence"
S = "Days since recurrence"
FOLLOW_UP = {"s": S, "event": "died", "s_range": (0, 2730)}
SEVERITY = "sex + adhere + obstruct + node4"
FORMULAS = {"left": f"rx + {SEVERITY}", "right": f"combined + second + third + {SEVERITY}"}
# The log hazard ratios of Table 1, in the order of the formulas' terms.
PUBLISHED = {
    "left": [0.067, 0.384, 0.254, 0.154, 0.169, 0.393],
    "right": [0.572, -0.278, -0.356, 0.249, 0.163, 0.144, 0.383],
}


def patients() -> pd.DataFrame:
    """Return the data, with columns that let the combined therapy's effect vary with U.

    This coding reproduces the right half of Table 1 to 0.002. It cuts at the 33rd and 66th
    percentiles; at exact thirds one treated patient, who relapsed on day 256, changes sides, and
    the estimates move by up to 0.06. The rows r2 and r3 are differences from r1, so the therapy's
    own effects in those thirds are r1 + r2 and r1 + r3, both still above 0.
    """
    frame = bt.datasets.colon_recurrence()
    frame = frame.rename(columns={"recurrence_day": U, "days_after": S})
    third = np.searchsorted(frame[U].quantile([0.33, 0.66]), frame[U])
    combined = (frame["rx"] == "Lev+5FU").astype(int)
    return frame.assign(
        combined=combined, second=combined * (third == 1), third=combined * (third == 2)
    )


def two_scales(frame: pd.DataFrame) -> bt.LexisData:
    return bt.prepare(frame, u=U, width=(30, 30), u_range=(0, 2310), **FOLLOW_UP)


def proportional_hazards(data: bt.LexisData, half: str) -> bt.HazardFit:
    """Fit the model of the "left" or "right" half of Table 1."""
    model = bt.HazardModel(data, covariates=FORMULAS[half], segments=(20, 20))
    return model.fit(smoothing="aic", draws=0)


def main() -> None:
    frame = patients()
    data = two_scales(frame)
    simple = bt.HazardModel(bt.prepare(frame, width=30, **FOLLOW_UP), segments=17)
    model = bt.HazardModel(data, segments=(20, 20))
    curve = simple.fit(smoothing="aic", random_seed=1)
    fit = model.fit(smoothing="aic", random_seed=1)
    print("One time scale", curve.summary().round(2), sep="\n")
    print("\nTwo time scales", fit.summary().round(2), sep="\n")

    adjusted = {half: proportional_hazards(data, half) for half in FORMULAS}
    for half, adjusted_fit in adjusted.items():
        table = adjusted_fit.coefficients()[["estimate", "sd", "hazard_ratio"]].droplevel("cause")
        table["published"] = PUBLISHED[half]
        gap = (table["estimate"] - table["published"]).abs().max()
        print(f"\nTable 1, {half}: within {gap:.4f}", table.round(3), sep="\n")
    print("", bt.compare(adjusted).round(1), sep="\n")

    figures = {
        "paths": lambda: data.plot.lexis(people=15),
        "exits": lambda: data.plot.lexis(plane="us", paths=False),
        "one_scale": lambda: curve.plot.slices(observed=True),
        "one_scale_aic": lambda: simple.plot.criterion("aic"),
        "hazard_3d": lambda: fit.plot.surface(kind="3d", log=False),
        "hazard": lambda: fit.plot.surface(log=False),
        "hazard_lexis": lambda: fit.plot.surface(plane="ts", log=False, extrapolated="mask"),
        "slices": lambda: fit.plot.slices(u=[100, 300, 600, 1200], prob=None, reference=curve),
        "sd": lambda: fit.plot.surface(show="sd", observed=data),
        "relative_sd": lambda: fit.plot.surface(show="relative_sd", observed=data),
        "baseline": lambda: adjusted["right"].plot.surface(log=False),
        "hazard_ratios": lambda: adjusted["right"].plot.forest(),
    }
    Path("output").mkdir(exist_ok=True)
    for name, draw in figures.items():
        figure = draw()
        figure.savefig(f"output/colon_{name}.png", dpi=200)
        plt.close(figure)


if __name__ == "__main__":
    main()
