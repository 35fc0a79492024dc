"""Curves with bands along one time scale, and stacked cumulative incidences.

Where a result is extrapolated, its curves are faded, and count for little in the axes' limits.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from .._errors import DataError
from .._quantities import PROBABILITIES
from . import labels, style, subplots
from .annotations import risk_table
from .scales import ranges, ticks
from .subplots import GivenAxes, Selection

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most curves in one panel.
MAX_CURVES = 28
# Up to this many groups share a panel, unless something else makes curves in it.
MAX_GROUPS_IN_PANEL = 4
# The opacity of an extrapolated stretch of a curve.
FADED = 0.3
# The opacity of its band.
FADED_BAND = 0.05
# On a log axis, a band is shown up to this factor beyond the range of the estimates.
BAND_REACH = 10
# The inches on each side of a table of numbers at risk, so that neighbours do not run together.
RISK_TABLE_PAD = 0.15


def curves(
    result: xr.Dataset,
    along: str = "s",
    *,
    x: str | None = None,
    label: str | None = None,
    bands: bool = True,
    log: bool | None = None,
    log_s: bool = False,
    u_shift: float | None = None,
    points: xr.DataArray | None = None,
    reference: xr.DataArray | None = None,
    at_risk: xr.DataArray | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw ``estimate`` along one dimension, with ``lower`` to ``upper`` as a band if they exist.

    Causes and groups make panels, and any other dimension makes curves within them.

    Parameters
    ----------
    x
        The coordinate on the horizontal axis, such as t, if it is not ``along`` itself.
    label
        Of the vertical axis. By default it describes the result's quantity.
    log, log_s
        Whether the values, and s, are on a log axis. That has no place for s = 0.
    u_shift
        If it is given, an axis of u is even in ``log(u + u_shift)``.
    points, reference
        Values along s that go behind the curves, as circles and as a broad dashed line. The legend
        has the arrays' names.
    at_risk
        Numbers along s that go under the axis.
    """
    x = along if x is None else x
    if log_s:
        if x != "s":
            raise DataError(f"log_s=True needs curves along s, but these run along {x}.")
        result = ranges.positive_s(result)
    has_bands = bands and "lower" in result
    variables = ["estimate", "lower", "upper"] if has_bands else ["estimate"]
    result = result[variables].sortby(along)
    panel_dims, curve_dims = _panel_and_curve_dims(result, along, ax)
    values = np.concatenate([ranges.scale_values(result[name]) for name in variables])
    if log is None and points is not None:
        log = False  # a log scale would hide the points at 0, and leave the others looking too high
    log = ranges.wants_log(result, values, log)

    facets = subplots.Facets(result, panel_dims, ax, size=(3.7, 3.0))
    lines = subplots.selections(result, curve_dims)
    no_effect = labels.no_effect(result)
    for panel, facet in facets:
        if log:
            panel.set_yscale("log")
        if log_s:
            panel.set_xscale("log", nonpositive="mask")
        if no_effect is not None:
            panel.axhline(no_effect, color="0.5", linewidth=0.8)
        if points is not None:
            _draw_behind(panel, _select(points, facet), lines, "circles")
        if reference is not None:
            _draw_behind(panel, _select(reference, facet), lines, "broad line")
        for index, line in enumerate(lines):
            draw(panel, result.isel(facet.place | line.place), x, index, line.label)
        panel.margins(x=0)

    may_be_negative = result.attrs.get("quantity") == "log_hazard" or (values < 0).any()
    if not log and no_effect is None and not may_be_negative:
        _start_at_zero(facets.axes)
    facets.share_y()
    for panel in facets.axes:
        if log:
            _trim_bands(panel, result, facets.axes)
            ticks.plain_log_ticks(panel.yaxis, *panel.get_ylim())
        if log_s:
            ticks.plain_log_ticks(panel.xaxis, *panel.get_xlim(), most=6)
        if x == "s":
            ticks.reach_next_tick(panel)
        if x in ("u", "t"):
            ticks.whole_ticks(panel)
        if x == "u":
            ticks.shifted_log_axis(panel, u_shift, result["u"].values)

    facets.label(labels.axis(result, x), label if label else labels.quantity(result))
    facets.head(labels.conditions(result))
    if at_risk is not None:
        _draw_at_risk(facets, at_risk, lines)
    entries = faded_entry(result)
    if has_bands:
        entries += _simultaneous_entry(result)
    facets.legend(entries)
    return facets.figure


def _draw_at_risk(facets: subplots.Facets, numbers: xr.DataArray, lines: list[Selection]) -> None:
    """Put each panel's part of the ``numbers`` under it, and make room for them."""
    heights = [risk_table.draw(panel, _select(numbers, facet), lines) for panel, facet in facets]
    facets.lengthen(max(heights))
    facets.part_columns(RISK_TABLE_PAD)


