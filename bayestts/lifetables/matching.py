"""Records matched to a life table: each person's stratum, exact age and date at the origin.

``Matching.read`` takes the strata and the dates from a frame, and ``Matching.paths`` joins them
with the ages into the ``Paths`` along which a ``LifeTable`` gives its hazard.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._saved_names import saved_as
from .._types import ColumnName
from ..io.columns import Label, column, labelled, listing, matching, numbers, rows_at_fault
from ..io.days import day_numbers
from ..io.names import find_column, name_key
from ..io.notes import Note, noted
from ..io.value_labels import codes_of
from .layouts import MAX_STRATA, is_sex
from .life_table import LifeTable, Paths
from .reading import OLDEST_AGE, YEARS
from .shortfalls import Shortfall, count_shortfalls, rows_by_reason, warn_of_shortfalls

# A column, and a mask of the rows where it is missing.
Gap = tuple[ColumnName, np.ndarray]
# What a life table calls the two sexes together.
_BOTH_SEXES = re.compile("both|total|all|person|combined|unisex|^t$", re.IGNORECASE)
# Whether a column holds years or dates is judged from its first so many values.
_VALUES_SAMPLED = 100


@saved_as("Matching")
@dataclass(frozen=True)
class Matching:
    """A life table, and how the records are matched to it.

    ``year`` is the records' column of calendar time at the origin. If it has ``whole_years`` alone,
    they are matched at mid-year. Ages are taken as exact, as relsurv and Stata take them.
    """

    table: LifeTable
    year: str
    whole_years: bool = False

    @classmethod
    def of(cls, life_table: pd.DataFrame, year: ColumnName | None) -> Self:
        """From the user's arguments ``life_table=`` and ``year=``, which are checked."""
        if year is None:
            raise DataError("A life table needs year=: the column with the origin's year or date.")
        if not isinstance(year, str):
            raise DataError(f"year= must be the name of a column, not {year!r}.")
        return cls(LifeTable.of(life_table), year)

    def read(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[Gap]]:
        """Each row's stratum and decimal year, and by column the rows where they are missing."""
        years = calendar_time(frame, self.year)
        gaps: list[Gap] = [(self.year, np.isnan(years))]
        keys = self.table.keys
        is_complete = np.ones(len(frame), dtype=bool)
        # Column by column, both sides are numbered by their combination of values so far. A row
        # whose combination the table lacks gets -1.
        row_stratum = np.zeros(len(frame), dtype=np.intp)
        key_stratum = np.zeros(len(keys), dtype=np.intp)
        for position, name in self.columns(frame).items():
            levels = list(dict.fromkeys(key[position] for key in keys))
            row_level = _level_codes(frame, name, levels)
            key_level = [levels.index(key[position]) for key in keys]
            gaps.append((name, row_level < 0))
            is_complete &= row_level >= 0
            key_stratum, combinations = pd.factorize(key_stratum * len(levels) + key_level)
            row_stratum = pd.Index(combinations).get_indexer(row_stratum * len(levels) + row_level)
        if (unmatched := is_complete & (row_stratum < 0)).any():
            raise DataError(
                f"The life table lacks the combination of {listing(self.table.columns)} in "
                f"{rows_at_fault(frame, unmatched)}. It has {listing(keys)}."
            )
        return row_stratum, years, gaps

    def columns(self, frame: pd.DataFrame) -> dict[int, ColumnName]:
        """The frame's column for each of the table's strata, by position in ``table.columns``.

        One that has a single value in the table needs none. Only the frame's header is read, so
        it may be a Dask frame.
        """
        header = pd.DataFrame(columns=frame.columns)
        matched = {}
        for position, name in enumerate(self.table.columns):
            levels = dict.fromkeys(key[position] for key in self.table.keys)
            if name_key(name) in map(name_key, frame.columns):
                matched[position] = find_column(header, name, "a stratum")
            elif len(levels) > 1:
                raise DataError(
                    f"The life table has rates by {name!r} ({listing(levels)}), but the records "
                    f"have no such column, only {listing(frame.columns, 30)}. Add or rename one, "
                    "or drop it from the table if it is no stratum."
                )
        return matched

    def with_open_group(self, ages: tuple[float, float] | None) -> Self:
        """The same for records whose oldest ``ages`` are one group. See ``LifeTable``."""
        return replace(self, table=replace(self.table, open_group=ages))

    def paths(
        self, stratum: np.ndarray, ages: np.ndarray, years: np.ndarray, known: bool = False
    ) -> Paths:
        """People's paths, from the strata and years that ``read`` gives and the recorded ages.

        Any age inside an open group stands for the whole group. But if the ages are ``known``,
        as those in a question to a fit are, only the group's lowest age does.
        """
        if self.whole_years:
            years = np.where(years == np.floor(years), years + 0.5, years)
        if self.table.open_group:
            lowest = self.table.open_group[0]
            is_in_group = ages == lowest if known else ages >= lowest
            stratum = np.where(is_in_group, stratum + len(self.table.keys), stratum)
            ages = np.where(is_in_group, lowest + 0.5, ages)
        if (ages > OLDEST_AGE).any():
            raise DataError(
                f"The ages reach {ages.max():,.0f}. With a life table all times are in years: "
                "divide days by 365.25, and set codes for 'unknown' to missing."
            )
        return Paths(stratum, ages, years)

    def counts(
        self, paths: Paths, entry: np.ndarray | float, exit: np.ndarray
    ) -> Counter[Shortfall]:
        """How many rows the table does not cover. ``count_shortfalls`` lists the keys."""
        return count_shortfalls(self.table, paths, entry, exit)

    def notes(self, counts: Counter[Shortfall], frame: pd.DataFrame) -> list[Note]:
        """The report's lines for the ``counts`` of a frame. It warns if the table misses many."""
        assert self.table.coverage is not None
        warn_of_shortfalls(self.table, counts)
        everyone = counts["all"]
        rows = {}
        if self.whole_years:
            rows["whole years: matched to the life table at mid-year"] = everyone
        rows |= rows_by_reason(self.table, counts)
        for name, value in self._assumed_strata(frame).items():
            reason = f"no column {name!r}: the life table's {listing([value])} is used for everyone"
            rows[reason] = everyone
            _warn_if_one_sex(name, value, frame)
        for note in self.table.coverage.report:
            rows[f"in the life table, {note['reason']}"] = note["rows"]
        return [note for reason, count in rows.items() for note in noted(reason, "adjusted", count)]

    def _assumed_strata(self, frame: pd.DataFrame) -> dict[str, Label]:
        """The table's columns that the records lack, each with the one value that it has."""
        matched = self.columns(frame)
        return {
            name: self.table.keys[0][position]
            for position, name in enumerate(self.table.columns)
            if position not in matched
        }


