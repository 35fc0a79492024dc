"""Three simulated states: the fits with the cohort's curves, against the fits alone."""

import time
import warnings

from _states import ROLES, cohort
from _timing import peak_megabytes, target

import bayestts as bt


def times(n: int, covariates: str | None) -> tuple[float, float]:
    """Of the fits, and of those with the curves at the default times."""
    rows = cohort(n, 0, effects=covariates is not None)
    start = time.perf_counter()
    model = bt.MultiStateModel(rows, **ROLES, u="age", initial="well", covariates=covariates)
    fit = model.fit(random_seed=1)
    fitted = time.perf_counter()
    fit.standardize(rows)
    return fitted - start, time.perf_counter() - start


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        times(300, None)
    for covariates in None, "arm + x":
        (fits, whole), (_, tenfold) = (times(n, covariates) for n in (3000, 30_000))
        case, detail = covariates or "no covariates", f"{fits:.1f} s and {whole:.1f} s"
        target(f"{case}: with the curves / the fits", whole / fits, at_most=10, detail=detail)
        target(f"{case}: ten times the people", tenfold / whole, at_most=12)
    target("peak MB", peak_megabytes(), at_most=1000)
