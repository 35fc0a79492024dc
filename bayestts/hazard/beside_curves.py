"""What ``fit.plot`` can draw beside a result: the data, another fit, or the numbers at risk.

Each function checks that the addition suits the ``result``, and returns it as a labelled array or a
frame for ``plots/``.
"""

from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list
from .._errors import DataError
from .._quantities import INSTANT
from ..data import selection
from ..data.binned import BinnedData
from ..data.lexis import LexisData
from ..data.placing.tally import RoundTimes
from ..plots.annotations import risk_table
from ..quantities import queries
from ..quantities.points import typical_person
from ..quantities.requests import AtPoints
from ..reports.headcounts import Headcounts
from ..results.fitted import Fitted, GroupChoice
from .argument_types import CauseChoice
from .drawn_results import is_by_fitted_groups


class HasFit(Protocol):
    """A ``HazardFit``. That class imports the figures, so they cannot import it."""

    _fitted: Fitted


def crude_rates(
    fitted: Fitted, result: xr.Dataset, group: GroupChoice, cause: CauseChoice
) -> xr.DataArray:
    """Each bin's events over its exposure, or their log, to go with a hazard over one time scale.

    For an excess hazard, the deaths that the background expects are first taken off.
    """
    table = fitted.table
    quantity = result.attrs.get("quantity")
    if table.grid.u is not None or quantity not in INSTANT or _is_contrast(result):
        raise DataError(
            "observed=True goes with the hazard or log-hazard over one time scale. For two, "
            "use plot.surface(observed=True) or plot.check()."
        )
    table.require_counts("observed=True")
    table = table.of_groups(selection.group_positions(table, group))
    data = LexisData(table)
    events = data.events
    name = "Events / exposure"
    if table.background is not None:
        events = events - table.background.expected.reshape(events.shape)
        name = "Excess deaths / exposure"
    rates = events / data.exposure.where(data.exposure > 0)
    if quantity == "log_hazard":
        rates = rates.copy(data=np.log(rates.where(rates > 0).values))
    return selection.select_cause(rates, cause).rename(name)


def exits(fitted: Fitted, result: xr.Dataset, observed: bool | LexisData) -> pd.DataFrame | None:
    """The marks on a surface: with True the bins with events, with the data everyone's exit."""
    if isinstance(observed, (bool, np.bool_)):
        if not observed:
            return None
        marks = selection.exits(fitted.table, None)
    elif isinstance(observed, LexisData) and observed._table.names == fitted.table.names:
        marks = selection.exits(observed._table, observed._source)
    else:
        raise DataError("observed must be True, False, or the data that were fitted.")
    if "group" in result.coords:
        groups = np.atleast_1d(result["group"].values)
        if not marks["group"].isin(groups).any():
            raise DataError("The observations are not in this figure's groups.")
    return marks


def reference_line(
    reference: HasFit, result: xr.Dataset, along: str, cause: CauseChoice
) -> xr.DataArray:
    """The result's quantity as a fit over s alone has it, at the times that both cover."""
    fitted = getattr(reference, "_fitted", None)
    is_quantity_along_s = along == "s" and "quantity" in result.attrs and not _is_contrast(result)
    if not isinstance(fitted, Fitted) or fitted.table.grid.u is not None or not is_quantity_along_s:
        raise DataError("reference must be a fit over one time scale, beside a quantity along s.")
    bins = fitted.table.grid.s
    s = result["s"].values
    person = typical_person(fitted.hazards)
    request = AtPoints.of(
        fitted.hazards.for_estimates(),
        result.attrs["quantity"],
        s=s[(s >= bins.low) & (s <= bins.high)],
        covariates=person,
        given=result.attrs.get("given"),
    )
    line = queries.summarize(request)
    for dim in ("group", "cause"):
        if dim not in line.dims:
            continue
        if dim not in result.dims:
            raise DataError(f"The reference has a {dim} that this figure lacks.")
        line = selection.select(line, dim, result[dim].values)
    name = "One time scale, for a typical person" if person else "One time scale"
    return selection.select_cause(line["estimate"], cause).rename(name)


def numbers_at_risk(fitted: Fitted, result: xr.Dataset, at_risk: bool | LexisData) -> xr.DataArray:
    """The numbers that go under the axis of s: at round times, and in the result's groups.

    With ``at_risk=True`` they are those that the fit keeps. The data themselves can also be counted
    in the sets of ``standardize(by=)``.
    """
    bins = fitted.table.grid.s
    spanned = result["s"].values
    if spanned.max() == bins.midpoints[-1]:  # the last default time, which stands for its whole bin
        spanned = np.append(spanned, bins.high)
    s = risk_table.round_times(spanned, RoundTimes(bins).step)
    if isinstance(at_risk, LexisData):
        numbers = _counted_at_risk(at_risk, result, s)
    elif isinstance(at_risk, (bool, np.bool_)):
        numbers = _stored_at_risk(fitted.table, result, s)
    else:
        raise DataError("at_risk must be True, False, or the result of prepare.")
    name = "Number at risk"
    if "u" in result.coords:
        name += f" (at any {fitted.table.names['u']})"
    return numbers.rename(name)


def _counted_at_risk(data: LexisData, result: xr.Dataset, s: np.ndarray) -> xr.DataArray:
    """The numbers at risk at the times ``s``, counted in the records."""
    sets = [name for name in ("group", *as_list(result.attrs.get("by"))) if name in result.coords]
    coords = {name: result[name].variable for name in sets} | {"s": s}
    numbers = Headcounts(data).beside(xr.Dataset(coords=coords, attrs=result.attrs))["At risk"]
    return numbers.assign_coords({name: result[name] for name in sets} | {"s": s})


def _is_contrast(result: xr.Dataset) -> bool:
    """Whether it is a difference or a ratio, which alone have a "kind"."""
    return "kind" in result.attrs


def _stored_at_risk(table: BinnedData, result: xr.Dataset, s: np.ndarray) -> xr.DataArray:
    """The numbers at risk at the times ``s``, from those that the fit keeps at its round times."""
    table.require_counts("at_risk=True")
    stored_times = RoundTimes(table.grid.s).times
    nearest = np.abs(np.subtract.outer(s, stored_times)).argmin(axis=1)
    has_these_times = np.allclose(stored_times[nearest], s)
    if table.on_round_times is None or "by" in result.attrs or not has_these_times:
        raise DataError(
            "The fit keeps the numbers at risk only for its own groups, at round times, and not if "
            "it comes from counts or an older file. Give the result of prepare, as at_risk=data."
        )
    numbers = table.labelled(table.on_round_times[:, nearest], ("group", "s"), s=s)
    if "group" not in numbers.dims:
        return numbers
    if is_by_fitted_groups(table, result):
        return numbers.sel(group=result["group"].values)
    return numbers.sum("group")
