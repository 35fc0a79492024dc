"""The forest plot: hazard ratios with their intervals, and the same in figures beside them."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from . import labels, style, subplots
from .scales import ranges, ticks
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The axis stops here, so that one unbounded term does not squeeze the others into a point.
MAX_LOG_RATIO = np.log(1000)
# The groups' markers are spread over this share of their term's row.
ROW_SHARE = 0.8


def forest(result: xr.Dataset, *, ax: GivenAxes = None) -> "Figure":
    """Draw the hazard ratios from a result of their logarithms over ([group], [cause], term).

    Each cause has a panel, each term a row, and each group a marker in the row. The coordinate
    ``reference`` marks the terms that are a factor's reference level, perhaps by cause.
    """
    groups = subplots.selections(result, [dim for dim in result.dims if dim == "group"])
    term_count = result.sizes["term"]
    height = 0.9 + term_count * (0.12 + 0.2 * len(groups))  # in inches
    panel_dims = [dim for dim in result.dims if dim == "cause"]
    facets = subplots.Facets(result, panel_dims, ax, size=(4.6, height))

    log_ratios = result[["estimate", "lower", "upper"]].to_dataarray()
    clipped = log_ratios.values.clip(-ranges.MAX_EXPONENT, ranges.MAX_EXPONENT)
    ratios = log_ratios.copy(data=np.exp(clipped))
    low, high = _axis_limits(log_ratios)
    for panel, facet in facets:
        panel.set_xscale("log")
        panel.axvline(1, color="0.5", linewidth=0.8)
        is_reference = result["reference"].isel(facet.place, missing_dims="ignore").values
        heights = []
        texts: list[str] = []
        for index, group in enumerate(groups):
            estimate, lower, upper = ratios.isel(facet.place | group.place).values
            y = np.arange(term_count) + ROW_SHARE * ((index + 0.5) / len(groups) - 0.5)
            colour = style.colour(index)
            # Once the colours repeat, they are paired with other markers.
            marker = style.marker(index + index // len(style.COLOURS))
            panel.hlines(y, lower, upper, color=colour)
            panel.plot(estimate, y, marker, color=colour, markersize=5, label=group.label)
            heights += list(y)
            texts += map(_in_figures, estimate, lower, upper, is_reference)
        panel.set_yticks(range(term_count), [style.text(term) for term in result["term"].values])
        panel.set(xlim=(low, high), ylim=(term_count - 0.5, -0.5))
        ticks.plain_log_ticks(panel.xaxis, low, high, most=6)
        # The figures are the tick labels of an axis on the right, so that the layout makes room.
        beside = panel.secondary_yaxis("right")
        beside.set_ticks(heights, texts, fontsize="small")
        beside.tick_params(length=0)

    x_label = str(result.attrs.get("label", "Hazard ratio"))
    if np.isfinite(result["lower"]).any():
        x_label += f" ({100 * result.attrs['prob']:g}% interval)"
    facets.label(x_label, "")
    facets.legend()
    return facets.figure


def _axis_limits(log_ratios: xr.DataArray) -> np.ndarray:
    """The lowest and the highest ratio of an axis that holds 1 and all intervals, with a margin."""
    lowest = min(float(log_ratios.min()), 0)
    highest = max(float(log_ratios.max()), 0)
    ends = np.clip([lowest, highest], -MAX_LOG_RATIO, MAX_LOG_RATIO)
    margin = max(0.08 * np.ptp(ends), 0.01)
    return np.exp(ends + np.array([-margin, margin]))


def _in_figures(estimate: float, lower: float, upper: float, is_reference: bool) -> str:
    """The text beside one marker. It is empty for a term that this cause's model lacks."""
    if np.isnan(estimate):
        return ""
    return "reference" if is_reference else labels.in_figures(estimate, lower, upper)
