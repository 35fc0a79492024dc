"""``model.plot`` for several states."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arguments import Seed, number_pair, probability
from .._errors import DataError
from ..assessment.age_band import STEP_POINTS
from ..data import selection as inputs
from ..data.bins.grid import within
from ..formulas import levels
from ..io.columns import numbers
from ..nonparametric.aalen_johansen import of_states
from ..plots import overlay
from ..plots.menu import Menu
from .cohort import Cohort
from .diagram import diagram
from .figures import curve_times
from .fit import MultiStateFit
from .fitted import FittedStates
from .questions import Questions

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
        self._cohort, self._fit = cohort, fit

    def diagram(self, *, ax: Any = None) -> "Figure":
        """The states as boxes and the moves as arrows, each with its number of people.

        Examples
        --------
        >>> states.plot.diagram().savefig("states.pdf")
        """
        histories = self._cohort.histories
        people = histories.rows.weight[~histories.continues].sum()
        return diagram(histories.states, histories.moves(), people, ax)

    def against_aalen_johansen(
        self,
        u: tuple[float, float] | None = None,
        *,
        fits: Mapping[Any, MultiStateFit] | None = None,
        state: Any = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        ax: Any = None,
    ) -> "Figure":
        """The fitted and the Aalen-Johansen probability of each state, in a band of u.

        Each fit is averaged over those people's first rows, as for a ``HazardModel``. Anyone who
        lacks a covariate there is left out of both.

        Parameters
        ----------
        u : (low, high), optional
            The band includes ``low`` but not ``high``. By default it has everyone.
        fits : dict, optional
            Fits to these rows, by name. By default the model is fitted once.
        state : label or list, optional

        Examples
        --------
        >>> figure = states.plot.against_aalen_johansen((50, 70), fits={"Fitted": state_fit})
        """
        cohort, histories, prob = self._cohort, self._cohort.histories, probability(prob)
        first = np.flatnonzero(~histories.continues)
        frame = cohort.rows(first, exact_ages=True)
        chosen, words = self._band(frame, u)
        fitted = self._checked(fits, random_seed)
        names = {
            x: 0 for own in fitted.values() for x in Questions(own, None).hazards.formulas.columns
        }
        for name in names:
            if not (known := ~levels.gaps(frame, name)).any():
                raise DataError(
                    f"Nobody's first row has a value of {name!r}, so the cohort has no average. "
                    "Fill one in, or check each state's own model in transitions."
                )
            chosen &= known
        for own in fitted.values():
            if (ages := own.table.grid.u) is not None:
                chosen &= within(numbers(frame, own.table.names["u"], "u"), ages)
        if not chosen.any():
            raise DataError(f"Nobody{' with ' * bool(words)}{words} has a complete first row.")

        bins = [own.table.grid.s for own in fitted.values()]
        others = ~chosen[np.cumsum(~histories.continues) - 1]
        kept = histories.without(others, "outside the band").after(start := bins[0].low)
        end = min(kept.rows.exit.max(), *(x.high for x in bins))
        times = np.union1d(start, kept.rows.exit.clip(max=end))
        times = times if len(times) <= STEP_POINTS else np.linspace(start, end, STEP_POINTS)
        steps = inputs.select(of_states(kept, times, cohort.time, prob), "state", state)
        asked = frame[chosen], histories.rows.take(first[chosen]), curve_times(start, end), prob
        smooth = {
            name: inputs.select(Questions(own, None).of_cohort(*asked), "state", state)
            for name, own in fitted.items()
        }
        return overlay.overlay(steps.assign_attrs(note=words) if words else steps, smooth, ax=ax)

    def _band(self, frame: pd.DataFrame, u: Any) -> tuple[np.ndarray, str]:
        """Who is in it, and it in words."""
        if u is None:
            return np.ones(len(frame), dtype=bool), ""
        if (name := self._cohort.columns.u) is None:
            raise DataError("This model has no u, so no band of it. Leave out u.")
        low, high = number_pair(u, "u", "(low, high)")
        words = f"{low:g} \N{LESS-THAN OR EQUAL TO} {name} < {high:g}"
        return frame[str(name)].between(low, high, "left").to_numpy(copy=True), words

    def _checked(self, fits: Any, seed: Seed) -> dict[Any, FittedStates]:
        fits = {"Fitted": self._fit(random_seed=seed)} if fits is None else fits
        found = fits.items() if isinstance(fits, Mapping) else ()
        fitted = {name: x._fitted for name, x in found if isinstance(x, MultiStateFit)}
        states = {own.states for own in fitted.values()}
        if states != {self._cohort.histories.states} or len(fitted) < len(fits):
            raise DataError("fits must be a dict of fits with this model's states, by name.")
        return fitted
