"""Death from breast cancer and from other causes, by age at and time since diagnosis.

The analysis in section 3 of Carollo, Putter, Eilers and Gampe, "Competing risks models with two
time scales": twelve subgroups, ages of 90 and over ungrouped by the PCLM, and smoothing by BIC.
Ungrouping first can bend the hazards inside a sparse open group, so the results are set beside a
fit without that group, as in the paper, and beside the package's default, the joint fit.
Last, the smallest subgroups are fitted apart and with partial pooling. The joint and the pooled
fits keep the deaths of unknown cause, which the two-step method has to leave out.

    python models/breast_cancer.py [EXPORT] [--folder FOLDER] [--scale SCALE]

EXPORT is a SEER*Stat case listing of women's first malignant breast tumours, microscopically
confirmed and not found only at death. Beside the variables that docs/files.md lists, it needs
the race recode, breast subtype and chemotherapy recode. Without it, the data are simulated.
"""

import argparse
import re
import tempfile
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _simulated_seer import write_export
from matplotlib.figure import Figure

import bayestts as bt

U = "age"
S = "years"
ROLES = {"u": U, "s": S, "event": "outcome", "censored": "alive"}
BINS = {"width": (1, 0.5), "u_range": (50, 100), "s_range": (0, 10.5)}
SEGMENTS = (13, 7)  # 16 x 10 cubic B-splines
AGES = [55, 65, 75, 85]

# For each grouping: the start of SEER's header, and its labels as patterns. None is left out.
UNKNOWN = {"unknown.*|recode not available": None}
GROUPINGS = {
    "race": (
        "race.recode",
        {"white": "White", "black": "Black", "(asian|american indian|other).*": "Other", **UNKNOWN},
    ),
    "subtype": (
        "breast.subtype",
        {r"hr\+/her2-.*": "Luminal A", "hr./her2.*": "Other subtype", **UNKNOWN},
    ),
    "therapy": ("chemotherapy.recode", {"yes": "Chemotherapy", "no.*": "No chemotherapy"}),
}
# The pair of subgroups that the paper shows.
TREATED = "White, Other subtype, Chemotherapy"
UNTREATED = "White, Other subtype, No chemotherapy"


def grouping(cases: pd.DataFrame, header: str, labels: dict[str, str | None]) -> pd.Series:
    """Return one of SEER's variables in the paper's categories."""
    name = next((name for name in cases if re.match(header, name, re.IGNORECASE)), None)
    if name is None:
        raise bt.DataError(f"The export has no {header.replace('.', ' ')} column.")
    recoded = {}
    for value in cases[name].dropna().unique():
        matches = [new for old, new in labels.items() if re.fullmatch(old, str(value).lower())]
        if not matches:
            raise bt.DataError(f"Column {name!r} has {value!r}, which is not understood.")
        recoded[value] = matches[0]
    return cases[name].map(recoded)


def read_women(export: Path) -> pd.DataFrame:
    """Read the diagnoses of 2010 to 2015, followed until the pandemic's first year."""
    cases = bt.read_seer(export, end_year=2019, unknown_cause="estimate")
    year = next(name for name in cases if re.fullmatch("(?i)year.of.diagnosis", name))
    chosen = pd.to_numeric(cases[year]).between(2010, 2015)
    print(f"{len(cases):,} cases read, of which {chosen.sum():,} are from 2010 to 2015.")
    groups = {name: grouping(cases, *rule) for name, rule in GROUPINGS.items()}
    return cases.assign(**groups)[chosen]


def figures(
    women: pd.DataFrame, model: bt.HazardModel, fit: bt.HazardFit, joint: bt.HazardFit
) -> Iterator[tuple[str, Figure]]:
    """Draw the paper's figures, named by their numbers there."""
    data = model.data
    pair = [UNTREATED, TREATED]
    everyone = bt.prepare(women.dropna(subset=list(GROUPINGS)), **ROLES, **BINS)
    yield "1_ages", everyone.plot.entrants()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    chosen = {"cause": "cancer", "group": "White, Luminal A, No chemotherapy"}
    data.plot.events(ax=left, **chosen)
    model.ungrouped.plot.events(ax=right, **chosen)
    left.set_title("Deaths from breast cancer, as recorded")
    right.set_title("Ungrouped")
    yield "2_ungrouping", figure
    yield "3_ages_by_therapy", data.plot.entrants(group=pair)
    yield "4_hazards", fit.plot.surface("hazard", group=pair, log=True)
    yield "4_hazards_joint", joint.plot.surface("hazard", group=pair, log=True)
    ratio = fit.contrast("hazard", TREATED, UNTREATED, kind="ratio")
    yield "5_hazard_ratios", fit.plot.surface(ratio)
    yield "6_cif_by_age", fit.plot.cif(u=AGES, group=pair)
    yield "7_cif", fit.plot.surface("cif", group=pair)
    yield "8_cif_sd", fit.plot.surface("cif", show="sd", group=pair)
    yield "9_survival", fit.plot.surface("survival", group=pair)


def sensitivity(fit: bt.HazardFit, others: dict[str, bt.HazardFit], open_from: int) -> pd.DataFrame:
    """Tabulate each other fit's effective dimension, and the most it moves a CIF at a known age."""
    points = {"u": np.arange(50.5, open_from, 2), "s": [1, 3, 5, 7, 9]}
    cif = fit.cif(**points)
    table = fit.summary()[["ed"]].copy()
    for name, other in others.items():
        change = abs(other.cif(**points).estimate - cif.estimate).where(~cif.extrapolated)
        table[f"ed_{name}"] = other.summary()["ed"]
        table[f"cif_change_{name}"] = change.max(["u", "s"]).to_series()
    return table


