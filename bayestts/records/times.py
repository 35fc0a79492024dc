"""Exact follow-up times, of which two that differ only by rounding are one."""

from typing import Any

import numpy as np

from .._errors import DataError
from .rows import ROUNDING


def distinct_times(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct times, and each value's position among them."""
    times, index = np.unique(values, return_inverse=True)
    new = np.append(True, times[1:] > times[:-1] * (1 + ROUNDING))
    return times[new], (np.cumsum(new) - 1)[index]


def count_before(times: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """How many of the sorted ``times`` come strictly before each limit."""
    return np.searchsorted(times, np.multiply(limits, 1 - ROUNDING), side="left")


def count_until(times: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
    """How many of the sorted ``times`` come before or at each limit."""
    return np.searchsorted(times, np.multiply(limits, 1 + ROUNDING), side="right")


def asked_times(value: Any, name: str) -> np.ndarray:
    """An argument that is one time or a list of times, as a new array."""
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
    """The position of the first of the ``times`` at which each person is at risk."""
    steps, late = np.zeros(len(entry), dtype=np.intp), np.flatnonzero(entry)
    steps[late] = np.minimum(count_until(times, entry[late]), exit_step[late])
    return steps
