"""Curves with bands along one time scale, and stacked cumulative incidences."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._errors import DataError
from . import labels, style, subplots
from .annotations import risk_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_CURVES = 28
MAX_GROUPS_IN_PANEL = 4
FADED = 0.3
# On a log axis, a band is shown up to this factor beyond the range of the estimates.
BAND_REACH = 10
POINTS = {"linestyle": "", "marker": "o", "markersize": 3.5, "fillstyle": "none", "clip_on": False}
REFERENCE = {"linestyle": (0, (3, 1.2)), "linewidth": 3.5}


def curves(
    result: xr.Dataset,
    along: str = "s",
    *,
    label: str | None = None,
    bands: bool = True,
    log: bool | None = None,
    log_s: bool = False,
    points: xr.DataArray | None = None,
    reference: xr.DataArray | None = None,
    at_risk: xr.DataArray | None = None,
    ax: Any = None,
) -> "Figure":
    """``estimate`` along one dimension, with ``lower`` to ``upper`` as a band if they exist.

    Causes and groups make panels, and any other dimension curves. Behind the curves go
    ``points`` as circles and ``reference`` as a broad line, both along s and under their names.
    ``log_s`` puts s on a log axis, which has no place for s = 0. The numbers ``at_risk`` go under
    the axis.
    """
    if log_s:
        if along != "s":
            raise DataError(f"log_s=True needs curves along s, but these run along {along}.")
        result = subplots.positive_s(result)
    bands = bands and "lower" in result
    result = result[["estimate", "lower", "upper"] if bands else ["estimate"]].sortby(along)
    in_panels, in_curves = _arrange(result, along, ax)
    values = np.concatenate([subplots.scale_values(x) for x in result.values()])
    # A log scale would hide the points at 0, and leave the others looking too high.
    log = subplots.wants_log(result, values, log if points is None else bool(log))
    facets = subplots.Facets(result, in_panels, ax, size=(3.7, 3.0))
    lines = list(subplots.parts(result, in_curves))
    for panel, part in facets:
        if log:
            panel.set_yscale("log")
        if log_s:
            panel.set_xscale("log", nonpositive="mask")
        if (level := labels.no_effect(result)) is not None:
            panel.axhline(level, color="0.5", linewidth=0.8)
        for array, look in ((points, POINTS), (reference, REFERENCE)):
            if array is not None:
                _behind(panel, array.isel(part.place, missing_dims="ignore"), lines, look)
        for index, curve in enumerate(lines):
            own = result.isel(part.place | curve.place)
            draw(panel, own, along, index, ", ".join(curve.words) or None)
        panel.margins(x=0)
    _start_at_zero(facets.axes, result, values, log)
    facets.share_y()
    for panel in facets.axes:
        if log:
            _trim_bands(panel, result, facets.axes)
            subplots.plain_log_ticks(panel.yaxis, *panel.get_ylim())
        if log_s:
            subplots.plain_log_ticks(panel.xaxis, *panel.get_xlim(), 6)
    facets.label(labels.axis(result, along), label or labels.quantity(result))
    if at_risk is not None:
        numbers = [at_risk.isel(part.place, missing_dims="ignore") for _, part in facets]
        tables = zip(facets.axes, numbers, strict=True)
        facets.lengthen(
            max(risk_table.draw(x, y, risk_table.colours_of(y, lines)) for x, y in tables)
        )
    facets.legend(faded_key(result) + (_band_key(result) if bands else []))
    return facets.figure


def _arrange(result: xr.Dataset, along: str, ax: Any) -> tuple[list[Hashable], list[Hashable]]:
    """The dimensions that make panels, and those that make curves within a panel."""
    dims = [dim for dim in result["estimate"].dims if dim != along]
    in_panels: list[Hashable] = [dim for dim in dims if dim in ("cause", "state", "group")]
    alone = all(result.sizes[dim] == 1 for dim in dims if dim not in in_panels)
    if ax is not None and np.size(ax) == 1:
        in_panels = [dim for dim in in_panels if result.sizes[dim] == 1]
    elif alone and 1 < result.sizes.get("group", 1) <= MAX_GROUPS_IN_PANEL:
        in_panels = [dim for dim in in_panels if dim != "group"]
    in_curves = [dim for dim in dims if dim not in in_panels]
    if (count := int(np.prod([result.sizes[dim] for dim in in_curves]))) > MAX_CURVES:
        raise DataError(
            f"A panel would have {count} curves; the limit is {MAX_CURVES}. Ask for fewer, or "
            "draw a surface."
        )
    return in_panels, in_curves


def draw(panel: "Axes", curve: xr.Dataset, along: str, index: int, label: str | None) -> None:
    """One curve and its band. Extrapolated stretches fade, and hardly move the limits."""
    from matplotlib.lines import Line2D

    x, y, line = curve[along].values, curve["estimate"].values, style.line(index)
    near = subplots.supported(curve["estimate"])
    far = np.isfinite(y) & ~near
    far = far | np.append(far[1:], False) | np.append(False, far[:-1])
    if "lower" in curve:
        limits = curve["lower"].values, curve["upper"].values
        fill: dict[str, Any] = {"color": line["color"], "linewidth": 0}
        panel.fill_between(x, *limits, where=near.tolist(), alpha=0.17, **fill)
        if len(x) == 1:
            panel.vlines(x, *limits, color=line["color"])
        if far.any():
            before = panel.dataLim.frozen()
            panel.fill_between(x, *limits, where=far.tolist(), alpha=0.05, **fill)
            if near.any():
                panel.dataLim.set(before)
    panel.plot(x, np.where(near, y, np.nan), label=label, marker="o" * (len(x) == 1), **line)
    if far.any():
        panel.add_artist(Line2D(x, np.where(far, y, np.nan), alpha=FADED, **line))
        panel.update_datalim(np.column_stack([x, _within_sight(y, near)]))
        panel.autoscale_view()


def _within_sight(y: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Extrapolated values, drawn back to a factor of about two beyond the others."""
    if not near.any():
        return y
    low, high = y[near].min(), y[near].max()
    return np.clip(y, min(low / 2, 2 * low), max(high / 2, 2 * high))


