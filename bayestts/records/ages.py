"""Ages in completed years, which stand for the middle of their year."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import numbers, rows_at_fault
from ..io.notes import is_dask


def is_completed(completed_age: Any, frame: Any, name: Any, s: Any = None) -> bool:
    """The argument ``completed_age``, or by default whether all the ages in ``name`` are whole.

    ``frame`` is a pandas or Dask one, and ``s`` is as for ``with_fractions``.
    """
    if completed_age is None:
        return name is not None and not _has_fractions(frame, name, s)
    if not isinstance(completed_age, (bool, np.bool_)):
        raise DataError(f"completed_age must be True or False, not {completed_age!r}.")
    if completed_age and name is None:
        raise DataError("completed_age=True is about the ages in u= or t=. Give one of those.")
    return bool(completed_age)


def _has_fractions(frame: Any, name: Any, s: Any) -> bool:
    if not is_dask(frame):
        return bool(with_fractions(frame, name, s).any())
    needed = [x for x in frame.columns if x in (name, s)]
    by_partition = frame[needed].map_partitions(
        lambda part: pd.Series([_has_fractions(part, name, s)]), meta=(None, bool)
    )
    return bool(by_partition.any().compute())


def with_fractions(frame: pd.DataFrame, name: Any, s: Any = None) -> np.ndarray:
    """The rows that cannot be completed years. With ``s`` the column is the age at exit, and either
    that or the age at the origin may be the whole one.
    """
    ages = numbers(frame, name, "u" if s is None else "t")
    options = [ages] if s is None else [ages, ages - numbers(frame, s, "s")]
    size = np.fmax.reduce(ages, initial=0)  # in a tiny unit, every age is near the whole number 0
    return min(
        (np.abs(x - np.rint(x)) > 1e-4 * np.minimum(size, 1) for x in options), key=np.count_nonzero
    )


def at_mid_year(frame: Any, name: Any, s: Any = None) -> Any:
    """A pandas or Dask ``frame`` with half a year added to the completed ages in ``name``."""
    if is_dask(frame):
        return frame.map_partitions(at_mid_year, name, s, meta=at_mid_year(frame._meta, name, s))
    if (faulty := with_fractions(frame, name, s)).any():
        raise DataError(
            f"With completed_age=True, column {name!r} must hold whole years, but has fractions "
            f"in {rows_at_fault(frame, faulty)}. Do not add half a year yourself; for exact ages, "
            "leave out completed_age."
        )
    exact = frame.copy(deep=False)
    exact[name] = numbers(frame, name, "u") + 0.5
    return exact
