"""A user's u, s and t as ``Points``: checked, flat arrays, with the labels that the result needs.

Numbers and lists each get a dimension of their own, and so span a grid. DataArrays bring their
dimensions with them, so that two on a shared dimension go point by point.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from .._types import Coords
from ..data.bins.grid import TimeBins, within
from ..data.time_checks import warn_of_mixed_units
from ..io.columns import label_array, listing
from ..results.hazard_draws import HazardDraws
from ..results.intervals import VARIABLES
from .points import Points, Where, number_in_basis, values_in_basis

# The most points in one question. More mostly come from lists that were not meant to span a grid.
MAX_POINTS = 5_000_000
# The names that results use for their own dimensions, coordinates and variables.
RESERVED = {"group", "cause", "chain", "draw", "extrapolated", *VARIABLES}


def resolve(
    hazards: HazardDraws,
    *,
    u: Where,
    s: Where,
    t: Where = None,
    given: float | None,
    rows: pd.DataFrame | None = None,
) -> Points:
    """Turn a question's arguments into points. By default, u and s are the bins' midpoints.

    With a frame of ``rows``, each is a setting, along the dimension ``row``. With t in place of u,
    the cells outside the fitted ranges are left out. Otherwise any such point is refused.
    """
    table = hazards.table
    grid = table.grid
    if grid.u is None and (u is not None or t is not None):
        raise DataError("This fit has one time scale: give only s.")
    if u is not None and t is not None:
        raise DataError("Give u with s, or t with s for the Lexis plane, but not u and t.")
    if t is not None:
        warn_of_mixed_units(table)
    start = grid.s.low if given is None else number_in_basis(given, grid.s, name="given", axis="s")

    arrays = {}
    if rows is not None:
        arrays["setting"] = row_array(rows, np.arange(len(rows)))
    if t is not None:
        arrays["t"] = _as_data_array(t, "t")
    elif grid.u is not None:
        arrays["u"] = _as_data_array(grid.fine_u if u is None else u, "u")
    arrays["s"] = _as_data_array(_default_times(grid.s, start) if s is None else s, "s")
    _check_dims(arrays, table.groups.columns)
    sizes, coords = _joint_layout(arrays, table.names)
    flat = {name: array.variable.set_dims(sizes).values.ravel() for name, array in arrays.items()}

    times = flat["s"]
    is_from_start = grid.s.position(times) >= grid.s.position(start)
    if t is not None and grid.u is not None:
        ages = flat["t"] - times
        inside = within(ages, grid.u) & within(times, grid.s) & is_from_start
    else:
        ages = flat.get("u", np.zeros(len(times)))
        inside = np.ones(len(times), dtype=bool)
    times = values_in_basis(times[inside], grid.s, name="s", axis="s")
    ages = ages[inside]
    if grid.u is not None:
        ages = values_in_basis(ages, grid.u, name="u", axis="u")
    if t is None and not is_from_start.all():
        raise DataError(f"s = {times.min():g} is before given={start:g}. Ask only for later times.")
    return Points(
        u=ages,
        s=np.maximum(times, start),
        setting=np.zeros(len(times), dtype=np.intp) if rows is None else flat["setting"][inside],
        given=start,
        inside=inside.reshape(tuple(sizes.values())),
        dims=tuple(sizes),
        coords=coords,
    )


def row_array(frame: pd.DataFrame, values: np.ndarray) -> xr.DataArray:
    """Lay one value for each row of a frame along the dimension ``row``, with the frame's index."""
    return xr.DataArray(values, coords={"row": row_labels(frame)}, dims="row")


def row_labels(frame: pd.DataFrame) -> np.ndarray:
    """Return the frame's index as a coordinate. That of several levels becomes tuples."""
    return np.asarray(frame.index.to_flat_index())


