"""The incidence or net survival of the people in a band of u: observed, and as a fit has it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import number_pair
from .._errors import DataError
from ..data.binned import BinnedData
from ..data.source import Source
from ..nonparametric.aalen_johansen import incidences
from ..nonparametric.pohar_perme import net_survival
from ..nonparametric.turnbull import npmle
from ..quantities import queries
from ..quantities.averages.population import Population
from ..quantities.requests import AtPoints
from ..records.follow_up import FollowUp
from ..records.groups import Groups
from ..results.fitted import Fitted
from ..results.hazard_draws import HazardDraws

SMOOTH_POINTS, STEP_POINTS = 61, 2001
WEIGHT = "weight in the band of u"


class Band:
    """Those with low <= u < high who have every covariate that the fits use.

    With a life table the curves are of net survival, and otherwise of each cause's incidence.
    """

    def __init__(self, table: BinnedData, source: Source, u: Any, fits: Sequence[Fitted]) -> None:
        self._table, self._matching, self.words = table, source.columns.matching, ""
        people = source.follow_up(table)
        if table.incomplete is None:  # the entries have been moved already
            exit = np.minimum(table.rounding.at_ends_of_steps(people.exit), table.grid.s.high)
            people = replace(people, left=exit, exit=exit)
        if table.grid.u is None and u is not None:
            raise DataError("These data have one time scale, so no band of u. Leave out u.")
        if table.grid.u is not None and (u is not None or table.grid.open):
            people = self._within(people, u)
        columns = {name: None for x in fits for name in x.formulas.columns}
        if lacking := [name for name in columns if name not in source.frame.columns]:
            raise DataError(f"A fit uses {lacking[0]!r}, which these data do not have.")
        self._frame = source.frame[list(columns)].reset_index(drop=True)
        self._people = people.take(self._frame.notna().all(axis=1).to_numpy()[people.position])
        for group, label in enumerate(table.groups.labels):
            if not (self._people.group == group).any():
                where = f" in group {label!r}" if table.groups.columns else ""
                raise DataError(
                    f"Nobody{where} is in the band {self.words}. Choose another band or group."
                )

    def _within(self, people: FollowUp, u: Any) -> FollowUp:
        grid = self._table.grid
        assert grid.u is not None
        known = grid.u_edges[-2] if grid.open else np.inf
        low, high = (grid.u.low, known) if u is None else number_pair(u, "u", "(low, high)")
        if low >= high:
            raise DataError(f"u must be (low, high) with low below high, not {u!r}.")
        if grid.u.position(min(high, 1e300)) > grid.u.position(min(known, 1e300)):
            raise DataError(
                f"From {known:g} on, u is known only as a group, so a fit cannot be averaged over "
                f"it. End the band at {known:g} or below."
            )
        self.words = f"{low:g} \N{LESS-THAN OR EQUAL TO} {self._table.names['u']} < {high:g}"
        position = grid.u.position(people.u)
        return people.take((position >= grid.u.position(low)) & (position < grid.u.position(high)))

    def observed(self, prob: float) -> xr.Dataset:
        """The Aalen-Johansen or the Pohar Perme estimate, over ([group], [cause], s)."""
        people, start = self._people, self._table.grid.s.low
        s = np.linspace(start, people.exit.max(), STEP_POINTS)
        if self._matching is None:
            # Steps at the exits themselves, unless there are more than a page could show.
            exits = np.union1d(start, people.exit)
            s = exits if len(exits) <= STEP_POINTS else s
            result = self._labelled(*incidences(people, s, prob), s).assign_attrs(quantity="cif")
        else:
            values, beyond = net_survival(people, self._matching, s, prob, start=start)
            result = self._labelled(values[:, :, None], beyond, s).isel(cause=0, drop=True)
            result = result.assign_attrs(quantity="survival", long_name="net survival")
        return result.assign_attrs(note=self.words) if self.words else result

    def turnbull(self) -> xr.Dataset:
        """Turnbull's estimate in the same form. Where it is interpolated, it is drawn as a line."""
        people, start = self._people, self._table.grid.s.low
        if (people.entry > start).any():
            raise DataError(
                "Turnbull's estimate needs everyone followed from the start, but some people enter "
                "late or have several rows. Use fit.plot.check()."
            )
        s = np.linspace(start, people.exit.max(), STEP_POINTS)
        values, flags = npmle(people, s)
        result = self._labelled(values, np.zeros_like(flags), s).assign_attrs(quantity="cif")
        return result.assign_attrs(note=self.words) if self.words else result

    def smooth(self, fitted: Fitted, prob: float) -> xr.Dataset:
        """The same from a fit, averaged in each group over that group's people."""
        s, parts = np.linspace(self._table.grid.s.low, self._people.exit.max(), SMOOTH_POINTS), []
        if s[0] < self._table.rounding.first_bin < s[1]:  # by then a share has gone at once
            s = np.insert(s, 1, self._table.rounding.first_bin)
        for group, key in enumerate(self._table.groups.keys):
            own = fitted.of_groups([key] if key else None).hazards
            own = replace(own, table=replace(own.table, groups=Groups()))
            parts.append(
                self._average(own, self._people.take(self._people.group == group), s, prob)
            )
        values = np.stack([part.to_dataarray().values for part in parts], axis=1)
        result = self._labelled(values, np.array([part["extrapolated"] for part in parts]), s)
        if self._matching is None:
            return result
        return (1 - result.isel(cause=0, drop=True)).rename(lower="upper", upper="lower")

    def _average(
        self, hazards: HazardDraws, people: FollowUp, s: np.ndarray, prob: float
    ) -> xr.Dataset:
        weight = people.weight
        if self._matching is not None:
            paths = people.paths(self._matching).later(s[0])
            missed = self._matching.table.cumulative(paths, people.entry - s[0])
            weight = weight * np.exp(np.minimum(missed, 50))
        frame = self._frame.iloc[people.position]
        frame = at_the_origin(hazards, frame, replace(people, weight=weight))
        return queries.summarize(Population(hazards, "cif", frame, s, weights=WEIGHT), prob)

    def _labelled(self, values: np.ndarray, beyond: np.ndarray, s: np.ndarray) -> xr.Dataset:
        """From the estimate, sd and limits (variable, group, cause, s), and flags (group, s)."""
        table, parts = self._table, {"estimate": values[0], "lower": values[2], "upper": values[3]}
        arrays = {k: table.labelled(x, ("group", "cause", "s"), s=s) for k, x in parts.items()}
        flags = table.labelled(beyond, ("group", "s"), s=s)
        return xr.Dataset(arrays, {"extrapolated": flags.variable})


def at_the_origin(hazards: HazardDraws, frame: pd.DataFrame, people: FollowUp) -> pd.DataFrame:
    """The ``people``'s covariates, with their ages and a ``WEIGHT`` for averages.

    Whoever enters late stands also for their like who left before they could be seen.
    """
    weight, u = people.weight, None
    if (bins := hazards.table.grid.u) is not None:
        u = xr.DataArray(np.minimum(people.u, bins.high), dims="row")
        frame = frame.assign(**{hazards.table.names["u"]: u.values})
    if (people.entry > hazards.table.grid.s.low).any():
        entry, settings = (
            xr.DataArray(people.entry, dims="row"),
            frame if hazards.formulas else None,
        )
        request = AtPoints.of(hazards.for_estimates(), "survival", u, entry, None, settings)
        weight = weight / np.maximum(queries.summarize(request)["estimate"].values, 1e-12)
    return frame.assign(**{WEIGHT: weight})
