"""Binned deaths set against their background, for a model of the excess hazard.

The *background* is the general population's death rate, from a life table or from a column of
each person's rate at exit. This file checks those arguments, adds the expected deaths to a table,
and warns if they are far from the observed ones.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._errors import DataError
from .._numbers import midpoints_of
from .._types import ColumnName
from ..io.columns import listing
from ..lifetables.expected_deaths import ExpectedDeaths
from ..lifetables.matching import Matching
from ..lifetables.national_rates import national_deaths
from ..lifetables.reading import OLDEST_AGE
from ..records.rows import Columns
from .background import Background
from .binned import BinnedData
from .bins.grid import Grid
from .partitions import Frame
from .placing.background_tally import BackgroundTally
from .placing.report import ReportLine

# Without a life table, the expected deaths are estimated in up to this many stretches of s,
STRETCHES = 10
# each of which has about this many deaths or more.
STRETCH_DEATHS = 50
# The weights of the rows of u allow for an excess of at least this share of the crude death rate.
LEAST_ROUGH_EXCESS = 1e-3
# This share of the crude death rate stands for no excess, as a background rate may be 0.
NO_EXCESS = 1e-9
# Beside a column of rates, u is taken for an age in years only if it reaches beyond this.
ADULT_AGE = 40


def matching_for(
    *,
    life_table: pd.DataFrame | None,
    year: ColumnName | None,
    background: ColumnName | None,
    has_age: bool,
) -> Matching | None:
    """The life table of ``prepare``'s arguments, if there is one and they go together."""
    if life_table is None:
        if year is not None:
            raise DataError("year= is for matching a life table. Give life_table= too.")
        return None
    if background is not None:
        raise DataError("Give life_table= or background=, not both.")
    if not has_age:
        raise DataError("A life table needs each person's age: give u= (or t=, the age at exit).")
    return Matching.of(life_table, year)


def with_final_matching(columns: Columns, grid: Grid, *, whole_years: bool) -> Columns:
    """The ``columns``, once their life table knows of any open group, and whether the records'
    calendar years are whole. Neither is known before the first pass.
    """
    if columns.matching is None:
        return columns
    matching = replace(columns.matching, whole_years=whole_years)
    if grid.open:
        low, high = grid.u_edges[-2:].tolist()
        matching = matching.with_open_group((low, high))
    return replace(columns, matching=matching)


def with_background(
    table: BinnedData, tally: BackgroundTally, columns: Columns, frame: Frame
) -> BinnedData:
    """The table with the deaths that the background explains.

    With a life table, its report also gains the lines on what the matching had to assume.
    """
    fine = table.fine
    assert fine is not None
    deaths = np.concatenate(tally.deaths)
    if columns.matching is None:
        rough = Background(
            matching=None,
            column=str(columns.background),
            expected=tally.expected_by_exit_rates(table.grid.s.edges, table.exposure),
            fine_expected=tally.expected_by_exit_rates(fine.edges, fine.exposure),
            deaths=deaths,
        )
        return replace(table, background=_calibrated(rough, table))
    background = Background(
        matching=columns.matching,
        column=None,
        expected=tally.expected_by_life_table(table.grid.s.edges, table.exposure),
        fine_expected=tally.expected_by_life_table(fine.edges, fine.exposure),
        deaths=deaths,
    )
    lines = [
        ReportLine(reason=note["reason"], action=note["action"], rows=note["rows"])
        for note in columns.matching.notes(tally.assumptions, frame)
    ]
    return replace(table, background=background, report=[*table.report, *lines])


def _calibrated(rough: Background, table: BinnedData) -> Background:
    """Correct the expected deaths that come from mean rates at exit.

    Those rates are too high, because people with high rates die sooner. Each group's follow-up is
    cut into stretches of s, and the expected deaths of each are scaled by one factor.
    """
    assert table.fine is not None
    bins = table.grid.s
    factors = np.ones((len(table.groups), bins.count))
    for group, exposure in enumerate(table.exposure):
        deaths = rough.deaths[rough.deaths["group"] == group]
        row, column = np.divmod(deaths["cell"], bins.count)
        stretch_of_bin = _stretches(np.bincount(column, deaths["weight"], minlength=bins.count))
        for stretch in np.unique(stretch_of_bin):
            in_stretch = stretch_of_bin == stretch
            died_there = in_stretch[column]
            time = exposure[:, in_stretch].sum(axis=1)
            rough_deaths = rough.expected[group][:, in_stretch].sum(axis=1)
            if rough_deaths.any() and died_there.any():
                expected = _expected_in_stretch(
                    deaths[died_there],
                    row=row[died_there],
                    rough_rates=rough_deaths / np.where(time > 0, time, 1),
                    time=time,
                )
                factors[group, in_stretch] = expected / rough_deaths.sum()
    fine_positions = bins.position(midpoints_of(table.fine.edges))
    bin_of_fine_bin = np.minimum(fine_positions.astype(np.intp), bins.count - 1)
    return replace(
        rough,
        expected=rough.expected * factors[:, None],
        fine_expected=rough.fine_expected * factors[:, None, bin_of_fine_bin],
    )


