"""A population's death rates, from the layouts in which they are published.

``layouts`` says which column is which. This file reads their ages, years and numbers, turns
probabilities into rates, and fills in gaps. The result is a tidy frame, from which ``life_table``
makes an array. Inside this file, ``table`` is that frame while it is being made.
"""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.columns import listing, numbers, require_frame, rows_at_fault
from ..io.dates import DAYS_PER_YEAR
from ..io.decoding import as_path
from ..io.files import naming, table_by_line
from ..io.names import name_key
from ..io.notes import Note, earlier_report, noted
from .layouts import MAX_STRATA, RATE, SURVIVING, Layout, layout_of, strata_among
from .national_rates import national_rates
from .plausibility import ADULT_AGES, refuse_numbered_groups, seems_daily, warn_if_implausible

# In years. Nobody is older, so a greater age is a code or is in another unit.
OLDEST_AGE = 150
# The first and the last number that can be a calendar year.
YEARS = 1700, 2300
# From this age, tables have gaps because nobody was alive.
SPARSE_AGE = 85
# Eurostat writes ages as Y_LT1, Y1, Y5-9 and Y_GE85, or as "Less than 1 year".
_FROM_BIRTH = re.compile(r"^\s*(?:<|Y_LT|less than|under)\s*\d+", re.IGNORECASE)
_BEFORE_AGE = re.compile(
    r"^\s*(?:Y(?:_GE)?|from |>=|\N{GREATER-THAN OR EQUAL TO})\s*(?=\d)", re.IGNORECASE
)
# The number at the start of a text. Before a slash it must be a year, and not a day or a month.
_LEADING_NUMBER = r"^[\s\[]*(\d{4}(?=/)|\d+(?:\.\d+)?(?![\d/]))"
# A period of years, such as 2010-2012, 2010/12 or "2010 to 2012".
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

    Net survival needs such a table, as ``life_table`` in ``bt.prepare`` or ``bt.pohar_perme``. The
    reader knows the Human Mortality Database's rates and life tables, Stata's ``popmort``, the
    tables of popEpi, Eurostat and the UN, the expected rates of ``SEER*Stat``, and R's rate tables
    written by ``as.data.frame.table``.

    Parameters
    ----------
    path : str, path or DataFrame
        A frame, or any file that ``bt.read_table`` reads. It needs ``age``, ``year``, and a rate
        called ``rate``, ``mx`` or ``haz``. In place of a rate it may have the probability of
        surviving a year (``prob``), that of surviving (``px``) or dying (``qx``) before the next
        age listed, or the survivors (``lx``).
    per : {"year", "day"}, optional
        The unit of time of the rates. By default it is told from their size.
    sheet, header : optional
        A workbook's sheet, and the line that names the columns, as in ``bt.read_table``.
    separator, decimal, encoding, na_values : optional
        The character between fields, the decimal mark, the text's encoding and what stands for a
        missing value, as in ``bt.read_table``.

    Returns
    -------
    DataFrame
        ``age``, ``year``, ``rate`` (deaths per person-year) and a column for each stratum, such as
        ``sex``. A row holds until the next age and the next year that the table lists.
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
    if isinstance(path, pd.DataFrame):
        file_options = {
            "sheet": sheet,
            "header": header,
            "separator": separator,
            "decimal": decimal,
            "encoding": encoding,
            "na_values": na_values,
        }
        if given := [name for name, value in file_options.items() if value is not None]:
            raise DataError(f"{given[0]}= is for reading a file, but this is a DataFrame.")
        return _tidy_life_table(require_frame(path, "The life table"), per)
    frame = table_by_line(
        path,
        sheet=sheet,
        header=header,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        na_values=na_values,
    )
    with naming(as_path(path)):
        return _tidy_life_table(frame, per)


def _tidy_life_table(published: pd.DataFrame, per: str | None) -> pd.DataFrame:
    """The result of ``read_life_table``, from the frame as it was published."""
    layout = layout_of(published, title=str(published.attrs.get("title", "")))
    frame = layout.frame
    years, rows_redated = _read_years(frame, layout.year)
    ages = _read_ages(frame, layout.age)
    table = pd.DataFrame({"age": ages, "year": years, "rate": _read_values(layout)}, frame.index)

    cells = years * OLDEST_AGE + ages
    strata_columns = strata_among(cells, frame[layout.possible_strata])
    strata = _add_strata(table, frame, strata_columns)
    table = _sorted_without_repeats(table, strata)
    table, rows_divided = _as_rates(table, strata, layout.measure)
    table, notes_of_gaps = _without_gaps(table, strata)

    is_daily = seems_daily(table, layout.value, layout.measure) if per is None else per == "day"
    if is_daily:
        table["rate"] *= DAYS_PER_YEAR
    refuse_numbered_groups(table, layout.age)
    warn_if_implausible(table, layout.value)

    adjusted = {
        "overlapping periods: dated at their middle year": rows_redated,
        "probabilities over several years of age: divided by that width": rows_divided,
    }
    if is_daily:
        adjusted["rates per day, made yearly"] = len(table)
    if unused := [name for name in layout.possible_strata if name not in strata_columns]:
        adjusted[f"no stratum, as it separates no two rows: {listing(unused)}"] = len(table)
    report = [*earlier_report(published), *notes_of_gaps]
    for reason, rows in adjusted.items():
        report.extend(noted(reason, "adjusted", rows))
    table.attrs = {"report": report}
    return table


