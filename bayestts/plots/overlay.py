"""Fitted smooth curves over the steps of a nonparametric estimate, to judge the fit by."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, TypeVar

import xarray as xr

from . import curves, labels, style, subplots
from .scales import ranges, ticks
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The vertical axis ends here at most. Net survival has no upper bound, and is erratic once only
# the very old are left.
HIGHEST = 1.2

FitName = TypeVar("FitName", bound=Hashable)


def overlay(
    steps: xr.Dataset,
    smooth: Mapping[FitName, xr.Dataset],
    estimator: str = "Aalen-Johansen",
    *,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw the ``steps`` of the named ``estimator``, and over them each fit's ``smooth`` curve.

    All the results are over ([group], [cause], s), and the dimensions before s make panels.
    """
    dims = [dim for dim in steps["estimate"].dims if dim != "s"]
    facets = subplots.Facets(steps, dims, ax, size=(3.9, 3.2))
    for panel, facet in facets:
        _draw_steps(panel, steps.isel(facet.place), estimator)
        for index, (name, result) in enumerate(smooth.items()):
            curves.draw(panel, result.isel(facet.place), "s", index, style.text(name))
        panel.margins(x=0)
    for panel in facets.axes:
        _, top = panel.get_ylim()
        subplots.set_heights(panel, 0, min(top, HIGHEST))
        ticks.reach_next_tick(panel)
    facets.share_y()
    facets.label(labels.axis(steps, "s"), labels.quantity(steps))
    facets.head(labels.conditions(steps))
    facets.legend([entry for result in smooth.values() for entry in curves.faded_entry(result)])
    return facets.figure


def _draw_steps(panel: "Axes", steps: xr.Dataset, estimator: str) -> None:
    """Draw the estimate in black as far as the data reach, with any limits dotted."""
    steps = steps.isel(s=ranges.supported(steps["estimate"]))
    panel.step(steps["s"], steps["estimate"], "k", where="post", linewidth=1, label=estimator)
    for limit, label in (("lower", f"{estimator} limits"), ("upper", None)):
        if steps[limit].notnull().any():
            panel.step(steps["s"], steps[limit], "k:", where="post", linewidth=0.7, label=label)
