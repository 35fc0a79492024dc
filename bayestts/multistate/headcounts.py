"""The numbers of people that stand beside an estimate for several states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import as_list
from .._display import amount
from .._errors import DataError
from ..hazard.model import HazardModel
from ..io.columns import Label, labelled, listing, plain
from ..records.rows import ROUNDING
from ..reports.headcounts import Headcounts
from .cohort import Cohort


class StateCounts:
    """As ``Headcounts``. Those at risk in a state are under observation there just before s."""

    def __init__(
        self, cohort: Cohort, models: Mapping[Label, HazardModel], weighted: bool = False
    ) -> None:
        self._cohort, self._models, self._histories = cohort, models, cohort.histories
        self._first = ~cohort.histories.continues
        self._is_weighted = weighted
        self._weight = cohort.histories.rows.weight
        if (unit := cohort.columns.weight_unit) is not None:
            self._weight = self._weight * unit if weighted else np.ones(len(self._weight))
        self.people = float(self._weight[self._first].sum())

    @property
    def weighted(self) -> "StateCounts | None":
        if self._is_weighted or self._cohort.columns.weight_unit is None:
            return None
        return StateCounts(self._cohort, self._models, weighted=True)

    def in_words(self) -> str:
        """The number of people, and how many they stand for."""
        words = amount(self.people)
        if (weighted := self.weighted) is not None:
            return f"{words}, who stand for {amount(weighted.people)} by their sampling weights"
        return words

    def _members(self, result: xr.Dataset, name: str) -> xr.DataArray:
        """Whether each row's person started with each of the result's values of that column."""
        frame = self._cohort.rows(np.flatnonzero(self._first), exact_ages=False).rename(columns=str)
        codes, labels = labelled(frame, name, "by", len(frame))
        own = np.array([*map(plain, labels), None], dtype=object)[codes[np.cumsum(self._first) - 1]]
        return _by_row(own) == result[name].variable.to_base_variable()

    def beside(self, result: xr.Dataset) -> dict[str, xr.DataArray]:
        rows, states = self._histories.rows, self._histories.states
        asked = result.coords.get("state", xr.DataArray(None))
        if not {*map(plain, asked.values.flat)} <= {*states}:
            raise DataError(f"The estimate must have this model's states, {listing(states)}.")
        places = [states.index(plain(x)) for x in asked.values.flat]
        state = xr.Variable(asked.dims, np.reshape(places, asked.shape))
        weight, first = _by_row(self._weight), _by_row(self._first)
        sets = [x for x in as_list(result.attrs.get("by")) if x in result.coords]
        if "group" in result.coords:  # of Aalen-Johansen's estimate, beside the by= columns
            known = [x for x in map(str, self._cohort.frame) if x in result.coords and x != "state"]
            if not (sets := [x for x in known if result[x].dims == result["group"].dims]):
                raise DataError("The model's rows lack the columns that make these groups.")
        for name in sets:
            weight = weight * self._members(result, name)
        entered = (_by_row(rows.cause) == state) | (first & (state == 0))
        counted = {"Entered": entered, "People": first}
        if "s" in result.coords:
            s = result["s"].variable.to_base_variable() * (1 - ROUNDING)
            began = (_by_row(rows.entry) < s) | _by_row(self._first & (rows.entry == 0))
            there = _by_row(self._histories.stays()[0]) == state
            counted["At risk"] = there & began & (_by_row(rows.exit) >= s)
        return {name: xr.dot(weight, x, dim="record") for name, x in counted.items()}

    def by_level(self, name: str, places: list[dict[str, Any]], attrs: Any) -> list[float]:
        """Among the rows of each place's state. There are no events of a cause that it lacks."""
        found = [0.0] * len(places)
        if not {plain(place.get("state")) for place in places} <= {*self._models}:
            raise DataError(f"The coefficients must be by these states: {listing(self._models)}.")
        for state, model in self._models.items():
            causes, counts = model.data.causes, Headcounts(model.data)
            if self._is_weighted:
                counts = counts.weighted or counts
            for k, place in enumerate(places):
                if place["state"] == state and place.get("cause", causes[0]) in causes:
                    (found[k],) = counts.by_level(name, [place], model._formulas.attrs)
        return found


def _by_row(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims="record")
