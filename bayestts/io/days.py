"""A column of dates, however they are written, as days since 1 January 1970.

Each distinct value is read by ``pd.to_datetime`` with a fixed list of formats, and pandas is never
left to guess one. 01/02/2024 fits two formats, so it is read both ways. The order of day and month
is then the one that fits the whole column, and a column that both fit is refused.
"""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .columns import plain, rows_at_fault

# The date that each program's day 0 stands for.
_EPOCHS = {
    "excel": "1899-12-30",
    "excel1904": "1904-01-01",
    "sas": "1960-01-01",
    "stata": "1960-01-01",
}
_ORDERS = ("dmy", "mdy")
DATE_FORMATS = (*_ORDERS, *_EPOCHS)

# The formats that fit in only one way, for a date whose three fields are parted by single spaces.
_CERTAIN_FORMATS = (
    "%Y %m %d",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%Y %b %d",
    "%Y %B %d",
    "%Y %d %b",
    "%Y %d %B",
)
# The years of real dates. Registries write years such as 9999 for "unknown" or "not yet".
_YEARS = range(1750, 2200)
# A column of nothing but such numbers looks like calendar years. As days, they span half a year.
_LIKELY_YEARS = range(1900, 2100)

_NUMBER = re.compile(r"-?\d+(\.\d*)?")
_TIME_OF_DAY = re.compile(r"(?<=\d)[t\s:,]+\d{1,2}:\d\d.*")
# A field of a date is a number, less the ending of "1st" or "2nd", or else a word.
_FIELD = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([a-z]+)")


@dataclass(frozen=True)
class _DistinctValues:
    """The different values of a column, which are all that has to be read.

    Row i of ``column`` holds ``values[codes[i]]``, or is missing if its code is -1.
    """

    column: pd.Series
    codes: np.ndarray
    values: pd.Index

    def refusal(self, where: np.ndarray, problem: str) -> DataError:
        """The error about the first value in a mask. ``problem`` completes its sentence."""
        first = np.argmax(where)
        return DataError(
            f"Column {self.column.name!r} has {plain(self.values[first])!r} in "
            f"{rows_at_fault(self.column, self.codes == first)}, {problem}"
        )


@dataclass(frozen=True)
class _Readings:
    """Each distinct value as days since 1970, in three ways; NaN where it does not fit one.

    ``certain`` is for the values that leave no doubt, such as 2024-01-31, 31 Jan 2024 or a day
    number. The others are numbers that end in the year, and are read with the day or month first.
    """

    certain: np.ndarray
    day_first: np.ndarray
    month_first: np.ndarray

    def in_order(self, order: str) -> np.ndarray:
        """The days of all values, if those that end in the year are "dmy" or "mdy"."""
        year_last = self.day_first if order == "dmy" else self.month_first
        return np.where(np.isnan(self.certain), year_last, self.certain)

    @property
    def is_date(self) -> np.ndarray:
        """Whether each value fits in any way."""
        return ~(np.isnan(self.certain) & np.isnan(self.day_first) & np.isnan(self.month_first))


def day_numbers(values: pd.Series, date_format: str | None, unit: str | None = None) -> np.ndarray:
    """The calendar day of each value, NaN where it is missing. Times of day are ignored.

    ``date_format`` is that of `from_dates`. ``unit`` is what a Stata, SAS or SPSS file said that a
    column counts, if the reader left it as numbers.
    """
    if values.dtype.kind in "iuf":
        if unit is None:
            _warn_if_calendar_years(values, date_format)
        else:
            values = _first_days_of_years(values, unit)
    if values.dtype.kind == "M":
        values = values.dt.date
    codes, uniques = pd.factorize(values.astype(object))
    distinct = _DistinctValues(values, codes, uniques)

    texts = [_as_text(value) for value in uniques]
    readings = _read(texts, date_format)
    is_blank = np.array([not text for text in texts], dtype=bool)
    is_faulty = ~readings.is_date & ~is_blank
    if is_faulty.any():
        raise distinct.refusal(is_faulty, _why_no_date(texts[np.argmax(is_faulty)], date_format))
    order = _order_of_day_and_month(readings, distinct, date_format)
    _refuse_half_converted(readings, distinct)
    return np.append(readings.in_order(order), np.nan)[codes]  # the code -1 takes the NaN


