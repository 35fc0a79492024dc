"""Where a result is asked for: the user's u, s, t and covariates as checked, flat arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import finite_number
from .._errors import DataError, DataWarning, warn
from .._quantities import CRUDE
from ..data.bins.grid import TimeBins, within
from ..data.time_checks import warn_of_mixed_units
from ..io.columns import label_array, listing
from ..results.hazard_draws import HazardDraws
from ..results.intervals import VARIABLES
from . import crude

Where: TypeAlias = ArrayLike | xr.DataArray | None

MAX_POINTS = 5_000_000
RESERVED = {"group", "cause", "chain", "draw", "extrapolated", *VARIABLES}


@dataclass(frozen=True)
class Points:
    """The points inside the domain, and where they go in the labelled result.

    ``setting`` indexes the rows of a covariate matrix. ``inside`` has the result's shape.
    """

    u: np.ndarray
    s: np.ndarray
    setting: np.ndarray
    given: float
    inside: np.ndarray
    dims: tuple[Any, ...]
    coords: dict[Any, Any]


def settings_matrix(
    hazards: HazardDraws, frame: pd.DataFrame | None, quantity: str | None = None
) -> np.ndarray:
    """A row for each setting: the covariates' terms, and then their ``Followed.places``. Without
    a frame it is the baseline, whose terms are all 0.

    A crude ``quantity`` adds columns for the life table.
    """
    if quantity in CRUDE:
        x = settings_matrix(hazards, frame) if hazards.formulas else None
        return crude.with_life_table(hazards, quantity, frame, x)
    if frame is None:
        return np.zeros((1, len(hazards.formulas.terms)))
    if not hazards.formulas:
        raise DataError("This model has no covariates. Fit it with covariates= first.")
    if lacking := [name for name in hazards.formulas.needed if name not in frame.columns]:
        raise DataError(
            f"There is no value for the covariate {listing(lacking)}. The model needs "
            f"{listing(hazards.formulas.needed)}."
        )
    places = hazards.covariate_support.places(hazards.formulas, frame)
    return np.hstack([hazards.formulas.matrix(frame), places])


def settings_at(
    hazards: HazardDraws,
    frames: Sequence[pd.DataFrame | None],
    points: Points,
    quantity: str | None = None,
) -> tuple[Points, list[np.ndarray]]:
    """The ``settings_matrix`` of each frame, and the points that index their rows.

    Where u is also a covariate, as in ``sex * age``, a frame without it takes the points' own.
    """
    name = hazards.table.names.get("u")
    lacking = [frame is not None and name not in frame.columns for frame in frames]
    if name not in hazards.formulas.needed or not any(lacking):
        return points, [settings_matrix(hazards, frame, quantity) for frame in frames]
    pairs, setting = np.unique(
        np.column_stack([points.setting, points.u]), axis=0, return_inverse=True
    )
    matrices, rows = [], pairs[:, 0].astype(np.intp)
    for frame, lacks in zip(frames, lacking, strict=True):
        if frame is not None and lacks:
            matrices.append(
                settings_matrix(hazards, frame.iloc[rows].assign(**{name: pairs[:, 1]}), quantity)
            )
        else:
            matrices.append(settings_matrix(hazards, frame, quantity)[rows])
    return replace(points, setting=setting.ravel()), matrices


def warn_of_baseline(hazards: HazardDraws) -> None:
    """Call this when a question leaves out the covariates."""
    if terms := hazards.formulas.far_from_zero:
        warn(
            f"Without covariates=, this describes someone with {listing(terms)} at 0, which is "
            f"outside the data. Give values, such as covariates={typical_person(hazards)!r}, or "
            "average over people with standardize.",
            DataWarning,
        )


def typical_person(hazards: HazardDraws) -> dict[str, Any]:
    """Median or commonest values of the covariates, but for u itself."""
    typical = hazards.formulas.typical
    return {name: x for name, x in typical.items() if name != hazards.table.names.get("u")}


def check_names(hazards: HazardDraws, setting: Any, quantity: str | None = None) -> None:
    """Refuse a dict with a key that would have no effect. A frame may have other columns."""
    known = hazards.formulas.columns
    names = setting if isinstance(setting, Mapping) else ()
    if unknown := [x for x in names if x not in known and not crude.uses(hazards, quantity, x)]:
        raise DataError(
            f"{listing(unknown)} is not a covariate of this model, which has "
            f"{listing(known) or 'no covariates'}. Its by= columns are "
            f"{listing(hazards.table.groups.columns) or 'none'}."
        )


def with_covariates(hazards: HazardDraws, points: Points, frame: pd.DataFrame | None) -> Points:
    """``points`` with the covariates' values as coordinates along ``row``, if they have one."""
    if frame is None or "row" not in points.coords:
        return points
    if len(points.coords["row"][1]) != len(frame):  # the rows are those of u or s
        return points
    taken = {"u", "s", "t", *RESERVED, *points.dims, *hazards.table.groups.columns}
    names = [x for x in hazards.formulas.columns if x in frame.columns and x not in taken]
    own = {name: ("row", label_array(frame[name].tolist())) for name in names}
    return replace(points, coords=points.coords | own)


def split_age(hazards: HazardDraws, setting: Any) -> tuple[float | None, Any]:
    """The value of u that a dict gives, under its column's name or as "u", and the covariates."""
    bins, name = hazards.table.grid.u, hazards.table.names.get("u")
    covariates = hazards.formulas.columns
    if bins is None or not isinstance(setting, Mapping):
        return None, setting
    keys = [x for x in setting if str(x) == name or (x == "u" and x not in covariates)]
    if not keys:
        return None, setting
    age = _inside(np.array([finite_number(setting[keys[0]], str(name))]), bins, str(name), "u")[0]
    rest = {key: x for key, x in setting.items() if key != keys[0]}
    return float(age), rest | ({name: setting[keys[0]]} if name in covariates else {})