def _add_strata(
    table: pd.DataFrame, frame: pd.DataFrame, columns: list[ColumnName]
) -> list[ColumnName]:
    """Copy these ``columns`` of the published ``frame`` into ``table``, and return their names.

    They keep their names, except that "sex" is always spelled so.
    """
    strata = []
    for name in columns:
        is_missing = frame[name].isna().to_numpy()
        if is_missing.any():
            raise DataError(
                f"The life table's {name!r} is missing in {rows_at_fault(frame, is_missing)}. Fill "
                "it in, or drop the column if it is not a stratum."
            )
        tidy_name = "sex" if name_key(name) == "sex" else name
        table[tidy_name] = frame[name].array
        strata.append(tidy_name)
    return strata


def _leading_numbers(frame: pd.DataFrame, name: ColumnName) -> np.ndarray:
    """The number at which each row's group of ages or period starts.

    It is the first number of ``110+``, ``1-4``, ``07 years``, ``Y_GE85`` or ``1990-01-01``, and 0
    for ``<1`` or ``Y_LT1``.
    """
    codes, labels = pd.factorize(frame[name])
    text = pd.Series(labels, dtype=object).astype(str)
    text = text.str.replace(_FROM_BIRTH, "0", regex=True).str.replace(_BEFORE_AGE, "", regex=True)
    number_of_label = text.str.extract(_LEADING_NUMBER)[0].astype(float)
    values = np.append(number_of_label, np.nan)[codes]  # a blank has the code -1
    if (unread := np.isnan(values)).any():
        raise DataError(
            f"The life table's {name!r} must be a number, but is "
            f"{listing(frame[name][unread].unique(), 3)} in {rows_at_fault(frame, unread)}."
        )
    return values


def _read_ages(frame: pd.DataFrame, name: ColumnName) -> np.ndarray:
    """Each row's first age, in whole years. R's rate tables have them in days."""
    ages = _leading_numbers(frame, name)
    years_if_days = ages / DAYS_PER_YEAR
    whole_years = np.rint(years_if_days)
    if ages.max() > OLDEST_AGE and np.allclose(years_if_days, whole_years, rtol=0, atol=0.01):
        ages = whole_years
    return _as_whole_years(frame, name, ages, low=0, high=OLDEST_AGE - 1)