def pooling(data: bt.LexisData) -> tuple[pd.DataFrame, Figure]:
    """Compare the smallest subgroups' risk of death from cancer, fitted apart and together."""
    smallest = data.events.sum(["cause", "u", "s"]).to_series().nsmallest(3).index.tolist()
    figure, axes = plt.subplots(2, 3, figsize=(11, 7), sharey=True, layout="constrained")
    risks = {}
    poolings = {"apart": "none", "pooled": "partial"}
    for row, name in zip(axes, poolings, strict=True):
        fit = bt.HazardModel(data, segments=SEGMENTS, pooling=poolings[name]).fit(random_seed=1)
        fit.plot.slices(u=[55, 85], cause="cancer", group=smallest, log=True, ax=row)
        row[0].set_ylabel(f"Hazard, {name}")
        cif = fit.cif(u=[55, 85], s=8).sel(cause="cancer", group=smallest).squeeze(drop=True)
        risks[name] = cif.to_dataframe()[["estimate", "lower", "upper"]]
    return pd.concat(risks, axis=1), figure


def subgroup_sizes(women: pd.DataFrame) -> pd.DataFrame:
    """Print and return the paper's Table 1."""
    from_50 = women[women[U] >= 50]
    sizes = pd.crosstab(from_50["therapy"], [from_50["race"], from_50["subtype"]])
    print(f"\nTable 1: women in each subgroup\n{sizes.to_string()}")
    return sizes


def fit_as_in_paper(model: bt.HazardModel) -> tuple[bt.HazardFit, pd.DataFrame]:
    """Fit with smoothing by BIC. Print the paper's Table 2, and return it with the fit."""
    # Where the two-step method's rates run away is one of the results.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", bt.ConvergenceWarning)
        fit = model.fit(smoothing="bic", random_seed=1)
    smoothing = fit.summary()[["events", "log10_rho_u", "log10_rho_s", "ed"]]
    print(f"\nTable 2: smoothing by BIC\n{smoothing.round(1).to_string()}")
    for doubt in doubts:
        print(f"Warning: {doubt.message}")
    return fit, smoothing


def analyse(export: Path, folder: Path, note: str = "") -> None:
    """Print the tables, and save them with the figures. ``note`` is stamped on each figure."""
    women = read_women(export)
    data = bt.prepare(women, **ROLES, **BINS, by=list(GROUPINGS), missing="drop")
    print(data.report[["action", "rows", "reason"]].to_string(index=False))
    sizes = subgroup_sizes(women)

    certified = women[women["outcome"] != "unknown"]
    print(
        f"\nAs in the paper, {len(women) - len(certified):,} deaths of unknown cause are left out."
    )
    complete = bt.prepare(certified, **ROLES, **BINS, by=list(GROUPINGS), missing="drop")
    model = bt.HazardModel(complete, segments=SEGMENTS, ungroup="two_step")
    fit, smoothing = fit_as_in_paper(model)

    open_from = women.attrs["open_group"]["range"][0]
    younger_bins = BINS | {"u_range": (50, open_from)}
    younger = bt.prepare(certified, **ROLES, **younger_bins, by=list(GROUPINGS), missing="drop")
    without = bt.HazardModel(younger, segments=SEGMENTS).fit(smoothing="bic", draws=0)
    joint = bt.HazardModel(data, segments=SEGMENTS).fit(smoothing="bic", draws=0)
    changes = sensitivity(fit, {"without": without, "joint": joint}, open_from)
    print(
        "\nWithout the open age group, and jointly with it and the deaths of unknown cause\n"
        f"{changes.round(3).to_string()}"
    )

    risks, pooling_figure = pooling(data)
    print(
        f"\nDeath from cancer in 8 years, in the smallest subgroups\n{risks.round(3).to_string()}"
    )

    folder.mkdir(parents=True, exist_ok=True)
    tables = {"table_1": sizes, "table_2": smoothing, "sensitivity": changes, "pooling": risks}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")
    for name, figure in chain([("pooling", pooling_figure)], figures(women, model, fit, joint)):
        figure.text(0.002, 0.002, note, color="firebrick", size=8, va="bottom")
        for ending in ("png", "pdf"):
            figure.savefig(folder / f"figure_{name}.{ending}", dpi=150)
        plt.close(figure)
    print(f"\nTables and figures are in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("export", nargs="?", type=Path, help="a SEER*Stat case listing")
    parser.add_argument("--folder", type=Path, help="for the results (default: under output)")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="the simulated cohort's size, over the paper's"
    )
    args = parser.parse_args()
    if not 0 < args.scale <= 10:
        parser.error("--scale must be above 0 and at most 10.")
    try:
        if args.export is not None:
            analyse(args.export, args.folder or Path("output/breast_cancer"))
            return
        print("No export was given, so the data are SIMULATED. They say nothing about patients.\n")
        with tempfile.TemporaryDirectory() as scratch:
            folder = args.folder or Path("output/breast_cancer_simulated")
            analyse(write_export(scratch, scale=args.scale), folder, "Simulated data")
    except bt.DataError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
