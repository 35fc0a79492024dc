"""``model.plot`` for several states."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ..._arguments import Seed, number_pair, probability
from ..._errors import DataError
from ...assessment.age_band import STEP_POINTS, divided
from ...data import selection
from ...data.bins.grid import within
from ...formulas import levels
from ...hazard.argument_types import AxesChoice, By
from ...io.columns import numbers
from ...nonparametric.aalen_johansen import of_states
from ...plots import overlay
from ...plots.menu import Menu
from ...records.groups import Groups
from ..building.cohort import Cohort
from ..fit import MultiStateFit
from ..fitted import FittedStates
from ..questions import Questions
from .diagram import diagram
from .figures import StateChoice, curve_times
from .headcounts import StateCounts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StateModelPlots(Menu):
    """Figures of a model of several states. Each returns a matplotlib Figure.

    Examples
    --------
    >>> figure = states.plot.diagram()
    """

    __slots__ = ("_cohort", "_fit")

    def __init__(self, cohort: Cohort, fit: Callable[..., MultiStateFit]) -> None:
        self._cohort = cohort
        self._fit = fit

    def diagram(self, *, ax: AxesChoice = None) -> "Figure":
        """Draw the states as boxes and the moves as arrows, each with its count.

        A box counts everyone who was ever in the state once, and an arrow counts every move. With
        sampling weights, the totals that they stand for follow in brackets.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib Axes to draw in. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> states.plot.diagram().savefig("states.pdf")
        """
        return diagram(StateCounts(self._cohort, models={}), ax)

    def against_aalen_johansen(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Hashable, MultiStateFit] | None = None,
        by: By = None,
        state: StateChoice = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the fitted probability of each state beside the Aalen-Johansen estimate.

        The Aalen-Johansen estimate needs no model, so a gap between the two shows a poor fit. Each
        fit is averaged over the first rows of the same people. Anyone who lacks a covariate there
        is left out of both. With a column of states, the average is over those who are there from
        the start, each in their own state.

        Parameters
        ----------
        u : (low, high), optional
            A band of ages at the origin, which includes ``low`` but not ``high``. By default it has
            everyone.
        fits : dict, optional
            Fits to these rows, by the names for the legend. By default the model is fitted once.
        by : column or list of columns, optional
            Gives each set of people its own panels, such as each arm of a trial. The columns need
            not be in the model. Their values are those of each person's first row.
        state : label or list, optional
            The states to draw. By default, all of them. If a state can be entered unseen, only the
            final ones can be drawn.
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
        >>> figure = states.plot.against_aalen_johansen((50, 70), fits={"Fitted": state_fit})
        """
        prob = probability(prob)
        limits = self._limits_of_band(u)
        by_name = self._checked(fits, random_seed)
        for fitted in by_name.values():
            state = fitted.among_the_observed(state)
        bins = [fitted.table.grid.s for fitted in by_name.values()]
        start = bins[0].low
        followed = replace(self._cohort, histories=self._cohort.histories.after(start))
        band = _in_band(followed, limits, list(by_name.values()))
        rows = band.histories.rows
        end = min(rows.exit.max(), *(of_fit.high for of_fit in bins))

        times = np.union1d(start, rows.exit.clip(max=end))
        if len(times) > STEP_POINTS:
            times = np.linspace(start, end, STEP_POINTS)
        groups, parts = _parts(band, by)
        observed = [of_states(part.histories, times, part.time, prob) for part in parts]
        steps = selection.select(_by_group(observed, groups), "state", state)
        if limits is not None:
            steps = steps.assign_attrs(note=_band_in_words(band, limits))

        states = list(steps["state"].values)
        smooth = {}
        for name, fitted in by_name.items():
            averages = [_average(fitted, part, curve_times(start, end), prob) for part in parts]
            smooth[name] = selection.select(_by_group(averages, groups), "state", states)
        return overlay.overlay(steps, smooth, ax=ax)

    def _limits_of_band(self, u: tuple[float, float] | None) -> tuple[float, float] | None:
        if u is None:
            return None
        if self._cohort.columns.u is None:
            raise DataError("This model has no u, so no band of it. Leave out u.")
        return number_pair(u, "u", "(low, high)")

    def _checked(
        self, fits: Mapping[Hashable, MultiStateFit] | None, seed: Seed
    ) -> dict[Hashable, FittedStates]:
        """What each of the user's fits knows, by its name."""
        if fits is None:
            return {"Fitted": self._fit(random_seed=seed)._fitted}
        states = set(self._cohort.histories.states)

        def is_of_these_states(fit: MultiStateFit) -> bool:
            return isinstance(fit, MultiStateFit) and set(fit._fitted.states) == states

        if (
            not isinstance(fits, Mapping)
            or not fits
            or not all(map(is_of_these_states, fits.values()))
        ):
            raise DataError("fits must be a dict of fits with this model's states, by name.")
        return {name: fit._fitted for name, fit in fits.items()}


