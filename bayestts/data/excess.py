"""Binned deaths set against their background, for a model of the excess hazard."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._errors import DataError
from .._numbers import midpoints_of
from ..io.columns import listing
from ..lifetables.expected_deaths import ExpectedDeaths
from ..lifetables.matching import Matching
from ..lifetables.national_rates import national_deaths
from ..lifetables.reading import OLDEST_AGE
from ..records.rows import Columns
from .background import DEATH, Background
from .binned import BinnedData
from .bins.grid import Grid
from .tally import BackgroundTally

# Without a life table, expected deaths are estimated in stretches of s with enough deaths.
STRETCHES, STRETCH_DEATHS = 10, 50


def matching_for(life_table: Any, year: Any, background: Any, has_age: bool) -> Matching | None:
    """The life table of ``prepare``'s arguments, if they go together."""
    if life_table is None:
        if year is not None:
            raise DataError("year= is for matching a life table. Give life_table= too.")
        return None
    if background is not None:
        raise DataError("Give life_table= or background=, not both.")
    if not has_age:
        raise DataError("A life table needs each person's age: give u= (or t=, the age at exit).")
    return Matching.of(life_table, year)


def settled(columns: Columns, grid: Grid, whole_years: bool) -> Columns:
    """``columns``, once the life table knows the records' rounding and their open group."""
    if columns.matching is None:
        return columns
    matching = replace(columns.matching, whole_years=whole_years)
    if grid.open:
        low, high = grid.u_edges[-2:].tolist()
        matching = matching.with_open_group((low, high))
    return replace(columns, matching=matching)


def with_background(
    table: BinnedData, tally: BackgroundTally, columns: Columns, frame: Any
) -> BinnedData:
    """``table`` with the deaths that the background explains, and the lines on its matching."""
    exact, fine = columns.matching is not None, table.fine
    assert fine is not None
    background = Background(
        columns.matching,
        None if exact else str(columns.background),
        tally.expected(exact, table.grid.s.edges, table.exposure),
        tally.expected(exact, fine.edges, fine.exposure),
        np.concatenate(tally.deaths).astype(DEATH),
    )
    if columns.matching is None:
        return replace(table, background=_calibrated(background, table))
    notes = columns.matching.notes(tally.notes, frame)
    return replace(table, background=background, report=[*table.report, *map(dict, notes)])


def _calibrated(background: Background, table: BinnedData) -> Background:
    """Correct the mean rates at exit, which are too high: people with high rates die sooner.

    In a stretch of s with an excess x, each death stands for ``1 / (rate + x)`` of time at risk.
    The x at which that adds up to the exposure leaves the rest of the deaths to the background.
    """
    assert table.fine is not None
    bins, factors = table.grid.s, np.ones(table.exposure.shape[::2])
    for group, exposure in enumerate(table.exposure):
        deaths = background.deaths[background.deaths["group"] == group]
        row, column = np.divmod(deaths["cell"], bins.count)
        counts = np.bincount(column, deaths["weight"], bins.count)
        stretch = (np.cumsum(counts) - counts) // max(counts.sum() / STRETCHES, STRETCH_DEATHS)
        stretch = np.minimum(stretch, max(stretch[-1] - 1, 0))
        for inside in stretch == np.unique(stretch)[:, None]:
            own, time = inside[column], exposure[:, inside].sum(axis=1)
            rough = background.expected[group][:, inside].sum(axis=1)
            if rough.any() and own.any():
                rates = rough / np.where(time > 0, time, 1)
                factors[group, inside] = _expected(deaths[own], row[own], rates, time) / rough.sum()
    middles = midpoints_of(table.fine.edges)
    fine = factors[:, None, np.minimum(bins.position(middles).astype(np.intp), bins.count - 1)]
    expected = background.expected * factors[:, None]
    return replace(background, expected=expected, fine_expected=background.fine_expected * fine)


def _expected(deaths: np.ndarray, row: np.ndarray, rates: np.ndarray, time: np.ndarray) -> float:
    """Rows of u count by their own death ``rates``, so that one young death cannot decide it."""
    count = deaths["weight"].sum()
    crude = count / time.sum()
    scale = rates + max(crude - rates @ time / time.sum(), 1e-3 * crude)

    def share(excess: float) -> float:
        return deaths["weight"] @ (scale[row] / (deaths["rate"] + excess * crude)) / (scale @ time)

    if share(1e-9) <= 1:
        return count / share(1e-9)
    return count * (1 - brentq(lambda x: share(x) - 1, 1e-9, 1)) if share(1) < 1 else rates @ time


def expected_deaths(table: BinnedData) -> ExpectedDeaths:
    assert table.background is not None
    grid, national = table.grid, None
    # Beside a column of rates, u need not be an age, nor in years.
    adult = grid.u is not None and 40 < grid.u.high <= OLDEST_AGE
    if table.background.matching is not None or adult:
        ages, people = grid.observed_u[:, None] + grid.s.edges, table.exposure / grid.s.widths
        national = national_deaths(ages[:, :-1], ages[:, 1:], people)
    return ExpectedDeaths(table.events.sum(), table.background.expected.sum(), national)


def warn_of_background(table: BinnedData) -> None:
    if (background := table.background) is None:
        return
    observed, expected = table.events.sum(axis=(1, 2, 3)), background.expected.sum(axis=(1, 2))
    shortfall = ""
    if (few := observed < expected).any():
        groups = [label for label, own in zip(table.groups.labels, few, strict=True) if own]
        where = f" in the groups {listing(groups)}" if table.groups.columns else ""
        shortfall = (
            f"There are fewer deaths{where} than the background rates lead one to expect: "
            f"{observed[few].sum():,.0f} against {expected[few].sum():,.1f}. An excess hazard "
            "cannot be negative, so net survival will be too low, and at most 1. Check that the "
            "rates are this population's, in the times' unit, and that no deaths are missed. "
            "pohar_perme allows for a negative excess."
        )
    expected_deaths(table).warn_if_far_apart(shortfall)
