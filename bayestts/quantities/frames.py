"""A user's frame of people as a fit reads it: their ages, groups and weights.

These are the frames that a finished fit is asked about, as in ``predict`` and ``standardize``. The
fit keeps its columns' names as text, so a frame's columns are looked up by their text too.
"""

from typing import TypeVar, cast

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..data.binned import BinnedData
from ..data.bins.grid import within
from ..io.columns import labelled, listing, numbers, require_frame, rows_at_fault
from ..records.ages import at_mid_year, with_fractions
from ..records.groups import Groups
from ..records.rows import MAX_GROUPS, origins
from ..results.hazard_draws import HazardDraws

# An argument that may be a frame, but also a dict of covariates or None.
MaybeFrame = TypeVar("MaybeFrame")


def _columns_by_text(frame: pd.DataFrame) -> dict[str, ColumnName]:
    return {str(name): name for name in frame.columns}


def _age_columns(table: BinnedData, frame: pd.DataFrame) -> tuple[ColumnName, ...]:
    """Return the frame's column of u, or else its columns of t and s, or else none."""
    if table.grid.u is None:
        return ()
    columns = _columns_by_text(frame)
    names = table.names
    # The time scale may be called "time" while its column is "stop".
    s_column = table.roles.get("columns", {}).get("s", names["s"])
    for wanted in [names["u"]], [names["t"], s_column], ["u"]:
        if all(name in columns for name in wanted):
            return tuple(columns[name] for name in wanted)
    return ()


def _completed_age_columns(table: BinnedData, frame: pd.DataFrame) -> tuple[ColumnName, ...]:
    """Return the frame's columns that give an age which was fitted in completed years, if any."""
    # In a later state of several, u is the time of the move into it, and age is a covariate.
    if "completed_covariate" in table.roles:
        name = table.roles["completed_covariate"]
        return (name,) if name in frame.columns else ()
    if table.roles.get("ages") == "completed":
        return _age_columns(table, frame)
    return ()


def with_exact_ages(table: BinnedData, frame: MaybeFrame) -> MaybeFrame:
    """Add half a year to a frame's ages, if the fit's were completed years and these are whole.

    Every frame from a user must pass here once, and only once. Anything else is returned as it is.
    """
    if not isinstance(frame, pd.DataFrame):
        return frame
    columns = _completed_age_columns(table, frame)
    if not columns:
        return frame
    has_fraction = with_fractions(frame, *columns)
    if not has_fraction.any():
        return cast(MaybeFrame, at_mid_year(frame, *columns))
    warn(
        f"The fit's ages were completed years, but {columns[0]!r} has fractions in "
        f"{rows_at_fault(frame, has_fraction)}, so all of this frame's ages are taken as exact.",
        DataWarning,
    )
    return frame