def _warn_if_calendar_years(numbers: pd.Series, date_format: str | None) -> None:
    known = numbers.dropna()
    if date_format in _EPOCHS and len(known) and known.isin(_LIKELY_YEARS).all():
        warn(
            f"Column {numbers.name!r} is read as day numbers, but looks like calendar years. If "
            "it is, subtract the columns yourself.",
            DataWarning,
        )


def _first_days_of_years(numbers: pd.Series, unit: str) -> pd.Series:
    """Calendar years as their 1 January. Any other unit was left as numbers for being no date."""
    if unit != "year":
        raise DataError(
            f"Column {numbers.name!r} counts {unit}s that the calendar does not have. Set any "
            "codes to missing, and save it as ordinary dates."
        )
    return numbers.map({year: f"{year:.0f}-01-01" for year in numbers.dropna().unique()})


def _as_text(value: Hashable) -> str:
    """A value of any type as text in lower case, with ASCII for full-width digits."""
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month}-{value.day}"
    return unicodedata.normalize("NFKC", str(plain(value))).strip().casefold()


def _fields(text: str) -> list[str]:
    """The numbers and words of a date, less its punctuation and any time of day."""
    date = _TIME_OF_DAY.sub("", text)
    fields = [number + word for number, word in _FIELD.findall(date)]  # one of the two is empty
    return ["sep" if field == "sept" else field for field in fields]


def _read(texts: list[str], date_format: str | None) -> _Readings:
    """Read each text in every way that ``date_format`` allows."""
    # Only a text of the right shape goes to pandas, which under any format reads "today" as a
    # date. The others are None.
    spaced = [" ".join(fields) if len(fields) == 3 else None for fields in map(_fields, texts)]
    compact = [text if re.fullmatch(r"\d{8}", text) else None for text in texts]

    certain = _parsed(spaced, _CERTAIN_FORMATS)
    day_first = _parsed(spaced, ["%d %m %Y"])
    month_first = _parsed(spaced, ["%m %d %Y"])
    # No text is of two shapes, so fmax, which ignores NaN, only fills in gaps.
    certain = np.fmax(certain, _parsed(compact, ["%Y%m%d"]))
    if date_format in _ORDERS:  # 31012024 is a date only on the user's word
        day_first = np.fmax(day_first, _parsed(compact, ["%d%m%Y"]))
        month_first = np.fmax(month_first, _parsed(compact, ["%m%d%Y"]))
    if date_format in _EPOCHS:
        certain = np.fmax(certain, _counted_from(_EPOCHS[date_format], texts))
    return _Readings(certain=certain, day_first=day_first, month_first=month_first)


def _parsed(texts: Sequence[str | None], formats: Sequence[str]) -> np.ndarray:
    """Days since 1970 by the first format that fits each text, and NaN if none does."""
    candidates = np.array(texts, dtype=object)
    days = np.full(len(texts), np.nan)
    for pattern in formats:
        unread = np.isnan(days) & pd.notna(candidates)
        dates = pd.to_datetime(candidates[unread], format=pattern, errors="coerce")
        days[unread] = _since_1970(dates.to_numpy())
    return _in_real_years(days)


def _counted_from(epoch: str, texts: Sequence[str]) -> np.ndarray:
    """Day numbers as days since 1970, and NaN for other texts. A fraction is a time of day."""
    counts = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in texts])
    return _in_real_years(np.floor(counts) + _since_1970(epoch))


def _since_1970(dates: np.ndarray | str) -> np.ndarray:
    """Datetimes of any resolution, or one ISO date, as days in floats. NaT becomes NaN."""
    elapsed = np.asarray(dates).astype("datetime64[D]") - np.datetime64("1970-01-01")
    return elapsed / np.timedelta64(1, "D")


