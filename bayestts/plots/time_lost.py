"""The figures of a regression of time lost, whose numbers come from ``rmtl/figures``.

The time lost to a cause by a *horizon* is the area under its cumulative incidence up to then. A
term's *cumulative effect* is its effect on that, and its *real-time effect* is the slope of the
cumulative effect in the horizon.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from . import style, subplots
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# The most curves in one panel.
MAX_CURVES = 20
# The most panels of effects in a row.
MAX_COLUMNS = 4
# The width and height of the panel in a figure that has only one, in inches.
SINGLE_PANEL = (5, 3.8)


class Names(NamedTuple):
    """The user's label of the cause, and name of the time column, as text for a figure."""

    cause: str
    time: str

    @classmethod
    def of(cls, cause: Hashable, time: Hashable) -> "Names":
        return cls(cause=style.text(cause), time=style.text(time))

    @property
    def horizon(self) -> str:
        """The label of a horizon axis."""
        return f"Horizon ({self.time})"


def effects(
    result: xr.Dataset,
    label: str,
    names: Names,
    *,
    chord: bool = False,
    slopes: xr.Dataset | None = None,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw a panel for each term of ``result`` (term, horizon), with ``label`` on its axis.

    ``chord`` adds a dotted line between each curve's ends. The real-time effects ``slopes``, if
    given, go on a second axis.
    """
    count = result.sizes["term"]
    horizons = result["horizon"].values
    rows = math.ceil(count / MAX_COLUMNS)
    figure, axes = subplots.grid(count, math.ceil(count / rows), ax)
    for index, panel in enumerate(axes):
        effect = result.isel(term=index)
        panel.axhline(0, color="0.6", linewidth=0.8)
        if len(horizons) == 1:
            _draw_point(panel, horizons[0], effect, index=0)
            panel.set_xticks(horizons)
        else:
            style.band(panel, horizons, effect, label="Cumulative effect")
            if chord:
                ends = effect["estimate"].values[[0, -1]]
                panel.plot(horizons[[0, -1]], ends, ":", color="black", label="Chord")

        entries, _ = panel.get_legend_handles_labels()
        if slopes is not None:
            entries.append(_draw_on_second_axis(panel, horizons, slopes["estimate"].values[index]))
        if index == 0 and len(entries) > 1:  # all panels have the same entries
            if ax is None:
                figure.legend(handles=entries, frameon=False, loc="outside lower center", ncols=3)
            else:
                panel.legend(handles=entries, frameon=False, fontsize="small")

        term = effect["term"].item()
        quantity = "Baseline" if term == "Intercept" else label
        panel.set(
            title=style.text(term), xlabel=names.horizon, ylabel=f"{quantity}\n({names.cause})"
        )
    return figure


def _draw_on_second_axis(panel: "Axes", horizons: np.ndarray, slopes: np.ndarray) -> "Line2D":
    """Draw a real-time effect against an axis on the right, and return its line."""
    twin = panel.twinx()
    (line,) = twin.plot(horizons, slopes, label="Real-time effect", **style.line(1))
    twin.update_datalim([(horizons[0], 0)])  # with 0 on the axis, a constant slope looks constant
    twin.autoscale_view()
    twin.set_ylabel("Real-time effect", color=style.colour(1))
    return line


def predictions(
    result: xr.Dataset, labels: Sequence[Hashable], names: Names, *, ax: GivenAxes = None
) -> "Figure":
    """Draw a curve for each row of ``result`` (row, horizon), or at one horizon a point."""
    figure, (panel,) = subplots.grid(1, 1, ax, SINGLE_PANEL)
    horizons = result["horizon"].values
    row_names = [style.text(label) for label in labels]
    if len(horizons) == 1:
        for row in range(len(row_names)):
            _draw_point(panel, row, result.isel(row=row), index=row)
        panel.set_xticks(range(len(row_names)), row_names, rotation=20, ha="right")
        panel.set(xlim=(-0.5, len(row_names) - 0.5), title=f"Horizon {horizons[0]:g}")
    else:
        for row, name in enumerate(row_names):
            style.band(panel, horizons, result.isel(row=row), index=row, label=name)
        panel.set_xlabel(names.horizon)
        if any(row_names):
            panel.legend(frameon=False)
    panel.set_ylabel(f"Mean time lost to {names.cause} ({names.time})")
    return figure


def _draw_point(panel: "Axes", x: float, result: xr.Dataset, index: int) -> None:
    """Draw a result's one estimate with its interval, in the style of series ``index``."""
    colour = style.colour(index)
    panel.vlines(x, result["lower"].item(), result["upper"].item(), color=colour)
    panel.plot(x, result["estimate"].item(), style.marker(index), color=colour)


def validation(table: pd.DataFrame, names: Names, *, ax: GivenAxes = None) -> "Figure":
    """Draw the C-index and the prediction error of ``RMTLFit.validate`` by horizon."""
    figure, (c_panel, error_panel) = subplots.grid(2, 2, ax)

    def draw(panel: "Axes", values: pd.Series, label: str, index: int) -> None:
        panel.plot(table.index, values, marker=style.marker(index), **style.line(index))
        panel.set(xlabel=names.horizon, ylabel=label, title=f"Mean {values.mean():.3g}")

    draw(c_panel, table["c_index"], "C-index", index=0)
    c_panel.axhline(0.5, color="0.6", linewidth=0.8)  # what guessing would give
    c_panel.set_ylim(top=1)

    errors = table["prediction_error"]
    draw(error_panel, errors, f"Mean absolute error ({names.time})", index=1)
    error_panel.set_ylim(0, 1 if errors.max() == 0 else 1.08 * errors.max())
    return figure


def areas(cif: xr.DataArray, names: Names, by: str, *, ax: GivenAxes = None) -> "Figure":
    """Draw step curves of cumulative incidence over ([group], s), whose areas are the time lost.

    Each is shaded down to the curves of smaller area. ``by`` names the groups in the legend.
    """
    groups = cif["group"].values if "group" in cif.dims else ["All"]
    if len(groups) > MAX_CURVES:
        raise DataError(f"There are {len(groups)} groups to draw; the limit is {MAX_CURVES}.")
    figure, (panel,) = subplots.grid(1, 1, ax, SINGLE_PANEL)
    s = cif["s"].values
    curves = np.atleast_2d(cif.values)
    time_lost = curves[:, :-1] @ np.diff(s)
    floor = np.zeros(len(s))
    for index in np.argsort(time_lost).tolist():
        top = np.maximum(floor, curves[index])
        panel.fill_between(s, floor, top, step="post", color=style.colour(index), alpha=0.2, lw=0)
        label = f"{style.text(groups[index])}: {time_lost[index]:.3g} lost"
        panel.step(s, curves[index], where="post", label=label, **style.line(index))
        floor = top
    panel.set(xlim=(0, s[-1]), ylim=(0, None), xlabel=names.time)
    panel.set_ylabel(f"Cumulative incidence of {names.cause}")
    panel.set_title(f"Mean time lost by {s[-1]:g}: the area under each curve", fontsize="medium")
    title = style.text(by) if by else None
    panel.legend(title=title, frameon=False, loc="upper left", reverse=True)
    return figure
