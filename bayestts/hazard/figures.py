"""``fit.plot``: the figures of a hazard fit.

Each method chooses the points, asks the fit for the numbers, and hands them to ``plots/``, which
knows nothing of fits. ``drawn_results`` prepares a result for that, and ``beside_curves`` has what
can be drawn with it. The figures of covariates' effects are inherited from ``effects``.
"""

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, finite_number, one_of, probability
from .._errors import DataError
from .._quantities import INSTANT
from ..assessment.checks import check_hazards
from ..assessment.other_records import OutcomeColumns
from ..assessment.replicated_curves import incidence_curves
from ..assessment.replicates import Cohort, chosen_draws, random_stream
from ..assessment.validation import Validation
from ..data import selection
from ..data.bins.grid import Grid
from ..data.figures import PLANES
from ..data.lexis import LexisData
from ..plots import calibration, curves, replicates, surfaces
from ..quantities import queries
from ..quantities.averages.population import Population, is_average
from ..quantities.frames import with_exact_ages
from ..quantities.points import Where, typical_person
from ..quantities.requests import AtPoints
from ..results import tables
from ..results.fitted import GroupChoice
from ..results.summarize import summarize
from ..terms.basis import Axis
from . import beside_curves, drawn_results
from .argument_types import AxesChoice, By, CauseChoice, Covariates
from .beside_curves import HasFit
from .effects import EffectPlots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The points of a curve.
CURVE_POINTS = 121
# The points along each side of a surface that shows an estimate as an image,
SURFACE_POINTS = 91
# and of one that costs more: in 3D, or of the uncertainty, which needs the draws.
COSTLY_SURFACE_POINTS = 51
# If there are knots within this many of the first steps between the points,
EARLY_STEPS = 4
# this many more points are spread among those knots.
EARLY_POINTS = 25
# A log axis of s starts in the middle of the first bin, but no later than this share of its end.
LOG_AXIS_START = 0.01
# A first bin that is shorter than this share of the follow-up is an instant.
BRIEF_PEAK_SHARE = 0.002
# The end of a first bin with a level of its own, times this, is a point just after the jump.
JUST_AFTER = 1.001


class CalibrationColumns(OutcomeColumns, total=False):
    """The further arguments of ``calibration``, which are those of ``validate``."""

    missing: str