def _in_real_years(days: np.ndarray) -> np.ndarray:
    """The days, with NaN for those outside the years that real dates have."""
    start = _since_1970(f"{_YEARS.start}-01-01")
    stop = _since_1970(f"{_YEARS.stop}-01-01")
    return np.where((days >= start) & (days < stop), days, np.nan)


def _why_no_date(text: str, date_format: str | None) -> str:
    """Why no format fits a text, and the remedy, as the end of a sentence."""
    not_in_calendar = "which is not in the calendar. Correct it or set it to missing."
    if _NUMBER.fullmatch(text):
        if date_format in _EPOCHS:
            return not_in_calendar
        is_compact = len(text) == 8 and text.isdigit()
        starts_with_year = is_compact and int(text[:4]) in _YEARS and int(text[4:6]) <= 12
        if starts_with_year or (is_compact and date_format in _ORDERS):
            return not_in_calendar
        return (
            "a number. If it counts days, say whose: date_format='excel', 'sas' or 'stata'. If "
            "it is a calendar year, subtract the columns yourself; if a code, set it to missing."
        )

    fields = _fields(text)
    numbers = [field for field in fields if field.isdigit()]
    month_names = {name.casefold() for name in (*calendar.month_name, *calendar.month_abbr)}
    has_other_word = any(not field.isdigit() and field not in month_names for field in fields)
    if len(fields) != 3 or len(numbers) < 2 or has_other_word:
        return "which is not a complete date. Write it like 2024-01-31, or set it to missing."
    years = [int(number) for number in (numbers[0], numbers[-1]) if len(number) == 4]
    if not years:
        return (
            "whose year does not have four digits, so its century is unknown. Save the dates "
            "again like 2024-01-31."
        )
    if years[0] not in _YEARS:
        return (
            f"in the year {years[0]}. Correct it; if it is a code for 'unknown' or 'not yet', "
            "give the end of follow-up or set it to missing."
        )
    return not_in_calendar


def _order_of_day_and_month(
    readings: _Readings, distinct: _DistinctValues, date_format: str | None
) -> str:
    """The order, "dmy" or "mdy", that fits every date. If both do, they must give the same days."""
    misfits = {order: readings.is_date & np.isnan(readings.in_order(order)) for order in _ORDERS}
    if date_format in _ORDERS:
        if misfits[date_format].any():
            problem = f"which is no date in the order date_format={date_format!r}."
            raise distinct.refusal(misfits[date_format], problem)
        return date_format

    if misfits["dmy"].any() and misfits["mdy"].any():
        day_first_example = distinct.values[np.argmax(misfits["mdy"])]
        raise distinct.refusal(
            misfits["dmy"],
            f"with the month first, and {day_first_example!r} with the day first. Write all "
            "dates the same way.",
        )
    if misfits["dmy"].any():
        return "mdy"
    if misfits["mdy"].any():
        return "dmy"
    orders_differ = readings.is_date & (readings.in_order("dmy") != readings.in_order("mdy"))
    if orders_differ.any():
        raise distinct.refusal(
            orders_differ,
            "and no date that tells whether the day or the month comes first. Say which, with "
            "date_format='dmy' or date_format='mdy'.",
        )
    return "dmy"


def _refuse_half_converted(readings: _Readings, distinct: _DistinctValues) -> None:
    """Refuse a column that a spreadsheet of the other convention has partly converted.

    An American spreadsheet turns a European's 02/01/2024 into 1 February, but leaves 25/01/2024 as
    text. So every date that is still text has a day over 12, and no converted one has.
    """
    fits_day_first = ~np.isnan(readings.day_first)
    fits_month_first = ~np.isnan(readings.month_first)
    if not (fits_day_first | fits_month_first).any() or (fits_day_first & fits_month_first).any():
        return
    converted = pd.DatetimeIndex(readings.certain.astype("datetime64[D]"))
    if (converted.day > 12).any():
        return
    may_be_swapped = converted.notna() & (converted.day != converted.month)
    if may_be_swapped.any():
        raise distinct.refusal(
            may_be_swapped,
            "among dates that end in the year and whose day is over 12. A spreadsheet probably "
            "converted some and swapped their day and month. Import the column again as text.",
        )
