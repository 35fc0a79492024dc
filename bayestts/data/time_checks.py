"""Warnings about time scales that can be used, but probably do not mean what was intended."""

import re
from itertools import compress

import numpy as np

from .._errors import DataWarning, warn
from .._types import ColumnName
from ..io.columns import listing
from .binned import BinnedData
from .bins.grid import TimeBins

# Values of u look like ages in years if the highest is above this,
LOWEST_TOP_AGE = 10
# and below this, which no age plus follow-up can exceed either.
IMPOSSIBLE_AGE = 150
# They look like calendar years if all lie between these.
FIRST_CALENDAR_YEAR = 1800
LAST_CALENDAR_YEAR = 2200
# A gestational age in weeks stays below this.
LONGEST_GESTATION = 45
# A start without anyone at risk matters once it is this share of the follow-up.
LATE_START = 0.05
# Values are strays if an empty stretch of this share of the range parts them from the others,
STRAY_GAP = 0.7
# and if they are at most this share of the rows.
STRAY_SHARE = 0.05


def warn_of_mixed_units(table: BinnedData) -> None:
    """Warn if a table's u seems to be in years, while its s is in days or months.

    That does no harm until the two are added, so call this wherever they are.
    """
    if table.grid.u is None:
        return
    u, s = _times_at_risk(table)
    warn_of_mixed_times(u, s, table.names["u"], table.names["s"])


def has_meaningful_t(table: BinnedData) -> bool:
    """Whether t = u + s is a time scale, as far as the table tells.

    It is none if u and s differ in their units. Nor is it for counts by calendar year, as their
    year is usually that of the event, and not that of the origin.
    """
    if table.grid.u is None:
        return False
    u, s = _times_at_risk(table)
    is_from_counts = table.censored is None
    if is_from_counts and _is_calendar(u):
        return False
    return _other_unit_of_s(u, s, table.names["u"], table.names["s"]) is None


def _times_at_risk(table: BinnedData) -> tuple[np.ndarray, np.ndarray]:
    """The u and the s of each bin in which anyone was at risk."""
    row, column = np.nonzero(table.exposure.any(axis=0))
    return table.grid.observed_u[row], table.grid.s.midpoints[column]


def _is_calendar(u: np.ndarray) -> bool:
    return bool(u.min() > FIRST_CALENDAR_YEAR and u.max() < LAST_CALENDAR_YEAR)


def warn_of_mixed_times(
    u: np.ndarray, s: np.ndarray, u_name: ColumnName, s_name: ColumnName
) -> None:
    """The same as ``warn_of_mixed_units``, for pairs of values of u and s."""
    if units := _other_unit_of_s(u, s, u_name, s_name):
        warn(
            f"{str(u_name)!r} seems to be in years and {str(s_name)!r} in {units}, but the two "
            f"are added here, and reach {(u + s).max():,.0f}. Give both in one unit, such as days "
            "divided by 365.25.",
            DataWarning,
        )


def _other_unit_of_s(
    u: np.ndarray, s: np.ndarray, u_name: ColumnName, s_name: ColumnName
) -> str | None:
    """The unit of s in words, if u seems to be in years and s does not.

    The evidence is an impossible sum, or else a unit in the name of s that the name of u lacks.
    """
    match = re.search("day|week|month", str(s_name).lower())
    unit_of_s = match[0] if match else None
    # Where u was computed as t - s, its name has that of s at the end.
    name_of_u = str(u_name).lower().removesuffix(f" - {s_name}".lower())
    if unit_of_s is not None and unit_of_s in name_of_u:
        return None
    limit = LAST_CALENDAR_YEAR if _is_calendar(u) else IMPOSSIBLE_AGE
    if not LOWEST_TOP_AGE < u.max() < limit:
        return None
    highest_sum = (u + s).max()
    # A short follow-up adds up to a possible age, so that only its name can tell.
    name_tells = unit_of_s is not None and u.max() > LONGEST_GESTATION
    if highest_sum > limit or name_tells:
        return "days or months" if unit_of_s is None else f"{unit_of_s}s"
    return None


def warn_of_late_start(table: BinnedData, first_entries: np.ndarray) -> None:
    """Warn if a group's first entry comes well after the start of the bins.

    Probabilities count from that start, whether or not anyone was at risk there.
    """
    edges = table.grid.s.edges
    start = edges[0]
    end_of_follow_up = edges[1:][table.exposure.any(axis=(0, 1))][-1]
    is_late = first_entries - start > LATE_START * (end_of_follow_up - start)
    if not is_late.any():
        return
    late_groups = list(compress(table.groups.labels, is_late))
    where = "" if is_late.all() else f" in the groups {listing(late_groups)}"
    all_entered = first_entries.max()
    warn(
        f"Nobody is at risk{where} until {table.names['s']!r} is "
        f"{first_entries[is_late].min():g}, so probabilities counted from {start:g} rest on the "
        f"prior. Start where people have entered, as with s_range=({all_entered:g}, "
        f"{edges[-1]:g}), or ask for probabilities with given={all_entered:g}.",
        DataWarning,
    )


def warn_of_strays(bins: TimeBins, rows_by_bin: np.ndarray, *, axis: str, name: str) -> None:
    """Warn of a few values far from all the others, along the ``axis`` "u" or "s".

    A code such as 999 stretches a default range until everyone else is in a few bins.
    """
    occupied = np.flatnonzero(rows_by_bin)
    if len(occupied) < 2:
        return
    edges = bins.edges
    widest = np.diff(edges[occupied]).argmax()
    gap_start = occupied[widest] + 1
    gap_end = occupied[widest + 1]
    below = rows_by_bin[:gap_start].sum()
    above = rows_by_bin[gap_end:].sum()
    strays = min(below, above)
    gap_share = (edges[gap_end] - edges[gap_start]) / (bins.high - bins.low)
    if gap_share > STRAY_GAP and strays <= STRAY_SHARE * (below + above):
        where = f"above {edges[gap_end]:g}" if above < below else f"below {edges[gap_start]:g}"
        warn(
            f"{name!r} is {where} in {strays:,.0f} of the rows, far from all the others, so the "
            f"bins run from {bins}. If that is a code for 'unknown', set it to missing; otherwise "
            f"give {axis}_range.",
            DataWarning,
        )