def people_of(
    table: BinnedData, frame: pd.DataFrame, weights: ColumnName | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the rows of a population that stand for somebody, and their weights.

    If the frame has the fit's column of ``id``, those are each person's first rows. The column of
    ``weights`` is by default the fit's, if the frame has it. Rows of weight 0 are left out.
    """
    columns = _columns_by_text(require_frame(frame, "population"))
    fitted_columns = table.roles.get("columns", {})
    by_role = {role: columns[name] for role, name in fitted_columns.items() if name in columns}
    if "id" in by_role:
        times = [numbers(frame, by_role[role], role) for role in ("entry", "s") if role in by_role]
        frame = frame[_is_first_row(frame, by_role["id"], times[0] if times else None)]

    if weights is None:
        weights = by_role.get("weights")
    weight = np.ones(len(frame)) if weights is None else numbers(frame, weights, "weights")
    is_faulty = ~(weight >= 0)
    if is_faulty.any():
        raise DataError(
            f"Column {weights!r} is negative or missing in {rows_at_fault(frame, is_faulty)}. "
            "Weights must be 0 or more."
        )
    if not weight.any():
        raise DataError(f"The population is empty: every weight in column {weights!r} is 0.")
    if weight.all():
        return frame, weight
    return frame[weight > 0], weight[weight > 0]


def _is_first_row(frame: pd.DataFrame, id: ColumnName, times: np.ndarray | None) -> np.ndarray:
    """Mark each person's earliest row, by the ``times`` or else by the frame's order.

    Rows that are equally early are copies of a person, as in a bootstrap, and all count.
    """
    person, _ = labelled(frame, id, "id", len(frame))
    if (person < 0).any():
        raise DataError(
            f"Column {id!r} is missing in {rows_at_fault(frame, person < 0)}. Fill it in, or leave "
            "the column out to count every row."
        )
    person_count = person.max() + 1
    if times is None and person_count < len(frame):
        warn(
            f"The population repeats values of {id!r} but has no times, so only the top row of "
            "each counts. Keep the fit's column of entry, or leave out the id to count every row.",
            DataWarning,
        )
    order = np.arange(len(frame)) if times is None else np.nan_to_num(times, nan=np.inf)
    earliest = np.full(person_count, np.inf)
    np.minimum.at(earliest, person, order)
    return order == earliest[person]


def ages_of(hazards: HazardDraws, frame: pd.DataFrame) -> np.ndarray | None:
    """Return each row's u, or None if the fit has one time scale.

    It comes from the same columns as in ``prepare``, or from one called "u".
    """
    bins = hazards.table.grid.u
    if bins is None:
        return None
    age_name = hazards.table.names["u"]
    columns = _age_columns(hazards.table, frame)
    if not columns:
        raise DataError(
            f"The frame needs each row's {age_name!r}: in the columns that were fitted, "
            f"or in one called 'u'. Its columns are {listing(frame.columns, 30)}."
        )
    if len(columns) == 2:
        t, s = columns
        ages = origins(frame, t, s, {"t": numbers(frame, t, "t"), "s": numbers(frame, s, "s")})
    else:
        ages = numbers(frame, columns[0], "u")
    if np.isnan(ages).any():
        raise DataError(f"{age_name!r} is missing in {rows_at_fault(frame, np.isnan(ages))}.")
    is_outside = ~within(ages, bins)
    if is_outside.any():
        raise DataError(
            f"{age_name!r} is outside the basis, which spans {bins.low:g} to {bins.high:g}, in "
            f"{rows_at_fault(frame, is_outside)}. Leave those rows out, or widen u_range."
        )
    return np.clip(ages, bins.low, bins.high)


def groups_or_first(groups: Groups, frame: pd.DataFrame) -> np.ndarray:
    """Return each row's position among the groups, which is 0 if the frame has no by= column."""
    group_of_row = groups_of(groups, frame)
    return np.zeros(len(frame), dtype=np.intp) if group_of_row is None else group_of_row


def groups_of(groups: Groups, frame: pd.DataFrame) -> np.ndarray | None:
    """Return each row's position among the groups, or None if the frame has no by= column."""
    columns = _columns_by_text(frame)
    present = [columns[name] for name in groups.columns if name in columns]
    if not present:
        return None
    if len(present) < len(groups.columns):
        raise DataError(f"frame needs all of the columns {listing(groups.columns)}, or none.")
    coded = [labelled(frame, name, "by", MAX_GROUPS) for name in present]
    codes_by_column = [codes for codes, _ in coded]
    labels_by_column = [labels for _, labels in coded]
    for name, codes in zip(present, codes_by_column, strict=True):
        if (codes < 0).any():
            raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, codes < 0)}.")

    # Each distinct combination of the columns' values is looked up once.
    combinations, combination_of_row = np.unique(
        np.column_stack(codes_by_column), axis=0, return_inverse=True
    )
    positions = []
    for combination in combinations:
        key = tuple(labels[k] for labels, k in zip(labels_by_column, combination, strict=True))
        positions.append(groups.keys.index(key) if key in groups.keys else -1)
    group = np.array(positions)[combination_of_row.ravel()]
    if (group < 0).any():
        raise DataError(
            f"No group was fitted for {listing(present)} in {rows_at_fault(frame, group < 0)}. The "
            f"groups are {listing(groups.labels)}."
        )
    return group
