"""The sets of people that ``by=`` makes of a population, each of which is averaged by itself.

A column in ``by=`` does one of two things. If it is one of the fit's own by= columns, it gives each
fitted group its own people, in place of everyone. Any other column adds a dimension to the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._arguments import as_list
from ..._errors import DataError
from ..._types import ColumnName, Coords
from ...io.columns import (
    Label,
    column,
    label_array,
    labelled,
    listing,
    ordered,
    plain,
    rows_at_fault,
)
from ...records.groups import Groups
from ...records.rows import MAX_GROUPS, check_group_count
from ..coordinates import RESERVED
from ..frames import groups_or_first


class Subset(NamedTuple):
    """One set of people: its ``place`` of the result, its ``rows``, and words for a message."""

    place: int
    rows: np.ndarray
    where: str


@dataclass(frozen=True)
class Subsets:
    """How the rows of a population are divided.

    Attributes
    ----------
    columns
        All the columns in ``by=``.
    levels, place
        The labels along each added dimension, and each row's place in their flattened grid.
    cohorts, cohort
        A *cohort* is the people who share their values of the fit's own columns, among those in
        ``by=``. These are the cohorts, and each row's. Without such columns, there is one cohort.
    groups
        The fit's groups, each of which is averaged over one cohort.
    """

    columns: tuple[str, ...]
    levels: dict[str, list[Label]]
    place: np.ndarray
    cohorts: Groups
    cohort: np.ndarray
    groups: Groups

    @classmethod
    def of(
        cls, groups: Groups, frame: pd.DataFrame, by: ColumnName | Sequence[ColumnName] | None
    ) -> Self:
        """Check the user's ``by``, and divide the frame's rows by it."""
        # A Series is a mistake for its name. It stays whole, so that the message can say so.
        names = [by] if isinstance(by, pd.Series) else as_list(by)
        for name in names:
            column(frame, name, "by")
        columns = tuple(map(str, names))
        if len(set(columns)) < len(names):
            raise DataError(f"by= names a column twice: {names!r}.")

        levels: dict[str, list[Label]] = {}
        place = np.zeros(len(frame), dtype=np.intp)
        for name in names:
            codes, labels = _codes_and_labels(frame, name)
            if str(name) in groups.columns:
                continue
            if name in (*RESERVED, "u", "s", "t", "row"):
                raise DataError(f"by={name!r} is a name that the result needs. Rename the column.")
            in_order = _in_order(frame[name], labels, name)
            levels[str(name)] = in_order
            check_group_count(prod(map(len, levels.values())))
            level_of_code = np.array([in_order.index(label) for label in labels])
            place = place * len(in_order) + level_of_code[codes]

        cohorts = _cohorts(groups, columns)
        cohort = groups_or_first(cohorts, frame)
        return cls(
            columns=columns,
            levels=levels,
            place=place,
            cohorts=cohorts,
            cohort=cohort,
            groups=groups,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the added dimensions."""
        return tuple(map(len, self.levels.values()))

    @property
    def coords(self) -> Coords:
        """Their coordinates, marked so that tables and figures show a label with its column."""
        return {
            name: (name, label_array(labels), {"named": 1}) for name, labels in self.levels.items()
        }

    def cohort_of(self, group: int) -> int:
        """Return the cohort that a fitted group is averaged over."""
        values = dict(zip(self.groups.columns, self.groups.keys[group], strict=True))
        return self.cohorts.keys.index(tuple(values[name] for name in self.cohorts.columns))

    def in_cohort(self, cohort: int) -> Iterator[Subset]:
        """Yield a subset for each place that has any of the cohort's people."""
        rows = np.flatnonzero(self.cohort == cohort)
        places = self.place[rows]
        for place in np.flatnonzero(np.bincount(places)):
            positions = np.unravel_index(place, self.shape) if self.levels else ()
            labels = [level[k] for level, k in zip(self.levels.values(), positions, strict=True)]
            words = listing([*self.cohorts.keys[cohort], *labels])
            yield Subset(int(place), rows[places == place], f" in {words}" if words else "")


def _codes_and_labels(frame: pd.DataFrame, name: ColumnName) -> tuple[np.ndarray, list[Label]]:
    """Read a column as codes into its distinct labels. No value may be missing."""
    codes, labels = labelled(frame, name, "by", MAX_GROUPS)
    if (codes < 0).any():
        raise DataError(
            f"Column {name!r} is missing in {rows_at_fault(frame, codes < 0)}. Fill it in, "
            "or leave those rows out."
        )
    return codes, [plain(label) for label in labels]


def _in_order(values: pd.Series, labels: list[Label], name: ColumnName) -> list[Label]:
    """Put a column's labels in the order of its categories, or else sort them."""
    sorted_labels = ordered(labels, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [label for label in map(plain, values.dtype.categories) if label in sorted_labels]
    return sorted_labels


def _cohorts(groups: Groups, columns: tuple[str, ...]) -> Groups:
    """Return the groups' distinct values of just those of their columns that are in ``columns``."""
    positions = [place for place, name in enumerate(groups.columns) if name in columns]
    keys = [tuple(key[place] for place in positions) for key in groups.keys]
    return Groups(tuple(groups.columns[place] for place in positions), tuple(dict.fromkeys(keys)))
