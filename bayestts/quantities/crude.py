"""The life table's part in the crude quantities.

A fit with a life table describes an excess hazard, over the background mortality of the table.
*Net* quantities count the excess alone, and *crude* ones count both. So these need each person's
way through the life table, which this module reads from a frame. ``crude_integrals`` has the rest.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from .._quantities import CRUDE
from .._types import ColumnName
from ..io.columns import numbers, rows_at_fault
from ..io.names import name_key
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from ..results.hazard_draws import HazardDraws

# The layers of a crude quantity that is by cause.
CAUSES = ("excess", "background")
# An open group's lowest age, once it has been taken as a completed age, is this many years higher.
HALF_A_YEAR = 0.5
# Reading a frame's strata needs a calendar year in it, but which one does not matter.
ANY_YEAR = 2000


class LifeTableColumns(NamedTuple):
    """What the life table needs of each setting, beside its u.

    For a crude quantity these are the last columns of the settings' matrix, so that they go
    wherever its rows go. ``stands_for_open_group`` is 1 where the frame's age is the middle of the
    first year of an open group, such as 90.5 for 90+.
    """

    stands_for_open_group: np.ndarray
    stratum: np.ndarray
    year: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        """Take them from a matrix that ``with_life_table`` made."""
        return cls(*x[:, -len(cls._fields) :].T)


def life_table_of(hazards: HazardDraws, quantity: str = "That") -> Matching:
    """Return the fit's life table, or refuse the ``quantity`` that needs one."""
    background = hazards.table.background
    if background is None or background.matching is None:
        raise DataError(
            f"{quantity} needs each person's whole path through a life table. Give life_table= "
            "and year= to prepare."
        )
    return background.matching


def is_read_for_life_table(hazards: HazardDraws, quantity: str | None, name: ColumnName) -> bool:
    """Whether the quantity reads this column, as the calendar year or as a stratum."""
    if quantity not in CRUDE:
        return False
    matching = life_table_of(hazards)
    return name == matching.year or name_key(name) in map(name_key, matching.table.columns)


def with_life_table(
    hazards: HazardDraws, quantity: str, frame: pd.DataFrame | None, x: np.ndarray | None
) -> np.ndarray:
    """Return the frame's covariates ``x``, if it has any, followed by its ``LifeTableColumns``."""
    matching = life_table_of(hazards, quantity)
    if frame is None or matching.year not in frame.columns:
        raise DataError(
            f"{quantity} depends on the life table, so it needs a value of {matching.year!r}, and "
            "of any strata. Give them as columns of the frame, or in covariates=."
        )
    # The first group stands in for all. ``Mortality`` later gives each group its own strata.
    stratum, year, gaps = matching.read(_with_strata_of_group(hazards, 0, frame))
    for name, is_missing in gaps:
        if is_missing.any():
            raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, is_missing)}.")

    age_name = hazards.table.names["u"]
    open_group = matching.table.open_group
    if open_group and age_name in frame.columns:
        stands_for_open_group = numbers(frame, age_name, "u") == open_group[0] + HALF_A_YEAR
    else:
        stands_for_open_group = np.zeros(len(frame))
    columns = LifeTableColumns(stands_for_open_group, stratum, year)
    return np.column_stack(columns if x is None else [x, *columns])


def _with_strata_of_group(hazards: HazardDraws, group: int, frame: pd.DataFrame) -> pd.DataFrame:
    """Give every row the group's own value of each by= column that is a stratum of the life table.

    For example, whoever is given the men's excess hazard is also given men's background mortality.
    """
    groups = hazards.table.groups
    strata = [name_key(name) for name in life_table_of(hazards).table.columns]
    values = dict(zip(map(name_key, groups.columns), groups.keys[group], strict=True))
    fixed = {name: value for name, value in values.items() if name in strata}
    if not fixed:
        return frame
    replaced = [name for name in frame.columns if name_key(name) in fixed]
    return frame.drop(columns=replaced).assign(**fixed)


class Mortality:
    """The life table as one group's people meet it."""

    def __init__(self, hazards: HazardDraws, group: int) -> None:
        self._matching = life_table_of(hazards)
        table = self._matching.table
        strata = pd.DataFrame(table.keys, columns=table.columns, dtype=object)
        strata = _with_strata_of_group(hazards, group, strata)
        # For each stratum of the table, the one that its people have when they are in this group.
        self._stratum_in_group, _, _ = self._matching.read(
            strata.assign(**{self._matching.year: ANY_YEAR})
        )

    def paths(self, u: np.ndarray, x: np.ndarray) -> Paths:
        """Return the ways through the table at the ages ``u``, for rows of ``with_life_table``.

        Only an open group's lowest age stands for the whole group. Any other is taken as exact.
        """
        columns = LifeTableColumns.of(x)
        open_group = self._matching.table.open_group
        if open_group:
            lowest = open_group[0]
            is_whole_group = (columns.stands_for_open_group > 0) & (u == lowest + HALF_A_YEAR)
            u = np.where(is_whole_group, lowest, u)
        stratum = self._stratum_in_group[columns.stratum.astype(np.intp)]
        return self._matching.paths(stratum, u, columns.year, known=True)

    def survival(self, paths: Paths, s: np.ndarray) -> np.ndarray:
        """Return the expected survival (person, s) from the first of the times ``s``."""
        as_column = Paths(paths.stratum[:, None], paths.age[:, None], paths.year[:, None])
        cumulative_hazard = self._matching.table.cumulative(as_column, s)
        return np.exp(cumulative_hazard[:, :1] - cumulative_hazard)
