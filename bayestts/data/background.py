"""The general population's mortality on the grid: its rate at each death, and expected deaths."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from .._errors import DataError
from .._numbers import batches
from .._saved_names import restored, saved_fields
from ..lifetables.life_table import LifeTable
from ..lifetables.matching import Matching
from ..likelihoods.risk_sets import EventCounts
from ..records.rows import Columns, Records, exit_rates, paths_of
from .binning import CHUNK, Binner, Placed

# Each death's group, its cell of the flat grid, its weight, and the background rate.
DEATH = np.dtype([("group", np.intp), ("cell", np.intp), ("weight", float), ("rate", float)])


@dataclass(frozen=True)
class Background:
    """``expected`` (group, u, s) and ``fine_expected`` are the deaths that the background explains.

    They are exact with a life table (``matching``), and otherwise estimated from the rates in
    ``column``. ``deaths`` are needed only for fitting, and are not saved.
    """

    matching: Matching | None
    column: str | None
    expected: np.ndarray
    fine_expected: np.ndarray
    deaths: np.ndarray = field(default_factory=lambda: np.empty(0, DEATH))

    def __str__(self) -> str:
        if self.matching is None:
            return f"the rates in {self.column!r}"
        return f"life table of {self.matching.table}"

    def cases(self, group: int) -> EventCounts:
        """A group's deaths, for a model without covariates."""
        if not len(self.deaths):
            raise DataError(
                "A saved fit does not keep each death's background rate, so its data cannot be "
                "fitted again. Use bt.prepare on the records."
            )
        own = self.deaths[self.deaths["group"] == group]
        cell, weight, rate = (own[name].copy() for name in ("cell", "weight", "rate"))
        return EventCounts(cell, weight, 0 * cell, background=rate)

    def of_groups(self, rows: list[int]) -> Self:
        position = np.full(len(self.expected), -1)
        position[rows] = np.arange(len(rows))
        deaths = self.deaths[position[self.deaths["group"]] >= 0]
        deaths["group"] = position[deaths["group"]]
        expected, fine = self.expected[rows], self.fine_expected[rows]
        return replace(self, expected=expected, fine_expected=fine, deaths=deaths)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        spec: dict[str, Any] = {"column": self.column, "life_table": None}
        arrays: dict[str, Any] = {
            "expected": (("group", "u", "s"), self.expected),
            "fine_expected": (("group", "u", "fine_s"), self.fine_expected),
        }
        if not self.expected.size:
            arrays = {}
        if self.matching is not None:
            spec["life_table"], arrays["life_table"] = self.matching.table.to_stored()
            spec["matching"] = {
                k: x for k, x in saved_fields(self.matching).items() if k != "table"
            }
        return spec, arrays

    @classmethod
    def from_stored(cls, spec: dict[str, Any], arrays: xr.Dataset) -> Self:
        matching = None
        if spec["life_table"] is not None:
            table = LifeTable.from_stored(spec["life_table"], arrays["life_table"])
            matching = restored("Matching", spec["matching"] | {"table": table})
        nothing = np.empty((arrays.sizes["group"], 0))
        expected = [
            arrays[x].values if x in arrays else nothing for x in ("expected", "fine_expected")
        ]
        return cls(matching, spec["column"], *expected)


@dataclass(frozen=True)
class BackgroundTally:
    """Sums that add up over partitions. ``sums`` are two arrays (group, u, s), on ``edges``.

    With a life table they are the steps in the rates within each bin, and those steps times the
    rest of the bin. Without one they are the people who leave in each bin, and their rates.
    """

    edges: np.ndarray
    sums: np.ndarray
    deaths: list[np.ndarray]
    notes: Counter[Any]

    def __add__(self, other: Self) -> "BackgroundTally":
        notes = self.notes + other.notes
        return BackgroundTally(
            self.edges, self.sums + other.sums, self.deaths + other.deaths, notes
        )

    @classmethod
    def of(cls, binner: Binner, columns: Columns, *parts: Records) -> Self:
        bins = binner.grid.s
        edges = np.union1d(bins.edges, (binner.fine or bins).edges)
        sums = np.zeros((2, len(binner.groups), binner.grid.shape[0], len(edges) - 1))
        tally = cls(edges, sums, [], Counter())
        for records in parts:
            for rows in batches(len(records.s), CHUNK):
                some = records.take(rows)
                placed = binner.place(replace(some, position=np.arange(len(some.s))))[0]
                tally._add(binner, columns, some.take(placed.position), placed)
        return tally

    def _add(self, binner: Binner, columns: Columns, records: Records, placed: Placed) -> None:
        bins, died, rates = binner.grid.s, placed.cause >= 0, exit_rates(columns, records)
        assert rates is not None
        fields = placed.group, placed.row * bins.count + placed.exit_bin, placed.weight, rates
        self.deaths.append(np.rec.fromarrays([x[died] for x in fields], dtype=DEATH))

        first, second = self.sums.reshape(2, -1)
        line = (placed.group * self.sums.shape[2] + placed.row) * self.sums.shape[3]
        entry, exit = bins.at(placed.entry), bins.at(placed.exit)
        if columns.matching is None:
            cell = line + np.searchsorted(self.edges[1:-1], exit)
            np.add.at(first, cell, placed.weight * (placed.exit > placed.entry))
            np.add.at(second, cell, placed.weight * (placed.exit > placed.entry) * rates)
            return
        paths = paths_of(columns.matching, records)
        self.notes.update(columns.matching.counts(paths, entry, exit))
        locate = _locator(self.edges)
        for person, s, step in columns.matching.table.changes(paths, entry, exit):
            bin, step = locate(s), step * placed.weight[person]
            cell = line[person] + bin
            np.add.at(first, cell, step)
            np.add.at(second, cell, step * (self.edges[1:][bin] - s))

    def expected(self, exact: bool, edges: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The expected deaths in the bins between some of the edges, which have ``exposure``."""
        first, second = self.sums
        if exact:
            deaths = (np.cumsum(first, axis=-1) - first) * np.diff(self.edges) + second
            return np.maximum(self._within(deaths, edges), 0) * (exposure > 0)
        # The mean rate of those who leave in a bin, or else of the next who do.
        people, rates = self._within(first, edges), self._within(second, edges)
        last = people.shape[-1] - 1
        source = np.where(people > 0, np.arange(last + 1), last)[..., ::-1]
        source = np.minimum.accumulate(source, axis=-1)[..., ::-1]
        return exposure * np.take_along_axis(rates / np.maximum(people, 1e-300), source, -1)

    def _within(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.searchsorted(self.edges, edges[:-1]), axis=-1)


def _locator(edges: np.ndarray, size: int = 4096) -> Callable[[np.ndarray], np.ndarray]:
    """Finds the bins of times in a table, and searches only for the few that lie near an edge."""
    inner, scale = edges[1:-1], size / edges[-1]
    table, ends = np.searchsorted(inner, np.arange(size + 1) / scale), np.append(inner, np.inf)

    def locate(s: np.ndarray) -> np.ndarray:
        bin = table.take((s * scale).astype(np.intp))
        beyond = np.flatnonzero(s > ends.take(bin))
        bin[beyond] = np.searchsorted(inner, s[beyond])
        return bin

    return locate