def _behind(
    panel: "Axes", array: xr.DataArray, curves: list[subplots.Part], look: dict[str, Any]
) -> None:
    """Once and in grey if all the curves share ``array``, or else in each one's colour."""
    shared = all(array.sizes.get(dim, 1) == 1 for dim in curves[0].place)
    for index, curve in enumerate(curves[:1] if shared else curves):
        own = array.isel(curve.place, missing_dims="ignore")
        y = own.where(own > 0) if panel.get_yscale() == "log" else own
        colour = "0.55" if shared else (style.line(index)["color"], 0.5)
        panel.plot(own["s"], y, color=colour, label=style.text(own.name), zorder=1.5, **look)


def _trim_bands(panel: "Axes", result: xr.Dataset, axes: list["Axes"]) -> None:
    """Let a wide band run off a log axis, so that it does not flatten the curves."""
    drawn = [x.get_ydata() for ax in axes for x in ax.lines if x.get_alpha() != FADED]
    values = np.concatenate([subplots.scale_values(result["estimate"]), *drawn])
    if len(values := values[values > 0]):
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, values.min() / BAND_REACH), min(high, values.max() * BAND_REACH))


def _start_at_zero(axes: list["Axes"], result: xr.Dataset, values: np.ndarray, log: bool) -> None:
    if log or labels.no_effect(result) is not None or (values < 0).any():
        return
    if result.attrs.get("quantity") != "log_hazard":
        for panel in axes:
            panel.update_datalim([(0, 0)], updatex=False)
            for line in panel.lines:
                line.sticky_edges.y.append(0)
        for panel in axes:
            panel.autoscale_view()


def faded_key(result: xr.Dataset) -> list[Any]:
    """The legend's entry for extrapolated stretches, if there are any."""
    from matplotlib.lines import Line2D

    estimate = result["estimate"]
    if (subplots.supported(estimate) == np.isfinite(estimate.values)).all():
        return []
    return [Line2D([], [], color="black", alpha=FADED, label="Faded: extrapolated")]


def _band_key(result: xr.Dataset) -> list[Any]:
    from matplotlib.patches import Patch

    if not result.attrs.get("simultaneous"):
        return []
    label = f"Simultaneous {100 * result.attrs['prob']:g}% band"
    return [Patch(color="black", alpha=0.17, linewidth=0, label=label)]


def stacked(cif: xr.Dataset, layers: str = "cause", *, ax: Any = None) -> "Figure":
    """The ``estimate`` of the ``layers`` piled up along s, with panels for the other dimensions."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    dims = [dim for dim in cif["estimate"].dims if dim not in (layers, "s")]
    facets, s, key = subplots.Facets(cif, dims, ax, size=(2.9, 2.8)), cif["s"].values, []
    veil: dict[str, Any] = {"facecolor": (1, 1, 1, 0.65), "linewidth": 0, "zorder": 3}
    for panel, part in facets:
        own, floor = cif["estimate"].isel(part.place), np.zeros(len(s))
        for index, name in enumerate(labels.along(cif, layers)):
            top, colour = floor + own.isel({layers: index}).values, style.line(index)["color"]
            tint = 1 - (0.75, 0.35)[index % 2] * (1 - np.array(to_rgb(colour)))
            hatch = style.HATCHES[index % len(style.HATCHES)]
            look: dict[str, Any] = {"facecolor": tuple(tint), "edgecolor": colour, "hatch": hatch}
            panel.fill_between(s, floor, top, label=name, linewidth=0.8, **look)
            floor = top
        if (far := ~subplots.supported(own.isel({layers: 0}))).any():
            panel.fill_between(s, 0, 1, where=far.tolist(), **veil)
            panel.axvline(s[far][0], color="0.3", linestyle=":", linewidth=1, zorder=4)
            key = [Patch(facecolor="0.93", edgecolor="0.3", ls=":", label="Faded: extrapolated")]
        panel.set_ylim(0, 1)
        panel.margins(x=0)
    facets.label(labels.axis(cif, "s"), labels.quantity(cif))
    facets.legend(key)
    return facets.figure
