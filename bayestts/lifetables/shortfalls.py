"""Where a life table falls short of the people who are matched to it, and what the user is told.

Someone who is outside the table's ages or years gets the nearest rates, or their trend. Such
people are counted, in a form that adds up over the partitions of a large frame. The totals give
lines of the report, and a warning if they are many.
"""

from collections import Counter
from itertools import compress

import numpy as np

from .._errors import DataWarning, warn
from ..io.columns import listing
from .life_table import LifeTable, Paths
from .reading import OLDEST_AGE, SPARSE_AGE

# Rates that are out of date by more than this many years are stale.
STALE_YEARS = 10
# A warning comes if more than this share of the people has stale rates, or if more than this share
# of the time at risk is beyond the table's ages.
MAX_SHARE_UNCOVERED = 0.1
# The trend of a table that reaches this age describes the older people well enough.
TRUSTED_TREND_AGE = 75
# The last rate of a table that reaches ``SPARSE_AGE`` is that of an open group, whose people are a
# little older. So it serves for this many years of age.
OPEN_GROUP_YEARS = 5

# What is counted: a word, or a pair of the report's words and the age or year whose rates are used.
Shortfall = str | tuple[str, int]


def count_shortfalls(
    table: LifeTable, paths: Paths, entry: np.ndarray | float, exit: np.ndarray
) -> Counter[Shortfall]:
    """Count the rows for which something had to be assumed. The keys that are words are:

    - "all": every row.
    - "open": those in an open group of ages.
    - "young": those who enter below the table's first age.
    - "stale": those who enter or leave far from any year that their stratum has rates for.
    - "too old": those who pass ``OLDEST_AGE``, so that their times cannot be in years.
    - "time" and "time beyond": the years at risk, and those at ages that the rates do not serve.
    """
    coverage = table.coverage
    assert coverage is not None
    stratum = paths.stratum % len(table.keys)  # an open group has the coverage of its stratum
    entry_date = paths.year + entry
    exit_date = paths.year + exit
    exit_age = paths.age + exit

    years = np.arange(table.first_year, table.last_year + 1)
    latest_published = np.maximum.accumulate(np.where(coverage.years, years, 0), axis=1)
    first_year = years[coverage.years.argmax(axis=1)][stratum]
    last_year = latest_published[stratum, -1]
    is_stale = first_year - entry_date > STALE_YEARS
    for date in entry_date, exit_date:
        column = np.clip(date - table.first_year, 0, len(years) - 1).astype(np.intp)
        year_used = np.maximum(latest_published[stratum, column], first_year)
        is_stale |= date - year_used - 1 > STALE_YEARS

    last_age = coverage.last_age[stratum]
    is_on_trend = coverage.is_extended[stratum]
    served_until = last_age + np.where(last_age < SPARSE_AGE, coverage.last_group, OPEN_GROUP_YEARS)
    served_until = np.where(is_on_trend & (last_age >= TRUSTED_TREND_AGE), np.inf, served_until)

    counts: Counter[Shortfall] = Counter()
    counts["all"] = len(exit)
    counts["open"] = int(np.sum(paths.stratum >= len(table.keys)))
    counts["young"] = int(np.sum(paths.age + entry < table.first_age))
    counts["stale"] = int(np.sum(is_stale))
    counts["too old"] = int(np.sum(exit_age > OLDEST_AGE))
    counts["time"] = np.sum(exit - entry)
    counts["time beyond"] = np.clip(exit_age - served_until, 0, exit - entry).sum()

    is_older = exit_age > last_age + 1
    ages_or_years_used = {
        "last age: rates of age": last_age[is_older & ~is_on_trend],
        "last age: rates extended along their trend from age": last_age[is_older & is_on_trend],
        "first year: rates of": first_year[entry_date < first_year],
        "last year: rates of": last_year[exit_date > last_year + 1],
    }
    for words, used in ages_or_years_used.items():
        for age_or_year, rows in zip(*np.unique(used, return_counts=True), strict=True):
            counts[words, int(age_or_year)] = rows
    return counts


def rows_by_reason(table: LifeTable, counts: Counter[Shortfall]) -> dict[str, int]:
    """The ``counts`` that the report shows, under its words for them."""
    rows = {
        "open age group: the life table's mean over its ages": counts["open"],
        f"younger than the life table: rates of age {table.first_age}": counts["young"],
    }
    for words, age_or_year in sorted(key for key in counts if isinstance(key, tuple)):
        side = "before" if words.startswith("first") else "beyond"
        rows[f"{side} the life table's {words} {age_or_year}"] = counts[words, age_or_year]
    return rows


def warn_of_shortfalls(table: LifeTable, counts: Counter[Shortfall]) -> None:
    """Warn if anyone is too young for the table, or if it misses much of the follow-up."""
    faults = []
    if counts["young"]:
        faults.append(f"{counts['young']:,} of the rows are younger")
    if not counts["too old"]:  # times that are not in years have a warning of their own
        if counts["stale"] > MAX_SHARE_UNCOVERED * counts["all"]:
            faults.append(f"{counts['stale']:,} of the rows are far outside those years")
        is_for_all_ages = table.last_age == table.first_age  # a table of one age is meant so
        if counts["time beyond"] > MAX_SHARE_UNCOVERED * counts["time"] and not is_for_all_ages:
            share = counts["time beyond"] / counts["time"]
            faults.append(f"{share:.0%} of the time at risk is at older ages than it has rates for")
    if faults:
        warn(
            f"The life table has {_published_range(table)}, and {' and '.join(faults)}. The "
            "nearest rates or their trend were used; give a table that covers the follow-up.",
            DataWarning,
        )


def _published_range(table: LifeTable) -> str:
    """The table's ages and years in words, with any strata that have fewer than the others."""
    coverage = table.coverage
    assert coverage is not None
    words = table.in_words(coverage.last_age.max())
    has_fewer_years = (~coverage.years & coverage.years.any(axis=0)).any(axis=1)
    has_fewer_ages = coverage.last_age < coverage.last_age.max()
    short_strata = compress(table.keys, has_fewer_years | has_fewer_ages)
    labels = [key if len(key) > 1 else key[0] for key in short_strata]
    if labels:
        words += f" (fewer for {listing(labels, 5)})"
    return words
