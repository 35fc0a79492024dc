"""A simulated SEER*Stat case listing of women with breast cancer. No row is a real person.

Only the layout and the sizes of the subgroups (Table 1 of the paper) come from the study. The
ages and hazards are invented, with the broad shapes that the paper describes.
"""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

import bayestts as bt

# Women by race, Luminal A or not, and chemotherapy.
SIZES = {
    ("White", True, True): 30_245,
    ("White", True, False): 95_424,
    ("White", False, True): 25_878,
    ("White", False, False): 11_701,
    ("Black", True, True): 4_259,
    ("Black", True, False): 8_704,
    ("Black", False, True): 5_372,
    ("Black", False, False): 2_016,
    ("Other", True, True): 3_580,
    ("Other", True, False): 10_776,
    ("Other", False, True): 3_498,
    ("Other", False, False): 1_498,
}
# Each race's hazard ratio for cancer.
RACE_RATIO = {"White": 1.0, "Black": 1.45, "Other": 0.8}
# Each stage's share of the women, and its hazard ratio for cancer.
STAGES = {"Localized": (0.65, 0.4), "Regional": (0.29, 1.3), "Distant": (0.06, 7.0)}
STAGE = "Combined Summary Stage (2004+)"
RACE = "Race recode (W, B, AI, API)"
SUBTYPE = "Breast Subtype (2010+)"
STATUS_COLUMNS = (
    "SEER cause-specific death classification",
    "SEER other cause of death classification",
    "Vital status recode (study cutoff used)",
)
# By outcome, what those three columns say.
STATUS = {
    "censored": ("Alive or dead of other cause", "Alive or dead due to cancer", "Alive"),
    "cancer": ("Dead (attributable to this cancer dx)", "Alive or dead due to cancer", "Dead"),
    "other": (
        "Alive or dead of other cause",
        "Dead (attributable to causes other than this cancer dx)",
        "Dead",
    ),
    "unknown": ("Dead (missing/unknown COD)", "Dead (missing/unknown COD)", "Dead"),
}
EXPORT_OPTIONS = {
    "Data file name": "simulated_seer.txt",
    "GZipped": "false",
    "Variable format": "quotedlabels",
    "Field delimiter": "tab",
    "Missing character": '"NA"',
    "Variable names included": "true",
}


def write_export(
    folder: str | Path, *, scale: float = 1.0, stages: bool = False, random_seed: int = 2010
) -> Path:
    """Write the text file and its dictionary into ``folder``, and return the text file's path.

    Diagnoses are from 2010 to 2015 and follow-up ends with 2020. ``scale`` multiplies the size
    of every subgroup. A few women have an unknown race, subtype, survival time or cause of death.
    With ``stages`` they also differ in stage.
    """
    rng = np.random.default_rng(random_seed)
    groups = []
    for (race, luminal_a, chemotherapy), size in SIZES.items():
        strata = STAGES if stages else {"All": (1, 1)}
        for stage, (share, stage_ratio) in strata.items():
            group = _subgroup(
                race=race,
                luminal_a=luminal_a,
                chemotherapy=chemotherapy,
                stage_ratio=stage_ratio,
                size=max(round(size * share * scale), 1),
                rng=rng,
            )
            if stages:
                group[STAGE] = stage
            groups.append(group)
    cases = pd.concat(groups).sample(frac=1, random_state=rng, ignore_index=True)
    for name, share in ((RACE, 0.004), (SUBTYPE, 0.01), ("Survival months", 0.001)):
        cases.loc[rng.random(len(cases)) < share, name] = "Unknown"
    cases.insert(0, "Patient ID", [f"{number:08d}" for number in range(1, len(cases) + 1)])

    path = Path(folder) / EXPORT_OPTIONS["Data file name"]
    path.parent.mkdir(parents=True, exist_ok=True)
    cases.to_csv(path, sep="\t", index=False, quoting=csv.QUOTE_NONNUMERIC)
    lines = ["[System]", "Database name=Simulated data, not SEER records", "", "[Export Options]"]
    lines += [f"{key}={value}" for key, value in EXPORT_OPTIONS.items()]
    lines += ["", "[Variables]", *(f"Var{i}Name={name}" for i, name in enumerate(cases, 1))]
    path.with_suffix(".dic").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _subgroup(
    race: str,
    luminal_a: bool,
    chemotherapy: bool,
    stage_ratio: float,
    size: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return one subgroup's women, in SEER's columns and codes."""
    level = stage_ratio * RACE_RATIO[race] * (0.4 if luminal_a else 1.0)

    def cancer(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        if chemotherapy:
            return level * (0.008 + 0.03 * (s / 2) * np.exp(1 - s / 2)) * np.exp(0.02 * (u - 62))
        return level * 0.045 * np.exp(0.035 * (u - 70) - 0.22 * s)

    def other(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return (0.007 if chemotherapy else 0.011) * np.exp(0.1 * (u + s - 65))

    age = 50 + 50 * (rng.beta(1.2, 3.9, size) if chemotherapy else rng.beta(1.7, 2.6, size))
    diagnosed = rng.uniform(2010, 2016, size)
    women = bt.simulate.cohort(
        {"cancer": cancer, "other": other}, age, follow_up=2021 - diagnosed, random_seed=rng
    )
    years = women["s"].to_numpy()
    cause_is_lost = (women["event"] != "censored") & (rng.random(size) < 0.01)
    status = women["event"].mask(cause_is_lost, "unknown")
    other_races = ["Asian or Pacific Islander", "American Indian/Alaska Native"]
    other_subtypes = ["HR+/HER2+", "HR-/HER2+", "HR-/HER2-"]
    cases = pd.DataFrame(
        {
            "Age recode with single ages and 90+": [
                "90+ years" if value >= 90 else f"{int(value)} years" for value in age
            ],
            "Year of diagnosis": diagnosed.astype(int),
            RACE: rng.choice(other_races, size, p=[0.94, 0.06]) if race == "Other" else race,
            SUBTYPE: "HR+/HER2-" if luminal_a else rng.choice(other_subtypes, size),
            "Chemotherapy recode (yes, no/unk)": "Yes" if chemotherapy else "No/Unknown",
            "Survival months": [f"{int(12 * value):04d}" for value in years],
            "Year of follow-up recode": np.minimum(diagnosed + years, 2020).astype(int),
        }
    )
    return cases.join(pd.DataFrame([STATUS[key] for key in status], columns=STATUS_COLUMNS))
