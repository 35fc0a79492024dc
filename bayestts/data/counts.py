"""A table from arrays of events and exposure that the user has already binned."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from ..io.columns import as_written, check_label_count, is_single, ordered, plain
from ..records.groups import Groups
from ..records.outcomes import MAX_CAUSES
from ..records.rows import MAX_GROUPS
from .binned import BinnedData, FineCounts
from .bins.choice import unequal_bins
from .bins.grid import Bins, Grid, UnequalBins


def table_from_arrays(events: Any, exposure: Any) -> BinnedData:
    _check_dims(events, "events", ("group", "cause", "u", "s"))
    _check_dims(exposure, "exposure", ("group", "u", "s"))
    if set(events.dims) - {"cause"} != set(exposure.dims):
        raise DataError(
            f"events has the dimensions {events.dims} and exposure {exposure.dims}. Apart from "
            "'cause', they must be the same."
        )
    axes = [dim for dim in ("u", "s") if dim in exposure.dims]
    events, exposure = events.sortby(axes), exposure.sortby(axes)
    grid = Grid(
        _bins(events["u"], exposure["u"], "u") if "u" in axes else None,
        _between_edges(events, exposure) or _bins(events["s"], exposure["s"], "s"),
    )
    causes = _labels(events, "cause", MAX_CAUSES) or ["event"]
    labels = _labels(events, "group", MAX_GROUPS)
    if labels:
        theirs = _labels(exposure, "group", MAX_GROUPS)
        if set(theirs) != set(labels):
            raise DataError("events and exposure must have the same groups.")
        exposure = exposure.isel(group=[theirs.index(label) for label in labels])
    groups = Groups(("group",), tuple((label,) for label in labels)) if labels else Groups()
    grid.check_size(len(causes) * len(groups))

    y = _values(events, "events").reshape(len(groups), len(causes), *grid.shape)
    r = _values(exposure, "exposure").reshape(len(groups), *grid.shape)
    unexposed = y.any(axis=1) & (r == 0)
    if grid.s.low == 0:  # events at s = 0 have no time at risk of their own: they get half the bin
        r[..., 0] += unexposed[..., 0] * y[..., 0].sum(axis=1) * grid.s.widths[0] / 2
        unexposed[..., 0] = False
    if unexposed.any():
        _, row, column = np.argwhere(unexposed)[0]
        place = f"u = {grid.fine_u[row]:g}, " * ("u" in axes) + f"s = {grid.s.midpoints[column]:g}"
        raise DataError(
            f"{unexposed.sum()} bins have events but no exposure, the first at {place}. Check "
            "that the two arrays belong together."
        )
    names = {dim: str(events[dim].attrs.get("long_name", dim)) for dim in axes}
    if "u" in names:
        names["t"] = f"{names['u']} + {names['s']}"
    fine = FineCounts(grid.s.edges, y, r)
    return BinnedData(grid, tuple(causes), groups, names, y, r, fine=fine).usable()


def _check_dims(array: Any, name: str, allowed: tuple[str, ...]) -> None:
    if not isinstance(array, xr.DataArray) or "s" not in array.dims or set(array.dims) - {*allowed}:
        found = array.dims if isinstance(array, xr.DataArray) else type(array).__name__
        raise DataError(
            f"{name} must be an xarray.DataArray over 's' and any of {allowed[:-1]}, with the "
            f"bins' midpoints as coordinates; not {found}."
        )
    if not array.size:
        raise DataError(f"{name} is empty: its sizes are {dict(array.sizes)}.")
    for dim in {"u", "s"} & set(array.dims):
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            raise DataError(f"{name} needs the bins' midpoints as its coordinate {dim!r}.")


def _between_edges(events: xr.DataArray, exposure: xr.DataArray) -> UnequalBins | None:
    """The bins of s, if their starts and ends are among the coordinates."""
    names = ["s_start", "s_end"]
    if not (given := [x for x in (events, exposure) if {*names} <= {*x.coords}]):
        return None
    starts, ends = (np.atleast_1d(given[0][name].values) for name in names)
    bins = unequal_bins(np.append(starts, ends[-1]), "the coordinates s_start and s_end")
    for array in events, exposure:
        s = array["s"].values
        position = bins.position(np.append(s, ends))
        wanted = np.append(np.arange(bins.count) + 0.5, np.arange(bins.count) + 1)
        if len(s) != bins.count or not np.allclose(position, wanted, rtol=0, atol=1e-3):
            raise DataError(
                "Each bin's s_end must be the next one's s_start, and 's' their midpoint, in both "
                "events and exposure."
            )
    return bins


def _bins(first: xr.DataArray, second: xr.DataArray, dim: str) -> Bins:
    midpoints = first.values.astype(float)
    if is_single(first):
        midpoints = as_written(midpoints)
    if not np.isfinite(midpoints).all() or not np.isfinite(second.values).all():
        raise DataError(f"The coordinate {dim!r} has a missing or infinite midpoint.")
    if len(midpoints) < 2:
        raise DataError(f"At least two bins along {dim!r} are needed to know their width.")
    width = float(midpoints[-1] - midpoints[0]) / (len(midpoints) - 1)
    if not (width > 0 and np.abs(np.diff(midpoints) - width).max() < 1e-4 * width):
        raise DataError(
            f"The coordinate {dim!r} must be equally spaced midpoints. "
            + (
                "For unequal bins, add the coordinates s_start and s_end."
                if dim == "s"
                else "Ungroup wider groups with bt.PCLM, or give the records to bt.prepare with "
                "open_group=."
            )
        )
    if second.shape != first.shape or np.abs(second.values - midpoints).max() > 1e-4 * width:
        raise DataError(f"events and exposure have different coordinates along {dim!r}.")
    low, high = (_edge(x, width) for x in (midpoints[0] - width / 2, midpoints[-1] + width / 2))
    if dim == "s" and low < 0:
        raise DataError(
            f"The first bin of 's' would start at {low:g}. The coordinates must be the bins' "
            f"midpoints: if they are the lower edges, add {width / 2:g}."
        )
    return Bins(low, high, (high - low) / len(midpoints))


def _edge(value: float, width: float) -> float:
    """The round number that an outer edge misses only because the midpoints were rounded."""
    near = round(float(value), 2 - int(np.floor(np.log10(width))))
    return near + 0.0 if abs(near - value) < 1e-4 * width else float(value)


def _labels(array: xr.DataArray, dim: str, most: int) -> list[Any]:
    if dim not in array.dims:
        return [plain(array[dim].values.item())] if dim == "cause" and dim in array.coords else []
    check_label_count(array.sizes[dim], dim, "a dimension", most)
    labels = [plain(label) for label in array[dim].values]
    if pd.isna(array[dim].values).any():
        raise DataError(f"The coordinate {dim!r} has a missing label: {labels}.")
    if len(ordered(labels, dim)) < len(labels):
        raise DataError(f"The coordinate {dim!r} repeats a label: {labels}.")
    return labels


def _values(array: xr.DataArray, name: str) -> np.ndarray:
    array = array.transpose("group", "cause", "u", "s", missing_dims="ignore")
    if array.dtype.kind not in "iuf":
        raise DataError(f"{name} must hold numbers, not {array.dtype}.")
    values = array.values.astype(float)
    if (faulty := ~(np.isfinite(values) & (values >= 0))).any():
        first = zip(array.dims, np.argwhere(faulty)[0], strict=True)
        place = ", ".join(f"{dim} = {plain(array[dim].values[i])!r}" for dim, i in first)
        raise DataError(
            f"{name} is missing, infinite or negative in {faulty.sum()} bins, the first at "
            f"{place}. Use 0 for an empty bin."
        )
    return values
