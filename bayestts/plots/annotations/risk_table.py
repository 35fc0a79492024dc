"""The table of numbers at risk that goes under the time axis of a panel of curves."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .. import style, subplots
from ..subplots import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# How far below the axis the table starts, in points (1/72 inch).
TOP = 34
# The height of one of its rows, in points.
ROW_HEIGHT = 11


def round_times(s: np.ndarray, unit: float) -> np.ndarray:
    """Up to seven round times in the range of ``s``, at multiples of ``unit``, a power of ten."""
    steps = unit * np.outer(10 ** np.arange(5), [1, 2, 2.5, 5]).ravel()
    steps = steps[steps != 2.5 * unit]  # the only one that is no multiple of the unit
    # The shortest step of which the range holds no more than six, allowing for rounding errors.
    step = next(step for step in steps if step > np.ptp(s) / 6.01)
    first = np.ceil(s.min() / step - 1e-9)
    last = np.floor(s.max() / step + 1e-9)
    return (step * np.arange(first, last + 1)).round(12)


def draw(panel: "Axes", numbers: xr.DataArray, curves: list[Selection]) -> float:
    """Write ``numbers`` under their times s, and return the table's height in inches.

    Its heading is the array's name. Each combination of the other dimensions has a row, in the
    colour of the one of the panel's ``curves`` that it belongs to. Rows of NaN are left out.
    """

    def write(words: str, row: int, colour: str, time: float | None = None) -> None:
        """Centre the words under a ``time``, or else start them at the panel's left edge."""
        panel.annotate(
            words,
            xy=(0 if time is None else time, 0),
            xycoords=("axes fraction" if time is None else "data", "axes fraction"),
            xytext=(0, -TOP - ROW_HEIGHT * row),
            textcoords="offset points",
            annotation_clip=False,
            ha="left" if time is None else "center",
            va="top",
            color=colour,
            fontsize="small",
        )

    if numbers.isnull().all():
        return 0.0
    times = numbers["s"].values
    panel.set_xticks(times)
    panel.tick_params(labelbottom=True)
    row = 0
    write(str(numbers.name), row, "black")
    for group in subplots.selections(numbers, [dim for dim in numbers.dims if dim != "s"]):
        counts = numbers.isel(group.place).values
        if np.isnan(counts).all():
            continue
        colour = _colour_of(group, curves)
        if group.words:
            row += 1
            write(", ".join(group.words), row, colour)
        row += 1
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,.0f}", row, colour, time)
    return ROW_HEIGHT * (row + 1.5) / 72  # with half a row to spare


def _colour_of(group: Selection, curves: list[Selection]) -> str:
    """The colour of a group's curve if it has just one, and otherwise black."""
    its_curves = [k for k, curve in enumerate(curves) if group.place.items() <= curve.place.items()]
    if group.place and len(its_curves) == 1:
        return style.colour(its_curves[0])
    return "black"
