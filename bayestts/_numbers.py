"""Round numbers, long ranges in batches, and equal rows."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike

# Multiples of these square roots have fractional parts that are even and unrelated (Weyl, 1916).
WEYL_ROOTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])


def round_step(most: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most ``most``."""
    power = 10.0 ** np.floor(np.log10(most))
    return float(power * max(digit for digit in (1, 2, 5) if digit * power <= most * (1 + 1e-9)))


def to_step(value: float, step: float) -> float:
    """The nearest multiple of ``step``, without rounding errors in its last digits."""
    return float(f"{step * round(value / step):.12g}")


def batches(count: int, size: int) -> list[slice]:
    """Slices of at most ``size``, and at least 1, that cover ``range(count)``."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def places_of(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these ``sizes`` lie, if they follow each other."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these ``lengths`` that follow each other: each element's run, and place in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def midpoints_of(edges: ArrayLike) -> np.ndarray:
    """The middle of each bin between the ``edges``."""
    return np.convolve(np.asarray(edges), [0.5, 0.5], "valid")


def step_of(edges: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    """The bin (edges[k], edges[k + 1]] in which each time lies, as k; 0 for any earlier time."""
    return np.maximum(np.searchsorted(edges, times) - 1, 0)


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the distinct rows of a matrix, so that ``patterns[codes]`` is ``x``.

    Sorting whole rows is slow, so each is reduced to one number, its product with irrational
    weights, and those are hashed. Every row is kept as its own pattern if the first 20,000 show
    that merging would save under 5% of the work, or if two different rows share a number.
    """
    from pandas import factorize, unique  # not at the top: workers do without pandas

    weights = np.sqrt(np.arange(2, x.shape[1] + 2) * np.pi)
    sample = x[:20_000] @ weights
    if len(unique(sample)) < 0.95 * len(sample):
        codes, keys = factorize(x @ weights)
        patterns = np.empty((len(keys), x.shape[1]))
        patterns[codes] = x
        if (patterns[codes] == x).all():
            return codes, patterns
    return np.arange(len(x)), x
