"""Round numbers, long ranges in batches, and equal rows."""

import numpy as np
from numpy.typing import ArrayLike


def round_step(most: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most ``most``."""
    power = 10.0 ** np.floor(np.log10(most))
    return float(power * max(x for x in (1, 2, 5) if x * power <= most * (1 + 1e-9)))


def to_step(value: float, step: float) -> float:
    """The nearest multiple of ``step``, without rounding errors in its last digits."""
    return float(f"{step * round(value / step):.12g}")


def batches(count: int, size: int) -> list[slice]:
    """Slices of at most ``size``, and at least 1, that cover ``range(count)``."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def midpoints_of(edges: ArrayLike) -> np.ndarray:
    return np.convolve(np.asarray(edges), [0.5, 0.5], "valid")


def step_of(edges: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    """The position of the last edge before each time, or 0."""
    return np.maximum(np.searchsorted(edges, times) - 1, 0)


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's pattern and the patterns, where merging equal rows saves work."""
    from pandas import factorize, unique  # not at the top: workers do without pandas

    mixer = np.sqrt(np.arange(2, x.shape[1] + 2) * np.pi)
    sample = x[:20_000] @ mixer
    if len(unique(sample)) < 0.95 * len(sample):
        codes, keys = factorize(x @ mixer)
        patterns = np.empty((len(keys), x.shape[1]))
        patterns[codes] = x
        if (patterns[codes] == x).all():
            return codes, patterns
    return np.arange(len(x)), x