def row_array(frame: pd.DataFrame, values: np.ndarray) -> xr.DataArray:
    """One value for each row of a frame, along ``row`` with the frame's index."""
    return xr.DataArray(values, {"row": np.asarray(frame.index.to_flat_index())}, "row")


def resolve(
    hazards: HazardDraws, u: Any, s: Any, t: Any, given: Any, rows: pd.DataFrame | None = None
) -> Points:
    """Lists span a grid, and DataArrays broadcast by dimension. ``rows`` adds a ``row``."""
    grid, names = hazards.table.grid, hazards.table.names
    if grid.u is None and (u is not None or t is not None):
        raise DataError("This fit has one time scale: give only s.")
    if u is not None and t is not None:
        raise DataError("Give u with s, or t with s for the Lexis plane, but not u and t.")
    if t is not None:
        warn_of_mixed_units(hazards.table)
    start = grid.s.low
    if given is not None:
        start = float(_inside(np.array([finite_number(given, "given")]), grid.s, "given", "s")[0])
    if s is None:
        s = grid.s.midpoints[grid.s.midpoints >= start]
        s = s if len(s) else [grid.s.high]

    arrays = {} if rows is None else {"setting": row_array(rows, np.arange(len(rows)))}
    if grid.u is not None:
        name, values = ("u", grid.fine_u if u is None else u) if t is None else ("t", t)
        arrays[name] = _coordinate(values, name)
    arrays["s"] = _coordinate(s, "s")
    _check_dims(arrays, hazards.table.groups.columns)
    flat, dims, shape, coords = _broadcast(arrays, names)

    times, inside = flat["s"], np.ones(len(flat["s"]), dtype=bool)
    ages = flat["t"] - times if t is not None else flat.get("u", np.zeros(len(times)))
    later = grid.s.position(times) >= grid.s.position(start)
    if t is not None and grid.u is not None:
        inside = within(ages, grid.u) & within(times, grid.s) & later
    times = _inside(times[inside], grid.s, "s", "s")
    ages = ages[inside] if grid.u is None else _inside(ages[inside], grid.u, "u", "u")
    if t is None and not later.all():
        raise DataError(f"s = {times.min():g} is before given={start:g}. Ask only for later times.")
    setting = flat["setting"][inside] if rows is not None else np.zeros(len(times), dtype=np.intp)
    times = np.maximum(times, start)
    return Points(ages, times, setting, start, inside.reshape(shape), dims, coords)


def _coordinate(values: Any, name: str) -> xr.DataArray:
    labelled = isinstance(values, xr.DataArray) and values.ndim > 0
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers, not {values!r}.") from None
    if not numbers.size or not np.isfinite(numbers).all() or (numbers.ndim > 1 and not labelled):
        raise DataError(f"{name} must be a finite number, a list of them, or a DataArray.")
    if not labelled:
        return xr.DataArray(numbers, {name: numbers}, name)
    return values.reset_coords(drop=True).copy(data=numbers)


def _check_dims(arrays: dict[str, xr.DataArray], by: tuple[str, ...]) -> None:
    """A dimension may be called u, s or t only if those values run along it alone."""
    taken = RESERVED | {name for name, array in arrays.items() if array.dims != (name,)}
    for name, array in arrays.items():
        if clash := (taken | set(by) - {"u", "s", "t", "row"}) & set(array.dims):
            raise DataError(
                f"{name} has the dimension {listing(clash)}, a name that the result needs. Rename "
                "it, say to 'point'."
            )


def _broadcast(
    arrays: dict[str, xr.DataArray], names: dict[str, str]
) -> tuple[dict[str, np.ndarray], tuple[Any, ...], tuple[int, ...], dict[Any, Any]]:
    sizes: dict[Any, int] = {}
    coords: dict[Any, Any] = {}
    for array in arrays.values():
        for dim, size in array.sizes.items():
            index = array.indexes.get(dim)
            clash = index is not None and dim in coords and not index.equals(coords[dim])
            if sizes.setdefault(dim, size) != size or clash:
                raise DataError(f"The arrays that share the dimension {dim!r} do not line up.")
            if index is not None:
                coords[dim] = index.to_flat_index()
    if (count := np.prod(list(sizes.values()), dtype=float)) > MAX_POINTS:
        raise DataError(
            f"That is a grid of {count:,.0f} points; the limit is {MAX_POINTS:,}. Lists span a "
            "grid: for one value per person use predict, or DataArrays on a shared dimension."
        )
    coords = {dim: (dim, np.asarray(index)) for dim, index in coords.items()}
    for name in names.keys() & arrays.keys():
        coords[name] = arrays[name].dims, arrays[name].values, {"long_name": names[name]}
    flat = {name: array.variable.set_dims(sizes).values.ravel() for name, array in arrays.items()}
    return flat, tuple(sizes), tuple(sizes.values()), coords


def _inside(values: np.ndarray, bins: TimeBins, name: str, axis: str) -> np.ndarray:
    if (outside := ~within(values, bins)).any():
        raise DataError(
            f"{name} = {listing(np.unique(values[outside]), 4)} is outside the basis, which spans "
            f"{bins.low:g} to {bins.high:g}. To extrapolate that far, widen {axis}_range."
        )
    return np.clip(values, bins.low, bins.high)
