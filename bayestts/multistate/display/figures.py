"""``fit.plot`` for several states."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..._arguments import Seed, one_of, probability
from ..._errors import DataError
from ...assessment.replicates import chosen_draws, random_stream
from ...data import selection
from ...hazard.argument_types import AxesChoice, By, CauseChoice, Covariates
from ...hazard.drawn_results import along_the_longest, with_setting_in_words
from ...hazard.figures import LOG_AXIS_START
from ...hazard.workflow.export import THE_FIT
from ...io.columns import Label, label_array, listing, plain
from ...plots import curves, forest
from ...plots.menu import Menu
from ...plots.replicates import among_replicates
from ...quantities.points import Where, typical_person
from ...reports.headcounts import CountsItsPeople
from ..fitted import FittedStates
from ..questions import Questions, Whom, for_each_given
from ..records import cohort_as_fitted
from ..replicates import StateReplicates
from ..start import Given
from .at_risk import numbers_at_risk
from .tables import ratios_by_move, with_covariates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# ``state=``: one label, several, or None for all.
StateChoice: TypeAlias = CauseChoice

# The points of a curve.
CURVE_POINTS = 81
# The quantities whose sum over the states has a meaning.
ADDITIVE = ("occupation", "time_in_state", "mean_entries")
# A state whose values all stay below this has none but rounding errors.
NEGLIGIBLE = 1e-12


def curve_times(start: float, end: float) -> np.ndarray:
    """Closer at first, where hazards change fastest."""
    shares = np.linspace(0, 1, CURVE_POINTS)
    return np.append(start + (end - start) * (shares * (0.2 + 0.8 * shares))[:-1], end)


class StatePlots(Menu):
    """Figures of several states. Each returns a matplotlib Figure. These arguments recur:

    Parameters
    ----------
    u : number or list, optional
        By default three typical values.
    population : DataFrame, optional
        Average over these people, as ``standardize`` does, in place of ``u``.
    state : label or list, optional
        Draw only these, in this order. By default, all that can be reached from ``given``, or for
        ``"mean_entries"`` entered.
    covariates, given
        As for ``MultiStateFit.occupation``. By default the covariates are a typical person's.
    log_s : bool
        Put s on a log axis, to show early times.
    at_risk : bool or MultiStateModel
        Put the numbers at risk in each state under the axis of s. For the sets of
        ``standardize(by=)``, give the model that was fitted.
    ax : Axes, or as many as there are panels, optional

    Examples
    --------
    >>> figure = state_fit.plot.stacked(u=[50, 70])
    """

    __slots__ = ("_fitted", "_kept_at_risk")

    def __init__(self, fitted: FittedStates, kept_at_risk: np.ndarray | None) -> None:
        self._fitted = fitted
        self._kept_at_risk = kept_at_risk

    def stacked(
        self,
        u: Where = None,
        s: Where = None,
        *,
        quantity: str | xr.Dataset = "occupation",
        population: pd.DataFrame | None = None,
        state: StateChoice = None,
        covariates: Covariates = None,
        given: Given = None,
        log_s: bool = False,
        at_risk: bool | CountsItsPeople = False,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the probabilities of the states over time, stacked on top of each other.

        There is a panel for each ``u``, each setting of the covariates and each ``given``.

        Parameters
        ----------
        u, s : number or list, optional
            The ages at the origin, and the times since the origin. By default, three typical ages
            and the whole of follow-up.
        quantity : str or Dataset, default "occupation"
            What to stack: ``"occupation"``, ``"time_in_state"`` or ``"mean_entries"``. Each is
            explained under the fit's method of that name. It may also be a result for one of them
            along ``s``, such as one of ``MultiStateFit.standardize``, but not a contrast.
        population : DataFrame, optional
            People to average over, in place of ``u``, as in ``MultiStateFit.standardize``.
        state : label or list, optional
            The states to draw, in this order. By default, all that can be reached.
        covariates : dict or DataFrame, optional
            The covariates' values, with lists for several settings. By default they are those of a
            typical person, or the population's own.
        given : state, tuple, float or list, optional
            What is known of the person, such as ``("recurrence", 2, 3)``.
            ``MultiStateFit.occupation`` lists the forms.
        log_s : bool, default False
            Whether to put s on a log axis, which spreads out the early times.
        at_risk : bool or MultiStateModel, default False
            Whether to write the numbers at risk in each state under the axis. For the sets of
            people that ``by`` makes in ``MultiStateFit.standardize``, give the model that was
            fitted.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = state_fit.plot.stacked(population=patients)
        """
        _require_additive(quantity)
        result = self._result(quantity, s, Whom(u, covariates, population), given, log_s, prob=None)
        result = _chosen_states(result, state).sortby("s")
        # A state keeps its colour when others are left out.
        styles = [self._fitted.states.index(plain(label)) for label in result["state"].values]
        numbers = self._at_risk(result, at_risk, is_linear_in_s=not log_s)
        return curves.stacked(result, "state", styles=styles, log_s=log_s, at_risk=numbers, ax=ax)

    def occupation(
        self,
        u: Where = None,
        s: Where = None,
        *,
        quantity: str | xr.Dataset = "occupation",
        population: pd.DataFrame | None = None,
        state: StateChoice = None,
        covariates: Covariates = None,
        given: Given = None,
        prob: float | None = 0.95,
        log_s: bool = False,
        at_risk: bool | CountsItsPeople = False,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the probability of each state over time, with credible bands.

        There is a panel for each state. A curve is faded where it is extrapolated beyond the data.

        Parameters
        ----------
        u, s : number or list, optional
            The ages at the origin, and the times since the origin. By default, three typical ages
            and the whole of follow-up.
        quantity : str or Dataset, default "occupation"
            ``"occupation"``, ``"time_in_state"``, ``"ever_entered"`` or ``"mean_entries"``. It may
            also be a result that you have computed, such as a contrast.
        population : DataFrame, optional
            People to average over, in place of ``u``, as in ``MultiStateFit.standardize``.
        state : label or list, optional
            The states to draw, in this order. By default, all that can be reached.
        covariates : dict or DataFrame, optional
            The covariates' values, with lists for several settings. By default they are those of a
            typical person, or the population's own.
        given : state, tuple, float or list, optional
            What is known of the person, such as ``("recurrence", 2, 3)``.
            ``MultiStateFit.occupation`` lists the forms.
        prob : float or None, default 0.95
            The probability of the pointwise bands. None leaves them out.
        log_s : bool, default False
            Whether to put s on a log axis, which spreads out the early times.
        at_risk : bool or MultiStateModel, default False
            Whether to write the numbers at risk in each state under the axis. For the sets of
            people that ``by`` makes in ``MultiStateFit.standardize``, give the model that was
            fitted.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = state_fit.plot.occupation(u=60, given=("recurrence", 2, 3), state="death")
        """
        result = self._result(quantity, s, Whom(u, covariates, population), given, log_s, prob)
        result, along = along_the_longest(_chosen_states(result, state))
        numbers = self._at_risk(result, at_risk, is_linear_in_s=along == "s" and not log_s)
        return curves.curves(
            result, along, bands=prob is not None, log_s=log_s, at_risk=numbers, ax=ax
        )

    def replicates(
        self,
        frame: pd.DataFrame,
        *,
        by: By = None,
        draws: int = 200,
        state: StateChoice = None,
        prob: float = 0.95,
        random_seed: Seed = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the observed probability of each state among those of simulated cohorts.

        All curves are Aalen-Johansen estimates, and the cohorts are those of
        ``MultiStateFit.simulate``. If the model fits, the observed curve looks like the others.

        Parameters
        ----------
        frame : DataFrame
            The rows of stays, with the columns that the model was given.
        by : column or list of columns, optional
            Draws each set of people by itself. The columns need not be in the model.
        draws : int, default 200
            The number of simulated cohorts.
        state : label or list, optional
            The states to draw. By default, all of them. If a state can be entered unseen, only the
            final ones can be drawn.
        prob : float, default 0.95
            The share of the simulated curves that the band holds at each time.
        random_seed : int or Generator, optional
            The seed of the replicates. By default it is the fit's own, so that they are always the
            same.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = state_fit.plot.replicates(rows, draws=20)
        """
        fitted = self._fitted
        first = fitted.parts[0]
        prob = probability(prob)
        state = fitted.among_the_observed(state)
        cohort = cohort_as_fitted(THE_FIT, fitted, frame)
        replicates = StateReplicates(fitted, cohort, random_stream(first, random_seed))
        stays = replicates.stays(fitted, chosen_draws(first, draws, len(replicates)))
        result = selection.select(replicates.curves(stays, by), "state", state)
        if first.method == "prior":
            result = result.assign_attrs(note="from the priors")
        return among_replicates(result, prob, ax=ax)

    def forest(
        self,
        *,
        state: StateChoice = None,
        cause: StateChoice = None,
        prob: float = 0.95,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the hazard ratios and their intervals, with a panel for each move.

        Only effects that are one number are drawn, so ``tv()``, ``s()`` and random terms are not.

        Parameters
        ----------
        state : label or list, optional
            Draws only the moves out of these states. By default, all.
        cause : label or list, optional
            Draws only the moves into these states. By default, all.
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
        >>> figure = treatment_fit.plot.forest(cause="death")
        """
        fitted = self._fitted
        with_covariates(fitted)  # which refuses a fit without any
        origins = _chosen_labels("state", fitted.names, state)
        destinations = _chosen_labels("cause", fitted.states, cause)
        ratios = ratios_by_move(fitted, origins, destinations, probability(prob))
        return forest.forest(ratios, ax=ax)

    def _result(
        self,
        quantity: str | xr.Dataset,
        s: Where,
        whom: Whom,
        given: Given,
        log_s: bool,
        prob: float | None,
    ) -> xr.Dataset:
        """The user's own result, or a quantity with a note of whom it is for.

        With ``prob=None`` it needs no limits.
        """
        if isinstance(quantity, xr.Dataset):
            points = (whom.u, s, whom.population, whom.covariates, given)
            if "estimate" not in quantity or any(each is not None for each in points):
                raise DataError(
                    "A result needs an 'estimate', and has its own u, s, people and given."
                )
            return _naming_given(quantity)

        fitted = self._fitted
        each_given = given if isinstance(given, list) else [given]
        all_questions = [Questions(fitted, each) for each in each_given]
        is_typical = whom.population is None and whom.covariates is None
        if is_typical:
            person: dict[str, Label] = {}
            for questions in reversed(all_questions):  # so that the first one's values hold
                person |= typical_person(questions.hazards)
            whom = replace(whom, covariates=person)
        if whom.population is None and whom.u is None and fitted.table.grid.u is not None:
            whom = replace(whom, u=selection.typical_ages(fitted.parts[0].table))

        def answer(questions: Questions) -> xr.Dataset:
            times = s
            if times is None:
                # Each curve also has the others' times, so that none has gaps once they are joined.
                common = np.unique([self._default_times(each, log_s) for each in all_questions])
                times = common[common >= self._start(questions)]
            return questions.summaries(quantity, times, whom, 0.95 if prob is None else prob)

        result = _naming_given(for_each_given(fitted, given, answer, quick=prob is None))
        if whom.population is not None:
            return result
        formulas = all_questions[0].hazards.formulas
        if is_typical and not whom.covariates:
            return result
        return with_setting_in_words(result, formulas, whom.covariates, is_typical)

    def _start(self, questions: Questions) -> float:
        """The time from which the answers count."""
        time = questions.present.time
        return self._fitted.table.grid.s.low if time is None else time

    def _default_times(self, questions: Questions, log_s: bool) -> np.ndarray:
        bins = self._fitted.table.grid.s
        start = self._start(questions)
        if not bins.low <= start < bins.high:
            raise DataError(
                f"The time in given must be from {bins.low:g} to below {bins.high:g}, "
                f"not {start:g}."
            )
        if not log_s:
            return curve_times(start, bins.high)
        first = start if start else min(bins.midpoints[0], LOG_AXIS_START * bins.high)
        return np.geomspace(first, bins.high, CURVE_POINTS)

    def _at_risk(
        self, result: xr.Dataset, at_risk: bool | CountsItsPeople, is_linear_in_s: bool
    ) -> xr.DataArray | None:
        if at_risk is False or at_risk is np.False_:
            return None
        if not is_linear_in_s:
            raise DataError("at_risk needs curves along s, on a linear axis.")
        return numbers_at_risk(self._fitted, self._kept_at_risk, result, at_risk)


def _require_additive(quantity: str | xr.Dataset) -> None:
    """Refuse a quantity, or a user's result, whose states cannot be stacked along s."""
    if not isinstance(quantity, xr.Dataset):
        one_of(quantity, "quantity", ADDITIVE)
        return
    is_additive = quantity.attrs.get("quantity") in ADDITIVE and "kind" not in quantity.attrs
    if not is_additive or not {"state", "s"} <= set(quantity.dims):
        raise DataError(
            f"Only a result for one of {listing(ADDITIVE)} over the states and s can be stacked, "
            "and no contrast. Draw any other with plot.occupation(quantity=result)."
        )


def _chosen_states(result: xr.Dataset, state: StateChoice) -> xr.Dataset:
    """The states that the user named, or else those whose values are not all 0."""
    if state is not None or "state" not in result.dims:
        return selection.select(result, "state", state)
    others = [dim for dim in result["estimate"].dims if dim != "state"]
    is_reached = (abs(result["estimate"]) > NEGLIGIBLE).any(others).values
    return result.isel(state=is_reached) if is_reached.any() else result


def _chosen_labels(argument: str, labels: tuple[Label, ...], wanted: StateChoice) -> list[Label]:
    """Check a user's choice among some ``labels``, where None is all of them."""
    positions = xr.DataArray(np.arange(len(labels)), {argument: label_array(labels)})
    return [labels[position] for position in selection.select(positions, argument, wanted).values]


def _naming_given(result: xr.Dataset) -> xr.Dataset:
    """Have the labels say "given = low", as the bare name of a state would pass for the outcome."""
    if "given" not in result.dims:
        return result
    return result.assign_coords(given=result["given"].assign_attrs(named=True))