def _band_in_words(cohort: Cohort, limits: tuple[float, float]) -> str:
    low, high = limits
    return f"{low:g} \N{LESS-THAN OR EQUAL TO} {cohort.columns.u} < {high:g}"


def _in_band(
    cohort: Cohort, limits: tuple[float, float] | None, fits: list[FittedStates]
) -> Cohort:
    """The people with u between any ``limits``, for whom all the ``fits`` can predict."""
    first_rows = cohort.rows(cohort.first_rows, exact_ages=True)
    is_chosen = np.ones(len(first_rows), dtype=bool)
    for fitted in fits:
        is_chosen &= _can_be_predicted(fitted, first_rows)
    who = "Nobody"
    if limits is not None:
        low, high = limits
        ages = cohort.ages[cohort.first_rows]
        is_chosen &= (low <= ages) & (ages < high)
        who += f" with {_band_in_words(cohort, limits)}"
    if not is_chosen.any():
        raise DataError(f"{who} has a complete first row.")
    return _only(cohort, is_chosen, who, remedy="Choose a wider band.")


def _parts(cohort: Cohort, by: By) -> tuple[Groups, list[Cohort]]:
    """The groups that the columns ``by`` make of the people, and each one's cohort."""
    if by is None:
        return Groups(), [cohort]
    people = divided(cohort.histories.rows.take(cohort.first_rows), cohort.frame, by)
    parts = [
        _only(cohort, people.group == group, f"Nobody in {label!r}", remedy="Merge it in by=.")
        for group, label in enumerate(people.groups.labels)
    ]
    return people.groups, parts


def _by_group(results: list[xr.Dataset], groups: Groups) -> xr.Dataset:
    """The results of the ``groups`` as one. Without columns there is only that of everyone."""
    if not groups.columns:
        return results[0]
    joined = xr.concat(results, "group", coords=["extrapolated"], compat="equals", join="exact")
    return joined.assign_coords(groups.coords())


def _average(fitted: FittedStates, cohort: Cohort, s: np.ndarray, prob: float) -> xr.Dataset:
    """A fit's probabilities of the states, averaged over the people who start in the cohort."""
    averaged = cohort.first_rows if cohort.state_column is None else cohort.starters
    frame = cohort.rows(averaged, exact_ages=True)
    return Questions(fitted, None).of_cohort(frame, cohort.histories.rows.take(averaged), s, prob)


def _only(cohort: Cohort, is_chosen: np.ndarray, who: str, remedy: str) -> Cohort:
    """The chosen people. If none of them moves, the error starts with ``who``."""
    histories = cohort.histories
    person = np.cumsum(~histories.continues) - 1
    histories = histories.without(~is_chosen[person], "outside the band")
    if not histories.moves().any():
        raise DataError(f"{who} makes any move. {remedy}")
    return replace(cohort, histories=histories)


def _can_be_predicted(fitted: FittedStates, first_rows: pd.DataFrame) -> np.ndarray:
    """Which people have all of the fit's covariates, and a u within its range."""
    is_complete = np.ones(len(first_rows), dtype=bool)
    for name in Questions(fitted, None).hazards.formulas.columns:
        lacks_value = levels.gaps(first_rows, name)
        if lacks_value.all():
            raise DataError(
                f"Nobody's first row has a value of {name!r}, so the cohort has no average. "
                "Fill one in, or check each state's own model in transitions."
            )
        is_complete &= ~lacks_value
    bins = fitted.table.grid.u
    if bins is None:
        return is_complete
    return is_complete & within(numbers(first_rows, fitted.table.names["u"], "u"), bins)
