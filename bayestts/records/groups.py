"""The subgroups that ``by=`` defines, and their labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._errors import DataError
from ..io.columns import Label, label_array, listing, ordered, plain
from .rows import Records, check_group_count

# Names that results use for their own dimensions and variables.
_RESERVED = {
    *("group", "cause", "u", "s", "t", "chain", "draw", "row", "term", "axis", "bin"),
    *("estimate", "sd", "lower", "upper", "extrapolated", "events", "exposure"),
}


@dataclass(frozen=True)
class Groups:
    """The ``by`` columns and the combinations of their values. Without columns, one group."""

    columns: tuple[str, ...] = ()
    keys: tuple[tuple[Label, ...], ...] = ((),)

    @classmethod
    def found(cls, columns: Iterable[Any], keys: Iterable[tuple[Label, ...]]) -> Self:
        """The groups among ``keys``, sorted."""
        names, distinct = tuple(map(str, columns)), {tuple(map(plain, key)) for key in keys}
        if not names:
            return cls()
        check_group_count(len(distinct))
        levels = [ordered((key[i] for key in distinct), name) for i, name in enumerate(names)]
        rank = {k: [v.index(x) for v, x in zip(levels, k, strict=True)] for k in distinct}
        groups = cls(names, tuple(sorted(distinct, key=rank.__getitem__)))
        if len(set(groups.labels)) < len(distinct):
            raise DataError("Two groups get the same label. Remove ', ' from the by= values.")
        return groups

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def labels(self) -> list[Label]:
        """The column's own values, or with several columns their values joined by commas."""
        return [key[0] if len(key) == 1 else ", ".join(map(str, key)) for key in self.keys]

    def coords(self) -> dict[str, Any]:
        """The ``group`` coordinate, and beside it one for each column."""
        if not self.columns:
            return {}
        coords: dict[str, Any] = {"group": label_array(self.labels)}
        for i, name in enumerate(self.columns):
            if name not in _RESERVED:
                coords[name] = ("group", label_array(key[i] for key in self.keys))
        return coords

    def codes(self, records: Records) -> np.ndarray:
        """Each record's position among the groups; -1 for a group that has no weight."""
        if records.group is None:
            return np.zeros(len(records.s), dtype=np.intp)
        position = {key: index for index, key in enumerate(self.keys)}
        return np.array([position.get(key, -1) for key in records.keys], np.intp)[records.group]

    def index(self, wanted: Any) -> int:
        """The position of a group given by its label, a tuple of values or a dict by column."""
        if isinstance(wanted, Mapping) and set(wanted) == set(self.columns):
            wanted = tuple(wanted[name] for name in self.columns)
        if isinstance(wanted, tuple) and tuple(map(plain, wanted)) in self.keys:
            return self.keys.index(tuple(map(plain, wanted)))
        if not self.columns:
            raise DataError(
                f"There is no group {wanted!r}: the data were prepared without by=. Give a "
                "covariate's value as a dict, {column: value}."
            )
        if plain(wanted) not in self.labels:
            raise DataError(f"There is no group {wanted!r}. The groups are {listing(self.labels)}.")
        return self.labels.index(plain(wanted))
