"""Deaths after a diagnosis of MGUS, against Minnesota's life table.

It gives net survival by the model and by Pohar Perme, the crude probabilities and the life lost,
and a period analysis. Figures go to ./output/.
"""

from pathlib import Path

import numpy as np

import bayestts as bt

ROLES = {"u": "age", "s": "years", "event": "died", "year": "year"}
YEARS = [1, 5, 10]
PERIOD_START = 1985
PERIOD_END = 1995


def main() -> None:
    cohort = bt.datasets.mgus2_deaths()
    life = bt.datasets.minnesota()
    data = bt.prepare(cohort, **ROLES, life_table=life, s_range=(0, 15))
    model = bt.HazardModel(data, covariates="sex")
    fit = model.fit(random_seed=1)

    # A period analysis uses only the time at risk that falls between two dates.
    diagnosed = cohort["year"] + 0.5
    opens = np.maximum(PERIOD_START - diagnosed, 0)
    closes = np.maximum(PERIOD_END - diagnosed, 0)
    window = cohort.assign(
        entry=opens,
        years=np.minimum(cohort["years"], closes),
        died=cohort["died"].where(cohort["years"] <= closes, 0),
    ).query("entry < years")
    recent = bt.prepare(window, **ROLES, entry="entry", life_table=life, s_range=(0, 15))
    period = bt.HazardModel(recent, covariates="sex").fit(random_seed=1)

    results = {
        "Pohar Perme": bt.pohar_perme(cohort, **ROLES, life_table=life, at=YEARS),
        "The model, averaged over the cohort": fit.standardize(cohort, "survival", s=YEARS),
        "Age-standardized": fit.standardize(cohort, "survival", s=YEARS, standard="icss1"),
        f"Period {PERIOD_START} to {PERIOD_END}": period.standardize(cohort, "survival", s=YEARS),
        "Crude probabilities": fit.standardize(cohort, "crude_cif", s=YEARS),
        "Life lost": fit.standardize(cohort, "life_lost", s=YEARS),
        "Men against women": fit.contrast(
            "life_lost", {"sex": "M"}, {"sex": "F"}, s=YEARS, population=cohort
        ),
    }
    print(fit, end="\n\n")
    for title, result in results.items():
        print(title, bt.table(result).to_string(), sep="\n", end="\n\n")

    figures = {
        "pohar_perme": model.plot.against_pohar_perme(fits={"Model": fit}),
        "excess_hazard": fit.plot.slices("hazard", u=[60, 70, 80], covariates={"sex": "F"}),
        "crude": fit.plot.stacked(quantity="crude_cif", population=cohort),
    }
    Path("output").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(f"output/mgus2_net_survival_{name}.png", dpi=150)


if __name__ == "__main__":
    main()
