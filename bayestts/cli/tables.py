"""The tables of estimates that the command line prints and writes."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .._numbers import round_step, to_step
from ..data.lexis import LexisData
from ..io.columns import Label
from ..plots.style import written
from ..reports.text_table import TextTable
from ..results.intervals import VARIABLES

# Values of the time scales, under "u" and "s".
Points = dict[str, list[float]]
# One person's value of each covariate.
Person = dict[str, Label]

# By default, estimates are printed near these quantiles of the time at risk along each scale.
_QUANTILES = {"u": (0.15, 0.5, 0.9), "s": (0.5, 0.85)}


def typical_points(data: LexisData) -> Points:
    """A few round values of each time scale, where most of the time at risk lies."""
    exposure = data.exposure
    points = {}
    for axis, quantiles in _QUANTILES.items():
        if axis not in exposure.dims:
            continue
        by_bin = exposure.sum([dim for dim in exposure.dims if dim != axis])
        cumulative_share = (by_bin.cumsum() / by_bin.sum()).values
        midpoints = by_bin[axis].values[np.searchsorted(cumulative_share, quantiles)]

        bins = getattr(data._table.grid, axis)
        step = round_step(max(np.ptp(midpoints), bins.widths.max()) / 2)
        rounded = np.array([to_step(midpoint, step) for midpoint in midpoints])
        is_usable = (rounded >= bins.low) & (rounded <= bins.high)
        if axis == "s":
            is_usable &= rounded > bins.low  # where the CIF starts, it is 0 for everyone
        points[axis] = np.unique(np.where(is_usable, rounded, midpoints)).tolist()
    return points


def estimates_text(
    result: xr.Dataset, *, person: Person | None = None, population: str | None = None
) -> str:
    """A titled table of estimates with their intervals, which has a column for each s.

    The title names the ``person`` whom they are for, or the ``population`` that they average over.
    """
    if result["estimate"].ndim == 1:  # the table's one row needs a label
        result = result.expand_dims({"": ["all"]})
    name = result.attrs.get("long_name", "cumulative incidence").capitalize()
    title = f"{name} ({result.attrs['prob']:.0%} interval)"
    if population is not None:
        title += f", {population}"
    if person:
        values = [f"{covariate} = {written(value)}" for covariate, value in person.items()]
        title += " for " + ", ".join(values)

    lines = [title]
    lines += [line.rstrip() for line in _wide_table(result).to_string().splitlines()]
    if result["extrapolated"].any():
        lines.append("* extrapolated: no data nearby")
    return "\n".join(lines)


def _wide_table(result: xr.Dataset) -> pd.DataFrame:
    """The cells as text, with a column for each s and a row for each group, cause and u."""
    # This has a row for each estimate, and s, the last dimension, changes fastest.
    long = result.to_dataframe(dim_order=result["estimate"].dims)
    cells = []
    for row in long.itertuples():
        interval = "" if pd.isna(row.lower) else f" ({row.lower:.3f}, {row.upper:.3f})"
        star = "*" if row.extrapolated else " "
        cells.append(f"{row.estimate:.3f}{interval}{star}")

    row_labels = long.index[:: result.sizes["s"]].droplevel("s").to_frame(index=False)
    if "u" in row_labels:
        row_labels["u"] = [f"{value:g}" for value in row_labels["u"]]
    # The time scales are headed by the user's own names for them.
    headings = {
        axis: result[axis].attrs.get("long_name", axis) for axis in ("u", "s") if axis in result
    }
    row_headings = [headings.get(dim, dim) for dim in row_labels]
    return pd.DataFrame(
        np.reshape(cells, (len(row_labels), -1)),
        index=pd.MultiIndex.from_frame(row_labels, names=row_headings),
        columns=[f"{headings['s']} = {value:g} " for value in result["s"].values],
    )


def write_tidy(result: xr.Dataset, person: Person | None, path: Path) -> None:
    """Write a CSV with a row for each group, cause and point, which also states the covariates."""
    table = result.to_dataframe(dim_order=result["estimate"].dims).reset_index()
    if person is not None:
        for name, value in person.items():
            table[f"covariate_{name}" if name in table else name] = value
    last = [name for name in ("cause", "u", "s", *VARIABLES, "extrapolated") if name in table]
    first = [name for name in table if name not in last]
    # A TextTable keeps a spreadsheet from running a label as a formula.
    TextTable(table[first + last]).to_csv(path, index=False, lineterminator="\n")
