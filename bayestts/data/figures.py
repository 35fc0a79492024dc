"""``data.plot``: figures of the people and of their bins."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._arguments import Seed, one_of, seed_number, whole_number
from .._errors import DataError
from ..plots import bins, labels, style
from ..plots import people as people_plots
from ..plots.menu import Menu
from . import selection as inputs
from .binned import BinnedData
from .source import Source
from .time_checks import warn_of_mixed_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How many people of each group a Lexis diagram shows by default, with paths and without.
WITH_PATHS, WITHOUT_PATHS = 100, 20_000


class DataPlots(Menu):
    """Figures of the data. Each returns a matplotlib Figure.

    ``cause`` and ``group`` choose panels; ``ax`` is as many Axes as there are panels; ``plane``
    is ``"us"``, or ``"ts"`` for the Lexis plane. The amounts of an open group are spread evenly
    over its bins.

    Examples
    --------
    >>> figure = data.plot.events(cause="death")
    """

    __slots__ = ("_source", "_table")

    def __init__(self, table: BinnedData, source: Source | None) -> None:
        self._table, self._source = table, source

    def lexis(
        self,
        *,
        plane: str = "ts",
        people: int | None = None,
        paths: bool = True,
        group: Any = None,
        random_seed: Seed = 0,
        ax: Any = None,
    ) -> "Figure":
        """Each person's path from entry to exit, marked with what happened then.

        Parameters
        ----------
        people : int, optional
            How many rows of each group to draw at random. By default 100, or without paths
            20,000.
        paths : bool
            False draws only the exits.

        Examples
        --------
        >>> figure = data.plot.lexis(people=15, plane="us")
        """
        table, x = self._groups(group), one_of(plane, "plane", ("us", "ts"))[0]
        default = WITH_PATHS if paths else WITHOUT_PATHS
        most = default if people is None else whole_number(people, "people", 1)
        everyone = inputs.require_records(self._source, "A Lexis diagram").follow_up(table).frame()
        order = np.random.default_rng(seed_number(random_seed)).permutation(len(everyone))
        shown = everyone.iloc[order].groupby("group", sort=False).head(most)
        frame = table.labelled(table.events.sum(axis=(2, 3)), ("group", "cause"))
        frame = frame.assign_coords({k: ((), 0, {"long_name": v}) for k, v in table.names.items()})
        note = f"A random {len(shown):,} of {len(everyone):,}" * (len(shown) < len(everyone))
        if x == "t":
            warn_of_mixed_units(table)
        across = None if table.grid.u is None else x
        return people_plots.lexis(shown, frame, across, paths, note, ax=ax)

    def events(
        self, *, plane: str = "us", cause: Any = None, group: Any = None, ax: Any = None
    ) -> "Figure":
        """The number of events in each bin, by cause.

        Examples
        --------
        >>> figure = data.plot.events()
        """
        table = self._groups(group)
        events = table.labelled(table.events, ("group", "cause", "u", "s"))
        return self._by_bin(inputs.select_cause(events, cause), "Events", plane, ax)

    def exposure(self, *, plane: str = "us", group: Any = None, ax: Any = None) -> "Figure":
        """The time at risk in each bin.

        Examples
        --------
        >>> figure = data.plot.exposure(plane="ts")
        """
        table = self._groups(group)
        exposure = table.labelled(table.exposure, ("group", "u", "s"))
        return self._by_bin(exposure, f"Time at risk ({style.text(table.names['s'])})", plane, ax)

    def entrants(self, *, group: Any = None, ax: Any = None) -> "Figure":
        """The number of people in each bin of u.

        Examples
        --------
        >>> figure = data.plot.entrants()
        """
        table = self._groups(group)
        if table.grid.u is None:
            raise DataError("These data have one time scale, so no u. Give prepare u= or t=.")
        if table.opening is None:
            counts = inputs.require_records(self._source, "The distribution of u").entrants(table)
        else:
            counts = table.opening.entrants
        spread, label = self._spread(table.labelled(counts, ("group", "u")), "People")
        return bins.histogram(spread, "u", table.grid.u_edges, label, ax=ax)

    def _groups(self, group: Any) -> BinnedData:
        return self._table.of_groups(inputs.group_positions(self._table, group))

    def _spread(self, amounts: xr.DataArray, label: str) -> tuple[xr.DataArray, str]:
        grid, label = self._table.grid, labels.wrap(f"{label} per bin")
        if grid.open is None:
            return amounts, label
        note = "({:g} to {:g} spread evenly)".format(*grid.u_edges[-2:])
        return amounts / xr.Variable("u", grid.grouping.sum(axis=1)), f"{label}\n{note}"

    def _by_bin(self, amounts: xr.DataArray, label: str, plane: str, ax: Any) -> "Figure":
        grid, sheared = self._table.grid, one_of(plane, "plane", ("us", "ts")) == "ts"
        amounts, label = self._spread(amounts, label)
        if grid.u is None:
            return bins.histogram(amounts, "s", grid.s.edges, label, ax=ax)
        if sheared:
            warn_of_mixed_units(self._table)
        t = self._table.names["t"] if sheared else None
        return bins.mosaic(amounts, (grid.u_edges, grid.s.edges), label, t=t, ax=ax)
