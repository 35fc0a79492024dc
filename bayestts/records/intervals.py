"""Times that are known only to lie in an interval (left, right]."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arguments import is_sequence
from .._errors import DataError
from ..io.columns import Label, is_single, numbers, rows_at_fault
from .censoring import NO_RIGHT_END, censoring_labels
from .spells import SAME

# What was done to a row, as the codes of ``Intervals.changed``.
RIGHT_UNUSED, STATUS_UNUSED = 1, 2


class Intervals(NamedTuple):
    """The ends are equal for an exact time and for the censored, and NaN where they are missing."""

    left: np.ndarray
    right: np.ndarray
    status: np.ndarray
    labels: list[Label]
    changed: np.ndarray


def end_columns(s: Any, frame: Any) -> tuple[Any, Any]:
    """The argument ``s`` as the columns of the left and the right end, or as itself and None."""
    if not is_sequence(s) or len(s) != 2 or any(map(is_sequence, s)):
        return s, None
    is_name = isinstance(s, tuple) and s in getattr(frame, "columns", ())
    return (s, None) if is_name else (s[0], s[1])


def read_intervals(
    frame: pd.DataFrame,
    columns: Any,
    entry: np.ndarray | None,
    status: np.ndarray,
    labels: list[Label],
) -> Intervals:
    """Rows without a right end get a label for the censored, unless their status is one."""
    names = columns.s, columns.right
    left, right = (
        numbers(frame, x, "s", blank=end) for x, end in zip(names, (-np.inf, np.inf), strict=True)
    )
    censoring = [labels.index(x) for x in censoring_labels(labels, columns.censored)]
    censored, no_right, no_left = np.isin(status, censoring), np.isnan(right), np.isnan(left)
    start = np.zeros(len(left)) if entry is None else entry
    left = np.where(no_left & ~no_right & ~censored, start, left)
    tolerance = SAME if any(is_single(frame[x]) for x in names) else 1e-12
    left = np.where(np.abs(left - start) <= SAME * start, start, left)
    right = np.where(np.abs(right - left) <= tolerance * left, left, right)

    def refuse(faulty: np.ndarray, fault: str, remedy: str) -> None:
        if faulty.any():
            raise DataError(f"{fault} in {rows_at_fault(frame, faulty)}. {remedy}")

    correct = "Correct or remove those rows."
    refuse(left < 0, f"Column {names[0]!r} is negative", correct)
    refuse(
        right < left, f"The right end ({names[1]!r}) comes before the left ({names[0]!r})", correct
    )
    refuse(
        left < start,
        f"The interval starts ({names[0]!r}) before entry ({columns.entry!r})",
        "People are event-free when they enter, so leave such a left end blank.",
    )
    causes = np.isin(status, status[~no_right & ~censored & (status >= 0)])
    changed = RIGHT_UNUSED * (censored & (right > left)) + STATUS_UNUSED * (no_right & causes)
    right = np.where(no_right | censored | np.isnan(left), left, right)
    for limit in columns.s_range or ():
        refuse(
            (left < limit * (1 - 1e-9)) & (right > limit * (1 + 1e-9)),
            f"The bins of s are limited at {limit:g}, but that lies inside the interval",
            "Cutting there would bias the risks. Choose a time that no interval spans, or leave "
            "the range out; given= asks about those who are event-free at a later time.",
        )
    if (unlabelled := no_right & ~censored).any():
        status, labels = np.where(unlabelled, len(labels), status), [*labels, NO_RIGHT_END]
    return Intervals(left, right, status, labels, changed * (columns.event is not None))
