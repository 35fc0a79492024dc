"""A result over two time scales, as an image with contours or in perspective.

Where the result is extrapolated, the image is hatched and the perspective is only a wire frame, or
else both are left blank. Contours are drawn only where there are data.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of
from .._errors import DataError
from . import labels, people, subplots
from .annotations import contour_labels
from .scales import colours, ranges, ticks
from .scales.colours import ColourScale
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

# The translucent white that lies over an extrapolated part of an image.
VEIL_COLOUR = (1, 1, 1, 0.55)
# The grey of the hatching on it.
HATCH_COLOUR = "0.45"
# How much red, green and blue each add to the lightness that the eye sees.
LIGHTNESS = (0.3, 0.59, 0.11)
# A contour is dark on a colour that is lighter than this, and otherwise white.
DARKEST_UNDER_DARK_LINE = 0.45
# About how many lines a wire frame has in each direction.
WIRES = 20


class _Sheet(NamedTuple):
    """The grid of one panel's surface. Each array is (u or t, s)."""

    x: np.ndarray  # the horizontal coordinate
    s: np.ndarray
    values: np.ndarray
    supported: np.ndarray  # whether the value is finite and not extrapolated

    @classmethod
    def of(cls, values: xr.DataArray, x: str) -> "_Sheet":
        return cls(
            x=values[x].broadcast_like(values).values,
            s=values["s"].broadcast_like(values).values,
            values=values.values,
            supported=ranges.supported(values),
        )


