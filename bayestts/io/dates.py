"""`from_dates`: dates of birth, origin, entry and exit as time scales.

``days`` reads each column of dates as a number of days. This module subtracts them.
"""

import datetime
import re

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from .columns import plain, require_frame, rows_at_fault
from .days import DATE_FORMATS, day_numbers
from .names import find_column
from .notes import Note, earlier_report, noted

# The mean length of a year, with one leap year in four.
DAYS_PER_YEAR = 365.25
# In each pair, the first date cannot be the later one. Entry may come before the origin.
_EARLIER_AND_LATER = (
    ("birth", "origin"),
    ("birth", "entry"),
    ("origin", "exit"),
    ("entry", "exit"),
)


def from_dates(
    frame: pd.DataFrame,
    *,
    origin: ColumnName,
    exit: ColumnName,
    birth: ColumnName | None = None,
    entry: ColumnName | None = None,
    last_seen: ColumnName | datetime.date | None = None,
    date_format: str | None = None,
    prefix: str = "",
) -> pd.DataFrame:
    """Compute ages and follow-up times from columns of dates, in years of 365.25 days.

    Dates may be datetimes, or text such as ``2024-01-31``, ``31 Jan 2024`` and ``31/01/2024``.

    Parameters
    ----------
    frame : DataFrame
        A row per person. It is not changed.
    origin : column
        The date from which time is counted, such as that of diagnosis.
    exit : column
        The date of the event or of censoring.
    birth : column, optional
        The date of birth, which gives the age at the origin.
    entry : column, optional
        The date of late entry.
    last_seen : column or date, optional
        When follow-up ends for people whose ``exit`` is blank. Give it if ``exit`` is a date of
        death, which the living do not have.
    date_format : {"dmy", "mdy", "excel", "excel1904", "sas", "stata"}, optional
        The order of day and month, which is needed for a column that can be read both ways, or the
        program whose day numbers the columns hold. ``"excel"`` follows a workbook's own epoch.
    prefix : str, optional
        Text to put before the new columns' names, if the frame has such columns already.

    Returns
    -------
    DataFrame
        A copy of the frame with ``years`` (origin to exit) and, if their dates are given, ``age``
        (birth to origin) and ``entry_years`` (origin to entry). A missing date gives a missing
        time. Entry before the origin becomes 0, and is counted in ``attrs["report"]``. With
        ``last_seen``, the column ``exited`` is true where ``exit`` has a date.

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
    # These dicts are by role, which is the name of the argument.
    given = {"origin": origin, "exit": exit}
    if birth is not None:
        given["birth"] = birth
    if entry is not None:
        given["entry"] = entry
    names = {role: find_column(frame, name, role) for role, name in given.items()}
    days = {role: column_days(frame, name, date_format) for role, name in names.items()}

    exited = ~np.isnan(days["exit"])
    _check_order(frame, names, days)
    if last_seen is not None:
        end_of_follow_up = _last_seen_days(frame, last_seen, date_format, days["exit"])
        days["exit"] = np.where(exited, days["exit"], end_of_follow_up)
        # Any exit that is out of order now is the last_seen of someone without a date of exit.
        _check_order(frame, names | {"exit": f"last_seen={plain(last_seen)}"}, days)

    new_columns, notes = _time_scales(days)
    if last_seen is not None:
        new_columns["exited"] = exited
        reason = f"no date in {names['exit']!r}: followed until {plain(last_seen)!r}"
        notes += noted(reason, "adjusted", (~exited & ~np.isnan(days["exit"])).sum())
    new_columns = {f"{prefix}{name}": values for name, values in new_columns.items()}
    for name in new_columns:
        if name in frame.columns:
            raise DataError(
                f"There is a column {name!r} already. Drop or rename it, or pass a prefix such "
                "as prefix='exact_' for the new columns."
            )
    result = frame.assign(**new_columns)
    result.attrs = {**frame.attrs, "report": [*earlier_report(frame), *notes]}
    return result


def column_days(frame: pd.DataFrame, name: ColumnName, date_format: str | None) -> np.ndarray:
    """A column as days since 1970, by the epoch and the unit that its file declared."""
    unit = frame.attrs.get("date_units", {}).get(name)
    return day_numbers(frame[name], _with_workbook_epoch(frame, date_format), unit)


def _with_workbook_epoch(frame: pd.DataFrame, date_format: str | None) -> str | None:
    """``date_format``, with "excel" corrected if the frame's workbook counts from 1904."""
    if date_format == "excel" and frame.attrs.get("excel_epoch") == 1904:
        return "excel1904"
    return date_format


def _last_seen_days(
    frame: pd.DataFrame,
    last_seen: ColumnName | datetime.date,
    date_format: str | None,
    exit_days: np.ndarray,
) -> np.ndarray:
    """The end of follow-up as days since 1970: one for each row, or a single one for everybody."""
    if not _is_one_date(last_seen, frame):
        return column_days(frame, find_column(frame, last_seen, "last_seen"), date_format)
    date = pd.Series([last_seen], name="last_seen")
    end = day_numbers(date, _with_workbook_epoch(frame, date_format))
    exits_later = exit_days > end
    if exits_later.any():
        warn(
            f"The date of exit is after last_seen in {rows_at_fault(frame, exits_later)}. Events "
            "that count after everyone else's follow-up has ended overstate the risk: censor them "
            "too.",
            DataWarning,
        )
    return end


def _is_one_date(last_seen: ColumnName | datetime.date, frame: pd.DataFrame) -> bool:
    """Whether ``last_seen`` is a date. Text is one if it starts with a digit and is no column."""
    if isinstance(last_seen, str):
        return last_seen not in frame.columns and re.match(r"\d", last_seen) is not None
    return isinstance(last_seen, datetime.date)


def _check_order(
    frame: pd.DataFrame, names: dict[str, ColumnName], days: dict[str, np.ndarray]
) -> None:
    """Refuse dates that come in an impossible order. Both dicts are by role."""
    for earlier, later in _EARLIER_AND_LATER:
        if earlier not in days or later not in days:
            continue
        is_reversed = days[later] < days[earlier]
        if is_reversed.any():
            raise DataError(
                f"The date of {later} ({names[later]!r}) comes before that of {earlier} "
                f"({names[earlier]!r}) in {rows_at_fault(frame, is_reversed)}. Correct or remove "
                "those rows, and check that day and month are not swapped."
            )


def _time_scales(days: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Note]]:
    """The new columns in years, from the days by role; and a note on entries before the origin."""
    scales = {}
    notes = []
    if "birth" in days:
        scales["age"] = (days["origin"] - days["birth"]) / DAYS_PER_YEAR
    scales["years"] = (days["exit"] - days["origin"]) / DAYS_PER_YEAR
    if "entry" in days:
        delay = days["entry"] - days["origin"]
        scales["entry_years"] = np.maximum(delay, 0) / DAYS_PER_YEAR
        notes = noted("entry before the origin: at risk from 0", "adjusted", (delay < 0).sum())
    return scales, notes
