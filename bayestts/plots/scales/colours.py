"""Colour scales that all the panels of a figure share."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arguments import number_pair
from ..._errors import DataError
from .ranges import is_constant

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap, Normalize

# For amounts. It darkens steadily, so grey print keeps its order.
SEQUENTIAL = "YlGnBu"
# For contrasts. Its two sides look alike in grey, so contours below "no effect" are dashed.
DIVERGING = "RdBu_r"


class ColourScale(NamedTuple):
    """A map of colours, and the ``norm`` that puts values from ``low`` to ``high`` onto it."""

    cmap: "Colormap | str"
    norm: "Normalize"
    low: float
    high: float
    log: bool = False
    no_effect: float | None = None  # for a contrast, its value between equals

    def mappable(self) -> "ScalarMappable":
        """The scale in the form that a colour bar takes."""
        from matplotlib.cm import ScalarMappable

        return ScalarMappable(self.norm, self.cmap)


def linear(cmap: "Colormap | str", low: float, high: float) -> ColourScale:
    """A scale whose colours change evenly from ``low`` to ``high``."""
    from matplotlib.colors import Normalize

    return ColourScale(cmap, Normalize(low, high), low, high)


def for_surface(
    values: np.ndarray, *, log: bool, no_effect: float | None, limits: tuple[float, float] | None
) -> ColourScale:
    """A scale between the user's ``limits``, or else one that just holds the ``values``."""
    from matplotlib.colors import LogNorm, Normalize

    if limits is None:
        low, high = _default_limits(values, log=log, no_effect=no_effect)
    else:
        low, high = number_pair(limits, "limits", "(low, high)")
        if low >= high or (log and low <= 0):
            raise DataError(f"limits must rise, and on a log scale be above 0, not {limits!r}.")
    norm = LogNorm(low, high) if log else Normalize(low, high)
    cmap = SEQUENTIAL if no_effect is None else DIVERGING
    return ColourScale(cmap, norm, low, high, log=log, no_effect=no_effect)


def _default_limits(
    values: np.ndarray, *, log: bool, no_effect: float | None
) -> tuple[float, float]:
    """The range of the values, widened to be symmetric about ``no_effect`` and never empty."""
    scaled = np.log(values[values > 0]) if log else values
    low = scaled.min()
    high = scaled.max()
    if no_effect is not None:
        middle = 0.0 if log else no_effect
        half_range = max(high - middle, middle - low)
        low = middle - half_range
        high = middle + half_range
    if is_constant(low, high):
        margin = 0.1 if log or low == 0 else 0.1 * abs(low)
        low -= margin
        high += margin
    if log:
        low, high = np.exp([low, high])
    return float(low), float(high)


def from_zero(*amounts: np.ndarray) -> ColourScale:
    """One scale from 0 to the largest of all the ``amounts``.

    It starts clear of white, so that a small amount differs from an empty bin.
    """
    from matplotlib import colormaps, colors

    shades = colors.ListedColormap(colormaps[SEQUENTIAL](np.linspace(0.08, 1, 256)))
    largest = max(np.nanmax(array) for array in amounts)
    return linear(shades, 0, 1 if largest == 0 else largest)
