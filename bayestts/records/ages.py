"""Ages in completed years, which stand for the middle of their year.

Someone recorded as 70 is on average 70.5. This file tells whether a column holds such ages, and
adds the half year. In each function, ``name`` is the column of ages. It has the age at the origin,
u, unless the column ``s`` is named too: then it has the age at exit, t.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import ColumnName
from ..io.columns import numbers, rows_at_fault
from ..io.notes import is_dask

if TYPE_CHECKING:
    import dask.dataframe as dd

# In years. An age this close to a whole number is whole.
_WHOLE = 1e-4


def is_completed(
    completed_age: bool | None,
    frame: "pd.DataFrame | dd.DataFrame",
    name: ColumnName | None,
    s: ColumnName | None = None,
) -> bool:
    """The user's argument ``completed_age``, or by default whether all the ages are whole."""
    if completed_age is None:
        return name is not None and not _has_fractions(frame, name, s)
    if not isinstance(completed_age, (bool, np.bool_)):
        raise DataError(f"completed_age must be True or False, not {completed_age!r}.")
    if completed_age and name is None:
        raise DataError("completed_age=True is about the ages in u= or t=. Give one of those.")
    return bool(completed_age)


def _has_fractions(
    frame: "pd.DataFrame | dd.DataFrame", name: ColumnName, s: ColumnName | None
) -> bool:
    if not is_dask(frame):
        return bool(with_fractions(frame, name, s).any())
    needed = [column for column in frame.columns if column in (name, s)]
    by_partition = frame[needed].map_partitions(
        lambda partition: pd.Series([_has_fractions(partition, name, s)]), meta=(None, bool)
    )
    return bool(by_partition.any().compute())


def with_fractions(
    frame: pd.DataFrame, name: ColumnName, s: ColumnName | None = None
) -> np.ndarray:
    """A mask of the rows whose age cannot be in completed years.

    With ages at exit, either those or the ages at the origin, t - s, may be the whole ones. The
    reading that leaves fewer fractions is taken.
    """
    ages = numbers(frame, name, "u" if s is None else "t")
    readings = [ages]
    if s is not None:
        readings.append(ages - numbers(frame, s, "s"))
    # If a large unit makes all the ages tiny, shrink the tolerance, or each would pass for 0.
    oldest = np.fmax.reduce(ages, initial=0)
    tolerance = _WHOLE * np.minimum(oldest, 1)
    masks = [np.abs(reading - np.rint(reading)) > tolerance for reading in readings]
    return min(masks, key=np.count_nonzero)


def at_mid_year(
    frame: "pd.DataFrame | dd.DataFrame", name: ColumnName, s: ColumnName | None = None
) -> "pd.DataFrame | dd.DataFrame":
    """A new frame with half a year added to the completed ages. Fractions are refused."""
    if is_dask(frame):
        from dask.dataframe.utils import make_meta

        empty_result = at_mid_year(make_meta(frame), name, s)
        return frame.map_partitions(at_mid_year, name, s, meta=empty_result)
    if (faulty := with_fractions(frame, name, s)).any():
        raise DataError(
            f"With completed_age=True, column {name!r} must hold whole years, but has fractions "
            f"in {rows_at_fault(frame, faulty)}. Do not add half a year yourself; for exact ages, "
            "leave out completed_age."
        )
    exact = frame.copy(deep=False)
    exact[name] = numbers(frame, name, "u") + 0.5
    return exact
