"""The numbers of people that stand beside an estimate for several states, or under its figure."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..._display import amount
from ..._errors import DataError
from ..._types import Spec
from ...data import selection
from ...data.lexis import LexisData
from ...hazard.model import HazardModel
from ...io.columns import Label, labelled, listing, plain
from ...records.rows import ROUNDING
from ...reports.headcounts import Headcounts, set_columns
from ..building.cohort import Cohort

# The headings of the counts.
PEOPLE = "People"
EVER = "People ever in the state"
ENTRIES = "Entries into the state"
AT_RISK = "At risk"


class StateCounts:
    """As ``Headcounts``. Those at risk in a state are under observation there just before s.

    The arrays by state count everyone, or only the people whose rows a mask ``among`` marks.
    """

    # Someone who enters a state as their follow-up ends has been in it, but adds nothing to a fit.
    people_heading = "People with time in the state"

    def __init__(
        self, cohort: Cohort, models: Mapping[Label, HazardModel], weighted: bool = False
    ) -> None:
        self._cohort = cohort
        self._models = models
        self._is_weighted = weighted
        self._histories = cohort.histories
        self._person = np.cumsum(~cohort.histories.continues) - 1
        self._weight = cohort.people_seen
        if weighted and cohort.columns.weight_unit is not None:
            self._weight = cohort.histories.rows.weight * cohort.columns.weight_unit
        self.states = cohort.histories.states
        self.people = float(self._weight[cohort.first_rows].sum())

    @property
    def weighted(self) -> "StateCounts | None":
        """With sampling weights, the same counts as the totals that those people stand for."""
        if self._is_weighted or self._cohort.columns.weight_unit is None:
            return None
        return StateCounts(self._cohort, self._models, weighted=True)

    def people_in(self, result: xr.Dataset) -> float:
        return self.people

    def in_words(self) -> str:
        """The number of people, and how many they stand for."""
        words = amount(self.people)
        if (weighted := self.weighted) is not None:
            return f"{words}, who stand for {amount(weighted.people)} by their sampling weights"
        return words

    def first_seen(self, among: np.ndarray | bool = True) -> np.ndarray:
        """The people (state,) whose first row is in each state."""
        first = self._cohort.first_rows
        weight = self._weight * among
        return np.bincount(self._histories.state[first], weight[first], len(self.states))

    def moves(self, among: np.ndarray | bool = True) -> np.ndarray:
        """The moves (from, to), of which one person may make several alike."""
        return self._histories.changed(weight=self._weight * among).moves()

    def ever_in(self, among: np.ndarray | bool = True) -> np.ndarray:
        """The people (state,) who were ever in each state. Each counts once there."""
        first = self._cohort.first_rows
        has_been = np.zeros((len(first), len(self.states)), dtype=bool)
        has_been[self._person, self._histories.state] = True
        has_been[self._person, self._histories.state_at_exit] = True
        return (self._weight * among)[first] @ has_been

    def at_risk(self, times: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """The people (state, time) with entry < time <= exit, or who are there from the start."""
        histories = self._histories
        rows = histories.rows
        start = self._cohort.start
        is_there_at_start = ~histories.continues & (rows.entry == start)
        before_start = np.nextafter(start * (1 - ROUNDING), -np.inf)
        entry = np.where(is_there_at_start, before_start, rows.entry)
        just_before = times * (1 - ROUNDING)

        numbers = np.zeros((len(self.states), len(times)))
        for state in np.flatnonzero(histories.moves().any(axis=1)):
            is_counted = (histories.state == state) & among
            weight = self._weight[is_counted]
            have_entered = _weight_below(entry[is_counted], weight, just_before)
            have_left = _weight_below(rows.exit[is_counted], weight, just_before)
            numbers[state] = np.maximum(have_entered - have_left, 0)
        return numbers

    def beside(self, result: xr.Dataset) -> dict[str, xr.DataArray]:
        """By name, each count over those coordinates of the ``result`` on which it depends."""
        state = self._positions_of_states(result)
        members, set_number = self._sets(result)

        def labelled_as_result(by_set: list[np.ndarray], *places: xr.Variable) -> xr.DataArray:
            return xr.DataArray(np.array(by_set))[(set_number, *places)]

        counts = {}
        if self._has_second_entries() or result.attrs.get("quantity") == "mean_entries":
            entries = [self.moves(among).sum(axis=0) for among in members]
            counts[ENTRIES] = labelled_as_result(entries, state)
        counts[EVER] = labelled_as_result([self.ever_in(among) for among in members], state)
        counts[PEOPLE] = labelled_as_result([self.first_seen(among).sum() for among in members])
        if "s" in result.coords:
            s = result["s"]
            time = xr.Variable(s.dims, np.arange(s.size).reshape(s.shape))
            at_risk = [self.at_risk(s.values.ravel(), among) for among in members]
            counts[AT_RISK] = labelled_as_result(at_risk, state, time)
        return counts

    def by_level(self, name: str, places: list[dict[str, Hashable]], attrs: Spec) -> list[float]:
        """Among the rows of each place's state. There are no events of a cause that it lacks."""
        if not {plain(place.get("state")) for place in places} <= {*self._models}:
            raise DataError(f"The coefficients must be by these states: {listing(self._models)}.")
        totals = [0.0] * len(places)
        for state, model in self._models.items():
            causes = model.data.causes
            counts = Headcounts(model.data, person_of_rows(self._cohort, model.data))
            if self._is_weighted:
                counts = counts.weighted or counts
            for position, place in enumerate(places):
                if place["state"] == state and place.get("cause", causes[0]) in causes:
                    (totals[position],) = counts.by_level(name, [place], model._formulas.attrs)
        return totals

    def _has_second_entries(self) -> bool:
        """Whether anyone returns to a state, or repeats it."""
        stays = self.first_seen() + self.moves().sum(axis=0)
        return not np.allclose(stays, self.ever_in())

    def _positions_of_states(self, result: xr.Dataset) -> xr.Variable:
        """The position of each of the result's states among the model's."""
        asked = result.coords.get("state", xr.DataArray(None))
        labels = [plain(label) for label in asked.values.flat]
        if not {*labels} <= {*self.states}:
            raise DataError(f"The estimate must have this model's states, {listing(self.states)}.")
        positions = [self.states.index(label) for label in labels]
        return xr.Variable(asked.dims, np.reshape(positions, asked.shape))

    def _sets(self, result: xr.Dataset) -> tuple[list[np.ndarray], xr.Variable]:
        """The rows of each of the result's sets of people, and those sets' numbers along its dims.

        A person is in the set whose values they started with.
        """
        everyone = np.ones(len(self._person), dtype=bool)
        names = self._columns_of_sets(result)
        if not names:
            return [everyone], xr.Variable((), 0)
        first_rows = self._cohort.rows(self._cohort.first_rows, exact_ages=False)
        first_rows = first_rows.rename(columns=str)
        grids = xr.broadcast(*(result[name] for name in names))
        members = [everyone] * grids[0].size
        for name, grid in zip(names, grids, strict=True):
            codes, labels = labelled(first_rows, name, "by", len(first_rows))
            for number, value in enumerate(grid.values.flat):
                is_wanted = [plain(label) == plain(value) for label in labels]
                has_value = np.array([*is_wanted, False])[codes]  # a blank has the code -1
                members[number] = members[number] & has_value[self._person]
        numbers = np.arange(len(members)).reshape(grids[0].shape)
        return members, xr.Variable(grids[0].dims, numbers)

    def _columns_of_sets(self, result: xr.Dataset) -> list[str]:
        """The columns of ``standardize(by=)``, or those that make Aalen-Johansen's groups."""
        if "group" not in result.coords:
            return set_columns(result)
        columns = [str(name) for name in self._cohort.frame.columns if name != "state"]
        dims = result["group"].dims
        names = [name for name in columns if name in result.coords and result[name].dims == dims]
        if not names:
            raise DataError("The model's rows lack the columns that make these groups.")
        return names


def person_of_rows(cohort: Cohort, data: LexisData) -> np.ndarray:
    """Whose each row of one set's ``data`` is, by numbers that are the same in every set.

    The data themselves take each stay for a person.
    """
    source = selection.require_records(data._source, "Counting people")
    if cohort.columns.design is None and source.columns.design is not None:
        return source.columns.design.cluster  # where a frequency of 3 has become three people
    ids = pd.Index(cohort.frame[cohort.columns.id].unique())
    return ids.get_indexer(pd.Index(source.frame[cohort.columns.id]))


def _weight_below(values: np.ndarray, weight: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each of the ``limits``, the total ``weight`` of the ``values`` that are below it."""
    order = np.argsort(values)
    running_total = np.append(0, np.cumsum(weight[order]))
    return running_total[np.searchsorted(values[order], limits)]