def surface(
    result: xr.Dataset,
    x: str = "u",
    *,
    show: str = "estimate",
    kind: str = "image",
    extrapolated: str = "hatch",
    label: str | None = None,
    log: bool | None = None,
    log_s: bool = False,
    u_shift: float | None = None,
    limits: tuple[float, float] | None = None,
    exits: pd.DataFrame | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw one variable of ``result`` over the coordinate ``x`` and s, on one colour scale.

    Dimensions other than u (or t) and s make panels. ``exits`` is as for ``people.mark_exits``, and
    ``label`` names the colour bar. With a ``u_shift``, an image's axis of u is even in
    ``log(u + u_shift)``. The other options are those of ``HazardFit.plot.surface``.
    """
    from matplotlib.patches import Patch

    is_3d = one_of(kind, "kind", ("image", "3d")) == "3d"
    show_extrapolated = one_of(extrapolated, "extrapolated", ("hatch", "mask")) == "hatch"
    if is_3d and exits is not None:
        raise DataError('Observations can be drawn only on kind="image".')
    if log_s:
        if is_3d:
            raise DataError('log_s=True goes only with kind="image".')
        result = ranges.positive_s(result)
    values = _values_to_show(result, show)
    scale_values = ranges.scale_values(values)
    if log is None and show == "relative_sd":
        log = bool((scale_values > 0).any())
    scale = colours.for_surface(
        scale_values,
        log=ranges.wants_log(result, scale_values, log),
        no_effect=None if show in ("sd", "relative_sd") else labels.no_effect(result),
        limits=limits,
    )

    facets = _facets(values, ax, is_3d=is_3d)
    x_label = labels.axis(result, x)
    s_label = labels.axis(result, "s")
    for panel, facet in facets:
        if (panel.name == "3d") != is_3d:
            raise DataError('kind="3d" goes with axes made with projection="3d", and only those.')
        in_panel = values.isel(facet.place)
        sheet = _Sheet.of(in_panel, x)
        if is_3d:
            _draw_in_perspective(panel, sheet, scale, show_extrapolated)
            panel.set(xlabel=labels.wrap(x_label, 26), ylabel=labels.wrap(s_label, 26))
            continue
        if log_s:
            panel.set_yscale("log", nonpositive="mask")
            ticks.plain_log_ticks(panel.yaxis, sheet.s.min(), sheet.s.max())
        if x == "u":
            ticks.shifted_log_axis(panel, u_shift, sheet.x)
        _draw_image(panel, sheet, scale, show_extrapolated)
        if exits is not None:
            people.mark_exits(panel, exits, x, in_panel)
    if not is_3d:
        _set_limits(facets.axes, _Sheet.of(values, x), show_extrapolated)
        facets.label(x_label, s_label)

    facets.head(labels.conditions(result))
    bar_label = label if label else labels.quantity(result, show)
    _add_colour_bar(facets, scale, bar_label, scale_values, shrink=0.7 if is_3d else 1)
    entries = []
    if show_extrapolated and (np.isfinite(values.values) & ~ranges.supported(values)).any():
        entries.append(
            Patch(
                label="Extrapolated",
                hatch="++" if is_3d else "///",
                facecolor=VEIL_COLOUR,
                edgecolor=HATCH_COLOUR,
                linewidth=0,
            )
        )
    facets.legend(entries)
    return facets.figure


def _values_to_show(result: xr.Dataset, show: str) -> xr.DataArray:
    """The variable that ``show`` asks for, sorted, and with the dimensions (..., u or t, s)."""
    across = "u" if "u" in result.dims else "t"
    if min(result.sizes.get(across, 0), result.sizes.get("s", 0)) < 2:
        raise DataError("A surface needs two or more values of both u (or t) and s. Use slices.")
    result = result.sortby([across, "s"])
    is_relative = one_of(show, "show", labels.SHOWN) == "relative_sd"
    name = "sd" if is_relative else show
    if name not in result or not np.isfinite(result[name]).any():
        raise DataError(f"There is no {name!r} to draw. If the fit has draws=0, fit it again.")
    values = result[name]
    if is_relative:
        values = values / abs(result["estimate"].where(result["estimate"] != 0))
    return values.transpose(..., across, "s")


def _facets(values: xr.DataArray, ax: GivenAxes, *, is_3d: bool) -> subplots.Facets:
    """A panel for each surface in ``values``. A lone image is wider."""
    dims = values.dims[:-2]
    if is_3d:
        return subplots.Facets(
            values, dims, ax, size=(5.2, 4.4), share_scales=False, projection="3d"
        )
    is_alone = all(values.sizes[dim] == 1 for dim in dims)
    return subplots.Facets(values, dims, ax, size=(4.4 if is_alone else 3.7, 3.4))


def _add_colour_bar(
    facets: subplots.Facets, scale: ColourScale, label: str, values: np.ndarray, shrink: float
) -> None:
    """Add the colour bar, with a pointed end wherever the ``values`` go beyond its scale."""
    rounding = 1e-9 * (scale.high - scale.low)
    go_below = values.min() < scale.low - rounding
    go_above = values.max() > scale.high + rounding
    if go_below and go_above:
        pointed_ends = "both"
    elif go_below:
        pointed_ends = "min"
    elif go_above:
        pointed_ends = "max"
    else:
        pointed_ends = "neither"
    bar = facets.colour_bar(scale, label, extend=pointed_ends, shrink=shrink)
    if scale.log:
        ticks.plain_log_ticks(bar.ax.yaxis, scale.low, scale.high)


# As an image


def _draw_image(panel: "Axes", sheet: _Sheet, scale: ColourScale, show_extrapolated: bool) -> None:
    has_colour = np.isfinite(sheet.values)
    if scale.log:
        has_colour &= sheet.values > 0
    supported = has_colour & sheet.supported
    extrapolated = has_colour & ~supported
    visible = has_colour if show_extrapolated else supported
    panel.pcolormesh(
        sheet.x,
        sheet.s,
        np.ma.array(sheet.values, mask=~visible),
        shading="gouraud",
        cmap=scale.cmap,
        norm=scale.norm,
        rasterized=True,
    )
    if show_extrapolated and extrapolated.any():
        # The veil is the filled contour of where an indicator is 1.
        indicator = np.ma.array(extrapolated.astype(float), mask=~has_colour)
        veil = panel.contourf(
            sheet.x, sheet.s, indicator, [0.5, 1.5], colors=[VEIL_COLOUR], hatches=["//"]
        )
        veil.set(edgecolor=HATCH_COLOUR, linewidth=0)
    if supported.any():
        _draw_contours(panel, sheet._replace(supported=supported), scale)


def _draw_contours(panel: "Axes", sheet: _Sheet, scale: ColourScale) -> None:
    """Draw and label contours where the sheet is supported.

    Each panel gets its own levels, so that a rare cause keeps its shape on a common colour scale.
    """
    heights = np.ma.array(sheet.values, mask=~sheet.supported)
    low = heights.min()
    high = heights.max()
    if ranges.is_constant(low, high):
        return
    levels = ticks.round_numbers(low, high, log=scale.log, most=9)
    levels = levels[(levels > low) & (levels < high)]
    if not len(levels):
        return

    lightness = np.asarray(scale.mappable().to_rgba(levels))[:, :3] @ LIGHTNESS
    # The margin keeps the contour of no effect itself solid, whatever its rounding error.
    dashed_below = -np.inf if scale.no_effect is None else scale.no_effect - 1e-12
    contours = panel.contour(
        sheet.x,
        sheet.s,
        heights,
        levels=levels,
        colors=["0.1" if light > DARKEST_UNDER_DARK_LINE else "white" for light in lightness],
        linestyles=["--" if level < dashed_below else "-" for level in levels],
        linewidths=0.7,
    )
    contour_labels.label(panel, contours, sheet.x, sheet.s, avoid=~sheet.supported)


def _set_limits(panels: list["Axes"], sheets: _Sheet, show_extrapolated: bool) -> None:
    """Give the panels limits that just hold what is drawn in any of them."""
    x = sheets.x
    if not show_extrapolated and sheets.supported.any() and np.ptp(x[sheets.supported]) > 0:
        x = x[sheets.supported]
    for panel in panels:
        panel.set(xlim=(x.min(), x.max()), ylim=(sheets.s.min(), sheets.s.max()))


# In perspective


def _draw_in_perspective(
    panel: "Axes3D", sheet: _Sheet, scale: ColourScale, show_extrapolated: bool
) -> None:
    """Draw coloured faces where the sheet is supported, and perhaps a wire frame elsewhere.

    ``plot_surface`` is not used. Around NaN it makes faces with fewer corners, which matplotlib
    pads with uninitialized memory, and that overflows now and then.
    """
    from matplotlib.colors import Normalize
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    def height(values: np.ndarray) -> np.ndarray:
        """On a log scale, the logarithms are drawn on a linear axis that is labelled by hand."""
        return np.log10(np.where(values > 0, values, np.nan)) if scale.log else values

    def points_where(shown: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.stack([sheet.x, sheet.s, np.where(shown, z, np.nan)], axis=-1)

    z = height(sheet.values)
    bottom, top = height(np.array([scale.low, scale.high]))
    faces = _faces(points_where(sheet.supported, np.clip(z, bottom, top)))
    if len(faces):
        panel.add_collection3d(
            Poly3DCollection(
                faces,
                array=faces[..., 2].mean(axis=1),  # each face's mean height gives its colour
                cmap=scale.cmap,
                norm=Normalize(bottom, top),
                edgecolor="0.3",
                linewidth=0.15,
            )
        )
    wires = _wires(points_where(~sheet.supported & (z >= bottom) & (z <= top), z))
    if show_extrapolated and len(wires):
        panel.add_collection3d(Line3DCollection(wires, color="0.6", linewidth=0.4))

    z_ticks = ticks.round_numbers(scale.low, scale.high, log=scale.log, most=6)
    z_ticks = z_ticks[(z_ticks >= scale.low) & (z_ticks <= scale.high)]
    panel.set_zticks(height(z_ticks), [f"{tick:g}" for tick in z_ticks])
    panel.set(xlim=(sheet.x.min(), sheet.x.max()), ylim=(sheet.s.min(), sheet.s.max()))
    panel.set_zlim(bottom, top)
    for axis, positions in ((panel.xaxis, sheet.x), (panel.yaxis, sheet.s)):
        axis.set_major_locator(ticks.locator(positions.min(), positions.max(), log=False, most=5))
        axis.labelpad = 8
    panel.tick_params(labelsize="small")
    panel.view_init(elev=33, azim=-125)
    panel.set_box_aspect(None, zoom=0.88)


def _faces(points: np.ndarray) -> np.ndarray:
    """The cells (faces, 4 corners, 3) of a grid of ``points`` (x, s, 3) that have no NaN."""
    corners = [points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]]
    faces = np.stack(corners, axis=2)
    return faces[np.isfinite(faces).all(axis=(2, 3))]


def _wires(points: np.ndarray) -> np.ndarray:
    """The pieces (wires, 2 ends, 3) without NaN of some lines of a grid, in both directions."""
    pieces = []
    for lines in (points, points.swapaxes(0, 1)):
        thinned = lines[:: max(1, len(lines) // WIRES)]
        pieces.append(np.stack([thinned[:, :-1], thinned[:, 1:]], axis=2).reshape(-1, 2, 3))
    wires = np.concatenate(pieces)
    return wires[np.isfinite(wires).all(axis=(1, 2))]
