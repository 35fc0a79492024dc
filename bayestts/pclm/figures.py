"""``PCLMFit.plot``, which gets each figure's numbers from the fit, and has ``plots/`` draw them."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr

from ..plots import curves, replicates, surfaces
from ..plots.menu import Menu
from ..plots.subplots import GivenAxes
from ..plots.ungrouped import ungrouped
from .grouped import Grouped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Fit(Protocol):
    """What the figures ask of a ``PCLMFit``, whose module imports this one."""

    def counts(self, *, keep_totals: bool, prob: float) -> xr.Dataset: ...

    def rates(self, *, prob: float) -> xr.Dataset: ...

    def check(self, *, prob: float) -> xr.Dataset: ...


class PCLMPlots(Menu):
    """Behind ``PCLMFit.plot``. Each method returns a Figure, drawn on ``ax`` if that is given."""

    __slots__ = ("_data", "_fit")

    def __init__(self, fit: _Fit, data: Grouped) -> None:
        self._fit = fit
        self._data = data

    def counts(
        self, *, keep_totals: bool = False, prob: float = 0.95, ax: GivenAxes = None
    ) -> "Figure":
        """Draw the ungrouped counts with the grouped ones, spread evenly over their groups.

        Parameters
        ----------
        keep_totals : bool, default False
            If true, each group's observed count is divided among its fine bins, so that the totals
            are kept exactly. Otherwise the totals are smoothed too.
        prob : float, default 0.95
            The probability that each credible interval holds.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = pclm_fit.plot.counts(keep_totals=True)
        """
        data = self._data
        fine = self._fit.counts(keep_totals=keep_totals, prob=prob)
        counts = data.counts[:, 0] if data.s is None else data.counts
        return ungrouped(counts, np.array(data.u.edges), self._s_edges(), fine, ax=ax)

    def rates(self, *, prob: float = 0.95, ax: GivenAxes = None) -> "Figure":
        """Draw the ungrouped rates, as a curve with its band or, in two dimensions, a surface.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that each credible interval holds.
        ax : Axes, optional
            The matplotlib Axes to draw in. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = pclm_fit.plot.rates()
        """
        rates = self._fit.rates(prob=prob).assign_attrs(quantity="rate")
        if self._data.s is None:
            return curves.curves(rates, "u", label="Rate", ax=ax)
        return surfaces.surface(rates, label="Rate", ax=ax)

    def check(self, *, prob: float = 0.95, ax: GivenAxes = None) -> "Figure":
        """Draw the grouped counts against the replicates of ``PCLMFit.check``.

        Parameters
        ----------
        prob : float, default 0.95
            The share of the replicates that their intervals hold.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = pclm_fit.plot.check()
        """
        return replicates.check(
            self._fit.check(prob=prob),
            u_edges=np.array(self._data.u.edges),
            s_edges=self._s_edges(),
            label="Count",
            ax=ax,
        )

    def _s_edges(self) -> np.ndarray | None:
        return None if self._data.s is None else np.array(self._data.s.edges)
