"""The colon trial from surgery through recurrence to death.

The hazard of death after a recurrence is the smooth-hazards paper's surface, over when it came and
how long ago. Here it is one arrow of three. Figures go to ./output/.
"""

from pathlib import Path

import bayestts as bt

TIMES = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
ROLES = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
ARMS = {"rx": ["Obs", "Lev", "Lev+5FU"]}
PERSON = {"rx": "Obs", "node4": 0}


def main() -> None:
    patients = bt.datasets.colon()
    rows = bt.stays(patients, TIMES, final="death")
    model = bt.MultiStateModel(
        rows, **ROLES, u="age", initial="surgery", covariates="rx + tv(node4)"
    )
    fit = model.fit(random_seed=1)
    print(model, bt.table(fit.coefficients(), data=model).to_string(), sep="\n\n", end="\n\n")

    results = [
        bt.aalen_johansen(rows, **ROLES, initial="surgery", at=[1, 3, 5]),
        fit.standardize(patients, s=[1, 3, 5]),
        fit.standardize(patients, "time_in_state", s=7, covariates=ARMS),
        fit.contrast("time_in_state", {"rx": "Lev+5FU"}, {"rx": "Obs"}, s=7, population=patients),
        # A year after an early recurrence, and a year after a late one.
        fit.occupation(60, [2.5, 3.5], covariates=PERSON, given=("recurrence", 0.5, 1.5)),
        fit.occupation(60, [5, 6], covariates=PERSON, given=("recurrence", 3, 4)),
    ]
    for result in results:
        print(bt.table(result).to_string(), end="\n\n")

    figures = {
        "diagram": model.plot.diagram(),
        "check": model.plot.against_aalen_johansen(fits={"Fitted": fit}),
        "stacked": fit.plot.stacked(population=patients, covariates=ARMS),
        "by_age": fit.plot.occupation([45, 60, 75], covariates=PERSON),
        "surface": fit.transitions["recurrence"].plot.surface(covariates=PERSON | {"age": 60}),
    }
    Path("output").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(f"output/colon_states_{name}.png", dpi=150)


if __name__ == "__main__":
    main()
