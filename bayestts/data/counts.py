"""A table from arrays of events and exposure that the user has already binned.

This is the work of ``from_counts``. The grid is inferred from the arrays' coordinates, and the two
arrays are matched by their labels, whatever the order of their dimensions.
"""

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from ..io.columns import Label, as_written, check_label_count, is_single, ordered, plain
from ..records.groups import Groups
from ..records.outcomes import MAX_CAUSES
from ..records.rows import MAX_GROUPS
from .binned import EVENT_DIMS, EXPOSURE_DIMS, BinnedData, FineCounts
from .bins.choice import unequal_bins
from .bins.grid import Bins, Grid, TimeBins, UnequalBins

# The midpoints of equal bins may be off by this share of a bin, as they are if they were rounded.
MIDPOINT_TOLERANCE = 1e-4
# The same for the midpoints and the ends of unequal bins.
UNEQUAL_TOLERANCE = 1e-3


def table_from_arrays(events: xr.DataArray, exposure: xr.DataArray) -> BinnedData:
    """Check the user's two arrays, and make a table of them."""
    _check_dims(events, "events", allowed=EVENT_DIMS)
    _check_dims(exposure, "exposure", allowed=EXPOSURE_DIMS)
    if set(events.dims) - {"cause"} != set(exposure.dims):
        raise DataError(
            f"events has the dimensions {events.dims} and exposure {exposure.dims}. Apart from "
            "'cause', they must be the same."
        )
    time_scales = [dim for dim in ("u", "s") if dim in exposure.dims]
    events = events.sortby(time_scales)
    exposure = exposure.sortby(time_scales)
    grid = _grid(events, exposure)
    causes = _causes(events)
    groups = Groups()
    if "group" in events.dims:
        labels = _labels(events, "group", MAX_GROUPS)
        exposure = _in_order_of_groups(exposure, labels)
        groups = Groups(("group",), tuple((label,) for label in labels))
    grid.check_size(len(causes) * len(groups))

    counts = _checked_values(events, "events").reshape(len(groups), len(causes), *grid.shape)
    time = _checked_values(exposure, "exposure").reshape(len(groups), *grid.shape)
    if grid.s.low == 0:
        # Events at s = 0 have no time at risk of their own. If a first bin has no other time,
        # each of its events gets half of it.
        half_bins = counts[..., 0].sum(axis=1) * grid.s.widths[0] / 2
        time[..., 0] = np.where(time[..., 0] == 0, half_bins, time[..., 0])
    _refuse_events_without_exposure(counts, time, grid)

    names: dict[str, str] = {
        dim: str(events[dim].attrs.get("long_name", dim)) for dim in time_scales
    }
    if "u" in names:
        names["t"] = f"{names['u']} + {names['s']}"
    table = BinnedData(
        grid=grid,
        causes=tuple(causes),
        groups=groups,
        names=names,
        events=counts,
        exposure=time,
        fine=FineCounts(grid.s.edges, counts, time),
    )
    return table.usable()


def _check_dims(array: xr.DataArray, name: str, allowed: tuple[str, ...]) -> None:
    """Refuse what is no DataArray, has other dimensions than those allowed, or lacks midpoints."""
    is_array = isinstance(array, xr.DataArray)
    if not is_array or "s" not in array.dims or not set(array.dims) <= set(allowed):
        given = array.dims if is_array else type(array).__name__
        raise DataError(
            f"{name} must be an xarray.DataArray over 's' and any of {allowed[:-1]}, with the "
            f"bins' midpoints as coordinates; not {given}."
        )
    if not array.size:
        raise DataError(f"{name} is empty: its sizes are {dict(array.sizes)}.")
    for dim in {"u", "s"} & set(array.dims):
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            raise DataError(f"{name} needs the bins' midpoints as its coordinate {dim!r}.")


def _grid(events: xr.DataArray, exposure: xr.DataArray) -> Grid:
    u = _equal_bins(events, exposure, "u") if "u" in events.dims else None
    s: TimeBins | None = _unequal_s_bins(events, exposure)
    if s is None:
        s = _equal_bins(events, exposure, "s")
    return Grid(u=u, s=s)


def _unequal_s_bins(events: xr.DataArray, exposure: xr.DataArray) -> UnequalBins | None:
    """The bins of s, if either array has their starts and ends among its coordinates."""
    with_edges = [array for array in (events, exposure) if {"s_start", "s_end"} <= {*array.coords}]
    if not with_edges:
        return None
    starts = np.atleast_1d(with_edges[0]["s_start"].values)
    ends = np.atleast_1d(with_edges[0]["s_end"].values)
    bins = unequal_bins(np.append(starts, ends[-1]), "the coordinates s_start and s_end")
    # Bin k must have its midpoint at the position k + 1/2, and its end at k + 1.
    wanted = np.append(np.arange(bins.count) + 0.5, np.arange(bins.count) + 1)
    for array in (events, exposure):
        midpoints = array["s"].values
        position = bins.position(np.append(midpoints, ends))
        has_count = len(midpoints) == bins.count
        if not (has_count and np.allclose(position, wanted, rtol=0, atol=UNEQUAL_TOLERANCE)):
            raise DataError(
                "Each bin's s_end must be the next one's s_start, and 's' their midpoint, in both "
                "events and exposure."
            )
    return bins


