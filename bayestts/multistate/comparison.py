"""``bt.compare`` for fits of several states.

The sets of stays share no parameter, and the likelihood is the product of theirs. So AIC, BIC and
each person's elpd are sums over the sets, and comparable if they are so within every set.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from ..assessment import leave_one_out
from ..assessment.leave_one_out import PointwiseLoo
from ..data import selection
from ..hazard import compare
from ..hazard.comparability import Fits, obstacle
from ..io.columns import Label, listing
from ..quantities.points import typical_person
from ..results import tables
from .display.tables import fits_by_name, stacked
from .fitted import FittedStates
from .messages import about, naming_state
from .questions import Questions, Whom
from .records import cohort_as_fitted, reading_of_set
from .unseen.scoring import cohort_of_sets, tied_loo, tied_names

# In the order of the table's columns.
CRITERIA = ("aic", "bic", "loo", "occupation")
# The states' probabilities are compared at this many times,
TIMES = 25
# and with two time scales at these shares of the range of u that the fits have in common.
SHARES_OF_U = (0.1, 0.3, 0.5, 0.7, 0.9)

# Fits by the names that the user gave them.
StateFits = Mapping[Hashable, FittedStates]


def compare_states(
    fits: StateFits, criteria: str | Sequence[str] | None, records: pd.DataFrame | None
) -> pd.DataFrame:
    """The table of ``bt.compare``, whose arguments these are."""
    compare.require_two(len(fits))
    first_name, first = next(iter(fits.items()))
    for name, fitted in fits.items():
        if set(fitted.states) != set(first.states):
            raise DataError(
                f"{first_name!r} and {name!r} cannot be compared, as they have different states: "
                f"{listing(first.states)} against {listing(fitted.states)}."
            )
    by_person = records is not None
    usable, left_out = compare.sort_criteria(
        criteria, CRITERIA, lambda criterion: _obstacle(criterion, fits, by_person), by_person
    )
    columns: compare.Columns = {}
    if "loo" in usable:
        loo = _loo_by_bin(fits) if records is None else _loo_by_person(fits, records)
        columns |= compare.loo_columns(loo)
    if "occupation" in usable:
        columns |= _occupation_columns(list(fits.values()))
    summaries = {name: _summary(fitted) for name, fitted in fits.items()}
    return compare.comparison_table(summaries, columns, usable, left_out)


def _summary(fitted: FittedStates) -> pd.DataFrame:
    by_set = {name: tables.summary(exits) for name, exits in fits_by_name(fitted).items()}
    return stacked(fitted, by_set)


def _by_set(fits: StateFits) -> dict[Label, Fits]:
    """For each set of stays, every fit's model of its exits."""
    by_set: dict[Label, Fits] = {}
    for name, fitted in fits.items():
        for stays, exits in fits_by_name(fitted).items():
            by_set.setdefault(stays, {})[name] = exits
    return by_set


def _obstacle(criterion: str, fits: StateFits, by_person: bool) -> str | None:
    """Why a criterion is not comparable between all the fits, or None if it is."""
    if criterion == "occupation":
        return _obstacle_to_occupation(fits)
    if len({fitted.unseen for fitted in fits.values()}) > 1:
        return "They differ in which state can be entered unseen, and so in their data."
    for stays, models in _by_set(fits).items():
        if len(models) < len(fits):
            return f"The exits from {stays!r} have a model only in {listing(map(str, models))}."
        if reason := obstacle(criterion, models, by_person):
            return naming_state(reason, stays)
    return None


def _obstacle_to_occupation(fits: StateFits) -> str | None:
    first_name, first = next(iter(fits.items()))
    for name, fitted in fits.items():
        pair = f"{first_name!r} and {name!r}"
        if any(fitted.columns.get(role) != first.columns.get(role) for role in ("u", "s")):
            return f"{pair} have different time scales."
        if fitted.table.grid.s.low != first.table.grid.s.low:
            return f"{pair} differ in the start of s."
        if _typical_person(fitted).keys() != _typical_person(first).keys():
            return f"{pair} have different covariates, and so no person in common. Use standardize."
    ages = _common_ages(list(fits.values()))
    if ages is not None and ages[0] >= ages[-1]:
        return "They have no range of u in common."
    return None


