"""Smooth curves over the steps of a nonparametric estimate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from . import curves, labels, style, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overlay(
    steps: xr.Dataset,
    smooth: Mapping[Any, xr.Dataset],
    estimator: str = "Aalen-Johansen",
    *,
    ax: Any = None,
) -> "Figure":
    """Results over ([group], [cause], s). The steps' limits are dotted, the others' bands."""
    dims = [dim for dim in steps["estimate"].dims if dim != "s"]
    facets = subplots.Facets(steps, dims, ax, size=(3.9, 3.2))
    for panel, part in facets:
        own = steps.isel(part.place)
        own = own.isel(s=subplots.supported(own["estimate"]))
        panel.step(own["s"], own["estimate"], "k", where="post", lw=1, label=estimator)
        for limit, name in (("lower", f"{estimator} limits"), ("upper", None)):
            if own[limit].notnull().any():
                panel.step(own["s"], own[limit], "k:", where="post", linewidth=0.7, label=name)
        for index, (name, result) in enumerate(smooth.items()):
            curves.draw(panel, result.isel(part.place), "s", index, style.text(name))
        panel.margins(x=0)
    for panel in facets.axes:
        # Net survival has no upper bound, and is erratic once only the very old are left.
        panel.set_ylim(0, min(panel.get_ylim()[1], 1.2))
    facets.share_y()
    facets.label(labels.axis(steps, "s"), labels.quantity(steps))
    facets.legend([key for result in smooth.values() for key in curves.faded_key(result)])
    return facets.figure
