"""``data.plot``: figures of the people and of their bins.

This menu chooses and labels what is shown, and ``plots/`` draws it.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

from .._arguments import Seed, one_of, seed_number, whole_number
from .._errors import DataError
from ..io.columns import Label
from ..plots import bins, labels, style
from ..plots import people as people_plots
from ..plots.menu import Menu
from . import selection
from .binned import EVENT_DIMS, EXPOSURE_DIMS, BinnedData
from .source import Source
from .time_checks import warn_of_mixed_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# How many people of each group a Lexis diagram shows by default, if it draws their paths,
WITH_PATHS = 100
# and if it draws only their exits.
WITHOUT_PATHS = 20_000
# A figure has u or t along its horizontal axis, and s along its vertical one.
PLANES = ("us", "ts")

# One group, by its label or by the values of the ``by`` columns; several; or None for all.
OneGroup = Label | tuple[Label, ...] | Mapping[str, Label]
GroupChoice = OneGroup | Sequence[OneGroup] | None
# The user's Axes to draw on, one for each panel.
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


class DataPlots(Menu):
    """The figures of the data, each of which is a matplotlib Figure.

    Examples
    --------
    >>> figure = data.plot.events(cause="death")
    """

    __slots__ = ("_source", "_table")

    def __init__(self, table: BinnedData, source: Source | None) -> None:
        self._table = table
        self._source = source

    def lexis(
        self,
        *,
        plane: str = "ts",
        people: int | None = None,
        paths: bool = True,
        group: GroupChoice = None,
        random_seed: Seed = 0,
        ax: Panels = None,
    ) -> "Figure":
        """Draw a Lexis diagram: each person's path from entry to exit, marked with the outcome.

        This needs the individual records, so the data must come from ``prepare`` on a pandas
        DataFrame.

        Parameters
        ----------
        plane : {"us", "ts"}
            ``"us"`` has ``u``, such as the age at diagnosis, on the horizontal axis. ``"ts"`` is
            the Lexis plane, which has t = u + s there, such as attained age.
        people : int, optional
            How many rows of each group to draw, chosen at random. By default 100, or 20,000 without
            paths.
        paths : bool
            If False, only the exits are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        random_seed : int or Generator
            Seeds the choice of the people.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each group.

        Examples
        --------
        >>> figure = data.plot.lexis(people=15, plane="us")
        """
        table = self._table_of(group)
        is_lexis_plane = one_of(plane, "plane", PLANES) == "ts"
        if people is None:
            most = WITH_PATHS if paths else WITHOUT_PATHS
        else:
            most = whole_number(people, "people", 1)
        source = selection.require_records(self._source, "A Lexis diagram")
        everyone = source.follow_up(table).frame()
        order = np.random.default_rng(seed_number(random_seed)).permutation(len(everyone))
        shown = everyone.iloc[order].groupby("group", sort=False).head(most)
        note = f"A random {len(shown):,} of {len(everyone):,}" if len(shown) < len(everyone) else ""

        if table.grid.u is None:
            across = None
        elif is_lexis_plane:
            warn_of_mixed_units(table)
            across = "t"
        else:
            across = "u"
        return people_plots.lexis(shown, _panel_labels(table), across, paths, note, ax=ax)

    def events(
        self,
        *,
        plane: str = "us",
        cause: Label | Sequence[Label] | None = None,
        group: GroupChoice = None,
        ax: Panels = None,
    ) -> "Figure":
        """Draw the number of events in each bin.

        With two time scales each bin is a coloured tile, and with one it is a bar. Amounts in
        unequal bins are scaled to one width, and those of an open age group are spread evenly over
        its bins.

        Parameters
        ----------
        plane : {"us", "ts"}
            ``"us"`` has ``u``, such as the age at diagnosis, on the horizontal axis. ``"ts"`` is
            the Lexis plane, which has t = u + s there, such as attained age.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each cause and group.

        Examples
        --------
        >>> figure = data.plot.events()
        """
        table = self._table_of(group)
        events = table.labelled(table.events * table.weight_unit, EVENT_DIMS)
        return self._draw_bins(selection.select_cause(events, cause), "Events", plane, ax)

    def exposure(
        self, *, plane: str = "us", group: GroupChoice = None, ax: Panels = None
    ) -> "Figure":
        """Draw the time at risk in each bin, which shows where the data can inform a fit.

        With two time scales each bin is a coloured tile, and with one it is a bar. Amounts in
        unequal bins are scaled to one width, and those of an open age group are spread evenly over
        its bins.

        Parameters
        ----------
        plane : {"us", "ts"}
            ``"us"`` has ``u``, such as the age at diagnosis, on the horizontal axis. ``"ts"`` is
            the Lexis plane, which has t = u + s there, such as attained age.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each group.

        Examples
        --------
        >>> figure = data.plot.exposure(plane="ts")
        """
        table = self._table_of(group)
        exposure = table.labelled(table.exposure * table.weight_unit, EXPOSURE_DIMS)
        label = f"Time at risk ({style.text(table.names['s'])})"
        return self._draw_bins(exposure, label, plane, ax)

    def entrants(self, *, group: GroupChoice = None, ax: Panels = None) -> "Figure":
        """Draw a histogram of the people by ``u``, such as their age at diagnosis.

        The people in an open age group are spread evenly over its bins.

        Parameters
        ----------
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each group.

        Examples
        --------
        >>> figure = data.plot.entrants()
        """
        table = self._table_of(group)
        if table.grid.u is None:
            raise DataError("These data have one time scale, so no u. Give prepare u= or t=.")
        if table.opening is None:
            source = selection.require_records(self._source, "The distribution of u")
            counts = source.entrants(table)
        else:
            counts = table.opening.entrants
        people = table.labelled(counts * table.weight_unit, ("group", "u"))
        per_bin, label = self._per_bin(people, "People")
        return bins.histogram(
            per_bin, "u", table.grid.u_edges, label, shift=table.grid.u_shift, ax=ax
        )

    def _table_of(self, group: GroupChoice) -> BinnedData:
        """The table with only the groups that the user asked for."""
        return self._table.of_groups(selection.group_positions(self._table, group))

    def _per_bin(self, amounts: xr.DataArray, label: str) -> tuple[xr.DataArray, str]:
        """The amounts made comparable between rows of u, and a label that says how.

        An open group's are divided among its bins. Those of a user's unequal bins are scaled to
        the median width.
        """
        grid = self._table.grid
        label = labels.wrap(f"{label} per bin")
        if grid.open is not None:
            bins_in_row = xr.Variable("u", grid.grouping.sum(axis=1))
            low, high = grid.u_edges[-2:]
            return amounts / bins_in_row, f"{label}\n({low:g} to {high:g} spread evenly)"
        # With a shift, the bins are equally wide on the figure's axis.
        if grid.u is None or grid.u_shift is not None or bins.are_equal(grid.u.widths):
            return amounts, label
        return bins.scaled_to_median_width(amounts, "u", grid.u.widths, label)

    def _draw_bins(self, amounts: xr.DataArray, label: str, plane: str, ax: Panels) -> "Figure":
        """Bars along s if there is one time scale, and a tile for each bin if there are two."""
        grid = self._table.grid
        is_lexis_plane = one_of(plane, "plane", PLANES) == "ts"
        amounts, label = self._per_bin(amounts, label)
        if grid.u is None:
            return bins.histogram(amounts, "s", grid.s.edges, label, ax=ax)
        name_of_t = None
        if is_lexis_plane:
            warn_of_mixed_units(self._table)
            name_of_t = self._table.names["t"]
        edges = (grid.u_edges, grid.s.edges)
        return bins.mosaic(amounts, edges, label, t=name_of_t, u_shift=grid.u_shift, ax=ax)


def _panel_labels(table: BinnedData) -> xr.DataArray:
    """An array whose coordinates tell a Lexis diagram its groups, causes and axes' names."""
    totals = table.labelled(table.events.sum(axis=(2, 3)), ("group", "cause"))
    # A scalar coordinate for each time scale carries its name. Its value is not used.
    names = {scale: ((), 0, {"long_name": name}) for scale, name in table.names.items()}
    return totals.assign_coords(names)
