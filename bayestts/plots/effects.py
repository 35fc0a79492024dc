"""A panel for each covariate's hazard ratio: over time, over its values, or by level."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from . import curves, labels, style, subplots
from .scales import ranges, ticks
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more points than this, they are drawn finer, and levels are not named.
MAX_NAMED_LEVELS = 25
# A tick of a covariate's own scale may move this share of the axis, to a number such as 1, 2 or 5.
TICK_SLACK = 0.08


def effects(panels: Sequence[xr.Dataset], *, ax: GivenAxes = None) -> "Figure":
    """Draw the hazard ratios of each Dataset of *log* hazard ratios in ``panels``.

    They are a curve along the last dimension. They are points instead if that is ``level``, or if
    the Dataset has a coordinate ``constant``, a log hazard ratio to set them against.

    Each Dataset has the attributes ``title``, a list of lines, and ``label``, for the vertical
    axis. It may have ``log_s``, for a log axis of s, and ``x_scale``, the pivot and the width of an
    axis of ``asinh((x - pivot) / width)``.
    """
    count = len(panels)
    figure, axes = subplots.grid(count, subplots.column_count(count), ax, size=(3.7, 3.0))
    for panel, log_ratios in zip(axes, panels, strict=True):
        attrs = log_ratios.attrs
        along = str(log_ratios["estimate"].dims[-1])
        log_s = along == "s" and attrs.get("log_s", False)
        ratios = log_ratios.clip(-ranges.MAX_EXPONENT, ranges.MAX_EXPONENT).map(np.exp)
        ratios = ratios.assign_attrs(kind="ratio", quantity="hazard")
        if along == "level":
            _draw_levels(panel, ratios)
        elif "constant" in ratios.coords:
            _draw_around_constant(panel, ratios, along, log_s)
        else:
            curves.curves(ratios, along, label=attrs["label"], log=True, log_s=log_s, ax=panel)
        if "x_scale" in attrs:
            pivot, width = attrs["x_scale"]
            _use_asinh_axis(panel, ratios[along].values, pivot, width)
        panel.set_ylabel(labels.wrap(attrs["label"], 32))
        title = "\n".join(labels.wrap(line) for line in attrs["title"])
        panel.set_title(title, fontsize="medium")
    if any("constant" in log_ratios.coords for log_ratios in panels):
        subplots.legend(figure, axes, is_new=ax is None)
    return figure


def _draw_levels(panel: "Axes", ratios: xr.Dataset) -> None:
    """Draw random intercepts from the lowest to the highest."""
    ratios = ratios.sortby("estimate")
    positions = np.arange(ratios.sizes["level"])
    if len(positions) <= MAX_NAMED_LEVELS:
        names = [style.text(level) for level in ratios["level"].values]
        panel.set_xticks(positions, names, rotation=90, fontsize="small")
    else:
        panel.set_xticks([], [])
    _draw_points(panel, positions, ratios, "level")


def _draw_around_constant(panel: "Axes", ratios: xr.Dataset, along: str, log_s: bool) -> None:
    """Draw the ratios of periods, with a dashed line at the model's constant ratio."""
    constant = np.exp(float(ratios["constant"]))
    label = "Fitted, constant over time"
    panel.axhline(constant, color="black", linestyle="--", linewidth=1, label=label)
    _draw_points(panel, ratios[along].values, ratios, along)
    if log_s:
        panel.set_xscale("log")
        ticks.plain_log_ticks(panel.xaxis, *panel.get_xlim(), most=6)


def _draw_points(panel: "Axes", x: np.ndarray, ratios: xr.Dataset, along: str) -> None:
    """Draw ratios as points with their intervals, on a log axis with a line at 1."""
    colour = style.colour(0)
    are_few = len(x) <= MAX_NAMED_LEVELS
    panel.axhline(1, color="0.5", linewidth=0.8)
    panel.vlines(x, ratios["lower"], ratios["upper"], color=colour, linewidth=1 if are_few else 0.4)
    panel.plot(x, ratios["estimate"], "o", color=colour, markersize=4 if are_few else 1.5)
    panel.set(yscale="log", xlabel=labels.wrap(labels.axis(ratios, along)))
    ticks.plain_log_ticks(panel.yaxis, *panel.get_ylim())


def _use_asinh_axis(panel: "Axes", x: np.ndarray, pivot: float, width: float) -> None:
    """Put the covariate's increasing values ``x`` on the scale that its knots are spaced on.

    There are up to five round ticks, about equally far apart on the page.
    """

    def to_page(values: ArrayLike) -> np.ndarray:
        return np.arcsinh(np.subtract(values, pivot) / width)

    def from_page(positions: ArrayLike) -> np.ndarray:
        return pivot + width * np.sinh(positions)

    def rounded(value: float) -> float:
        """To 1, 2 or 5 times a power of ten, if one is near on the page. Otherwise to the first
        digit of the distance from the pivot, which counts as at least a width.
        """
        if value:
            power = 10.0 ** np.floor(np.log10(abs(value)))
            roundest = np.sign(value) * power * np.array([1, 2, 5, 10])
            moves = np.abs(to_page(roundest) - to_page(value))
            if moves.min() < TICK_SLACK * (to_page(x[-1]) - to_page(x[0])):
                return float(roundest[moves.argmin()])
        distance = np.hypot(value - pivot, width)
        return round(value, -int(np.floor(np.log10(distance))))

    panel.set_xscale("function", functions=(to_page, from_page))
    middles_of_fifths = np.linspace(to_page(x[0]), to_page(x[-1]), 11)[1::2]
    x_ticks = np.unique([rounded(value) for value in from_page(middles_of_fifths)])
    panel.set_xticks(x_ticks, [f"{tick:z,.10g}" for tick in x_ticks])  # z drops the sign of -0
    panel.set_xlim(x[0], x[-1])
