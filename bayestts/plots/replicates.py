"""Predictive checks: what was observed against what the model replicates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from . import bins, labels, style, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STATISTICS = {"dispersion": "Dispersion", "empty": "Share of empty bins"}
RESIDUAL_LIMIT = 3


def check(
    result: xr.Dataset,
    *,
    u_edges: np.ndarray | None = None,
    s_edges: np.ndarray | None = None,
    label: str = "Events",
    ax: Any = None,
) -> "Figure":
    """A panel for each ``check`` and one of residuals, for every cause and group there is.

    The edges are needed only along an axis whose bins differ in width.
    """
    names = [name for name in result["check"].values.tolist() if name != "proportionality"]
    units = list(subplots.parts(result, [x for x in ("group", "cause") if x in result.dims]))
    extra = "residual" in result  # events in intervals have none
    one_short = extra and ax is not None and np.size(ax) == len(names) * len(units)
    if one_short and "cumulative" in names:
        names.remove("cumulative")  # the one panel that there may be no Axes for
    columns = (len(names) + 2) // 2 if extra else len(names)
    each = len(names) + extra if ax is not None or not extra else 2 * columns
    figure, axes = subplots.grid(each * len(units), columns, ax, size=(3.0, 2.5))
    replicated = f"Replicated, {100 * result.attrs['prob']:g}% interval"
    for index, unit in enumerate(units):
        own, panels = result.isel(unit.place), axes[index * each : (index + 1) * each]
        heading = [labels.wrap(", ".join(unit.words[::-1]), 32)] if unit.words else []
        if len(panels) > len(names) + 1:
            panels.pop().remove()
        for panel, name in zip(panels, names, strict=False):
            parts = [own[f"{x}_{name}"].values for x in ("observed", "expected", "lower", "upper")]
            if name in STATISTICS:
                _statistic(panel, parts, STATISTICS[name], replicated)
            elif name == "cumulative":
                _so_far(panel, own["fine_s"], parts, replicated)
            else:
                _margin(panel, own[name].values, parts, replicated)
                panel.set(xlabel=labels.wrap(labels.axis(own, name), 32), ylabel=label)
                if name == "s" and s_edges is not None:
                    bins.spread_early(panel, "x", s_edges)
            p, flagged = (own[x].sel(check=name).item() for x in ("p_value", "flagged"))
            verdict = ("p < 0.01" if p < 0.01 else f"p = {p:.2f}") + ", flagged" * flagged
            weight = "bold" if flagged else "normal"
            panel.set_title("\n".join([*heading, verdict]), fontsize="medium", fontweight=weight)
        if extra:
            _residuals(panels[-1], own["residual"], u_edges, s_edges)
            panels[-1].set_title("\n".join([*heading, "Quantile residuals"]), fontsize="medium")
    subplots.legend(figure, axes, own=ax is None)
    return figure


def _margin(panel: "Axes", x: np.ndarray, parts: list[np.ndarray], replicated: str) -> None:
    observed, expected, lower, upper = parts
    colour = style.COLOURS[0]
    panel.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0, label=replicated)
    panel.plot(x, expected, color=colour, linewidth=1)
    panel.plot(x, observed, "o", color="black", markersize=2.5, label="Observed")


def _so_far(panel: "Axes", s: xr.DataArray, parts: list[np.ndarray], replicated: str) -> None:
    """As shares of the expected numbers, on a log axis of s, where early misfit shows."""
    shown = parts[1] >= min(3, parts[1].max())
    shares = [x[shown] / np.maximum(parts[1][shown], 1e-9) for x in parts]
    _margin(panel, s.values[shown], shares, replicated)
    panel.set(
        xscale="log",
        xlabel=labels.wrap(labels.axis(s, "fine_s"), 32),
        ylabel="Events so far / expected",
    )
    subplots.plain_log_ticks(panel.xaxis, *panel.get_xlim(), 5)


def _statistic(panel: "Axes", parts: list[np.ndarray], name: str, replicated: str) -> None:
    observed, expected, lower, upper = map(float, parts)
    colour = style.COLOURS[0]
    panel.fill_between([-1, 1], lower, upper, color=colour, alpha=0.25, lw=0, label=replicated)
    panel.plot([-1, 1], [expected, expected], color=colour, linewidth=1)
    panel.plot(0, observed, "o", color="black", markersize=5, label="Observed")
    panel.set(xlim=(-3, 3), xticks=[], ylabel=name)
    panel.margins(y=0.25)
    low, high = panel.get_ylim()
    panel.set_ylim(max(low, -0.04 * high), high)  # neither statistic can be negative


def _residuals(
    panel: "Axes", residual: xr.DataArray, u_edges: np.ndarray | None, s_edges: np.ndarray | None
) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    panel.set_xlabel(labels.axis(residual, residual.dims[0]))
    if s_edges is not None:
        bins.spread_early(panel, "x" if residual.ndim == 1 else "y", s_edges)
    if residual.ndim == 1:
        for level in (-2, 0, 2):
            panel.axhline(level, color="0.5", linewidth=0.8, linestyle=":" if level else "-")
        panel.plot(residual[residual.dims[0]], residual, "o", color="black", markersize=2.5)
        panel.set_ylabel("Residual")
        return
    u = bins.edges_around(residual["u"].values) if u_edges is None else u_edges
    s = bins.edges_around(residual["s"].values) if s_edges is None else s_edges
    # Unlike the maps that are palest in the middle, this one keeps the sign in grey print.
    colours = ScalarMappable(Normalize(-RESIDUAL_LIMIT, RESIDUAL_LIMIT), "cividis_r")
    bins.tiles(panel, (u, s), residual.values, colours)
    panel.set_ylabel(labels.axis(residual, "s"))
    panel.figure.colorbar(colours, cax=panel.inset_axes((1.04, 0, 0.05, 1)), extend="both")
