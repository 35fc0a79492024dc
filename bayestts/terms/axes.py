"""Checks of a user's ``segments``, ``degree`` and ``order``, which become a surface's axes."""

from collections.abc import Sequence

import numpy as np

from .._arguments import whole_number
from .._errors import DataError
from .basis import Axis, fewest_segments
from .surfaces import Surface

# The most segments along one axis.
MAX_SEGMENTS = 200
# The most coefficients of one surface.
MAX_COEFFICIENTS = 3_000

# A user's number of segments: one for all axes, one for each axis, or None for the defaults.
Segments = int | Sequence[int] | np.ndarray | None


def resolve_axes(
    ranges: list[tuple[float, float]],
    segments: Segments,
    defaults: list[int],
    degree: int,
    order: int,
) -> list[Axis]:
    """Check a user's arguments, and return an axis for each (low, high) in ``ranges``.

    ``defaults`` has each axis's number of segments if the user gives none. ``degree`` is that of
    the B-splines, and ``order`` that of the differences in their penalty.
    """
    degree = whole_number(degree, "degree", 1, 5)
    order = whole_number(order, "order", 1, 4)
    fewest = fewest_segments(degree, order)
    if segments is None:
        counts = [max(default, fewest) for default in defaults]
    elif isinstance(segments, (tuple, list, np.ndarray)):
        if len(segments) != len(ranges):
            is_pair = len(ranges) == 2
            form = "a pair (along u, along s)" if is_pair else "one number, for the one axis"
            raise DataError(f"segments must be {form}, not {segments!r}.")
        counts = [whole_number(count, "segments", fewest, MAX_SEGMENTS) for count in segments]
    else:
        counts = [whole_number(segments, "segments", fewest, MAX_SEGMENTS)] * len(ranges)
    return [
        Axis(low, high, segments=count, degree=degree, order=order)
        for (low, high), count in zip(ranges, counts, strict=True)
    ]


def check_size(surface: Surface, segments: Segments) -> None:
    """Refuse a surface with too many coefficients to fit. The message quotes ``segments``."""
    if surface.size > MAX_COEFFICIENTS:
        raise DataError(
            f"segments={segments!r} gives {surface.size:,} coefficients; the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer: the penalty, not their number, sets the smoothness."
        )
