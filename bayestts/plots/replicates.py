"""Posterior predictive checks: what was observed, against the data that the model replicates.

The result of a fit's ``check()`` has the variables ``observed_X``, ``expected_X``, ``lower_X`` and
``upper_X`` for each check X. That is one of the ``STATISTICS``, or "cumulative" for the events so
far, or the name of a time scale along which the events are added up.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from . import bins, labels, style, subplots
from .scales import colours, ticks
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The checks that are a single number, with their words.
STATISTICS = {"dispersion": "Dispersion", "empty": "Share of empty bins"}
# The colours of quantile residuals, which should be standard normal, end at this size.
RESIDUAL_LIMIT = 3
# The events so far are drawn from the time by which this many are expected.
FEWEST_EXPECTED = 3
# The characters that fit in a line over one of these narrow panels.
LINE_WIDTH = 32
# At most this many replicated curves are drawn as lines. All count toward the band.
MOST_LINES = 50
# The opacity of those lines.
LINE_ALPHA = 0.25


class _Comparison(NamedTuple):
    """One check's observed values, with the mean and the interval of its replicates."""

    observed: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    band_label: str

    @classmethod
    def of(cls, checks: xr.Dataset, name: str) -> "_Comparison":
        return cls(
            observed=checks[f"observed_{name}"].values,
            expected=checks[f"expected_{name}"].values,
            lower=checks[f"lower_{name}"].values,
            upper=checks[f"upper_{name}"].values,
            band_label=f"Replicated, {100 * checks.attrs['prob']:g}% interval",
        )


def check(
    result: xr.Dataset,
    *,
    u_edges: np.ndarray | None = None,
    s_edges: np.ndarray | None = None,
    u_shift: float | None = None,
    label: str = "Events",
    ax: GivenAxes = None,
) -> "Figure":
    """Draw a block of panels for each cause and group: one for each check, and one of residuals.

    The edges are needed only along an axis whose bins differ in width. ``label`` names the counts.
    With a ``u_shift``, the axes of u are even in ``log(u + u_shift)``.
    """
    names = [name for name in result["check"].values.tolist() if name != "proportionality"]
    blocks = subplots.selections(result, [dim for dim in ("group", "cause") if dim in result.dims])
    has_residuals = "residual" in result  # events in intervals have none
    one_axes_short = has_residuals and subplots.axes_count(ax) == len(names) * len(blocks)
    if one_axes_short and "cumulative" in names:
        names.remove("cumulative")  # the one panel that the user may give no Axes for

    # A block with residuals fills two rows of a new figure, perhaps with one panel to spare.
    needed = len(names) + 1 if has_residuals else len(names)
    columns = (needed + 1) // 2 if has_residuals else needed
    block_size = 2 * columns if has_residuals and ax is None else needed
    figure, axes = subplots.grid(block_size * len(blocks), columns, ax, size=(3.0, 2.5))

    for index, block in enumerate(blocks):
        checks = result.isel(block.place)
        panels = axes[index * block_size : (index + 1) * block_size]
        if block_size > needed:
            panels.pop().remove()
        heading = ""
        if block.words:
            heading = labels.wrap(", ".join(reversed(block.words)), LINE_WIDTH) + "\n"
        for panel, name in zip(panels, names, strict=False):
            _draw_check(panel, checks, name, label, s_edges)
            if name == "u" and u_edges is not None:
                ticks.shifted_log_axis(panel, u_shift, u_edges)
            _title_with_verdict(panel, checks.sel(check=name), heading)
        if has_residuals:
            _draw_residuals(panels[-1], checks["residual"], u_edges, s_edges)
            if u_edges is not None:
                ticks.shifted_log_axis(panels[-1], u_shift, u_edges)
            panels[-1].set_title(heading + "Quantile residuals", fontsize="medium")
    subplots.legend(figure, axes, is_new=ax is None)
    return figure


def _draw_check(
    panel: "Axes", checks: xr.Dataset, name: str, label: str, s_edges: np.ndarray | None
) -> None:
    comparison = _Comparison.of(checks, name)
    if name in STATISTICS:
        _draw_statistic(panel, comparison, STATISTICS[name])
    elif name == "cumulative":
        _draw_events_so_far(panel, checks["fine_s"], comparison)
    else:
        _draw_along(panel, checks[name].values, comparison)
        panel.set(xlabel=labels.wrap(labels.axis(checks, name), LINE_WIDTH), ylabel=label)
        if name == "s" and s_edges is not None:
            bins.spread_early_bins(panel, "x", s_edges)


def _title_with_verdict(panel: "Axes", one_check: xr.Dataset, heading: str) -> None:
    """Put the check's p-value under the ``heading``, all in bold if the check is flagged."""
    p = one_check["p_value"].item()
    flagged = one_check["flagged"].item()
    verdict = "p < 0.01" if p < 0.01 else f"p = {p:.2f}"
    if flagged:
        verdict += ", flagged"
    weight = "bold" if flagged else "normal"
    panel.set_title(heading + verdict, fontsize="medium", fontweight=weight)


def _draw_replicates(panel: "Axes", x: np.ndarray, comparison: _Comparison) -> None:
    """Draw the replicates' interval as a band, and their mean as a line."""
    colour = style.colour(0)
    panel.fill_between(
        x,
        comparison.lower,
        comparison.upper,
        color=colour,
        alpha=0.25,
        linewidth=0,
        label=comparison.band_label,
    )
    panel.plot(x, np.broadcast_to(comparison.expected, x.shape), color=colour, linewidth=1)


