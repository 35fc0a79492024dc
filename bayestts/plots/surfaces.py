"""A result over two time scales, as a contoured image or in perspective."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import number_pair, one_of
from .._errors import DataError
from . import labels, people, subplots
from .annotations import contour_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

# The first darkens steadily, so grey print keeps its order. The second's two sides look alike in
# grey, so contours below "no effect" are dashed.
SEQUENTIAL, DIVERGING = "YlGnBu", "RdBu_r"
HATCH: dict[str, Any] = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "0.45", "linewidth": 0}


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
    limits: tuple[float, float] | None = None,
    exits: pd.DataFrame | None = None,
    ax: Any = None,
) -> "Figure":
    """One variable of ``result`` over the coordinate ``x`` and s, on one colour scale.

    Dimensions other than u (or t) and s make panels. ``exits`` is as for ``people.mark_exits``.
    """
    from matplotlib.patches import Patch

    solid = one_of(kind, "kind", ("image", "3d")) == "3d"
    hatched = one_of(extrapolated, "extrapolated", ("hatch", "mask")) == "hatch"
    if solid and exits is not None:
        raise DataError('Observations can be drawn only on kind="image".')
    if log_s:
        if solid:
            raise DataError('log_s=True goes only with kind="image".')
        result = subplots.positive_s(result)
    across = "u" if "u" in result.dims else "t"
    if min(result.sizes.get(across, 0), result.sizes.get("s", 0)) < 2:
        raise DataError("A surface needs two or more values of both u (or t) and s. Use slices.")
    values = _variable(result.sortby([across, "s"]), show).transpose(..., across, "s")
    centre = None if "sd" in show else labels.no_effect(result)
    scale = subplots.scale_values(values)
    if log is None and show == "relative_sd":
        log = bool((scale > 0).any())
    colours = _colours(scale, subplots.wants_log(result, scale, log), centre, limits)
    options = (
        {"subplot_kw": {"projection": "3d"}, "sharex": False, "sharey": False} if solid else {}
    )
    size = (5.2, 4.4) if solid else (3.7 if values[..., 0, 0].size > 1 else 4.4, 3.4)
    facets = subplots.Facets(values, values.dims[:-2], ax, size=size, **options)
    names = labels.axis(result, x), labels.axis(result, "s")
    label = label or labels.quantity(result, show)
    for panel, part in facets:
        if (panel.name == "3d") != solid:
            raise DataError('kind="3d" goes with axes made with projection="3d", and only those.')
        own = values.isel(part.place)
        mesh = [own[name].broadcast_like(own).values for name in (x, "s")]
        if solid:
            _perspective(panel, mesh, own, colours, hatched)
            panel.set(xlabel=labels.wrap(names[0], 26), ylabel=labels.wrap(names[1], 26))
        else:
            if log_s:
                panel.set_yscale("log", nonpositive="mask")
                subplots.plain_log_ticks(panel.yaxis, mesh[1].min(), mesh[1].max())
            _image(panel, mesh, own, colours, centre, hatched)
            if exits is not None:
                people.mark_exits(panel, exits, x, own)
    if not solid:
        _frame(facets, values, x, hatched)
        facets.label(*names)
    _colour_bar(facets, colours, label, scale, solid)
    beyond = hatched and (np.isfinite(values.values) & ~subplots.supported(values)).any()
    key = Patch(label="Extrapolated", hatch="++" if solid else "///", **HATCH)
    facets.legend([key] if beyond else [])
    return facets.figure


def _variable(result: xr.Dataset, show: str) -> xr.DataArray:
    name = "sd" if one_of(show, "show", labels.SHOWN) == "relative_sd" else show
    if name not in result or not np.isfinite(result[name]).any():
        raise DataError(f"There is no {name!r} to draw. If the fit has draws=0, fit it again.")
    if show != "relative_sd":
        return result[name]
    return result["sd"] / abs(result["estimate"].where(result["estimate"] != 0))


def _colours(values: np.ndarray, log: bool, centre: float | None, limits: Any) -> "ScalarMappable":
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize

    if limits is not None:
        low, high = number_pair(limits, "limits", "(low, high)")
        if low >= high or (log and low <= 0):
            raise DataError(f"limits must rise, and on a log scale be above 0, not {limits!r}.")
    else:
        scaled = np.log(values[values > 0]) if log else values
        low, high = scaled.min(), scaled.max()
        if centre is not None:
            middle = 0.0 if log else centre
            reach = max(high - middle, middle - low)
            low, high = middle - reach, middle + reach
        if high - low <= 1e-9 * max(abs(low), abs(high)):
            pad = 0.1 * (1 if log else abs(low) or 1)
            low, high = low - pad, high + pad
        low, high = np.exp([low, high]) if log else (low, high)
    norm = (LogNorm if log else Normalize)(low, high)
    return ScalarMappable(norm, SEQUENTIAL if centre is None else DIVERGING)


def _is_log(colours: Any) -> bool:
    from matplotlib.colors import LogNorm

    return isinstance(colours.norm, LogNorm)


def _image(
    panel: "Axes",
    mesh: list[np.ndarray],
    own: xr.DataArray,
    colours: Any,
    centre: float | None,
    hatched: bool,
) -> None:
    usable = np.isfinite(own.values) & ((own.values > 0) | (not _is_log(colours)))
    near = subplots.supported(own) & usable
    shown = np.ma.array(own.values, mask=~(usable if hatched else near))
    panel.pcolormesh(
        *mesh, shown, shading="gouraud", cmap=colours.cmap, norm=colours.norm, rasterized=True
    )
    if hatched and (far := usable & ~near).any():
        flags = np.ma.array(far.astype(float), mask=~usable)
        veil = panel.contourf(*mesh, flags, [0.5, 1.5], colors=[HATCH["facecolor"]], hatches=["//"])
        veil.set(edgecolor=HATCH["edgecolor"], linewidth=0)
    if near.any():
        _contours(panel, mesh, np.ma.array(own.values, mask=~near), colours, centre)


def _frame(facets: subplots.Facets, values: xr.DataArray, x: str, hatched: bool) -> None:
    """Limits that just hold what is drawn in any panel."""
    drawn = subplots.supported(values)
    across, s = (values[name].broadcast_like(values).values for name in (x, "s"))
    if not hatched and drawn.any() and np.ptp(across[drawn]) > 0:
        across = across[drawn]
    for panel in facets.axes:
        panel.set(xlim=(across.min(), across.max()), ylim=(s.min(), s.max()))


def _contours(
    panel: "Axes", mesh: list[np.ndarray], z: Any, colours: Any, centre: float | None
) -> None:
    """Each panel gets its own levels, so that a rare cause keeps its shape on a common scale."""
    low, high = z.min(), z.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return
    levels = np.asarray(subplots.locator(low, high, _is_log(colours), 9).tick_values(low, high))
    if not len(levels := levels[(levels > low) & (levels < high)]):
        return
    lightness = colours.to_rgba(levels)[:, :3] @ [0.3, 0.59, 0.11]
    lines = panel.contour(
        *mesh,
        z,
        levels=levels,
        colors=["0.1" if x > 0.45 else "white" for x in lightness],
        linestyles=["--" if centre is not None and x < centre - 1e-12 else "-" for x in levels],
        linewidths=0.7,
    )
    contour_labels.label(panel, lines, mesh, np.ma.getmaskarray(z))


def _perspective(
    panel: Any, mesh: list[np.ndarray], own: xr.DataArray, colours: Any, hatched: bool
) -> None:
    from matplotlib.colors import Normalize
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    log, low, high = _is_log(colours), colours.norm.vmin, colours.norm.vmax
    ticks = np.asarray(subplots.locator(low, high, log, 6).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]

    def height(values: Any) -> Any:
        return np.log10(np.where(values > 0, values, np.nan)) if log else values

    z, (bottom, top) = height(own.values), height(np.array([low, high]))
    near = subplots.supported(own)
    # Faces and wires all have the same number of corners. Matplotlib pads ragged ones, which
    # plot_surface makes around NaN, with uninitialized memory, and that overflows now and then.
    points = np.stack([*mesh, np.where(near, np.clip(z, bottom, top), np.nan)], axis=-1)
    faces = np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]], axis=2)
    if len(faces := faces[np.isfinite(faces).all(axis=(2, 3))]):
        look = {"cmap": colours.cmap, "norm": Normalize(bottom, top), "edgecolor": "0.3"}
        heights = faces[..., 2].mean(axis=1)
        panel.add_collection3d(Poly3DCollection(faces, array=heights, linewidth=0.15, **look))
    points[..., 2] = np.where(~near & (z >= bottom) & (z <= top), z, np.nan)
    lines = [x[:: max(1, len(x) // 20)] for x in (points, points.swapaxes(0, 1))]
    wires = np.concatenate([np.stack([x[:, :-1], x[:, 1:]], 2).reshape(-1, 2, 3) for x in lines])
    if hatched and len(wires := wires[np.isfinite(wires).all(axis=(1, 2))]):
        panel.add_collection3d(Line3DCollection(wires, color="0.6", linewidth=0.4))
    panel.set_zticks(height(ticks), [f"{x:g}" for x in ticks])
    panel.set(xlim=(mesh[0].min(), mesh[0].max()), ylim=(mesh[1].min(), mesh[1].max()))
    panel.set_zlim(bottom, top)
    for axis, x in zip((panel.xaxis, panel.yaxis), mesh, strict=True):
        axis.set_major_locator(subplots.locator(x.min(), x.max(), False, 5))
        axis.labelpad = 8
    panel.tick_params(labelsize="small")
    panel.view_init(elev=33, azim=-125)
    panel.set_box_aspect(None, zoom=0.88)


def _colour_bar(
    facets: subplots.Facets, colours: Any, label: str, values: np.ndarray, solid: bool
) -> None:
    low, high = colours.norm.vmin, colours.norm.vmax
    slack = 1e-9 * (high - low)
    below, above = values.min() < low - slack, values.max() > high + slack
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    bar = facets.colour_bar(colours, label, extend=extend, shrink=0.7 if solid else 1)
    if _is_log(colours):
        subplots.plain_log_ticks(bar.ax.yaxis, low, high)
