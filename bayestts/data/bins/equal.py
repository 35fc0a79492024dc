"""Equal bins of a round width: those of u, and those of s where the user gives a width.

The user may give a width, a range, both or neither. What is left out is chosen here from the
``Spread`` of the recorded values.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._errors import DataError
from .grid import Bins, snapped
from .spacing import Spread

# A default width gives up to this many bins.
DEFAULT_BINS = 80
# A round width is one of these times a power of ten.
ROUND_NUMBERS = (1, 2, 2.5, 5)
# It is at most this many times the least width that is allowed.
MOST_WIDENING = 2.6
# If none of those suits the recorded values, this many multiples of their step are tried.
MULTIPLES_TRIED = 8
# In a bin that holds more steps of the recorded values than this, their spacing does not matter.
MANY_STEPS = 12
# If the range of u holds this many steps of the recorded values, half a step is of no account.
FINE_VALUES = 120

Range = tuple[float, float]


def equal_s_bins(
    exits: Spread, *, start: float, last_exit: float, width: float | None, s_range: Range | None
) -> Bins:
    """Bins over ``s_range``, or else from ``start`` until they hold the last exit."""
    if s_range is not None:
        return _bins_over(s_range, width, exits)
    if last_exit <= start:
        raise DataError("Nobody has any time at risk: every value of s is 0, or the entry.")
    if width is None:
        width = _round_width(last_exit - start, exits)
        return Bins(low=start, limit=width * _bins_to_cover(last_exit, width), width=width)
    count = max(1.0, _bins_to_cover(last_exit - start, width))
    return Bins(low=start, limit=start + width * count, width=width)


def u_bins(u: Spread, width: float | None, u_range: Range | None, most: int = DEFAULT_BINS) -> Bins:
    """Bins over ``u_range``, or else between the multiples of the width that enclose everyone.

    Without a ``width``, there are about ``most`` of them, or fewer.
    """
    if u_range is not None:
        return _bins_over(u_range, width, u, most)
    if u.high - u.low <= 1e-9 * u.high:
        raise DataError(
            f"u has only one value ({u.high:g}), so there is only one time scale. Leave "
            "out u= and t=."
        )
    if width is None:
        width = _round_width(u.high - u.low, u, most=most)
    first = float(np.floor(snapped(u.low / width)))
    last = float(np.floor(snapped(u.high / width)))
    return Bins(low=first * width, limit=(last + 1) * width, width=width)


def u_bins_with_open_group(
    u: Spread, width: float | None, u_range: Range | None, open_group: Range
) -> tuple[Bins, tuple[int, int]]:
    """Bins with an edge at each end of the open group, and the (start, stop) of its rows."""
    start, end = open_group
    low, high = (u.low, end) if u_range is None else u_range
    if low >= start:
        raise DataError(
            f"Nobody has u below open_group={open_group}: there is nothing to ungroup it "
            "from. Check the unit of u and u_range."
        )
    if high < end:
        raise DataError(
            f"u_range={u_range} ends inside open_group={open_group}. End it at "
            f"{end:g} to keep the group, or at {start:g} to leave it out."
        )
    if width is None:
        lengths = [end - start] if u_range is None else [end - start, start - low]
        width = _round_width(high - low, u, must_divide=lengths)
    if u_range is None:
        low = start - width * _bins_to_cover(start - low, width)
    bins = Bins(low=low, limit=high, width=width)
    first_row, stop_row = bins.position(np.array([start, end])).tolist()
    if not (first_row.is_integer() and stop_row.is_integer()):
        raise DataError(
            f"open_group={open_group} must start and end on edges of the u bins ({bins}). "
            "Change width, u_range or the group's upper limit."
        )
    return bins, (int(first_row), int(stop_row))


def offset_in_bins(bins: Bins, u: Spread) -> float:
    """The mean of the recorded values that a bin can hold, less its midpoint.

    With values a ``step`` apart, the first of them ``lead`` steps above the lower edge, that is
    ``step * (lead - 1 / 2)`` however many the bin holds. It is taken as 0 if the steps are
    negligible, or if a bin does not hold a whole number of them.
    """
    step = u.resolution()
    if step * FINE_VALUES <= u.high - u.low:
        return 0.0
    steps_per_bin = float(snapped(bins.width / step))
    if not steps_per_bin.is_integer():
        return 0.0
    lead = round(float((u.low - bins.low) / step), 6) % 1
    return step * (lead - 0.5)


def _bins_over(
    limits: Range, width: float | None, values: Spread, most: int = DEFAULT_BINS
) -> Bins:
    """Bins over a user's range. A default width goes evenly into it."""
    low, high = limits
    if width is None:
        width = _round_width(high - low, values, must_divide=[high - low], most=most)
    return Bins(low=low, limit=high, width=width)


def _bins_to_cover(length: float, width: float) -> float:
    """How many bins it takes to cover a length. It is a float, as an absurd width overflows."""
    return float(np.ceil(snapped(length / width)))


def _round_width(
    span: float, values: Spread, must_divide: Sequence[float] = (), most: int = DEFAULT_BINS
) -> float:
    """A round width that gives up to ``most`` bins, and goes evenly into some lengths.

    It is a multiple of the step that the ``values`` were recorded in. Otherwise bins would hold
    two and three months in turn, which looks like noise in the hazard. If no such width goes into
    all that it ``must_divide``, the first of those lengths is cut into equal pieces.
    """
    step = values.resolution()
    least = max(span / most, min(step, span)) * (1 - 1e-9)
    widths = _candidate_widths(least, step)
    lengths = np.array(must_divide)
    for width in widths:
        remainders = snapped(lengths / width) % 1
        if _suits_step(width, step) and not remainders.any():
            return width
    if not lengths.size:
        return widths[0]
    pieces = max(1, lengths[0] // least)
    return float(lengths[0] / pieces)


def _candidate_widths(least: float, step: float) -> list[float]:
    """Widths from ``least`` up, by preference: round numbers, and then multiples of any step."""
    exponent = math.floor(math.log10(least))
    widths = []
    for power in (exponent, exponent + 1):
        for number in ROUND_NUMBERS:
            width = float(f"{number}e{power}")  # as text, so that it has no rounding error
            if least <= width <= MOST_WIDENING * least:
                widths.append(width)
    if step:
        fewest = math.ceil(least / step)
        widths += [step * count for count in range(fewest, fewest + MULTIPLES_TRIED)]
    return widths


def _suits_step(width: float, step: float) -> bool:
    """Whether a bin holds a whole number of steps, or so many that it does not matter."""
    if not step or width > MANY_STEPS * step:
        return True
    return abs(width / step - round(width / step)) < 1e-6
