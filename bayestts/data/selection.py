"""What the figures ask of a fit or its data: some causes and groups, typical values, people."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list
from .._errors import DataError
from .._numbers import round_step
from ..io.columns import listing, plain
from .binned import BinnedData
from .bins.grid import TimeBins
from .source import Source
from .time_checks import warn_of_mixed_units

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def group_positions(table: BinnedData, group: Any) -> list[int]:
    """Of one group, a list of them, or all. A tuple or dict gives the by= columns' values."""
    groups = table.groups
    if group is None:
        return list(range(len(groups)))
    one = isinstance(group, Mapping) or (isinstance(group, tuple) and len(groups.columns) > 1)
    if not (wanted := [group] if one else as_list(group)):
        raise DataError("group= is empty. Name at least one, or leave it out.")
    return [groups.index(x) for x in wanted]


def select(result: Labelled, dim: str, wanted: Any) -> Labelled:
    """One label along ``dim``, several, or with None all."""
    if wanted is None:
        return result
    if dim not in result.dims:
        raise DataError(f"This figure has no {dim} to choose. Leave out {dim}=.")
    known, asked = [plain(x) for x in result[dim].values], [plain(x) for x in as_list(wanted)]
    if not asked or any(x not in known for x in asked):
        raise DataError(f"{dim}= must be among {listing(known)}, not {wanted!r}.")
    return result.isel({dim: [known.index(x) for x in asked]})


def select_cause(result: Labelled, cause: Any) -> Labelled:
    """As ``select``. An only cause that is a mere code, such as 1, gets no title."""
    coded = result.sizes.get("cause") == 1 and not isinstance(result["cause"].item(), str)
    result = select(result, "cause", cause)
    return result.isel(cause=0) if coded else result


def span(bins: TimeBins, count: int, start: float | None = None) -> np.ndarray:
    """Equally spaced points from end to end."""
    return np.linspace(bins.low if start is None else start, bins.high, count)


def typical_ages(table: BinnedData) -> np.ndarray:
    """Round values of u, near the median and the outer deciles of those at risk."""
    bins = table.grid.u
    assert bins is not None
    if not table.has_counts:
        step = round_step((bins.high - bins.low) / 8)
        return np.round(np.linspace(bins.low, bins.high, 5)[1:-1] / step) * step
    share = np.cumsum(np.append(0, (table.exposure.sum(axis=0) / table.grid.s.widths).max(axis=1)))
    ages = np.interp(np.array([0.1, 0.5, 0.9]) * share[-1], share, table.grid.u_edges)
    step = round_step(np.diff(ages).min())
    return np.unique(np.clip(np.round(ages / step) * step, bins.low, bins.high))


def require_records(source: Source | None, what: str) -> Source:
    """``source``, unless the data came without one."""
    if source is None:
        raise DataError(
            f"{what} needs the individual records, which counts, Dask frames and fits do not "
            "keep. Use the result of bt.prepare on a pandas DataFrame."
        )
    return source


def exits(table: BinnedData, source: Source | None) -> pd.DataFrame:
    """Everyone's exit or, without records, the middle of each bin that has an event."""
    if source is not None:
        return source.follow_up(table).frame()
    table.require_counts("observed=True")
    group, cause, row, column = np.nonzero(table.events >= 0.5)
    found = pd.DataFrame(
        {
            "u": table.grid.observed_u[row],
            "s": table.grid.s.midpoints[column],
            "cause": np.array(table.causes, dtype=object)[cause],
            "group": np.array(table.groups.labels, dtype=object)[group],
        }
    )
    found["t"] = found["u"] + found["s"]
    found.attrs["label"] = "Bin with events"
    return found


def with_t(result: Labelled, table: BinnedData) -> Labelled:
    """A result over u and s with the coordinate t, which shears it onto the Lexis plane."""
    warn_of_mixed_units(table)
    t = result["u"].variable + result["s"].variable
    return result.assign_coords(t=(t.dims, t.values, {"long_name": table.names["t"]}))
