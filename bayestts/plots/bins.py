"""Amounts by bin, such as events or time at risk, as histograms over one time scale or two."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from . import labels, style, subplots
from .scales import colours, ticks
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A bin narrower than this share of its axis is too thin to see.
THINNEST = 0.01
# Counts that all stay below this get a colour bar with ticks at only the whole numbers.
SMALL_COUNT = 8


def histogram(
    amounts: xr.DataArray,
    dim: str,
    edges: np.ndarray,
    label: str,
    *,
    shift: float | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw bars between the ``edges`` along ``dim``. The other dimensions make panels.

    With a ``shift``, the bins and the axis are even in ``log(x + shift)``.
    """
    if dim == "s":
        amounts, edges, label = _comparable_along_s(amounts, edges, label)
    panel_dims = [other for other in amounts.dims if other != dim]
    facets = subplots.Facets(amounts, panel_dims, ax, size=(3.9, 2.9))
    for panel, facet in facets:
        bars(panel, amounts.isel(facet.place).values, edges)
        panel.margins(x=0)
        ticks.shifted_log_axis(panel, shift, edges)
    facets.share_y()
    facets.label(labels.axis(amounts, dim), label)
    return facets.figure


def mosaic(
    amounts: xr.DataArray,
    edges: tuple[np.ndarray, np.ndarray],
    label: str,
    *,
    t: str | None = None,
    u_shift: float | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw a coloured tile for each bin of ``amounts`` (..., u, s). Empty bins stay white.

    ``edges`` are those of u and of s. If ``t`` names that scale, the tiles lie on the (t, s) plane.
    With a ``u_shift``, the bins and any axis of u are even in ``log(u + u_shift)``.
    """
    u_edges, s_edges = edges
    amounts, s_edges, label = _comparable_along_s(amounts, s_edges, label)
    facets = subplots.Facets(amounts, amounts.dims[:-2], ax, size=(3.7, 3.3))
    scale = colours.from_zero(amounts.values)
    for panel, facet in facets:
        in_panel = amounts.isel(facet.place)
        values = in_panel.where(in_panel > 0).values
        tiles(panel, (u_edges, s_edges), values, scale, along_t=t is not None)
        if t is None:
            ticks.shifted_log_axis(panel, u_shift, u_edges)
    x_label = labels.axis(amounts, "u") if t is None else style.text(t)
    facets.label(x_label, labels.axis(amounts, "s"))
    are_small_counts = (amounts == amounts.round()).all() and amounts.max() < SMALL_COUNT
    facets.colour_bar(scale, label, ticks=range(SMALL_COUNT) if are_small_counts else None)
    return facets.figure


def _comparable_along_s(
    amounts: xr.DataArray, edges: np.ndarray, label: str
) -> tuple[xr.DataArray, np.ndarray, str]:
    """Make amounts in unequal bins of s comparable, by scaling them to a bin of the median width.

    Very thin bins are joined first. Returns the amounts, their edges, and a label that says so.
    """
    widths = np.diff(edges)
    if are_equal(widths):
        return amounts, edges, label

    starts = [0]  # the first of the old bins in each joined one
    for index in range(1, len(widths)):
        # A joined bin is complete once it can be seen, or is as wide as any bin that follows.
        wide_enough = min(THINNEST * widths.sum(), widths[index:].max())
        if edges[index] - edges[starts[-1]] >= wide_enough:
            starts.append(index)
    joined_edges = np.append(edges[starts], edges[-1])

    amounts = amounts.transpose(..., "s")
    joined = amounts.isel(s=starts).copy(data=np.add.reduceat(amounts.values, starts, axis=-1))
    scaled, label = scaled_to_median_width(joined, "s", np.diff(joined_edges), label)
    return scaled, joined_edges, label


def are_equal(widths: np.ndarray) -> bool:
    """Whether bins are equally wide, but for rounding."""
    return np.allclose(widths, widths[0], rtol=1e-6, atol=0)


def scaled_to_median_width(
    amounts: xr.DataArray, dim: str, widths: np.ndarray, label: str
) -> tuple[xr.DataArray, str]:
    """The amounts as if each bin along ``dim`` had the median width, and a label that says so."""
    common_width = float(f"{np.median(widths):.2g}")
    note = labels.wrap(f"(scaled to a width of {common_width:g} in {labels.axis(amounts, dim)})")
    return amounts * common_width / xr.Variable(dim, widths), f"{label}\n{note}"


def bars(panel: "Axes", heights: np.ndarray, edges: np.ndarray, label: str | None = None) -> None:
    """Draw a grey histogram."""
    panel.stairs(
        heights, edges, label=label, fill=True, facecolor="0.82", edgecolor="0.35", linewidth=0.7
    )


def tiles(
    panel: "Axes",
    edges: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
    scale: colours.ColourScale,
    *,
    along_t: bool = False,
) -> None:
    """Colour each bin by its one of the ``values`` (u, s), leaving out NaN.

    With ``along_t``, the horizontal axis is t = u + s, so that each bin is a parallelogram.
    """
    u, s = np.meshgrid(*edges, indexing="ij")
    x = u + s if along_t else u
    shown = np.ma.masked_invalid(values)
    panel.pcolormesh(x, s, shown, cmap=scale.cmap, norm=scale.norm, rasterized=True)


def edges_around(midpoints: np.ndarray) -> np.ndarray:
    """The edges of bins, taken to lie halfway between their midpoints. A lone bin has width 1."""
    if len(midpoints) == 1:
        return midpoints + np.array([-0.5, 0.5])
    inner = (midpoints[1:] + midpoints[:-1]) / 2
    first = 2 * midpoints[0] - inner[0]
    last = 2 * midpoints[-1] - inner[-1]
    return np.concatenate([[first], inner, [last]])


def spread_early_bins(panel: "Axes", direction: Literal["x", "y"], edges: np.ndarray) -> None:
    """If bins start too thin to see and then grow, make their axis logarithmic after the first."""
    widths = np.diff(edges)
    if widths[0] >= min(THINNEST * widths.sum(), widths.max() / 4):
        return
    low = edges[1]
    high = edges[-1]
    set_scale = panel.set_xscale if direction == "x" else panel.set_yscale
    set_scale("symlog", linthresh=low, linscale=0.3)
    axis = panel.xaxis if direction == "x" else panel.yaxis
    ticks.plain_log_ticks(axis, low, high, most=5)
    round_times = ticks.round_numbers(low, high, log=True, most=5)
    axis.set_ticks([time for time in round_times if low <= time <= high])
