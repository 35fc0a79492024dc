"""Records matched to a life table: each person's stratum, exact age and date at the origin."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._saved_names import saved_as
from ..io.columns import Label, column, labelled, listing, matching, numbers, rows_at_fault
from ..io.days import day_numbers
from ..io.life_tables import MAX_STRATA, OLDEST_AGE, YEARS
from ..io.names import find_column, name_key
from ..io.notes import Note, noted
from ..io.value_labels import codes_of
from .life_table import LifeTable, Paths

# A column, and the rows where it is missing.
Gap = tuple[Any, np.ndarray]
# Rates that are this many years out of date, or more, deserve a warning.
STALE_YEARS = 10


@saved_as("Matching")
@dataclass(frozen=True)
class Matching:
    """A life table, the records' column of calendar time, and whether that has whole years alone.

    Whole years are matched at mid-year. Ages are taken as exact, as relsurv and Stata take them.
    """

    table: LifeTable
    year: str
    whole_years: bool = False

    @classmethod
    def of(cls, life_table: Any, year: Any) -> Self:
        if year is None:
            raise DataError("A life table needs year=: the column with the origin's year or date.")
        if not isinstance(year, str):
            raise DataError(f"year= must be the name of a column, not {year!r}.")
        return cls(LifeTable.of(life_table), year)

    def read(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[Gap]]:
        """Each row's stratum and decimal year, and by column the rows where they are missing."""
        years, keys = calendar_time(frame, self.year), self.table.keys
        gaps: list[Gap] = [(self.year, np.isnan(years))]
        own, listed = np.zeros(len(frame), dtype=np.intp), np.zeros(len(keys), dtype=np.intp)
        known = np.ones(len(frame), dtype=bool)
        for i, name in self.columns(frame).items():
            levels = list(dict.fromkeys(key[i] for key in keys))
            codes = _levels(frame, name, levels)
            gaps.append((name, codes < 0))
            known &= codes >= 0
            listed, seen = pd.factorize(listed * len(levels) + [levels.index(k[i]) for k in keys])
            own = pd.Index(seen).get_indexer(own * len(levels) + codes)
        if (lacking := known & (own < 0)).any():
            raise DataError(
                f"The life table lacks the combination of {listing(self.table.columns)} in "
                f"{rows_at_fault(frame, lacking)}. It has {listing(keys)}."
            )
        return own, years, gaps

    def columns(self, frame: Any) -> dict[int, Any]:
        """The frame's column for each of the table's. One with a single value needs none."""
        found, header = {}, pd.DataFrame(columns=frame.columns)
        for i, name in enumerate(self.table.columns):
            values = dict.fromkeys(key[i] for key in self.table.keys)
            if name_key(name) in map(name_key, frame.columns):
                found[i] = find_column(header, name, "a stratum")
            elif len(values) > 1:
                raise DataError(
                    f"The life table has rates by {name!r} ({listing(values)}), but the records "
                    f"have no such column, only {listing(frame.columns, 30)}. Add or rename one."
                )
        return found

    def rounded_as(self, fractions: int) -> Self:
        """With the rounding that the records' ``count_fractions`` shows."""
        return replace(self, whole_years=not fractions)

    def with_open_group(self, ages: tuple[float, float] | None) -> Self:
        return replace(self, table=replace(self.table, open_group=ages))

    def paths(
        self, stratum: np.ndarray, ages: np.ndarray, years: np.ndarray, known: bool = False
    ) -> Paths:
        """From what ``read`` gives, and the ages as they were recorded.

        Ages inside an open group stand for the whole group, or if they are ``known`` only its
        lowest does.
        """
        if self.whole_years:
            years = years + 0.5 * (years == np.floor(years))
        if self.table.open_group:
            low = self.table.open_group[0]
            pooled = ages == low if known else ages >= low
            stratum = stratum + len(self.table.keys) * pooled
            ages = np.where(pooled, low + 0.5, ages)
        if (ages > OLDEST_AGE).any():
            raise DataError(
                f"The ages reach {ages.max():,.0f}. With a life table all times are in years: "
                "divide days by 365.25, and set codes for 'unknown' to missing."
            )
        return Paths(stratum, ages, years)

    def counts(self, paths: Paths, entry: np.ndarray | float, exit: np.ndarray) -> Counter[str]:
        """How many people the matching had to assume something for, by kind. They add up."""
        table, first, last = self.table, paths.year + entry, paths.year + exit
        outside = np.maximum(table.first_year - first, last - table.last_year - 1)
        flags = {
            "open": paths.stratum >= len(table.keys),
            "young": paths.age + entry < table.first_age,
            "old": paths.age + exit > table.last_age + 1,
            "early": first < table.first_year,
            "late": last > table.last_year + 1,
            "stale": outside > STALE_YEARS,
            "too old": paths.age + exit > OLDEST_AGE,
        }
        return Counter({"all": len(exit)} | {kind: int(x.sum()) for kind, x in flags.items()})

    def notes(self, counts: Counter[str]) -> list[Note]:
        """The report's lines for ``counts``. It warns of a table that misses many people."""
        table, everyone = self.table, counts["all"]
        # Times that are not in years have a warning of their own.
        if counts["young"] or (counts["stale"] > 0.1 * everyone and not counts["too old"]):
            warn(
                f"The life table has {table}, and {max(counts['young'], counts['stale']):,} of the "
                "rows are younger or far outside those years. The nearest rates were used; give a "
                "table that covers the follow-up.",
                DataWarning,
            )
        lines = {
            "whole years: matched to the life table at mid-year": everyone * self.whole_years,
            "open age group: the life table's mean over its ages": counts["open"],
            f"younger than the life table: rates of age {table.first_age}": counts["young"],
            f"beyond the life table's last age: rates of age {table.last_age}": counts["old"],
            f"before the life table's first year: rates of {table.first_year}": counts["early"],
            f"beyond the life table's last year: rates of {table.last_year}": counts["late"],
        }
        return [note for text, rows in lines.items() for note in noted(text, "adjusted", rows)]


