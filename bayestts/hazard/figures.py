"""``fit.plot``: asks the fit for each figure's numbers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import finite_number, one_of
from .._errors import DataError
from .._quantities import INSTANT
from ..assessment.checks import check_hazards
from ..assessment.validation import Validation
from ..data import selection as inputs
from ..data.lexis import LexisData
from ..plots import calibration, curves, replicates, surfaces
from ..quantities import queries
from ..quantities.averages.population import Population, is_average
from ..quantities.frames import with_exact_ages
from ..quantities.points import Where, typical_person
from ..quantities.requests import AtPoints
from ..results.fitted import Fitted
from ..results.summarize import summarize
from . import drawn_results
from .effects import EffectPlots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


CURVE_POINTS = 121
# Points along each side of a surface. Only uncertainty needs the draws, and so gets fewer.
SURFACE_POINTS, COSTLY_SURFACE_POINTS = 91, 51
# A first bin that is shorter than this share of the follow-up is an instant.
INSTANT_SHARE = 0.002


class HazardPlots(EffectPlots):
    """Figures of fitted hazards. Each returns a matplotlib Figure.

    Panels are by cause and group, on common scales. These arguments recur:

    Parameters
    ----------
    cause, group : label or list, optional
        Draw only these.
    covariates, given, prob
        As for ``HazardFit.cif``. For curves, ``prob=None`` leaves out the bands.
    simultaneous : bool
        Give each curve a band that holds the whole of it with probability ``prob``.
    log_s : bool
        Put s on a log axis, to show early times.
    per : number, optional
        Multiply by this, as for a rate per 1,000.
    at_risk : bool or LexisData
        Put each group's numbers at risk under the axis of s. For the sets of ``standardize(by=)``,
        give the data that were fitted.
    ax : Axes, or as many as there are panels, optional
        Draw there. Curves all go into one Axes if only one is given.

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
        cause: Any = None,
        group: Any = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        given: float | None = None,
        prob: float | None = 0.95,
        simultaneous: bool = False,
        log_s: bool = False,
        at_risk: bool | LexisData = False,
        ax: Any = None,
    ) -> "Figure":
        """Cumulative incidence curves with bands: short for ``slices("cif", ...)``.

        Examples
        --------
        >>> figure = fit.plot.cif(u=[60, 70, 80])
        """
        chosen = {"cause": cause, "group": group, "covariates": covariates, "given": given}
        look = {"simultaneous": simultaneous, "log_s": log_s, "at_risk": at_risk, "ax": ax}
        return self.slices("cif", u, s, prob=prob, **chosen, **look)

    def slices(
        self,
        quantity: str | xr.Dataset = "hazard",
        u: Where = None,
        s: Where = None,
        *,
        cause: Any = None,
        group: Any = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        given: float | None = None,
        prob: float | None = 0.95,
        simultaneous: bool = False,
        log: bool | None = None,
        log_s: bool = False,
        observed: bool = False,
        reference: Any = None,
        per: float | None = None,
        at_risk: bool | LexisData = False,
        ax: Any = None,
    ) -> "Figure":
        """Cuts through a surface, with bands. Extrapolated stretches are faded.

        Parameters
        ----------
        quantity : str or Dataset
            The name of a quantity, or a result such as a contrast, which is drawn along the
            time scale, or the covariate, that has the most values.
        u, s : number or list, optional
            ``u`` gives a curve along s for each value, by default for three typical ones. ``s``
            alone gives curves along u. With both, the curves run along the longer.
        log : bool, optional
            By default true for ratios, and for hazards that span more than a factor of 30.
        observed : bool
            Add each bin's events over its exposure, to a hazard over one time scale.
        reference : HazardFit, optional
            A fit over s alone, drawn as a broad grey line.

        Examples
        --------
        >>> figure = fit.plot.slices("hazard", s=[1, 5, 10])
        """
        table, ages = self._fitted.table, self._fitted.table.grid.u
        if isinstance(quantity, str):
            if ages is not None and u is None:
                u = inputs.typical_ages(table) if s is None else inputs.span(ages, CURVE_POINTS)
            s = self._times(quantity, CURVE_POINTS, given, log_s) if s is None else s
        elif u is not None or s is not None:
            raise DataError("A result has its own u and s. Leave them out, or use its .sel().")
        covariates = with_exact_ages(table, covariates)
        result = self._result(quantity, u, s, group, covariates, given, prob)
        result, along = drawn_results.along_the_longest(result)
        if simultaneous:
            if not isinstance(quantity, str) or prob is None:
                raise DataError(
                    "simultaneous=True needs a quantity's name and prob. For any other result, "
                    'draw bt.summarize(draws, simultaneous="s").'
                )
            hazards = self._fitted.of_groups(group).hazards
            person = typical_person(hazards) if covariates is None else covariates
            request = AtPoints.of(hazards, quantity, u, s, None, person, given)
            draws = queries.draws(request).to_dataset()
            arranged = drawn_results.along_the_longest(draws)[0][quantity]
            band = summarize(arranged, prob=prob, simultaneous=along)
            limits = {name: band[name].variable for name in ("lower", "upper")}
            result = result.assign(limits).assign_attrs(simultaneous=[along])
        if along == "s" and not simultaneous:
            result = drawn_results.from_the_start(self._fitted, result)
        result = drawn_results.after_late_entry(self._fitted, result)
        points = self._rates(result, group, cause) if observed else None
        line = None if reference is None else _reference(reference, result, along, cause)
        numbers = None
        if not isinstance(at_risk, (bool, np.bool_)) or at_risk:
            if along != "s" or log_s:
                raise DataError("at_risk needs curves along s, on a linear axis.")
            numbers = drawn_results.numbers_at_risk(self._fitted, result, at_risk)
        result = drawn_results.scaled(inputs.select_cause(result, cause), per)
        points, line = (x if x is None or per is None else x * per for x in (points, line))
        beside: dict[str, Any] = {"points": points, "reference": line, "at_risk": numbers}
        return curves.curves(
            result, along, bands=prob is not None, log=log, log_s=log_s, ax=ax, **beside
        )

    def surface(
        self,
        quantity: str | xr.Dataset = "hazard",
        *,
        show: str = "estimate",
        plane: str = "us",
        kind: str = "image",
        cause: Any = None,
        group: Any = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        given: float | None = None,
        prob: float = 0.95,
        log: bool | None = None,
        log_s: bool = False,
        limits: tuple[float, float] | None = None,
        extrapolated: str = "hatch",
        observed: bool | LexisData = False,
        per: float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A quantity, its uncertainty or a contrast over both time scales.

        Parameters
        ----------
        quantity : str or Dataset
            The name of a quantity, or a result on a grid, such as a contrast.
        show : {"estimate", "sd", "relative_sd", "lower", "upper"}
        plane : {"us", "ts"}
            ``"ts"`` is the Lexis plane.
        kind : {"image", "3d"}
        log : bool, optional
            By default true for ratios, the relative sd, and hazards that span more than a
            factor of 30.
        limits : (low, high), optional
            Of the colours. By default, the range of the values that are not extrapolated.
        extrapolated : {"hatch", "mask"}
        observed : bool or LexisData
            True marks the bins that have events. The data themselves mark everyone's exit.

        Examples
        --------
        >>> figure = fit.plot.surface("cif", plane="ts", observed=data)
        """
        table, u, s = self._fitted.table, None, None
        if table.grid.u is None:
            raise DataError("This fit has one time scale, so no surface. Use plot.slices().")
        one_of(plane, "plane", ("us", "ts"))
        if isinstance(quantity, str):
            count = (
                SURFACE_POINTS if (show, kind) == ("estimate", "image") else COSTLY_SURFACE_POINTS
            )
            u, s = inputs.span(table.grid.u, count), self._times(quantity, count, given, log_s)
        mass = None if show == "estimate" else prob
        covariates = with_exact_ages(table, covariates)
        result = self._result(quantity, u, s, group, covariates, given, mass)
        result = drawn_results.after_late_entry(self._fitted, result)
        if plane == "ts" and {"u", "s"} <= set(result.dims):
            result = inputs.with_t(result, table)
        return surfaces.surface(
            drawn_results.scaled(inputs.select_cause(result, cause), per),
            "t" if plane == "ts" or "t" in result.dims else "u",
            show=show,
            kind=kind,
            extrapolated=extrapolated,
            log=log,
            log_s=log_s,
            limits=limits,
            exits=self._exits(observed, result),
            ax=ax,
        )

    def stacked(
        self,
        u: Where = None,
        *,
        quantity: str = "cif",
        population: pd.DataFrame | None = None,
        cause: Any = None,
        group: Any = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        given: float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The causes' cumulative incidences piled up, a panel for each ``u``.

        ``cause`` also sets their order. With all causes, the space above them is survival.

        Parameters
        ----------
        quantity : {"cif", "crude_cif"}
            With a life table, the latter has the deaths from the excess and from the background.
        population : DataFrame, optional
            Average over these people, as ``standardize`` does, in place of ``u``.

        Examples
        --------
        >>> figure = fit.plot.stacked(u=[60, 80])
        """
        table, s = self._fitted.table, self._times(quantity, CURVE_POINTS, given)
        one_of(quantity, "quantity", ("cif", "crude_cif"))
        covariates = with_exact_ages(table, covariates)
        if is_average(u, None, population):
            hazards = self._fitted.of_groups(group).hazards.for_estimates()
            people = with_exact_ages(table, population)
            result = queries.summarize(Population(hazards, quantity, people, s, covariates, given))
        else:
            u = inputs.typical_ages(table) if u is None and table.grid.u is not None else u
            result = self._result(quantity, u, s, group, covariates, given, None)
        result = drawn_results.after_late_entry(self._fitted, result)
        return curves.stacked(inputs.select(result, "cause", cause), ax=ax)

    def check(
        self, *, cause: Any = None, group: Any = None, prob: float = 0.95, ax: Any = None
    ) -> "Figure":
        """The checks of ``HazardFit.check``: a block of panels for each cause and group.

        They set the observed events along u, s and t, the dispersion, the share of empty bins
        and the events so far against their replicates, and map the residuals.

        Examples
        --------
        >>> figure = fit.plot.check(cause="death")
        """
        if self._fitted.method == "prior":
            raise DataError("Checks need a fit to the data: use HazardModel.fit or sample.")
        table, result = self._fitted.table, check_hazards(self._fitted, prob)
        # All groups are checked, as the p-values must be the very ones that check() reports.
        result = result.isel(group=inputs.group_positions(table, group), missing_dims="ignore")
        edges = None if table.grid.u is None else table.grid.u_edges
        result = inputs.select_cause(result, cause)
        return replicates.check(result, u_edges=edges, s_edges=table.grid.s.edges, ax=ax)

    def calibration(
        self,
        frame: pd.DataFrame,
        s: Any,
        *,
        risk_groups: int = 10,
        cause: Any = None,
        prob: float = 0.95,
        ax: Any = None,
        **columns: Any,
    ) -> "Figure":
        """Observed against predicted risks in other people, a panel for each cause and time.

        Each point is a group of people with similar predictions, and has their Aalen-Johansen
        estimate. ``frame``, ``s`` and any further arguments are as for ``HazardFit.validate``.

        Examples
        --------
        >>> figure = fit.plot.calibration(bt.datasets.mgus2(), s=[5, 10], risk_groups=5)
        """
        result = Validation(self._fitted, frame, s, **columns).calibration(risk_groups, prob)
        return calibration.calibration(inputs.select_cause(result, cause), ax=ax)

    def _times(
        self, quantity: str, count: int, given: float | None, log_s: bool = False
    ) -> np.ndarray:
        """Equally spaced, on a log axis or not; closer at first if the knots are.

        A hazard is drawn from the end of the instant in which a share goes at once, as its level
        there would dwarf the rest.
        """
        bins = self._fitted.table.grid.s
        if given is not None and not bins.low <= finite_number(given, "given") < bins.high:
            raise DataError(f"given must be from {bins.low:g} to below {bins.high:g}, not {given}.")
        times = inputs.span(bins, count, given)
        axes = [x.log_hazard.surface.s for own in self._fitted.solutions for x in own.estimates]
        peaks = [axis.peak for axis in axes if axis.peak and axis.peak > times[0]]
        if log_s:
            first = times[0] or min(bins.midpoints[0], bins.high / 100)
            times = np.geomspace(first, bins.high, count)
        elif early := [x for a in axes if a.shift for x in a.knots if times[0] < x < times[4]]:
            times = np.union1d(times, np.quantile(early, np.linspace(0, 1, 25)))
        if not peaks:
            return times
        times = np.union1d(times, [peaks[0], peaks[0] * 1.001])
        is_instant = quantity in INSTANT and peaks[0] < INSTANT_SHARE * bins.high
        return times[times > peaks[0]] if is_instant else times

    def _result(
        self, quantity: Any, u: Any, s: Any, group: Any, covariates: Any, given: Any, prob: Any
    ) -> xr.Dataset:
        """The user's own result, or a quantity with its covariates put into words."""
        if isinstance(quantity, xr.DataArray):
            quantity = xr.Dataset({"estimate": quantity}, attrs={"quantity": quantity.name or ""})
        if isinstance(quantity, xr.Dataset):
            if "estimate" not in quantity or covariates is not None or given is not None:
                raise DataError("A result needs an 'estimate', and takes no covariates or given.")
            return inputs.select(self._named(quantity), "group", group)
        hazards = self._fitted.of_groups(group).hazards
        if prob is None:
            hazards, prob = hazards.for_estimates(), 0.95
        if typical := covariates is None:
            covariates = typical_person(hazards)
        request = AtPoints.of(hazards, quantity, u, s, None, covariates, given)
        result = queries.summarize(request, prob)
        return drawn_results.with_setting_in_words(result, hazards.formulas, covariates, typical)

    def _named(self, result: xr.Dataset) -> xr.Dataset:
        names = self._fitted.table.names
        known = {n: result[n].variable.copy() for n in names if n in result.coords}
        for name, coordinate in known.items():
            coordinate.attrs.setdefault("long_name", names[name])
        return result.assign_coords(known)

    def _rates(self, result: xr.Dataset, group: Any, cause: Any) -> xr.DataArray:
        table, name = self._fitted.table, result.attrs.get("quantity")
        if table.grid.u is not None or name not in INSTANT or "kind" in result.attrs:
            raise DataError(
                "observed=True goes with the hazard or log-hazard over one time scale. For two, "
                "use plot.surface(observed=True) or plot.check()."
            )
        table.require_counts("observed=True")
        data = LexisData(table.of_groups(inputs.group_positions(table, group)))
        events, words = data.events, "Events / exposure"
        if (background := data._table.background) is not None:
            events, words = (
                events - background.expected.reshape(events.shape),
                "Excess deaths / exposure",
            )
        rates = events / data.exposure.where(data.exposure > 0)
        if name == "log_hazard":
            rates = rates.copy(data=np.log(rates.where(rates > 0).values))
        return inputs.select_cause(rates, cause).rename(words)

    def _exits(self, observed: Any, result: xr.Dataset) -> Any:
        table = self._fitted.table
        if isinstance(observed, (bool, np.bool_)):
            found = inputs.exits(table, None) if observed else None
        elif isinstance(observed, LexisData) and observed._table.names == table.names:
            found = inputs.exits(observed._table, observed._source)
        else:
            raise DataError("observed must be True, False, or the data that were fitted.")
        groups = np.atleast_1d(result["group"].values) if "group" in result.coords else None
        if found is not None and groups is not None and not found["group"].isin(groups).any():
            raise DataError("The observations are not in this figure's groups.")
        return found


def _reference(other: Any, result: xr.Dataset, along: str, cause: Any) -> xr.DataArray:
    """The same quantity from a fit over s alone, where both are defined."""
    fitted = getattr(other, "_fitted", None)
    plain = along == "s" and "kind" not in result.attrs and "quantity" in result.attrs
    if not isinstance(fitted, Fitted) or fitted.table.grid.u is not None or not plain:
        raise DataError("reference must be a fit over one time scale, beside a quantity along s.")
    bins, s = fitted.table.grid.s, result["s"].values
    s, given = s[(s >= bins.low) & (s <= bins.high)], result.attrs.get("given")
    central, person = fitted.hazards.for_estimates(), typical_person(fitted.hazards)
    request = AtPoints.of(central, result.attrs["quantity"], s=s, covariates=person, given=given)
    line = queries.summarize(request)
    for dim in {"group", "cause"} & set(line.dims):
        if dim not in result.dims:
            raise DataError(f"The reference has a {dim} that this figure lacks.")
        line = inputs.select(line, dim, result[dim].values)
    name = "One time scale" + ", for a typical person" * bool(person)
    return inputs.select_cause(line["estimate"], cause).rename(name)
