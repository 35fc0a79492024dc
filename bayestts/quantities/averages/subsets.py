"""The sets of people that ``by=`` makes of a population."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arguments import as_list
from ..._errors import DataError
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
from ..frames import groups_of
from ..points import RESERVED


@dataclass(frozen=True)
class Subsets:
    """Of the ``columns``, those that are the fit's own ``by`` give each group its own people, and
    each of the others is a dimension with some ``levels``.

    Each row has a ``cell`` of those dimensions, and a ``kind``: its values of the fit's columns.
    """

    columns: tuple[str, ...]
    levels: dict[str, list[Label]]
    cell: np.ndarray
    kind: np.ndarray
    kinds: Groups
    groups: Groups

    @classmethod
    def of(cls, groups: Groups, frame: pd.DataFrame, by: Any) -> Self:
        by = [by] if isinstance(by, pd.Series) else as_list(by)
        for name in by:
            column(frame, name, "by")
        columns, levels, cell = tuple(map(str, by)), {}, np.zeros(len(frame), dtype=np.intp)
        if len({*columns}) < len(by):
            raise DataError(f"by= names a column twice: {by!r}.")
        for name in by:
            codes, labels = labelled(frame, name, "by", MAX_GROUPS)
            if (codes < 0).any():
                raise DataError(
                    f"Column {name!r} is missing in {rows_at_fault(frame, codes < 0)}. Fill it in, "
                    "or leave those rows out."
                )
            if str(name) in groups.columns:
                continue
            if name in (*RESERVED, "u", "s", "t", "row"):
                raise DataError(f"by={name!r} is a name that the result needs. Rename the column.")
            own = levels[str(name)] = _in_order(frame[name], [*map(plain, labels)], name)
            check_group_count(int(np.prod([*map(len, levels.values())])))
            cell = cell * len(own) + np.array([own.index(plain(x)) for x in labels])[codes]
        places = [k for k, name in enumerate(groups.columns) if name in columns]
        keys = dict.fromkeys(tuple(key[k] for k in places) for key in groups.keys)
        kinds = Groups(tuple(groups.columns[k] for k in places), tuple(keys))
        kind = groups_of(kinds, frame)
        return cls(columns, levels, cell, 0 * cell if kind is None else kind, kinds, groups)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    @property
    def coords(self) -> dict[str, Any]:
        return {k: (k, label_array(x), {"named": 1}) for k, x in self.levels.items()}

    def kind_of(self, group: int) -> int:
        values = dict(zip(self.groups.columns, self.groups.keys[group], strict=True))
        return self.kinds.keys.index(tuple(values[name] for name in self.kinds.columns))

    def cells(self, kind: int) -> Iterator[tuple[int, np.ndarray, str]]:
        """Each cell that has people of this kind, their rows, and words for a message."""
        own = np.flatnonzero(self.kind == kind)
        for cell in np.flatnonzero(np.bincount(self.cell[own])):
            places = np.unravel_index(cell, self.shape) if self.levels else ()
            labels = [x[k] for x, k in zip(self.levels.values(), places, strict=True)]
            words = listing([*self.kinds.keys[kind], *labels])
            yield int(cell), own[self.cell[own] == cell], f" in {words}" * bool(words)


def _in_order(values: pd.Series, labels: list[Label], name: Any) -> list[Label]:
    """Categories keep their order, and other labels are sorted."""
    found = ordered(labels, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [x for x in map(plain, values.dtype.categories) if x in found]
    return found
