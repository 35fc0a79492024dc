"""Reading a frame's rows as ``Records``: every column that has a role is converted and checked.

A row with a missing value is refused or dropped, as the user chose. Impossible times are always
refused. Inside this file, ``values`` holds the numeric columns by their role in ``Columns``.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._errors import DataError
from .._types import ColumnName
from ..io.columns import Label, as_written, is_single, labelled, numbers, rows_at_fault
from .censoring import (
    BLANK,
    BLANK_ADVICE,
    MAX_STATUS_LABELS,
    CensoredRows,
    censoring_labels,
    is_blank,
    named_labels,
)
from .checked import Records, count_by_status, joined, linked
from .checked import exit_rates as exit_rates
from .checked import paths_of as paths_of
from .columns import Columns
from .covariate_values import settings_frame as settings_frame
from .groups import MAX_GROUPS, check_group_count
from .intervals import end_columns, read_intervals
from .spells import SAME, Neighbours
from .times import ROUNDING

if TYPE_CHECKING:
    import dask.dataframe as dd

_NUMERIC_ROLES = "s", "u", "t", "entry", "weights", "background"
# Beside a label for the censored, a blank status on at most this share of the rows may well mean
# that the status is unknown.
_FEW_BLANKS = 0.25


def read_records(frame: pd.DataFrame, columns: Columns, *, join: bool = True) -> Records:
    """Check the named columns and convert them. The frame is not changed.

    With ``join``, a person's consecutive rows become one, as in ``joined``.
    """
    values = _read_numbers(frame, columns)
    status, labels = _read_status(frame, columns)
    intervals = None
    if columns.right is not None:
        intervals = read_intervals(frame, columns, values.get("entry"), status, labels)
        values["s"] = intervals.right
        status = intervals.status
        labels = intervals.labels
    by = [labelled(frame, name, "by", MAX_GROUPS) for name in columns.by]

    # For each column that is used, a mask of the rows where it is missing.
    roles = [role for role in _NUMERIC_ROLES if role in values]
    gaps = [(getattr(columns, role), np.isnan(values[role])) for role in roles]
    gaps.append((columns.event, status < 0))
    gaps += [(name, codes < 0) for name, (codes, _) in zip(columns.by, by, strict=True)]
    stratum = year = person = None
    if columns.matching is not None:
        stratum, year, life_table_gaps = columns.matching.read(frame)
        gaps += life_table_gaps
    if columns.id is not None:
        person, _ = labelled(frame, columns.id, "id", len(frame))
        gaps.append((columns.id, person < 0))
    if columns.design is not None:
        gaps += columns.design.gaps(frame)

    if columns.missing == "raise":
        _refuse_missing_times_of_the_living(frame, columns, np.isnan(values["s"]), status, labels)
        _refuse_blank_status(frame, columns, status, labels)
    complete, lacking = complete_rows(frame, gaps, columns.missing)
    _refuse_impossible_values(frame, columns, values)
    if columns.weight_unit is not None:
        values["weights"] = values["weights"] / columns.weight_unit

    group, keys = _number_groups(by, complete)
    records = Records(
        s=values["s"],
        status=status,
        position=np.arange(len(frame)),
        u=origins(frame, columns.t, columns.s, values) if "t" in values else values.get("u"),
        entry=values.get("entry"),
        weight=values.get("weights"),
        group=group,
        labels=labels,
        keys=keys,
        lacking=lacking,
        offered=count_by_status(status, labels),
        background=values.get("background"),
        stratum=stratum,
        year=year,
        person=person,
        left=None if intervals is None else intervals.left,
        changed=None if intervals is None else intervals.changed,
    )
    if lacking:
        records = records.take(complete)
    records = _with_links(frame, columns, records)
    return joined(records) if join else records


def _read_numbers(frame: pd.DataFrame, columns: Columns) -> dict[str, np.ndarray]:
    """The numeric columns by role, NaN where missing. The ends of intervals are not among them."""
    if columns.s is None:
        raise DataError("s= must name the column of times since the origin.")
    if end_columns(columns.s, frame)[1] is not None:
        raise DataError(
            "This needs exact times in one column, not intervals. For those, use bt.turnbull or "
            "bt.prepare."
        )
    names = {role: getattr(columns, role) for role in _NUMERIC_ROLES}
    if columns.right is not None:
        del names["s"]
    values = {role: numbers(frame, name, role) for role, name in names.items() if name is not None}

    has_entry_and_exit = "entry" in values and "s" in values
    if has_entry_and_exit and (is_single(frame[columns.entry]) or is_single(frame[columns.s])):
        # Single precision can put an entry just beside the exit that it equals.
        is_at_exit = np.abs(values["entry"] - values["s"]) <= SAME * values["s"]
        values["entry"] = np.where(is_at_exit, values["s"], values["entry"])
    return values


def _read_status(frame: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, list[Label]]:
    """Each row's status as a position among the labels, and those labels.

    A blank is -1, unless ``censored=`` or ``unknown=`` names it: then it has the label ``BLANK``.
    Intervals without a column of the status all have the label "event".
    """
    if columns.event is None:
        if columns.right is None:
            raise DataError("event= must name the column of the status at exit.")
        return np.zeros(len(frame), dtype=np.intp), ["event"]
    status, labels = labelled(frame, columns.event, "event", MAX_STATUS_LABELS)
    named = [*as_list(columns.censored), *as_list(columns.unknown)]
    if any(map(is_blank, named)) and (status < 0).any():
        return np.where(status < 0, len(labels), status), [*labels, BLANK]
    return status, labels


def _refuse_missing_times_of_the_living(
    frame: pd.DataFrame,
    columns: Columns,
    has_no_time: np.ndarray,
    status: np.ndarray,
    labels: list[Label],
) -> None:
    """Refuse times that are missing mostly for the censored, who have no date of death.

    The usual message offers to drop such rows, which here would raise every risk.
    """
    if not has_no_time.any():
        return
    censoring = CensoredRows(columns.event, columns.censored, count_by_status(status, labels))
    lost = censoring.uneven_loss(kept=count_by_status(status[~has_no_time], labels))
    if lost is not None and lost.of_censored > lost.of_events:
        raise DataError(
            f"Column {columns.s!r} is missing in {rows_at_fault(frame, has_no_time)}, above all "
            "for the censored. Give them the time to the end of their follow-up; with dates, "
            "use last_seen= in from_dates."
        )


def _refuse_blank_status(
    frame: pd.DataFrame, columns: Columns, status: np.ndarray, labels: list[Label]
) -> None:
    """Refuse a blank status. It often marks the living, so dropping it is seldom offered."""
    blank = status < 0
    if not blank.any():
        return
    if censoring_labels(labels, columns.censored) and blank.mean() <= _FEW_BLANKS:
        remedy = 'If it means unknown, fill it in or pass missing="drop".'
    else:
        remedy = "Otherwise fill in the values."
    raise DataError(
        f"Column {columns.event!r} is missing in {rows_at_fault(frame, blank)}. {BLANK_ADVICE} "
        f"{remedy}"
    )


def complete_rows(
    frame: pd.DataFrame,
    gaps: Iterable[tuple[ColumnName, np.ndarray]],
    missing: str,
    read_by: str | None = None,
) -> tuple[np.ndarray, dict[str, int]]:
    """A mask of the rows that lack nothing, and by column the number of rows that are lost.

    ``gaps`` pairs each column with a mask of where it is missing. A row that lacks several values
    is counted under the first. If ``missing`` is "raise", any gap is refused. ``read_by`` names the
    function that takes ``missing``, if that is not the one that the user has called.
    """
    to_reader = "" if read_by is None else f" to {read_by},"
    complete = np.ones(len(frame), dtype=bool)
    lacking: dict[str, int] = {}
    for name, gap in gaps:
        if not gap.any():
            continue
        if missing == "raise":
            raise DataError(
                f"Column {name!r} is missing in {rows_at_fault(frame, gap)}. Fill in the values, "
                f'or pass missing="drop"{to_reader} to drop and report those rows.'
            )
        if lost := int((gap & complete).sum()):
            lacking[str(name)] = lost
        complete &= ~gap
    return complete, lacking


def _refuse_impossible_values(
    frame: pd.DataFrame, columns: Columns, values: dict[str, np.ndarray]
) -> None:
    """Refuse any negative number, an exit before its entry, and a t that is less than its s."""
    for role, value in values.items():
        if (value < 0).any():
            raise DataError(
                f"Column {getattr(columns, role)!r} is negative in "
                f"{rows_at_fault(frame, value < 0)}, but {role} cannot be. Correct or remove "
                "those rows, and set codes for 'unknown' to missing."
            )
    s = values["s"]
    if "entry" in values and not columns.may_round_down:
        enters_after_exit = values["entry"] > s * (1 + ROUNDING)
        if enters_after_exit.any():
            raise DataError(
                f"Exit ({columns.s!r}) comes before entry ({columns.entry!r}) in "
                f"{rows_at_fault(frame, enters_after_exit)}. Both must be times since the origin; "
                "correct or remove those rows. If the exits are completed years or months, say "
                "rounding='down'."
            )
    if "t" in values:
        has_negative_u = values["t"] < s * (1 - ROUNDING)
        if has_negative_u.any():
            raise DataError(
                f"Column {columns.t!r} is less than {columns.s!r} in "
                f"{rows_at_fault(frame, has_negative_u)}, so u = t - s would be negative. t is the "
                "value at exit, in the unit of s."
            )


def origins(
    frame: pd.DataFrame, t: ColumnName, s: ColumnName, values: dict[str, np.ndarray]
) -> np.ndarray:
    """u = t - s, from ``values["t"]`` and ``values["s"]``, which the columns ``t`` and ``s`` hold.

    If either was stored in single precision, u is put back on the round number that was meant.
    """
    u = values["t"] - values["s"]
    if is_single(frame[t]) or is_single(frame[s]):
        return as_written(u, values["t"])
    return u


def _number_groups(
    by: list[tuple[np.ndarray, list[Label]]], complete: np.ndarray
) -> tuple[np.ndarray | None, list[tuple[Label, ...]]]:
    """Each row's position among the combinations of labels that occur, and those combinations.

    ``by`` has each column's codes and labels. Only the ``complete`` rows count.
    """
    if not by:
        return None, []
    if len(by) == 1 and complete.all():
        codes, labels = by[0]
        return codes, [(label,) for label in labels]
    combination = np.zeros(int(complete.sum()), dtype=np.intp)
    keys: list[tuple[Label, ...]] = [()]
    for codes, labels in by:
        # Each pair of a combination so far and a label of this column is written as one number.
        combination, pairs = pd.factorize(combination * len(labels) + codes[complete])
        check_group_count(len(pairs))
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    group = np.zeros(len(complete), dtype=np.intp)
    group[complete] = combination
    return group, keys


def _with_links(frame: pd.DataFrame, columns: Columns, records: Records) -> Records:
    """With an ``id``, check each person's rows together, and note which of them are linked."""
    if records.person is None:
        return records
    neighbours = Neighbours.of(records.person, records.entry, records.s)
    _refuse_rows_that_conflict(frame, columns, records, neighbours)
    return linked(records, neighbours)


