"""Warnings about time scales that can be used, but probably do not mean what was intended."""

import re

import numpy as np

from .._errors import DataWarning, warn
from ..io.columns import listing
from .binned import BinnedData

_OLDEST = 150
_CALENDAR = 1800, 2200
# A start without anyone at risk matters once it is this share of the follow-up.
_LATE = 0.05


def warn_of_mixed_units(table: BinnedData) -> None:
    """Call this wherever u and s are added: u may be in years while s is in days or months."""
    if table.grid.u is not None:
        row, column = np.nonzero(table.exposure.any(axis=0))
        u, s = table.grid.observed_u[row], table.grid.s.midpoints[column]
        warn_of_mixed_times(u, s, table.names["u"], table.names["s"])


def warn_of_mixed_times(u: np.ndarray, s: np.ndarray, u_name: object, s_name: object) -> None:
    """`warn_of_mixed_units`, for pairs of values of u and s."""
    unit = re.search("day|week|month", str(s_name).lower())
    if unit and unit[0] in str(u_name).lower().removesuffix(f" - {s_name}".lower()):
        return
    in_calendar = _CALENDAR[0] < u.min() and u.max() < _CALENDAR[1]
    limit = _CALENDAR[1] if in_calendar else _OLDEST
    # A short follow-up adds up to a possible age, so only its name can tell. A gestational age
    # in weeks stays below 45.
    named = unit and u.max() > 45
    if 10 < u.max() < limit and ((u + s).max() > limit or named):
        warn(
            f"{str(u_name)!r} seems to be in years and {str(s_name)!r} in "
            f"{unit[0] + 's' if unit else 'days or months'}, but the two are added here, and reach "
            f"{(u + s).max():,.0f}. Give both in one unit, such as days divided by 365.25.",
            DataWarning,
        )


def warn_of_late_start(table: BinnedData, starts: np.ndarray) -> None:
    """Probabilities count from the start of the bins, whether or not anyone was at risk there.

    ``starts`` has each group's first entry.
    """
    edges = table.grid.s.edges
    end = edges[1:][table.exposure.any(axis=(0, 1))][-1]
    if (late := starts - edges[0] > _LATE * (end - edges[0])).any():
        groups = [
            label for label, is_late in zip(table.groups.labels, late, strict=True) if is_late
        ]
        where = "" if late.all() else f" in the groups {listing(groups)}"
        warn(
            f"Nobody is at risk{where} until {table.names['s']!r} is {starts[late].min():g}, so "
            f"probabilities counted from {edges[0]:g} rest on the prior. Start where people have "
            f"entered, as with s_range=({starts.max():g}, {edges[-1]:g}), or ask for "
            f"probabilities with given={starts.max():g}.",
            DataWarning,
        )
