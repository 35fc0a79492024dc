"""People on the Lexis plane: the path of each one's follow-up, and a mark where it ended.

The frames here have a row for each person, with the columns:

- ``u``, ``t`` and ``s`` at exit, or only ``s`` if there is one time scale;
- ``entry``, the value of s at which follow-up began;
- ``group`` and ``cause``, which are labels. The cause is missing for the censored.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from . import labels, style, subplots
from .subplots import GivenAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more marks than this in a panel, a PDF holds them as an image.
MAX_VECTOR_MARKS = 3000


def lexis(
    people: pd.DataFrame,
    frame: xr.DataArray,
    x: str | None,
    paths: bool,
    note: str,
    *,
    ax: GivenAxes = None,
) -> "Figure":
    """Draw each person's exit, and their path to it if ``paths``, with a panel for each group.

    Of ``frame`` only the coordinates are read: the causes, the groups and the axes' names. ``x`` is
    the horizontal axis, "u" or "t". If it is None, people lie one above the other, along s.
    ``note`` is the legend's title.
    """
    from matplotlib.collections import LineCollection

    panel_dims = [dim for dim in frame.dims if dim == "group"]
    facets = subplots.Facets(frame, panel_dims, ax, size=(4.6, 3.8))
    cause_names = _cause_names(people, frame)
    for panel, facet in facets:
        members = _in_group(people, frame.isel(facet.place))
        members = members.sort_values(["entry", "s"], kind="stable")
        starts, ends = _path_ends(members, x)
        if paths:
            lines = list(np.stack([starts, ends], axis=1))
            as_image = len(members) > MAX_VECTOR_MARKS
            panel.add_collection(LineCollection(lines, color="0.55", lw=0.6, rasterized=as_image))
        _mark_by_cause(panel, ends, members["cause"], cause_names)
    facets.share_y()
    if x is None:
        facets.label(labels.axis(frame, "s"), "Person")
    else:
        facets.label(labels.axis(frame, x), labels.axis(frame, "s"))
    facets.legend(title=note)
    return facets.figure


def _cause_names(people: pd.DataFrame, frame: xr.DataArray) -> dict[Hashable, str]:
    """The legend's words for each cause, and then for other kinds of exit, as an unknown cause."""
    words = labels.along(frame, "cause") if frame.sizes["cause"] > 1 else ["Event"]
    names = dict(zip(frame["cause"].values, words, strict=True))
    for cause in people["cause"].dropna().unique():
        names.setdefault(cause, cause)
    return names


def _path_ends(people: pd.DataFrame, x: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each person's path starts and ends in the panel. Both are (people, 2)."""
    entry = people["entry"]
    if x is None:
        height = np.arange(1, len(people) + 1)
        return np.column_stack([entry, height]), np.column_stack([people["s"], height])
    x_at_entry = people["u"] + entry if x == "t" else people["u"]
    return np.column_stack([x_at_entry, entry]), people[[x, "s"]].to_numpy()


def _mark_by_cause(
    panel: "Axes", ends: np.ndarray, causes: pd.Series, cause_names: dict[Hashable, str]
) -> None:
    """Mark the censored with hollow circles, and each cause with its own marker and colour."""
    area = _mark_area(len(ends))
    as_image = len(ends) > MAX_VECTOR_MARKS
    censored = causes.isna().to_numpy()
    if censored.any():
        panel.scatter(
            ends[censored, 0],
            ends[censored, 1],
            s=area,
            facecolor="white",
            edgecolor="0.2",
            linewidth=0.6,
            label="Censored",
            zorder=2,
            rasterized=as_image,
        )
    for index, (cause, name) in enumerate(cause_names.items()):
        of_cause = (causes == cause).to_numpy()
        panel.scatter(
            ends[of_cause, 0],
            ends[of_cause, 1],
            s=area,
            color=style.colour(index),
            marker=style.marker(index),
            linewidth=0,
            label=name,
            zorder=2,
            rasterized=as_image,
        )


def mark_exits(panel: "Axes", exits: pd.DataFrame, x: str, surface: xr.DataArray) -> None:
    """On one cause's and group's ``surface``, mark its events as dots and other exits as circles.

    ``exits.attrs["label"]`` says what a dot stands for, if not one event.
    """
    members = _in_group(exits, surface)
    if "cause" in surface.coords:
        is_event = members["cause"] == surface["cause"].item()
    else:
        is_event = members["cause"].notna()

    def mark(rows: pd.Series, label: str, face: str, edge: str) -> None:
        if rows.any():
            panel.scatter(
                members.loc[rows, x],
                members.loc[rows, "s"],
                s=_mark_area(len(members)),
                facecolor=face,
                edgecolor=edge,
                linewidth=0.3,
                label=label,
                rasterized=len(members) > MAX_VECTOR_MARKS,
            )

    mark(~is_event, "Other exit", face="white", edge="0.1")
    mark(is_event, exits.attrs.get("label", "Event"), face="0.1", edge="white")


def _in_group(people: pd.DataFrame, in_panel: xr.DataArray) -> pd.DataFrame:
    """The people in the group of a panel's array, or all of them if it has no group."""
    if "group" not in in_panel.coords:
        return people
    return people[people["group"] == in_panel["group"].item()]


def _mark_area(count: int) -> float:
    """The area of a mark in square points, which is smaller the more marks a panel has."""
    return float(np.clip(220 / np.sqrt(max(count, 1)), 2, 28))
