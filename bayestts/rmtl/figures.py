"""``RMTLFit.plot``: asks the fit for each figure's numbers."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arguments import as_list, finite_number
from .._errors import DataError
from ..io.columns import listing, require_frame
from ..nonparametric.aalen_johansen import aalen_johansen
from ..plots import time_lost
from ..plots.menu import Menu
from ..records.rows import read_records
from .setup import Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RMTLPlots(Menu):
    """Figures of an RMTL regression. Each returns a matplotlib Figure.

    ``ax`` is one Axes, or as many as the figure has panels; ``prob`` is the mass of the intervals.
    """

    __slots__ = ("_fit", "_names", "_setup")

    def __init__(self, fit: Any, setup: Setup) -> None:
        self._fit, self._setup = fit, setup
        self._names = time_lost.Names(setup.outcome.cause, setup.outcome.s)

    def effects(
        self, terms: Any = None, *, slopes: bool = False, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """Cumulative effects by horizon, a panel per term; by default all but the intercept.

        A dotted chord shows how far each curve is from a constant real-time effect.
        ``slopes=True`` adds the real-time effect on a second axis.

        Examples
        --------
        >>> fit.plot.effects("age", slopes=True)  # doctest: +SKIP
        """
        chosen, grid = self._terms(terms), self._grid()
        effects = self._fit.effects(grid, prob=prob).sel(term=chosen)
        rates = self._fit.slopes(grid, prob=prob).sel(term=chosen) if slopes else None
        kind = "Log ratio of" if self._setup.link == "log" else "Difference in"
        return time_lost.effects(
            effects, f"{kind} time lost", self._names, chord=True, slopes=rates, ax=ax
        )

    def slopes(self, terms: Any = None, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """Real-time effects by horizon, a panel per term; by default all but the intercept.

        Examples
        --------
        >>> fit.plot.slopes()  # doctest: +SKIP
        """
        slopes = self._fit.slopes(self._grid(), prob=prob).sel(term=self._terms(terms))
        return time_lost.effects(slopes, "Real-time effect", self._names, ax=ax)

    def predict(self, frame: Any = None, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """Predicted time lost by horizon, a curve per row, labelled by the frame's index.

        Examples
        --------
        >>> fit.plot.predict(pd.DataFrame({"age": [60, 80]}, index=["A", "B"]))  # doctest: +SKIP
        """
        people = self._setup.rows(frame)
        if len(people) > time_lost.MAX_CURVES:
            raise DataError(
                f"There are {len(people):,} rows to draw; the limit is {time_lost.MAX_CURVES}. "
                "Choose a few example people."
            )
        labels = list(people.index)
        columns = list(self._setup.design.columns)
        predicted = self._fit.predict(people, self._grid(), prob=prob)
        if labels == list(range(len(labels))) and len(columns) <= 3:  # nobody named the rows
            rows = people[columns].to_numpy(dtype=object)
            labels = [", ".join(map("{} = {}".format, columns, row)) for row in rows]
        return time_lost.predictions(predicted, labels, self._names, ax=ax)

    def validate(
        self, frame: pd.DataFrame, horizon: Any = None, *, missing: str = "raise", ax: Any = None
    ) -> "Figure":
        """The C-index and prediction error of `RMTLFit.validate`, in two panels.

        Examples
        --------
        >>> fit.plot.validate(later_patients)  # doctest: +SKIP
        """
        table = self._fit.validate(frame, horizon, missing=missing)
        return time_lost.validation(table, self._names, ax=ax)

    def areas(
        self,
        frame: pd.DataFrame,
        *,
        by: Any = None,
        horizon: float | None = None,
        missing: str = "raise",
        ax: Any = None,
    ) -> "Figure":
        """Unadjusted time lost in ``frame``, as the area under each group's Aalen-Johansen curve.

        ``horizon`` is by default the last that was fitted.

        Examples
        --------
        >>> fit.plot.areas(frame, by="sex")  # doctest: +SKIP
        """
        outcome = self._setup.outcome
        last = self._setup.horizons[-1] if horizon is None else horizon
        last = finite_number(last, "horizon", positive=True)
        columns = replace(outcome.columns(missing), by=tuple(as_list(by)))
        records = read_records(require_frame(frame), columns)
        steps = records.s[(outcome.status(records) == 1) & (records.s < last)]
        curves = aalen_johansen(
            frame,
            s=outcome.s,
            event=outcome.event,
            censored=outcome.censored,
            causes=[outcome.cause, *outcome.competing],
            by=columns.by,
            at=np.unique(np.append(steps, [0, last])),
            missing=missing,
        ).isel(cause=0)
        if curves["extrapolated"].any():
            where = " in some group" if columns.by else ""
            raise DataError(f"The horizon {last:g} is beyond follow-up{where}. Shorten horizon=.")
        return time_lost.areas(
            curves["estimate"], self._names, ", ".join(map(str, columns.by)), ax=ax
        )

    def _grid(self) -> np.ndarray:
        low, high = self._setup.horizons[0], self._setup.horizons[-1]
        return np.linspace(low, high, 1 if low == high else 101)

    def _terms(self, terms: Any) -> list[str]:
        known = self._setup.terms
        chosen = as_list(terms) or known[1:] or known
        if unknown := [term for term in chosen if term not in known]:
            raise DataError(f"There is no term {listing(unknown)}. The terms are {listing(known)}.")
        return chosen