class HazardPlots(EffectPlots):
    """The figures of fitted hazards, each of which is a matplotlib Figure.

    Each cause and group has a panel, and the panels share their scales.

    Examples
    --------
    >>> figure = fit.plot.cif(u=[60, 70, 80], cause="death")
    >>> figure.savefig("death.pdf")
    """

    __slots__ = ()

    def cif(
        self,
        u: Where = None,
        s: Where = None,
        *,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float | None = 0.95,
        simultaneous: bool = False,
        log_s: bool = False,
        at_risk: bool | LexisData = False,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the cumulative incidence of each cause, with credible bands.

        The cumulative incidence is the probability of having had that cause by a time. This is
        short for ``slices("cif", ...)``. A curve is faded where it is extrapolated beyond the data.

        Parameters
        ----------
        u, s : number or list, optional
            The values of the two time scales, such as the age at diagnosis and the years since.
            ``u`` alone gives a curve along ``s`` for each value, by default for three typical ones.
            ``s`` alone gives curves along ``u``. With both, the curves run along the longer list.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        covariates : dict or DataFrame, optional
            Whom the figure is for, as in ``{"sex": "F"}``. Lists or a DataFrame give several
            people. By default it is for a typical person, who has the median or the commonest value
            of each covariate.
        given : float, optional
            Draw the quantity for those who are still event-free at this value of ``s``.
        prob : float or None
            The probability of the credible bands. None leaves them out.
        simultaneous : bool
            If True, each band holds the whole of its curve with probability ``prob``. By default it
            does so at each point by itself.
        log_s : bool
            If True, ``s`` is on a log axis, which shows the early times.
        at_risk : bool or LexisData
            If True, each group's numbers at risk stand under the axis of ``s``. For a result of
            ``standardize(by=)``, give the data that were fitted.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. If you give only one, all the
            curves go into it. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each cause.

        Examples
        --------
        >>> figure = fit.plot.cif(u=[60, 70, 80])
        """
        return self.slices(
            "cif",
            u,
            s,
            cause=cause,
            group=group,
            covariates=covariates,
            given=given,
            prob=prob,
            simultaneous=simultaneous,
            log_s=log_s,
            at_risk=at_risk,
            ax=ax,
        )

    def slices(
        self,
        quantity: str | xr.Dataset = "hazard",
        u: Where = None,
        s: Where = None,
        *,
        t: Where = None,
        plane: str = "us",
        cause: CauseChoice = None,
        group: GroupChoice = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float | None = 0.95,
        simultaneous: bool = False,
        log: bool | None = None,
        log_s: bool = False,
        observed: bool = False,
        reference: HasFit | None = None,
        per: float | None = None,
        at_risk: bool | LexisData = False,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw any quantity as curves along one time scale, with credible bands.

        Each curve is a cut through the fitted surface, such as the hazard over the years since
        diagnosis for one age at diagnosis. A curve is faded where it is extrapolated beyond the
        data.

        Parameters
        ----------
        quantity : str or Dataset
            The name of a quantity, such as ``"hazard"``, ``"survival"`` or ``"cif"``. It may also
            be a result, such as a contrast, which is drawn along the time scale or the covariate
            that has the most values. A result takes no ``u``, ``s``, ``t``, ``covariates`` or
            ``given``.
        u, s : number or list, optional
            The values of the two time scales, such as the age at diagnosis and the years since.
            ``u`` alone gives a curve along ``s`` for each value, by default for three typical ones.
            ``s`` alone gives curves along ``u``. With both, the curves run along the longer list.
        t : number or list, optional
            Values of t = u + s, such as attained ages, in place of ``u``. A few values give a curve
            along ``s`` for each. With a shorter list of ``s``, the curves run along ``t``.
        plane : {"us", "ts"}
            ``"ts"`` puts t = u + s on the horizontal axis, so that the curve for each age at
            diagnosis is drawn against attained age.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        covariates : dict or DataFrame, optional
            Whom the figure is for, as in ``{"sex": "F"}``. Lists or a DataFrame give several
            people. By default it is for a typical person, who has the median or the commonest value
            of each covariate.
        given : float, optional
            Draw the quantity for those who are still event-free at this value of ``s``.
        prob : float or None
            The probability of the credible bands. None leaves them out.
        simultaneous : bool
            If True, each band holds the whole of its curve with probability ``prob``. By default it
            does so at each point by itself.
        log : bool, optional
            Whether the vertical axis is logarithmic. By default it is for ratios, and for hazards
            that span more than a factor of 30.
        log_s : bool
            If True, ``s`` is on a log axis, which shows the early times.
        observed : bool
            If True, each bin's events over its time at risk are added as points. This needs a
            hazard over one time scale.
        reference : HazardFit, optional
            A fit over ``s`` alone, which is drawn as a broad grey line for comparison.
        per : number, optional
            Multiply the values by this, as for a rate per 1,000.
        at_risk : bool or LexisData
            If True, each group's numbers at risk stand under the axis of ``s``. For a result of
            ``standardize(by=)``, give the data that were fitted.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. If you give only one, all the
            curves go into it. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each cause. A few groups share a panel if each has one curve.

        Examples
        --------
        >>> figure = fit.plot.slices("hazard", s=[1, 5, 10])
        >>> by_attained_age = fit.plot.slices("hazard", u=[60, 70, 80], plane="ts")
        """
        fitted = self._fitted
        if isinstance(quantity, str):
            u = self._default_u(s) if u is None and t is None else u
            s = self._default_s(quantity, CURVE_POINTS, given, log_s) if s is None else s
        elif u is not None or s is not None or t is not None:
            raise DataError(
                "A result has its own u and s. Leave out u, s and t, or use its .sel()."
            )
        covariates = with_exact_ages(fitted.table, covariates)
        result = self._result(quantity, u, s, group, covariates, given, prob, t)
        result, along = drawn_results.along_the_longest(result)

        if simultaneous:
            if not isinstance(quantity, str) or prob is None:
                raise DataError(
                    "simultaneous=True needs a quantity's name and prob. For any other result, "
                    'draw bt.summarize(draws, simultaneous="s").'
                )
            draws = queries.draws(self._request(quantity, u, s, group, covariates, given, t))
            result = _with_simultaneous_band(result, draws, along, prob)
        elif along == "s":
            result = drawn_results.from_the_start(fitted, result)
        result = drawn_results.after_late_entry(fitted, result)
        x = along
        if one_of(plane, "plane", PLANES) == "ts":
            result = drawn_results.against_t(fitted.table, result, along)
            x = "t"

        rates = None
        if observed:
            rates = beside_curves.crude_rates(fitted, result, group, cause)
        reference_line = None
        if reference is not None:
            reference_line = beside_curves.reference_line(reference, result, x, cause)
        numbers_at_risk = None
        if at_risk is not False and at_risk is not np.False_:
            if x != "s" or log_s:
                raise DataError("at_risk needs curves along s, on a linear axis.")
            numbers_at_risk = beside_curves.numbers_at_risk(fitted, result, at_risk)

        result = drawn_results.scaled(selection.select_cause(result, cause), per)
        if per is not None and rates is not None:
            rates = rates * per
        if per is not None and reference_line is not None:
            reference_line = reference_line * per
        return curves.curves(
            result,
            along,
            x=x,
            bands=prob is not None,
            log=log,
            log_s=log_s,
            u_shift=fitted.table.grid.u_shift,
            points=rates,
            reference=reference_line,
            at_risk=numbers_at_risk,
            ax=ax,
        )

    def surface(
        self,
        quantity: str | xr.Dataset = "hazard",
        *,
        show: str = "estimate",
        plane: str = "us",
        kind: str = "image",
        cause: CauseChoice = None,
        group: GroupChoice = None,
        covariates: Covariates = None,
        given: float | None = None,
        prob: float = 0.95,
        log: bool | None = None,
        log_s: bool = False,
        limits: tuple[float, float] | None = None,
        extrapolated: str = "hatch",
        observed: bool | LexisData = False,
        per: float | None = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw a quantity, its uncertainty or a contrast as a map over both time scales.

        Parameters
        ----------
        quantity : str or Dataset
            The name of a quantity, such as ``"hazard"`` or ``"cif"``, or a result on a grid, such
            as a contrast.
        show : {"estimate", "sd", "relative_sd", "lower", "upper"}
            What the colours show: the estimate, its standard deviation, that relative to the
            estimate, or a limit of the credible interval.
        plane : {"us", "ts"}
            ``"us"`` has ``u`` on the horizontal axis. ``"ts"`` is the Lexis plane, which has t = u
            + s there, such as attained age.
        kind : {"image", "3d"}
            A flat map, or a surface in perspective.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        covariates : dict or DataFrame, optional
            Whom the figure is for, as in ``{"sex": "F"}``. Lists or a DataFrame give several
            people. By default it is for a typical person, who has the median or the commonest value
            of each covariate.
        given : float, optional
            Draw the quantity for those who are still event-free at this value of ``s``.
        prob : float
            The probability of the interval whose limits ``"lower"`` and ``"upper"`` show.
        log : bool, optional
            Whether the colours are on a log scale. By default they are for ratios, for the relative
            sd, and for hazards that span more than a factor of 30.
        log_s : bool
            If True, ``s`` is on a log axis, which shows the early times.
        limits : (low, high), optional
            The range of the colours. By default it is that of the values that are not extrapolated.
        extrapolated : {"hatch", "mask"}
            Whether the parts with no data nearby are hatched or left out.
        observed : bool or LexisData
            True marks the bins that have events. Give the data themselves to mark everyone's exit.
        per : number, optional
            Multiply the values by this, as for a rate per 1,000.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each cause and group.

        Examples
        --------
        >>> figure = fit.plot.surface("cif", plane="ts", observed=data)
        """
        table = self._fitted.table
        if table.grid.u is None:
            raise DataError("This fit has one time scale, so no surface. Use plot.slices().")
        one_of(plane, "plane", PLANES)
        u = None
        s = None
        if isinstance(quantity, str):
            is_cheap = show == "estimate" and kind == "image"
            count = SURFACE_POINTS if is_cheap else COSTLY_SURFACE_POINTS
            u = _along_u(table.grid, count)
            s = self._default_s(quantity, count, given, log_s)
        prob_if_needed = None if show == "estimate" else prob
        covariates = with_exact_ages(table, covariates)
        result = self._result(quantity, u, s, group, covariates, given, prob_if_needed)
        result = drawn_results.after_late_entry(self._fitted, result)
        if plane == "ts" and "u" in result.dims and "s" in result.dims:
            result = selection.with_t(result, table)
        return surfaces.surface(
            drawn_results.scaled(selection.select_cause(result, cause), per),
            "t" if plane == "ts" or "t" in result.dims else "u",
            show=show,
            kind=kind,
            extrapolated=extrapolated,
            log=log,
            log_s=log_s,
            u_shift=table.grid.u_shift,
            limits=limits,
            exits=beside_curves.exits(self._fitted, result, observed),
            ax=ax,
        )

    def stacked(
        self,
        u: Where = None,
        *,
        quantity: str = "cif",
        population: pd.DataFrame | None = None,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        covariates: Covariates = None,
        given: float | None = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the causes' cumulative incidences piled on top of each other.

        The top of the pile is the probability of any of these causes. If all the causes are drawn,
        the space above it is the probability of being event-free.

        Parameters
        ----------
        u : number or list, optional
            The values of the other time scale, such as ages at diagnosis. By default, three typical
            ones.
        quantity : {"cif", "crude_cif"}
            With a life table, ``"crude_cif"`` piles up the deaths from the excess hazard and from
            the background.
        population : DataFrame, optional
            Average over these people, as ``standardize`` does, in place of giving ``u``.
        cause : label or list of labels, optional
            Draw only these causes, in this order from the bottom.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        covariates : dict or DataFrame, optional
            Whom the figure is for, as in ``{"sex": "F"}``. Lists or a DataFrame give several
            people. By default it is for a typical person, who has the median or the commonest value
            of each covariate.
        given : float, optional
            Draw the quantity for those who are still event-free at this value of ``s``.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a panel for each value of ``u`` and each group.

        Examples
        --------
        >>> figure = fit.plot.stacked(u=[60, 80])
        """
        table = self._fitted.table
        s = self._default_s(quantity, CURVE_POINTS, given)
        one_of(quantity, "quantity", ("cif", "crude_cif"))
        covariates = with_exact_ages(table, covariates)
        if is_average(u, None, population):
            hazards = self._fitted.of_groups(group).hazards.for_estimates()
            people = with_exact_ages(table, population)
            result = queries.summarize(Population(hazards, quantity, people, s, covariates, given))
        else:
            u = self._default_u(s=None) if u is None else u
            result = self._result(quantity, u, s, group, covariates, given, prob=None)
        result = drawn_results.after_late_entry(self._fitted, result)
        return curves.stacked(selection.select(result, "cause", cause), ax=ax)

    def check(
        self,
        *,
        cause: CauseChoice = None,
        group: GroupChoice = None,
        prob: float = 0.95,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the checks of ``HazardFit.check``, which show where a fit misses its data.

        The checks set the data against replicates, which are counts simulated from the fit. The
        panels show the events along u, s and t, the dispersion, the share of empty bins and the
        events so far, and a map of the residuals.

        Parameters
        ----------
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        group : label or list of labels, optional
            Draw only these groups, if the data were prepared with ``by``. By default all are drawn.
        prob : float
            The probability of the replicates' intervals.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It has a block of panels for each cause and group.

        Examples
        --------
        >>> figure = fit.plot.check(cause="death")
        """
        if self._fitted.method == "prior":
            raise DataError("Checks need a fit to the data: use HazardModel.fit or sample.")
        table = self._fitted.table
        # All groups are checked, as the p-values must be the very ones that check() reports.
        result = check_hazards(self._fitted, prob)
        result = result.isel(group=selection.group_positions(table, group), missing_dims="ignore")
        u_edges = None if table.grid.u is None else table.grid.u_edges
        result = selection.select_cause(result, cause)
        return replicates.check(
            result, u_edges=u_edges, s_edges=table.grid.s.edges, u_shift=table.grid.u_shift, ax=ax
        )

    def replicates(
        self,
        frame: pd.DataFrame,
        *,
        by: By = None,
        draws: int = 200,
        cause: CauseChoice = None,
        prob: float = 0.95,
        random_seed: Seed = None,
        ax: AxesChoice = None,
    ) -> "Figure":
        """Draw the cohort's Aalen-Johansen curves among those of cohorts simulated from the fit.

        The simulated cohorts, or replicates, come from ``HazardFit.simulate``. An observed curve
        that leaves their band for long shows what the model lacks.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns that ``prepare`` was given, and the covariates.
        by : column or list of columns, optional
            Give each set of people its own curves. These columns need not be in the model. By
            default, the sets are the fit's groups.
        draws : int
            The number of replicates.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        prob : float
            The probability of the replicates' band.
        random_seed : int or Generator, optional
            Seeds the replicates. By default it is the fit's own seed, so that the figure is always
            the same.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            It shows each cause's observed curves and the replicates' bands.

        Examples
        --------
        >>> figure = fit.plot.replicates(bt.datasets.mgus2(), by="sex", draws=50)
        """
        fitted = self._fitted
        prob = probability(prob)
        fitted.table.require_complete("Aalen-Johansen", "Use the model's plot.against_turnbull().")
        cohort = Cohort.of(fitted, frame)
        chosen = chosen_draws(fitted, draws, len(cohort.source))
        replicated = cohort.replicated(fitted, chosen, random_stream(fitted, random_seed))
        result = selection.select_cause(incidence_curves(cohort, replicated, by), cause)
        if fitted.method == "prior":
            result = result.assign_attrs(note="from the priors")
        return replicates.among_replicates(result, prob, ax=ax)

    def calibration(
        self,
        frame: pd.DataFrame,
        s: ArrayLike,
        *,
        risk_groups: int = 10,
        cause: CauseChoice = None,
        prob: float = 0.95,
        ax: AxesChoice = None,
        **columns: Unpack[CalibrationColumns],
    ) -> "Figure":
        """Draw the observed risks against the predicted ones, usually for a new set of people.

        Each point is a group of people with similar predictions, and its height is their
        Aalen-Johansen estimate. The points of a well calibrated model lie near the diagonal.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns that ``prepare`` was given, and the covariates.
        s : number or list
            The times at which the risks are compared.
        risk_groups : int
            The number of groups into which the people are divided by their predicted risk.
        cause : label or list of labels, optional
            Draw only these causes. By default all are drawn.
        prob : float
            The probability of the observed risks' intervals.
        ax : Axes or list of Axes, optional
            Draw into your own matplotlib Axes, one for each panel. By default a new figure is made.
        **columns
            ``event``, ``censored``, ``entry``, ``weights``, ``sampling_weights``, ``cluster``,
            ``strata`` and ``missing``, as for ``HazardFit.validate``.

        Returns
        -------
        matplotlib Figure
            It has a panel for each cause and time.

        Examples
        --------
        >>> figure = fit.plot.calibration(bt.datasets.mgus2(), s=[5, 10], risk_groups=5)
        """
        result = Validation(self._fitted, frame, s, **columns).calibration(risk_groups, prob)
        return calibration.calibration(selection.select_cause(result, cause), ax=ax)

    def _default_u(self, s: Where) -> np.ndarray | None:
        """A few typical values for curves along s; or, if the user gave ``s``, a curve along u."""
        table = self._fitted.table
        if table.grid.u is None:
            return None
        if s is None:
            return selection.typical_ages(table)
        return _along_u(table.grid, CURVE_POINTS)

    def _default_s(
        self, quantity: str, count: int, given: float | None, log_s: bool = False
    ) -> np.ndarray:
        """The times at which a quantity is drawn: ``count`` that are equally spaced on the axis,
        and more where the fit can change quickly.
        """
        bins = self._fitted.table.grid.s
        if given is not None and not bins.low <= finite_number(given, "given") < bins.high:
            raise DataError(f"given must be from {bins.low:g} to below {bins.high:g}, not {given}.")
        times = selection.span(bins, count, given)
        start = times[0]
        axes = [estimate.log_hazard.surface.s for _, _, estimate in tables.units(self._fitted)]
        if log_s:
            first = start if start else min(bins.midpoints[0], LOG_AXIS_START * bins.high)
            times = np.geomspace(first, bins.high, count)
        else:
            times = _closer_among_early_knots(times, axes)

        # A peak is the end of a first bin with a level of its own, where the hazard jumps.
        peaks = [axis.peak for axis in axes if axis.peak and axis.peak > start]
        if not peaks:
            return times
        peak = peaks[0]
        times = np.union1d(times, [peak, peak * JUST_AFTER])
        if quantity in INSTANT and peak < BRIEF_PEAK_SHARE * bins.high:
            return times[times > peak]  # the hazard within that instant would dwarf the rest
        return times

    def _request(
        self,
        quantity: str,
        u: Where,
        s: Where,
        group: GroupChoice,
        covariates: Covariates,
        given: float | None,
        t: Where = None,
        only_estimates: bool = False,
    ) -> AtPoints:
        """The request for a quantity in the chosen groups, by default for a typical person."""
        hazards = self._fitted.of_groups(group).hazards
        if only_estimates:
            hazards = hazards.for_estimates()
        if covariates is None:
            covariates = typical_person(hazards)
        return AtPoints.of(hazards, quantity, u, s, t, covariates, given)

    def _result(
        self,
        quantity: str | xr.Dataset | xr.DataArray,
        u: Where,
        s: Where,
        group: GroupChoice,
        covariates: Covariates,
        given: float | None,
        prob: float | None,
        t: Where = None,
    ) -> xr.Dataset:
        """What is to be drawn: the user's own result, or a quantity with a note of whom it is for.

        With ``prob=None`` no limits are needed, which saves most of the time.
        """
        if isinstance(quantity, xr.DataArray):
            name = quantity.name if quantity.name else ""
            quantity = xr.Dataset({"estimate": quantity}, attrs={"quantity": name})
        if isinstance(quantity, xr.Dataset):
            if "estimate" not in quantity or covariates is not None or given is not None:
                raise DataError("A result needs an 'estimate', and takes no covariates or given.")
            return selection.select(self._with_names_of_scales(quantity), "group", group)

        request = self._request(
            quantity, u, s, group, covariates, given, t, only_estimates=prob is None
        )
        result = queries.summarize(request) if prob is None else queries.summarize(request, prob)
        is_typical = covariates is None
        person = typical_person(request.hazards) if is_typical else covariates
        return drawn_results.with_setting_in_words(
            result, self._fitted.formulas, person, is_typical
        )

    def _with_names_of_scales(self, result: xr.Dataset) -> xr.Dataset:
        """A user's result, with the fit's words for any u, s and t that have none."""
        coords = {}
        for scale, words in self._fitted.table.names.items():
            if scale in result.coords:
                coords[scale] = result[scale].variable.copy()
                coords[scale].attrs.setdefault("long_name", words)
        return result.assign_coords(coords)


def _along_u(grid: Grid, count: int) -> np.ndarray:
    """Points over the range of u, equally spaced on its scale."""
    bins = grid.u
    assert bins is not None
    shift = grid.u_shift
    if shift is None:
        return selection.span(bins, count)
    points = np.geomspace(bins.low + shift, bins.high + shift, count) - shift
    return np.concatenate([[bins.low], points[1:-1], [bins.high]])


def _closer_among_early_knots(times: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """Equally spaced ``times``, with more at the start if any knots on a log scale crowd there."""
    early_knots = []
    for axis in axes:
        if axis.shift:
            early_knots += [knot for knot in axis.knots if times[0] < knot < times[EARLY_STEPS]]
    if not early_knots:
        return times
    return np.union1d(times, np.quantile(early_knots, np.linspace(0, 1, EARLY_POINTS)))


def _with_simultaneous_band(
    result: xr.Dataset, draws: xr.DataArray, along: str, prob: float
) -> xr.Dataset:
    """The result with limits from its ``draws`` that hold each whole curve ``along`` a scale."""
    arranged, _ = drawn_results.along_the_longest(draws.to_dataset())
    band = summarize(arranged[draws.name], prob=prob, simultaneous=along)
    result = result.assign(lower=band["lower"].variable, upper=band["upper"].variable)
    return result.assign_attrs(simultaneous=[along])
