"""The general population's mortality on the grid: its rate at each death, and expected deaths.

In a model of the excess hazard, a patient's hazard of death is the *background* rate of the
general population plus the excess that is fitted. ``excess`` makes a ``Background`` from the tally.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xarray as xr

from .._errors import DataError
from .._saved_names import restored, saved_fields
from .._types import Spec
from ..lifetables.life_table import LifeTable
from ..lifetables.matching import Matching
from ..likelihoods.risk_sets import EventCounts

# Each death's group, its cell of the flat grid, its weight, and the background rate.
DEATH = np.dtype([("group", np.intp), ("cell", np.intp), ("weight", float), ("rate", float)])


@dataclass(frozen=True)
class Background:
    """What the background explains of the deaths.

    Attributes
    ----------
    matching, column
        Where the rates came from: a life table, or else the records' column of rates at exit.
    expected, fine_expected
        The expected deaths (group, u, s), on the grid and on the finer bins of the checks. They
        are exact with a life table, and estimated with a column. A fit that was saved without its
        data has them empty.
    deaths
        An array of ``DEATH``. It is needed only for fitting, and is not saved.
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
        """A group's deaths with their background rates, for a model without covariates."""
        if not len(self.deaths):
            raise DataError(
                "A saved fit does not keep each death's background rate, so its data cannot be "
                "fitted again. Use bt.prepare on the records."
            )
        in_group = self.deaths["group"] == group
        cell = self.deaths["cell"][in_group]
        return EventCounts(
            cell=cell,
            weight=self.deaths["weight"][in_group],
            pattern=np.zeros_like(cell),
            background=self.deaths["rate"][in_group],
        )

    def of_groups(self, rows: list[int]) -> Self:
        """Only the groups at these positions, which are numbered anew."""
        new_number = np.full(len(self.expected), -1)
        new_number[rows] = np.arange(len(rows))
        deaths = self.deaths[new_number[self.deaths["group"]] >= 0]
        deaths["group"] = new_number[deaths["group"]]
        return replace(
            self,
            expected=self.expected[rows],
            fine_expected=self.fine_expected[rows],
            deaths=deaths,
        )

    def to_stored(self) -> tuple[Spec, dict[str, xr.DataArray]]:
        """The description and the arrays to save."""
        spec: Spec = {"column": self.column, "life_table": None}
        arrays = {}
        if self.expected.size:
            arrays["expected"] = xr.DataArray(self.expected, dims=("group", "u", "s"))
            arrays["fine_expected"] = xr.DataArray(
                self.fine_expected, dims=("group", "u", "fine_s")
            )
        if self.matching is not None:
            spec["life_table"], arrays["life_table"] = self.matching.table.to_stored()
            spec["matching"] = saved_fields(self.matching)
            del spec["matching"]["table"]
        return spec, arrays

    @classmethod
    def from_stored(cls, spec: Spec, arrays: xr.Dataset) -> Self:
        """The reverse of ``to_stored``."""
        matching = None
        if spec["life_table"] is not None:
            table = LifeTable.from_stored(spec["life_table"], arrays["life_table"])
            matching = restored("Matching", spec["matching"] | {"table": table})

        def values_or_empty(name: str) -> np.ndarray:
            return arrays[name].values if name in arrays else np.empty((arrays.sizes["group"], 0))

        return cls(
            matching=matching,
            column=spec["column"],
            expected=values_or_empty("expected"),
            fine_expected=values_or_empty("fine_expected"),
        )
