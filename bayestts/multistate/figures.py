"""``fit.plot`` for several states."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError
from ..data import selection as inputs
from ..hazard.drawn_results import along_the_longest, with_setting_in_words
from ..hazard.hazards import Covariates
from ..plots import curves
from ..plots.menu import Menu
from ..quantities.points import Where, typical_person
from .fitted import FittedStates
from .questions import Questions, Whom

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 81


def curve_times(start: float, end: float) -> np.ndarray:
    """Closer at first, where hazards change fastest."""
    shares = np.linspace(0, 1, CURVE_POINTS)
    return start + (end - start) * shares * (0.2 + 0.8 * shares)


class StatePlots(Menu):
    """Figures of several states. Each returns a matplotlib Figure. These arguments recur:

    Parameters
    ----------
    u : number or list, optional
        By default three typical values.
    population : DataFrame, optional
        Average over these people, as ``standardize`` does, in place of ``u``.
    state : label or list, optional
        Draw only these, in this order.
    covariates, given
        As for ``MultiStateFit.occupation``. By default the covariates are a typical person's.
    ax : Axes, or as many as there are panels, optional

    Examples
    --------
    >>> figure = state_fit.plot.stacked(u=[50, 70])
    """

    __slots__ = ("_fitted",)

    def __init__(self, fitted: FittedStates) -> None:
        self._fitted = fitted

    def stacked(
        self,
        u: Where = None,
        s: Where = None,
        *,
        population: pd.DataFrame | None = None,
        state: Any = None,
        covariates: Covariates = None,
        given: Any = None,
        ax: Any = None,
    ) -> "Figure":
        """The states' probabilities piled up, with a panel for each ``u`` and each setting.

        Examples
        --------
        >>> figure = state_fit.plot.stacked(population=bt.datasets.colon())
        """
        result = self._result("occupation", u, s, population, covariates, given, None)
        return curves.stacked(inputs.select(result, "state", state).sortby("s"), "state", ax=ax)

    def occupation(
        self,
        u: Where = None,
        s: Where = None,
        *,
        quantity: str | xr.Dataset = "occupation",
        population: pd.DataFrame | None = None,
        state: Any = None,
        covariates: Covariates = None,
        given: Any = None,
        prob: float | None = 0.95,
        ax: Any = None,
    ) -> "Figure":
        """Curves with bands, a panel for each state. Extrapolated stretches are faded.

        Parameters
        ----------
        quantity : {"occupation", "time_in_state", "ever_entered"} or Dataset
            A Dataset is a result of your own, such as a contrast.
        prob : float or None
            None leaves out the bands.

        Examples
        --------
        >>> figure = state_fit.plot.occupation(u=60, given=("recurrence", 2, 3), state="death")
        """
        if not isinstance(quantity, xr.Dataset):
            quantity = self._result(quantity, u, s, population, covariates, given, prob)
        elif "estimate" not in quantity or any(
            x is not None for x in (u, s, population, covariates, given)
        ):
            raise DataError("A result needs an 'estimate', and has its own u, s, people and given.")
        result, along = along_the_longest(inputs.select(quantity, "state", state))
        return curves.curves(result, along, bands=prob is not None, ax=ax)

    def _result(
        self, quantity: str, u: Any, s: Any, population: Any, covariates: Any, given: Any, prob: Any
    ) -> xr.Dataset:
        questions, table = Questions(self._fitted, given, quick=prob is None), self._fitted.table
        if s is None:
            s = curve_times(questions.present.time or table.grid.s.low, table.grid.s.high)
        prob = 0.95 if prob is None else prob
        if population is not None:
            return questions.summaries(quantity, s, Whom(u, covariates, population), prob)
        if u is None and table.grid.u is not None:
            u = inputs.typical_ages(self._fitted.parts[0].table)
        person = typical_person(questions.hazards) if covariates is None else covariates
        result = questions.summaries(quantity, s, Whom(u, person), prob)
        return with_setting_in_words(result, questions.hazards.formulas, person, covariates is None)
