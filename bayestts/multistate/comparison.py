"""``bt.compare`` for fits of several states.

The sets of stays share no parameter, and the likelihood is the product of theirs. So AIC, BIC and
each person's elpd are sums over the sets, and comparable if they are so within every set.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, held_warnings
from ..assessment import leave_one_out
from ..assessment.leave_one_out import PointwiseLoo
from ..assessment.other_records import OtherRecords
from ..data import selection
from ..hazard import compare
from ..hazard.comparability import Fits, obstacle
from ..io.columns import Label, labelled, listing, matching, require_frame
from ..quantities.points import typical_person
from ..records.columns import Columns
from ..records.sampling import read_weighting
from ..results import tables
from .building.cohort import Cohort
from .building.state_data import state_data
from .building.stay_sets import stay_sets
from .display.headcounts import person_of_rows
from .display.tables import fits_by_name, stacked
from .fitted import FittedStates
from .messages import about, naming_state
from .questions import Questions, Whom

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
    require_frame(frame, "records")
    with held_warnings():  # the models have given these already
        cohorts = {name: _cohort_as_fitted(name, fitted, frame) for name, fitted in fits.items()}
    by_set = []
    for stays, models in _by_set(fits).items():
        with about(stays):
            by_set.append(_loo_of_set(stays, models, cohorts))
    return _summed_by_person(by_set)


def _cohort_as_fitted(name: Hashable, fitted: FittedStates, frame: pd.DataFrame) -> Cohort:
    """Read the rows as the fit's model did. Whether that worked is told later, by their totals."""
    in_frame = {str(column): column for column in frame.columns}
    if lacking := [column for column in fitted.columns.values() if column not in in_frame]:
        raise DataError(f"records lack the columns {listing(lacking)}, which {name!r} was given.")
    by_role = {role: in_frame[column] for role, column in fitted.columns.items()}
    table = fitted.parts[0].table
    is_sampled = table.roles.get("sampled", False)
    weighting = read_weighting(
        frame,
        weights=None if is_sampled else by_role.get("weights"),
        sampling_weights=by_role.get("weights") if is_sampled else None,
        cluster=by_role.get("cluster"),
        strata=by_role.get("strata"),
        id=by_role["id"],
    )
    columns = Columns(
        s=by_role["s"],
        event=by_role["event"],
        u=by_role.get("u"),
        entry=by_role.get("entry"),
        id=by_role["id"],
        censored=_censored_labels(fitted, frame),
        missing="drop",
        s_range=(table.grid.s.low, table.grid.s.limit) if table.roles["own_bins"] else None,
        **weighting,
    )
    return Cohort.read(
        frame,
        columns,
        initial=None if "state" in by_role else fitted.states[0],
        state=by_role.get("state"),
        repeats=[fitted.states[exits.state] for exits in fitted.exits if exits.state in exits.to],
        completed_age=table.roles["ages"] == "completed" if "u" in by_role else None,
        rounding=fitted.rounding,
    )


def _censored_labels(fitted: FittedStates, frame: pd.DataFrame) -> list[Label]:
    """The statuses in the ``frame`` that are no move to any of the fit's states."""
    destinations = list(fitted.states)
    if "state" not in fitted.columns:
        destinations = [cause for exits in fitted.parts for cause in exits.table.causes]
    _, statuses = labelled(frame.rename(columns=str), fitted.columns["event"], "event", len(frame))
    censored = [status for status in statuses if not matching(destinations, status)]
    if any("" in (exits.table.roles["censored"] or ()) for exits in fitted.parts):
        censored.append("")  # which stands for a blank
    return censored


def _loo_of_set(stays: Label, models: Fits, cohorts: Mapping[Hashable, Cohort]) -> PointwiseLoo:
    """The scores of each fit's model of these ``stays``, for the people who have any."""
    frames = {}
    records = {}
    for name, exits in models.items():
        cohort = cohorts[name]
        sets = {stay_set.name: stay_set for stay_set in stay_sets(cohort)}
        if stays not in sets:
            raise DataError(f"records have none of these, so {name!r} was not fitted to them.")
        people_are_clusters = exits.table.has_design and cohort.columns.design is None
        with held_warnings():
            data = state_data(
                cohort, sets[stays], u_range=None, people_are_clusters=people_are_clusters
            )
        source = selection.require_records(data._source, "LOO")
        by_stay = source.records(join=False)
        person = person_of_rows(cohort, data)
        frames[name] = source.frame
        read = OtherRecords.of(exits, source.frame, source.columns, by_stay)
        people = replace(read.people, person=person[read.people.position])
        records[name] = replace(read, people=people)
    return leave_one_out.of_records(models, frames, records)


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
