"""The curves of the people in a band of u, estimated without a model and as a fit has them.

These are the numbers behind ``model.plot.against_aalen_johansen`` and its like. For the two curves
to be comparable, the fit is averaged over the very people whom the other estimate uses.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import number_pair
from .._errors import DataError
from .._types import ColumnName
from ..data.binned import BinnedData
from ..data.source import Source
from ..nonparametric.aalen_johansen import incidences
from ..nonparametric.pohar_perme import net_survival
from ..nonparametric.turnbull import npmle
from ..quantities import queries
from ..quantities.averages.population import Population
from ..quantities.averages.subsets import Subsets
from ..quantities.requests import AtPoints
from ..records.follow_up import FollowUp
from ..records.groups import Groups
from ..results.fitted import Fitted
from ..results.hazard_draws import HazardDraws

# The times at which a fit's curve is drawn.
SMOOTH_POINTS = 61
# The most times at which a step function is drawn, which is more than a page could show.
STEP_POINTS = 2001
# The column that is added to the people's covariates, with their weights in the average.
WEIGHT = "weight in the band of u"
# Weights are one over a survival. To keep them finite, the fitted survival is at least this,
MIN_SURVIVAL = 1e-12
# and the life table's cumulative hazard at most this.
MAX_CUMULATIVE_HAZARD = 50
# Stands for an infinite u, which has no position among the bins.
HUGE_U = 1e300


class Band:
    """The people with low <= u < high who have every covariate that the ``fits`` use.

    ``u`` is the user's (low, high), or None for everyone below any open group. With a life table
    the curves are of net survival, and otherwise of each cause's cumulative incidence.

    The columns ``by`` divide the table's groups further. Each part is then a group of the results.
    """

    def __init__(
        self,
        table: BinnedData,
        source: Source,
        u: tuple[float, float] | None,
        fits: Sequence[Fitted],
        by: ColumnName | Sequence[ColumnName] | None = None,
    ) -> None:
        self._table = table
        self._life_table = source.columns.matching
        self._words = ""  # the band as a figure names it, unless it has everyone

        people = source.follow_up(table)
        if table.incomplete is None:
            # The estimators take a rounded exit at the end of its step. Entries are there already.
            exit = np.minimum(table.rounding.at_ends_of_steps(people.exit), table.grid.s.high)
            people = replace(people, left=exit, exit=exit)

        if table.grid.u is None:
            if u is not None:
                raise DataError("These data have one time scale, so no band of u. Leave out u.")
        elif u is not None or table.grid.open:
            low, high = _limits_of_band(table, u)
            self._words = f"{low:g} \N{LESS-THAN OR EQUAL TO} {table.names['u']} < {high:g}"
            position = table.grid.u.position
            ages = position(people.u)
            people = people.take((ages >= position(low)) & (ages < position(high)))

        self._covariates = _covariates_of_fits(source.frame, fits)
        is_complete = self._covariates.notna().all(axis=1).to_numpy()
        self._people = people.take(is_complete[people.position])
        self._require_people_in_every_group()
        if by is not None:
            self._people = divided(self._people, source.frame, by)

    def _require_people_in_every_group(self) -> None:
        groups = self._table.groups
        for group, label in enumerate(groups.labels):
            if not (self._people.group == group).any():
                where = f" in group {label!r}" if groups.columns else ""
                raise DataError(
                    f"Nobody{where} is in the band {self._words}. Choose another band or group."
                )

    def observed(self, prob: float) -> xr.Dataset:
        """The Aalen-Johansen or the Pohar Perme estimate, over ([group], [cause], s)."""
        people = self._people
        start = self._table.grid.s.low
        s = self._equally_spaced_times(STEP_POINTS)
        if self._life_table is not None:
            values, has_ended = net_survival(people, self._life_table, s, prob, start=start)
            result = self._labelled(values[:, :, None], has_ended, s).isel(cause=0, drop=True)
            result = result.assign_attrs(quantity="survival", long_name="net survival")
            return self._with_note(result)
        exits = np.union1d(start, people.exit)
        if len(exits) <= STEP_POINTS:  # few enough to draw each step where it is
            s = exits
        values, has_ended = incidences(people, s, prob)
        return self._with_note(self._labelled(values, has_ended, s).assign_attrs(quantity="cif"))

    def turnbull(self) -> xr.Dataset:
        """Turnbull's estimate in the same form, for events in intervals or of unknown cause."""
        if (self._people.entry > self._table.grid.s.low).any():
            raise DataError(
                "Turnbull's estimate needs everyone followed from the start, but some people enter "
                "late or have several rows. Use fit.plot.check()."
            )
        s = self._equally_spaced_times(STEP_POINTS)
        values, flags = npmle(self._people, s)
        # Nothing is marked as extrapolated, so that where it is interpolated it is drawn as a line.
        result = self._labelled(values, np.zeros_like(flags), s)
        return self._with_note(result.assign_attrs(quantity="cif"))

    def smooth(self, fitted: Fitted, prob: float) -> xr.Dataset:
        """A fit's estimate in the same form, averaged in each group over that group's people."""
        s = self._equally_spaced_times(SMOOTH_POINTS)
        end_of_first_bin = self._table.rounding.first_bin
        if s[0] < end_of_first_bin < s[1]:  # show the jump of the events at time 0
            s = np.insert(s, 1, end_of_first_bin)

        averages = []
        for group, key in enumerate(self._people.groups.keys):
            fitted_key = key[: len(self._table.groups.columns)]
            hazards = fitted.of_groups([fitted_key] if fitted_key else None).hazards
            # As a fit without groups, it needs no ``by`` columns, and gives no dimension ``group``.
            hazards = replace(hazards, table=replace(hazards.table, groups=Groups()))
            people = self._people.take(self._people.group == group)
            averages.append(self._average_incidence(hazards, people, s, prob))
        values = np.stack([average.to_dataarray().values for average in averages], axis=1)
        extrapolated = np.array([average["extrapolated"] for average in averages])
        incidence = self._labelled(values, extrapolated, s)
        if self._life_table is None:
            return incidence
        survival = 1 - incidence.isel(cause=0, drop=True)
        return survival.rename(lower="upper", upper="lower")

    def _average_incidence(
        self, hazards: HazardDraws, people: FollowUp, s: np.ndarray, prob: float
    ) -> xr.Dataset:
        """The fitted incidence in the population at the origin that the ``people`` are from."""
        if self._life_table is not None:
            # To enter late, one must also have survived the background hazard until then.
            paths = people.paths(self._life_table).later(s[0])
            before_entry = self._life_table.table.cumulative(paths, people.entry - s[0])
            inverse_survival = np.exp(np.minimum(before_entry, MAX_CUMULATIVE_HAZARD))
            people = replace(people, weight=people.weight * inverse_survival)
        frame = at_the_origin(hazards, self._covariates.iloc[people.position], people)
        return queries.summarize(Population(hazards, "cif", frame, s, weights=WEIGHT), prob)

    def _equally_spaced_times(self, count: int) -> np.ndarray:
        return np.linspace(self._table.grid.s.low, self._people.exit.max(), count)

    def _labelled(self, values: np.ndarray, extrapolated: np.ndarray, s: np.ndarray) -> xr.Dataset:
        """A Dataset from the estimate, sd and limits (4, group, cause, s), and flags (group, s)."""
        table = replace(self._table, groups=self._people.groups)
        estimate, _, lower, upper = values
        variables = {
            name: table.labelled(array, ("group", "cause", "s"), s=s)
            for name, array in {"estimate": estimate, "lower": lower, "upper": upper}.items()
        }
        flags = table.labelled(extrapolated, ("group", "s"), s=s)
        return xr.Dataset(variables, {"extrapolated": flags.variable})

    def _with_note(self, result: xr.Dataset) -> xr.Dataset:
        return result.assign_attrs(note=self._words) if self._words else result


