"""A population's death rates, from the layouts in which they are published."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._errors import DataError, DataWarning, warn
from ..io.columns import listing, numbers, require_frame, rows_at_fault
from ..io.dates import DAYS_PER_YEAR
from ..io.decoding import as_path
from ..io.files import naming, table_by_line
from ..io.names import name_key
from ..io.notes import Note, earlier_report, noted
from .layouts import DAILY, MAX_STRATA, RATE, SURVIVING, layout_of, strata_among
from .national_rates import national_rates

OLDEST_AGE = 150
YEARS = 1700, 2300
# From this age, tables have gaps because nobody was alive.
SPARSE_AGE = 85
# Eurostat writes ages as Y_LT1, Y1, Y5-9 and Y_GE85, or as "Less than 1 year".
_FROM_BIRTH = re.compile(r"^\s*(?:<|Y_LT|less than|under)\s*\d+", re.IGNORECASE)
_BEFORE_AGE = re.compile(
    r"^\s*(?:Y(?:_GE)?|from |>=|\N{GREATER-THAN OR EQUAL TO})\s*(?=\d)", re.IGNORECASE
)
_PERIOD = r"^\s*(\d{4})\s*(?:[-/\N{EN DASH}]|to)\s*(\d{4}|\d\d)\s*$"


def read_life_table(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    per: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read the general population's death rates by age, calendar year and any strata.

    It knows the Human Mortality Database's rates and life tables, Stata's ``popmort``, popEpi's,
    Eurostat's, the UN's, SEER*Stat's expected rates, and R's rate tables written by
    ``as.data.frame.table``.

    Parameters
    ----------
    path : str, path or DataFrame
        Any file that `read_table` reads. It needs ``age``, ``year``, and ``rate``, ``mx`` or
        ``haz``. Otherwise it takes the probability of surviving a year (``prob``), or that of
        surviving (``px``) or dying (``qx``) before the next age listed, or the survivors ``lx``.
    per : {"year", "day"}, optional
        The unit of time of the rates. By default it is told from their size.
    sheet, header, separator, decimal, encoding, na_values : optional
        As in `read_table`.

    Returns
    -------
    DataFrame
        ``age``, ``year``, ``rate`` (deaths per person-year) and a column for each stratum, such
        as ``sex``. A row holds until the next age and the next year that the table lists.
        ``attrs["report"]`` lists what was skipped, filled in or converted.

    Examples
    --------
    >>> popmort = pd.DataFrame({"_age": [70, 71], "_year": 2010, "prob": [0.98, 0.97]})
    >>> bt.read_life_table(popmort).round(4)
       age  year    rate
    0   70  2010  0.0202
    1   71  2010  0.0305
    """
    if per is not None:
        one_of(per, "per", ("year", "day"))
    options: dict[str, Any] = {"sheet": sheet, "header": header, "separator": separator}
    options |= {"decimal": decimal, "encoding": encoding, "na_values": na_values}
    if isinstance(path, pd.DataFrame):
        if given := [name for name, value in options.items() if value is not None]:
            raise DataError(f"{given[0]}= is for reading a file, but this is a DataFrame.")
        return _life_table(require_frame(path, "The life table"), per)
    frame = table_by_line(path, **options)
    with naming(as_path(path)):
        return _life_table(frame, per)


def _life_table(given: pd.DataFrame, per: str | None) -> pd.DataFrame:
    frame, age, year, value, kind, others = layout_of(given, str(given.attrs.get("title", "")))
    years, moved = _years(frame, year)
    table = pd.DataFrame(
        {"age": _ages(frame, age), "year": years, "rate": _values(frame, value, kind)}, frame.index
    )
    kept = strata_among(years * OLDEST_AGE + table["age"].to_numpy(), frame[others])
    strata = ["sex" if name_key(name) == "sex" else name for name in kept]
    for name, own in zip(kept, strata, strict=True):
        table[own] = frame[name].array
        if (gap := frame[name].isna().to_numpy()).any():
            raise DataError(
                f"The life table's {name!r} is missing in {rows_at_fault(frame, gap)}. Fill it in, "
                "or drop the column if it is not a stratum."
            )
    table, spread = _as_rates(_without_repeats(table, strata), strata, kind)
    table, filled = _without_gaps(table, strata)
    daily = per == "day" or (per is None and _seems_daily(table, value, kind))
    if daily:
        table["rate"] *= DAYS_PER_YEAR
    _refuse_numbered_groups(table, age)
    _warn_if_implausible(table, value)
    unused = [name for name in others if name not in kept]
    adjusted = {
        "overlapping periods: dated at their middle year": moved,
        "probabilities over several years of age: divided by that width": spread,
        "rates per day, made yearly": daily * len(table),
        f"no stratum, as it separates no two rows: {listing(unused)}": bool(unused) * len(table),
    }
    notes = [note for text, rows in adjusted.items() for note in noted(text, "adjusted", rows)]
    table.attrs = {"report": [*earlier_report(given), *filled, *notes]}
    return table


