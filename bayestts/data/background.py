"""The general population's mortality on the grid: its rate at each death, and expected deaths."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from .._errors import DataError
from .._saved_names import restored, saved_fields
from ..lifetables.life_table import LifeTable
from ..lifetables.matching import Matching
from ..likelihoods.risk_sets import EventCounts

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
