"""A result as its figure needs it: what curves run along, where they start, and where they fade."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import as_list, finite_number
from .._errors import DataError
from .._quantities import INSTANT, PROBABILITIES, QUANTITIES
from ..data.lexis import LexisData
from ..data.tally import RoundTimes
from ..formulas.model_formulas import Formulas
from ..plots import labels, style
from ..plots.annotations import risk_table
from ..records.rows import settings_frame
from ..reports.headcounts import Headcounts
from ..results.fitted import Fitted

SURVIVALS = ("survival", "overall_survival")


def _accumulates(result: xr.Dataset) -> bool:
    name = result.attrs.get("quantity")
    return name in QUANTITIES and name not in INSTANT and "s" in result.dims


def _noted(result: xr.Dataset, words: str) -> xr.Dataset:
    notes = [x for x in (result.attrs.get("note"), words) if x]
    return result.assign_attrs(note="; ".join(notes)) if notes else result


def with_setting_in_words(
    result: xr.Dataset, formulas: Formulas, covariates: Any, typical: bool
) -> xr.Dataset:
    """With a note of whom it describes, if that is one person."""
    frame, several = settings_frame(covariates)
    if not formulas or several:
        return result
    if frame is None:
        return _noted(result, "at the covariates' baseline" * bool(formulas.needed))
    used = [name for name in frame.columns if name in formulas.columns]
    words = ", ".join(f"{name} = {style.written(frame[name].iloc[0])}" for name in used)
    return result.assign_attrs(note="for a typical person: " * typical + words)


def along_the_longest(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The time scale, or the covariate along ``row``, that has the most values, as a dimension."""
    sizes = {dim: result.sizes[dim] for dim in ("s", "u", "t") if dim in result.dims}
    values: dict[Hashable, np.ndarray] = {
        name: result[name].values for name in labels.companions(result, "row")
    }
    counts = {name: len({*x}) for name, x in values.items()}
    numeric = {str(name): n for name, n in counts.items() if values[name].dtype.kind in "iuf"}
    if numeric and max(numeric.values()) > max(sizes.values(), default=1):
        along, varying = max(numeric, key=numeric.__getitem__), [x for x in counts if counts[x] > 1]
        distinct = len({*zip(*(values[name] for name in varying), strict=True)})
        # Every combination of the covariates must be there, and only once.
        if (
            distinct
            == result.sizes["row"]
            == np.prod([counts[name] for name in varying], dtype=float)
        ):
            fixed = [name for name in counts if name not in varying]
            words = ", ".join(
                f"{labels.long_name(result, x)} = {style.written(values[x][0])}" for x in fixed
            )
            attrs = {name: {"named": True, **result[name].attrs} for name in varying}
            result = _noted(result.drop_vars(["row", *fixed]), words)
            if len(varying) == 1:
                return result.swap_dims(row=along), along
            result = result.set_index(row=varying).unstack("row")
            return result.assign_coords(
                {x: result[x].assign_attrs(attrs[x]) for x in varying}
            ), along
    if not sizes:
        raise DataError("Curves need u, s or t as a dimension. Give plain lists of values.")
    return result, max(sizes, key=sizes.__getitem__)


