"""``model.plot``: figures that take more than one fit."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, probability
from .._errors import DataError
from ..assessment.age_band import Band
from ..data import selection as inputs
from ..data.lexis import LexisData
from ..plots import criterion, overlay
from ..plots.menu import Menu
from .compare import named_fits
from .fit import HazardFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        self._data, self._criterion, self._fit = data, criterion, fit

    def criterion(
        self,
        name: str = "aic",
        *,
        log10_rho_u: ArrayLike | None = None,
        log10_rho_s: ArrayLike | None = None,
        cause: Any = None,
        group: Any = None,
        ax: Any = None,
    ) -> "Figure":
        """``HazardModel.criterion`` above its minimum: a map, or a curve if only one rho varies.

        Parameters
        ----------
        name : {"aic", "bic", "reml", "bayes"}
        log10_rho_u, log10_rho_s : number or list, optional

        Examples
        --------
        >>> grid = {"log10_rho_u": [0, 2, 4], "log10_rho_s": [-2, 0, 2]}
        >>> figure = bt.HazardModel(data).plot.criterion("bayes", **grid)
        """
        table = self._data._table
        groups = inputs.group_positions(table, group)
        values = self._criterion(name, log10_rho_u=log10_rho_u, log10_rho_s=log10_rho_s)
        values = inputs.select_cause(values.isel(group=groups, missing_dims="ignore"), cause)
        return criterion.criterion(values, table.names, ax=ax)

    def against_aalen_johansen(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Any, HazardFit] | None = None,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: Any = None,
    ) -> "Figure":
        """The Bayesian, BIC and Aalen-Johansen incidences of the people in a band of u.

        Each fit is averaged over those people's values of u, covariates and weights. Someone who
        enters late is also weighted by one over their fitted chance of being event-free at entry,
        so that the average is over the population at the origin.

        Parameters
        ----------
        u : (low, high), optional
            The band includes ``low`` but not ``high``, and must end before any open group. By
            default it has everyone else.
        fits : dict, optional
            Fits to these data, by name. By default the model is fitted twice, with
            ``smoothing="bayes"`` and ``"bic"``.

        Examples
        --------
        >>> model = bt.HazardModel(data)
        >>> figure = model.plot.against_aalen_johansen((60, 70), fits={"Bayesian": fit})
        """
        self._data._table.require_complete("Aalen-Johansen", "Use plot.against_turnbull().")
        band, smooth = self._beside_incidences(u, fits, cause, group, prob, random_seed)
        return overlay.overlay(inputs.select_cause(band.observed(prob), cause), smooth, ax=ax)

    def against_turnbull(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Any, HazardFit] | None = None,
        cause: Any = None,
        group: Any = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: Any = None,
    ) -> "Figure":
        """The same as ``against_aalen_johansen``, for events in intervals or of unknown cause.

        Examples
        --------
        >>> figure = bt.HazardModel(data).plot.against_turnbull(fits={"Bayesian": fit})
        """
        band, smooth = self._beside_incidences(u, fits, cause, group, prob, random_seed)
        steps = inputs.select_cause(band.turnbull(), cause)
        return overlay.overlay(steps, smooth, "Turnbull", ax=ax)

    def _beside_incidences(
        self, u: Any, fits: Any, cause: Any, group: Any, prob: float, seed: Seed
    ) -> tuple[Band, dict[Any, xr.Dataset]]:
        if self._data._table.background is not None:
            raise DataError("This model is of the excess hazard: use plot.against_pohar_perme().")
        ways = {"Bayesian": "bayes", "BIC": "bic"}
        band, smooth = self._beside(u, fits, ways, group, prob, seed)
        return band, {name: inputs.select_cause(x, cause) for name, x in smooth.items()}

    def against_pohar_perme(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Any, HazardFit] | None = None,
        group: Any = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: Any = None,
    ) -> "Figure":
        """The fitted and the Pohar Perme net survival of the people in a band of ages.

        The data need a life table. The arguments are those of ``against_aalen_johansen``; without
        ``fits``, the model is fitted once.

        Examples
        --------
        >>> cohort, life = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
        >>> roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
        >>> deaths = bt.prepare(cohort, **roles, life_table=life)
        >>> figure = bt.HazardModel(deaths).plot.against_pohar_perme((50, 80))
        """
        background = self._data._table.background
        if background is None or background.matching is None:
            raise DataError("Pohar Perme's estimate needs life_table= and year= in prepare.")
        band, smooth = self._beside(u, fits, {"Fitted": "bayes"}, group, prob, random_seed)
        return overlay.overlay(band.observed(prob), smooth, "Pohar Perme", ax=ax)

    def _beside(
        self,
        u: Any,
        fits: Any,
        ways: dict[str, str],
        group: Any,
        prob: float,
        seed: Seed,
    ) -> tuple[Band, dict[Any, xr.Dataset]]:
        """The people, and each fit's estimate. ``ways`` are the smoothings to fit with."""
        whole, prob = self._data._table, probability(prob)
        source = inputs.require_records(self._data._source, "The nonparametric estimate")
        table = whole.of_groups(inputs.group_positions(whole, group))
        if fits is None:
            Band(table, source, u, [])  # refuse a bad band before the time goes into fitting
            fits = {k: self._fit(smoothing=v, random_seed=seed) for k, v in ways.items()}
        fitted = named_fits(fits)
        for name, own in fitted.items():
            same = (own.table.causes, own.table.groups.columns) == (
                whole.causes,
                whole.groups.columns,
            )
            scales = {k: whole.names.get(k) for k in own.table.names} == own.table.names
            same &= (own.table.background is None) == (whole.background is None)
            if not same or not scales or own.table.grid.s.low != whole.grid.s.low:
                raise DataError(
                    f"The fit {name!r} differs from this model in its causes, groups, time scales, "
                    "background or start of s_range."
                )
        band = Band(table, source, u, list(fitted.values()))
        return band, {name: band.smooth(x, prob) for name, x in fitted.items()}
