"""The public methods that ask the hazards of several states for a quantity, or for replicates.

``MultiStateFit`` inherits them all.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import Seed, probability
from .._display import Described, Description
from .._types import ColumnName
from ..assessment.replicates import chosen_draws, random_stream
from ..hazard.argument_types import By, Covariates
from ..hazard.workflow.export import THE_FIT
from ..io.columns import listing, require_frame
from ..quantities.contrasts import Side
from ..quantities.points import Where
from .display.at_risk import counted_at_round_times
from .display.headcounts import StateCounts
from .fitted import FittedStates
from .questions import Whom, for_each_given
from .records import cohort_as_fitted
from .replicates import StateReplicates, covariates_in
from .start import Given

if TYPE_CHECKING:
    from .display.figures import StatePlots

# The most states that are named when a model or a fit is printed.
STATES_LISTED = 31


class StateHazards(Described):
    """The hazards of all moves with draws, and everything that follows from them.

    ``MultiStateModel.sample_prior`` returns this much; a ``MultiStateFit`` adds what concerns the
    data.
    """

    __slots__ = ("_at_risk", "_fitted")

    def __init__(self, fitted: FittedStates, counts: StateCounts | None = None) -> None:
        self._fitted = fitted
        self._at_risk: np.ndarray | None = None
        if counts is not None:
            self._at_risk = counted_at_round_times(fitted, counts)

    def _summaries(
        self, quantity: str, s: Where, whom: Whom, given: Given, prob: float
    ) -> xr.Dataset:
        prob = probability(prob)
        return for_each_given(
            self._fitted, given, lambda questions: questions.summaries(quantity, s, whom, prob)
        )

    def occupation(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the probability of being in each state at time s.

        Parameters
        ----------
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
            Lists of ``u`` and ``s`` give every combination, as in ``HazardFit.cif``.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : state, tuple, float or list, optional
            What is known of the person. By default, people start in the states in the shares that
            were observed.

            - ``"ill"`` is someone who starts in that state.
            - ``("recurrence", 2, 3)`` entered that state at s = 2, and is still there at s = 3.
            - ``("recurrence", None, 3)`` is there at s = 3, whenever they entered it.
            - A number is a time up to which the person has not left the initial state.
            - A list of these adds the dimension ``given``.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s). The coordinate
            ``extrapolated`` is true where the chance of having met a hazard that has no data nearby
            is over 5%.

        Examples
        --------
        >>> chances = state_fit.occupation(u=60, s=5)
        >>> chances.estimate.squeeze().to_series().round(2).to_dict()
        {'surgery': 0.5, 'recurrence': 0.08, 'death': 0.42}

        This is the risk of death by year 4 for someone who had a recurrence at year 2 and is alive
        at year 3:

        >>> chances = state_fit.occupation(u=60, s=4, given=("recurrence", 2, 3))
        >>> round(chances.estimate.sel(state="death").item(), 1)
        0.5
        """
        return self._summaries("occupation", s, Whom(u, covariates), given, prob)

    def time_in_state(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the mean time spent in each state up to time s.

        The times are in the unit of s. They count from the origin, or from the time in ``given``.

        Parameters
        ----------
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s).

        Examples
        --------
        >>> years = state_fit.time_in_state(u=60, s=5)
        >>> years.estimate.squeeze().to_series().round(1).to_dict()
        {'surgery': 3.2, 'recurrence': 0.6, 'death': 1.2}
        """
        return self._summaries("time_in_state", s, Whom(u, covariates), given, prob)

    def ever_entered(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the probability of having been in each state by time s.

        With ``given`` it counts from that time, so a state that was only passed before has 0.

        Parameters
        ----------
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s).

        Examples
        --------
        >>> recurred = state_fit.ever_entered(u=60, s=5).sel(state="recurrence")
        >>> round(recurred.estimate.item(), 2)
        0.48
        """
        return self._summaries("ever_entered", s, Whom(u, covariates), given, prob)

    def mean_entries(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the mean number of moves into each state by time s.

        For an event that repeats, this is the mean cumulative count. Starting in a state is not a
        move into it. With ``given``, the moves count from that time.

        Parameters
        ----------
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s).

        Examples
        --------
        >>> recurrences = state_fit.mean_entries(u=60, s=5).sel(state="recurrence")
        >>> round(recurrences.estimate.item(), 2)
        0.48
        """
        return self._summaries("mean_entries", s, Whom(u, covariates), given, prob)

    def predict(
        self,
        frame: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        given: Given = None,
        prob: float = 0.95,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Estimate a quantity for each person in a frame.

        Parameters
        ----------
        frame : DataFrame
            A row for each person, with the model's columns for u and the covariates. If it has the
            column of states and ``given`` is left out, each person starts in their own state.
        quantity : str, default "occupation"
            ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` or ``"mean_entries"``. Each is
            explained under the method of that name.
        s : number, list or DataArray, optional
            The time since the origin. By default, the midpoints of the bins.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.
        progressbar : bool, default True
            Whether to show the progress of a long computation.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, row, s), where ``row`` is the
            frame's index.

        Examples
        --------
        >>> chances = state_fit.predict(pd.DataFrame({"age": [48, 78]}), s=5)
        >>> chances.estimate.sel(state="death", s=5).round(2).values
        array([0.43, 0.47])
        """
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.predict(frame, quantity, s, prob, progressbar),
        )

    def standardize(
        self,
        population: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        covariates: Covariates = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Average a quantity over the ages and covariates of a population.

        The average is taken draw by draw, and the population is taken as fixed, as in
        ``HazardFit.standardize``.

        Parameters
        ----------
        population : DataFrame
            The people, with the model's columns for u and the covariates. Of a person's several
            rows, the first counts. Without ``given``, they start in that row's state.
        quantity : str, default "occupation"
            ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` or ``"mean_entries"``. Each is
            explained under the method of that name.
        s : number or list, optional
            The time since the origin. By default, the midpoints of the bins.
        covariates : dict, optional
            Values that everyone is given, such as a treatment. Lists add the dimension ``row``.
        by : column or list of columns, optional
            Averages each set of people by itself, along a dimension for each column.
        weights : column, optional
            Each person's weight. By default it is the model's column of weights, if the frame has
            it.
        standard : {"icss1", "icss2", "icss3"}, optional
            Reweights five age groups to an International Cancer Survival Standard.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, s), and any dimensions that
            the arguments add.

        Examples
        --------
        >>> years = state_fit.standardize(patients, "time_in_state", s=5)
        >>> years.estimate.squeeze().to_series().round(1).to_dict()
        {'surgery': 3.1, 'recurrence': 0.6, 'death': 1.2}
        """
        whom = Whom(
            covariates=covariates,
            population=require_frame(population, "population"),
            weights=weights,
            standard=standard,
            by=by,
        )
        return self._summaries(quantity, s, whom, given, prob)

    def contrast(
        self,
        quantity: str,
        a: Side,
        b: Side,
        *,
        kind: str = "difference",
        u: Where = None,
        s: Where = None,
        covariates: Covariates = None,
        population: pd.DataFrame | None = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the difference or the ratio of a quantity between two kinds of people.

        Parameters
        ----------
        quantity : str
            ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` or ``"mean_entries"``. Each is
            explained under the method of that name.
        a, b : dict
            The two sides, as values of covariates or of the column of u, such as ``{"age": 75}``.
        kind : {"difference", "ratio"}, default "difference"
            Whether to give ``a`` minus ``b``, or ``a`` divided by ``b``.
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            The values of the covariates that both sides share.
        population : DataFrame, optional
            People to average over, in place of ``u``.
        by, weights, standard : optional
            With a ``population``, the columns that divide it into sets, the column of weights, and
            an age standard. See ``MultiStateFit.standardize``.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s). There is no ``u`` if
            the sides set it or if a population is given.

        Examples
        --------
        >>> gain = treatment_fit.contrast("time_in_state", {"rx": "Lev+5FU"}, {"rx": "Obs"}, s=5)
        >>> round(gain.estimate.sel(state="surgery").item(), 1)
        0.6
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.contrast(quantity, a, b, kind, s, whom, prob),
        )

    def draws(
        self,
        quantity: str,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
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
            ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` or ``"mean_entries"``. Each is
            explained under the method of that name.
        u : number, list or DataArray, optional
            The age, or other second time scale, at the origin. By default, the midpoints of the
            bins.
        s : number, list or DataArray, optional
            The time since the origin, also with ``given``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            A value for each covariate. Lists, or a frame, add the dimension ``row``. By default,
            the reference levels and 0 for every number.
        given : state, tuple, float or list, optional
            What is known of the person. For example, ``("recurrence", 2, 3)`` entered that state at
            time 2 and is still there at time 3. ``MultiStateFit.occupation`` lists the forms.
        population : DataFrame, optional
            People to average over, in place of ``u``.
        weights, standard, by : optional
            With a ``population``, the column of weights, an age standard, and the columns that
            divide it into sets. See ``MultiStateFit.standardize``.

        Returns
        -------
        DataArray
            The draws, over ``chain``, ``draw`` and the quantity's own dimensions.

        Examples
        --------
        >>> draws = state_fit.draws("occupation", u=60, s=5)
        >>> alive = bt.summarize(draws.drop_sel(state="death").sum("state"))
        >>> round(alive.estimate.item(), 1)
        0.6
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted, given, lambda questions: questions.draws(quantity, s, whom)
        )

    def simulate(
        self, frame: pd.DataFrame, *, draws: int | None = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Simulate the stays of a cohort again, once from each of several posterior draws.

        Everyone starts where and when they did, with the covariates of their first row. They are
        censored as in ``HazardFit.simulate``, and the simulated times are not rounded.

        Parameters
        ----------
        frame : DataFrame
            The rows of stays, with the columns that the model was given.
        draws : int, optional
            The number of replicated cohorts. By default, one for each of the fit's draws.
        random_seed : int or Generator, optional
            The seed of the replicates. By default it is the fit's own, so that they are always the
            same.

        Returns
        -------
        DataFrame
            A row for each simulated stay, in the model's own columns, with the replicate's number
            in ``draw``. If rows have frequencies, the people are written out and numbered from 0.

        Examples
        --------
        >>> replicates = state_fit.simulate(rows, draws=3)
        >>> replicates.groupby("draw")["id"].nunique().tolist()
        [929, 929, 929]
        """
        fitted = self._fitted
        rng = random_stream(fitted.parts[0], random_seed)
        replicates = StateReplicates(fitted, cohort_as_fitted(THE_FIT, fitted, frame), rng)
        stays = replicates.stays(fitted, chosen_draws(fitted.parts[0], draws, len(replicates)))
        return replicates.frame(stays, covariates_in(fitted, frame))

    @property
    def plot(self) -> "StatePlots":
        """The figures of the fit: ``stacked``, ``occupation``, ``forest`` and ``replicates``.

        Each is a method that returns a matplotlib figure.

        Examples
        --------
        >>> figure = state_fit.plot.stacked(u=60)
        """
        from .display.figures import StatePlots

        return StatePlots(self._fitted, self._at_risk)

    def _describe(self) -> Description:
        lines = {
            "states": listing(self._fitted.states, STATES_LISTED),
            "draws": f"{self._fitted.parts[0].total_draws:,} from the prior",
        }
        return Description("Prior hazards of several states", lines)
