"""The Aalen-Johansen curves of a cohort and of its replicates, for ``plot.replicates``.

The result is a Dataset with ``observed`` over ([group], cause or state, s), and ``replicated`` with
a leading ``draw``. Both end where a group's own follow-up does.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._types import ColumnName, Coords
from ..data.bins.grid import TimeBins
from ..io.columns import Label, label_array
from ..quantities.averages.subsets import Subsets
from ..records.groups import Groups
from ..records.rounding import Rounding
from .other_records import CENSORED
from .replicates import Cohort, Outcomes

# The curves are computed at this many equally spaced times, and at the edges of the fit's bins.
EVEN_TIMES = 121


class Panels(NamedTuple):
    """The ``labels`` of the sets of people that get curves of their own, and each person's set.

    There are no labels if everyone is in one set.
    """

    labels: list[Label]
    of_person: np.ndarray

    @classmethod
    def by_columns(cls, frame: pd.DataFrame, by: ColumnName | Sequence[ColumnName] | None) -> Self:
        """The sets that some columns make of the people in a ``frame``."""
        subsets = Subsets.of(Groups(), frame, by)
        by_column = [
            [f"{name} = {label}" for label in labels] for name, labels in subsets.levels.items()
        ]
        labels: list[Label] = [", ".join(words) for words in product(*by_column) if words]
        return cls(labels, subsets.place)


def curve_times(bins: TimeBins, end: float) -> np.ndarray:
    """The times of the curves, which are closer where the bins are."""
    return np.union1d(np.linspace(bins.low, end, EVEN_TIMES), bins.edges[bins.edges < end])


def labelled_curves(
    curves_of: Callable[[np.ndarray], np.ndarray],
    panels: Panels,
    ends: np.ndarray,
    times: np.ndarray,
    coords: Coords,
) -> xr.Dataset:
    """Gather the curves of all the ``panels``, whose people were followed to these ``ends``.

    ``curves_of`` takes a mask of the people, and gives (1 + replicate, layer, time) with the
    observed curves first. ``coords`` are those of the layers, and of s.
    """
    present = np.unique(panels.of_person)
    by_panel = []
    for panel in present:
        is_member = panels.of_person == panel
        by_panel.append(np.where(times <= ends[is_member].max(), curves_of(is_member), np.nan))
    curves = xr.DataArray(np.stack(by_panel, axis=1), coords, ("draw", "group", *coords))
    if panels.labels:
        curves = curves.assign_coords(group=label_array(panels.labels[panel] for panel in present))
    else:
        curves = curves.squeeze("group")
    return xr.Dataset({"observed": curves[0], "replicated": curves[1:]})


def incidence_curves(
    cohort: Cohort, replicated: Outcomes, by: ColumnName | Sequence[ColumnName] | None
) -> xr.Dataset:
    """The cumulative incidences, ``by`` some columns or else by the fit's groups."""
    table = cohort.scored.fitted.table
    rows = cohort.rows
    person = cohort.person_of_row
    panels = Panels.by_columns(cohort.first_rows, by)
    if by is None and table.groups.columns:
        first_rows = np.flatnonzero(np.diff(person, prepend=-1))
        panels = Panels(list(table.groups.labels), cohort.group_of_row[first_rows])
    cause = np.vstack([cohort.observed.cause, replicated.cause])
    end = _at_ends_of_steps(table.rounding, np.vstack([cohort.observed.time, replicated.time]))
    times = curve_times(table.grid.s, end[0].max())
    hands_over_at = np.array(rows.exit)
    hands_over_at[cohort.last_rows] = np.inf

    def curves_of(is_member: np.ndarray) -> np.ndarray:
        members = np.flatnonzero(is_member[person])
        whose = person[members]
        entry = rows.entry[members]
        curves = []
        for its_cause, its_end in zip(cause[:, whose], end[:, whose], strict=True):
            is_reached = (entry < its_end) | (entry == 0)
            exit = np.minimum(its_end, hands_over_at[members])
            by_row = np.where(exit == its_end, its_cause, CENSORED)
            followed = _Followed(entry, exit, by_row, cohort.weight[whose] * is_reached)
            curves.append(_incidences(followed, len(table.causes), times))
        return np.array(curves)

    coords: Coords = {
        "cause": table.coords()["cause"],
        "s": ("s", times, {"long_name": table.names["s"]}),
    }
    return labelled_curves(curves_of, panels, end[0], times, coords).assign_attrs(quantity="cif")


def _at_ends_of_steps(rounding: Rounding, times: np.ndarray) -> np.ndarray:
    """Recorded times at the very ends of their steps, so that those of one step are tied."""
    if not rounding.step:
        return times
    _, step_end = rounding.step_around(times)
    return np.where(rounding.is_on_step(times), step_end, times)


class _Followed(NamedTuple):
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray


def _incidences(rows: _Followed, cause_count: int, times: np.ndarray) -> np.ndarray:
    """The Aalen-Johansen estimate (cause, time) alone, since its errors take far longer.

    With d_k the events of cause k among the n at risk at a time, the estimate gains S(-) d_k / n.
    """
    exits, step = np.unique(rows.exit, return_inverse=True)
    leaving = np.bincount(
        (rows.cause + 1).astype(np.intp) * len(exits) + step,
        rows.weight,
        (cause_count + 1) * len(exits),
    ).reshape(-1, len(exits))
    first_step = np.where(rows.entry > 0, np.searchsorted(exits, rows.entry, side="right"), 0)
    entered = np.cumsum(np.bincount(first_step, rows.weight, len(exits) + 1))[:-1]
    left = np.cumsum(leaving.sum(axis=0))
    at_risk = np.maximum(entered - left, 0) + leaving.sum(axis=0)
    hazards = np.divide(leaving[1:], at_risk, out=np.zeros_like(leaving[1:]), where=at_risk > 0)
    survival_before = np.append(1, np.cumprod(1 - hazards.sum(axis=0))[:-1])
    incidences = np.cumsum(survival_before * hazards, axis=1)
    return np.insert(incidences, 0, 0, axis=1)[:, np.searchsorted(exits, times, side="right")]
