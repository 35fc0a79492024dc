"""A life table as an array, and its hazard along people's paths through age and calendar time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from ..io.columns import Label, labelled, listing, ordered
from ..io.notes import Note
from ..io.value_labels import ValueLabel, codes_of
from .layouts import MAX_STRATA
from .oldest_ages import extended
from .reading import OLDEST_AGE, SPARSE_AGE, read_life_table

MAX_RATES = 10_000_000
# An age or a date this close to a whole year is on it.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Paths:
    """Each person's stratum of a life table, and their exact age and the date at the origin."""

    stratum: np.ndarray
    age: np.ndarray
    year: np.ndarray

    def take(self, rows: Any) -> "Paths":
        return Paths(self.stratum[rows], self.age[rows], self.year[rows])

    def later(self, time: float) -> "Paths":
        """With their origin moved on by this much."""
        return Paths(self.stratum, self.age + time, self.year + time)


@dataclass(frozen=True, eq=False)
class Coverage:
    """What was published, before the gaps were filled in. It is needed only to match records.

    Each stratum has its ``last_age``, the width of that ``last_group`` of ages, and which ``years``
    (stratum, year) it has rates for. ``is_extended`` says whether its rates go on rising beyond
    that age. ``report`` has what the table's reader adjusted.
    """

    last_age: np.ndarray
    last_group: int
    years: np.ndarray
    is_extended: np.ndarray
    report: list[Note]


