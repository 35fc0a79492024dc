"""A PCLM's grouped counts against their ungrouped estimate.

Each group's count is spread evenly over its fine bins, so that both are counts per fine bin.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from . import bins, labels, style, subplots
from .scales import colours
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def ungrouped(
    counts: np.ndarray,
    edges: np.ndarray,
    s_edges: np.ndarray | None,
    fine: xr.Dataset,
    *,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw the ``counts`` of groups with these edges, and the result ``fine`` on the fine bins.

    Along u alone, the counts are bars behind the curve. Over (u, s), there are two mosaics.
    """
    u_edges = np.asarray(edges, dtype=float)
    if s_edges is None:
        return _bars_behind_curve(counts, u_edges, fine, ax)
    return _mosaics_side_by_side(counts, u_edges, np.asarray(s_edges, dtype=float), fine, ax)


def _bars_behind_curve(
    counts: np.ndarray, edges: np.ndarray, fine: xr.Dataset, ax: GivenAxes
) -> "Figure":
    midpoints = fine["u"].values
    width = np.diff(_fine_edges(midpoints, edges))[0]
    bins_in_group = np.diff(edges) / width

    facets = subplots.Facets(fine, [], ax, size=(4.8, 3.4))
    (panel,) = facets.axes
    bins.bars(panel, counts / bins_in_group, edges, label="Grouped")
    style.band(panel, midpoints, fine, label="Ungrouped")
    panel.margins(x=0)
    facets.label(labels.axis(fine, "u"), f"Count per bin of size {width:g}")
    facets.legend()
    return facets.figure


def _mosaics_side_by_side(
    counts: np.ndarray, u_edges: np.ndarray, s_edges: np.ndarray, fine: xr.Dataset, ax: GivenAxes
) -> "Figure":
    fine_u_edges = _fine_edges(fine["u"].values, u_edges)
    fine_s_edges = _fine_edges(fine["s"].values, s_edges)
    u_width = fine_u_edges[1] - fine_u_edges[0]
    s_width = fine_s_edges[1] - fine_s_edges[0]
    bins_in_group = np.outer(np.diff(u_edges) / u_width, np.diff(s_edges) / s_width)
    spread_evenly = counts / bins_in_group
    estimate = fine["estimate"].transpose("u", "s").values

    titles = xr.Dataset(coords={"version": ["Grouped", "Ungrouped"]})
    facets = subplots.Facets(titles, ["version"], ax, size=(3.7, 3.3))
    left, right = facets.axes
    scale = colours.from_zero(spread_evenly, estimate)
    bins.tiles(left, (u_edges, s_edges), spread_evenly, scale)
    bins.tiles(right, (fine_u_edges, fine_s_edges), estimate, scale)
    facets.label(labels.axis(fine, "u"), labels.axis(fine, "s"))
    facets.colour_bar(
        scale, f"Count per bin of size {u_width:g} \N{MULTIPLICATION SIGN} {s_width:g}"
    )
    return facets.figure


def _fine_edges(midpoints: np.ndarray, group_edges: np.ndarray) -> np.ndarray:
    """The edges of the fine bins. A lone bin spans all the groups."""
    return bins.edges_around(midpoints) if len(midpoints) > 1 else group_edges[[0, -1]]
