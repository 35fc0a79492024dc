"""The numbers of people, of events and of those at risk that stand beside an estimate.

They are counted in the records, as the bins do not say how many people they hold.
"""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list
from .._errors import DataError
from .._quantities import CRUDE
from ..data import selection
from ..data.lexis import LexisData
from ..formulas import levels
from ..formulas.design import Design
from ..io.columns import Label, labelled, listing, plain
from ..records.follow_up import FollowUp

# Times are read back from the bins, so two that differ by less than this share are one.
SAME_TIME = 1e-9

# Where a number stands in a table: its value of each coordinate, such as the group, cause or s.
Place = Mapping[str, Any]


class CountsOfPeople(Protocol):
    """What a table asks of its data. ``Headcounts`` documents each member."""

    people_heading: str

    def people_in(self, result: xr.Dataset) -> float: ...

    @property
    def weighted(self) -> "CountsOfPeople | None": ...

    def beside(self, result: xr.Dataset) -> dict[str, xr.DataArray]: ...

    def by_level(
        self, name: str, places: list[dict[str, Hashable]], attrs: Mapping[str, Any]
    ) -> list[float]: ...


@runtime_checkable
class CountsItsPeople(Protocol):
    """A model of several states, which has its own way to count people."""

    def _headcounts(self) -> CountsOfPeople: ...


def counts_of(data: LexisData | CountsItsPeople) -> CountsOfPeople:
    return data._headcounts() if isinstance(data, CountsItsPeople) else Headcounts(data)


def with_weighted(counts: CountsOfPeople) -> dict[str, CountsOfPeople]:
    """The ``counts``, and any weighted totals that go with them, by what their headings end in."""
    weighted = counts.weighted
    return {"": counts} if weighted is None else {"": counts, ", weighted": weighted}


def set_columns(result: xr.Dataset) -> list[str]:
    """The columns of ``standardize(by=)`` that the result has, whose values make sets of people."""
    return [name for name in as_list(result.attrs.get("by")) if name in result.coords]