def _leading_numbers(frame: pd.DataFrame, name: Any) -> np.ndarray:
    """The first number of ``110+``, ``1-4``, ``07 years``, ``Y_GE85`` or ``1990-01-01``; and 0 for
    ``<1`` or ``Y_LT1``.
    """
    codes, labels = pd.factorize(frame[name])
    text = pd.Series(labels, dtype=object).astype(str)
    text = text.str.replace(_FROM_BIRTH, "0", regex=True).str.replace(_BEFORE_AGE, "", regex=True)
    first = text.str.extract(r"^[\s\[]*(\d{4}(?=/)|\d+(?:\.\d+)?(?![\d/]))")[0].astype(float)
    values = np.append(first, np.nan)[codes]
    if (unread := np.isnan(values)).any():
        raise DataError(
            f"The life table's {name!r} must be a number, but is "
            f"{listing(frame[name][unread].unique(), 3)} in {rows_at_fault(frame, unread)}."
        )
    return values


def _ages(frame: pd.DataFrame, name: Any) -> np.ndarray:
    ages = _leading_numbers(frame, name)
    years = ages / DAYS_PER_YEAR
    if ages.max() > OLDEST_AGE and np.allclose(years, np.rint(years), rtol=0, atol=0.01):
        ages = np.rint(years)  # R's cut points are in days
    return _whole(frame, name, ages, 0, OLDEST_AGE - 1)