def _read_years(frame: pd.DataFrame, name: ColumnName) -> tuple[np.ndarray, int]:
    """Each row's calendar year, and the number of rows that were dated at a period's middle.

    A period stands for its first year, from which it holds. If the periods overlap, as 2010-2012
    and 2011-2013 do, each stands for its middle year.
    """
    codes, labels = pd.factorize(frame[name])
    periods = pd.Series(labels, dtype=object).astype(str).str.extract(_PERIOD)
    first, last = periods.astype(float).to_numpy().T  # NaN for a label that is no period
    lacks_century = last < 100
    last = np.where(lacks_century, first + (last - first) % 100, last)

    shift = np.zeros(len(frame))
    starts_inside_another = (first[:, None] < first) & (first < last[:, None])
    if starts_inside_another.any():
        years_to_middle = np.nan_to_num((last - first) // 2)
        shift = np.append(years_to_middle, 0)[codes]
    years = _leading_numbers(frame, name) + shift
    years = _as_whole_years(frame, name, years, low=YEARS[0], high=YEARS[1])
    return years, int(np.count_nonzero(shift))


def _as_whole_years(
    frame: pd.DataFrame, name: ColumnName, values: np.ndarray, low: int, high: int
) -> np.ndarray:
    """The ``values`` of a column as integers. Fractions and those out of range are refused."""
    faulty = (values % 1 != 0) | (values < low) | (values > high)
    if faulty.any():
        raise DataError(
            f"The life table's {name!r} must be whole years from {low} to {high}, but is "
            f"{listing(np.unique(values[faulty]), 3)} in {rows_at_fault(frame, faulty)}. Give "
            "the start of each interval."
        )
    return values.astype(np.int64)


def _read_values(layout: Layout) -> np.ndarray:
    """The rates, probabilities or survivors as published, checked against their range."""
    values = numbers(layout.frame, layout.value, "a rate")
    if layout.measure in (*RATE, "lx"):
        most = np.inf
        limits = "0 or more"
    else:
        most = SURVIVING.get(layout.measure, 1.0)
        limits = f"between 0 and {most:,.0f}"
    faulty = (values < 0) | (values > most)
    if faulty.any():
        raise DataError(
            f"The life table's {layout.value!r} must be {limits}, but is not in "
            f"{rows_at_fault(layout.frame, faulty)}. Correct those rows; if they are per 1,000, "
            "divide."
        )
    return values


def _sorted_without_repeats(table: pd.DataFrame, strata: list[ColumnName]) -> pd.DataFrame:
    """One row for each stratum, year and age, in that order. Rows that disagree are refused."""
    table = table.drop_duplicates()
    keys = [*strata, "year", "age"]
    is_repeated = table.duplicated(keys).to_numpy()
    if is_repeated.any():
        raise DataError(
            f"The life table has different rates for the same {listing(keys)}, in "
            f"{rows_at_fault(table, is_repeated)}. Keep one, or add the column that tells them "
            f"apart; it may have up to {MAX_STRATA} values."
        )
    return table.sort_values(keys).reset_index(drop=True)


def _as_rates(
    table: pd.DataFrame, strata: list[ColumnName], measure: str
) -> tuple[pd.DataFrame, int]:
    """The table with hazards as its "rate", and how many of them span several years of age.

    A probability p of surviving n years is the hazard ``-log(p) / n``. For qx, px and lx, n is the
    distance to the next age listed. For ``prob`` and SEER's expected rates it is always 1.

    Certain death, which closes a table, says nothing of the hazard. Nor does a probability in the
    last of several wide groups, which has no end. Both give NaN.
    """
    if measure in RATE:
        return table, 0
    surviving = _probability_of_surviving(table, strata, measure)
    cumulative_hazard = -np.log(surviving.where(surviving > 0))
    if measure not in ("qx", "px", "lx"):
        return table.assign(rate=cumulative_hazard), 0
    widths = _widths_of_age_groups(table, strata)
    rates = cumulative_hazard / widths
    if measure != "lx" and _are_too_low_for_wide_groups(rates, table["age"], widths):
        warn(
            f"The life table's {measure} give too few deaths for its groups of ages, and were "
            "taken as probabilities over one year. To say so, give 1 - qx in a column called "
            "'prob'.",
            DataWarning,
        )
        return table.assign(rate=cumulative_hazard), 0
    return table.assign(rate=rates), int((widths > 1).sum())


def _probability_of_surviving(
    table: pd.DataFrame, strata: list[ColumnName], measure: str
) -> pd.Series:
    """Each row's, from the published numbers that the column "rate" still holds."""
    published = table["rate"]
    if measure == "qx":
        return 1 - published
    if measure != "lx":
        return published / SURVIVING[measure]
    at_next_age = table.groupby([*strata, "year"], observed=True)["rate"].shift(-1)
    surviving = at_next_age / published
    if (surviving > 1).any():
        raise DataError("The life table's survivors, lx, rise with age. Give its qx or mx.")
    return surviving


def _widths_of_age_groups(table: pd.DataFrame, strata: list[ColumnName]) -> pd.Series:
    """The years to the next age listed. The last age has 1 after single years, or else NaN."""
    ages = table.groupby([*strata, "year"], observed=True)["age"]
    to_next_age = -ages.diff(-1)
    from_previous_age = ages.diff().fillna(1)
    return to_next_age.fillna(from_previous_age.where(from_previous_age == 1))


def _are_too_low_for_wide_groups(rates: pd.Series, ages: pd.Series, widths: pd.Series) -> bool:
    """Whether adults in groups of several years mostly have lower rates than any nation has."""
    is_wide_adult_group = ages.between(*ADULT_AGES) & (widths > 1)
    if not is_wide_adult_group.any():
        return False
    lowest = national_rates(ages.to_numpy())[0]
    return bool((rates / lowest)[is_wide_adult_group].median() < 1)


def _without_gaps(table: pd.DataFrame, strata: list[ColumnName]) -> tuple[pd.DataFrame, list[Note]]:
    """The table with a rate on every row, and the report's lines on what that took.

    A stratum's years without any rate are left out, and the oldest ages take the last rate known.
    Any other gap is refused.
    """
    keys = [*strata, "year"]
    year_has_rates = table.groupby(keys, observed=True)["rate"].transform("count") > 0
    if not year_has_rates.any():
        raise DataError("Every rate in the life table is missing.")
    table = table[year_has_rates].reset_index(drop=True)

    is_gap = table["rate"].isna()
    is_old = table["age"] >= min(SPARSE_AGE, table["age"].max())
    last_known = table.groupby(keys, observed=True)["rate"].ffill()
    table["rate"] = last_known.where(~is_gap | is_old)
    if table["rate"].isna().any():
        unfilled = table[table["rate"].isna()].drop(columns="rate")
        first = unfilled.iloc[:1].to_dict("records")[0]
        raise DataError(f"The life table has no rate for {first}. Fill it in.")
    return table, [
        *noted("a year without rates", "dropped", (~year_has_rates).sum()),
        *noted("no rate at an old age: that of the age before", "adjusted", is_gap.sum()),
    ]