def _select(array: xr.DataArray, selection: Selection) -> xr.DataArray:
    """The part of ``array`` for a panel or a curve. It need not have all of their dimensions."""
    return array.isel(selection.place, missing_dims="ignore")


def _panel_and_curve_dims(
    result: xr.Dataset, along: str, ax: GivenAxes
) -> tuple[list[Hashable], list[Hashable]]:
    """The dimensions that make panels, and those that make curves within a panel."""
    dims = [dim for dim in result["estimate"].dims if dim != along]
    panel_dims: list[Hashable] = [dim for dim in dims if dim in ("cause", "state", "group")]
    one_curve_each = all(result.sizes[dim] == 1 for dim in dims if dim not in panel_dims)
    few_groups = 1 < result.sizes.get("group", 1) <= MAX_GROUPS_IN_PANEL
    if subplots.axes_count(ax) == 1:  # then everything goes into the user's one panel
        panel_dims = [dim for dim in panel_dims if result.sizes[dim] == 1]
    elif one_curve_each and few_groups:
        panel_dims = [dim for dim in panel_dims if dim != "group"]

    curve_dims = [dim for dim in dims if dim not in panel_dims]
    count = int(np.prod([result.sizes[dim] for dim in curve_dims]))
    if count > MAX_CURVES:
        raise DataError(
            f"A panel would have {count} curves; the limit is {MAX_CURVES}. Ask for fewer, or "
            "draw a surface."
        )
    return panel_dims, curve_dims


def draw(panel: "Axes", curve: xr.Dataset, along: str, index: int, label: str | None) -> None:
    """Draw one curve in the style of line ``index``, with its band if it has one.

    Extrapolated stretches fade, and hardly move the panel's limits.
    """
    from matplotlib.lines import Line2D

    x = curve[along].values
    y = curve["estimate"].values
    solid = ranges.supported(curve["estimate"])
    # A faded stretch takes in one more point at each end, so that it joins the solid one.
    faded = _with_neighbours(np.isfinite(y) & ~solid)
    if "lower" in curve:
        _draw_band(panel, x, curve, solid=solid, faded=faded, colour=style.colour(index))
    marker = "o" if len(x) == 1 else ""
    panel.plot(x, np.where(solid, y, np.nan), label=label, marker=marker, **style.line(index))
    if faded.any():
        # Unlike plot(), add_artist() leaves the limits alone.
        panel.add_artist(Line2D(x, np.where(faded, y, np.nan), alpha=FADED, **style.line(index)))
        panel.update_datalim(np.column_stack([x, _clipped_near_solid(y, solid)]))
        panel.autoscale_view()


def _with_neighbours(mask: np.ndarray) -> np.ndarray:
    next_is_set = np.append(mask[1:], False)
    previous_is_set = np.append(False, mask[:-1])
    return mask | next_is_set | previous_is_set


def _draw_band(
    panel: "Axes",
    x: np.ndarray,
    curve: xr.Dataset,
    *,
    solid: np.ndarray,
    faded: np.ndarray,
    colour: str,
) -> None:
    """Fill between a curve's limits. A lone point gets a vertical line."""
    lower = curve["lower"].values
    upper = curve["upper"].values

    def fill(where: np.ndarray, alpha: float) -> None:
        panel.fill_between(x, lower, upper, where=where.tolist(), alpha=alpha, color=colour, lw=0)

    fill(solid, style.BAND_ALPHA)
    if len(x) == 1:
        panel.vlines(x, lower, upper, color=colour)
    if faded.any():
        limits_before = panel.dataLim.frozen()
        fill(faded, FADED_BAND)
        if solid.any():
            panel.dataLim.set(limits_before)


