"""Sorting and counting exact follow-up times, for the estimators that are step functions.

Two times that differ only by floating-point rounding, as 0.3 and 0.1 + 0.2 do, count as one.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DataError

# Two times this close, relative to their size, are one time computed in two ways.
ROUNDING = 1e-12


def distinct_times(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct times, and each value's position among them."""
    times, position = np.unique(values, return_inverse=True)
    is_new = np.append(True, times[1:] > times[:-1] * (1 + ROUNDING))
    return times[is_new], (np.cumsum(is_new) - 1)[position]


def count_before(times: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """How many of the sorted ``times`` come strictly before each limit."""
    return np.searchsorted(times, np.multiply(limits, 1 - ROUNDING), side="left")


def count_until(times: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """How many of the sorted ``times`` come before or at each limit."""
    return np.searchsorted(times, np.multiply(limits, 1 + ROUNDING), side="right")


def asked_times(value: ArrayLike, name: str) -> np.ndarray:
    """The user's argument ``name``, which is one time or a list of times, as a new array."""
    try:
        given = np.atleast_1d(value)
        times = given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError):
        times = None
    if times is None or times.ndim != 1 or not times.size:
        raise DataError(f"{name} must be a number or a list of numbers, not {value!r}.")
    if (faulty := ~np.isfinite(times) | (times < 0)).any():
        raise DataError(f"{name} must be finite and not negative, but has {times[faulty][0]:g}.")
    return times


def entry_steps(times: np.ndarray, entry: np.ndarray, exit_step: np.ndarray) -> np.ndarray:
    """The position of the first of the sorted ``times`` at which each person is at risk.

    That is the first after their ``entry``, but no later than the position of their exit. Someone
    who enters at 0 is at risk at 0 itself.
    """
    steps = np.zeros(len(entry), dtype=np.intp)
    late = np.flatnonzero(entry)
    steps[late] = np.minimum(count_until(times, entry[late]), exit_step[late])
    return steps