def from_the_start(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """A result at the default times, the bins' midpoints, with its known value at the start."""
    if not _accumulates(result) or result.attrs.get("kind") == "ratio":
        return result
    bins, s = fitted.table.grid.s, result["s"].values
    start = result.attrs.get("given", bins.low)
    if not np.array_equal(s, bins.midpoints[bins.midpoints > start]) or "t" in result.coords:
        return result
    value = float(result.attrs["quantity"] in SURVIVALS and "kind" not in result.attrs)
    first = result.isel(s=[0])
    if result.attrs["quantity"] in PROBABILITIES and (abs(first["estimate"] - value) > 0.5).any():
        return result  # some function of the draws, which kept their name
    first = first.copy(data={name: 0 * x + value * (name != "sd") for name, x in first.items()})
    first = first.assign_coords(s=first["s"].copy(data=[start]))
    return xr.concat([first, result], "s", data_vars="minimal", coords="minimal", compat="override")


def after_late_entry(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """Where a whole curve rests on a time before anyone entered, say so in words, and fade only
    the stretches that have no data themselves.
    """
    if not _accumulates(result) or "extrapolated" not in result.coords or "t" in result.coords:
        return result
    table, flags = fitted.table, result["extrapolated"]
    near = xr.DataArray(fitted.supported, table.groups.coords(), ("group", "row_of_u", "column"))
    known = table.groups.columns and "group" in result.coords
    if known and {*result["group"].values.flat} <= {*table.groups.labels}:
        near = near.sel(group=result["group"].variable.to_base_variable())
    else:
        near = near.all("group")
    if table.grid.u is not None and "u" in result.coords:
        rows = table.grid.u.position(result["u"].values).clip(0, table.grid.u.count - 1)
        near = near.isel(row_of_u=xr.Variable(result["u"].dims, np.asarray(rows, dtype=np.intp)))
    else:
        near = near.any("row_of_u")
    columns = (np.ceil(table.grid.s.position(result["s"].values)) - 1).clip(
        0, table.grid.s.count - 1
    )
    here = near.isel(column=xr.Variable("s", columns.astype(np.intp))).variable
    start = min(
        int(table.grid.s.position(result.attrs.get("given", table.grid.s.low))),
        table.grid.s.count - 1,
    )
    late = flags.variable.all("s") & here.any("s") & ~near.isel(column=start).variable
    if not late.any():
        return result
    result = result.assign_coords(extrapolated=(late & ~here) | (~late & flags.variable))
    return _noted(result, "rests on extrapolation before entry")


def scaled(result: xr.Dataset, per: Any) -> xr.Dataset:
    """As for a rate ``per`` 1,000."""
    if per is None:
        return result
    per = finite_number(per, "per", positive=True)
    if result.attrs.get("kind") == "ratio" or result.attrs.get("quantity") == "log_hazard":
        raise DataError("per= multiplies a rate or a risk, and not a ratio or a logarithm.")
    return (result * per).assign_attrs(result.attrs | {"per": per})


def numbers_at_risk(fitted: Fitted, result: xr.Dataset, source: Any) -> xr.DataArray:
    """Over round times, and the result's groups. With the data as the ``source``, also over the
    sets of ``standardize(by=)``.
    """
    table, times = fitted.table, RoundTimes(fitted.table.grid.s)
    s = risk_table.round_times(result["s"].values, times.step)
    sets = [x for x in ("group", *as_list(result.attrs.get("by"))) if x in result.coords]
    name = "Number at risk" + " (of all ages)" * ("u" in result.coords)
    if isinstance(source, LexisData):
        where = xr.Dataset(
            coords={x: result[x].variable for x in sets} | {"s": s}, attrs=result.attrs
        )
        numbers = Headcounts(source).beside(where)["At risk"]
        return numbers.assign_coords({x: result[x] for x in sets} | {"s": s}).rename(name)
    if not isinstance(source, (bool, np.bool_)):
        raise DataError("at_risk must be True, False, or the result of prepare.")
    table.require_counts("at_risk=True")
    places = np.abs(np.subtract.outer(s, times.times)).argmin(axis=1)
    if (
        table.on_round_times is None
        or "by" in result.attrs
        or not np.allclose(times.times[places], s)
    ):
        raise DataError(
            "The fit keeps the numbers at risk only for its own groups, at round times, and not if "
            "it comes from counts or an older file. Give the result of prepare, as at_risk=data."
        )
    numbers = table.labelled(table.on_round_times[:, places], ("group", "s"), s=s).rename(name)
    if "group" not in numbers.dims:
        return numbers
    known = "group" in sets and {*result["group"].values.flat} <= {*table.groups.labels}
    return numbers.sel(group=result["group"].values) if known else numbers.sum("group")