def _clipped_near_solid(y: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """``y`` drawn back to within a factor of two beyond its ``solid`` values, of either sign."""
    if not solid.any():
        return y
    low = y[solid].min()
    high = y[solid].max()
    return np.clip(y, min(low / 2, 2 * low), max(high / 2, 2 * high))


def _draw_behind(
    panel: "Axes",
    array: xr.DataArray,
    lines: list[Selection],
    form: Literal["circles", "broad line"],
) -> None:
    """Draw values that the panel's curves, its ``lines``, are to be compared with.

    If all the curves share ``array``, it is drawn once, in grey. Otherwise each curve's part of it
    is drawn in a paler form of that curve's colour.
    """
    is_common = all(array.sizes.get(dim, 1) == 1 for dim in lines[0].place)
    for index, line in enumerate(lines[:1] if is_common else lines):
        values = _select(array, line)
        if panel.get_yscale() == "log":
            values = values.where(values > 0)
        colour = "0.55" if is_common else (style.colour(index), 0.5)
        name = style.text(array.name)
        (drawn,) = panel.plot(values["s"], values, color=colour, label=name, zorder=1.5)
        if form == "circles":
            drawn.set(linestyle="", marker="o", markersize=3.5, fillstyle="none", clip_on=False)
        else:
            drawn.set(linestyle=(0, (3, 1.2)), linewidth=3.5)


def _trim_bands(panel: "Axes", result: xr.Dataset, all_panels: list["Axes"]) -> None:
    """Let a wide band run off a log axis, so that it does not flatten the curves."""
    heights = [ranges.scale_values(result["estimate"])]
    for other in {*all_panels, *panel.get_shared_y_axes().get_siblings(panel)}:
        heights += [
            np.asarray(line.get_ydata()) for line in other.lines if line.get_alpha() != FADED
        ]
    values = np.concatenate(heights)
    positive = values[values > 0]
    if len(positive):
        low, high = panel.get_ylim()
        subplots.set_heights(
            panel, max(low, positive.min() / BAND_REACH), min(high, positive.max() * BAND_REACH)
        )


def _start_at_zero(panels: list["Axes"]) -> None:
    """Begin the vertical axes at exactly 0, without matplotlib's margin below it."""
    for panel in panels:
        panel.update_datalim([(0, 0)], updatex=False)
        for line in panel.lines:
            line.sticky_edges.y.append(0)
    for panel in panels:
        panel.autoscale_view()


def faded_entry(result: xr.Dataset) -> list["Artist"]:
    """The legend's entry for extrapolated stretches; an empty list if there are none."""
    from matplotlib.lines import Line2D

    estimate = result["estimate"]
    if (ranges.supported(estimate) == np.isfinite(estimate.values)).all():
        return []
    return [Line2D([], [], color="black", alpha=FADED, label="Faded: extrapolated")]


def _simultaneous_entry(result: xr.Dataset) -> list["Artist"]:
    """The legend's entry for a simultaneous band; an empty list for a pointwise one."""
    from matplotlib.patches import Patch

    if not result.attrs.get("simultaneous"):
        return []
    label = f"Simultaneous {100 * result.attrs['prob']:g}% band"
    return [Patch(color="black", alpha=style.BAND_ALPHA, linewidth=0, label=label)]


def stacked(
    cif: xr.Dataset,
    layers: str = "cause",
    *,
    styles: Sequence[int] | None = None,
    log_s: bool = False,
    at_risk: xr.DataArray | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Pile up the ``estimate`` of each of the ``layers`` along s. Other dimensions make panels.

    Where the result is extrapolated, a translucent white veil lies over the pile. ``styles`` gives
    each layer's position among the colours. ``log_s`` and ``at_risk`` are as for ``curves``.
    """
    from matplotlib.patches import Patch

    if log_s:
        cif = ranges.positive_s(cif)
    if styles is None:
        styles = range(cif.sizes[layers])
    highest = 1.0
    if cif.attrs.get("quantity", "cif") not in PROBABILITIES:
        highest = float(cif["estimate"].sum(layers).max()) or 1.0
    dims = [dim for dim in cif["estimate"].dims if dim not in (layers, "s")]
    facets = subplots.Facets(cif, dims, ax, size=(2.9, 2.8))
    s = cif["s"].values
    entries = []
    for panel, facet in facets:
        probabilities = cif["estimate"].isel(facet.place)
        floor = np.zeros(len(s))
        for layer, name in enumerate(labels.along(cif, layers)):
            index = styles[layer]
            top = floor + probabilities.isel({layers: layer}).values
            panel.fill_between(
                s,
                floor,
                top,
                label=name,
                linewidth=0.8,
                facecolor=_tint(index),
                edgecolor=style.colour(index),
                hatch=style.HATCHES[index % len(style.HATCHES)],
            )
            floor = top
        extrapolated = np.isfinite(floor) & ~ranges.supported(probabilities.isel({layers: 0}))
        if extrapolated.any():
            veil = (1, 1, 1, 0.65)
            panel.fill_between(
                s, 0, highest, where=extrapolated.tolist(), facecolor=veil, lw=0, zorder=3
            )
            panel.axvline(s[extrapolated][0], color="0.3", linestyle=":", linewidth=1, zorder=4)
            entries = [
                Patch(facecolor="0.93", edgecolor="0.3", linestyle=":", label="Faded: extrapolated")
            ]
        panel.set_ylim(0, highest)
        panel.margins(x=0)
        if log_s:
            panel.set_xscale("log")
            ticks.plain_log_ticks(panel.xaxis, s.min(), s.max(), most=6)
    facets.label(labels.axis(cif, "s"), labels.quantity(cif))
    facets.head(labels.conditions(cif))
    if at_risk is not None:
        _draw_at_risk(facets, at_risk, lines=[])
    facets.legend(entries)
    return facets.figure


def _tint(index: int) -> tuple[float, ...]:
    """A layer's colour mixed with white. Dark and pale alternate, to differ in grey print too."""
    from matplotlib.colors import to_rgb

    strength = 0.75 if index % 2 == 0 else 0.35
    return tuple(1 - strength * (1 - np.array(to_rgb(style.colour(index)))))
