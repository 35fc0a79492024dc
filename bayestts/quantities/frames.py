"""A user's frame of people as a fit reads it: their ages, groups and weights."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from ..data.binned import BinnedData
from ..data.bins.grid import within
from ..io.columns import labelled, listing, numbers, require_frame, rows_at_fault
from ..records import ages as completed
from ..records.groups import Groups
from ..records.rows import MAX_GROUPS, origins
from ..results.hazard_draws import HazardDraws


def _age_columns(table: BinnedData, frame: pd.DataFrame) -> tuple[Any, ...]:
    """The frame's column of u, or those of t and s; empty if it has neither."""
    known, names = {str(name): name for name in frame.columns}, table.names
    options = [] if table.grid.u is None else [[names["u"]], [names["t"], names["s"]], ["u"]]
    return next((tuple(known[x] for x in own) for own in options if {*own} <= {*known}), ())


def with_exact_ages(table: BinnedData, frame: Any) -> Any:
    """Every frame from a user passes here once, and gains half a year if its ages are completed."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    columns = _age_columns(table, frame) if table.roles.get("ages") == "completed" else ()
    if "completed_covariate" in table.roles:  # after a move, u is its time and age is a covariate
        name = table.roles["completed_covariate"]
        columns = (name,) if name in frame.columns else ()
    if not columns:
        return frame
    if not (faulty := completed.with_fractions(frame, *columns)).any():
        return completed.at_mid_year(frame, *columns)
    warn(
        f"The fit's ages were completed years, but {columns[0]!r} has fractions in "
        f"{rows_at_fault(frame, faulty)}, so all of this frame's ages are taken as exact.",
        DataWarning,
    )
    return frame


def people_of(table: BinnedData, frame: Any, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of a population that stand for somebody, and their weights.

    With the fit's ``id`` those are each person's first. The fit's weights are the default.
    """
    known = {str(name): name for name in require_frame(frame, "population").columns}
    roles = {k: known[x] for k, x in table.roles.get("columns", {}).items() if x in known}
    if "id" in roles:
        times = [numbers(frame, roles[x], x) for x in ("entry", "s") if x in roles]
        frame = frame[_first_rows(frame, roles["id"], times[0] if times else None)]
    weights = roles.get("weights") if weights is None else weights
    weight = np.ones(len(frame)) if weights is None else numbers(frame, weights, "weights")
    if (faulty := ~(weight >= 0)).any():
        raise DataError(
            f"Column {weights!r} is negative or missing in {rows_at_fault(frame, faulty)}. "
            "Weights must be 0 or more."
        )
    if not weight.any():
        raise DataError(f"The population is empty: every weight in column {weights!r} is 0.")
    return (frame, weight) if weight.all() else (frame[weight > 0], weight[weight > 0])


def _first_rows(frame: pd.DataFrame, id: Any, times: np.ndarray | None) -> np.ndarray:
    """Rows that are equally early are copies of a person, as in a bootstrap, and all count."""
    person = labelled(frame, id, "id", len(frame))[0]
    if (person < 0).any():
        raise DataError(
            f"Column {id!r} is missing in {rows_at_fault(frame, person < 0)}. Fill it in, or leave "
            "the column out to count every row."
        )
    if times is None and person.max() + 1 < len(frame):
        warn(
            f"The population repeats values of {id!r} but has no times, so only the top row of "
            "each counts. Keep the fit's column of entry, or leave out the id to count every row.",
            DataWarning,
        )
    times = np.arange(len(frame)) if times is None else np.nan_to_num(times, nan=np.inf)
    earliest = np.full(person.max() + 1, np.inf)
    np.minimum.at(earliest, person, times)
    return times == earliest[person]


def ages_of(hazards: HazardDraws, frame: pd.DataFrame) -> np.ndarray | None:
    """Each row's u, from the same columns as in ``prepare`` or from one called "u"."""
    names, bins = hazards.table.names, hazards.table.grid.u
    if bins is None:
        return None
    if len(columns := _age_columns(hazards.table, frame)) == 2:
        t, s = columns
        ages = origins(frame, t, s, {"t": numbers(frame, t, "t"), "s": numbers(frame, s, "s")})
    elif columns:
        ages = numbers(frame, columns[0], "u")
    else:
        raise DataError(
            f"The frame needs each row's {names['u']!r}: in the columns that were fitted, "
            f"or in one called 'u'. Its columns are {listing(frame.columns, 30)}."
        )
    if np.isnan(ages).any():
        raise DataError(f"{names['u']!r} is missing in {rows_at_fault(frame, np.isnan(ages))}.")
    if (outside := ~within(ages, bins)).any():
        raise DataError(
            f"{names['u']!r} is outside the basis, which spans {bins.low:g} to {bins.high:g}, in "
            f"{rows_at_fault(frame, outside)}. Leave those rows out, or widen u_range."
        )
    return np.clip(ages, bins.low, bins.high)


def groups_of(groups: Groups, frame: pd.DataFrame) -> np.ndarray | None:
    """Each row's position among the groups, or None if the frame does not say."""
    known = {str(name): name for name in frame.columns}
    present = [known[name] for name in groups.columns if name in known]
    if not present:
        return None
    if len(present) < len(groups.columns):
        raise DataError(f"frame needs all of the columns {listing(groups.columns)}, or none.")
    codes, labels = zip(*(labelled(frame, x, "by", MAX_GROUPS) for x in present), strict=True)
    for name, own in zip(present, codes, strict=True):
        if (own < 0).any():
            raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, own < 0)}.")
    seen, kind = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    keys = [tuple(x[code] for x, code in zip(labels, row, strict=True)) for row in seen]
    own = np.array([groups.keys.index(k) if k in groups.keys else -1 for k in keys])[kind.ravel()]
    if (own < 0).any():
        raise DataError(
            f"No group was fitted for {listing(present)} in {rows_at_fault(frame, own < 0)}. The "
            f"groups are {listing(groups.labels)}."
        )
    return own