def divided(
    people: FollowUp, frame: pd.DataFrame, by: ColumnName | Sequence[ColumnName]
) -> FollowUp:
    """The ``people`` with their groups divided further, by the user's columns of the ``frame``.

    A new group's key starts with that of the old one. Parts that have nobody are left out.
    """
    groups = people.groups
    subsets = Subsets.of(groups, frame.iloc[people.position], by)
    added_keys = list(product(*subsets.levels.values()))
    pairs = np.column_stack([people.group, subsets.place])
    present, part = np.unique(pairs, axis=0, return_inverse=True)
    keys = tuple(groups.keys[group] + added_keys[place] for group, place in present)
    parts = Groups((*groups.columns, *subsets.levels), keys)
    return replace(people, group=part.ravel(), groups=parts)


def _limits_of_band(table: BinnedData, u: tuple[float, float] | None) -> tuple[float, float]:
    """The user's (low, high), checked; or by default all of u below any open group."""
    grid = table.grid
    assert grid.u is not None
    open_from = grid.u_edges[-2] if grid.open else np.inf
    if u is None:
        low = grid.u.low
        high = open_from
    else:
        low, high = number_pair(u, "u", "(low, high)")
    if low >= high:
        raise DataError(f"u must be (low, high) with low below high, not {u!r}.")
    if grid.u.position(min(high, HUGE_U)) > grid.u.position(min(open_from, HUGE_U)):
        raise DataError(
            f"From {open_from:g} on, u is known only as a group, so a fit cannot be averaged over "
            f"it. End the band at {open_from:g} or below."
        )
    return low, high


def _covariates_of_fits(frame: pd.DataFrame, fits: Sequence[Fitted]) -> pd.DataFrame:
    """The columns of ``frame`` that any of the fits uses."""
    names = list(dict.fromkeys(name for fitted in fits for name in fitted.formulas.columns))
    for name in names:
        if name not in frame.columns:
            raise DataError(f"A fit uses {name!r}, which these data do not have.")
    return frame[names].reset_index(drop=True)


def at_the_origin(hazards: HazardDraws, frame: pd.DataFrame, people: FollowUp) -> pd.DataFrame:
    """The ``people``'s covariates in ``frame``, with their u and a ``WEIGHT`` for averages.

    Whoever enters late stands also for their like who had an event before they could be seen. So
    their weight is divided by S(entry), their fitted chance of being event-free at entry.
    """
    grid = hazards.table.grid
    u = None
    if grid.u is not None:
        u = xr.DataArray(np.minimum(people.u, grid.u.high), dims="row")
        frame = frame.assign(**{hazards.table.names["u"]: u.values})
    weight = people.weight
    if (people.entry > grid.s.low).any():
        request = AtPoints.of(
            hazards.for_estimates(),
            "survival",
            u=u,
            s=xr.DataArray(people.entry, dims="row"),
            covariates=frame if hazards.formulas else None,
        )
        survival_to_entry = queries.summarize(request)["estimate"].values
        weight = weight / np.maximum(survival_to_entry, MIN_SURVIVAL)
    return frame.assign(**{WEIGHT: weight})
