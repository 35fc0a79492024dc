"""The figures in ``fit.plot`` that concern covariates.

``effect_panels`` computes their numbers, and ``plots/`` draws them. ``HazardPlots`` inherits them.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..data import selection
from ..plots import effects, forest
from ..plots.menu import Menu
from ..results.fitted import Fitted, GroupChoice
from .argument_types import AxesChoice, CauseChoice
from .effect_panels import hazard_ratios, period_panels, smoothed_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EffectPlots(Menu):
    """Figures of a fit's hazard ratios."""

    __slots__ = ("_fitted",)

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def forest(
        self,
        *,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the covariates' hazard ratios, with their intervals and reference levels.

        Only effects that are one number are drawn. ``HazardFit.plot.effects`` draws the others.

        Parameters
        ----------
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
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
        >>> figure = sex_fit.plot.forest()
        """
        fitted = self._with_covariates(group)
        if not any(model.single_effects for model in fitted.log_hazards):
            raise DataError("No effect in this model is one number. Use plot.effects().")
        result = hazard_ratios(fitted, probability(prob))
        return forest.forest(selection.select_cause(result, cause), ax=ax)

    def effects(
        self,
        *,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the hazard ratios that are not one number, with credible bands.

        A ``tv(x)`` term is drawn over time, an ``s(x)`` term over x, and ``(1 | g)`` by level.

        Parameters
        ----------
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
        prob : float, default 0.95
            The probability that each credible interval holds.
        log_s : bool, optional
            Whether to put s on a log axis. By default it is if any cause's knots are spaced on a
            nearly logarithmic scale.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> varying = bt.HazardModel(data, covariates="tv(sex)").fit(draws=200, random_seed=1)
        >>> figure = varying.plot.effects()
        """
        fitted = self._with_covariates(group)
        panels = list(
            smoothed_panels(fitted, self._cause_positions(cause), probability(prob), log_s)
        )
        if not panels:
            raise DataError("There is no tv(), s() or random term here. Use plot.forest().")
        return effects.effects(panels, ax=ax)

    def proportionality(
        self,
        *,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw each hazard ratio period by period, to see whether it is constant.

        The periods have equal numbers of events, and the fitted constant ratio is dashed. The
        points are averages of scaled Schoenfeld residuals, which overshoot a large change.

        A term ``s(x)`` has no one hazard ratio. Its panel shows by what factor the hazard ratio per
        unit of x exceeds that of the fitted curve, so that the dashed line is at 1.

        Parameters
        ----------
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
        prob : float, default 0.95
            The level of the pointwise intervals.
        log_s : bool, optional
            Whether to put s on a log axis. By default it is if any cause's knots are spaced on a
            nearly logarithmic scale.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = sex_fit.plot.proportionality()
        """
        fitted = self._with_covariates(group)
        if fitted.method == "prior":
            raise DataError("This needs a fit to the data: use HazardModel.fit or sample.")
        panels = list(period_panels(fitted, self._cause_positions(cause), probability(prob), log_s))
        if not panels:
            raise DataError("No effect here is taken as constant. Use plot.effects().")
        return effects.effects(panels, ax=ax)

    def _with_covariates(self, group: GroupChoice) -> Fitted:
        """The fit of the chosen groups, unless it has no covariates."""
        if not self._fitted.formulas:
            raise DataError("This model has no covariates. Fit it with covariates= first.")
        return self._fitted.of_groups(group)

    def _cause_positions(self, cause: CauseChoice) -> list[int]:
        """The positions of the chosen causes, in the order in which they were named."""
        labels = self._fitted.table.coords()["cause"]
        positions = xr.DataArray(np.arange(len(labels)), {"cause": labels})
        return selection.select(positions, "cause", cause).values.tolist()
