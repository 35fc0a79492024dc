"""A life table as an array, and its hazard along people's paths through age and calendar time.

Someone who is aged a on the date y at the origin is aged a + s on the date y + s after s years.
The hazard along that path is constant between one birthday or new year and the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from .._types import Spec
from ..io.value_labels import ValueLabel, codes_of
from .rate_grid import MAX_RATES, Coverage, StratumKeys, filled_rates, too_large
from .reading import OLDEST_AGE, read_life_table

# In years. An age or a date this close below a whole year is on it.
_ROUNDING = 1e-9
# In years. Ages and dates are cut here, so that even an infinite time gives an integer.
_FAR_FUTURE = 1e9
# Deaths per person-year. A higher rate is cut here in a weight, so that the weight is not 0.
_MAX_RATE_IN_WEIGHT = 50


@dataclass(frozen=True)
class Paths:
    """Each person's stratum of a life table, and their exact age and the date at the origin.

    The date is a decimal ``year``, such as 2010.37.
    """

    stratum: np.ndarray
    age: np.ndarray
    year: np.ndarray

    def take(self, rows: np.ndarray | slice | tuple[slice | np.ndarray | None, ...]) -> "Paths":
        """Each array indexed by ``rows``, which may also add an axis to broadcast along."""
        return Paths(self.stratum[rows], self.age[rows], self.year[rows])

    def later(self, time: float) -> "Paths":
        """The same people, with their origin moved on by ``time`` years."""
        return Paths(self.stratum, self.age + time, self.year + time)


@dataclass(frozen=True, eq=False)
class LifeTable:
    """The general population's deaths per person-year.

    Attributes
    ----------
    rates
        (stratum, age, year), in steps of 1 from ``first_age`` and ``first_year``. Outside the
        array the nearest rate holds.
    columns, keys
        The names of the columns that define the strata, and each stratum's values of those.
    open_group
        The lowest and the highest age of people whom the records give only as, say, "90+". Those
        of stratum k have a stratum of their own, ``len(keys) + k``, with the group's mean rates.
    coverage
        What was published. It is not saved, so a table from a saved fit has None.
    """

    rates: np.ndarray
    first_age: int
    first_year: int
    columns: tuple[str, ...]
    keys: StratumKeys
    open_group: tuple[float, float] | None = None
    coverage: Coverage | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        """From a frame in any layout that ``read_life_table`` knows."""
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"life_table must be a DataFrame, not a {type(frame).__name__}. To read a file, "
                "use bt.read_life_table(path)."
            )
        if len(frame) > MAX_RATES:
            raise too_large(f"{len(frame):,} rows")
        table = read_life_table(frame)
        strata = list(table.columns[3:])  # they follow age, year and rate
        rates, keys, coverage = filled_rates(table, strata)
        return cls(
            rates=rates,
            first_age=int(table["age"].min()),
            first_year=int(table["year"].min()),
            columns=tuple(map(str, strata)),
            keys=keys,
            coverage=coverage,
        )

    @property
    def last_age(self) -> int:
        return self.first_age + self.rates.shape[1] - 1

    @property
    def last_year(self) -> int:
        return self.first_year + self.rates.shape[2] - 1

    def __str__(self) -> str:
        published = self.last_age if self.coverage is None else int(self.coverage.last_age.max())
        words = self.in_words(published)
        return f"{words}; extended to age {self.last_age}" if published < self.last_age else words

    def in_words(self, last_age: int) -> str:
        """Its ages, years and strata. ``last_age`` may be the one published, before extending."""
        strata = f", by {', '.join(self.columns)}" if self.columns else ""
        ages = f"ages {self.first_age} to {last_age}"
        return f"{ages}, years {self.first_year} to {self.last_year}{strata}"

    @cached_property
    def _rates_from_birth(self) -> np.ndarray:
        """The rates (stratum, age, year) at the ages 0 to ``OLDEST_AGE``.

        With an open group, its strata follow the table's own.
        """
        ages = np.arange(OLDEST_AGE + 1)
        rates = self.rates[:, np.clip(ages - self.first_age, 0, self.rates.shape[1] - 1)]
        if self.open_group is None:
            return np.ascontiguousarray(rates)
        lowest, highest = self.open_group
        span = min(int(np.ceil(highest - lowest)), OLDEST_AGE)
        return np.concatenate([rates, _open_group_rates(rates, span)])

    def _look_up(self, stratum: np.ndarray, age: np.ndarray, year: np.ndarray) -> np.ndarray:
        """The rates at whole ages and years."""
        _, age_count, year_count = self._rates_from_birth.shape
        row = stratum * age_count + np.minimum(age, age_count - 1)
        column = np.clip(year - self.first_year, 0, year_count - 1)
        return self._rates_from_birth.take(row * year_count + column)

    def rate(self, paths: Paths, s: np.ndarray | float) -> np.ndarray:
        """The rate at the age and in the year that each person has reached at ``s``."""
        age = np.minimum(paths.age + s + _ROUNDING, _FAR_FUTURE).astype(np.intp)
        year = np.minimum(paths.year + s + _ROUNDING, _FAR_FUTURE).astype(np.intp)
        return self._look_up(paths.stratum, age, year)

    @property
    def _first_birth_year(self) -> int:
        """Those who are born in this year or before meet only the table's first year."""
        return self.first_year - OLDEST_AGE - 1

    @cached_property
    def _by_cohort(self) -> tuple[np.ndarray, np.ndarray]:
        """The rate at each age, and the cumulative hazard up to it, as (stratum, cohort, age).

        A cohort is those who are born on 1 January of one year, from ``_first_birth_year`` to the
        year after the table's last. Earlier and later births are like the first and the last.
        """
        born = np.arange(self._first_birth_year, self.last_year + 2)[:, None]
        ages = np.arange(OLDEST_AGE + 1)
        stratum_count, _, year_count = self._rates_from_birth.shape
        column = np.clip(born + ages - self.first_year, 0, year_count - 1)
        by_stratum = self._rates_from_birth.reshape(stratum_count, -1)
        rates = by_stratum.take(ages * year_count + column, axis=1)
        cumulative = np.zeros_like(rates)
        np.cumsum(rates[..., :-1], axis=-1, out=cumulative[..., 1:])
        return rates, cumulative

    def cumulative(self, paths: Paths, s: np.ndarray | float) -> np.ndarray:
        """The cumulative hazard from the origin to ``s``, which broadcasts against the people.

        Someone born a fraction f into a year spends the first 1 - f of each year of age with that
        year's cohort c, and the rest with the next. So with m and M the rates and the cumulative
        hazards of ``_by_cohort``, their cumulative hazard from birth to the age k + r is

            (1 - f) M[c, k] + f M[c + 1, k] + e m[c, k] + (r - e) m[c + 1, k],

        where k is whole and e = min(r, 1 - f). That costs four look-ups, however long the path.
        """
        rates, cumulative = self._by_cohort
        _, cohort_count, age_count = rates.shape
        born = np.clip(paths.year - paths.age - self._first_birth_year, 0, cohort_count - 2)
        cohort = born.astype(np.intp)
        fraction = born - cohort
        cohort_start = (paths.stratum * cohort_count + cohort) * age_count  # in the flat arrays

        def since_birth(age: np.ndarray) -> np.ndarray:
            whole_age = np.minimum(age, age_count - 1).astype(np.intp)
            this_cohort = cohort_start + whole_age
            next_cohort = this_cohort + age_count
            since_birthday = age - whole_age
            before_new_year = np.minimum(since_birthday, 1 - fraction)
            return (
                (1 - fraction) * cumulative.take(this_cohort)
                + fraction * cumulative.take(next_cohort)
                + before_new_year * rates.take(this_cohort)
                + (since_birthday - before_new_year) * rates.take(next_cohort)
            )

        return np.maximum(since_birth(paths.age + s) - since_birth(paths.age), 0)

    def changes(
        self, paths: Paths, entry: np.ndarray, exit: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Every step in people's rates while at risk, in batches of (person, s, size of step).

        The rate steps up from 0 at entry, changes at birthdays and new years, and falls to 0 at
        exit. The first batch has everyone's first step, the next has the second, and so on.
        """
        person = np.arange(len(exit))
        s = entry
        previous_rate = np.zeros(len(exit))
        while len(person):
            age = (paths.age + s + _ROUNDING).astype(np.intp)
            year = (paths.year + s + _ROUNDING).astype(np.intp)
            is_at_risk = s < exit
            rate = self._look_up(paths.stratum, age, year)
            rate[~is_at_risk] = 0
            yield person, s, rate - previous_rate

            next_change = np.minimum(age + 1 - paths.age, year + 1 - paths.year)
            next_s = np.where(age < OLDEST_AGE, np.minimum(next_change, exit), exit)
            remaining = np.flatnonzero(is_at_risk)
            person = person[remaining]
            s = next_s[remaining]
            previous_rate = rate[remaining]
            exit = exit[remaining]
            paths = paths.take(remaining)

    def to_stored(self) -> tuple[Spec, xr.DataArray]:
        """The description and the array to save. "codes" are those behind any value labels."""
        spec = {
            "columns": self.columns,
            "keys": self.keys,
            "open_group": self.open_group,
            "codes": [[codes_of(label) for label in key] for key in self.keys],
        }
        coords = {
            "age": np.arange(self.first_age, self.last_age + 1),
            "year": np.arange(self.first_year, self.last_year + 1),
        }
        return spec, xr.DataArray(self.rates, coords, ("stratum", "age", "year"))

    @classmethod
    def from_stored(cls, spec: Spec, rates: xr.DataArray) -> Self:
        """The reverse of ``to_stored``."""
        keys = []
        for labels, codes_by_label in zip(spec["keys"], spec["codes"], strict=True):
            key = [
                ValueLabel(label, tuple(codes)) if codes else label
                for label, codes in zip(labels, codes_by_label, strict=True)
            ]
            keys.append(tuple(key))
        return cls(
            rates=rates.values,
            first_age=int(rates["age"][0]),
            first_year=int(rates["year"][0]),
            columns=tuple(spec["columns"]),
            keys=tuple(keys),
            open_group=tuple(spec["open_group"]) if spec["open_group"] else None,
        )


def _open_group_rates(rates: np.ndarray, span: int) -> np.ndarray:
    """At each age a, the rate of a group of people who are aged from a to a + ``span``.

    It is the mean of the ``rates`` (stratum, age, year) over those ages. Each is weighted by the
    life table's survivors to the middle of its year of age, as the oldest are the fewest.
    """
    ages = np.arange(OLDEST_AGE + 1)
    deaths = np.zeros_like(rates)
    person_years = np.zeros_like(rates)
    survivors = 1.0
    for years_older in range(span):
        rate = rates[:, np.minimum(ages + years_older, OLDEST_AGE)]
        alive_at_mid_year = survivors * np.exp(-np.minimum(rate, _MAX_RATE_IN_WEIGHT) / 2)
        deaths += alive_at_mid_year * rate
        person_years += alive_at_mid_year
        survivors = survivors * np.exp(-rate)
    return deaths / person_years
