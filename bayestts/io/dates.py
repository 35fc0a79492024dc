"""Dates of birth, origin, entry and exit as time scales."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._errors import DataError, DataWarning, warn
from .columns import plain, require_frame, rows_at_fault
from .days import DATE_FORMATS, day_numbers
from .names import find_column
from .notes import earlier_report, noted

DAYS_PER_YEAR = 365.25


def from_dates(
    frame: pd.DataFrame,
    *,
    origin: Any,
    exit: Any,
    birth: Any = None,
    entry: Any = None,
    last_seen: Any = None,
    date_format: str | None = None,
    prefix: str = "",
) -> pd.DataFrame:
    """Add the time scales that dates define, in years of 365.25 days.

    Parameters
    ----------
    frame : DataFrame
        A row per person. It is not changed.
    origin, exit : column names
        The dates of the origin (diagnosis) and of the event or censoring. Dates may be
        datetimes, or text such as ``2024-01-31``, ``31 Jan 2024`` and ``31/01/2024``.
    birth, entry : column names, optional
        The dates of birth and of late entry.
    last_seen : column name or date, optional
        Where ``exit`` is a date of death that is blank for the living: when their follow-up ends.
    date_format : {"dmy", "mdy", "excel", "excel1904", "sas", "stata"}, optional
        The order of day and month, needed for a column in which both fit; or the program whose
        day numbers the columns hold. ``"excel"`` follows a workbook's own epoch.
    prefix : str
        Put before the new columns' names, where the frame has such columns already.

    Returns
    -------
    DataFrame
        A copy with ``years`` (origin to exit), and as far as their dates are given ``age``
        (birth to origin) and ``entry_years`` (origin to entry). A missing date gives a missing
        time. Entry before the origin becomes 0, and is counted in ``attrs["report"]``.
        With ``last_seen``, the column ``exited`` is true where ``exit`` has a date.

    Examples
    --------
    >>> one = pd.DataFrame({"born": ["1950-03-01"], "ill": ["2010-03-01"], "end": ["2014-03-01"]})
    >>> bt.from_dates(one, birth="born", origin="ill", exit="end")[["age", "years"]]
        age  years
    0  60.0    4.0
    """
    require_frame(frame)
    if date_format is not None:
        one_of(date_format, "date_format", DATE_FORMATS)
    given = {"origin": origin, "exit": exit}
    given |= {role: n for role, n in (("birth", birth), ("entry", entry)) if n is not None}
    names = {role: find_column(frame, name, role) for role, name in given.items()}
    days = {role: column_days(frame, name, date_format) for role, name in names.items()}
    exited = ~np.isnan(days["exit"])
    if last_seen is not None:
        end = _last_seen(frame, last_seen, date_format, days["exit"])
        days["exit"] = np.where(exited, days["exit"], end)
    for first, second in (("birth", "origin"), ("origin", "exit"), ("entry", "exit")):
        if first in days and (wrong := days[second] < days[first]).any():
            raise DataError(
                f"The date of {second} ({names[second]!r}) comes before that of {first} "
                f"({names[first]!r}) in {rows_at_fault(frame, wrong)}. Correct or remove those "
                "rows, and check that day and month are not swapped."
            )

    spans, notes = {}, []
    if "birth" in days:
        spans["age"] = days["origin"] - days["birth"]
    spans["years"] = days["exit"] - days["origin"]
    if "entry" in days:
        delay = days["entry"] - days["origin"]
        spans["entry_years"] = np.maximum(delay, 0)
        notes = noted("entry before the origin: at risk from 0", "adjusted", (delay < 0).sum())
    added = {f"{prefix}{name}": span / DAYS_PER_YEAR for name, span in spans.items()}
    if last_seen is not None:
        added[f"{prefix}exited"] = exited
        reason = f"no date in {names['exit']!r}: followed until {plain(last_seen)!r}"
        notes += noted(reason, "adjusted", (~exited & ~np.isnan(days["exit"])).sum())
    if taken := [name for name in added if name in frame.columns]:
        raise DataError(
            f"There is a column {taken[0]!r} already. Drop or rename it, or pass a prefix such "
            "as prefix='exact_' for the new columns."
        )
    result = frame.assign(**added)
    result.attrs = {**frame.attrs, "report": [*earlier_report(frame), *notes]}
    return result


def column_days(frame: pd.DataFrame, name: Any, date_format: str | None) -> np.ndarray:
    """A column's ``day_numbers``, by the epoch and the unit that its file declared."""
    unit = frame.attrs.get("date_units", {}).get(name)
    return day_numbers(frame[name], _own_format(frame, date_format), unit)


def _own_format(frame: pd.DataFrame, date_format: str | None) -> str | None:
    from_1904 = date_format == "excel" and frame.attrs.get("excel_epoch") == 1904
    return "excel1904" if from_1904 else date_format


def _last_seen(
    frame: pd.DataFrame, given: Any, date_format: str | None, exit: np.ndarray
) -> np.ndarray:
    """The days of a column, or of one date for everybody."""
    written = isinstance(given, str) and given not in frame.columns and re.match(r"\d", given)
    if not written and not isinstance(given, datetime.date):
        return column_days(frame, find_column(frame, given, "last_seen"), date_format)
    end = day_numbers(pd.Series([given], name="last_seen"), _own_format(frame, date_format))
    if (later := exit > end).any():
        warn(
            f"The date of exit is after last_seen in {rows_at_fault(frame, later)}. Events that "
            "count after everyone else's follow-up has ended overstate the risk: censor them too.",
            DataWarning,
        )
    return end
