"""From the rows of a tidy life table to an array with a rate for every stratum, age and year.

A published table may list only every fifth age or year, and its strata may end at different ages
or years. This file fills in the rest, and notes in a ``Coverage`` what was really published.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import ColumnName
from ..io.columns import Label, labelled, listing, ordered
from ..io.notes import Note
from .layouts import MAX_STRATA
from .oldest_ages import extended
from .reading import SPARSE_AGE

# The most rates that a life table may have, before or after it is filled in.
MAX_RATES = 10_000_000

# For each stratum, its value in each of the columns that define the strata.
StratumKeys = tuple[tuple[Label, ...], ...]


@dataclass(frozen=True, eq=False)
class Coverage:
    """What was published, before the gaps were filled in. It is needed only to match records.

    Attributes
    ----------
    last_age
        For each stratum, the start of its last group of ages that has a rate of its own.
    last_group
        The width that is presumed for the table's last group: that of the one before, in years.
    years
        (stratum, year): whether it has rates, for every year from the table's first to its last.
    is_extended
        For each stratum, whether its rates go on rising beyond ``last_age``. See ``oldest_ages``.
    report
        What the table's reader adjusted.
    """

    last_age: np.ndarray
    last_group: int
    years: np.ndarray
    is_extended: np.ndarray
    report: list[Note]


def filled_rates(
    table: pd.DataFrame, strata: list[ColumnName]
) -> tuple[np.ndarray, StratumKeys, Coverage]:
    """The rates (stratum, age, year) of a frame from ``read_life_table``, its keys and coverage.

    The ages and the years go up in steps of 1 from the first that the frame lists. A rate holds
    until the next age and the next year that has one.
    """
    stratum, keys = _number_strata(table, strata)
    ages, age_position = np.unique(table["age"], return_inverse=True)
    years, year_position = np.unique(table["year"], return_inverse=True)
    age_count = np.ptp(ages) + 1
    year_count = np.ptp(years) + 1
    if len(keys) > MAX_STRATA or len(keys) * age_count * year_count > MAX_RATES:
        raise too_large(f"{len(keys):,} strata, {age_count} ages and {year_count} years")

    published = np.full((len(keys), len(ages), len(years)), np.nan)
    published[stratum, age_position, year_position] = table["rate"]
    _refuse_missing_ages(published, strata=strata, keys=keys, ages=ages, years=years)

    rates = _carried_forward(published, axis=1)
    rates = _carried_forward(rates, axis=2)
    rates = _carried_forward(rates[..., ::-1], axis=2)[..., ::-1]  # back to the first year
    rates, is_extended = extended(rates[:, _listed_position(ages)], ages)
    rates = rates[..., _listed_position(years)]

    has_rates = np.zeros((len(keys), year_count), dtype=bool)
    has_rates[:, years - years[0]] = ~np.isnan(published).all(axis=1)
    coverage = Coverage(
        last_age=_last_published_age(published, ages),
        last_group=int(ages[-1] - ages[-2]) if len(ages) > 1 else 1,
        years=has_rates,
        is_extended=is_extended,
        report=[note for note in table.attrs["report"] if note["action"] == "adjusted"],
    )
    return rates, keys, coverage


def too_large(size: str) -> DataError:
    """The error for a life table of this ``size``, which is given in words."""
    return DataError(
        f"The life table is too large, with {size}. The limits are {MAX_STRATA} strata and "
        f"{MAX_RATES:,} rates in all. Keep those that the records need, or give each exit's rate "
        "as background=."
    )


def _number_strata(table: pd.DataFrame, strata: list[ColumnName]) -> tuple[np.ndarray, StratumKeys]:
    """Each row's position among the combinations of the columns ``strata``, and those."""
    stratum = np.zeros(len(table), dtype=np.intp)
    keys: list[tuple[Label, ...]] = [()]
    for name in strata:
        codes, labels = labelled(table, name, "a stratum of the life table", MAX_STRATA)
        if (codes < 0).any():
            raise DataError(f"The life table's {name!r} is blank in some rows. Fill it in.")
        ordered(labels, name)  # refuses labels that differ only in their spelling
        # Each pair of a stratum so far and a label of this column is written as one number.
        stratum, pairs = pd.factorize(stratum * len(labels) + codes)
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    return stratum, tuple(keys)


def _refuse_missing_ages(
    published: np.ndarray,
    strata: list[ColumnName],
    keys: StratumKeys,
    ages: np.ndarray,
    years: np.ndarray,
) -> None:
    """Refuse a stratum's year that has some ages but lacks the first, or another that is not old.

    ``published`` is (stratum, age, year) at the listed ``ages`` and ``years``, with NaN for no row.
    """
    year_has_rates = ~np.isnan(published).all(axis=1, keepdims=True)
    is_age_required = ages < max(SPARSE_AGE, ages[0] + 1)
    is_lacking = np.isnan(published) & year_has_rates & is_age_required[:, None]
    if not is_lacking.any():
        return
    stratum, age, year = np.argwhere(is_lacking)[0]
    key = zip(strata, keys[stratum], strict=True)
    where = "".join(f", {name} {label!r}" for name, label in key)
    names = listing(strata) if strata else "its"
    raise DataError(
        f"The life table has no row for age {ages[age]} in {years[year]}{where}, though it has "
        f"that age elsewhere. Complete it, or drop any of {names} columns that is not a stratum."
    )


def _last_published_age(published: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """For each stratum, the last of the listed ``ages`` that has a rate of its own in any year.

    In a table of wide groups, the open one may only have been given the rate of the one before.
    That shows as no step up to the last group, although there is a step up to the one before it.
    """
    has_rate = ~np.isnan(published).all(axis=2)
    if len(ages) > 2 and ages[-1] - ages[-2] != 1:
        last_two_steps = np.nan_to_num(np.diff(published[:, -3:], axis=1))
        has_step = np.count_nonzero(last_two_steps, axis=2) > 0  # (stratum, 2)
        is_copied = has_step[:, 0] & ~has_step[:, 1]
        has_rate[:, -1] &= ~is_copied
    return np.where(has_rate, ages, 0).max(axis=1)


def _carried_forward(values: np.ndarray, axis: int) -> np.ndarray:
    """``values`` with each NaN replaced by the last number before it along ``axis``."""
    position: np.ndarray = np.indices(values.shape, sparse=True)[axis]
    last_known = np.maximum.accumulate(np.where(np.isnan(values), 0, position), axis=axis)
    return np.take_along_axis(values, last_known, axis)


def _listed_position(listed: np.ndarray) -> np.ndarray:
    """For every whole number in the range of ``listed``, the position of the last one up to it."""
    return np.searchsorted(listed, np.arange(listed[0], listed[-1] + 1), side="right") - 1