class Headcounts:
    """The people who count in some data, within its ranges.

    Frequency weights count, but sampling weights do so only in the ``weighted`` totals.
    ``person`` says whose each row of the data's frame is, if the data do not know that themselves.
    """

    # What a table of coefficients calls the people whom it counts.
    people_heading = "People"

    def __init__(self, data: object, person: np.ndarray | None = None) -> None:
        if not isinstance(data, LexisData):
            raise DataError(f"data must come from bt.prepare, not be a {type(data).__name__}.")
        self._table = data._table
        source = selection.require_records(data._source, "Counting people")
        rows = source.follow_up(self._table, join=False, whole_steps=False)
        if person is not None:
            rows = replace(rows, person=person[rows.position])
        unit = source.columns.weight_unit
        self._rows = rows if unit is None else replace(rows, weight=np.ones(len(rows)))
        self._weighted_rows = None if unit is None else replace(rows, weight=rows.weight * unit)
        self._frame = source.frame.iloc[self._rows.position]
        self._first_values = cache(self._read_first_values)

    def people_in(self, result: xr.Dataset) -> float:
        """The number of people in all groups who are counted beside the ``result``."""
        return self._count("People", self._is_complete(result.attrs), {})

    @property
    def weighted(self) -> "Headcounts | None":
        """With sampling weights, the same counts as the totals that those people stand for."""
        if self._weighted_rows is None:
            return None
        totals = copy(self)
        totals._rows = self._weighted_rows
        totals._weighted_rows = None
        return totals

    def beside(self, result: xr.Dataset) -> dict[str, xr.DataArray]:
        """By name, each count over those coordinates of the ``result`` on which it depends."""
        sets = set_columns(result)
        grouped_by = as_list(result.attrs.get("grouped_by"))
        are_own_groups = tuple(grouped_by) == self._table.groups.columns
        if grouped_by and not are_own_groups and {*grouped_by} <= {*result.coords}:
            # A nonparametric estimate's groups are only sets of people, which any data have.
            sets = grouped_by
            result = result.drop_vars("group", errors="ignore")
        counts = {}
        if result.attrs.get("quantity") in CRUDE:
            # Nobody's death is known to be from the excess or from the background.
            counts["Deaths"] = self._count_over("Deaths", result, sets)
        else:
            counts["Events"] = self._count_over("Events", result, sets, "cause")
        counts["People"] = self._count_over("People", result, sets)
        if "s" in result.coords:
            counts["At risk"] = self._count_over("At risk", result, sets, "s")
        return counts

    def by_level(
        self, name: str, places: list[dict[str, Hashable]], attrs: Mapping[str, Any]
    ) -> list[float]:
        """The count called ``name`` for each row of a table of coefficients.

        A row's place has its "term", and the "level" if that is a factor or a condition.
        """
        is_complete = self._is_complete(attrs)
        levels_by_factor = {}
        counts = []
        for place in places:
            is_counted = is_complete & self._is_in(place)
            if place["level"] is not None:
                factor = str(place["term"])
                if factor not in levels_by_factor:
                    levels_by_factor[factor] = self._levels(factor, is_complete)
                is_counted &= levels_by_factor[factor] == str(place["level"])
            counts.append(self._count(name, is_counted, place))
        return counts

    def _is_complete(self, attrs: Mapping[str, Any]) -> np.ndarray:
        """The rows that a fit keeps: those with all the "columns" that its result's attrs list."""
        is_complete = np.ones(len(self._rows), dtype=bool)
        for column in as_list(attrs.get("columns")):
            if column in self._frame.columns:
                is_complete &= ~levels.gaps(self._frame, column)
        return is_complete

    def _count_over(
        self, name: str, result: xr.Dataset, sets: list[str], *also_by: str
    ) -> xr.DataArray:
        """One count for each of the result's groups and sets, and of its values of ``also_by``."""
        coordinates = [key for key in ("group", *sets, *also_by) if key in result.coords]
        is_complete = self._is_complete(result.attrs)
        if not coordinates:
            return xr.DataArray(self._count(name, is_complete, {}))
        grids = xr.broadcast(*(result[key] for key in coordinates))
        combinations = list(zip(*(grid.values.flat for grid in grids), strict=True))
        totals = {}
        for combination in dict.fromkeys(combinations):
            place = dict(zip(coordinates, combination, strict=True))
            totals[combination] = self._count(name, is_complete & self._is_in(place, sets), place)
        values = np.reshape([totals[combination] for combination in combinations], grids[0].shape)
        return xr.DataArray(values, dims=grids[0].dims)

    def _is_in(self, place: Place, sets: Sequence[str] = ()) -> np.ndarray:
        """Which rows are in the ``place``'s group, if it has one, and in its ``sets``."""
        known = {"group": self._table.groups.labels, "cause": self._table.causes}
        for name in known.keys() & place.keys():
            if plain(place[name]) not in known[name]:
                raise DataError(
                    f"data has no {name} {plain(place[name])!r}, only {listing(known[name])}. Give "
                    "the data that the estimate came from, with the same by=."
                )
        is_in = np.ones(len(self._rows), dtype=bool)
        if "group" in place:
            is_in = self._rows.group == self._table.groups.labels.index(plain(place["group"]))
        for name in sets:
            codes, labels = self._first_values(name)
            is_wanted = [label == plain(place[name]) for label in labels]
            is_in &= np.array([*is_wanted, False])[codes]  # a missing value has the code -1
        return is_in

    def _read_first_values(self, name: str) -> tuple[np.ndarray, list[Label]]:
        """For each row, the code of the value that its person started with; and the labels.

        So someone whose value changes during follow-up stays in one set.
        """
        columns_by_text = {str(column): column for column in self._frame.columns}
        column = columns_by_text.get(name, name)
        codes, labels = labelled(self._frame, column, "by", len(self._frame))
        first_row, person = self._rows.first_rows()
        return codes[first_row][person], list(map(plain, labels))

    def _count(self, name: str, is_counted: np.ndarray, place: Place) -> float:
        """Among some rows: the "People", those "At risk" at the place's s, or else the events of
        its cause, or of any if it has none.
        """
        rows = self._rows.take(is_counted)
        if name == "People":
            counted = ~pd.Index(rows.person).duplicated()
        elif name == "At risk":
            counted = self._is_at_risk(rows, float(place["s"]))
        elif "cause" in place:
            counted = rows.cause == rows.causes.index(plain(place["cause"]))
        else:
            counted = rows.cause >= 0
        return float(rows.weight[counted].sum())

    def _is_at_risk(self, rows: FollowUp, s: float) -> np.ndarray:
        """Those with entry < s <= exit, and at the start of the bins also those who enter then."""
        just_before = s * (1 - SAME_TIME)
        has_entered = rows.entry < just_before
        has_entered |= (rows.entry == self._table.grid.s.low) & (rows.entry == s)
        return has_entered & (rows.left >= just_before)

    def _levels(self, factor: str, is_complete: np.ndarray) -> np.ndarray:
        """Each complete row's level of a factor of the formula, as text; None for the others."""
        formula = f"`{factor}`" if factor in self._frame.columns else factor
        design, dummies = Design.learn(formula, self._frame[is_complete])
        (coding,) = (design.factors() | design.conditions()).values()
        # The reference has no dummy, and so gets the code 0.
        codes = (dummies @ np.arange(1, dummies.shape[1] + 1)).astype(np.intp)
        row_levels = np.full(len(is_complete), None)
        row_levels[is_complete] = np.array(list(map(str, coding["levels"])), dtype=object)[codes]
        return row_levels
