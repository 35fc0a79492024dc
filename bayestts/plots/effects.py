"""A panel for each covariate's effect: over time, over its values, or by level."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from . import curves, labels, style, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_NAMED_LEVELS = 25


def effects(panels: Sequence[xr.Dataset], *, ax: Any = None) -> "Figure":
    """Each Dataset has log hazard ratios, with the attributes ``title`` and ``label``.

    They are a curve along the last dimension, or points if that is ``level`` or if the Dataset
    has a ``constant`` to set them against. The attribute ``log_s`` asks for a log axis of s,
    and ``x_scale`` for an axis of ``asinh((x - pivot) / width)``.
    """
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    figure, axes = subplots.grid(len(panels), columns, ax, size=(3.7, 3.0))
    for panel, logs in zip(axes, panels, strict=True):
        ratios, along = logs.clip(-50, 50).map(np.exp), str(logs["estimate"].dims[-1])
        ratios = ratios.assign_attrs(kind="ratio", quantity="hazard")
        if along == "level" or "constant" in logs.coords:
            _points(panel, ratios, along, logs.attrs.get("log_s", False))
        else:
            log_s = along == "s" and logs.attrs.get("log_s", False)
            curves.curves(ratios, along, label=logs.attrs["label"], log=True, log_s=log_s, ax=panel)
        if "x_scale" in logs.attrs:
            _stretch(panel, ratios[along].values, *logs.attrs["x_scale"])
        panel.set_ylabel(labels.wrap(logs.attrs["label"], 32))
        panel.set_title("\n".join(map(labels.wrap, logs.attrs["title"])), fontsize="medium")
    return figure


def _stretch(panel: "Axes", x: np.ndarray, pivot: float, width: float) -> None:
    """Ticks lie at round distances from the pivot, about equally far apart."""
    forward, back = lambda x: np.arcsinh((x - pivot) / width), lambda y: pivot + width * np.sinh(y)
    panel.set_xscale("function", functions=(forward, back))
    ticks = back(np.linspace(forward(x[0]), forward(x[-1]), 11)[1::2])
    ticks = np.unique(
        [round(t, -int(np.floor(np.log10(np.hypot(t - pivot, width))))) for t in ticks]
    )
    panel.set_xticks(ticks, [f"{tick + 0:,.10g}" for tick in ticks])
    panel.set_xlim(x[0], x[-1])


def _points(panel: "Axes", ratios: xr.Dataset, along: str, log_s: bool) -> None:
    colour, few = style.COLOURS[0], ratios.sizes[along] <= MAX_NAMED_LEVELS
    if along == "level":
        ratios = ratios.sortby("estimate")
        x = np.arange(ratios.sizes[along])
        names = [*map(style.text, ratios[along].values)] * few
        panel.set_xticks(x[: len(names)], names, rotation=90, fontsize="small")
    else:
        x = ratios[along].values
        panel.axhline(np.exp(float(ratios["constant"])), color="black", linestyle="--", linewidth=1)
    panel.axhline(1, color="0.5", linewidth=0.8)
    panel.vlines(x, ratios["lower"], ratios["upper"], color=colour, linewidth=1 if few else 0.4)
    panel.plot(x, ratios["estimate"], "o", color=colour, markersize=4 if few else 1.5)
    panel.set(yscale="log", xlabel=labels.wrap(labels.axis(ratios, along)))
    subplots.plain_log_ticks(panel.yaxis, *panel.get_ylim())
    if log_s and along == "s":
        panel.set_xscale("log")
        subplots.plain_log_ticks(panel.xaxis, *panel.get_xlim(), 6)
