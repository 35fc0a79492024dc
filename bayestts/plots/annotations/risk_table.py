"""Numbers at risk under the time axis of a figure's curves."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .. import style, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: where the table starts below the axis, and the height of a line.
TOP, LINE = 34, 11


def round_times(s: np.ndarray, unit: float) -> np.ndarray:
    """Up to seven ticks in the range of ``s``, at multiples of the ``unit``, a power of ten."""
    steps = unit * np.outer(10 ** np.arange(5), [1, 2, 2.5, 5]).ravel()
    step = next(x for x in steps[steps != 2.5 * unit] if x > np.ptp(s) / 6.01)
    first, last = np.ceil(s.min() / step - 1e-9), np.floor(s.max() / step + 1e-9)
    return (step * np.arange(first, last + 1)).round(12)


def draw(panel: "Axes", numbers: xr.DataArray, colours: list[str]) -> float:
    """A line of ``numbers`` along s for each of their other positions. Returns the inches taken."""
    lines = list(subplots.parts(numbers, [dim for dim in numbers.dims if dim != "s"]))

    def write(words: str, x: float, line: int, inside: bool, align: str, colour: str) -> None:
        panel.annotate(
            words,
            (x, 0),
            (0, -TOP - LINE * line),
            xycoords=("data" if inside else "axes fraction", "axes fraction"),
            textcoords="offset points",
            annotation_clip=False,
            ha=align,
            va="top",
            color=colour,
            fontsize="small",
        )

    panel.set_xticks(numbers["s"].values)
    panel.tick_params(labelbottom=True)
    write(str(numbers.name), 0, 0, False, "left", "black")
    row = 0
    for part, colour in zip(lines, colours, strict=True):
        if part.words:
            write(", ".join(part.words), 0, row := row + 1, False, "left", colour)
        row += 1
        for s, count in zip(numbers["s"].values, numbers.isel(part.place).values, strict=True):
            write(f"{count:,.0f}", s, row, True, "center", colour)
    return LINE * (row + 1.5) / 72


def colours_of(numbers: xr.DataArray, curves: list[subplots.Part]) -> list[str]:
    """For each line of ``numbers``, its curve's colour if it has just one, and otherwise black."""
    found = []
    for line in subplots.parts(numbers, [dim for dim in numbers.dims if dim != "s"]):
        own = [k for k, curve in enumerate(curves) if line.place.items() <= curve.place.items()]
        found.append(style.line(own[0])["color"] if line.place and len(own) == 1 else "black")
    return found
