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
        """Estimate the natural logarithm of each cause's hazard.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. It does not change a hazard.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), without the
            dimensions that do not apply.

        Examples
        --------
        >>> fit.log_hazard(u=70, s=5).estimate.squeeze().to_series().round(1).to_dict()
        {'death': -2.8, 'progression': -4.4}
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
        """Estimate each cause's hazard, which is its rate among those still event-free.

        The rate is per unit of s, so it is per person-year if s is in years.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. It does not change a hazard.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), without the
            dimensions that do not apply.

        Examples
        --------
        >>> fit.hazard(u=70, s=5).estimate.squeeze().to_series().round(3).to_dict()
        {'death': 0.06, 'progression': 0.013}
        >>> fit.hazard(t=[70, 80], s=[1, 5]).estimate.dims
        ('cause', 't', 's')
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
        """Estimate each cause's cumulative hazard, which is its hazard integrated up to s.

        With ``given``, the integral starts at that time.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), without the
            dimensions that do not apply.

        Examples
        --------
        >>> fit.cumulative_hazard(u=70, s=5).estimate.squeeze().to_series().round(2).to_dict()
        {'death': 0.32, 'progression': 0.05}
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
        """Estimate the probability of having had no event of any cause by time s.

        With a life table, this is net survival.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, u, s), without the dimensions
            that do not apply. There is no dimension ``cause``.

        Examples
        --------
        >>> round(fit.survival(u=70, s=10).estimate.item(), 2)
        0.45
        >>> round(fit.survival(u=70, s=10, given=5).estimate.item(), 2)
        0.65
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
        """Estimate the cumulative incidence: the probability of each cause by time s.

        The probability allows for the competing causes, which may come first.

        Parameters
        ----------
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin. By default, the midpoints of the bins. Lists of ``u`` and
            ``s`` give every combination, whereas DataArrays on a shared dimension are paired point
            by point. A point outside the bins is an error.
        t : number, list or DataArray, optional
            The attained age, u + s, in place of ``u``. Combinations outside the bins are NaN.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default the
            result is for the baseline, which has the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. ``s`` still counts from the
            origin. By default, the start of follow-up.
        prob : float, default 0.95
            The probability that each equal-tailed credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), without the
            dimensions that do not apply. The coordinate ``extrapolated`` marks the points that have
            no data nearby.

        Examples
        --------

        These are the risks of progression within ten years of a diagnosis at 60, 70 and 80:

        >>> risks = fit.cif(u=[60, 70, 80], s=10).sel(cause="progression", s=10)
        >>> risks.estimate.round(2).values
        array([0.07, 0.08, 0.06])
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
        """Estimate the restricted mean time lost to each cause up to time s.

        It is the area under the cause's cumulative incidence, in the unit of s. With ``given``, it
        counts from that time.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, u, s), without the
            dimensions that do not apply.

        Examples
        --------
        >>> fit.rmtl(u=70, s=10).estimate.squeeze().to_series().round(1).to_dict()
        {'death': 2.7, 'progression': 0.4}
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
        """Estimate the restricted mean survival time: the mean event-free time up to s.

        It is the area under the survival curve, in the unit of s. With ``given``, it counts from
        that time.

        Parameters
        ----------
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, u, s), without the dimensions
            that do not apply. There is no dimension ``cause``.

        Examples
        --------
        >>> fit.rmst(u=[60, 80], s=10).estimate.squeeze().round(1).values
        array([7.8, 5.5])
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
        """Estimate the time by which a share ``q`` have had an event, such as median survival.

        Events of all causes count.

        Parameters
        ----------
        q : number or list
            The shares, between 0 and 1. The median is 0.5.
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which people are known to be event-free. The share is then of those people,
            and the result still counts from the origin.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, u, q), without the dimensions
            that do not apply. An estimate or a limit that lies beyond the bins is NaN, and so is
            ``sd`` if any draw does.

        Examples
        --------
        >>> fit.quantile(0.5, u=[70, 80]).estimate.squeeze().round(1).values
        array([8.9, 5.5])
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
        """Give every posterior draw of a quantity, for calculations of your own.

        ``bt.summarize`` turns any function of the draws into an estimate with an interval.

        Parameters
        ----------
        quantity : str
            The name of a quantity's method, such as ``"cif"``, ``"hazard"`` or ``"rmst"``.
        u, s, t : number, list or DataArray, optional
            Where to evaluate it. ``u`` is the age at the origin, ``s`` is the time since the
            origin, and ``t``, in place of ``u``, is the attained age. By default, the midpoints of
            the bins. ``HazardFit.cif`` has the details.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        population : DataFrame, optional
            People to average over, in place of ``u``.
        weights, standard, by : optional
            With a ``population``, the column of weights, an age standard, and the columns that
            divide it into sets. See ``HazardFit.standardize``.

        Returns
        -------
        DataArray
            The draws, over ``chain``, ``draw`` and the quantity's own dimensions.

        Examples
        --------

        This is the posterior probability that the ten-year risk of progression is over 5%:

        >>> risk = fit.draws("cif", u=70, s=10).sel(cause="progression")
        >>> round(float((risk > 0.05).mean()), 1)
        1.0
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
        """Simulate each person's time and cause again, once from each of several draws.

        Everyone keeps their covariates and their time of entry. People who were censored keep their
        time of censoring. For the others, one is drawn from the study's own censoring after their
        event. Times are rounded as the study's were, and a life table's deaths are included.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns that ``bt.prepare`` was given, and the covariates.
        draws : int, optional
            The number of replicated cohorts. By default, one for each of the fit's draws.
        random_seed : int or Generator, optional
            The seed of the replicates. By default it is the fit's own, so that they are always the
            same.

        Returns
        -------
        Dataset
            ``time`` and ``event``, with the frame's own labels, over (draw, row). Someone with
            several rows is under the first, and a row with a frequency of 3 comes three times.

        Examples
        --------
        >>> replicates = fit.simulate(people, draws=100)
        >>> replicates.event.shape
        (100, 1384)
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
        """The binned data as they were fitted: a ``bt.LexisData`` without people's records.

        A fit that was saved with ``data=False`` does not have them.

        Examples
        --------
        >>> int(fit.data.events.sel(cause="death").sum())
        860
        """
        self._fitted.table.require_counts()
        return LexisData(self._fitted.table)

    @property
    def plot(self) -> "HazardPlots":
        """The figures of the fit, such as ``plot.cif()`` and ``plot.surface()``.

        Each is a method that returns a matplotlib figure.

        Examples
        --------
        >>> fit.plot.cif(u=[60, 80]).savefig("incidence.pdf")
        """
        from .figures import HazardPlots

        return HazardPlots(self._fitted)

    def _describe(self) -> Description:
        lines = facts(self._fitted.table)
        lines["draws"] = f"{self._fitted.total_draws:,} from the prior"
        return Description("Prior hazards", lines)
