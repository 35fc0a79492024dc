"""The numbers at risk in each state that go under a figure's axis of s."""

import numpy as np
import xarray as xr

from ..._errors import DataError
from ...data import selection
from ...data.placing.tally import RoundTimes
from ...io.columns import label_array, plain
from ...plots.annotations import risk_table
from ...reports.headcounts import CountsItsPeople, set_columns
from ..fitted import FittedStates
from .headcounts import AT_RISK, StateCounts


def counted_at_round_times(fitted: FittedStates, counts: StateCounts) -> np.ndarray:
    """The numbers (state, time) for a fit to keep, since it keeps no records."""
    return counts.at_risk(RoundTimes(fitted.table.grid.s).times)


def numbers_at_risk(
    fitted: FittedStates,
    kept: np.ndarray | None,
    result: xr.Dataset,
    at_risk: bool | CountsItsPeople,
) -> xr.DataArray:
    """The numbers at round times in the ``result``'s states, with NaN for a final one.

    They are those that the fit has ``kept``, or are counted in the model that is given as
    ``at_risk``. If only final states are drawn, they are the totals over all the others.
    """
    round_times = RoundTimes(fitted.table.grid.s)
    s = risk_table.round_times(result["s"].values, round_times.step)
    coords = {"state": label_array(fitted.states), "s": s}
    if isinstance(at_risk, CountsItsPeople):
        sets = {name: result[name].variable for name in set_columns(result)}
        asked = xr.Dataset(coords=coords | sets, attrs=result.attrs)
        numbers = at_risk._headcounts().beside(asked)[AT_RISK].assign_coords(asked.coords)
    elif isinstance(at_risk, (bool, np.bool_)):
        nearest = np.abs(np.subtract.outer(s, round_times.times)).argmin(axis=1)
        if kept is None or "by" in result.attrs or not np.allclose(round_times.times[nearest], s):
            raise DataError(
                "This fit does not keep these numbers at risk. Give the MultiStateModel that was "
                "fitted, as at_risk=model."
            )
        numbers = xr.DataArray(kept[:, nearest], coords)
    else:
        raise DataError("at_risk must be True, False, or the MultiStateModel that was fitted.")

    is_for_some = "given_state" in result.attrs or {"u", "given", "row"} & {*result.coords}
    scope = ""
    if is_for_some or "note" in result.attrs or "kind" in result.attrs:
        scope = " (whole group)" if set_columns(result) else " (whole cohort)"
    can_be_left = np.isin(range(len(fitted.states)), [role.state for role in fitted.roles])
    drawn = [plain(label) for label in result.coords.get("state", numbers["state"]).values.flat]
    in_drawn = selection.select(numbers.where(xr.Variable("state", can_be_left)), "state", drawn)
    if in_drawn.isnull().all():
        return numbers.sum("state").rename(f"At risk in any state{scope}")
    return in_drawn.rename(f"At risk in the state{scope}")
