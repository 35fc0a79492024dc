"""Records matched to a life table: each person's stratum, exact age and date at the origin."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._saved_names import saved_as
from ..io.columns import Label, column, labelled, listing, matching, numbers, rows_at_fault
from ..io.days import day_numbers
from ..io.names import find_column, name_key
from ..io.notes import Note, noted
from ..io.value_labels import codes_of
from .layouts import MAX_STRATA, is_sex
from .life_table import LifeTable, Paths
from .reading import OLDEST_AGE, SPARSE_AGE, YEARS

# A column, and the rows where it is missing.
Gap = tuple[Any, np.ndarray]
# Rates that are this many years out of date, or more, deserve a warning.
STALE_YEARS = 10
# So does this share of the people with such rates, or of the time at risk beyond the table's ages.
MUCH = 0.1
# The trend of a table that reaches this age describes the older people well enough.
TRUSTED_TREND_AGE = 75
_EVERYONE = re.compile("both|total|all|person|combined|unisex|^t$", re.IGNORECASE)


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
                    f"have no such column, only {listing(frame.columns, 30)}. Add or rename one, "
                    "or drop it from the table if it is no stratum."
                )
        return found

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
            grouped = ages == low if known else ages >= low
            stratum = stratum + len(self.table.keys) * grouped
            ages = np.where(grouped, low + 0.5, ages)
        if (ages > OLDEST_AGE).any():
            raise DataError(
                f"The ages reach {ages.max():,.0f}. With a life table all times are in years: "
                "divide days by 365.25, and set codes for 'unknown' to missing."
            )
        return Paths(stratum, ages, years)

    def counts(self, paths: Paths, entry: np.ndarray | float, exit: np.ndarray) -> Counter[Any]:
        """How many people the matching had to assume something for, by kind. They add up.

        A kind that is a pair has the age or year whose rates they got.
        """
        table, known = self.table, self.table.coverage
        assert known is not None
        stratum, start, end = paths.stratum % len(table.keys), paths.year + entry, paths.year + exit
        years = np.arange(table.first_year, table.last_year + 1)
        first = years[known.years.argmax(axis=1)][stratum]
        latest = np.maximum.accumulate(np.where(known.years, years, 0), axis=1)
        last, oldest = latest[stratum, -1], known.last_age[stratum]
        stale = first - start > STALE_YEARS
        for date in start, end:
            column = np.clip(date - table.first_year, 0, len(years) - 1).astype(np.intp)
            stale |= date - np.maximum(latest[stratum, column], first) - 1 > STALE_YEARS
        # The last rate of a full table is that of an open group, whose people are a little older.
        reach = oldest + np.where(oldest < SPARSE_AGE, known.last_group, 5)
        on_trend = known.is_extended[stratum]
        reach = np.where(on_trend & (oldest >= TRUSTED_TREND_AGE), np.inf, reach)
        beyond = paths.age + exit > oldest + 1
        totals = {
            "all": len(exit),
            "open": np.sum(paths.stratum >= len(table.keys)),
            "young": np.sum(paths.age + entry < table.first_age),
            "stale": np.sum(stale),
            "too old": np.sum(paths.age + exit > OLDEST_AGE),
            "time": np.sum(exit - entry),
            "time beyond": np.clip(paths.age + exit - reach, 0, exit - entry).sum(),
        }
        counts: Counter[Any] = Counter(totals)
        for kind, used in (
            ("last age: rates of age", oldest[beyond & ~on_trend]),
            ("last age: rates extended along their trend from age", oldest[beyond & on_trend]),
            ("first year: rates of", first[start < first]),
            ("last year: rates of", last[end > last + 1]),
        ):
            for value, count in zip(*np.unique(used, return_counts=True), strict=True):
                counts[kind, int(value)] = count
        return counts

    def notes(self, counts: Counter[Any], frame: Any) -> list[Note]:
        """The report's lines for the ``counts`` of a frame. It warns if the table misses many."""
        table, everyone = self.table, counts["all"]
        assert table.coverage is not None
        self._warn_of_gaps(counts)
        lines = {
            "whole years: matched to the life table at mid-year": everyone * self.whole_years,
            "open age group: the life table's mean over its ages": counts["open"],
            f"younger than the life table: rates of age {table.first_age}": counts["young"],
        }
        for kind, value in sorted(x for x in counts if isinstance(x, tuple)):
            side = "before" if kind.startswith("first") else "beyond"
            lines[f"{side} the life table's {kind} {value}"] = counts[kind, value]
        lines |= dict.fromkeys(self._unmatched(frame), everyone)
        lines |= {f"in the life table, {x['reason']}": x["rows"] for x in table.coverage.report}
        return [note for text, rows in lines.items() for note in noted(text, "adjusted", rows)]

    def _warn_of_gaps(self, counts: Counter[Any]) -> None:
        table, known, faults = self.table, self.table.coverage, []
        assert known is not None
        if counts["young"]:
            faults.append(f"{counts['young']:,} of the rows are younger")
        if not counts["too old"]:  # times that are not in years have a warning of their own
            if counts["stale"] > MUCH * counts["all"]:
                faults.append(f"{counts['stale']:,} of the rows are far outside those years")
            # A table of one age is meant for all ages.
            if counts["time beyond"] > MUCH * counts["time"] and table.last_age > table.first_age:
                share = counts["time beyond"] / counts["time"]
                faults.append(
                    f"{share:.0%} of the time at risk is at older ages than it has rates for"
                )
        short = (known.years < known.years.any(axis=0)).any(axis=1)
        short |= known.last_age < known.last_age.max()
        lacking = [key if key[1:] else key[0] for key in compress(table.keys, short)]
        if faults:
            warn(
                f"The life table has {table.in_words(known.last_age.max())}"
                + f" (fewer for {listing(lacking, 5)})" * bool(lacking)
                + f", and {' and '.join(faults)}. The nearest rates or their trend were used; "
                "give a table that covers the follow-up.",
                DataWarning,
            )

    def _unmatched(self, frame: Any) -> Iterator[str]:
        """The report's lines on whom the whole table is about, where the records do not say."""
        found = self.columns(frame)
        for i, (name, value) in enumerate(zip(self.table.columns, self.table.keys[0], strict=True)):
            if i in found:
                continue
            yield f"no column {name!r}: the life table's {listing([value])} is used for everyone"
            if is_sex(name) and not _EVERYONE.search(str(value)):
                warn(
                    f"The life table is only for {name} {listing([value])}, but the records have "
                    f"no column {name!r}, only {listing(frame.columns, 30)}. Its rates were used "
                    "for everyone. Add or rename that column, and give rates for each sex in it.",
                    DataWarning,
                )


def all_whole(years: Any) -> bool:
    """Whether every year is a whole number. A date never is."""
    return bool((years == np.floor(years)).all())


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
    first = pd.to_numeric(values.dropna()[:100].astype(object), errors="coerce")
    if values.dtype.kind == "M":
        days = pd.DatetimeIndex(values).tz_localize(None).to_numpy()
        years = decimal_years(days)
    elif first.notna().any() and not 1e6 < first.median() < 1e8:  # not digits such as 20040131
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
