"""A user's segments, degree and order as checked axes."""

from typing import Any

import numpy as np

from .._arguments import whole_number
from .._errors import DataError
from .basis import Axis
from .surfaces import Surface

MAX_SEGMENTS = 200
MAX_COEFFICIENTS = 3_000


def resolve_axes(
    ranges: list[tuple[float, float]], segments: Any, defaults: list[int], degree: Any, order: Any
) -> list[Axis]:
    """One axis for each range, from a user's ``segments``, ``degree`` and ``order``."""
    degree, order = whole_number(degree, "degree", 1, 5), whole_number(order, "order", 1, 4)
    if segments is None:
        segments = [max(count, order + 1 - degree) for count in defaults]
    elif not isinstance(segments, (tuple, list, np.ndarray)):
        segments = [segments] * len(ranges)
    if len(segments) != len(ranges):
        form = "a pair (along u, along s)" if len(ranges) == 2 else "one number, for the one axis"
        raise DataError(f"segments must be {form}, not {segments!r}.")
    fewest = max(1, order + 1 - degree)
    counts = [whole_number(count, "segments", fewest, MAX_SEGMENTS) for count in segments]
    return [Axis(*span, count, degree, order) for span, count in zip(ranges, counts, strict=True)]


def check_size(surface: Surface, segments: Any) -> None:
    """Refuse a surface with too many coefficients to fit."""
    if surface.size > MAX_COEFFICIENTS:
        raise DataError(
            f"segments={segments!r} gives {surface.size:,} coefficients; the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer: the penalty, not their number, sets the smoothness."
        )