def count_fractions(years: Any) -> int:
    """How many years are not whole numbers. A date never is."""
    return int(np.count_nonzero(years != np.floor(years)))


def _levels(frame: pd.DataFrame, name: Any, levels: list[Label]) -> np.ndarray:
    """Each row's position among the life table's values of a stratum; -1 where it is missing.

    Value labels match by their text. Where only one side has them, their codes serve too.
    """
    codes, labels = labelled(frame, name, "a stratum of the life table", MAX_STRATA)
    positions = []
    for label in labels:
        found = matching(levels, label)
        if not found and not any(map(codes_of, levels)):
            found = [level for code in codes_of(label) for level in matching(levels, code)]
        if len(found) != 1:
            raise DataError(
                f"Column {name!r} has {listing(sorted(labels, key=str))} in the records, but "
                f"{listing(levels)} in the life table. Recode one of them, so that they agree."
            )
        positions.append(levels.index(found[0]))
    return np.array([*positions, -1], dtype=np.intp)[codes]


def calendar_time(frame: pd.DataFrame, name: Any) -> np.ndarray:
    """A column of years or dates as decimal years, NaN where missing. A date is taken at noon."""
    values = column(frame, name, "year")
    if values.dtype.kind == "M":
        days = pd.DatetimeIndex(values).tz_localize(None).to_numpy()
        years = decimal_years(days)
    elif pd.to_numeric(values.dropna()[:100].astype(object), errors="coerce").notna().any():
        years = numbers(frame, name, "year")
    else:
        try:
            years = decimal_years(day_numbers(values, None))
        except DataError as error:
            raise DataError(f"{error} Here, convert the column with pd.to_datetime.") from None
    if (faulty := (years < YEARS[0]) | (years > YEARS[1])).any():
        raise DataError(
            f"Column {name!r} must hold calendar years, such as 2010 or 2010.37, or dates, but has "
            f"{listing(np.unique(years[faulty]), 3)} in {rows_at_fault(frame, faulty)}. Convert "
            "day numbers to dates, and set codes for 'unknown' to missing."
        )
    return years


def decimal_years(days: np.ndarray) -> np.ndarray:
    """From dates, or from days since 1970."""
    days = days.astype("datetime64[D]")
    year, day = days.astype("datetime64[Y]"), np.timedelta64(1, "D")
    start, end = year.astype(days.dtype), (year + np.timedelta64(1, "Y")).astype(days.dtype)
    return 1970 + year.astype(np.int64) + ((days - start) / day + 0.5) / ((end - start) / day)
