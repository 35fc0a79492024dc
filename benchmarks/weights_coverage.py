"""Coverage of 95% intervals, and false alarms, in simulated samples with weights and clusters.

The points are both causes' log hazard ratios, and their CIFs at two ages, three times and both
treatments. The model is right in the population, so any warning or flagged check is a false alarm.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from _studies import options, spread
from _timing import target

import bayestts as bt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import sampled_cohorts as cohorts

DESIGNS = {
    "case-cohort": cohorts.case_cohort,
    "propensity": cohorts.propensity,
    "100-clusters": cohorts.survey,
    "20-clusters": partial(cohorts.survey, clusters=20),
}
AGES = 58, 72
TIMES = 1, 4, 8


def run(design: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Whether each ratio and each CIF is covered, which checks are flagged, and any warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = cohorts.prepared(DESIGNS[design](seed))
        fit = bt.HazardModel(data, covariates="treated").fit(random_seed=seed)
    with warnings.catch_warnings(action="ignore", category=bt.ConvergenceWarning):
        flagged = fit.check().flagged.values
    ratios = fit.coefficients()
    true_ratios = np.array([cohorts.LOG_RATIO, 0])
    covers_ratio = (ratios["lower"] < true_ratios) & (true_ratios < ratios["upper"])
    rarity = 5 if design == "case-cohort" else 1
    covers_cif = []
    for treated in 0, 1:
        cif = fit.cif(AGES, TIMES, covariates={"treated": treated}).transpose("u", "s", "cause")
        truth = [[cohorts.true_cif(age, s, treated, rarity) for s in TIMES] for age in AGES]
        covers_cif.append((cif.lower.values < truth) & (truth < cif.upper.values))
    return covers_ratio.to_numpy(), np.ravel(covers_cif), flagged, bool(caught)


def main() -> None:
    arguments = options(__doc__, runs=200, methods=list(DESIGNS))
    for design in arguments.methods:
        runs = spread(run, [(design, seed) for seed in range(arguments.runs)], arguments.cores)
        ratios, cifs, flagged, warned = (np.mean(each, axis=0) for each in zip(*runs, strict=True))
        target(f"{design}, hazard ratios", ratios.mean(), at_least=0.93)
        target(f"{design}, CIFs", cifs.mean(), at_least=0.93)
        target(f"{design}, the worst point", min(ratios.min(), cifs.min()), at_least=0.88)
        print(f"       flagged by check: {flagged.mean(axis=0).round(3)}; warned: {warned:.3f}")


if __name__ == "__main__":
    main()
