"""People with several (entry, s] rows, as when a covariate changes during follow-up.

The functions take ``Records`` that have ``person``.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import rows_at_fault

# Of the larger time: two that are this close are one, even if stored in single precision.
SAME = 1e-6
FIRST_CHANGES = 4


def _pairs(records: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Neighbours in the order of person and time, whether they are one person's, and their gap."""
    entry = np.zeros(len(records.s)) if records.entry is None else records.entry
    order = np.lexsort((entry + records.s, records.person))
    earlier, later = order[:-1], order[1:]
    gap = entry[later] - records.s[earlier]
    gap[np.abs(gap) <= SAME * entry[later]] = 0
    return earlier, later, records.person[earlier] == records.person[later], gap


def check(frame: pd.DataFrame, name: Any, records: Any, is_event: np.ndarray) -> None:
    """Refuse rows that cannot be one person's."""
    earlier, later, same, gap = _pairs(records)
    faults = {
        "overlap in time. With entry=, each row starts no earlier than the last one ends": gap < 0,
        "go on after an event. A person's follow-up ends with their first event": is_event[earlier],
    }
    if (u := records.u) is not None:
        words = "differ in u. It is the value at the origin; give that at each row's end as t="
        faults[words] = np.abs(u[later] - u[earlier]) > SAME * (u + records.s)[later]
    for words, faulty in faults.items():
        if (faulty := faulty & same).any():
            rows = np.zeros(len(frame), dtype=bool)
            rows[records.position[np.append(earlier[faulty], later[faulty])]] = True
            raise DataError(
                f"Rows with the same {name!r} {words}. See {rows_at_fault(frame, rows)}."
            )


def runs(records: Any, covariates: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
    """The first and last row of each run, in the order of the first."""
    earlier, later, continues, gap = _pairs(records)
    if not len(earlier):
        return np.arange(len(records.s)), np.arange(len(records.s))
    columns = [] if covariates is None else [pd.factorize(x)[0] for _, x in covariates.items()]
    continues &= gap == 0
    for values in (records.weight, records.group, records.stratum, *columns):
        if values is not None:
            continues &= values[earlier] == values[later]
    first, last = (
        np.append(earlier[0], later[~continues]),
        np.append(earlier[~continues], later[-1]),
    )
    return np.sort(first), last[np.argsort(first)]


def links(records: Any) -> np.ndarray:
    """(row, 2): whether each row takes over from the person's last, and hands over to a next."""
    earlier, later, same, gap = _pairs(records)
    linked = np.zeros((len(records.s), 2), dtype=bool)
    linked[later, 0] = linked[earlier, 1] = same & (gap == 0)
    return linked


def time_shares(records: Any) -> np.ndarray:
    """Each row's share of its person's time at risk, so that every person counts once."""
    if records.entry is None:
        return np.ones(len(records.s))
    time = records.s - records.entry + 1e-300
    return time / np.bincount(records.person, time)[records.person]


@dataclass(frozen=True)
class Changes:
    """What shows whether the times at which a person's next row takes over were rounded: the
    ``first`` few of them, and whether any row without length hands over, or takes over.
    """

    first: tuple[float, ...] = ()
    empty_hands_over: bool = False
    empty_takes_over: bool = False

    @classmethod
    def of(cls, records: Any) -> Self:
        if records.entry is None:
            return cls()
        takes_over, hands_over = records.links[records.s == records.entry].any(axis=0).tolist()
        first = np.unique(records.s[records.links[:, 1]])[:FIRST_CHANGES]
        return cls(tuple(first.tolist()), hands_over, takes_over)

    def __add__(self, other: Self) -> "Changes":
        return Changes(
            tuple(sorted({*self.first, *other.first})[:FIRST_CHANGES]),
            self.empty_hands_over or other.empty_hands_over,
            self.empty_takes_over or other.empty_takes_over,
        )
