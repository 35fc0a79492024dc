"""Round numbers, and long ranges in batches."""

import numpy as np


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
