"""A table from arrays of events and exposure that the user has already binned.

This is the work of ``from_counts``. The grid comes from the user's edges or from the arrays'
coordinates. The two arrays are matched by their labels, whatever the order of their dimensions.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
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


def table_from_arrays(
    events: xr.DataArray,
    exposure: xr.DataArray,
    edges: Mapping[str, ArrayLike | None],
    names: str | Sequence[str] | None,
) -> BinnedData:
    """Check the user's two arrays, and make a table of them. ``edges`` are by time scale."""
    given_names = _names_by_scale(names)
    events = _over_u_and_s(events, given_names)
    exposure = _over_u_and_s(exposure, given_names)
    _check_dims(events, "events", allowed=EVENT_DIMS)
    _check_dims(exposure, "exposure", allowed=EXPOSURE_DIMS)
    if set(events.dims) - {"cause"} != set(exposure.dims):
        raise DataError(
            f"events has the dimensions {events.dims} and exposure {exposure.dims}. Apart from "
            "'cause', they must be the same."
        )
    time_scales = [dim for dim in ("u", "s") if dim in exposure.dims]
    if given_names and list(given_names) != time_scales:
        raise DataError(
            f"names must have one name for each of the arrays' time scales, {time_scales}, not "
            f"{names!r}."
        )
    if edges["u"] is not None and "u" not in time_scales:
        raise DataError("These arrays have one time scale, which is s. Leave out u_edges.")
    events = events.sortby(time_scales)
    exposure = exposure.sortby(time_scales)
    bins = {dim: _bins(events, exposure, dim, edges[dim]) for dim in time_scales}
    grid = Grid(u=bins.get("u"), s=bins["s"])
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

    long_names: dict[str, str] = {
        dim: str(events[dim].attrs.get("long_name", dim)) for dim in time_scales
    }
    long_names |= given_names
    if "u" in long_names:
        long_names["t"] = f"{long_names['u']} + {long_names['s']}"
    table = BinnedData(
        grid=grid,
        causes=tuple(causes),
        groups=groups,
        names=long_names,
        events=counts,
        exposure=time,
        fine=FineCounts(grid.s.edges, counts, time),
        roles={} if edges["s"] is None else {"own_bins": True},
    )
    return table.usable()


def _names_by_scale(names: str | Sequence[str] | None) -> dict[str, str]:
    """A user's ``names``, which are that of s or those of u and s."""
    if names is None:
        return {}
    words = as_list(names)
    are_words = all(isinstance(word, str) and word for word in words)
    if not are_words or len(words) not in (1, 2) or len(set(words)) < len(words):
        raise DataError(
            f'names must be the name of s, or two different names for u and s, such as ("year", '
            f'"age"); not {names!r}.'
        )
    return dict(zip(("u", "s")[-len(words) :], words, strict=True))


def _over_u_and_s(array: xr.DataArray, names: dict[str, str]) -> xr.DataArray:
    """The array with any dimension that has a time scale's name renamed to "u" or "s"."""
    if not isinstance(array, xr.DataArray):  # which _check_dims refuses
        return array
    taken = {*array.dims, *array.coords}
    return array.rename(
        {name: dim for dim, name in names.items() if name in array.dims and dim not in taken}
    )


def _check_dims(array: xr.DataArray, name: str, allowed: tuple[str, ...]) -> None:
    """Refuse what is no DataArray, has other dimensions than those allowed, or lacks midpoints."""
    is_array = isinstance(array, xr.DataArray)
    if not is_array or "s" not in array.dims or not set(array.dims) <= set(allowed):
        given = array.dims if is_array else type(array).__name__
        raise DataError(
            f"{name} must be an xarray.DataArray over 's' and any of {allowed[:-1]}; not {given}. "
            'If u and s have other names, give those, as in names=("year", "age").'
        )
    if not array.size:
        raise DataError(f"{name} is empty: its sizes are {dict(array.sizes)}.")
    for dim in {"u", "s"} & set(array.dims):
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            raise DataError(
                f"{name} needs numbers as its coordinate {dim!r}: the bins' midpoints or, with "
                f"{dim}_edges, their starts."
            )


