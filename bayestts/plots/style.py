"""What all figures share: line styles that survive grey print, and users' labels as plain text.

A colour given as a number in a string, such as "0.5", is matplotlib's grey from 0 (black) to 1.
"""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import LineStyleType

# Okabe and Ito's palette for the colour-blind, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
# There is one fewer of these than of the colours, so that 42 lines in a row all differ.
DASHES: tuple["LineStyleType", ...] = (
    "-",
    "--",
    "-.",
    ":",
    (0, (7, 1.5, 1, 1.5, 1, 1.5)),
    (0, (9, 3)),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
HATCHES = ("", "//", "..", "\\\\", "xx", "--")
# The opacity of an interval's band.
BAND_ALPHA = 0.17
# A number with up to this many significant digits was probably typed so, and is shown in full.
TYPED_DIGITS = 6
# Any other is rounded to this many,
ROUNDED_DIGITS = 4
# or to more if that tells it from another. Beyond this many there are only rounding errors.
EXACT_DIGITS = 13


class LineStyle(TypedDict):
    """Keyword arguments for matplotlib's ``plot``."""

    color: str
    linestyle: "LineStyleType"


def written(label: Hashable, digits: int = ROUNDED_DIGITS) -> str:
    """A label as text, with a float in a short form: 70 for 70.0, and 0.03833 for 0.03832991.

    A large number keeps two decimals, so that the date 1998.917 is not written as 1999.
    """
    if not isinstance(label, (float, np.floating)) or not np.isfinite(label):
        return str(label)
    value = float(f"{label:z.{EXACT_DIGITS}g}")
    if value != float(f"{value:.{TYPED_DIGITS}g}"):
        whole_digits = len(str(int(abs(value))))
        value = float(f"{value:.{max(digits, whole_digits + 2)}g}")
    return f"{value:.{EXACT_DIGITS}g}"


def written_apart(labels: Iterable[Hashable]) -> list[str]:
    """Each label as ``written``, but with enough digits that different numbers stay different."""
    labels = list(labels)
    exact = [written(label, EXACT_DIGITS) for label in labels]
    for digits in range(ROUNDED_DIGITS, EXACT_DIGITS):
        rounded = [written(label, digits) for label in labels]
        if len(set(rounded)) == len(set(exact)):
            return rounded
    return exact


def text(label: Hashable) -> str:
    """A user's label as text that matplotlib shows as it is.

    It would read ``$...$`` as mathematics, and leave a ``_name`` out of a legend.
    """
    words = written(label).replace("$", r"\$")
    return " " + words if words.startswith("_") else words


def colour(index: int) -> str:
    """The colour of the series at this position."""
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """The marker of the series at this position."""
    return MARKERS[index % len(MARKERS)]


def line(index: int) -> LineStyle:
    """The style of the line at this position. Both its colour and its dashes differ by position."""
    return {"color": colour(index), "linestyle": DASHES[index % len(DASHES)]}


def band(
    ax: "Axes", x: np.ndarray, result: xr.Dataset, index: int = 0, label: str | None = None
) -> None:
    """Draw a result's ``estimate`` in the style of line ``index``, with its interval as a band."""
    ax.fill_between(
        x, result["lower"], result["upper"], color=colour(index), alpha=BAND_ALPHA, linewidth=0
    )
    ax.plot(x, result["estimate"], label=label, **line(index))