def _typical_person(fitted: FittedStates) -> dict[str, Label]:
    return typical_person(Questions(fitted, None).hazards)


def _common_ages(fits: list[FittedStates]) -> np.ndarray | None:
    """Some values of u within the range of every fit, which descend if there is no such range."""
    bins = [fitted.table.grid.u for fitted in fits if fitted.table.grid.u is not None]
    if not bins:
        return None
    low = max(of_fit.low for of_fit in bins)
    high = min(of_fit.high for of_fit in bins)
    return low + (high - low) * np.array(SHARES_OF_U)


def _occupation_columns(fits: list[FittedStates]) -> compare.Columns:
    """Each fit's largest differences from the first, for the first one's typical person."""
    first = fits[0]
    whom = Whom(_common_ages(fits), _typical_person(first))
    end = min(fitted.table.grid.s.high for fitted in fits)
    s = np.linspace(first.table.grid.s.low, end, TIMES + 1)[1:]

    def occupation(fitted: FittedStates) -> xr.Dataset:
        result = Questions(fitted, None).summaries("occupation", s, whom, prob=0.95)
        return selection.select(result, "state", list(first.states))

    results = [occupation(fitted) for fitted in fits]
    differences = np.array([compare.largest_differences(results[0], each) for each in results])
    return {"max_occupation_diff": differences[:, 0], "max_width_diff": differences[:, 1]}


def _loo_by_bin(fits: StateFits) -> PointwiseLoo:
    """LOO whose points are the bins of every set of stays in turn."""
    by_set = [compare.loo_by_bin(list(models.values())) for models in _by_set(fits).values()]
    return PointwiseLoo(
        elpd=np.hstack([loo.elpd for loo in by_set]),
        pareto_k=np.hstack([loo.pareto_k for loo in by_set]),
        frequency=np.hstack([loo.frequency for loo in by_set]),
    )


def _loo_by_person(fits: StateFits, frame: pd.DataFrame) -> PointwiseLoo:
    """LOO that leaves out all of a person's stays at once."""
    cohorts = {name: cohort_as_fitted(name, fitted, frame) for name, fitted in fits.items()}
    tied = tied_names(next(iter(fits.values())))
    by_set = [tied_loo(fits, cohorts)] if tied else []
    of_sets = {name: cohort_of_sets(cohort) for name, cohort in cohorts.items()}
    for stays, models in _by_set(fits).items():
        if stays in tied:
            continue
        with about(stays):
            readings = {
                name: reading_of_set(name, stays, exits, of_sets[name])
                for name, exits in models.items()
            }
            by_set.append(leave_one_out.of_records(models, readings))
    return _summed_by_person(by_set)


def _summed_by_person(by_set: list[PointwiseLoo]) -> PointwiseLoo:
    """Each person's total elpd over the sets, with their highest Pareto k."""
    of_points = np.hstack([loo.person for loo in by_set if loo.person is not None])
    people, first_point, person = np.unique(of_points, return_index=True, return_inverse=True)
    elpd = np.zeros((len(people), len(by_set[0].elpd)))
    pareto_k = np.full_like(elpd, np.nan)
    np.add.at(elpd, person, np.hstack([loo.elpd for loo in by_set]).T)
    np.fmax.at(pareto_k, person, np.hstack([loo.pareto_k for loo in by_set]).T)
    frequency = np.hstack([loo.frequency for loo in by_set])[first_point]
    clusters = [loo.cluster for loo in by_set if loo.cluster is not None]
    cluster = np.hstack(clusters)[first_point] if clusters else None
    return PointwiseLoo(elpd.T, pareto_k.T, frequency, by_set[0].design, cluster, people)
