"""Prepares a result for its figure: what curves run along, where they start, and where they fade.

A *result* is a Dataset with ``estimate``, ``lower`` and ``upper``, as a fit's methods give it. Its
``attrs`` name its ``quantity``, and for a contrast its ``kind``. Its ``note`` goes into the
heading, and its coordinate ``extrapolated`` marks the stretches that are faded.
"""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .._arguments import finite_number
from .._errors import DataError
from .._quantities import INSTANT, PROBABILITIES, QUANTITIES
from ..data import selection
from ..data.binned import BinnedData
from ..formulas.model_formulas import Formulas
from ..plots import labels, style
from ..records.rows import settings_frame
from ..results.fitted import Fitted
from .argument_types import Covariates

# The quantities whose curves start at 1. All others that add up along s start at 0.
SURVIVALS = ("survival", "overall_survival")


def with_setting_in_words(
    result: xr.Dataset, formulas: Formulas, covariates: Covariates, typical: bool
) -> xr.Dataset:
    """The result with a note of the ``covariates`` that it is for, if they are one person's.

    ``typical`` says that they are the fit's typical values, and not the user's.
    """
    settings, has_several = settings_frame(covariates)
    if not formulas or has_several:
        return result
    if settings is None:
        return _with_note(result, "at the covariates' baseline" if formulas.needed else "")
    used = [name for name in settings.columns if name in formulas.columns]
    words = ", ".join(f"{name} = {style.written(settings[name].iloc[0])}" for name in used)
    if typical:
        words = f"for a typical person: {words}"
    return result.assign_attrs(note=words)


