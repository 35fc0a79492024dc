"""The numbers of people, of events and of those at risk that stand beside an estimate."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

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

# Times are read back from the bins, so two that differ by less than this share are one.
SAME_TIME = 1e-9


class Headcounts:
    """The people who count in some data, within its ranges. Weights are frequencies."""

    def __init__(self, data: Any) -> None:
        if not isinstance(data, LexisData):
            raise DataError(f"data must come from bt.prepare, not be a {type(data).__name__}.")
        self._table = data._table
        source = selection.require_records(data._source, "Counting people")
        self._people = source.follow_up(self._table, join=False)
        self._frame = source.frame.iloc[self._people.position]
        self._at_first = cache(self._labels_at_first)

    @property
    def people(self) -> float:
        return self._total("People", self._of({}), {})

    def _of(self, place: Mapping[str, Any], sets: Sequence[str] = ()) -> np.ndarray:
        """Which rows are in the ``place``'s group, if it has one, and in any ``sets``."""
        known = {"group": self._table.groups.labels, "cause": self._table.causes}
        for name in known.keys() & place.keys():
            if plain(place[name]) not in known[name]:
                raise DataError(
                    f"data has no {name} {plain(place[name])!r}, only {listing(known[name])}. Give "
                    "the data that the estimate came from, with the same by=."
                )
        rows = np.ones(len(self._people), dtype=bool)
        if "group" in place:
            rows = self._people.group == self._table.groups.labels.index(plain(place["group"]))
        for name in sets:
            codes, labels = self._at_first(name)
            rows &= np.array([*(x == plain(place[name]) for x in labels), False])[codes]
        return rows

    def _labels_at_first(self, name: str) -> tuple[np.ndarray, list[Label]]:
        """A column's labels, and each row's code of that which its person started with."""
        known = {str(x): x for x in self._frame.columns}
        codes, labels = labelled(self._frame, known.get(name, name), "by", len(self._frame))
        first, person = self._people.first_rows()
        return codes[first][person], [*map(plain, labels)]

    def _total(self, name: str, rows: np.ndarray, place: Mapping[str, Any]) -> float:
        own = self._people.take(rows)
        if name == "People":
            counted = ~pd.Index(own.person).duplicated()
        elif name == "At risk":
            s = float(place["s"])
            entered = own.entry < s * (1 - SAME_TIME)
            entered |= (own.entry == self._table.grid.s.low) & (own.entry == s)
            counted = entered & (own.left >= s * (1 - SAME_TIME))
        elif "cause" in place:
            counted = own.cause == own.causes.index(plain(place["cause"]))
        else:
            counted = own.cause >= 0
        return float(own.weight[counted].sum())

    def beside(self, result: xr.Dataset) -> dict[str, xr.DataArray]:
        """The counts over those of the result's group, sets, cause and s on which they depend."""
        sets, found = [x for x in as_list(result.attrs.get("by")) if x in result.coords], {}
        # Nobody's death is known to be from the excess or from the background.
        crude = result.attrs.get("quantity") in CRUDE
        depends: dict[str, tuple[str, ...]] = {"Deaths": ()} if crude else {"Events": ("cause",)}
        depends |= {"People": (), "At risk": ("s",)}
        for name, wanted in depends.items():
            own = [x for x in ("group", *sets, *wanted) if x in result.coords]
            if "s" in wanted and "s" not in own:
                continue
            arrays = xr.broadcast(*(result[x] for x in own)) or (xr.DataArray(0),)
            keys = list(zip(*(x.values.flat for x in arrays), strict=True))
            places = {key: dict(zip(own, key, strict=False)) for key in keys}
            totals = {k: self._total(name, self._of(x, sets), x) for k, x in places.items()}
            values = np.reshape([totals[key] for key in keys], arrays[0].shape)
            found[name] = xr.DataArray(values, dims=arrays[0].dims)
        return found

    def by_level(
        self, name: str, places: list[dict[str, Any]], attrs: Mapping[Any, Any]
    ) -> list[float]:
        """``name`` for each row of coefficients, among those who have all the covariates."""
        complete = np.ones(len(self._people), dtype=bool)
        for column in attrs.get("columns", ()):
            complete &= ~levels.gaps(self._frame, column)
        found, members = [], {}
        for place in places:
            rows, factor = complete & self._of(place), place["term"]
            if place["level"] is not None:
                if factor not in members:
                    members[factor] = self._levels(factor, complete)
                rows &= members[factor] == str(place["level"])
            found.append(self._total(name, rows, place))
        return found

    def _levels(self, factor: str, complete: np.ndarray) -> np.ndarray:
        """Each row's level of a factor of the formula, as text."""
        formula = f"`{factor}`" if factor in self._frame.columns else factor
        design, x = Design.learn(formula, self._frame[complete])
        (own,) = design.factors().values()
        found = np.full(len(complete), None)
        codes = (x @ np.arange(1, x.shape[1] + 1)).astype(np.intp)
        found[complete] = np.array([*map(str, own["levels"])], dtype=object)[codes]
        return found