@dataclass(frozen=True, eq=False)
class LifeTable:
    """Yearly death ``rates`` over (stratum, age, year), for every age and year from the first.

    Outside the array the nearest rate holds. ``keys`` has each stratum's values of ``columns``.
    With an ``open_group`` of ages, stratum ``len(keys) + k`` is that group's in stratum k.
    """

    rates: np.ndarray
    first_age: int
    first_year: int
    columns: tuple[str, ...]
    keys: tuple[tuple[Label, ...], ...]
    open_group: tuple[float, float] | None = None
    coverage: Coverage | None = None

    @classmethod
    def of(cls, frame: Any) -> Self:
        """From a frame in any layout that ``read_life_table`` knows."""
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"life_table must be a DataFrame, not a {type(frame).__name__}. To read a file, "
                "use bt.read_life_table(path)."
            )
        if len(frame) > MAX_RATES:
            raise _too_large(f"{len(frame):,} rows")
        table = read_life_table(frame)
        columns = list(table.columns[3:])
        stratum, keys = _strata(table, columns)
        ages, age = np.unique(table["age"], return_inverse=True)
        years, year = np.unique(table["year"], return_inverse=True)
        shape = len(keys), np.ptp(ages) + 1, np.ptp(years) + 1
        if len(keys) > MAX_STRATA or np.prod(shape) > MAX_RATES:
            raise _too_large("{:,} strata, {} ages and {} years".format(*shape))
        rates = np.full((len(keys), len(ages), len(years)), np.nan)
        rates[stratum, age, year] = table["rate"]
        listed = ~np.isnan(rates).all(axis=1, keepdims=True)
        lacking = np.isnan(rates) & listed & (ages < max(SPARSE_AGE, ages[0] + 1))[:, None]
        for k, a, y in np.argwhere(lacking)[:1]:
            where = "".join(f", {c} {x!r}" for c, x in zip(columns, keys[k], strict=True))
            raise DataError(
                f"The life table has no row for age {ages[a]} in {years[y]}{where}, though it has "
                f"that age elsewhere. Complete it, or drop any of {listing(columns) or 'its'} "
                "columns that is not a stratum."
            )
        known = ~np.isnan(rates).all(axis=2)
        if len(ages) > 2:  # an open group that was given the rate of the one before has none
            steps = np.count_nonzero(np.nan_to_num(np.diff(rates[:, -3:], axis=1)), axis=2) > 0
            known[:, -1] &= steps[:, 1] | ~steps[:, 0] | (ages[-1] - ages[-2] == 1)
        rates = _carried(_carried(rates, 1), 2)
        rates = _carried(rates[..., ::-1], 2)[..., ::-1]
        rates, is_extended = extended(rates[:, _latest(ages)], ages)
        coverage = Coverage(
            np.where(known, ages, 0).max(axis=1),
            int(np.diff(ages)[-1]) if len(ages) > 1 else 1,
            listed[:, 0, _latest(years)] & np.isin(np.arange(years[0], years[-1] + 1), years),
            is_extended,
            [note for note in table.attrs["report"] if note["action"] == "adjusted"],
        )
        rates = rates[..., _latest(years)]
        first = int(ages[0]), int(years[0])
        return cls(rates, *first, tuple(map(str, columns)), keys, coverage=coverage)

    @property
    def last_age(self) -> int:
        return self.first_age + self.rates.shape[1] - 1

    @property
    def last_year(self) -> int:
        return self.first_year + self.rates.shape[2] - 1

    def __str__(self) -> str:
        return self.in_words(self.last_age)

    def in_words(self, last_age: int) -> str:
        strata = f", by {', '.join(self.columns)}" if self.columns else ""
        ages = f"ages {self.first_age} to {last_age}"
        return f"{ages}, years {self.first_year} to {self.last_year}{strata}"

    @cached_property
    def _by_age(self) -> np.ndarray:
        """The rates for the ages 0 to ``OLDEST_AGE``, and then those of the open group.

        The group's rate at an age is the mean over its span of ages from there on, each weighted
        by the life table's survivors, as the oldest are the fewest.
        """
        ages = np.arange(OLDEST_AGE + 1)
        rates = self.rates[:, np.clip(ages - self.first_age, 0, self.rates.shape[1] - 1)]
        if self.open_group is None:
            return np.ascontiguousarray(rates)
        deaths, alive, survivors = np.zeros_like(rates), np.zeros_like(rates), 1.0
        for older in range(min(int(np.ceil(np.ptp(self.open_group))), OLDEST_AGE)):
            rate = rates[:, np.minimum(ages + older, OLDEST_AGE)]
            lived = survivors * np.exp(-np.minimum(rate, 50) / 2)
            deaths, alive = deaths + lived * rate, alive + lived
            survivors = survivors * np.exp(-rate)
        return np.concatenate([rates, deaths / alive])

    def _at(self, stratum: np.ndarray, age: np.ndarray, year: np.ndarray) -> np.ndarray:
        """The rates at whole ages and years."""
        _, ages, years = self._by_age.shape
        column = np.clip(year - self.first_year, 0, years - 1)
        return self._by_age.take((stratum * ages + np.minimum(age, ages - 1)) * years + column)

    def rate(self, paths: Paths, s: np.ndarray | float) -> np.ndarray:
        """The rate at the age and in the year that each person has reached at ``s``."""
        age, year = (np.minimum(x + s + _ROUNDING, 1e9) for x in (paths.age, paths.year))
        return self._at(paths.stratum, age.astype(np.intp), year.astype(np.intp))

    @cached_property
    def _by_cohort(self) -> tuple[np.ndarray, np.ndarray]:
        """The rate at each age, and the sum of those before, over (stratum, birth year, age).

        They are for someone born on 1 January. Earlier and later births have the first's and
        the last's.
        """
        born = np.arange(self.first_year - OLDEST_AGE - 1, self.last_year + 2)[:, None]
        ages = np.arange(OLDEST_AGE + 1)
        column = np.clip(born + ages - self.first_year, 0, self.rates.shape[2] - 1)
        rates = self._by_age.reshape(len(self._by_age), -1).take(
            ages * self.rates.shape[2] + column, axis=1
        )
        sums = np.zeros_like(rates)
        np.cumsum(rates[..., :-1], axis=-1, out=sums[..., 1:])
        return rates, sums

    def cumulative(self, paths: Paths, s: np.ndarray | float) -> np.ndarray:
        """The cumulative hazard from the origin to ``s``, which broadcasts against the people.

        Someone born a fraction f into a year spends the first 1 - f of each year of age with that
        year's birth cohort, and the rest with the next. So any path costs four look-ups.
        """
        rates, sums = self._by_cohort
        _, cohorts, ages = rates.shape
        born = np.clip(paths.year - paths.age - (self.first_year - ages), 0, cohorts - 2)
        cohort = born.astype(np.intp)
        start, late = (paths.stratum * cohorts + cohort) * ages, born - cohort

        def since_birth(age: np.ndarray) -> np.ndarray:
            whole = np.minimum(age, ages - 1).astype(np.intp)
            own, following, part = start + whole, start + ages + whole, age - whole
            early = np.minimum(part, 1 - late)
            before = (1 - late) * sums.take(own) + late * sums.take(following)
            return before + early * rates.take(own) + (part - early) * rates.take(following)

        return np.maximum(since_birth(paths.age + s) - since_birth(paths.age), 0)

    def changes(
        self, paths: Paths, entry: np.ndarray, exit: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Every step in people's rates while at risk, in batches of (person, s, size of step).

        The rate steps up from 0 at entry, changes at birthdays and new years, and falls to 0 at
        exit.
        """
        person, s, before = np.arange(len(exit)), entry, np.zeros(len(exit))
        while len(person):
            age = (paths.age + s + _ROUNDING).astype(np.intp)
            year = (paths.year + s + _ROUNDING).astype(np.intp)
            going = s < exit
            rate = self._at(paths.stratum, age, year) * going
            yield person, s, rate - before
            s = np.minimum(np.minimum(age + 1 - paths.age, year + 1 - paths.year), exit)
            s = np.where(age < OLDEST_AGE, s, exit)
            rows = np.flatnonzero(going)
            person, s, before, exit = person[rows], s[rows], rate[rows], exit[rows]
            paths = paths.take(rows)

    def to_stored(self) -> tuple[dict[str, Any], xr.DataArray]:
        """The description and the array to save."""
        spec: dict[str, Any] = {
            "columns": self.columns,
            "keys": self.keys,
            "open_group": self.open_group,
        }
        spec["codes"] = [[codes_of(label) for label in key] for key in self.keys]
        coords = {
            "age": np.arange(self.first_age, self.last_age + 1),
            "year": np.arange(self.first_year, self.last_year + 1),
        }
        return spec, xr.DataArray(self.rates, coords, ("stratum", "age", "year"))

    @classmethod
    def from_stored(cls, spec: dict[str, Any], rates: xr.DataArray) -> Self:
        first = int(rates["age"][0]), int(rates["year"][0])
        keys = tuple(
            tuple(ValueLabel(x, tuple(own)) if own else x for x, own in zip(*pair, strict=True))
            for pair in zip(spec["keys"], spec["codes"], strict=True)
        )
        ages = spec["open_group"]
        return cls(rates.values, *first, tuple(spec["columns"]), keys, ages and tuple(ages))


def _too_large(size: str) -> DataError:
    return DataError(
        f"The life table is too large, with {size}. The limits are {MAX_STRATA} strata and "
        f"{MAX_RATES:,} rates in all. Keep those that the records need, or give each exit's rate "
        "as background=."
    )


def _strata(
    table: pd.DataFrame, columns: list[Any]
) -> tuple[np.ndarray, tuple[tuple[Label, ...], ...]]:
    """Each row's position among the combinations of the strata's values, and those."""
    stratum = np.zeros(len(table), dtype=np.intp)
    keys: list[tuple[Label, ...]] = [()]
    for name in columns:
        codes, labels = labelled(table, name, "a stratum of the life table", MAX_STRATA)
        if (codes < 0).any():
            raise DataError(f"The life table's {name!r} is blank in some rows. Fill it in.")
        ordered(labels, name)
        stratum, seen = pd.factorize(stratum * len(labels) + codes)
        keys = [(*keys[x // len(labels)], labels[x % len(labels)]) for x in seen]
    return stratum, tuple(keys)


def _carried(values: np.ndarray, axis: int) -> np.ndarray:
    """Each NaN replaced by the last number before it along ``axis``."""
    position: np.ndarray = np.indices(values.shape, sparse=True)[axis]
    known = np.maximum.accumulate(np.where(np.isnan(values), 0, position), axis=axis)
    return np.take_along_axis(values, known, axis)


def _latest(listed: np.ndarray) -> np.ndarray:
    """For every whole number in their range, the position of the last listed one up to it."""
    return np.searchsorted(listed, np.arange(listed[0], listed[-1] + 1), side="right") - 1
