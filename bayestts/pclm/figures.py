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
        """The grouped counts, spread evenly over their groups, with the ungrouped ones.

        Examples
        --------
        >>> figure = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().plot.counts()
        """
        data = self._data
        fine = self._fit.counts(keep_totals=keep_totals, prob=prob)
        counts = data.counts[:, 0] if data.s is None else data.counts
        return ungrouped(counts, np.array(data.u.edges), self._s_edges(), fine, ax=ax)

    def rates(self, *, prob: float = 0.95, ax: GivenAxes = None) -> "Figure":
        """The ungrouped rates: a curve with its band, or a surface.

        Examples
        --------
        >>> model = bt.PCLM([10, 40, 25], [0, 5, 10, 20], exposure=[900, 800, 300])
        >>> figure = model.fit().plot.rates()
        """
        rates = self._fit.rates(prob=prob).assign_attrs(quantity="rate")
        if self._data.s is None:
            return curves.curves(rates, "u", label="Rate", ax=ax)
        return surfaces.surface(rates, label="Rate", ax=ax)

    def check(self, *, prob: float = 0.95, ax: GivenAxes = None) -> "Figure":
        """The posterior predictive checks of ``PCLMFit.check``.

        Examples
        --------
        >>> figure = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit().plot.check()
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
