"""What the nonparametric estimators share: the times to report, and the layout of the result."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import DataError
from ..io.columns import label_array
from ..records.follow_up import FollowUp
from ..records.times import asked_times, distinct_times
from ..results import intervals

# The most combinations of group, cause and time in a result, which limits its memory.
MAX_CELLS = 20_000_000


class Estimates(NamedTuple):
    """An estimator's curves as plain arrays.

    ``values`` has the estimate, its sd and its two limits along the first axis, and then the axes
    (group, cause, s), or (group, s) for net survival. ``extrapolated`` (group, s) marks the times
    that the data do not speak of, such as those after the end of follow-up.
    """

    values: np.ndarray
    extrapolated: np.ndarray


def times_to_report(people: FollowUp, at: ArrayLike | None) -> np.ndarray:
    """Return the user's times ``at``, or by default 0, every event time and the end of follow-up.

    An event that lies in an interval gives both of its ends.
    """
    if at is None:
        has_event = people.cause >= 0
        event_times = np.append(people.left[has_event], people.exit[has_event])
        asked, _ = distinct_times(np.append(event_times, [0, people.exit.max()]))
    else:
        asked = asked_times(at, "at")
    size = len(people.groups) * len(people.causes) * len(asked)
    if size > MAX_CELLS:
        raise DataError(
            f"The result would have {size:,} values; the limit is {MAX_CELLS:,}. "
            "Ask for fewer times with at=."
        )
    return asked


def labelled_incidences(
    people: FollowUp,
    asked: np.ndarray,
    time_name: str,
    estimates: Estimates,
    attrs: Mapping[str, str | float],
) -> xr.Dataset:
    """Label cumulative incidences at the ``asked`` times with the people's groups and causes."""
    coords = people.groups.coords() | {
        "cause": label_array(people.causes),
        "s": ("s", asked, {"long_name": time_name}),
        "extrapolated": (("group", "s"), estimates.extrapolated),
    }
    dims = ("group", "cause", "s")
    result = intervals.labelled(estimates.values, dims, coords, quantity="cif", **attrs)
    return with_groups(result, people)


def with_groups(result: xr.Dataset, people: FollowUp) -> xr.Dataset:
    """Note the columns that make the groups. If there are none, drop the dimension ``group``."""
    if not people.groups.columns:
        return result.isel(group=0)
    return result.assign_attrs(grouped_by=list(people.groups.columns))
