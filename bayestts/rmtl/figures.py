"""``RMTLFit.plot``, which gets each figure's numbers from the fit for ``plots/time_lost``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import as_list, finite_number
from .._errors import DataError
from .._types import ColumnName
from ..io.columns import listing, require_frame
from ..nonparametric.aalen_johansen import aalen_johansen
from ..plots import time_lost
from ..plots.menu import Menu
from ..plots.subplots import GivenAxes
from ..records.rows import read_records
from ..records.states.histories import time_name
from .sample import CAUSE
from .setup import Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The number of horizons at which a curve is drawn.
CURVE_POINTS = 101
# Rows without names are labelled by their covariates, if there are at most this many of those.
MAX_COVARIATES_IN_LABEL = 3


class _Fit(Protocol):
    """What the figures ask of an ``RMTLFit``, whose module imports this one."""

    def effects(self, horizon: ArrayLike, *, prob: float) -> xr.Dataset: ...

    def slopes(self, horizon: ArrayLike, *, prob: float) -> xr.Dataset: ...

    def predict(self, frame: pd.DataFrame, horizon: ArrayLike, *, prob: float) -> xr.Dataset: ...

    def validate(
        self,
        frame: pd.DataFrame,
        horizon: ArrayLike | None,
        *,
        sampling_weights: ColumnName | None,
        missing: str,
    ) -> pd.DataFrame: ...


class RMTLPlots(Menu):
    """Figures of an RMTL regression. Each returns a matplotlib Figure.

    ``ax`` is one Axes, or as many as the figure has panels; ``prob`` is the mass of the intervals.
    """

    __slots__ = ("_fit", "_names", "_setup")

    def __init__(self, fit: _Fit, setup: Setup) -> None:
        self._fit = fit
        self._setup = setup
        self._names = time_lost.Names.of(setup.outcome.cause, time_name(setup.outcome.s))

    def effects(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        slopes: bool = False,
        prob: float = 0.95,
        ax: GivenAxes = None,
    ) -> "Figure":
        """Draw each term's effect on the time lost against the horizon, in a panel of its own.

        A dotted chord shows how far each curve is from an effect that grows at a constant rate.

        Parameters
        ----------
        terms : str or list, optional
            The terms to draw, named as in ``RMTLFit.coefficients``. By default, all but the
            intercept.
        slopes : bool, default False
            Whether to add the slope of each effect, from ``RMTLFit.slopes``, on a second axis.
        prob : float, default 0.95
            The level of the pointwise intervals.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.effects("age", slopes=True)
        """
        chosen = self._chosen_terms(terms)
        horizons = self._horizon_grid()
        effects = self._fit.effects(horizons, prob=prob).sel(term=chosen)
        real_time = self._fit.slopes(horizons, prob=prob).sel(term=chosen) if slopes else None
        kind = "Log ratio of" if self._setup.link == "log" else "Difference in"
        return time_lost.effects(
            effects, f"{kind} time lost", self._names, chord=True, slopes=real_time, ax=ax
        )

    def slopes(
        self, terms: str | Sequence[str] | None = None, *, prob: float = 0.95, ax: GivenAxes = None
    ) -> "Figure":
        """Draw how fast each term's effect grows against the horizon, in a panel of its own.

        Parameters
        ----------
        terms : str or list, optional
            The terms to draw, named as in ``RMTLFit.coefficients``. By default, all but the
            intercept.
        prob : float, default 0.95
            The level of the pointwise intervals.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.slopes()
        """
        slopes = self._fit.slopes(self._horizon_grid(), prob=prob).sel(
            term=self._chosen_terms(terms)
        )
        return time_lost.effects(slopes, "Real-time effect", self._names, ax=ax)

    def predict(
        self,
        frame: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        *,
        prob: float = 0.95,
        ax: GivenAxes = None,
    ) -> "Figure":
        """Draw the predicted time lost against the horizon, with a curve for each person.

        Parameters
        ----------
        frame : DataFrame or dict, optional
            The covariates of a few people, whose index labels the curves. It may be left out if the
            model has none.
        prob : float, default 0.95
            The level of the pointwise intervals.
        ax : Axes, optional
            The matplotlib Axes to draw in. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.predict({"sex": ["F", "M"], "age": [60, 80]})
        """
        people = self._setup.asked_people(frame)
        if len(people) > time_lost.MAX_CURVES:
            raise DataError(
                f"There are {len(people):,} rows to draw; the limit is {time_lost.MAX_CURVES}. "
                "Choose a few example people."
            )
        predicted = self._fit.predict(people, self._horizon_grid(), prob=prob)
        return time_lost.predictions(predicted, self._row_labels(people), self._names, ax=ax)

    def validate(
        self,
        frame: pd.DataFrame,
        horizon: ArrayLike | None = None,
        *,
        sampling_weights: ColumnName | None = None,
        missing: str = "raise",
        ax: GivenAxes = None,
    ) -> "Figure":
        """Draw the C-index and the prediction error of ``RMTLFit.validate``, in two panels.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns and the status labels that the model was fitted to.
        horizon : number or list, optional
            The horizons to report, which must lie within the range of the fitted ones. By default,
            the fitted horizons.
        sampling_weights : column, optional
            The people's sampling weights. By default they are the model's, if the frame has that
            column.
        missing : {"raise", "drop"}, default "raise"
            Whether to refuse rows that lack a value, or to leave them out.
        ax : Axes or list of Axes, optional
            The matplotlib Axes to draw in, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.validate(people)
        """
        table = self._fit.validate(
            frame, horizon, sampling_weights=sampling_weights, missing=missing
        )
        return time_lost.validation(table, self._names, ax=ax)

    def areas(
        self,
        frame: pd.DataFrame,
        *,
        by: ColumnName | Sequence[ColumnName] | None = None,
        horizon: float | None = None,
        missing: str = "raise",
        ax: GivenAxes = None,
    ) -> "Figure":
        """Draw the unadjusted time lost, as the area under each group's Aalen-Johansen curve.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns and the status labels that the model was fitted to. The
            model's sampling weights are used if the frame has their column.
        by : column or list of columns, optional
            The columns that make the groups. By default everyone is in one group.
        horizon : float, optional
            The time up to which the area is taken. By default, the last horizon that was fitted.
        missing : {"raise", "drop"}, default "raise"
            Whether to refuse rows that lack a value, or to leave them out.
        ax : Axes, optional
            The matplotlib Axes to draw in. By default a new figure is made.

        Returns
        -------
        Figure
            The matplotlib figure.

        Examples
        --------
        >>> figure = rmtl_fit.plot.areas(people, by="sex")
        """
        outcome = self._setup.outcome
        last = self._setup.horizons[-1] if horizon is None else horizon
        last = finite_number(last, "horizon", positive=True)
        columns = replace(self._setup.columns_of(frame, missing), by=tuple(as_list(by)))
        records = read_records(require_frame(frame), columns)
        event_times = records.s[(outcome.status(records) == CAUSE) & (records.s < last)]
        curves = aalen_johansen(
            frame,
            s=outcome.s,
            event=outcome.event,
            censored=outcome.censored,
            causes=[outcome.cause, *outcome.competing],
            by=columns.by,
            sampling_weights=columns.weights,
            at=np.unique(np.append(event_times, [0, last])),
            missing=missing,
        ).isel(cause=0)
        if curves["extrapolated"].any():
            where = " in some group" if columns.by else ""
            raise DataError(f"The horizon {last:g} is beyond follow-up{where}. Shorten horizon=.")
        return time_lost.areas(
            curves["estimate"], self._names, ", ".join(map(str, columns.by)), ax=ax
        )

    def _horizon_grid(self) -> np.ndarray:
        """Even steps over the range of the fitted horizons, or the one of a static model."""
        low = self._setup.horizons[0]
        high = self._setup.horizons[-1]
        return np.linspace(low, high, 1 if low == high else CURVE_POINTS)

    def _chosen_terms(self, terms: str | Sequence[str] | None) -> list[str]:
        """Check a user's terms. By default they are the covariates, or else the intercept."""
        known = self._setup.terms
        chosen = as_list(terms)
        if not chosen:
            return known[1:] if len(known) > 1 else known
        if unknown := [term for term in chosen if term not in known]:
            raise DataError(f"There is no term {listing(unknown)}. The terms are {listing(known)}.")
        return chosen

    def _row_labels(self, people: pd.DataFrame) -> list[Hashable]:
        """The frame's index, or if that only counts the rows, words such as "age = 70"."""
        index = list(people.index)
        columns = list(self._setup.design.columns)
        if index != list(range(len(index))) or len(columns) > MAX_COVARIATES_IN_LABEL:
            return index
        rows = people[columns].to_numpy(dtype=object)  # so that whole numbers stay whole
        return [
            ", ".join(f"{name} = {value}" for name, value in zip(columns, row, strict=True))
            for row in rows
        ]
