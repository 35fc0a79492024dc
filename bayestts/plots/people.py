"""People on the Lexis plane.

The frames here have a row for each person: ``u``, ``t`` and ``s`` at exit (only ``s`` on one time
scale), ``entry``, and the labels ``group`` and ``cause``, which is missing for the censored.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from . import labels, style, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more marks than this, a PDF holds them as an image.
MAX_VECTOR_MARKS = 3000


def lexis(
    people: pd.DataFrame,
    frame: xr.DataArray,
    x: str | None,
    paths: bool,
    note: str,
    *,
    ax: Any = None,
) -> "Figure":
    """Each person's path and exit. ``frame`` has the causes, the groups and the axes' names.

    ``x`` is "u" or "t"; None lays people out one above the other along s.
    """
    from matplotlib.collections import LineCollection

    facets = subplots.Facets(frame, [d for d in frame.dims if d == "group"], ax, size=(4.6, 3.8))
    for panel, part in facets:
        own = _in_group(people, frame.isel(part.place)).sort_values(["entry", "s"], kind="stable")
        if x is None:
            end = np.column_stack([own["s"], np.arange(1, len(own) + 1)])
            start = np.column_stack([own["entry"], end[:, 1]])
        else:
            end = own[[x, "s"]].to_numpy()
            start = np.column_stack([own["u"] + own["entry"] * (x == "t"), own["entry"]])
        dense = len(own) > MAX_VECTOR_MARKS
        if paths:
            lines = list(np.stack([start, end], axis=1))
            panel.add_collection(LineCollection(lines, color="0.55", lw=0.6, rasterized=dense))
        look: dict[str, Any] = {"s": _mark_size(len(own)), "zorder": 2, "rasterized": dense}
        if (censored := own["cause"].isna().to_numpy()).any():
            hollow: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.2", "linewidth": 0.6}
            panel.scatter(end[censored, 0], end[censored, 1], label="Censored", **hollow, **look)
        names = labels.along(frame, "cause") if frame.sizes["cause"] > 1 else ["Event"]
        marks = dict(zip(frame["cause"].values, names, strict=True))
        marks |= {x: x for x in people["cause"].dropna().unique() if x not in marks}
        for index, (cause, name) in enumerate(marks.items()):
            look |= {"marker": style.MARKERS[index % len(style.MARKERS)], "linewidth": 0}
            mine = (own["cause"] == cause).to_numpy()
            colour = style.line(index)["color"]
            panel.scatter(end[mine, 0], end[mine, 1], color=colour, label=name, **look)
    facets.share_y()
    s = labels.axis(frame, "s")
    facets.label(*((s, "Person") if x is None else (labels.axis(frame, x), s)))
    facets.legend(title=note)
    return facets.figure


def mark_exits(panel: "Axes", exits: pd.DataFrame, x: str, surface: xr.DataArray) -> None:
    """On one cause's and group's surface, its events as dots and all other exits as circles.

    ``exits.attrs["label"]`` says what a dot stands for, if not one event.
    """
    own = _in_group(exits, surface)
    event = own["cause"].notna()
    if "cause" in surface.coords:
        event = own["cause"] == surface["cause"].item()
    kinds = (
        (~event, "Other exit", "white", "0.1"),
        (event, exits.attrs.get("label", "Event"), "0.1", "white"),
    )
    for rows, name, face, edge in kinds:
        if rows.any():
            panel.scatter(
                own.loc[rows, x],
                own.loc[rows, "s"],
                s=_mark_size(len(own)),
                facecolor=face,
                edgecolor=edge,
                linewidth=0.3,
                label=name,
                rasterized=len(own) > MAX_VECTOR_MARKS,
            )


def _in_group(people: pd.DataFrame, part: xr.DataArray) -> pd.DataFrame:
    return people[people["group"] == part["group"].item()] if "group" in part.coords else people


def _mark_size(count: int) -> float:
    return float(np.clip(220 / np.sqrt(max(count, 1)), 2, 28))