def along_the_longest(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Choose what the curves run along: the time scale or numeric covariate with the most values.

    Return the result with that as a dimension, and its name. Covariates come as coordinates along
    ``row``, and can become dimensions only if the rows have each combination of them once.
    """
    time_sizes = {dim: result.sizes[dim] for dim in ("s", "u", "t") if dim in result.dims}
    counts = {name: len(set(result[name].values)) for name in labels.companions(result, "row")}
    numeric_counts = {
        str(name): count for name, count in counts.items() if result[name].dtype.kind in "iuf"
    }
    if numeric_counts and max(numeric_counts.values()) > max(time_sizes.values(), default=1):
        varying = [name for name, count in counts.items() if count > 1]
        fixed = [name for name in counts if name not in varying]
        distinct_rows = set(zip(*(result[name].values for name in varying), strict=True))
        combinations = math.prod(counts[name] for name in varying)
        if len(distinct_rows) == result.sizes["row"] == combinations:
            along = max(numeric_counts, key=lambda name: numeric_counts[name])
            return _covariates_as_dims(result, varying, fixed), along
    if not time_sizes:
        raise DataError("Curves need u, s or t as a dimension. Give plain lists of values.")
    return result, max(time_sizes, key=lambda dim: time_sizes[dim])


def _covariates_as_dims(
    result: xr.Dataset, varying: list[Hashable], fixed: list[Hashable]
) -> xr.Dataset:
    """Replace ``row`` by a dimension for each ``varying`` covariate; note the ``fixed`` ones."""
    words = ", ".join(
        f"{labels.long_name(result, name)} = {style.written(result[name].values[0])}"
        for name in fixed
    )
    attrs = {name: {"named": True, **result[name].attrs} for name in varying}
    result = _with_note(result.drop_vars(["row", *fixed]), words)
    if len(varying) == 1:
        return result.swap_dims(row=varying[0])
    result = result.set_index(row=varying).unstack("row")
    return result.assign_coords({name: result[name].assign_attrs(attrs[name]) for name in varying})


def against_t(table: BinnedData, result: xr.Dataset, along: str) -> xr.Dataset:
    """The result with the coordinate t = u + s, for the axis of curves that run ``along`` one."""
    if along == "t":
        return result
    if table.grid.u is None:
        raise DataError('This fit has one time scale, so no t. Leave out plane="ts".')
    if along not in ("u", "s") or not {"u", "s"} <= set(result.coords):
        raise DataError(
            'plane="ts" puts t = u + s on the axis, so each curve needs one u and many s, or one s '
            "and many u. Give such values, or leave out plane."
        )
    return selection.with_t(result, table)


def from_the_start(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """Add the known first point, 0 or 1, to curves that are at the default times.

    Those are the bins' midpoints, so that a curve would otherwise begin half a bin late.
    """
    if not _adds_up_along_s(result) or result.attrs.get("kind") == "ratio":
        return result
    bins = fitted.table.grid.s
    start = result.attrs.get("given", bins.low)
    default_times = bins.midpoints[bins.midpoints > start]
    if not np.array_equal(result["s"].values, default_times) or "t" in result.coords:
        return result

    quantity = result.attrs["quantity"]
    is_contrast = "kind" in result.attrs
    start_value = 1.0 if quantity in SURVIVALS and not is_contrast else 0.0
    first = result.isel(s=[0])
    if quantity in PROBABILITIES and (abs(first["estimate"] - start_value) > 0.5).any():
        return result  # a user's function of the draws, such as 1 - CIF, which kept their name
    at_start = {}
    for name, values in first.items():
        zeros = 0 * values  # which keeps any NaN
        at_start[name] = zeros if name == "sd" else zeros + start_value
    first = first.copy(data=at_start).assign_coords(s=first["s"].copy(data=[start]))
    return xr.concat([first, result], "s", data_vars="minimal", coords="minimal", compat="override")


def after_late_entry(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """Where a whole curve rests on a time before anyone entered, say so in words.

    An integral from such a time is extrapolated all the way, and all of it would be faded. With the
    note, only the stretches that have no data themselves are.
    """
    if not _adds_up_along_s(result) or "extrapolated" not in result.coords or "t" in result.coords:
        return result
    bins = fitted.table.grid.s
    last_bin = bins.count - 1
    supported = _support_of_curves(fitted, result)
    # A time on an edge belongs to the bin that ends there, but the start to the one that begins.
    bin_of_time = (np.ceil(bins.position(result["s"].values)) - 1).clip(0, last_bin)
    bin_of_start = min(int(bins.position(result.attrs.get("given", bins.low))), last_bin)
    has_data = supported.isel(bin_of_s=xr.Variable("s", bin_of_time.astype(np.intp))).variable
    has_data_at_start = supported.isel(bin_of_s=bin_of_start).variable

    extrapolated = result["extrapolated"].variable
    starts_too_early = extrapolated.all("s") & has_data.any("s") & ~has_data_at_start
    if not starts_too_early.any():
        return result
    faded = (starts_too_early & ~has_data) | (~starts_too_early & extrapolated)
    result = result.assign_coords(extrapolated=faded)
    return _with_note(result, "rests on extrapolation before entry")


def _support_of_curves(fitted: Fitted, result: xr.Dataset) -> xr.DataArray:
    """Which bins, along ``bin_of_s``, are near the data at each of the result's groups and u.

    A result over no group of the fit needs data in all of them, and one without u at any u.
    """
    table = fitted.table
    dims = ("group", "bin_of_u", "bin_of_s")
    supported = xr.DataArray(fitted.supported, table.groups.coords(), dims)
    if is_by_fitted_groups(table, result):
        supported = supported.sel(group=result["group"].variable.to_base_variable())
    else:
        supported = supported.all("group")
    if table.grid.u is None or "u" not in result.coords:
        return supported.any("bin_of_u")
    rows = table.grid.u.position(result["u"].values).clip(0, table.grid.u.count - 1)
    return supported.isel(bin_of_u=xr.Variable(result["u"].dims, np.asarray(rows, dtype=np.intp)))


def scaled(result: xr.Dataset, per: float | None) -> xr.Dataset:
    """The result times ``per``, as for a rate per 1,000; with None, as it is."""
    if per is None:
        return result
    per = finite_number(per, "per", positive=True)
    if result.attrs.get("kind") == "ratio" or result.attrs.get("quantity") == "log_hazard":
        raise DataError("per= multiplies a rate or a risk, and not a ratio or a logarithm.")
    return (result * per).assign_attrs(result.attrs | {"per": per})


def is_by_fitted_groups(table: BinnedData, result: xr.Dataset) -> bool:
    """Whether the result has groups, and all are the fit's. A contrast's may be others."""
    if not table.groups.columns or "group" not in result.coords:
        return False
    return set(result["group"].values.flat) <= set(table.groups.labels)


def _adds_up_along_s(result: xr.Dataset) -> bool:
    """Whether the result is a curve along s of an integral, such as a CIF, and not of a rate."""
    quantity = result.attrs.get("quantity")
    return quantity in QUANTITIES and quantity not in INSTANT and "s" in result.dims


def _with_note(result: xr.Dataset, words: str) -> xr.Dataset:
    """The result with any ``words`` added to its note."""
    notes = [note for note in (result.attrs.get("note"), words) if note]
    return result.assign_attrs(note="; ".join(notes)) if notes else result