def _warn_if_one_sex(name: str, value: Label, frame: pd.DataFrame) -> None:
    """Warn if the stratum that is assumed for everyone is a single sex."""
    if is_sex(name) and not _BOTH_SEXES.search(str(value)):
        warn(
            f"The life table is only for {name} {listing([value])}, but the records have "
            f"no column {name!r}, only {listing(frame.columns, 30)}. Its rates were used "
            "for everyone. Add or rename that column, and give rates for each sex in it.",
            DataWarning,
        )


def all_whole(years: np.ndarray) -> bool:
    """Whether every year is a whole number. A date never is, since it is taken at noon."""
    return bool((years == np.floor(years)).all())


def _level_codes(frame: pd.DataFrame, name: ColumnName, levels: list[Label]) -> np.ndarray:
    """Each row's position among the life table's ``levels`` of a column; -1 where it is missing.

    Value labels match by their text. Where only one side has them, their codes serve too.
    """
    codes, labels = labelled(frame, name, "a stratum of the life table", MAX_STRATA)
    table_has_value_labels = any(map(codes_of, levels))
    positions = []
    for label in labels:
        matches = matching(levels, label)
        if not matches and not table_has_value_labels:
            matches = [level for code in codes_of(label) for level in matching(levels, code)]
        if len(matches) != 1:
            raise DataError(
                f"Column {name!r} has {listing(sorted(labels, key=str))} in the records, but "
                f"{listing(levels)} in the life table. Recode one of them, so that they agree."
            )
        positions.append(levels.index(matches[0]))
    return np.array([*positions, -1], dtype=np.intp)[codes]


def calendar_time(frame: pd.DataFrame, name: ColumnName) -> np.ndarray:
    """A column of years or dates as decimal years, NaN where missing. A date is taken at noon."""
    values = column(frame, name, "year")
    if values.dtype.kind == "M":
        years = decimal_years(pd.DatetimeIndex(values).tz_localize(None).to_numpy())
    elif _holds_years(values):
        years = numbers(frame, name, "year")
    else:
        try:
            years = decimal_years(day_numbers(values, None))
        except DataError as error:
            raise DataError(
                f"{error} Here, convert the column with pd.to_datetime(frame[{name!r}], "
                'format="mixed"), adding dayfirst=True if the day comes first. Then check the '
                "centuries, which pandas guesses for years of two digits."
            ) from None
    if (faulty := (years < YEARS[0]) | (years > YEARS[1])).any():
        raise DataError(
            f"Column {name!r} must hold calendar years, such as 2010 or 2010.37, or dates, but has "
            f"{listing(np.unique(years[faulty]), 3)} in {rows_at_fault(frame, faulty)}. Convert "
            "day numbers to dates, and set codes for 'unknown' to missing."
        )
    return years


def _holds_years(values: pd.Series) -> bool:
    """Whether a column holds numbers, other than dates that are written as in 20040131."""
    first = pd.to_numeric(values.dropna()[:_VALUES_SAMPLED].astype(object), errors="coerce")
    return first.notna().any() and not 1e6 < first.median() < 1e8


def decimal_years(days: np.ndarray) -> np.ndarray:
    """Dates, or days since 1970, as years with a fraction, at noon of each day."""
    days = days.astype("datetime64[D]")
    year = days.astype("datetime64[Y]")
    year_start = year.astype(days.dtype)
    year_end = (year + np.timedelta64(1, "Y")).astype(days.dtype)
    one_day = np.timedelta64(1, "D")
    days_passed = (days - year_start) / one_day + 0.5
    days_in_year = (year_end - year_start) / one_day
    return 1970 + year.astype(np.int64) + days_passed / days_in_year
