"""Amounts by bin, as histograms over one time scale or two."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from . import labels, style, subplots
from .surfaces import SEQUENTIAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

BARS: dict[str, Any] = {"fill": True, "facecolor": "0.82", "edgecolor": "0.35", "linewidth": 0.7}
# A bin narrower than this share of its axis is too thin to see.
THINNEST = 0.01


def edges_around(midpoints: np.ndarray) -> np.ndarray:
    """Edges halfway between the midpoints."""
    if len(midpoints) == 1:
        return midpoints + np.array([-0.5, 0.5])
    inner = (midpoints[1:] + midpoints[:-1]) / 2
    return np.concatenate([[2 * midpoints[0] - inner[0]], inner, [2 * midpoints[-1] - inner[-1]]])


def _even_s(
    amounts: xr.DataArray, edges: np.ndarray, label: str
) -> tuple[xr.DataArray, np.ndarray, str]:
    """Amounts in unequal bins of s, scaled to one width. Very thin bins are joined first."""
    widths = np.diff(edges)
    if np.allclose(widths, widths[0], rtol=1e-6, atol=0):
        return amounts, edges, label
    starts = [0]
    for index in range(1, len(widths)):
        if edges[index] - edges[starts[-1]] >= min(THINNEST * widths.sum(), widths[index:].max()):
            starts.append(index)
    edges = np.append(edges[starts], edges[-1])
    common = float(f"{np.median(np.diff(edges)):.2g}")
    amounts = amounts.transpose(..., "s")
    scaled = np.add.reduceat(amounts.values, starts, axis=-1) * common / np.diff(edges)
    note = labels.wrap(f"(scaled to a width of {common:g} in {labels.axis(amounts, 's')})")
    return amounts.isel(s=starts).copy(data=scaled), edges, f"{label}\n{note}"


def spread_early(panel: "Axes", axis: str, edges: np.ndarray) -> None:
    """Where bins grow, make the ``axis`` ("x" or "y") logarithmic after the first of them."""
    widths = np.diff(edges)
    if widths[0] < min(THINNEST * widths.sum(), widths.max() / 4):
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=edges[1], linscale=0.3)
        own = getattr(panel, f"{axis}axis")
        subplots.plain_log_ticks(own, edges[1], edges[-1], 5)
        ticks = own.get_major_locator().tick_values(edges[1], edges[-1])
        own.set_ticks([x for x in ticks if edges[1] <= x <= edges[-1]])


def histogram(
    amounts: xr.DataArray, dim: str, edges: np.ndarray, label: str, *, ax: Any = None
) -> "Figure":
    """Bars along ``dim``, with a panel for every other dimension."""
    if dim == "s":
        amounts, edges, label = _even_s(amounts, edges, label)
    facets = subplots.Facets(amounts, [x for x in amounts.dims if x != dim], ax, size=(3.9, 2.9))
    for panel, part in facets:
        panel.stairs(amounts.isel(part.place).values, edges, **BARS)
        panel.margins(x=0)
    facets.share_y()
    facets.label(labels.axis(amounts, dim), label)
    return facets.figure


def mosaic(
    amounts: xr.DataArray,
    edges: tuple[np.ndarray, np.ndarray],
    label: str,
    *,
    t: str | None = None,
    ax: Any = None,
) -> "Figure":
    """A tile for each bin of (u, s); empty ones stay white. ``t`` names the Lexis plane's axis."""
    amounts, s_edges, label = _even_s(amounts, edges[1], label)
    facets = subplots.Facets(amounts, amounts.dims[:-2], ax, size=(3.7, 3.3))
    colours = from_zero(amounts.values)
    for panel, part in facets:
        own = amounts.isel(part.place)
        tiles(panel, (edges[0], s_edges), own.where(own > 0).values, colours, shear=t is not None)
    across = labels.axis(amounts, "u") if t is None else style.text(t)
    facets.label(across, labels.axis(amounts, "s"))
    whole = (amounts == amounts.round()).all() and amounts.max() < 8
    facets.colour_bar(colours, label, ticks=range(8) if whole else None)
    return facets.figure


def from_zero(*values: np.ndarray) -> "ScalarMappable":
    """One colour scale for all of ``values``, which starts clear of white."""
    from matplotlib import cm, colormaps, colors

    shades = colors.ListedColormap(colormaps[SEQUENTIAL](np.linspace(0.08, 1, 256)))
    return cm.ScalarMappable(colors.Normalize(0, max(map(np.nanmax, values)) or 1), shades)


def tiles(
    panel: "Axes",
    edges: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
    colours: Any,
    *,
    shear: bool = False,
) -> None:
    """Draw ``values`` (u, s), leaving out NaN."""
    u, s = np.meshgrid(*edges, indexing="ij")
    shown = np.ma.masked_invalid(values)
    panel.pcolormesh(u + s * shear, s, shown, cmap=colours.cmap, norm=colours.norm, rasterized=True)
