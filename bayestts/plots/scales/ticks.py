"""Round numbers for the ticks of an axis, or for the levels of contours."""

from typing import TYPE_CHECKING

import numpy as np

from ..._numbers import round_step, to_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import Locator

# A log axis that spans fewer powers of ten than this gets evenly spaced numbers, as a linear one.
MIN_DECADES = 0.8
# An axis of log(x + shift) has about this many ticks.
SHIFTED_TICKS = 6
# An axis is lengthened to a tick that it misses by no more than this share of its range.
NEAR_MISS = 0.01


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


def reach_next_tick(panel: "Axes") -> None:
    """Let a horizontal axis that ends just short of a tick, as at 9.998, end at that tick."""
    low, high = panel.get_xlim()
    reach = high + NEAR_MISS * (high - low)
    places = np.asarray(panel.xaxis.get_major_locator().tick_values(low, reach))
    just_beyond = places[(places > high) & (places <= reach)]
    if len(just_beyond) and panel.get_autoscalex_on():  # otherwise the user has set the limits
        panel.set_xlim(low, just_beyond[0], auto=None)


def whole_ticks(panel: "Axes") -> None:
    """Prefer whole numbers on the horizontal axis, as years such as 2002.5 would overlap."""
    from matplotlib import ticker

    whole = ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=3)
    panel.xaxis.set_major_locator(whole)
    panel.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))


def shifted_log_axis(panel: "Axes", shift: float | None, x: np.ndarray) -> None:
    """Let the horizontal axis span ``x`` evenly in ``log(x + shift)``, unless the shift is None."""
    low = float(x.min())
    high = float(x.max())
    if shift is None or low == high:
        return
    smallest = np.finfo(float).tiny  # matplotlib also transforms points outside the limits
    panel.set_xscale(
        "function",
        functions=(lambda x: np.log(np.maximum(x + shift, smallest)), lambda y: np.exp(y) - shift),
    )
    even = np.geomspace(low + shift, high + shift, SHIFTED_TICKS) - shift
    steps = [round_step(gap) for gap in np.diff(even)]
    rounded = {to_step(at, step) for at, step in zip(even, [steps[0], *steps], strict=True)}
    places = sorted(place for place in rounded if low <= place <= high)
    panel.set_xticks(places, [f"{place:zg}" for place in places])
    panel.set_xlim(low, high)
