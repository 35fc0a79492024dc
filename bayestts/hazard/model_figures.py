"""``model.plot``: the figures that need more than one fit has.

A criterion's map needs a fit at every rho. The figures that set a fit against an estimate without
a model need the records, which a model keeps and a fit does not.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING

import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, probability
from .._errors import DataError
from ..assessment.age_band import Band
from ..data import selection
from ..data.binned import BinnedData
from ..data.lexis import LexisData
from ..plots import criterion, overlay
from ..plots.menu import Menu
from ..results.fitted import GroupChoice
from .argument_types import AxesChoice, By, CauseChoice
from .compare import named_fits
from .fit import HazardFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The fits that a figure makes if it is given none: by their names in the legend, their smoothing.
INCIDENCE_FITS = {"Bayesian": "bayes", "BIC": "bic"}
NET_SURVIVAL_FITS = {"Fitted": "bayes"}


class ModelPlots(Menu):
    """Figures of a model. Each returns a matplotlib Figure.

    ``cause`` and ``group`` choose panels; ``ax`` is as many Axes as there are panels.

    Examples
    --------
    >>> figure = bt.HazardModel(data).plot.criterion("bic", log10_rho_u=2)
    """

    __slots__ = ("_criterion", "_data", "_fit")

    def __init__(
        self, data: LexisData, criterion: Callable[..., xr.DataArray], fit: Callable[..., HazardFit]
    ) -> None:
        """``criterion`` and ``fit`` are the model's methods of those names."""
        self._data = data
        self._criterion = criterion
        self._fit = fit

    def criterion(
        self,
        name: str = "aic",
        *,
        log10_rho_u: ArrayLike | None = None,
        log10_rho_s: ArrayLike | None = None,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw how far a criterion is above its minimum, over the smoothing parameters.

        The figure is a map of ``HazardModel.criterion``, or a curve if only one parameter varies.

        Parameters
        ----------
        name : {"aic", "bic", "reml", "bayes"}, default "aic"
            The criterion, as in ``HazardModel.criterion``.
        log10_rho_u, log10_rho_s : number or list, optional
            The values to try for the base-10 logarithm of the penalty along u and along s. Larger
            is smoother. By default they run from -4 to 8.
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = model.plot.criterion("bic", log10_rho_u=[0, 2, 4], log10_rho_s=[-2, 0, 2])
        """
        table = self._data._table
        groups = selection.group_positions(table, group)
        values = self._criterion(name, log10_rho_u=log10_rho_u, log10_rho_s=log10_rho_s)
        values = selection.select_cause(values.isel(group=groups, missing_dims="ignore"), cause)
        return criterion.criterion(values, table.names, ax=ax)

    def against_aalen_johansen(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Hashable, HazardFit] | None = None,
        by: By = None,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the fitted cumulative incidences beside the Aalen-Johansen estimate.

        The Aalen-Johansen estimate needs no model, so a gap between the two shows a poor fit. Each
        fit is averaged over the ages, covariates and weights of the same people. Someone who enters
        late is also weighted by one over their fitted chance of being event-free at entry, so that
        the average is over the population at the origin.

        Parameters
        ----------
        u : (low, high), optional
            The band of ages at the origin, which includes ``low`` but not ``high``. It must end
            before any open age group. By default it has everyone outside such a group.
        fits : dict, optional
            Fits to these data, by the names for the legend. By default the model is fitted twice,
            with ``smoothing="bayes"`` and with ``"bic"``.
        by : column or list of columns, optional
            Gives each set of people its own panels, such as each arm of a trial. The columns need
            not be in the model. They divide any groups of the data further.
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
        prob : float, default 0.95
            The level of the pointwise intervals.
        random_seed : int or Generator, default 0
            The seed of the fitting that is done if ``fits`` is left out.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = model.plot.against_aalen_johansen((60, 70), fits={"Bayesian": fit})
        """
        self._data._table.require_complete("Aalen-Johansen", "Use plot.against_turnbull().")
        band, smooth = self._fitted_incidences(u, fits, by, cause, group, prob, random_seed)
        steps = selection.select_cause(band.observed(prob), cause)
        return overlay.overlay(steps, smooth, ax=ax)

    def against_turnbull(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Hashable, HazardFit] | None = None,
        by: By = None,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the fitted cumulative incidences beside Turnbull's estimate.

        This takes the place of ``HazardModel.plot.against_aalen_johansen`` when events are
        interval-censored or of unknown cause. The fits are averaged in the same way.

        Parameters
        ----------
        u : (low, high), optional
            The band of ages at the origin, which includes ``low`` but not ``high``. It must end
            before any open age group. By default it has everyone outside such a group.
        fits : dict, optional
            Fits to these data, by the names for the legend. By default the model is fitted twice,
            with ``smoothing="bayes"`` and with ``"bic"``.
        by : column or list of columns, optional
            Gives each set of people its own panels, such as each arm of a trial. The columns need
            not be in the model. They divide any groups of the data further.
        cause, group : label or list, optional
            The causes and the groups to draw. By default, all of them.
        prob : float, default 0.95
            The probability of the fits' pointwise bands. Turnbull's estimate has none.
        random_seed : int or Generator, default 0
            The seed of the fitting that is done if ``fits`` is left out.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = model.plot.against_turnbull(fits={"Bayesian": fit})
        """
        band, smooth = self._fitted_incidences(u, fits, by, cause, group, prob, random_seed)
        steps = selection.select_cause(band.turnbull(), cause)
        return overlay.overlay(steps, smooth, "Turnbull", ax=ax)

    def against_pohar_perme(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Hashable, HazardFit] | None = None,
        by: By = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the fitted net survival beside the Pohar Perme estimate.

        The data must have been prepared with a life table. Each fit is averaged over the same
        people that the Pohar Perme estimate is of.

        Parameters
        ----------
        u : (low, high), optional
            The band of ages at the origin, which includes ``low`` but not ``high``. It must end
            before any open age group. By default it has everyone outside such a group.
        fits : dict, optional
            Fits to these data, by the names for the legend. By default the model is fitted once.
        by : column or list of columns, optional
            Gives each set of people its own panels, such as each arm of a trial. The columns need
            not be in the model. They divide any groups of the data further.
        group : label or list, optional
            The groups to draw. By default, all of them.
        prob : float, default 0.95
            The level of the pointwise intervals.
        random_seed : int or Generator, default 0
            The seed of the fitting that is done if ``fits`` is left out.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> deaths = bt.prepare(
        ...     bt.datasets.mgus2_deaths(), u="age", s="years", event="died", year="year",
        ...     life_table=bt.datasets.minnesota(),
        ... )
        >>> figure = bt.HazardModel(deaths).plot.against_pohar_perme((50, 80))
        """
        background = self._data._table.background
        if background is None or background.matching is None:
            raise DataError("Pohar Perme's estimate needs life_table= and year= in prepare.")
        band, smooth = self._fitted_curves(u, fits, by, NET_SURVIVAL_FITS, group, prob, random_seed)
        return overlay.overlay(band.observed(prob), smooth, "Pohar Perme", ax=ax)

    def _fitted_incidences(
        self,
        u: tuple[float, float] | None,
        fits: Mapping[Hashable, HazardFit] | None,
        by: By,
        cause: CauseChoice,
        group: GroupChoice,
        prob: float,
        seed: Seed,
    ) -> tuple[Band, dict[Hashable, xr.Dataset]]:
        """The people in the band ``u``, and each fit's incidences of the chosen causes."""
        if self._data._table.background is not None:
            raise DataError("This model is of the excess hazard: use plot.against_pohar_perme().")
        band, curves = self._fitted_curves(u, fits, by, INCIDENCE_FITS, group, prob, seed)
        return band, {name: selection.select_cause(curve, cause) for name, curve in curves.items()}

    def _fitted_curves(
        self,
        u: tuple[float, float] | None,
        fits: Mapping[Hashable, HazardFit] | None,
        by: By,
        default_fits: dict[str, str],
        group: GroupChoice,
        prob: float,
        seed: Seed,
    ) -> tuple[Band, dict[Hashable, xr.Dataset]]:
        """The people in the band ``u``, and each fit's curves averaged over them.

        Without ``fits``, the model is fitted with each smoothing in ``default_fits``.
        """
        prob = probability(prob)
        source = selection.require_records(self._data._source, "The nonparametric estimate")
        table = self._data._table
        of_groups = table.of_groups(selection.group_positions(table, group))
        if fits is None:
            Band(of_groups, source, u, [], by)  # refuse a bad band before time goes into fitting
            fits = {
                name: self._fit(smoothing=smoothing, random_seed=seed)
                for name, smoothing in default_fits.items()
            }
        by_name = named_fits(fits)
        for name, fitted in by_name.items():
            if not _describes_same_curves(fitted.table, table):
                raise DataError(
                    f"The fit {name!r} differs from this model in its causes, groups, time scales, "
                    "background or start of s_range."
                )
        band = Band(of_groups, source, u, list(by_name.values()), by)
        return band, {name: band.smooth(fitted, prob) for name, fitted in by_name.items()}


def _describes_same_curves(of_fit: BinnedData, of_model: BinnedData) -> bool:
    """Whether a fit's curves can be drawn over the model's data. It may lack the model's u."""
    return (
        of_fit.causes == of_model.causes
        and of_fit.groups.columns == of_model.groups.columns
        and all(of_model.names.get(scale) == name for scale, name in of_fit.names.items())
        and (of_fit.background is None) == (of_model.background is None)
        and of_fit.grid.s.low == of_model.grid.s.low
    )
