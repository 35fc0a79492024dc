"""A cohort's observed curves among those of its replicates."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from . import labels, style, subplots
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# At most this many replicates are drawn as lines. All of them count toward the band.
MOST_LINES = 50
# The opacity of those lines.
LINE_ALPHA = 0.25


def among_replicates(curves: xr.Dataset, prob: float, *, ax: GivenAxes = None) -> "Figure":
    """Draw ``observed`` along s, over the ``replicated`` curves and a band that holds ``prob``.

    The other dimensions of ``observed`` make panels. Those of one cause or state share a scale.
    """
    dims = [dim for dim in curves["observed"].dims if dim != "s"]
    facets = subplots.Facets(curves, dims, ax, size=(3.7, 3.0), share_scales=False)
    by_layer: dict[int | None, list[Axes]] = {}
    for panel, facet in facets:
        _draw(panel, curves.isel(facet.place).dropna("s"), prob)
        panel.set_xlim(*curves["s"].values[[0, -1]])
        by_layer.setdefault(facet.place.get("cause", facet.place.get("state")), []).append(panel)
    for panels in by_layer.values():
        top = max(panel.get_ylim()[1] for panel in panels)
        for panel in panels:
            panel.set_ylim(0, top)
    facets.label(labels.axis(curves, "s"), labels.quantity(curves))
    facets.head(labels.conditions(curves))
    facets.legend()
    return facets.figure


def _draw(panel: "Axes", curves: xr.Dataset, prob: float) -> None:
    s = curves["s"].values
    replicated = curves["replicated"].transpose("s", "draw").values
    colour = style.colour(0)
    lower, upper = np.quantile(replicated, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    label = f"{100 * prob:g}% of the replicates"
    panel.fill_between(s, lower, upper, color=colour, alpha=style.BAND_ALPHA, lw=0, label=label)
    shown = np.linspace(0, replicated.shape[1] - 1, min(replicated.shape[1], MOST_LINES), dtype=int)
    lines = panel.plot(s, replicated[:, shown], color=colour, alpha=LINE_ALPHA, linewidth=0.6)
    lines[0].set_label("Replicates")
    panel.plot(s, curves["observed"], color="black", linewidth=1.5, label="Observed")
