"""Round numbers for the ticks of an axis, or for the levels of contours."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.ticker import Locator

# A log axis that spans fewer powers of ten than this gets evenly spaced numbers, as a linear one.
MIN_DECADES = 0.8


def locator(low: float, high: float, *, log: bool, most: int = 8) -> "Locator":
    """A matplotlib locator of about ``most`` round numbers at most, between two limits."""
    from matplotlib import ticker

    if not log:
        return ticker.MaxNLocator(most, steps=[1, 2, 5, 10])
    decades = np.log10(high) - np.log10(low)
    if decades < MIN_DECADES:
        # Even steps crowd toward the top of a log axis, so there are fewer of them.
        return ticker.MaxNLocator(most - 2, steps=[1, 2, 5, 10])
    if 3 * decades <= most:
        in_each_decade = [1, 2, 5]
    elif 2 * decades <= most:
        in_each_decade = [1, 3]
    else:
        in_each_decade = [1]
    return ticker.LogLocator(subs=in_each_decade, numticks=most + 2)


def round_numbers(low: float, high: float, *, log: bool, most: int) -> np.ndarray:
    """The numbers that ``locator`` gives. A few of them may lie beyond the limits."""
    return np.asarray(locator(low, high, log=log, most=most).tick_values(low, high))


def plain_log_ticks(axis: "Axis", low: float, high: float, most: int = 8) -> None:
    """Label a log axis with numbers such as 0.02 in place of powers."""
    from matplotlib import ticker

    axis.set_major_locator(locator(low, high, log=True, most=most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
