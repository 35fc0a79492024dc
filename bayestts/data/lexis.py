"""Binned data as users see them.

``LexisData`` wraps a table and the records behind it. It gives labelled copies of the arrays, so
that nothing a user does can change a model's data.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._display import Described, Description, amount, events_by_cause
from ..io.columns import Label, listing
from ..lifetables.reading import OLDEST_AGE
from ..records.censoring import censored_in_words
from .binned import EVENT_DIMS, EXPOSURE_DIMS, BinnedData
from .bins.grid import UnequalBins
from .excess import expected_deaths
from .placing.report import REPORT_COLUMNS
from .source import Source

if TYPE_CHECKING:
    from .figures import DataPlots


class LexisData(Described):
    """Events and time at risk, counted on a grid of bins over one or two time scales.

    This is what ``HazardModel`` is fitted to. Do not make one yourself: ``prepare`` makes it from
    individual records, and ``from_counts`` from a table of counts. Print it to see the bins, the
    causes and what was taken as censored. It never changes, and its arrays are copies.

    Examples
    --------
    >>> data = bt.prepare(bt.datasets.mgus2(), s="years", event="outcome", censored="censored")
    >>> float(data.events.sum())
    975.0
    """

    __slots__ = ("_source", "_table")

    def __init__(self, table: BinnedData, source: Source | None = None) -> None:
        self._table = table
        self._source = source

    @property
    def events(self) -> xr.DataArray:
        """The number of events in each bin, as a DataArray over (group, cause, u, s).

        Dimensions that do not apply are left out. The coordinates ``u`` and ``s`` are the bins'
        midpoints, and an open age group is one row. Unequal bins also have the coordinates
        ``s_start`` and ``s_end``, or ``u_start`` and ``u_end``.

        Here and in ``exposure``, an event that is known only to lie in an interval is spread evenly
        over it, and one of unknown cause is shared out like the known ones. Models do not use that
        guess.

        Examples
        --------
        >>> float(data.events.sel(cause="death").sum())
        860.0
        """
        return self._labelled(self._table.events, EVENT_DIMS, "events")

    @property
    def exposure(self) -> xr.DataArray:
        """The time at risk in each bin, as a DataArray over (group, u, s).

        It is in the unit of ``s``, such as person-years, and has the same bins as ``events``.

        Examples
        --------
        >>> crude_rates = data.events.sum(["u", "s"]) / data.exposure.sum()
        >>> crude_rates.round(2).values.tolist()
        [0.08, 0.01]
        """
        return self._labelled(self._table.exposure, EXPOSURE_DIMS, "exposure")

    def _labelled(self, values: np.ndarray, dims: tuple[str, ...], name: str) -> xr.DataArray:
        grid = self._table.grid
        ends = {}
        for dim, bins in (("u", grid.u), ("s", grid.s)):
            if isinstance(bins, UnequalBins):
                ends[f"{dim}_start"] = (dim, bins.edges[:-1])
                ends[f"{dim}_end"] = (dim, bins.edges[1:])
        return self._table.labelled(values * self._table.weight_unit, dims, **ends).rename(name)

    @property
    def causes(self) -> tuple[Label, ...]:
        """The labels of the causes, as a tuple in the order that every result has.

        Examples
        --------
        >>> data.causes
        ('death', 'progression')
        """
        return self._table.causes

    @property
    def report(self) -> pd.DataFrame:
        """A DataFrame with a line for each reason that rows were dropped, cut or adjusted.

        ``rows`` counts the rows. ``events`` and ``person_time`` are what the bins lack as a result,
        where that is known.

        Examples
        --------
        >>> columns = {"s": "years", "event": "outcome", "censored": "censored"}
        >>> first_ten_years = bt.prepare(bt.datasets.mgus2(), **columns, s_range=(0, 10))
        >>> lost = first_ten_years.report[["rows", "events", "person_time"]]
        """
        report = pd.DataFrame(self._table.report, columns=list(REPORT_COLUMNS))
        report = report.astype({"rows": int, "events": float, "person_time": float})
        report[["events", "person_time"]] *= self._table.weight_unit
        return report

    @property
    def plot(self) -> "DataPlots":
        """The figures of the data: ``lexis``, ``events``, ``exposure`` and ``entrants``.

        Examples
        --------
        >>> figure = data.plot.exposure()
        """
        from .figures import DataPlots

        return DataPlots(self._table, self._source)

    def _describe(self) -> Description:
        tables = {"Rows dropped, cut or adjusted": self.report} if self._table.report else {}
        return Description("LexisData", facts(self._table), tables)


def facts(table: BinnedData) -> dict[str, str]:
    """The lines, by heading, that describe the data wherever data, a model or a fit is printed."""
    lines = _facts_of_bins(table)
    if table.weighting is not None:
        lines |= table.weighting.in_words(table.roles.get("columns", {}).get("weights"))
    if table.has_counts:
        lines["events"] = _events_in_words(table)
    else:
        lines["causes"] = listing(table.causes)
        lines["data"] = "left out when it was saved"
    if table.censored is not None:
        lines["censored"] = censored_in_words(table.censored)
    if table.has_counts:
        lines["exposure"] = amount(table.exposure.sum() * table.weight_unit)
    if table.background is not None:
        lines["background"] = str(table.background)
        if table.has_counts:
            lines["deaths"] = str(expected_deaths(table))
    if table.groups.columns:
        lines["groups"] = f"by {', '.join(table.groups.columns)}: {listing(table.groups.labels)}"
    return lines


def _facts_of_bins(table: BinnedData) -> dict[str, str]:
    grid = table.grid
    lines = {}
    if grid.u is not None:
        lines["u"] = f"{table.names['u']}: {grid.u}"
        if table.roles.get("ages") == "completed":
            unit = "years" if grid.u.high <= OLDEST_AGE else "units"
            lines["u"] += f", from completed {unit}"
    lines["s"] = f"{table.names['s']}: {grid.s}"
    if rounding := table.rounding.in_words():
        lines["times"] = rounding
    if grid.open:
        low, high = grid.u_edges[-2:]
        lines["open group"] = f"{low:g} to {high:g}"
    return lines


def _events_in_words(table: BinnedData) -> str:
    unit = table.weight_unit
    if table.incomplete is not None:
        words = table.incomplete.in_words(table.causes, unit)
    else:
        words = events_by_cause(table.causes, table.events.sum(axis=(0, 2, 3)) * unit)
    if table.weighting is None or table.weighting.unit is None:
        return words
    return f"{words}; weighted, from {amount(table.weighting.sums.events[0].sum())} in the sample"
