"""The tables that the command line prints and writes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._numbers import round_step, to_step
from ..data.lexis import LexisData
from ..plots.style import written
from ..reports.text_table import TextTable
from ..results.intervals import VARIABLES


def typical_points(data: LexisData) -> dict[str, list[float]]:
    """A few round values of each time scale, where most of the time at risk lies."""
    shares = {"u": (0.15, 0.5, 0.9), "s": (0.5, 0.85)}
    exposure, grid, points = data.exposure, data._table.grid, {}
    for axis in [axis for axis in shares if axis in exposure.dims]:
        along = exposure.sum([dim for dim in exposure.dims if dim != axis])
        reached = (along.cumsum() / along.sum()).values
        values = along[axis].values[np.searchsorted(reached, shares[axis])]
        bins = getattr(grid, axis)
        step = round_step(max(np.ptp(values), bins.widths.max()) / 2)
        rounded = np.array([to_step(value, step) for value in values])
        inside = (rounded >= bins.low) & (rounded <= bins.high)
        inside &= (axis == "u") | (rounded > bins.low)  # the CIF starts at 0
        points[axis] = np.unique(np.where(inside, rounded, values)).tolist()
    return points


def cif_text(cif: xr.Dataset, covariates: dict[str, Any] | None, whom: str = "") -> str:
    """Estimates with their intervals, a column for each s."""
    cif = cif.expand_dims({"": ["all"]}) if cif["estimate"].ndim == 1 else cif
    table = cif.to_dataframe(dim_order=cif["estimate"].dims)
    cells = [
        f"{row.estimate:.3f}"
        + (f" ({row.lower:.3f}, {row.upper:.3f})" if row.lower == row.lower else "")
        + ("*" if row.extrapolated else " ")
        for row in table.itertuples()
    ]
    names = {axis: cif[axis].attrs.get("long_name", axis) for axis in ("u", "s") if axis in cif}
    rows = table.index[:: cif.sizes["s"]].droplevel("s").to_frame(index=False)
    if "u" in rows:
        rows["u"] = [f"{value:g}" for value in rows["u"]]
    wide = pd.DataFrame(
        np.reshape(cells, (len(rows), -1)),
        pd.MultiIndex.from_frame(rows, names=[names.get(name, name) for name in rows]),
        [f"{names['s']} = {value:g} " for value in cif["s"].values],
    )
    name = cif.attrs.get("long_name", "cumulative incidence").capitalize()
    title = f"{name} ({cif.attrs['prob']:.0%} interval){whom}"
    if covariates:
        title += " for " + ", ".join(f"{name} = {written(x)}" for name, x in covariates.items())
    note = ["* extrapolated: no data nearby"] if table["extrapolated"].any() else []
    return "\n".join([title, *map(str.rstrip, wide.to_string().splitlines()), *note])


def write_tidy(result: xr.Dataset, covariates: dict[str, Any] | None, path: Path) -> None:
    """A CSV with a row for each group, cause and point."""
    table = result.to_dataframe(dim_order=result["estimate"].dims).reset_index()
    for name, value in (covariates or {}).items():
        table[f"covariate_{name}" if name in table else name] = value
    last = [name for name in ("cause", "u", "s", *VARIABLES, "extrapolated") if name in table]
    table = table[[*(name for name in table if name not in last), *last]]
    TextTable(table).to_csv(path, index=False, lineterminator="\n")