def _refuse_rows_that_conflict(
    frame: pd.DataFrame, columns: Columns, records: Records, neighbours: Neighbours
) -> None:
    """Refuse rows with the same ``id`` that cannot be one person's."""
    earlier = neighbours.earlier
    later = neighbours.later

    def refuse(is_faulty_pair: np.ndarray, fault: str) -> None:
        is_faulty_pair = is_faulty_pair & neighbours.is_same_person
        if is_faulty_pair.any():
            faulty = np.zeros(len(frame), dtype=bool)
            faulty[records.position[earlier[is_faulty_pair]]] = True
            faulty[records.position[later[is_faulty_pair]]] = True
            raise DataError(
                f"Rows with the same {columns.id!r} {fault}. See {rows_at_fault(frame, faulty)}."
            )

    refuse(
        neighbours.gap < 0,
        "overlap in time. With entry=, each row starts no earlier than the last one ends",
    )
    censoring = censoring_labels(records.labels, columns.censored)
    # If neither the user nor the default says who is censored, that is refused later.
    if censoring or columns.censored is not None:
        is_event = ~np.isin(records.status, [records.labels.index(label) for label in censoring])
        refuse(
            is_event[earlier],
            "go on after an event. A person's follow-up ends with their first event. If these are "
            "stays in several states, use MultiStateModel, or give aalen_johansen initial=",
        )
    if records.u is not None:
        t = records.u + records.s
        refuse(
            np.abs(records.u[later] - records.u[earlier]) > SAME * t[later],
            "differ in u. It is the value at the origin; give that at each row's end as t=",
        )


def require_known_cause(
    frame: "pd.DataFrame | dd.DataFrame", columns: Columns, labels: Iterable[Label]
) -> None:
    """Refuse events that are all of unknown cause. ``labels`` are the statuses that occur."""
    labels = list(labels)
    unknown = named_labels(labels, columns.unknown)
    known_causes = set(labels) - {*unknown, *censoring_labels(labels, columns.censored)}
    if known_causes or not unknown:
        return
    where = ""
    if isinstance(frame, pd.DataFrame):
        status, all_labels = _read_status(frame, columns)
        is_unknown = np.isin(status, [all_labels.index(label) for label in unknown])
        where = f" ({rows_at_fault(frame, is_unknown)})"
    raise DataError(
        f"Every event in column {columns.event!r} is of unknown cause{where}. Some must have "
        "a known one; for the risk of any event, leave out unknown=."
    )
