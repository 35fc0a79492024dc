"""A criterion for the smoothing, such as AIC, over a grid of the smoothing parameters."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._errors import DataError
from . import style, subplots
from .scales.colours import SEQUENTIAL, ColourScale
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NAMES = {
    "aic": "AIC",
    "bic": "BIC",
    "reml": "\N{MINUS SIGN}2 log marginal likelihood",
    "bayes": "\N{MINUS SIGN}2 log marginal posterior",
}
# The contours of the excess over the minimum. Small differences matter near the minimum, but they
# run into the thousands far from it.
LEVELS = (0, 1, 2, 5, 10, 20, 50, 100, 200)
# The ticks of the excess, where it is drawn as a curve.
TICKS = (*LEVELS, 500, 1000, 10_000, 100_000)
# The axis of such a curve is linear up to this excess, and logarithmic above it.
LINEAR_UP_TO = 2
# The dimensions of the grid have this name, followed by "u" or "s".
RHO_PREFIX = "log10_rho_"


def criterion(values: xr.DataArray, names: dict[str, str], *, ax: GivenAxes = None) -> "Figure":
    """Draw how far a criterion lies above its minimum, with a panel for each cause and group.

    That is a curve if one rho has several values, and a contour map if both have. The name of
    ``values`` is the criterion's, and ``names`` has the user's names of u and s.
    """
    rho_dims = [str(dim) for dim in values.dims if str(dim).startswith(RHO_PREFIX)]
    varied = [dim for dim in rho_dims if values.sizes[dim] > 1]
    if not varied:
        raise DataError("Give at least two values of log10_rho_u or log10_rho_s.")
    values = values.squeeze([dim for dim in rho_dims if dim not in varied]).sortby(varied)
    values = values.where(np.isfinite(values))
    excess = values - values.min(varied)

    facets = subplots.Facets(excess, excess.dims[: -len(varied)], ax, size=(3.6, 3.2))
    axis_labels = []
    for dim in varied:
        axis = dim.removeprefix(RHO_PREFIX)
        axis_labels.append(rf"$\log_{{10}}\,\rho_{axis}$ ({style.text(names[axis])})")
    label = f"{NAMES[str(values.name)]}\nabove its minimum"
    if len(varied) == 1:
        _draw_curves(facets, excess, varied[0])
        facets.label(axis_labels[0], label)
    else:
        _draw_maps(facets, excess, x_dim=varied[0], y_dim=varied[1], label=label)
        facets.label(axis_labels[0], axis_labels[1])
    facets.legend()
    return facets.figure


def _draw_curves(facets: subplots.Facets, excess: xr.DataArray, dim: str) -> None:
    log10_rho = excess[dim].values
    top = max(float(excess.max()), LINEAR_UP_TO)
    ticks = [tick for tick in TICKS if tick <= top]
    for panel, facet in facets:
        curve = excess.isel(facet.place).values
        (lowest,) = _position_of_minimum(curve)
        panel.plot(log10_rho, curve, **style.line(0))
        _mark_minimum(panel, log10_rho[lowest], 0)
        panel.set_yscale("symlog", linthresh=LINEAR_UP_TO, linscale=0.6)
        panel.set_yticks(ticks, [str(tick) for tick in ticks])
        panel.set_ylim(-0.3, 1.2 * top)


def _draw_maps(
    facets: subplots.Facets, excess: xr.DataArray, *, x_dim: str, y_dim: str, label: str
) -> None:
    from matplotlib import colormaps, colors

    shades = colormaps[SEQUENTIAL]
    norm = colors.BoundaryNorm(LEVELS, shades.N, extend="max")
    x = excess[x_dim].values
    y = excess[y_dim].values
    for panel, facet in facets:
        heights = excess.isel(facet.place).values
        panel.contourf(x, y, heights.T, LEVELS, cmap=shades, norm=norm, extend="max")
        panel.contour(x, y, heights.T, LEVELS[1:], colors="0.3", linewidths=0.4)
        along_x, along_y = _position_of_minimum(heights)
        _mark_minimum(panel, x[along_x], y[along_y])
    facets.colour_bar(ColourScale(shades, norm, low=LEVELS[0], high=LEVELS[-1]), label)


def _position_of_minimum(values: np.ndarray) -> tuple[np.intp, ...]:
    """Where the lowest value lies along each axis, leaving out NaN."""
    return np.unravel_index(np.nan_to_num(values, nan=np.inf).argmin(), values.shape)


def _mark_minimum(panel: "Axes", x: float, y: float) -> None:
    panel.plot(
        x,
        y,
        linestyle="",
        marker="X",
        markersize=8,
        color=style.colour(1),
        markeredgecolor="black",
        label="Lowest on the grid",
        clip_on=False,
        zorder=3,
    )
