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
from ..frames import groups_of


class Subset(NamedTuple):
    """One set of people: its ``cell`` of the result, its ``rows``, and words for a message."""

    cell: int
    rows: np.ndarray
    where: str


@dataclass(frozen=True)
class Subsets:
    """How the rows of a population are divided.

    Attributes
    ----------
    columns
        All the columns in ``by=``.
    levels, cell
        The labels along each added dimension, and each row's place in their flattened grid.
    pools, pool
        A *pool* is the people who share their values of the fit's own columns, among those in
        ``by=``. These are the pools, and each row's. Without such columns, there is one pool.
    groups
        The fit's groups, each of which is averaged over one pool.
    """

    columns: tuple[str, ...]
    levels: dict[str, list[Label]]
    cell: np.ndarray
    pools: Groups
    pool: np.ndarray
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
        cell = np.zeros(len(frame), dtype=np.intp)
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
            cell = cell * len(in_order) + level_of_code[codes]

        pools = _pools(groups, columns)
        pool = groups_of(pools, frame)
        if pool is None:
            pool = np.zeros_like(cell)
        return cls(columns=columns, levels=levels, cell=cell, pools=pools, pool=pool, groups=groups)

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

    def pool_of(self, group: int) -> int:
        """Return the pool that a fitted group is averaged over."""
        values = dict(zip(self.groups.columns, self.groups.keys[group], strict=True))
        return self.pools.keys.index(tuple(values[name] for name in self.pools.columns))

    def in_pool(self, pool: int) -> Iterator[Subset]:
        """Yield a subset for each cell that has any of the pool's people."""
        rows = np.flatnonzero(self.pool == pool)
        cells = self.cell[rows]
        for cell in np.flatnonzero(np.bincount(cells)):
            places = np.unravel_index(cell, self.shape) if self.levels else ()
            labels = [level[k] for level, k in zip(self.levels.values(), places, strict=True)]
            words = listing([*self.pools.keys[pool], *labels])
            yield Subset(int(cell), rows[cells == cell], f" in {words}" if words else "")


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


def _pools(groups: Groups, columns: tuple[str, ...]) -> Groups:
    """Return the groups' distinct values of just those of their columns that are in ``columns``."""
    places = [place for place, name in enumerate(groups.columns) if name in columns]
    keys = [tuple(key[place] for place in places) for key in groups.keys]
    return Groups(tuple(groups.columns[place] for place in places), tuple(dict.fromkeys(keys)))