def _draw_along(panel: "Axes", x: np.ndarray, comparison: _Comparison) -> None:
    """Draw the observed values at ``x`` as dots, over their replicates."""
    _draw_replicates(panel, x, comparison)
    panel.plot(x, comparison.observed, "o", color="black", markersize=2.5, label="Observed")


def _draw_events_so_far(panel: "Axes", s: xr.DataArray, comparison: _Comparison) -> None:
    """Draw them as shares of the expected numbers, on a log axis of s, where early misfit shows."""
    shown = comparison.expected >= min(FEWEST_EXPECTED, comparison.expected.max())
    divisor = np.maximum(comparison.expected[shown], 1e-9)
    shares = comparison._replace(
        observed=comparison.observed[shown] / divisor,
        expected=comparison.expected[shown] / divisor,
        lower=comparison.lower[shown] / divisor,
        upper=comparison.upper[shown] / divisor,
    )
    _draw_along(panel, s.values[shown], shares)
    panel.set(
        xscale="log",
        xlabel=labels.wrap(labels.axis(s, "fine_s"), LINE_WIDTH),
        ylabel="Events so far / expected",
    )
    ticks.plain_log_ticks(panel.xaxis, *panel.get_xlim(), most=5)


def _draw_statistic(panel: "Axes", comparison: _Comparison, name: str) -> None:
    """Draw a single number as a dot, on a short band of its replicates."""
    _draw_replicates(panel, np.array([-1, 1]), comparison)
    panel.plot(0, float(comparison.observed), "o", color="black", markersize=5, label="Observed")
    panel.set(xlim=(-3, 3), xticks=[], ylabel=name)
    panel.margins(y=0.25)
    low, high = panel.get_ylim()
    panel.set_ylim(max(low, -0.04 * high), high)  # neither statistic can be negative


def _draw_residuals(
    panel: "Axes", residual: xr.DataArray, u_edges: np.ndarray | None, s_edges: np.ndarray | None
) -> None:
    """Draw each bin's residual: as a dot along one time scale, or as a tile over two."""
    across = residual.dims[0]
    panel.set_xlabel(labels.axis(residual, across))
    if s_edges is not None:
        bins.spread_early_bins(panel, "x" if residual.ndim == 1 else "y", s_edges)
    if residual.ndim == 1:
        for level in (-2, 0, 2):
            panel.axhline(level, color="0.5", linewidth=0.8, linestyle="-" if level == 0 else ":")
        panel.plot(residual[across], residual, "o", color="black", markersize=2.5)
        panel.set_ylabel("Residual")
        return

    if u_edges is None:
        u_edges = bins.edges_around(residual["u"].values)
    if s_edges is None:
        s_edges = bins.edges_around(residual["s"].values)
    # Unlike the maps that are palest in the middle, this one keeps the sign in grey print.
    scale = colours.linear("cividis_r", -RESIDUAL_LIMIT, RESIDUAL_LIMIT)
    bins.tiles(panel, (u_edges, s_edges), residual.values, scale)
    panel.set_ylabel(labels.axis(residual, "s"))
    just_right_of_panel = panel.inset_axes((1.04, 0, 0.05, 1))
    panel.figure.colorbar(scale.mappable(), cax=just_right_of_panel, extend="both")


def among_replicates(curves: xr.Dataset, prob: float, *, ax: GivenAxes = None) -> "Figure":
    """Draw ``observed`` along s, over the ``replicated`` curves and a band that holds ``prob``.

    The other dimensions of ``observed`` make panels. Those of one cause or state share a scale.
    """
    dims = [dim for dim in curves["observed"].dims if dim != "s"]
    facets = subplots.Facets(curves, dims, ax, size=(3.7, 3.0), share_scales=False)
    by_layer: dict[int | None, list[Axes]] = {}
    for panel, facet in facets:
        _draw_curves(panel, curves.isel(facet.place).dropna("s"), prob)
        panel.set_xlim(*curves["s"].values[[0, -1]])
        by_layer.setdefault(facet.place.get("cause", facet.place.get("state")), []).append(panel)
    for panels in by_layer.values():
        top = max(panel.get_ylim()[1] for panel in panels)
        for panel in panels:
            panel.set_ylim(0, top)
    facets.label(labels.axis(curves, "s"), labels.quantity(curves))
    facets.head(labels.conditions(curves))
    facets.legend()
    return facets.figure


def _draw_curves(panel: "Axes", curves: xr.Dataset, prob: float) -> None:
    s = curves["s"].values
    replicated = curves["replicated"].transpose("s", "draw").values
    colour = style.colour(0)
    lower, upper = np.quantile(replicated, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    label = f"{100 * prob:g}% of the replicates"
    panel.fill_between(s, lower, upper, color=colour, alpha=style.BAND_ALPHA, lw=0, label=label)
    shown = np.linspace(0, replicated.shape[1] - 1, min(replicated.shape[1], MOST_LINES), dtype=int)
    lines = panel.plot(s, replicated[:, shown], color=colour, alpha=LINE_ALPHA, linewidth=0.6)
    lines[0].set_label("Replicates")
    panel.plot(s, curves["observed"], color="black", linewidth=1.5, label="Observed")