def _equal_bins(events: xr.DataArray, exposure: xr.DataArray, dim: str) -> Bins:
    """The equal bins whose midpoints both arrays have along ``dim``."""
    midpoints = events[dim].values.astype(float)
    if is_single(events[dim]):
        midpoints = as_written(midpoints)
    of_exposure = exposure[dim].values
    if not np.isfinite(midpoints).all() or not np.isfinite(of_exposure).all():
        raise DataError(f"The coordinate {dim!r} has a missing or infinite midpoint.")
    width = _common_width(midpoints, dim)
    has_same_count = of_exposure.shape == midpoints.shape
    if not has_same_count or np.abs(of_exposure - midpoints).max() > MIDPOINT_TOLERANCE * width:
        raise DataError(f"events and exposure have different coordinates along {dim!r}.")
    low = _round_edge(midpoints[0] - width / 2, width)
    high = _round_edge(midpoints[-1] + width / 2, width)
    if dim == "s" and low < 0:
        raise DataError(
            f"The first bin of 's' would start at {low:g}. The coordinates must be the bins' "
            f"midpoints: if they are the lower edges, add {width / 2:g}."
        )
    return Bins(low=low, limit=high, width=(high - low) / len(midpoints))


def _common_width(midpoints: np.ndarray, dim: str) -> float:
    """The distance between sorted midpoints, which must be equally spaced."""
    if len(midpoints) < 2:
        raise DataError(f"At least two bins along {dim!r} are needed to know their width.")
    width = float(midpoints[-1] - midpoints[0]) / (len(midpoints) - 1)
    if width > 0 and np.abs(np.diff(midpoints) - width).max() < MIDPOINT_TOLERANCE * width:
        return width
    if dim == "s":
        remedy = "For unequal bins, add the coordinates s_start and s_end."
    else:
        remedy = (
            "Ungroup wider groups with bt.PCLM, or give the records to bt.prepare with open_group=."
        )
    raise DataError(f"The coordinate {dim!r} must be equally spaced midpoints. {remedy}")


def _round_edge(edge: float, width: float) -> float:
    """The round number that an outer edge misses only because the midpoints were rounded.

    It has two more decimals than the width's first digit. Any other edge stays as it is.
    """
    decimals = 2 - int(np.floor(np.log10(width)))
    rounded = round(float(edge), decimals) + 0.0  # adding 0 turns -0.0 into 0.0
    return rounded if abs(rounded - edge) < MIDPOINT_TOLERANCE * width else float(edge)


def _causes(events: xr.DataArray) -> list[Label]:
    if "cause" in events.dims:
        return _labels(events, "cause", MAX_CAUSES)
    if "cause" in events.coords:  # one cause was selected from several
        return [plain(events["cause"].values.item())]
    return ["event"]


def _in_order_of_groups(exposure: xr.DataArray, labels: list[Label]) -> xr.DataArray:
    """The exposure with its groups in the order of the events' ``labels``."""
    of_exposure = _labels(exposure, "group", MAX_GROUPS)
    if set(of_exposure) != set(labels):
        raise DataError("events and exposure must have the same groups.")
    return exposure.isel(group=[of_exposure.index(label) for label in labels])


def _labels(array: xr.DataArray, dim: str, most: int) -> list[Label]:
    """The labels along ``dim``, which must be distinct, and at ``most`` so many."""
    check_label_count(array.sizes[dim], dim, "a dimension", most)
    labels = [plain(label) for label in array[dim].values]
    if pd.isna(array[dim].values).any():
        raise DataError(f"The coordinate {dim!r} has a missing label: {labels}.")
    if len(ordered(labels, dim)) < len(labels):
        raise DataError(f"The coordinate {dim!r} repeats a label: {labels}.")
    return labels


def _checked_values(array: xr.DataArray, name: str) -> np.ndarray:
    """A copy of the numbers, with the dimensions in the order of a table's."""
    array = array.transpose(*EVENT_DIMS, missing_dims="ignore")
    if array.dtype.kind not in "iuf":
        raise DataError(f"{name} must hold numbers, not {array.dtype}.")
    values = array.values.astype(float)
    faulty = ~(np.isfinite(values) & (values >= 0))
    if faulty.any():
        first = zip(array.dims, np.argwhere(faulty)[0], strict=True)
        place = ", ".join(f"{dim} = {plain(array[dim].values[index])!r}" for dim, index in first)
        raise DataError(
            f"{name} is missing, infinite or negative in {faulty.sum()} bins, the first at "
            f"{place}. Use 0 for an empty bin."
        )
    return values


def _refuse_events_without_exposure(events: np.ndarray, exposure: np.ndarray, grid: Grid) -> None:
    unexposed = events.any(axis=1) & (exposure == 0)
    if not unexposed.any():
        return
    _, row, column = np.argwhere(unexposed)[0]
    place = f"s = {grid.s.midpoints[column]:g}"
    if grid.u is not None:
        place = f"u = {grid.fine_u[row]:g}, {place}"
    raise DataError(
        f"{unexposed.sum()} bins have events but no exposure, the first at {place}. Check "
        "that the two arrays belong together."
    )
