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
# Times are coarse if, in one of the first few bins, the hazard over one step is clearly above this.
_EARLY_BINS, _COARSE = 3, 0.1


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


def warn_of_late_start(table: BinnedData) -> None:
    """Probabilities count from the start of the bins, whether or not anyone was at risk there."""
    edges, occupied = table.grid.s.edges, table.fitted_exposure.any(axis=1)
    starts = edges[occupied.argmax(axis=1)]
    end = edges[1:][occupied.any(axis=0)][-1]
    if (late := starts - edges[0] > _LATE * (end - edges[0])).any():
        groups = [label for label, own in zip(table.groups.labels, late, strict=True) if own]
        where, start = "" if late.all() else f" in the groups {listing(groups)}", starts[late].min()
        warn(
            f"Nobody is at risk{where} until {table.names['s']!r} is at least {start:g}, so "
            f"probabilities counted from {edges[0]:g} rest on the prior. Start where people have "
            f"entered, as with s_range=({starts.max():g}, {edges[-1]:g}), or ask for "
            f"probabilities with given={starts.max():g}.",
            DataWarning,
        )


def warn_of_coarse_times(table: BinnedData, step: float) -> None:
    """Times that are multiples of a ``step`` bias the hazard by half of it times the step."""
    bins = table.fine or table
    events = bins.events.reshape(-1, bins.events.shape[-1]).sum(axis=0)[:_EARLY_BINS]
    exposure = bins.exposure.sum(axis=(0, 1))[:_EARLY_BINS]
    if ((events - 2 * np.sqrt(events)) * step > _COARSE * exposure).any():
        warn(
            f"The times in {table.names['s']!r} come in steps of {step:.3g}, in which many of the "
            "people have an event early on, so taking them as exact biases the early risks. Give "
            'each event its interval, with s=("left", "right"): a time that was rounded up lies '
            "in the step before it, and a completed one in the step after it.",
            DataWarning,
        )
