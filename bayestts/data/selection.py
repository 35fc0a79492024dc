"""What the figures ask of a fit or its data: some causes and groups, typical values, and people.

The menus of figures in ``data``, ``hazard`` and ``multistate`` share these helpers, so that
arguments such as ``group=`` and ``cause=`` mean the same in all of them.
"""

from collections.abc import Mapping
from typing import TypeVar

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

# The quantiles of u at which curves are drawn by default.
TYPICAL_QUANTILES = (0.1, 0.5, 0.9)
# Events may be fractions, so a bin is marked as having one if it has at least this many.
LEAST_MARKED_EVENTS = 0.5

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def group_positions(table: BinnedData, group: object) -> list[int]:
    """Check a user's ``group``, and give the positions of the groups that it names.

    It is one group, a list of them, or None for all. One group may be given by its label, or by
    the values of the ``by`` columns, as a tuple or a dict.
    """
    groups = table.groups
    if group is None:
        return list(range(len(groups)))
    is_tuple_of_values = isinstance(group, tuple) and len(groups.columns) > 1
    wanted = [group] if is_tuple_of_values or isinstance(group, Mapping) else as_list(group)
    if not wanted:
        raise DataError("group= is empty. Name at least one, or leave it out.")
    if not groups.columns:
        raise DataError(
            f"There is no group {group!r}: the data were prepared without by=. Leave out group=. "
            "A covariate's values go in covariates=, or its column in by=, where those are taken."
        )
    return [groups.index(one_group) for one_group in wanted]


def select(result: Labelled, dim: str, wanted: object) -> Labelled:
    """Check a user's choice along ``dim``, and keep those labels: one, several, or for None all."""
    if wanted is None:
        return result
    if dim not in result.dims:
        raise DataError(f"This figure has no {dim} to choose. Leave out {dim}=.")
    known = [plain(label) for label in result[dim].values]
    asked = [plain(label) for label in as_list(wanted)]
    if not asked or any(label not in known for label in asked):
        raise DataError(f"{dim}= must be among {listing(known)}, not {wanted!r}.")
    return result.isel({dim: [known.index(label) for label in asked]})


def select_cause(result: Labelled, cause: object) -> Labelled:
    """As ``select``. An only cause that is a mere code, such as 1, loses its dimension, so that
    its panel gets no title.
    """
    is_only_code = result.sizes.get("cause") == 1 and not isinstance(result["cause"].item(), str)
    result = select(result, "cause", cause)
    return result.isel(cause=0) if is_only_code else result


def span(bins: TimeBins, count: int, start: float | None = None) -> np.ndarray:
    """Equally spaced points from ``start``, or from the first edge, to the last edge."""
    return np.linspace(bins.low if start is None else start, bins.high, count)


def typical_ages(table: BinnedData) -> np.ndarray:
    """Round values of u, near the median and the outer deciles of those at risk.

    A fit that was saved without its data gets them near the quarters of the range.
    """
    bins = table.grid.u
    assert bins is not None
    if not table.has_counts:
        quarters = np.linspace(bins.low, bins.high, 5)[1:-1]
        step = round_step((bins.high - bins.low) / 8)  # at most half their distance
        return np.round(quarters / step) * step
    # The most who are at risk in any bin of a row stand for its number of people.
    people = (table.exposure.sum(axis=0) / table.grid.s.widths).max(axis=1)
    people_below = np.cumsum(np.append(0, people))
    ranks = np.array(TYPICAL_QUANTILES) * people_below[-1]
    ages = np.interp(ranks, people_below, table.grid.u_edges)
    step = round_step(np.diff(ages).min())
    return np.unique(np.clip(np.round(ages / step) * step, bins.low, bins.high))


def require_records(source: Source | None, what: str) -> Source:
    """The ``source``. If the data have none, the error says ``what`` needed it."""
    if source is None:
        raise DataError(
            f"{what} needs the individual records, which counts, Dask frames and fits do not "
            "keep. Use the result of bt.prepare on a pandas DataFrame."
        )
    return source


def exits(table: BinnedData, source: Source | None) -> pd.DataFrame:
    """Points to mark on a figure of the surface.

    They are everyone's exit or, without records, the middle of each bin that has an event.
    """
    if source is not None:
        return source.follow_up(table).frame()
    table.require_counts("observed=True")
    group, cause, row, column = np.nonzero(table.events >= LEAST_MARKED_EVENTS)
    marks = pd.DataFrame(
        {
            "u": table.grid.observed_u[row],
            "s": table.grid.s.midpoints[column],
            "cause": np.array(table.causes, dtype=object)[cause],
            "group": np.array(table.groups.labels, dtype=object)[group],
        }
    )
    marks["t"] = marks["u"] + marks["s"]
    marks.attrs["label"] = "Bin with events"
    return marks


def with_t(result: Labelled, table: BinnedData) -> Labelled:
    """A result over u and s with the coordinate t = u + s, for drawing on the Lexis plane."""
    warn_of_mixed_units(table)
    t = result["u"].variable + result["s"].variable
    return result.assign_coords(t=(t.dims, t.values, {"long_name": table.names["t"]}))