def _stretches(deaths_by_bin: np.ndarray) -> np.ndarray:
    """Number the bins of s by stretch, so that the stretches have about equally many deaths."""
    deaths_per_stretch = max(deaths_by_bin.sum() / STRETCHES, STRETCH_DEATHS)
    earlier_deaths = np.cumsum(deaths_by_bin) - deaths_by_bin
    stretch = earlier_deaths // deaths_per_stretch
    # The last has only the deaths that are left over, and joins the one before it.
    return np.minimum(stretch, max(stretch[-1] - 1, 0))


def _expected_in_stretch(
    deaths: np.ndarray, *, row: np.ndarray, rough_rates: np.ndarray, time: np.ndarray
) -> float:
    """How many of a stretch's ``deaths`` the background explains, from their own rates.

    Death i has the weight w_i and the background rate r_i, and lies in ``row`` j(i) of the grid.
    Row j has the ``time`` at risk T_j. Let D be the number of deaths, and let the excess hazard be
    a share e of the crude rate D / T. A death then stands for 1 / (r_i + e D / T) of time at risk,
    and e is the share at which those times add up to the exposure:

        sum_i w_i c_j(i) / (r_i + e D / T) = sum_j c_j T_j

    That leaves (1 - e) D deaths to the background. The weights c_j are the rows' rough rates of
    death from any cause, so that one young death, which stands for a long time, cannot decide it.
    """
    death_count = deaths["weight"].sum()
    crude_rate = death_count / time.sum()
    rough_excess = crude_rate - rough_rates @ time / time.sum()
    row_weights = rough_rates + max(rough_excess, LEAST_ROUGH_EXCESS * crude_rate)

    def time_explained(excess_share: float) -> float:
        """The left side over the right. It falls as the share grows."""
        hazards = deaths["rate"] + excess_share * crude_rate
        return deaths["weight"] @ (row_weights[row] / hazards) / (row_weights @ time)

    without_excess = time_explained(NO_EXCESS)
    if without_excess <= 1:  # there are fewer deaths than the background alone would give
        return death_count / without_excess
    if time_explained(1) >= 1:  # no share solves it, so the rough estimate stands
        return rough_rates @ time
    excess_share = brentq(lambda share: time_explained(share) - 1, NO_EXCESS, 1)
    return death_count * (1 - excess_share)


def expected_deaths(table: BinnedData) -> ExpectedDeaths:
    """The observed and the expected deaths, and what a national population would have."""
    unit = table.weight_unit
    assert table.background is not None
    grid = table.grid
    # Beside a column of rates, u need not be an age, nor in years.
    looks_like_age = grid.u is not None and ADULT_AGE < grid.u.high <= OLDEST_AGE
    national = None
    if table.background.matching is not None or looks_like_age:
        ages_at_edges = grid.observed_u[:, None] + grid.s.edges
        mean_at_risk = unit * table.exposure / grid.s.widths
        national = national_deaths(ages_at_edges[:, :-1], ages_at_edges[:, 1:], mean_at_risk)
    return ExpectedDeaths(
        observed=unit * table.events.sum(),
        expected=unit * table.background.expected.sum(),
        national=national,
    )


def warn_of_background(table: BinnedData) -> None:
    """Warn if any group has fewer deaths than expected, or if the rates fit no population."""
    if table.background is None:
        return
    observed = table.events.sum(axis=(1, 2, 3)) * table.weight_unit
    expected = table.background.expected.sum(axis=(1, 2)) * table.weight_unit
    has_fewer = observed < expected
    shortfall = ""
    if has_fewer.any():
        groups = list(compress(table.groups.labels, has_fewer))
        where = f" in the groups {listing(groups)}" if table.groups.columns else ""
        shortfall = (
            f"There are fewer deaths{where} than the background rates lead one to expect: "
            f"{observed[has_fewer].sum():,.0f} against {expected[has_fewer].sum():,.1f}. An excess "
            "hazard cannot be negative, so net survival will be too low, and at most 1. Check that "
            "the rates are this population's, in the times' unit, and that no deaths are missed. "
            "pohar_perme allows for a negative excess."
        )
    expected_deaths(table).warn_if_far_apart(shortfall)
