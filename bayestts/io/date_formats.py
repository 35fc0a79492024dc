"""Numbers that a Stata, SAS or SPSS display format marks as dates.

These packages store a date as a count of days, seconds or other units since a fixed day. Only the
column's display format, such as ``%td`` or ``DATE9.``, says that it is a date and in which unit.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd

Package = Literal["stata", "sas", "spss"]

# The unit of a column, by package and by a regular expression for the start of its format.
# "clock" is a time of day without a date.
_UNITS: dict[Package, dict[str, str]] = {
    "stata": {
        r"%-?t?d": "day",
        r"%-?t[cC]": "millisecond",
        r"%-?tw": "week",
        r"%-?tm": "month",
        r"%-?tq": "quarter",
        r"%-?th": "half-year",
        r"%-?ty": "year",
        r"%-?tb": "business day",
    },
    "sas": {
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
        r"|(E|B|IS)8601D[TNZX])(?![A-Z_])": "second",
        r"(TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM)(?![A-Z_])": "clock",
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|MONNAME"
        r"|WEEKDAT[EX]|WORDDAT[EX]|NLDATE[A-Z]*|EURDF(D[DE]|MY|WDX|WKX)|(E|B|IS)8601DA|NENGO"
        r"|MINGUO)(?![A-Z_])": "day",
    },
    "spss": {
        r"DATETIME|YMDHMS": "second",
        r"D?TIME": "clock",
        r"[AEJS]?DATE|MOYR|QYR|WKYR": "day",
    },
}
# The day that each package counts from.
_EPOCHS: dict[Package, str] = {"stata": "1960-01-01", "sas": "1960-01-01", "spss": "1582-10-14"}
_MONTHS_PER_UNIT = {"month": 1, "quarter": 3, "half-year": 6}
# The units that are longer than a day. Each value is read as its first day.
PERIODS = ("week", *_MONTHS_PER_UNIT)
# These stay numbers: a year is as often a covariate, and a business calendar is in another file.
KEPT_AS_NUMBERS = ("year", "business day")

# Stata's years have 52 weeks, of which the last is longer.
_WEEKS_PER_YEAR = 52
_MILLISECONDS_PER_SECOND = 1e3
_MILLISECONDS_PER_DAY = 864e5
# Counts are clipped to these, which lie beyond the year 9999 but cannot overflow a datetime64.
_MOST_PERIODS = 1e6
_MOST_MILLISECONDS = 1e15


def date_unit(package: Package, display_format: str | None) -> str | None:
    """The unit of a column with this display format, or None if it is no date."""
    if display_format is None:
        return None
    if package != "stata":  # only Stata's formats depend on their case
        display_format = display_format.upper()
    for start, unit in _UNITS[package].items():
        if re.match(start, display_format):
            return unit
    return None


def as_dates(values: pd.Series, package: Package, unit: str) -> pd.Series | None:
    """Stored numbers as dates, datetimes or times of day, whichever their unit resolves.

    It gives None if a value lies outside the years 1 to 9999, as when the format is the wrong one.
    """
    moments = _moments(values.fillna(0).to_numpy(dtype=float), package, unit)
    if ((moments < np.datetime64("0001")) | (moments >= np.datetime64("10000"))).any():
        return None
    datetimes = pd.Series(moments.astype("datetime64[us]"), values.index).mask(values.isna())
    if unit in ("second", "millisecond"):
        return datetimes
    if unit == "clock":
        return datetimes.dt.time.mask(values.isna())
    return datetimes.dt.date.mask(values.isna())


def _moments(counts: np.ndarray, package: Package, unit: str) -> np.ndarray:
    """The datetime64 at which each count of units since the package's epoch starts."""
    epoch = np.datetime64(_EPOCHS[package])
    if unit in _MONTHS_PER_UNIT:
        months = (counts // 1 * _MONTHS_PER_UNIT[unit]).clip(-_MOST_PERIODS, _MOST_PERIODS)
        return epoch.astype("datetime64[M]") + months.astype("timedelta64[M]")
    if unit == "week":
        years, weeks = np.divmod(counts.clip(-_MOST_PERIODS, _MOST_PERIODS) // 1, _WEEKS_PER_YEAR)
        new_year = epoch.astype("datetime64[Y]") + years.astype("timedelta64[Y]")
        return new_year + (7 * weeks).astype("timedelta64[D]")

    if unit == "millisecond":
        milliseconds = counts
    elif unit == "day" and package != "spss":  # SPSS counts seconds under every format
        milliseconds = counts * _MILLISECONDS_PER_DAY
    else:
        milliseconds = counts * _MILLISECONDS_PER_SECOND
    milliseconds = np.rint(milliseconds).clip(-_MOST_MILLISECONDS, _MOST_MILLISECONDS)
    return epoch + milliseconds.astype("timedelta64[ms]")