def _bins(
    events: xr.DataArray, exposure: xr.DataArray, dim: str, edges: ArrayLike | None
) -> TimeBins:
    """The bins along ``dim``: between the user's ``edges``, or else as the coordinates say."""
    if edges is not None:
        bins = unequal_bins(edges, f"{dim}_edges")
        _check_one_label_in_each(bins, events, "events", dim)
        _check_one_label_in_each(bins, exposure, "exposure", dim)
        return bins
    return _bins_from_ends(events, exposure, dim) or _equal_bins(events, exposure, dim)


def _check_one_label_in_each(bins: UnequalBins, array: xr.DataArray, name: str, dim: str) -> None:
    """Refuse an array whose sorted coordinate ``dim`` does not have a value in each bin in turn."""
    labels = array[dim].values.astype(float)
    if len(labels) != bins.count:
        raise DataError(
            f"{name} has {len(labels)} bins along {dim!r}, so {dim}_edges needs {len(labels) + 1} "
            f"values, not {bins.count + 1}: the start of each bin, and the end of the last."
        )
    bin_of_label = np.floor(bins.position(labels) + UNEQUAL_TOLERANCE)
    misplaced = np.flatnonzero(bin_of_label != np.arange(bins.count))
    if len(misplaced):
        first = misplaced[0]
        raise DataError(
            f"{name} has {dim} = {labels[first]:g} where {dim}_edges has the bin from "
            f"{bins.edges[first]:g} to below {bins.edges[first + 1]:g}. Label each bin by its "
            "start or its midpoint, and leave none out."
        )


def _bins_from_ends(events: xr.DataArray, exposure: xr.DataArray, dim: str) -> UnequalBins | None:
    """The bins along ``dim``, if either array has their starts and ends among its coordinates."""
    start = f"{dim}_start"
    end = f"{dim}_end"
    with_edges = [array for array in (events, exposure) if {start, end} <= {*array.coords}]
    if not with_edges:
        return None
    starts = np.atleast_1d(with_edges[0][start].values)
    ends = np.atleast_1d(with_edges[0][end].values)
    bins = unequal_bins(np.append(starts, ends[-1]), f"the coordinates {start} and {end}")
    # Bin k must have its midpoint at the position k + 1/2, and its end at k + 1.
    wanted = np.append(np.arange(bins.count) + 0.5, np.arange(bins.count) + 1)
    for array in (events, exposure):
        midpoints = array[dim].values
        position = bins.position(np.append(midpoints, ends))
        has_count = len(midpoints) == bins.count
        if not (has_count and np.allclose(position, wanted, rtol=0, atol=UNEQUAL_TOLERANCE)):
            raise DataError(
                f"Each bin's {end} must be the next one's {start}, and {dim!r} their midpoint, in "
                "both events and exposure."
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
            f"midpoints: if they are the lower edges, add {width / 2:g}, or give s_edges."
        )
    if dim == "s" and (midpoints % 1 == 0).all() and low % 1:
        warn(
            f"The coordinate 's' is taken as midpoints, so the first bin runs from {low:g} to "
            f"{low + width:g}. If it holds the bins' starts, such as completed ages, give s_edges.",
            DataWarning,
        )
    return Bins(low=low, limit=high, width=(high - low) / len(midpoints))


def _common_width(midpoints: np.ndarray, dim: str) -> float:
    """The distance between sorted midpoints, which must be equally spaced."""
    if len(midpoints) < 2:
        raise DataError(f"At least two bins along {dim!r} are needed, or else {dim}_edges.")
    width = float(midpoints[-1] - midpoints[0]) / (len(midpoints) - 1)
    if width > 0 and np.abs(np.diff(midpoints) - width).max() < MIDPOINT_TOLERANCE * width:
        return width
    raise DataError(
        f"The coordinate {dim!r} must be equally spaced midpoints. For unequal bins, give "
        f"{dim}_edges."
    )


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
