"""The calibration plot: observed against predicted risks, in groups of similar predicted risk."""

from typing import TYPE_CHECKING

import xarray as xr

from . import style, subplots
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def calibration(result: xr.Dataset, *, ax: GivenAxes = None) -> "Figure":
    """Draw each ``risk_group``'s observed ``estimate`` and its limits against its ``predicted``.

    The other dimensions make panels. Each is square, so that its diagonal is perfect calibration.
    """
    dims = [dim for dim in result["estimate"].dims if dim != "risk_group"]
    facets = subplots.Facets(result, dims, ax, size=(3.2, 3.3), share_scales=False)
    colour = style.colour(0)
    for panel, facet in facets:
        risks = result.isel(facet.place)
        predicted = risks["predicted"]
        panel.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        panel.vlines(predicted, risks["lower"], risks["upper"], color=colour, linewidth=1)
        panel.plot(predicted, risks["estimate"], "o", color=colour, markersize=4, clip_on=False)
        highest = float(max(risks["upper"].max(), predicted.max()))
        top = 1.0 if highest == 0 else min(1.08 * highest, 1.0)
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    facets.label("Predicted risk", f"Observed risk ({100 * result.attrs['prob']:g}% interval)")
    return facets.figure
