"""The figures in ``fit.plot`` that concern covariates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._arguments import probability
from .._errors import DataError
from ..data import selection
from ..plots import forest
from ..plots.effects import effects as effect_panels
from ..plots.menu import Menu
from ..results.fitted import Fitted
from . import effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EffectPlots(Menu):
    __slots__ = ("_fitted",)

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def forest(
        self, *, cause: Any = None, group: Any = None, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """The hazard ratios that are one number, with their intervals and reference levels.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="sex").fit().plot.forest()
        """
        fitted = self._with_covariates(group)
        if not any(x.single_effects for x in fitted.log_hazards):
            raise DataError("No effect in this model is one number. Use plot.effects().")
        result = effects.hazard_ratios(fitted, probability(prob))
        return forest.forest(selection.select_cause(result, cause), ax=ax)

    def effects(
        self,
        *,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Hazard ratios with bands: over time for ``tv()``, over x for ``s(x)``, and by level for
        ``(1 | g)``. By default s is on a log axis if the cause's own time scale is nearly that.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="tv(sex)").fit().plot.effects()
        """
        fitted = self._with_covariates(group)
        panels = [*effects.smoothed_panels(fitted, self._causes(cause), probability(prob), log_s)]
        if not panels:
            raise DataError("There is no tv(), s() or random term here. Use plot.forest().")
        return effect_panels(panels, ax=ax)

    def proportionality(
        self,
        *,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        log_s: bool | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Each hazard ratio in periods with equal numbers of events, beside the fitted one, dashed.

        The points are averages of scaled Schoenfeld residuals, and overshoot a large change.

        Examples
        --------
        >>> figure = bt.HazardModel(data, covariates="sex").fit().plot.proportionality()
        """
        fitted = self._with_covariates(group)
        if fitted.method == "prior":
            raise DataError("This needs a fit to the data: use HazardModel.fit or sample.")
        panels = [*effects.period_panels(fitted, self._causes(cause), probability(prob), log_s)]
        if not panels:
            raise DataError("No effect here is taken as constant. Use plot.effects().")
        return effect_panels(panels, ax=ax)

    def _with_covariates(self, group: Any) -> Fitted:
        if self._fitted.formulas is None:
            raise DataError("This model has no covariates. Give HazardModel(covariates=...) some.")
        return self._fitted.of_groups(group)

    def _causes(self, cause: Any) -> list[int]:
        labels = self._fitted.table.coords()["cause"]
        places = xr.DataArray(np.arange(len(labels)), {"cause": labels})
        return selection.select(places, "cause", cause).values.tolist()
