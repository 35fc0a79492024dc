"""The subgroups that ``by=`` defines, each of which gets its own estimates.

A group's *key* is the tuple of its values in the ``by`` columns. Its *label* is what results show.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._errors import DataError
from .._types import ColumnName, Coords
from ..io.columns import Label, label_array, listing, ordered, plain
from .checked import Records

# The most groups that ``by=`` may make.
MAX_GROUPS = 500
# Names that results use for their own dimensions and variables.
_RESERVED = {
    *("group", "cause", "u", "s", "t", "chain", "draw", "row", "term", "axis", "bin"),
    *("estimate", "sd", "lower", "upper", "extrapolated", "events", "exposure"),
}


def check_group_count(count: int) -> None:
    """Refuse more groups than could be fitted."""
    if count > MAX_GROUPS:
        raise DataError(
            f"by= makes {count:,} groups or more; the limit is {MAX_GROUPS}. Use fewer columns, "
            "or give some as covariates."
        )


@dataclass(frozen=True)
class Groups:
    """The ``by`` columns and the groups' keys. Without columns there is one group of everyone."""

    columns: tuple[str, ...] = ()
    keys: tuple[tuple[Label, ...], ...] = ((),)

    @classmethod
    def found(cls, columns: Iterable[ColumnName], keys: Iterable[tuple[Label, ...]]) -> Self:
        """The distinct groups among ``keys``, sorted by the first column, then by the next."""
        names = tuple(map(str, columns))
        if not names:
            return cls()
        distinct = {tuple(map(plain, key)) for key in keys}
        check_group_count(len(distinct))
        sorted_values = [
            ordered((key[position] for key in distinct), name)
            for position, name in enumerate(names)
        ]

        def ranks(key: tuple[Label, ...]) -> list[int]:
            return [values.index(value) for values, value in zip(sorted_values, key, strict=True)]

        groups = cls(names, tuple(sorted(distinct, key=ranks)))
        if len(set(groups.labels)) < len(distinct):
            raise DataError("Two groups get the same label. Remove ', ' from the by= values.")
        return groups

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def labels(self) -> list[Label]:
        """The column's own values, or with several columns their values joined by commas."""
        return [key[0] if len(key) == 1 else ", ".join(map(str, key)) for key in self.keys]

    def coords(self) -> Coords:
        """The ``group`` coordinate of a result, and beside it one for each column."""
        if not self.columns:
            return {}
        coords: Coords = {"group": label_array(self.labels)}
        for position, name in enumerate(self.columns):
            if name not in _RESERVED:
                coords[name] = ("group", label_array(key[position] for key in self.keys))
        return coords

    def codes(self, records: Records) -> np.ndarray:
        """Each record's position among the groups; -1 if its group is left out for no weight."""
        if records.group is None:
            return np.zeros(len(records.s), dtype=np.intp)
        position = {key: index for index, key in enumerate(self.keys)}
        return np.array([position.get(key, -1) for key in records.keys], np.intp)[records.group]

    def index(self, wanted: Hashable | Mapping[str, Label]) -> int:
        """The position of a group given by its label, a tuple of values or a dict by column."""
        if isinstance(wanted, Mapping) and set(wanted) == set(self.columns):
            wanted = tuple(wanted[name] for name in self.columns)
        if isinstance(wanted, tuple):
            key = tuple(map(plain, wanted))
            if key in self.keys:
                return self.keys.index(key)
        if not self.columns:
            raise DataError(
                f"There is no group {wanted!r}: the data were prepared without by=. Give a "
                "covariate's value as a dict, {column: value}."
            )
        if plain(wanted) not in self.labels:
            raise DataError(f"There is no group {wanted!r}. The groups are {listing(self.labels)}.")
        return self.labels.index(plain(wanted))