def _years(frame: pd.DataFrame, name: Any) -> tuple[np.ndarray, int]:
    """Each row's year, and how many were moved: periods that overlap stand for their middle."""
    codes, labels = pd.factorize(frame[name])
    periods = pd.Series(labels, dtype=object).astype(str).str.extract(_PERIOD)
    first, last = periods.astype(float).to_numpy().T
    last = np.where(last < 100, first + (last - first) % 100, last)
    overlap = ((first[:, None] < first) & (first < last[:, None])).any()
    shift = np.append(np.nan_to_num((last - first) // 2) * overlap, 0)[codes]
    years = _whole(frame, name, _leading_numbers(frame, name) + shift, *YEARS)
    return years, int(np.count_nonzero(shift))


def _whole(frame: pd.DataFrame, name: Any, values: np.ndarray, low: int, high: int) -> np.ndarray:
    if (faulty := (values % 1 != 0) | (values < low) | (values > high)).any():
        raise DataError(
            f"The life table's {name!r} must be whole years from {low} to {high}, but is "
            f"{listing(np.unique(values[faulty]), 3)} in {rows_at_fault(frame, faulty)}. Give "
            "the start of each interval."
        )
    return values.astype(np.int64)


def _values(frame: pd.DataFrame, name: Any, kind: str) -> np.ndarray:
    values, unbounded = numbers(frame, name, "a rate"), kind in (*RATE, "lx")
    most = np.inf if unbounded else SURVIVING.get(kind, 1.0)
    if (faulty := (values < 0) | (values > most)).any():
        limits = "0 or more" if unbounded else f"between 0 and {most:,.0f}"
        raise DataError(
            f"The life table's {name!r} must be {limits}, but is not in "
            f"{rows_at_fault(frame, faulty)}. Correct those rows; if they are per 1,000, divide."
        )
    return values


def _as_rates(table: pd.DataFrame, strata: list[Any], kind: str) -> tuple[pd.DataFrame, int]:
    """Hazards, NaN where unknown, and how many were spread over several years of age.

    Certain death, which closes a table, says nothing of the hazard. Nor does a probability in the
    last of such groups, which has no end. ``prob`` and SEER's rates are always over one year.
    """
    if kind in RATE:
        return table, 0
    values, lines = table["rate"], table.groupby([*strata, "year"], observed=True)
    if kind == "lx":
        surviving = lines["rate"].shift(-1) / values
        if (surviving > 1).any():
            raise DataError("The life table's survivors, lx, rise with age. Give its qx or mx.")
    else:
        surviving = 1 - values if kind == "qx" else values / SURVIVING[kind]
    rates = -np.log(surviving.where(surviving > 0))
    if kind not in ("qx", "px", "lx"):
        return table.assign(rate=rates), 0
    widths = (-lines["age"].diff(-1)).fillna(lines["age"].diff().fillna(1).where(lambda x: x == 1))
    adults = table["age"].between(40, 90) & (widths > 1)
    lowest = national_rates(table["age"].to_numpy())[0]
    if kind != "lx" and adults.any() and (rates / widths / lowest)[adults].median() < 1:
        warn(
            f"The life table's {kind} give too few deaths for its groups of ages, and were taken "
            "as probabilities over one year. To say so, give 1 - qx in a column called 'prob'.",
            DataWarning,
        )
        return table.assign(rate=rates), 0
    return table.assign(rate=rates / widths), int((widths > 1).sum())


def _without_repeats(table: pd.DataFrame, strata: list[Any]) -> pd.DataFrame:
    table, keys = table.drop_duplicates(), [*strata, "year", "age"]
    if (again := table.duplicated(keys).to_numpy()).any():
        raise DataError(
            f"The life table has different rates for the same {listing(keys)}, in "
            f"{rows_at_fault(table, again)}. Keep one, or add the column that tells them apart; "
            f"it may have up to {MAX_STRATA} values."
        )
    return table.sort_values(keys).reset_index(drop=True)


def _without_gaps(table: pd.DataFrame, strata: list[Any]) -> tuple[pd.DataFrame, list[Note]]:
    """Years without any rate are left out, and the oldest ages take the last rate known."""
    keys = [*strata, "year"]
    known = table.groupby(keys, observed=True)["rate"].transform("count") > 0
    if not known.any():
        raise DataError("Every rate in the life table is missing.")
    table = table[known].reset_index(drop=True)
    gaps = table["rate"].isna()
    last = table.groupby(keys, observed=True)["rate"].ffill()
    table["rate"] = last.where(~gaps | (table["age"] >= min(SPARSE_AGE, table["age"].max())))
    if table["rate"].isna().any():
        first = table[table["rate"].isna()].iloc[:1].drop(columns="rate").to_dict("records")[0]
        raise DataError(f"The life table has no rate for {first}. Fill it in.")
    return table, [
        *noted("a year without rates", "dropped", (~known).sum()),
        *noted("no rate at an old age: that of the age before", "adjusted", gaps.sum()),
    ]


def _relative_size(table: pd.DataFrame) -> float:
    """The median ratio of the rates to a Gompertz-Makeham curve like a rich country's."""
    adults = table[table["age"].between(40, 90)]
    adults = adults if len(adults) else table
    return float((adults["rate"] / (5e-4 + 2e-5 * np.exp(0.1 * adults["age"]))).median())


def _refuse_numbered_groups(table: pd.DataFrame, name: Any) -> None:
    """A table of the young whose rates rise to those of the old has codes for its ages."""
    if (oldest := table["age"].max()) <= 30:
        rates = table.groupby("age")["rate"].median()
        if len(rates) > 5 and rates.iloc[-1] > max(national_rates(oldest)[1], 10 * rates.min()):
            raise DataError(
                f"The life table's {name!r} ends at {oldest}, with a rate of {rates.iloc[-1]:.2g} "
                "as among the old, so it seems to number the age groups. Give the age at which "
                "each group starts: 0, 5, 10 and so on."
            )


def _seems_daily(table: pd.DataFrame, name: Any, kind: str) -> bool:
    size = _relative_size(table) * DAYS_PER_YEAR
    if kind in DAILY:
        return size < 20
    if kind not in RATE or not 0.2 < size < 5:
        return False
    warn(
        f"The life table's {name!r} is too small to be deaths per year, and was taken as deaths "
        "per day. Say which it is with read_life_table(per='day') or per='year'.",
        DataWarning,
    )
    return True


def _warn_if_implausible(table: pd.DataFrame, name: Any) -> None:
    size = _relative_size(table)
    if size > 20 or 0 < size < 0.02:
        warn(
            f"The life table's {name!r} gives rates about {size:.2g} times the usual human death "
            "rates per year. A rate must be per person-year, not per day or per 1,000; 'prob' is "
            "the probability of surviving a year, and 'qx' that of dying before the next age.",
            DataWarning,
        )
