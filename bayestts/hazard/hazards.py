"""The public methods that ask a fit for a quantity, such as ``cif`` and ``hazard``.

Each makes a request of the user's arguments and hands it to ``quantities/``, which does the work.
``HazardFit`` inherits them all.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed
from .._display import Described, Description
from .._types import ColumnName
from ..assessment.replicates import Cohort, chosen_draws, random_stream
from ..data.lexis import LexisData, facts
from ..io.columns import label_column
from ..quantities import queries
from ..quantities.averages.population import Population, is_average
from ..quantities.frames import with_exact_ages
from ..quantities.points import Where
from ..quantities.quantiles import quantiles
from ..quantities.requests import AtPoints
from ..results.fitted import Fitted
from .argument_types import By, Covariates

if TYPE_CHECKING:
    from .figures import HazardPlots


class Hazards(Described):
    """Cause-specific hazards with draws, and everything that follows from them.

    ``HazardModel.sample_prior`` returns this much; a ``HazardFit`` adds what concerns the data.
    """

    __slots__ = ("_fitted",)

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def _with_exact_ages(self, frame: Covariates) -> Covariates:
        """A user's frame with half a year added to its ages, if the fit's were completed years.

        Every frame passes through here once. Anything else, such as a dict, stays as it is.
        """
        return with_exact_ages(self._fitted.table, frame)

    def _at_points(
        self,
        quantity: str,
        u: Where,
        s: Where,
        t: Where,
        covariates: Covariates,
        given: float | None,
    ) -> AtPoints:
        """The request for a quantity at the points that a user gave."""
        covariates = self._with_exact_ages(covariates)
        return AtPoints.of(self._fitted.hazards, quantity, u, s, t, covariates, given)

    def log_hazard(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The log of each cause's hazard. Arguments as for ``cif``.

        Examples
        --------
        >>> result = fit.log_hazard(u=70, s=[1, 5])
        """
        request = self._at_points("log_hazard", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def hazard(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Each cause's hazard, per unit of s. Arguments as for ``cif``.

        Examples
        --------
        >>> result = fit.hazard(t=[70, 80], s=[1, 5])
        """
        request = self._at_points("hazard", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def cumulative_hazard(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Each cause's hazard, integrated along s. Arguments as for ``cif``.

        Examples
        --------
        >>> result = fit.cumulative_hazard(u=70, s=10)
        """
        request = self._at_points("cumulative_hazard", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def survival(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The probability of no event up to s; it has no ``cause``. Arguments as for ``cif``.

        Examples
        --------
        >>> result = fit.survival(u=70, s=10, given=5)
        """
        request = self._at_points("survival", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def cif(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The cumulative incidence: the probability of each cause by s.

        Parameters
        ----------
        u, s : number, list or DataArray, optional
            Lists span a grid; DataArrays on a shared dimension go point by point. By default,
            the bins' midpoints.
        t : number, list or DataArray, optional
            In place of ``u``, for the Lexis plane. Cells outside the domain are NaN.
        covariates : dict or DataFrame, optional
            One setting, or one for each ``row``. By default the baseline, where every term is 0.
        given : float, optional
            Condition on being event-free at this s. By default, at the start of ``s_range``.
        prob : float
            The mass of the equal-tailed interval.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), less the
            dimensions that do not apply. The coordinate ``extrapolated`` marks the points that
            have no data nearby.

        Examples
        --------
        >>> fit.cif(u=[60, 70, 80], s=[5, 10]).estimate.shape
        (2, 3, 2)
        """
        request = self._at_points("cif", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def rmtl(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The time lost to each cause up to s: the area under its CIF. Arguments as for ``cif``.

        Examples
        --------
        >>> result = fit.rmtl(u=[60, 80], s=10)
        """
        request = self._at_points("rmtl", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def rmst(
        self,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean event-free time up to s: the area under survival. Arguments as for ``cif``.

        It has no ``cause``. With ``given``, it counts from that time.

        Examples
        --------
        >>> result = fit.rmst(u=[60, 80], s=10)
        """
        request = self._at_points("rmst", u, s, t, covariates, given)
        return queries.summarize(request, prob)

    def quantile(
        self,
        q: ArrayLike,
        u: Where = None,
        *,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The time by which a share ``q`` have had an event of any cause: (group, u, q).

        ``q=0.5`` is median survival. With ``given``, the share is of those who are event-free
        then, and the time still counts from the origin. An estimate or a limit that lies beyond
        the bins is NaN, and so is ``sd`` if any draw does. Other arguments are as for ``cif``.

        Examples
        --------
        >>> median = fit.quantile(0.5, u=[60, 80])
        """
        covariates = self._with_exact_ages(covariates)
        return quantiles(self._fitted.hazards, q, u, covariates, given, prob)

    def draws(
        self,
        quantity: str,
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        covariates: Covariates = None,
        given: float | None = None,
        population: pd.DataFrame | None = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        by: By = None,
    ) -> xr.DataArray:
        """Every draw of a quantity, named as its method, with leading ``chain`` and ``draw``.

        With a ``population``, they are those of ``standardize``, as are the last three arguments.
        ``bt.summarize`` turns any function of draws into an estimate.

        Examples
        --------
        >>> cif = fit.draws("cif", u=70, s=10)
        >>> chance = (cif.sel(cause="progression") > 0.05).mean()
        """
        if not is_average(u, t, population, weights, standard, by):
            return queries.draws(self._at_points(quantity, u, s, t, covariates, given))
        request = Population(
            self._fitted.hazards,
            quantity,
            frame=self._with_exact_ages(population),
            s=s,
            covariates=self._with_exact_ages(covariates),
            given=given,
            weights=weights,
            standard=standard,
            by=by,
        )
        return queries.draws(request)

    def simulate(
        self, frame: pd.DataFrame, *, draws: int | None = None, random_seed: Seed = None
    ) -> xr.Dataset:
        """Replicate a cohort: each person's time and cause again, once from each of some draws.

        Everyone keeps their covariates and their entry. Those who were censored keep that time too,
        and for the others one is drawn from the study's own censoring after their event. Times are
        rounded as the study's were, and a life table's deaths are included.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns that ``prepare`` was given, and the covariates.
        draws : int, optional
            The number of replicates. By default, one for each of the fit's draws.
        random_seed : int or Generator, optional
            By default the fit's own, so that the answer is always the same.

        Returns
        -------
        Dataset
            ``time`` and ``event``, with the frame's own labels, over (draw, row). Someone with
            several rows is under the first, and a row with a frequency of 3 comes three times.

        Examples
        --------
        >>> replicates = fit.simulate(bt.datasets.mgus2(), draws=100)
        >>> deaths = (replicates.event == "death").sum("row")
        """
        fitted = self._fitted
        cohort = Cohort.of(fitted, frame)
        chosen = chosen_draws(fitted, draws, len(cohort.source))
        outcomes = cohort.replicated(fitted, chosen, random_stream(fitted, random_seed))
        labels = label_column([*fitted.table.causes, cohort.censored_label])  # which -1 picks
        dims = "draw", "row"
        variables = {
            "time": (dims, outcomes.time, {"long_name": fitted.table.names["s"]}),
            # Otherwise xarray would pass every label through pandas, at twice the time and memory.
            "event": xr.Variable(dims, labels[outcomes.cause], fastpath=True),
        }
        rows = cohort.row_labels
        return xr.Dataset(variables, {"draw": np.arange(len(chosen)), "row": rows})

    @property
    def data(self) -> LexisData:
        """The binned data as they were fitted, without the records."""
        self._fitted.table.require_counts()
        return LexisData(self._fitted.table)

    @property
    def plot(self) -> "HazardPlots":
        """Figures, such as ``plot.cif()`` and ``plot.surface()``."""
        from .figures import HazardPlots

        return HazardPlots(self._fitted)

    def _describe(self) -> Description:
        lines = facts(self._fitted.table)
        lines["draws"] = f"{self._fitted.total_draws:,} from the prior"
        return Description("Prior hazards", lines)
