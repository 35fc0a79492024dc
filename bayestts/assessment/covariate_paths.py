"""How the covariates of those who had an event would have gone on changing, had they had none.

A replicate can outlive the person, and then needs their covariates at later times. To carry the
last values on would be wrong: whoever died while waiting for a treatment would never get it. So a
path goes on as that of someone else, who was at risk then with like values. Where that person's row
ends, another is chosen, until nobody is left.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..records.follow_up import FollowUp

# Values of a measurement are alike if they are in the same one of this many quantile classes.
CLASSES = 10
# How often a row is drawn in the search for one that is at risk. Without one, the values stay.
ATTEMPTS = 30


class Changes(NamedTuple):
    """Each change's ``time``, the last row of the person it is for, and the row with its values."""

    time: np.ndarray
    last_row: np.ndarray
    values_row: np.ndarray


def changing_columns(frame: pd.DataFrame, names: list[str], unit: np.ndarray) -> list[str]:
    """Those of the ``names`` whose values differ between two rows of one ``unit``, or person."""
    is_same_unit = np.diff(unit) == 0
    if not is_same_unit.any():
        return []
    return [name for name in names if (np.diff(pd.factorize(frame[name])[0])[is_same_unit]).any()]


def later_changes(
    rows: FollowUp, person: np.ndarray, values: pd.DataFrame, rng: np.random.Generator
) -> Changes:
    """Draw the changes that follow each event, in the covariates that have these ``values``.

    The ``rows`` are in order of ``person`` and time.
    """
    kind = _kinds(values)
    has_next = np.append(np.diff(person) == 0, False)
    lenders = _Lenders(rows, kind)
    last_row = np.flatnonzero(rows.cause >= 0)
    current = last_row
    time = rows.exit[last_row]
    by_round = []
    while len(last_row):
        lender = lenders.at(kind[current], time, rng)
        goes_on = lender >= 0
        last_row = last_row[goes_on]
        lender = lender[goes_on]
        changes = has_next[lender]
        current = np.where(changes, lender + 1, current[goes_on])
        time = rows.exit[lender]
        by_round.append(Changes(time[changes], last_row[changes], current[changes]))
    none = Changes(np.empty(0), np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))
    return Changes(*map(np.concatenate, zip(none, *by_round, strict=True)))


def _kinds(values: pd.DataFrame) -> np.ndarray:
    """Number the rows so that those with like values have one number."""
    classes = []
    for _, column in values.items():
        if column.dtype.kind in "iuf" and column.nunique() > CLASSES:
            column = pd.qcut(column.rank(), CLASSES, labels=False, duplicates="drop")
        classes.append(pd.factorize(column)[0])
    return np.unique(np.column_stack(classes), axis=0, return_inverse=True)[1].ravel()


class _Lenders:
    """The ``rows`` in order of their ``kind`` and exit, so that those still to end lie together."""

    def __init__(self, rows: FollowUp, kind: np.ndarray) -> None:
        self._entry = rows.entry
        self._exits = np.unique(rows.exit)
        keys = self._keys(kind, rows.exit)
        self._order = np.argsort(keys)
        self._sorted_keys = keys[self._order]

    def _keys(self, kind: np.ndarray, exit: np.ndarray) -> np.ndarray:
        return kind * len(self._exits) + np.searchsorted(self._exits, exit)

    def at(self, kind: np.ndarray, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random row of each ``kind`` that is at risk just after an exit's ``time``, or -1."""
        first = np.searchsorted(self._sorted_keys, self._keys(kind, time), side="right")
        count = np.searchsorted(self._sorted_keys, (kind + 1) * len(self._exits)) - first
        lender = np.full(len(time), -1)
        seeking = np.flatnonzero(count)
        for _ in range(ATTEMPTS):
            drawn = self._order[first[seeking] + rng.integers(count[seeking])]
            is_at_risk = self._entry[drawn] <= time[seeking]
            lender[seeking[is_at_risk]] = drawn[is_at_risk]
            seeking = seeking[~is_at_risk]
        return lender