def with_covariates(hazards: HazardDraws, points: Points, frame: pd.DataFrame | None) -> Points:
    """Add the frame's covariates to the points as coordinates along ``row``, if they have one."""
    if frame is None or "row" not in points.coords:
        return points
    _, labels = points.coords["row"]
    if len(labels) != len(frame):  # the rows are those of u or s
        return points
    taken = {"u", "s", "t", *RESERVED, *points.dims, *hazards.table.groups.columns}
    covariates = {
        name: ("row", label_array(frame[name].tolist()))
        for name in hazards.formulas.columns
        if name in frame.columns and name not in taken
    }
    return replace(points, coords=points.coords | covariates)


def with_completed_ages(hazards: HazardDraws, points: Points) -> Points:
    """Mark the coordinate u as ``completed`` if it holds the middles of completed years of age."""
    if hazards.table.roles.get("ages") != "completed" or "u" not in points.coords:
        return points
    dims, ages, attrs = points.coords["u"]
    if (ages % 1 != 0.5).any():
        return points
    return replace(points, coords=points.coords | {"u": (dims, ages, attrs | {"completed": 1})})


def _default_times(bins: TimeBins, start: float) -> np.ndarray:
    """Return the bins' midpoints from ``start`` on or, if there are none, the bins' end."""
    midpoints = bins.midpoints[bins.midpoints >= start]
    return midpoints if len(midpoints) else np.array([bins.high])


def _as_data_array(values: Where, name: str) -> xr.DataArray:
    """Copy the argument ``name`` as floats. Without dimensions, it gets one of that name."""
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers, not {values!r}.") from None
    if numbers.size and np.isfinite(numbers).all():
        if isinstance(values, xr.DataArray) and values.ndim > 0:
            return values.reset_coords(drop=True).copy(data=numbers)
        if numbers.ndim == 1:
            return xr.DataArray(numbers, coords={name: numbers}, dims=name)
    raise DataError(f"{name} must be a finite number, a list of them, or a DataArray.")


def _check_dims(arrays: dict[str, xr.DataArray], by: tuple[str, ...]) -> None:
    """Refuse a dimension whose name the result needs for something else.

    One may be called u, s or t only if the values of that name run along it alone.
    """
    along_other_dims = {name for name, array in arrays.items() if array.dims != (name,)}
    of_groups = set(by) - {"u", "s", "t", "row"}
    taken = RESERVED | along_other_dims | of_groups
    for name, array in arrays.items():
        if clash := taken & set(array.dims):
            raise DataError(
                f"{name} has the dimension {listing(clash)}, a name that the result needs. Rename "
                "it, say to 'point'."
            )


def _joint_layout(
    arrays: dict[str, xr.DataArray], long_names: dict[str, str]
) -> tuple[dict[Hashable, int], Coords]:
    """Return the sizes of all the arrays' dimensions, and the coordinates of their broadcast.

    Those are the dimensions' labels, and the values of u, s and t under the user's ``long_names``.
    """
    sizes: dict[Hashable, int] = {}
    labels: dict[Any, pd.Index] = {}  # by dimension, whose name xarray does not hold to be text
    for array in arrays.values():
        for dim, size in array.sizes.items():
            index = array.indexes.get(dim)
            sizes_differ = sizes.setdefault(dim, size) != size
            labels_differ = index is not None and dim in labels and not index.equals(labels[dim])
            if sizes_differ or labels_differ:
                raise DataError(f"The arrays that share the dimension {dim!r} do not line up.")
            if index is not None:
                labels[dim] = index.to_flat_index()

    count = np.prod(list(sizes.values()), dtype=float)
    if count > MAX_POINTS:
        raise DataError(
            f"That is a grid of {count:,.0f} points; the limit is {MAX_POINTS:,}. Lists span a "
            "grid: for one value per person use predict, or DataArrays on a shared dimension."
        )
    coords: Coords = {dim: (dim, np.asarray(index)) for dim, index in labels.items()}
    for name, array in arrays.items():
        if name in long_names:
            coords[name] = (array.dims, array.values, {"long_name": long_names[name]})
    return sizes, coords
